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
from cbjax.estimation.full import FullLikelihood
from cbjax.estimation.likelihood import empty_rows
from cbjax.inference.influence import MarginInfluence
from cbjax.model.copulas import Cells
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


@program(static=1)
def _row_derivatives(estimator: FullLikelihood, copula: Any, cells: Cells, weights: Array) -> Any:
    point, build = estimator.search.linked(copula)

    def terms(point: Array, log_tail: Array) -> Array:
        moved = cells._replace(log_tail=log_tail)
        return build(point).log_partials(moved, len(log_tail) - 1, estimator.layout.points)

    return _differentiate(terms, point, cells.log_tail, weights)


@program(static=1)
def _quiet_derivatives(estimator: FullLikelihood, copula: Any, log_thresholds: Array) -> Any:
    point, build = estimator.search.linked(copula)
    return _differentiate(
        lambda x, tails: build(x).log_no_claim(tails), point, log_thresholds, jnp.ones(())
    )


def dependence_influence(
    estimator: FullLikelihood, copula: Any, margins: MarginInfluence, duration: float | None
) -> np.ndarray:
    """Each row's influence on each dependence parameter's link, shape (parameters, rows)."""
    cells, (dim, _, rows) = margins.cells, margins.influence.shape
    quiet = np.asarray(empty_rows(cells))
    quiet_time = quiet.sum() if duration is None else duration
    hessian, cross, quiet_score = jax.device_get(
        _quiet_derivatives(estimator, copula, margins.log_thresholds, brief=dim <= 3)
    )
    hessian, scores = quiet_time * hessian, np.outer(quiet_score, quiet)
    crosses = np.zeros((len(hessian), *margins.influence.shape[:2]))
    crosses[:, :, 0] = quiet_time * cross * margins.threshold_slopes

    busy = np.flatnonzero(cells.observed.any(0) & ~quiet)
    step = 2 ** max(_CHUNK_CELLS // dim, 32).bit_length() // (4 if estimator.layout.points else 1)
    for start in range(0, len(busy), step):
        members = busy[start : start + step]
        padded, weights = np.resize(members, step), 1.0 * (np.arange(step) < len(members))
        chunk = Cells(*(part[..., padded] for part in cells))
        curvature, cross, score = jax.device_get(
            _row_derivatives(estimator, copula, chunk, weights, brief=dim <= 3)
        )
        hessian += curvature
        crosses += np.einsum("kdn,dmn->kdm", cross, margins.tail_slopes[..., padded])
        scores[:, members] = score[:, : len(members)]

    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian + hessian.T)[-1] >= 0:
        raise DataError(
            "The likelihood has no interior peak at this fit, so the sandwich does not apply. "
            "Use fit.bootstrap()."
        )
    through_margins = crosses.reshape(len(hessian), -1) @ margins.influence.reshape(-1, rows)
    return -np.linalg.solve(hessian, scores + through_margins)
