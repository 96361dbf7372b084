"""Whether each risk's severity fits its amounts, by Anderson and Darling's statistic."""

import numpy as np
import pandas as pd
from scipy import special

from cbjax.errors import Finding, listing
from cbjax.laws.severities import Spliced
from cbjax.laws.severities.mixed import Families
from cbjax.laws.severities.pareto_tail import ParetoTail
from cbjax.margins.claims import ModelClaims
from cbjax.margins.effects import Conditions
from cbjax.model.base import ClaimsModel
from cbjax.validation.check import ALARM, Check, smallest
from cbjax.validation.residuals import amounts_by_column


def anderson_darling(model: ClaimsModel, claims: ModelClaims, conditions: Conditions) -> np.ndarray:
    """Each column's statistic. It is NaN for fewer than three claims.

    With F the fitted distribution function at the n ordered claims, it is
    -n - sum of (2 i - 1) (log F[i] + log(1 - F[n + 1 - i])) / n.
    """
    statistics = np.full(model.dim, np.nan)
    for risk, amounts in enumerate(amounts_by_column(model, claims, conditions)):
        log_survival = -np.sort(-amounts.log_uniforms).clip(1e-300, 700)
        terms = np.log(-np.expm1(log_survival)) + log_survival[::-1]
        if (count := len(terms)) > 2:
            statistics[risk] = -count - (2 * np.arange(count) + 1) @ terms / count
    return statistics


def severity_table(
    families: Families, names: pd.Index, statistic: np.ndarray, refitted: np.ndarray
) -> pd.DataFrame:
    """`refitted` (tables, d) holds the statistics of simulated tables under their own fits.

    With fitted parameters the statistic is close to lognormal, and alike within a family.
    """
    columns = {"family": [f.name for f in families], "anderson_darling": statistic, "p_value": 1.0}
    table = pd.DataFrame(columns)
    for family in {family for family in families if family.parametric}:
        members = np.array([each is family for each in families])
        logs = np.log(refitted[:, members])
        if np.isfinite(logs).sum() < 2:  # Its risks have hardly any claims.
            continue
        z = (np.log(statistic[members]) - np.nanmean(logs)) / np.nanstd(logs)
        table.loc[members, "p_value"] = special.ndtr(-z)
    return table.set_axis(names)


def severity_check(severities: pd.DataFrame, families: Families) -> Check:
    """One check for all the risks."""
    p_values = severities["p_value"].to_numpy()
    poor = p_values * len(severities) < ALARM
    cure = "severity='spliced' or 'auto'"
    if all(families[risk] is Spliced for risk in np.flatnonzero(poor)):
        cure = "floors= if small claims go unrecorded"
    if poor.any() and all(families[risk] is ParetoTail for risk in np.flatnonzero(poor)):
        cure = "a higher large_from"
    message = f"The severity does not fit the amounts of {listing(severities.index[poor], 5)}."
    remedy = f"Try {cure}, and see the Q-Q plots."
    return Check(smallest(np.nan_to_num(p_values, nan=1.0)), Finding("severities", message, remedy))
