"""Normal orthant log-probabilities in two and three dimensions, with relative accuracy.

An orthant probability is P(X <= upper) for a standard normal vector X. In two dimensions the limits
are h and k, and the correlation is rho. In three, `opposite[i]` is the correlation of the two
variables other than i. Functions are elementwise unless they give shapes.

Derivatives are closed forms one dimension down, so the quadrature is never differentiated.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.numerics import normal
from cbjax.numerics.derivatives import elementwise
from cbjax.numerics.pytree import Array, stored
from cbjax.numerics.quadrature import (
    DEPTH,
    concave_window,
    gauss_legendre,
    integral,
    leading,
    log_integral,
)

_LOG_2PI = math.log(2 * math.pi)
_HARD_BATCH = 4
# Within these limits, Sheppard's integral has a relative error under 1e-9 in float64.
_SHEPPARD_NODES = 20
_MILD_CORRELATION = 0.93
_MILD_LIMIT = -4.0
_LEAST_TABLE = 2048  # For a smaller one, a second rule takes longer to compile than it saves.
# For each of three variables, the other two.
# They are 32 bits wide, so that they are the same arrays to JAX in either precision.
NEXT = np.array([1, 2, 0], np.int32)
LAST = np.array([2, 0, 1], np.int32)


def spread(rho: Array) -> Array:
    """sqrt(1 - rho^2): the standard deviation of one variable given the other."""
    return jnp.sqrt((1 - rho) * (1 + rho))


def _inside(rho: Array) -> Array:
    """A correlation kept just short of -1 and 1."""
    edge = 1 - 4 * jnp.finfo(rho.dtype).eps
    return jnp.clip(rho, -edge, edge)


def log_pdf2(h: Array, k: Array, rho: Array) -> Array:
    """The log density at (h, k): that of h, times that of k given h."""
    scale = spread(rho)
    return normal.log_pdf(h) + normal.log_pdf((k - rho * h) / scale) - jnp.log(scale)


def _bivariate_slopes(value: Array, h: Array, k: Array, rho: Array) -> list[Array]:
    """The derivatives of `value` = log P in h, k and rho.

    dP/dh is pdf(h) P(Y <= k | X = h), and dP/drho is the joint density at (h, k).
    """
    own = jnp.stack([h, k])
    other = jnp.stack([k, h])
    log_other_below = normal.log_cdf((other - rho[None] * own) / spread(rho)[None])
    in_limits = jnp.exp(normal.log_pdf(own) + log_other_below - value[None])
    in_rho = jnp.exp(log_pdf2(h, k, rho) - value)
    return [*in_limits, in_rho]


def _log_plackett_integral(a: Array, b: Array, low: Array, high: Array) -> Array:
    """Log of the integral of exp(-a y - b / y) sech(t) dt, for y = e^2t from `low` to `high`."""
    peak = jnp.clip(jnp.sqrt(b / a), low, high)
    least_exponent = a * peak + b / peak
    # The integrand matters only between the roots of the quadratic a y + b / y = cutoff.
    cutoff = least_exponent + DEPTH
    root = cutoff + jnp.sqrt(jnp.maximum(cutoff * cutoff - 4 * a * b, 0.0))
    low = jnp.maximum(low, 2 * b / root)
    high = jnp.minimum(high, root / (2 * a))

    def relative_height(t: Array) -> Array:
        exp_t = jnp.exp(t)
        y = exp_t * exp_t
        sech = 2 * exp_t / (1 + y)
        return jnp.exp(least_exponent[None] - a[None] * y - b[None] / y) * sech

    return (
        jnp.log(integral(relative_height, jnp.log(low) / 2, jnp.log(high) / 2, 32)) - least_exponent
    )


@elementwise(_bivariate_slopes)
def log_cdf2(h: Array, k: Array, rho: Array) -> Array:
    """log P(X <= h, Y <= k) at correlation rho.

    The probability's derivative in rho is the density (Plackett). In t = atanh(rho) that is

        exp(-(h^2 + k^2) / 4 - a e^2t - b e^-2t) sech(t) / 2 pi,

    with a = (h - k)^2 / 8 and b = (h + k)^2 / 8. It is integrated from rho = 0, where X and Y are
    independent. Where subtracting from that would cancel, it is integrated from rho = -1, where
    the probability is 0.
    """
    rho = _inside(rho)
    a = (h - k) ** 2 / 8 + 1e-18
    b = (h + k) ** 2 / 8 + 1e-18
    end = (1 + rho) / (1 - rho)  # e^2t, which is 0 at rho = -1 and 1 at rho = 0
    from_minus_one = (rho < 0) & (h + k < 0) & (b > end)
    low = jnp.where(from_minus_one, 0.0, jnp.minimum(end, 1.0))
    high = jnp.where(from_minus_one, end, jnp.maximum(end, 1.0))
    log_change = _log_plackett_integral(a, b, low, high) - (h * h + k * k) / 4 - _LOG_2PI

    # The change adds to the independent probability if rho > 0, and subtracts from it if not.
    log_independent = normal.log_cdf(jnp.stack([h, k])).sum(0)
    ratio = jnp.exp(-jnp.abs(log_independent - log_change))
    signed_ratio = jnp.where(rho < 0, -ratio, ratio)
    from_zero = jnp.maximum(log_independent, log_change) + jnp.log1p(signed_ratio)
    return jnp.minimum(jnp.where(from_minus_one, log_change, from_zero), 0.0)


@elementwise(lambda value, _, *point: [jnp.zeros_like(value), *_bivariate_slopes(value, *point)])
def _known_log_cdf2(value: Array, h: Array, k: Array, rho: Array) -> Array:
    """`log_cdf2(h, k, rho)`, with its derivatives, where its `value` is at hand."""
    return value


def _sheppard_integral(h: Array, k: Array, rho: Array) -> Array:
    """What rho adds to P(X <= h, Y <= k): Plackett's integral again, in the angle asin(rho)."""
    half_squares = (h * h + k * k)[None] / 2
    product = (h * k)[None]

    def density(angle: Array) -> Array:
        # These depend on rho alone, and must not be worked out again for every h and k.
        sine = stored(jnp.sin(angle))
        weight = stored(1 / (1 - sine * sine))
        return jnp.exp(weight * (sine * product - half_squares))

    return integral(density, 0.0, jnp.arcsin(rho), _SHEPPARD_NODES) / math.tau


