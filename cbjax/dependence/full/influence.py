"""Godambe's sandwich for the full likelihood, with both stages stacked.

The estimating equations are triangular, so a row's influence on the dependence parameters is
-H^-1 (its score + C times its influence on the margins), where H is the Hessian in those
parameters and C the cross derivative with the margins. The covariance sums the outer products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.dependence.protocol import no_sandwich
from cbjax.errors import DataError
from cbjax.laws.cells import Cells
from cbjax.laws.copulas import Copula
from cbjax.model.influence import MarginInfluence
from cbjax.model.parameters import Search
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_CHUNK_CELLS = 2**11
_LEAST_CHUNK_ROWS = 32
_MOST_DIRECTIONS_AT_ONCE = 16  # More would take too much memory.
_MOST_BRIEF_ROWS = 2**13  # Fewer rows of three risks take longer to compile than to run.


class _Derivatives(NamedTuple):
    """The derivatives of some rows' log-likelihoods in the dependence parameters' links."""

    hessian: Array  # (parameters, parameters): of the rows' weighted sum
    cross: Array  # (parameters, d, rows): of that sum, in each cell's log tail too
    scores: Array  # (parameters, rows)


class _Equations(NamedTuple):
    """The parts of the estimating equations, over the rows taken so far."""

    hessian: np.ndarray  # H: (parameters, parameters)
    cross: np.ndarray  # C: (parameters, d, a margin's parameters)
    scores: np.ndarray  # (parameters, rows)


def _differentiate(
    terms: Callable[[Array, Array], Array], point: Array, log_tails: Array, weights: Array
) -> _Derivatives:
    """The derivatives of the rows' `terms(point, log_tails)`.

    The weighted sum's gradient in the weights is the terms themselves, so one forward pass over
    one reverse pass gives all three.
    """

    def weighted_sum(point: Array, log_tails: Array, weights: Array) -> Array:
        return (weights * terms(point, log_tails)).sum()

    def gradients(point: Array) -> tuple[Array, Array, Array]:
        return jax.grad(weighted_sum, argnums=(0, 1, 2))(point, log_tails, weights)

    def along(direction: Array) -> _Derivatives:
        _, slopes = jax.jvp(gradients, (point,), (direction,))
        return _Derivatives(*slopes)

    directions = jnp.eye(len(point))
    if len(point) > _MOST_DIRECTIONS_AT_ONCE:
        return jax.lax.map(along, directions)
    return jax.vmap(along)(directions)


@program(static=3)
def _row_derivatives(
    search: Search,
    most_bounded: int,
    points: int | None,
    copula: Copula,
    cells: Cells,
    weights: Array,
) -> _Derivatives:
    point, build = search.linked(copula)
    cells = cells.seeded()

    def terms(point: Array, log_tail: Array) -> Array:
        return build(point).log_partials(cells._replace(log_tail=log_tail), most_bounded, points)

    return _differentiate(terms, point, cells.log_tail, weights)


@program(static=2)
def _quiet_derivatives(
    search: Search, likely: bool, copula: Copula, log_thresholds: Array
) -> _Derivatives:
    """The derivatives of one period without a claim, so there is no axis of rows."""
    point, build = search.linked(copula)

    def term(point: Array, log_thresholds: Array) -> Array:
        return build(point).log_no_claim(log_thresholds, likely)

    return _differentiate(term, point, log_thresholds, jnp.ones(()))


def _quiet_equations(search: Search, copula: Copula, margins: MarginInfluence) -> _Equations:
    """The part of the rows without a claim that all have one likelihood, if there are any."""
    cells = margins.cells
    dim, margin_count, rows = margins.influence.shape
    count = search.size(copula, dim)
    cross = np.zeros((count, dim, margin_count))
    quiet_time = cells.quiet_time
    if not quiet_time:
        return _Equations(np.zeros((count, count)), cross, np.zeros((count, rows)))

    likely = copula.quiet_is_likely(cells.log_thresholds)
    found = _quiet_derivatives(search, likely, copula, cells.log_thresholds, brief=dim <= 3)
    found = jax.device_get(found)
    cross += quiet_time * found.cross[:, :, None] * margins.zero_slopes[None]
    return _Equations(quiet_time * found.hessian, cross, np.outer(found.scores, cells.alike))


def _chunk_rows(dim: int, sampled: bool) -> int:
    """How many rows to differentiate at once: a power of 2, so that few programs are compiled."""
    rows = 2 ** max(_CHUNK_CELLS // dim, _LEAST_CHUNK_ROWS).bit_length()
    return rows // 4 if sampled else rows


def _equations(
    search: Search, points: int | None, copula: Copula, margins: MarginInfluence
) -> _Equations:
    """Over all the rows: the quiet ones at once, and the others a chunk at a time."""
    cells = margins.cells
    dim = len(cells.active)
    distinct = np.flatnonzero(cells.distinct)
    most_bounded = max(dim - 1, int(cells.bounded.sum(0)[distinct].max()))
    brief = dim <= 3 and len(distinct) < _MOST_BRIEF_ROWS
    size = _chunk_rows(dim, sampled=bool(points))
    # This compiles while the quiet rows' program is traced.
    like_a_chunk = (cells.take(np.resize(distinct, size)), np.ones(size))
    _row_derivatives.ahead(search, most_bounded, points, copula, *like_a_chunk, brief=brief)
    hessian, cross, scores = _quiet_equations(search, copula, margins)
    for start in range(0, len(distinct), size):
        members = distinct[start : start + size]
        padded = np.resize(members, size)
        weights = 1.0 * (np.arange(size) < len(members))
        chunk = cells.take(padded)
        found = _row_derivatives(search, most_bounded, points, copula, chunk, weights, brief=brief)
        found = jax.device_get(found)
        hessian += found.hessian
        cross += np.einsum("kdn,dmn->kdm", found.cross, margins.tail_slopes[..., padded])
        scores[:, members] = found.scores[:, : len(members)]
    return _Equations(hessian, cross, scores)


def _is_peak(hessian: np.ndarray) -> bool:
    if not np.isfinite(hessian).all():
        return False
    return bool(np.linalg.eigvalsh(hessian + hessian.T).max() < 0)


def dependence_influence(
    search: Search, points: int | None, copula: Copula, margins: MarginInfluence
) -> np.ndarray:
    """Each row's influence on each dependence parameter's link, shape (parameters, rows).

    Args:
        search: the parameters that were fitted.
        points: the quasi-Monte Carlo points a row, or None if nothing is sampled.
        copula: the peak of the likelihood.
        margins: the cells, and the rows' influence on the margins.
    """
    dim, _, rows = margins.influence.shape
    count = search.size(copula, dim)
    if not count:
        return np.zeros((0, rows))
    equations = _equations(search, points, copula, margins)
    if not _is_peak(equations.hessian):
        cause = "The likelihood has no interior peak at this fit, so the sandwich does not apply."
        raise DataError(no_sandwich(cause))
    through_margins = equations.cross.reshape(count, -1) @ margins.influence.reshape(-1, rows)
    return -np.linalg.solve(equations.hessian, equations.scores + through_margins)
