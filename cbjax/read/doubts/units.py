"""Amounts that cannot be added up, or may not be what they seem."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.account import rows_in_words
from cbjax.read.cells.numbers import CURRENCY, MULTIPLIERS
from cbjax.read.cells.text import fold, matches, risk_labels, sample, tidy
from cbjax.read.proposing.names import words

_CURRENCY_NAME = re.compile(
    r"(.*[\W_])?(currency|ccy|curr?|währung|waehrung|devise|valuta|moneda)([\W_]?code)?"
)


def _check_one_currency(signs: Iterable[str], where: str) -> None:
    distinct = {re.sub(r"\W+$", "", sign.lower()) or sign: sign for sign in signs}
    if len(distinct) > 1:
        raise DataError(
            f"There are several currencies in {where}: {listing(sorted(distinct.values()))}. "
            "Convert the amounts to one, and remove the signs of the others."
        )


def check_one_unit(amounts: pd.DataFrame, others: pd.DataFrame) -> None:
    """Refuse several currencies or a scale, in the amounts, their names or the other columns."""
    cells = (x.dropna().astype(str) for _, x in amounts.items() if x.dtype.kind not in "iuf")
    signs = (word for each in cells for word in each.str.replace(r"\d+", " ", regex=True).unique())
    _check_one_currency(re.findall(CURRENCY, " ".join(signs)), "the amounts")
    names = " | ".join(amounts.columns).replace("_", " ")
    _check_one_currency(re.findall(rf"(?<=[^|][ (\[])(?:{CURRENCY})", names), "the columns' names")
    for name, column in others.items():
        is_named = _CURRENCY_NAME.fullmatch(fold(name))
        if not (is_named or column.dtype.kind not in "iufbMm") or sample(column).nunique() > 60:
            continue
        labels = risk_labels(column)[1]
        if is_named or all(re.fullmatch(CURRENCY, each.upper()) for each in labels):
            _check_one_currency(labels, repr(name))
        scales = {fold(label) for label in labels} - {"1", "units", "0"}
        if scales & MULTIPLIERS.keys() and scales <= MULTIPLIERS.keys() | {"m", "b", "mm", "h"}:
            raise DataError(
                f"The column {name!r} scales the amounts by {listing(labels)}. Multiply them out, "
                "and remove the column."
            )


def check_not_debit_and_credit(amounts: Sequence[str]) -> None:
    sides = [{"debit", "credit"}, {"debits", "credits"}, {"dr", "cr"}, {"soll", "haben"}]
    found = {word for name in amounts for word in words(name).split()}
    if len(amounts) == 2 and any(pair <= found for pair in sides):
        raise DataError(
            f"The columns {listing(amounts)} are two sides of one account, not two risks. Put "
            "their difference in one column, and name it with amount=."
        )


def dash_notes(amounts: pd.Series, others: pd.DataFrame) -> list[str]:
    """A dash is an accountant's nil. In a list of claims it may also be an amount not yet known."""
    dashes = matches(amounts, "[^0-9]*[-\u2212\u2013\u2014][^0-9]*")
    if not dashes.any():
        return []
    shared = others.columns[(others[dashes].nunique(dropna=False) == 1) & (others.nunique() > 1)]
    beside = [f"{name} {tidy(others[name][dashes].iloc[0])!r}" for name in shared]
    return [
        f"The dashes in {amounts.name!r} count as zero, in {rows_in_words(amounts.index[dashes])}."
        + (f" They all stand beside {' and '.join(beside)}." if beside else "")
        + " If those amounts are not yet known, blank them, or leave the rows out with where=."
    ]
