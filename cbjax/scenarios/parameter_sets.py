"""The sets of parameters that share a run's scenarios. By default there is one: the fitted."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from cbjax.claims.observations import Observations
from cbjax.errors import Finding
from cbjax.fitting.estimate import Estimate
from cbjax.inference.intervals import Bootstrap
from cbjax.inference.replicas import replica_models
from cbjax.inference.uncertainty import ParameterDraws, balanced_normals
from cbjax.laws.levels import LevelLaw
from cbjax.model.base import ClaimsModel

PARAMETER_UNCERTAINTY = "parameter uncertainty"  # The kind of a finding


class ParameterSets(NamedTuple):
    """Some models of one fit, which are all that the simulator knows of the estimation error.

    Attributes:
        models: they take equal shares of the scenarios.
        draws: what they came from, if they were drawn from the estimates' law.
        followed: for a bootstrap's replicas, the claims from which each reads its own state.
    """

    models: list[ClaimsModel]
    draws: ParameterDraws | None = None
    followed: Observations | None = None

    @classmethod
    def replicas(cls, estimate: Estimate, bootstrap: Bootstrap, most: int) -> "ParameterSets":
        """A model for each of a bootstrap's replicas, up to `most` of them."""
        models, followed = replica_models(bootstrap, estimate, most)
        return cls(models, followed=followed)

    @classmethod
    def of(cls, estimate: Estimate, draws: ParameterDraws | None = None) -> "ParameterSets":
        """A model for each of the draws or, without any, the fitted model alone."""
        return cls([estimate.bare_model] if draws is None else draws.models(estimate), draws)

    @property
    def varies(self) -> bool:
        """Whether its scenarios include the estimation error."""
        return len(self.models) > 1

    @property
    def design(self) -> np.ndarray | None:
        """The draws' departures from the fitted parameters, (models, parameters), scaled."""
        return None if self.draws is None else self.draws.offsets / self.draws.offsets.std(0)

    def owners(self, numbers: np.ndarray, scenarios: int) -> np.ndarray:
        """The model of each of these scenarios. Draws take turns, so that more extend fewer."""
        count = len(self.models)
        if self.draws is not None:
            return numbers % count
        edges = np.linspace(0, scenarios, count + 1).astype(int)
        return np.searchsorted(edges, numbers, side="right") - 1

    def views(self, law: LevelLaw | None, sets: int) -> list[LevelLaw]:
        """With drift, each of the first `sets` models' view of the paces and of today's levels.

        Those are estimated, as the parameters are. Opposite sets of parameters share a view, so
        that the two are uncorrelated.
        """
        if law is None:
            return []
        count = 2 * math.ceil(sets / 4)
        # The shared levels come first, and so take the best balanced columns.
        scores = balanced_normals(count, law.mean[0].size).reshape(count, -1, 2)
        laws = [law.if_known(special.ndtr(each.T)) for each in scores]
        return [laws[number // 2] for number in range(sets)]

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
