"""Expectations over a gamma variable: Student-t orthants and the Clayton frailty integral."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.numerics import gamma, orthant, student_t
from cbjax.numerics.logspace import log_exponential_cdf
from cbjax.numerics.pytree import Array
from cbjax.numerics.quadrature import DEPTH, concave_window, log_integral


def log_gamma_rule(shape: Array, count: int) -> tuple[Array, Array]:
    """Nodes in log(V / shape) and log step sizes, each (count,), for a gamma variable V.

    This is a trapezoid rule in a variable u that counts standard deviations of log V. It is
    stretched on the left, where a small shape gives log V a long tail.
    """
    width = 1 / jnp.sqrt(shape)  # About the standard deviation of log V
    # The density has fallen by e^-24 at 6.9 standard deviations, or 24 / shape into its left tail.
    reach = 24 / shape + 6.9 * width
    right = jnp.log1p(reach) / width
    left = jnp.maximum(6.9 - 3.2 * width, 2.0)
    step = (left + right) / (count - 1)
    u = step * jnp.arange(count, dtype=width.dtype) - left
    stretch = (reach - left * width) * jnp.exp(-0.9 * (u + left))
    nodes = width * u - stretch
    slopes = width + 0.9 * stretch  # Of the nodes in u
    return nodes, jnp.log(slopes * step)


def _log_t_cdf3(df: Array, upper: Array, corr: Array, likely: bool) -> Array:
    """A t vector is Z / sqrt(V / shape), for Z normal and V gamma with shape df / 2.

    So its orthant probability is the mean over V of P(Z <= upper sqrt(V / shape)).
    """
    shape = df / 2
    nodes, log_steps = lax.stop_gradient(log_gamma_rule(shape, 28))

    def log_given(node: Array) -> Array:
        return orthant.log_cdf(upper * jnp.exp(node / 2), corr, likely)

    if likely:
        log_density = gamma.log_pdf_of_log(shape, nodes + jnp.log(shape))
        return jax.nn.logsumexp(jax.vmap(log_given)(nodes) + log_density + log_steps)

    # A remote orthant is reached through small V, so the rule is centred there. So is the outside
    # of a nearly certain one, and then that is integrated instead.
    fixed_upper, fixed_corr = lax.stop_gradient((upper, corr))
    nearest = fixed_upper.min()
    nearly_certain = nearest > 3
    remoteness = jnp.maximum(-2 * orthant.log_cdf(fixed_upper, fixed_corr) - 2 * len(upper), 0.0)
    squared_distance = jnp.where(nearly_certain, nearest**2 - 4, remoteness)
    nodes -= lax.stop_gradient(jnp.log1p(squared_distance / df))

    log_inside = jax.vmap(log_given)(nodes)
    log_weights = gamma.log_pdf_of_log(shape, nodes + jnp.log(shape)) + log_steps
    outside = jnp.where(nearly_certain, -jnp.expm1(log_inside) @ jnp.exp(log_weights), 0.0)
    return jnp.where(
        nearly_certain, jnp.log1p(-outside), jax.nn.logsumexp(log_inside + log_weights)
    )


def log_t_cdf(df: Array, upper: Array, corr: Array, likely: bool = False) -> Array:
    """log P(T <= upper) for a standard t vector of one to three dimensions.

    `df` is a scalar, `upper` is (d,) and `corr` is (d, d). `likely` is as in `orthant.log_cdf`.
    """
    if len(upper) == 1:
        return student_t.log_cdf(df, upper[0])
    if len(upper) == 2:
        return student_t.log_cdf2(df, upper[0], upper[1], corr[1, 0])
    return _log_t_cdf3(df, upper, corr, likely)


def log_frailty_integrand(shape: Array, log_rates: Array, included: Array, log_v: Array) -> Array:
    """Log of the density of log V times prod(1 - exp(-V rate)), at each of the points `log_v`.

    `log_rates` and the mask `included` are (d,).
    """
    terms = log_exponential_cdf(log_rates[:, None] + log_v[None])
    return gamma.log_pdf_of_log(shape, log_v) + jnp.where(included[:, None], terms, 0.0).sum(0)


def frailty_edges(shape: Array, log_rates: Array, included: Array) -> Array:
    """Panel edges in log V for `log_frailty_mean`, from one end of the integrand to the other."""
    shape, log_rates = lax.stop_gradient((shape, log_rates))
    count = included.sum()
    # Left of this point some factor, and so the integrand, falls at least as fast as V.
    turn = jnp.where(count > 0, -jnp.where(included, log_rates, jnp.inf).min(), 0.0)
    # Each factor moves the mass to the right, by at most as much as adding 1 to the shape does.
    lower = jnp.minimum(jnp.log(shape) - DEPTH / shape - jnp.sqrt(2 * DEPTH / shape), 0.0) - 1
    lower = jnp.maximum(lower, jnp.minimum(turn, 0.0) - DEPTH - 4)
    largest_shape = shape + count
    upper = jnp.log(largest_shape + DEPTH + jnp.sqrt(2 * DEPTH * largest_shape))

    def integrand(log_v: Array) -> Array:
        return log_frailty_integrand(shape, log_rates, included, log_v)

    left, peak, right = concave_window(integrand, lower, upper, zooms=3, points=12)
    # Panels also end around the turn, at the peak, and before the steep fall on the right.
    around_turn = turn + np.array([-1.0, 2.5], turn.dtype)
    turns = jnp.concatenate([around_turn, jnp.stack([peak, right - 6])])
    return jnp.sort(jnp.concatenate([jnp.clip(turns, left, right), jnp.stack([left, right])]))


def log_frailty_mean(shape: Array, log_rates: Array, included: Array) -> Array:
    """log E[prod(1 - exp(-V rate))] over the included rates, for V gamma with scale 1.

    Expanding the product gives the inclusion-exclusion sum, with 2^d terms that cancel. This
    integrand is positive and log-concave in log V, and costs O(d).
    """
    value = log_integral(
        lambda log_v: log_frailty_integrand(shape, log_rates, included, log_v),
        frailty_edges(shape, log_rates, included),
        20,
    )
    return jnp.where(included.any(), value, 0.0)
