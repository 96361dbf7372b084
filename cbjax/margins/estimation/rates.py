"""The regression of a claim rate by Newton's method, for any law of a cell's claims."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from cbjax.margins.estimation.priors import CoefficientPrior
from cbjax.margins.estimation.regression import Regression, centred_terms
from cbjax.numerics.derivatives import slope_and_curvature
from cbjax.numerics.elimination import solve_positive
from cbjax.numerics.pytree import Array

_MOST_STEPS = 200
LONGEST_STEP = 2.0  # In any row's log rate


class RateLaw(NamedTuple):
    """One column's likelihood, as a function of its rows' log rates and of a dispersion.

    Attributes:
        log_likelihoods: each row's, and 0 where nothing is observed.
        start: the intercept and the dispersion to start from.
        is_settled: whether the claims leave nothing to search for.
        next_dispersion: a step in the dispersion, and its length. The dispersion is orthogonal to
            the rate, so each takes its own step. By default it stays.
        is_concave: whether every row's likelihood is concave in its log rate.
    """

    log_likelihoods: Callable[[Array, Array], Array]
    start: tuple[Array, Array]
    is_settled: Array
    next_dispersion: Callable[[Array, Array], tuple[Array, Array]] = lambda _, x: (x, 0 * x)
    is_concave: bool = True


class _Newton(NamedTuple):
    coefficients: Array  # (1 + terms,): the intercept first
    dispersion: Array
    variances: Array  # The diagonal of the inverse information
    change: Array  # The length of the last step
    steps: Array


def fit_rate(
    law: RateLaw, design: Array, observed: Array, offset: Array, prior: CoefficientPrior
) -> tuple[Regression, Array]:
    """One column's regression and its dispersion. `design` is (terms, rows)."""
    dtype = design.dtype
    centred = centred_terms(design, observed, prior)
    terms = jnp.vstack([jnp.ones((1, len(observed)), dtype), centred.terms])
    prior_mean = jnp.pad(prior.mean, (1, 0))
    precision = jnp.pad(centred.precision, (1, 0))
    tolerance = jnp.finfo(dtype).eps ** 0.4

    def inverse_information(curvature: Array) -> Array:
        # The likelihood goes flat where every zero is a hidden claim, and this must still exist.
        information = jnp.diag(precision.at[0].set(1e-12)) - (terms * curvature[None]) @ terms.T
        return solve_positive(information, jnp.eye(len(terms), dtype=dtype))

    def newton_step(state: _Newton) -> _Newton:
        slope, curvature = slope_and_curvature(
            lambda log_rate: law.log_likelihoods(log_rate, state.dispersion),
            state.coefficients @ terms + offset,
        )
        gradient = terms @ slope - precision * (state.coefficients - prior_mean)
        covariance = inverse_information(curvature)
        if not law.is_concave:  # If the rows that curve upward win, go on without them, uphill.
            is_uphill = (jnp.diag(covariance) > 0).all() & (gradient @ covariance @ gradient >= 0)
            without_them = inverse_information(curvature.clip(max=0))
            covariance = jnp.where(is_uphill, covariance, without_them)
        step = covariance @ gradient
        change = jnp.where(observed, jnp.abs(step @ terms), 0.0).max()
        coefficients = state.coefficients + step / jnp.maximum(change / LONGEST_STEP, 1)
        dispersion, moved = law.next_dispersion(coefficients @ terms + offset, state.dispersion)
        change = jnp.maximum(change, moved)
        return _Newton(coefficients, dispersion, jnp.diag(covariance), change, state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        return (state.change > tolerance) & (state.steps < _MOST_STEPS) & ~law.is_settled

    intercept, dispersion = law.start
    start = jnp.zeros_like(prior_mean).at[0].set(intercept)
    first = _Newton(start, dispersion, jnp.ones_like(start), jnp.ones((), dtype), jnp.array(0))
    last = lax.while_loop(unfinished, newton_step, first)
    values = last.coefficients[1:]
    intercept = last.coefficients[0] - values @ centred.means
    converged = law.is_settled | (last.change <= 100 * tolerance)
    return Regression(intercept, values, last.variances[1:], converged), last.dispersion
