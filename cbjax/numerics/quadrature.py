"""Gauss-Legendre rules, and the window in which a log-concave integrand matters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.numerics.logspace import log
from cbjax.numerics.pytree import Array

# An integrand is ignored where it is below e^-DEPTH times its peak.
DEPTH = 32.0


def leading(values: Array | range, like: Array) -> Array:
    """A vector of `like`'s type, laid along a new axis in front of `like`'s axes."""
    return jnp.asarray(values, jnp.result_type(like)).reshape(-1, *[1] * jnp.ndim(like))


def gauss_legendre(lower: Array | float, upper: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights on [lower, upper], along a new first axis."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    nodes = (nodes + 1) / 2
    weights = weights / 2
    width = upper - lower
    start = jnp.broadcast_to(lower, jnp.shape(width))
    return start[None] + leading(nodes, width) * width[None], leading(weights, width) * width[None]


def log_integral(log_integrand: Callable[[Array], Array], edges: Array, count: int) -> Array:
    """Log of the integral from edges[0] to edges[-1], with `count` nodes between neighbours."""
    edges = lax.stop_gradient(edges)
    nodes, weights = gauss_legendre(edges[:-1], edges[1:], count)
    values = log_integrand(nodes.ravel())
    peak = lax.stop_gradient(values.max())
    return peak + log(jnp.sum(weights.ravel() * jnp.exp(values - peak)))


def concave_window(
    function: Callable[[Array], Array], lower: Array, upper: Array, zooms: int, points: int
) -> tuple[Array, Array, Array]:
    """(left, peak, right): where in the bounds a concave function is within DEPTH of its top."""

    def zoom(_: int, window: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, _peak, right = window
        step = (right - left) / (points - 1)
        grid = left + step * jnp.arange(points, dtype=step.dtype)
        values = function(grid)
        high = values >= values.max() - DEPTH
        return (
            jnp.maximum(left, jnp.where(high, grid, right).min() - step),
            jnp.where(values == values.max(), grid, left).max(),
            jnp.minimum(right, jnp.where(high, grid, left).max() + step),
        )

    return lax.fori_loop(0, zooms, zoom, (lower, lower, upper))


def newton_root(residual: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """Elementwise root of a monotone convex or concave function, differentiated implicitly."""

    def solve(function: Callable[[Array], Array], guess: Array) -> Array:
        def step(_: int, x: Array) -> Array:
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            return x - value / slope

        return lax.fori_loop(0, steps, step, guess)

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        return y / linear(jnp.ones_like(y))

    return lax.custom_root(residual, lax.stop_gradient(start), solve, divide)
