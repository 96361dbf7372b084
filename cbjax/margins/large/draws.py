"""Simulating a ledger: each period's totals of small claims, and its large claims one by one."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from cbjax.errors import DataError
from cbjax.laws.levels import LevelLaw, log_p_at_level
from cbjax.laws.sampling import Sampler
from cbjax.laws.severities import Severity
from cbjax.laws.severities.mixed import at_risks
from cbjax.margins.effects import Conditions, take_rows
from cbjax.margins.large.counts import MOST_LOG_MEAN, log_chance_of_any
from cbjax.margins.large.further import (
    Block,
    Carry,
    Drawn,
    Factors,
    Pieces,
    at_cells,
    fold_claims,
)
from cbjax.margins.large.margin import Collective, Parts
from cbjax.model.base import NEVER, CellLaws, cell_laws
from cbjax.model.persistence import Path, State
from cbjax.model.process import (
    IndependentRows,
    VaryingProcess,
    amounts_sampler,
    claims_at_depth,
    depth_sampler,
    latent_series,
    make_process,
)
from cbjax.numerics.pytree import Array, Pytree, cast
from cbjax.runtime.compiling import bucket, program

_LARGEST_PIECE = 2**14
_MOST_CLAIMS_A_CELL = 1e7


class LargeAmounts(Pytree):
    """Turns the levels of large claims into amounts. Arrays have an entry for each large part."""

    def __init__(self, threshold: Array, floors: Array | None, severity: Severity | None) -> None:
        self.threshold = threshold
        self.floors = floors  # As in `Collective.own_floors`
        self.severity = severity  # Only where there are floors

    @classmethod
    def of(cls, model: Collective) -> "LargeAmounts":
        has_floors = model.own_floors is not None
        severity = model.severity_of(tuple(range(model.parts.large))) if has_floors else None
        return cls(model.threshold, model.own_floors, severity)

    def floors_of(self, drawn: Drawn) -> Array | None:
        """Each claim's floor, as an excess over its threshold."""
        return None if self.floors is None else at_cells(self.floors, drawn.parts, drawn.mark)

    def excesses(
        self, quantiles: Callable[[Array, Array], Array], drawn: Drawn, log_scale: Array
    ) -> Array:
        """`quantiles` takes parts and log survivals, and `log_scale` is (parts, rows)."""
        scale = at_cells(jnp.exp(log_scale), drawn.parts, drawn.rows)
        floors = self.floors_of(drawn)
        if floors is None or self.severity is None:
            return scale * quantiles(drawn.parts, drawn.log_level)
        log_recorded = at_risks(
            self.severity, len(self.threshold), Severity.log_recorded, drawn.parts, floors / scale
        )
        return jnp.maximum(scale * quantiles(drawn.parts, drawn.log_level + log_recorded), floors)


def _density(chances: np.ndarray, log_mean: Array, log_p: Array) -> np.ndarray:
    """A row's mean numbers of cells and of claims, from the chance that each cell is worked on."""
    counts = chances * np.exp(np.minimum(log_mean - log_p, MOST_LOG_MEAN))
    return np.array([chances.sum(0).mean(), counts.sum(0).mean()])


class Periods(NamedTuple):
    """A block of rows, as far as it is drawn before its large claims are."""

    small: Array  # (risks, rows): the totals of small claims
    large: Block
    wanted: Array  # (large parts, rows): the cells whose claims are to be drawn
    log_scale: Array