def _table_values(h: Array, k: Array, rho: Array) -> Array:
    independent = normal.cdf(h) * normal.cdf(k)
    chances = independent + _sheppard_integral(h, k, rho)
    least_share = jnp.finfo(chances.dtype).eps ** 0.3  # Below it, too many digits have cancelled.
    is_mild = jnp.abs(rho).max() < _MILD_CORRELATION
    is_mild &= jnp.minimum(h.min(), k.min()) > _MILD_LIMIT
    is_mild &= (chances > least_share * independent).all()
    return lax.cond(is_mild, lambda: jnp.log(chances).clip(max=0), lambda: log_cdf2(h, k, rho))


def log_cdf2_table(h: Array, k: Array, rho: Array) -> Array:
    """`log_cdf2` for arrays of one rank that broadcast to a table.

    A large table with few values of rho takes a much faster rule, if none of it is remote.
    """
    size = math.prod(jnp.broadcast_shapes(h.shape, k.shape, rho.shape))
    if size < max(_LEAST_TABLE, 4 * rho.size):
        return log_cdf2(h, k, rho)
    return _known_log_cdf2(_table_values(*lax.stop_gradient((h, k, rho))), h, k, rho)


def _quadrant_distance(h: Array, k: Array, rho: Array) -> Array:
    """Squared Mahalanobis distance from the origin to {x <= h, y <= k}."""
    corner = (h * h - 2 * rho * h * k + k * k) / (1 - rho * rho)
    edge = jnp.minimum(jnp.minimum(h, k), 0.0) ** 2
    return jnp.where((h < rho * k) & (k < rho * h), corner, edge)


