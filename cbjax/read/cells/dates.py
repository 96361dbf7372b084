"""Dates as people write them, read in a given style."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.calendar.dates import as_midnights
from cbjax.claims.calendar.periods import LABELLED, Period, period_named
from cbjax.errors import DataError
from cbjax.read.cells.labels import LOOKS_LIKE_LABEL, first_day, read_labels
from cbjax.read.cells.text import BLANKS
from cbjax.read.cells.zones import ZONE, in_timezone, local_days

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_TIME = r"[t ,]+\d{1,2}:\d\d.*$"
LOOKS_LIKE_DATE = re.compile(
    rf"(?:{_WEEKDAY})?(?:\d{{1,4}}([-/]|\. ?)\d\d?\1(?:\d\d?|\d{{4}})|\d{{4}}-\d\d"
    rf"|(?:\d\d?\w*[-. ]*)?{_MONTH}[- ]*\d[\w, -]*)(?:{_TIME})?|{LOOKS_LIKE_LABEL.pattern}",
    re.IGNORECASE,
)
# The day from which each program counts its dates. Stata counts as SAS does.
ORIGINS = {"excel": "1899-12-30", "excel1904": "1904-01-01", "sas": "1960-01-01", "r": "1970-01-01"}
_DAYS = "datetime64[D]"
AGE = rf"(?i)^(?!{_MONTH}\b)[a-z ]*(\d{{1,3}}(?:\.\d+)?) ?([a-z]?)[a-z ]*$"
_DAYS_IN = {"d": 1, "w": 7, "q": 91.3, "y": 365.25}  # Any other age is in months.


class DateStyle(NamedTuple):
    """How a column's dates are written.

    Attributes:
        kind: "stored dates", "local midnights in UTC", "day numbers", "period labels", "text"
            with any separators, "format" for text in exactly one form, or "ages" of valuations.
        form: A `strftime` format, or for day numbers a key of `ORIGINS`.
    """

    kind: str
    form: str = ""


class Dates(NamedTuple):
    """The dates of a file's rows.

    Attributes:
        days: Each row's calendar day, or NaT where it is blank or unreadable.
        unit: The period that each row names, as 2020Q1 does. `days` are then the first days.
    """

    days: np.ndarray
    unit: Period | None = None


def _days(times: pd.Series | list[pd.Timestamp]) -> np.ndarray:
    return local_days(pd.DatetimeIndex(times))


def _unit_of(form: str) -> Period | None:
    if re.search("%-?[dejxcDF]", form):
        return None
    if re.search("%[UVW]", form):
        return None if re.search("%[auwA]", form) else LABELLED["W"]
    return LABELLED["M" if re.search("%-?[mbB]", form) else "Y"]


def written_dates(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each row's place among a column's distinct texts, and those of them that are not blank."""
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct).astype(str).str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
    text = text.str.strip(" '")
    return codes, text[~text.str.lower().isin(BLANKS)]


def as_plain_numbers(text: pd.Series) -> np.ndarray:
    """NaN for what is not a bare number."""
    digits = text.where(text.str.fullmatch(r"\d+(?:[.,]\d+)?"))
    return digits.str.replace(",", ".").astype(float).to_numpy()


def _from_day_numbers(numbers: np.ndarray, origin: str) -> np.ndarray:
    valid = numbers < 3e6  # Up to the year 9999
    elapsed = np.floor(np.where(valid, numbers, 0)).astype("timedelta64[D]")
    return np.where(valid, np.datetime64(origin) + elapsed, np.datetime64("NaT", "D"))


def _read(text: pd.Series, form: str) -> np.ndarray:
    times = pd.to_datetime(text, format=form, errors="coerce")
    if "%y" in form:  # Claims lie in the past.
        times = times.mask(
            times.dt.year > pd.Timestamp.today().year + 1, times - pd.DateOffset(years=100)
        )
    return _days(times)


def simplified(text: pd.Series) -> pd.Series:
    """Dates with spaces for separators: "Mon, March 3rd 2021 10:30" is "mar 3 2021"."""
    text = text.str.lower().str.replace(_TIME, "", regex=True)
    text = text.str.replace(_WEEKDAY, "", regex=True)
    text = text.str.replace(r"(\d)(?:st|nd|rd|th)\b", r"\1", regex=True)
    text = text.str.replace(r"([a-z]{3})[a-z]*", r" \1 ", regex=True)
    return text.str.replace(r"[-/., ]+", " ", regex=True).str.strip()


def from_simplified(plain: pd.Series, form: str) -> Dates:
    """Year-first dates cannot be misread, so they may stand among dates of another form."""
    codes, distinct = pd.factorize(plain)
    text = pd.Series(distinct)
    iso = _read(text.where(text.str.match(r"\d{4} ")), "%Y %m %d")
    days = np.where(np.isnat(iso), _read(text, form), iso)
    return Dates(days[codes], _unit_of(form) if np.isnat(iso).all() else None)


