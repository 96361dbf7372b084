"""`read_claims` and `aggregate_claims`: from a ledger or a panel to periods by risks."""

import os
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbjax.data.dates import as_day, parse_dates
from cbjax.data.formats.headers import fold, tidy
from cbjax.data.formats.sources import from_memory, read_table
from cbjax.data.numbers import parse_amounts
from cbjax.data.periods import UNITS, Entries, check_strays, into_periods
from cbjax.data.roles import TOTAL, Roles, assign_roles, date_column, find, risk_labels, sum_column
from cbjax.data.rows import without_clutter, without_sum_row
from cbjax.data.tables import with_enough_claims
from cbjax.errors import DataError, check_choice, check_count, listing, warn

_FREQUENCIES = {
    "day": "D",
    "week": "W",
    "month": "M",
    "year": "Y",
    "ms": "M",
    "me": "M",
    "ys": "Y",
    "ye": "Y",
}


@dataclass(frozen=True, kw_only=True)
class _Choices:
    date: str | None = None
    columns: Sequence[str] | None = None
    risk: str | None = None
    amount: str | None = None
    freq: str = "D"
    start: Any = None
    end: Any = None
    absent: str | None = None
    blanks: str | None = None
    negatives: str = "error"
    min_claims: int | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        freq = _FREQUENCIES.get(str(self.freq).lower(), str(self.freq).upper())
        object.__setattr__(self, "freq", freq)
        if self.columns is not None:
            object.__setattr__(
                self,
                "columns",
                [self.columns] if isinstance(self.columns, str) else list(self.columns),
            )
            if not self.columns or len(set(map(fold, self.columns))) < len(self.columns):
                raise DataError("columns must name each risk once. Correct it, or leave it out.")
        check_choice("freq", freq, UNITS)
        check_choice("absent", self.absent, (None, "zero", "missing"))
        check_choice("blanks", self.blanks, (None, "zero", "missing"))
        check_choice("negatives", self.negatives, ("error", "net", "ignore"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise DataError(
                f"timezone={self.timezone!r} is unknown. Use a name such as 'Europe/Copenhagen'."
            )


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
    if not isinstance(path, str | os.PathLike):
        raise DataError("read_claims takes a path. For a table in memory, use cb.aggregate_claims.")
    choices, notes = _Choices(**options), list[str]()
    skip_rows = None if skip_rows is None else check_count("skip_rows", skip_rows, 0)
    table = read_table(Path(path).expanduser(), sep, encoding, sheet, skip_rows, notes)
    return _aggregate(table, choices, notes)


def aggregate_claims(frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
    """Sum a ledger into a row a period and a column a risk: 0 is no claim, NaN unknown.

    What is not given is decided from the data. Each assumption is a `CbjaxWarning`, and is kept
    in the result's `attrs["notes"]`.

    Options:
        date: the column of dates. Without dates, each row is a period.
        risk, amount: the columns of a ledger with a row a claim.
        columns: the risks to keep, in order.
        freq: "D" (the default), "W", "M" or "Y".
        start, end: the first and last day covered.
        absent: whether periods without a row are "zero" or "missing".
        blanks: whether blank amounts are "zero" or "missing".
        negatives: "error" (the default), "net" them within each period, or "ignore" them.
        min_claims: leave out risks with fewer periods that have a claim.
        decimal: "." or ",".
        dayfirst, date_format: how dates are written; a format is strftime's, or "excel1904".
        timezone: where days are counted, for times with a zone. By default, as written.
    """
    if not isinstance(frame, pd.DataFrame):
        raise DataError("aggregate_claims takes a DataFrame. For a file, use cb.read_claims.")
    return _aggregate(from_memory(frame), _Choices(**options), [])


def _settle_amounts(entries: Entries, roles: Roles, choices: _Choices, notes: list[str]) -> None:
    """Apply the rules for negative and blank amounts, in place."""
    values = entries.amounts
    negative, blank = values < 0, np.isnan(values)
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


def _wide_entries(
    entries: Entries, roles: Roles, choices: _Choices, notes: list[str]
) -> tuple[Entries, Roles]:
    if choices.columns is not None:
        return entries._replace(names=[tidy(name) for name in choices.columns]), roles
    total = sum_column(entries.amounts, entries.names)
    if total is not None:
        notes.append(f"Left out {entries.names[total]!r}: it is the sum of the other columns.")
        names = [name for position, name in enumerate(entries.names) if position != total]
        return entries._replace(
            amounts=np.delete(entries.amounts, total, 1), names=names
        ), roles._replace(amounts=names)
    if len(entries.names) > 1 and (
        called := [name for name in entries.names if fold(name) in ("total", "sum")]
    ):
        raise DataError(
            f"{called[0]!r} is not the sum of the other columns. Name the risks with columns= "
            "(--columns)."
        )
    return entries, roles


def _long_entries(entries: Entries, column: pd.Series, choices: _Choices) -> Entries:
    risks, names = risk_labels(column)
    unlabelled = (risks < 0) & (np.nan_to_num(entries.amounts[:, 0]) != 0)
    if unlabelled.any():
        raise DataError(
            f"Row {entries.lines[unlabelled.argmax()]} has an amount but no {column.name!r}. Fill "
            "it in."
        )
    if choices.columns is not None:
        known = pd.DataFrame(columns=names)
        wanted = [names.index(find(known, name, "columns")) for name in choices.columns]
        risks = pd.Index(wanted).get_indexer(pd.Index(risks))
        names = [tidy(name) for name in choices.columns]
    return entries._replace(risks=risks, names=names).where(risks >= 0)


def _within_span(entries: Entries, start: Any, end: Any, notes: list[str]) -> Entries:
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
    entries = entries.where(inside)
    check_strays(entries, start is None, end is None)
    return entries


def _aggregate(table: pd.DataFrame, choices: _Choices, notes: list[str]) -> pd.DataFrame:
    separator = table.attrs.get("separator")
    date = date_column(table) if choices.date is None else find(table, choices.date, "date")
    days = (
        None
        if date is None
        else parse_dates(
            table[date], choices.dayfirst, choices.date_format, choices.timezone, notes
        )
    )
    table, days = without_clutter(table, date, days, notes)
    roles = assign_roles(table, date, choices.columns, choices.risk, choices.amount, notes)
    if days is None and (roles.risk or choices.start or choices.end or choices.freq != "D"):
        raise DataError(
            f"No dates were found among {listing(table.columns)}. Name their column with date= "
            "(--date)."
        )
    amounts = parse_amounts(table[roles.amounts], choices.decimal, separator)
    stamps = np.zeros(len(table), "datetime64[D]") if days is None else days
    entries = Entries(stamps, amounts, None, roles.amounts, table.index)
    entries = entries.where(kept := without_sum_row(entries, days is not None, notes))
    if np.isnat(entries.days).any():
        line = entries.lines[np.isnat(entries.days).argmax()]
        raise DataError(
            f"Row {line} has {tidy(table[date].loc[line])!r} in {date!r}, which is not a date "
            "like the others. Correct it, or give date_format= (--date-format)."
        )
    if roles.risk is None:
        entries, roles = _wide_entries(entries, roles, choices, notes)
    else:
        entries = _long_entries(entries, table[roles.risk][kept], choices)

    start, end = as_day("start", choices.start), as_day("end", choices.end, last=True)
    if days is not None:
        entries = _within_span(entries, start, end, notes)
    _settle_amounts(entries, roles, choices, notes)
    if days is None:
        notes.append("There are no dates, so each row is taken as one period.")
        claims = pd.DataFrame(entries.amounts, columns=entries.names)
    else:
        claims = into_periods(entries, choices.freq, start, end, choices.absent, notes)
    suspect = roles.risk and choices.columns is None and any(map(TOTAL.fullmatch, entries.names))
    if suspect and (total := sum_column(claims.to_numpy(), entries.names)) is not None:
        notes.append(f"Left out {entries.names[total]!r}: it is the sum of the other risks.")
        claims = claims.drop(columns=entries.names[total])
    if choices.negatives == "net":
        # What is left of a claim that was recovered in full is rounding, not a tiny claim.
        rounding = 1e-13 * np.nanmax(np.abs(entries.amounts))
        if below := int((claims < -rounding).sum().sum()):
            notes.append(f"{below:,} cells net to less than zero, and count as no claim.")
        claims = claims.mask(claims <= rounding, 0.0)
    for note in notes:
        warn(note)
    if choices.min_claims is not None:
        claims = with_enough_claims(claims, check_count("min_claims", choices.min_claims, 0))
    claims.attrs["notes"] = notes
    return claims
