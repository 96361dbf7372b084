"""Time: how long a table's periods are, how many make a year, and which rows come next."""

from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cbjax.claims.calendar.dates import are_shifted_midnights, as_midnights, dates_of, stored_dates
from cbjax.errors import DataError, Finding

DAY = 86_400
DAYS_A_MONTH = 365.25 / 12
MONDAY_TO_FRIDAY = "1111100"
# A table that fills less of its calendar than this has more gaps than holidays explain.
LEAST_FILLED = 0.9
MOST_DAYS_ADRIFT = 6  # Of a month's date, from its usual place


def _counted(count: int, unit: str) -> str:
    return f"{count:,} {unit}" + ("" if count == 1 else "s")


@dataclass(frozen=True)
class Calendar:
    """Rows without dates, which simply follow each other. The other calendars build on it."""

    dated: ClassVar[bool] = False
    # Whether the rows are periods of equal length, between which lags can be counted.
    even: ClassVar[bool] = True

    @property
    def duration(self) -> float | None:
        """In continuous time, the length of time observed."""
        return None

    @property
    def duration_array(self) -> np.ndarray | None:
        """The duration as compiled code takes it."""
        return None if self.duration is None else np.asarray(self.duration, float)

    @property
    def year(self) -> int:
        """The rows in a year. Rows without dates are taken for days."""
        return 365

    def describe(self, count: int) -> str:
        """So many rows, in words such as "12 months"."""
        return _counted(count, "period")

    def dates(self, index: pd.Index) -> pd.DatetimeIndex | None:
        """The dates of these rows, or None if they have none or this calendar reads none."""
        return None

    def dates_for_terms(self, index: pd.Index) -> pd.DatetimeIndex | None:
        """The dates at which a trend or a season is read: each period's own, as it was fitted."""
        return self.dates(index)

    def gaps(self, rows: int) -> Finding | None:
        """A warning, if a table of so many rows has far fewer in a year than this calendar."""
        if rows >= self.year:
            return None
        return Finding(
            "gaps in the calendar",
            f"The rows have no dates, so a year is taken as {self.year} of them, which is more "
            f"than the {rows} in the table.",
            "If they are not days, give the horizon yourself.",
        )

    def positions(self, index: pd.Index) -> np.ndarray | None:
        """How many periods each row lies after the last fitted row, if their dates say."""
        return None

    def following(self, after: float, numbers: np.ndarray) -> pd.Index:
        """Labels for the rows that follow the position `after`. The first has the number 0."""
        return pd.Index(numbers)

    def mismatch(self, index: pd.Index) -> Finding | None:
        """Why these rows are not periods of this calendar's length, if they are not."""
        return None

    def until(self, index: pd.Index) -> "Calendar":
        """The calendar of a fit to these rows, which are the first of this calendar's."""
        return self

    def times(self, index: pd.Index) -> np.ndarray:
        """Each row's whole number of periods since the earliest."""
        positions = self.positions(index)
        if positions is None:
            return np.arange(len(index))
        return np.round(positions - positions.min()).astype(int)

    def steps(self, index: pd.Index, after: float | None = None) -> np.ndarray:
        """The periods before each row, which must be in order.

        `after` is the position of the row before the first; by default, one period before it.
        """
        positions = self.positions(index)
        if positions is None:
            return np.ones(len(index))
        steps = np.diff(positions, prepend=positions[0] - 1 if after is None else after)
        if (steps <= 0).any():
            raise DataError(
                "Persistence and drift need one row a period, in order, but "
                f"{index[np.argmax(steps <= 0)]} is not later than the row before it. Sort by date "
                "and sum repeated ones; to forecast, give later dates or history=False."
            )
        return steps

    def to_json(self) -> dict[str, Any]:
        """The keys `duration` and `timeline` of a saved fit."""
        return {"duration": self.duration, "timeline": None}


@dataclass(frozen=True)
class ContinuousTime(Calendar):
    """Rows that are events, seen in a time of this `length`."""

    length: float

    @property
    def duration(self) -> float:
        return self.length

    def describe(self, count: int) -> str:
        return f"{_counted(count, 'event')} in a time of {self.length:g}"


