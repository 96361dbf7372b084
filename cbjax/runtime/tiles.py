"""Elementwise methods of laws on the host, through programs that have one shape for all data.

Values go in tiles, each from one row of their table. So no count of risks, periods or claims
reaches a shape, and a family's method is compiled once for every fit, forecast and plot. A family
that is slow to compile may offer SciPy's version, which serves unless it underflows.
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
    # A spare place repeats the entry before it.
    tiles = values[is_new][is_real.cumsum() - 1].reshape(is_real.shape)
    distinct = np.asarray(evaluate(rows, tiles))[is_real]
    return distinct[is_new.cumsum() - 1].reshape(values.shape)


def _in_calls(evaluate: Callable[[np.ndarray], Array], count: int) -> np.ndarray:
    """`evaluate(numbers)` for so many tiles, a few at a time. A spare one repeats the last."""
    numbers = np.arange(-(-count // _TILES_A_CALL) * _TILES_A_CALL).clip(max=count - 1)
    with jax.core.eval_context():  # The caller may be tracing, though these numbers are known.
        found = [evaluate(some) for some in numbers.reshape(-1, _TILES_A_CALL)]
    return np.concatenate(found)[:count]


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
    # A subclass may have another law, so it inherits no such method.
    by_scipy = vars(type(laws)).get(f"_{method}_by_scipy")

    def of_rows(rows: np.ndarray) -> Any:
        return jax.tree.unflatten(structure, [leaf[rows] for leaf in leaves])

    @np.errstate(all="ignore")
    def evaluate(rows: np.ndarray, tiles: np.ndarray) -> Array:
        if by_scipy and np.isfinite(found := by_scipy(of_rows(rows), tiles)).all():
            return found
        return _in_calls(
            lambda some: _mapped(type(laws), method, of_rows(rows[some]), tiles[some]), len(rows)
        )

    return _in_tiles(evaluate, values)


def everywhere(law: Any, method: str, values: Array) -> Array:
    """A method of one law, at values of any shape."""
    if is_traced((law, values)):
        return getattr(law, method)(values)

    def evaluate(_: np.ndarray, tiles: np.ndarray) -> Array:
        return _in_calls(lambda some: _method(type(law), method, law, tiles[some]), len(tiles))

    return _in_tiles(evaluate, np.reshape(values, (1, -1))).reshape(np.shape(values))


def called(law: Any, method: str) -> Any:
    """A method that takes no argument, as one program."""
    if is_traced(law):
        return getattr(law, method)()
    with jax.core.eval_context():
        return on_host(_method(type(law), method, law, brief=True))
