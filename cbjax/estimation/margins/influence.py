"""How much each row moves the margins' estimates, and how those move the cells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from cbjax.estimation.margins.regression import CERTAIN, Prior, log_occurrence
from cbjax.estimation.margins.stage import Advice
from cbjax.model.base import ClaimsModel
from cbjax.model.cells import Cells
from cbjax.model.effects import Conditions
from cbjax.model.parameters import Search
from cbjax.model.severities import Sample, Severity, Spliced
from cbjax.numerics.derivatives import slope_and_curvature, slope_of
from cbjax.numerics.logspace import log_exponential_cdf
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program


class Windows(NamedTuple):
    """Which rows' influences may be correlated. A variance is the sum, over windows, of each
    one's weight times the square of its rows' summed influence. By default a window is a row."""

    order: Array = np.zeros(0, int)  # The rows, so arranged that every window is a stretch of them
    starts: Array = np.zeros(0, int)
    stops: Array = np.zeros(0, int)
    weights: Array = np.zeros(0)

    def sums(self, influence: Array, xp: Any = np) -> Array:
        if not len(self.order):
            return influence
        running = xp.pad(influence[:, self.order].cumsum(1), ((0, 0), (1, 0)))
        return running[:, self.stops] - running[:, self.starts]

    def variances(self, influence: Array, xp: Any = np) -> Array:
        squares = self.sums(influence, xp) ** 2
        if not len(self.order):
            return squares.sum(1)
        # Weights of both signs could, by chance, leave next to nothing.
        return xp.maximum(
            squares @ self.weights, (influence**2).sum(1) * (self.weights.min() < 0) / 2
        )

    def covariance(self, influence: Array) -> Array:
        sums = self.sums(influence)
        return (sums * self.weights[None] if len(self.order) else sums) @ sums.T


class MarginInfluence(NamedTuple):
    """The middle axis runs over a risk's own parameters, in the order of `Block.places`."""

    influence: Array  # (d, parameters, rows): sums to the estimation error, to first order
    tail_slopes: Array  # (d, parameters, rows): derivatives of each cell's log tail
    added_variance: Array  # (d, parameters): what the rows' influence leaves out, as of a prior
    cells: Cells


class Influence(NamedTuple):
    """Of the dependence parameters, on the scale of their links."""

    search: Search
    rows: np.ndarray  # (parameters of `search`, rows)
    pair_errors: np.ndarray | None = None  # Pairs are too many to keep each one's rows


class _Derivatives(NamedTuple):
    """Row by row, in a few numbers: a linear predictor, and the severity's parameters."""

    scores: Array  # (d, numbers, rows)
    hessians: Array  # (d, numbers, numbers, rows)
    tail_slopes: Array  # (d, numbers, rows)


@program()
def _row_derivatives(
    model: ClaimsModel, claims: Array, conditions: Conditions
) -> tuple[Cells, _Derivatives | None, tuple[_Derivatives, Array]]:
    widest = max(len(part.ranges) for _, part in model.severity.groups(model.dim))
    scaled = conditions.size is not None

    def one_risk(severity: Severity, sample: Sample) -> tuple[_Derivatives, Array]:
        names = list(severity.ranges)
        fitted = jnp.stack([getattr(severity, name) for name in names])
        # Relative steps, since a scale may be astronomical where every size term is 0.
        positive = np.array(
            [getattr(kind, "lower", None) == 0 for kind in severity.ranges.values()]
        )
        units = jnp.where(positive, fitted, 1.0)

        def terms(steps: Array) -> tuple[Array, Array]:
            moved = severity.replace(
                **dict(zip(names, fitted + units * steps[scaled:], strict=True))
            )
            own = sample.deflated(steps[0] if scaled else None)
            likelihood = moved.log_likelihood(own) - (steps[0] * own.exact if scaled else 0.0)
            return likelihood, moved.log_survival(moved.filled(own.claims)) - moved.log_recorded(
                own.floor
            )

        def scores_and_slopes(steps: Array) -> tuple[Array, tuple[Array, Array]]:
            scores, slopes = jax.jacfwd(terms)(steps)
            return scores, (scores, slopes)

        zero = jnp.zeros(scaled + len(names))
        spare = widest - len(names)
        hessians, (scores, slopes) = jax.jacfwd(scores_and_slopes, has_aux=True)(zero)
        slopes = jnp.where(sample.claims[None] > 0, slopes.T, 0.0)
        rows = ((0, spare), (0, 0))
        found = _Derivatives(
            jnp.pad(scores.T, rows), jnp.pad(hessians.T, ((0, spare), *rows)), jnp.pad(slopes, rows)
        )
        return found, jnp.pad(units, (0, spare), constant_values=1.0)

    amounts = model.severity.by_risk(one_risk, model.sample_of(claims, conditions))
    occurrence = None
    if model.effects is not None:
        rate = jnp.broadcast_to(model.log_rate(conditions), claims.shape).clip(-600, CERTAIN - 1)
        slope, curvature = slope_and_curvature(lambda x: log_occurrence(x, claims), rate)
        tail_slopes = slope_of(log_exponential_cdf, rate)
        occurrence = _Derivatives(slope[:, None], curvature[:, None, None], tail_slopes[:, None])
    return model.cells(claims, conditions).seeded(), occurrence, amounts


