"""The gamma law in log space, twice differentiable in its shape as well as its argument."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.numerics import normal
from cbjax.numerics.derivatives import elementwise, slope_of
from cbjax.numerics.logspace import LOG_2, horner, log, log1mexp, log1p
from cbjax.numerics.pytree import Array
from cbjax.numerics.quadrature import DEPTH, gauss_legendre, leading

_SERIES_BELOW = 1.5
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_RISING = np.poly(np.arange(-9, 0))[::-1].tolist()  # (a + 1) ... (a + 9)


def _stirling_error(a: Array) -> Array:
    # Below 10, climb to a + 10 by the recurrence. That compiles far sooner than `gammaln` does.
    low = a < 10
    small = jnp.where(low, a, 1.0)
    large = jnp.where(low, a + 10, a)
    climb = (small + 9.5) * log(small + 10) - (small + 0.5) * log(small) - 10
    return horner(_STIRLING, large**-2) / large + jnp.where(
        low, climb - log(horner(_RISING, small)), 0.0
    )


@elementwise(lambda _, a: [slope_of(_stirling_error, a)])
def stirling_error(a: Array) -> Array:
    """log Gamma(a) less Stirling's formula. Differences of it do not cancel when a is large."""
    return _stirling_error(a)


def log_gamma_ratio(a: Array, step: Array | float) -> Array:
    """log(Gamma(a + step) / (Gamma(a) a^step))."""
    errors = stirling_error(a + step) - stirling_error(a)
    return (a + step - 0.5) * log1p(step / a) - step + errors


def log_pdf_of_log(a: Array, log_x: Array) -> Array:
    """Log density of log X, for X gamma with shape a and scale 1."""
    offset = log_x - log(a)
    constant = log(a) / 2 - normal.LOG_ROOT_2PI - stirling_error(a)
    return a * (offset - jnp.expm1(offset)) + constant


@jax.jit
def log_tails(a: Array, log_x: Array) -> tuple[Array, Array]:
    """(log P(X <= x), log P(X > x)): a series for small x, else quadrature away from the mode."""
    a, log_x = jnp.broadcast_arrays(a, log_x)
    x = jnp.exp(log_x)
    by_series = x < _SERIES_BELOW
    above = x >= jnp.maximum(a, _SERIES_BELOW)

    ratios = jnp.where(by_series, x, 1.0)[None] / (a[None] + leading(range(1, 23), x))
    series = (1 + jnp.cumprod(ratios, axis=0).sum(0)) / a

    # The integrand in t = log(v / x) is exp(a t - x (e^t - 1)); Newton finds where it has died.
    x = jnp.where(by_series, 2.0, x)
    shape = jnp.where(by_series, 2.0, a)
    far_above = log1p((DEPTH + jnp.sqrt(2 * DEPTH * x)) / x)
    reach = jnp.where(above, far_above, -DEPTH / shape - jnp.sqrt(2 * DEPTH / shape))
    for _ in range(3):
        reach -= (shape * reach - x * jnp.expm1(reach) + DEPTH) / (shape - x * jnp.exp(reach))
    t, weights = gauss_legendre(0.0, lax.stop_gradient(reach), 36)
    integral = jnp.sum(jnp.abs(weights) * jnp.exp(shape[None] * t - x[None] * jnp.expm1(t)), 0)

    near = log_pdf_of_log(a, log_x) + log(jnp.where(by_series, series, integral))
    other = log1mexp(near)
    return jnp.where(above, other, near), jnp.where(above, near, other)


def _quantile_slopes(log_x: Array, a: Array, log_tail: Array) -> list[Array]:
    ratio = jnp.exp(log_tail - log_pdf_of_log(a, log_x))
    return [ratio * slope_of(lambda a: log_tails(a, log_x)[1], a), -ratio]


@elementwise(_quantile_slopes)
def log_quantile(a: Array, log_tail: Array) -> Array:
    """log x such that log P(X > x) = log_tail."""
    log_level = log1mexp(log_tail)

    def newton_step(_: int, log_x: Array) -> Array:
        below, above = log_tails(a, log_x)
        log_pdf = log_pdf_of_log(a, log_x)
        # The upper tail is doubly exponential in log x; its double logarithm is nearly straight.
        from_above = log(above / log_tail) * above * jnp.exp(above - log_pdf)
        from_below = (log_level - below) * jnp.exp(below - log_pdf)
        return log_x + jnp.where(log_tail < -LOG_2, from_above, from_below)

    power_law = (log_level + log(a) - log_pdf_of_log(a, 0 * a) - 1) / a
    cube_root = 1 - 1 / (9 * a) + normal.score(log_tail) / (3 * jnp.sqrt(a))
    wilson_hilferty = jnp.where(cube_root > 0.3, log(a) + 3 * log(cube_root), -jnp.inf)
    return lax.fori_loop(0, 8, newton_step, jnp.maximum(power_law, wilson_hilferty))
