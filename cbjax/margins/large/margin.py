"""`LargeClaims`: a period has a number of large claims, and each has its own amount."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cbjax.laws.severities.mixed import in_column_order, log_survivals_by_risk
from cbjax.margins.base import Margin
from cbjax.margins.claims import MarginClaims, Panel
from cbjax.margins.draws import CellLaws
from cbjax.margins.effects import Conditions, Effects
from cbjax.margins.estimation.steps import Steps
from cbjax.margins.large import counts
from cbjax.margins.large.draws import LargeDraws
from cbjax.margins.large.pooled import PooledDraws
from cbjax.margins.large.regression import fit_counts
from cbjax.margins.large.shock import ShockMoments, shock_moments
from cbjax.numerics.pytree import Array, is_traced, namespace
from cbjax.numerics.ranges import FromZero, LogMean, Range
from cbjax.runtime.compiling import is_small, program

_LEAST_SPREAD = 0.01  # The distance from a boundary at which draws are differentiated


def _combined_at(cells: Any, places: tuple[Any, ...], values: Array, combine: str) -> Array:
    """The cells, with the values at their places added, or the least of them taken."""
    if is_traced(values):
        return getattr(cells.at[places], combine)(values)
    (np.add if combine == "add" else np.minimum).at(cells, places, values)
    return cells


class LargeClaims(Margin):
    """The count is negative binomial, and the largest claim carries the cell's uniform.

    Attributes:
        dispersion: of each column's counts.
        threshold: above which each column's claims lie. Its severity is that of the excess.
        own_floors: a spread of the claims' floors, (columns, MARKS), as excesses; or None.
        next_floors: what each of those is in a forecast, if indexing has moved it; or None.
        shock: the variance of a shock that the columns' further claims share, over that of the
            negative binomial's own factor; or None.
    """

    fields = ("dispersion", "threshold", "own_floors", "next_floors", "shock")
    ranges: ClassVar[dict[str, Range]] = {"dispersion": FromZero()}
    intercept = ("rate", LogMean())
    unit = "claim"
    description = "Large claims are modelled one by one, with a rate for each period."
    lists_claims = True
    may_be_certain = False
    effects: Effects
    dispersion: Array
    threshold: Array
    own_floors: Array | None
    next_floors: Array | None
    shock: Array | None

    @property
    def origin(self) -> np.ndarray:
        return np.asarray(self.threshold)

    def log_frequency(self, conditions: Conditions) -> Array:
        return self.log_tails(conditions, 0.0)

    def log_tails(self, conditions: Conditions, log_survivals: Array | float) -> Array:
        log_mean = self.log_rate(conditions) + log_survivals
        return counts.log_chance_of_any(log_mean, self.dispersion[:, None])

    def _means(self, conditions: Conditions) -> Array:
        log_rate = self.log_rate(conditions)
        xp = namespace(log_rate)
        return xp.exp(xp.minimum(log_rate, counts.MOST_LOG_MEAN))

    def cell_laws(self, conditions: Conditions) -> CellLaws:
        return super().cell_laws(conditions)._replace(log_mean=self.log_rate(conditions))

    @np.errstate(all="ignore")
    def ahead(self, conditions: Conditions) -> Self:
        # Each past claim stands for as many as its chance of passing the new floor, over the old.
        if self.own_floors is None or self.next_floors is None:
            return self
        xp = namespace((self, conditions))
        scale = xp.exp(self.log_scale(conditions).mean(1, keepdims=True))
        new = log_survivals_by_risk(self.severity, self.next_floors / scale)
        old = log_survivals_by_risk(self.severity, self.own_floors / scale)
        intercept = self.effects.intercept + xp.log(xp.exp(new - old).mean(1))
        effects = self.effects.replace(intercept=intercept)
        return self.replace(effects=effects, own_floors=self.next_floors, next_floors=None)

    def recorded_shares(self, laws: CellLaws) -> Iterator[tuple[Array, float]]:
        if self.own_floors is None:
            yield from super().recorded_shares(laws)
            return
        floors, repeats = np.unique(self.own_floors.T, axis=0, return_counts=True)
        for floor, chance in zip(floors, repeats / repeats.sum(), strict=True):
            unscaled = floor[:, None] / np.exp(laws.log_scale)
            yield log_survivals_by_risk(self.severity, unscaled), chance

    def samples(self, claims: MarginClaims, conditions: Conditions) -> list[Panel]:
        lists = zip(claims.groups, claims.lists, strict=True)
        return [Panel(group, listed.sample, listed.rows) for group, listed in lists]

    def _by_cell(
        self,
        claims: MarginClaims,
        conditions: Conditions,
        of_amounts: Callable[[Panel], Array],
        combine: str,
    ) -> Array:
        """Combine a value for each claim into one for each cell, by "add" or by "min"."""
        found = []
        for panel in self.panels(claims, conditions):
            values = of_amounts(panel)
            xp = namespace(values)
            values = xp.where(panel.sample.claims > 0, values, 0.0)
            cells = xp.zeros((len(values), claims.values.shape[1]), claims.values.dtype)
            places = (np.arange(len(values))[:, None], panel.rows)
            found.append(_combined_at(cells, places, values, combine))
        return in_column_order(found, claims.groups)

    def largest(
        self, claims: MarginClaims, conditions: Conditions, in_sample: bool = False
    ) -> tuple[Array, Array | None]:
        # It is the claim that is least likely to be exceeded. Under one floor, that is the largest.
        of_all = partial(self.log_survivals, in_sample=in_sample)
        least = self._by_cell(claims, conditions, of_all, "min")
        if claims.lists[0].sample.censored is None:
            return least, None

        def of_censored(panel: Panel) -> Array:
            return of_all(panel) * ~panel.sample.exact

        least_censored = self._by_cell(claims, conditions, of_censored, "min")
        return least, (least < 0) & (least_censored <= least * (1 - 1e-6))

    def log_likelihoods(
        self, claims: MarginClaims, conditions: Conditions, held: Self | None = None
    ) -> Array:
        ranks = dict(zip(claims.groups, (listed.ranks for listed in claims.lists), strict=True))
        dispersion = self.dispersion[:, None]

        def of_amounts(panel: Panel) -> Array:
            own = dispersion[np.array(panel.columns)]
            return self.log_densities(panel) + counts.log_rank_terms(ranks[panel.columns], own)

        numbers = jnp.nan_to_num(claims.values)
        of_counts = counts.log_count_terms(numbers, self.log_rate(conditions), dispersion)
        of_counts = jnp.where(jnp.isnan(claims.values), 0.0, of_counts)
        return of_counts + self._by_cell(claims, conditions, of_amounts, "add")

    def totals(self, claims: MarginClaims) -> np.ndarray:
        totals = np.asarray(claims.values) * self.origin[:, None]
        for group, listed in zip(claims.groups, claims.lists, strict=True):
            for column, rows, excesses in zip(
                group, listed.rows, listed.sample.claims, strict=True
            ):
                totals[column] += np.bincount(rows, excesses, totals.shape[1])
        return totals

    def surprises(
        self, claims: MarginClaims, laws: CellLaws, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return counts.mid_distribution(claims.values, laws.counts, self.dispersion) - 0.5, sizes

    def with_amounts_fitted(self, steps: Steps) -> Self:
        return steps.with_severity(steps.with_size_terms(self))

    def fitted(self, steps: Steps) -> Self:
        arrays = (steps.claims, steps.design("occurrence"), steps.offsets)
        fit = partial(fit_counts, *arrays, brief=is_small(steps.claims))
        margin = steps.regressed(self, ("occurrence",), fit).with_amounts_fitted(steps)
        may_have_shock = self.dim > 1 if steps.is_first else self.shock is not None
        if not may_have_shock:
            return margin
        moments = margin._shock_moments(steps.claims, steps.conditions)
        has_shock = not steps.is_first or moments.is_clear
        return margin.replace(shock=steps.xp.asarray(moments.estimate) if has_shock else None)

    @np.errstate(all="ignore")
    def _shock_moments(self, claims: MarginClaims, conditions: Conditions) -> ShockMoments:
        means = self._means(conditions)
        log_survivals, _ = self.largest(claims, conditions)
        beyond = means * namespace(log_survivals).exp(log_survivals)
        return shock_moments(claims.values, means, beyond, self.dispersion[:, None])

    def shock_influence(self, claims: MarginClaims, conditions: Conditions) -> Array | None:
        return None if self.shock is None else self._shock_moments(claims, conditions).influence

    def without_each(
        self,
        claims: MarginClaims,
        conditions: Conditions,
        columns: np.ndarray,
        rows: np.ndarray,
        amounts: np.ndarray,
    ) -> np.ndarray:
        of_counts, by_group = jax.device_get(
            _removal(self, claims, conditions._replace(steps=None))
        )
        gains = of_counts[columns, rows]
        for group, log_densities in zip(claims.groups, by_group, strict=True):
            for column, own in zip(group, log_densities, strict=True):
                gains[columns == column] -= own[: np.count_nonzero(columns == column)]
        return gains

    def least_information(self, claims: MarginClaims, conditions: Conditions) -> Array:
        means = self._means(conditions)
        by_cell = counts.least_dispersion_information(means, self.dispersion[:, None])
        return np.where(claims.values >= 0, by_cell, 0.0).sum(1)

    def draws(self, conditions: Conditions, tabulate: bool, dtype: DTypeLike) -> LargeDraws:
        return LargeDraws.of(self, super().draws(conditions, tabulate, dtype))

    def pooled(
        self, conditions: Conditions, rows: int, above: np.ndarray, dtype: DTypeLike
    ) -> PooledDraws | None:
        is_one_law = self.dim == 1 and conditions.size is None
        return PooledDraws.of(self, conditions, rows, above, dtype) if is_one_law else None

    def differentiable(self, conditions: Conditions) -> Self:
        # The boundaries are a dispersion of 0 and a shock of 1. The mean's slope is finite there.
        least = _LEAST_SPREAD / (1 + np.exp(self.log_rate(conditions)).mean(1))
        margin = self.replace(dispersion=np.maximum(self.dispersion, least))
        is_at_one = self.shock is not None and abs(float(self.shock) - 1) < _LEAST_SPREAD
        return margin.replace(shock=np.asarray(1 + _LEAST_SPREAD)) if is_at_one else margin


@program(brief=True)
def _removal(
    margin: LargeClaims, claims: MarginClaims, conditions: Conditions
) -> tuple[Array, list[Array]]:
    """What each count's log-likelihood gains from one claim fewer; and each amount's own."""
    numbers, dispersion = jnp.nan_to_num(claims.values), margin.dispersion[:, None]
    fewer = jnp.maximum(numbers - 1, 0.0)
    log_rate = margin.log_rate(conditions)
    before, after = (counts.log_count_terms(x, log_rate, dispersion) for x in (numbers, fewer))
    of_counts = after - before - counts.log_rank_terms(fewer, dispersion)
    return of_counts, [margin.log_densities(panel) for panel in margin.panels(claims, conditions)]
