"""A few weighted points that stand for the rows, so that more rows do not slow an iteration.

If f is smooth, its sum over the rows' scores is a weighted sum of f at Chebyshev nodes.
"""

import math

import jax.numpy as jnp
from jax import lax

from cbjax.numerics.interpolation import chebyshev_basis, chebyshev_nodes, chebyshev_transform
from cbjax.numerics.logspace import log
from cbjax.numerics.pytree import Array


def node_grid(z: Array, counted: Array, count: int) -> tuple[Array, Array]:
    """Nodes (d, count) that span each risk's counted scores, and each score's place in [-1, 1]."""
    some = counted.any(1)
    low = jnp.where(some, jnp.where(counted, z, jnp.inf).min(1), 0.0)[:, None]
    high = jnp.where(some, jnp.where(counted, z, -jnp.inf).max(1), 0.0)[:, None]
    centre = (low + high) / 2
    half = (high - low) / 2 + 0.01
    nodes = centre + half * chebyshev_nodes(count).astype(z.dtype)[None]
    return nodes, jnp.where(counted, (z - centre) / half, 0.0)


def node_basis(position: Array, counted: Array, count: int) -> Array:
    """Each counted cell's weight on its risk's nodes, along a new first axis."""
    weight = counted.astype(position.dtype)
    if count == 1:
        return weight[None]
    basis = chebyshev_basis(position, count, weight)
    return jnp.tensordot(chebyshev_transform(count).T.astype(position.dtype), basis, 1)


def node_weights(position: Array, counted: Array, groups: Array, count: int) -> Array:
    """Weights (count, d, groups): a risk's nodes stand for its counted rows in each group."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        moments = lax.dot_general(pair[0], groups, (((1,), (1,)), ((), ())))
        return (pair[1], 2 * position * pair[1] - pair[0]), moments

    moments = lax.scan(step, (counted.astype(position.dtype), position), None, length=count)[1]
    return jnp.tensordot(chebyshev_transform(count).T.astype(position.dtype), moments, 1)


def nodes_needed(width: float, least_eigenvalue: float) -> float:
    """Nodes for about six digits. The likelihood bends on the scale of the conditional spread."""
    return 12 / math.asinh(8 * math.sqrt(max(least_eigenvalue, 1e-12)) / max(width, 0.1))


def log_gaussian_pairs(count: Array, squares: Array, products: Array, rho: Array) -> Array:
    """Summed log Gaussian copula density, from the sums of x^2 + y^2 and of x y."""
    rest = (1 - rho) * (1 + rho)
    return -(count * log(rest) + rho * (rho * squares - 2 * products) / rest) / 2
