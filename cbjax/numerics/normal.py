"""The standard normal law, accurate in both tails."""

import math

import jax.numpy as jnp

from cbjax.numerics.derivatives import elementwise
from cbjax.numerics.logspace import LOG_2, horner, log_with_excess, quick_log
from cbjax.numerics.pytree import Array, fused

LOG_ROOT_2PI = math.log(2 * math.pi) / 2

# For x >= 0, P(Z > x) exp(x^2 / 2) is a ratio of two polynomials. These minimise the largest
# relative error over that whole half-line, which is 4e-16 for float64 and 5e-8 for float32.
_FLOAT64_RATIO = (
    (
        *(0.5, 0.8026521102554611, 0.6350116047086514, 0.31905732748737864, 0.11125336323673915),
        *(0.027832902766451322, 0.004999981046163075, 6.248244719385776e-4),
        *(4.9755593896940273e-5, 1.9593859373182146e-6),
    ),
    (
        *(1.0, 2.4031887813137387, 2.687490434723964, 1.8467889097349712, 0.8664416091596259),
        *(0.29115448102640173, 0.0713231208471058, 0.012657812641132549, 0.0015711141402356785),
        *(1.247187784831248e-4, 4.911452191396202e-6),
    ),
)
_FLOAT32_RATIO = (
    (0.5, 0.4753313465, 0.2118936233, 0.05062991423, 0.00568631678),
    (1.0, 1.748549162, 1.318904947, 0.5453742839, 0.1269105789, 0.01425348242),
)


def log_pdf(x: Array) -> Array:
    """The log density."""
    return -x * x / 2 - LOG_ROOT_2PI


def _scaled_tail(x: Array) -> Array:
    """P(Z > x) exp(x^2 / 2) for x >= 0, which cannot underflow."""
    numerator, denominator = _FLOAT64_RATIO if x.dtype == jnp.float64 else _FLOAT32_RATIO
    x = jnp.minimum(x, float(jnp.finfo(x.dtype).max) ** (1 / len(denominator)))
    return fused(horner(numerator, x) / horner(denominator, x))


@elementwise(lambda _, x: [jnp.exp(log_pdf(x))])
def cdf(x: Array) -> Array:
    """P(Z <= x)."""
    tail = _scaled_tail(jnp.abs(x)) * jnp.exp(-x * x / 2)
    return jnp.where(x > 0, 1 - tail, tail)


@elementwise(lambda ratio, x: [-ratio * (x + ratio)])
def inverse_mills(x: Array) -> Array:
    """The density over P(Z <= x), which is also minus the mean of Z given that Z <= x."""
    scaled = _scaled_tail(jnp.abs(x))
    height = fused(jnp.exp(-x * x / 2))
    numerator = jnp.where(x > 0, height, 1.0) * math.exp(-LOG_ROOT_2PI)
    return numerator / jnp.where(x > 0, 1 - scaled * height, scaled)


@elementwise(lambda _, x: [inverse_mills(x)])
def log_cdf(x: Array) -> Array:
    """log P(Z <= x)."""
    scaled = _scaled_tail(jnp.abs(x))
    exponent = -x * x / 2
    tail = scaled * jnp.exp(exponent)
    # One logarithm serves both sides: of 1 - tail above 0, and of the scaled tail below.
    argument = jnp.where(x > 0, 1 - tail, scaled)
    excess = jnp.where(x > 0, -tail, scaled - 1)
    return log_with_excess(argument, excess) + jnp.where(x > 0, 0.0, exponent)


@elementwise(lambda z, log_tail: [-jnp.exp(log_tail - log_pdf(z))])
def score(log_tail: Array) -> Array:
    """The z with log P(Z > z) = log_tail."""
    is_positive = log_tail < -LOG_2
    log_smaller_tail = jnp.where(is_positive, log_tail, quick_log(-jnp.expm1(log_tail)))

    # Hastings's rational approximation to |z| is within 5e-4.
    root = fused(jnp.sqrt(-2 * log_smaller_tail))
    numerator = horner([2.515517, 0.802853, 0.010328], root)
    denominator = horner([1.0, 1.432788, 0.189269, 0.001308], root)
    guess = jnp.maximum(root - numerator / denominator, 0.0)

    # A third-order Taylor step of the inverse function makes it exact.
    scaled = _scaled_tail(guess)
    reached = quick_log(scaled) - guess * guess / 2
    hazard = fused(math.exp(-LOG_ROOT_2PI) / scaled)
    newton_step = fused((log_smaller_tail - reached) / hazard)
    log_hazard_slope = hazard - guess
    cubic = 1 + log_hazard_slope * (2 * log_hazard_slope - hazard)
    correction = 1 + newton_step * (log_hazard_slope / 2 + newton_step * cubic / 6)
    size = guess - newton_step * correction
    size = jnp.where(log_smaller_tail == -jnp.inf, jnp.inf, size)
    return jnp.where(is_positive, size, -size)
