"""One scenario as compiled code: what is paid and recovered, summed over the horizon."""

from collections.abc import Callable, Iterator, Sequence
from functools import singledispatch
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.sampling import BLOCK_CELLS
from cbjax.margins.draws import Carry, RowBlock, Singles
from cbjax.model.event_process import EventProcess
from cbjax.model.persistence import Path
from cbjax.model.process import PooledProcess, Process
from cbjax.numerics.pytree import Array
from cbjax.runtime.devices import batch_size, map_indices
from cbjax.treaties.cover import ByTower, Cover, added

_BYTES_A_CELL = 96.0
_BATCHES_A_CALL = 16
_MOST_SUMMED_APART = 4  # For so few risks, sums are quicker than a scatter.


def blocks_of(horizon: int, process: Process) -> tuple[int, int]:
    """How many blocks a horizon takes, and the rows in each."""
    blocks = -(-horizon * process.dim // BLOCK_CELLS)
    return blocks, -(-horizon // blocks)


def over_horizon(
    horizon: int,
    process: Process,
    key: Array,
    step: Callable[[Path | None, RowBlock, Carry], tuple[Path | None, Carry]],
    carry: Carry,
) -> Carry:
    """Take `step` on each block of the rows in turn."""
    blocks, block_rows = blocks_of(horizon, process)
    path = process.begin(key)
    if blocks == 1:
        return step(path, RowBlock(key, jnp.arange(block_rows)), carry)[1]

    def one_block(state: tuple[Path | None, Carry], index: Array) -> tuple[object, None]:
        numbers = index * block_rows + jnp.arange(block_rows)
        rows = RowBlock(jax.random.fold_in(key, index), numbers, numbers < horizon)
        return step(state[0], rows, state[1]), None

    (_, carry), _ = lax.scan(jax.checkpoint(one_block), (path, carry), jnp.arange(blocks))
    return carry


class Tally(NamedTuple):
    """Sums over a horizon, so far."""

    paid: Array  # (d,): before any reinsurance
    retained: Array  # (d,): after the layers per claim
    net: Array  # (d,): after those per period too
    losses: ByTower
    largest: Array  # The largest claim, or else period or event, after the layers that are per that

    @classmethod
    def empty(cls, cover: Cover, xp: ModuleType) -> "Tally":
        nothing = xp.zeros_like(cover.limit)
        return cls(nothing, nothing, nothing, cover.no_losses(xp), nothing[0])

    def after_periods(self, cover: Cover, paid: Array, xp: ModuleType) -> "Tally":
        """Add a block of payments, of shape (risks, rows), to the running totals."""
        net, losses = cover.through_sums("period", paid, self.losses, xp)
        by_risk = self.paid + paid.sum(1)
        largest = xp.maximum(self.largest, net.sum(0).max())
        return Tally(by_risk, by_risk, self.net + net.sum(1), added(self.losses, losses), largest)

    def layer_losses(self, cover: Cover, xp: ModuleType) -> Array:
        """Each layer's loss over the horizon, including the stop losses."""
        _, losses = cover.through_sums("horizon", self.net[:, None], self.losses, xp)
        return xp.concatenate([self.paid[:0], *added(self.losses, losses)])


def _sums_by_risk(risks: Array, values: Array, count: int) -> Array:
    if count > _MOST_SUMMED_APART:
        return jax.ops.segment_sum(values, risks, count)
    return jnp.where(risks[None] == jnp.arange(count)[:, None], values[None], 0).sum(1)


def _after_claims(tally: Tally, cover: Cover, claims: Singles) -> tuple[Tally, Array]:
    """The tally with some more claims, and what the layers per claim leave of each."""
    risks = claims.columns
    paid = cover.payments_of(risks, claims.amounts)
    net, losses = cover.through_claims(paid, risks, tally.losses, jnp)
    tally = tally._replace(
        paid=tally.paid + _sums_by_risk(risks, paid, len(tally.paid)),
        retained=tally.retained + _sums_by_risk(risks, net, len(tally.paid)),
        losses=added(tally.losses, losses),
        largest=jnp.maximum(tally.largest, net.max()),
    )
    return tally, net


@singledispatch
def _tally(process: Process, horizon: int, cover: Cover, key: Array) -> Tally:
    needs_periods = cover.has("period") or process.unit == "period"

    def add_claims(state: tuple[Tally, Array], claims: Singles) -> tuple[Tally, Array]:
        tally, net = _after_claims(state[0], cover, claims)
        if not needs_periods:
            return tally, state[1]
        return tally, jnp.asarray(state[1]).at[claims.columns, claims.rows].add(net)

    def step(path: Path | None, rows: RowBlock, tally: Tally) -> tuple[Path | None, Tally]:
        path, periods = process.periods(path, rows)
        paid = cover.payments(periods.totals)
        retained, losses = cover.through_small_claims(paid, tally.losses)
        tally = tally._replace(
            paid=tally.paid + paid.sum(1),
            retained=tally.retained + retained.sum(1),
            losses=added(tally.losses, losses),
        )
        tally, by_period = process.fold(periods, add_claims, (tally, retained))
        if not needs_periods:
            return path, tally._replace(net=tally.retained)
        summed = tally.after_periods(cover, by_period, jnp)
        largest = summed.largest if process.unit == "period" else tally.largest
        return path, tally._replace(net=summed.net, losses=summed.losses, largest=largest)

    return over_horizon(horizon, process, key, step, Tally.empty(cover, jnp))


@_tally.register
def _(process: EventProcess, horizon: int, cover: Cover, key: Array) -> Tally:
    def step(tally: Tally, events: Array) -> Tally:
        return tally.after_periods(cover, cover.payments(events), jnp)

    return process.fold_events(key, step, Tally.empty(cover, jnp))


@_tally.register
def _(process: PooledProcess, horizon: int, cover: Cover, key: Array) -> Tally:
    def step(tally: Tally, claims: Singles) -> Tally:
        return _after_claims(tally, cover, claims)[0]

    return process.fold_horizon(key, step, Tally.empty(cover, jnp))


class ScenarioInputs(NamedTuple):
    """What all the scenarios share."""

    process: Process
    cover: Cover
    key: Array


class Sums(NamedTuple):
    """What a scenario gives. For several, each array has a first axis for them."""

    by_risk: Array  # Each risk's payments
    retained: Array | None  # The same after any layers per claim
    by_layer: Array  # Each whole layer's losses, before its aggregate terms
    largest: Array


def scenario(horizon: int, shared: ScenarioInputs, index: Array) -> Sums:
    """Scenario `index`."""
    process, cover, key = shared
    key = jax.random.fold_in(key, index)
    tally = _tally(process.in_history(key), horizon, cover, key)
    retained = tally.retained if cover.has("claim") else None
    return Sums(tally.paid, retained, tally.layer_losses(cover, jnp), tally.largest)


class Batching(NamedTuple):
    """A process that is readied for a horizon, and how many of its scenarios go together."""

    process: Process
    batch: int
    batches: int

    @classmethod
    def of(cls, process: Process, horizon: int, count: int) -> "Batching":
        blocks, block_rows = blocks_of(horizon, process)
        batch = batch_size(_BYTES_A_CELL * min(process.cells(horizon), BLOCK_CELLS))
        batch = min(batch, 1 << (count - 1).bit_length())
        return cls(process.for_blocks(block_rows), batch, _BATCHES_A_CALL if blocks == 1 else 1)


def totals(
    process: Process,
    horizon: int,
    cover: Cover,
    key: Array,
    indices: Sequence[int] | np.ndarray,
    usual_count: int = 0,
) -> Iterator[Sums]:
    """Chunks of scenarios. Scenario i depends only on the key and i.

    Calls with the same `usual_count` of scenarios share their compiled code.
    """
    process, batch, batches = Batching.of(process, horizon, usual_count or len(indices))
    dtype = process.dtype
    shared = ScenarioInputs(process, jax.tree.map(lambda x: np.asarray(x, dtype), cover), key)
    return map_indices(scenario, horizon, shared, indices, batch, batches)
