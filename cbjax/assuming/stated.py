"""`Line`, and the estimate of a model that is stated without any claims."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from cbjax.assuming.overrides import check_matrix, checked_number
from cbjax.claims.by_risk import positions_of
from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.encoding import RowEncoder
from cbjax.claims.inputs import NO_INPUTS
from cbjax.claims.ledger.encoder import LedgerEncoder
from cbjax.claims.ledger.split import Split
from cbjax.dependence.protocol import Solution
from cbjax.errors import DataError, check_choice, check_kind
from cbjax.fitting.estimate import STATED, Estimate
from cbjax.laws.copulas import GaussianCopula, IndependenceCopula
from cbjax.laws.severities import Mixed, Severity
from cbjax.margins.effects import NO_CONDITIONS
from cbjax.model.collective import Collective
from cbjax.specification.checking import check_size
from cbjax.specification.record import Specification

# One number for every pair, a number by pair, or a matrix
Correlations: TypeAlias = (
    float | Mapping[Any, float] | pd.DataFrame | np.ndarray | list[list[float]]
)
_FREQUENCIES = {"D": "D", "W": "W-MON", "M": "MS", "Q": "QS", "Y": "YS"}
_MOST_MEDIAN = 1e18
_YEARS_SHOWN = 8  # So many years of dates are enough to tell any calendar.


@dataclass(frozen=True)
class Line:
    """A line of business as an actuary states it: how many claims a year, and how large.

    Args:
        count: the mean number of claims in a year.
        variance: the variance of that number, which is then negative binomial. By default it is
            the mean, and the number is Poisson.
        severity: the law of a claim's excess over `above`, such as `cb.LogNormal(8, 1.5)`.
        above: the amount that every claim exceeds.

    Examples:
        >>> import cbjax as cb
        >>> cb.Line(count=20, variance=40, severity=cb.GeneralizedPareto(0.5, 7), above=10).count
        20
    """

    count: float
    variance: float | None = None
    severity: Severity | None = None
    above: float = 0.0

    def __post_init__(self) -> None:
        count = checked_number("A line's count", self.count, 0)
        checked_number("A line's above", self.above, 0, closed=True)
        if isinstance(self.variance, Severity):
            raise DataError("A line's second argument is its variance. Give the law as severity=.")
        check_kind("severity=", self.severity, Severity, "a law such as cb.LogNormal(8, 1.5)")
        if self.variance is not None and checked_number("A line's variance", self.variance) < count:
            raise DataError(
                f"The variance of a line's count must be at least its mean, {count:g}, and is "
                f"{self.variance:g}. Leave it out for a Poisson count."
            )


def _matrix(correlation: Correlations | None, names: list[Hashable]) -> np.ndarray:
    corr = np.eye(len(names))
    if isinstance(correlation, pd.DataFrame):
        rows, columns = (positions_of("correlation", x, names) for x in correlation.axes)
        corr[np.ix_(rows, columns)] = _numbers(correlation)
    elif isinstance(correlation, Mapping):
        stated = np.full(corr.shape, np.nan)
        for pair, value in correlation.items():
            if not isinstance(pair, tuple) or len(set(pair)) != 2:
                raise DataError(
                    "correlation goes by pairs of lines, as in {('Fire', 'Motor'): 0.3}."
                )
            stated[*positions_of("correlation", pair, names)] = _numbers(value)
        stated = np.where(np.isnan(stated), stated.T, stated)
        corr = np.where(np.isnan(stated), corr, stated)
    elif correlation is not None:
        given = _numbers(correlation)
        if given.shape not in ((), corr.shape) or len(names) == 1:
            raise DataError("correlation needs two lines or more, and a matrix a row for each.")
        corr = given if given.ndim else np.where(corr == 1, 1.0, given)
    is_in_range = np.abs(corr - np.eye(len(names))).max() < 1
    if not (is_in_range and np.allclose(corr, corr.T) and np.allclose(corr.diagonal(), 1)):
        raise DataError(
            "Each correlation must lie between -1 and 1, and be the same in both orders. A matrix "
            "has 1 on its diagonal."
        )
    pairs = itertools.combinations(names, 2)
    labels = {k: f"rho[{a},{b}]" for k, (a, b) in enumerate(pairs)}
    values = corr[np.triu_indices(len(names), 1)]
    check_matrix(corr, np.eye(len(names)), {k: label for k, label in labels.items() if values[k]})
    return (corr + corr.T) / 2


def _numbers(value: Any) -> np.ndarray:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if np.isnan(numbers).any():
        raise DataError("correlation must hold numbers, with no blanks. Put 0 for none.")
    return numbers


def stated(lines: Mapping[Any, Line], correlation: Correlations | None, freq: str) -> Estimate:
    """`cb.assume`. It is a ledger's model in which every claim is large."""
    if not isinstance(lines, Mapping) or not lines:
        raise DataError("lines must map each name to a cb.Line. To change a fit, use fit.assume.")
    for name, line in lines.items():
        check_kind(f"The line {name!r}", line, Line, "a cb.Line")
    check_choice("freq", freq, _FREQUENCIES)
    names: list[Hashable] = [name if isinstance(name, int) else str(name) for name in lines]
    if len(set(map(str, names))) < len(names):
        raise DataError("Two lines have one name. Rename one.")
    check_size(_YEARS_SHOWN, len(names))
    this_year = datetime.date.today().year
    ends = f"{this_year - _YEARS_SHOWN}-01-01", f"{this_year}-12-31"
    dates = pd.date_range(*ends, freq=_FREQUENCIES[freq])
    calendar = calendar_of(dates)

    counts = np.array([line.count for line in lines.values()], float)
    variances = np.array([line.variance or line.count for line in lines.values()], float)
    thresholds = np.array([line.above for line in lines.values()], float)
    split = Split(tuple(range(len(names))), (), thresholds)
    of_rows = RowEncoder.learn(pd.DataFrame(1.0, dates[-1:], names), NO_INPUTS, (), (), calendar)
    encoder = LedgerEncoder.around(of_rows, split, NO_INPUTS, has_reports=False)
    corr = _matrix(correlation, names)
    copula = GaussianCopula(corr) if len(names) > 1 else IndependenceCopula()
    laws = [jax.tree.map(lambda x: np.asarray(x, float), line.severity) for line in lines.values()]
    for name, law in zip(names, laws, strict=True):
        if not np.all(law.inverse_survival(np.log(0.5)) < _MOST_MEDIAN):
            raise DataError(
                f"The claims of {name!r} are too large to add up. A lognormal's mu and sigma are "
                "those of the log of a claim, and not its mean and standard deviation."
            )
    effects = encoder.blank_effects(split.with_large)
    model = Collective.unchecked(
        effects=effects.replace(intercept=np.log(counts / calendar.year)),
        dispersion=calendar.year * (variances - counts) / counts**2,
        threshold=thresholds,
        severity=jax.tree.map(np.asarray, Mixed.from_list(laws)),
        usual=NO_CONDITIONS,
        own_floors=None,
        next_floors=None,
        shock=None,
        copula=copula,
        parts=split.parts,
        names=tuple(names),
    )
    specification = Specification(
        type(copula), "full", severity=model.severity_names, large_from=tuple(thresholds.tolist())
    )
    return Estimate(model, specification, Solution(copula, True, STATED), len(dates), encoder)
