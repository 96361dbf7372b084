"""How much each period of a ledger moves the margins' estimates, and how those move the cells.

The parts' likelihoods share no parameter. So one pass moves the same parameter of every part, and
gives all their derivatives in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.cells import Cells
from cbjax.laws.copulas import IndependenceCopula
from cbjax.margins.claims import LedgerClaims
from cbjax.margins.effects import Conditions
from cbjax.margins.estimation.priors import MarginPriors
from cbjax.margins.large.counts import MOST_LOG_MEAN
from cbjax.margins.large.regression import least_dispersion_information
from cbjax.margins.large.shock import shock_moments
from cbjax.model.collective import Collective
from cbjax.model.influence import MarginInfluence, inverse_of
from cbjax.model.parameters import from_vector, spans, to_vector
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program


def _width(model: Collective) -> int:
    """A part's parameters: its intercept, its terms, its severity's, and its dispersion."""
    terms = len(model.effects.occurrence.terms) + len(model.effects.size.terms)
    return 2 + terms + max(len(law.ranges) for _, law in model.severity.groups(model.dim))


def _units(model: Collective) -> np.ndarray:
    """The step in each part's parameters that counts as 1; 0 for those that it lacks.

    A positive parameter takes relative steps, since a scale may be astronomical.
    """
    units = np.zeros((model.dim, _width(model)))
    for block, _ in spans(model):
        is_positive = getattr(block.range, "lower", None) == 0
        units[block.columns, block.places] = block.values if is_positive else 1.0
    return units


class _Derivatives(NamedTuple):
    """The first axis runs over a part's parameters."""

    scores: Array  # (parameters, parts, rows)
    tail_slopes: Array  # Likewise
    zero_slopes: Array  # (parameters, parts): of the first row's bound for a zero
    hessians: Array  # (parameters, parts, parameters)


@program()
def _derivatives(
    model: Collective, claims: LedgerClaims, conditions: Conditions, units: Array
) -> tuple[_Derivatives, Cells, Array]:
    """Also gives the cells, and the least information on each dispersion."""

    def moved(steps: Array) -> Collective:
        changes = [(units * steps)[block.columns, block.places] for block, _ in spans(model)]
        return from_vector(model, to_vector(model, jnp) + jnp.concatenate(changes))

    def with_gradient(steps: Array) -> _Derivatives:
        by_cell, pull_back = jax.vjp(lambda s: moved(s).log_likelihoods(claims, conditions), steps)
        (gradient,) = pull_back(jnp.ones_like(by_cell))
        cells = moved(steps).cells(claims, conditions)
        return _Derivatives(by_cell, cells.log_tail, cells.zero_bounds[:, 0], gradient)

    def along(direction: Array) -> _Derivatives:
        tangent = jnp.broadcast_to(direction[None], units.shape)
        _, slopes = jax.jvp(with_gradient, (jnp.zeros_like(units),), (tangent,))
        return slopes

    mean = jnp.exp(jnp.minimum(model.log_rate(conditions)[: model.parts.large], MOST_LOG_MEAN))
    least = least_dispersion_information(mean, model.dispersion[:, None])
    least = jnp.where(claims.counts >= 0, least, 0.0).sum(1)
    cells = model.cells(claims, conditions).seeded()
    return lax.map(along, jnp.eye(units.shape[1])), cells, least


def _precisions(model: Collective, priors: MarginPriors) -> np.ndarray:
    assert priors.occurrence is not None and priors.size is not None and priors.tail is not None
    precision = np.zeros((model.dim, _width(model)))
    of_terms = np.hstack([priors.occurrence.precision, priors.size.precision])
    precision[:, 1 : 1 + of_terms.shape[1]] = of_terms
    for block, _ in spans(model):
        if block.is_tail_shape:
            precision[block.columns, block.places] = priors.tail.precision[block.columns]
    return precision


def margin_influence(
    model: Collective,
    priors: MarginPriors,
    claims: LedgerClaims,
    conditions: Conditions,
    duration: None,
) -> MarginInfluence:
    """The influence of each period on every parameter of the margins."""
    large = model.parts.large
    conditions = conditions._replace(steps=None)
    bare = model.margins_alone().replace(copula=IndependenceCopula(), shock=None)
    units = _units(bare)
    # Where every period has small claims, their chance is not estimated.
    units[large:, 0] *= (claims.totals == 0).any(1)
    brief = claims.size < 2**16
    found, cells, least = jax.device_get(_derivatives(bare, claims, conditions, units, brief=brief))

    precision = _precisions(bare, priors)
    influence = np.empty((model.dim, units.shape[1], claims.counts.shape[1]))
    added_variance = np.empty(units.shape)
    for part in range(model.dim):
        information = np.diag(precision[part]) - found.hessians[:, part]
        if part < large and information[-1, -1] < least[part]:
            information[-1] = information[:, -1] = 0.0
            information[-1, -1] = least[part]
        inverse = inverse_of(information, units[part] > 0)
        influence[part] = inverse @ found.scores[:, part]
        # The few largest claims, or the few busiest periods, set both an estimate and its sandwich,
        # which then runs too small.
        shortfall = (np.diag(inverse) - (influence[part] ** 2).sum(1)) * (part < large)
        added_variance[part] = np.maximum(inverse**2 @ precision[part], shortfall)

    shock = None
    if model.shock is not None:
        shock = jax.device_get(shock_moments(bare, claims, conditions)).influence
    per_unit = np.divide(1, units, np.zeros_like(units), where=units > 0)
    return MarginInfluence(
        influence=influence * units[..., None],
        tail_slopes=found.tail_slopes.swapaxes(0, 1) * per_unit[..., None],
        zero_slopes=found.zero_slopes.T * per_unit,
        added_variance=added_variance * units**2,
        cells=cells,
        shock=shock,
    )
