"""Plots of a capital figure, of why it moved, and of programmes of reinsurance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cbjax.capital.risk import Risk, longest_return_period, sampling_of
from cbjax.errors import DataError, check_kind
from cbjax.runtime.display import percent, with_error
from cbjax.views.canvas import BLUE, GREY, ORANGE, axes, fonts, label, text

_TAIL_POINTS = 600
_RETURN_PERIODS = 80
_LONGEST = 500  # A longer return period would flatten the observed ones.
_LEAST_TAIL_RANK = 5  # The few largest simulated totals are too noisy to draw.
_BEYOND_THE_VAR = 5  # The tail is drawn to this multiple of the VaR's return period.
_MOST_LINEAR_RATIO = 5  # Of the axis's end to the median total
_MOST_STEPS = 14
_MOST_NAMED = 15  # With more programmes, only the efficient ones are named.


def tail(risk: Risk, ax: Axes | None = None) -> Axes:
    """Plot the chance of exceeding each total, beside any observed totals.

    Vertical lines mark the VaR and the expected shortfall at the highest level asked for.

    Args:
        risk: the result of `Fit.risk`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    check_kind("risk", risk, Risk, "the result of fit.risk()")
    ax = axes(ax)
    falling = np.argsort(-risk.totals)
    beyond = sampling_of(risk).weights[falling].cumsum()
    level = risk.var.index.max()
    least = min(max(beyond[:_LEAST_TAIL_RANK][-1], (1 - level) / _BEYOND_THE_VAR), 0.5)
    ranks = np.unique(np.searchsorted(beyond[:-1], np.geomspace(least, 1, _TAIL_POINTS)))
    ax.semilogy(risk.totals[falling[ranks]], beyond[ranks], color=BLUE, label="Model")
    if len(risk.observed):
        observed = np.sort(risk.observed)[::-1]
        chances = (np.arange(len(observed)) + 1) / (len(observed) + 1)
        ax.plot(observed, chances, "o", color="black", markersize=4, label="Observed")

    lines = ("VaR", risk.var, risk.var_error, "--"), ("Shortfall", risk.es, risk.es_error, ":")
    for name, values, errors, style in lines:
        if np.isfinite(values[level]):
            caption = f"{name} {percent(level)}: {with_error(values[level], errors[level])[0]}"
            ax.axvline(values[level], color=ORANGE, linestyle=style, label=caption)
    median = sampling_of(risk).quantile(risk.totals, 0.5)
    if (
        ax.get_xlim()[1] > _MOST_LINEAR_RATIO * median > 0
    ):  # Or the observed ones would be a smudge.
        ax.set_xscale("symlog", linthresh=median / 10, subs=(2, 5))
        ax.set_xlim(left=0.9 * min([*risk.observed, risk.totals[falling[ranks[-2:][0]]]]))
        ax.xaxis.set_minor_formatter("{x:,.10g}")
        ax.tick_params("x", which="both", labelrotation=30, pad=4, length=3)
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.set(xlabel=f"Total over {risk.span}", ylabel="Chance of exceeding it")
    ax.legend(frameon=False)
    return ax


