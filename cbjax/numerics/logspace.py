"""Logarithms and the sums and differences of numbers held as logarithms."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.numerics.derivatives import elementwise
from cbjax.numerics.pytree import Array

LOG_2 = math.log(2)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # sqrt(1 / 2) as a float64


def horner(coefficients: Array | Sequence[Array | float], x: Array) -> Array:
    """The sum of coefficients[k] x^k."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log(x: Array, excess: Array | None = None) -> Array:
    """log(x) in float64, given x - 1 where the caller knows it more exactly than x.

    On a CPU, XLA calls the C library for each float64 logarithm, which keeps the whole fused loop
    from being vectorised. This is plain arithmetic: x = 2^e m, and log m = 2 atanh((m-1)/(m+1)).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # Choose e so that m lies between sqrt(1 / 2) and sqrt(2). `fraction` is m - 1.
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    fraction = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    if excess is not None:
        fraction = jnp.where(exponent == 0, excess, fraction)
    ratio = fraction / (2 + fraction)
    series = ratio * horner([2 / (2 * k + 1) for k in range(10)], ratio * ratio)
    value = exponent.astype(jnp.int32).astype(x.dtype) * LOG_2 + series
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def _worth_vectorising(x: Array) -> bool:
    """On a small array, compiling the arithmetic would take longer than it could ever save."""
    return x.dtype == jnp.float64 and x.size > 512


@elementwise(lambda _, x: [1 / x])
def log(x: Array) -> Array:
    """`jnp.log`, but faster on large float64 arrays."""
    return _log(x) if _worth_vectorising(x) else jnp.log(x)


@elementwise(lambda _, x: [1 / (1 + x)])
def log1p(x: Array) -> Array:
    """`jnp.log1p`, but faster on large float64 arrays."""
    return _log(1 + x, x) if _worth_vectorising(x) else jnp.log1p(x)


@elementwise(lambda value, x: [-jnp.exp(x - value)])
def log1mexp(x: Array) -> Array:
    """log(1 - e^x) for x <= 0."""
    if _worth_vectorising(x):
        return _log(-jnp.expm1(x), -jnp.exp(x))
    return jnp.where(x > -LOG_2, jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


def log_expm1(x: Array) -> Array:
    """log(e^x - 1) for x > 0."""
    return x + log1mexp(-x)


def log_exponential_cdf(log_x: Array) -> Array:
    """log(1 - exp(-x)) from log x, for any x that a logarithm can hold."""
    # Below e^-36, 1 - exp(-x) is x to rounding. Above e^6.5 it is 1.
    inner = jnp.clip(log_x, -36.0, 6.5)
    return log1mexp(-jnp.exp(inner)) + jnp.where(log_x < -36, log_x + 36, 0)


def log_minus_log1mexp(x: Array) -> Array:
    """log(-log(1 - e^x)) for x < 0: the inverse of `log_exponential_cdf`."""
    return log(-log1mexp(jnp.maximum(x, -36.0))) + jnp.where(x < -36, x + 36, 0)


def masked_logsumexp(values: Array, mask: Array) -> Array:
    """Log-sum-exp over the last axis where `mask` holds; very negative, not -inf, if nowhere."""
    return jax.nn.logsumexp(jnp.where(mask, values, -1e30), axis=-1)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    small = jnp.abs(x) < 0.01
    safe = jnp.where(small, 1.0, x)
    series = horner([1 / (k + 1) for k in range(9)], -jnp.where(small, x, 0.0))
    return jnp.where(small, series, log1p(safe) / safe)


def expm1_ratio(x: Array) -> Array:
    """(e^x - 1) / x, smooth through 0."""
    small = jnp.abs(x) < 0.01
    safe = jnp.where(small, 1.0, x)
    series = horner([1 / math.factorial(k + 1) for k in range(7)], jnp.where(small, x, 0.0))
    return jnp.where(small, series, jnp.expm1(safe) / safe)
