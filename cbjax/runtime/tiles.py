"""Elementwise methods of laws on the host, through programs that have one shape for all data.

Values go in tiles, each from one row of their table. So no count of risks, periods or claims
reaches a shape, and a family's method is compiled once for every fit, forecast and plot.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cbjax.numerics.pytree import Array, is_traced, on_host
from cbjax.runtime.compiling import program

_WIDTH = 256
_TILES_A_CALL = 16


def _in_tiles(evaluate: Callable[[np.ndarray, np.ndarray], Array], values: Array) -> np.ndarray:
    """`evaluate(rows, tiles)` at every entry of a table. A run of equal entries counts as one."""
    values = np.asarray(values)
    if not values.size:
        return values
    is_new = np.ones(values.shape, bool)
    is_new[:, 1:] = values[:, 1:] != values[:, :-1]
    counts = is_new.sum(1)
    tile_counts = -(-counts // _WIDTH)
    rows = np.repeat(np.arange(len(values)), tile_counts)
    ranks = np.arange(len(rows)) - (tile_counts.cumsum() - tile_counts)[rows]
    is_real = np.arange(_WIDTH) < (counts[rows] - ranks * _WIDTH)[:, None]
    # A spare place repeats the entry before it, and a spare tile the last one.
    tiles = values[is_new][is_real.cumsum() - 1].reshape(is_real.shape)
    calls = np.arange(-(-len(rows) // _TILES_A_CALL) * _TILES_A_CALL).clip(max=len(rows) - 1)
    with jax.core.eval_context():  # The caller may be tracing, though these numbers are known.
        found = [evaluate(rows[some], tiles[some]) for some in calls.reshape(-1, _TILES_A_CALL)]
    distinct = np.concatenate(found)[: len(rows)][is_real]
    return distinct[is_new.cumsum() - 1].reshape(values.shape)


@program(static=2)
def _mapped(kind: type, method: str, laws: Any, tiles: Array) -> Array:
    return jax.vmap(getattr(kind, method))(laws, tiles)


@program(static=2)
def _method(kind: type, method: str, law: Any, *arguments: Array) -> Any:
    return getattr(kind, method)(law, *arguments)


def by_row(laws: Any, method: str, values: Array) -> Array:
    """A method at each row of the values, of a law whose leaves have an entry for each row."""
    if is_traced((laws, values)):
        return jax.vmap(getattr(type(laws), method))(laws, values)
    leaves, structure = jax.tree.flatten(on_host(laws))

    def evaluate(rows: np.ndarray, tiles: np.ndarray) -> Array:
        own = jax.tree.unflatten(structure, [leaf[rows] for leaf in leaves])
        return _mapped(type(laws), method, own, tiles)

    return _in_tiles(evaluate, values)


def everywhere(law: Any, method: str, values: Array) -> Array:
    """A method of one law, at values of any shape."""
    if is_traced((law, values)):
        return getattr(law, method)(values)
    flat = np.reshape(values, (1, -1))
    found = _in_tiles(lambda _, tiles: _method(type(law), method, law, tiles), flat)
    return found.reshape(np.shape(values))


def called(law: Any, method: str) -> Any:
    """A method that takes no argument, as one program."""
    if is_traced(law):
        return getattr(law, method)()
    with jax.core.eval_context():
        return on_host(_method(type(law), method, law, brief=True))
