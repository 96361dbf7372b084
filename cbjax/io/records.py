"""From a raw table to its individual claims, each with a date, a risk and an amount to trust.

Nothing is summed here. `settling` joins the rows of each claim, and `periods` sums the claims.
"""

import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io import aggregates, signs
from cbjax.io.choices import Choices
from cbjax.io.claims import claim_numbers
from cbjax.io.columns import find, risk_labels
from cbjax.io.dates import Dates, join_dates, parse_dates
from cbjax.io.entries import Entries
from cbjax.io.formats.headers import has_dates_across, is_units, tidy, with_names
from cbjax.io.names import names_claim_numbers
from cbjax.io.numbers import BLANKS, parse_amounts
from cbjax.io.overlaps import check_no_triangle, kinds_as_risks
from cbjax.io.reports import with_reports
from cbjax.io.roles import Roles, assign_roles, date_columns
from cbjax.io.rows import BadRows, without_clutter, without_merged_repeats, without_sum_row
from cbjax.io.spacing import DAY


class Records(NamedTuple):
    """A file's individual claims.

    Attributes:
        entries: The date, risk, amount and row number of each.
        columns: The columns that the amounts came from.
        others: The file's other columns as written, indexed by row number. Take the entries' rows
            with `others.loc[entries.row_numbers]`.
        dated: Whether there are dates. If not, the entries' days mean nothing.
        unit: What each date names, such as "Q" for 2020Q1, or None for a day.
        bad_rows: The rows that were dropped.
        start: The first day covered, if the user gave it.
        end: The last day covered, if the user gave it or `as_at` implies it.
        as_at: The last day whose reports are in, if there are report dates.
    """

    entries: Entries
    columns: list[str]
    others: pd.DataFrame
    dated: bool
    unit: str | None
    bad_rows: BadRows
    start: np.datetime64 | None = None
    end: np.datetime64 | None = None
    as_at: np.datetime64 | None = None

    @property
    def has_claim_numbers(self) -> bool:
        """Whether nearly every row has one, and so is a claim even if its amount is 0."""
        if self.entries.claim_numbers is not None:
            return True
        for name in filter(names_claim_numbers, self.others.columns):
            numbers = self.others[name].iloc[:2000]
            # "Claim number" may also be a count, which takes few values.
            if numbers.notna().mean() > 0.9 and numbers.nunique() > 0.5 * len(numbers):
                return True
        return False


def _upright(table: pd.DataFrame, choices: Choices, notes: list[str]) -> pd.DataFrame:
    """A table with its dates across the top, turned so that they run down a column."""
    if choices.date is False or choices.amount or not has_dates_across(list(table.columns)):
        return table
    if date_columns(table.iloc[:, :1], None, []):
        return table
    rows = table.dropna(how="all")
    turned = rows.iloc[:, 1:].T.reset_index()
    turned.index = pd.RangeIndex(2, len(turned) + 2)
    notes.append("The dates run across the top, so the table is turned: its columns count as rows.")
    turned = with_names(
        turned, [choices.date if isinstance(choices.date, str) else "date", *rows.iloc[:, 0]]
    )
    turned.attrs = table.attrs
    return turned


def _dates(
    table: pd.DataFrame, columns: dict[str, str], choices: Choices, notes: list[str]
) -> Dates:
    if "date" in columns:
        return parse_dates(
            table[columns["date"]], choices.dayfirst, choices.date_format, choices.timezone, notes
        )
    if choices.date_format or choices.timezone:
        raise DataError("date_format and timezone apply to one column of dates. Leave them out.")
    return join_dates({part: table[name] for part, name in columns.items()})


def if_no_risk(columns: Collection[str]) -> str:
    """A further remedy for a bad amount, where other columns could hold the risks."""
    if len(columns) <= 1:
        return ""
    return " If the column is no risk, name the risks with columns= (--columns)."


def _long_entries(entries: Entries, column: pd.Series, bad: BadRows) -> Entries:
    risks, names = risk_labels(column)
    entries = entries._replace(risks=risks, names=names)
    unlabelled = (risks < 0) & (np.nan_to_num(entries.amounts[:, 0]) != 0)
    entries = bad.without(
        entries,
        unlabelled,
        "no risk",
        lambda number: f"Row {number} has an amount but no {column.name!r}. Fill it in.",
    )
    assert entries.risks is not None
    return entries.where(entries.risks >= 0)


