"""Periods of days or months: the one that `freq` names, and the one that a file's dates keep to."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from cbjax.errors import DataError

_WEEKDAYS = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
ONE_DAY = np.timedelta64(1, "D")
_FIRST_MONDAY = 4  # In days after 1970-01-01
_NAMES = {
    ("D", 1): "days",
    ("D", 7): "weeks",
    ("D", 14): "fortnights",
    ("M", 1): "months",
    ("M", 3): "quarters",
    ("M", 6): "half-years",
    ("M", 12): "years",
}


@dataclass(frozen=True)
class Period:
    """A division of time into equal runs of days or of months.

    Attributes:
        unit: "D" for days, or "M" for months.
        length: The number of units in a period.
        offset: Where period 0 starts, in units after 1 January 1970.
    """

    unit: Literal["D", "M"]
    length: int
    offset: int = 0

    @property
    def name(self) -> str:
        """The period's name in the plural, as in "weeks"."""
        units = _NAMES[self.unit, 1]
        return _NAMES.get((self.unit, self.length), f"periods of {self.length} {units}")

    @property
    def mean_days(self) -> float:
        return self.length * (1 if self.unit == "D" else 365.25 / 12)

    @property
    def code(self) -> str | None:
        """The plain `freq` of this length, if there is one."""
        codes = (code for code, period in CALENDAR.items() if period.name == self.name)
        return next(codes, None)

    @property
    def freq(self) -> str | None:
        """The `freq` that names exactly these periods, if there is one."""
        anchored = [f"W-{day}" for day in _WEEKDAYS]
        anchored += [f"{code}-{month}" for code in "QY" for month in _MONTHS]
        return next((name for name in [*CALENDAR, *anchored] if period_named(name) == self), None)

    def units(self, days: np.ndarray) -> np.ndarray:
        """The dates, in whole units after 1 January 1970."""
        return days.astype(f"datetime64[{self.unit}]").astype(np.int64)

    def number(self, days: np.ndarray) -> np.ndarray:
        """The number of the period that holds each date."""
        return (self.units(days) - self.offset) // self.length

    def first_day(self, numbers: np.ndarray) -> np.ndarray:
        units = numbers * self.length + self.offset
        return units.astype(f"datetime64[{self.unit}]").astype("datetime64[D]")

    def starting_at(self, day: np.ndarray) -> "Period":
        """Periods of this length, of which one starts in the day or month of `day`."""
        return Period(self.unit, self.length, int(self.units(day)) % self.length)


DAY = Period("D", 1)
CALENDAR = {
    "D": DAY,
    "W": Period("D", 7, _FIRST_MONDAY),
    "M": Period("M", 1),
    "Q": Period("M", 3),
    "Y": Period("M", 12),
}
# What a label such as 2020Q1 or 2020H2 can name.
LABELLED = CALENDAR | {"H": Period("M", 6)}


def period_named(freq: object) -> Period:
    """The period that `freq` names. As in pandas, "Y-JUN" ends in June."""
    words = {period.name.upper().removesuffix("S"): code for code, period in CALENDAR.items()}
    text = str(freq).upper()
    match = re.fullmatch(r"([DW]|[MQYA][SE]?)(?:-(\w+))?", words.get(text, text))
    if match:
        code, anchor = match.groups()
        period = CALENDAR[code[0].replace("A", "Y")]
        if anchor is None:
            return period
        if code == "W" and anchor in _WEEKDAYS:
            return Period("D", 7, (_FIRST_MONDAY + _WEEKDAYS.index(anchor) + 1) % 7)
        if code[0] in "QYA" and anchor in _MONTHS:
            first_month = _MONTHS.index(anchor) + (0 if code.endswith("S") else 1)
            return Period("M", period.length, first_month % period.length)
    raise DataError(
        f"freq={freq!r} is unknown. Use one of 'D', 'W', 'M', 'Q', 'Y', or say where the period "
        "ends, as in 'W-FRI', 'Q-FEB' or 'Y-JUN'."
    )


def distinct_days(days: np.ndarray) -> np.ndarray:
    """The distinct days, in order."""
    return np.sort(pd.unique(days.astype(np.int64))).astype("datetime64[D]")


def are_business_days(distinct: np.ndarray) -> bool:
    return len(distinct) >= 10 and bool(np.is_busday(distinct).all())


def _common_step(steps: np.ndarray, usual: int) -> int:
    """The greatest common divisor of the steps, or `usual` if that may well be a coincidence.

    All steps are multiples of `usual`. By chance, each is a multiple of k times that once in k.
    """
    divisor = int(np.gcd.reduce(steps))
    log_odds_against = len(steps) * np.log(divisor / usual)
    if (steps == divisor).all():
        is_regular = usual > 1 or log_odds_against > np.log(20)
    else:
        is_regular = log_odds_against > np.log(1000) and np.mean(steps == divisor) > 0.25
    return divisor if is_regular else usual


def _monthly_spacing(distinct: np.ndarray) -> Period | None:
    """The period of dates that keep to one day of the month, or to its start or end; or None."""
    dates = pd.DatetimeIndex(distinct)
    months = CALENDAR["M"].units(distinct)
    steps = np.diff(months)
    near_ends = bool((dates.days_in_month - dates.day < 4).all())
    on_edges = dates.is_month_start.all() or dates.is_month_end.all()
    on_year_edges = dates.is_year_start.all() or dates.is_year_end.all()
    keeps_to_months = dates.day.nunique() == 1 or near_ends or (dates.day <= 4).all()
    fewest = 2 if on_year_edges else 3 if on_edges else 4
    if len(dates) < fewest or not keeps_to_months or not steps.all():
        return None
    usual = next(length for length in (12, 3, 1) if not (steps % length).any())
    length = _common_step(steps, usual) if len(steps) > 1 else usual
    # A date at the end of a month closes its period, and any other opens it.
    return Period("M", length, int(months[0] + near_ends) % length)


def spacing_of(distinct: np.ndarray) -> Period:
    """The period that each date stands for: a day, unless the dates keep to a longer one."""
    if monthly := _monthly_spacing(distinct):
        return monthly
    if len(distinct) < 4:
        return DAY
    steps = np.diff(distinct).astype(np.int64)
    usual = 1 if (steps % 7).any() else 7
    return Period("D", _common_step(steps, usual)).starting_at(distinct[0])


def possible_dates(spacing: Period, distinct: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A date for each row that a file of this spacing could have, between the outer `edges`."""
    grid = spacing.starting_at(distinct[0])
    first, last = grid.number(edges[[0, -1]])
    dates = grid.first_day(np.arange(first, last + 1))
    return dates[(edges[0] <= dates) & (dates < edges[-1])]
