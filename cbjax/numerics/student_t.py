"""Student's t law in log space, twice differentiable in the degrees of freedom.

In y = sign(x) sqrt(df log(1 + x^2 / df)) the density is a normal one times a slowly varying factor,
K exp(-y^2 / 2) sqrt(s / (1 - e^-s)) with s = y^2 / df. One short rule integrates it for every df.
Functions are elementwise unless they say otherwise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from cbjax.numerics import normal
from cbjax.numerics.derivatives import elementwise, slope_of
from cbjax.numerics.gamma import log_gamma_ratio
from cbjax.numerics.interpolation import chebyshev_nodes, nested_series, nested_transform
from cbjax.numerics.logspace import expm1_ratio, log1mexp, log1p_ratio
from cbjax.numerics.pytree import Array
from cbjax.numerics.quadrature import DEPTH, gauss_legendre

# Quantiles are expanded in log(1 + z^2 / _KNEE), for normal scores z up to 40.
_SIDE = 7  # The expansion has its square of terms.
_KNEE = 6.0
_REACH = math.log1p(40**2 / _KNEE)
# The bivariate integrand is ignored where it is below e^-_PAIR_DEPTH times its peak.
_PAIR_DEPTH = 24.0
_PAIR_NODES = 48


def log_radial(df: Array, distance: Array, dim: Array) -> Array:
    """Log density of a standard t vector in `dim` dimensions at this squared distance."""
    constant = log_gamma_ratio(df / 2, dim / 2) - dim * normal.LOG_ROOT_2PI
    return constant - (df + dim) / 2 * jnp.log1p(distance / df)


def _tail_quadrature(df: Array, y: Array) -> Array:
    """log(P(Y > y) / K), integrated out to where the normal factor has fallen by e^-DEPTH."""
    reach = 2 * DEPTH / (jnp.sqrt(y * y + 2 * DEPTH) + y)
    offset, weights = gauss_legendre(0.0, lax.stop_gradient(reach), 24)  # (nodes, ...)
    normal_factor = jnp.exp(-offset * (y[None] + offset / 2))  # Relative to its value at y
    s = (y[None] + offset) ** 2 / df[None]
    slow_factor = jnp.sqrt(-s / jnp.expm1(-s))
    return normal.log_pdf(y) + jnp.log((weights * normal_factor * slow_factor).sum(0))


def _hazard(log_tail: Array, df: Array, y: Array) -> Array:
    """Minus the slope in y of `log_tail`, which is the result of `_tail_quadrature`."""
    return jnp.exp(normal.log_pdf(y) - log_tail) * lax.rsqrt(expm1_ratio(-y * y / df))


def _tail_slopes(value: Array, df: Array, y: Array) -> list[Array]:
    """The derivatives in df, through the quadrature, and in y."""
    return [slope_of(lambda df: _tail_quadrature(df, y), df), -_hazard(value, df, y)]


@elementwise(_tail_slopes)
def _log_tail_in_y(df: Array, y: Array) -> Array:
    """log(P(Y > y) / K) for y >= 0."""
    return _tail_quadrature(df, y)


@jax.jit
def log_cdf(df: Array, x: Array) -> Array:
    """log P(T <= x)."""
    df, x, log_k = jnp.broadcast_arrays(df, x, log_gamma_ratio(df / 2, 0.5))
    size = jnp.where(x > 0, x, -x)  # Unlike abs, it takes the same side of 0 as the choice below.
    y = size * jnp.sqrt(log1p_ratio(x * x / df))
    log_smaller_tail = log_k + _log_tail_in_y(df, y)
    return jnp.where(x > 0, log1mexp(log_smaller_tail), log_smaller_tail)


def _root_slopes(y: Array, df: Array, target: Array, start: Array) -> list[Array]:
    """The root's derivatives, by the implicit function theorem."""
    in_df, in_y = _tail_slopes(target, df, y)
    return [-in_df / in_y, 1 / in_y, jnp.zeros_like(y)]