def _by_conditioning(upper: Array, opposite: Array) -> Array:
    """log P(X <= upper), shape (3,) to (). It is slow, but accurate however remote the orthant.

    The bivariate probability of the other two variables, given that the first is x, is integrated
    over x. Panels end wherever the integrand can turn sharply.
    """
    # Given x, the other two have the means `with_first * x`, the standard deviations `scales`
    # and the correlation `partial`. Their standardised limits are `offsets - rates * x`.
    with_first = jnp.stack([opposite[2], opposite[1]])
    scales = spread(with_first)
    partial = _inside((opposite[0] - with_first[0] * with_first[1]) / (scales[0] * scales[1]))
    offsets = upper[1:] / scales
    rates = with_first / scales

    def limits(x: Array) -> tuple[Array, Array]:
        return offsets[0] - rates[0] * x, offsets[1] - rates[1] * x

    def log_integrand(x: Array) -> Array:
        return normal.log_pdf(x) + log_cdf2(*limits(x), partial)

    def rough_log_integrand(x: Array) -> Array:
        return -(x * x + _quadrant_distance(*limits(x), partial)) / 2

    radius = jnp.sqrt(2 * (DEPTH - rough_log_integrand(jnp.minimum(upper[0], 0.0))))
    highest = jnp.minimum(upper[0], radius)
    window = concave_window(rough_log_integrand, -radius, highest, zooms=4, points=32)

    # The integrand turns where a limit passes 0, and where the two limits pass each other. Each
    # turn is over within six standard deviations.
    margins = jnp.array([-6, 0, 6], upper.dtype)
    passes_zero = (offsets[:, None] + margins[None]) / rates[:, None]
    sign = jnp.where(partial < 0, -1.0, 1.0)
    gaps = offsets[0] - sign * offsets[1] + margins * spread(partial)
    passes_other = gaps / (rates[0] - sign * rates[1])
    turns = jnp.nan_to_num(jnp.concatenate([passes_other, passes_zero.ravel()]))
    edges = jnp.concatenate([jnp.clip(turns, window.left, window.right), jnp.stack(window)])
    return jnp.minimum(log_integral(log_integrand, jnp.sort(edges), 20), 0.0)


def _limits_and_correlations(
    arguments: tuple[Array, ...], axis: int = 0
) -> tuple[jax.Array, jax.Array]:
    """`upper` and `opposite`, each stacked along `axis`, from a primitive's six flat arguments."""
    h, k, m, rho_km, rho_hm, rho_hk = arguments
    return jnp.stack([h, k, m], axis), jnp.stack([rho_km, rho_hm, rho_hk], axis)


def _trivariate_slopes(value: Array, *arguments: Array) -> list[Array]:
    """The derivatives of `value` = log P in the three limits, then in the three correlations.

    Arrays are (3, ...). In each row one variable is `own`, and the others are `first` and `second`.
    """
    own, opposite = _limits_and_correlations(arguments)
    first = own[NEXT]
    second = own[LAST]
    to_first = opposite[LAST]  # The correlation of own with first
    to_second = opposite[NEXT]

    # In a limit: the density of own at its limit, times P(the others are below theirs | own).
    log_others_below = log_cdf2(
        (first - to_first * own) / spread(to_first),
        (second - to_second * own) / spread(to_second),
        (opposite - to_first * to_second) / (spread(to_first) * spread(to_second)),
    )
    in_limits = jnp.exp(normal.log_pdf(own) + log_others_below - value[None])

    # In a correlation: the density of that pair at their limits, times P(own is below | the pair).
    # Given the pair, own has the mean scaled_mean / minor and the variance determinant / minor.
    minor = 1 - opposite**2
    product = opposite[0] * opposite[1] * opposite[2]
    determinant = jnp.maximum(1 - (opposite**2).sum(0) + 2 * product, 1e-30)
    scaled_mean = (to_first - opposite * to_second) * first
    scaled_mean += (to_second - opposite * to_first) * second
    standardised = (own - scaled_mean / minor) * jnp.sqrt(minor / determinant[None])
    log_own_below = normal.log_cdf(standardised)
    in_correlations = jnp.exp(log_pdf2(first, second, opposite) + log_own_below - value[None])
    return [*in_limits, *in_correlations]


class _PathIntegral(NamedTuple):
    probability: Array
    magnitude: Array  # The sum of the terms' sizes, to which the error is in proportion


