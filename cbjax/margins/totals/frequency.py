"""The chance of a claim: a binomial regression with the complementary log-log link."""

import jax.numpy as jnp
from jax import lax

from cbjax.margins.base import LEAST_LOG
from cbjax.margins.estimation.priors import CoefficientPrior
from cbjax.margins.estimation.rates import RateLaw, fit_rate
from cbjax.margins.estimation.regression import Regression
from cbjax.numerics.logspace import log_exponential_cdf
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

CERTAIN = 6.5  # The log rate of a risk that has a claim in every row
# Where floors hide claims, a zero is likely at any rate. At this log rate p is 1 - 2e-9.
_CERTAIN_BEFORE_FLOORS = 3.0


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


def _fit_one_risk(
    design: Array, claims: Array, offset: Array, log_thinning: Array | None, prior: CoefficientPrior
) -> Regression:
    observed = claims >= 0
    offset = jnp.where(observed, offset, 0.0)
    certain = ~(claims == 0).any()
    share = (claims > 0).sum(dtype=claims.dtype) / observed.sum(dtype=claims.dtype)
    rate = -jnp.log1p(-jnp.minimum(share, 0.9999)) / jnp.mean(jnp.exp(offset), where=observed)
    law = RateLaw(
        log_likelihoods=lambda log_rate, _: log_occurrence(log_rate, claims, log_thinning),
        start=(jnp.log(rate), jnp.zeros_like(rate)),
        is_settled=certain,
        is_concave=log_thinning is None,  # A zero under a floor can curve upward.
    )
    found, _ = fit_rate(law, design, observed, offset, prior)
    least_offset = jnp.min(offset, where=observed, initial=0.0)
    return found._replace(intercept=jnp.where(certain, CERTAIN - least_offset, found.intercept))


@program()
def fit_occurrence(
    claims: Array, design: Array, offsets: Array, thinning: Array | None, prior: CoefficientPrior
) -> Regression:
    """Every risk's coefficients. `thinning` is the log share of claims that each floor leaves."""
    return lax.map(lambda own: _fit_one_risk(design, *own), (claims, offsets, thinning, prior))
