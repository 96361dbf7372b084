"""Simulated periods as NumPy arrays: streamed in bounded memory, or under a stress scenario."""

from collections.abc import Hashable, Iterator, Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.capital.outlook import Outlook
from cbjax.errors import DataError, check_count, listing
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.effects import Conditions
from cbjax.model.persistence import Path, State
from cbjax.model.process import Process, claims_at, make_process, schedule
from cbjax.model.sampling import TABLE_ROWS
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64, program, with_exact_products
from cbjax.runtime.devices import batch_size, float_type, map_indices

_BLOCKS_A_CHUNK = 16
_MOST_CELLS = 10**9


def _block(process: Process, path: Path | None, key: Array, index: Array) -> tuple[Any, Array]:
    count = process.sampler.block_rows
    rows = index.astype(int) * count + jnp.arange(count)
    path, claims = process.block(path, jax.random.fold_in(key, index), rows)
    return path, claims.T


def block(_: None, shared: tuple[Process, Array], index: Array) -> Array:
    """Shape (block_rows, d). Without memory, block i depends only on the key and i."""
    process, key = shared
    return _block(process, None, key, index)[1]


@jax.jit
@with_exact_products
def _next_blocks(process: Process, path: Path | None, key: Array, indices: Array) -> Any:
    return jax.lax.scan(lambda path, index: _block(process, path, key, index), path, indices)


_begin = program(brief=True)(Process.begin)


def _in_order(process: Process, key: Array, blocks: int) -> Iterator[np.ndarray]:
    """One history. Each block goes on from the one before, so one device draws them all."""
    path = in_float64(_begin)(process, key)
    step = _BLOCKS_A_CHUNK if blocks >= _BLOCKS_A_CHUNK else 1
    for start in range(0, blocks, step):
        indices = np.arange(start, start + step, dtype=np.uint32)
        path, claims = in_float64(_next_blocks)(process, path, key, indices)
        yield np.asarray(claims)


def _blocks(process: Process, key: Array, periods: int, out: Any = None) -> Iterator[np.ndarray]:
    """Chunks of shape (blocks, block_rows, d)."""
    count = process.sampler.block_rows
    blocks = -(-periods // count)
    if process.persistence is not None:
        return _in_order(process, key, blocks)
    batch = min(batch_size(128.0 * count * process.dim), 1 << blocks.bit_length() - 1)
    batches = _BLOCKS_A_CHUNK if blocks >= _BLOCKS_A_CHUNK * batch else 1
    return map_indices(block, None, (process, key), range(blocks), batch, batches, out)


def _process(
    model: Any, periods: int, conditions: Conditions, state: State | None, dtype: Any
) -> Process:
    wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), model)
    return make_process(wide, conditions, state, periods >= TABLE_ROWS, float_type(dtype))


@in_float64
def stream_rows(
    model: CombBernoulli,
    periods: int,
    conditions: Conditions,
    state: State | None,
    key: Any,
    dtype: Any,
) -> Iterator[np.ndarray]:
    chunks = _blocks(_process(model, periods, conditions, state, dtype), as_key(key), periods)

    def trimmed(remaining: int) -> Iterator[np.ndarray]:
        for chunk in chunks:
            rows = chunk.reshape(-1, model.dim)[:remaining].copy()
            remaining -= len(rows)
            yield rows

    return trimmed(periods)


def stream(
    model: CombBernoulli, periods: int, key: Any = 0, dtype: Any = "float64"
) -> Iterator[np.ndarray]:
    """Yield `periods` simulated rows in arrays of shape (rows, d), using every device."""
    if model.effects is not None and (model.effects.occurrence.terms or model.effects.size.terms):
        raise DataError(
            "This model has terms, so its rows need dates or covariates. Use fit.stream."
        )
    return stream_rows(model, check_count("periods", periods), Conditions(), None, key, dtype)


