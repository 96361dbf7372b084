"""How much each row moves the margins' estimates, and how those move the cells.

A row's influence on maximum-likelihood estimates is the inverse information times its score. The
influences of all the rows sum to the estimation error, to first order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from cbjax.laws.cells import Cells
from cbjax.laws.severities import SHAPE_NAMES, Sample, Severity, Spliced
from cbjax.margins.effects import Conditions
from cbjax.margins.estimation.priors import CoefficientPrior, MarginPriors
from cbjax.margins.totals.frequency import CERTAIN, log_occurrence
from cbjax.model.base import LEAST_LOG, ClaimsModel
from cbjax.numerics.derivatives import slope_and_curvature, slope_of
from cbjax.numerics.logspace import log_exponential_cdf
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program


class MarginInfluence(NamedTuple):
    """The middle axis runs over a risk's own parameters, in the order of `Block.places`."""

    influence: Array  # (d, parameters, rows)
    tail_slopes: Array  # (d, parameters, rows): derivatives of each cell's log tail
    zero_slopes: Array  # (d, parameters): those of a risk's bound for a zero, if its rows share one
    added_variance: Array  # (d, parameters): what the rows' influence leaves out, as of a prior
    cells: Cells
    shock: Array | None = None  # (rows,): the influence on a ledger's shared shock


class _Derivatives(NamedTuple):
    """Row by row, in a few numbers: any linear predictor, and then any severity parameters."""

    scores: Array  # (d, numbers, rows)
    hessians: Array  # (d, numbers, numbers, rows)
    tail_slopes: Array  # (d, numbers, rows): of each cell's log tail
    # Where floors thin the claims. For the severity, the slopes of the log share that is left;
    # for the claim rate, the slope of the score in that log share. (d, numbers, rows)
    thinning_slopes: Array | None

    def of_risk(self, risk: int) -> "_Derivatives":
        return jax.tree.map(lambda part: part[risk], self)


class _RowDerivatives(NamedTuple):
    cells: Cells
    rate: _Derivatives | None  # None where the frequency is a plain share
    size: _Derivatives
    units: Array  # (d, severity parameters): the step in each that counts as 1


def _size_derivatives(
    severity: Severity, sample: Sample, base_floor: Array | None, has_terms: bool, width: int
) -> tuple[_Derivatives, Array]:
    """For one risk, with its severity's parameters padded to `width`. Also gives their units."""
    names = list(severity.ranges)
    fitted = jnp.stack([getattr(severity, name) for name in names])
    # Relative steps, since a scale may be astronomical where every size term is 0.
    positive = np.array([getattr(kind, "lower", None) == 0 for kind in severity.ranges.values()])
    units = jnp.where(positive, fitted, 1.0)

    def row_terms(steps: Array) -> tuple[Array, Array, Array | None]:
        """Each row's log-likelihood, the log survival of its claim, and its log thinning."""
        log_scale = steps[0] if has_terms else 0.0
        values = fitted + units * steps[has_terms:]
        law = severity.replace(**dict(zip(names, values, strict=True)))
        own = sample.deflated(steps[0] if has_terms else None)
        likelihood = law.log_likelihood(own) - log_scale * own.exact
        log_recorded = law.log_recorded(own.floor)
        log_survival = law.log_survival(law.filled(own.claims)) - log_recorded
        if base_floor is None:
            return likelihood, log_survival, None
        log_thinning = log_recorded - law.log_recorded(base_floor * jnp.exp(-log_scale))
        return likelihood, log_survival, jnp.broadcast_to(log_thinning, likelihood.shape)

    def first_derivatives(steps: Array) -> tuple[Array, tuple[Array, Array, Array | None]]:
        scores, survival_slopes, thinning_slopes = jax.jacfwd(row_terms)(steps)
        return scores, (scores, survival_slopes, thinning_slopes)

    at_fit = jnp.zeros(has_terms + len(names))
    hessians, firsts = jax.jacfwd(first_derivatives, has_aux=True)(at_fit)
    scores, survival_slopes, thinning_slopes = jax.tree.map(jnp.transpose, firsts)
    tail_slopes = jnp.where(sample.claims[None] > 0, survival_slopes, 0.0)
    if thinning_slopes is not None:
        thinning_slopes = jnp.nan_to_num(thinning_slopes)  # A floor beyond the law's upper end
        tail_slopes += thinning_slopes

    def widened(array: Array) -> Array:
        spare = [(0, width - len(names))] * (array.ndim - 1)
        return jnp.pad(array, [*spare, (0, 0)])

    found = _Derivatives(scores, hessians.T, tail_slopes, thinning_slopes)
    padded_units = jnp.pad(units, (0, width - len(names)), constant_values=1.0)
    return jax.tree.map(widened, found), padded_units


