"""From a raw table to its rows of claims, each with a date, a risk and an amount to trust."""

import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.read.account import IN_THE_FILE, Account, Line
from cbjax.read.applying.claims import read_claim_numbers
from cbjax.read.applying.reports import read_reports
from cbjax.read.applying.reversals import cancel_reversals, negate_credits
from cbjax.read.applying.sums import leave_out_sum_rows
from cbjax.read.cells.dates import dates_in, read_dates
from cbjax.read.cells.numbers import read_amounts
from cbjax.read.cells.text import BROKEN_CELL, fold, matches, risk_labels, tidy
from cbjax.read.doubts.units import check_not_debit_and_credit, dash_notes
from cbjax.read.entries import Entries
from cbjax.read.formats.headers import RawTable, is_units
from cbjax.read.options import Options
from cbjax.read.schema import Layout

IF_NO_RISK = " If the column is no risk, name the risks with columns=."


def _leave_out_clutter(account: Account, is_dated: bool, filled: Collection[Hashable]) -> None:
    """Blank rows, repeated headers, rules and footnotes: rows with neither date nor amount."""
    table, entries = account.cells, account.entries
    is_bare = ~np.isfinite(entries.amounts).any(1)
    is_bare |= entries.without_claim & is_dated  # A rule of dashes reads as zeros.
    is_bare &= np.isnat(entries.days) if is_dated else ~table.index.isin(filled)
    bare = table[is_bare]
    is_clutter = bare.isna().all(axis=1).to_numpy(copy=True)
    is_at_foot = np.flatnonzero(is_bare) > np.flatnonzero(~is_bare).max(initial=-1)
    # Past a few thousand such rows the dates are simply unreadable, which is reported next.
    for place in np.flatnonzero(~is_clutter)[-5000:]:
        cells = list(map(fold, bare.iloc[place]))
        written = list(filter(None, cells))
        is_note = is_at_foot[place] and len(written) == 1 < len(cells)
        is_clutter[place] = (
            (is_note and bool(re.search(r"[^\W\d]{4}", written[0])))
            or all(re.fullmatch(r"([`=_*~-])\1{2,}", cell) for cell in written)
            or cells == list(map(fold, table.columns))
        )
    is_bare[is_bare] = is_clutter
    if is_bare.all():
        raise DataError("There are no rows of claims. Check the export.")
    account.change("Left out: blank rows, headings and notes", entries.where(~is_bare))


def _count_merged_once(account: Account, merged: Mapping[str, pd.Index], risk: str | None) -> None:
    entries = account.entries
    marks = np.stack([entries.row_numbers.isin(merged.get(name, [])) for name in entries.names], 1)
    continues = marks.any(1)
    same = entries.days.view(np.int64) == np.roll(entries.days.view(np.int64), 1)
    if risk is not None:
        codes = risk_labels(account.column(risk))[0]
        same &= (codes == np.roll(codes, 1)) | (codes < 0)
    if (continues & ~same).any():
        raise DataError(
            f"Row {entries.row_numbers[np.argmax(continues & ~same)]} shares a merged amount with "
            "the row above, but has another date or risk. Give each row its own amount."
        )
    adds_nothing = continues & (marks | np.isnan(entries.amounts)).all(1)
    once = entries._replace(amounts=np.where(marks, 0.0, entries.amounts)).where(~adds_nothing)
    account.change("Merged cells, counted once", once)


def _refuse_unreadable(account: Account, layout: Layout) -> None:
    entries = account.entries
    is_unreadable = np.isnat(entries.days) | np.isinf(entries.amounts).any(1)
    if is_unreadable[0] and is_units(list(map(tidy, account.cells.loc[entries.row_numbers[0]]))):
        message = "Row {row} holds units ({cell}), not claims. Remove it."
        account.refuse(np.arange(len(is_unreadable)) == 0, "units", message, *account.cells)
    dates = list(layout.dates.values())
    # Where many rows fail, the fault lies in the reading, and dropping them would lose claims.
    few = np.isnat(entries.days).sum() <= max(0.2 * len(entries.days), 3)
    is_blank = np.isnat(account.entries.days) & account.rows(dates).isna().all(axis=1).to_numpy()
    message = "Row {row} has no date: {column} is blank. Fill it in."
    account.refuse(is_blank, "no date", message, *dates, may_drop=few)
    message = "Row {row} has {cell} in {column}, which is not a date. Correct it, or "
    message += "check for an impossible day." if few else "give date_format=."
    is_undated = np.isnat(account.entries.days)
    account.refuse(is_undated, "an unreadable date", message, *dates, may_drop=few)
    for place in np.flatnonzero(np.isinf(account.entries.amounts).any(0)):
        name = layout.amounts[place]
        bad = np.isinf(account.entries.amounts[:, place])
        message = "Column {column} holds {cell} in row {row}, which is not a plain amount. "
        if matches(account.column(name)[bad], r"(?i).*\d ?(mm?|b)\b.*").any():
            message += "M may be a thousand or a million, so write it in full, or as k, mn or bn."
        else:
            message += "Correct it, leave it blank if unknown, or check decimal=."
            message += IF_NO_RISK * (len(layout.amounts) > 1)
        # The row is a claim, of whatever amount, so to drop it would understate the total.
        account.refuse(bad, "an unreadable amount", message, name, may_drop=False)
    for name in filter(None, (layout.risk, layout.keys.get("claim"))):
        message = "Row {row} has {cell} in {column}. Correct it."
        account.refuse(matches(account.column(name), BROKEN_CELL), "an error", message, name)


