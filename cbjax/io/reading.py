"""`read_claims` and `aggregate_claims`: from a ledger or a panel to periods by risks."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.data.tables import with_enough_claims
from cbjax.errors import DataError, check_count, listing, warn
from cbjax.io import aggregates
from cbjax.io.choices import Choices
from cbjax.io.dates import Dates, as_day, join_dates, parse_dates
from cbjax.io.entries import entries_of, settle_amounts, within_span
from cbjax.io.formats.headers import has_dates_across, with_names
from cbjax.io.formats.sources import from_memory, read_table
from cbjax.io.numbers import with_numbers
from cbjax.io.periods import Calendar, Entries, into_periods
from cbjax.io.roles import assign_roles, date_columns
from cbjax.io.rows import BadRows, without_clutter


class Reading(NamedTuple):
    """The claims, and other columns of the file. Those have a row for each row that was read,
    indexed by its row of the claims and, in a ledger, also by its risk."""

    claims: pd.DataFrame
    beside: pd.DataFrame


def read_file(path: Any, beside: Collection[str], **options: Any) -> Reading:
    """`read_claims`, which also sets aside any columns with these names."""
    if not isinstance(path, str | os.PathLike):
        raise DataError("read_claims takes a path. For a table in memory, use cb.aggregate_claims.")
    sep, encoding, sheet, skip_rows = (
        options.pop(name, None) for name in ("sep", "encoding", "sheet", "skip_rows")
    )
    choices = Choices(**options)
    notes = list[str]()
    skip_rows = None if skip_rows is None else check_count("skip_rows", skip_rows, 0)
    table = read_table(
        Path(path).expanduser(), sep, encoding, sheet, skip_rows, notes, choices.is_text
    )
    return _aggregate(table, choices, notes, [name for name in table.columns if name in beside])


def read_claims(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_rows: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read CSV, TSV (also compressed), Excel, Parquet, .rda or .rds into periods by risks.

    The separator, encoding, sheet (or R object) and number of rows above the header are found
    from the file unless given. The other options are those of `aggregate_claims`.
    """
    return read_file(
        path, (), sep=sep, encoding=encoding, sheet=sheet, skip_rows=skip_rows, **options
    ).claims


def aggregate_claims(frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
    """Sum a ledger into a row a period and a column a risk: 0 is no claim, NaN unknown.

    What is not given is decided from the data. Each assumption is a `CbjaxWarning`, and is kept
    in the result's `attrs["notes"]`.

    Options:
        date: the column of dates, or a list such as ["year", "month", "day"]. With False, or
            without dates, each row stays a row, as for policy-years.
        risk, amount: the columns of a ledger with a row a claim.
        columns: the risks to keep, in order.
        freq: "D", "W", "M", "Q" or "Y". By default, the period that the dates name.
        start, end: the first and last day covered.
        absent: whether periods without a row are "zero" or "missing".
        blanks: whether blank amounts are "zero" or "missing".
        negatives: "error" (the default), "net" them within each period, or "ignore" them.
        min_claims: leave out risks with fewer periods that have a claim.
        decimal: "." or ",".
        dayfirst, date_format: how dates are written; a format is strftime's, or "excel1904".
        timezone: where days are counted, for times with a zone. By default, as written.
        bad_rows: "error" (the default), or "drop" rows with a bad date, risk or amount, which
            are then listed in the result's `attrs["dropped"]`.
    """
    if not isinstance(frame, pd.DataFrame):
        raise DataError("aggregate_claims takes a DataFrame. For a file, use cb.read_claims.")
    return _aggregate(from_memory(frame), Choices(**options), [], []).claims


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


def _beside(
    columns: pd.DataFrame, entries: Entries, periods: pd.Index, choices: Choices
) -> pd.DataFrame:
    rows = with_numbers(columns.loc[entries.lines], choices.decimal)
    risks = "" if entries.risks is None else np.array(entries.names)[entries.risks]
    return rows.set_axis(
        pd.MultiIndex.from_frame(
            pd.DataFrame({"period": periods, "day": entries.days, "risk": risks})
        )
    )


def _aggregate(
    table: pd.DataFrame, choices: Choices, notes: list[str], beside: list[str]
) -> Reading:
    aside = table[beside]
    table = _upright(table.drop(columns=beside) if beside else table, choices, notes)
    columns = date_columns(table, choices.date, notes)
    days, unit = _dates(table, columns, choices, notes) if columns else (None, None)
    dates = list(columns.values())
    date = dates[0] if dates else None
    table, days = without_clutter(table, date, days, notes)
    roles = assign_roles(
        table.drop(columns=dates[1:]), date, choices.columns, choices.risk, choices.amount, notes
    )
    if days is None and (
        roles.risk or choices.start or choices.end or choices.freq not in (None, "D")
    ):
        cause = (
            "date=False"
            if choices.date is False
            else f"none were found among {listing(table.columns)}"
        )
        raise DataError(
            f"Summing claims into periods needs dates, but {cause}. Name their column with date= "
            "(--date), or give a column a risk with columns= (--columns)."
        )
    bad = BadRows(table, choices.bad_rows == "drop")
    entries = entries_of(table, days, dates, roles, choices, bad, notes)
    start = as_day("start", choices.start)
    end = as_day("end", choices.end, last=True)
    if days is not None:
        entries = within_span(entries, start, end, bad, notes)
    settle_amounts(
        entries, roles if roles.risk else roles._replace(amounts=entries.names), choices, notes
    )
    if days is None:
        if choices.date is not False:
            notes.append("There are no dates, so each row is taken as one period.")
        claims = pd.DataFrame(entries.amounts, columns=entries.names)
        periods = claims.index.copy
    else:
        claims, periods = into_periods(
            entries, Calendar(choices.freq, unit, start, end, choices.absent), notes
        )
    if roles.risk and choices.columns is None:
        claims = claims.iloc[
            :, aggregates.true_risks(claims.to_numpy(), entries.names, True, notes)
        ]
    if choices.negatives == "net":
        # What is left of a claim that was recovered in full is rounding, not a tiny claim.
        rounding = 1e-13 * np.nanmax(np.abs(entries.amounts))
        if below := int((claims < -rounding).sum().sum()):
            notes.append(f"{below:,} cells net to less than zero, and count as no claim.")
        claims = claims.mask(claims <= rounding, 0.0)
    notes += bad.notes()
    for note in notes:
        warn(note)
    if choices.min_claims is not None:
        claims = with_enough_claims(claims, check_count("min_claims", choices.min_claims, 0))
    claims.attrs = {"notes": notes} | ({"dropped": bad.dropped} if bad.drop else {})
    return Reading(
        claims, _beside(aside, entries, periods(), choices) if beside else pd.DataFrame()
    )
