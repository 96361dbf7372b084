"""How far the VaR would move without each claim, by one step of Newton's method and no refit."""

import numpy as np
import pandas as pd

from cbjax.capital.sensitivities import Derivatives
from cbjax.claims.observations import Observations
from cbjax.fitting.estimate import Estimate
from cbjax.inference.godambe import margins_of
from cbjax.margins.base import Margin
from cbjax.model.parameters import from_vector, spans, to_vector
from cbjax.numerics.pytree import to_numpy

_STEP = 1e-4  # In standard errors


def _without_each(margin: Margin, data: Observations, place: int) -> tuple[np.ndarray, np.ndarray]:
    """Which single claims are in a margin, and what their removal adds to its log-likelihood."""
    own = np.flatnonzero(np.isin(data.columns, margin.columns))
    columns = data.columns[own] - margin.columns[0]
    claims, conditions = data.arrays()
    singles = data.singles.where(own)
    return own, margin.without_each(
        claims[place], conditions, columns, singles.rows, singles.amounts
    )


def _of_single_claims(base: Estimate, direction: np.ndarray) -> np.ndarray:
    """What the removal of each claim adds to the score, along a direction in the parameters."""
    data = base.observations("The claims' influence")
    changes = np.zeros(len(data.singles.rows))
    for sign in (1, -1):
        model = to_numpy(from_vector(base.bare_model, to_vector(base.model) + sign * direction))
        for place, margin in enumerate(model.margins):
            own, gains = _without_each(margin, data, place)
            changes[own] += sign * gains / 2
    return changes


def influence(estimate: Estimate, var: Derivatives) -> pd.DataFrame:
    """`Fit.influence`, given the VaR's derivatives in the parameters as the model holds them."""
    base = estimate.as_fitted
    data = base.observations("The claims' influence")
    margins = margins_of(base)
    gradient = np.where(estimate.is_assumed, 0.0, var.mean)
    blocks = [(block, span) for block, span in spans(base.model) if block.columns is not None]
    by_column = np.zeros(margins.added_variance.shape)
    for block, span in blocks:
        by_column[block.columns, block.places] = gradient[span]

    if (ledger := data.source.ledger) is None:
        table = data.claims.sum(axis=1).to_frame("amount")
        change = -np.einsum("cp,cpr->r", by_column, margins.influence)[: len(table)]
    else:
        toward = np.einsum("cp,cpq->cq", by_column, margins.response)
        size = _STEP / max(abs(np.sum(toward * by_column)) ** 0.5, 1e-300)
        direction = np.zeros(len(gradient))
        for block, span in blocks:
            direction[span] = size * toward[block.columns, block.places]
        table = ledger.claims
        change = np.zeros(len(table))
        change[data.singles.places] = _of_single_claims(base, direction) / size
    # A VaR is nearer to linear in the parameters on the scale of its log.
    table["change"] = var.figure * np.expm1(change / var.figure) if var.figure > 0 else change
    table.attrs = {"var": var.figure}
    return table
