"""Plots, by matplotlib. Each draws on the axes given, or on new ones, and returns them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from scipy.cluster import hierarchy

from cbjax.capital.risk import Risk
from cbjax.checks.backtest import Backtest
from cbjax.checks.diagnostics import Diagnostics
from cbjax.data.dates import dates_of
from cbjax.data.tables import as_table
from cbjax.fits.fit import Fit
from cbjax.hints import Adjustment
from cbjax.inference.intervals import Errors
from cbjax.runtime.display import number, percent
from cbjax.views.canvas import BLUE, ORANGE, axes, fonts, label, text


def claims(table: Any, ax: Axes | None = None) -> Axes:
    """Claims over time: a dot each for up to six risks, else a row of shades for each risk."""
    frame = as_table(table)
    dates = dates_of(frame.index)
    time = np.arange(len(frame)) if dates is None else dates
    values = frame.to_numpy()
    if frame.shape[1] <= 6:
        ax = axes(ax, 9)
        dots = [ax.scatter(time[x > 0], x[x > 0], s=5, alpha=0.6, linewidths=0) for x in values.T]
        ax.legend(
            dots,
            map(text, frame.columns),
            prop={"family": fonts(frame.columns)},
            ncols=6,
            frameon=False,
            markerscale=3,
            loc="lower left",
            bbox_to_anchor=(0, 1),
        )
        ax.set(yscale="log", ylabel="Claim")
    else:
        ax = axes(ax, 9, 8)
        bins = np.arange(len(frame)) * min(len(frame), 300) // len(frame)
        means = frame.groupby(bins).mean().to_numpy().T
        starts = time[np.flatnonzero(np.diff(bins, prepend=-1))]
        shades = ax.pcolormesh(
            starts,
            range(len(means)),
            np.ma.masked_less_equal(means, 0),
            norm=LogNorm(),
            cmap="viridis_r",
            rasterized=True,
        )
        ax.figure.colorbar(shades, ax=ax, label="Mean claim a period", shrink=0.6)
        label(ax.yaxis, frame.columns)
        ax.invert_yaxis()
    ax.set_xlabel("Period" if dates is None else "Date")
    return ax


def correlation(fit: Fit, ax: Axes | None = None, cluster: bool = True) -> Axes:
    """The correlation matrix, with similar risks side by side."""
    matrix = fit.correlation
    dim = len(matrix)
    if cluster and dim > 3:
        distances = 1 - matrix.to_numpy()[np.triu_indices(dim, 1)]
        order = hierarchy.leaves_list(
            hierarchy.linkage(distances, "average", optimal_ordering=dim <= 200)
        )
        matrix = matrix.iloc[order, order]
    ax = axes(ax, *((5.5, 4.5) if dim <= 12 else (9.5, 8.5)))
    ax.figure.colorbar(
        ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), ax=ax, label="Correlation", shrink=0.7
    )
    label(ax.xaxis, matrix.columns, rotation=90 if dim > 4 else 0)
    label(ax.yaxis, matrix.index)
    for (row, column), rho in np.ndenumerate(matrix.to_numpy() if dim <= 10 else np.empty((0, 0))):
        ax.text(
            column,
            row,
            f"{rho:.2f}",
            ha="center",
            va="center",
            fontsize=9,
            color="white" if abs(rho) > 0.6 else "black",
        )
    return ax


def active_sets(diagnostics: Diagnostics, ax: Axes | None = None) -> Axes:
    """Observed against expected numbers of periods."""
    table = diagnostics.active_sets
    ax = axes(ax, 8)
    place = np.arange(len(table))
    ax.bar(place, table["observed"], color=BLUE, label="Observed")
    ax.plot(
        place,
        table["expected"],
        "o",
        color=ORANGE,
        markersize=6 if len(table) < 40 else 3,
        label="Expected",
    )
    if table.index.dtype.kind == "i":
        ax.set_xlabel("Number of risks with a claim")
    else:
        label(ax.xaxis, table.index, rotation=30, ha="right")
    ax.set_ylabel("Periods")
    ax.legend(frameon=False)
    return ax


def intervals(
    errors: Errors,
    params: Any = None,
    ax: Axes | None = None,
    level: float = 0.95,
    adjust: Adjustment = None,
) -> Axes:
    """Estimates with their intervals; by default the correlations. Many make a sorted band."""
    if params is None:
        groups = errors.estimates.index.str.split("[").str[0]
        params = "rho" if "rho" in groups else groups[-1]
    table = errors.conf_int(level, params, adjust)
    place = np.arange(len(table))
    if len(table) <= 30:
        ax = axes(ax, 7, 1.2 + 0.3 * len(table))
        ax.hlines(place, table["lower"], table["upper"], color=BLUE)
        ax.plot(table["estimate"], place, "o", color=BLUE)
        label(ax.yaxis, table.index)
        ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"Estimate and {percent(level)} interval")
        return ax
    ax = axes(ax, 8)
    table = table.sort_values("estimate")
    ax.vlines(
        place,
        table["lower"],
        table["upper"],
        color=BLUE,
        alpha=0.35,
        linewidth=min(150 / len(table) + 0.1, 2),
        rasterized=True,
    )
    ax.plot(place, table["estimate"], color=ORANGE)
    ax.set(
        xlabel=f"The {len(table):,} parameters, in order of their {errors.centre}",
        ylabel=f"Estimate and {percent(level)} interval",
    )
    return ax


def tail(risk: Risk, ax: Axes | None = None) -> Axes:
    """The chance of exceeding each total, with VaR, shortfall and the observed totals."""
    ax = axes(ax)
    level = risk.var.index.max()
    ordered = np.sort(risk.totals)[::-1]
    ranks = np.unique(np.geomspace(5, len(ordered), 600).astype(int))
    ax.semilogy(ordered[ranks - 1], ranks / len(ordered), color=BLUE, label="Model")
    if len(risk.observed):
        seen = np.sort(risk.observed)[::-1]
        ax.plot(
            seen,
            (np.arange(len(seen)) + 1) / (len(seen) + 1),
            "o",
            color="black",
            markersize=4,
            label="Observed",
        )
    for name, value, style in (("VaR", risk.var[level], "--"), ("Shortfall", risk.es[level], ":")):
        if np.isfinite(value):
            ax.axvline(
                value,
                color=ORANGE,
                linestyle=style,
                label=f"{name} {percent(level)}: {number(value)}",
            )
    ax.set(xlabel=f"Total over {risk.span}", ylabel="Chance of exceeding it")
    ax.legend(frameon=False)
    return ax


def fan(test: Backtest, ax: Axes | None = None) -> Axes:
    """Each window's forecast, as a band and a 99% point, against the total that was observed."""
    table = test.windows
    ax = axes(ax, 9)
    dates = dates_of(table.index)
    time = np.arange(len(table)) if dates is None else dates
    ax.fill_between(
        time, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0, label="5% to 95%"
    )
    ax.plot(time, table["median"], color=BLUE, linewidth=1, label="Median")
    ax.plot(time, table["var"], color=BLUE, linewidth=0.8, linestyle="--", label="99%")
    missed = (
        (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])
    ).to_numpy()
    for marked, colour, name in (
        (~missed, "black", "Observed"),
        (missed, ORANGE, "Outside the band"),
    ):
        ax.plot(
            time[marked], table["observed"][marked], "o", color=colour, markersize=3.5, label=name
        )
    typical = table["median"].median()
    if typical > 0 and table[["var", "observed"]].max(axis=None) > 12 * typical:
        ax.set_yscale("symlog", linthresh=typical / 100)
    ax.set_ylim(bottom=0)
    ax.set(
        xlabel="Window" if dates is None else "Start of the window",
        ylabel=f"Total over {test.span}",
    )
    ax.legend(frameon=False, ncols=5, fontsize=9, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
