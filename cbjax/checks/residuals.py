"""What is left of the claims once a fit's margins have explained what they can."""

import numpy as np
import pandas as pd

from cbjax.checks.stationarity import Residuals
from cbjax.estimation.estimate import Estimate
from cbjax.model.base import ClaimsModel, cell_laws
from cbjax.model.effects import Conditions
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import padded, program

_GOLDEN = (5**0.5 - 1) / 2


@program()
def _log_survivals(model: ClaimsModel, claims: Array, conditions: Conditions) -> Array:
    return model.log_survivals(model.sample_of(claims, conditions))


def log_levels(model: ClaimsModel, claims: np.ndarray, conditions: Conditions) -> np.ndarray:
    """Logs of what should be uniforms, one for each claim (d, rows), small for a large claim.

    Claims at a limit are spread evenly over the levels beyond it.
    """
    levels = np.asarray(_log_survivals(model.margins_alone(), claims, conditions))
    censored = conditions.censored(claims)
    if censored is None:
        return levels
    spread = (censored.cumsum(1) * _GOLDEN + 0.5) % 1
    return levels + np.log(np.where(censored, spread, 1.0))


def residuals_of(estimate: Estimate, values: np.ndarray | None = None) -> Residuals:
    """Of the fitted claims, or of others (d, rows) under the same conditions."""
    data = estimate.observations("A diagnosis")
    values = data.values if values is None else values
    dates = estimate.calendar.dates(data.claims.index)

    def table(array: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(array[:, : len(data.claims)].T, dates, data.claims.columns)

    if data.conditions.are_neutral:
        return Residuals.of(table(values))
    _, conditions = data.arrays()
    claims = padded(values, data.width, np.nan)
    counts = np.sign(claims) - np.exp(cell_laws(estimate.model, conditions).log_p)
    sizes = np.where(claims > 0, -np.exp(log_levels(estimate.model, claims, conditions)), np.nan)
    censored = conditions.censored(claims)
    exact = claims if censored is None else np.where(censored, np.nan, claims)
    return Residuals(table(counts), table(sizes), table(exact), estimate.encoder.rows_are_alike)
