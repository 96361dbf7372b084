"""The option `where`: which of a file's rows to read."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io.choices import Choices
from cbjax.io.claims import claim_numbers
from cbjax.io.columns import find
from cbjax.io.dates import as_day, parse_dates
from cbjax.io.formats.headers import fold, squeeze
from cbjax.io.parts import speaking_of

_DAY = re.compile(r"\d{4}-\d\d-\d\d")


def _comparable(value: object) -> str:
    """A cell or a wanted value, so that "2.0" is 2 and a midnight is its day."""
    text = fold(value).removesuffix(" 00:00:00")
    whole, point, decimals = text.partition(".")
    return whole if point and whole.isdigit() and not decimals.strip("0") else text


def _as_list(wanted: object) -> list[object]:
    return (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )


class _Condition(NamedTuple):
    """One column's wanted values, in the form that its cells are compared in."""

    column: str
    values: list[str]
    on_days: bool  # Files write dates in many ways, so those are compared as days.

    @classmethod
    def of(cls, column: str, wanted: object, choices: Choices) -> "_Condition":
        values = _as_list(wanted)
        are_days = all(_DAY.fullmatch(_comparable(value)) for value in values)
        if are_days or squeeze(column) == squeeze(choices.valued):
            return cls(column, [str(as_day("where", value)) for value in values], True)
        return cls(column, list(map(_comparable, values)), False)

    def cells(self, table: pd.DataFrame, choices: Choices) -> tuple[np.ndarray, list[str]]:
        """Each row's place in a list of the column's comparable values."""
        column = table[find(table, self.column, "where")]
        if self.on_days:
            days, codes = np.unique(_days(column, choices), return_inverse=True)
            return codes, list(map(str, days))
        codes, values = pd.factorize(column)
        return codes, [*map(_comparable, values), ""]  # A blank has the code -1.


def _days(column: pd.Series, choices: Choices) -> np.ndarray:
    return parse_dates(column, choices.dayfirst, choices.date_format, choices.timezone, []).days


def _check_values_occur(
    tables: Sequence[pd.DataFrame], condition: _Condition, choices: Choices
) -> None:
    """A misspelt value would leave out its rows without a word."""
    present = {value for table in tables for value in condition.cells(table, choices)[1]}
    absent = [value for value in condition.values if value not in present]
    if absent or not condition.values:
        columns = [table[find(table, condition.column, "where")] for table in tables]
        written = pd.concat([column.dropna().astype(str) for column in columns]).unique()
        raise DataError(
            f"where asks for {listing(absent) or 'no value'} in {condition.column!r}, which holds "
            f"{listing(sorted(present) if condition.on_days else written)}. Choose from those."
        )


def _meets(table: pd.DataFrame, conditions: list[_Condition], choices: Choices) -> np.ndarray:
    """Which rows meet every one of the conditions."""
    meets = np.ones(len(table), bool)
    for condition in conditions:
        codes, values = condition.cells(table, choices)
        meets &= np.isin(values, condition.values)[codes]
    return meets


def _snapshots(table: pd.DataFrame, conditions: list[_Condition], choices: Choices) -> pd.DataFrame:
    """Each row's claim and valuation date. The date is blank if `where` itself rules it out."""
    on_dates = [c for c in conditions if squeeze(c.column) == squeeze(choices.valued)]
    days = pd.Series(_days(table[find(table, choices.valued, "valued")], choices))
    claims = claim_numbers(table[find(table, choices.claim, "claim")])
    return pd.DataFrame({"claim": claims, "valued": days.where(_meets(table, on_dates, choices))})


def _still_meet(snapshots: pd.DataFrame, meets: np.ndarray, notes: list[str]) -> np.ndarray:
    """A claim that was open and then denied must not come back in its last open snapshot."""
    claims = snapshots["claim"]
    latest = snapshots["valued"].groupby(claims).transform("max")
    latest_wanted = snapshots["valued"].where(meets).groupby(claims).transform("max")
    lapsed = (latest_wanted < latest).to_numpy()
    if lapsed.any():
        numbers = claims[lapsed].unique()
        notes.append(
            f"Left out {len(numbers):,} claims that met the conditions of where= once, but not at "
            f"their latest valuation: {listing(numbers, 4)}."
        )
    return meets & ~lapsed


def filtered(
    tables: dict[str, pd.DataFrame], choices: Choices, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """The wanted rows of raw tables, by their labels. A table that has none is left out."""
    if not choices.where:
        return tables
    conditions = [_Condition.of(name, wanted, choices) for name, wanted in choices.where.items()]
    masks = []
    snapshots = []
    for label, table in tables.items():
        with speaking_of(label, notes):
            masks.append(_meets(table, conditions, choices))
            if choices.valued is not None:
                snapshots.append(_snapshots(table, conditions, choices))
    for condition in conditions:
        _check_values_occur(list(tables.values()), condition, choices)
    wanted = np.concatenate(masks)
    if snapshots:
        wanted = _still_meet(pd.concat(snapshots, ignore_index=True), wanted, notes)
    if not wanted.any():
        raise DataError("No row meets all the conditions of where= (--where) at once. Drop one.")
    masks = np.split(wanted, np.cumsum([len(mask) for mask in masks[:-1]], dtype=int))
    kept = zip(tables.items(), masks, strict=True)
    return {label: table[mask] for (label, table), mask in kept if mask.any()}
