"""Orthant log-probabilities in any dimension, by sequential conditioning on Sobol points."""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from cbjax.numerics import normal
from cbjax.numerics.pytree import Array


@cache
def _sobol(dim: int, count: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import, and not needed in three dimensions or fewer.

    return (qmc.Sobol(dim, scramble=False).random(count).T * 2**32).astype(np.uint32)


def mix(word: Array) -> Array:
    """A 32-bit hash in which every input bit moves every output bit."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def row_seed(words: Array) -> Array:
    """One hash for each row of small integers or bit patterns, shape (..., d) to (...)."""
    position = np.arange(words.shape[-1], dtype=np.uint32).reshape(*[1] * (words.ndim - 1), -1)
    return mix(mix(position + 1) + words.astype(jnp.uint32)).sum(-1, dtype=jnp.uint32)


def log_uniforms(seed: Array | int, dim: int, count: int, dtype: DTypeLike) -> Array:
    """Logs of `count` Sobol points, shape (dim, count), digitally shifted by `seed`."""
    shift = mix(mix(jnp.asarray(seed, jnp.uint32)) + jnp.arange(1, dim + 1, dtype=jnp.uint32))
    top_bits = (_sobol(dim, count) ^ shift[:, None]) >> 9
    return jnp.log((top_bits.astype(dtype) + 0.5) / 2**23)


class _Coordinate(NamedTuple):
    position: Array
    loadings: Array  # (d,): its row of the factor
    own_loading: Array
    upper: Array  # (points,)
    is_bounded: Array
    log_uniform: Array  # (points,)


def log_weights(factor: Array, upper: Array, bounded: Array, log_points: Array) -> Array:
    """Genz's estimate of P(factor @ Z <= upper, in the `bounded` coordinates) at each point.

    `factor` is lower triangular (d, d); `upper` and `log_points` are (d, points). Z is held at 0
    in the other coordinates.
    """

    def condition(draws: jax.Array, one: _Coordinate) -> tuple[jax.Array, Array]:
        """The chance that this coordinate is within its bound, and a draw of Z that keeps it so."""
        limit = (one.upper - one.loadings @ draws) / one.own_loading
        log_mass = normal.log_cdf(jnp.where(one.is_bounded, limit, 0.0))
        draw = jnp.where(one.is_bounded, -normal.score(log_mass + one.log_uniform), 0.0)
        return draws.at[one.position].set(draw), jnp.where(one.is_bounded, log_mass, 0.0)

    positions = jnp.arange(len(factor))
    coordinates = _Coordinate(positions, factor, jnp.diag(factor), upper, bounded, log_points)
    _, log_masses = lax.scan(condition, jnp.zeros_like(log_points), coordinates)
    return log_masses.sum(0)


def log_mean(log_values: Array) -> Array:
    """The log of the mean of numbers that are held as logs."""
    return jax.nn.logsumexp(log_values) - math.log(log_values.size)


def log_cdf(upper: Array, corr: Array, points: int = 1024, shifts: int = 8) -> tuple[Array, Array]:
    """log P(X <= upper) for a standard normal vector, and the standard error of that logarithm."""
    factor = jnp.linalg.cholesky(corr)
    dim = len(upper)

    def estimate(seed: Array) -> Array:
        log_points = log_uniforms(seed, dim, points, upper.dtype)
        bounds = jnp.broadcast_to(upper[:, None], log_points.shape)
        return log_mean(log_weights(factor, bounds, jnp.ones(dim, bool), log_points))

    estimates = jax.vmap(estimate)(jnp.arange(shifts, dtype=jnp.uint32))
    value = log_mean(estimates)
    return value, jnp.std(jnp.exp(estimates - value), ddof=1) / math.sqrt(shifts)
