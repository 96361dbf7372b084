"""Ranking copulas and severities on the same claims."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from cbjax.claims.inputs import Inputs, rows_of
from cbjax.claims.source import Fittable, Source
from cbjax.claims.tables import check_fittable
from cbjax.errors import DataError, Finding, check_choice, quietly, warn
from cbjax.fits.fit import Fit
from cbjax.fits.fitting import fit
from cbjax.fits.request import Request, SharedOptions
from cbjax.fits.result import estimate_of
from cbjax.hints import Key
from cbjax.laws.severities.base import FAMILIES as SEVERITIES
from cbjax.runtime.progress import timed
from cbjax.specification.checking import USUAL_SEVERITY, copula_names

ALL_COPULAS = (
    "gaussian",
    "student_t",
    "clayton",
    "survival_clayton",
    "gumbel",
    "frank",
    "independence",
)


class CompareOptions(SharedOptions, total=False):
    """The options of `cb.fit` that hold for every model."""

    key: Key
    progress: bool | None


def _names(option: str, values: str | Sequence[str], known: Sequence[str]) -> list[str]:
    names = [values] if isinstance(values, str) else list(dict.fromkeys(values))
    for name in names or [""]:
        check_choice(option, str(name) if name is USUAL_SEVERITY else name, known)
    return names


def _row(result: Fit, source: Source, inputs: Inputs, held_out: np.ndarray) -> dict[str, Any]:
    """A model's figures: on the rows that are `held_out`, if any are."""
    row: dict[str, Any] = {"parameters": estimate_of(result).parameter_count}
    if held_out.any():
        table = source.table
        own = rows_of(inputs, table.index, list(table.columns), held_out).given()
        row["held_out"] = result.log_prob(source.part(held_out), **own).mean()
    else:
        figures = ("log_likelihood", "log_likelihood_error", "aic", "bic")
        row |= {name: getattr(result, name) for name in figures}
    return row | {"converged": result.converged, "notes": " ".join(result.notes)}


@timed("Comparing")
def compare(
    claims: Fittable,
    copulas: str | Sequence[str] = ALL_COPULAS,
    severities: str | Sequence[str] = USUAL_SEVERITY,
    criterion: Literal["aic", "bic", "held_out"] = "aic",
    **options: Unpack[CompareOptions],
) -> pd.DataFrame:
    """Fit every copula with every severity, and rank them.

    Every figure comes from the full likelihood, however the model was fitted.

    Args:
        claims: a `Ledger`, or a table of periods by risks.
        copulas: the names of the copulas to try. By default, all but the event forms.
        severities: the names of the severities to try, each for all the risks.
        criterion: "aic", "bic", or "held_out": the mean log-likelihood of every fifth row, which
            the fits then leave out.
        **options: those of `cb.fit`, such as terms or limits, which hold for every model.

    Returns:
        One row per model, the best first, with its figures, how far it is `behind_best`, whether
        it `converged`, and its `notes`.

    Examples:
        >>> import cbjax as cb
        >>> cb.compare(cb.datasets.danish_fire(), ["gaussian", "clayton"]).index[0]
        'clayton'
    """
    copulas = _names("copulas", copulas, copula_names())
    severities = _names("severities", severities, [*SEVERITIES, "auto"])
    check_choice("criterion", criterion, ("aic", "bic", "held_out"))
    given: dict[str, Any] = dict(options)
    if criterion != "held_out" and len(severities) > 1 and "empirical" in severities:
        raise DataError(
            "An empirical severity has no AIC or BIC to set against a family's. Use "
            "criterion='held_out'."
        )
    if "copula" in given or "severity" in given or given.get("persistence") or given.get("drift"):
        raise DataError(
            "compare takes copulas= and severities=, and its likelihoods do not see persistence or "
            "drift. To judge those, use cb.backtest or cb.select."
        )
    request = Request.of(claims, given | {"copula": copulas[0], "severity": severities[0]})
    table = request.table
    held_out = (np.arange(len(table)) % 5 == 4) & (criterion == "held_out")
    check_fittable(table[~held_out])
    fitted_inputs = rows_of(request.inputs, table.index, list(table.columns), ~held_out)
    given = request.options | fitted_inputs._asdict() | {"min_claims": None}
    rows = {}
    any_shrunk = False
    for copula, severity in product(copulas, severities):
        model: dict[str, Any] = {"copula": copula, "severity": severity}
        with quietly():  # The warnings go in the table, beside their model.
            result = fit(request.source.part(~held_out), **given | model)
        any_shrunk |= estimate_of(result).solution.shrinkage != "none"
        label = copula if len(severities) == 1 else f"{copula} / {severity}"
        if severity is USUAL_SEVERITY:  # For a ledger, that is not the lognormal.
            model["severity"] = ", ".join(result.severities.unique())
        rows[label] = model | _row(result, request.source, request.inputs, held_out)

    ranking = pd.DataFrame.from_dict(rows, orient="index")
    ranking = ranking.sort_values(criterion, ascending=criterion != "held_out", kind="stable")
    behind_best = (ranking[criterion] - ranking[criterion].iloc[0]).abs()
    ranking.insert(ranking.columns.get_loc("converged"), "behind_best", behind_best)
    if any_shrunk and criterion != "held_out":
        message = "AIC and BIC count every shrunk correlation in full, which is harsh on them."
        warn(Finding("shrunk", message, "Prefer criterion='held_out'."))
    if not ranking["converged"].all():
        warn(
            "Some fits did not converge, so they may rank too low. See the columns converged and "
            "notes."
        )
    return ranking
