"""Checks on a table of claims, before anything is fitted to it."""

import math
from collections.abc import Hashable, Sequence
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from cbjax.claims.origin import ORIGIN
from cbjax.errors import DataError, listing, row_label, warn
from cbjax.margins.base import LEAST_CLAIMS

EVENTS = "event_hours"  # The key of a table's `attrs` that says that each row is one event
SUMMED = "summed"  # The key of a table's `attrs` that says that some cell adds up several claims
MOST_CELLS = 200_000_000
_LEDGER_ADVICE = (
    "If each row is a claim, make a cb.Ledger(frame, date=..., risk=..., amount=...) and fit that, "
    "or sum the claims by period with cb.aggregate_claims or cb.read_claims. "
    "Otherwise drop the column, or make it the index."
)


def _check_cells(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_CELLS:
        raise DataError(
            f"A table of shape {shape} is over the limit of {MOST_CELLS:,} cells. Use longer "
            "periods, or fewer risks."
        )


def _as_frame(claims: Any) -> pd.DataFrame:
    _check_cells(getattr(claims, "shape", ()))  # Before anything is copied
    if isinstance(claims, str | PathLike):
        raise DataError(
            "claims must be a table, not a path. Read it first with cb.read_ledger(path) or "
            "cb.read_claims(path)."
        )
    if isinstance(claims, pd.DataFrame):
        return claims
    if hasattr(claims, "totals") and hasattr(claims, "claims"):
        raise DataError("This takes a table of periods by risks. Give it ledger.totals().")
    try:
        if isinstance(claims, pd.Series | dict | np.ma.MaskedArray):
            return pd.DataFrame(claims)
        array = np.asarray(claims)
    except ValueError:
        raise DataError("The rows or columns of claims differ in length. Pad with NaN.") from None
    if array.ndim not in (1, 2):
        raise DataError(
            f"claims must have a row a period and a column a risk, not shape {array.shape}."
        )
    return pd.DataFrame(array)


def as_numbers(column: pd.Series) -> pd.Series:
    """Decimals, and numbers that are stored as categories, as plain floats."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = pd.api.types.infer_dtype(column.cat.categories)
    elif isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "O":
        kind = pd.api.types.infer_dtype(column.dropna().iloc[:100].astype(object))
    else:
        return column
    if kind not in ("integer", "floating", "decimal", "mixed-integer-float"):
        return column
    return column.astype(object).where(column.notna(), np.nan).astype(float)


def _numbers(name: Hashable, column: pd.Series) -> np.ndarray:
    column = as_numbers(column)
    if column.dtype == object:
        column = column.infer_objects()
        if pd.api.types.infer_dtype(column) in (
            "decimal",
            "mixed-integer-float",
            "floating",
            "integer",
            "empty",
        ):
            return np.array([np.nan if pd.isna(value) else float(value) for value in column])
    if column.dtype.kind not in "iuf":
        example = next(iter(column.dropna()), None)
        raise DataError(
            f"Column {name!r} holds {example!r}, which is not an amount. {_LEDGER_ADVICE}"
        )
    return column.to_numpy(np.float64, na_value=np.nan)


def as_table(claims: object) -> pd.DataFrame:
    """A float64 copy of the claims, each of them 0 or more and finite, or NaN."""
    frame = _as_frame(claims)
    _check_cells(frame.shape)
    if 0 in frame.shape:
        raise DataError(
            "claims has no rows or no columns. Give a row a period and a column a risk."
        )
    names = [int(name) if isinstance(name, Integral) else str(name) for name in frame.columns]
    if len(set(map(str, names))) < len(names):
        repeated = {name for name in map(str, names) if list(map(str, names)).count(name) > 1}
        raise DataError(f"More than one column is called {listing(sorted(repeated))}. Rename them.")
    if all(dtype == np.float64 for dtype in frame.dtypes):
        values = np.array(frame.to_numpy(), order="F")
    else:
        values = np.array([_numbers(name, frame.iloc[:, j]) for j, name in enumerate(names)]).T
    bad = (values < 0) | (values == np.inf)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        remedy = "Correct it, or set it to NaN if unknown."
        if np.isfinite(values[row, column]):
            remedy = "Claims cannot be negative: net recoveries against claims, or set them to 0."
        raise DataError(
            f"Column {names[column]!r} holds {values[row, column]:g} in row "
            f"{row_label(frame.index[row])}. {remedy}"
        )
    table = pd.DataFrame(values, index=frame.index, columns=names, copy=False)
    table.attrs = {
        key: frame.attrs[key] for key in (SUMMED, EVENTS, ORIGIN) if frame.attrs.get(key)
    }
    return table


def aligned(claims: Any, names: Sequence[Hashable]) -> pd.DataFrame:
    """Claims with exactly these columns: by name for a DataFrame, else by position."""
    if isinstance(claims, pd.DataFrame):
        found = {str(name): position for position, name in enumerate(claims.columns)}
        absent = [name for name in names if str(name) not in found]
        if absent:
            raise DataError(f"The claims lack {listing(absent)}. Add them, as NaN if unobserved.")
        claims = claims.iloc[:, [found[str(name)] for name in names]]
    elif not hasattr(claims, "totals") and np.asarray(claims, object).ndim == 1 and len(names) > 1:
        claims = np.asarray(claims)[None]
    table = as_table(claims)
    if table.shape[1] != len(names):
        raise DataError(
            f"The claims have {table.shape[1]} columns. Give one for each of {len(names)} risks."
        )
    return table.set_axis(list(names), axis=1)


def check_fittable(table: pd.DataFrame) -> None:
    """Refuse a risk with too few claims, with equal ones, or that repeats another."""
    values = table.to_numpy()
    names = table.columns
    active = values > 0
    counts = active.sum(0)
    if (counts < LEAST_CLAIMS).any():
        few = names[counts < LEAST_CLAIMS]
        most = counts[counts < LEAST_CLAIMS].max()
        periods = ("no period", "one period", "two periods at most")[most]
        raise DataError(
            f"Too few claims to fit {listing(few, len(few))}: they fall in {periods}, and a risk "
            f"needs claims in at least {LEAST_CLAIMS}. Check their dates, leave them out with "
            f"min_claims={LEAST_CLAIMS}, or merge them with others."
        )
    largest = np.fmax.reduce(values, axis=0)
    equal = ~(active & (values < largest[None] * (1 - 1e-9))).any(0)
    if equal.any():
        raise DataError(
            f"All claims are equal in {listing(names[equal])}, so no severity can be fitted. "
            "Leave the column out, or give the actual amounts."
        )
    _check_distinct(np.where(active, values, 0.0) / largest[None], names)


def _check_distinct(scaled: np.ndarray, names: pd.Index) -> None:
    # Copies have the same weighted sum, so only neighbours in its order need comparing.
    sums = np.sqrt(np.arange(1, len(scaled) + 1)) @ scaled
    order = np.argsort(sums, kind="stable")
    for position in np.flatnonzero(np.diff(sums[order]) <= 1e-9 * sums[order][1:]):
        first, second = sorted(order[position : position + 2])
        if np.allclose(scaled[:, first], scaled[:, second], rtol=1e-9, atol=0):
            raise DataError(
                f"Columns {names[first]!r} and {names[second]!r} are identical, or multiples of "
                "each other, so their dependence is perfect. Leave one out."
            )


def with_enough_claims(table: pd.DataFrame, min_claims: int) -> pd.DataFrame:
    """The risks with at least so many claims. A warning names the others."""
    keep = (table.to_numpy() > 0).sum(0) >= min_claims
    if not keep.any():
        raise DataError(f"No risk has {min_claims} claims in different periods. Lower min_claims.")
    if not keep.all():
        few = table.columns[~keep]
        warn(f"Left out {listing(few, len(few))}: fewer than {min_claims} periods with a claim.")
    return table.loc[:, keep]
