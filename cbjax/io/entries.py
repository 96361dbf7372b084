"""From a raw table's rows to entries: a day, a risk and an amount that can all be trusted."""

from typing import Any

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io import aggregates
from cbjax.io.choices import Choices
from cbjax.io.formats.headers import is_units, tidy
from cbjax.io.numbers import BLANKS, parse_amounts
from cbjax.io.periods import Entries, strays
from cbjax.io.roles import Roles, find, risk_labels
from cbjax.io.rows import BadRows, without_sum_row


def settle_amounts(entries: Entries, roles: Roles, choices: Choices, notes: list[str]) -> None:
    """Apply the rules for negative and blank amounts, in place."""
    values = entries.amounts
    negative = values < 0
    blank = np.isnan(values)
    if negative.any() and choices.negatives == "error":
        row, column = np.argwhere(negative)[0]
        raise DataError(
            f"Row {entries.lines[row]} has the negative amount {values[row, column]:g} in "
            f"{roles.amounts[column]!r} ({negative.sum():,} in all). For recoveries, use "
            "negatives='net' to set them against the period's claims, or negatives='ignore' "
            "(--negatives)."
        )
    if choices.negatives == "ignore":
        values[negative] = 0.0
    if choices.blanks == "zero":
        values[blank] = 0.0
    elif choices.blanks is None and blank.any():
        # A row of a ledger is a claim, so its blank amount is unknown rather than nil.
        doubtful = blank.any(0) & ~(values == 0).any(0) & (roles.risk is None)
        if doubtful.any():
            raise DataError(
                f"There are blanks and no zeros in {listing(np.array(roles.amounts)[doubtful])}, "
                "so a blank may mean no claim. Say which with blanks='zero' or blanks='missing' "
                "(--blanks)."
            )
        notes.append(
            f"{blank.sum():,} blank amounts leave their periods missing. Override with "
            "blanks='zero' (--blanks)."
        )


def _long_entries(entries: Entries, column: pd.Series, choices: Choices, bad: BadRows) -> Entries:
    risks, names = risk_labels(column)
    entries = entries._replace(risks=risks, names=names)
    unlabelled = (risks < 0) & (np.nan_to_num(entries.amounts[:, 0]) != 0)
    entries = bad.without(
        entries,
        unlabelled,
        "no risk",
        lambda line: f"Row {line} has an amount but no {column.name!r}. Fill it in.",
    )
    assert entries.risks is not None
    risks = entries.risks
    if choices.columns is not None:
        known = pd.DataFrame(columns=names)
        wanted = [names.index(find(known, name, "columns")) for name in choices.columns]
        risks = pd.Index(wanted).get_indexer(pd.Index(risks))
        names = [tidy(name) for name in choices.columns]
    return entries._replace(risks=risks, names=names).where(risks >= 0)


def within_span(entries: Entries, start: Any, end: Any, bad: BadRows, notes: list[str]) -> Entries:
    if start is not None and end is not None and start > end:
        raise DataError(f"start, {start}, is after end, {end}. Swap them.")
    inside = np.ones(len(entries.days), bool)
    inside &= True if start is None else entries.days >= start
    inside &= True if end is None else entries.days <= end
    if not inside.any():
        raise DataError(
            f"No row lies between start and end: the dates run from {entries.days.min()} to "
            f"{entries.days.max()}."
        )
    if not inside.all():
        notes.append(f"Left out {(~inside).sum():,} rows dated outside start and end.")
    kept = entries.where(inside)

    def message(line: Any) -> str:
        return (
            f"Row {line} is dated {kept.days[kept.lines.get_loc(line)]}, which stands apart from "
            "the other rows, as a slip or a placeholder does. Correct it, or set the span with "
            "start= and end= (--start, --end)."
        )

    return bad.without(kept, strays(kept.days, start is None, end is None), "a stray date", message)


def _readable(entries: Entries, table: pd.DataFrame, dates: list[str], bad: BadRows) -> Entries:
    """The entries whose date and amounts could be read."""
    cells = [tidy(cell) for cell in table.loc[entries.lines[0]]]
    units = (
        (np.arange(len(entries.days)) == 0)
        & is_units(cells)
        & (np.isnat(entries.days[0]) | np.isinf(entries.amounts[0]).any())
    )
    entries = bad.without(
        entries,
        units,
        "units",
        lambda line: (
            f"Row {line} holds units ({listing(filter(None, cells))}), not claims. Remove it."
        ),
    )

    def written(line: Any) -> str:
        return " ".join(tidy(table.at[line, name]) for name in dates).strip()

    undated = np.isnat(entries.days)
    blank = undated.copy()
    blank[undated] = [
        written(line).lower() in BLANKS for line in entries.lines[undated][:10_000]
    ] + [False] * max(undated.sum() - 10_000, 0)
    where = listing(dates)
    entries = bad.without(
        entries,
        blank,
        "no date",
        lambda line: f"Row {line} has no date: {where} is blank. Fill it in.",
    )
    advice = (
        "give date_format= (--date-format)"
        if undated.mean() > 0.5
        else "check for an impossible day"
    )
    entries = bad.without(
        entries,
        np.isnat(entries.days),
        "an unreadable date",
        lambda line: (
            f"Row {line} has {written(line)!r} in {where}, which is not a date. Correct it, or "
            f"{advice}."
        ),
    )

    def not_an_amount(line: Any) -> str:
        name = entries.names[np.isinf(entries.amounts[entries.lines.get_loc(line)]).argmax()]
        return (
            f"Column {name!r} holds {str(table.at[line, name])!r} in row {line}, which is not an "
            "amount in plain figures. Correct it, leave it blank if unknown, or check decimal= "
            "(--decimal)."
        )

    return bad.without(
        entries, np.isinf(entries.amounts).any(1), "an unreadable amount", not_an_amount
    )


def entries_of(
    table: pd.DataFrame,
    days: np.ndarray | None,
    dates: list[str],
    roles: Roles,
    choices: Choices,
    bad: BadRows,
    notes: list[str],
) -> Entries:
    others = table.drop(columns=[*dates, *roles.amounts, *filter(None, [roles.risk])])
    aggregates.check_one_unit(others, roles.amounts)
    amounts = parse_amounts(table[roles.amounts], choices.decimal, table.attrs.get("separator"))
    stamps = np.zeros(len(table), "datetime64[D]") if days is None else days
    entries = Entries(stamps, amounts, None, roles.amounts, table.index)
    kept = without_sum_row(entries, days is not None, notes)
    if days is not None:
        kept &= ~aggregates.subtotal_rows(others, amounts, notes)
    aggregates.note_repeats(table, notes)
    entries = _readable(entries.where(kept), table, dates, bad)
    if roles.risk is not None:
        column = table[roles.risk]
        return _long_entries(
            entries,
            column if len(entries.lines) == len(table) else column.loc[entries.lines],
            choices,
            bad,
        )
    if choices.columns is not None:
        return entries._replace(names=[tidy(name) for name in choices.columns])
    risks = aggregates.true_risks(entries.amounts, entries.names, False, notes)
    if len(risks) == len(entries.names):
        return entries
    return entries._replace(
        amounts=entries.amounts[:, risks], names=[entries.names[k] for k in risks]
    )
