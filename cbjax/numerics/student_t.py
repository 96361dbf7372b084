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
_TERMS = 44
_KNEE = 6.0
_PAIR_NODES = 48
_PAIR_DEPTH = 24.0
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


def _log_growth(df: Array, h: Array, k: Array, rho: Array) -> Array:
    """log of the bivariate probability's growth as the correlation rises from -1 to rho.

    In t = atanh(rho) it grows at the rate (1 + Q / df)^(-df / 2) sech(t) / 2 pi, where Q is the
    squared distance (h^2 + k^2) / 2 + A e^2t + B e^-2t, with A = (h-k)^2 / 4 and B = (h+k)^2 / 4.
    """
    a = (h - k) ** 2 / 4 + 1e-18
    b = (h + k) ** 2 / 4 + 1e-18
    base = (h * h + k * k) / 2
    end = jnp.arctanh(rho)
    scale = df + base + 2 * jnp.sqrt(a * b)
    # The integrand is log-concave, and peaks where sech does unless Q holds it back.
    reach = scale / (df + 1)
    flat = jnp.minimum(log(b / reach), log(b / a) / 2), jnp.maximum(log(reach / a), log(b / a) / 2)
    peak = jnp.minimum(jnp.clip(0.0, flat[0] / 2, flat[1] / 2), end)
    least = a * jnp.exp(2 * peak) + b * jnp.exp(-2 * peak)
    level = least + (df + base + least) * jnp.expm1(2 * _PAIR_DEPTH / df)
    root = level + jnp.sqrt(jnp.maximum(level * level - 4 * a * b, 0.0))
    low = jnp.maximum(log(2 * b / root) / 2, jnp.minimum(peak, 0.0) - _PAIR_DEPTH)
    peak, least, low, dead = lax.stop_gradient((peak, least, low, log(root / (2 * a)) / 2))
    high = jnp.minimum(dead, end)  # The slope in df is differentiated again, also in rho.
    # Nodes thin out away from the peak, as the integrand dies.
    u, weights = gauss_legendre(jnp.arcsinh(low - peak), jnp.arcsinh(high - peak), _PAIR_NODES)
    stretch = jnp.exp(u)
    growth = jnp.exp(peak[None] + (stretch - 1 / stretch) / 2)
    y = growth * growth
    excess = (a[None] * y + b[None] / y - least[None]) / (df + base + least)[None]
    terms = weights * (stretch + 1 / stretch) * jnp.exp(-df[None] / 2 * log1p(excess))
    total = (terms * growth / (1 + y)).sum(0) / math.tau
    return log(total) - df / 2 * log1p((base + least) / df)


def _log_start(df: Array, h: Array, k: Array) -> Array:
    """log P(-k < T <= h): the bivariate probability at a correlation of -1."""
    inside, outside = log_cdf(df[None], jnp.stack([jnp.minimum(h, k), -jnp.maximum(h, k)]))
    overlap = outside < inside
    return jnp.where(overlap, inside + log1mexp(jnp.where(overlap, outside - inside, -1.0)), -1e30)


def _pair_value(df: Array, h: Array, k: Array, rho: Array) -> Array:
    edge = 1 - 4 * jnp.finfo(rho.dtype).eps
    return jnp.logaddexp(_log_start(df, h, k), _log_growth(df, h, k, jnp.clip(rho, -edge, edge)))


def _pair_slopes(value: Array, df: Array, h: Array, k: Array, rho: Array) -> list[Array]:
    own = jnp.stack([h, k])
    other = jnp.stack([k, h])
    rest = (1 - rho) * (1 + rho)
    scale = jnp.sqrt(rest[None] * (df[None] + own * own) / (df[None] + 1))
    given = log_cdf(df[None] + 1, (other - rho[None] * own) / scale)
    faces = jnp.exp(log_radial(df[None], own * own, jnp.ones_like(own)) + given - value[None])
    distance = (h * h - 2 * rho * h * k + k * k) / rest
    corner = jnp.exp(-df / 2 * log1p(distance / df) - value) * lax.rsqrt(rest) / math.tau
    return [slope_of(lambda df: _pair_value(df, h, k, rho), df), *faces, corner]


@elementwise(_pair_slopes)
def log_cdf2(df: Array, h: Array, k: Array, rho: Array) -> Array:
    """log P(X <= h, Y <= k) for a standard t pair at correlation rho."""
    return jnp.minimum(_pair_value(df, h, k, rho), 0.0)
