"""Which column holds the dates, which the amounts, and which are no risk at all."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.data.dates import LOOKS_LIKE_DATE
from cbjax.data.formats.headers import fold, tidy
from cbjax.data.numbers import is_numeric
from cbjax.errors import DataError, listing

TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale?|totalt|totaal|sum|summe|summa|gesamt\w*|i alt)\b.*",
    re.IGNORECASE,
)
_DATE_NAME = re.compile(r".*(dat[eoau]|fecha).*|day|week|month|year|period|time|timestamp|")
_IDENTIFIER = re.compile(
    r"(?:^|[\W_])id|id$|#|(?:^|[\W_])(?:no|nr|num|n|row|key|ref|x)\.?$|number|index|code|policy|zip|"
    r"^(?:year|yr|month|week|day|period|quarter|claim|event)$"
)
_AMOUNT_NAME = re.compile(
    r"(.*[\W_])?(claims?)?(amount|amt|payments?|paid|loss|incurred|cost|value)([\W_].*)?"
)


class Roles(NamedTuple):
    date: str | None
    risk: str | None  # None unless there is a row a claim
    amounts: list[str]


def find(table: pd.DataFrame, name: object, option: str) -> str:
    """The column of this name, whatever its case and spacing."""
    for column in table.columns:
        if fold(column) == fold(name):
            return str(column)
    raise DataError(
        f"{option} names {name!r}, but the columns are {listing(table.columns, 30)}. Use one of "
        "them."
    )


def _sample(column: pd.Series) -> pd.Series:
    return column.iloc[:: max(len(column) // 2000, 1)].dropna()


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    sample = _sample(column).iloc[:200]
    written = sample if column.dtype.kind not in "iuf" else ()
    matches = sum(bool(LOOKS_LIKE_DATE.fullmatch(tidy(cell))) for cell in written)
    if 2 * matches >= len(sample) > 0:
        return True
    # Numbers are dates only under a telling name: years, Excel days, yyyymm or yyyymmdd.
    name = fold(column.name)
    if not name or not _DATE_NAME.fullmatch(name) or not len(sample):
        return False
    numbers = pd.to_numeric(sample.astype(str).str.replace(",", "."), errors="coerce")
    return bool(
        (numbers >= 1000).mean() > 0.8
        or name == "date"
        or (numbers.isna().all() and "date" in name)
    )


def date_column(table: pd.DataFrame) -> str | None:
    found = [str(name) for name in table if _holds_dates(table[name])]
    named = [name for name in found if fold(name) == "date"]
    written = [name for name in found if table[name].dtype.kind not in "iuf"]
    found = named or written or found
    if len(found) > 1:
        raise DataError(
            f"The columns {listing(found)} all hold dates. Choose one with date= (--date)."
        )
    return found[0] if found else None


def _is_identifier(column: pd.Series) -> bool:
    name = fold(column.name)
    if not name or _holds_dates(column):
        return True
    numbers = pd.to_numeric(column.iloc[:20_000], errors="coerce").dropna().to_numpy(float)
    if len(numbers) < 0.9 * min(len(column), 20_000) or (numbers != numbers.round()).any():
        return False
    counts_up = len(numbers) > 4 and (np.diff(np.sort(numbers)) == 1).all()
    rises = len(numbers) > 12 and (np.diff(numbers) > 0).all()
    named = (
        _IDENTIFIER.search(name) and not _AMOUNT_NAME.fullmatch(name) and (numbers <= 0).sum() <= 1
    )
    return bool(counts_up or rises or named)


def _is_category(column: pd.Series) -> bool:
    sample = _sample(column).astype(str).str.strip().str.lower()
    return bool(sample.str.contains(r"[^\W\d]").any()) and 1 < sample.nunique() <= max(
        len(sample) / 3, min(len(sample) - 1, 8)
    )


def assign_roles(
    table: pd.DataFrame,
    date: str | None,
    columns: Sequence[str] | None,
    risk: str | None,
    amount: str | None,
    notes: list[str],
) -> Roles:
    if risk is not None and amount is not None:
        return Roles(date, find(table, risk, "risk"), [find(table, amount, "amount")])
    if columns is not None and risk is None and amount is None:
        return Roles(date, None, [find(table, name, "columns") for name in columns])
    risk = None if risk is None else find(table, risk, "risk")
    others = [str(name) for name in table if name not in (date, risk)]
    empty = [name for name in others if _sample(table[name]).empty and table[name].isna().all()]
    if empty:
        notes.append(f"Left out {listing(empty)}: there is nothing in the column.")
        others = [name for name in others if name not in empty]
    numeric = [name for name in others if is_numeric(table[name])]
    amounts = (
        [find(table, amount, "amount")]
        if amount
        else [name for name in numeric if not _is_identifier(table[name])]
    )
    if not amounts:
        raise DataError(
            f"None of {listing(table.columns)} holds amounts. Check sep= (--sep), or name them "
            "with columns= (--columns)."
        )
    labels = (
        [risk]
        if risk
        else [
            name
            for name in others
            if name not in numeric and not _holds_dates(table[name]) and _is_category(table[name])
        ]
    )
    named = [name for name in amounts if _AMOUNT_NAME.fullmatch(fold(name))]
    if labels and date is not None and (risk or len(amounts) == 1 or len(named) == 1):
        if len(labels) > 1 or len(amounts) > 1:
            raise DataError(
                f"This looks like a row a claim. Choose the risk from {listing(labels)} and the "
                f"amount from {listing(amounts)} with risk= and amount= (--risk, --amount). For a "
                "column a risk, use columns= (--columns)."
            )
        notes.append(
            f"Read as a row a claim, with the risk in {labels[0]!r} and the amount in "
            f"{amounts[0]!r}."
        )
        return Roles(date, labels[0], amounts)
    if left_out := [name for name in others if name and name not in amounts]:
        notes.append(
            f"Left out {listing(left_out)}: identifiers, dates or text. Choose with columns= "
            "(--columns)."
        )
    return Roles(date, risk, amounts)


def sum_column(values: np.ndarray, names: Sequence[str]) -> int | None:
    """The position of a column that is the sum of the others, to within rounding."""
    filled = np.nan_to_num(values[:: max(len(values) // 50_000, 1)])
    total = filled.sum(1)
    for position in sorted(range(len(names)), key=lambda k: (not TOTAL.fullmatch(names[k]), -k)):
        column = filled[:, position]
        called_total = bool(TOTAL.fullmatch(names[position]))
        if not column.any() or len(names) < (2 if called_total else 3):
            continue
        slack = 1e-3 * np.abs(column) + (0.05 if called_total else 0.005) * np.median(
            np.abs(column[column != 0])
        )
        if np.mean(np.abs(total - 2 * column)[total != 0] <= slack[total != 0]) > (
            0.8 if called_total else 0.99
        ):
            return position
    return None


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
