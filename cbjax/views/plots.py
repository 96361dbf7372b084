"""Plots, by matplotlib. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from scipy.cluster import hierarchy

from cbjax.claims.by_risk import positions_of
from cbjax.claims.calendar.dates import dates_of
from cbjax.claims.source import Fittable, as_source
from cbjax.errors import DataError, check_kind
from cbjax.fits.fit import Fit
from cbjax.fits.result import estimate_of
from cbjax.hints import Adjustment
from cbjax.inference.intervals import Errors
from cbjax.runtime.display import percent
from cbjax.time.unreported import Unreported
from cbjax.validation.backtest import Backtest
from cbjax.validation.diagnostics import Diagnostics
from cbjax.views.canvas import BLUE, ORANGE, axes, fonts, label, text

_MOST_DOTTED_RISKS = 6
_MOST_TIME_BINS = 300
_LEAST_BARS = 24
_MOST_BARS = 80
_MOST_NUMBERED_RISKS = 10  # Whose correlations are written in their cells
_MOST_OPTIMALLY_ORDERED = 200  # The best order of more risks is slow to find.
_MOST_LISTED_INTERVALS = 30
_BY_ITS_END = {
    "ha": "right",
    "va": "center",
    "rotation_mode": "anchor",
}  # How a name meets its tick
_MOST_LINEAR_RATIO = 12  # Of the largest total to the typical one, on a linear axis


def _claim_dots(ax: Axes, table: pd.DataFrame, time: np.ndarray | pd.Index) -> None:
    dots = []
    for amounts in table.to_numpy().T:
        claimed = amounts > 0
        dots.append(ax.scatter(time[claimed], amounts[claimed], s=5, alpha=0.6, linewidths=0))
    ax.legend(
        dots,
        map(text, table.columns),
        prop={"family": fonts(table.columns)},
        ncols=_MOST_DOTTED_RISKS,
        frameon=False,
        markerscale=3,
        loc="lower left",
        bbox_to_anchor=(0, 1),
    )
    ax.set(yscale="log", ylabel="Claim")


def _claim_shades(ax: Axes, table: pd.DataFrame, time: np.ndarray | pd.Index) -> None:
    rows = len(table)
    bins = np.arange(rows) * min(rows, _MOST_TIME_BINS) // rows
    means = table.groupby(bins).mean().to_numpy().T
    first_rows = np.flatnonzero(np.diff(bins, prepend=-1))
    shades = ax.pcolormesh(
        time[first_rows],
        range(len(means)),
        np.ma.masked_less_equal(means, 0),
        norm=LogNorm(),
        cmap="viridis_r",
        rasterized=True,
    )
    ax.figure.colorbar(shades, ax=ax, label="Mean claim a period", shrink=0.6)
    label(ax.yaxis, table.columns)
    ax.invert_yaxis()


def claims(table: Fittable, ax: Axes | None = None) -> Axes:
    """Plot the claims over time.

    Up to six risks have a dot for each claim. With more, each risk is a row shaded by its mean
    claim.

    Args:
        table: the claims, with one row per period and one column per risk. A ledger is summed.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    frame = as_source(table).table
    dates = dates_of(frame.index)
    time = np.arange(len(frame)) if dates is None else dates
    if len(frame.columns) <= _MOST_DOTTED_RISKS:
        ax = axes(ax, width=9)
        _claim_dots(ax, frame, time)
    else:
        ax = axes(ax, width=9, height=8)
        _claim_shades(ax, frame, time)
    ax.set_xlabel("Period" if dates is None else "Date")
    return ax


