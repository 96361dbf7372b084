"""`read_claims` and `aggregate_claims`: from a ledger or a panel to periods by risks.

There are three steps. `formats` gives a raw table, `records` finds its individual claims, and
`periods` sums them.
"""

import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.data.tables import with_enough_claims
from cbjax.errors import DataError, check_count, warn
from cbjax.io import aggregates
from cbjax.io.choices import (
    BadRowRule,
    Bound,
    Choices,
    DateColumns,
    DecimalMark,
    Negatives,
    ZeroOrMissing,
)
from cbjax.io.entries import Entries
from cbjax.io.formats.sources import from_memory, read_table
from cbjax.io.numbers import with_numbers
from cbjax.io.periods import Sums, into_periods
from cbjax.io.records import Records, records_of


class Reading(NamedTuple):
    """A file's claims, and some of its other columns.

    Attributes:
        claims: The table of periods by risks.
        beside: The other columns, with one row for each row that was read. The index gives that
            row's period, its day and, in a file with one row per claim, its risk.
    """

    claims: pd.DataFrame
    beside: pd.DataFrame


def read_claims(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_rows: int | None = None,
    date: DateColumns = None,
    risk: str | None = None,
    amount: str | None = None,
    columns: Iterable[str] | None = None,
    freq: str | None = None,
    start: Bound = None,
    end: Bound = None,
    absent: ZeroOrMissing = None,
    blanks: ZeroOrMissing = None,
    negatives: Negatives = "error",
    min_claims: int | None = None,
    decimal: DecimalMark = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    bad_rows: BadRowRule = "error",
) -> pd.DataFrame:
    r"""Read a file of claims into the table of periods by risks that `fit` takes.

    The file may have a row per claim, per event or per period. Whatever is not given is decided
    from the file.

    Args:
        path: A CSV or TSV file, which may be compressed, or an Excel, Parquet, .rda or .rds file.
        sep: The character between the fields of a text file.
        encoding: The encoding of a text file, such as "cp1251".
        sheet: The sheet of a workbook, or the object in an R data file.
        skip_rows: The number of rows above the header.
        date: The column of dates, or a list of their parts such as ["year", "month", "day"]. With
            False, or if there are no dates, each row stays a row, as policy-years should.
        risk: In a table with one row per claim, the column that names the claim's risk.
        amount: In a table with one row per claim, the column of amounts.
        columns: The risks to keep, in order: columns of amounts, or labels in the `risk` column.
        freq: The period to sum by: "D", "W" (from Monday), "M", "Q" or "Y". Add where it ends for
            another calendar, as in "W-FRI", "Q-FEB" or "Y-JUN". By default it is the period that
            the dates keep to.
        start: The first day covered, such as "1980-01-01", or a year or month that starts on it.
        end: The last day covered, or a year or month that ends on it.
        absent: Whether a period without a row had no claim ("zero") or was not observed
            ("missing").
        blanks: Whether a blank amount is no claim ("zero") or unknown ("missing").
        negatives: Whether negative amounts and credits are an "error", are set against the period's
            claims ("net"), or are left out ("ignore").
        min_claims: Leave out the risks that have a claim in fewer periods than this.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is 1 February.
        date_format: How dates are written: a `strftime` format, "excel" or "excel1904".
        timezone: Where days are counted for times that carry a zone, such as "Europe/Oslo". By
            default each day is taken as written.
        bad_rows: Whether a row with an unreadable date, risk or amount is an "error", or is left
            out ("drop") and listed in the result's `attrs["dropped"]`.

    Returns:
        A table with one row per period and one column per risk, in which 0 is no claim and NaN is
        unknown. Each assumption is a `CbjaxWarning`, and is kept in the table's `attrs["notes"]`.

    Raises:
        DataError: If the claims cannot be read, or can be read in two ways. The message names the
            cause and the remedy.

    Examples:
        >>> import pathlib, tempfile
        >>> import cbjax as cb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "claims.csv")
        ...     _ = path.write_text("Date;Fire;Theft\n30.01.2024;1.250,50;0\n31.01.2024;0;80\n")
        ...     claims = cb.read_claims(path)
        >>> claims.to_dict("list")
        {'Fire': [1250.5, 0.0], 'Theft': [0.0, 80.0]}
    """
    reading = read_file(
        path,
        (),
        sep=sep,
        encoding=encoding,
        sheet=sheet,
        skip_rows=skip_rows,
        date=date,
        risk=risk,
        amount=amount,
        columns=columns,
        freq=freq,
        start=start,
        end=end,
        absent=absent,
        blanks=blanks,
        negatives=negatives,
        min_claims=min_claims,
        decimal=decimal,
        dayfirst=dayfirst,
        date_format=date_format,
        timezone=timezone,
        bad_rows=bad_rows,
    )
    return reading.claims


