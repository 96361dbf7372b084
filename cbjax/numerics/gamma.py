"""The gamma law in log space, twice differentiable in its shape as well as its argument.

Throughout, X is gamma with shape a and scale 1, and every function is elementwise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from cbjax.numerics import normal
from cbjax.numerics.derivatives import elementwise, slope_of
from cbjax.numerics.logspace import LOG_2, horner, log1mexp
from cbjax.numerics.pytree import Array
from cbjax.numerics.quadrature import DEPTH, gauss_legendre

_SERIES_BELOW = 1.5
_MOST_NEWTON_STEPS = 8
# Stirling's series for the error, in odd powers of 1 / a
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_RISING = np.poly(np.arange(-9, 0))[::-1].tolist()  # (a + 1) ... (a + 9)


def _stirling_error(a: Array) -> Array:
    # The series needs a >= 10. Below that, Gamma(a) = Gamma(a + 10) / (a (a + 1) ... (a + 9)).
    # This compiles far sooner than `gammaln` does.
    is_small = a < 10
    small = jnp.where(is_small, a, 1.0)
    large = jnp.where(is_small, a + 10, a)
    series = horner(_STIRLING, large**-2) / large
    change_in_formula = (small + 9.5) * jnp.log(small + 10) - (small + 0.5) * jnp.log(small) - 10
    recurrence = change_in_formula - jnp.log(horner(_RISING, small))
    return series + jnp.where(is_small, recurrence, 0.0)


@elementwise(lambda _, a: [slope_of(_stirling_error, a)])
def stirling_error(a: Array) -> Array:
    """log Gamma(a) less Stirling's formula. Differences of it do not cancel when a is large."""
    return _stirling_error(a)


def log_gamma_ratio(a: Array, step: Array | float) -> Array:
    """log(Gamma(a + step) / (Gamma(a) a^step))."""
    after, before = stirling_error(jnp.stack(jnp.broadcast_arrays(a + step, a)))
    return (a + step - 0.5) * jnp.log1p(step / a) - step + (after - before)


def log_pdf_of_log(a: Array, log_x: Array) -> Array:
    """The log density of log X: a log x - x - log Gamma(a), written about its mode at log a."""
    offset = log_x - jnp.log(a)
    constant = jnp.log(a) / 2 - normal.LOG_ROOT_2PI - stirling_error(a)
    return a * (offset - jnp.expm1(offset)) + constant


class LogTails(NamedTuple):
    """log P(X <= x) and log P(X > x)."""

    below: Array
    above: Array


def _series(a: Array, x: Array) -> Array:
    """P(X <= x) over the density of log X, as (1 + x / (a+1) + x^2 / ((a+1)(a+2)) + ...) / a."""

    def one_more(total: Array, k: Array) -> tuple[Array, None]:
        return 1 + total * x / (a + k), None

    ones: Array = jnp.ones_like(x)
    total, _ = lax.scan(one_more, ones, jnp.arange(22, 0, -1, dtype=x.dtype))
    return total / a


def _tail_integral(a: Array, x: Array, upward: Array) -> Array:
    """The probability beyond x, `upward` or downward, over the density of log X at x.

    In t = log(X / x), the integrand is exp(a t - x (e^t - 1)).
    """
    # Newton's method finds the t at which the integrand has fallen to exp(-DEPTH).
    guess_above = jnp.log1p((DEPTH + jnp.sqrt(2 * DEPTH * x)) / x)
    guess_below = -DEPTH / a - jnp.sqrt(2 * DEPTH / a)
    reach = jnp.where(upward, guess_above, guess_below)
    for _ in range(3):
        residual = a * reach - x * jnp.expm1(reach) + DEPTH
        reach -= residual / (a - x * jnp.exp(reach))
    t, weights = gauss_legendre(0.0, lax.stop_gradient(reach), 36)
    return jnp.sum(jnp.abs(weights) * jnp.exp(a[None] * t - x[None] * jnp.expm1(t)), 0)