def _expanded(
    rows: _Derivatives, design: Array, precision: np.ndarray, used: np.ndarray, floored: Any = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One risk's influence, tail slopes and added variance. The first number is a linear
    predictor, and becomes a coefficient for each row of `design`, unless that has none.

    The variance of a `floored` parameter is at least the inverse Hessian's.
    """
    first = int(len(design) > 0)

    def by_parameter(values: Array) -> np.ndarray:
        return np.concatenate([design * values[:1], values[first:]])

    hessian = np.vstack(
        [
            design @ by_parameter(rows.hessians[0]).T,
            *(by_parameter(each).sum(1) for each in rows.hessians[first:]),
        ]
    )
    information = np.diag(precision) - hessian
    used = used & (np.diag(information) > 1e-12)
    inverse = np.zeros_like(information)
    scale = np.diag(information)[used] ** -0.5
    scaling = np.outer(scale, scale)
    inverse[np.ix_(used, used)] = (
        linalg.pinvh(information[np.ix_(used, used)] * scaling, rtol=1e-14) * scaling
    )
    influence = inverse @ by_parameter(rows.scores)
    of_prior = inverse**2 @ precision
    shortfall = floored * (np.diag(inverse) - (influence**2).sum(1))
    return influence, by_parameter(rows.tail_slopes), np.maximum(of_prior, shortfall)


def _prior_of(prior: Prior | None, risk: int) -> tuple[Array, Array]:
    return (
        (np.zeros(0), np.zeros(0, bool))
        if prior is None
        else (prior.precision[risk], prior.used[risk])
    )


def margin_influence(
    model: ClaimsModel,
    advice: Advice,
    arrays: tuple[np.ndarray, Conditions],
    duration: float | None,
) -> MarginInfluence:
    claims, conditions = arrays
    found = _row_derivatives(model.replace(copula=None), *arrays, brief=claims.size < 2**16)
    cells, occurrence, (amounts, units) = jax.device_get(found)
    nothing = np.zeros((0, claims.shape[1]))
    ones = np.ones((1, claims.shape[1]))
    sizes = nothing if conditions.size is None else conditions.size
    terms = np.vstack([ones, nothing if conditions.occurrence is None else conditions.occurrence])
    # A tail's few largest claims set both its shape and the sandwich, which then runs too small.
    is_shape, shapes = np.zeros((2, *units.shape))
    for columns, part in model.severity.groups(model.dim):
        if isinstance(part, Spliced) and advice.tail is not None:
            place = columns, list(part.ranges).index("tail_shape")
            is_shape[place] = 1.0
            shapes[place] = advice.tail.shape_precision[columns]

    count = len(terms) + len(sizes) + units.shape[1]
    influence, slopes = np.empty((2, model.dim, count, claims.shape[1]))
    added = np.zeros((model.dim, count))
    for risk, frequency in enumerate(model.frequency):
        head = (risk, slice(len(terms)))
        rest = (risk, slice(len(terms), None))
        if occurrence is None:
            observed = cells.observed[risk]
            claimed = 1.0 * cells.claimed[risk]
            counted = observed * (claimed - frequency) / observed.sum()
            influence[head] = counted if duration is None else claimed / duration
            slopes[head] = 1 / frequency
        else:
            precision, used = _prior_of(advice.occurrence, risk)
            own = _Derivatives(*(part[risk] for part in occurrence))
            expanded = _expanded(own, terms, np.append(0.0, precision), np.append(True, used))
            influence[head], slopes[head], added[head] = expanded
        precision, used = _prior_of(advice.size, risk)
        unit = np.append(np.ones(len(sizes)), units[risk])
        moved, slope, variance = _expanded(
            _Derivatives(*(part[risk] for part in amounts)),
            sizes,
            np.append(precision, shapes[risk] * units[risk] ** 2),
            np.append(used, np.ones(units.shape[1], bool)),
            np.append(np.zeros(len(sizes)), is_shape[risk]),
        )
        influence[rest] = moved * unit[:, None]
        slopes[rest] = slope / unit[:, None]
        added[rest] = variance * unit**2
    cells = cells._replace(duration=None if duration is None else np.float64(duration))
    return MarginInfluence(influence, slopes, added, cells)
