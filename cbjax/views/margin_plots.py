"""Plots of the margins, a panel for each risk or term. Each returns its array of axes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cbjax.claims import formulas
from cbjax.claims.by_risk import positions_of
from cbjax.claims.inputs import covariate_frame
from cbjax.claims.source import Fittable, as_source
from cbjax.errors import DataError
from cbjax.fits.fit import Fit
from cbjax.fits.result import estimate_of
from cbjax.laws.severities import Spliced
from cbjax.laws.severities.mixed import quantiles_by_risk
from cbjax.margins.effects import PREDICTORS, Conditions
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.display import number
from cbjax.validation.residuals import amounts_by_column
from cbjax.views.canvas import BLUE, GREY, ORANGE, fonts, label, panels, text, title

_MOST_PANELS = 12
_MOST_IN_LEGEND = 10
_THRESHOLDS = 30
_LEAST_ABOVE = 10  # Exact claims above the highest threshold
_Z_95 = 1.96


class _Quantiles(NamedTuple):
    """One risk's points in a Q-Q plot, from the largest claim down."""

    fitted: np.ndarray
    observed: np.ndarray

    @property
    def misfit(self) -> float:
        return float(np.mean(np.log(self.fitted / self.observed) ** 2))


def _side_by_side(vectors: Sequence[np.ndarray], names: pd.Index | None = None) -> pd.DataFrame:
    """Vectors of any lengths as columns, filled out with NaN."""
    return pd.concat(map(pd.Series, vectors), axis=1, keys=names)


def _points_by_risk(fit: Fit) -> list[_Quantiles]:
    estimate = estimate_of(fit)
    by_margin, conditions = estimate.observations("A Q-Q plot").arrays()
    severity = fit.model.severity

    def quantiles(log_tails: np.ndarray) -> np.ndarray:
        return np.asarray(quantiles_by_risk(severity, log_tails))

    by_column = amounts_by_column(estimate.model, by_margin, conditions)
    logs = _side_by_side([own.log_uniforms for own in by_column]).to_numpy().T
    claims = np.where(np.isnan(logs), 0.0, quantiles(np.nan_to_num(logs, nan=-1.0)))
    if conditions.are_neutral and fit.model.effects is None:
        claims = np.asarray(by_margin[0].values)
    counts = (claims > 0).sum(1)
    descending = -np.sort(-np.nan_to_num(claims))
    tails = (np.arange(counts.max()) + 0.5) / counts[:, None]
    # Beyond a risk's own count the tails exceed 1. Those points are not drawn.
    fitted = quantiles(np.log(np.minimum(tails, 0.999999)))
    return [
        _Quantiles(fitted[risk, :count], descending[risk, :count])
        for risk, count in enumerate(counts)
    ]


