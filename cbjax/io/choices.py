"""What a user may say about how to read a table, checked."""

import datetime
import zoneinfo
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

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


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The options of `aggregate_claims`, which describes each."""

    date: DateColumns = None
    columns: Iterable[str] | None = None
    risk: str | None = None
    amount: str | None = None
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
            columns = [self.columns] if isinstance(self.columns, str) else list(self.columns)
            if not columns or len(set(map(fold, columns))) < len(columns):
                raise DataError("columns must name each risk once. Correct it, or leave it out.")
            object.__setattr__(self, "columns", columns)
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

    def is_text(self, column: str) -> bool:
        """Whether a column may hold dates or labels, which must never be read through a number."""
        named = [*(self.date if isinstance(self.date, list | tuple) else [self.date]), self.risk]
        if squeeze(column) in [squeeze(name) for name in named if isinstance(name, str)]:
            return True
        return self.date is None and (names.suggests_dates(column) or names.is_date_part(column))
