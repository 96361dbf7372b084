"""`Ledger` and `read_ledger`: claims one at a time, with the periods that they cover."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cbjax.claims.source import ListsClaims, Source
from cbjax.claims.tables import EVENTS
from cbjax.errors import DataError
from cbjax.read.account import Line
from cbjax.read.events import as_events
from cbjax.read.inflation import Inflation, indexed
from cbjax.read.listing import Places, claim_list
from cbjax.read.options import FileOptions, Options, Paths, constructor_of, documented, function_of
from cbjax.read.schema import Schema
from cbjax.read.steps import Reading, read_files, read_frame


class Ledger(ListsClaims):
    """Claims one at a time, from a DataFrame. For a file, use `read_ledger`.

    Whatever is not given is decided from the data, but an `amount` without a `risk` is of one risk.

    Args:
        frame: One row per claim, or several with `claim`. Its dates may be its index.
        options: Each is a keyword.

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

    __doc__ = documented(__doc__, Options)

    @constructor_of(Options)
    def __init__(self, frame: pd.DataFrame, options: Options) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError("Ledger takes a DataFrame. For a file, use cb.read_ledger.")
        if options.risk is None and options.amount is not None:
            options = replace(options, risk=False)
        self._reading = read_frame(frame, options)

    @property
    def schema(self) -> Schema:
        """How the source was read. Print it to see each column's role, and how it is written.

        Its `columns` are that table. Its `options` repeat the reading with nothing guessed, and
        its `call` spells them out.
        """
        return self._reading.schema

    @property
    def reconciliation(self) -> pd.DataFrame:
        """From the source's `rows` and `amount` to the ledger's, with a line for each difference.

        The last line is the sum of those above it. Amounts that are blank, or cannot be read,
        count for nothing. If `totals()` add up to another amount, further lines lead to that.
        """
        amounts = self._places.amounts
        total = np.nansum(amounts)
        lines = list(self._reading.account.lines)
        if more := len(amounts) - len(self._reading.entries.days):
            lines.append(Line("A claim for each amount in a row, and none for a zero", more, 0.0))
        lines.append(Line("In the ledger", len(amounts), total))
        totals = self._reading.totals.to_numpy()
        is_hidden = np.isnan(totals[self._reading.rows[self._places.entries], self._places.risks])
        seen = amounts[~is_hidden]
        if is_hidden.any():
            lines.append(Line("In missing periods", -is_hidden.sum(), seen.sum() - total))
        if (raised := np.nansum(totals) - seen.sum()) > 1e-9 * np.abs(seen).sum():
            lines.append(Line("Periods that net below zero, raised to zero", 0, raised))
        if lines[-1].step != "In the ledger":
            lines.append(Line("In the totals", len(seen), np.nansum(totals)))
        return pd.DataFrame(lines).groupby("step", sort=False).sum()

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
        rows, risks, amounts = self._places
        entries = self._reading.entries
        columns = {
            "date": entries.days[rows].astype("datetime64[s]") if self._reading.periods else pd.NaT,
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

    def indexed(self, inflation: Inflation) -> Ledger:
        """Bring every claim to the money of the ledger's last date.

        Thresholds and treaties are then in that money. Limits and floors move with their claims.

        Args:
            inflation: A yearly rate, such as 0.04. Or a price index: a Series by date, period or
                year, in which each value holds until the next. Or a mapping of either by risk,
                in which a risk that is not named is not indexed.

        Returns:
            A new `Ledger`.

        Raises:
            DataError: If a price index does not cover a claim's date, or the ledger's last.
        """
        return ledger_of(indexed(self._reading, inflation))

    def events(self, hours: float | None = None, event: str | None = None) -> Ledger:
        """Add up the claims of each event, as an hours clause does. Fit these for catastrophes.

        The window with the largest sum over all the risks is taken first, then the largest of what
        is left, and so on, with the earliest on a tie.

        Args:
            hours: The length of a window, in whole periods of the ledger. By default 72. With
                `event`, an event that lasts longer is split, and by default none is.
            event: The column that names each claim's event. Claims that name none are put into
                windows among themselves.

        Returns:
            A new `Ledger`, with a row for each event and risk, dated on the event's worst day. A
            row's index is that of its first claim.

        Raises:
            DataError: If the ledger has report dates, or its periods cannot resolve the hours.

        Examples:
            >>> import pandas as pd
            >>> import cbjax as cb
            >>> days = ["2024-01-01", "2024-01-03", "2024-01-04", "2024-01-09"]
            >>> claims = pd.DataFrame({"day": days, "paid": [1.0, 5.0, 2.0, 4.0]})
            >>> ledger = cb.Ledger(claims, date="day", amount="paid", freq="D")
            >>> ledger.events(hours=72).claims["amount"].tolist()
            [1.0, 7.0, 4.0]
        """
        return ledger_of(as_events(self._reading, self._places, hours, event))

    def _source(self, limits: object, floors: object) -> Source:
        return replace(claim_list(self._reading, self._places, limits, floors), ledger=self)

    def __repr__(self) -> str:
        periods, risks = self._reading.totals.shape
        rows = f"{len(self._places.amounts):,} claims"
        if EVENTS in self._reading.totals.attrs:
            rows = f"{len(np.unique(self._reading.entries.days)):,} events"
        return f"<Ledger: {rows}, {risks:,} risks, {periods:,} periods>"


def ledger_of(reading: Reading) -> Ledger:
    """The ledger of what was read."""
    ledger = object.__new__(Ledger)
    ledger._reading = reading
    return ledger


@function_of(FileOptions)
def read_ledger(path: Paths, options: FileOptions) -> Ledger:
    r"""Read a file of claims, and keep each claim. `read_claims` gives this ledger's totals.

    Args:
        path: A CSV or TSV file, which may be compressed, an Excel, Parquet, .rda or .rds file, or
            a folder of Parquet files. A list of files is read as one.
        options: Each is a keyword.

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
    return ledger_of(read_files(path, options))
