"""Every pair's peak at once, by Newton's method in Fisher's z."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from cbjax.numerics.derivatives import slope_and_curvature
from cbjax.numerics.pytree import Array

EDGE = 4.5  # A correlation of 0.99975
_MOST_NEWTON_STEPS = 60
_LONGEST_STEP = 0.7


class Newton(NamedTuple):
    """Every pair's search, in Fisher's z."""

    z: Array
    low: Array  # The peak lies between these.
    high: Array
    information: Array
    change: Array  # The longest move in the last step
    steps: Array


def newton(values: Callable[[Array], Array], start: Array, tolerance: Array | float) -> Newton:
    """Maximise every pair's log-likelihood, by Newton steps kept inside a shrinking bracket."""

    def step(state: Newton) -> Newton:
        slope, curvature = slope_and_curvature(lambda z: values(jnp.tanh(z)), state.z)
        low = jnp.where(slope > 0, state.z, state.low)
        high = jnp.where(slope < 0, state.z, state.high)
        move = jnp.where(curvature < 0, -slope / curvature, jnp.sign(slope))
        z = jnp.clip(state.z + jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP), -EDGE, EDGE)
        z = jnp.where((z < low) | (z > high), (low + high) / 2, z)
        return Newton(z, low, high, -curvature, jnp.abs(z - state.z).max(), state.steps + 1)

    def unfinished(state: Newton) -> Array:
        return (state.change > tolerance) & (state.steps < _MOST_NEWTON_STEPS)

    edge = jnp.full_like(start, EDGE)
    first = Newton(jnp.clip(start, -EDGE, EDGE), -edge, edge, edge, edge[0], jnp.array(0))
    return lax.while_loop(unfinished, step, first)
