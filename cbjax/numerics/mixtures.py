"""Expectations over a gamma variable: Student-t orthants and the Clayton frailty integral."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.numerics import gamma, orthant, student_t
from cbjax.numerics.logspace import log, log1p, log_exponential_cdf
from cbjax.numerics.pytree import Array
from cbjax.numerics.quadrature import DEPTH, concave_window, log_integral


def log_gamma_rule(shape: Array, count: int) -> tuple[Array, Array]:
    """Nodes in log(V / shape) and log step sizes, for integrals against a gamma density.

    A trapezoid rule, stretched on the left where a small shape gives log V a long tail.
    """
    width = 1 / jnp.sqrt(shape)
    right = log1p(24 / shape + 6.9 * width) / width
    left = jnp.maximum(6.9 - 3.2 * width, 2.0)
    step = (left + right) / (count - 1)
    u = step * jnp.arange(count, dtype=width.dtype) - left
    stretch = (24 / shape + 6.9 * width - left * width) * jnp.exp(-0.9 * (u + left))
    return width * u - stretch, log((width + 0.9 * stretch) * step)


def log_t_cdf(df: Array, upper: Array, corr: Array, likely: bool = False) -> Array:
    """log P(T <= upper) for a standard t vector of one to three dimensions."""
    if len(upper) == 1:
        return student_t.log_cdf(df, upper[0])
    if len(upper) == 2:
        return student_t.log_cdf2(df, upper[0], upper[1], corr[1, 0])
    shape = df / 2
    offsets, log_steps = lax.stop_gradient(log_gamma_rule(shape, 28))
    if likely:
        given = jax.vmap(lambda x: orthant.log_cdf(upper * jnp.exp(x / 2), corr, likely))(offsets)
        return jax.nn.logsumexp(
            given + gamma.log_pdf_of_log(shape, offsets + log(shape)) + log_steps
        )
    # A remote orthant is reached through small scales: centre the rule there. So is the outside
    # of a nearly certain one, and then that is integrated instead.
    frozen = lax.stop_gradient((upper, corr))
    remoteness = jnp.maximum(-2 * orthant.log_cdf(*frozen) - 2 * len(upper), 0.0)
    certain = (nearest := frozen[0].min()) > 3
    offsets -= lax.stop_gradient(log1p(jnp.where(certain, nearest**2 - 4, remoteness) / df))
    given = jax.vmap(lambda offset: orthant.log_cdf(upper * jnp.exp(offset / 2), corr))(offsets)
    log_weights = gamma.log_pdf_of_log(shape, offsets + log(shape)) + log_steps
    outside = jnp.where(certain, -jnp.expm1(given) @ jnp.exp(log_weights), 0.0)
    return jnp.where(certain, log1p(-outside), jax.nn.logsumexp(given + log_weights))


def log_frailty_integrand(shape: Array, log_rates: Array, included: Array, log_v: Array) -> Array:
    terms = log_exponential_cdf(log_rates[:, None] + log_v[None])
    return gamma.log_pdf_of_log(shape, log_v) + jnp.where(included[:, None], terms, 0.0).sum(0)


def frailty_edges(shape: Array, log_rates: Array, included: Array) -> Array:
    """Panel edges in log V for `log_frailty_mean`, from one end of the integrand to the other."""
    shape, log_rates = lax.stop_gradient((shape, log_rates))
    count = included.sum()
    # Left of this point some factor, and so the integrand, falls at least as fast as V.
    turn = jnp.where(count > 0, -jnp.where(included, log_rates, jnp.inf).min(), 0.0)
    lower = jnp.minimum(log(shape) - DEPTH / shape - jnp.sqrt(2 * DEPTH / shape), 0.0) - 1
    lower = jnp.maximum(lower, jnp.minimum(turn, 0.0) - DEPTH - 4)
    most = shape + count
    upper = log(most + DEPTH + jnp.sqrt(2 * DEPTH * most))

    def integrand(log_v: Array) -> Array:
        return log_frailty_integrand(shape, log_rates, included, log_v)

    left, peak, right = concave_window(integrand, lower, upper, 3, 12)
    turns = jnp.concatenate(
        [turn + np.array([-1.0, 2.5], turn.dtype), jnp.stack([peak, right - 6])]
    )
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
