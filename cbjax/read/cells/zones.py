"""Times of day that carry a time zone, however it is spelled."""

import numpy as np
import pandas as pd

from cbjax.errors import DataError

# Abbreviations that mean one thing the world over. CST, IST and BST, for example, do not.
_HOURS = {
    "": 0,
    "z": 0,
    "ut": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
}
_HOURS |= {"eet": 2, "eest": 3, "jst": 9, "est": -5, "edt": -4, "mdt": -6, "pdt": -7}
_CLOCK = (
    r"(?i)[t ,_](?P<hour>\d{1,2}):(?P<minute>\d\d)(?::\d\d(?:[.,]\d+)?)? ?"
    r"(?:(?P<half>[ap])\.?m\b\.?)? ?"
    r"(?P<name>[a-z/_]*) ?(?:(?P<sign>[-+\u2212])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?::00)?)?"
    r"(?: ?[(\[].*[)\]]| [a-z]{3,4})?(?: \d{4})?$"
)
ZONE = r"(?i)(?<=[\dm]) ?(?:z|utc?|gmt|(?![ap]m\b)[a-z]{3,4})?(?: ?[-+]\d\d?:?(?:\d\d)?)?$"


def local_days(times: pd.DatetimeIndex, timezone: str | None = None) -> np.ndarray:
    """The calendar days as written, or in `timezone` where the times carry a zone."""
    if times.tz is not None:
        times = (times.tz_convert(timezone) if timezone else times).tz_localize(None)
    return times.to_numpy().astype("datetime64[D]")


def _minutes_in_utc(clocks: pd.DataFrame) -> np.ndarray:
    """Minutes after midnight in UTC of the day as written, from the parts that _CLOCK finds."""
    numbers = clocks[["hour", "minute", "hours", "minutes"]].replace("", "0").astype(int)
    half = clocks["half"].str.lower()
    hour = numbers["hour"].where(half == "", numbers["hour"] % 12 + 12 * (half == "p"))
    sign = np.where(clocks["sign"] == "+", 1, -1)
    written_offset = sign * (60 * numbers["hours"] + numbers["minutes"])
    named_offset = 60 * clocks["name"].str.lower().map(_HOURS)
    return (60 * hour + numbers["minute"] - written_offset - named_offset).to_numpy(int)


def in_timezone(text: pd.Series, days: np.ndarray, timezone: str, notes: list[str]) -> np.ndarray:
    """`days` were read from `text` as written. These are the days that it means in `timezone`."""
    parts = text.astype(object).str.extract(_CLOCK).fillna("")
    names = parts["name"].str.lower()
    zoned = ((names != "") | (parts["sign"] != "")).to_numpy() & ~np.isnat(days)
    timed = text.str.contains(r"\d:\d\d").to_numpy(bool) & ~np.isnat(days)
    unknown = (
        zoned & ~names.isin(list(_HOURS)).to_numpy() | timed & (parts["hour"] == "").to_numpy()
    )
    if unknown.any():
        raise DataError(
            f"The time zone of {text.iloc[unknown.argmax()]!r} is not one that can be told for "
            "sure. Write it as an offset such as +01:00, or leave out timezone=."
        )
    if not zoned.all():
        notes.append(f"Dates without a time zone are taken to be in {timezone} already.")
    instants = days[zoned] + _minutes_in_utc(parts[zoned]).astype("timedelta64[m]")
    days = days.copy()
    days[zoned] = local_days(pd.DatetimeIndex(instants.astype("datetime64[s]"), tz="UTC"), timezone)
    return days