class CollectiveProcess(VaryingProcess):
    """Draws the claims of a `Collective`.

    Attributes:
        amounts: the sampler of the large claims' excesses, if there are any.
        small_amounts: that of the small claims' totals, likewise.
        log_mean: of each cell's count, (large parts, rows).
        least_depth: a cell that is no deeper has no claim that is wanted, (large parts, rows).
        density: the mean number of such cells in a row, and that of their claims.
    """

    static = ("parts", "pieces")
    parts: Parts
    pieces: Pieces
    density: Array
    small_amounts: Sampler | None
    large: LargeAmounts
    factors: Factors
    log_mean: Array
    least_depth: Array

    @property
    def risks(self) -> int:
        return self.parts.risks

    def cells(self, rows: int) -> float:
        return rows * (self.dim + float(np.asarray(self.density)[1]))

    def for_blocks(self, rows: int) -> Self:
        """Most blocks of so many rows then take one piece."""
        means = rows * np.asarray(self.density)
        sizes = (min(bucket(int(n + 2 * n**0.5), 32), _LARGEST_PIECE) for n in means)
        return self.replace(pieces=Pieces(*sizes))

    def shaped_like(self, other: Self) -> Self:
        return self.replace(density=other.density) if type(other) is type(self) else self

    def for_rows(self, rows: np.ndarray, series: IndependentRows) -> Self:
        log_mean = take_rows(np.asarray(self.log_mean), rows)
        log_mean = np.broadcast_to(log_mean, (len(log_mean), len(rows)))
        return super().for_rows(rows, series).replace(log_mean=log_mean)

    def _at_levels(self, frequency: Array, size: Array) -> Self:
        large = self.parts.large
        laws = self.laws
        log_p = log_p_at_level(laws.log_p, frequency)
        # The mean of a total of small claims follows their frequency, beyond its own chance.
        growth = jnp.where(laws.log_p > NEVER, frequency - (log_p - laws.log_p), 0.0)
        log_mean = self.log_mean + frequency[:large]
        if large:
            of_large = log_chance_of_any(log_mean, self.factors.dispersion[:, None])
            of_large = jnp.where(laws.log_p[:large] > NEVER, of_large, NEVER)
            log_p = jnp.concatenate([of_large, log_p[large:]])
            growth = jnp.concatenate([jnp.zeros_like(of_large), growth[large:]])
        laws = laws._replace(log_p=log_p, log_scale=laws.log_scale + size + growth)
        return self.replace(laws=laws, log_mean=log_mean)

    def above(self, model: Collective, amounts: np.ndarray) -> Self:
        """The same scenarios, less their small claims and any cell whose claims are all lower.

        `amounts` has an entry for each risk.
        """
        if self.levels is not None:  # Then any cell may reach any amount.
            return self.replace(small_amounts=None)
        log_p = np.asarray(self.laws.log_p)[: self.parts.large]
        log_mean = np.asarray(self.log_mean)
        log_level = log_levels_above(model, np.asarray(self.laws.log_scale, float), amounts)
        log_tail = _log_chance_of_any(log_mean + log_level, model.dispersion[:, None])
        log_tail = np.minimum(log_tail, log_p)
        # The slack is for the error of the tables.
        least_depth = np.maximum(log_p - log_tail - 0.01, 0.0).astype(log_p.dtype)
        density = _density(np.exp(log_tail), log_mean, log_p)
        return self.replace(least_depth=least_depth, density=density, small_amounts=None)

    def periods(self, path: Path | None, key: Array, rows: Array) -> tuple[Path | None, Periods]:
        """The path after the rows with these numbers, and what their cells' uniforms decide."""
        path, depth = self.depths(path, key, rows)
        laws = self.laws.take(rows)
        large = self.parts.large
        nothing = jnp.zeros((self.risks, len(rows)), depth.dtype)
        small: Array = nothing
        if self.small_amounts is not None:
            small_laws = CellLaws(*(each[large:] for each in laws))
            totals = claims_at_depth(self.small_amounts, small_laws, depth[large:])
            is_whole = len(totals) == self.risks
            small = totals if is_whole else nothing.at[self.parts.of_small].set(totals)
        block = Block.of(depth[:large], laws.log_p[:large], take_rows(self.log_mean, rows), key)
        wanted = depth[:large] > take_rows(self.least_depth, rows)
        return path, Periods(small, block, wanted, laws.log_scale[:large])

    def fold(
        self, periods: Periods, step: Callable[[Carry, Drawn, Array], Carry], carry: Carry
    ) -> Carry:
        """Pass the large claims through `step` in order, with their excesses over the threshold."""
        if not self.parts.large:
            return carry

        def quantiles(parts: Array, log_level: Array) -> Array:
            return self.amounts.claims_of(parts, -log_level)

        def with_excesses(carry: Carry, drawn: Drawn) -> Carry:
            return step(carry, drawn, self.large.excesses(quantiles, drawn, periods.log_scale))

        return fold_claims(
            self.factors, periods.large, periods.wanted, self.pieces, with_excesses, carry
        )

    def claims(self, drawn: Drawn, excesses: Array) -> tuple[Array, Array]:
        """Each place's risk, and its amount, which is 0 in a spare place."""
        amounts = self.large.threshold[drawn.parts] + excesses
        risks = jnp.asarray(self.parts.of_large, jnp.int32)[drawn.parts]
        return risks, jnp.where(drawn.is_claim, amounts, 0.0)

    def block(self, path: Path | None, key: Array, rows: Array) -> tuple[Path | None, Array]:
        """The path after the rows with these numbers, and their totals (risks, rows)."""
        path, periods = self.periods(path, key, rows)

        def add(totals: Array, drawn: Drawn, excesses: Array) -> Array:
            risks, amounts = self.claims(drawn, excesses)
            return jnp.asarray(totals).at[risks, drawn.rows].add(amounts)

        return path, self.fold(periods, add, periods.small)


