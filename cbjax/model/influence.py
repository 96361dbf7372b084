"""How much each row moves the margins' estimates, and how those move the cells.

A row's influence on maximum-likelihood estimates is the inverse information times its score. The
influences of all the rows sum to the estimation error, to first order.

The columns' likelihoods share no parameter. So one pass moves the same parameter of every column,
and gives all their derivatives in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import linalg

from cbjax.laws.cells import Cells
from cbjax.laws.copulas import IndependenceCopula
from cbjax.margins.claims import ModelClaims
from cbjax.margins.effects import PREDICTORS, Conditions, stacked
from cbjax.margins.estimation.priors import MarginPriors
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import blocks, from_vector, to_vector
from cbjax.numerics.pytree import Array, to_numpy
from cbjax.runtime.compiling import program

_MOST_BRIEF_CELLS = 2**16


class MarginInfluence(NamedTuple):
    """The middle axis runs over a column's own parameters, in the order of `Block.places`."""

    influence: Array  # (d, parameters, rows)
    tail_slopes: Array  # (d, parameters, rows): derivatives of each cell's log tail
    zero_slopes: (
        Array  # (d, parameters): those of a column's bound for a zero, if its rows share one
    )
    added_variance: Array  # (d, parameters): what the rows' influence leaves out, as of a prior
    cells: Cells
    response: Array  # (d, parameters, parameters): how the estimates move with the summed score
    shock: Array | None = None  # (rows,): the influence on any shock that columns share


def _units(model: ClaimsModel) -> np.ndarray:
    """The step that counts as 1 in each column's parameters; 0 for those that it lacks.

    A positive parameter takes relative steps, since a scale may be astronomical.
    """
    places = np.concatenate([np.ravel(block.places) for block in blocks(model)])
    units = np.zeros((model.dim, 1 + places.max() - places.min()))
    for block in blocks(model):
        is_positive = getattr(block.range, "lower", None) == 0
        units[block.columns, block.places] = block.values if is_positive else 1.0
    return units


class _Derivatives(NamedTuple):
    """The first axis runs over a column's parameters."""

    scores: Array  # (parameters, columns, rows)
    hessians: Array  # (parameters, columns, parameters)
    tail_slopes: Array  # (parameters, columns, rows)
    zero_slopes: Array  # (parameters, columns): of the first row's bound for a zero
    # Like the Hessians, in the parameters that a later step of the fit takes as known.
    crossed: Array | None = None


@program()
def _derivatives(
    model: ClaimsModel, claims: ModelClaims, conditions: Conditions, units: Array
) -> _Derivatives:
    at_fit = jnp.zeros_like(units)

    def moved(steps: Array) -> ClaimsModel:
        changes = [(units * steps)[block.columns, block.places] for block in blocks(model)]
        return from_vector(model, to_vector(model, jnp) + jnp.concatenate(changes))

    def with_gradient(steps: Array, held: ClaimsModel) -> tuple[Array, Array]:
        def by_cell(steps: Array) -> Array:
            margins = zip(moved(steps).margins, claims, held.margins, strict=True)
            return stacked([m.log_likelihoods(own, conditions, known) for m, own, known in margins])

        values, pull_back = jax.vjp(by_cell, steps)
        return values, pull_back(jnp.ones_like(values))[0]

    def at(steps: Array) -> _Derivatives:
        cells = moved(steps).cells(claims, conditions)
        return _Derivatives(*with_gradient(steps, model), cells.log_tail, cells.zero_bounds[:, 0])

    def along(direction: Array) -> _Derivatives:
        tangent = jnp.broadcast_to(direction[None], units.shape)
        _, found = jax.jvp(at, (at_fit,), (tangent,))
        if conditions.base_floor is None:
            return found
        # The severity says how many claims the floors hide, so its error moves the rate too.
        _, crossed = jax.jvp(lambda s: with_gradient(at_fit, moved(s))[1], (at_fit,), (tangent,))
        found = found._replace(crossed=crossed)
        return jax.tree.map(jnp.nan_to_num, found)  # A floor may lie beyond the law's upper end.

    return lax.map(along, jnp.eye(units.shape[1]))


