"""What is left of the claims once a fit's margins have explained what they can."""

from typing import Any

import numpy as np
import pandas as pd

from cbjax.checks.stationarity import Residuals
from cbjax.estimation.estimate import Estimate
from cbjax.model.effects import Conditions
from cbjax.model.process import schedule
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import padded, program

_GOLDEN = (5**0.5 - 1) / 2


@program()
def _log_survivals(model: Any, claims: Array, conditions: Conditions) -> Array:
    return model.log_survivals(model.sample_of(claims, conditions))


def log_levels(model: Any, claims: np.ndarray, conditions: Conditions) -> np.ndarray:
    """Logs of what should be uniforms, one for each claim (d, rows), small for a large claim.

    Claims at a limit are spread evenly over the levels beyond it.
    """
    levels = np.asarray(_log_survivals(model, claims, conditions))
    if conditions.limit is None:
        return levels
    censored = claims >= conditions.limit
    return levels + np.log(np.where(censored, (censored.cumsum(1) * _GOLDEN + 0.5) % 1, 1.0))


def residuals_of(estimate: Estimate, values: np.ndarray | None = None) -> Residuals:
    """Of the fitted claims, or of others (d, rows) under the same conditions."""
    data = estimate.observations("A diagnosis")
    values = data.values if values is None else values
    rows = len(data.claims)

    def table(array: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(array[:, :rows].T, data.claims.index, data.claims.columns)

    if estimate.designs is None and data.conditions.floor is None and data.conditions.limit is None:
        return Residuals.of(table(values))
    margins = estimate.bare_model.replace(copula=None)
    conditions = data.arrays()[1]
    claims = padded(values, data.width, np.nan)
    counts = np.sign(claims) - np.exp(schedule(margins, conditions).log_p)
    sizes = np.where(claims > 0, -np.exp(log_levels(margins, claims, conditions)), np.nan)
    exact = (
        claims if conditions.limit is None else np.where(claims >= conditions.limit, np.nan, claims)
    )
    return Residuals(table(counts), table(sizes), table(exact), estimate.designs is None)
