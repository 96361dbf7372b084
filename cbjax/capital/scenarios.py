"""One scenario as compiled code: each risk's payments, summed over the horizon."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.capital.cover import Cover
from cbjax.model.persistence import Path
from cbjax.model.process import Process
from cbjax.model.sampling import BLOCK_CELLS
from cbjax.numerics.pytree import Array
from cbjax.runtime.devices import batch_size, map_indices

# From a path, a key and the numbers of some rows, to the path after them and values (k, rows).
DrawBlock = Callable[[Path | None, Array, Array], tuple[Path | None, Array]]
_BYTES_A_CELL = 96.0
_BATCHES_A_CALL = 16


def sum_over_horizon(horizon: int, process: Process, key: Array, draw: DrawBlock) -> Array:
    """The values that `draw` gives, summed over the rows. Long horizons go in blocks."""
    blocks = -(-horizon * process.dim // BLOCK_CELLS)
    block_rows = -(-horizon // blocks)
    path = process.begin(key)
    if blocks == 1:
        _, values = draw(path, key, jnp.arange(block_rows))
        return values.sum(1)

    def one_block(path: Path | None, index: Array) -> tuple[Path | None, Array]:
        rows = index * block_rows + jnp.arange(block_rows)
        path, values = draw(path, jax.random.fold_in(key, index), rows)
        return path, jnp.where((rows < horizon)[None], values, 0.0).sum(1)

    _, sums = lax.scan(jax.checkpoint(one_block), path, jnp.arange(blocks))
    return sums.sum(0)


class ScenarioInputs(NamedTuple):
    """What all the scenarios share."""

    process: Process
    cover: Cover
    key: Array


def scenario(horizon: int, shared: ScenarioInputs, index: Array) -> Array:
    """Scenario `index`: each risk's payments, and then each layer's loss."""

    def draw(path: Path | None, key: Array, rows: Array) -> tuple[Path | None, Array]:
        path, claims = shared.process.block(path, key, rows)
        return path, shared.cover.per_period(claims)

    return sum_over_horizon(horizon, shared.process, jax.random.fold_in(shared.key, index), draw)


def totals(
    process: Process, horizon: int, cover: Cover, key: Array, indices: Sequence[int]
) -> Iterator[np.ndarray]:
    """Chunks of shape (scenarios, d + layers). Scenario i depends only on the key and i."""
    cells = horizon * process.dim
    count = len(indices)
    batch = batch_size(_BYTES_A_CELL * min(cells, BLOCK_CELLS))
    batch = min(batch, 1 << (count - 1).bit_length())
    batches = _BATCHES_A_CALL if cells <= BLOCK_CELLS else 1
    dtype = process.sampler.log_p.dtype
    shared = ScenarioInputs(process, jax.tree.map(lambda x: np.asarray(x, dtype), cover), key)
    return map_indices(scenario, horizon, shared, indices, batch, batches)
