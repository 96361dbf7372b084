"""Plots of the margins, a panel for each risk or term. Each returns its array of axes."""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from cbjax.checks.residuals import log_levels
from cbjax.data.dates import dates_of
from cbjax.data.formulas import Design
from cbjax.data.inputs import covariate_frame
from cbjax.data.tables import as_table
from cbjax.errors import DataError, listing
from cbjax.fits.fit import Fit
from cbjax.fits.result import estimate_of
from cbjax.model.severities import Spliced
from cbjax.runtime.compiling import in_float64
from cbjax.views.canvas import BLUE, GREY, ORANGE, fonts, label, panels, text, title

_MOST_PANELS = 12
_LEAST_ABOVE = 10


def _chosen(names: Sequence[Hashable], risks: Any) -> list[int]:
    risks = [risks] if isinstance(risks, str | int) else list(risks)
    if unknown := [name for name in risks if name not in names]:
        raise DataError(f"There is no risk {listing(unknown)}. The risks are {listing(names)}.")
    return [list(names).index(name) for name in risks]


def _amounts(source: Any) -> tuple[pd.DataFrame, pd.DataFrame, dict[Hashable, float]]:
    """The claims of a table or a fit; which are at a limit; and any thresholds of their tails.

    A fit's claims have its size terms divided out.
    """
    if not isinstance(source, Fit):
        table = as_table(source)
        return table, table < 0, {}
    data = estimate_of(source).observations("This plot")
    model = source.model
    claims, censored, _ = jax.device_get(model.sample_of(data.values, data.conditions))
    thresholds = {
        data.claims.columns[column]: threshold
        for columns, part in model.severity.groups(model.dim)
        if isinstance(part, Spliced)
        for column, threshold in zip(columns, part.threshold, strict=True)
    }
    table = pd.DataFrame(claims.T, columns=data.claims.columns)
    return (
        table,
        table < 0 if censored is None else pd.DataFrame(censored.T, columns=table.columns),
        thresholds,
    )


