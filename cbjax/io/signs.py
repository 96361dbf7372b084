"""Ledgers that keep each amount's sign in a column of its own, as debit or credit."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io import names
from cbjax.io.formats.headers import fold
from cbjax.io.numbers import BLANKS

_DEBITS = {"d", "dr", "db", "dt", "deb", "debit", "débit", "debet", "s", "soll", "+", "1", "+1"}
_CREDITS = {"c", "cr", "ct", "cre", "credit", "crédit", "k", "kredit", "h", "haben", "-", "-1"}
_CREDITS |= {"\u2212", "\u2013"}
_SIGN_NAME = re.compile(
    r"(.* )?(sign|signe|signo|vorzeichen|sens|shkzg|drcrk?|d ?c|c ?d|s ?h|d[rb] ?cr|cr ?d[rb]"
    r"|d[eé]bit.*cr[eé]dit|cr[eé]dit.*d[eé]bit|soll.*haben)( .*)?"
)
# Under these names, C and D are classes.
_CLASS_NAME = re.compile(r"(.* )?(risk|line|class|zone|grade|region|area|band|group|rating|status)")


def _signs(column: pd.Series) -> dict[object, int] | None:
    """+1 or -1 for each mark in a column, if it holds nothing but marks of debit and credit."""
    signs: dict[object, int] = {}
    # Most columns are ruled out by their first rows.
    for cells in (column.iloc[:100], column):
        for cell in cells.dropna().unique():
            mark = fold(cell)
            if mark in _DEBITS or mark in _CREDITS:
                signs[cell] = 1 if mark in _DEBITS else -1
            elif mark not in BLANKS:
                return None
    return signs


def _is_surely_signs(column: pd.Series, signs: dict[object, int]) -> bool:
    marks = set(map(fold, signs))
    spelled_out = any(len(mark) > 1 and mark.isalpha() for mark in marks)
    return spelled_out or "+" in marks or bool(_SIGN_NAME.fullmatch(names.words(column.name)))


def holds_signs(column: pd.Series) -> bool:
    """Whether a column marks rows as debits and credits, or may well do so."""
    signs = _signs(column)
    if not signs:
        return False
    marks = set(map(fold, signs))
    if _SIGN_NAME.fullmatch(names.words(column.name)):
        return True
    if _CLASS_NAME.fullmatch(names.words(column.name)):
        return False
    pairs = ({"d", "c"}, {"d", "k"}, {"s", "h"}, {"1", "-1"})
    both_sides = len(set(signs.values())) == 2
    only_credits_marked = marks <= {"cr", "credit"} and bool(column.isna().any())
    return marks in pairs or only_credits_marked or (both_sides and _is_surely_signs(column, signs))


def check_not_debit_and_credit(amounts: Sequence[str]) -> None:
    sides = [{"debit", "credit"}, {"debits", "credits"}, {"dr", "cr"}, {"soll", "haben"}]
    found = {word for name in amounts for word in names.words(name).split()}
    if len(amounts) == 2 and any(pair <= found for pair in sides):
        raise DataError(
            f"The columns {listing(amounts)} are two sides of one account, not two risks. Put "
            "their difference in one column, and name it with amount= (--amount)."
        )


def with_signs(
    amounts: np.ndarray, others: pd.DataFrame, negatives: str, notes: list[str]
) -> np.ndarray:
    """The amounts, negative in the rows that one of the `others` columns marks as credits."""
    name = next((name for name in others if holds_signs(others[name])), None)
    if name is None:
        return amounts
    column = others[name]
    signs = _signs(column) or {}
    is_credit = column.isin([mark for mark, sign in signs.items() if sign < 0]).to_numpy()
    credits = amounts[is_credit]
    debits = amounts[~is_credit]
    if not len(debits) or not (credits > 0).any():
        return amounts  # There is one side only, or the amounts carry their signs already.
    if not _is_surely_signs(column, signs):
        raise DataError(
            f"The column {name!r} holds {listing(signs)}, which may mark debits and credits. If "
            "it does, rename it 'Dr/Cr'. If not, remove it."
        )
    if (amounts < 0).any() or np.nansum(credits) > np.nansum(debits):
        raise DataError(
            f"The column {name!r} marks debits and credits, but it is not clear which are the "
            "claims. Make claims positive and recoveries negative, and remove the column."
        )
    if negatives == "error":
        raise DataError(
            f"The column {name!r} marks row {column.index[is_credit][0]} as a credit "
            f"({is_credit.sum():,} in all). Use negatives='net' (--negatives) to set credits "
            "against the period's debits."
        )
    notes.append(f"{is_credit.sum():,} rows that {name!r} marks as credits count as negative.")
    return np.where(is_credit[:, None], -amounts, amounts)
