"""The options of `cb.fit`, which `select`, `backtest` and `compare` take too, checked once."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

import pandas as pd

from cbjax.data.inputs import Inputs
from cbjax.data.tables import as_table, with_enough_claims
from cbjax.errors import DataError, check_count, listing
from cbjax.estimation.specification import Specification, check_size, specify
from cbjax.hints import Amounts, ByRisk, CellValues, Claims, Covariates, Formula, Optimizer
from cbjax.model.copulas import Copula
from cbjax.model.severities import Severity

SeverityName: TypeAlias = str | type[Severity]
Severities: TypeAlias = (
    SeverityName | ByRisk[str] | ByRisk[SeverityName] | Sequence[SeverityName] | pd.Series
)
Method = Literal["auto", "full", "pairwise"]
Integration = Literal["auto", "quadrature", "stochastic"]


class SharedOptions(TypedDict, total=False):
    """The options that `cb.compare` passes on to `cb.fit`, which describes them."""

    method: Method
    factors: int | None
    shrinkage: float | Literal["auto"]
    optimizer: Optimizer | None
    tail_from: Amounts | None
    limits: CellValues | None
    floors: CellValues | None
    occurrence: Formula | None
    size: Formula | None
    covariates: Covariates | None
    exposure: CellValues | None
    pool: bool | str | Sequence[str] | None
    df: float | None
    min_claims: int | None
    integration: Integration


class FitOptions(SharedOptions, total=False):
    """The options that `cb.select` and `cb.backtest` pass on to `cb.fit`, which describes them."""

    copula: str | type[Copula]
    severity: Severities
    persistence: bool
    common_memory: bool


# The other options are None by default.
_DEFAULTS: dict[str, Any] = dict.fromkeys([*FitOptions.__annotations__, "progress"]) | {
    "copula": "gaussian",
    "severity": "lognormal",
    "method": "auto",
    "shrinkage": "auto",
    "integration": "auto",
    "persistence": False,
    "common_memory": False,
    "key": 0,
}


class Request(NamedTuple):
    """A table and the arguments of `cb.fit`, checked."""

    table: pd.DataFrame
    specification: Specification
    inputs: Inputs
    options: dict[str, Any]

    @classmethod
    def of(cls, claims: Claims, options: Mapping[str, Any]) -> "Request":
        """The options that are left out take their defaults, and `min_claims` is applied."""
        if unknown := [name for name in options if name not in _DEFAULTS]:
            raise DataError(
                f"There is no option {listing(unknown)}. Those of cb.fit are "
                f"{listing(_DEFAULTS, 30)}."
            )
        table = as_table(claims)
        options = _DEFAULTS | dict(options)
        if options["min_claims"] is not None:
            options["min_claims"] = check_count("min_claims", options["min_claims"], 0)
            kept = with_enough_claims(table, options["min_claims"])
            options = for_risks(options, table.columns, kept.columns)
            table = kept
        check_size(*table.shape)
        inputs = Inputs(*(options[name] for name in Inputs._fields))
        return cls(table, specify(list(table.columns), options), inputs, options)


def for_risks(options: Mapping[str, Any], names: pd.Index, kept: pd.Index) -> dict[str, Any]:
    """The options, less what they say of the risks that are not kept."""
    gone = names.difference(kept, sort=False)
    is_kept = names.isin(kept)

    def narrowed(option: str, value: Any) -> Any:
        if option in ("covariates", "pool") or not len(gone):
            return value
        if isinstance(value, pd.DataFrame):
            return value.drop(columns=gone, errors="ignore")
        if isinstance(value, pd.Series):
            return value.drop(gone, errors="ignore") if value.index.isin(names).all() else value
        if isinstance(value, Mapping):
            return {name: one for name, one in value.items() if name not in gone}
        if option == "severity" and isinstance(value, list | tuple) and len(value) == len(names):
            return list(itertools.compress(value, is_kept))
        return value[:, is_kept] if getattr(value, "shape", ())[1:] == (len(names),) else value

    return {option: narrowed(option, value) for option, value in options.items()}