@jax.jit
def log_tails(a: Array, log_x: Array) -> LogTails:
    """Both tails at x. The one that leads away from the mode is computed, and gives the other."""
    a, log_x = jnp.broadcast_arrays(a, log_x)
    x = jnp.exp(log_x)
    by_series = x < _SERIES_BELOW
    upward = x >= jnp.maximum(a, _SERIES_BELOW)
    # Each method gets harmless arguments where the other applies, so that gradients stay finite.
    series = _series(a, jnp.where(by_series, x, 1.0))
    integral = _tail_integral(jnp.where(by_series, 2.0, a), jnp.where(by_series, 2.0, x), upward)
    computed = log_pdf_of_log(a, log_x) + jnp.log(jnp.where(by_series, series, integral))
    complement = log1mexp(computed)
    return LogTails(
        below=jnp.where(upward, complement, computed),
        above=jnp.where(upward, computed, complement),
    )


def _quantile_slopes(log_x: Array, a: Array, log_tail: Array) -> list[Array]:
    """The derivatives of log x in a and in log_tail, by the implicit function theorem."""
    inverse_hazard = jnp.exp(log_tail - log_pdf_of_log(a, log_x))
    tail_slope = slope_of(lambda a: log_tails(a, log_x).above, a)
    return [inverse_hazard * tail_slope, -inverse_hazard]


@elementwise(_quantile_slopes)
def log_quantile(a: Array, log_tail: Array) -> Array:
    """log x such that log P(X > x) = log_tail."""
    log_level = log1mexp(log_tail)

    def newton_step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, log_x, is_moving = state
        below, above = log_tails(a, log_x)
        log_pdf = log_pdf_of_log(a, log_x)
        # The upper tail is doubly exponential in log x; its double logarithm is nearly straight.
        from_above = jnp.log(above / log_tail) * above * jnp.exp(above - log_pdf)
        from_below = (log_level - below) * jnp.exp(below - log_pdf)
        step = jnp.where(is_moving, jnp.where(log_tail < -LOG_2, from_above, from_below), 0.0)
        # The error that is left is about the step's square, in units of the law's own spread.
        return steps + 1, log_x + step, step**2 * jnp.maximum(a, 1) > jnp.finfo(step.dtype).eps

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return state[2].any() & (state[0] < _MOST_NEWTON_STEPS)

    # Start from the larger of two guesses. Near 0, P(X <= x) is about x^a / Gamma(a + 1), and
    # elsewhere the cube root of X / a is about normal (Wilson and Hilferty).
    power_law = (log_level + jnp.log(a) - log_pdf_of_log(a, 0 * a) - 1) / a
    cube_root = 1 - 1 / (9 * a) + normal.score(log_tail) / (3 * jnp.sqrt(a))
    wilson_hilferty = jnp.where(cube_root > 0.3, jnp.log(a) + 3 * jnp.log(cube_root), -jnp.inf)
    start = jnp.maximum(power_law, wilson_hilferty)
    first: tuple[Array, Array, Array] = (jnp.int32(0), start, jnp.ones(start.shape, bool))
    return lax.while_loop(unfinished, newton_step, first)[1]


def host_log_tail(a: Array, x: Array) -> np.ndarray:
    """log P(X > x) by SciPy, which is -inf where the probability underflows."""
    tail = special.gammaincc(a, x)
    return np.where(tail > 0.5, np.log1p(-special.gammainc(a, x)), np.log(_flushed(tail)))


def host_quantile(a: Array, log_tail: Array) -> np.ndarray:
    """The inverse of `host_log_tail`, which is inf where the probability underflows."""
    a, log_tail = np.broadcast_arrays(a, log_tail)
    is_low = log_tail > -LOG_2
    found = np.empty(log_tail.shape, np.result_type(a, log_tail))
    found[is_low] = special.gammaincinv(a[is_low], -np.expm1(log_tail[is_low]))
    found[~is_low] = special.gammainccinv(a[~is_low], _flushed(np.exp(log_tail[~is_low])))
    return found


def _flushed(chance: np.ndarray) -> np.ndarray:
    """0 for a probability that is too small to have all its digits."""
    return np.where(chance < np.finfo(chance.dtype).tiny, 0, chance)


def most_likely_shape(gap: Array) -> Array:
    """The shape a with log a - digamma(a) = gap: a sample's log mean, less its mean log."""

    def roughly(gap: Array) -> Array:
        return (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)

    # That formula is good to 1.5%, and each pass corrects its argument by what it missed.
    def corrected(_: int, aim: Array) -> Array:
        shape = roughly(aim)
        return aim * gap / (1 / (2 * shape) - slope_of(stirling_error, shape))

    return roughly(lax.fori_loop(0, 8, corrected, gap))
