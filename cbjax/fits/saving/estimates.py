"""An `Estimate` to JSON, and back from any version of the format."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from cbjax.assuming.overrides import assumed
from cbjax.claims.amounts import FittedExposure, FittedFloors
from cbjax.claims.calendar.rows import calendar_from_json
from cbjax.claims.encoding import RowEncoder
from cbjax.claims.inputs import Inputs, columns_named
from cbjax.claims.ledger.encoder import LedgerEncoder
from cbjax.claims.ledger.split import Split
from cbjax.dependence.protocol import Solution
from cbjax.errors import DataError, Finding, as_finding, warn
from cbjax.fits.saving.models import (
    Json,
    as_arrays,
    as_lists,
    as_tuples,
    designs_from_json,
    model_from_json,
    model_to_json,
    risks_by_size,
)
from cbjax.fitting.estimate import Estimate, Experience, Recorded
from cbjax.fitting.new_claims import digests
from cbjax.laws.copulas.event import without_events
from cbjax.laws.levels import Levels
from cbjax.model.base import ClaimsModel
from cbjax.model.persistence import State
from cbjax.specification.record import Specification
from cbjax.time.drift import Drift

_OPTIONS = [each.name for each in fields(Specification) if each.name not in ("family", "optimizer")]
_SOLUTION = ("converged", "route", "shrinkage", "monte_carlo_error")


def _without_nan(value: Any) -> Any:
    """JSON has no infinity or NaN, and in an amount both mean that there is none."""
    if isinstance(value, dict):
        return {name: _without_nan(one) for name, one in value.items()}
    if isinstance(value, np.ndarray):
        return [_without_nan(one) for one in value.tolist()]
    return value if isinstance(value, str) or (value is not None and np.isfinite(value)) else None


def _encoder_to_json(encoder: RowEncoder) -> Json:
    of_ledger = {}
    if encoder.large_from is not None:
        of_ledger = {"risks": list(encoder.names), "large_from": encoder.large_from.tolist()}
    return {
        **of_ledger,
        "summed": encoder.summed,
        "event_hours": _without_nan(encoder.event_hours),
        **encoder.calendar.to_json(),
        "inputs": _without_nan(encoder.standing.given()),
        "floors": _without_nan(vars(encoder.floors)),
        "exposure": _without_nan(vars(encoder.exposure)),
        "carried": as_lists(encoder.carried),
    }


def describe(estimate: Estimate, doubts: Sequence[Finding] = ()) -> Json:
    """The keys `model`, `options`, `fit` and any `assumptions` of a saved fit.

    `doubts` are findings that need the claims, which the file keeps among its notes.
    """
    if (plan := estimate.assumed) is not None:
        fitted = plan.fitted.params[list(plan.values)].to_dict()
        limits = {label: [_without_nan(x) for x in ends] for label, ends in plan.limits.items()}
        by_risk = as_lists({"growth": plan.growth, "inflation": plan.inflation})
        assumptions = {"assumed": plan.values, "fitted": fitted, "limits": limits, **by_risk}
        return describe(plan.fitted, doubts) | {"assumptions": assumptions}
    model = model_to_json(estimate.model, estimate.encoder.designs)
    if estimate.state is not None:
        model["state"] = as_lists(estimate.state._asdict())
    if estimate.drift is not None and estimate.levels is not None:
        model["drift"] = as_lists(estimate.drift._asdict())
        model["levels"] = as_lists(estimate.levels._asdict())
    likelihood = estimate.likelihood if estimate.likelihood_is_cheap else None
    claims_digest, input_digests = digests(estimate)
    notes = [as_finding(note) for note in (*estimate.solution.notes, *doubts)]
    record = {
        "rows": estimate.rows,
        **{name: getattr(estimate.solution, name) for name in _SOLUTION},
        "notes": notes,
        "findings": [[note.kind, note.message, note.remedy] for note in notes],
        "log_likelihood": likelihood if likelihood and np.isfinite(likelihood).all() else None,
        "claims_digest": claims_digest,
        "input_digests": input_digests,
        "experience": estimate.experience and as_lists(estimate.experience._asdict()),
        "prior_share": estimate.prior_share,
        **_encoder_to_json(estimate.encoder),
    }
    if estimate.unreported is not None:
        record["unreported"] = estimate.unreported.to_dict("split")
    options = {name: getattr(estimate.specification, name) for name in _OPTIONS}
    return {"model": model, "options": options, "fit": record}


def _migrated(record: Json, model: ClaimsModel) -> Json:
    """The key `fit` of format 1 or 2, with what format 3 added.

    There, floors never moved the chance of a claim, which is what a base of None says.
    """
    if "findings" in record:
        return record
    floors = record.get("inputs", {}).get("floors")
    by_row = model.floor is not None and (floors is None or bool(columns_named(floors)))
    if by_row:
        warn(
            Finding(
                "older fit",
                "An earlier release saved this fit. If its floors differ from row to row, its "
                "chance of a claim ignores that, and its dependence may be too strong.",
                "Fit the claims again.",
            )
        )
    last = [0.0] * model.dim if model.floor is None else model.floor.tolist()
    usual = (record.get("experience") or {}).get("exposure", 1.0)
    return record | {
        "findings": [["remark", note] for note in record["notes"]],
        "floors": {"base": [None] * model.dim if by_row else last, "last": last, "vary": by_row},
        "exposure": {"usual": [usual] * model.dim, "last": None},
        "carried": {},
    }


def _encoder_from_json(record: Json, saved_model: Json, model: ClaimsModel) -> RowEncoder:
    standing = {k: np.nan if v is None else v for k, v in record.get("inputs", {}).items()}
    floors = record["floors"]
    exposure = record["exposure"]
    last_exposure = None if exposure["last"] is None else np.array(exposure["last"], float)
    encoder = RowEncoder(
        names=tuple(record.get("risks") or saved_model["names"]),
        calendar=calendar_from_json(record),
        designs=designs_from_json(saved_model),
        given=frozenset(record.get("input_digests") or ()) & frozenset(Inputs._fields),
        standing=Inputs(**standing),
        floors=FittedFloors(
            np.array(floors["base"], float), np.array(floors["last"]), floors["vary"]
        ),
        exposure=FittedExposure(np.array(exposure["usual"], float), last_exposure),
        carried={option: np.array(risks, bool) for option, risks in record["carried"].items()},
        summed=record.get("summed", False),
        event_hours=np.inf if (hours := record.get("event_hours", 0.0)) is None else hours,
    )
    if "ledger" not in saved_model:
        return encoder
    split = Split(*risks_by_size(saved_model["ledger"]), np.array(record["large_from"]))
    return LedgerEncoder(**vars(encoder), split=split, has_reports="unreported" in record)


def _restore(document: Json) -> Estimate:
    saved = document["model"]
    model = model_from_json(saved)
    record = _migrated(document["fit"], model)
    options = {name: as_tuples(value) for name, value in document["options"].items()}
    options["severity"] = model.severity_names
    experience = record.get("experience")
    recorded = Recorded(
        likelihood=as_tuples(record["log_likelihood"]),
        digest=record["claims_digest"],
        input_digests=record.get("input_digests"),
        state=State(**as_arrays(saved["state"])) if "state" in saved else None,
        levels=Levels(**as_arrays(saved["levels"])) if "levels" in saved else None,
        unreported=pd.DataFrame(**record["unreported"]) if "unreported" in record else None,
        experience=experience
        and Experience(np.array(experience["mean"]), np.array(experience["error"])),
    )
    notes = tuple(Finding(*parts[:3]) for parts in record["findings"])
    return Estimate(
        model=model,
        specification=Specification(type(without_events(model.copula)), **options),
        solution=Solution(model.copula, notes=notes, **{name: record[name] for name in _SOLUTION}),
        rows=record["rows"],
        encoder=_encoder_from_json(record, saved, model),
        recorded=recorded,
        drift=Drift(**as_arrays(saved["drift"])) if "drift" in saved else None,
        prior_share=tuple(record.get("prior_share", ())),
    )


def _with_assumptions(fitted: Estimate, saved: Json) -> Estimate:
    by_risk = (dict(zip(fitted.names, saved[x], strict=True)) for x in ("growth", "inflation"))
    estimate = assumed(fitted, saved["assumed"], *by_risk)
    limits = {
        label: (-np.inf if lower is None else lower, np.inf if upper is None else upper)
        for label, (lower, upper) in saved["limits"].items()
    }
    return replace(estimate, assumed=estimate.assumed and estimate.assumed._replace(limits=limits))


def restore(document: Json) -> Estimate:
    """The inverse of `describe`. What an older format lacks has its default."""
    try:
        estimate = _restore(document)
        return (
            _with_assumptions(estimate, document["assumptions"])
            if "assumptions" in document
            else estimate
        )
    except (KeyError, TypeError) as error:
        raise DataError(f"The saved fit is incomplete ({error!r}). Save it again.") from None
