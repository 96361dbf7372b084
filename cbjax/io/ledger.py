"""`Ledger` and `read_ledger`: claims one at a time, with the periods that they cover."""

from functools import cached_property
from typing import TypeAlias, Unpack

import pandas as pd

from cbjax.data.claim_list import ClaimList, Source
from cbjax.data.tables import as_table
from cbjax.errors import DataError
from cbjax.hints import Claims
from cbjax.io.choices import (
    AmountColumns,
    Bound,
    Choices,
    DateColumns,
    FileOptions,
    Paths,
    RiskColumn,
    RowOptions,
)
from cbjax.io.inflation import Inflation, indexed
from cbjax.io.listing import Places, claim_list
from cbjax.io.steps import Reading, read_files, read_frame


class Ledger:
    """Claims one at a time, from a DataFrame. For a file, use `read_ledger`.

    Args:
        frame: One row per claim, or several with `claim`. Its dates may be its index.
        date: The column of dates, or a list of their parts such as ["year", "month", "day"].
        risk: The column that names each claim's risk. Without it, the `amount` is of one risk.
        amount: The column of amounts. A list of columns, such as ["Paid", "Reserve"], is added.
            Without it, the columns' roles are decided from the data.
        start: The first day covered, such as "1980-01-01", or a year or month that starts on it.
        end: The last day covered, or a year or month that ends on it.
        freq: The period of the totals: "D", "W", "M", "Q" or "Y". By default it is the period that
            the dates keep to.
        **options: Any other options of `aggregate_claims`, such as `claim`, `where` and `reported`.

    Examples:
        >>> import pandas as pd
        >>> import cbjax as cb
        >>> payments = pd.DataFrame(
        ...     {
        ...         "number": ["A1", "A2", "A1"],
        ...         "day": ["2024-01-30", "2024-01-31", "2024-01-30"],
        ...         "paid": [1250.0, 80.0, -250.0],
        ...     }
        ... )
        >>> ledger = cb.Ledger(payments, date="day", amount="paid", claim="number")
        >>> ledger.claims["amount"].tolist()
        [1000.0, 80.0]
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        date: DateColumns = None,
        risk: RiskColumn = None,
        amount: AmountColumns = None,
        start: Bound = None,
        end: Bound = None,
        freq: str | None = None,
        **options: Unpack[RowOptions],
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError("Ledger takes a DataFrame. For a file, use cb.read_ledger.")
        if risk is None and amount is not None:
            risk = False
        choices = Choices(
            date=date, risk=risk, amount=amount, start=start, end=end, freq=freq, **options
        )
        self._reading = read_frame(frame, choices)

    @property
    def claims(self) -> pd.DataFrame:
        """One row per claim, in order of date, with the columns `date`, `risk` and `amount`.

        The index is each claim's row in the source. With `claim`, a column of that name has the
        claim numbers, and likewise with `reported`. A claim that was
        closed without payment has the amount 0.
        """
        return self._claims.copy()

    @cached_property
    def _places(self) -> Places:
        return Places.of(self._reading)

    @cached_property
    def _claims(self) -> pd.DataFrame:
        records = self._reading.records
        rows, risks, amounts = self._places
        entries = records.entries
        columns = {
            "date": entries.days[rows].astype("datetime64[s]") if records.dated else pd.NaT,
            "risk": pd.Categorical.from_codes(risks, self._reading.totals.columns),
            "amount": amounts,
        }
        if entries.claim_numbers is not None:
            columns["claim"] = entries.claim_numbers[rows]
        if entries.reported is not None:
            columns["reported"] = entries.reported[rows].astype("datetime64[s]")
        return pd.DataFrame(columns, entries.row_numbers[rows].rename("row"))

    def totals(self) -> pd.DataFrame:
        """Sum the claims by period and risk.

        Returns:
            A table that `fit` takes too, with one row per period and one column per risk. Its
            `attrs["notes"]` lists what was assumed in reading.
        """
        return self._reading.totals.copy()

    def indexed(self, inflation: Inflation) -> "Ledger":
        """Bring every claim to the money of the ledger's last date.

        Thresholds and treaties are then in that money. Limits and floors move with their claims.

        Args:
            inflation: A yearly rate, such as 0.04. Or a price index: a Series by date, period or
                year, in which each value holds until the next. Or a mapping of either by risk.

        Returns:
            A new `Ledger`.

        Raises:
            DataError: If a price index does not cover a claim's date, or the ledger's last.
        """
        return ledger_of(indexed(self._reading, inflation))

    def __repr__(self) -> str:
        periods, risks = self._reading.totals.shape
        return (
            f"<Ledger: {len(self._places.amounts):,} claims, {risks:,} risks, {periods:,} periods>"
        )


# A table of periods by risks, or single claims.
Fittable: TypeAlias = Claims | Ledger | ClaimList


def as_source(claims: object, limits: object = None, floors: object = None) -> Source:
    """What a user gave as claims, checked. A ledger's take their own `limits` and `floors`."""
    if isinstance(claims, Ledger):
        return claim_list(claims._reading, claims._places, limits, floors)
    return claims if isinstance(claims, ClaimList) else as_table(claims)


def ledger_of(reading: Reading) -> Ledger:
    """The ledger of what was read."""
    ledger = object.__new__(Ledger)
    ledger._reading = reading
    return ledger


def read_ledger(path: Paths, **options: Unpack[FileOptions]) -> Ledger:
    r"""Read a file of claims, and keep each claim. `read_claims` gives this ledger's totals.

    Args:
        path: A CSV or TSV file, which may be compressed, or an Excel, Parquet, .rda or .rds file.
            A list of files is read as one.
        **options: Those of `read_claims`, such as `date`, `risk`, `amount`, `claim`, `valued`,
            `where`, `reported`, `as_at` and `sheet`.
            Whatever is not given is decided from the file.

    Returns:
        A `Ledger`. Each assumption is a `CbjaxWarning`.

    Examples:
        >>> import pathlib, tempfile
        >>> import cbjax as cb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "claims.csv")
        ...     _ = path.write_text("Date,Line,Paid\n2024-01-30,Fire,90\n2024-01-30,Fire,10\n")
        ...     ledger = cb.read_ledger(path, risk="Line", amount="Paid")
        >>> ledger.claims["amount"].tolist(), ledger.totals()["Fire"].tolist()
        ([90.0, 10.0], [100.0])
    """
    return ledger_of(read_files(path, **options))