def _added(entries: Entries, choices: Choices) -> Entries:
    """Each row's amounts as one."""
    signs.check_not_debit_and_credit(entries.names)
    amounts = entries.amounts
    blank = np.isnan(amounts)
    in_part = blank.any(1) & ~blank.all(1)
    if choices.blanks is None and in_part.any():
        row = in_part.argmax()
        raise DataError(
            f"Row {entries.row_numbers[row]} has no {entries.names[blank[row].argmax()]!r} to add "
            "to its other amounts. Say whether a blank is nothing or unknown, with blanks='zero' "
            "or blanks='missing' (--blanks)."
        )
    if choices.blanks == "zero":
        amounts = np.where(blank, 0.0, amounts)
    sums = amounts.sum(1, keepdims=True)
    sums[np.abs(sums) <= 1e-13 * np.abs(amounts).sum(1, keepdims=True)] = 0.0
    return entries._replace(amounts=sums, names=[" + ".join(entries.names)])


def _with_claim_numbers(entries: Entries, column: pd.Series, bad: BadRows) -> Entries:
    numbers = claim_numbers(column.loc[entries.row_numbers])
    entries = entries._replace(claim_numbers=numbers)
    blank = pd.Series(numbers).str.lower().isin(["", *BLANKS]).to_numpy()
    is_nothing = blank & entries.without_claim

    def message(number: Hashable) -> str:
        return f"Row {number} has an amount but no {column.name!r}. Fill it in."

    return bad.without(entries.where(~is_nothing), blank[~is_nothing], "no claim number", message)


def _with_valuations(
    entries: Entries, column: pd.Series, choices: Choices, bad: BadRows, notes: list[str]
) -> Entries:
    cells = column.loc[entries.row_numbers]
    days = parse_dates(cells, choices.dayfirst, choices.date_format, choices.timezone, notes).days

    def message(number: Hashable) -> str:
        cell = tidy(column.loc[number])
        return f"Row {number} has {cell!r} in {column.name!r}, which is not a date. Correct it."

    return bad.without(entries._replace(valued=days), np.isnat(days), "no valuation date", message)


def _without_units(entries: Entries, table: pd.DataFrame, bad: BadRows) -> Entries:
    """A first row may say what the columns are measured in."""
    cells = [tidy(cell) for cell in table.loc[entries.row_numbers[0]]]
    unreadable = np.isnat(entries.days[0]) or np.isinf(entries.amounts[0]).any()
    units = np.zeros(len(entries.days), bool)
    units[0] = unreadable and is_units(cells)

    def message(number: Hashable) -> str:
        return f"Row {number} holds units ({listing(filter(None, cells))}), not claims. Remove it."

    return bad.without(entries, units, "units", message)


def _with_dates(entries: Entries, dates: pd.DataFrame, bad: BadRows) -> Entries:
    """The entries whose date could be read from the columns `dates`."""
    where = listing(dates.columns)
    undated = np.flatnonzero(np.isnat(entries.days))
    mostly_undated = 2 * len(undated) > len(entries.days)

    def written(number: Hashable) -> str:
        return " ".join(tidy(dates.at[number, name]) for name in dates).strip()

    def no_date(number: Hashable) -> str:
        return f"Row {number} has no date: {where} is blank. Fill it in."

    def not_a_date(number: Hashable) -> str:
        advice = "check for an impossible day"
        if mostly_undated:
            advice = "give date_format= (--date-format)"
        return (
            f"Row {number} has {written(number)!r} in {where}, which is not a date. Correct it, "
            f"or {advice}."
        )

    blank = np.zeros(len(entries.days), bool)
    for position in undated[:10_000]:
        blank[position] = written(entries.row_numbers[position]).lower() in BLANKS
    # Where many rows fail, the fault lies in the reading, and dropping them would lose claims.
    few = len(undated) <= max(0.2 * len(entries.days), 3)
    entries = bad.without(entries, blank, "no date", no_date, few)
    return bad.without(entries, np.isnat(entries.days), "an unreadable date", not_a_date, few)


def _with_amounts(entries: Entries, table: pd.DataFrame, bad: BadRows) -> Entries:
    """The entries whose amounts could be read."""

    def message(number: Hashable) -> str:
        amounts = entries.amounts[entries.row_numbers.get_loc(number)]
        name = entries.names[np.isinf(amounts).argmax()]
        cell = str(table.at[number, name])
        start = f"Column {name!r} holds {cell!r} in row {number}"
        if re.search(r"(?i)\d ?(mm?|b)\b", cell):
            return (
                f"{start}. M may be a thousand or a million, and B differs by country too. Write "
                "such amounts in full, or with k, mn or bn."
            )
        no_risk = if_no_risk(entries.names)
        return (
            f"{start}, which is not an amount in plain figures. Correct it, leave it blank if "
            f"unknown, or check decimal= (--decimal).{no_risk}"
        )

    # The row is a claim, of whatever amount, so to drop it would understate the total.
    unreadable = np.isinf(entries.amounts).any(1)
    return bad.without(entries, unreadable, "an unreadable amount", message, suggest_drop=False)


