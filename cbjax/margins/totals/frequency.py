"""The chance of a claim: a binomial regression with the complementary log-log link."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from cbjax.margins.effects import Conditions
from cbjax.margins.estimation.priors import CoefficientPrior
from cbjax.margins.estimation.regression import Regression, centred_terms
from cbjax.model.base import LEAST_LOG, ClaimsModel
from cbjax.numerics.derivatives import slope_and_curvature
from cbjax.numerics.elimination import solve_positive
from cbjax.numerics.logspace import log_exponential_cdf
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

CERTAIN = 6.5  # The log rate of a risk that has a claim in every row
# Where floors hide claims, a zero is likely at any rate. At this log rate p is 1 - 2e-9.
_CERTAIN_BEFORE_FLOORS = 3.0
_MOST_STEPS = 200
_LONGEST_STEP = 3.0  # In any row's log rate


def log_occurrence(log_rate: Array, claims: Array, log_thinning: Array | None = None) -> Array:
    """The log-probability that each cell has a claim, or has none, as it did.

    A claim has the probability r (1 - exp(-rate)), where r is the share that its floor leaves.
    The term log r of a claim does not depend on the rate, and is left out.
    """
    if log_thinning is None:
        log_rate = jnp.clip(log_rate, LEAST_LOG, CERTAIN)
        log_none: Array = -jnp.exp(log_rate)
    else:
        log_rate = jnp.clip(log_rate, LEAST_LOG, _CERTAIN_BEFORE_FLOORS)
        hidden = -jnp.expm1(log_thinning)
        log_none = jnp.log(hidden + jnp.exp(log_thinning - jnp.exp(log_rate)))
    log_claim = log_exponential_cdf(log_rate)
    return jnp.where(claims > 0, log_claim, jnp.where(claims == 0, log_none, 0.0))


class _Newton(NamedTuple):
    coefficients: Array  # (1 + terms,): the intercept first
    variances: Array  # The diagonal of the inverse information
    change: Array  # The most that the last step moved any row's log rate
    steps: Array


def _fit_one_risk(
    design: Array, claims: Array, offset: Array, prior: CoefficientPrior, log_thinning: Array | None
) -> Regression:
    """Newton's method. `design` is (terms, rows), and the other arrays run along the rows."""
    dtype = claims.dtype
    observed = claims >= 0
    centred = centred_terms(design, observed, prior)
    terms = jnp.vstack([jnp.ones((1, len(claims)), dtype), centred.terms])
    prior_mean = jnp.pad(prior.mean, (1, 0))
    precision = jnp.pad(centred.precision, (1, 0))
    offset = jnp.where(observed, offset, 0.0)
    certain = ~(claims == 0).any()
    tolerance = jnp.finfo(dtype).eps ** 0.4

    def inverse_information(curvature: Array) -> Array:
        # The likelihood goes flat where every zero is a hidden claim, and this must still exist.
        information = jnp.diag(precision.at[0].set(1e-12)) - (terms * curvature[None]) @ terms.T
        return solve_positive(information, jnp.eye(len(terms), dtype=dtype))

    def newton_step(state: _Newton) -> _Newton:
        slope, curvature = slope_and_curvature(
            lambda log_rate: log_occurrence(log_rate, claims, log_thinning),
            state.coefficients @ terms + offset,
        )
        gradient = terms @ slope - precision * (state.coefficients - prior_mean)
        covariance = inverse_information(curvature)
        if log_thinning is not None:
            # A zero under a floor can curve upward. If that wins, go on without it, uphill.
            is_concave = (jnp.diag(covariance) > 0).all() & (gradient @ covariance @ gradient >= 0)
            covariance = jnp.where(
                is_concave, covariance, inverse_information(curvature.clip(max=0))
            )
        step = covariance @ gradient
        change = jnp.where(observed, jnp.abs(step @ terms), 0.0).max()
        step /= jnp.maximum(change / _LONGEST_STEP, 1)
        return _Newton(state.coefficients + step, jnp.diag(covariance), change, state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        return (state.change > tolerance) & (state.steps < _MOST_STEPS) & ~certain

    share = jnp.minimum((claims > 0).sum(dtype=dtype) / observed.sum(dtype=dtype), 0.9999)
    mean_exposure = jnp.mean(jnp.exp(offset), where=observed)
    start = jnp.zeros_like(prior_mean).at[0].set(jnp.log(-jnp.log1p(-share) / mean_exposure))
    first = _Newton(start, jnp.ones_like(start), jnp.ones((), dtype), jnp.array(0))
    last = lax.while_loop(unfinished, newton_step, first)

    least_offset = jnp.min(offset, where=observed, initial=0.0)
    values = last.coefficients[1:]
    intercept = last.coefficients[0] - values @ centred.means
    return Regression(
        intercept=jnp.where(certain, CERTAIN - least_offset, intercept),
        values=values,
        variances=last.variances[1:],
        converged=certain | (last.change <= 100 * tolerance),
    )


def design_and_offsets(claims: Array, conditions: Conditions) -> tuple[Array, Array]:
    """The occurrence terms and log exposures for claims (d, rows): by default, none and zeros."""
    design = conditions.occurrence
    if design is None:
        design = jnp.zeros((0, claims.shape[1]), claims.dtype)
    offsets = conditions.log_exposure
    if offsets is None:
        offsets = jnp.zeros((len(claims), 1), claims.dtype)
    return design, offsets


@program()
def _fit_occurrence(
    claims: Array, conditions: Conditions, log_thinning: Array | None, prior: CoefficientPrior
) -> Regression:
    """Every risk's coefficients, from claims (d, rows)."""
    design, offsets = design_and_offsets(claims, conditions)
    return lax.map(lambda own: _fit_one_risk(design, *own), (claims, offsets, prior, log_thinning))


_log_thinning = program(brief=True)(ClaimsModel.log_thinning)


def occurrence_fit(
    model: ClaimsModel, claims: Array, conditions: Conditions
) -> Callable[[CoefficientPrior], Regression]:
    """The regression under any prior. The model's severities say how many claims floors hide."""
    log_thinning = None
    if conditions.base_floor is not None:
        log_thinning = _log_thinning(model, conditions)
    rate_conditions = conditions._replace(size=None, steps=None)
    return partial(_fit_occurrence, claims, rate_conditions, log_thinning)


def counted_frequency(claims: Array, duration: Array | None) -> tuple[Array, Array]:
    """Each risk's count of claims, and what it is out of: its periods, or the `duration`."""
    counts = (claims > 0).sum(1, dtype=claims.dtype)
    time = (claims >= 0).sum(1, dtype=claims.dtype) if duration is None else duration
    return counts, time
