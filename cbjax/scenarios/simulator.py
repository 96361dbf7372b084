"""One scenario as compiled code, and blocks of them. It knows the policies' terms and no treaty."""

from collections.abc import Callable, Iterator
from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.margins.draws import Carry, RowBlock, Singles
from cbjax.model.event_process import EventProcess
from cbjax.model.persistence import Path
from cbjax.model.process import PooledProcess, Process
from cbjax.numerics.pytree import Array
from cbjax.numerics.ragged import Filling, Marked
from cbjax.numerics.random import folded
from cbjax.runtime.compiling import bucket
from cbjax.runtime.devices import Batching, batched, compile_ahead, map_indices
from cbjax.scenarios.block import NO_LOSSES, Block, Kept, Losses
from cbjax.scenarios.cover import Cover

_BYTES_A_CELL = 96.0
_COPIES = 4  # Of what is listed, which loops carry
_LONG_RUN = 2**12  # In a shorter one, larger batches would be left too empty to pay.
_BATCHES_A_CALL = 32
_BYTES_A_CALL = 2**22  # Larger results come from fresh pages of memory, which are slow to fill.
_MOST_SUMMED_APART = 8  # For so few risks, sums are quicker than a scatter.
_LISTED_PERIODS = 1 / 8  # The share of the periods that a scenario first has room for
_MOST_BUSY = 1 / 4  # With more scenarios than this short of room, the others get more at once.


def over_horizon(
    horizon: int,
    process: Process,
    key: Array,
    step: Callable[[Path | None, RowBlock, Carry], tuple[Path | None, Carry]],
    carry: Carry,
) -> Carry:
    """Take `step` on each block of the rows in turn."""
    blocks, block_rows = process.blocks_of(horizon)
    path = process.begin(key)
    if blocks == 1:
        rows = np.arange(block_rows)
        in_horizon = None if block_rows == horizon else rows < horizon
        return step(path, RowBlock(key, rows, in_horizon), carry)[1]

    def one_block(state: tuple[Path | None, Carry], index: Array) -> tuple[object, None]:
        numbers = index * block_rows + jnp.arange(block_rows)
        rows = RowBlock(folded(key, index), numbers, numbers < horizon)
        return step(state[0], rows, state[1]), None

    (_, carry), _ = lax.scan(jax.checkpoint(one_block), (path, carry), jnp.arange(blocks))
    return carry