def _in_format(text: pd.Series, form: str, were_floats: bool) -> Dates:
    """Zeros that a spreadsheet or a number type dropped, at either end, are put back first."""
    widths = {"%d": 2, "%m": 2, "%y": 2, "%Y": 4, "%j": 3}
    if re.fullmatch("(%[dmyYj])+", form):
        width = sum(widths[code] for code in re.findall("%.", form))
        text = text.str.removesuffix(".0")
        text = text.mask(text.str.len() == width - 1, "0" + text)
        text = text.where(text.str.len() == width, "")
    elif re.fullmatch(r"%[myY]\.%[myY]", form):
        padded = were_floats or text.str.contains(r"\.0\d").any() or form.endswith("Y")
        if padded and form.endswith("m") and text.str.contains(r"\.[2-9]$").any():
            raise DataError(
                "These dates are numbers, in which month .1 and month .10 are one. Give them as "
                "text."
            )
        if padded:
            parts = text.str.partition(".")
            text = parts[0] + "." + parts[2].str.ljust(widths[form[-2:]], "0")
    unit = _unit_of(form)
    plain = re.sub(" ?%[zZ]$", "", form)
    if plain != form:
        text = text.astype(object).str.replace(ZONE, "", regex=True)
    if unit == "W":
        text = text + " 1"
        plain = plain + (" %u" if "%V" in form else " %w")
    try:
        return Dates(_read(text, plain), unit)
    except (ValueError, re.error) as error:
        raise DataError(f"date_format={form!r} fails ({error}). Use one like '%d/%m/%Y'.") from None


def read_dates(
    column: pd.Series, style: DateStyle, timezone: str | None, notes: list[str]
) -> Dates:
    """Each row's day. For times that carry a zone, days are counted in `timezone`."""
    if isinstance(column.dtype, pd.PeriodDtype):
        freq = column.dt.freq.rule_code
        unit = period_named(freq) if freq[0] in "WMQY" else None
        return Dates(_days(column.dt.to_timestamp()), unit)
    if style.kind == "ages":  # They only order a claim's valuations, as so many days would.
        ages = column.astype(str).astype(object).str.extract(AGE)
        days = ages[0].astype(float) * ages[1].str.lower().map(_DAYS_IN).fillna(30.44)
        return Dates(_from_day_numbers(days.to_numpy(float), ORIGINS["r"]))
    if style.kind == "local midnights in UTC":
        instants = pd.to_datetime(
            column.astype(object), format="ISO8601", errors="coerce", utc=True
        )
        return Dates(local_days(as_midnights(pd.DatetimeIndex(instants))))
    if style.kind == "stored dates":
        times = pd.DatetimeIndex(column)
        if timezone and times.tz is None:
            notes.append(f"Dates without a time zone are taken to be in {timezone} already.")
        return Dates(local_days(times, timezone))
    codes, text = written_dates(column)
    days = np.full(codes.max(initial=0) + 2, np.datetime64("NaT", "D"))
    if not len(text):
        return Dates(days[codes])
    if style.kind == "day numbers":
        found = Dates(_from_day_numbers(as_plain_numbers(text), ORIGINS[style.form]))
    elif style.kind == "format":
        found = _in_format(text, style.form, pd.api.types.infer_dtype(column) == "floating")
    elif style.kind == "period labels" and (labels := read_labels(text)):
        found = Dates(labels[0], LABELLED[labels[1]])
    else:
        found = from_simplified(simplified(text), style.form)
    days[text.index] = in_timezone(text, found.days, timezone, notes) if timezone else found.days
    return Dates(days[codes], found.unit)


def _whole_numbers(column: pd.Series, part: str) -> np.ndarray:
    """One part of a date, or 0 where it is unreadable. Months may be named, and quarters be Q1."""
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct).astype(str).str.strip().str.lower()
    numbers = pd.to_numeric(
        text.astype(object).str.extract(r"^[a-z ]*(\d{1,4})(?:\.0)?$")[0], errors="coerce"
    )
    if part == "month":
        names = pd.to_datetime(text.str[:3], format="%b", errors="coerce").dt.month
        numbers = numbers.fillna(names)
    if part == "year":  # Claims lie in the past.
        century = np.where(numbers + 2000 > pd.Timestamp.today().year + 1, 1900, 2000)
        numbers = numbers.mask(numbers < 100, numbers + century)
    return np.append(numbers.fillna(0).to_numpy(int), 0)[codes]


def _joined(parts: dict[str, pd.Series]) -> Dates:
    """Join a year with either a quarter, a week, or a month and perhaps a day."""
    numbers = {part: _whole_numbers(column, part) for part, column in parts.items()}
    part = next(name for name in ("month", "quarter", "week") if name in numbers)
    unit = part[0].upper()
    codes, distinct = pd.factorize(numbers["year"] * 10_000 + numbers[part])
    days = np.array([first_day(unit, *divmod(int(both), 10_000)) for both in distinct], _DAYS)[
        codes
    ]
    if "day" not in numbers:
        return Dates(days, LABELLED[unit])
    moved = days + (numbers["day"] - 1).astype("timedelta64[D]")
    within_month = moved.astype("M8[M]") == days.astype("M8[M]")
    return Dates(np.where(within_month, moved, np.datetime64("NaT", "D")))


def dates_in(
    table: pd.DataFrame,
    columns: dict[str, str],
    styles: dict[str, DateStyle],
    timezone: str | None,
    notes: list[str],
) -> Dates:
    """The dates in the column under the key "date", or in the columns of their parts."""
    if "date" in columns:
        return read_dates(table[columns["date"]], styles[columns["date"]], timezone, notes)
    return _joined({part: table[name] for part, name in columns.items()})


def as_day(name: str, value: object, last: bool = False) -> np.datetime64 | None:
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
