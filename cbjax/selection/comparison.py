"""Ranking copulas and severities on one table of claims."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cbjax.data.observations import rows_of
from cbjax.data.tables import check_fittable
from cbjax.errors import DataError, check_choice, quietly, warn
from cbjax.estimation.specification import copula_names
from cbjax.fits.fitting import Request, fit
from cbjax.fits.result import estimate_of
from cbjax.model.severities.base import FAMILIES as SEVERITIES

ALL_COPULAS = (
    "gaussian",
    "student_t",
    "clayton",
    "survival_clayton",
    "gumbel",
    "frank",
    "independence",
)


def _names(option: str, values: str | Sequence[str], known: Sequence[str]) -> list[str]:
    names = [values] if isinstance(values, str) else list(dict.fromkeys(values))
    for name in names or [""]:
        check_choice(option, name, known)
    return names


def compare(
    claims: Any,
    copulas: str | Sequence[str] = ALL_COPULAS,
    severities: str | Sequence[str] = "lognormal",
    criterion: str = "aic",
    **options: Any,
) -> pd.DataFrame:
    """Fit every copula with every severity, and rank them, best first.

    `criterion` is "aic", "bic" or "held_out": the mean log-likelihood of every fifth row, which
    the fits then leave out. Every figure is a full likelihood, however the model was fitted.
    `options` are those of `cb.fit`, such as terms or limits, and hold for every model.
    """
    copulas = _names("copulas", copulas, copula_names())
    severities = _names("severities", severities, [*SEVERITIES, "auto"])
    check_choice("criterion", criterion, ("aic", "bic", "held_out"))
    if criterion != "held_out" and len(severities) > 1 and "empirical" in severities:
        raise DataError(
            "An empirical severity has no AIC or BIC to set against a family's. Use "
            "criterion='held_out'."
        )
    if "copula" in options or "severity" in options or options.get("persistence"):
        raise DataError(
            "compare takes copulas= and severities=, and its likelihoods do not see persistence. "
            "To judge that, use cb.backtest or cb.select."
        )
    table, _, inputs, options = Request.of(
        claims, options | {"copula": copulas[0], "severity": severities[0]}
    )
    held_out = (np.arange(len(table)) % 5 == 4) & (criterion == "held_out")
    check_fittable(table[~held_out])
    options |= rows_of(inputs, table, ~held_out)._asdict() | {"min_claims": None}
    rows = {}
    shrunk = False
    for copula, severity in product(copulas, severities):
        options |= {"copula": copula, "severity": severity}
        with quietly():  # The doubts go in the table, beside their model.
            result = fit(table[~held_out], **options)
        row: dict[str, Any] = {
            "copula": copula,
            "severity": severity,
            "parameters": estimate_of(result).parameter_count,
        }
        if criterion == "held_out":
            row["held_out"] = result.log_prob(
                table[held_out], **rows_of(inputs, table, held_out).given()
            ).mean()
        else:
            row |= {
                name: getattr(result, name)
                for name in ("log_likelihood", "log_likelihood_error", "aic", "bic")
            }
        shrunk |= estimate_of(result).solution.shrinkage != "none"
        label = copula if len(severities) == 1 else f"{copula} / {severity}"
        rows[label] = row | {"converged": result.converged, "notes": " ".join(result.notes)}
    ranking = pd.DataFrame.from_dict(rows, orient="index").sort_values(
        criterion, ascending=criterion != "held_out", kind="stable"
    )
    ranking.insert(
        ranking.shape[1] - 2, "behind_best", (ranking[criterion] - ranking[criterion].iloc[0]).abs()
    )
    if shrunk and criterion != "held_out":
        warn(
            "AIC and BIC count every shrunk correlation in full, which is harsh on them. Prefer "
            "criterion='held_out'."
        )
    if not ranking["converged"].all():
        warn(
            "Some fits did not converge, so they may rank too low. See the columns converged and "
            "notes."
        )
    return ranking
