"""A fit as JSON: its parameters and how it was fitted, but no claims. See docs/saving.md."""

import hashlib
import json
import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from cbjax import __version__
from cbjax.data.formulas import Design
from cbjax.data.observations import Designs, Inputs
from cbjax.data.timeline import Timeline
from cbjax.errors import DataError
from cbjax.estimation.dependence.problem import Solution
from cbjax.estimation.estimate import Estimate, Experience, Recorded
from cbjax.estimation.margins.stage import families_of
from cbjax.estimation.new_claims import digests, without_rows
from cbjax.estimation.specification import Specification
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.compound_poisson import CompoundPoisson
from cbjax.model.copulas import EventCopula
from cbjax.model.copulas.base import FAMILIES as COPULAS
from cbjax.model.copulas.event import without_events
from cbjax.model.copulas.levy import FAMILIES as LEVY_COPULAS
from cbjax.model.effects import Coefficients, Effects
from cbjax.model.persistence import Persistence, State
from cbjax.model.severities import Mixed
from cbjax.model.severities.base import FAMILIES as SEVERITIES
from cbjax.numerics.pytree import Pytree
from cbjax.runtime.files import Output, replacing

FORMAT = "cbjax fit"
VERSION = 2
SAVED_FIT = Output("a saved fit", lambda ends: b'"format": "cbjax fit"' in ends)
_OPTIONS = [each.name for each in fields(Specification) if each.name not in ("family", "optimizer")]
_SOLUTION = ("converged", "route", "shrinkage", "monte_carlo_error")
_MOST_BYTES = 2**28


def _checksum(document: dict[str, Any]) -> str:
    content = {key: value for key, value in document.items() if key != "checksum"}
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _lists(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in arrays.items()}


def _arrays(lists: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value, float) for name, value in lists.items()}


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _law(law: Any) -> dict[str, Any]:
    parameters = {
        name: _law(value) if isinstance(value, Pytree) else np.asarray(value).tolist()
        for name, value in vars(law).items()
    }
    return {"family": law.name, "parameters": parameters}


def _build(entry: dict[str, Any], families: dict[str, Any]) -> Any:
    parameters = {
        name: _build(value, families) if isinstance(value, dict) else value
        for name, value in entry["parameters"].items()
    }
    if entry["family"] in families:
        return families[entry["family"]](**parameters)
    if "inner" in parameters:
        return EventCopula(**parameters)
    raise DataError(
        f"The fit uses the family {entry['family']!r}. Import the code that defines it first."
    )


def _as_json(value: Any) -> Any:
    """JSON has no infinity or NaN, and in an amount both mean that there is none."""
    if isinstance(value, dict):
        return {name: _as_json(one) for name, one in value.items()}
    return value if isinstance(value, str) or np.isfinite(value) else None


def describe(estimate: Estimate) -> dict[str, Any]:
    model = estimate.model
    specification = estimate.specification
    saved = {
        "names": list(model.names),
        model.frequency_name: model.frequency.tolist(),
        "severities": [
            {"risks": columns.tolist(), **_law(part)}
            for columns, part in model.severity.groups(model.dim)
        ],
        "copula": _law(model.copula),
    }
    if model.effects is not None and estimate.designs is not None:
        saved["intercept"] = model.effects.intercept.tolist()
        for name, design in estimate.designs._asdict().items():
            saved[name] = {
                "values": getattr(model.effects, name).values.tolist(),
                "design": asdict(design),
            }
    if model.floor is not None:
        saved["floor"] = model.floor.tolist()
    if estimate.state is not None:
        saved["persistence"] = [
            _lists({"weight": part.weight, "decay": part.decay})
            for part in model.persistence.parts.values()
        ]
        saved["state"] = _lists(estimate.state._asdict())

    likelihood = estimate.likelihood if estimate.likelihood_is_cheap else None
    plain = {
        name: without_rows(value, model.names) for name, value in estimate.inputs.given().items()
    }
    claims_digest, input_digests = digests(estimate)
    record = {
        "rows": estimate.rows,
        "duration": estimate.duration,
        **{name: getattr(estimate.solution, name) for name in _SOLUTION},
        "notes": list(estimate.solution.notes),
        "log_likelihood": likelihood if likelihood and np.isfinite(likelihood).all() else None,
        "claims_digest": claims_digest,
        "input_digests": input_digests,
        "inputs": {name: _as_json(value) for name, value in plain.items() if value is not None},
        "timeline": estimate.timeline and asdict(estimate.timeline),
        "experience": estimate.experience and _lists(estimate.experience._asdict()),
    }
    return {
        "model": saved,
        "options": {name: getattr(specification, name) for name in _OPTIONS},
        "fit": record,
    }


