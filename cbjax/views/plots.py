"""Plots, by matplotlib. Each draws on the axes given, or on new ones, and returns them."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from cbjax.capital.risk import Risk, percent
from cbjax.checks.diagnostics import Diagnostics
from cbjax.data.tables import as_table
from cbjax.errors import DataError, listing
from cbjax.fits.fit import Fit
from cbjax.inference.intervals import Errors
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.display import number

__all__ = ["active_sets", "claims", "correlation", "intervals", "qq", "tail"]

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9730d", "#666666"


def _figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot  # It picks a backend, which a report does not need.

    return pyplot.figure(figsize=(width, height), layout="constrained")


def _axes(ax: Axes | None, width: float = 7.0, height: float = 4.0) -> Axes:
    ax = ax or _figure(width, height).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(name: object) -> str:
    """A name as matplotlib must be given it, to show it as it is."""
    text = str(name)
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def _label(axis: Any, names: Sequence[object] | pd.Index, **style: Any) -> None:
    step = math.ceil(len(names) / 100)
    size = 9 if len(names) <= 20 else 7 if len(names) <= 50 else 5
    axis.set_ticks(
        range(0, len(names), step), [_text(name) for name in names[::step]], fontsize=size, **style
    )


def claims(table: Any, ax: Axes | None = None) -> Axes:
    """Claims over time: a dot each for up to six risks, else a row of shades for each risk."""
    frame = as_table(table)
    dated = isinstance(frame.index, pd.DatetimeIndex)
    time, values = frame.index if dated else np.arange(len(frame)), frame.to_numpy()
    if frame.shape[1] <= 6:
        ax = _axes(ax, 9)
        dots = [ax.scatter(time[x > 0], x[x > 0], s=5, alpha=0.6, linewidths=0) for x in values.T]
        ax.legend(
            dots,
            map(_text, frame.columns),
            ncols=6,
            frameon=False,
            markerscale=3,
            loc="lower left",
            bbox_to_anchor=(0, 1),
        )
        ax.set(yscale="log", ylabel="Claim")
    else:
        ax = _axes(ax, 9, 8)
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
        _label(ax.yaxis, frame.columns)
        ax.invert_yaxis()
    ax.set_xlabel("Date" if dated else "Period")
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
    ax = _axes(ax, *((5.5, 4.5) if dim <= 12 else (9.5, 8.5)))
    ax.figure.colorbar(
        ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), ax=ax, label="Correlation", shrink=0.7
    )
    _label(ax.xaxis, matrix.columns, rotation=90 if dim > 4 else 0)
    _label(ax.yaxis, matrix.index)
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


@in_float64
def qq(
    fit: Fit, risks: Sequence[Hashable] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """Fitted against observed quantiles, on an array of axes. By default, the 12 worst fits."""
    table, names = fit._estimate.table("A Q-Q plot"), list(fit.model.names)
    if unknown := [name for name in risks or () if name not in names]:
        raise DataError(f"There is no risk {listing(unknown)}. The risks are {listing(names)}.")
    values = table.to_numpy()
    counts, ordered = (values > 0).sum(0), -np.sort(-np.nan_to_num(values), axis=0)
    tails = np.minimum((np.arange(counts.max())[:, None] + 0.5) / counts, 0.999999)
    fitted = np.asarray(
        fit.model.severity.by_risk(lambda one, row: one.inverse_survival(row), np.log(tails.T))
    )
    pairs = [(fitted[k, :count], ordered[:count, k]) for k, count in enumerate(counts)]
    worst = np.argsort([-np.mean(np.log(x / y) ** 2) for x, y in pairs])[:12]
    chosen = [names.index(name) for name in risks] if risks else sorted(worst)
    width = min(len(chosen), 4)
    height = math.ceil(len(chosen) / width)
    figure = figure or _figure(2.8 * width + 0.5, 2.7 * height + 0.4)
    axes = np.array([_axes(figure.add_subplot(height, width, k + 1)) for k in range(len(chosen))])
    for ax, risk in zip(axes, chosen, strict=True):
        ax.loglog(*pairs[risk], ".", color=_BLUE, markersize=3)
        ax.plot(*[pairs[risk][1][[0, -1]]] * 2, color=_GREY, linewidth=0.8)
        ax.set_title(f"{_text(names[risk])} ({fit.severities.iloc[risk]})", fontsize=9)
        ax.minorticks_off()
    figure.supxlabel("Fitted quantile", fontsize=10)
    figure.supylabel("Claim", fontsize=10)
    return axes


def active_sets(diagnostics: Diagnostics, ax: Axes | None = None) -> Axes:
    """Observed against expected numbers of periods."""
    table, ax = diagnostics.active_sets, _axes(ax, 8)
    place = np.arange(len(table))
    ax.bar(place, table["observed"], color=_BLUE, label="Observed")
    ax.plot(
        place,
        table["expected"],
        "o",
        color=_ORANGE,
        markersize=6 if len(table) < 40 else 3,
        label="Expected",
    )
    if table.index.dtype.kind == "i":
        ax.set_xlabel("Number of risks with a claim")
    else:
        _label(ax.xaxis, table.index, rotation=30, ha="right")
    ax.set_ylabel("Periods")
    ax.legend(frameon=False)
    return ax


def intervals(
    errors: Errors,
    params: Any = None,
    ax: Axes | None = None,
    level: float = 0.95,
    adjust: str | None = None,
) -> Axes:
    """Estimates with their intervals; by default the correlations. Many make a sorted band."""
    if params is None:
        groups = errors.estimates.index.str.split("[").str[0]
        params = "rho" if "rho" in groups else groups[-1]
    table = errors.conf_int(level, params, adjust)
    place = np.arange(len(table))
    if len(table) <= 30:
        ax = _axes(ax, 7, 1.2 + 0.3 * len(table))
        ax.hlines(place, table["lower"], table["upper"], color=_BLUE)
        ax.plot(table["estimate"], place, "o", color=_BLUE)
        _label(ax.yaxis, table.index)
        ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"Estimate and {percent(level)} interval")
        return ax
    ax, table = _axes(ax, 8), table.sort_values("estimate")
    ax.vlines(
        place,
        table["lower"],
        table["upper"],
        color=_BLUE,
        alpha=0.35,
        linewidth=min(150 / len(table) + 0.1, 2),
        rasterized=True,
    )
    ax.plot(place, table["estimate"], color=_ORANGE)
    ax.set(
        xlabel=f"The {len(table):,} parameters, in order of their {errors.centre}",
        ylabel=f"Estimate and {percent(level)} interval",
    )
    return ax


def tail(risk: Risk, ax: Axes | None = None) -> Axes:
    """The chance of exceeding each total, with VaR, shortfall and the observed totals."""
    ax, level = _axes(ax), risk.var.index.max()
    ordered = np.sort(risk.totals)[::-1]
    ranks = np.unique(np.geomspace(5, len(ordered), 600).astype(int))
    ax.semilogy(ordered[ranks - 1], ranks / len(ordered), color=_BLUE, label="Model")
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
                color=_ORANGE,
                linestyle=style,
                label=f"{name} {percent(level)}: {number(value)}",
            )
    ax.set(xlabel=f"Total over {risk.horizon:,} periods", ylabel="Chance of exceeding it")
    ax.legend(frameon=False)
    return ax
