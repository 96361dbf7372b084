"""Normal orthant log-probabilities in two and three dimensions, with relative accuracy.

Derivatives are closed forms one dimension down, so the quadrature is never differentiated.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.numerics import normal
from cbjax.numerics.derivatives import elementwise
from cbjax.numerics.logspace import log, log1p
from cbjax.numerics.pytree import Array
from cbjax.numerics.quadrature import DEPTH, concave_window, gauss_legendre, leading, log_integral

_LOG_2PI = math.log(2 * math.pi)
_HARD_BATCH = 4
# 32 bits wide, so that they are the same arrays to JAX in either precision.
NEXT = np.array([1, 2, 0], np.int32)
LAST = np.array([2, 0, 1], np.int32)


def spread(rho: Array) -> Array:
    """sqrt(1 - rho^2)."""
    return jnp.sqrt((1 - rho) * (1 + rho))


def _inside(rho: Array) -> Array:
    edge = 1 - 4 * jnp.finfo(rho.dtype).eps
    return jnp.clip(rho, -edge, edge)


def log_pdf2(h: Array, k: Array, rho: Array) -> Array:
    scale = spread(rho)
    return normal.log_pdf(h) + normal.log_pdf((k - rho * h) / scale) - log(scale)


def _bivariate_slopes(value: Array, h: Array, k: Array, rho: Array) -> list[Array]:
    own = jnp.stack([h, k])
    other = jnp.stack([k, h])
    given = normal.log_cdf((other - rho[None] * own) / spread(rho)[None])
    return [
        *jnp.exp(normal.log_pdf(own) + given - value[None]),
        jnp.exp(log_pdf2(h, k, rho) - value),
    ]


@elementwise(_bivariate_slopes)
def log_cdf2(h: Array, k: Array, rho: Array) -> Array:
    """log P(X <= h, Y <= k) at correlation rho.

    The probability's derivative in rho is the density (Plackett). In t = atanh(rho) that is
    exp(-(h^2 + k^2) / 4 - A e^2t - B e^-2t) sech(t) / 2 pi, with A = (h-k)^2 / 8, B = (h+k)^2 / 8.
    It is integrated from rho = 0, or from rho = -1 where subtracting would cancel.
    """
    rho = _inside(rho)
    a = (h - k) ** 2 / 8 + 1e-18
    b = (h + k) ** 2 / 8 + 1e-18
    end = (1 + rho) / (1 - rho)  # e^2t at rho
    from_minus_one = (rho < 0) & (h + k < 0) & (b > end)
    low = jnp.where(from_minus_one, 0.0, jnp.minimum(end, 1.0))
    high = jnp.where(from_minus_one, end, jnp.maximum(end, 1.0))
    peak = jnp.clip(jnp.sqrt(b / a), low, high)
    least = a * peak + b / peak
    level = least + DEPTH
    root = level + jnp.sqrt(jnp.maximum(level * level - 4 * a * b, 0.0))
    low = jnp.maximum(low, 2 * b / root)
    high = jnp.minimum(high, root / (2 * a))
    t, weights = gauss_legendre(log(low) / 2, log(high) / 2, 32)
    growth = jnp.exp(t)
    y = growth * growth
    terms = weights * jnp.exp(least[None] - a[None] * y - b[None] / y) * 2 * growth / (1 + y)
    change = log(terms.sum(0)) - least - (h * h + k * k) / 4 - _LOG_2PI
    start = normal.log_cdf(jnp.stack([h, k])).sum(0)
    gap = jnp.exp(-jnp.abs(start - change))
    combined = jnp.maximum(start, change) + log1p(jnp.where(rho < 0, -gap, gap))
    return jnp.minimum(jnp.where(from_minus_one, change, combined), 0.0)


def _quadrant_distance(h: Array, k: Array, rho: Array) -> Array:
    """Squared Mahalanobis distance from the origin to {x <= h, y <= k}."""
    corner = (h * h - 2 * rho * h * k + k * k) / (1 - rho * rho)
    edge = jnp.minimum(jnp.minimum(h, k), 0.0) ** 2
    return jnp.where((h < rho * k) & (k < rho * h), corner, edge)


def _trivariate(upper: Array, opposite: Array) -> Array:
    """log P(X <= upper), shape (3,) to (). opposite[i] is the correlation of the other two.

    The conditional bivariate probability is integrated over the first variable, with panels
    that end wherever the integrand can turn sharply.
    """
    slopes = opposite[::-1][:2]
    scales = spread(slopes)
    partial = _inside((opposite[0] - slopes[0] * slopes[1]) / (scales[0] * scales[1]))
    offsets = upper[1:] / scales
    rates = slopes / scales

    def bounds(x: Array) -> tuple[Array, Array]:
        return offsets[0] - rates[0] * x, offsets[1] - rates[1] * x

    def outline(x: Array) -> Array:
        return -(x * x + _quadrant_distance(*bounds(x), partial)) / 2

    def log_integrand(x: Array) -> Array:
        return normal.log_pdf(x) + log_cdf2(*bounds(x), partial)

    radius = jnp.sqrt(2 * (DEPTH - outline(jnp.minimum(upper[0], 0.0))))
    left, peak, right = concave_window(outline, -radius, jnp.minimum(upper[0], radius), 4, 32)
    sign = jnp.where(partial < 0, -1.0, 1.0)
    margins = jnp.array([-6, 0, 6], upper.dtype)
    ridge = (offsets[0] - sign * offsets[1] + margins * spread(partial)) / (
        rates[0] - sign * rates[1]
    )
    steps = (offsets[:, None] + margins[None]) / rates[:, None]
    turns = jnp.nan_to_num(jnp.concatenate([ridge, steps.ravel()]))
    edges = jnp.concatenate([jnp.clip(turns, left, right), jnp.stack([left, peak, right])])
    return jnp.minimum(log_integral(log_integrand, jnp.sort(edges), 20), 0.0)


def _trivariate_slopes(value: Array, *arguments: Array) -> list[Array]:
    own = jnp.stack(arguments[:3])
    opposite = jnp.stack(arguments[3:])
    first = own[NEXT]
    second = own[LAST]
    to_first = opposite[LAST]
    to_second = opposite[NEXT]
    given_own = log_cdf2(
        (first - to_first * own) / spread(to_first),
        (second - to_second * own) / spread(to_second),
        (opposite - to_first * to_second) / (spread(to_first) * spread(to_second)),
    )
    rest = 1 - opposite**2
    determinant = jnp.maximum(1 - (opposite**2).sum(0) + 2 * math.prod(arguments[3:]), 1e-30)
    mean = (to_first - opposite * to_second) * first + (to_second - opposite * to_first) * second
    given_others = normal.log_cdf((own - mean / rest) * jnp.sqrt(rest / determinant[None]))
    faces = jnp.exp(normal.log_pdf(own) + given_own - value[None])
    edges = jnp.exp(log_pdf2(first, second, opposite) + given_others - value[None])
    return [*faces, *edges]


def _along_path(*arguments: Array) -> tuple[Array, Array]:
    """The probability, and the sum of its terms' sizes, to which its error is in proportion.

    Plackett's derivatives are integrated as the correlations grow from 0, by t = 1 - s^2, which
    crowds the nodes toward the end where the matrix may be nearly singular.
    """
    own = jnp.stack(arguments[:3])
    full = jnp.stack(arguments[3:])
    s, weights = gauss_legendre(0.0, jnp.ones((), own.dtype), 24)
    s, weights = leading(s, own), leading(2 * s * weights, own)
    rho = (1 - s * s) * full[None]
    first = own[None, NEXT]
    second = own[None, LAST]
    to_first = rho[:, LAST]
    to_second = rho[:, NEXT]
    rest = 1 - rho * rho
    determinant = rest - to_first**2 - to_second**2 + 2 * rho * to_first * to_second
    mean = (to_first - rho * to_second) * first + (to_second - rho * to_first) * second
    given = normal.cdf((own[None] * rest - mean) * lax.rsqrt(rest * determinant))
    distance = (first * first - 2 * rho * first * second + second * second) / rest
    terms = (weights * given * jnp.exp(-distance / 2) * lax.rsqrt(rest)).sum(0) * full / math.tau
    independent = normal.cdf(own).prod(0)
    return independent + terms.sum(0), independent + jnp.abs(terms).sum(0)


@elementwise(_trivariate_slopes)
def log_likely_cdf3(*arguments: Array) -> Array:
    """`log_cdf3` for an orthant that is not remote, in a program a tenth of the size."""
    return log(jnp.maximum(_along_path(*arguments)[0], 1e-30))


@elementwise(_trivariate_slopes)
def log_cdf3(*arguments: Array) -> Array:
    """Of three upper limits, then for each the correlation of the other two."""
    upper = jnp.stack(arguments[:3], -1)
    opposite = jnp.stack(arguments[3:], -1)
    value, size = _along_path(*arguments)
    determinant = 1 - (opposite**2).sum(-1) + 2 * opposite.prod(-1)
    nearly_certain = (value > 1 - 1e-6) & (upper.min(-1) < 100)
    hard = (value < 1e-2 * size + 1e-9) | nearly_certain | (determinant < 1e-2)

    # The dear rule runs on the hard cases alone, a few at a time.
    (places,) = jnp.nonzero(hard.ravel(), size=hard.size + _HARD_BATCH, fill_value=hard.size)

    def mend(index: Array, values: jax.Array) -> jax.Array:
        batch = lax.dynamic_slice_in_dim(places, index * _HARD_BATCH, _HARD_BATCH)
        cases = (part.reshape(-1, 3).at[batch].get(mode="clip") for part in (upper, opposite))
        return values.at[batch].set(jax.vmap(_trivariate)(*cases), mode="drop")

    batches = -(-hard.sum() // _HARD_BATCH)
    return lax.fori_loop(0, batches, mend, log(value).ravel()).reshape(value.shape)


def is_likely(log_tails: Array, corr: Array) -> bool:
    """Whether the orthant below bounds with these tails is safe for `log_likely_cdf3`."""
    least = 1 - np.exp(log_tails).sum()
    most = 1 - np.exp(log_tails).max()
    return bool(len(corr) == 3 and least > 0.01 and most < 1 - 1e-3 and np.linalg.det(corr) > 1e-2)


def log_cdf(upper: Array, corr: Array, likely: bool = False) -> Array:
    """log P(X <= upper) for a standard normal vector of one to three dimensions."""
    upper = jnp.minimum(upper, 200.0)  # As good as infinite, and its square stays exact enough.
    if len(upper) == 1:
        return normal.log_cdf(upper[0])
    if len(upper) == 2:
        return log_cdf2(upper[0], upper[1], corr[1, 0])
    return (log_likely_cdf3 if likely else log_cdf3)(*upper, corr[2, 1], corr[2, 0], corr[1, 0])
