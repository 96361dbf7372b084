"""The size of a claim: its regression on the size terms, and the severity of what is left."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.laws.severities import SHAPE_NAMES, Gamma, LogNormal, Mixed, Sample, Severity
from cbjax.laws.severities.base import log_moments
from cbjax.laws.severities.mixed import Families, columns_by_family, in_column_order, of_columns
from cbjax.laws.severities.pareto_tail import ParetoTail, TailPrior
from cbjax.margins.estimation.priors import CoefficientPrior
from cbjax.margins.estimation.regression import Regression, centred_terms
from cbjax.numerics.elimination import eliminate, solve_positive
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array, on_host
from cbjax.runtime.compiling import is_small, program

_MOST_BATCHED_SEARCHES = 4
_QUICK = (LogNormal, Gamma, ParetoTail)  # They have closed forms, or few claims to pass over.


def _has_closed_form(family: type[Severity], sample: Sample) -> bool:
    return not family.parametric or (family is LogNormal and sample.is_plain)


def _fit_size_of_one_risk(
    design: Array,
    family: type[Severity],
    sample: Sample,
    prior: CoefficientPrior,
    rows: Array | None,
    tail: TailPrior | None,
) -> Regression:
    """Least squares on the log claims, and from there the family's own maximum likelihood."""
    design = design if rows is None else design[:, rows]
    tail = tail if family is ParetoTail else None
    dtype = design.dtype
    claimed = sample.claims > 0
    count = claimed.sum(dtype=dtype)
    log_mean, log_spread = log_moments(sample.claims)
    terms, _, precision = centred_terms(design, claimed, prior)
    weighted = terms * claimed[None] / log_spread**2
    logs = jnp.log(jnp.where(claimed, sample.claims, 1.0))
    information = weighted @ terms.T + jnp.diag(precision)
    covariance = solve_positive(information, jnp.eye(len(terms), dtype=dtype))
    values = covariance @ (weighted @ (logs - log_mean) + precision * prior.mean)
    least_squares = Regression(log_mean, values, jnp.diag(covariance), jnp.array(True))
    if _has_closed_form(family, sample):
        return least_squares

    start = family.initial(*log_moments(sample.deflated(values @ terms).claims))
    start = start if tail is None else start.replace(least_scale=tail.least_scale)
    law_start = start.unconstrained()
    # In these coordinates the likelihood is about equally curved in every direction.
    root, _ = eliminate(count * covariance, values, jnp.ones(len(values), bool))
    exact = sample.exact.astype(dtype)

    def objective(free: Array) -> Array:
        law_free, term_free = jnp.split(free, [len(law_start)])
        coefficients = values + root @ term_free
        log_scale = jnp.where(claimed, coefficients @ terms, 0.0)
        law: Any = start.constrained(law_free)
        likelihood = law.log_likelihood(sample.deflated(log_scale)).sum()
        likelihood -= 0.0 if tail is None else tail.penalty(law.tail_shape)
        # Adding the mean log claim takes the currency unit out of the objective.
        jacobian = exact @ (log_mean - log_scale)
        penalty = precision @ (coefficients - prior.mean) ** 2 / 2
        return (likelihood + jacobian - penalty) / count

    optimum = maximise(objective, jnp.pad(law_start, (0, len(values))))
    values += root @ optimum.point[len(law_start) :]
    # Where a light tail bends, the peak is a ridge. Within a standard error will do.
    arrived = optimum.converged | (optimum.steepness < (0.0 if tail is None else count**-0.5))
    return least_squares._replace(values=values * prior.used, converged=arrived)


def by_smooth_family(
    fit: Callable[..., Regression], families: Families, arrays: tuple[Any, ...]
) -> Regression:
    """fit(family, *arrays) for each column. A family whose density jumps counts as lognormal."""
    grouped = columns_by_family([family if family.smooth else LogNormal for family in families])
    parts = [
        lax.map(lambda own, family=family: fit(family, *own), of_columns(arrays, columns))
        for family, columns in grouped.items()
    ]
    return in_column_order(parts, grouped.values())


@program(static=1)
def fit_size(
    families: Families,
    sample: Sample,
    design: Array,
    prior: CoefficientPrior,
    rows: Array | None = None,
    tail: TailPrior | None = None,
) -> Regression:
    """Every risk's coefficients of the size terms.

    Claims that are listed one by one come with their `rows`, and with the prior of their `tail`.
    """
    fit = partial(_fit_size_of_one_risk, design)
    return by_smooth_family(fit, families, (sample, prior, rows, tail))


def fit_severities(
    families: Families, sample: Sample, tail: TailPrior | None
) -> tuple[Severity, Array]:
    """Every risk's severity by maximum likelihood, and which of them converged."""
    grouped = columns_by_family(families)
    found = []
    for family, columns in grouped.items():
        own, prior = of_columns((sample, tail if family in SHAPE_NAMES else None), columns)
        brief = own.is_plain and family in _QUICK and is_small(own.claims)
        found.append(_fit(family, own, prior, brief=brief))
    laws, converged = zip(*on_host(found), strict=True)
    return Mixed.of(laws, list(grouped.values())), in_column_order(converged, grouped.values())


@program(static=1)
def _fit(family: type[Severity], sample: Sample, tail: TailPrior | None) -> tuple[Severity, Array]:
    # A search that is batched runs until its slowest member is done.
    if len(sample.claims) > _MOST_BATCHED_SEARCHES and not _has_closed_form(family, sample):
        return lax.map(lambda one: family.fit(*one), (sample, tail))
    return jax.vmap(family.fit)(sample, tail)


@program(static=1)
def bic(family: type[Severity], sample: Sample) -> Array:
    """Each risk's Bayesian information criterion under this family; inf if it cannot be fitted."""
    fitted, converged = fit_severities((family,) * len(sample.claims), sample, None)
    likelihood = fitted.by_risk(lambda law, own: law.log_likelihood(own).sum(), sample)
    values = len(family.ranges) * jnp.log((sample.claims > 0).sum(1)) - 2 * likelihood
    return jnp.where(converged & jnp.isfinite(values), values, jnp.inf)