def _along_path(*arguments: Array) -> _PathIntegral:
    """The trivariate probability by a fast rule, whose error is absolute and not relative.

    The derivatives in the correlations, as in `_trivariate_slopes`, are integrated as these grow
    together from 0. They are 1 - s^2 times their full values, which crowds the nodes toward the
    end where the matrix may be nearly singular.
    """
    own, opposite = _limits_and_correlations(arguments)  # (3, ...)
    nodes, node_weights = gauss_legendre(0.0, jnp.ones((), own.dtype), 24)
    s = leading(nodes, own)
    weights = leading(2 * nodes * node_weights, own)
    rho = (1 - s * s) * opposite[None]  # (nodes, 3, ...)
    first = own[None, NEXT]
    second = own[None, LAST]
    to_first = rho[:, LAST]
    to_second = rho[:, NEXT]

    minor = 1 - rho * rho
    determinant = minor - to_first**2 - to_second**2 + 2 * rho * to_first * to_second
    scaled_mean = (to_first - rho * to_second) * first + (to_second - rho * to_first) * second
    own_below = normal.cdf((own[None] * minor - scaled_mean) * lax.rsqrt(minor * determinant))
    # The pair's density is exp(-distance / 2) / (2 pi sqrt(minor)).
    distance = (first * first - 2 * rho * first * second + second * second) / minor
    integrand = weights * own_below * jnp.exp(-distance / 2) * lax.rsqrt(minor)
    changes = integrand.sum(0) * opposite / math.tau  # (3, ...): one for each correlation
    independent = normal.cdf(own).prod(0)
    return _PathIntegral(independent + changes.sum(0), independent + jnp.abs(changes).sum(0))


@elementwise(_trivariate_slopes)
def log_likely_cdf3(*arguments: Array) -> Array:
    """`log_cdf3` for an orthant that is not remote, in a program a tenth of the size."""
    return jnp.log(jnp.maximum(_along_path(*arguments).probability, 1e-30))


@elementwise(_trivariate_slopes)
def log_cdf3(*arguments: Array) -> Array:
    """log P(X <= upper), from three limits and then, for each, the correlation of the other two."""
    upper, opposite = _limits_and_correlations(arguments, axis=-1)  # (..., 3)
    fast = _along_path(*arguments)
    cancels = fast.probability < 1e-2 * fast.magnitude + 1e-9
    nearly_certain = (fast.probability > 1 - 1e-6) & (upper.min(-1) < 100)
    determinant = 1 - (opposite**2).sum(-1) + 2 * opposite.prod(-1)
    hard = cancels | nearly_certain | (determinant < 1e-2)

    # The slow rule runs on the hard cases alone, a few at a time. The last batch is padded with
    # places beyond the end, whose results are dropped.
    (places,) = jnp.nonzero(hard.ravel(), size=hard.size + _HARD_BATCH, fill_value=hard.size)

    def recompute_batch(index: Array, values: jax.Array) -> jax.Array:
        batch = lax.dynamic_slice_in_dim(places, index * _HARD_BATCH, _HARD_BATCH)
        limits = upper.reshape(-1, 3).at[batch].get(mode="clip")
        correlations = opposite.reshape(-1, 3).at[batch].get(mode="clip")
        return values.at[batch].set(jax.vmap(_by_conditioning)(limits, correlations), mode="drop")

    batches = -(-hard.sum() // _HARD_BATCH)  # Rounded up
    values = lax.fori_loop(0, batches, recompute_batch, jnp.log(fast.probability).ravel())
    return values.reshape(hard.shape)


def is_likely(log_tails: Array, corr: Array) -> bool:
    """Whether the orthant below bounds with these tails is safe for `log_likely_cdf3`."""
    # Bonferroni's and Fréchet's bounds on the probability
    least = 1 - np.exp(log_tails).sum()
    if np.min(corr) >= 0:  # Then it is at least that of independent variables (Slepian).
        least = np.prod(-np.expm1(log_tails))
    most = 1 - np.exp(log_tails).max()
    return bool(len(corr) == 3 and least > 0.01 and most < 1 - 1e-3 and np.linalg.det(corr) > 1e-2)


def log_cdf(upper: Array, corr: Array, likely: bool = False) -> Array:
    """log P(X <= upper) for a standard normal vector of one to three dimensions.

    `upper` is (d,) and `corr` is (d, d). Pass `likely` only if `is_likely` holds.
    """
    upper = jnp.minimum(upper, 200.0)  # As good as infinite, and its square stays exact enough.
    if len(upper) == 1:
        return normal.log_cdf(upper[0])
    if len(upper) == 2:
        return log_cdf2(upper[0], upper[1], corr[1, 0])
    return (log_likely_cdf3 if likely else log_cdf3)(*upper, corr[2, 1], corr[2, 0], corr[1, 0])
