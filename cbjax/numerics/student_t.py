"""Student's t law in log space, twice differentiable in the degrees of freedom.

In y = sign(x) sqrt(df log(1 + x^2 / df)) the density is a normal one times a slowly varying factor,
K exp(-y^2 / 2) sqrt(s / (1 - e^-s)) with s = y^2 / df. One short rule integrates it for every df.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.numerics import normal
from cbjax.numerics.derivatives import elementwise, slope_of
from cbjax.numerics.gamma import log_gamma_ratio
from cbjax.numerics.interpolation import chebyshev_basis, chebyshev_nodes, chebyshev_transform
from cbjax.numerics.logspace import expm1_ratio, log, log1mexp, log1p, log1p_ratio
from cbjax.numerics.pytree import Array
from cbjax.numerics.quadrature import DEPTH, gauss_legendre, newton_root

# Quantiles are expanded in log(1 + z^2 / _KNEE), for normal scores z up to 40.
_TERMS, _KNEE = 44, 6.0
_REACH = math.log1p(40**2 / _KNEE)


def log_radial(df: Array, distance: Array, dim: Array) -> Array:
    """Log density of a standard t vector in `dim` dimensions at this squared distance."""
    constant = log_gamma_ratio(df / 2, dim / 2) - dim * normal.LOG_ROOT_2PI
    return constant - (df + dim) / 2 * log1p(distance / df)


def _tail_quadrature(df: Array, y: Array) -> Array:
    reach = 2 * DEPTH / (jnp.sqrt(y * y + 2 * DEPTH) + y)
    offset, weights = gauss_legendre(0.0, lax.stop_gradient(reach), 24)
    s = (y[None] + offset) ** 2 / df[None]
    terms = weights * jnp.exp(-offset * (y[None] + offset / 2)) * jnp.sqrt(-s / jnp.expm1(-s))
    return normal.log_pdf(y) + log(terms.sum(0))


def _tail_slopes(value: Array, df: Array, y: Array) -> list[Array]:
    hazard = jnp.exp(normal.log_pdf(y) - value) * lax.rsqrt(expm1_ratio(-y * y / df))
    return [slope_of(lambda df: _tail_quadrature(df, y), df), -hazard]


@elementwise(_tail_slopes)
def _log_tail_in_y(df: Array, y: Array) -> Array:
    """log(P(Y > y) / K) for y >= 0."""
    return _tail_quadrature(df, y)


@jax.jit
def log_cdf(df: Array, x: Array) -> Array:
    df, x, constant = jnp.broadcast_arrays(df, x, log_gamma_ratio(df / 2, 0.5))
    size = jnp.where(x > 0, x, -x)  # Unlike abs, it takes the same side of 0 as the choice below.
    small = constant + _log_tail_in_y(df, size * jnp.sqrt(log1p_ratio(x * x / df)))
    return jnp.where(x > 0, log1mexp(small), small)


@jax.jit
def quantile_expansion(df: Array) -> Array:
    """Chebyshev coefficients of y / z, an even function of the normal score z. `df` is a scalar."""
    nodes = np.sqrt(_KNEE * np.expm1(_REACH * (chebyshev_nodes(_TERMS) + 1) / 2))
    z = jnp.asarray(nodes, df.dtype)
    target = normal.log_cdf(-z) - log_gamma_ratio(df / 2, 0.5)
    y = newton_root(lambda y: _log_tail_in_y(df, y) - target, z, 5)
    return jnp.asarray(chebyshev_transform(_TERMS), df.dtype) @ (y / z)


@jax.jit
def from_normal(df: Array, z: Array) -> Array:
    """The t value with the same tail probability as the normal score z. `df` is a scalar."""
    df = jnp.asarray(df, z.dtype)
    position = 2 * jnp.minimum(log1p(z * z / _KNEE) / _REACH, 1.0) - 1
    y = z * jnp.tensordot(quantile_expansion(df), chebyshev_basis(position, _TERMS), 1)
    # Squares of the result, and their derivatives, must not overflow.
    s = jnp.minimum(y * y / df, 0.45 * math.log(jnp.finfo(z.dtype).max))
    return y * jnp.sqrt(expm1_ratio(s))


def score(df: Array, log_tail: Array) -> Array:
    """The x with log P(T > x) = log_tail. `df` is a scalar."""
    return from_normal(df, normal.score(log_tail))
