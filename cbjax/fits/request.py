"""The options of `cb.fit`, which `select`, `backtest` and `compare` take too, checked once."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

import pandas as pd

from cbjax.claims.inputs import Inputs
from cbjax.claims.source import Fittable, Source, as_source
from cbjax.claims.tables import with_enough_claims
from cbjax.errors import DataError, check_count, listing
from cbjax.fitting.estimate import Estimate
from cbjax.fitting.stages import estimate
from cbjax.hints import Amounts, ByRisk, CellValues, Covariates, Formula, Optimizer
from cbjax.laws.copulas import Copula
from cbjax.laws.severities import Severity
from cbjax.specification.checking import USUAL_SEVERITY, check_size, specify
from cbjax.specification.record import Specification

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
    large_from: Amounts | None
    tail_from: Amounts | None
    tail_prior: bool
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
    drift: bool


# The other options are None by default.
DEFAULTS: dict[str, Any] = dict.fromkeys([*FitOptions.__annotations__, "progress"]) | {
    "copula": "gaussian",
    "severity": USUAL_SEVERITY,
    "method": "auto",
    "shrinkage": "auto",
    "integration": "auto",
    "persistence": False,
    "common_memory": False,
    "tail_prior": False,
    "drift": False,
    "key": 0,
}


class Request(NamedTuple):
    """Claims and the arguments of `cb.fit`, checked."""

    source: Source
    specification: Specification
    inputs: Inputs
    options: dict[str, Any]

    @classmethod
    def of(cls, claims: Fittable, options: Mapping[str, Any]) -> "Request":
        """The options that are left out take their defaults, and `min_claims` is applied."""
        if unknown := [name for name in options if name not in DEFAULTS]:
            raise DataError(
                f"There is no option {listing(unknown)}. Those of cb.fit are "
                f"{listing(DEFAULTS, 30)}."
            )
        options = DEFAULTS | dict(options)
        source = as_source(claims, options["limits"], options["floors"])
        if options["min_claims"] is not None:
            options["min_claims"] = check_count("min_claims", options["min_claims"], 0)
            kept = with_enough_claims(source.table, options["min_claims"]).columns
            options = for_risks(options, source.table.columns, kept)
            source = source.part(risks=kept)
        rows, dim = source.table.shape
        names = list(source.table.columns)
        check_size(rows, dim)
        large_from, dim = source.thresholds(options["large_from"])
        inputs = Inputs(*(options[name] for name in Inputs._fields))
        return cls(source, specify(names, options, dim, large_from), inputs, options)

    @property
    def table(self) -> pd.DataFrame:
        """The totals by period and risk."""
        return self.source.table

    def fitted(self, progress: bool | None) -> Estimate:
        """Run the fit."""
        return estimate(self.source, self.specification, self.inputs, progress)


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