@program(brief=True)
def _log_levels_above(model: Collective, log_scale: Array, amounts: Array) -> Array:
    large = model.parts.large
    severity = model.severity_of(tuple(range(large)))

    def log_passing(excess: Array) -> Array:
        unscaled = jnp.clip(excess[:, None] * jnp.exp(-log_scale[:large]), 0.0, 1e100)
        return jnp.maximum(severity.by_risk(Severity.log_recorded, unscaled), -1e4)

    log_level = log_passing(amounts[model.parts.of_large] - model.threshold)
    if model.own_floors is not None:
        log_level = jnp.minimum(log_level - log_passing(model.own_floors.max(1)), 0.0)
    return log_level


def log_levels_above(model: Collective, log_scale: Array, amounts: Array) -> np.ndarray:
    """For each large part's cells, the greatest log survival of a claim above its risk's amount."""
    return np.fmin(_log_levels_above(model.margins_alone(), log_scale, amounts), 0.0)


_log_chance_of_any = program(brief=True)(log_chance_of_any)
_factors = program(brief=True)(Factors.of)


@program(brief=True)
def _log_means(model: Collective, conditions: Conditions) -> Array:
    return model.log_rate(conditions)[: model.parts.large]


def log_means(model: Collective, conditions: Conditions) -> np.ndarray:
    """Of the large parts' counts, which must be few enough to draw."""
    rates_alone = model.margins_alone().replace(severity=None)
    log_mean = np.asarray(_log_means(rates_alone, conditions._replace(steps=None)))
    if log_mean.max(initial=0.0) > math.log(_MOST_CLAIMS_A_CELL):
        raise DataError(
            f"A risk would have over {_MOST_CLAIMS_A_CELL:,.0f} large claims in one period. Check "
            "the exposure and the covariates of these rows, or raise large_from."
        )
    return log_mean


@make_process.register
def _(
    model: Collective,
    conditions: Conditions,
    state: State | None = None,
    tabulate: bool = True,
    dtype: DTypeLike = np.float64,
    levels: LevelLaw | None = None,
) -> CollectiveProcess:
    dtype = np.dtype(dtype)
    large = model.parts.large
    laws = cell_laws(model, conditions)
    log_mean = log_means(model, conditions)

    def amounts(parts: tuple[int, ...]) -> Sampler | None:
        if not parts:
            return None
        return amounts_sampler(model.severity_of(parts), len(parts), tabulate, dtype)

    process = CollectiveProcess.unchecked(
        sampler=depth_sampler(model, laws, levels is not None, tabulate, dtype),
        series=latent_series(model, conditions.steps, state),
        amounts=amounts(tuple(range(large))),
        small_amounts=amounts(model.parts.small),
        copula=model.copula,
        laws=laws,
        levels=levels,
        large=LargeAmounts.of(model),
        factors=jax.device_get(_factors(model.dispersion, model.shock)) if large else None,
        log_mean=log_mean,
        least_depth=np.zeros((large, 1)),
        parts=model.parts,
        pieces=Pieces(_LARGEST_PIECE, _LARGEST_PIECE),
        density=_density(np.exp(laws.log_p[:large]), log_mean, laws.log_p[:large]),
    )
    return cast(process, dtype)
