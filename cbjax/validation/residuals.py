"""What is left of the claims once a fit's margins have explained what they can."""

from typing import Any

import numpy as np
import pandas as pd

from cbjax.fitting.estimate import Estimate
from cbjax.margins.effects import Conditions
from cbjax.model.base import ClaimsModel, cell_laws
from cbjax.model.collective import Collective
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program
from cbjax.validation.ledgers import amounts_by_part, surprises
from cbjax.validation.stationarity import Residuals

_GOLDEN = (5**0.5 - 1) / 2


@program()
def _log_survivals(model: ClaimsModel, claims: Array, conditions: Conditions) -> Array:
    return model.log_survivals(model.sample_of(claims, conditions))


def _spread_beyond_limits(log_levels: np.ndarray, censored: Array | None) -> np.ndarray:
    """Claims at a limit are spread evenly over the levels beyond it."""
    if censored is None:
        return log_levels
    spread = (censored.cumsum(-1) * _GOLDEN + 0.5) % 1
    return log_levels + np.log(np.where(censored, spread, 1.0))


def _cell_levels(model: ClaimsModel, claims: np.ndarray, conditions: Conditions) -> np.ndarray:
    levels = np.asarray(_log_survivals(model.margins_alone(), claims, conditions))
    return _spread_beyond_limits(levels, conditions.censored(claims))


def log_levels(model: ClaimsModel, claims: Any, conditions: Conditions) -> list[np.ndarray]:
    """For each column, logs of what should be uniforms: one a claim, small for a large one."""
    if isinstance(model, Collective):
        by_part, _ = amounts_by_part(model, claims, conditions)
        return [_spread_beyond_limits(each.log_levels, each.sample.censored) for each in by_part]
    levels = _cell_levels(model, claims, conditions)
    return [own[amounts > 0] for own, amounts in zip(levels, claims, strict=True)]


def residuals_of(estimate: Estimate, claims: Any = None) -> Residuals:
    """Of the fitted claims, or of others like their `arrays`, under the same conditions."""
    data = estimate.observations("A diagnosis")
    model = estimate.model
    fitted, conditions = data.arrays()
    claims = fitted if claims is None else claims
    dates = estimate.calendar.dates(data.claims.index)

    def table(array: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(array[:, : len(data.claims)].T, dates, data.claims.columns)

    if isinstance(model, Collective):
        counts, sizes = map(table, surprises(model, claims, conditions))
        singles = data.amounts if claims is fitted else []  # Simulated claims have no piles.
        return Residuals(counts, sizes, dict(zip(estimate.names, singles, strict=False)), False)
    if data.conditions.are_neutral:
        return Residuals.of(table(claims))
    counts = np.sign(claims) - np.exp(cell_laws(model, conditions).log_p)
    sizes = np.where(claims > 0, -np.exp(_cell_levels(model, claims, conditions)), np.nan)
    censored = conditions.censored(claims)
    exact = claims if censored is None else np.where(censored, np.nan, claims)
    amounts = dict(zip(estimate.names, exact, strict=True))
    return Residuals(table(counts), table(sizes), amounts, estimate.encoder.rows_are_alike)