@elementwise(_root_slopes)
def _y_with_log_tail(df: Array, target: Array, start: Array) -> Array:
    """The inverse of `_log_tail_in_y`, by Newton's method."""

    def newton_step(_: int, y: Array) -> Array:
        log_tail = _tail_quadrature(df, y)
        return y + (log_tail - target) / _hazard(log_tail, df, y)

    return lax.fori_loop(0, 5, newton_step, start)


@jax.jit
def quantile_expansion(df: Array) -> Array:
    """Chebyshev coefficients of y / z, an even function of the normal score z. `df` is a scalar."""
    nodes = np.sqrt(_KNEE * np.expm1(_REACH * (chebyshev_nodes(_SIDE**2) + 1) / 2))
    z = jnp.asarray(nodes, df.dtype)
    # At each node, solve P(Y > y) = P(Z > z) for y.
    target = special.log_ndtr(-nodes).astype(df.dtype) - log_gamma_ratio(df / 2, 0.5)
    y = _y_with_log_tail(df, target, z)
    return (jnp.asarray(nested_transform(_SIDE), df.dtype) @ (y / z)).reshape(_SIDE, _SIDE)


@jax.jit
def from_normal(df: Array, z: Array, expansion: Array | None = None) -> Array:
    """The t value with the same tail probability as the normal score z.

    `df` is a scalar, and `expansion` is its `quantile_expansion`, if that is at hand.
    """
    df = jnp.asarray(df, z.dtype)
    expansion = quantile_expansion(df) if expansion is None else expansion
    position = 2 * jnp.minimum(jnp.log1p(z * z / _KNEE) / _REACH, 1.0) - 1
    y = z * nested_series(expansion, position)
    # Squares of the result, and their derivatives, must not overflow.
    s = jnp.minimum(y * y / df, 0.45 * math.log(jnp.finfo(z.dtype).max))
    return y * jnp.sqrt(expm1_ratio(s))  # x^2 = df (e^s - 1)


def score(df: Array, log_tail: Array) -> Array:
    """The x with log P(T > x) = log_tail. `df` is a scalar."""
    return from_normal(df, normal.score(log_tail))


class _PairWindow(NamedTuple):
    """Where the integrand of `_log_growth` matters, in t."""

    low: Array
    peak: Array
    high: Array
    at_peak: Array  # The value of a e^2t + b e^-2t there


def _pair_window(df: Array, a: Array, b: Array, base: Array, end: Array) -> _PairWindow:
    # The integrand is log-concave. Its factor in Q is nearly flat between two values of 2t, on
    # either side of the one that minimises Q.
    least_total = df + base + 2 * jnp.sqrt(a * b)  # df + Q at that minimum
    tolerated = least_total / (df + 1)
    minimiser = jnp.log(b / a) / 2
    flat_from = jnp.minimum(jnp.log(b / tolerated), minimiser)
    flat_to = jnp.maximum(jnp.log(tolerated / a), minimiser)
    # So the integrand peaks as near to 0, the peak of sech, as that stretch and `end` allow.
    peak = jnp.minimum(jnp.clip(0.0, flat_from / 2, flat_to / 2), end)
    at_peak = a * jnp.exp(2 * peak) + b * jnp.exp(-2 * peak)

    # It has died beyond the roots of the quadratic a e^2t + b e^-2t = cutoff, or where sech has.
    cutoff = at_peak + (df + base + at_peak) * jnp.expm1(2 * _PAIR_DEPTH / df)
    root = cutoff + jnp.sqrt(jnp.maximum(cutoff * cutoff - 4 * a * b, 0.0))
    low = jnp.maximum(jnp.log(2 * b / root) / 2, jnp.minimum(peak, 0.0) - _PAIR_DEPTH)
    high = jnp.log(root / (2 * a)) / 2
    window = lax.stop_gradient(_PairWindow(low, peak, high, at_peak))
    # `end` keeps its derivative, since the slope in df is differentiated again in rho.
    return window._replace(high=jnp.minimum(window.high, end))


