"""The changes that `select` may make to a model, and the sign in the data that calls for each."""

from collections.abc import Callable, Hashable, Iterator
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.calendar.rows import Dated
from cbjax.fitting.estimate import Estimate
from cbjax.validation.backtest import Backtest
from cbjax.validation.check import ALARM
from cbjax.validation.diagnostics import diagnose
from cbjax.validation.residuals import residuals_of
from cbjax.validation.stationarity import time_checks

_TERMS = {"weekday": "weekday", "season": "season(2)", "trend": "trend"}
_LEAST_FOR_A_TAIL = 50
_MOST_FOR_STUDENT = 30
# A band that misses more often than this is a sign that the risks move together more than fitted.
_TOO_NARROW = 0.14
# So is a common memory that adds more than this to the variance over a window.
_LONGER = 1.1
_LEAST_WEIGHT = 0.005
NO_WEIGHT = "Its fitted weights are 0, so it would change nothing."


class Hurdle(float, Enum):
    """A change is kept if it improves the forecasts by more than so many standard errors.

    A few dozen windows say far less than all the rows do. So the hurdle falls with the evidence
    that the rows give for a change, and rises with the harm that it could do beyond them.
    """

    NEEDED = -np.inf  # The level is seen to move, and nothing else would follow it.
    CURE = -2.0  # It cures a clear misfit.
    RISKY_CURE = 1.0  # It cures one, but may go far wrong beyond the data.
    COSTLY_CURE = 2.0  # It cures one, but gives up something that the model has.
    UNCALLED_FOR = 5.0


class Change(NamedTuple):
    """A change to the model.

    Attributes:
        label: its name in `fit.selection`.
        options: the options of `cb.fit` that it sets.
        motive: what calls for it, such as a misfit that it would cure, as the start of a sentence.
        needed: its hurdle, if it has a motive.
        refusal: why it is not worth a trial, if it is not.
    """

    label: str
    options: dict[str, Any]
    motive: str = ""
    needed: Hurdle = Hurdle.CURE
    refusal: str = ""


def _shown(sign: str) -> str:
    return sign and f"The data show {sign}"


def empty_memories(estimate: Estimate) -> list[str]:
    """The options whose weights are all about 0 in this fit."""
    persistence = estimate.model.persistence
    if persistence is None:
        return []
    is_empty = [part.weight.max() < _LEAST_WEIGHT for part in persistence.parts.values()]
    if all(is_empty):
        return ["persistence", "common_memory"][: len(is_empty)]
    return ["common_memory"] if is_empty[1:] == [True] else []