@in_float64
def qq(
    fit: Fit, risks: Sequence[Hashable] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """Plot each risk's claims against the quantiles of its fitted severity.

    With terms, floors or limits, each claim is shown as the severity's quantile at its own level.
    For a ledger, a risk's name stands for the excesses of its large claims.

    Args:
        fit: a fit that has its claims.
        risks: the names of the risks to draw. By default, the 12 that fit worst.
        figure: the figure to draw on. By default, a new one.

    Returns:
        An array of axes, one for each risk drawn.
    """
    names = list(estimate_of(fit).parts)
    families = fit.model.families
    by_risk = _points_by_risk(fit)
    worst_first = np.argsort([-points.misfit for points in by_risk])
    chosen = positions_of("risks", risks, names) if risks else sorted(worst_first[:_MOST_PANELS])
    amounts = [
        f"Excess over {number(origin)}"
        if origin
        else "Claim"
        if m.lists_claims
        else "Period's total"
        for m in fit.model.margins
        for origin in np.broadcast_to(m.origin, len(m.columns))
    ]
    figure, axes = panels(figure, len(chosen))
    for ax, risk in zip(axes, chosen, strict=True):
        points = by_risk[risk]
        ax.loglog(points.fitted, points.observed, ".", color=BLUE, markersize=3)
        ends = points.observed[[0, -1]]
        ax.plot(ends, ends, color=GREY, linewidth=0.8)
        title(ax, f"{text(names[risk])} ({families[risk].name})")
        ax.set_ylabel(amounts[risk], fontsize=9)
        ax.minorticks_off()
    figure.supxlabel("Fitted quantile", fontsize=10)
    return np.array(axes)


class _Amounts(NamedTuple):
    claims: pd.DataFrame
    censored: pd.DataFrame  # Which of them are at a limit
    thresholds: dict[Hashable, float]  # Where each spliced severity's tail begins


class _Measured(NamedTuple):
    value: float
    error: float  # Its standard error


# A statistic of the excesses over a threshold, given which of them are censored.
_Measure: TypeAlias = Callable[[np.ndarray, np.ndarray], _Measured]


def _amounts(source: Fittable | Fit) -> _Amounts:
    """The claims of a table, a ledger or a fit. A table's fit has its size terms divided out."""
    if not isinstance(source, Fit):
        checked = as_source(source)
        claims = _side_by_side(checked.amounts(), checked.table.columns)
        return _Amounts(claims, claims < 0, {})
    data = estimate_of(source).observations("This plot")
    names, model, singles = data.claims.columns, source.model, data.singles
    thresholds = {} if source.large_from is None else source.large_from.to_dict()
    if not thresholds:
        if model.effects is not None and data.conditions.size is not None:
            log_scale = (model.effects.size.values @ data.conditions.size)[
                singles.risks, singles.rows
            ]
            limits = np.where(singles.censored, 0.0, np.inf)
            singles = singles._replace(amounts=singles.amounts / np.exp(log_scale), limits=limits)
        for columns, severity in model.severity.groups(model.dim):
            if isinstance(severity, Spliced):
                thresholds.update(zip(names[columns], severity.threshold, strict=True))
    by_risk = singles.by_risk(len(names))
    claims = _side_by_side([own.amounts for own in by_risk], names)
    return _Amounts(
        claims, _side_by_side([1 * own.censored for own in by_risk], names) > 0, thresholds
    )


def _trial_thresholds(exact: np.ndarray) -> np.ndarray:
    """Exact claims from the median up, at ranks that crowd toward the largest."""
    descending = np.sort(exact)[::-1]
    median_rank = max(len(exact) // 2, _LEAST_ABOVE)
    ranks = np.geomspace(_LEAST_ABOVE, median_rank, _THRESHOLDS).astype(int)
    thresholds = np.unique(descending[ranks[ranks < len(exact)]])
    return thresholds[thresholds < exact.max(initial=0)]


def _draw_measure(ax: Axes, claims: np.ndarray, censored: np.ndarray, measure: _Measure) -> None:
    """One risk's statistic above each threshold, with its band."""
    thresholds = _trial_thresholds(claims[~censored])
    measured = []
    for threshold in thresholds:
        above = claims > threshold
        measured.append(measure(claims[above] - threshold, censored[above]))
    values = np.array([each.value for each in measured])
    margins = _Z_95 * np.array([each.error for each in measured])
    lower = values - margins
    upper = values + margins
    ax.fill_between(thresholds, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(thresholds, values, color=BLUE)


def _over_thresholds(
    source: Fittable | Fit,
    risks: Sequence[Hashable] | None,
    figure: Figure | None,
    name: str,
    measure: _Measure,
) -> np.ndarray:
    amounts = _amounts(source)
    names = list(amounts.claims.columns)
    chosen = positions_of("risks", names[:_MOST_PANELS] if risks is None else risks, names)
    figure, axes = panels(figure, len(chosen))
    for ax, column in zip(axes, chosen, strict=True):
        risk = names[column]
        claims = amounts.claims[risk].to_numpy()
        censored = amounts.censored[risk].to_numpy()
        positive = claims > 0
        _draw_measure(ax, claims[positive], censored[positive], measure)
        if risk in amounts.thresholds:
            ax.axvline(amounts.thresholds[risk], color=ORANGE, linestyle="--")
        title(ax, text(risk))
    figure.supxlabel("Threshold", fontsize=10)
    figure.supylabel(f"{name}, with 95% band", fontsize=10)
    return np.array(axes)


def _mean_excess(excesses: np.ndarray, censored: np.ndarray) -> _Measured:
    """Censored excesses add to the total but not to the count, as for an exponential law."""
    count = (~censored).sum()
    return _Measured(excesses.sum() / count, excesses.std() / count**0.5)


def _tail_shape(excesses: np.ndarray, censored: np.ndarray) -> _Measured:
    """The generalised Pareto shape by maximum likelihood, with its asymptotic error."""
    scaled = excesses / np.median(excesses)
    stats = scipy.stats  # It is slow to import, so SciPy loads it here.
    sample = stats.CensoredData.right_censored(scaled, censored) if censored.any() else scaled
    # The search starts from a moderately heavy tail with a median near 1.
    shape, _location, _scale = stats.genpareto.fit(sample, 0.2, floc=0, scale=1.3)
    count = (~censored).sum()
    return _Measured(shape, max(1 + shape, 0.5) / count**0.5)


@in_float64
def mean_excess(
    claims: Fittable | Fit, risks: Sequence[Hashable] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """Plot the mean excess over each threshold. It is a straight line where a Pareto tail holds.

    Args:
        claims: a table of claims, a ledger, or a fit. A fit to a table has its size terms divided
            out. A dashed line marks where a fit's tail begins.
        risks: the names of the risks to draw. By default, the first 12.
        figure: the figure to draw on. By default, a new one.

    Returns:
        An array of axes, one for each risk drawn.
    """
    return _over_thresholds(claims, risks, figure, "Mean excess", _mean_excess)


@in_float64
def threshold_stability(
    claims: Fittable | Fit, risks: Sequence[Hashable] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """Plot the generalised Pareto shape above each threshold. It is level where such a tail holds.

    Args:
        claims: a table of claims, a ledger, or a fit. A fit to a table has its size terms divided
            out. A dashed line marks where a fit's tail begins.
        risks: the names of the risks to draw. By default, the first 12.
        figure: the figure to draw on. By default, a new one.

    Returns:
        An array of axes, one for each risk drawn.
    """
    return _over_thresholds(claims, risks, figure, "Tail shape", _tail_shape)


class _Term(NamedTuple):
    """One term of a fitted formula."""

    part: str  # "occurrence" or "size"
    name: str
    columns: np.ndarray  # (columns, rows): its part of the design matrix
    coefficients: np.ndarray  # (risks, columns)

    @property
    def log_factors(self) -> np.ndarray:
        """The term's effect on each risk in each row, less its mean: (risks, rows)."""
        return self.coefficients @ (self.columns - self.columns.mean(1, keepdims=True))


def _terms(fit: Fit, conditions: Conditions, risks: list[int]) -> Iterator[_Term]:
    for part in PREDICTORS:
        design: formulas.Design = getattr(estimate_of(fit).encoder.designs, part)
        for name in dict.fromkeys(design.owners):
            own = np.array(design.owners) == name
            columns = getattr(conditions, part)[own]
            coefficients = getattr(fit.model.effects, part).values[risks][:, own]
            yield _Term(part, name, columns, coefficients)


def _is_interaction(name: str) -> bool:
    return ":" in name


def _calendar_variable(term: str, dates: pd.DatetimeIndex) -> pd.Series | None:
    """What a term reads from the dates, if it is a trend, a weekday or a season."""
    if term == "trend":
        return pd.Series(dates, name=term)
    if term == "weekday":
        days = dates.strftime("%a")
        _, first_of_each = np.unique(dates.day_of_week, return_index=True)
        return pd.Series(pd.Categorical(days, categories=days[first_of_each]), name=term)
    if term.startswith("season(") and not _is_interaction(term):
        return pd.Series(dates.day_of_year, name="Day of the year")
    return None


def _x_values(term: _Term, covariates: pd.DataFrame, dates: pd.DatetimeIndex | None) -> pd.Series:
    """What to draw a term against: the one variable that it depends on, or else its own value."""
    if dates is not None and term.name not in covariates:
        from_dates = _calendar_variable(term.name, dates)
        if from_dates is not None:
            return from_dates
    variables = formulas.variables(term.name)
    used = [name for name in covariates if name in variables]
    rows = covariates[used].reset_index(drop=True)
    if len(used) == 1 and not _is_interaction(term.name):
        return rows.squeeze("columns")
    if used and all(dtype.kind not in "iuf" for dtype in rows.dtypes):
        combined_levels = rows.astype(str).agg(":".join, axis=1)
        return combined_levels.rename(term.name)
    return pd.Series(term.columns.sum(0), name=term.name)


def _draw_effect(ax: Axes, x: pd.Series, log_factors: np.ndarray) -> list[Line2D]:
    """Each risk's factor at each value of x: a line over numbers or dates, and otherwise dots."""
    factors = np.exp(pd.DataFrame(log_factors.T).groupby(x, observed=True).mean())
    if x.dtype.kind not in "iufM":
        dots = ax.plot(range(len(factors)), factors, "o", markersize=4)
        label(ax.xaxis, factors.index, rotation=90 if len(factors) > 7 else 0)
        return dots
    if _is_interaction(str(x.name)):
        return ax.plot(factors.index, factors, linewidth=1.2, linestyle="", marker=".")
    return ax.plot(factors.index, factors, linewidth=1.2)


def effects(
    fit: Fit, risks: Sequence[Hashable] | None = None, figure: Figure | None = None
) -> np.ndarray:
    """Plot each term's factor on the claim rate or size, relative to its mean over the rows.

    Args:
        fit: a fit with `occurrence` or `size` terms, which has its claims.
        risks: the names of the risks to draw, each as a line in every panel. By default, all.
        figure: the figure to draw on. By default, a new one.

    Returns:
        An array of axes, one for each term.
    """
    estimate = estimate_of(fit)
    names = list(estimate.parts)
    chosen = positions_of("risks", names if risks is None else risks, names)
    data = estimate.observations("A plot of effects")
    terms = list(_terms(fit, data.conditions, chosen))
    if not terms:
        raise DataError("This fit has no terms to draw. Fit with occurrence= or size=.")
    covariates = covariate_frame(data.inputs.covariates, data.claims.index)
    dates = estimate.calendar.dates(data.claims.index)

    figure, axes = panels(figure, len(terms))
    for ax, term in zip(axes, terms, strict=True):
        x = _x_values(term, covariates, dates)
        lines = _draw_effect(ax, x, term.log_factors)
        ax.axhline(1, color=GREY, linewidth=0.6)
        ax.set_xlabel(text(x.name), fontsize=9, family=fonts([x.name]))
        ax.tick_params(axis="x", labelsize=8, labelrotation=30 if x.dtype.kind == "M" else None)
        title(ax, f"{term.part}: {text(term.name)}")
    if len(chosen) <= _MOST_IN_LEGEND:
        shown = [text(names[risk]) for risk in chosen]
        font = {"family": fonts(shown), "size": 9}
        figure.legend(lines, shown, loc="outside upper center", ncols=5, frameon=False, prop=font)
    figure.supylabel("Factor", fontsize=10)
    return np.array(axes)
