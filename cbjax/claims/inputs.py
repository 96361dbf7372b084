"""Covariates, exposure, limits and floors in the forms that users give, and as arrays."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from cbjax.claims.by_risk import by_risk, is_by_risk
from cbjax.claims.calendar.longer import containing, spans_of
from cbjax.errors import DataError, row_label
from cbjax.hints import CellValues, Covariates

AMOUNTS = ("exposure", "limits", "floors")
Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


class Inputs(NamedTuple):
    """What goes with the claims, as the user gave it."""

    covariates: Covariates | None = None
    exposure: CellValues | None = None
    limits: CellValues | None = None
    floors: CellValues | None = None

    def given(self) -> dict[str, Any]:
        """The inputs that are not None, by name."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def columns_named(self) -> list[str]:
        """The covariates that stand for an exposure, a limit or a floor."""
        return [name for option in AMOUNTS for name in columns_named(getattr(self, option))]


NO_INPUTS = Inputs()


def columns_named(value: object) -> list[str]:
    """The names of covariates in one exposure, limit or floor."""
    parts = value.values() if isinstance(value, Mapping) else [value]
    return [part for part in parts if isinstance(part, str)]


def on_index(option: str, value: Labelled, index: pd.Index) -> Labelled:
    """A Series or DataFrame in the order of the rows, which it must have every one of.

    An exposure may be by longer periods. Each row then has the value of the one that it starts in.
    """
    if value.index.equals(index):
        return value
    absent = ~index.isin(value.index)
    places = containing(value.index, index) if option == "exposure" and absent.any() else None
    if places is not None:
        if (places < 0).any():
            raise DataError(
                f"exposure runs from {row_label(value.index.min())} to "
                f"{row_label(value.index.max())}, and has no value for "
                f"{row_label(index[places.argmin()])}. Add one for that period."
            )
        return value.iloc[places].set_axis(index)
    if absent.any() or not value.index.is_unique:
        cause = f"has no row {index[absent][0]}" if absent.any() else "repeats some rows"
        raise DataError(
            f"The index of {option} does not match that of the rows: it {cause}. Give it the same "
            "index."
        )
    return value.loc[index]


def is_by_longer_periods(value: object) -> bool:
    """Whether some part of an input is labelled by spans of time, so that rows need their dates."""
    parts = value.values() if isinstance(value, Mapping) else [value]
    labelled = (part for part in parts if isinstance(part, pd.Series | pd.DataFrame))
    return any(spans_of(part.index) is not None for part in labelled)


def covariate_frame(covariates: Covariates | None, index: pd.Index) -> pd.DataFrame:
    """The covariates of these rows. Without any, it is a frame with no columns."""
    if covariates is None:
        return pd.DataFrame(index=index)
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame()
    if not isinstance(covariates, pd.DataFrame) or not covariates.columns.is_unique:
        raise DataError(
            "covariates must be a DataFrame with the claims' index and distinct columns."
        )
    return on_index("covariates", covariates, index).rename(columns=str)


def _floats(option: str, value: object) -> np.ndarray:
    try:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.astype("Float64").to_numpy(float, na_value=np.nan)
        return np.array(np.nan if value is None else value, float)
    except (TypeError, ValueError):
        raise DataError(f"{option} must hold numbers only. Check it for text.") from None


def goes_by_risk(value: object, index: pd.Index, names: Sequence[Hashable]) -> bool:
    """Whether an input is a mapping or a table by risk, and not a Series by row."""
    if isinstance(value, pd.Series) and value.index.equals(index):
        return False
    return isinstance(value, pd.DataFrame) or is_by_risk(value, names)


def by_cell(
    option: str, value: CellValues, rows: pd.DataFrame, names: Sequence[Hashable]
) -> np.ndarray:
    """An amount for each cell, as (d, rows) or (d, 1); NaN where none is stated."""

    def by_row(one: object) -> np.ndarray:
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

    if goes_by_risk(value, rows.index, names):
        return np.array(np.broadcast_arrays(*map(by_row, by_risk(option, value, names))))
    if getattr(value, "shape", None) == (len(rows), len(names)):
        return _floats(option, value).T
    return np.tile(by_row(value), (len(names), 1))


def rows_of(
    inputs: Inputs, index: pd.Index, names: Sequence[Hashable], rows: slice | np.ndarray
) -> Inputs:
    """The inputs of some of the rows of `index`, which are given by position."""

    def part(option: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: part(option, one) for name, one in value.items()}
        if isinstance(value, pd.Series) and goes_by_risk(value, index, names):
            return value
        if isinstance(value, pd.Series | pd.DataFrame):
            return on_index(option, value, index).iloc[rows]
        return np.asarray(value)[rows] if np.shape(value)[:1] == (len(index),) else value

    return Inputs(*(part(option, value) for option, value in inputs._asdict().items()))


def without_rows(value: Any, names: Sequence[Hashable]) -> Any:
    """An input that holds for any rows, in plain Python; otherwise None.

    That is a number, the name of a covariate, or a mapping of those by risk.
    """
    if isinstance(value, str | Real):
        return value if isinstance(value, str) else float(value)
    if not is_by_risk(value, names):
        return None
    plain = {str(name): without_rows(one, ()) for name, one in value.items() if one is not None}
    return None if None in plain.values() else plain
