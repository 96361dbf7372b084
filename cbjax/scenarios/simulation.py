"""Simulated periods, whole or streamed in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sized
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from cbjax.claims.by_risk import is_by_risk
from cbjax.errors import DataError, check_count, check_work
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Key, Precision
from cbjax.laws.sampling import TABLE_ROWS, block_rows
from cbjax.margins.draws import RowBlock
from cbjax.margins.effects import NO_CONDITIONS
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.persistence import Path
from cbjax.model.process import Process, make_process
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key, folded
from cbjax.runtime.compiling import in_float64, program, with_exact_products
from cbjax.runtime.devices import Batching, batched, float_type, map_indices
from cbjax.scenarios.future import Future, Horizon, future_in_stretches, future_of
from cbjax.scenarios.stress import stressed

_BLOCKS_A_CHUNK = 16
_BLOCKS_A_STRETCH = 64
_MOST_CELLS = 10**9


def _block(
    process: Process, path: Path | None, key: Array, first: Array, index: Array
) -> tuple[Path | None, Array]:
    """Block `index` of a simulation, shape (block_rows, d). The process starts at block `first`."""
    count = block_rows(process.dim)
    rows = (index - first).astype(int) * count + jnp.arange(count)
    path, claims = process.block(path, RowBlock(folded(key, index), rows))
    return path, claims.T


@batched
def block(plan: None, shared: tuple[Process, Array, Array], index: Array) -> Array:
    """One block of rows without persistence, which depends only on the key and its index."""
    process, key, first = shared
    _, claims = _block(process, None, key, first, index)
    return claims


@jax.jit
@with_exact_products
def _next_blocks(
    process: Process, path: Path | None, key: Array, first: Array, indices: Array
) -> tuple[Path | None, Array]:
    return jax.lax.scan(lambda path, index: _block(process, path, key, first, index), path, indices)


_begin = program(brief=True)(Process.begin)


@program(brief=True)
def _in_history(process: Process, key: Array) -> Process:
    return process.in_history(key)


class _Simulation:
    """One history, drawn a stretch of rows at a time. All but the last are whole blocks."""

    def __init__(self, key: Key) -> None:
        self.key = as_key(key)
        self.blocks_done = 0
        self.path: Path | None = None

    def _in_order(self, process: Process, blocks: range) -> Iterator[np.ndarray]:
        """Each block goes on from the one before, so one device draws them all."""
        if self.path is None:
            self.path = in_float64(_begin)(process, self.key)
        first = np.uint32(blocks.start)
        step = _BLOCKS_A_CHUNK if len(blocks) >= _BLOCKS_A_CHUNK else 1
        for start in blocks[::step]:
            indices = np.arange(start, start + step, dtype=np.uint32)
            draw = in_float64(_next_blocks)
            self.path, claims = draw(process, self.path, self.key, first, indices)
            yield np.asarray(claims)[: blocks.stop - start]

    def blocks(self, process: Process, rows: int, out: np.ndarray | None) -> Iterator[np.ndarray]:
        """Chunks of shape (blocks, block_rows, d), which are also copied into any `out`."""
        count = block_rows(process.dim)
        process = process.for_blocks(count)
        blocks = range(self.blocks_done, self.blocks_done + -(-rows // count))
        self.blocks_done = blocks.stop
        if process.series.in_order:
            filled = 0
            for chunk in self._in_order(process, blocks):
                if out is not None:
                    out[filled : filled + len(chunk)] = chunk
                filled += len(chunk)
                yield chunk
            return
        batching = Batching.of(128.0 * process.cells(count), len(blocks) // 2 + 1)
        if len(blocks) >= _BLOCKS_A_CHUNK * batching.size:
            batching = batching._replace(batches=_BLOCKS_A_CHUNK)
        shared = (process, self.key, np.uint32(blocks.start))
        yield from map_indices(block, None, shared, blocks, batching, out)

    def chunks(self, process: Process, rows: int) -> Iterator[np.ndarray]:
        """The next `rows` rows, in arrays of shape (some rows, d)."""
        for blocks in self.blocks(process, rows, None):
            chunk = blocks.reshape(-1, process.risks)[:rows].copy()
            rows -= len(chunk)
            yield chunk

    def whole(self, process: Process, rows: int) -> np.ndarray:
        """The next `rows` rows, in one array."""
        count = block_rows(process.dim)
        claims = np.empty((-(-rows // count), count, process.risks), process.dtype)
        for _ in self.blocks(process, rows, claims):
            pass
        return claims.reshape(-1, process.risks)[:rows]


def _stretches(
    estimate: Estimate, horizon: Horizon, key: Array, dtype: Precision
) -> Iterator[tuple[Future, Process]]:
    """The rows and the process of each stretch of the rows."""
    futures = future_in_stretches(
        estimate, horizon, _BLOCKS_A_STRETCH * block_rows(estimate.model.dim)
    )
    rows_so_far = 0
    # The caller's precision holds between the stretches, so each step switches float64 on.
    while (future := in_float64(next)(futures, None)) is not None:
        in_float64(future.check_work)()
        rows_so_far += len(future)
        process = in_float64(future.process)(float_type(dtype), tabulate=rows_so_far >= TABLE_ROWS)
        if future.levels is not None:
            process = in_float64(_in_history)(process, key)
        yield future, process


def _table(estimate: Estimate, claims: np.ndarray, dates: pd.Index) -> pd.DataFrame:
    """Simulated claims, in the prices of the horizon."""
    if estimate.inflation.any():
        claims *= 1 + estimate.inflation
    return pd.DataFrame(claims, dates, estimate.names, copy=False)


def stream_fit(
    estimate: Estimate, horizon: Horizon, key: Key, dtype: Precision
) -> Iterator[pd.DataFrame]:
    """`Fit.stream`."""
    simulation = in_float64(_Simulation)(key)
    for future, process in _stretches(estimate, horizon, simulation.key, dtype):
        done = 0
        for chunk in simulation.chunks(process, len(future)):
            dates = future.dates(slice(done, done + len(chunk)))
            yield _table(estimate, chunk, dates)
            done += len(chunk)


def simulate(
    estimate: Estimate,
    horizon: Horizon,
    key: Key,
    given: Mapping[Any, float] | None,
    dtype: Precision,
) -> pd.DataFrame:
    """`Fit.simulate`."""
    count = len(horizon.rows) if isinstance(horizon.rows, Sized) else horizon.rows
    if isinstance(count, Real) and float(count) * estimate.model.dim > _MOST_CELLS:
        raise DataError(
            f"{count:,} periods are too many to hold at once. Use fit.stream, or cbjax simulate."
        )
    if given is not None and not is_by_risk(given):
        raise DataError(
            "given must map risks to amounts, as in {'Building': 50.0, 'Profits': 0.0}."
        )
    if given is not None and len(given):
        future = future_of(estimate, horizon)
        claims = stressed(future, as_key(key), given, float_type(dtype))
        return pd.DataFrame(claims, future.dates(), estimate.names, copy=False)
    simulation = _Simulation(key)
    tables = [
        _table(estimate, simulation.whole(process, len(future)), future.dates())
        for future, process in _stretches(estimate, horizon, simulation.key, dtype)
    ]
    return tables[0] if len(tables) == 1 else pd.concat(tables)


@in_float64
def stream(
    model: CombBernoulli, periods: int, key: Key = 0, dtype: Precision = "float64"
) -> Iterator[np.ndarray]:
    """Simulate a model's periods a chunk at a time, in bounded memory and on every device.

    Args:
        model: the model to draw from. One that has terms needs `Fit.stream` instead.
        periods: how many rows to draw in all.
        key: a whole number or a JAX key. The same key gives the same rows.
        dtype: "float64" or "float32".

    Returns:
        An iterator over arrays of claims, each of shape (rows, risks).

    Examples:
        >>> import cbjax as cb
        >>> model = cb.CombBernoulli([0.4, 0.3], cb.LogNormal(0.0, 1.0), cb.ClaytonCopula(2.0))
        >>> sum(len(chunk) for chunk in cb.stream(model, 1000))
        1000
    """
    if model.parts.unit == "claim":
        raise DataError("This model is of a ledger's claims. Use fit.stream.")
    if model.effects is not None and (model.effects.occurrence.terms or model.effects.size.terms):
        raise DataError(
            "This model has terms, so its rows need dates or covariates. Use fit.stream."
        )
    periods = check_count("periods", periods)
    check_work(periods * model.dim, "Use fewer periods.")
    wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), model.replace(names=None))
    process = make_process(wide, NO_CONDITIONS, None, periods >= TABLE_ROWS, float_type(dtype))
    return _Simulation(key).chunks(process, periods)
