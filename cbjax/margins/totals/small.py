"""`SmallTotals`: a period's total of many small claims, which grows with their rate."""

from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np

from cbjax.margins.base import Margin
from cbjax.margins.claims import MarginClaims
from cbjax.margins.draws import NEVER, CellLaws, Draws
from cbjax.margins.effects import PREDICTORS, Conditions
from cbjax.margins.estimation.steps import Steps
from cbjax.margins.totals.margin import PeriodTotals
from cbjax.margins.totals.small_regression import (
    fit_alike_totals,
    fit_small_totals,
    log_total_per_batch,
)
from cbjax.numerics.pytree import Array


class _Draws(Draws):
    def at_levels(self, frequency: Array, size: Array) -> Self:
        # What a change in the rate does not add to the chance of a total, it adds to its size.
        moved = super().at_levels(frequency, size).laws
        log_p = self.laws.log_p
        growth = jnp.where(log_p > NEVER, frequency - (moved.log_p - log_p), 0.0)
        return self.replace(laws=moved._replace(log_scale=moved.log_scale + growth))


class SmallTotals(PeriodTotals):
    """The total sums a Poisson number of batches of claims, so its mean follows the exposure.

    Attributes:
        usual: the conditions of the row in which a total has its severity, unscaled.
    """

    fields = ("usual",)
    unit = "claim"
    suffix = " (small)"
    description = "Small claims are modelled as a period's total."
    # Its fitted mean is that of the totals, and a sum of bounded claims has no heavy tail.
    usual_severity = "gamma"
    least_claims = 0
    draws_class = _Draws
    usual: Conditions

    # The data count these claims, and their risk may have another margin.
    arrivals = Margin.arrivals
    typical_sizes = Margin.typical_sizes
    grown_laws = Margin.grown_laws

    def mean_claims(self, conditions: Conditions) -> np.ndarray:
        return np.exp(self.log_rate(conditions))

    def is_scaled(self, conditions: Conditions) -> bool:
        return conditions.move_frequencies or self.usual.move_frequencies

    def log_scale(self, conditions: Conditions) -> Array:
        here, usual = (log_total_per_batch(self.log_rate(x)) for x in (conditions, self.usual))
        return super().log_scale(conditions) + (here - usual)

    def surprises(
        self, claims: MarginClaims, laws: CellLaws, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # A busy risk's total tells how many claims there were, and a quiet one's how large.
        p = np.exp(laws.log_p)
        counts = np.where(claims.values > 0, (1 - p) / 2 + p**2 * sizes, -p / 2)
        return np.where(claims.values >= 0, counts, np.nan), sizes * (1 - p)

    def fitted(self, steps: Steps) -> Self:
        fit = partial(fit_alike_totals, steps.claims.values)
        if self.is_scaled(steps.conditions):
            arrays = (steps.claims.values, *map(steps.design, PREDICTORS), steps.offsets)
            fit = partial(fit_small_totals, steps.families, *arrays)
        return steps.with_severity(steps.regressed(self, PREDICTORS, fit))
