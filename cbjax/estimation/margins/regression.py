"""The coefficients of the occurrence and size terms, a risk at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.model.effects import Conditions
from cbjax.model.severities import LogNormal, Sample, Severity
from cbjax.model.severities.base import log_moments
from cbjax.model.severities.mixed import columns_by_family, in_column_order, of_columns
from cbjax.numerics.derivatives import slope_and_curvature
from cbjax.numerics.elimination import eliminate, solve_positive
from cbjax.numerics.logspace import log, log_exponential_cdf
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

# A prior this weak, on a standardised term, moves no coefficient that the data identify. It stops
# the others short of infinity, where their variance gives them away.
_RIDGE = 1e-6
CERTAIN = 6.5  # The log rate of a risk that has a claim in every row


class Prior(NamedTuple):
    """Independent normal laws for coefficients, (d, terms) each. A precision of 0 is no prior."""

    mean: Array
    precision: Array
    used: Array


class Regression(NamedTuple):
    intercept: Array  # (d,); of the occurrence only
    values: Array  # (d, terms)
    variances: Array
    converged: Array


def log_occurrence(log_rate: Array, claims: Array) -> Array:
    """The log-probability that each cell has a claim, or has none, as it did."""
    log_rate = jnp.clip(log_rate, -600.0, CERTAIN)
    return jnp.where(claims > 0, log_exponential_cdf(log_rate), 0.0) - (claims == 0) * jnp.exp(
        log_rate
    )


def ridge(design: Array) -> Array:
    return _RIDGE * design.var(1) + 1e-30


def _centred(design: Array, counted: Array, prior: Prior) -> tuple[Array, Array, Array]:
    """The terms in use less their means, those means, and the prior's precision with the ridge."""
    centre = design @ counted.astype(design.dtype) / counted.sum(dtype=design.dtype)
    precision = jnp.where(prior.used, prior.precision + ridge(design), 1.0)
    return (design - centre[:, None]) * prior.used[:, None], centre, precision


def _occurrence(design: Array, claims: Array, offset: Array, prior: Prior) -> Regression:
    """Newton's method. The complementary log-log likelihood is concave."""
    observed = claims >= 0
    dtype = claims.dtype
    terms, centre, precision = _centred(design, observed, prior)
    terms = jnp.vstack([jnp.ones((1, len(claims)), dtype), terms])
    mean, precision = (jnp.pad(part, (1, 0)) for part in (prior.mean, precision))
    offset = jnp.where(observed, offset, 0.0)
    certain = ~(claims == 0).any()
    tolerance = jnp.finfo(dtype).eps ** 0.4

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, _, _, count = state
        slope, curvature = slope_and_curvature(
            lambda rate: log_occurrence(rate, claims), point @ terms + offset
        )
        information = -(terms * curvature[None]) @ terms.T + jnp.diag(precision)
        gradient = terms @ slope - precision * (point - mean)
        solved = solve_positive(
            information, jnp.column_stack([gradient, jnp.eye(len(point), dtype=dtype)])
        )
        change = jnp.where(observed, jnp.abs(solved[:, 0] @ terms), 0.0).max()
        return (
            point + solved[:, 0] / jnp.maximum(change / 3, 1),
            jnp.diag(solved[:, 1:]),
            change,
            count + 1,
        )

    share = jnp.minimum((claims > 0).sum(dtype=dtype) / observed.sum(dtype=dtype), 0.9999)
    mean_exposure = jnp.mean(jnp.exp(offset), where=observed)
    start = jnp.zeros_like(mean).at[0].set(log(-jnp.log1p(-share) / mean_exposure))
    point, variances, change, _ = lax.while_loop(
        lambda state: (state[2] > tolerance) & (state[3] < 200) & ~certain,
        step,
        (start, jnp.ones_like(start), jnp.ones((), dtype), 0),
    )
    intercept = jnp.where(certain, CERTAIN - offset.min(), point[0] - point[1:] @ centre)
    return Regression(intercept, point[1:], variances[1:], certain | (change <= 100 * tolerance))


@program()
def fit_occurrence(claims: Array, conditions: Conditions, prior: Prior) -> Regression:
    design = conditions.occurrence
    offsets = conditions.log_exposure
    design = jnp.zeros((0, claims.shape[1]), claims.dtype) if design is None else design
    offsets = jnp.zeros((len(claims), 1), claims.dtype) if offsets is None else offsets
    return lax.map(lambda own: _occurrence(design, *own), (claims, offsets, prior))


