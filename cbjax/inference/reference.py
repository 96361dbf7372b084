"""The estimator that intervals are centred on.

Shrinkage and factor structure trade variance for bias, and an interval around a biased estimate
does not cover. Intervals therefore rest on the unshrunk, unrestricted estimate.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from cbjax.estimation.dependence import Problem
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.full import Dependence, FullLikelihood
from cbjax.estimation.pairwise import Pairwise
from cbjax.estimation.specification import MOST_FOR_QUADRATURE, Options


class Reference(NamedTuple):
    model: Any  # Without names. A raw pairwise matrix need not be positive definite.
    estimator: FullLikelihood | Pairwise
    description: str
    raw: Dependence | None = None


def _problem(estimate: Estimate, options: Options, purpose: str) -> Problem:
    margins = estimate.bare_model.replace(copula=None)
    return Problem(margins, estimate.padded(purpose), options, estimate.duration)


def pairwise_reference(estimate: Estimate, purpose: str) -> Reference:
    stage, model = estimate.stage, estimate.bare_model
    if stage is not None and stage.raw is not None and stage.raw_estimator is not None:
        estimator, raw = stage.raw_estimator, stage.raw
    else:
        problem = _problem(estimate, estimate.options, purpose)
        estimator, raw = problem.gaussian_pairs()
        if estimate.options.elliptical:
            estimator, raw = problem.family_pairs(estimator, raw)
    return Reference(model.replace(copula=raw.copula), estimator, "raw pairwise estimates", raw)


def reference(estimate: Estimate, purpose: str) -> Reference:
    options, stage, model = estimate.options, estimate.stage, estimate.bare_model
    estimate.table(purpose)
    too_large = options.elliptical and model.dim > MOST_FOR_QUADRATURE and estimate.duration is None
    if options.method == "pairwise" or too_large:
        return pairwise_reference(estimate, purpose)
    plain = estimate.shrinkage == "none" and not options.factors and not options.stochastic
    if not plain or stage is None:
        unshrunk = replace(options, factors=None, shrinkage=0.0, stochastic=False)
        stage = _problem(estimate, unshrunk, purpose).by_quadrature(model.copula)
        if not plain:
            model = model.replace(copula=jax.tree.map(np.asarray, stage.copula))
    if options.elliptical and estimate.duration is None:
        singular = not np.linalg.eigvalsh(np.nan_to_num(model.copula.corr))[0] > 1e-3
        active = estimate.table(purpose).to_numpy() > 0
        if singular or not stage.converged or not (active.T @ active).all():
            return pairwise_reference(estimate, purpose)
    assert isinstance(stage.estimator, FullLikelihood)
    description = "estimates" if plain else "unshrunk full-likelihood estimates"
    return Reference(model, stage.estimator, description)
