"""Ledgers that keep each amount's sign in a column of its own, as debit or credit."""

import re

import pandas as pd

from cbjax.read.cells.text import BLANKS, fold
from cbjax.read.proposing import names

_DEBITS = {"d", "dr", "db", "dt", "deb", "debit", "débit", "debet", "s", "soll", "+", "1", "+1"}
_CREDITS = {"c", "cr", "ct", "cre", "credit", "crédit", "k", "kredit", "h", "haben", "-", "-1"}
_CREDITS |= {"\u2212", "\u2013"}
_SIGN_NAME = re.compile(
    r"(.* )?(sign|signe|signo|vorzeichen|sens|shkzg|drcrk?|d ?c|c ?d|s ?h|d[rb] ?cr|cr ?d[rb]"
    r"|d[eé]bit.*cr[eé]dit|cr[eé]dit.*d[eé]bit|soll.*haben)( .*)?"
)
# Under these names, C and D are classes.
_CLASS_NAME = re.compile(r"(.* )?(risk|line|class|zone|grade|region|area|band|group|rating|status)")


def signs_of(column: pd.Series) -> dict[object, int] | None:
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


def is_surely_signs(column: pd.Series, signs: dict[object, int]) -> bool:
    marks = set(map(fold, signs))
    spelled_out = any(len(mark) > 1 and mark.isalpha() for mark in marks)
    return spelled_out or "+" in marks or bool(_SIGN_NAME.fullmatch(names.words(column.name)))


def holds_signs(column: pd.Series) -> bool:
    """Whether a column marks rows as debits and credits, or may well do so."""
    signs = signs_of(column)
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
    return marks in pairs or only_credits_marked or (both_sides and is_surely_signs(column, signs))
