"""`read_claims` and `aggregate_claims`: from a ledger or a panel to periods by risks."""

from collections.abc import Iterable, Mapping

import pandas as pd

from cbjax.errors import DataError, warn
from cbjax.io.choices import (
    AmountColumns,
    BadRowRule,
    Bound,
    Choices,
    DateColumns,
    DecimalMark,
    Negatives,
    Paths,
    RiskColumn,
    Sheets,
    ZeroOrMissing,
)
from cbjax.io.steps import Reading, read_files, read_frame


def _totals(reading: Reading) -> pd.DataFrame:
    if reading.records.as_at is not None:
        warn(
            "These totals are of the claims reported so far. To allow for the others, fit the "
            "ledger itself, from cb.read_ledger or cb.Ledger."
        )
    return reading.totals


def read_claims(
    path: Paths,
    *,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: Sheets = None,
    skip_rows: int | None = None,
    date: DateColumns = None,
    risk: RiskColumn = None,
    amount: AmountColumns = None,
    claim: str | None = None,
    valued: str | None = None,
    reported: str | None = None,
    as_at: Bound = None,
    where: Mapping[str, object] | None = None,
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
            A list of files is read as one.
        sep: The character between the fields of a text file.
        encoding: The encoding of a text file, such as "cp1251".
        sheet: The sheet of a workbook, or the object in an R data file. A list is read as one.
        skip_rows: The number of rows above the header.
        date: The column of dates, or a list of their parts such as ["year", "month", "day"]. With
            False, or if there are no dates, each row stays a row, as policy-years should.
        risk: In a table with one row per claim, the column that names the claim's risk. With
            False, no column does.
        amount: In a table with one row per claim, the column of amounts. A list of columns,
            such as ["Paid", "Reserve"], is added.
        claim: The column of claim numbers. A claim's rows are then netted, at its first date.
        valued: With `claim`, the column of valuation dates. The rows are then snapshots, and each
            claim's latest counts.
        reported: The column of the dates on which the claims were reported, or settled. A fit to
            the `Ledger` then allows for the claims that are not yet in.
        as_at: With `reported`, the last day whose reports are in. By default, that of the last.
        where: The rows to read, as a value or a list of values by column, such as
            {"Status": ["Open", "Closed"]}.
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
    reading = read_files(
        path,
        sep=sep,
        encoding=encoding,
        sheet=sheet,
        skip_rows=skip_rows,
        date=date,
        risk=risk,
        amount=amount,
        claim=claim,
        valued=valued,
        reported=reported,
        as_at=as_at,
        where=where,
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
    return _totals(reading)


def aggregate_claims(
    frame: pd.DataFrame,
    *,
    date: DateColumns = None,
    risk: RiskColumn = None,
    amount: AmountColumns = None,
    claim: str | None = None,
    valued: str | None = None,
    reported: str | None = None,
    as_at: Bound = None,
    where: Mapping[str, object] | None = None,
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
        risk: In a table with one row per claim, the column that names the claim's risk. With
            False, no column does.
        amount: In a table with one row per claim, the column of amounts. A list of columns,
            such as ["Paid", "Reserve"], is added.
        claim: The column of claim numbers. A claim's rows are then netted, at its first date.
        valued: With `claim`, the column of valuation dates. The rows are then snapshots, and each
            claim's latest counts.
        reported: The column of the dates on which the claims were reported, or settled. A fit to
            the `Ledger` then allows for the claims that are not yet in.
        as_at: With `reported`, the last day whose reports are in. By default, that of the last.
        where: The rows to read, as a value or a list of values by column, such as
            {"Status": ["Open", "Closed"]}.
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
        claim=claim,
        valued=valued,
        reported=reported,
        as_at=as_at,
        where=where,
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
    return _totals(read_frame(frame, choices))
