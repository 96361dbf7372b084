"""The number of large claims: a negative binomial regression with the log link."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.severities.mixed import in_column_order, of_columns
from cbjax.margins.claims import LedgerClaims
from cbjax.margins.effects import Conditions
from cbjax.margins.estimation.priors import CoefficientPrior
from cbjax.margins.estimation.regression import Regression, centred_terms
from cbjax.margins.large.counts import MOST_LOG_MEAN, log_count_terms, log_rank_terms
from cbjax.margins.totals.frequency import design_and_offsets
from cbjax.numerics.derivatives import slope_and_curvature
from cbjax.numerics.elimination import solve_positive
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_MOST_STEPS = 200
_LONGEST_STEP = 2.0  # In any row's log mean, and in the log of 1 + the dispersion
_COUNT_FOR_NONE = 0.1  # A replica may have no claim, and must still have a finite rate.


def least_dispersion_information(mean: Array, dispersion: Array) -> Array:
    """A little under what a count is expected to say of the dispersion; exactly that at 0.

    What the counts did say may be nothing, as where no period has two claims.
    """
    return mean**2 / (2 * (1 + dispersion) * (1 + dispersion * mean) ** 2)


class _Newton(NamedTuple):
    coefficients: Array  # (1 + terms,): the intercept first
    dispersion: Array
    variances: Array
    change: Array
    steps: Array


def _fit_one_part(
    design: Array, counts: Array, ranks: Array, offset: Array, prior: CoefficientPrior
) -> tuple[Regression, Array]:
    """Newton's method. The mean and the dispersion are orthogonal, so each takes its own step."""
    dtype = counts.dtype
    observed = counts >= 0
    counts = jnp.where(observed, counts, 0.0)
    centred = centred_terms(design, observed, prior)
    terms = jnp.vstack([jnp.ones((1, len(counts)), dtype), centred.terms])
    prior_mean = jnp.pad(prior.mean, (1, 0))
    precision = jnp.pad(centred.precision, (1, 0))
    offset = jnp.where(observed, offset, 0.0)
    tolerance = jnp.finfo(dtype).eps ** 0.4
    # Steps in log(1 + unit * dispersion) suit both rare claims and thousands a period.
    unit = jnp.maximum(counts.mean(where=observed), 1.0)

    def next_dispersion(dispersion: Array, log_mean: Array) -> tuple[Array, Array]:
        def log_likelihood(link: Array) -> Array:
            value = jnp.expm1(link) / unit
            by_row = jnp.where(observed, log_count_terms(counts, log_mean, value), 0.0)
            return by_row.sum() + log_rank_terms(ranks, value).sum()

        link = jnp.log1p(unit * dispersion)
        slope, curvature = slope_and_curvature(log_likelihood, link)
        least = least_dispersion_information(jnp.exp(log_mean), dispersion).sum(where=observed)
        step = slope / jnp.maximum(-curvature, least * (dispersion + 1 / unit) ** 2)
        moved = jnp.maximum(link + step.clip(-_LONGEST_STEP / 2, _LONGEST_STEP / 2), 0.0)
        return jnp.expm1(moved) / unit, jnp.abs(moved - link)

    def newton_step(state: _Newton) -> _Newton:
        log_mean = jnp.minimum(state.coefficients @ terms + offset, MOST_LOG_MEAN)
        mean = jnp.where(observed, jnp.exp(log_mean), 0.0)
        spread = 1 + state.dispersion * mean
        gradient = terms @ ((counts - mean) / spread)
        gradient -= precision * (state.coefficients - prior_mean)
        weights = mean * (1 + state.dispersion * counts) / spread**2
        information = jnp.diag(precision) + (terms * weights[None]) @ terms.T
        covariance = solve_positive(information, jnp.eye(len(terms), dtype=dtype))
        step = covariance @ gradient
        change = jnp.where(observed, jnp.abs(step @ terms), 0.0).max()
        coefficients = state.coefficients + step / jnp.maximum(change / _LONGEST_STEP, 1)
        log_mean = jnp.minimum(coefficients @ terms + offset, MOST_LOG_MEAN)
        dispersion, moved = next_dispersion(state.dispersion, log_mean)
        change = jnp.maximum(change, moved)
        return _Newton(coefficients, dispersion, jnp.diag(covariance), change, state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        return (state.change > tolerance) & (state.steps < _MOST_STEPS) & counts.any()

    rate = jnp.maximum(counts.sum(), _COUNT_FOR_NONE) / jnp.exp(offset).sum(where=observed)
    expected = jnp.where(observed, rate * jnp.exp(offset), 0.0)
    by_moments = ((counts - expected) ** 2 - counts).sum() / (expected**2).sum()
    start = jnp.zeros_like(prior_mean).at[0].set(jnp.log(rate))
    dispersion = jnp.where(counts.any(), jnp.maximum(by_moments, 0.0), 0.0)
    first = _Newton(start, dispersion, jnp.ones_like(start), jnp.ones((), dtype), jnp.array(0))
    last = lax.while_loop(unfinished, newton_step, first)

    values = last.coefficients[1:]
    intercept = last.coefficients[0] - values @ centred.means
    converged = (last.change <= 100 * tolerance) | ~counts.any()
    return Regression(intercept, values, last.variances[1:], converged), last.dispersion


@program()
def fit_counts(
    claims: LedgerClaims, conditions: Conditions, prior: CoefficientPrior
) -> tuple[Regression, Array]:
    """Every large part's coefficients and dispersion. The exposure is by part."""
    counts = claims.counts
    design, offsets = design_and_offsets(counts, conditions)
    found = []
    for group, listed in zip(claims.groups, claims.lists, strict=True):
        own = (counts[np.array(group)], listed.ranks, *of_columns((offsets, prior), group))
        found.append(lax.map(lambda one: _fit_one_part(design, *one), own))
    return in_column_order(found, claims.groups)