def _rate_derivatives(model: ClaimsModel, claims: Array, conditions: Conditions) -> _Derivatives:
    log_rate = jnp.broadcast_to(model.log_rate(conditions), claims.shape)
    log_rate = log_rate.clip(LEAST_LOG, CERTAIN - 1)
    log_thinning = model.log_thinning(conditions)

    def score_and_curvature(log_thinning: Array | None) -> tuple[Array, Array]:
        return slope_and_curvature(lambda x: log_occurrence(x, claims, log_thinning), log_rate)

    score, curvature = score_and_curvature(log_thinning)
    cross = None
    if log_thinning is not None:
        cross = slope_of(lambda x: score_and_curvature(x)[0], log_thinning)[:, None]
    tail_slopes = slope_of(log_exponential_cdf, log_rate)
    return _Derivatives(score[:, None], curvature[:, None, None], tail_slopes[:, None], cross)


@program()
def _row_derivatives(model: ClaimsModel, claims: Array, conditions: Conditions) -> _RowDerivatives:
    width = max(len(part.ranges) for _, part in model.severity.groups(model.dim))
    log_scale = model.log_scale(conditions)
    base_floor = conditions.base_floor
    if base_floor is not None and log_scale is not None:
        base_floor = base_floor * jnp.exp(-log_scale)
    size, units = model.severity.by_risk(
        lambda law, own, base: _size_derivatives(law, own, base, log_scale is not None, width),
        model.sample_of(claims, conditions),
        base_floor,
    )
    rate = None if model.effects is None else _rate_derivatives(model, claims, conditions)
    return _RowDerivatives(model.cells(claims, conditions).seeded(), rate, size, units)


class _Estimates(NamedTuple):
    """Some of one risk's parameters."""

    influence: np.ndarray  # (parameters, rows)
    tail_slopes: np.ndarray  # (parameters, rows)
    added_variance: np.ndarray  # (parameters,)
    # (parameters, rows): for the severity, as in `_Derivatives`; for the claim rate, how far a
    # change in a row's log thinning moves the estimates.
    thinning: np.ndarray | None = None


def _by_parameter(design: Array, values: Array) -> np.ndarray:
    """Derivatives in a linear predictor become one for each of its terms, if it has any."""
    others = values[1:] if len(design) else values
    return np.concatenate([design * values[:1], others])


def _inverse_information(
    rows: _Derivatives, design: Array, precision: np.ndarray, used: np.ndarray
) -> np.ndarray:
    of_terms = design @ _by_parameter(design, rows.hessians[0]).T
    others = rows.hessians[1:] if len(design) else rows.hessians
    hessian = np.vstack([of_terms, *(_by_parameter(design, each).sum(1) for each in others)])
    return inverse_of(np.diag(precision) - hessian, used)


def inverse_of(information: np.ndarray, used: np.ndarray) -> np.ndarray:
    """With zeros for the parameters that are not `used`, or that the rows say nothing of."""
    used = used & (np.diag(information) > 1e-12)
    block = np.ix_(used, used)
    scale = np.diag(information)[used] ** -0.5
    scaling = np.outer(scale, scale)
    inverse = np.zeros_like(information)
    inverse[block] = linalg.pinvh(information[block] * scaling, rtol=1e-14) * scaling
    return inverse


def _prior_of(prior: CoefficientPrior | None, risk: int) -> tuple[Array, Array]:
    """One risk's precisions, and which terms it uses."""
    if prior is None:
        return np.zeros(0), np.zeros(0, bool)
    return prior.precision[risk], prior.used[risk]


