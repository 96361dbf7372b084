"""What an hours clause needs of a calendar: when each row starts, and how long it lasts."""

import math
from numbers import Real

import numpy as np
import pandas as pd

from cbjax.claims.calendar.rows import BusinessDays, Calendar, Dated
from cbjax.errors import DataError

HOUR = 3600  # Times are whole seconds.
USUAL_HOURS = 72
_MOST_HOURS = 24 * 366


def checked_hours(hours: object) -> float:
    """The argument `hours`."""
    if (
        isinstance(hours, bool)
        or not isinstance(hours, Real)
        or not 1 <= float(hours) <= _MOST_HOURS
    ):
        raise DataError(f"hours must be a number from 1 to a year's, such as 72, not {hours!r}.")
    return float(hours)


def hours_a_row(calendar: Calendar) -> float:
    """The hours that a row's date stands for, or 0 if its rows have no one length."""
    if type(calendar) is BusinessDays:
        return 24.0
    return calendar.step / HOUR if type(calendar) is Dated else 0.0


def seconds_of(dates: pd.DatetimeIndex) -> np.ndarray:
    """The time of each date since the earliest."""
    stamps = dates.to_numpy().astype("M8[s]").astype(np.int64)
    return stamps - stamps.min()


def check_resolved(what: str, hours: float, row_hours: float, period: str) -> None:
    """Refuse hours that are no whole number of rows. `period` is a row in words."""
    if not row_hours:
        raise DataError(
            f"{what} needs each loss's day, and these are known only by {period}. Use claims with "
            "dates, and read them with freq='D'."
        )
    if not math.isclose(hours / row_hours, round(hours / row_hours)):
        nearest = max(round(hours / row_hours), 1) * row_hours
        shorter = ", or read the claims with freq='D'" if row_hours > 24 else ""
        raise DataError(
            f"{what} needs windows of {hours:g} hours, and the losses are known only by {period}. "
            f"Use a multiple of {row_hours:g} hours, such as {nearest:g}{shorter}."
        )


def events_in_words(hours: float) -> str:
    """Such as "event of 72 hours". Infinite hours stand for events as their file names them."""
    return "named event" if math.isinf(hours) else f"event of {hours:g} hours"