def _model(saved: dict[str, Any]) -> tuple[Any, Designs | None]:
    kind, copulas = (CompoundPoisson, LEVY_COPULAS) if "rate" in saved else (CombBernoulli, COPULAS)
    parts = saved["severities"]
    severity = Mixed.of(
        [_build(part, SEVERITIES) for part in parts], [tuple(part["risks"]) for part in parts]
    )
    copula = _build(saved["copula"], copulas)
    frequency = np.array(saved[kind.frequency_name], float)
    designs = None
    extras = dict[str, Any]()
    if "intercept" in saved:
        entries = [saved[name]["design"] for name in Designs._fields]
        designs = Designs(
            *(Design(**{k: _tuples(v) for k, v in entry.items()}) for entry in entries)
        )
        terms = [
            Coefficients(np.array(saved[name]["values"], float), design.columns, design.unused)
            for name, design in designs._asdict().items()
        ]
        extras["effects"] = Effects(np.array(saved["intercept"], float), *terms)
        # Where all terms are 0, p may lie beyond what the constructor accepts.
        extras["p"] = frequency
        frequency = np.full(len(frequency), 1e-300)
    if "floor" in saved:
        extras["floor"] = np.array(saved["floor"], float)
    if "persistence" in saved:
        own, *common = (Persistence(**_arrays(part)) for part in saved["persistence"])
        extras["persistence"] = own.replace(common=common[0]) if common else own
    return kind(frequency, severity, copula, saved["names"]).replace(**extras), designs


def restore(document: dict[str, Any]) -> Estimate:
    """Version 1 lacks what later ones added, which then has its default."""
    try:
        saved = document["model"]
        record = document["fit"]
        model, designs = _model(saved)
        options = {name: _tuples(value) for name, value in document["options"].items()}
        options["severity"] = tuple(family.name for family in families_of(model))
        inputs = {
            name: np.nan if value is None else value
            for name, value in record.get("inputs", {}).items()
        }
        recorded = Recorded(
            _tuples(record["log_likelihood"]),
            record["claims_digest"],
            record.get("input_digests"),
            Inputs(**inputs),
            State(**_arrays(saved["state"])) if "state" in saved else None,
            Experience(**_arrays(record["experience"])) if record.get("experience") else None,
        )
        return Estimate(
            model,
            Specification(type(without_events(model.copula)), **options),
            Solution(
                model.copula,
                notes=tuple(record["notes"]),
                **{name: record[name] for name in _SOLUTION},
            ),
            record["rows"],
            record["duration"],
            designs,
            Timeline(**record["timeline"]) if record.get("timeline") else None,
            recorded=recorded,
        )
    except (KeyError, TypeError) as error:
        raise DataError(f"The saved fit is incomplete ({error!r}). Save it again.") from None


def write_document(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    header = {"format": FORMAT, "version": VERSION, "written_by": f"cbjax {__version__}"}
    document = json.loads(json.dumps(header | content, allow_nan=False))
    document["checksum"] = _checksum(document)
    with replacing(path, SAVED_FIT) as partial:
        partial.write_text(json.dumps(document, indent=1) + "\n", encoding="ascii")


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
