"""What the regressions of the claim rate and of the claim size share: priors and pooling."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.margins.estimation.priors import CoefficientPrior
from cbjax.numerics.pytree import Array

# A prior this weak, on a standardised term, moves no coefficient that the data identify. It stops
# the others short of infinity, where their variance gives them away.
_RIDGE = 1e-6
# A coefficient is not identified if its variance is more than this share of the ridge's own.
_MOST_OF_RIDGE = 1e-3
_MOST_ROUNDS = 4


class Regression(NamedTuple):
    """The coefficients of one linear predictor, for every risk."""

    intercept: Array  # (d,); of the claim rate only
    values: Array  # (d, terms)
    variances: Array  # (d, terms)
    converged: Array  # (d,)
    others: Mapping[str, Array] = {}  # Any parameters that were fitted with them, (d,) each


class CentredTerms(NamedTuple):
    """One risk's design matrix, ready for a fit."""

    terms: Array  # (terms, rows): less their means, and 0 where the risk does not use them
    means: Array
    precision: Array  # The prior's, with the ridge


def _ridge(design: Array) -> Array:
    return _RIDGE * design.var(1) + 1e-30


def centred_terms(design: Array, counted: Array, prior: CoefficientPrior) -> CentredTerms:
    """The terms, centred over the `counted` rows."""
    means = design @ counted.astype(design.dtype) / counted.sum(dtype=design.dtype)
    precision = jnp.where(prior.used, prior.precision + _ridge(design), 1.0)
    return CentredTerms((design - means[:, None]) * prior.used[:, None], means, precision)


def _pooled(values: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """The mean and precision of one term's coefficient over the risks (DerSimonian and Laird)."""
    weights = 1 / variances
    fixed_effect = weights @ values / weights.sum()
    excess = weights @ (values - fixed_effect) ** 2 - (len(values) - 1)  # Cochran's Q, less its df
    between_risks = max(excess / (weights.sum() - weights @ weights / weights.sum()), 0.0)
    weights = 1 / (variances + between_risks)
    return weights @ values / weights.sum(), 1 / (between_risks + 1 / weights.sum())


class StableFit(NamedTuple):
    """A regression, the priors that it took, and which coefficients the data did not identify."""

    regression: Regression
    prior: CoefficientPrior
    unidentified: np.ndarray  # (d, terms)


def stabilised(
    fit: Callable[[CoefficientPrior], Regression],
    design: np.ndarray,
    used: np.ndarray,
    pooled: np.ndarray,
    too_few_claims: np.ndarray,
) -> StableFit:
    """Fit by maximum likelihood, and where needed fit again with priors.

    A coefficient that the data do not identify is ridge-penalised, as is every one of a risk with
    `too_few_claims`. One prior standard deviation is a relativity of 2.7 across the term's range.
    The coefficients of `pooled` terms lean toward their mean over the risks.
    """
    prior = CoefficientPrior(np.zeros(used.shape), np.zeros(used.shape), used)
    result = jax.device_get(fit(prior))
    unidentified = np.zeros(used.shape, bool)
    for _ in range(_MOST_ROUNDS):
        precise = result.variances * _ridge(design)[None] < _MOST_OF_RIDGE
        vague = used & (~precise | too_few_claims[:, None])
        if not (vague & ~unidentified).any():
            break
        unidentified |= vague
        prior = prior._replace(precision=unidentified * np.ptp(design, axis=1)[None] ** 2)
        result = jax.device_get(fit(prior))

    identified = used & ~unidentified
    for term in np.flatnonzero(pooled & (identified.sum(0) > 1)):
        known = identified[:, term]
        mean, precision = _pooled(result.values[known, term], result.variances[known, term])
        prior.mean[used[:, term], term] = mean
        prior.precision[used[:, term], term] = precision
    if pooled.any():
        result = jax.device_get(fit(prior))
    return StableFit(result, prior, unidentified)
