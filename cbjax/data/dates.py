"""Dates as people write them. One format must fit a whole column, and only one."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cbjax.data.numbers import BLANKS
from cbjax.errors import DataError

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_TIME = r"[t ,]+\d{1,2}:\d\d.*$"
LOOKS_LIKE_DATE = re.compile(
    rf"(?:{_WEEKDAY})?(?:\d{{1,4}}([-/]|\. ?)\d\d?\1(?:\d\d?|\d{{4}})|\d{{4}}-\d\d"
    rf"|(?:\d\d?\w*[-. ]*)?{_MONTH}[- ]*\d[\w, -]*)(?:{_TIME})?",
    re.IGNORECASE,
)
# Separators are reduced to spaces, and month names to three letters, before these are tried.
_FORMATS = {
    "%Y %m %d": None,
    "%d %m %Y": True,
    "%m %d %Y": False,
    "%d %m %y": True,
    "%m %d %y": False,
    "%y %m %d": None,
    "%d %b %Y": None,
    "%b %d %Y": None,
    "%d %b %y": None,
    "%Y %b %d": None,
    "%Y %m": None,
    "%m %Y": None,
    "%b %Y": None,
}
_EXCEL_ORIGINS = {"excel": "1899-12-30", "excel1904": "1904-01-01"}
DAY = "datetime64[D]"


def _days(times: Any, timezone: str | None = None) -> np.ndarray:
    """The calendar days as written, or in `timezone` where the times carry a zone."""
    times = pd.DatetimeIndex(times)
    if times.tz is not None:
        times = (times.tz_convert(timezone) if timezone else times).tz_localize(None)
    return times.to_numpy().astype(DAY)


def _from_numbers(numbers: np.ndarray, date_format: str | None, notes: list[str]) -> np.ndarray:
    typical = np.nanmedian(numbers)
    if date_format in _EXCEL_ORIGINS or 10_000 <= typical < 80_000:
        if date_format is None:
            notes.append(
                "Dates read as Excel day numbers. For old Mac workbooks use "
                "date_format='excel1904'."
            )
        valid = np.abs(numbers) < 3e6
        days = np.floor(np.where(valid, numbers, 0)).astype(int)
        origin = np.datetime64(_EXCEL_ORIGINS[date_format or "excel"])
        return np.where(valid, origin + days, np.datetime64("NaT", "D"))
    form = "%Y" if typical < 3000 else "%Y%m" if typical < 300_000 else "%Y%m%d"
    digits = pd.Series([f"{number:.15g}" for number in numbers])
    whole = digits.str.len() == {"%Y": 4, "%Y%m": 6, "%Y%m%d": 8}[form]
    return _days(pd.to_datetime(digits.where(whole), format=form, errors="coerce"))


def _read(text: pd.Series, form: str) -> np.ndarray:
    times = pd.to_datetime(text, format=form, errors="coerce")
    if "%y" in form:  # Claims lie in the past.
        times = times.mask(
            times.dt.year > pd.Timestamp.today().year + 1, times - pd.DateOffset(years=100)
        )
    return _days(times)


def _from_text(name: str, text: pd.Series, dayfirst: bool | None) -> np.ndarray:
    text = text.str.lower().str.replace(_TIME, "", regex=True)
    codes, distinct = pd.factorize(text)
    plain = (
        pd.Series(distinct)
        .str.replace(_WEEKDAY, "", regex=True)
        .str.replace(r"(\d)(?:st|nd|rd|th)\b", r"\1", regex=True)
    )
    plain = (
        plain.str.replace(r"([a-z]{3})[a-z]*", r" \1 ", regex=True)
        .str.replace(r"[-/., ]+", " ", regex=True)
        .str.strip()
    )
    # Year-first dates cannot be misread, so they may stand among dates of another format.
    iso = _read(plain.where(plain.str.match(r"\d{4} ")), "%Y %m %d")
    if not np.isnat(iso).any():
        return iso[codes]
    forms = [
        form
        for form, first in _FORMATS.items()
        if dayfirst is None or (first in (dayfirst, None) and form != "%y %m %d")
    ]
    if not pd.Series(distinct).str.contains("-").any():
        forms = [form for form in forms if form != "%y %m %d"]
    readings = {form: np.where(np.isnat(iso), _read(plain, form), iso) for form in forms}
    failures = {form: int(np.isnat(days).sum()) for form, days in readings.items()}
    best = [form for form in forms if failures[form] == min(failures.values())]
    for form in best[1:]:
        first, second = readings[best[0]], readings[form]
        differs = ~np.isnat(first) & ~np.isnat(second) & (first != second)
        if differs.any():
            at = int(np.argmax(differs))
            raise DataError(
                f"The date {distinct[at]!r} in column {name!r} could be {first[at]} or "
                f"{second[at]}. Say which with dayfirst=True or False (--dayfirst, "
                "--no-dayfirst), or date_format= (--date-format)."
            )
    return readings[best[0]][codes]


def parse_dates(
    column: pd.Series,
    dayfirst: bool | None,
    date_format: str | None,
    timezone: str | None,
    notes: list[str],
) -> np.ndarray:
    """Each row's calendar day; NaT where it is blank or unreadable."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return _days(column, timezone)
    codes, distinct = pd.factorize(column)
    text = (
        pd.Series(distinct)
        .astype(str)
        .str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
        .str.strip(" '")
    )
    days = np.full(len(text) + 1, np.datetime64("NaT"), DAY)
    filled = ~text.str.lower().isin(BLANKS).to_numpy()
    text, digits = text[filled], text[filled].str.fullmatch(r"\d+(?:[.,]\d+)?")
    if date_format is not None and date_format not in _EXCEL_ORIGINS:
        try:
            found = _read(text.str.removesuffix(".0"), date_format)
        except (ValueError, re.error) as error:
            raise DataError(
                f"date_format={date_format!r} fails ({error}). Use one like '%d/%m/%Y'."
            ) from None
    elif digits.mean() > 0.5:
        found = _from_numbers(
            text.where(digits).str.replace(",", ".").astype(float).to_numpy(), date_format, notes
        )
    else:
        found = _from_text(str(column.name), text, dayfirst)
        zoned = (
            text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d\d:?\d\d)$").to_numpy(bool)
            if timezone
            else np.False_
        )
        if zoned.any():
            instants = pd.to_datetime(
                text[zoned].str.replace(r" ?UTC$", "Z", regex=True),
                format="ISO8601",
                utc=True,
                errors="coerce",
            )
            found[zoned] = _days(instants, timezone)
    days[:-1][filled] = found
    return days[codes]


def as_day(name: str, value: Any, last: bool = False) -> np.datetime64 | None:
    """A bound on the dates. A bare year or month runs from its first day to its `last`."""
    if value is None:
        return None
    try:
        if isinstance(value, str | int):
            if not re.match(r"\d{4}", str(value)):
                raise ValueError
            period = pd.Period(str(value))
            value = period.asfreq("D", "end" if last else "start").to_timestamp()
        return _days([pd.Timestamp(value)])[0]
    except (ValueError, TypeError):
        raise DataError(
            f"{name}={value!r} is not a date. Write it year first, as in '1980-01-31'."
        ) from None
