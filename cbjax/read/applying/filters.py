"""The option `where`: which of a file's rows to read."""

import re

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.account import speaking_of
from cbjax.read.cells.dates import as_day
from cbjax.read.cells.text import BROKEN_CELL, claim_numbers, find, fold, matches, squeeze
from cbjax.read.options import Options, as_list
from cbjax.read.proposing.date_styles import days_of


def _comparable(value: object) -> str:
    """A cell or a wanted value, so that "2.0" is 2 and a midnight is its day."""
    return re.sub(r"^(\d+)\.0*$", r"\1", fold(value).removesuffix(" 00:00:00"))


def _columns(tables: dict[str, pd.DataFrame], name: object, option: str) -> list[pd.Series]:
    """The column of that name in each table."""
    found = []
    for label, table in tables.items():
        with speaking_of(label, []):
            column = table[find(table, name, option)]
            if len(broken := column[matches(column, BROKEN_CELL)]) and option == "where":
                raise DataError(f"Row {broken.index[0]} has {broken.iloc[0]!r}. Correct it.")
        found.append(column)
    return found


def _meets(columns: list[pd.Series], wanted: list[object], options: Options) -> np.ndarray:
    """Which rows have a wanted value. A misspelt one would leave out its rows without a word."""
    values = list(map(_comparable, wanted))
    is_valued = squeeze(columns[0].name) == squeeze(options.valued)
    if all(re.fullmatch(r"\d{4}.*" if is_valued else r"\d{4}-\d\d-\d\d", x) for x in values):
        # Files write dates in many ways, so those are compared as days.
        values = [str(as_day("where", value)) for value in wanted]
        columns = [pd.Series(days_of(column, options), name=column.name) for column in columns]
    codes, written = pd.factorize(pd.concat([column.astype(object) for column in columns]))
    present = [*map(_comparable, written), ""]  # A blank has the code -1.
    if (absent := [value for value in values if value not in present]) or not values:
        raise DataError(
            f"where asks for {listing(absent) or 'no value'} in {columns[0].name!r}, which holds "
            f"{listing(str(x).removesuffix(' 00:00:00') for x in written)}. Choose from those."
        )
    return np.isin(present, values)[codes]


def wanted_rows(
    tables: dict[str, pd.DataFrame], options: Options, notes: list[str]
) -> list[np.ndarray]:
    """Which rows to read in each of the raw tables, which are keyed by their labels."""
    ends = np.cumsum([len(table) for table in tables.values()])
    wanted = on_wanted_dates = np.ones(ends[-1], bool)
    for name, values in (options.where or {}).items():
        meets = _meets(_columns(tables, name, "where"), as_list(values), options)
        wanted = wanted & meets
        on_wanted_dates = meets if squeeze(name) == squeeze(options.valued) else on_wanted_dates
    if options.where and options.valued is not None:
        # A claim that was open and then denied must not come back in its last open snapshot.
        claims = np.hstack([claim_numbers(x) for x in _columns(tables, options.claim, "claim")])
        valued = [days_of(x, options) for x in _columns(tables, options.valued, "valued")]
        days = pd.Series(np.concatenate(valued))
        latest = days.where(on_wanted_dates).groupby(claims).transform("max")
        lapsed = (days.where(wanted).groupby(claims).transform("max") < latest).to_numpy()
        wanted = wanted & ~lapsed
        if len(numbers := pd.unique(claims[lapsed])):
            notes.append(
                f"Left out {len(numbers):,} claims that met the conditions of where= once, but not "
                f"at their latest valuation: {listing(numbers, 4)}."
            )
    if options.where and not wanted.any():
        raise DataError("No row meets all the conditions of where= at once. Drop one.")
    return np.split(wanted, ends[:-1])
