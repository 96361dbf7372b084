"""Which column holds the dates, which the amounts, and which are no risk at all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io import names
from cbjax.io.choices import Choices
from cbjax.io.columns import find, sample
from cbjax.io.dates import LOOKS_LIKE_DATE, could_be_dates
from cbjax.io.formats.headers import fold, squeeze, tidy
from cbjax.io.numbers import is_numeric
from cbjax.io.signs import holds_signs

_PARTS_OF_A_YEAR = {"month", "quarter", "week"}


class Roles(NamedTuple):
    """Which columns hold what."""

    risk: str | None  # The one that names each row's risk, if there is one
    amounts: list[str]
    are_added: bool = False  # Whether the amounts are parts of one cost, as paid and reserved are


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    some = sample(column).iloc[:200]
    if some.empty:
        return False
    written = some if column.dtype.kind not in "iuf" else ()
    if 2 * sum(bool(LOOKS_LIKE_DATE.fullmatch(tidy(cell))) for cell in written) >= len(some):
        return True
    # Anything else is a date only under a telling name.
    name = fold(column.name)
    if not names.suggests_dates(column.name):
        return False
    numbers = pd.to_numeric(some.astype(str).str.replace(",", "."), errors="coerce")
    if numbers.isna().all():
        return name == "date" or ("date" in name and not is_numeric(column))
    return name == "date" or could_be_dates(numbers.to_numpy(float, na_value=np.nan))


def _could_be_years(column: pd.Series) -> bool:
    """Amounts under a name such as "Paid this year" could not."""
    numbers = pd.to_numeric(sample(column).astype(str), errors="coerce").dropna()
    in_range = numbers.between(0, 99) | numbers.between(1500, 2200)
    return numbers.empty or (in_range & (numbers % 1 == 0)).mean() > 0.5


def _split_dates(table: pd.DataFrame) -> list[dict[str, str]]:
    """Groups of columns, such as loss_year and loss_month, by the part that each holds."""
    groups: dict[str, dict[str, str]] = {}
    for name in table:
        if found := names.date_part(name):
            prefix, part = found
            groups.setdefault(prefix, {})[part] = str(name)
    return [
        group
        for group in groups.values()
        if "year" in group
        and group.keys() & _PARTS_OF_A_YEAR
        and _could_be_years(table[group["year"]])
    ]


def _chosen_parts(parts: dict[str, str]) -> dict[str, str]:
    finest = (
        ("month", "day")
        if {"month", "day"} <= parts.keys()
        else next((p,) for p in ("week", "month", "quarter") if p in parts)
    )
    return {part: parts[part] for part in ("year", *finest)}


def _named_date_columns(table: pd.DataFrame, date: object) -> dict[str, str]:
    if isinstance(date, str) and "," in date and squeeze(date) not in map(squeeze, table.columns):
        date = date.split(",")
    given = date if isinstance(date, list | tuple) else [date]
    columns = [find(table, name, "date") for name in given]
    if not 1 <= len(columns) <= 3:
        raise DataError("date must name one column, or those of the year, month and day.")
    if len(columns) == 1:
        return {"date": columns[0]}
    told = {found[1]: name for name in columns if (found := names.date_part(name))}
    if len(told) == len(columns) and "year" in told and told.keys() & _PARTS_OF_A_YEAR:
        return _chosen_parts(told)
    return dict(zip(("year", "month", "day"), columns, strict=False))


def date_columns(
    table: pd.DataFrame, date: str | Sequence[str] | bool | None, notes: list[str]
) -> dict[str, str]:
    """The column of dates under the key "date", or those of their parts, or none."""
    if date is False:
        return {}
    if date is not None:
        return _named_date_columns(table, date)
    groups = _split_dates(table)
    parts = {name for group in groups for name in group.values()}
    found = [str(name) for name in table if name not in parts and _holds_dates(table[name])]
    called_date = [name for name in found if fold(name) == "date"]
    written = [name for name in found if not is_numeric(table[name])]
    whole = called_date or written or ([] if groups else found)
    if len(whole or groups) > 1:
        options = whole or [",".join(_chosen_parts(group).values()) for group in groups]
        raise DataError(
            f"The columns {listing(options)} all hold dates. Choose one with date= (--date). If "
            "the rows are snapshots of each claim, give claim= and valued= too."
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


def _as_plain_numbers(cells: pd.Series) -> np.ndarray:
    """NaN for what is not a number. A spreadsheet may have grouped the digits of a code."""
    if cells.dtype.kind not in "iuf":
        text = cells.astype(str).astype(object).str.strip()
        grouped = text.str.fullmatch(r"[1-9]\d{0,2}([,.'\s]\d{3})+", na=False)
        cells = text.mask(grouped, text.str.replace(r"\D", "", regex=True))
    return pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)


def _first_numbers(column: pd.Series) -> np.ndarray:
    return _as_plain_numbers(column.iloc[:20_000])


def _is_identifier(column: pd.Series) -> bool:
    """Whether a column of numbers, perhaps with some text among them, holds no amounts."""
    name = column.name
    if not fold(name) or _holds_dates(column):
        return True
    cells = _first_numbers(column)
    numbers = cells[np.isfinite(cells)]
    are_whole = bool((numbers % 1 == 0).all())
    # A risk may be called DAY or "Plant No", but its amounts are often 0.
    often_zero = (numbers == 0).sum() >= max(0.2 * len(numbers), 1)
    if names.names_identifiers(name) and (are_whole or not often_zero):
        return True
    if not are_whole or not len(numbers):
        return False
    if names.suggests_identifiers(name) and (numbers <= 0).sum() <= 1:
        return True
    if len(numbers) < 0.9 * len(cells):
        return False
    if names.is_date_part(name) and not often_zero and numbers.max() < 2200:
        return True
    if names.mentions_years(name) and numbers.min() >= 1800 and numbers.max() < 2200:
        return True
    counts_up = len(numbers) > 4 and (np.diff(np.sort(numbers)) == 1).all()
    rises = len(numbers) > 12 and (np.diff(numbers) > 0).all()
    return bool(counts_up or rises) and not names.suggests_amounts(name)


def _has_few_values(cells: pd.Series) -> bool:
    return 1 < cells.nunique() <= max(len(cells) / 3, min(len(cells) - 1, 8))


def _holds_labels(column: pd.Series) -> bool:
    """Whether a column of text could name risks."""
    if names.names_identifiers(column.name) and not names.suggests_risks(column.name):
        return False
    some = sample(column).astype(str).str.strip().str.lower()
    has_letters = some.str.contains(r"[^\W\d]").any()
    return _has_few_values(some) and bool(has_letters) and not _holds_dates(column)


def _holds_risk_codes(column: pd.Series) -> bool:
    """Whether a column of numbers names risks, as 3101 and 3103 do under "Line"."""
    if not names.suggests_risks(column.name) or names.suggests_amounts(column.name):
        return False
    numbers = pd.Series(_as_plain_numbers(sample(column)))
    # Beside small numbers 0 is a code too. Beside large ones it is a period without a claim.
    least = 0 if numbers.max() < 100 else 1
    are_codes = ((numbers % 1 == 0) & (numbers >= least)).mean() > 0.9
    return bool(are_codes) and _has_few_values(numbers) and numbers.nunique() <= 200


def _may_be_codes(column: pd.Series, beside_amounts: bool, dates_repeat: bool) -> bool:
    """Whether whole numbers, none of them 0, recur or keep to one width as amounts seldom do."""
    cells = _first_numbers(column)
    numbers = cells[np.isfinite(cells)]
    if len(numbers) < 4 or (numbers % 1 != 0).any() or numbers.min() <= 0:
        return False
    digits = np.floor(np.log10(numbers)) + 1
    recur = _has_few_values(pd.Series(numbers)) and len(np.unique(numbers)) <= 60
    are_round = np.mean(numbers % 10 == 0) > 0.5
    one_width = np.ptp(digits) == 0
    if beside_amounts:
        are_long = digits.min() >= 5 and not are_round and (one_width or dates_repeat)
        return bool(are_long or (recur and (one_width or not are_round)))
    recur_often = recur and 2 * len(np.unique(numbers)) <= len(numbers)
    return bool(dates_repeat and recur_often and one_width and not are_round)


def _may_be_counts(column: pd.Series, amounts: pd.Series) -> bool:
    """Whether whole numbers are all tiny beside a typical amount, as counts and ages are."""
    cells = _first_numbers(column)
    numbers = cells[np.isfinite(cells)]
    sizes = _first_numbers(amounts)
    if (numbers > 0).sum() < 4 or (numbers % 1 != 0).any() or not (sizes > 0).any():
        return False
    return bool(numbers.max() < min(np.median(sizes[sizes > 0]) / 5, 200))


def _check_no_codes(table: pd.DataFrame, amounts: list[str], dates_repeat: bool) -> None:
    """Codes and identifiers under unknown names would be summed as if they were risks."""
    named = [name for name in amounts if names.suggests_amounts(name)]

    def is_doubtful(name: str) -> bool:
        if len(named) == 1 and _may_be_counts(table[name], table[named[0]]):
            return True
        return _may_be_codes(table[name], bool(named), dates_repeat)

    doubtful = [name for name in amounts if name not in named and is_doubtful(name)]
    if doubtful and len(doubtful) < len(amounts):
        raise DataError(
            f"The numbers in {listing(doubtful)} look like codes or counts, not amounts. If "
            "they name the risks, give risk= and amount= (--risk, --amount). Otherwise name the "
            "columns of amounts with columns= (--columns)."
        )


def _candidates(table: pd.DataFrame, taken: list[str | None], notes: list[str]) -> list[str]:
    others = [str(name) for name in table if name not in taken]
    empty = [name for name in others if sample(table[name]).empty and table[name].isna().all()]
    if empty:
        notes.append(f"Left out {listing(empty)}: there is nothing in the column.")
    return [name for name in others if name not in empty and not holds_signs(table[name])]


def _ledger_roles(labels: list[str], amounts: list[str], added: bool, notes: list[str]) -> Roles:
    if len(labels) > 1 or (len(amounts) > 1 and not added):
        raise DataError(
            f"This looks like a row a claim. Choose the risk from {listing(labels)} and the "
            f"amount from {listing(amounts)} with risk= and amount= (--risk, --amount). Amounts "
            "in a list are added. For a column a risk, use columns= (--columns). If a claim has "
            "several rows, net them with claim=, or choose a kind with where=."
        )
    notes.append(
        f"Read as a row a claim, with the risk in {labels[0]!r} and the amount in "
        f"{listing(amounts)}."
    )
    return Roles(labels[0], amounts, added)


def _named_amounts(table: pd.DataFrame, given: list[str]) -> list[str]:
    """As on the command line, "Paid,Reserve" is two columns unless one has that name."""
    if len(given) == 1 and squeeze(given[0]) not in map(squeeze, table.columns):
        given = str(given[0]).split(",")
    columns = [find(table, name, "amount") for name in given]
    if len(set(columns)) < len(columns):
        raise DataError("amount must name each column once. Correct it, or leave it out.")
    return columns


def assign_roles(
    table: pd.DataFrame, days: np.ndarray | None, choices: Choices, notes: list[str]
) -> Roles:
    """The roles that the user gave, and otherwise those that the names and values suggest.

    `table` lacks the columns of dates, from which `days` were read.
    """
    is_named = choices.risk is not None and choices.risk is not False
    risk = find(table, choices.risk, "risk") if is_named else None
    given = _named_amounts(table, list(choices.amount or ()))
    added = len(given) > 1
    if choices.risk is not None and given:
        return Roles(risk, given, added)
    if choices.columns is not None and risk is None and not given:
        return Roles(None, [find(table, name, "columns") for name in choices.columns])

    others = _candidates(table, [risk, *given], notes)
    numeric = [name for name in others if is_numeric(table[name])]
    coded = [name for name in numeric if days is not None and _holds_risk_codes(table[name])]
    summable = [name for name in numeric if not _is_identifier(table[name])]
    amounts = [name for name in summable if name not in coded] or summable
    amounts = given or amounts
    if not amounts:
        raise DataError(
            f"None of {listing(table.columns)} holds amounts. Check sep= (--sep), or name them "
            "with columns= (--columns)."
        )
    if risk is not None:
        return _ledger_roles([risk], amounts, added, notes)
    if days is not None:
        worded = [name for name in others if name not in numeric and _holds_labels(table[name])]
        labels = worded or [name for name in coded if name not in amounts]
        named = [name for name in amounts if names.suggests_amounts(name)]
        has_measures = any(map(names.names_a_measure, amounts))
        is_one_cost = added or len(amounts) == 1 or len(named) == 1 or has_measures
        if labels and is_one_cost and choices.risk is not False:
            return _ledger_roles(labels, amounts, added, notes)
        if not given:
            _check_no_codes(table, amounts, pd.Index(days.view(np.int64)).has_duplicates)
    if left_out := [name for name in others if name and name not in amounts]:
        notes.append(
            f"Left out {listing(left_out)}: identifiers, dates or text. Choose with columns= "
            "(--columns)."
        )
    return Roles(None, amounts, added)
