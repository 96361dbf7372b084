"""Claims that meet a fit after it was made: new ones to score, or its own, given again."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cbjax.data.observations import Inputs, Observations
from cbjax.data.tables import aligned
from cbjax.data.timeline import Timeline
from cbjax.errors import DataError
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.stages import steps_of
from cbjax.numerics.pytree import Array


def digest(*arrays: Array | None) -> str:
    """Single precision, so that summing a ledger in another order gives the same digest."""
    found = hashlib.sha256()
    for array in arrays:
        if array is not None:
            found.update(
                np.ascontiguousarray(
                    np.nan_to_num(array, nan=-1.0, posinf=-2, neginf=-3) + 0.0, "<f4"
                ).tobytes()
            )
    return found.hexdigest()


def digests(estimate: Estimate) -> tuple[str | None, dict[str, str]]:
    """Of the claims, and of each input that the fit had."""
    if estimate.data is None:
        return estimate.recorded.digest, estimate.recorded.input_digests or {}
    conditions = estimate.data.conditions
    parts = {
        "covariates": conditions[:2],
        "exposure": [conditions.log_exposure],
        "limits": [conditions.limit],
        "floors": [conditions.floor],
    }
    had = {name: digest(*parts[name]) for name in estimate.data.inputs.given()}
    if conditions.occurrence is not None or conditions.size is not None:
        had["terms"] = digest(*conditions[:2])
    return digest(estimate.data.claims.to_numpy()), had


def without_rows(value: Any, names: Any) -> Any:
    """An input that holds for any rows, in plain Python: a number, a column's name, or a mapping
    of those by risk. Otherwise None."""
    if isinstance(value, str | Real):
        return value if isinstance(value, str) else float(value)
    by_risk = (
        isinstance(value, pd.Series)
        and len(value) <= len(names)
        and value.index.isin(list(names)).all()
    )
    if not by_risk and not isinstance(value, Mapping):
        return None
    plain = {str(name): without_rows(one, ()) for name, one in value.items() if one is not None}
    return None if None in plain.values() else plain


def by_name(value: Any, covariates: pd.DataFrame) -> Any:
    """The input, if it only names columns that these covariates have."""
    named = list(value.values()) if isinstance(value, Mapping) else [value]
    return value if all(isinstance(one, str) and one in covariates for one in named) else None


def _is_fitted(estimate: Estimate, table: pd.DataFrame) -> bool:
    """Whether these are some of the fitted rows, whose own inputs then hold."""
    if estimate.data is None:
        return False
    fitted = estimate.data.claims
    if not table.index.equals(fitted.index):
        if not fitted.index.is_unique or not table.index.isin(fitted.index).all():
            return False
        fitted = fitted.loc[table.index]
    return bool(np.array_equal(fitted.fillna(table), table, equal_nan=True))


def observed_again(estimate: Estimate, claims: Any, given: Inputs, purpose: str) -> Observations:
    """Claims with their conditions. What is not given is the fit's own, where that applies.

    Covariates may also be further columns of the claims.
    """
    table = aligned(claims, estimate.model.names)
    inputs = given._asdict()
    is_fitted = _is_fitted(estimate, table)
    for option, own in estimate.inputs._asdict().items():
        if inputs[option] is None and estimate.had(option):
            inputs[option] = own if is_fitted else without_rows(own, table.columns)
            if (
                option == "covariates"
                and inputs[option] is None
                and isinstance(claims, pd.DataFrame)
            ):
                inputs[option] = claims
            elif inputs[option] is None and (purpose != "history" or option == "exposure"):
                raise DataError(
                    f"The fit had {option} for each row, so {purpose} needs {option}= too."
                )
    for option in given.given():
        if (
            not estimate.had(option)
            and option in ("covariates", "floors")
            and not any(isinstance(v, str) for v in given)
        ):
            raise DataError(
                f"The fit had no {option}, so they would have no effect. Leave them out."
            )
    return Observations.of(table, Inputs(**inputs), estimate.designs)


def with_claims(estimate: Estimate, claims: Any, given: Inputs) -> Estimate:
    """The estimate with its data back, once they prove to be the ones it was fitted to."""
    if claims is None and not given.given():
        return estimate
    if claims is None:
        claims = estimate.observations("Checking these inputs").claims
    data = observed_again(estimate, claims, given, "this")
    timeline = estimate.timeline or Timeline.of(data.claims.index)
    if estimate.model.persistence is not None:
        data = data.with_steps(steps_of(data.claims.index, timeline))
    attached = replace(estimate, data=data, timeline=timeline)
    old_claims, old = digests(estimate)
    new_claims, new = digests(attached)
    differing = [name for name in old | new if old.get(name) != new.get(name)]
    if differing or old_claims != new_claims:
        what = differing[0].replace("terms", "dates or covariates") if differing else "claims"
        raise DataError(
            f"These are not the {what} that the model was fitted to. Read them with the same "
            "options as then; to score other data, use fit.log_prob."
        )
    return attached
