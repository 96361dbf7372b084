"""Simulating large claims, one by one."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.sampling import Sampler
from cbjax.laws.severities import Sample, Severity
from cbjax.laws.severities.mixed import at_risks, log_survivals_by_risk
from cbjax.margins.claims import Listed, MarginClaims, Room
from cbjax.margins.draws import NEVER, Carry, Depths, Draws, Pathwise, RowBlock, Singles, at_cells
from cbjax.margins.effects import take_rows
from cbjax.margins.large.counts import MOST_LOG_MEAN, log_chance_of_any
from cbjax.margins.large.further import (
    Block,
    Drawn,
    Factors,
    Pieces,
    fold_claims,
    log_survivals_under,
)
from cbjax.numerics.pytree import Array, Pytree, namespace
from cbjax.numerics.ragged import Filling
from cbjax.runtime.compiling import bucket

if TYPE_CHECKING:
    from cbjax.margins.large.margin import LargeClaims

_USUAL_PIECE = 64
_LARGEST_PIECE = 2**14
_TABLE_SLACK = 0.01  # In depth, for the error of the sampler's tables


class Excesses(Pytree):
    """Turns the log survivals of large claims into their excesses over the threshold."""

    def __init__(self, margin: "LargeClaims", quantiles: Sampler) -> None:
        self.quantiles = quantiles
        self.threshold = margin.threshold
        self.floors = margin.own_floors
        self.severity = None if margin.own_floors is None else margin.severity

    def floors_of(self, drawn: Drawn) -> Array | None:
        """Each claim's floor, as an excess over its threshold."""
        return None if self.floors is None else at_cells(self.floors, drawn.columns, drawn.mark)

    def __call__(self, drawn: Drawn, log_scale: Array) -> Array:
        """The claims' excesses, in cells with the scales `log_scale`."""
        scale = at_cells(jnp.exp(log_scale), drawn.columns, drawn.rows)
        floors = self.floors_of(drawn)
        if floors is None or self.severity is None:
            return scale * self.quantiles.claims_of(drawn.columns, -drawn.log_survival)
        log_recorded = at_risks(
            self.severity, len(self.threshold), Severity.log_recorded, drawn.columns, floors / scale
        )
        excesses = self.quantiles.claims_of(drawn.columns, -drawn.log_survival - log_recorded)
        return jnp.maximum(scale * excesses, floors)

    def singles(self, drawn: Drawn, log_scale: Array) -> Singles:
        """The claims with their whole amounts."""
        amounts = jnp.asarray(self.threshold)[drawn.columns] + self(drawn, log_scale)
        amounts = jnp.where(drawn.is_claim, amounts, 0.0)
        return Singles(drawn.is_claim, drawn.columns, drawn.rows, amounts)


def _density(log_chance: Array, log_mean: Array, log_p: Array) -> Array:
    """A row's mean numbers of cells and of claims, from the chance that each cell is worked on."""
    xp = namespace(log_chance)
    chances = xp.exp(log_chance)
    counts = chances * xp.exp(xp.minimum(log_mean - log_p, MOST_LOG_MEAN))
    return xp.stack([chances.sum(0).mean(), counts.sum(0).mean()])


def _piece_for(mean: float, rows: int) -> int:
    """Most blocks take one piece. Small pieces repeat cheaply, so one size serves many models."""
    likely = int(mean + 2 * mean**0.5)
    usual = _USUAL_PIECE if rows > _USUAL_PIECE else _USUAL_PIECE // 2
    return usual if likely <= 4 * usual else min(bucket(likely), _LARGEST_PIECE)


