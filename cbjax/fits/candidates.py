"""The changes that `select` may make to a model, and the sign in the data that calls for each."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cbjax.checks.diagnostics import ALARM, diagnose
from cbjax.checks.residuals import residuals_of
from cbjax.checks.stationarity import time_checks
from cbjax.estimation.estimate import Estimate

_TERMS = {"weekday": "weekday", "season": "season(2)", "trend": "trend"}
_LEAST_FOR_A_TAIL, _MOST_FOR_STUDENT = 50, 30
# A band that misses more often than this is a sign that the risks move together more than fitted.
_TOO_NARROW = 0.14


class Change(NamedTuple):
    """`sign` is what the data show that it would cure, if anything. With one, its forecasts need
    only gain `needed` standard errors, so a negative number gives it the benefit of the doubt."""

    label: str
    options: dict[str, Any]
    sign: str = ""
    needed: float = -1.0


class Candidates:
    """Changes in the order of trial. Each builds on `best`, which its caller keeps up to date."""

    def __init__(self, first: Estimate, given: dict[str, Any], key: Any) -> None:
        self.first, self.given, self.best = first, given, dict[str, Any]()
        diagnosis = diagnose(first, 50, key, refit_sets=False)
        self.misfits = set(diagnosis.checks.index[diagnosis.checks < ALARM])
        excess = (
            diagnosis.pairs["joint_large"].sum() - diagnosis.pairs["expected_joint_large"].sum()
        )
        self.extremes_cluster = "joint tails" in self.misfits and excess > 0
        seen, expected = diagnosis.active_sets.iloc[0]
        self.often_quiet = "active sets" in self.misfits and seen > expected + 3 * expected**0.5

    def _terms(self, part: str, names: tuple[str, ...]) -> Iterator[Change]:
        timeline = self.first.timeline
        if part in self.given or timeline is None:
            return
        residuals = residuals_of(self.first)
        other = "sizes" if part == "occurrence" else "counts"
        own = residuals._replace(**{other: getattr(residuals, other) * 0})
        shown = {check.name for check in time_checks(own) if check.p_value < ALARM}
        years = (np.datetime64(timeline.last) - np.datetime64(timeline.first)) / np.timedelta64(
            365, "D"
        )
        # A season must have come round twice, or it cannot be told from a drift.
        possible = {
            "weekday": timeline.days < 7,
            "season": years > 1.9 and timeline.days < 80,
            "trend": True,
        }
        for name in names:
            if name in shown and possible[name]:
                formula = " + ".join(filter(None, [self.best.get(part), _TERMS[name]]))
                # A straight line can go far wrong beyond the data, so it has to earn its place.
                needed = 1.0 if name == "trend" else -1.0
                yield Change(
                    f"{part}: {_TERMS[name]}", {part: formula}, f"a {name} in {part}", needed
                )

    def _memory(self) -> Iterator[Change]:
        specification = self.first.specification
        records = self.first.timeline is None and self.first.had("covariates")
        if (
            "persistence" not in self.given
            and specification.elliptical
            and not specification.event
            and not records
        ):
            sign = "serial correlation" if self.misfits & {"serial correlation", "trend"} else ""
            yield Change("persistence", {"persistence": True}, sign)

    def _common_memory(self, outside: float) -> Iterator[Change]:
        remembers = (self.given | self.best).get("persistence")
        if remembers and "common_memory" not in self.given and self.first.model.dim > 1:
            narrow = outside > _TOO_NARROW
            sign = "bands that are too narrow" if narrow else "serial correlation"
            yield Change("common memory", {"common_memory": True}, sign, -1.0 if narrow else 1.0)

    def _severities(self) -> Iterator[Change]:
        claims = self.first.observations("Selection").claims
        enough = claims.columns[claims.where(claims > 0).nunique() >= _LEAST_FOR_A_TAIL]
        if "severity" not in self.given and len(enough):
            severity = (
                "spliced" if len(enough) == claims.shape[1] else dict.fromkeys(enough, "spliced")
            )
            sign = "a misfit of the lognormal" if "severities" in self.misfits else ""
            yield Change("severity: spliced", {"severity": severity}, sign)

    def _copulas(self) -> Iterator[Change]:
        if "copula" in self.given or self.first.model.dim == 1:
            return
        if self.extremes_cluster and self.first.model.dim <= _MOST_FOR_STUDENT:
            yield Change("copula: student_t", {"copula": "student_t"}, "joint extremes")
        if self.often_quiet and not self.given.get("persistence"):
            # Events cannot go with memory, so they must forecast better than it does.
            dropped = {
                name: False for name in ("persistence", "common_memory") if name in self.best
            }
            copula = "event_" + self.best.get("copula", "gaussian")
            label = f"copula: {copula}" + (", without persistence" if dropped else "")
            yield Change(
                label,
                {"copula": copula, **dropped},
                "too many quiet periods",
                0.0 if dropped else -1.0,
            )

    def following(self, outside: Callable[[], float]) -> Iterator[Change]:
        """`outside` gives the share of totals that the best model's band has missed."""
        yield from self._terms("occurrence", ("weekday", "season"))
        yield from self._memory()
        yield from self._terms("occurrence", ("trend",))
        yield from self._common_memory(outside())
        yield from self._terms("size", ("weekday", "season", "trend"))
        yield from self._severities()
        yield from self._copulas()
