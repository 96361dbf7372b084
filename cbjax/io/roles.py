"""Which column holds the dates, which the amounts, and which are no risk at all."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io.dates import LOOKS_LIKE_DATE
from cbjax.io.formats.headers import fold, squeeze, tidy
from cbjax.io.numbers import is_numeric

_DATE_NAME = re.compile(r".*(dat[eoau]|fecha).*|day|week|month|quarter|year|period|time|timestamp|")
_PARTS = {
    "year": "year|yr|yyyy|yy|jahr|année|annee|año|ano|anno|år",
    "month": "month|mon|mo|mm|monat|mois|mes|mese|måned",
    "day": "day|dy|dd|dayofmonth|tag|jour|día|dia|giorno|dag",
    "quarter": "quarter|qtr|quartal|trimestre",
    "week": "week|wk|woche|semaine",
}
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
    for form in (fold, squeeze):
        found = [str(column) for column in table.columns if form(column) == form(name)]
        if len(found) == 1:
            return found[0]
    raise DataError(
        f"{option} names {name!r}, but the columns are {listing(table.columns, 30)}. Use one of "
        "them."
    )


def date_part(name: object) -> tuple[str, str] | None:
    """For a name such as loss_month: what comes before the part, and the part."""
    for part, words in _PARTS.items():
        if match := re.fullmatch(f"(.*?)(?:{words})", squeeze(name)):
            return match[1], part
    return None


def may_name_dates(name: str) -> bool:
    return bool(name) and (
        bool(_DATE_NAME.fullmatch(fold(name))) or (date_part(name) or "x")[0] == ""
    )


def sample(column: pd.Series) -> pd.Series:
    return column.iloc[:: max(len(column) // 2000, 1)].dropna()


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    some = sample(column).iloc[:200]
    written = some if column.dtype.kind not in "iuf" else ()
    matches = sum(bool(LOOKS_LIKE_DATE.fullmatch(tidy(cell))) for cell in written)
    if 2 * matches >= len(some) > 0:
        return True
    # Numbers are dates only under a telling name: years, Excel days, yyyymm or yyyymmdd.
    name = fold(column.name)
    if not name or not _DATE_NAME.fullmatch(name) or not len(some):
        return False
    numbers = pd.to_numeric(some.astype(str).str.replace(",", "."), errors="coerce")
    return bool(
        (numbers >= 1000).mean() > 0.8
        or name == "date"
        or (numbers.isna().all() and "date" in name)
    )


def _split_dates(table: pd.DataFrame) -> list[dict[str, str]]:
    """Groups of columns, such as loss_year and loss_month, by the part that each holds."""
    groups: dict[str, dict[str, str]] = {}
    for name in table:
        if found := date_part(name):
            groups.setdefault(found[0], {})[found[1]] = str(name)
    return [
        group
        for group in groups.values()
        if "year" in group and group.keys() & {"month", "quarter", "week"}
    ]


def _chosen_parts(parts: dict[str, str]) -> dict[str, str]:
    finest = (
        ("month", "day")
        if {"month", "day"} <= parts.keys()
        else next((p,) for p in ("week", "month", "quarter") if p in parts)
    )
    return {part: parts[part] for part in ("year", *finest)}


def date_columns(table: pd.DataFrame, date: Any, notes: list[str]) -> dict[str, str]:
    """The column of dates under the key "date", or those of their parts, or none."""
    if isinstance(date, str) and "," in date and squeeze(date) not in map(squeeze, table.columns):
        date = date.split(",")
    if date is False:
        return {}
    if date is not None:
        names = [
            find(table, name, "date")
            for name in (date if isinstance(date, list | tuple) else [date])
        ]
        if not 1 <= len(names) <= 3:
            raise DataError("date must name one column, or those of the year, month and day.")
        told = {part[1]: name for name in names if (part := date_part(name))}
        if len(names) == 1:
            return {"date": names[0]}
        if (
            len(told) == len(names)
            and "year" in told
            and told.keys() & {"month", "quarter", "week"}
        ):
            return _chosen_parts(told)
        return dict(zip(("year", "month", "day"), names, strict=False))

    groups = _split_dates(table)
    parts = {name for group in groups for name in group.values()}
    found = [str(name) for name in table if name not in parts and _holds_dates(table[name])]
    called_date = [name for name in found if fold(name) == "date"]
    written = [name for name in found if not is_numeric(table[name])]
    whole = called_date or written or ([] if groups else found)
    if len(whole or groups) > 1:
        options = whole or [",".join(_chosen_parts(group).values()) for group in groups]
        raise DataError(
            f"The columns {listing(options)} all hold dates. Choose one with date= (--date)."
        )
    if whole or not groups:
        return {"date": whole[0]} if whole else {}
    chosen = _chosen_parts(groups[0])
    if (
        "day" in chosen
        and pd.to_numeric(sample(table[chosen["day"]]), errors="coerce").isna().all()
    ):
        del chosen["day"]  # Days of the week
    notes.append(f"Dates are put together from {listing(chosen.values())}.")
    return chosen


def is_identifier(column: pd.Series) -> bool:
    name = fold(column.name)
    if not name or _holds_dates(column):
        return True
    numbers = pd.to_numeric(column.iloc[:20_000], errors="coerce").dropna().to_numpy(float)
    if len(numbers) < 0.9 * min(len(column), 20_000) or (numbers != numbers.round()).any():
        return False
    # DAY may be an airport, whose amounts are mostly 0.
    if (date_part(name) or "x")[0] == "" and np.mean(numbers == 0) < 0.2 and numbers.max() < 2200:
        return True
    counts_up = len(numbers) > 4 and (np.diff(np.sort(numbers)) == 1).all()
    rises = len(numbers) > 12 and (np.diff(numbers) > 0).all()
    named = (
        _IDENTIFIER.search(name) and not _AMOUNT_NAME.fullmatch(name) and (numbers <= 0).sum() <= 1
    )
    return bool(counts_up or rises or named)


def _is_category(column: pd.Series) -> bool:
    some = sample(column).astype(str).str.strip().str.lower()
    few = 1 < some.nunique() <= max(len(some) / 3, min(len(some) - 1, 8))
    return few and bool(some.str.contains(r"[^\W\d]").any())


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
    empty = [name for name in others if sample(table[name]).empty and table[name].isna().all()]
    if empty:
        notes.append(f"Left out {listing(empty)}: there is nothing in the column.")
        others = [name for name in others if name not in empty]
    numeric = [name for name in others if is_numeric(table[name])]
    amounts = (
        [find(table, amount, "amount")]
        if amount
        else [name for name in numeric if not is_identifier(table[name])]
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
