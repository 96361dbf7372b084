"""How much each row moves the margins' estimates, and how those move the copula's arguments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cbjax.estimation.margins import seeded
from cbjax.model.base import ClaimsModel
from cbjax.model.copulas import Cells
from cbjax.model.severities import Severity
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program


class MarginInfluence(NamedTuple):
    """The middle axis runs over a risk's frequency and then its severity's parameters."""

    influence: Array  # (d, parameters, rows): sums to the estimation error, to first order
    tail_slopes: Array  # (d, parameters, rows): derivatives of each cell's log tail
    cells: Cells
    log_thresholds: Array
    threshold_slopes: Array  # (d,): derivatives of the log thresholds in the frequency


@program(brief=True)
def margin_influence(model: ClaimsModel, claims: Array, duration: Array | None) -> MarginInfluence:
    widest = max(len(part.ranges) for _, part in model.severity.groups(model.dim))

    def one_risk(severity: Severity, row: Array) -> tuple[Array, Array]:
        names = list(severity.ranges)
        fitted = jnp.stack([getattr(severity, name) for name in names])

        def terms(values: Array) -> tuple[Array, Array]:
            moved = severity.replace(**dict(zip(names, values, strict=True)))
            return moved.log_likelihood(row), moved.log_survival(severity.filled(row))

        def total_score(values: Array) -> tuple[Array, tuple[Array, Array]]:
            scores, slopes = jax.jacfwd(terms)(values)
            return scores.sum(0), (scores, slopes)

        hessian, (scores, slopes) = jax.jacfwd(total_score, has_aux=True)(fitted)
        padding = ((0, widest - len(names)), (0, 0))
        slopes = jnp.where(row[None] > 0, slopes.T, 0.0)
        return jnp.pad(-jnp.linalg.inv(hessian) @ scores.T, padding), jnp.pad(slopes, padding)

    influence, slopes = model.severity.by_risk(one_risk, claims)
    cells = seeded(model.cells(claims))
    frequency, active = jnp.asarray(model.frequency)[:, None], cells.active.astype(claims.dtype)
    if duration is None:
        counted = cells.observed * (active - frequency) / cells.observed.sum(1, keepdims=True)
    else:
        counted = active / duration
    return MarginInfluence(
        jnp.concatenate([counted[:, None], influence], axis=1),
        jnp.concatenate([jnp.broadcast_to(1 / frequency, claims.shape)[:, None], slopes], axis=1),
        cells,
        model.log_thresholds(),
        1 / frequency[:, 0],
    )
