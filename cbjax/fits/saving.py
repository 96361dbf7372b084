"""A fit as JSON: its parameters and how it was fitted, but no claims. See docs/saving.md."""

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbjax import __version__
from cbjax.data.tables import aligned
from cbjax.errors import DataError
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.specification import Options
from cbjax.model.base import ClaimsModel
from cbjax.model.severities import Mixed
from cbjax.model.severities.base import FAMILIES as SEVERITIES
from cbjax.runtime.files import replacing

FORMAT, VERSION = "cbjax fit", 1
_OPTIONS = ("method", "stochastic", "factors", "shrinkage", "df")
_RECORD = ("rows", "duration", "converged", "route", "shrinkage", "monte_carlo_error")
_MOST_BYTES = 2**28


def _checksum(document: dict[str, Any]) -> str:
    content = {key: value for key, value in document.items() if key != "checksum"}
    return hashlib.sha256(
        json.dumps(content, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


def claims_digest(table: pd.DataFrame) -> str:
    """Single precision, so that summing a ledger in another order gives the same digest."""
    values = np.ascontiguousarray(np.nan_to_num(table.to_numpy(), nan=-1.0) + 0.0, "<f4")
    return hashlib.sha256(values.tobytes()).hexdigest()


def _law(law: Any) -> dict[str, Any]:
    return {
        "family": law.name,
        "parameters": {name: np.asarray(value).tolist() for name, value in vars(law).items()},
    }


def save(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    model = estimate.model
    likelihood = estimate.likelihood if estimate.likelihood_is_cheap else None
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"cbjax {__version__}",
        "model": {
            "names": list(model.names),
            model.frequency_name: model.frequency.tolist(),
            "severities": [
                {"risks": columns.tolist(), **_law(part)}
                for columns, part in model.severity.groups(model.dim)
            ],
            "copula": _law(model.copula),
        },
        "options": {name: getattr(estimate.options, name) for name in _OPTIONS},
        "fit": {
            **{name: getattr(estimate, name) for name in _RECORD},
            "notes": list(estimate.notes),
            "log_likelihood": likelihood if likelihood and np.isfinite(likelihood).all() else None,
            "claims_digest": estimate.digest
            if estimate.claims is None
            else claims_digest(estimate.claims),
        },
    }
    document["checksum"] = _checksum(document)
    with replacing(path) as partial:
        partial.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n", encoding="ascii")


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    file = Path(path).expanduser()
    try:
        document = json.loads(file.read_bytes()) if file.stat().st_size <= _MOST_BYTES else None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        raise DataError(
            f"{path} is not complete JSON: it is truncated, or no saved fit. Save the fit again."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(
            f"{path} is not a saved cbjax fit. Make one with fit.save or cbjax fit --save."
        )
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, newer than this cbjax reads ({VERSION}). "
            "Upgrade cbjax."
        )
    if document.get("checksum") != _checksum(document):
        raise DataError(
            f"{path} was edited or damaged after it was saved: its checksum is wrong. Save the "
            "fit again."
        )
    return document


def _build(entry: dict[str, Any], families: dict[str, Any]) -> Any:
    if entry["family"] not in families:
        raise DataError(
            f"The fit uses the family {entry['family']!r}. Import the code that defines it first."
        )
    return families[entry["family"]](**entry["parameters"])


def restore(document: dict[str, Any], kind: type[ClaimsModel], copulas: dict[str, Any]) -> Estimate:
    try:
        saved, record = document["model"], document["fit"]
        parts = saved["severities"]
        severity = Mixed.of(
            [_build(part, SEVERITIES) for part in parts], [tuple(part["risks"]) for part in parts]
        )
        copula = _build(saved["copula"], copulas)
        model = kind(saved[kind.frequency_name], severity, copula, saved["names"])  # type: ignore[call-arg]
        return Estimate(
            model=model,
            options=Options(type(copula), **{name: document["options"][name] for name in _OPTIONS}),
            notes=tuple(record["notes"]),
            known_likelihood=record["log_likelihood"] and tuple(record["log_likelihood"]),
            digest=record["claims_digest"],
            **{name: record[name] for name in _RECORD},
        )
    except (KeyError, TypeError) as error:
        raise DataError(f"The saved fit is incomplete ({error!r}). Save it again.") from None


def with_claims(estimate: Estimate, claims: Any) -> Estimate:
    """The estimate with its claims back, once they prove to be the ones it was fitted to."""
    if claims is None:
        return estimate
    table = aligned(claims, estimate.model.names)
    if claims_digest(table) != (
        estimate.digest if estimate.claims is None else claims_digest(estimate.claims)
    ):
        raise DataError(
            "These are not the claims that the model was fitted to. Read them with the same "
            "options as then; to score other data, use fit.log_prob."
        )
    return replace(estimate, claims=table)
