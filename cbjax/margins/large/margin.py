"""`Collective`: the margins of a ledger, which hand a copula the same cells as a table's do."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.laws.cells import Cells
from cbjax.laws.severities import Sample, Severity
from cbjax.laws.severities.mixed import in_column_order, of_columns, of_risks
from cbjax.margins.claims import LedgerClaims
from cbjax.margins.effects import NO_CONDITIONS, Conditions, Effects
from cbjax.margins.large.counts import log_chance_of_any, log_count_terms, log_rank_terms
from cbjax.model.base import LEAST_LOG, NEVER, CellLaws
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.numerics import qmc
from cbjax.numerics.logspace import LOG_2, log_exponential_cdf
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

MARKS = 256  # The floors and limits that stand for those of a risk's large claims


class Parts(NamedTuple):
    """The copula's columns: first the large claims of some risks, and then the small claims."""

    owners: tuple[int, ...]  # Each part's risk
    large: int  # How many parts are of large claims

    @property
    def risks(self) -> int:
        return max(self.owners) + 1

    @property
    def of_large(self) -> np.ndarray:
        """The risks that have large claims."""
        return np.array(self.owners[: self.large], int)

    @property
    def of_small(self) -> np.ndarray:
        """The risks that have small claims."""
        return np.array(self.owners[self.large :], int)

    @property
    def small(self) -> tuple[int, ...]:
        """The places of the parts that are of small claims."""
        return tuple(range(self.large, len(self.owners)))

    @property
    def membership(self) -> np.ndarray:
        """Which risk each part is of, as a mask (risks, parts)."""
        return np.arange(self.risks)[:, None] == np.array(self.owners)[None]

    def names(self, risks: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
        """A part has its risk's name. Small claims are marked, if the risk has large ones too."""
        return tuple(
            f"{risks[owner]} (small)" if owner in self.owners[:place] else risks[owner]
            for place, owner in enumerate(self.owners)
        )


class Panel(NamedTuple):
    """Some parts' amounts as their severities see them. Arrays are (parts, width)."""

    parts: tuple[int, ...]
    sample: Sample  # With the scales divided out
    log_scale: Array
    rows: Array | None  # Each amount's period; None for totals, which have a place for each


class Largest(NamedTuple):
    """The claim of each cell that is least likely to be exceeded. Arrays are (parts, rows)."""

    log_level: Array  # Its log survival; 0 where there is no claim
    censored: Array | None


def log_total_per_batch(log_rate: Array) -> Array:
    """log(m / P(a claim)): by this a period's total grows, if it sums a Poisson number m."""
    return log_rate - log_exponential_cdf(log_rate)


class Collective(CombBernoulli):
    """The model that `cb.fit` gives for a ledger.

    A risk's large claims have a negative binomial count, and the largest of them carries the
    cell's uniform. Its small claims are a period's total, in a cell of their own. The columns of
    the copula, the severity and the effects are these `parts`. Conditions are given by risk.

    Attributes:
        parts: whose claims each column holds.
        dispersion: of each large part's counts.
        threshold: above which each large part's claims lie. Its severity is that of the excess.
        usual: the conditions of the row in which a small part's total has its severity.
        own_floors: a spread of the large claims' floors, (large parts, MARKS), as excesses; or
            None.
        next_floors: what each of those is in a forecast, if indexing has moved it; or None.
        shock: the variance of a shock that the risks' further claims share, over that of the
            negative binomial's own factor; or None.
    """

    static = ("names", "parts")
    effects: Effects
    parts: Parts
    dispersion: Array
    threshold: Array
    usual: Conditions
    own_floors: Array | None
    next_floors: Array | None = None

    @property
    def dim(self) -> int:
        """The number of parts."""
        return len(self.parts.owners)

    @property
    def owners(self) -> np.ndarray:
        """Each part's risk."""
        return np.array(self.parts.owners)

    @property
    def p(self) -> Array:  # type: ignore[override]
        """Each part's probability of a claim, with every term 0 and an exposure of 1."""
        return jnp.exp(_log_frequency(self.margins_alone(), NO_CONDITIONS)[:, 0])

    def with_effects(self, effects: Effects, xp: object = None) -> Self:
        """The model with these effects."""
        return self.replace(effects=effects)

    def ahead(self, conditions: Conditions) -> Self:
        """With the floors of the future, and the further claims that those let through.

        Each past claim stands for as many as its chance of passing the new floor, over the old.
        """
        if self.own_floors is None or self.next_floors is None:
            return self
        large = self.parts.large
        scale = jnp.exp(self.log_scale(conditions)[:large].mean(1, keepdims=True))
        severity = self.severity_of(tuple(range(large)))
        new, old = (
            severity.by_risk(lambda law, floors: law.log_recorded(floors), each / scale)
            for each in (self.next_floors, self.own_floors)
        )
        log_more = jnp.pad(jnp.log(jnp.exp(new - old).mean(1)), (0, self.dim - large))
        effects = self.effects.replace(intercept=self.effects.intercept + log_more)
        return self.replace(effects=effects, own_floors=self.next_floors, next_floors=None)

    def is_rescaled(self) -> np.ndarray:
        """The small parts, if their rows differ in exposure or in occurrence terms."""
        return (np.arange(self.dim) >= self.parts.large) & self.usual.move_frequencies

    def _no_table(self, *_: object, **__: object) -> NoReturn:
        """Refused, since a table of totals does not say what a ledger's claims were."""
        raise DataError(
            "This model is of a ledger's claims, and not of a table. Use the fit's own log_prob, "
            "simulate, simulate_claims or risk."
        )

    log_prob = cdf = survival = sample = _no_table

    def severity_of(self, parts: tuple[int, ...]) -> Severity:
        """That of some parts alone."""
        return of_risks(self.severity, self.dim, parts)

    def by_part(self, conditions: Conditions) -> Conditions:
        """The conditions with an exposure for each part, times its share reported so far."""
        exposure = conditions.log_exposure
        exposure = None if exposure is None else exposure[self.owners]
        if conditions.log_reported is not None:
            exposure = conditions.log_reported[: self.dim] + (0.0 if exposure is None else exposure)
        return conditions._replace(log_exposure=exposure, log_reported=None)

    def log_rate(self, conditions: Conditions) -> Array:
        """The log of each cell's mean count: of claims, or of batches of small claims."""
        return jnp.maximum(super().log_rate(self.by_part(conditions)), LEAST_LOG)

    def _dispersions(self) -> Array:
        """Of every part, (parts, 1). Batches of small claims are Poisson."""
        return jnp.pad(self.dispersion, (0, self.dim - self.parts.large))[:, None]

    def log_frequency(self, conditions: Conditions) -> Array:
        """The log-probability that each cell has a claim."""
        return log_chance_of_any(self.log_rate(conditions), self._dispersions())

    def log_scale(self, conditions: Conditions) -> Array:
        """The size terms. A total of small claims also grows, so that its mean follows its rate."""
        is_small = (np.arange(self.dim) >= self.parts.large)[:, None]
        growth = log_total_per_batch(self.log_rate(conditions))
        growth = jnp.where(is_small, growth - log_total_per_batch(self.log_rate(self.usual)), 0.0)
        terms = super().log_scale(conditions)
        return growth if terms is None else growth + terms

    def cell_laws(self, conditions: Conditions) -> CellLaws:
        """The law of every cell. That of a large part is of its claims' excesses."""
        log_p = self.log_frequency(conditions)
        if (log_exposure := self.by_part(conditions).log_exposure) is not None:
            log_p = jnp.where(log_exposure == -jnp.inf, NEVER, log_p)
        nothing = jnp.zeros((self.dim, 1), log_p.dtype)
        return CellLaws(log_p, self.log_scale(conditions), nothing, nothing, nothing + jnp.inf)

    def totals_at(self, conditions: Conditions, amounts: Array) -> Array:
        """Each risk's mean total, if its parts' severities had these means, (parts, rows or 1)."""
        laws = self.cell_laws(conditions)
        large = self.parts.large
        sizes = amounts * jnp.exp(laws.log_scale)
        mean_count = jnp.exp(self.log_rate(conditions)[:large])
        of_large = mean_count * (self.threshold[:, None] + sizes[:large])
        by_part = jnp.concatenate([of_large, (jnp.exp(laws.log_p) * sizes)[large:]])
        by_part = jnp.where(laws.log_p > NEVER, by_part, 0.0)
        return jax.ops.segment_sum(by_part, self.owners, self.parts.risks)

    def typical_totals(self, conditions: Conditions) -> Array:
        """The same with the medians, which are finite whatever the tails."""
        halves = jnp.full((self.dim, 1), -LOG_2)
        medians = self.severity.by_risk(lambda law, half: law.inverse_survival(half), halves)
        return self.totals_at(conditions, medians)

    def panels(self, claims: LedgerClaims, conditions: Conditions) -> Iterator[Panel]:
        """Each group of large parts, and then the small parts."""
        log_scale = self.log_scale(conditions)
        for group, listed in zip(claims.groups, claims.lists, strict=True):
            own = log_scale[np.array(group)]
            if own.shape[1] > 1:
                own = jnp.take_along_axis(own, listed.rows, axis=1)
            yield Panel(group, listed.sample.deflated(own), own, listed.rows)
        if self.parts.small:
            own = log_scale[self.parts.large :]
            totals = jnp.where(claims.totals > 0, claims.totals, 0.0)  # NaN would spoil gradients.
            yield Panel(self.parts.small, Sample(totals).deflated(own), own, None)

    def log_levels(self, panel: Panel, in_sample: bool = False) -> Array:
        """For each amount, the log-probability that another with its floor is larger."""
        own = self.replace(severity=self.severity_of(panel.parts))
        return own.log_survivals(panel.sample, in_sample)

    def _by_cell(
        self,
        claims: LedgerClaims,
        conditions: Conditions,
        of_amounts: Callable[[Panel], Array],
        combine: str,
    ) -> Array:
        """Values for each amount, which are 0 in spare places, combined by "add" or "min"."""
        zeros = jnp.zeros(claims.counts.shape[1], claims.counts.dtype)

        def of_one_part(rows: Array, values: Array) -> Array:
            return getattr(zeros.at[rows], combine)(values)

        found = []
        their_parts = []
        for panel in self.panels(claims, conditions):
            values: Array = jnp.where(panel.sample.claims > 0, of_amounts(panel), 0.0)
            if panel.rows is not None:
                values = jax.vmap(of_one_part)(panel.rows, values)
            found.append(values)
            their_parts.append(panel.parts)
        return in_column_order(found, their_parts)

    def largest(
        self, claims: LedgerClaims, conditions: Conditions, in_sample: bool = False
    ) -> Largest:
        """What carries each cell's uniform. Under one floor, that is its largest claim."""

        def of_censored(panel: Panel) -> Array:
            censored = False if panel.sample.censored is None else panel.sample.censored
            return jnp.where(censored, self.log_levels(panel, in_sample), 0.0)

        least = self._by_cell(claims, conditions, lambda p: self.log_levels(p, in_sample), "min")
        if all(listed.sample.censored is None for listed in claims.lists):
            return Largest(least, None)
        least_censored = self._by_cell(claims, conditions, of_censored, "min")
        return Largest(least, (least < 0) & (least_censored <= least * (1 - 1e-6)))

    def large_alone(self, claims: LedgerClaims) -> tuple[Self, LedgerClaims]:
        """The margins and the claims, without the small parts."""
        large = tuple(range(self.parts.large))
        model = self.margins_alone().replace(
            parts=Parts(self.parts.owners[: len(large)], len(large)),
            severity=self.severity_of(large),
            effects=of_columns(self.effects, large),
        )
        return model, claims.replace(totals=claims.totals[:0])

    def cells(  # type: ignore[override]
        self, claims: LedgerClaims, conditions: Conditions = NO_CONDITIONS, in_sample: bool = False
    ) -> Cells:
        """A ledger's claims as the copula sees them."""
        sizes = jnp.concatenate([claims.counts, claims.totals])
        log_level, censored = self.largest(claims, conditions, in_sample)
        log_rate = self.log_rate(conditions)
        log_p = self.log_frequency(conditions)
        large = self.parts.large
        of_large = log_chance_of_any((log_rate + log_level)[:large], self.dispersion[:, None])
        claim_tail = jnp.concatenate([of_large, (log_p + log_level)[large:]])
        zero_tail = log_p.clip(-70, -1e-15)
        active = sizes > 0 if censored is None else (sizes > 0) & ~censored
        observed = ~jnp.isnan(sizes)
        return Cells(
            log_tail=jnp.where(sizes > 0, jnp.minimum(claim_tail, -1e-15), zero_tail),
            active=active,
            observed=observed,
            seed=qmc.row_seed((active + 2 * observed).T),
            above=censored,
            zero_tail=zero_tail,
        )

    def log_likelihoods(self, claims: LedgerClaims, conditions: Conditions) -> Array:
        """Each cell's log-likelihood on its own, (parts, rows): of its count and its amounts."""
        ranks = dict(zip(claims.groups, (listed.ranks for listed in claims.lists), strict=True))

        def of_amounts(panel: Panel) -> Array:
            severity = self.severity_of(panel.parts)
            terms = severity.by_risk(lambda law, own: law.log_likelihood(own), panel.sample)
            terms -= panel.log_scale * panel.sample.exact
            if panel.rows is None:
                return terms
            dispersion = self.dispersion[np.array(panel.parts)]
            return terms + log_rank_terms(ranks[panel.parts], dispersion[:, None])

        large = self.parts.large
        log_rate = self.log_rate(conditions)
        counts = jnp.nan_to_num(claims.counts)
        of_counts = log_count_terms(counts, log_rate[:large], self.dispersion[:, None])
        log_none = -jnp.exp(jnp.minimum(log_rate[large:], 6.5))
        of_totals = jnp.where(claims.totals > 0, log_exponential_cdf(log_rate[large:]), log_none)
        observed = ~jnp.isnan(jnp.concatenate([claims.counts, claims.totals]))
        occurrence = jnp.where(observed, jnp.concatenate([of_counts, of_totals]), 0.0)
        return occurrence + self._by_cell(claims, conditions, of_amounts, "add")

    def log_margins(  # type: ignore[override]
        self, claims: LedgerClaims, conditions: Conditions = NO_CONDITIONS
    ) -> Array:
        """Each row's log-likelihood, less the part that the copula gives to its cells."""
        cells = self.cells(claims, conditions)
        # The copula counts a zero, or a claim at its limit, as the probability of that side.
        log_side = jnp.where(cells.below, jnp.log(-jnp.expm1(cells.log_tail)), cells.log_tail)
        counted_twice = jnp.where(cells.bounded, log_side, 0.0)
        return (self.log_likelihoods(claims, conditions) - counted_twice).sum(0)


_log_frequency = program(brief=True)(Collective.log_frequency)