def _size_estimates(
    found: _RowDerivatives, model: ClaimsModel, priors: MarginPriors, design: Array, risk: int
) -> _Estimates:
    """The size coefficients, and then the severity's parameters."""
    rows = found.size.of_risk(risk)
    units = np.append(np.ones(len(design)), found.units[risk])
    term_precision, terms_used = _prior_of(priors.size, risk)
    precision = np.append(term_precision, np.zeros(found.units.shape[1]))
    used = np.append(terms_used, np.ones(found.units.shape[1], bool))
    is_tail_shape = np.zeros(len(units), bool)
    law = next(part for columns, part in model.severity.groups(model.dim) if risk in columns)
    name = SHAPE_NAMES.get(type(law))
    if name and priors.tail is not None and (isinstance(law, Spliced) or priors.tail.beta[risk]):
        place = len(design) + list(law.ranges).index(name)
        is_tail_shape[place] = True
        precision[place] = priors.tail.precision[risk] * units[place] ** 2

    inverse = _inverse_information(rows, design, precision, used)
    influence = inverse @ _by_parameter(design, rows.scores)
    # A tail's few largest claims set both its shape and the sandwich, which then runs too small.
    shortfall = is_tail_shape * (np.diag(inverse) - (influence**2).sum(1))
    added_variance = np.maximum(inverse**2 @ precision, shortfall)
    thinning = None
    if rows.thinning_slopes is not None:
        thinning = _by_parameter(design, rows.thinning_slopes) / units[:, None]
    return _Estimates(
        influence * units[:, None],
        _by_parameter(design, rows.tail_slopes) / units[:, None],
        added_variance * units**2,
        thinning,
    )


def _rate_estimates(
    rows: _Derivatives, prior: CoefficientPrior | None, design: Array, risk: int
) -> _Estimates:
    """The intercept, and then the occurrence coefficients. `design` starts with a row of ones."""
    precision, used = _prior_of(prior, risk)
    precision = np.append(0.0, precision)
    inverse = _inverse_information(rows, design, precision, np.append(True, used))
    thinning = None
    if rows.thinning_slopes is not None:
        thinning = inverse @ _by_parameter(design, rows.thinning_slopes)
    return _Estimates(
        inverse @ _by_parameter(design, rows.scores),
        _by_parameter(design, rows.tail_slopes),
        inverse**2 @ precision,
        thinning,
    )


def _frequency_estimate(cells: Cells, frequency: float, risk: int) -> _Estimates:
    """A share of the periods, or a count over a duration."""
    claimed = 1.0 * cells.claimed[risk]
    if cells.in_periods:
        observed = cells.observed[risk]
        influence = observed * (claimed - frequency) / observed.sum()
    else:
        influence = claimed / cells.quiet_time
    return _Estimates(
        np.asarray(influence)[None], np.full((1, len(claimed)), 1 / frequency), np.zeros(1)
    )


def margin_influence(
    model: ClaimsModel,
    priors: MarginPriors,
    claims: np.ndarray,
    conditions: Conditions,
    duration: Array | None,
) -> MarginInfluence:
    """The influence of each row of claims (d, rows) on every parameter of the margins."""
    brief = claims.size < 2**16
    found = jax.device_get(_row_derivatives(model.margins_alone(), claims, conditions, brief=brief))
    cells = found.cells._replace(duration=duration)
    no_terms = np.zeros((0, claims.shape[1]))
    size_design = no_terms if conditions.size is None else conditions.size
    rate_terms = no_terms if conditions.occurrence is None else conditions.occurrence
    rate_design = np.vstack([np.ones((1, claims.shape[1])), rate_terms])

    count = len(rate_design) + len(size_design) + found.units.shape[1]
    influence, tail_slopes = np.empty((2, model.dim, count, claims.shape[1]))
    added_variance = np.zeros((model.dim, count))
    for risk, frequency in enumerate(model.frequency):
        size = _size_estimates(found, model, priors, size_design, risk)
        if found.rate is None:
            rate = _frequency_estimate(cells, frequency, risk)
        else:
            rate = _rate_estimates(found.rate.of_risk(risk), priors.occurrence, rate_design, risk)
        if rate.thinning is not None and size.thinning is not None:
            # The severity says how many claims the floors hide, so its error moves the rate too.
            response = rate.thinning @ size.thinning.T
            rate = rate._replace(
                influence=rate.influence + response @ size.influence,
                added_variance=rate.added_variance + response**2 @ size.added_variance,
            )
        influence[risk] = np.vstack([rate.influence, size.influence])
        tail_slopes[risk] = np.vstack([rate.tail_slopes, size.tail_slopes])
        added_variance[risk] = np.append(rate.added_variance, size.added_variance)
    # A shared bound moves only with its risk's first parameter, the frequency.
    zero_slopes = tail_slopes[:, :, 0] * (np.arange(count) == 0)[None]
    return MarginInfluence(influence, tail_slopes, zero_slopes, added_variance, cells)
