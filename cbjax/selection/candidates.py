"""The changes that `select` may make to a model, and the sign in the data that calls for each."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cbjax.checks.backtest import Backtest
from cbjax.checks.check import ALARM
from cbjax.checks.diagnostics import diagnose
from cbjax.checks.residuals import residuals_of
from cbjax.checks.stationarity import time_checks
from cbjax.data.calendar import Dated
from cbjax.estimation.estimate import Estimate

_TERMS = {"weekday": "weekday", "season": "season(2)", "trend": "trend"}
_LEAST_FOR_A_TAIL = 50
_MOST_FOR_STUDENT = 30
# A band that misses more often than this is a sign that the risks move together more than fitted.
_TOO_NARROW = 0.14
# So is a common memory that adds more than this to the variance over a window.
_LONGER = 1.1
# A few dozen windows say far less than all the rows do. So the cure of a clear misfit is kept
# unless its forecasts are clearly worse: by this many standard errors.
_CLEARLY_WORSE = -2.0


class Change(NamedTuple):
    """A change to the model.

    Attributes:
        label: its name in `fit.selection`.
        options: the options of `cb.fit` that it sets.
        sign: the misfit in the data that it would cure, if there is one.
        needed: with a sign, the standard errors by which it must improve the score. A negative
            number gives it the benefit of the doubt.
    """

    label: str
    options: dict[str, Any]
    sign: str = ""
    needed: float = _CLEARLY_WORSE


class Candidates:
    """Changes in the order of trial. Each builds on those that were kept before it."""

    def __init__(
        self, fit: Callable[[dict[str, Any]], Estimate], given: dict[str, Any], test: Backtest
    ) -> None:
        """`fit` fits all the rows with some options, and `test` is that of the `given` ones."""
        self.fit = fit
        self.given = given
        self.test = test
        self.first = fit(given)
        self.best = dict[str, Any]()
        diagnosis = diagnose(self.first, 50, given["key"], refit_sets=False)
        self.misfits = set(diagnosis.checks.index[diagnosis.checks < ALARM])
        excess = (
            diagnosis.pairs["joint_large"].sum() - diagnosis.pairs["expected_joint_large"].sum()
        )
        self.extremes_cluster = "joint tails" in self.misfits and excess > 0
        seen, expected = diagnosis.active_sets.iloc[0]
        self.often_quiet = "active sets" in self.misfits and seen > expected + 3 * expected**0.5

    def keep(self, change: Change, test: Backtest) -> None:
        """Later changes build on this one, whose backtest is `test`."""
        self.best = self.best | change.options
        self.test = test

    @property
    def _is_persistent(self) -> bool:
        return bool((self.given | self.best).get("persistence"))

    def _terms(self, part: str, names: tuple[str, ...]) -> Iterator[Change]:
        calendar = self.first.calendar
        if part in self.given or not isinstance(calendar, Dated):
            return
        residuals = residuals_of(self.first)
        other = "sizes" if part == "occurrence" else "counts"
        own = residuals._replace(**{other: getattr(residuals, other) * 0})
        shown = {check.name for check in time_checks(own) if check.p_value < ALARM}
        # A season must have come round twice, or it cannot be told from a drift.
        possible = {
            "weekday": calendar.days < 7,
            "season": calendar.years_covered > 1.9 and calendar.days < 80,
            "trend": True,
        }
        for name in names:
            if name in shown and possible[name]:
                formula = " + ".join(filter(None, [self.best.get(part), _TERMS[name]]))
                # A straight line can go far wrong beyond the data, so it has to earn its place.
                # Persistence corrects one in the claim rate.
                corrected = self._is_persistent and part == "occurrence"
                needed = 1.0 if name == "trend" and not corrected else _CLEARLY_WORSE
                yield Change(
                    f"{part}: {_TERMS[name]}", {part: formula}, f"a {name} in {part}", needed
                )

    def _persistence(self) -> Iterator[Change]:
        specification = self.first.specification
        if (
            "persistence" not in self.given
            and specification.elliptical
            and not specification.event
            and not self.first.encoder.of_records
        ):
            sign = "serial correlation" if self.misfits & {"serial correlation", "trend"} else ""
            if not sign and not self.test.passed and self.test.outside > _TOO_NARROW:
                sign = "bands that are too narrow"
            yield Change("persistence", {"persistence": True}, sign)

    def _window_variance(self, options: dict[str, Any]) -> float:
        """Of the latent sum over a window, as a multiple of what it would be without memory."""
        lags = np.arange(1, self.test.window)
        correlations = self.fit(options).model.autocorrelation(lags)
        return float(1 + 2 * correlations @ (1 - lags / self.test.window))

    def _common_memory(self) -> Iterator[Change]:
        if not self._is_persistent or "common_memory" in self.given or self.first.model.dim == 1:
            return
        so_far = self.given | self.best
        common = {"common_memory": True}
        sign = ""
        if self.test.outside > _TOO_NARROW:
            sign = "bands that are too narrow"
        elif self._window_variance(so_far | common) > _LONGER * self._window_variance(so_far):
            sign = "a longer memory in the sum of the risks than in each"
        yield Change("common memory", common, sign)

    def _severities(self) -> Iterator[Change]:
        claims = self.first.observations("Selection").claims
        if self.first.encoder.unit == "claim":
            yield from self._severities_of_a_ledger()
            return
        enough = claims.columns[claims.where(claims > 0).nunique() >= _LEAST_FOR_A_TAIL]
        if "severity" not in self.given and len(enough):
            severity = (
                "spliced" if len(enough) == claims.shape[1] else dict.fromkeys(enough, "spliced")
            )
            sign = "a misfit of the lognormal" if "severities" in self.misfits else ""
            yield Change("severity: spliced", {"severity": severity}, sign)

    def _severities_of_a_ledger(self) -> Iterator[Change]:
        """Large claims have a Pareto tail already, unless every claim was to be large."""
        if "severity" not in self.given:
            sign = "a misfit of the severity" if "severities" in self.misfits else ""
            thresholds = self.first.specification.large_from
            severity = "spliced" if set(thresholds) == {0.0} else "lognormal"
            # The mean of a gamma law is that of the totals, so another has to earn its place.
            needed = _CLEARLY_WORSE if severity == "spliced" else 1.0
            yield Change(f"severity: {severity}", {"severity": severity}, sign, needed)

    def _copulas(self) -> Iterator[Change]:
        if "copula" in self.given or self.first.model.dim == 1:
            return
        if self.extremes_cluster and self.first.model.dim <= _MOST_FOR_STUDENT:
            yield Change("copula: student_t", {"copula": "student_t"}, "joint extremes")
        if self.often_quiet and not self.given.get("persistence"):
            # Events cannot go with memory, so they must forecast clearly better than it does.
            dropped: dict[str, Any] = {
                name: False for name in ("persistence", "common_memory") if name in self.best
            }
            copula = "event_" + self.best.get("copula", "gaussian")
            label = f"copula: {copula}" + (", without persistence" if dropped else "")
            yield Change(
                label,
                {"copula": copula, **dropped},
                "too many quiet periods",
                -_CLEARLY_WORSE if dropped else _CLEARLY_WORSE,
            )

    def likely_margins(self) -> dict[str, Any]:
        """The options of the margins that are sure to be tried, and may well be kept."""
        changes = [*self._terms("occurrence", ("trend",)), *self._severities()]
        return {name: value for change in changes for name, value in change.options.items()}

    def __iter__(self) -> Iterator[Change]:
        yield from self._terms("occurrence", ("weekday", "season"))
        yield from self._persistence()
        yield from self._common_memory()
        yield from self._terms("occurrence", ("trend",))
        yield from self._terms("size", ("weekday", "season", "trend"))
        yield from self._severities()
        yield from self._copulas()
