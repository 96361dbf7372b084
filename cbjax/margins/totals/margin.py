"""`PeriodTotals`: each period has no claim, or one amount. It is the margin of the paper."""

from functools import partial
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from cbjax.laws.severities import Sample
from cbjax.laws.severities.mixed import log_survivals_by_risk
from cbjax.margins.base import LEAST_CLAIMS, LEAST_LOG, Margin
from cbjax.margins.claims import MarginClaims, Panel
from cbjax.margins.draws import NEVER, CellLaws
from cbjax.margins.effects import Conditions
from cbjax.margins.estimation.steps import Steps
from cbjax.margins.totals.frequency import fit_occurrence, log_occurrence
from cbjax.numerics.logspace import log_exponential_cdf, log_minus_log1mexp
from cbjax.numerics.pytree import Array, namespace


class PeriodTotals(Margin):
    """A cell has a claim with probability 1 - exp(-rate), and a floor lets a share of those pass.

    Attributes:
        p: that probability, which is the parameter itself if there are no effects.
        floor: for each column, the floor at which `p` holds, or None.
    """

    fields: ClassVar[tuple[str, ...]] = ("p", "floor")
    least_claims = LEAST_CLAIMS
    p: Array
    floor: Array | None = None

    @property
    def frequency(self) -> Array:
        return self.p

    @property
    def certain(self) -> Array:
        """Which columns have a claim in every row."""
        return self.frequency >= 1

    @property
    def log_thresholds(self) -> Array:
        """Log frequencies. A certain risk has no threshold, and gets a harmless stand-in."""
        xp = namespace(self.frequency)
        return xp.log(xp.where(self.certain, 0.5, self.frequency))

    def _has_one_rate(self, conditions: Conditions) -> bool:
        is_moved = conditions.log_exposure is not None or conditions.log_levels is not None
        return not is_moved and self.effects is None

    def _is_constant(self, conditions: Conditions) -> bool:
        """Whether each column's claim probability is its `frequency` in every row."""
        return self._has_one_rate(conditions) and conditions.base_floor is None

    def _log_base_rate(self, conditions: Conditions) -> Array:
        if self.effects is not None:
            return super()._log_base_rate(conditions)
        xp = namespace(self.frequency)
        return log_minus_log1mexp(xp.minimum(xp.log(self.frequency), -1e-30))[:, None]

    def _floors(self, conditions: Conditions) -> Array | None:
        """Each cell's floor: the one stated, or else the margin's own."""
        if conditions.floor is None and self.floor is not None:
            return self.floor[:, None]
        return conditions.floor

    def _log_passing(self, floor: Array, conditions: Conditions) -> Array:
        """log S(floor / scale): the log-probability that a claim passes this floor."""
        xp = namespace((self, floor, conditions))
        log_scale = self.log_scale(conditions)
        if conditions.log_levels is not None:
            # A level is measured on recorded claims, so a rise scales those and lets no more in.
            log_scale = log_scale - xp.maximum(conditions.log_levels[1], 0.0)
        unscaled = floor * xp.exp(-log_scale)
        passing = log_survivals_by_risk(self.severity, unscaled)
        return xp.maximum(passing, LEAST_LOG)

    @np.errstate(all="ignore")
    def log_thinning(self, conditions: Conditions) -> Array | None:
        """log S(floor) - log S(base floor): the share of claims that a cell's floor leaves."""
        if conditions.base_floor is None or conditions.floor is None:
            return None
        own = self._log_passing(conditions.floor, conditions)
        return own - self._log_passing(conditions.base_floor, conditions)

    def log_frequency(self, conditions: Conditions) -> Array:
        # Under a floor below the base floor, the probability may come out above 1.
        if self._has_one_rate(conditions):
            at_base: Array = namespace(self.frequency).log(self.frequency)[:, None]
        else:
            at_base = log_exponential_cdf(self.log_rate(conditions))
        thinning = self.log_thinning(conditions)
        return at_base if thinning is None else at_base + thinning

    def cell_laws(self, conditions: Conditions) -> CellLaws:
        laws = super().cell_laws(conditions)
        excess = namespace((self, conditions)).where(laws.log_p > 0, laws.log_p, 0.0)
        laws = laws._replace(log_p=laws.log_p - excess)
        if (floor := self._floors(conditions)) is not None:
            # Once a claim is certain, a still lower floor has no more claims to let through.
            log_recorded = self._log_passing(floor, conditions) - excess
            laws = laws._replace(floor=floor, log_recorded=log_recorded)
        return laws if conditions.limit is None else laws._replace(limit=conditions.limit)

    def grown_laws(self, conditions: Conditions, log_growth: Array) -> CellLaws:
        xp = namespace((self, conditions, log_growth))
        # A period has one claim at most, so what cannot add to its chance adds to its size.
        laws = self.cell_laws(conditions)
        log_p = xp.maximum(laws.log_p + log_growth[np.array(self.owners)], NEVER)
        excess = xp.maximum(log_p, 0.0)
        moved = {"log_scale": laws.log_scale + excess, "floor": laws.floor * xp.exp(excess)}
        return laws._replace(log_p=log_p - excess, **moved)

    def typical_sizes(self) -> Array:
        return np.ones((self.dim, 1))  # A risk's only margin needs no unit.

    def samples(self, claims: MarginClaims, conditions: Conditions) -> list[Panel]:
        values = claims.values
        sample = Sample(values, conditions.censored(values), self._floors(conditions))
        return [Panel(tuple(range(self.dim)), sample)]

    def _bounds(self, conditions: Conditions, log_survivals: Array) -> tuple[Array, Array]:
        if not self._is_constant(conditions):
            return super()._bounds(conditions, log_survivals)
        return self.log_tails(conditions, log_survivals), self.log_thresholds[:, None]

    def _log_without_claim(self) -> Array:
        return jnp.log(-jnp.expm1(self.log_thresholds))[:, None]

    def log_likelihoods(
        self, claims: MarginClaims, conditions: Conditions, held: Self | None = None
    ) -> Array:
        values = claims.values
        if self.effects is None:
            of_zeros = jnp.where(values == 0, self._log_without_claim(), 0.0)
            occurrence: Array = jnp.where(values > 0, self.log_thresholds[:, None], of_zeros)
        else:
            thinning = (held or self).log_thinning(conditions)
            occurrence = log_occurrence(self.log_rate(conditions), values, thinning)
        (panel,) = self.panels(claims, conditions)
        return occurrence + self.log_densities(panel)

    def log_margins(self, claims: MarginClaims, conditions: Conditions) -> Array:
        # The sum of log(frequency * density) over the exact claims, or -inf if a row cannot be.
        values = claims.values
        (panel,) = self.panels(claims, conditions)
        terms = self.log_densities(panel) + self.log_frequency(conditions)
        impossible = (values < 0) | (values == jnp.inf) | (values > 0) & (terms == -jnp.inf)
        if self._is_constant(conditions):
            impossible |= (values == 0) & self.certain[:, None]
        if panel.sample.floor is not None:
            impossible |= (values > 0) & (panel.sample.claims < panel.sample.floor)
        total = jnp.where(panel.sample.exact, terms, 0.0).sum(0)
        return jnp.where(impossible.any(0), -jnp.inf, total)

    def arrivals(self, counts: Array, conditions: Conditions) -> tuple[Array, Array]:
        # A period says only whether it had a claim. These counts have that score and information.
        p = np.exp(self.laws(conditions).log_p).clip(1e-12, 1 - 1e-12)
        rate = -np.log1p(-p)
        score_of_claim = rate * (1 - p) / p
        claims = counts * score_of_claim * rate / p
        return claims, np.where(counts > 0, claims - score_of_claim, rate)

    def fitted(self, steps: Steps) -> Self:
        # The chance of a claim comes last, since the severities say how many claims floors hide.
        margin = steps.with_severity(steps.with_size_terms(self))
        if margin.effects is None:
            return margin._with_counted_frequency(steps)
        thinning = None
        if steps.conditions.base_floor is not None:
            thinning = margin.log_thinning(steps.conditions)
        arrays = (steps.claims.values, steps.design("occurrence"), steps.offsets, thinning)
        return steps.regressed(margin, ("occurrence",), partial(fit_occurrence, *arrays))

    def _with_counted_frequency(self, steps: Steps) -> Self:
        values = steps.claims.values
        claimed, observed = (mask.sum(1, dtype=values.dtype) for mask in (values > 0, values >= 0))
        # A compiler may divide by multiplying, which would leave n / n short of 1.
        return self.replace(p=steps.xp.where(claimed == observed, 1.0, claimed / observed))


class EventAmounts(PeriodTotals):
    """In continuous time the rows are events, and a column's frequency is a `rate` of claims."""

    fields = ("rate",)
    unit = "event"
    may_be_certain = False
    rate: Array

    @property
    def frequency(self) -> Array:
        return self.rate

    @property
    def certain(self) -> Array:
        return np.zeros(self.dim, bool)

    def _log_without_claim(self) -> Array:
        return jnp.zeros((self.dim, 1))  # The rate times the duration belongs to no event.

    def _with_counted_frequency(self, steps: Steps) -> Self:
        values = steps.claims.values
        assert steps.duration is not None
        return self.replace(rate=(values > 0).sum(1, dtype=values.dtype) / steps.duration)
