"""What a user may say about how to read a table, checked."""

import datetime
import os
import zoneinfo
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, TypedDict

import numpy as np

from cbjax.errors import DataError, check_choice
from cbjax.io import names
from cbjax.io.formats.headers import fold, squeeze
from cbjax.io.spacing import Period, period_named

DateColumns = str | Sequence[str] | Literal[False] | None
Bound: TypeAlias = str | int | datetime.date | np.datetime64 | None
ZeroOrMissing = Literal["zero", "missing"] | None
Negatives = Literal["error", "net", "ignore"]
DecimalMark = Literal[".", ","] | None
BadRowRule = Literal["error", "drop"]
RiskColumn = str | Literal[False] | None
AmountColumns = str | Sequence[str] | None
Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Sheets = str | Sequence[str] | None


class RowOptions(TypedDict, total=False):
    """The options of `aggregate_claims` that `Ledger` does not spell out."""

    claim: str | None
    valued: str | None
    reported: str | None
    as_at: Bound
    where: Mapping[str, object] | None
    columns: Iterable[str] | None
    absent: ZeroOrMissing
    blanks: ZeroOrMissing
    negatives: Negatives
    min_claims: int | None
    decimal: DecimalMark
    dayfirst: bool | None
    date_format: str | None
    timezone: str | None
    bad_rows: BadRowRule


class FileOptions(RowOptions, total=False):
    """Those of `read_claims`."""

    date: DateColumns
    risk: RiskColumn
    amount: AmountColumns
    freq: str | None
    start: Bound
    end: Bound
    sep: str | None
    encoding: str | None
    sheet: Sheets
    skip_rows: int | None


def _each_once(option: str, given: str | Iterable[str], what: str) -> list[str]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed or len(set(map(fold, listed))) < len(listed):
        raise DataError(f"{option} must name each {what} once. Correct it, or leave it out.")
    return listed


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The options of `aggregate_claims`, which describes each."""

    date: DateColumns = None
    columns: Iterable[str] | None = None
    risk: RiskColumn = None
    amount: AmountColumns = None
    claim: str | None = None
    valued: str | None = None
    reported: str | None = None
    as_at: Bound = None
    where: Mapping[str, object] | None = None
    freq: str | None = None
    start: Bound = None
    end: Bound = None
    absent: ZeroOrMissing = None
    blanks: ZeroOrMissing = None
    negatives: Negatives = "error"
    min_claims: int | None = None
    decimal: DecimalMark = None
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None
    bad_rows: BadRowRule = "error"

    def __post_init__(self) -> None:
        if self.freq is not None:
            period_named(self.freq)
        if self.columns is not None:
            object.__setattr__(self, "columns", _each_once("columns", self.columns, "risk"))
        if self.amount is not None:
            object.__setattr__(self, "amount", _each_once("amount", self.amount, "column"))
        for option in ("risk", "claim", "valued", "reported"):
            if isinstance(getattr(self, option), list | tuple):
                raise DataError(f"{option} names one column. Join several into one first.")
        if isinstance(self.date, str) and squeeze(self.date) == squeeze(self.valued):
            raise DataError(
                "date and valued name one column. Give the loss date as date= (--date)."
            )
        if self.valued is not None and self.claim is None:
            raise DataError("valued needs claim= (--claim), to tell whose snapshots the rows are.")
        if isinstance(self.date, str) and squeeze(self.date) == squeeze(self.reported):
            raise DataError(
                "date and reported name one column. Give the loss date as date= (--date)."
            )
        if self.as_at is not None and self.reported is None:
            raise DataError("as_at needs reported= (--reported). To cut the claims off, use end=.")
        if self.where is not None and not isinstance(self.where, Mapping):
            raise DataError("where must map columns to values, as in {'Status': ['Open', 'Shut']}.")
        check_choice("bad_rows", self.bad_rows, ("error", "drop"))
        check_choice("absent", self.absent, (None, "zero", "missing"))
        check_choice("blanks", self.blanks, (None, "zero", "missing"))
        check_choice("negatives", self.negatives, ("error", "net", "ignore"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise DataError(
                f"timezone={self.timezone!r} is unknown. Use a name such as 'Europe/Copenhagen'."
            )

    @property
    def period(self) -> Period | None:
        """The period that `freq` asks for."""
        return None if self.freq is None else period_named(self.freq)

    def filters_by(self, column: object) -> bool:
        """Whether `where` names this column."""
        return squeeze(column) in map(squeeze, self.where or ())

    def is_text(self, column: str) -> bool:
        """Whether a column may hold dates or labels, which must never be read through a number."""
        named = [*(self.date if isinstance(self.date, list | tuple) else [self.date]), self.risk]
        named += [self.claim, self.valued, self.reported, *(self.where or ())]
        if squeeze(column) in [squeeze(name) for name in named if isinstance(name, str)]:
            return True
        return self.date is None and (names.suggests_dates(column) or names.is_date_part(column))
