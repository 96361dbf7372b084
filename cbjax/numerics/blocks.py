"""Sums over some of a table's rows, a block at a time, so that no count of rows reaches a shape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from cbjax.numerics.derivatives import tangent_plane
from cbjax.numerics.pytree import Array, Pytree, Tree

_MOST_BLOCKS = 16  # In a whole table, however many rows it has
_LEAST_BLOCK = 64


def _block_size(width: int) -> int:
    return max(width // _MOST_BLOCKS, _LEAST_BLOCK)


class Members(Pytree):
    """Some rows of a table, with something for each of them.

    Attributes:
        values: arrays whose last axis runs over the members, and then over enough padding to
            fill any last block.
        total: how many members there are.
        size: the rows in a block.
    """

    static = ("size",)

    def __init__(self, values: Any, total: Array, size: int) -> None:
        self.values = values
        self.total = total
        self.size = size

    @classmethod
    def of(cls, mask: Array) -> "Members":
        """The positions of the rows in which `mask` holds, in order. Padding is row 0."""
        size = _block_size(len(mask))
        capacity = -(-len(mask) // size) * size
        ranks = jnp.cumsum(mask, dtype=jnp.int32)
        places = jnp.where(mask, ranks - 1, capacity)
        positions = jnp.arange(len(mask), dtype=jnp.int32)
        rows = jnp.zeros(capacity, jnp.int32).at[places].set(positions, mode="drop")
        return cls(rows, ranks[-1], size)

    def _each_block(self, step: Callable[[Tree, Any, Array], Tree], start: Tree) -> Tree:
        def next_block(index: Array, carried: Tree) -> Tree:
            first = index * self.size
            block = jax.tree.map(
                lambda part: lax.dynamic_slice_in_dim(part, first, self.size, -1), self.values
            )
            return step(carried, block, first)

        blocks = lax.div(self.total + (self.size - 1), jnp.int32(self.size))
        return lax.fori_loop(jnp.int32(0), blocks, next_block, start)

    def _are_real(self, first: Array) -> Array:
        return first + jnp.arange(self.size, dtype=jnp.int32) < self.total

    def mapped(self, function: Callable[[Any, Array], Any], like: Any) -> "Members":
        """The same rows, holding `function(block, is_real)`. `like` has its results' form."""
        capacity = jax.tree.leaves(self.values)[0].shape[-1]

        def fill(filled: Any, block: Any, first: Array) -> Any:
            results = function(block, self._are_real(first))
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first, -1),
                filled,
                results,
            )

        blank = jax.tree.map(lambda part: jnp.zeros((*part.shape[:-1], capacity), part.dtype), like)
        return self.replace(values=self._each_block(fill, blank))

    def summed(self, function: Callable[[Any, Array], Tree], zero: Tree) -> Tree:
        """The sum of `function(block, is_real)`, which can be differentiated in forward mode."""

        def add(total: Tree, block: Any, first: Array) -> Tree:
            return jax.tree.map(jnp.add, total, function(block, self._are_real(first)))

        return self._each_block(add, zero)

    def summed_with_gradient(
        self, function: Callable[[Any, Any, Array], Array], parameters: Any, dtype: DTypeLike
    ) -> Array:
        """The sum of `function(parameters, block, is_real)`, with a first derivative only.

        JAX cannot differentiate backward through a loop of unknown length. So each block gives its
        own gradient, and the result is the linear function with the summed value and gradient.
        """
        fixed = lax.stop_gradient(parameters)
        zero = (jnp.zeros((), dtype), jax.tree.map(jnp.zeros_like, fixed))
        value, gradient = self.summed(partial(jax.value_and_grad(function), fixed), zero)
        return tangent_plane(value, gradient, parameters)
