"""Gauss-Legendre rules, and the window in which a log-concave integrand matters."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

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


def integral(
    integrand: Callable[[Array], Array], lower: Array | float, upper: Array, count: int
) -> Array:
    """Gauss-Legendre integrals, elementwise in the limits. The nodes come on a new first axis."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    width = upper - lower
    start = jnp.broadcast_to(lower, jnp.shape(width))
    values = integrand(start[None] + leading((nodes + 1) / 2, width) * width[None])
    # As a sum, this would be fused with the integrand into a loop that a CPU does not vectorise.
    weights = (weights / 2).astype(values.dtype)
    return width * jnp.tensordot(weights, values, 1, precision=lax.Precision.HIGHEST)


def log_integral(log_integrand: Callable[[Array], Array], edges: Array, count: int) -> Array:
    """Log of the integral from edges[0] to edges[-1], with `count` nodes between neighbours."""
    edges = lax.stop_gradient(edges)
    nodes, weights = gauss_legendre(edges[:-1], edges[1:], count)
    values = log_integrand(nodes.ravel())
    peak = lax.stop_gradient(values.max())
    return peak + jnp.log(jnp.sum(weights.ravel() * jnp.exp(values - peak)))


class Window(NamedTuple):
    """The interval in which a function is within DEPTH of its maximum, and where that is."""

    left: Array
    peak: Array
    right: Array


def concave_window(
    function: Callable[[Array], Array], lower: Array, upper: Array, zooms: int, points: int
) -> Window:
    """The window of a concave function within [lower, upper], by repeated grid search.

    Each of the `zooms` lays `points` over the window, and shrinks it to those that are high.
    """

    def zoom(_: int, window: Window) -> Window:
        step = (window.right - window.left) / (points - 1)
        grid = window.left + step * jnp.arange(points, dtype=step.dtype)
        values = function(grid)
        high = values >= values.max() - DEPTH
        first_high = jnp.where(high, grid, window.right).min()
        last_high = jnp.where(high, grid, window.left).max()
        return Window(
            left=jnp.maximum(window.left, first_high - step),
            peak=jnp.where(values == values.max(), grid, window.left).max(),
            right=jnp.minimum(window.right, last_high + step),
        )

    return lax.fori_loop(0, zooms, zoom, Window(left=lower, peak=lower, right=upper))
