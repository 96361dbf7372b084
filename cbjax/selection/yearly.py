"""A model's yearly VaR against the worst observed year, which no backtest of short windows sees."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cbjax.capital.burning_cost import observed_totals
from cbjax.capital.doubts import FAR_ABOVE_THE_WORST, NEAR_THE_WORST
from cbjax.errors import DataError, Finding
from cbjax.fitting.estimate import Estimate
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.margins.estimation.tails import default_threshold
from cbjax.model.process import Process
from cbjax.numerics.random import as_key
from cbjax.runtime.display import number
from cbjax.scenarios.future import Horizon, future_of
from cbjax.scenarios.parameter_sets import ParameterSets
from cbjax.scenarios.runs import Run, Simulation
from cbjax.treaties.placing import checked_programme

_LEVEL = 0.995
_CELLS = 2e7
# A VaR of this many worst years calls for another look at the tails.
_SUSPECT = 3.0
# Beyond these it draws a warning.
_TOO_HIGH = 5.0
_TOO_LOW = 0.75
_LEAST_FOR_A_HIGHER_TAIL = 30


def _sets(estimate: Estimate) -> ParameterSets:
    with contextlib.suppress(DataError):  # Then `risk` says why it has no estimation error.
        return ParameterSets.of(estimate, ParameterDraws.of(estimate, progress=False))
    return ParameterSets.of(estimate)


class YearlyCheck(NamedTuple):
    """The 99.5% VaR of the next year with the estimation error, beside the observed years."""

    var: float
    worst: float
    years: int
    process: Process  # Whose compiled code the check of another candidate can share

    @classmethod
    def of(cls, estimate: Estimate, like: Process | None = None) -> "YearlyCheck | None":
        """Check a fit, or give None if the data have no whole year that is like the next."""
        try:
            future = future_of(estimate, Horizon(None))
        except DataError:  # It needs covariates or exposure.
            return None
        scenarios = int(np.clip(_CELLS / (len(future) * estimate.model.dim), 4000, 10_000))
        run = Run(scenarios, as_key(0), sets=_sets, progress=False, has_draws=True)
        simulation = replace(Simulation.of(future, run), like=like)
        gross = checked_programme("net_of", None, simulation.cover, simulation.outline)
        observed = observed_totals(simulation, gross, so_far=True)
        if not observed.max() > 0:
            return None
        var = np.quantile(simulation.totals().sum(1), _LEVEL, method="inverted_cdf")
        return cls(float(var), observed.max(), len(observed), simulation.processes.first)

    @property
    def ratio(self) -> float:
        """The VaR over the worst year."""
        return self.var / self.worst

    @property
    def is_suspect(self) -> bool:
        """Whether the tails may have been fitted from too low."""
        return self.ratio > _SUSPECT

    @property
    def in_words(self) -> str:
        """The comparison, as part of a sentence."""
        years = "the one observed year" if self.years == 1 else f"the worst of {self.years} years"
        return f"a yearly 99.5% VaR of about {self.ratio:.2g} times {years}"

    def warnings(self) -> list[Finding]:
        """A warning, if the VaR and the worst year are far apart."""
        found = f"The chosen model has {self.in_words}, which is {number(self.worst)}."
        if self.ratio > _TOO_HIGH:
            message = (
                f"{found} So that figure rests on the form of the tail and on the error of its "
                "estimate, far beyond the data."
            )
            return [Finding(FAR_ABOVE_THE_WORST, message, "Cap it with risk(limit=...).")]
        if self.ratio < _TOO_LOW:
            message = f"{found} Treat that year as a stress scenario beside the figure."
            return [Finding(NEAR_THE_WORST, message)]
        return []


def higher_tails(estimate: Estimate, given: dict[str, Any], rung: int) -> dict[str, Any]:
    """The options that fit each tail from this rung of `TAIL_POWERS`, if any can move."""
    data = estimate.observations("Selection")
    large_from = estimate.encoder.large_from
    option = "tail_from" if large_from is None else "large_from"
    if option in given or any(estimate.specification.size):
        return {}
    is_spliced = np.array(estimate.specification.severity) == "spliced"
    may_move = is_spliced | ("severity" not in given) if large_from is None else large_from > 0
    thresholds = {}
    for name, amounts, is_free in zip(estimate.names, data.amounts, may_move, strict=True):
        if is_free and len(np.unique(amounts)) >= _LEAST_FOR_A_HIGHER_TAIL:
            thresholds[name] = float(default_threshold(amounts, rung))
    thresholds = {name: value for name, value in thresholds.items() if np.isfinite(value)}
    if not thresholds:
        return {}
    if option == "large_from" or "severity" in given:
        return {option: thresholds}
    return {option: thresholds, "severity": dict.fromkeys(thresholds, "spliced")}