def _claim_rows(
    table: pd.DataFrame,
    days: np.ndarray | None,
    roles: Roles,
    others: pd.DataFrame,
    merged: dict[str, list[int]],
    choices: Choices,
    notes: list[str],
) -> Entries:
    """The rows that are claims in their own right, and not sums or continuations of others."""
    separator = table.attrs.get("separator")
    amounts = parse_amounts(table[roles.amounts], choices.decimal, separator, notes)
    stamps = np.zeros(len(table), "datetime64[D]") if days is None else days
    entries = Entries(stamps, amounts, None, roles.amounts, table.index)
    if merged.keys() & set(roles.amounts):
        continued = np.stack([table.index.isin(merged.get(name, [])) for name in roles.amounts], 1)
        labels = None if roles.risk is None else table[roles.risk]
        amounts, kept = without_merged_repeats(entries, continued, labels)
        entries = entries._replace(amounts=amounts).where(kept)
        table = table[kept]
        others = others[kept]
    negatives = choices.negatives if choices.claim is None else "net"
    amounts = signs.with_signs(entries.amounts, others, negatives, notes)
    entries = entries._replace(amounts=amounts)
    kept = without_sum_row(entries, days is not None, notes)
    if days is not None:
        kept &= ~aggregates.subtotal_rows(others, amounts, notes)
    if choices.claim is None:
        aggregates.note_repeats(table, notes)
    return entries.where(kept)


def _check_needs_no_dates(table: pd.DataFrame, roles: Roles, choices: Choices) -> None:
    asks_for_dates = choices.start or choices.end or choices.reported
    if roles.risk or asks_for_dates or choices.period not in (None, DAY):
        cause = f"none were found among {listing(table.columns)}"
        if choices.date is False:
            cause = "date=False"
        raise DataError(
            f"Summing claims into periods needs dates, but {cause}. Name their column with date= "
            "(--date), or give a column a risk with columns= (--columns)."
        )


def records_of(
    table: pd.DataFrame,
    choices: Choices,
    notes: list[str],
    filled_elsewhere: Collection[Hashable] = (),
) -> Records:
    """The rows of a raw table that hold claims. Each assumption is added to `notes`.

    `filled_elsewhere` are the rows that have a value in some column that was set aside.
    """
    merged = table.attrs.pop("merged", {})
    check_no_triangle(table, choices)
    table = _upright(table, choices, notes)
    claim = None if choices.claim is None else find(table, choices.claim, "claim")
    valued = None if choices.valued is None else find(table, choices.valued, "valued")
    reported = None if choices.reported is None else find(table, choices.reported, "reported")
    keys = list(dict.fromkeys(name for name in (claim, valued, reported) if name is not None))
    parts = date_columns(table.drop(columns=keys), choices.date, notes)
    dates = list(parts.values())
    days, unit = _dates(table, parts, choices, notes) if parts else (None, None)
    table, days = without_clutter(table, dates[0] if dates else None, days, notes, filled_elsewhere)
    roles = assign_roles(table.drop(columns=[*dates, *keys]), days, choices, notes)
    if days is None:
        _check_needs_no_dates(table, roles, choices)
    others = table.drop(columns=[*dates, *keys, *roles.amounts, *filter(None, [roles.risk])])
    aggregates.check_one_unit(others, roles.amounts)

    bad = BadRows(table, choices.bad_rows == "drop")
    entries = _claim_rows(table, days, roles, others, merged, choices, notes)
    entries = _without_units(entries, table, bad)
    entries = _with_dates(entries, table[dates], bad)
    entries = _with_amounts(entries, table, bad)
    if roles.are_added:
        entries = _added(entries, choices)
    if claim is not None:
        entries = _with_claim_numbers(entries, table[claim], bad)
    if valued is not None:
        entries = _with_valuations(entries, table[valued], choices, bad, notes)
    if reported is not None:
        entries = with_reports(entries, table[reported], choices, bad, notes)
    if roles.risk is not None:
        labels = table[roles.risk]
        notes += kinds_as_risks(labels, choices)
        if len(entries.row_numbers) < len(table):
            labels = labels.loc[entries.row_numbers]
        entries = _long_entries(entries, labels, bad)
    return Records(entries, roles.amounts, others, days is not None, unit, bad)