def spliced_where_possible(claims: pd.DataFrame) -> str | dict[Hashable, str]:
    """The option `severity`, which is empty if no risk has claims enough for a tail."""
    enough = claims.columns[claims.where(claims > 0).nunique() >= _LEAST_FOR_A_TAIL]
    return "spliced" if len(enough) == claims.shape[1] else dict.fromkeys(enough, "spliced")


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

    def _drift(self) -> Iterator[Change]:
        """A drift mixes every pace, down to none, by its evidence. So it needs no sign."""
        calendar = self.first.calendar
        if "drift" in self.given or self.first.encoder.of_records or not calendar.even:
            return
        if "trend" in self.misfits:
            yield Change("drift", {"drift": True}, _shown("a level that moves"), Hurdle.NEEDED)
        elif calendar.dated:
            yield Change("drift", {"drift": True}, "Levels may move at any time")

    def _terms(self, part: str, names: tuple[str, ...]) -> Iterator[Change]:
        calendar = self.first.calendar
        if part in self.given or not isinstance(calendar, Dated):
            return
        residuals = residuals_of(self.first)
        other = "sizes" if part == "occurrence" else "counts"
        own = residuals._replace(**{other: getattr(residuals, other) * 0})
        shown = {check.name for check in time_checks(own) if check.p_value < ALARM}
        # A season must have come round three times, or it cannot be told from a drift.
        possible = {
            "weekday": calendar.days < 7,
            "season": calendar.years_covered > 2.9 and calendar.days < 80,
            "trend": not (self.given | self.best).get("drift"),
        }
        for name in names:
            if name in shown and possible[name]:
                formula = " + ".join(filter(None, [self.best.get(part), _TERMS[name]]))
                options: dict[str, Any] = {part: formula}
                if name != "trend" and "pool" not in self.given and len(self.first.names) > 1:
                    options["pool"] = sorted({*self.best.get("pool", ()), _TERMS[name]})
                # A straight line can go far wrong beyond the data, so it has to earn its place.
                # Persistence corrects one in the claim rate.
                corrected = self._is_persistent and part == "occurrence"
                is_risky = name == "trend" and not corrected
                # So has a term that scales a ledger's tails, which a few dozen claims must fit.
                is_risky |= part == "size" and self.first.encoder.unit == "claim"
                needed = Hurdle.RISKY_CURE if is_risky else Hurdle.CURE
                motive = _shown(f"a {name} in {part}")
                yield Change(f"{part}: {_TERMS[name]}", options, motive, needed)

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
            options = {"persistence": True}
            is_empty = empty_memories(self.fit(self.given | self.best | options))
            yield Change("persistence", options, _shown(sign), refusal=NO_WEIGHT * bool(is_empty))

    def _window_variance(self, estimate: Estimate) -> float:
        """The variance of the latent sum over a window, as a multiple of that without memory."""
        lags = np.arange(1, self.test.window)
        correlations = estimate.model.autocorrelation(lags)
        return float(1 + 2 * correlations @ (1 - lags / self.test.window))

    def _common_memory(self) -> Iterator[Change]:
        if not self._is_persistent or "common_memory" in self.given or self.first.model.dim == 1:
            return
        options = {"common_memory": True}
        without = self.fit(self.given | self.best)
        with_it = self.fit(self.given | self.best | options)
        sign = ""
        if self.test.outside > _TOO_NARROW:
            sign = "bands that are too narrow"
        elif self._window_variance(with_it) > _LONGER * self._window_variance(without):
            sign = "a longer memory in the sum of the risks than in each"
        is_empty = empty_memories(with_it)
        yield Change("common memory", options, _shown(sign), refusal=NO_WEIGHT * bool(is_empty))

    def _severities(self) -> Iterator[Change]:
        if self.first.encoder.unit == "claim":
            yield from self._severities_of_a_ledger()
            return
        severity = spliced_where_possible(self.first.observations("Selection").claims)
        if "severity" not in self.given and severity:
            sign = "a misfit of the lognormal" if "severities" in self.misfits else ""
            yield Change("severity: spliced", {"severity": severity}, _shown(sign))

    def _severities_of_a_ledger(self) -> Iterator[Change]:
        """Large claims have a Pareto tail already, unless every claim was to be large."""
        if "severity" not in self.given:
            sign = "a misfit of the severity" if "severities" in self.misfits else ""
            thresholds = self.first.specification.large_from
            severity = "spliced" if set(thresholds) == {0.0} else "lognormal"
            # The mean of a gamma law is that of the totals, so another has to earn its place.
            needed = Hurdle.CURE if severity == "spliced" else Hurdle.COSTLY_CURE
            yield Change(f"severity: {severity}", {"severity": severity}, _shown(sign), needed)

    def _copulas(self) -> Iterator[Change]:
        if "copula" in self.given or self.first.model.dim == 1:
            return
        if self.extremes_cluster and self.first.model.dim <= _MOST_FOR_STUDENT:
            yield Change("copula: student_t", {"copula": "student_t"}, _shown("joint extremes"))
        if self.often_quiet and not self.given.get("persistence"):
            # Events cure the zeros, and may loosen the large claims, so they must earn their place.
            # They cannot go with memory, and must forecast clearly better than it does.
            dropped: dict[str, Any] = {
                name: False for name in ("persistence", "common_memory") if name in self.best
            }
            copula = "event_" + self.best.get("copula", "gaussian")
            label = f"copula: {copula}" + (", without persistence" if dropped else "")
            yield Change(
                label,
                {"copula": copula, **dropped},
                _shown("too many quiet periods"),
                Hurdle.COSTLY_CURE if dropped else Hurdle.RISKY_CURE,
            )

    def __iter__(self) -> Iterator[Change]:
        # The season comes first, or a drift would be credited with it.
        yield from self._terms("occurrence", ("weekday", "season"))
        yield from self._drift()
        yield from self._persistence()
        yield from self._common_memory()
        yield from self._terms("occurrence", ("trend",))
        yield from self._terms("size", ("weekday", "season", "trend"))
        yield from self._severities()
        yield from self._copulas()
