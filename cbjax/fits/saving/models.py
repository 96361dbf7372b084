"""A model's parameters to JSON, and back."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from cbjax.claims.encoding import Designs
from cbjax.claims.formulas import Design
from cbjax.errors import DataError
from cbjax.laws.copulas import EventCopula
from cbjax.laws.copulas.base import FAMILIES as COPULAS
from cbjax.laws.copulas.levy import FAMILIES as LEVY_COPULAS
from cbjax.laws.severities import Mixed
from cbjax.laws.severities.base import FAMILIES as SEVERITIES
from cbjax.laws.severities.pareto_tail import ParetoTail
from cbjax.margins.effects import Coefficients, Conditions, Effects
from cbjax.margins.large.margin import LargeClaims
from cbjax.margins.parts import Parts
from cbjax.margins.totals.small import SmallTotals
from cbjax.model.base import ClaimsModel
from cbjax.model.collective import Collective
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.compound_poisson import CompoundPoisson
from cbjax.model.persistence import Persistence
from cbjax.numerics.pytree import Pytree

Json = dict[str, Any]


def as_lists(arrays: Json) -> Json:
    """Arrays by name, as JSON holds them."""
    return {name: np.asarray(value).tolist() for name, value in arrays.items()}


def as_arrays(lists: Json) -> Json:
    """The inverse of `as_lists`."""
    return {name: np.array(value, float) for name, value in lists.items()}


def as_tuples(value: Any) -> Any:
    """JSON has only lists, and the records hold tuples."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def _law_to_json(law: Any) -> Json:
    parameters = {
        name: _law_to_json(value) if isinstance(value, Pytree) else np.asarray(value).tolist()
        for name, value in vars(law).items()
    }
    return {"family": law.name, "parameters": parameters}


def _law_from_json(entry: Json, families: Json) -> Any:
    parameters = {
        name: _law_from_json(value, families) if isinstance(value, dict) else value
        for name, value in entry["parameters"].items()
    }
    if entry["family"] in families:
        return families[entry["family"]](**parameters)
    if "inner" in parameters:
        return EventCopula(**parameters)
    raise DataError(
        f"The fit uses the family {entry['family']!r}. Import the code that defines it first."
    )


def _or_none(convert: Callable[[Any], Any], arrays: Json) -> Json:
    return {name: None if value is None else convert(value) for name, value in arrays.items()}


def _ledger_to_json(model: Any) -> Json:
    arrays = {name: getattr(model, name) for name in LargeClaims.fields}
    return {
        "parts": {"owners": model.parts.owners.tolist(), "large": len(model.threshold)},
        "usual": _or_none(lambda x: np.asarray(x).tolist(), model.usual._asdict()),
        **_or_none(lambda x: np.asarray(x).tolist(), arrays),
    }


def risks_by_size(saved: Json) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """From the key `ledger`, the risks that have large claims, and those that have small ones."""
    owners, large = saved["parts"]["owners"], saved["parts"]["large"]
    return tuple(owners[:large]), tuple(owners[large:])


def _ledger_from_json(saved: Json) -> Json:
    """The attributes of a `Collective` that no other model has."""
    arrays = {name: saved.get(name) for name in LargeClaims.fields}
    return {
        "parts": Parts.of(dict(zip((LargeClaims, SmallTotals), risks_by_size(saved), strict=True))),
        "usual": Conditions(**_or_none(lambda x: np.array(x, float), saved["usual"])),
        **_or_none(lambda x: np.array(x, float), arrays),
    }


def model_to_json(model: ClaimsModel, designs: Designs) -> Json:
    """The model, with the designs of its terms."""
    saved: Json = {
        "names": list(model.names or ()),
        model.frequency_name: model.frequency.tolist(),
        "severities": [
            {"risks": columns.tolist(), **_law_to_json(part)}
            for columns, part in model.severity.groups(model.dim)
        ],
        "copula": _law_to_json(model.copula),
    }
    if model.effects is not None:
        saved["intercept"] = model.effects.intercept.tolist()
        for part, design in designs._asdict().items():
            values = getattr(model.effects, part).values.tolist()
            saved[part] = {"values": values, "design": asdict(design)}
    if isinstance(model, Collective):
        saved["ledger"] = _ledger_to_json(model)
    if model.floor is not None:
        saved["floor"] = model.floor.tolist()
    if model.persistence is not None:
        parts = model.persistence.parts.values()
        saved["persistence"] = [as_lists({"weight": p.weight, "decay": p.decay}) for p in parts]
    return saved


def designs_from_json(saved: Json) -> Designs:
    """The designs of a saved model. Without terms they have no columns."""

    def design(part: str) -> Design:
        if part not in saved:
            return Design((), {}, (), (), ())
        return Design(**{name: as_tuples(value) for name, value in saved[part]["design"].items()})

    return Designs(*map(design, Designs._fields))


def model_from_json(saved: Json) -> ClaimsModel:
    """The inverse of `model_to_json`."""
    kind: Any = CompoundPoisson if "rate" in saved else CombBernoulli
    families = SEVERITIES | {ParetoTail.name: ParetoTail}
    laws = [_law_from_json(part, families) for part in saved["severities"]]
    severity = Mixed.of(laws, [tuple(part["risks"]) for part in saved["severities"]])
    copula = _law_from_json(saved["copula"], LEVY_COPULAS if "rate" in saved else COPULAS)
    frequency = np.array(saved[kind.frequency_name], float)
    extras: Json = {}
    if "intercept" in saved:
        owners = saved["ledger"]["parts"]["owners"] if "ledger" in saved else range(len(frequency))
        terms = [
            Coefficients.zeros(design.columns, design.unused, owners).replace(
                values=np.array(saved[part]["values"], float)
            )
            for part, design in designs_from_json(saved)._asdict().items()
        ]
        extras["effects"] = Effects(np.array(saved["intercept"], float), *terms)
        # Where all terms are 0, p may lie beyond what the constructor accepts.
        extras["p"] = frequency
        frequency = np.full(len(frequency), 1e-300)
    if "floor" in saved:
        extras["floor"] = np.array(saved["floor"], float)
    if "persistence" in saved:
        own, *common = (Persistence(**as_arrays(part)) for part in saved["persistence"])
        extras["persistence"] = own.replace(common=common[0]) if common else own
    if "ledger" in saved:
        del extras["p"]
        extras |= _ledger_from_json(saved["ledger"])
        names = tuple(saved["names"])
        return Collective.unchecked(severity=severity, copula=copula, names=names, **extras)
    return kind(frequency, severity, copula, saved["names"]).replace(**extras)