def reporting(fit: Fit, risks: Sequence[Hashable] | None = None, ax: Axes | None = None) -> Axes:
    """Plot the number of claims that are reported so far, and the number expected in the end.

    It shows the periods that are still filling up, and twice as many before them.

    Args:
        fit: a fit to a ledger with report dates, which has its claims.
        risks: the names of the risks to sum. By default, all.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    data = estimate_of(fit).observations("This plot")
    if data.delays is None:
        raise DataError("This fit has no report dates. Fit a cb.Ledger that has reported=.")
    names = list(data.claims.columns)
    chosen = positions_of("risks", names if risks is None else risks, names)
    by_risk = Unreported(data).by_period()
    table = pd.DataFrame(
        {name: by_risk[name].iloc[:, chosen].sum(axis=1) for name in ("reported", "expected")}
    )
    to_come = (table["expected"] - table["reported"]).to_numpy()[::-1].cumsum()
    shown = min(max(3 * np.searchsorted(to_come, 0.95 * to_come[-1]), _LEAST_BARS), len(table))
    step = -(-shown // _MOST_BARS)
    table = table.iloc[len(table) - shown // step * step :]
    sums = table.groupby(table.index[::step].repeat(step)).sum()
    sums.loc[estimate_of(fit).calendar.following(0, np.arange(1))[0]] = sums.iloc[-1]  # Its end
    ax = axes(ax, width=9)
    ax.fill_between(sums.index, sums["reported"], step="post", color=BLUE, label="Reported so far")
    ax.fill_between(
        sums.index,
        sums["reported"],
        sums["expected"],
        step="post",
        color=ORANGE,
        label="Expected still to come",
    )
    ax.set(
        xlabel="Date of the claim", ylabel=f"Claims in {estimate_of(fit).calendar.describe(step)}"
    )
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def _clustered(matrix: pd.DataFrame) -> pd.DataFrame:
    """The correlation matrix, reordered so that similar risks are neighbours."""
    dim = len(matrix)
    distances = 1 - matrix.to_numpy()[np.triu_indices(dim, 1)]
    tree = hierarchy.linkage(distances, "average", optimal_ordering=dim <= _MOST_OPTIMALLY_ORDERED)
    order = hierarchy.leaves_list(tree)
    return matrix.iloc[order, order]


def heat_map_size(dim: int) -> tuple[float, float]:
    """A width and height in inches that leave room for the names, and for a number in each cell."""
    side = min(3.8 + 0.4 * dim, 8.5)
    return side + 1, side


def correlation(fit: Fit, ax: Axes | None = None, cluster: bool = True) -> Axes:
    """Plot the copula's correlation matrix as a heat map.

    Args:
        fit: a fit whose copula has a correlation matrix.
        ax: the axes to draw on. By default, those of a new figure.
        cluster: whether to put similar risks side by side, when there are more than three.

    Returns:
        The axes.
    """
    check_kind("fit", fit, Fit, "the result of cb.fit, cb.select or cb.load")
    matrix = fit.correlation
    dim = len(matrix)
    if cluster and dim > 3:
        matrix = _clustered(matrix)
    ax = axes(ax, *heat_map_size(dim))
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.7)
    label(ax.xaxis, matrix.columns, rotation=40 if dim <= 12 else 90, **_BY_ITS_END)
    label(ax.yaxis, matrix.index)
    if dim <= _MOST_NUMBERED_RISKS:
        for (row, column), rho in np.ndenumerate(matrix.to_numpy()):
            colour = "white" if abs(rho) > 0.6 else "black"
            ax.text(column, row, f"{rho:.2f}", ha="center", va="center", fontsize=9, color=colour)
    return ax


def active_sets(diagnostics: Diagnostics, ax: Axes | None = None) -> Axes:
    """Plot the observed and the expected number of periods in which each set of risks has claims.

    With many risks, periods are counted by how many risks have a claim.

    Args:
        diagnostics: the result of `Fit.diagnose`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    check_kind("diagnostics", diagnostics, Diagnostics, "the result of fit.diagnose()")
    table = diagnostics.active_sets
    ax = axes(ax, width=8)
    place = np.arange(len(table))
    dot_size = 6 if len(table) < 40 else 3
    ax.bar(place, table["observed"], color=BLUE, label="Observed")
    ax.plot(place, table["expected"], "o", color=ORANGE, markersize=dot_size, label="Expected")
    if table.index.dtype.kind == "i":
        ax.set_xlabel("Number of risks with a claim")
    else:
        label(ax.xaxis, table.index, rotation=30, ha="right")
    ax.set_ylabel("Periods")
    ax.legend(frameon=False)
    return ax