def aggregate_claims(
    frame: pd.DataFrame,
    *,
    date: DateColumns = None,
    risk: str | None = None,
    amount: str | None = None,
    columns: Iterable[str] | None = None,
    freq: str | None = None,
    start: Bound = None,
    end: Bound = None,
    absent: ZeroOrMissing = None,
    blanks: ZeroOrMissing = None,
    negatives: Negatives = "error",
    min_claims: int | None = None,
    decimal: DecimalMark = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    bad_rows: BadRowRule = "error",
) -> pd.DataFrame:
    """Sum a DataFrame of claims into the table of periods by risks that `fit` takes.

    Whatever is not given is decided from the data.

    Args:
        frame: One row per claim, per event or per period. Its dates may be its index.
        date: The column of dates, or a list of their parts such as ["year", "month", "day"]. With
            False, or if there are no dates, each row stays a row, as policy-years should.
        risk: In a table with one row per claim, the column that names the claim's risk.
        amount: In a table with one row per claim, the column of amounts.
        columns: The risks to keep, in order: columns of amounts, or labels in the `risk` column.
        freq: The period to sum by: "D", "W" (from Monday), "M", "Q" or "Y". Add where it ends for
            another calendar, as in "W-FRI", "Q-FEB" or "Y-JUN". By default it is the period that
            the dates keep to.
        start: The first day covered, such as "1980-01-01", or a year or month that starts on it.
        end: The last day covered, or a year or month that ends on it.
        absent: Whether a period without a row had no claim ("zero") or was not observed
            ("missing").
        blanks: Whether a blank amount is no claim ("zero") or unknown ("missing").
        negatives: Whether negative amounts and credits are an "error", are set against the period's
            claims ("net"), or are left out ("ignore").
        min_claims: Leave out the risks that have a claim in fewer periods than this.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is 1 February.
        date_format: How dates are written: a `strftime` format, "excel" or "excel1904".
        timezone: Where days are counted for times that carry a zone, such as "Europe/Oslo". By
            default each day is taken as written.
        bad_rows: Whether a row with an unreadable date, risk or amount is an "error", or is left
            out ("drop") and listed in the result's `attrs["dropped"]`.

    Returns:
        A table with one row per period and one column per risk, in which 0 is no claim and NaN is
        unknown. Each assumption is a `CbjaxWarning`, and is kept in the table's `attrs["notes"]`.

    Raises:
        DataError: If the claims cannot be read, or can be read in two ways. The message names the
            cause and the remedy.

    Examples:
        >>> import pandas as pd
        >>> import cbjax as cb
        >>> ledger = pd.DataFrame(
        ...     {
        ...         "day": ["2024-01-30", "2024-01-30", "2024-02-01"],
        ...         "line": ["Motor", "Home", "Motor"],
        ...         "paid": [1250.0, 310.5, 80.0],
        ...     }
        ... )
        >>> claims = cb.aggregate_claims(ledger, risk="line", amount="paid", absent="zero")
        >>> claims["Motor"].tolist()
        [1250.0, 0.0, 80.0]
    """
    if not isinstance(frame, pd.DataFrame):
        raise DataError("aggregate_claims takes a DataFrame. For a file, use cb.read_claims.")
    choices = Choices(
        date=date,
        risk=risk,
        amount=amount,
        columns=columns,
        freq=freq,
        start=start,
        end=end,
        absent=absent,
        blanks=blanks,
        negatives=negatives,
        min_claims=min_claims,
        decimal=decimal,
        dayfirst=dayfirst,
        date_format=date_format,
        timezone=timezone,
        bad_rows=bad_rows,
    )
    notes: list[str] = []
    records = records_of(from_memory(frame), choices, notes)
    return totals_of(records, choices, notes).table


def read_file(
    path: str | os.PathLike[str],
    beside: Collection[str],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_rows: int | None = None,
    **options: Any,
) -> Reading:
    """`read_claims`, which also sets aside any columns whose names are in `beside`."""
    if not isinstance(path, str | os.PathLike):
        raise DataError("read_claims takes a path. For a table in memory, use cb.aggregate_claims.")
    choices = Choices(**options)
    notes: list[str] = []
    skip_rows = None if skip_rows is None else check_count("skip_rows", skip_rows, 0)
    table = read_table(
        Path(path).expanduser(), sep, encoding, sheet, skip_rows, notes, choices.is_text
    )
    aside = [name for name in table.columns if name in beside]
    filled = table[aside].dropna(how="all").index if aside else ()
    records = records_of(table.drop(columns=aside), choices, notes, filled)
    sums = totals_of(records, choices, notes)
    if not aside:
        return Reading(sums.table, pd.DataFrame())
    return Reading(sums.table, _beside(table[aside], records.entries, sums.labels, choices))


def _beside(
    columns: pd.DataFrame, entries: Entries, periods: np.ndarray, choices: Choices
) -> pd.DataFrame:
    rows = with_numbers(columns.loc[entries.row_numbers], choices.decimal)
    risks = "" if entries.risks is None else np.array(entries.names)[entries.risks]
    keys = pd.DataFrame({"period": periods, "day": entries.days, "risk": risks})
    return rows.set_axis(pd.MultiIndex.from_frame(keys))


def _netted(claims: pd.DataFrame, entries: Entries, notes: list[str]) -> pd.DataFrame:
    # What is left of a claim that was recovered in full is rounding, not a tiny claim.
    rounding = 1e-13 * np.nanmax(np.abs(entries.amounts))
    if below := int((claims < -rounding).sum().sum()):
        notes.append(f"{below:,} cells net to less than zero, and count as no claim.")
    return claims.mask(claims <= rounding, 0.0)


def totals_of(records: Records, choices: Choices, notes: list[str]) -> Sums:
    """The records summed by period and risk. This also issues all the `notes` as warnings."""
    entries = records.entries
    if records.dated:
        claims, labels = into_periods(records, choices, notes)
    else:
        if choices.date is not False:
            notes.append("There are no dates, so each row is taken as one period.")
        claims = pd.DataFrame(entries.amounts, columns=entries.names)
        labels = np.arange(len(claims))
    if entries.risks is not None and choices.columns is None:
        risks = aggregates.true_risks(claims.to_numpy(), entries.names, True, notes)
        claims = claims.iloc[:, risks]
    if choices.negatives == "net":
        claims = _netted(claims, entries, notes)
    notes += records.bad_rows.notes()
    for note in notes:
        warn(note)
    if choices.min_claims is not None:
        claims = with_enough_claims(claims, check_count("min_claims", choices.min_claims, 0))
    claims.attrs = {"notes": notes}
    if records.bad_rows.drop:
        claims.attrs["dropped"] = records.bad_rows.dropped
    return Sums(claims, labels)