def exceedance(risk: Risk, ax: Axes | None = None, hours: float | None = None) -> Axes:
    """Plot the aggregate (AEP) and the occurrence (OEP) loss against the return period.

    Dots mark the largest occurrence in each observed year, or other stretch like the horizon.

    Args:
        risk: the result of `Fit.risk`.
        ax: the axes to draw on. By default, those of a new figure.
        hours: makes an occurrence an event of so many hours, as for `Risk.exceedance`.

    Returns:
        The axes.
    """
    check_kind("risk", risk, Risk, "the result of fit.risk()")
    ax = axes(ax)
    longest = max(min(longest_return_period(risk), len(risk.totals)), 1.2)
    periods = np.geomspace(1.1, min(longest, _LONGEST), _RETURN_PERIODS).clip(max=longest)
    table = risk.exceedance(periods.tolist(), hours)
    largest = f"largest {table.attrs['occurrence']}"
    ax.plot(table.index, table["aggregate"], color=BLUE, label="Aggregate (AEP)")
    ax.plot(table.index, table["occurrence"], color=ORANGE, label=f"Occurrence (OEP): {largest}")
    if risk._occurrences is not None and len(seen := -np.sort(-risk._occurrences.observed(hours))):
        places = (len(seen) + 1) / np.arange(1, len(seen) + 1)
        ax.plot(places, seen, "o", color="black", markersize=4, label=f"Observed: {largest}")
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.set(xlabel=f"Return period, in horizons of {risk.span}", ylabel="Loss")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def waterfall(steps: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the steps from one VaR to another, each with its Monte Carlo error.

    Steps of 0 are left out, and all but the 14 largest are added together.

    Args:
        steps: the result of `cb.explain`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    check_kind("steps", steps, pd.DataFrame, "the result of cb.explain")
    if not {"change", "mc_error"} <= set(steps.columns) or "start" not in steps.attrs:
        raise DataError("steps must be the result of cb.explain, with all its columns.")
    start, end = steps.attrs["start"], steps.attrs["end"]
    sizes = steps["change"].abs()
    is_shown = (sizes.rank(ascending=False, method="first") <= _MOST_STEPS) & (sizes > 0)
    names = [f"{risk}: {cause}" for risk, cause in steps.index[is_shown]]
    changes, errors = (steps[name][is_shown].tolist() for name in ("change", "mc_error"))
    if abs(rest := end - start - sum(changes)) > 1e-9 * max(start, end):
        names, changes, errors = [*names, "other steps"], [*changes, rest], [*errors, 0.0]

    ax = axes(ax, 8, 1.8 + 0.35 * len(names))
    ends = start + np.cumsum([0.0, *changes])
    places = np.arange(len(ends))
    colours = [ORANGE if change > 0 else BLUE for change in changes]
    ax.barh(places[1:], changes, 0.6, ends[:-1], color=colours)
    ax.errorbar(ends[1:], places[1:], xerr=errors, fmt="none", ecolor="black", linewidth=1)
    ax.vlines(ends, places, places + 1, color=GREY, linewidth=0.8)
    ax.plot([start, end], [0, len(ends)], "D", color="black")
    label(ax.yaxis, ["Before", *names, "After"])
    figures = [with_error(x, max(errors, default=0.0))[0] for x in (start, *changes, end)]
    label(ax.secondary_yaxis("right").yaxis, figures)
    ax.use_sticky_edges = False
    ax.invert_yaxis()
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.locator_params("x", nbins=5)
    ax.set_xlabel(f"{percent(steps.attrs['level'])} VaR")
    return ax


def programmes(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot each programme's margin against the capital that it needs.

    A line joins the efficient ones, and a ring marks the one with the lowest cost.

    Args:
        table: the result of `Scenarios.compare`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    check_kind("table", table, pd.DataFrame, "the result of Scenarios.compare")
    if not {"margin", "capital", "cost", "efficient"} <= set(table.columns):
        raise DataError("table must be the result of Scenarios.compare, with all its columns.")
    ax = axes(ax)
    efficient = table[table["efficient"]].sort_values("capital")
    others = table[~table["efficient"]]
    ax.plot(efficient["capital"], efficient["margin"], "o-", color=BLUE, label="Efficient")
    if len(others):
        ax.plot(others["capital"], others["margin"], "o", color=GREY, label="Beaten by another")
    best = efficient.nsmallest(1, "cost")
    ring: dict[str, Any] = {"markersize": 13, "fillstyle": "none", "mew": 2, "color": ORANGE}
    ax.plot(best["capital"], best["margin"], "o", label="Lowest cost", **ring)
    named = next(each for each in (table, efficient, best) if len(each) <= _MOST_NAMED)
    style: dict[str, Any] = {
        "textcoords": "offset points",
        "fontsize": 9,
        "family": fonts(named.index),
    }
    for name, capital, margin in named[["capital", "margin"]].itertuples():
        ax.annotate(
            text(name), (capital, margin), (7, 7), rotation=40, rotation_mode="anchor", **style
        )
    ax.margins(0.12)
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.set(xlabel="Capital: the VaR less the mean", ylabel="Margin: premiums less recoveries")
    ax.legend(frameon=False)
    return ax
