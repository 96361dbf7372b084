"""Claims with their covariates, exposure, limits and floors, checked against each other."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.data.formulas import Design
from cbjax.errors import DataError, listing
from cbjax.model.effects import Conditions
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import bucket, padded


class Inputs(NamedTuple):
    """What goes with the claims, as the user gave it."""

    covariates: Any = None
    exposure: Any = None
    limits: Any = None
    floors: Any = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


class Designs(NamedTuple):
    occurrence: Design
    size: Design


def on_index(option: str, value: Any, index: pd.Index) -> Any:
    """A Series or DataFrame in the order of the rows, which it must have every one of."""
    if value.index.equals(index):
        return value
    absent = ~index.isin(value.index)
    if absent.any() or not value.index.is_unique:
        cause = f"has no row {index[absent][0]}" if absent.any() else "repeats some rows"
        raise DataError(
            f"The index of {option} does not match that of the rows: it {cause}. Give it the same "
            "index."
        )
    return value.loc[index]


def covariate_frame(covariates: Any, index: pd.Index) -> pd.DataFrame:
    if covariates is None:
        return pd.DataFrame(index=index)
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame()
    if not isinstance(covariates, pd.DataFrame) or not covariates.columns.is_unique:
        raise DataError(
            "covariates must be a DataFrame with the claims' index and distinct columns."
        )
    return on_index("covariates", covariates, index).rename(columns=str)


def _floats(option: str, value: Any) -> np.ndarray:
    try:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.astype("Float64").to_numpy(float, na_value=np.nan)
        return np.array(np.nan if value is None else value, float)
    except (TypeError, ValueError):
        raise DataError(f"{option} must hold numbers only. Check it for text.") from None


def _is_by_risk(value: Any, index: pd.Index, names: Sequence[Hashable]) -> bool:
    if isinstance(value, pd.Series):
        return not value.index.equals(index) and bool(value.index.isin(list(names)).all())
    return isinstance(value, Mapping | pd.DataFrame)


def by_cell(option: str, value: Any, rows: pd.DataFrame, names: Sequence[Hashable]) -> np.ndarray:
    """An amount for each cell, as (d, rows) or (d, 1); NaN where none is stated.

    It may be a number, a value for each row, the name of a covariate, a table shaped like the
    claims, or a mapping from risks to any of the first three.
    """

    def by_row(one: Any) -> np.ndarray:
        if isinstance(one, str):
            if one not in rows:
                raise DataError(f"{option} names the column {one!r}, which the covariates lack.")
            one = rows[one]
        if isinstance(one, pd.Series):
            one = on_index(option, one, rows.index)
        values = _floats(option, one)
        if values.shape not in ((), (len(rows),)):
            raise DataError(
                f"{option} has shape {values.shape}, but there are {len(rows):,} rows of "
                f"{len(names)} risks. Give a number, a mapping by risk, or a table like the claims."
            )
        return values.reshape(-1)

    if not isinstance(value, pd.DataFrame) and getattr(value, "shape", 0) == (
        len(rows),
        len(names),
    ):
        return _floats(option, value).T
    if not _is_by_risk(value, rows.index, names):
        return np.tile(by_row(value), (len(names), 1))
    given = {str(name): one for name, one in value.items()}
    if unknown := [name for name in given if name not in map(str, names)]:
        raise DataError(f"{option} names {listing(unknown)}, but the risks are {listing(names)}.")
    return np.array(np.broadcast_arrays(*(by_row(given.get(str(name))) for name in names)))


def rows_of(inputs: Inputs, claims: pd.DataFrame, rows: Any) -> Inputs:
    """The inputs of some of the claims' rows, given by position."""

    def part(option: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: part(option, one) for name, one in value.items()}
        if isinstance(value, pd.Series) and _is_by_risk(value, claims.index, list(claims.columns)):
            return value
        if isinstance(value, pd.Series | pd.DataFrame):
            return on_index(option, value, claims.index).iloc[rows]
        return np.asarray(value)[rows] if np.shape(value)[:1] == (len(claims),) else value

    return Inputs(*(part(option, value) for option, value in inputs._asdict().items()))


def _refuse_first(
    bad: np.ndarray,
    rows: pd.DataFrame,
    names: Sequence[Hashable],
    message: str,
    *arrays: Array,
) -> None:
    """`message` has a place for the first bad cell, and then for each array's value there."""
    if bad.any():
        row, risk = np.argwhere(bad.T)[0]
        values = (f"{np.broadcast_to(array, bad.shape)[risk, row]:.10g}" for array in arrays)
        more = f" (and {bad.sum() - 1:,} more cells)" if bad.sum() > 1 else ""
        raise DataError(message.format(f"{names[risk]!r} in row {rows.index[row]}{more}", *values))


