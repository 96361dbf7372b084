"""The sets of parameters that share a run's scenarios: the fitted one, draws, or replicas."""

from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from cbjax.claims.observations import Observations
from cbjax.errors import Finding
from cbjax.fitting.estimate import Estimate
from cbjax.inference.bootstrap import bootstrap
from cbjax.inference.intervals import Bootstrap
from cbjax.inference.replicas import replica_models
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.model.base import ClaimsModel
from cbjax.numerics.pytree import Array

PARAMETER_UNCERTAINTY = "parameter uncertainty"  # The kind of a finding
_DEFAULT_REPLICAS = 200


class Ensemble(NamedTuple):
    """Some models of one fit.

    Attributes:
        models: they take equal shares of the scenarios.
        draws: what they came from, if they were drawn from the estimates' law.
        followed: for a bootstrap's replicas, the claims from which each reads its own state.
    """

    models: list[ClaimsModel]
    draws: ParameterDraws | None = None
    followed: Observations | None = None

    @classmethod
    def fitted(cls, estimate: Estimate) -> "Ensemble":
        """The fitted model alone."""
        return cls([estimate.bare_model])

    @classmethod
    def drawn(cls, estimate: Estimate, draws: ParameterDraws | None) -> "Ensemble":
        """A model for each of any draws."""
        return cls.fitted(estimate) if draws is None else cls(draws.models(estimate), draws)

    @property
    def varies(self) -> bool:
        """Whether its scenarios include the estimation error."""
        return len(self.models) > 1

    @property
    def design(self) -> np.ndarray | None:
        """The draws' departures from the fitted parameters, (models, parameters), scaled."""
        return None if self.draws is None else self.draws.offsets / self.draws.offsets.std(0)

    def shares(self, scenarios: int) -> list[range]:
        """Each model's scenarios. Draws take turns, so that more scenarios extend fewer."""
        count = len(self.models)
        if self.draws is not None:
            return [range(first, scenarios, count) for first in range(count)]
        edges = np.linspace(0, scenarios, count + 1).astype(int)
        return list(map(range, edges[:-1], edges[1:]))

    def error(self, values: np.ndarray) -> float:
        """The Monte Carlo error of a mean over the scenarios."""
        if self.followed is not None:
            # Scenarios that share a replica's parameters are not independent; the replicas are.
            values = np.array([values[s.start : s.stop].mean() for s in self.shares(len(values))])
        return float(values.std(ddof=1) / np.sqrt(len(values)))

    def notes(self) -> list[Finding]:
        """What the scenarios include."""
        if not self.varies:
            return []
        source = "bootstrap replicas" if self.draws is None else f"draws under {self.draws.source}"
        message = f"Includes parameter uncertainty, from {len(self.models):,} {source}."
        return [Finding(PARAMETER_UNCERTAINTY, message)]

    def omissions(self, estimate: Estimate) -> list[Finding]:
        """What their uncertainty leaves out."""
        left_out = ["the empirical severities"] * (not estimate.parametric)
        left_out += ["the reporting delays"] * (not estimate.encoder.is_complete)
        if not self.varies or not left_out:
            return []
        message = f"The parameter uncertainty leaves out that of {' and '.join(left_out)}."
        return [Finding(PARAMETER_UNCERTAINTY, message)]


# A `Bootstrap`, a number of replicas, or True for the usual number; draws; or None for the fit's.
Parameters: TypeAlias = Ensemble | ParameterDraws | Bootstrap | int | None


def ensemble_of(
    estimate: Estimate, wanted: Parameters, scenarios: int, key: Array, progress: bool | None
) -> Ensemble:
    """Runs a bootstrap, if one is `wanted`."""
    if isinstance(wanted, Ensemble):
        return wanted
    if wanted is None or isinstance(wanted, ParameterDraws):
        return Ensemble.drawn(estimate, wanted)
    if isinstance(wanted, int):
        count = _DEFAULT_REPLICAS if wanted is True else wanted
        wanted = bootstrap(estimate, count, jax.random.fold_in(key, 2**32 - 1), progress=progress)
    models, followed = replica_models(wanted, estimate, scenarios)
    return Ensemble(models, followed=followed)
