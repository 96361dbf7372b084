"""A few weighted points that stand for the rows, so that more rows do not slow an iteration.

If f is smooth, its sum over the rows' scores is a weighted sum of f at Chebyshev nodes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from cbjax.numerics.interpolation import chebyshev_basis, chebyshev_nodes, chebyshev_transform
from cbjax.numerics.pytree import Array

_MARGIN = 0.01  # Beyond the scores at each end, so that equal scores still span an interval


class NodeGrid(NamedTuple):
    """Chebyshev nodes over each risk's scores."""

    nodes: Array  # (d, count)
    position: Array  # (d, rows): each counted score's place in [-1, 1], and 0 for the others


class _Recurrence(NamedTuple):
    """Two successive Chebyshev polynomials at every cell's position, (d, rows) each."""

    current: Array
    following: Array


class Span(NamedTuple):
    """The interval that each risk's nodes cover. Both arrays are (d, 1)."""

    centre: Array
    half_width: Array

    @classmethod
    def between(cls, low: Array, high: Array) -> "Span":
        return cls((low + high) / 2, (high - low) / 2 + _MARGIN)

    def nodes(self, count: int) -> Array:
        """`count` Chebyshev nodes for each risk: (d, count)."""
        standard = chebyshev_nodes(count).astype(self.centre.dtype)
        return self.centre + self.half_width * standard[None]

    def position(self, z: Array, counted: Array) -> Array:
        """Each counted score's place in [-1, 1], and 0 for the others: (d, rows)."""
        return jnp.where(counted, (z - self.centre) / self.half_width, 0.0)


def spanning(z: Array, counted: Array) -> Span:
    """The interval over each risk's counted scores `z` (d, rows)."""
    least = jnp.where(counted, z, jnp.inf).min(1, keepdims=True)
    greatest = jnp.where(counted, z, -jnp.inf).max(1, keepdims=True)
    some = least <= greatest
    return Span.between(jnp.where(some, least, 0.0), jnp.where(some, greatest, 0.0))


def node_grid(z: Array, counted: Array, count: int, span: Span | None = None) -> NodeGrid:
    """`count` nodes for each risk. By default they span those of its scores `z` that count."""
    span = span or spanning(z, counted)
    return NodeGrid(span.nodes(count), span.position(z, counted))


def _on_nodes(by_degree: Array) -> Array:
    """Weights on the nodes from sums of Chebyshev polynomials, both along the first axis."""
    transform = chebyshev_transform(len(by_degree)).T.astype(by_degree.dtype)
    return jnp.tensordot(transform, by_degree, 1)


def node_basis(position: Array, counted: Array, count: int) -> Array:
    """Each counted cell's weight on its risk's nodes: (count, d, rows)."""
    weight = counted.astype(position.dtype)
    if count == 1:
        return weight[None]
    return _on_nodes(chebyshev_basis(position, count, weight))


def node_weights(position: Array, counted: Array, groups: Array, count: int) -> Array:
    """Weights (count, d, groups): a risk's nodes stand for its counted rows in each group.

    `groups` (groups, rows) weighs the rows. This is `node_basis(...) @ groups.T`, taken a degree
    at a time so that the basis is never held whole.
    """
    over_rows = (((1,), (1,)), ((), ()))

    def next_degree(polynomials: _Recurrence, _: None) -> tuple[_Recurrence, Array]:
        moments = lax.dot_general(polynomials.current, groups, over_rows)
        # T_(n+2)(x) = 2 x T_(n+1)(x) - T_n(x)
        after = 2 * position * polynomials.following - polynomials.current
        return _Recurrence(polynomials.following, after), moments

    lowest = _Recurrence(counted.astype(position.dtype), position)
    _, moments = lax.scan(next_degree, lowest, None, length=count, unroll=2)
    return _on_nodes(moments)


def nodes_needed(width: float, least_eigenvalue: float) -> float:
    """Nodes for about six digits, over scores that span `width`.

    The likelihood bends on the scale of the conditional spread. Interpolation gains a factor of
    exp(asinh(distance / width)) a node, where the distance to a singularity is a few such spreads.
    """
    conditional_spread = math.sqrt(max(least_eigenvalue, 1e-12))
    log_gain_per_node = math.asinh(8 * conditional_spread / max(width, 0.1))
    log_gain_wanted = 12
    return log_gain_wanted / log_gain_per_node


def log_gaussian_pairs(count: Array, squares: Array, products: Array, rho: Array) -> Array:
    """The log Gaussian copula density, summed over `count` points (x, y).

    `squares` is their sum of x^2 + y^2, and `products` their sum of x y.
    """
    determinant = (1 - rho) * (1 + rho)
    return -(count * jnp.log(determinant) + rho * (rho * squares - 2 * products) / determinant) / 2