def _add_amounts(account: Account) -> None:
    entries = account.entries
    check_not_debit_and_credit(entries.names)
    blank = np.isnan(entries.amounts)
    in_part = blank & ~blank.all(1, keepdims=True)
    if account.options.blanks is None and in_part.any():
        row, column = np.argwhere(in_part)[0]
        raise DataError(
            f"Row {entries.row_numbers[row]} has no {entries.names[column]!r} to add to its other "
            "amounts. Say whether a blank is nothing or unknown, with blanks='zero' or 'missing'."
        )
    amounts = np.where(blank & (account.options.blanks == "zero"), 0.0, entries.amounts)
    sums = amounts.sum(1, keepdims=True)
    is_half = np.isclose(2 * np.nan_to_num(amounts), np.nan_to_num(sums), rtol=1e-3).all(0)
    if len(entries.names) > 2 and is_half.sum() == 1:
        total = entries.names[is_half.argmax()]
        raise DataError(f"{total!r} is the sum of the other amounts. Give amount= that, or them.")
    sums[np.abs(sums) <= 1e-13 * np.abs(amounts).sum(1, keepdims=True)] = 0.0
    added = entries._replace(amounts=sums, names=[" + ".join(entries.names)])
    account.change("Left out: amounts beside a blank", added)


def _read_risks(account: Account, name: str) -> None:
    risks, names = risk_labels(account.column(name))
    account.entries = account.entries._replace(risks=risks, names=names)
    is_nothing = (risks < 0) & account.entries.without_claim
    account.leave_out(is_nothing, "no risk or amount")
    message = "Row {row} has an amount but no {column}. Fill it in."
    account.refuse(risks[~is_nothing] < 0, "no risk", message, name)


def read_rows(
    raw: RawTable, layout: Layout, options: Options, notes: list[str], filled: Collection[Hashable]
) -> Account:
    """Read a table as its layout says. `filled` are the rows with a value in a column set aside."""
    table = raw.cells
    days = np.zeros(len(table), "datetime64[D]")
    if layout.dates:
        days = dates_in(table, layout.dates, layout.styles, options.timezone, notes).days
    amounts = read_amounts(table[layout.amounts], layout.decimal, notes)
    entries = Entries(days, amounts, None, layout.amounts, table.index)
    account = Account(options, table, entries, notes, [Line(IN_THE_FILE, len(days), entries.total)])

    def days_in(name: str) -> np.ndarray:
        return read_dates(account.column(name), layout.styles[name], options.timezone, notes).days

    _leave_out_clutter(account, bool(layout.dates), filled)
    if raw.merged.keys() & set(layout.amounts):
        _count_merged_once(account, raw.merged, layout.risk)
    if layout.signs is not None:
        negate_credits(account, layout.signs)
    # What the user has chosen by name is neither a total nor a reversal.
    chosen = [*filter(options.filters_by, table), layout.risk if options.columns else None]
    labels = [str(name) for name in table if name not in (*layout.amounts, *chosen)]
    leave_out_sum_rows(account, labels, layout)
    _refuse_unreadable(account, layout)
    if layout.are_added:
        _add_amounts(account)
    elif len(layout.amounts) == 1 and (layout.risk or layout.numbers):
        notes += dash_notes(account.column(layout.amounts[0]), account.rows(layout.others))
    if layout.risk is not None:
        _read_risks(account, layout.risk)
    if "claim" in layout.keys:
        read_claim_numbers(account, layout.keys["claim"])
    if name := layout.keys.get("valued"):
        valued = days_in(name)
        account.entries = account.entries._replace(valued=valued)
        message = "Row {row} has {cell} in {column}, which is no date or age. Correct it."
        account.refuse(np.isnat(valued), "no valuation date", message, name)
    elif layout.dates:
        kinds = [name for name in labels if name in layout.others and name != layout.numbers]
        cancel_reversals(account, kinds, layout.numbers)
    if name := layout.keys.get("reported"):
        read_reports(account, name, days_in(name))
    return account
