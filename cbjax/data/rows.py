"""Rows that hold no claim: blank ones, repeated headers, totals and footnotes."""

import re

import numpy as np
import pandas as pd

from cbjax.data.formats.headers import fold, tidy
from cbjax.data.periods import Entries
from cbjax.data.roles import TOTAL
from cbjax.errors import DataError

_FOOT_ROWS = 10


def without_clutter(
    table: pd.DataFrame, date: str | None, days: np.ndarray | None, notes: list[str]
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Only rows without a readable date are in doubt, so a dated claim is never dropped."""
    blank = np.zeros(len(table), bool)
    doubted = np.arange(len(table)) if days is None else np.flatnonzero(np.isnat(days))
    blank[doubted] = table.iloc[doubted].isna().all(axis=1)
    doubted = doubted[~blank[doubted]]
    worded = any(dtype.kind not in "iuf" for dtype in table.dtypes)
    keep, header, named = ~blank, [fold(name) for name in table.columns], []
    # Past a few thousand doubtful rows the dates are simply unreadable, which is reported next.
    checked = doubted[-5000:] if worded else doubted[:0]
    for position, row in zip(checked, table.iloc[checked].to_numpy(), strict=True):
        cells = [tidy(cell) for cell in row]
        filled = [cell for cell in cells if cell]
        labelled_total = any(map(TOTAL.fullmatch, filled[:1] if date is None else filled))
        has_bad_date = date is not None and cells[list(table.columns).index(date)][:1].isdigit()
        at_foot = position >= len(table) - _FOOT_ROWS
        footnote = at_foot and len(filled) == 1 < len(cells) and re.search(r"[^\W\d]{4}", filled[0])
        if not filled or list(map(fold, cells)) == header:
            keep[position] = False
        elif footnote or (labelled_total and not has_bad_date and (at_foot or date is not None)):
            keep[position] = False
            named.append(str(table.index[position]))
    if named:
        notes.append(
            "Left out the totals or notes in row "
            f"{', '.join(named[:8])}{' and more' * (len(named) > 8)}."
        )
    if not keep.any():
        raise DataError("There are no rows of claims. Check the export.")
    return (table, days) if keep.all() else (table[keep], None if days is None else days[keep])


def without_sum_row(entries: Entries, dated: bool, notes: list[str]) -> np.ndarray:
    """Which rows to keep, if the last is an unlabelled sum of those above it."""
    keep = np.ones(len(entries.amounts), bool)
    if len(keep) > 3 and (not dated or np.isnat(entries.days[-1])):
        last, above = entries.amounts[-1], np.nansum(entries.amounts[:-1], axis=0)
        filled = ~np.isnan(last)
        if np.nansum(last) and np.allclose(last[filled], above[filled], rtol=1e-3):
            keep[-1] = False
            notes.append(f"Left out row {entries.lines[-1]}: it is the sum of the rows above.")
    return keep
