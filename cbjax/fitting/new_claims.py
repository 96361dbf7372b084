"""Claims that meet a fit after it was made: new ones to score, or its own, given again."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.inputs import Inputs
from cbjax.claims.observations import Observations
from cbjax.claims.source import as_fitted
from cbjax.errors import DataError, Finding
from cbjax.fitting.estimate import Estimate
from cbjax.numerics.pytree import Array


def digest(*arrays: Array | None) -> str:
    """Single precision, so that summing a ledger in another order gives the same digest."""
    found = hashlib.sha256()
    for array in arrays:
        if array is not None:
            finite = np.nan_to_num(array, nan=-1.0, posinf=-2, neginf=-3) + 0.0
            found.update(np.ascontiguousarray(finite, "<f4").tobytes())
    return found.hexdigest()


def digests(estimate: Estimate) -> tuple[str | None, dict[str, str]]:
    """The digest of the claims, and one of each input that the fit had."""
    if estimate.data is None:
        return estimate.recorded.digest, estimate.recorded.input_digests or {}
    conditions = estimate.data.conditions
    terms = digest(conditions.occurrence, conditions.size)
    of_inputs = {
        "covariates": terms,
        "exposure": digest(conditions.log_exposure),
        "limits": digest(conditions.limit),
        "floors": digest(conditions.floor),
    }
    had = {name: of_inputs[name] for name in estimate.data.inputs.given()}
    if estimate.encoder.has_terms:
        had["terms"] = terms
    if singles := estimate.data.distinguishing():
        had["single claims"] = digest(*singles)
    return digest(estimate.data.claims.to_numpy()), had


def are_the_fitted_claims(estimate: Estimate, table: pd.DataFrame) -> bool:
    """Whether these are all the fitted claims, and no others."""
    if estimate.data is None:
        return digest(table.to_numpy()) == estimate.recorded.digest
    fitted = estimate.data.values.T
    return len(table) == len(fitted) and _agree(fitted, table)


def _agree(fitted: np.ndarray, table: pd.DataFrame) -> bool:
    """A cell without cover was fitted as missing, whatever the table holds there."""
    return bool((np.isnan(fitted) | (fitted == table.to_numpy())).all())


def observed_again(
    estimate: Estimate, claims: object, stated: Inputs, purpose: str
) -> Observations:
    """Claims with their conditions. What is not `stated` is the fit's own, where that applies.

    Covariates may also be further columns of the claims.
    """
    encoder = estimate.encoder
    source = as_fitted(claims, encoder, stated)
    table = source.table
    for option in ("covariates", "floors"):
        if option in stated.given() and option not in encoder.given and not stated.columns_named():
            raise DataError(
                f"The fit had no {option}, so they would have no effect. Leave them out."
            )
    positions = encoder.fitted_positions(estimate.data, table.index)
    if positions is not None and estimate.data is not None:
        positions = positions if _agree(estimate.data.values.T[positions], table) else None
    own = encoder.inputs_for_claims(claims, table.index, stated, estimate.data, positions)
    if lacking := encoder.lacking(stated, own):
        option = lacking[0]
        raise DataError(f"The fit had {option} for each row, so {purpose} needs {option}= too.")
    return encoder.observe(source, stated, own)


def with_claims(estimate: Estimate, claims: object, stated: Inputs) -> Estimate:
    """The estimate with its data back, once they prove to be the ones it was fitted to."""
    if claims is None and not stated.given():
        return estimate
    if estimate.assumed is not None:
        fitted = with_claims(estimate.as_fitted, claims, stated)
        assumed = estimate.assumed._replace(fitted=fitted)
        return replace(estimate, data=fitted.data, encoder=fitted.encoder, assumed=assumed)
    if claims is None or estimate.is_stated:
        claims = estimate.observations("Checking these inputs").source
    data = observed_again(estimate, claims, stated, "this")
    encoder = estimate.encoder
    if not encoder.calendar.dated and encoder.calendar.duration is None:
        # The first format of saved fits did not keep the calendar.
        encoder = replace(encoder, calendar=calendar_of(data.claims.index))
    data = estimate.serial.with_steps(data, encoder.calendar)
    attached = replace(estimate, data=data, encoder=encoder)

    old_claims, old = digests(estimate)
    new_claims, new = digests(attached)
    differing = [name for name in old | new if old.get(name) != new.get(name)]
    if differing or old_claims != new_claims:
        what = differing[0].replace("terms", "dates or covariates") if differing else "claims"
        raise DataError(
            Finding(
                "other claims",
                f"These are not the {what} that the model was fitted to.",
                "Read them with the same options as then; to score other data, use fit.log_prob.",
            )
        )
    return attached