def _default_group(errors: Errors) -> str:
    """The correlations if there are any, and otherwise the last group of parameters."""
    groups = [name.split("[")[0] for name in errors.estimates.index]
    return "rho" if "rho" in groups else groups[-1]


def _interval_list(ax: Axes, table: pd.DataFrame) -> None:
    place = np.arange(len(table))
    ax.hlines(place, table["lower"], table["upper"], color=BLUE)
    ax.plot(table["estimate"], place, "o", color=BLUE)
    label(ax.yaxis, table.index)
    ax.set_ylim(len(table) - 0.5, -0.5)


def _interval_band(ax: Axes, table: pd.DataFrame) -> None:
    place = np.arange(len(table))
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


def intervals(
    errors: Errors,
    params: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    level: float = 0.95,
    adjust: Adjustment = None,
) -> Axes:
    """Plot estimates with their confidence intervals.

    Up to 30 parameters are listed by name. More are drawn as a band, in order of their estimates.

    Args:
        errors: the result of `Fit.godambe` or `Fit.bootstrap`.
        params: a group such as "rho", a label such as "mu[Building]", or a list of either. By
            default the correlations or, if there are none, the last group of parameters.
        ax: the axes to draw on. By default, those of a new figure.
        level: the confidence level.
        adjust: makes the intervals hold jointly, by "bonferroni" or "ellipse".

    Returns:
        The axes.
    """
    check_kind("errors", errors, Errors, "the result of fit.godambe() or fit.bootstrap()")
    if params is None:
        params = _default_group(errors)
    table = errors.conf_int(level, params, adjust)
    caption = f"Estimate and {percent(level)} interval"
    if len(table) <= _MOST_LISTED_INTERVALS:
        ax = axes(ax, width=7, height=1.2 + 0.3 * len(table))
        _interval_list(ax, table)
        ax.set_xlabel(caption)
    else:
        ax = axes(ax, width=8)
        _interval_band(ax, table)
        ax.set_xlabel(f"The {len(table):,} parameters, in order of their {errors.centre}")
        ax.set_ylabel(caption)
    return ax


def fan(test: Backtest, ax: Axes | None = None) -> Axes:
    """Plot each window's forecast against the total that was observed.

    A forecast is drawn as its median, its band from 5% to 95%, and its 99% point.

    Args:
        test: the result of a backtest.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    check_kind("test", test, Backtest, "the result of cb.backtest")
    table = test.windows
    ax = axes(ax, width=9)
    dates = dates_of(table.index)
    time = np.arange(len(table)) if dates is None else dates
    lower = table["lower"]
    upper = table["upper"]
    ax.fill_between(time, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label="5% to 95%")
    ax.plot(time, table["median"], color=BLUE, linewidth=1, label="Median")
    ax.plot(time, table["var"], color=BLUE, linewidth=0.8, linestyle="--", label="99%")

    observed = table["observed"]

    def mark(windows: np.ndarray, colour: str, name: str) -> None:
        ax.plot(time[windows], observed[windows], "o", color=colour, markersize=3.5, label=name)

    missed = ((observed < lower) | (observed > upper)).to_numpy()
    mark(~missed, "black", "Observed")
    mark(missed, ORANGE, "Outside the band")

    typical = table["median"].median()
    largest = table[["var", "observed"]].max(axis=None)
    if typical > 0 and largest > _MOST_LINEAR_RATIO * typical:
        ax.set_yscale("symlog", linthresh=typical / 100)
    ax.set_ylim(bottom=0)
    ax.set_xlabel("Window" if dates is None else "Start of the window")
    ax.set_ylabel(f"Total over {test.span}")
    ax.legend(frameon=False, ncols=5, fontsize=9, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
