"""Finding the header among a sheet's first rows, and naming a raw table's columns."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.cells.dates import LOOKS_LIKE_DATE
from cbjax.read.cells.numbers import CURRENCY, MULTIPLIERS
from cbjax.read.cells.text import fold, tidy

SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+($€£\s]*\d[\d.,'\s]*([eE][-+]?\d+)?[)$€£\s]*")
_YEAR = re.compile(r"(?:19|20)\d\d")
_UNIT = re.compile(
    rf"[(\[]?(?:(?i:in |[dmy]{{1,4}}[-/. ][dmy]{{1,4}}(?:[-/. ][dmy]{{1,4}})?"
    rf"|{'|'.join(MULTIPLIERS)}|mm|'?000s?|[tmk%-])|{CURRENCY}|[kTMm][A-Z]{{3}}| )+[)\]]?"
    r"|[(\[]\D+[)\]]"
)
_UNNAMED = re.compile(r"Unnamed: \d+")


class RawTable(NamedTuple):
    """A table as its file has it.

    Attributes:
        cells: Named columns, indexed by row number.
        dialect: What was found of `sep`, `encoding`, `sheet` and `skip_rows`.
        merged: By column, the rows whose cell continues a merged one above.
    """

    cells: pd.DataFrame
    dialect: Mapping[str, object] = {}
    merged: Mapping[str, pd.Index] = {}


def is_units(cells: Sequence[str]) -> bool:
    """Whether a row says what its columns are measured in, as in dd/mm/yyyy, EUR, EUR."""
    filled = [cell for cell in cells if cell]
    return 0 < len(filled) < 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled)


def has_dates_across(names: Sequence[str]) -> bool:
    """Whether all but a first name, and perhaps a total or two, are different dates."""
    dates = [name for name in names[1:] if LOOKS_LIKE_DATE.fullmatch(name) or _YEAR.fullmatch(name)]
    first_is_label = (
        bool(names) and not LOOKS_LIKE_DATE.fullmatch(names[0]) and not _NUMBER.fullmatch(names[0])
    )
    others = [name for name in names[1:] if name and name not in dates]
    return (
        first_is_label
        and len(set(dates)) == len(dates) > max(2 * len(others), 1)
        and not any(map(_NUMBER.fullmatch, others))
    )


class _Candidate(NamedTuple):
    """A row that could be the header. The widest wins, and of equally wide ones the lowest."""

    width: int  # Its number of distinct cells
    position: int


def find_header(rows: Sequence[Sequence[object]]) -> int:
    """The position of the last row of names above the first row of data."""
    cells = [[tidy(cell) for cell in row] for row in rows]
    filled = [[cell for cell in row if cell] for row in cells]
    widths = sorted(len(row) for row in filled if row)
    if not widths:
        raise DataError("The file is empty. It needs a header row, and rows of claims below it.")
    typical = widths[len(widths) // 2]
    best: _Candidate | None = None
    for position, row in enumerate(filled):
        if len(row) < max(typical - 1, min(typical, 2)):
            continue  # A title
        has_header = best is not None and best.width >= len(row) - 1
        if not has_header and has_dates_across(cells[position]):
            return position
        if best is not None and is_units(row):
            continue
        numbers = [cell for cell in row if _NUMBER.fullmatch(cell)]
        dated = any(LOOKS_LIKE_DATE.fullmatch(cell) for cell in row)
        if has_header and (dated or numbers):
            break  # The first row of data
        # Risks may be numbered, but then by distinct whole numbers.
        numbered = all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers)
        if not dated and numbered and (len(numbers) < len(row) or _counts_up(numbers)):
            candidate = _Candidate(len(set(row)), position)
            best = candidate if best is None else max(best, candidate)
    if best is None or sum(len(row) >= typical for row in filled[: best.position]) > 15:
        raise DataError(
            "No header row was found. Add a first row that names the columns, or give the number "
            "of rows above the header with skip_rows=."
        )
    return best.position


def _counts_up(numbers: list[str]) -> bool:
    return len(numbers) > 1 and all(int(b) == int(a) + 1 for a, b in pairwise(numbers))


def with_names(body: pd.DataFrame, header: Sequence[object]) -> pd.DataFrame:
    """Name the columns and drop empty ones. An unnamed first column, an index, is called ""."""
    names = ["" if _UNNAMED.fullmatch(tidy(name)) else tidy(name) for name in header]
    names += [""] * (body.shape[1] - len(names))
    kept: list[int] = []
    for position, name in enumerate(names):
        if not name:
            values = body.iloc[:, position].dropna()
            values = (
                values
                if values.dtype.kind in "iuf"
                else values[values.astype(str).str.strip() != ""]
            )
            if values.empty:
                continue
            if kept:
                raise DataError(
                    f"Row {values.index[0]} has {tidy(values.iloc[0])!r} in column "
                    f"{position + 1}, which has no name. Name the column, or quote values that "
                    "contain the separator."
                )
        kept.append(position)
    chosen = pd.Index([names[position] for position in kept])
    repeated = chosen[chosen.map(fold).duplicated()]
    if len(repeated):
        raise DataError(
            f"More than one column is called {listing(repeated.unique())}. Rename them."
        )
    return body.iloc[:, kept].set_axis(chosen, axis=1)
