"""Logarithms and the sums and differences of numbers held as logarithms."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.numerics.derivatives import elementwise
from cbjax.numerics.pytree import Array, fused

LOG_2 = math.log(2)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # sqrt(1 / 2) as a float64
_LEAST_VECTOR = 4096


def _library(x: Array) -> ModuleType:
    """NumPy for its own arrays, since it has nothing to compile."""
    return np if isinstance(x, np.ndarray) else jnp


def horner(coefficients: Array | Sequence[Array | float], x: Array) -> Array:
    """The sum of coefficients[k] x^k."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def vector_log(x: Array) -> Array:
    """log(x) for a positive, finite x. It cannot be differentiated.

    On a CPU, XLA calls the C library for each float64 logarithm, which keeps the whole fused loop
    from being vectorised. This is plain arithmetic: x = 2^e m, and log m = 2 atanh((m-1)/(m+1)).
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # Choose e so that m lies between sqrt(1 / 2) and sqrt(2).
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = fused((mantissa - 1) / (mantissa + 1))
    series = ratio * horner([2 / (2 * k + 1) for k in range(10)], ratio * ratio)
    return exponent.astype(jnp.int32).astype(x.dtype) * LOG_2 + series


@elementwise(lambda _, x: [1 / x])
def quick_log(x: Array) -> Array:
    """log(x), by `vector_log` if the array is long enough to repay compiling that."""
    if x.size < _LEAST_VECTOR:
        return jnp.log(x)
    at_the_ends = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), vector_log(x), at_the_ends)


def log_with_excess(x: Array, excess: Array) -> Array:
    """log(x), given `excess` = x - 1 too, which near 1 the caller knows more exactly."""
    rounding = excess - (x - 1)
    return quick_log(x) + jnp.where((x > 0.5) & (x < 2), rounding, 0.0)


@elementwise(lambda value, x: [-jnp.exp(x - value)])
def _log1mexp(x: Array) -> Array:
    return log_with_excess(fused(-jnp.expm1(x)), -jnp.exp(x))


def log1mexp(x: Array) -> Array:
    """log(1 - e^x) for x <= 0."""
    if _library(x) is jnp:
        return _log1mexp(x)
    with np.errstate(all="ignore"):
        return np.where(x > -LOG_2, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def log_expm1(x: Array) -> Array:
    """log(e^x - 1) for x > 0."""
    return x + log1mexp(-x)


def log_exponential_cdf(log_x: Array) -> Array:
    """log(1 - exp(-x)) from log x, for any x that a logarithm can hold."""
    # Below e^-36, 1 - exp(-x) is x to rounding. Above e^6.5 it is 1.
    xp = _library(log_x)
    inner = xp.clip(log_x, -36.0, 6.5)
    return log1mexp(-fused(xp.exp(inner))) + xp.where(log_x < -36, log_x + 36, 0)


def log_minus_log1mexp(x: Array) -> Array:
    """log(-log(1 - e^x)) for x < 0: the inverse of `log_exponential_cdf`."""
    xp = _library(x)
    return xp.log(-log1mexp(xp.maximum(x, -36.0))) + xp.where(x < -36, x + 36, 0)


def masked_logsumexp(values: Array, mask: Array) -> Array:
    """Log-sum-exp over the last axis where `mask` holds; very negative, not -inf, if nowhere."""
    return jax.nn.logsumexp(jnp.where(mask, values, -1e30), axis=-1)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    xp = _library(x)
    small = xp.abs(x) < 0.01
    safe = xp.where(small, 1.0, x)
    series = horner([1 / (k + 1) for k in range(9)], -xp.where(small, x, 0.0))
    log = np.log1p(safe) if xp is np else log_with_excess(1 + safe, safe)
    return xp.where(small, series, log / safe)


def expm1_ratio(x: Array) -> Array:
    """(e^x - 1) / x, smooth through 0."""
    small = jnp.abs(x) < 0.01
    safe = jnp.where(small, 1.0, x)
    series = horner([1 / math.factorial(k + 1) for k in range(7)], jnp.where(small, x, 0.0))
    return jnp.where(small, series, jnp.expm1(safe) / safe)
