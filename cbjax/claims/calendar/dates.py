"""The dates that an index holds, however it stores them."""

import re
import threading
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from cbjax.errors import warn

_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
_DIGITS = re.compile(r"(?:19|20)\d\d(?:\d\d){0,2}")
_MOST_DAYS = 200 * 366  # In those two centuries
_HOUR = 3600
# Stored in UTC, the midnights of the zones east of Greenwich read as this hour or later.
_EASTERN_MIDNIGHTS_FROM = 11
# Two threads that changed the warning filters at once could leave them changed.
_FILTERING = threading.Lock()


def _formats(text: str) -> set[str]:
    """The ways in which this may be a date. A bare number is taken for a label."""
    if text.isdigit():
        return set()
    with _FILTERING, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas remarks on the order that it tried.
        guesses = {guess_datetime_format(text, dayfirst=first) for first in (False, True)}
    guesses |= {form for form in ("%b %Y", "%B %Y", "%b-%Y") if text[:1].isalpha()}
    return {
        form
        for form in guesses
        if form and "%Y" in form and re.search("%[mbB]", form) and not re.match("%Y.%d", form)
    }


def _from_text(index: pd.Index) -> pd.Index:
    """Dates, if every label is one and they can be read in one way only."""
    first = str(index[0])
    if _QUARTER.fullmatch(first) and index.str.fullmatch(_QUARTER.pattern).all():
        return pd.PeriodIndex(index, freq="Q")
    readings: list[pd.Index] = []
    for form in _formats(first):
        # Offsets change with daylight saving, and it is the clock that counts.
        labels = (
            index.str.replace(r"(Z|[+-]\d\d:?\d\d)$", "", regex=True) if "%z" in form else index
        )
        reading = pd.to_datetime(labels, format=form.replace("%z", ""), errors="coerce")
        if not reading.hasnans and not any(reading.equals(other) for other in readings):
            readings.append(reading)
    if len(readings) > 1:
        warn(
            f"Labels such as {first!r} may give the day or the month first, so the rows are taken "
            "as undated. Convert the index with pd.to_datetime and its format."
        )
    return readings[0] if len(readings) == 1 else index


def _from_digits(index: pd.Index) -> pd.DatetimeIndex | None:
    """Distinct labels such as 1981, 198101 or 19810131. Other numbers only count the rows."""
    first = str(index[0]).removesuffix(".0")
    if not _DIGITS.fullmatch(first) or not index.is_unique or len(index) > _MOST_DAYS:
        return None
    labels = index.astype(str).str.removesuffix(".0")
    if not (labels.str.fullmatch(_DIGITS.pattern) & (labels.str.len() == len(first))).all():
        return None
    dates = pd.to_datetime(labels, format="%Y%m%d"[: len(first) - 2], errors="coerce")
    return None if dates.hasnans else dates


def stored_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """The index as dates, with any time zone; or None if it holds none.

    A MultiIndex has dates if just one of its levels has.
    """
    if isinstance(index, pd.MultiIndex):
        levels = [stored_dates(index.get_level_values(k)) for k in range(index.nlevels)]
        dated = [level for level in levels if level is not None]
        return dated[0] if len(dated) == 1 else None
    if isinstance(index, pd.CategoricalIndex | pd.IntervalIndex):
        index = index.left if isinstance(index, pd.IntervalIndex) else pd.Index(index.tolist())
    if not len(index) or index.hasnans:
        return None
    if (numbered := _from_digits(index)) is not None or index.dtype.kind in "iufb":
        return numbered
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M":
        index = pd.DatetimeIndex(index.tolist())
    kind = "" if isinstance(index, pd.DatetimeIndex) else pd.api.types.infer_dtype(index)
    if kind == "string":
        index = _from_text(index)
    elif kind == "period":
        index = pd.PeriodIndex(index)
    elif kind in ("date", "datetime", "datetime64"):
        index = pd.DatetimeIndex([pd.Timestamp(each).tz_localize(None) for each in index])
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    return index if isinstance(index, pd.DatetimeIndex) else None


def dates_of(index: pd.Index) -> pd.DatetimeIndex | None:
    """The rows' dates as they read on the clock, or None if the index holds none."""
    dates = stored_dates(index)
    return None if dates is None else dates.tz_localize(None).as_unit("s")


def are_shifted_midnights(dates: pd.DatetimeIndex) -> bool:
    """Whether these look like some other zone's midnights, converted to UTC.

    The sign is a time of day that moves by an hour with daylight saving, or a fixed time of day
    in UTC that is neither midnight nor noon.
    """
    seconds = dates.tz_localize(None).as_unit("s").to_numpy().view(np.int64)
    times = np.unique(seconds % (24 * _HOUR))
    if len(times) > 2 or (times % (_HOUR // 4)).any():
        return False
    if len(times) == 2:
        a_day_apart = np.diff(np.unique(seconds)).min() >= 23 * _HOUR
        return bool(a_day_apart and np.ptp(times) in (_HOUR, 23 * _HOUR))
    return str(dates.tz) == "UTC" and times[0] not in (0, 12 * _HOUR)


def as_midnights(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The local days whose midnights, in UTC, these clock times are."""
    return (dates + pd.Timedelta(hours=24 - _EASTERN_MIDNIGHTS_FROM)).normalize().as_unit("s")