class LargeDraws(Draws):
    """Lists every claim of the cells that are deep enough.

    Attributes:
        least_depth: a cell that is no deeper has no claim that is wanted, (columns, rows).
        density: the mean number of deeper cells in a row, and that of their claims.
    """

    static = ("pieces",)
    excesses: Excesses
    factors: Factors
    least_depth: Array
    density: Array
    pieces: Pieces

    @classmethod
    def of(cls, margin: "LargeClaims", plain: Draws) -> "LargeDraws":
        """Extend the draws that would give each cell one amount."""
        laws = plain.laws
        assert plain.amounts is not None and laws.log_mean is not None
        return cls.unchecked(
            laws=laws,
            amounts=None,
            excesses=Excesses(margin, plain.amounts),
            factors=Factors.of(margin.dispersion, margin.shock),
            least_depth=np.zeros((margin.dim, 1)),
            density=_density(laws.log_p, laws.log_mean, laws.log_p),
            pieces=Pieces(_LARGEST_PIECE, _LARGEST_PIECE),
        )

    @property
    def claims_a_row(self) -> float:
        return float(np.asarray(self.density)[1])

    @property
    def _log_mean(self) -> Array:
        assert self.laws.log_mean is not None
        return self.laws.log_mean

    def _block(self, depths: Depths, rows: RowBlock) -> tuple[Block, Array, Array]:
        """The block, the cells whose claims are wanted, and the cells' scales."""
        laws = self.laws.take(rows.numbers)
        block = Block.of(depths, laws.log_p, take_rows(self._log_mean, rows.numbers), rows.key)
        wanted = depths.exceed(take_rows(self.least_depth, rows.numbers))
        return block, rows.only(wanted), laws.log_scale

    def fold(
        self, depths: Depths, rows: RowBlock, step: Callable[[Carry, Singles], Carry], carry: Carry
    ) -> Carry:
        block, wanted, log_scale = self._block(depths, rows)

        def with_amounts(carry: Carry, drawn: Drawn) -> Carry:
            return step(carry, self.excesses.singles(drawn, log_scale))

        return fold_claims(self.factors, block, wanted, self.pieces, with_amounts, carry)

    def replica(self, depth: Array, rows: RowBlock, observed: Array, room: Room) -> MarginClaims:
        block, wanted, log_scale = self._block(Depths.of(depth), rows)

        def add(so_far: tuple[Array, Listed], drawn: Drawn) -> tuple[Array, Listed]:
            # Claims come in order of row, so a column's earlier rows are complete by now.
            counts, everything = so_far
            counts = jnp.asarray(counts).at[drawn.columns, drawn.rows].add(drawn.is_claim)
            before = at_cells(jnp.cumsum(counts, axis=1) - counts, drawn.columns, drawn.rows)
            places = room.places(drawn.columns, before + drawn.ranks, drawn.is_claim)
            excesses = self.excesses(drawn, log_scale)
            censored = None
            if room.limits is not None:
                limits = at_cells(room.limits, drawn.columns, drawn.mark)
                censored = excesses >= limits
                excesses = jnp.minimum(excesses, limits)
            excesses = jnp.maximum(excesses, jnp.finfo(excesses.dtype).tiny)
            sample = Sample(excesses, censored, self.excesses.floors_of(drawn))
            new = Listed(sample, drawn.rows, drawn.ranks.astype(excesses.dtype))
            return counts, jax.tree.map(lambda old, x: old.at[places].set(x), everything, new)

        nothing = jnp.zeros(room.size, depth.dtype)
        sample = Sample(
            claims=nothing,
            censored=None if room.limits is None else nothing > 0,
            floor=None if self.excesses.floors is None else nothing,
        )
        no_counts: Array = jnp.zeros(observed.shape, jnp.int32)
        empty = (no_counts, Listed(sample, nothing.astype(jnp.int32), nothing))
        piece = min(room.size // 4, _LARGEST_PIECE)  # So replicas with one room share their code.
        counts, listed = fold_claims(
            self.factors, block, wanted & observed, Pieces(piece, piece), add, empty
        )
        counts = jnp.where(observed, counts.astype(depth.dtype), jnp.nan)
        return room.holding(counts, room.split(listed))

    def pathwise(self, depth: Array, rows: RowBlock, capacity: int) -> Pathwise:
        block, wanted, log_scale = self._block(Depths.of(depth), rows)
        fixed = lax.stop_gradient(self)
        piece = min(capacity, _LARGEST_PIECE)
        whole = jnp.int32
        _, arrays = fold_claims(
            fixed.factors,
            fixed._block(Depths.of(lax.stop_gradient(depth)), rows)[0],
            wanted,
            Pieces(piece, piece),
            lambda filling, drawn: filling.with_items(drawn.is_claim, *drawn),
            Filling.empty(capacity, bool, whole, whole, whole, float, float, whole),
        )
        drawn = Drawn(*(array[:capacity] for array in arrays))

        def amounts_at(log_survivals: Array) -> Array:
            moved = drawn._replace(log_survival=log_survivals)
            return self.excesses.singles(moved, log_scale).amounts

        found = jnp.where(drawn.is_claim, log_survivals_under(self.factors, block, drawn), -1.0)
        return Pathwise(drawn.columns, drawn.rows, found, amounts_at, found.shape)

    def at_levels(self, frequency: Array, size: Array) -> Self:
        laws = self.laws
        log_mean = self._log_mean + frequency
        log_p = log_chance_of_any(log_mean, self.factors.dispersion[:, None])
        log_p = jnp.where(laws.log_p > NEVER, log_p, NEVER)
        log_scale = laws.log_scale + size
        return self.replace(laws=laws._replace(log_p=log_p, log_scale=log_scale, log_mean=log_mean))

    def above(self, margin: "LargeClaims", amounts: np.ndarray) -> Self:
        log_p, log_mean = np.asarray(self.laws.log_p), np.asarray(self._log_mean)
        log_share = log_share_above(margin, np.asarray(self.laws.log_scale, float), amounts)
        log_tail = log_chance_of_any(log_mean + log_share, margin.dispersion[:, None])
        log_tail = np.minimum(log_tail, log_p)
        least_depth = np.maximum(log_p - log_tail - _TABLE_SLACK, 0.0).astype(log_p.dtype)
        return self.replace(least_depth=least_depth, density=_density(log_tail, log_mean, log_p))

    def for_blocks(self, rows: int) -> Self:
        means = rows * np.asarray(self.density)
        return self.replace(pieces=Pieces(*(_piece_for(mean, rows) for mean in means)))

    def shaped_like(self, other: Self) -> Self:
        return super().shaped_like(other).replace(density=other.density)


@np.errstate(all="ignore")
def log_share_above(margin: "LargeClaims", log_scale: Array, amounts: Array) -> np.ndarray:
    """For each cell, the greatest log survival of a claim above its column's amount."""

    def log_passing(excess: Array) -> Array:
        unscaled = np.clip(excess[:, None] * np.exp(-log_scale), 0.0, 1e100)
        return np.maximum(log_survivals_by_risk(margin.severity, unscaled), -1e4)

    log_share = log_passing(amounts - margin.threshold)
    if margin.own_floors is not None:
        log_share = log_share - log_passing(margin.own_floors.max(1))
    return np.fmin(log_share, 0.0)