def _size(family: type[Severity], design: Array, sample: Sample, prior: Prior) -> Regression:
    """Least squares on the log claims, and from there the family's own maximum likelihood."""
    active = sample.claims > 0
    count = active.sum(dtype=design.dtype)
    centre, spread = log_moments(sample.claims)
    terms, _, precision = _centred(design, active, prior)
    weighted = terms * active[None] / spread**2
    logs = log(jnp.where(active, sample.claims, 1.0))
    identity = jnp.eye(len(terms), dtype=design.dtype)
    covariance = solve_positive(weighted @ terms.T + jnp.diag(precision), identity)
    values = covariance @ (weighted @ (logs - centre) + precision * prior.mean)
    squares = Regression(centre, values, jnp.diag(covariance), jnp.array(True))
    if family is LogNormal and sample.is_plain:
        return squares

    start = family.initial(*log_moments(sample.deflated(values @ terms).claims))
    first = start.unconstrained()
    # In these coordinates the likelihood is about equally curved in every direction.
    root = eliminate(count * covariance, values, jnp.ones(len(values), bool))[0]
    exact = sample.exact.astype(design.dtype)

    def objective(free: Array) -> Array:
        moved = values + root @ free[len(first) :]
        log_scale = jnp.where(active, moved @ terms, 0.0)
        total = (
            start.constrained(free[: len(first)]).log_likelihood(sample.deflated(log_scale)).sum()
        )
        return (
            total + exact @ (centre - log_scale) - precision @ (moved - prior.mean) ** 2 / 2
        ) / count

    optimum = maximise(objective, jnp.pad(first, (0, len(values))))
    values += root @ optimum.point[len(first) :]
    return squares._replace(values=values * prior.used, converged=optimum.converged)


@program(static=1)
def fit_size(
    families: Sequence[type[Severity]], sample: Sample, design: Array, prior: Prior
) -> Regression:
    """A family whose density jumps takes the coefficients of the lognormal regression."""
    grouped = columns_by_family([family if family.smooth else LogNormal for family in families])
    parts = [
        lax.map(
            lambda own, family=family: _size(family, design, *own),
            of_columns((sample, prior), columns),
        )
        for family, columns in grouped.items()
    ]
    return in_column_order(parts, grouped.values())


def _pooled(values: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """The mean and precision of one term's coefficient over the risks (DerSimonian and Laird)."""
    weights = 1 / variances
    centre = weights @ values / weights.sum()
    excess = weights @ (values - centre) ** 2 - (len(values) - 1)
    spread = max(excess / (weights.sum() - weights @ weights / weights.sum()), 0.0)
    weights = 1 / (variances + spread)
    return weights @ values / weights.sum(), 1 / (spread + 1 / weights.sum())


def stabilised(
    fit: Callable[[Prior], Regression],
    design: np.ndarray,
    used: np.ndarray,
    pooled: np.ndarray,
    starved: np.ndarray,
) -> tuple[Regression, Prior, np.ndarray]:
    """Fit, and where needed fit again with priors. Also returns what the data did not identify.

    Such a coefficient, and every one of a `starved` risk, is taken to be about 0, give or take a
    factor of e over its term's range. `pooled` terms lean toward their mean over the risks.
    """
    prior = Prior(np.zeros(used.shape), np.zeros(used.shape), used)
    result = jax.device_get(fit(prior))
    loose = np.zeros(used.shape, bool)
    for _ in range(4):
        vague = ~(result.variances * ridge(design)[None] < 1e-3) | starved[:, None]
        if not (used & vague & ~loose).any():
            break
        loose |= used & vague
        prior = prior._replace(precision=loose * np.ptp(design, axis=1)[None] ** 2)
        result = jax.device_get(fit(prior))
    for term in np.flatnonzero(pooled & ((used & ~loose).sum(0) > 1)):
        known = used[:, term] & ~loose[:, term]
        members = used[:, term]
        law = _pooled(result.values[known, term], result.variances[known, term])
        prior.mean[members, term], prior.precision[members, term] = law
    return jax.device_get(fit(prior)) if pooled.any() else result, prior, loose