def _log_growth(df: Array, h: Array, k: Array, rho: Array) -> Array:
    """Log of the bivariate probability's growth as the correlation rises from -1 to rho.

    In t = atanh(rho) it grows at the rate (1 + Q / df)^(-df / 2) sech(t) / 2 pi. Here Q is the
    squared Mahalanobis distance of (h, k), which is base + a e^2t + b e^-2t.
    """
    a = (h - k) ** 2 / 4 + 1e-18
    b = (h + k) ** 2 / 4 + 1e-18
    base = (h * h + k * k) / 2
    low, peak, high, at_peak = _pair_window(df, a, b, base, jnp.arctanh(rho))

    # With t = peak + sinh(u), the nodes thin out as the integrand dies. Arrays are (nodes, ...).
    u, weights = gauss_legendre(jnp.arcsinh(low - peak), jnp.arcsinh(high - peak), _PAIR_NODES)
    exp_u = jnp.exp(u)
    exp_t = jnp.exp(peak[None] + (exp_u - 1 / exp_u) / 2)
    exp_2t = exp_t * exp_t
    rise_in_q = a[None] * exp_2t + b[None] / exp_2t - at_peak[None]
    relative_height = jnp.exp(-df[None] / 2 * jnp.log1p(rise_in_q / (df + base + at_peak)[None]))
    terms = weights * (exp_u + 1 / exp_u) * relative_height  # With 2 cosh(u) = 2 dt / du
    integral = (terms * exp_t / (1 + exp_2t)).sum(0) / math.tau  # With sech(t) / 2
    return jnp.log(integral) - df / 2 * jnp.log1p((base + at_peak) / df)


def _log_start(df: Array, h: Array, k: Array) -> Array:
    """log P(-k < T <= h): the bivariate probability at a correlation of -1."""
    # By symmetry, take the interval whose ends have the smaller probabilities.
    ends = jnp.stack([jnp.minimum(h, k), -jnp.maximum(h, k)])
    to_right_end, to_left_end = log_cdf(df[None], ends)
    has_mass = to_left_end < to_right_end
    log_ratio = jnp.where(has_mass, to_left_end - to_right_end, -1.0)
    return jnp.where(has_mass, to_right_end + log1mexp(log_ratio), -1e30)


def _pair_value(df: Array, h: Array, k: Array, rho: Array) -> Array:
    edge = 1 - 4 * jnp.finfo(rho.dtype).eps
    return jnp.logaddexp(_log_start(df, h, k), _log_growth(df, h, k, jnp.clip(rho, -edge, edge)))


def _pair_slopes(value: Array, df: Array, h: Array, k: Array, rho: Array) -> list[Array]:
    """The derivatives of `value` = log P in df, h, k and rho."""
    own = jnp.stack([h, k])
    other = jnp.stack([k, h])
    determinant = (1 - rho) * (1 + rho)
    # In a limit: the density there, times the chance that the other variable is below its own
    # limit. Given one variable, the other is t with df + 1 degrees of freedom.
    scale = jnp.sqrt(determinant[None] * (df[None] + own * own) / (df[None] + 1))
    log_other_below = log_cdf(df[None] + 1, (other - rho[None] * own) / scale)
    log_density = log_radial(df[None], own * own, jnp.ones_like(own))
    in_limits = jnp.exp(log_density + log_other_below - value[None])

    distance = (h * h - 2 * rho * h * k + k * k) / determinant
    in_rho = jnp.exp(-df / 2 * jnp.log1p(distance / df) - value) * lax.rsqrt(determinant) / math.tau
    in_df = slope_of(lambda df: _pair_value(df, h, k, rho), df)
    return [in_df, *in_limits, in_rho]


@elementwise(_pair_slopes)
def log_cdf2(df: Array, h: Array, k: Array, rho: Array) -> Array:
    """log P(X <= h, Y <= k) for a standard t pair at correlation rho."""
    return jnp.minimum(_pair_value(df, h, k, rho), 0.0)
