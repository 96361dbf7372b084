"""The option `where`: which of a file's rows to read."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io.choices import Choices
from cbjax.io.claims import claim_numbers
from cbjax.io.columns import find
from cbjax.io.dates import parse_dates
from cbjax.io.formats.headers import fold, squeeze
from cbjax.io.parts import speaking_of


def _comparable(value: object) -> str:
    """A cell or a wanted value, so that "2.0" is 2 and a midnight is its day."""
    text = fold(value).removesuffix(" 00:00:00")
    whole, point, decimals = text.partition(".")
    return whole if point and whole.isdigit() and not decimals.strip("0") else text


def _as_list(wanted: object) -> list[object]:
    return (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's place in the list of the column's comparable values, of which a blank is last."""
    codes, values = pd.factorize(column)
    return codes, [*map(_comparable, values), ""]


def _check_values_occur(tables: Sequence[pd.DataFrame], where: Mapping[str, object]) -> None:
    """A misspelt value would leave out its rows without a word."""
    for name, wanted in where.items():
        columns = [table[find(table, name, "where")] for table in tables]
        present = {value for column in columns for value in _distinct(column)[1]}
        absent = [value for value in _as_list(wanted) if _comparable(value) not in present]
        if absent or not _as_list(wanted):
            written = pd.concat([column.dropna().astype(str) for column in columns]).unique()
            raise DataError(
                f"where asks for {listing(absent) or 'no value'} in {name!r}, which holds "
                f"{listing(written)}. Use one or more of those."
            )


def _meets(table: pd.DataFrame, where: Mapping[str, object]) -> np.ndarray:
    """Which rows have one of the wanted values in every column of `where`."""
    meets = np.ones(len(table), bool)
    for name, wanted in where.items():
        codes, values = _distinct(table[find(table, name, "where")])
        meets &= np.isin(values, list(map(_comparable, _as_list(wanted))))[codes]
    return meets


def _snapshots(table: pd.DataFrame, choices: Choices) -> pd.DataFrame:
    """Each row's claim and valuation date. The date is blank if `where` itself rules it out."""
    conditions = (choices.where or {}).items()
    on_dates = {k: v for k, v in conditions if squeeze(k) == squeeze(choices.valued)}
    cells = table[find(table, choices.valued, "valued")]
    days = parse_dates(cells, choices.dayfirst, choices.date_format, choices.timezone, []).days
    claims = claim_numbers(table[find(table, choices.claim, "claim")])
    return pd.DataFrame({"claim": claims, "valued": pd.Series(days).where(_meets(table, on_dates))})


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
    masks = []
    snapshots = []
    for label, table in tables.items():
        with speaking_of(label, notes):
            masks.append(_meets(table, choices.where))
            if choices.valued is not None:
                snapshots.append(_snapshots(table, choices))
    _check_values_occur(list(tables.values()), choices.where)
    wanted = np.concatenate(masks)
    if snapshots:
        wanted = _still_meet(pd.concat(snapshots, ignore_index=True), wanted, notes)
    if not wanted.any():
        raise DataError("No row meets all the conditions of where= (--where) at once. Drop one.")
    masks = np.split(wanted, np.cumsum([len(mask) for mask in masks[:-1]], dtype=int))
    kept = zip(tables.items(), masks, strict=True)
    return {label: table[mask] for (label, table), mask in kept if mask.any()}
