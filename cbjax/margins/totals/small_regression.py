"""The regression of the totals of small claims.

They sum a Poisson number of batches with mean m. So exposure and the occurrence terms move both the
chance of a claim and the size of a total, and one likelihood fits the two.
"""

from functools import partial

import jax.numpy as jnp

from cbjax.laws.severities import Sample, Severity
from cbjax.laws.severities.base import log_moments
from cbjax.laws.severities.mixed import Families
from cbjax.margins.base import LEAST_LOG
from cbjax.margins.estimation.priors import CoefficientPrior
from cbjax.margins.estimation.regression import Regression, centred_terms
from cbjax.margins.estimation.severity import by_smooth_family
from cbjax.margins.totals.frequency import CERTAIN, log_occurrence
from cbjax.numerics.derivatives import slope_of
from cbjax.numerics.elimination import eliminate, solve_positive
from cbjax.numerics.logspace import log_exponential_cdf
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array, namespace
from cbjax.runtime.compiling import program

_WELL_CERTAIN = 30.0  # A log rate at which no term can bring back a period without a claim


def log_total_per_batch(log_rate: Array) -> Array:
    """log(m / P(a claim)): by this a period's total grows, if it sums a Poisson number m."""
    return log_rate - log_exponential_cdf(log_rate)


def _log_rate_at_share(totals: Array) -> Array:
    xp = namespace(totals)
    share = xp.maximum((totals > 0).sum(-1), 0.1) / (totals >= 0).sum(-1)
    return xp.log(-xp.log1p(-xp.minimum(share, 0.9999))).astype(totals.dtype)


def _fit_one_column(
    design: Array,
    rate_terms: int,
    family: type[Severity],
    totals: Array,
    offset: Array,
    prior: CoefficientPrior,
) -> Regression:
    """`design` has the `rate_terms` occurrence terms, and then the size terms."""
    dtype = totals.dtype
    observed = totals >= 0
    claimed = totals > 0
    count = claimed.sum(dtype=dtype)
    certain = ~(totals == 0).any()
    centred = centred_terms(design, observed, prior)
    terms = jnp.vstack([jnp.ones((1, len(totals)), dtype), centred.terms])
    is_of_rate = (jnp.arange(len(terms)) <= rate_terms)[:, None]
    of_rate = jnp.where(is_of_rate, terms, 0.0)
    of_size = terms - of_rate
    # Where every period has a claim, nothing tells the intercept from the severity's scale.
    precision = jnp.append(jnp.where(certain, 1.0, 1e-12), centred.precision).astype(dtype)
    mean_offset = jnp.mean(jnp.broadcast_to(offset, totals.shape), where=observed)
    offset = jnp.where(observed, offset - mean_offset, 0.0)
    level = jnp.where(certain, _WELL_CERTAIN, _log_rate_at_share(totals))
    start = jnp.zeros(len(terms), dtype).at[0].set(level)
    prior_mean = jnp.append(level, prior.mean)

    def predictors(coefficients: Array) -> tuple[Array, Array]:
        log_rate = jnp.maximum(coefficients @ of_rate + offset, LEAST_LOG)
        growth = log_total_per_batch(log_rate) - log_total_per_batch(coefficients[0])
        return log_rate, jnp.where(claimed, growth + coefficients @ of_size, 0.0)

    def covariance(coefficients: Array) -> Array:
        """The inverse of Fisher's information, if the totals were lognormal."""
        log_rate, log_scale = predictors(coefficients)
        capped = jnp.minimum(log_rate, CERTAIN)
        weights = jnp.exp(2 * capped - jnp.exp(capped) - log_exponential_cdf(capped)) * observed
        slopes = of_size + of_rate * slope_of(log_total_per_batch, log_rate)[None]
        slopes -= slopes.mean(1, where=claimed[None], keepdims=True)
        _, spread = log_moments(Sample(totals).deflated(log_scale).claims)
        information = (of_rate * weights[None]) @ of_rate.T + jnp.diag(precision)
        information += (slopes * claimed[None]) @ slopes.T / spread**2
        return solve_positive(information, jnp.eye(len(terms), dtype=dtype))

    # In these coordinates the likelihood is about equally curved in every direction.
    root, _ = eliminate(count * covariance(start), start, jnp.ones(len(start), bool))
    log_mean, spread = log_moments(Sample(totals).deflated(predictors(start)[1]).claims)
    law = family.initial(log_mean, spread)
    law_start = law.unconstrained()

    def objective(free: Array) -> Array:
        law_free, term_free = jnp.split(free, [len(law_start)])
        coefficients = start + root @ term_free
        log_rate, log_scale = predictors(coefficients)
        of_sizes = law.constrained(law_free).log_likelihood(Sample(totals).deflated(log_scale))
        likelihood = (log_occurrence(log_rate, totals) + of_sizes - log_scale).sum()
        penalty = precision @ (coefficients - prior_mean) ** 2 / 2
        # Adding the mean log total takes the currency unit out of the objective.
        return (likelihood - penalty) / count + log_mean

    optimum = maximise(objective, jnp.pad(law_start, (0, len(start))))
    coefficients = start + root @ optimum.point[len(law_start) :]
    least_log_rate = jnp.min(predictors(coefficients)[0], where=observed, initial=jnp.inf)
    level = coefficients[0] + jnp.where(certain, CERTAIN - least_log_rate, 0.0)
    values = coefficients[1:] * prior.used
    intercept = level - mean_offset - values[:rate_terms] @ centred.means[:rate_terms]
    return Regression(intercept, values, jnp.diag(covariance(coefficients))[1:], optimum.converged)


def fit_alike_totals(totals: Array, prior: CoefficientPrior) -> Regression:
    """The intercepts of columns whose rows all have one law."""
    xp = namespace(totals)
    intercept = xp.where((totals == 0).any(1), _log_rate_at_share(totals), CERTAIN)
    return Regression(intercept, prior.mean, prior.mean, xp.ones(len(totals), bool))


@program(static=1)
def fit_small_totals(
    families: Families,
    totals: Array,
    occurrence: Array,
    size: Array,
    offsets: Array,
    prior: CoefficientPrior,
) -> Regression:
    """Every column's intercept, and its occurrence and size coefficients side by side."""
    fit = partial(_fit_one_column, jnp.vstack([occurrence, size]), len(occurrence))
    return by_smooth_family(fit, families, (totals, offsets, prior))