def _narrowed(values: np.ndarray, nothing: float) -> np.ndarray | None:
    """One column if all are alike, and None if they state nothing."""
    values = np.where(np.isnan(values), nothing, values)
    if (values == nothing).all():
        return None
    return values[:, :1] if (values == values[:, :1]).all() else values


def conditions_of(
    inputs: Inputs, index: pd.Index, names: Sequence[Hashable], designs: Designs | None
) -> Conditions:
    rows = covariate_frame(inputs.covariates, index)
    log_exposure = limit = floor = None
    if inputs.exposure is not None:
        exposure = by_cell("exposure", inputs.exposure, rows, names)
        message = "The exposure of {} is {}. It must be finite and not negative; 0 is not covered."
        _refuse_first(~np.isfinite(exposure) | (exposure < 0), rows, names, message, exposure)
        with np.errstate(divide="ignore"):
            log_exposure = np.log(exposure)
    if inputs.limits is not None:
        limit = by_cell("limits", inputs.limits, rows, names)
        message = "The limit of {} is {}. Limits must be positive; use NaN or inf for no limit."
        _refuse_first(limit <= 0, rows, names, message, limit)
        limit = _narrowed(limit, np.inf)
    if inputs.floors is not None:
        floor = by_cell("floors", inputs.floors, rows, names)
        message = "The floor of {} is {}. Floors must be finite and not negative; 0 is no floor."
        _refuse_first((floor < 0) | (floor == np.inf), rows, names, message, floor)
        floor = _narrowed(floor, 0.0)
    if limit is not None and floor is not None:
        message = "The floor of {} is {}, which is not below its limit, {}. Correct one of them."
        _refuse_first(floor >= limit, rows, names, message, floor, limit)
    occurrence, size = (None, None) if designs is None else (d.matrix(rows) for d in designs)
    return Conditions(occurrence, size, log_exposure, floor, limit)


@dataclass(frozen=True)
class Observations:
    """`values` are the claims as (d, rows), with NaN also where a risk was not covered."""

    claims: pd.DataFrame
    inputs: Inputs
    values: np.ndarray
    conditions: Conditions
    # Tables that are padded to the same width share their compiled code.
    least_width: int = 0

    @classmethod
    def of(cls, claims: pd.DataFrame, inputs: Inputs, designs: Designs | None) -> "Observations":
        names = list(claims.columns)
        values = claims.to_numpy().T
        conditions = conditions_of(inputs, claims.index, names, designs)
        if conditions.log_exposure is not None:
            uncovered = conditions.log_exposure == -np.inf
            message = "{} has a claim of {} but no exposure. Correct the exposure, or the claim."
            _refuse_first(uncovered & (values > 0), claims, names, message, values)
            values = np.where(uncovered, np.nan, values)
        if (limit := conditions.limit) is not None:
            values = np.where(np.isclose(values, limit, rtol=1e-9, atol=0), limit, values)
            message = "The claim of {} is {}, above its limit of {}. Correct it, or limits=."
            _refuse_first(values > limit, claims, names, message, values, limit)
        if (floor := conditions.floor) is not None:
            message = "The claim of {} is {}, under its floor of {}. Set it to 0, or lower floors=."
            _refuse_first((values > 0) & (values < floor), claims, names, message, values, floor)
        covered = pd.DataFrame(values.T, claims.index, claims.columns, copy=False)
        return cls(covered, inputs, values, conditions)

    @property
    def steps(self) -> np.ndarray:
        """The periods before each row, which a fit with persistence has worked out."""
        assert self.conditions.steps is not None
        return np.asarray(self.conditions.steps)

    def with_steps(self, steps: np.ndarray) -> "Observations":
        return replace(self, conditions=self.conditions._replace(steps=steps))

    @property
    def width(self) -> int:
        # With few risks, spare rows cost less than compiling for each size would.
        least = max(self.least_width, 4096 if len(self.values) <= 4 else 256)
        return bucket(max(len(self.claims), least))

    def arrays(self, width: int | None = None) -> tuple[np.ndarray, Conditions]:
        """Claims and conditions, filled out with rows in which nothing is observed."""
        width = width or self.width
        parts = [
            part if part is None or part.shape[-1] == 1 else padded(part, width)
            for part in self.conditions
        ]
        return padded(self.values, width, np.nan), Conditions(*parts)
