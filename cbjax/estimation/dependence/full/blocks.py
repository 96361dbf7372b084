"""Sums over some of a table's rows, a block at a time, so that no count of rows reaches a shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.numerics.derivatives import tangent_plane
from cbjax.numerics.pytree import Array, Tree

_MOST_BLOCKS = 16  # In a whole table, however many rows it has
_LEAST_BLOCK = 64


class Members(NamedTuple):
    """The positions of some rows, followed by enough padding to fill any last block."""

    rows: Array  # (table's rows + a block,): -1 for padding
    total: Array

    @classmethod
    def of(cls, mask: Array) -> "Members":
        """The rows in which `mask` holds, in order."""
        size = max(len(mask) // _MOST_BLOCKS, _LEAST_BLOCK)
        capacity = len(mask) + size
        ranks = jnp.cumsum(mask, dtype=jnp.int32)
        places = jnp.where(mask, ranks - 1, capacity)
        rows = jnp.full(capacity, -1, jnp.int32)
        rows = rows.at[places].set(jnp.arange(len(mask), dtype=jnp.int32), mode="drop")
        return cls(rows, ranks[-1])

    def fold(self, width: int, add: Callable[[Tree, Array], Tree], start: Tree) -> Tree:
        """Apply `add(total, rows)` to each block. `width` is the table's number of rows."""
        size = len(self.rows) - width

        def add_block(index: Array, total: Tree) -> Tree:
            return add(total, lax.dynamic_slice_in_dim(self.rows, index * size, size))

        blocks = lax.div(self.total + (size - 1), jnp.int32(size))
        return lax.fori_loop(jnp.int32(0), blocks, add_block, start)

    def summed(
        self, like: Array, of_block: Callable[[Any, Array], Array], parameters: Any
    ) -> Array:
        """The sum of `of_block(parameters, rows)` over the blocks, with a first derivative only.

        `like` is an array of the table, which gives its width and its precision.

        JAX cannot differentiate backward through a loop of unknown length. So each block gives its
        own gradient, and the result is the linear function with the summed value and gradient.
        """
        fixed = lax.stop_gradient(parameters)

        def add(total: tuple[Array, Any], rows: Array) -> tuple[Array, Any]:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(of_block)(fixed, rows))

        nothing = (jnp.zeros((), like.dtype), jax.tree.map(jnp.zeros_like, fixed))
        value, gradient = self.fold(like.shape[-1], add, nothing)
        return tangent_plane(value, gradient, parameters)
