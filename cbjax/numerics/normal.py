"""The standard normal law, accurate in both tails."""

import math

import jax.numpy as jnp
from jax import lax

from cbjax.numerics.derivatives import elementwise
from cbjax.numerics.logspace import LOG_2, horner, log, log1mexp, log1p
from cbjax.numerics.pytree import Array

LOG_ROOT_2PI = math.log(2 * math.pi) / 2
# Mills's ratio P(Z > x) / pdf(x) is this series in 1 / x^2, over x.
_MILLS_SERIES = [1.0, -1.0, 3.0, -15.0, 105.0, -945.0, 10395.0]


def log_pdf(x: Array) -> Array:
    """The log density."""
    return -x * x / 2 - LOG_ROOT_2PI


def cdf(x: Array) -> Array:
    """P(Z <= x)."""
    return lax.erfc(-x * math.sqrt(0.5)) / 2


def _log_small_tail(x: Array, tail: Array) -> Array:
    """log P(Z > x) for x >= 0, given that probability, which may have underflowed."""
    far = x > (30 if x.dtype == jnp.float64 else 10)
    inverse = 1 / jnp.maximum(x, 1.0)
    mills = inverse * horner(_MILLS_SERIES, inverse * inverse)
    return log(jnp.where(far, mills, tail)) + jnp.where(far, log_pdf(x), 0)


@elementwise(lambda value, x: [jnp.exp(log_pdf(x) - value)])
def log_cdf(x: Array) -> Array:
    """log P(Z <= x)."""
    tail = cdf(-jnp.abs(x))
    return jnp.where(x > 0, log1p(-tail), _log_small_tail(jnp.abs(x), tail))


@elementwise(lambda z, log_tail: [-jnp.exp(log_tail - log_pdf(z))])
def score(log_tail: Array) -> Array:
    """The z with log P(Z > z) = log_tail."""
    is_positive = log_tail < -LOG_2
    log_smaller_tail = jnp.where(is_positive, log_tail, log1mexp(log_tail))

    # Hastings's rational approximation to |z| is within 5e-4.
    root = jnp.sqrt(-2 * log_smaller_tail)
    numerator = horner([2.515517, 0.802853, 0.010328], root)
    denominator = horner([1.0, 1.432788, 0.189269, 0.001308], root)
    guess = root - numerator / denominator

    # A third-order Taylor step of the inverse function makes it exact.
    reached = _log_small_tail(guess, cdf(-guess))
    hazard = jnp.where(guess > 1e3, guess, jnp.exp(log_pdf(guess) - reached))
    newton_step = (log_smaller_tail - reached) / hazard
    log_hazard_slope = hazard - guess
    cubic = 1 + log_hazard_slope * (2 * log_hazard_slope - hazard)
    correction = 1 + newton_step * (log_hazard_slope / 2 + newton_step * cubic / 6)
    size = guess - newton_step * correction
    size = jnp.where(log_smaller_tail == -jnp.inf, jnp.inf, size)
    return jnp.where(is_positive, size, -size)
