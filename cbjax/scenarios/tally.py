"""One scenario as compiled code: what is paid and recovered, summed over the horizon."""

from collections.abc import Callable, Iterator, Sequence
from functools import singledispatch
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.sampling import BLOCK_CELLS
from cbjax.margins.large.further import Drawn
from cbjax.margins.large.pooled import PooledClaims
from cbjax.model.collective import CollectiveProcess
from cbjax.model.event_process import EventProcess
from cbjax.model.persistence import Path
from cbjax.model.process import Process
from cbjax.numerics.pytree import Array
from cbjax.runtime.devices import batch_size, map_indices
from cbjax.treaties.cover import ByTower, Cover, added

Carry = TypeVar("Carry")
_BYTES_A_CELL = 96.0
_BATCHES_A_CALL = 16
_MOST_SUMMED_APART = 4  # For so few risks, sums are quicker than a scatter.


class Rows(NamedTuple):
    """One block of a horizon."""

    key: Array
    numbers: Array
    in_horizon: Array | None  # Which of them count, if the last block runs past the end

    def only(self, values: Array) -> Array:
        """Values (k, rows), with 0 or False past the end."""
        if self.in_horizon is None:
            return values
        return jnp.where(self.in_horizon[None], values, jnp.zeros_like(values))


def blocks_of(horizon: int, process: Process) -> tuple[int, int]:
    """How many blocks a horizon takes, and the rows in each."""
    blocks = -(-horizon * process.dim // BLOCK_CELLS)
    return blocks, -(-horizon // blocks)


def over_horizon(
    horizon: int,
    process: Process,
    key: Array,
    step: Callable[[Path | None, Rows, Carry], tuple[Path | None, Carry]],
    carry: Carry,
) -> Carry:
    """Take `step` on each block of the rows in turn."""
    blocks, block_rows = blocks_of(horizon, process)
    path = process.begin(key)
    if blocks == 1:
        return step(path, Rows(key, jnp.arange(block_rows), None), carry)[1]

    def one_block(state: tuple[Path | None, Carry], index: Array) -> tuple[object, None]:
        numbers = index * block_rows + jnp.arange(block_rows)
        rows = Rows(jax.random.fold_in(key, index), numbers, numbers < horizon)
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
        """With some more periods' or events' payments, (d, rows)."""
        net, losses = cover.through_sums("period", paid, self.losses, xp)
        by_risk = self.paid + paid.sum(1)
        largest = xp.maximum(self.largest, net.sum(0).max())
        return Tally(by_risk, by_risk, self.net + net.sum(1), added(self.losses, losses), largest)

    def layer_losses(self, cover: Cover, xp: ModuleType) -> Array:
        """Every layer's at the end, with those of the layers on the whole horizon."""
        _, losses = cover.through_sums("horizon", self.net[:, None], self.losses, xp)
        return xp.concatenate([self.paid[:0], *added(self.losses, losses)])


@singledispatch
def _tally(process: Process, horizon: int, cover: Cover, key: Array) -> Tally:
    def step(path: Path | None, rows: Rows, tally: Tally) -> tuple[Path | None, Tally]:
        path, claims = process.block(path, rows.key, rows.numbers)
        return path, tally.after_periods(cover, rows.only(cover.payments(claims)), jnp)

    return over_horizon(horizon, process, key, step, Tally.empty(cover, jnp))


@_tally.register
def _(process: EventProcess, horizon: int, cover: Cover, key: Array) -> Tally:
    def step(tally: Tally, events: Array) -> Tally:
        return tally.after_periods(cover, cover.payments(events), jnp)

    return process.fold(key, step, Tally.empty(cover, jnp))


def _sums_by_risk(risks: Array, values: Array, count: int) -> Array:
    if count > _MOST_SUMMED_APART:
        return jax.ops.segment_sum(values, risks, count)
    return jnp.where(risks[None] == jnp.arange(count)[:, None], values[None], 0).sum(1)


def _after_claims(tally: Tally, cover: Cover, risks: Array, amounts: Array) -> tuple[Tally, Array]:
    """The tally with some more claims, and what the layers per claim leave of each."""
    paid = cover.payments_of(risks, amounts)
    net, losses = cover.through_claims(paid, risks, tally.losses, jnp)
    tally = tally._replace(
        paid=tally.paid + _sums_by_risk(risks, paid, len(tally.paid)),
        retained=tally.retained + _sums_by_risk(risks, net, len(tally.paid)),
        losses=added(tally.losses, losses),
        largest=jnp.maximum(tally.largest, net.max()),
    )
    return tally, net


@_tally.register
def _(process: PooledClaims, horizon: int, cover: Cover, key: Array) -> Tally:
    def step(tally: Tally, risks: Array, amounts: Array) -> Tally:
        return _after_claims(tally, cover, risks, amounts)[0]

    return process.fold(key, step, Tally.empty(cover, jnp))


@_tally.register
def _(process: CollectiveProcess, horizon: int, cover: Cover, key: Array) -> Tally:
    def add_claims(
        state: tuple[Tally, Array | None], drawn: Drawn, excesses: Array
    ) -> tuple[Tally, Array | None]:
        tally, by_period = state
        risks, amounts = process.claims(drawn, excesses)
        tally, net = _after_claims(tally, cover, risks, amounts)
        if by_period is not None:
            by_period = jnp.asarray(by_period).at[risks, drawn.rows].add(net)
        return tally, by_period

    def step(path: Path | None, rows: Rows, tally: Tally) -> tuple[Path | None, Tally]:
        path, periods = process.periods(path, rows.key, rows.numbers)
        periods = periods._replace(wanted=rows.only(periods.wanted))
        paid = rows.only(periods.small) * cover.of_small[:, None]
        retained, losses = cover.through_small_claims(paid, tally.losses)
        tally = tally._replace(
            paid=tally.paid + paid.sum(1),
            retained=tally.retained + retained.sum(1),
            losses=added(tally.losses, losses),
        )
        start = (tally, retained if cover.has("period") else None)
        tally, by_period = process.fold(periods, add_claims, start)
        if by_period is None:
            return path, tally._replace(net=tally.retained)
        net, losses = cover.through_sums("period", by_period, tally.losses, jnp)
        return path, tally._replace(net=tally.net + net.sum(1), losses=added(tally.losses, losses))

    return over_horizon(horizon, process, key, step, Tally.empty(cover, jnp))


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
    dtype = process.sampler.log_p.dtype
    shared = ScenarioInputs(process, jax.tree.map(lambda x: np.asarray(x, dtype), cover), key)
    return map_indices(scenario, horizon, shared, indices, batch, batches)
