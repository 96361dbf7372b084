"""Cells and column names as text: how they are tidied, compared and looked up."""

import re
import unicodedata

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing

BLANKS = ["", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>", "nat", ".", "?", "\\n"]
# A spreadsheet's error, or a cell that the workbook reader has marked with its address.
BROKEN_CELL = r".* \(cell [A-Z]+\d+.*\)|#(?:REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|N/A)"


def tidy(value: object) -> str:
    """A cell as text, without stray spaces or the apostrophe that keeps it from being a formula."""
    if pd.isna(value):
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", str(value))).split())
    return re.sub(r"^'(?=[=+\-@])", "", text)


def fold(value: object) -> str:
    """The form in which names are compared: without case, letter width or a closing full stop."""
    return unicodedata.normalize("NFKC", tidy(value)).casefold().removesuffix(".")


def squeeze(value: object) -> str:
    """The folded text without spaces, or what stands in for them."""
    return re.sub(r"[\s_.-]+", "", fold(value))


def find(table: pd.DataFrame, name: object, option: str) -> str:
    """The column of this name, whatever its case and spacing."""
    for form in (fold, squeeze):
        found = [str(column) for column in table.columns if form(column) == form(name)]
        if len(found) == 1:
            return found[0]
    raise DataError(
        f"{option} names {name!r}, but the columns are {listing(table.columns, 30)}. Use one of "
        "them."
    )


def sample(column: pd.Series) -> pd.Series:
    """A few thousand of the filled cells, evenly spread."""
    return column.iloc[:: max(len(column) // 2000, 1)].dropna()


def risk_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's risk, -1 if blank, and the sorted names. Spellings that fold alike are one."""
    codes, distinct = pd.factorize(column)
    counts = np.bincount(codes + 1, minlength=len(distinct) + 1)[1:]
    spelled = pd.Series(counts, [tidy(label) for label in distinct]).groupby(level=0).sum()
    # The commonest spelling comes last, and of equally common ones, that with capitals.
    commonest = {
        fold(label): str(label) for label in spelled[::-1].sort_values(kind="stable").index if label
    }
    order = {key: position for position, key in enumerate(sorted(commonest))}
    positions = np.array([order.get(fold(label), -1) for label in distinct] + [-1])
    return positions[codes], [commonest[key] for key in order]


def matches(column: pd.Series, pattern: str) -> np.ndarray:
    """Which cells are text that the pattern matches in full."""
    if column.dtype.kind in "iufbMm":
        return np.zeros(len(column), bool)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.append(matches(column.cat.categories.to_series(), pattern), False)[
            column.cat.codes
        ]
    return column.astype("string").str.fullmatch(pattern).to_numpy(bool, na_value=False, copy=True)


def claim_numbers(column: pd.Series) -> pd.Series:
    """Each row's claim number as text, in a form that ignores case and stray spaces."""
    if (
        column.dtype.kind == "f"
        and ((column % 1 == 0) & (column.abs() < 2**53) | column.isna()).all()
    ):
        column = column.astype("Int64")  # A blank has turned whole numbers into floats.
    text = column.astype("string").fillna("").str.strip().str.upper()
    return text.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
