"""Negative binomial counts with mean m and variance m + c m^2, smooth through the Poisson law.

Such a count is Poisson given a gamma factor on its mean. The claims beyond an amount x then have
the same law with the mean m S(x), so the largest claim exceeds x with the chance that that count is
not 0.
"""

import jax.numpy as jnp
import numpy as np
from scipy import special

from cbjax.numerics.logspace import expm1_ratio, log1mexp, log1p_ratio
from cbjax.numerics.pytree import Array, fused, namespace, stored

MOST_LOG_MEAN = 30.0
_LOG_RARE = -36.0  # Below this log mean, the chance of a claim is the mean, to rounding.
_MOST_HAZARD = 665.0  # The chance of no claim is then still a float64.


def log_chance_of_any(log_mean: Array, dispersion: Array) -> Array:
    """log(1 - (1 + c m)^(-1 / c))."""
    xp = namespace((log_mean, dispersion))
    mean = fused(xp.exp(xp.clip(log_mean, _LOG_RARE, MOST_LOG_MEAN)))
    hazard = stored(xp.minimum(mean * log1p_ratio(dispersion * mean), _MOST_HAZARD))
    return log1mexp(-hazard) + xp.where(log_mean < _LOG_RARE, log_mean - _LOG_RARE, 0)


def mean_at(log_chance: Array, dispersion: Array) -> Array:
    """The inverse of `log_chance_of_any`, as the mean itself."""
    hazard = -log1mexp(jnp.minimum(log_chance, -jnp.finfo(log_chance.dtype).tiny))
    return hazard * expm1_ratio(dispersion * hazard)


def log_count_terms(counts: Array, log_mean: Array, dispersion: Array) -> Array:
    """The log-probability of each count, less the `log_rank_terms` of its claims."""
    mean = jnp.exp(jnp.minimum(log_mean, MOST_LOG_MEAN))
    growth = dispersion * mean
    return counts * (log_mean - jnp.log1p(growth)) - mean * log1p_ratio(growth)


def log_rank_terms(ranks: Array, dispersion: Array) -> Array:
    """The gamma functions of a count's probability, as a product over its claims from rank 0."""
    return jnp.log1p(ranks * dispersion) - jnp.log1p(ranks)


def further_rate(beyond: Array, dispersion: Array) -> Array:
    """The mean of the gamma factor, given that the largest claim has the mean `beyond` above it."""
    return (1 + dispersion) / (1 + dispersion * beyond)


def further_variance(dispersion: Array) -> Array:
    """The variance of that factor over its squared mean, whatever the largest claim."""
    return dispersion / (1 + dispersion)


def least_dispersion_information(mean: Array, dispersion: Array) -> Array:
    """A little under what a count is expected to say of the dispersion; exactly that at 0.

    What the counts did say may be nothing, as where no period has two claims.
    """
    return mean**2 / (2 * (1 + dispersion) * (1 + dispersion * mean) ** 2)


def mid_distribution(counts: Array, mean: np.ndarray, dispersion: Array) -> np.ndarray:
    """The middle of each count's step in its distribution function, whose mean is a half."""
    shape = 1 / np.maximum(dispersion, 1e-9)[:, None]  # That is Poisson, to within rounding.
    success = mean / (shape + mean)
    at_most = special.betaincc(counts + 1, shape, success)
    below = np.where(counts > 0, special.betaincc(np.maximum(counts, 1), shape, success), 0.0)
    return (at_most + below) / 2