def _precisions(model: ClaimsModel, priors: MarginPriors, width: int) -> tuple[Array, Array]:
    """The priors' precisions (columns, parameters), and which are on the shape of a tail."""
    precision = np.zeros((model.dim, width))
    is_shape = np.zeros(precision.shape, bool)
    if model.effects is not None:
        of_terms = priors.of_terms(PREDICTORS).precision
        precision[:, 1 : 1 + of_terms.shape[1]] = of_terms
    for block in blocks(model):
        if block.is_tail_shape and priors.tail is not None:
            precision[block.columns, block.places] = priors.tail.precision[block.columns]
            is_spliced = block.group == "tail_shape"
            is_shape[block.columns, block.places] = is_spliced | (
                priors.tail.beta[block.columns] > 0
            )
    return precision, is_shape


def _inverse(information: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The inverse, with zeros for parameters that are not `used`, or have no information."""
    used = used & (np.diag(information) > 1e-12)
    block = np.ix_(used, used)
    scale = np.diag(information)[used] ** -0.5
    scaling = np.outer(scale, scale)
    inverse = np.zeros_like(information)
    inverse[block] = linalg.pinvh(information[block] * scaling, rtol=1e-14) * scaling
    return inverse


def margin_influence(
    model: ClaimsModel, priors: MarginPriors, claims: ModelClaims, conditions: Conditions
) -> MarginInfluence:
    """The influence of each row on every parameter of the margins."""
    conditions = conditions._replace(steps=None)
    bare = model.margins_alone().replace(copula=IndependenceCopula(), shock=None)
    units = _units(bare)
    precision, rests_on_few = _precisions(bare, priors, units.shape[1])
    precision *= units**2
    shock = None
    for margin, own in zip(model.margins, claims, strict=True):
        columns = list(margin.columns)
        units[columns, 0] *= (own.values == 0).any(1) | (not margin.may_be_certain)
        rests_on_few[columns] |= margin.lists_claims
        shock = margin.shock_influence(own, conditions) if shock is None else shock
    brief = sum(own.size for own in claims) < _MOST_BRIEF_CELLS
    found = jax.device_get(_derivatives(bare, claims, conditions, units, brief=brief))
    with np.errstate(all="ignore"):
        cells = to_numpy(to_numpy(bare).cells(claims, conditions))
    by_margin = zip(bare.margins, claims, strict=True)
    least = [margin.least_information(own, conditions) for margin, own in by_margin]
    pairs = zip(model.parts.risks_by_kind, least, strict=True)
    floors = np.concatenate([np.full(len(own), -np.inf) if x is None else x for own, x in pairs])

    influence = np.empty((*units.shape, cells.active.shape[1]))
    added_variance = np.empty(units.shape)
    inverses = np.empty((*units.shape, units.shape[1]))
    for column in range(model.dim):
        information = np.diag(precision[column]) - found.hessians[:, column]
        if information[-1, -1] < floors[column]:
            information[-1] = information[:, -1] = 0.0
            information[-1, -1] = floors[column]
        inverse = _inverse(information, units[column] > 0)
        rows = inverse @ found.scores[:, column]
        # The few largest claims, or the few busiest periods, set both an estimate and its sandwich,
        # which then runs too small.
        shortfall = (np.diag(inverse) - (rows**2).sum(1)) * rests_on_few[column]
        added = np.maximum(inverse**2 @ precision[column], shortfall)
        if found.crossed is not None:
            response = inverse @ found.crossed[:, column].T
            rows, added = rows + response @ rows, added + response**2 @ added
            inverse = inverse + response @ inverse
        influence[column], added_variance[column], inverses[column] = rows, added, inverse

    per_unit = np.divide(1, units, np.zeros_like(units), where=units > 0)
    return MarginInfluence(
        influence=influence * units[..., None],
        tail_slopes=found.tail_slopes.swapaxes(0, 1) * per_unit[..., None],
        zero_slopes=found.zero_slopes.T * per_unit,
        added_variance=added_variance * units**2,
        cells=cells,
        response=inverses * units[:, :, None] * units[:, None],
        shock=shock,
    )
