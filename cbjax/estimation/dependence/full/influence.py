"""Godambe's sandwich for the full likelihood, with both stages stacked.

The estimating equations are triangular, so a row's influence on the dependence parameters is
-H^-1 (its score + C times its influence on the margins), where H is the Hessian in those
parameters and C the cross derivative with the margins. The covariance sums the outer products.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.estimation.dependence.protocol import no_sandwich
from cbjax.estimation.margins.influence import MarginInfluence
from cbjax.model.cells import Cells
from cbjax.model.parameters import Search
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_CHUNK_CELLS = 2**11


def _differentiate(terms: Any, point: Array, tails: Array, weights: Array) -> tuple[Array, ...]:
    """For terms(point, tails): the Hessian and cross derivatives of their weighted sum, and scores.

    The gradient in the weights is the terms themselves, so one forward pass over one reverse
    pass gives all three.
    """

    def gradients(point: Array) -> tuple[Array, ...]:
        return jax.grad(lambda *args: (args[2] * terms(*args[:2])).sum(), (0, 1, 2))(
            point, tails, weights
        )

    def along(direction: Array) -> tuple[Array, ...]:
        return jax.jvp(gradients, (point,), (direction,))[1]

    return (
        jax.lax.map(along, jnp.eye(len(point)))
        if len(point) > 16
        else jax.vmap(along)(jnp.eye(len(point)))
    )


@program(static=3)
def _row_derivatives(
    search: Search, most: int, points: int | None, copula: Any, cells: Cells, weights: Array
) -> Any:
    point, build = search.linked(copula)

    def terms(point: Array, log_tail: Array) -> Array:
        return build(point).log_partials(cells._replace(log_tail=log_tail), most, points)

    return _differentiate(terms, point, cells.log_tail, weights)


@program(static=2)
def _quiet_derivatives(search: Search, likely: bool, copula: Any, log_thresholds: Array) -> Any:
    point, build = search.linked(copula)
    return _differentiate(
        lambda x, tails: build(x).log_no_claim(tails, likely), point, log_thresholds, jnp.ones(())
    )


def dependence_influence(
    search: Search, points: int | None, copula: Any, margins: MarginInfluence
) -> np.ndarray:
    """Each row's influence on each dependence parameter's link, shape (parameters, rows)."""
    cells = margins.cells
    dim, _, rows = margins.influence.shape
    count = search.size(copula, dim)
    hessian = np.zeros((count, count))
    scores = np.zeros((count, rows))
    crosses = np.zeros((count, *margins.influence.shape[:2]))
    if not count:
        return scores
    quiet_time = cells.quiet_time
    if quiet_time:
        likely = copula.quiet_is_likely(cells.log_thresholds)
        found = _quiet_derivatives(search, likely, copula, cells.log_thresholds, brief=dim <= 3)
        curvature, cross, score = jax.device_get(found)
        hessian = quiet_time * curvature
        scores = np.outer(score, cells.alike)
        crosses[:, :, 0] = quiet_time * cross * margins.tail_slopes[None, :, 0, 0]

    busy = np.flatnonzero(cells.distinct)
    most = max(dim - 1, int(cells.bounded.sum(0)[busy].max()))
    step = 2 ** max(_CHUNK_CELLS // dim, 32).bit_length() // (4 if points else 1)
    for start in range(0, len(busy), step):
        members = busy[start : start + step]
        padded = np.resize(members, step)
        weights = 1.0 * (np.arange(step) < len(members))
        chunk = cells.take(padded)
        brief = dim <= 3 and most < 3 and len(busy) < 2**13
        found = _row_derivatives(search, most, points, copula, chunk, weights, brief=brief)
        curvature, cross, score = jax.device_get(found)
        hessian += curvature
        crosses += np.einsum("kdn,dmn->kdm", cross, margins.tail_slopes[..., padded])
        scores[:, members] = score[:, : len(members)]

    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian + hessian.T)[-1] >= 0:
        raise DataError(
            no_sandwich(
                "The likelihood has no interior peak at this fit, so the sandwich does not apply."
            )
        )
    through_margins = crosses.reshape(count, -1) @ margins.influence.reshape(-1, rows)
    return -np.linalg.solve(hessian, scores + through_margins)