@program(static=3)
def _given(
    rows: int,
    exact: tuple[bool, ...],
    below: tuple[bool, ...],
    model: CombBernoulli,
    conditions: Conditions,
    amounts: Array,
    key: Array,
) -> Array:
    log_tail = model.cells(amounts[:, None], conditions).log_tail

    def draw(key: Array, count: int, log_tail: Array) -> Array:
        return model.copula.sample_given(key, count, log_tail, np.array(exact), np.array(below))

    if log_tail.shape[1] == 1:
        drawn = draw(key, rows, log_tail[:, 0])
    else:
        each = (jax.random.split(key, rows), log_tail.T)
        drawn = jax.lax.map(lambda row: draw(row[0], 1, row[1])[:, 0], each, batch_size=64).T
    now = schedule(model, conditions)
    return claims_at(model.severity, now, drawn - now.log_p).T


def _stated_amounts(
    model: CombBernoulli, given: Mapping[Hashable, float], conditions: Conditions
) -> np.ndarray:
    names = list(model.names or range(model.dim))
    amounts = np.full(model.dim, np.nan)
    for name, amount in given.items():
        if name not in names:
            raise DataError(
                f"given names the unknown risk {name!r}. The risks are {listing(names)}."
            )
        if not isinstance(amount, Real) or not 0 <= float(amount) < np.inf:
            raise DataError(
                f"given[{name!r}] must be an amount, or 0 for no claim, not {amount!r}."
            )
        amounts[names.index(name)] = amount
    covered = (
        conditions.log_exposure is None or (conditions.log_exposure[amounts > 0] > -np.inf).all()
    )
    if (
        not covered
        or not np.isfinite(model.log_margins(jnp.asarray(amounts[:, None]), conditions)).all()
    ):
        raise DataError(
            "The model gives this scenario no chance: an amount is beyond its severity's upper "
            "end, under its floor or without exposure, or 0 for a risk with p = 1. Change it."
        )
    return amounts


def _stressed(
    model: CombBernoulli, ahead: Outlook, key: Array, given: Any, dtype: Any
) -> np.ndarray:
    if ahead.state is not None:
        raise DataError(
            "given draws each row on its own, from one period's law, so it cannot follow on from "
            "the history. Add history=False."
        )
    amounts = _stated_amounts(model, given, ahead.conditions)
    periods = len(ahead.index)
    claims = np.tile(amounts, (periods, 1)).astype(float_type(dtype))
    free = np.isnan(amounts)
    step = min(1 << (periods - 1).bit_length(), 2**14)
    exact = tuple((amounts > 0).tolist())
    below = tuple((amounts == 0).tolist())
    bare = model.replace(names=None)
    for start in range(0, periods if free.any() else 0, step):
        conditions = ahead.conditions.take(start + np.arange(step))
        drawn = _given(
            step, exact, below, bare, conditions, amounts, jax.random.fold_in(key, start)
        )
        claims[start : start + step, free] = np.asarray(drawn)[: periods - start, free]
    return claims


def simulate(model: CombBernoulli, ahead: Outlook, key: Any, given: Any, dtype: Any) -> np.ndarray:
    periods = len(ahead.index)
    key = as_key(key)
    if periods * model.dim > _MOST_CELLS:
        raise DataError(
            f"{periods:,} periods are too many to hold at once. Use fit.stream, or cbjax simulate."
        )
    if given is not None and not hasattr(given, "items"):
        raise DataError(
            "given must map risks to amounts, as in {'Building': 50.0, 'Profits': 0.0}."
        )
    if given is not None and len(given):
        return _stressed(model, ahead, key, given, dtype)
    process = _process(model, periods, ahead.conditions, ahead.state, dtype)
    if process.persistence is not None:
        return np.concatenate(list(_blocks(process, key, periods))).reshape(-1, model.dim)[:periods]
    count = process.sampler.block_rows
    claims = np.empty((-(-periods // count), count, model.dim), float_type(dtype))
    for _ in _blocks(process, key, periods, claims):
        pass
    return claims.reshape(-1, model.dim)[:periods]
