"""What is left of the claims once a fit's margins have explained what they can."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.fitting.estimate import Estimate
from cbjax.margins.base import Margin
from cbjax.margins.claims import MarginClaims, ModelClaims
from cbjax.margins.effects import Conditions
from cbjax.model.base import ClaimsModel
from cbjax.numerics.pytree import Array
from cbjax.validation.stationarity import Residuals

_GOLDEN = (5**0.5 - 1) / 2


class Amounts(NamedTuple):
    """One column's amounts, as what should be uniforms. A large amount has a small one."""

    rows: np.ndarray
    log_uniforms: np.ndarray


@np.errstate(all="ignore")
def _of_margin(margin: Margin, claims: MarginClaims, conditions: Conditions) -> list[Amounts]:
    found = {}
    for panel in margin.panels(claims, conditions):
        log_survivals = np.asarray(margin.log_survivals(panel))
        if (censored := panel.sample.censored) is not None:
            # Claims at a limit are spread evenly over what lies beyond it.
            spread = (censored.cumsum(-1) * _GOLDEN + 0.5) % 1
            log_survivals = log_survivals + np.log(np.where(censored, spread, 1.0))
        for place, column in enumerate(panel.columns):
            kept = np.flatnonzero(panel.sample.claims[place] > 0)
            rows = kept if panel.rows is None else np.asarray(panel.rows[place, kept])
            found[column] = Amounts(rows, log_survivals[place, kept])
    return [found[column] for column in range(margin.dim)]


def amounts_by_column(
    model: ClaimsModel, claims: ModelClaims, conditions: Conditions
) -> list[Amounts]:
    """Every amount of the claims, under the model's severities."""
    pairs = zip(model.margins, claims, strict=True)
    return [own for margin, each in pairs for own in _of_margin(margin, each, conditions)]


def totals_of(model: ClaimsModel, claims: ModelClaims) -> np.ndarray:
    """Each risk's total in each row, (risks, rows)."""
    pairs = zip(model.margins, claims, strict=True)
    return model.parts.by_risk(np.concatenate([margin.totals(own) for margin, own in pairs]))


def _surprises(margin: Margin, claims: MarginClaims, conditions: Conditions) -> np.ndarray:
    """The surprises in the cells' numbers of claims, and in their sizes: (2, columns, rows)."""
    sizes = np.full(claims.values.shape, np.nan)
    for own, amounts in zip(sizes, _of_margin(margin, claims, conditions), strict=True):
        count = np.bincount(amounts.rows, minlength=len(own))
        total = np.bincount(amounts.rows, 0.5 - np.exp(amounts.log_uniforms), len(own))
        np.divide(total, np.sqrt(count), out=own, where=count > 0)
    return np.array(margin.surprises(claims, margin.laws(conditions), sizes))


def residuals_of(estimate: Estimate, claims: ModelClaims | None = None) -> Residuals:
    """The residuals of the fitted claims, or of others under the same conditions."""
    data = estimate.observations("A diagnosis")
    model = estimate.model
    fitted, conditions = data.arrays()
    dates = estimate.calendar.dates(data.claims.index)

    def table(array: Array) -> pd.DataFrame:
        return pd.DataFrame(array[:, : len(data.claims)].T, dates, data.claims.columns)

    def by_risk(values: np.ndarray) -> pd.DataFrame:
        is_known = model.parts.by_risk(~np.isnan(values)) > 0
        return table(np.where(is_known, model.parts.by_risk(np.nan_to_num(values)), np.nan))

    if conditions.are_neutral and model.effects is None:  # Then ranks serve, and need no model.
        return Residuals.of(table((claims or fitted)[0].values))
    pairs = zip(model.margins, claims or fitted, strict=True)
    surprises = np.concatenate([_surprises(*pair, conditions) for pair in pairs], axis=1)
    # Simulated claims have no piles.
    amounts = {} if claims else dict(zip(estimate.names, data.amounts, strict=True))
    are_plain = estimate.encoder.rows_are_alike and model.effects is None
    return Residuals(by_risk(surprises[0]), by_risk(surprises[1]), amounts, are_plain)