@dataclass(frozen=True)
class Dated(Calendar):
    """Periods of `step` seconds, from the date `first` to the date `last`."""

    unit: ClassVar[str] = "seconds"
    dated: ClassVar[bool] = True
    step: int
    first: str
    last: str
    shifted_midnights: bool = False  # Whether the dates are local midnights, stored in UTC

    @property
    def days(self) -> float:
        """The mean length of a period."""
        return self.step / DAY

    @property
    def years_covered(self) -> float:
        return (np.datetime64(self.last) - np.datetime64(self.first)) / np.timedelta64(365, "D")

    @property
    def year(self) -> int:
        return max(round(365 / self.days), 1)

    @property
    def _last(self) -> np.datetime64:
        return np.datetime64(self.last, "s")

    def _units(self) -> dict[int, str]:
        """Names for some values of `step`, the longest first."""
        return {7 * DAY: "week", DAY: "day", 3600: "hour", 60: "minute", 1: "second"}

    def describe(self, count: int) -> str:
        size, name = next(each for each in self._units().items() if self.step % each[0] == 0)
        if size == self.step:
            return _counted(count, name)
        return f"{_counted(count, 'period')} of {_counted(self.step // size, name)}"

    def dates(self, index: pd.Index) -> pd.DatetimeIndex | None:
        dates = dates_of(index)
        if dates is None:
            return None
        shifted = self.shifted_midnights or self._midnights_stored_otherwise(index)
        return as_midnights(dates) if shifted else dates

    def _midnights_stored_otherwise(self, index: pd.Index) -> bool:
        """Whether the fitted rows were at midnight, and these are such rows stored in UTC."""
        stored = stored_dates(index)
        at_midnight = self.days >= 1 and self._last == self._last.astype("M8[D]")
        return at_midnight and stored is not None and are_shifted_midnights(stored)

    def positions(self, index: pd.Index) -> np.ndarray | None:
        dates = self.dates(index)
        return None if dates is None else self._elapsed(dates.to_numpy()) / self.step

    def gaps(self, rows: int) -> Finding | None:
        periods = 1 - self._elapsed(np.array([self.first], "M8[s]"))[0] / self.step
        if rows >= LEAST_FILLED * periods:
            return None
        return Finding(
            "gaps in the calendar",
            f"A year is taken as {self.describe(self.year)}, but the table has only about "
            f"{self.year * rows / periods:.0f} rows a year.",
            "If the absent periods had no claim, fit again with rows of 0 for them. If they are "
            "not covered, give the horizon yourself.",
        )

    def until(self, index: pd.Index) -> Calendar:
        dates = self.dates(index)
        assert dates is not None
        return replace(self, last=str(dates.to_numpy().max()))

    def _elapsed(self, dates: np.ndarray) -> np.ndarray:
        """The units from the last fitted row to each date."""
        return (dates - self._last).astype(np.int64)

    def _after(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse of `_elapsed`."""
        return self._last + elapsed.astype("m8[s]")

    def following(self, after: float, numbers: np.ndarray) -> pd.Index:
        elapsed = (round(after) + 1 + numbers.astype(np.int64)) * self.step
        return pd.DatetimeIndex(self._after(elapsed).astype("M8[s]"), name="date")

    def mismatch(self, index: pd.Index) -> Finding | None:
        dates = self.dates(index)
        if dates is None:
            return None
        distinct = dates.unique().sort_values()
        if isinstance(index, pd.PeriodIndex):
            days = (index[0].end_time - index[0].start_time) / pd.Timedelta(days=1)
            kind = "rows of another length" if not 0.7 < days / self.days < 1.2 else ""
        else:
            kind = self._kind_of_mismatch(distinct)
            days = np.median(np.diff(distinct) / np.timedelta64(1, "D")) if kind else 0.0
        if not kind:
            return None
        return Finding(
            kind,
            f"The model is of rows of {self.describe(1)}, but these rows are {days:.3g} days long "
            "or apart, and each would count as one of the model's.",
            f"Give every period, or their number: a year is {self.describe(self.year)}.",
        )

    def _kind_of_mismatch(self, distinct: pd.DatetimeIndex) -> str:
        gaps = np.diff(self._elapsed(distinct.to_numpy()) / self.step)
        if len(gaps) and gaps.min() < 0.9:
            return "rows of another length"
        # A few scattered dates are single periods. Evenly spaced ones stand for longer periods.
        evenly_spaced = len(gaps) > 1 and gaps.min() > 1.5 and gaps.max() < 1.25 * gaps.min()
        return "spaced rows" if evenly_spaced else ""

    def to_json(self) -> dict[str, Any]:
        return {"duration": None, "timeline": {"unit": self.unit, **asdict(self)}}


@dataclass(frozen=True)
class BusinessDays(Dated):
    """The days of the week that `weekmask` marks with 1, from Monday to Sunday."""

    unit: ClassVar[str] = "weekdays"
    weekmask: str = MONDAY_TO_FRIDAY

    @property
    def days(self) -> float:
        return 7 / self.weekmask.count("1")

    def _units(self) -> dict[int, str]:
        return {1: "business day"}

    def _elapsed(self, dates: np.ndarray) -> np.ndarray:
        return np.busday_count(self._last.astype("M8[D]"), dates.astype("M8[D]"), self.weekmask)

    def _after(self, elapsed: np.ndarray) -> np.ndarray:
        return np.busday_offset(self._last.astype("M8[D]"), elapsed, weekmask=self.weekmask)


@dataclass(frozen=True)
class Months(Dated):
    """Periods of `step` months, each dated on `day` of its month, or on its last day.

    Where that is a weekend, a `roll` of "forward" or "backward" moves the date to a weekday.
    """

    unit: ClassVar[str] = "months"
    day: int | None = None  # By default, as the last fitted row
    roll: str | None = None

    @property
    def days(self) -> float:
        return self.step * DAYS_A_MONTH

    def _units(self) -> dict[int, str]:
        return {12: "year", 6: "half-year", 3: "quarter", 1: "month"}

    def dates_for_terms(self, index: pd.Index) -> pd.DatetimeIndex | None:
        dates = self.dates(index)
        if dates is None:
            return None
        given = dates.to_numpy()
        own = self._after(self._elapsed(given)).astype(given.dtype)
        is_elsewhere = np.abs(given - own) > np.timedelta64(2 * MOST_DAYS_ADRIFT, "D")
        return pd.DatetimeIndex(np.where(is_elsewhere, own, given))

    def _elapsed(self, dates: np.ndarray) -> np.ndarray:
        """The months from the last fitted row to the period that each date falls in."""
        months = (dates.astype("M8[M]") - self._last.astype("M8[M]")).astype(np.int64)
        dated_at_the_end = pd.Timestamp(self._last).day > 20
        periods = -(-months // self.step) if dated_at_the_end else months // self.step
        return periods * self.step

    def _after(self, elapsed: np.ndarray) -> np.ndarray:
        last = pd.Timestamp(self._last)
        day = self.day or (31 if last.is_month_end else last.day)
        return dated_in(self._last.astype("M8[M]") + elapsed.astype("m8[M]"), day, self.roll)


@dataclass(frozen=True)
class RoughlyEven(Dated):
    """Periods of about `step` seconds, such as half-months or weeks that holidays move."""

    unit: ClassVar[str] = "about"

    def describe(self, count: int) -> str:
        return f"{_counted(count, 'period')} of about {self.days:.3g} days"

    def _elapsed(self, dates: np.ndarray) -> np.ndarray:
        return np.round(super()._elapsed(dates) / self.step) * self.step


@dataclass(frozen=True)
class Irregular(Dated):
    """Rows whose dates keep no calendar. On average there is one every `step` seconds."""

    unit: ClassVar[str] = "records"
    even: ClassVar[bool] = False

    def describe(self, count: int) -> str:
        return _counted(count, "row")

    def mismatch(self, index: pd.Index) -> None:
        return None


def dated_in(months: np.ndarray, day: int, roll: Any) -> np.ndarray:
    ends = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    dates = np.minimum(months.astype("M8[D]") + np.timedelta64(day - 1, "D"), ends)
    return dates if roll is None else np.busday_offset(dates, 0, roll)


def calendar_from_json(saved: dict[str, Any]) -> Calendar:
    """The inverse of `Calendar.to_json`."""
    if saved["duration"] is not None:
        return ContinuousTime(saved["duration"])
    if not saved.get("timeline"):
        return Calendar()
    fields = dict(saved["timeline"])
    kinds = {kind.unit: kind for kind in (Dated, BusinessDays, Months, RoughlyEven, Irregular)}
    return kinds[fields.pop("unit")](**fields)
