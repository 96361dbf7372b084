"""The number of large claims: a negative binomial regression with the log link."""

import jax.numpy as jnp
from jax import lax

from cbjax.laws.severities.mixed import in_column_order, of_columns
from cbjax.margins.claims import MarginClaims
from cbjax.margins.estimation.priors import CoefficientPrior
from cbjax.margins.estimation.rates import LONGEST_STEP, RateLaw, fit_rate
from cbjax.margins.estimation.regression import Regression
from cbjax.margins.large.counts import (
    MOST_LOG_MEAN,
    least_dispersion_information,
    log_count_terms,
    log_rank_terms,
)
from cbjax.numerics.derivatives import slope_and_curvature
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_COUNT_FOR_NONE = 0.1  # A replica may have no claim, and must still have a finite rate.


def _fit_one_column(
    design: Array, ranks: Array, counts: Array, offset: Array, prior: CoefficientPrior
) -> Regression:
    observed = counts >= 0
    counts = jnp.where(observed, counts, 0.0)
    offset = jnp.where(observed, offset, 0.0)
    # Steps in log(1 + unit * dispersion) suit both rare claims and thousands a period.
    unit = jnp.maximum(counts.mean(where=observed), 1.0)

    def log_likelihoods(log_mean: Array, dispersion: Array) -> Array:
        return jnp.where(observed, log_count_terms(counts, log_mean, dispersion), 0.0)

    def next_dispersion(log_mean: Array, dispersion: Array) -> tuple[Array, Array]:
        def log_likelihood(link: Array) -> Array:
            value = jnp.expm1(link) / unit
            return log_likelihoods(log_mean, value).sum() + log_rank_terms(ranks, value).sum()

        link = jnp.log1p(unit * dispersion)
        slope, curvature = slope_and_curvature(log_likelihood, link)
        mean = jnp.exp(jnp.minimum(log_mean, MOST_LOG_MEAN))
        least = least_dispersion_information(mean, dispersion).sum(where=observed)
        step = slope / jnp.maximum(-curvature, least * (dispersion + 1 / unit) ** 2)
        moved = jnp.maximum(link + step.clip(-LONGEST_STEP / 2, LONGEST_STEP / 2), 0.0)
        return jnp.expm1(moved) / unit, jnp.abs(moved - link)

    rate = jnp.maximum(counts.sum(), _COUNT_FOR_NONE) / jnp.exp(offset).sum(where=observed)
    expected = jnp.where(observed, rate * jnp.exp(offset), 0.0)
    by_moments = ((counts - expected) ** 2 - counts).sum() / (expected**2).sum()
    start = (jnp.log(rate), jnp.where(counts.any(), jnp.maximum(by_moments, 0.0), 0.0))
    law = RateLaw(log_likelihoods, start, ~counts.any(), next_dispersion)
    found, dispersion = fit_rate(law, design, observed, offset, prior)
    return found._replace(others={"dispersion": dispersion})


@program()
def fit_counts(
    claims: MarginClaims, design: Array, offsets: Array, prior: CoefficientPrior
) -> Regression:
    """Every column's coefficients and dispersion."""
    found = []
    for group, listed in zip(claims.groups, claims.lists, strict=True):
        own = (listed.ranks, *of_columns((claims.values, offsets, prior), group))
        found.append(lax.map(lambda one: _fit_one_column(design, *one), own))
    return in_column_order(found, claims.groups)