class Plan(NamedTuple):
    """The rows of a scenario, and how many claims and periods it has room to list."""

    horizon: int
    claims: int = 0
    periods: int = 0

    @classmethod
    def of(cls, process: Process, horizon: int, kept: Kept) -> "Plan":
        """Room to spare costs far less than the compilation that a busy scenario would need."""
        claims, periods = process.listed_in(horizon)
        claims = bucket(int(3 * claims + 12 * claims**0.5) + 16) if claims else 0
        if kept.periods > 0:
            periods = min(bucket(int(_LISTED_PERIODS * periods), 32), periods)
        return cls(horizon, claims * (kept.claims < np.inf), periods * (kept.periods < np.inf))

    def widened(self, process: Process, claims: int, periods: int) -> "Plan":
        """A plan with room for so many, in one of few sizes."""
        _, usual = process.listed_in(self.horizon)
        claims = self.claims if claims <= self.claims else 4 ** -(-claims.bit_length() // 2)
        if periods > self.periods:
            return Plan(self.horizon, claims, usual if periods <= usual else bucket(2 * periods))
        return Plan(self.horizon, claims, self.periods)


class Shared(NamedTuple):
    """What all the scenarios of a run have in common."""

    process: Process
    cover: Cover
    kept: Kept
    key: Array


class Tally(NamedTuple):
    """A scenario so far. For several, each array has a first axis for them."""

    rest: Array  # As in a `Block`, as are the next two
    largest: Array
    weight: Array
    claims: Filling  # Every claim's row, risk and amount, which is 0 unless it is kept
    periods: Filling  # The row of each kept period, and each risk's lump in it


def _sums_by_risk(risks: Array, values: Array, count: int) -> Array:
    if count > _MOST_SUMMED_APART:
        return jax.ops.segment_sum(values, risks, count)
    return jnp.where(risks[None] == jnp.arange(count)[:, None], values[None], 0).sum(1)


def _with_claims(
    tally: Tally, shared: Shared, claims: Singles, first_row: Array | int
) -> tuple[Tally, Array, Array]:
    """The tally with some claims listed; and the payments on those, and on the others."""
    paid = shared.cover.payments_of(claims.columns, claims.amounts)
    listed = jnp.where(paid > shared.kept.claims, paid, 0.0)
    others = jnp.where(paid > shared.kept.claims, 0.0, paid)
    rows = first_row + claims.rows
    tally = tally._replace(
        claims=tally.claims.with_items(claims.is_claim, rows, claims.columns, listed),
        largest=jnp.maximum(tally.largest, others.max()),
    )
    return tally, listed, others


def _with_claims_alone(tally: Tally, shared: Shared, claims: Singles, row: Array | int) -> Tally:
    """Add claims to a scenario that lists no periods."""
    tally, _, others = _with_claims(tally, shared, claims, row)
    return tally._replace(rest=tally.rest + _sums_by_risk(claims.columns, others, len(tally.rest)))


def _with_periods(tally: Tally, shared: Shared, lumps: Array, sums: Array, rows: Array) -> Tally:
    """Add the payments (risks, rows) that are not listed singly, in periods with these sums."""
    is_kept = sums > shared.kept.periods
    if room := min(tally.periods.capacity, len(sums)):
        marked = Marked.of(is_kept)
        ranks = jnp.arange(room, dtype=jnp.int32)
        places = marked.positions(ranks)
        periods = tally.periods.with_items(
            ranks < marked.total, jnp.asarray(rows)[places], lumps.T[places]
        )
        tally = tally._replace(periods=periods._replace(filled=tally.periods.filled + marked.total))
        lumps = jnp.where(is_kept[None], 0.0, lumps)
    if shared.process.unit != "claim":
        tally = tally._replace(largest=jnp.maximum(tally.largest, (sums * ~is_kept).max()))
    return tally._replace(rest=tally.rest + lumps.sum(1))


@singledispatch
def _tally(process: Process, plan: Plan, shared: Shared, tally: Tally) -> Tally:
    def step(path: Path | None, rows: RowBlock, tally: Tally) -> tuple[Path | None, Tally]:
        path, periods = process.periods(path, rows)
        lumps = shared.cover.payments(periods.totals)
        sums = lumps.sum(0)

        def add_alone(tally: Tally, claims: Singles) -> Tally:
            return _with_claims_alone(tally, shared, claims, rows.numbers[0])

        def add(state: tuple[Tally, Array, Array], claims: Singles) -> tuple[Tally, Array, Array]:
            tally, listed, others = _with_claims(state[0], shared, claims, rows.numbers[0])
            lumps = jnp.asarray(state[1]).at[claims.columns, claims.rows].add(others)
            return tally, lumps, jnp.asarray(state[2]).at[claims.rows].add(listed + others)

        if plan.periods:
            tally, lumps, sums = process.fold(periods, add, (tally, lumps, sums))
        else:
            tally = process.fold(periods, add_alone, tally)
        tally = tally._replace(weight=tally.weight * process.series.weight(path))
        return path, _with_periods(tally, shared, lumps, sums, rows.numbers)

    return over_horizon(plan.horizon, process, shared.key, step, tally)


@_tally.register
def _(process: EventProcess, plan: Plan, shared: Shared, tally: Tally) -> Tally:
    def step(tally: Tally, numbers: Array, events: Array) -> Tally:
        paid = shared.cover.payments(events)
        return _with_periods(tally, shared, paid, paid.sum(0), numbers)

    return process.fold_events(shared.key, step, tally)


@_tally.register
def _(process: PooledProcess, plan: Plan, shared: Shared, tally: Tally) -> Tally:
    def step(tally: Tally, claims: Singles) -> Tally:
        return _with_claims_alone(tally, shared, claims, 0)

    return process.fold_horizon(shared.key, step, tally)


@batched
def scenario(plan: Plan, shared: Shared, index: Array) -> Tally:
    """Scenario `index`, which depends on that and the key alone."""
    key = folded(shared.key, index)
    process = shared.process.in_history(key)
    process = process.replace(series=process.series.numbered(index))
    rest = jnp.zeros_like(shared.cover.limit)
    claims = Filling.empty(plan.claims, jnp.int32, jnp.int32, rest.dtype)
    periods = Filling.empty(plan.periods, jnp.int32, np.dtype((rest.dtype, rest.shape)))
    empty = Tally(rest, rest[0], rest[0] + 1, claims, periods)
    return _tally(process, plan, shared._replace(key=key), empty)


def _listed_claims(claims: Filling) -> Losses:
    rows, risks, amounts = (np.ravel(array) for array in claims.arrays)
    places = np.flatnonzero(amounts > 0)
    scenarios = places // claims.arrays[0].shape[1]
    return Losses.of(scenarios, rows[places], risks[places], amounts[places])


def _listed_periods(periods: Filling, are_lumps: bool) -> Losses:
    rows, amounts = periods.arrays
    places = np.flatnonzero(np.arange(rows.shape[1]) < periods.filled[:, None])
    amounts = np.reshape(amounts, (rows.size, -1)).take(places, axis=0)
    cells = np.flatnonzero(amounts > 0)
    period = cells // amounts.shape[1]
    places = places[period]
    risks = cells - period * amounts.shape[1]
    rows, scenarios = np.take(rows, places), places // rows.shape[1]
    return Losses.of(scenarios, rows, risks, amounts.take(cells), are_lumps)


def _block(plan: Plan, tally: Tally, numbers: np.ndarray, are_lumps: bool) -> Block:
    claims = _listed_claims(tally.claims) if plan.claims else NO_LOSSES
    periods = _listed_periods(tally.periods, are_lumps) if plan.periods else NO_LOSSES
    weights, rest, largest = (np.array(x, float) for x in (tally.weight, tally.rest, tally.largest))
    return Block(numbers, weights, rest, largest, Losses.merged([claims, periods]))


def _readied(plan: Plan, shared: Shared, usual_count: int) -> tuple[Shared, Batching]:
    process, cover, kept, key = shared
    blocks, block_rows = process.blocks_of(plan.horizon)
    # Several blocks of rows are drawn in turn, but what they list is held all at once.
    listed = 16 * (plan.claims + 2) + 8 * (plan.periods + 2) * process.risks
    working = _BYTES_A_CELL * process.cells(plan.horizon) / blocks + _COPIES * listed
    lists_claims = process.unit == "claim" and not isinstance(process, PooledProcess)
    caches = 4 if usual_count >= _LONG_RUN and not lists_claims else 1
    batching = Batching.of(working, usual_count, caches)
    batches = _BYTES_A_CALL // (batching.size * listed) if blocks == 1 else 1
    batching = batching._replace(batches=int(np.clip(batches, 1, _BATCHES_A_CALL)))
    cover, kept = jax.tree.map(lambda x: np.asarray(x, process.dtype), (cover, kept))
    return Shared(process.for_blocks(block_rows), cover, kept, key), batching


def tallies(plan: Plan, shared: Shared, numbers: np.ndarray, usual_count: int) -> Iterator[Tally]:
    """These scenarios, in chunks. Calls with the same `usual_count` share their compiled code."""
    shared, batching = _readied(plan, shared, usual_count)
    return map_indices(scenario, plan, shared, numbers, batching)


def prepare_tallies(plan: Plan, shared: Shared, usual_count: int) -> None:
    """Start to compile `tallies`."""
    compile_ahead(scenario, plan, *_readied(plan, shared, usual_count))


def blocks(plan: Plan, shared: Shared, numbers: np.ndarray, usual_count: int) -> Iterator[Block]:
    """These scenarios, in any order. One that lacks room is drawn again with more."""
    while len(numbers):
        busy = numbers[:0]
        done = most_claims = most_periods = 0
        for tally in tallies(plan, shared, numbers, usual_count):
            own = numbers[done : done + len(tally.largest)]
            done += len(own)
            block = _block(plan, tally, own, shared.process.unit == "claim")
            claims = np.asarray(tally.claims.filled) * (plan.claims > 0)
            is_busy = (claims > plan.claims) | np.asarray(tally.periods.filled > plan.periods)
            yield block.take(np.flatnonzero(~is_busy)) if is_busy.any() else block
            busy = np.append(busy, own[is_busy])
            most_claims = max(most_claims, int(claims.max()))
            most_periods = max(most_periods, int(tally.periods.filled.max()))
            if len(busy) > _MOST_BUSY * done:
                break
        numbers = np.append(busy, numbers[done:])
        plan = plan.widened(shared.process, most_claims, most_periods)
