"""Which column names the risks, which hold amounts, and which are no risk at all."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.cells.numbers import is_numeric
from cbjax.read.cells.text import find, fold, sample, squeeze
from cbjax.read.options import Options
from cbjax.read.proposing import names
from cbjax.read.proposing.date_columns import holds_dates
from cbjax.read.proposing.signs import holds_signs

_WHICH = "For one risk, give amount= one of them or a list to add. For several, give columns=."


class Roles(NamedTuple):
    """Which columns hold what."""

    risk: str | None  # The one that names each row's risk, if there is one
    amounts: list[str]
    are_added: bool = False  # Whether the amounts are parts of one cost, as paid and reserved are


def _as_plain_numbers(cells: pd.Series) -> np.ndarray:
    """NaN for what is not a number. A spreadsheet may have grouped the digits of a code."""
    cells = cells.iloc[:20_000]
    if cells.dtype.kind not in "iuf":
        text = cells.astype(str).astype(object).str.strip()
        grouped = text.str.fullmatch(r"[1-9]\d{0,2}([,.'\s]\d{3})+", na=False)
        cells = text.mask(grouped, text.str.replace(r"\D", "", regex=True))
    return pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)


def _is_identifier(column: pd.Series) -> bool:
    """Whether a column of numbers, perhaps with some text among them, holds no amounts."""
    name = column.name
    if not fold(name) or holds_dates(column):
        return True
    cells = _as_plain_numbers(column)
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
    return _has_few_values(some) and bool(has_letters) and not holds_dates(column)


def _holds_risk_codes(column: pd.Series) -> bool:
    """Whether a column of numbers names risks, as 3101 and 3103 do under "Line"."""
    if not names.suggests_risks(column.name) or names.suggests_amounts(column.name):
        return False
    numbers = pd.Series(_as_plain_numbers(sample(column)))
    # Beside small numbers 0 is a code too. Beside large ones it is a period without a claim.
    least = 0 if numbers.max() < 100 else 1
    are_codes = ((numbers % 1 == 0) & (numbers >= least)).mean() > 0.9
    return bool(are_codes) and _has_few_values(numbers) and numbers.nunique() <= 200


def _may_be_codes(column: pd.Series, costs: pd.DataFrame, dates_repeat: bool) -> bool:
    """Whether whole numbers are tiny beside the costs, or recur or keep to one width."""
    numbers = pd.Series(_as_plain_numbers(column)).dropna()
    if (numbers > 0).sum() < 4 or (numbers % 1 != 0).any():
        return False
    sizes = pd.Series(_as_plain_numbers(costs.iloc[:, 0]) if costs.shape[1] == 1 else np.nan)
    are_counts = numbers.max() < np.minimum(sizes[sizes > 0].median() / 5, 200)
    if are_counts or numbers.min() <= 0:
        return bool(are_counts)
    digits = np.floor(np.log10(numbers)) + 1
    recur = _has_few_values(numbers) and numbers.nunique() <= 60
    are_round = np.mean(numbers % 10 == 0) > 0.5
    one_width = np.ptp(digits) == 0
    if costs.shape[1]:
        are_long = digits.min() >= 5 and not are_round and (one_width or dates_repeat)
        return bool(are_long or (recur and (one_width or not are_round)))
    recur_often = recur and 2 * numbers.nunique() <= len(numbers)
    return bool(dates_repeat and recur_often and one_width and not are_round)


def _check_are_risks(amounts: pd.DataFrame, days: np.ndarray | None) -> None:
    """Codes, counts and several measures of one claim would be summed as if they were risks."""
    costs = amounts[list(filter(names.suggests_amounts, amounts))]
    repeat = days is not None and pd.Index(days).has_duplicates
    unnamed = amounts.columns.difference(costs.columns) if days is not None else []
    codes = [name for name in unnamed if _may_be_codes(amounts[name], costs, repeat)]
    if 0 < len(codes) < amounts.shape[1]:
        raise DataError(
            f"The numbers in {listing(codes)} look like codes or counts, not amounts. If they name "
            "the risks, give risk= and amount=. Otherwise name the amounts with columns=."
        )
    if amounts.shape[1] > 1 and any(map(names.names_a_measure, amounts)):
        raise DataError(f"{listing(amounts)} look like measures of a claim, not risks. {_WHICH}")


def _ledger_roles(labels: list[str], amounts: list[str], added: bool, notes: list[str]) -> Roles:
    if len(labels) > 1 or (len(amounts) > 1 and not added):
        raise DataError(
            f"This looks like a row a claim. Choose the risk from {listing(labels)} and the "
            f"amount from {listing(amounts)} with risk= and amount=. Amounts "
            "in a list are added. For a column a risk, use columns=. If a claim has "
            "several rows, net them with claim=, or choose a kind with where=."
        )
    notes.append(
        f"Read as a row a claim, with the risk in {labels[0]!r} and the amount in "
        f"{listing(amounts)}."
    )
    return Roles(labels[0], amounts, added)


def _named_amounts(table: pd.DataFrame, given: list[str]) -> list[str]:
    """The columns that `amount` names. "Paid,Reserve" is two, unless one has that name."""
    if len(given) == 1 and squeeze(given[0]) not in map(squeeze, table.columns):
        given = str(given[0]).split(",")
    columns = [find(table, name, "amount") for name in given]
    if len(set(columns)) < len(columns):
        raise DataError("amount must name each column once. Correct it, or leave it out.")
    return columns


def assign_roles(
    table: pd.DataFrame, days: np.ndarray | None, options: Options, notes: list[str]
) -> Roles:
    """The roles that the user gave, and otherwise those that the names and values suggest.

    `table` lacks the columns of dates, from which `days` were read.
    """
    is_named = options.risk is not None and options.risk is not False
    risk = find(table, options.risk, "risk") if is_named else None
    given = _named_amounts(table, list(options.amount or ()))
    added = len(given) > 1
    if options.risk is not None and given:
        return Roles(risk, given, added)
    if options.columns is not None and risk is None and not given:
        return Roles(None, [find(table, name, "columns") for name in options.columns])

    filled = [str(name) for name in table.dropna(axis=1, how="all") if name not in (risk, *given)]
    others = [name for name in filled if not holds_signs(table[name])]
    numeric = [name for name in others if is_numeric(table[name])]
    coded = [name for name in numeric if days is not None and _holds_risk_codes(table[name])]
    summable = [name for name in numeric if not _is_identifier(table[name])]
    amounts = [name for name in summable if name not in coded] or summable
    amounts = given or amounts
    if not amounts:
        raise DataError(
            f"None of {listing(table.columns)} holds amounts. Check sep=, or name them "
            "with columns=."
        )
    if risk is not None:
        return _ledger_roles([risk], amounts, added, notes)
    if days is not None:
        worded = [name for name in others if name not in numeric and _holds_labels(table[name])]
        labels = worded or [name for name in coded if name not in amounts]
        named = [name for name in amounts if names.suggests_amounts(name)]
        has_measures = any(map(names.names_a_measure, amounts))
        is_one_cost = added or len(amounts) == 1 or len(named) == 1 or has_measures
        if labels and is_one_cost and options.risk is not False:
            return _ledger_roles(labels, amounts, added, notes)
    if given:
        return Roles(None, amounts, added)
    _check_are_risks(table[amounts], days)
    if len(amounts) > 1 and (options.claim or any(map(names.names_claim_numbers, others))):
        notes.append(f"Each of {listing(amounts)} is taken as a risk. {_WHICH}")
    if unused := [name for name in table if name and name not in amounts]:
        notes.append(f"Left out {listing(unused)}, as holding no amounts. Choose with columns=.")
    return Roles(None, amounts, added)
