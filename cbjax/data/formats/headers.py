"""Finding the header among a sheet's first rows, and tidying names."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from cbjax.data.dates import LOOKS_LIKE_DATE
from cbjax.errors import DataError, listing

SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+($€£\s]*\d[\d.,'\s]*([eE][-+]?\d+)?[)$€£\s]*")
_UNNAMED = re.compile(r"Unnamed: \d+")


def tidy(value: Any) -> str:
    """A cell as text, without stray spaces or the apostrophe that keeps it from being a formula."""
    if pd.isna(value):
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", str(value))).split())
    return re.sub(r"^'(?=[=+\-@])", "", text)


def fold(value: Any) -> str:
    """The form in which names are compared: without case, letter width or a closing full stop."""
    return unicodedata.normalize("NFKC", tidy(value)).casefold().removesuffix(".")


def find_header(rows: Sequence[Sequence[Any]]) -> int:
    """The position of the last row of names above the first row of data."""
    cells = [[tidy(cell) for cell in row] for row in rows]
    filled = [[cell for cell in row if cell] for row in cells]
    widths = sorted(len(row) for row in filled if row)
    if not widths:
        raise DataError("The file is empty. It needs a header row, and rows of claims below it.")
    typical = widths[len(widths) // 2]
    best: tuple[int, int] | None = None
    for position, row in enumerate(filled):
        if len(row) < max(typical - 1, min(typical, 2)):
            continue
        numbers = [cell for cell in row if _NUMBER.fullmatch(cell)]
        dated = any(LOOKS_LIKE_DATE.fullmatch(cell) for cell in row)
        # Risks may be numbered, but then by distinct whole numbers.
        numbered = all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers)
        if (dated or numbers) and best is not None and best[0] >= len(row) - 1:
            break
        if not dated and numbered and (len(numbers) < len(row) or _counts_up(numbers)):
            best = max(best or (0, 0), (len(set(row)), position))
    if best is None or sum(len(row) >= typical for row in filled[: best[1]]) > 15:
        raise DataError(
            "No header row was found. Add a first row that names the columns, or give the number "
            "of rows above the header with skip_rows= (--skip-rows)."
        )
    return best[1]


def _counts_up(numbers: list[str]) -> bool:
    return len(numbers) > 1 and [int(n) - int(numbers[0]) for n in numbers] == list(
        range(len(numbers))
    )


def with_names(body: pd.DataFrame, header: Sequence[Any]) -> pd.DataFrame:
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