@in_float64
def qq(
    fit: Fit, risks: Sequence[Hashable] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """Fitted against observed quantiles. By default, the 12 worst fits.

    With terms, floors or limits, each claim is shown as the severity's quantile at its own level.
    """
    estimate = estimate_of(fit)
    names = list(estimate_of(fit).names)
    claims, conditions = estimate.observations("A Q-Q plot").arrays()
    severity = fit.model.severity

    def quantiles(log_tails: np.ndarray) -> np.ndarray:
        return np.asarray(severity.by_risk(lambda law, row: law.inverse_survival(row), log_tails))

    if any(part is not None for part in (conditions.size, conditions.floor, conditions.limit)):
        levels = log_levels(estimate.model, claims, conditions)
        claims = np.where(claims > 0, quantiles(levels), 0.0)
    counts = (claims > 0).sum(1)
    ordered = -np.sort(-np.nan_to_num(claims))
    fitted = quantiles(
        np.log(np.minimum((np.arange(counts.max()) + 0.5) / counts[:, None], 0.999999))
    )
    pairs = [(fitted[k, :count], ordered[k, :count]) for k, count in enumerate(counts)]
    worst = np.argsort([-np.mean(np.log(x / y) ** 2) for x, y in pairs])[:_MOST_PANELS]
    chosen = _chosen(names, risks) if risks else sorted(worst)
    figure, axes = panels(figure, len(chosen))
    for ax, risk in zip(axes, chosen, strict=True):
        ax.loglog(*pairs[risk], ".", color=BLUE, markersize=3)
        ends = pairs[risk][1][[0, -1]]
        ax.plot(ends, ends, color=GREY, linewidth=0.8)
        title(ax, f"{text(names[risk])} ({fit.severities.iloc[risk]})")
        ax.minorticks_off()
    figure.supxlabel("Fitted quantile", fontsize=10)
    figure.supylabel("Claim", fontsize=10)
    return np.array(axes)


def _over_thresholds(
    source: Any, risks: Any, figure: Figure | None, name: str, measure: Any
) -> np.ndarray:
    """`measure(excesses, censored)` gives a value and its standard error."""
    table, censored, thresholds = _amounts(source)
    chosen = _chosen(list(table.columns), table.columns[:_MOST_PANELS] if risks is None else risks)
    figure, axes = panels(figure, len(chosen))
    for ax, risk in zip(axes, table.columns[chosen], strict=True):
        positive = table[risk] > 0
        claims = table[risk][positive].to_numpy()
        capped = censored[risk][positive].to_numpy()
        exact = np.sort(claims[~capped])[::-1]
        ranks = np.geomspace(_LEAST_ABOVE, max(len(exact) // 2, _LEAST_ABOVE), 30).astype(int)
        levels = np.unique(exact[ranks[ranks < len(exact)]])
        levels = levels[levels < exact.max(initial=0)]
        found = np.reshape(
            [measure(claims[claims > u] - u, capped[claims > u]) for u in levels], (-1, 2)
        )
        values, errors = found.T
        ax.fill_between(
            levels,
            values - 1.96 * errors,
            values + 1.96 * errors,
            color=BLUE,
            alpha=0.2,
            linewidth=0,
        )
        ax.plot(levels, values, color=BLUE)
        if risk in thresholds:
            ax.axvline(thresholds[risk], color=ORANGE, linestyle="--")
        title(ax, text(risk))
    figure.supxlabel("Threshold", fontsize=10)
    figure.supylabel(f"{name}, with 95% band", fontsize=10)
    return np.array(axes)


@in_float64
def mean_excess(
    claims: Any, risks: Sequence[Hashable] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """The mean excess over each threshold, of a table or a fit. A Pareto tail makes it straight."""

    def measure(excesses: np.ndarray, censored: np.ndarray) -> tuple[float, float]:
        count = (~censored).sum()
        return excesses.sum() / count, excesses.std() / count**0.5

    return _over_thresholds(claims, risks, figure, "Mean excess", measure)


@in_float64
def threshold_stability(
    claims: Any, risks: Sequence[Hashable] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """The generalised Pareto shape above each threshold. It is level where such a tail holds."""

    def measure(excesses: np.ndarray, censored: np.ndarray) -> tuple[float, float]:
        scaled = excesses / np.median(excesses)
        sample = stats.CensoredData.right_censored(scaled, censored) if censored.any() else scaled
        shape = stats.genpareto.fit(sample, 0.2, floc=0, scale=1.3)[0]
        return shape, max(1 + shape, 0.5) / (~censored).sum() ** 0.5

    return _over_thresholds(claims, risks, figure, "Tail shape", measure)


def _terms(fit: Fit, risks: list[int]) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Each part and term, with its columns over the fitted rows and the risks' coefficients."""
    estimate = estimate_of(fit)
    conditions = estimate.observations("A plot of effects").conditions
    for part in ("occurrence", "size"):
        design: Design = getattr(estimate.encoder.designs, part)
        for term in dict.fromkeys(design.owners):
            own = np.array(design.owners) == term
            yield (
                part,
                term,
                getattr(conditions, part)[own],
                getattr(fit.model.effects, part).values[risks][:, own],
            )


def _along(term: str, columns: np.ndarray, rows: pd.DataFrame) -> pd.Series:
    """What to draw a term against: the one variable that it depends on, or else its own value."""
    dates = dates_of(rows.index)
    if dates is not None and term not in rows:
        calendar = {
            "trend": dates,
            "weekday": pd.Categorical(
                dates.strftime("%a"),
                dates.strftime("%a")[np.unique(dates.day_of_week, return_index=True)[1]],
            ),
        }
        if term in calendar or re.fullmatch(r"season\([^:]*\)", term):
            return pd.Series(
                calendar.get(term, dates.day_of_year),
                name=term if term in calendar else "Day of the year",
            )
    used = [name for name in rows if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", term)]
    if len(used) == 1 and ":" not in term:
        return rows[used[0]].reset_index(drop=True)
    if used and all(rows[name].dtype.kind not in "iuf" for name in used):
        return rows[used].astype(str).agg(":".join, axis=1).rename(term).reset_index(drop=True)
    return pd.Series(columns.sum(0), name=term)


def _draw_effect(ax: Axes, along: pd.Series, effects: np.ndarray) -> list[Any]:
    means = pd.DataFrame(effects.T).groupby(along, observed=True).mean()
    if along.dtype.kind in "iufM":
        style: dict[str, Any] = (
            {} if ":" not in str(along.name) else {"linestyle": "", "marker": "."}
        )
        return ax.plot(means.index, np.exp(means), linewidth=1.2, **style)
    lines = ax.plot(range(len(means)), np.exp(means), "o", markersize=4)
    label(ax.xaxis, means.index, rotation=90 if len(means) > 7 else 0)
    return lines


def effects(
    fit: Fit, risks: Sequence[Hashable] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """Each term's factor on the claim rate or size, against its mean over the rows."""
    names = list(estimate_of(fit).names)
    chosen = _chosen(names, names if risks is None else risks)
    terms = list(_terms(fit, chosen))
    data = estimate_of(fit).observations("A plot of effects")
    if not terms:
        raise DataError("This fit has no terms to draw. Fit with occurrence= or size=.")
    rows = covariate_frame(data.inputs.covariates, data.claims.index)
    figure, axes = panels(figure, len(terms))
    for ax, (part, term, columns, values) in zip(axes, terms, strict=True):
        along = _along(term, columns, rows)
        lines = _draw_effect(ax, along, values @ (columns - columns.mean(1, keepdims=True)))
        ax.axhline(1, color=GREY, linewidth=0.6)
        ax.set_xlabel(text(along.name), fontsize=9, family=fonts([along.name]))
        ax.tick_params(axis="x", labelsize=8, labelrotation=30 if along.dtype.kind == "M" else None)
        title(ax, f"{part}: {text(term)}")
    if len(chosen) <= 10:
        shown = [text(names[risk]) for risk in chosen]
        figure.legend(
            lines,
            shown,
            loc="outside upper center",
            ncols=5,
            frameon=False,
            prop={"family": fonts(shown), "size": 9},
        )
    figure.supylabel("Factor", fontsize=10)
    return np.array(axes)
