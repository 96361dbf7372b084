"""What a user may say about how to read a table, checked."""

import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cbjax.errors import DataError, check_choice
from cbjax.io.formats.headers import fold, squeeze
from cbjax.io.periods import UNITS
from cbjax.io.roles import may_name_dates

_FREQUENCIES = {
    **{name.removesuffix("s"): code for code, name in UNITS.items()},
    **{code.lower() + end: code for code in "MQY" for end in "se"},
}


@dataclass(frozen=True, kw_only=True)
class Choices:
    date: str | Sequence[str] | bool | None = None
    columns: Sequence[str] | None = None
    risk: str | None = None
    amount: str | None = None
    freq: str | None = None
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
    bad_rows: str = "error"

    def __post_init__(self) -> None:
        freq = _FREQUENCIES.get(str(self.freq).lower(), str(self.freq).upper())
        if self.freq is not None:
            check_choice("freq", freq, UNITS)
            object.__setattr__(self, "freq", freq)
        if self.columns is not None:
            object.__setattr__(
                self,
                "columns",
                [self.columns] if isinstance(self.columns, str) else list(self.columns),
            )
            if not self.columns or len(set(map(fold, self.columns))) < len(self.columns):
                raise DataError("columns must name each risk once. Correct it, or leave it out.")
        check_choice("bad_rows", self.bad_rows, ("error", "drop"))
        check_choice("absent", self.absent, (None, "zero", "missing"))
        check_choice("blanks", self.blanks, (None, "zero", "missing"))
        check_choice("negatives", self.negatives, ("error", "net", "ignore"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise DataError(
                f"timezone={self.timezone!r} is unknown. Use a name such as 'Europe/Copenhagen'."
            )

    def is_text(self, column: str) -> bool:
        """Whether a column may hold dates or labels, which must never be read through a number."""
        named = [*(self.date if isinstance(self.date, list | tuple) else [self.date]), self.risk]
        if squeeze(column) in [squeeze(name) for name in named if isinstance(name, str)]:
            return True
        return self.date is None and may_name_dates(column)
