"""Dates as people write them. One format must fit a whole column, and only one."""

import re
from collections.abc import Collection
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.io.labels import LOOKS_LIKE_LABEL, first_day, read_labels
from cbjax.io.numbers import BLANKS
from cbjax.io.zones import ZONE, in_timezone, local_days

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_TIME = r"[t ,]+\d{1,2}:\d\d.*$"
LOOKS_LIKE_DATE = re.compile(
    rf"(?:{_WEEKDAY})?(?:\d{{1,4}}([-/]|\. ?)\d\d?\1(?:\d\d?|\d{{4}})|\d{{4}}-\d\d"
    rf"|(?:\d\d?\w*[-. ]*)?{_MONTH}[- ]*\d[\w, -]*)(?:{_TIME})?|{LOOKS_LIKE_LABEL.pattern}",
    re.IGNORECASE,
)
# Separators are reduced to spaces, and month names to three letters, before these are tried. Each
# maps to the `dayfirst` that it implies, if any.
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
_DAYS = "datetime64[D]"


class Dates(NamedTuple):
    """The dates of a file's rows.

    Attributes:
        days: Each row's calendar day, or NaT where it is blank or unreadable.
        unit: "W", "M", "Q", "H" or "Y" if the rows name whole weeks, months, quarters, half-years
            or years. `days` are then their first days.
    """

    days: np.ndarray
    unit: str | None = None


def _days(times: pd.Series | list[pd.Timestamp]) -> np.ndarray:
    return local_days(pd.DatetimeIndex(times))


def _unit_of(form: str) -> str | None:
    if re.search("%-?[dejxcDF]", form):
        return None
    if re.search("%[UVW]", form):
        return None if re.search("%[auwA]", form) else "W"
    return "M" if re.search("%-?[mbB]", form) else "Y"


def could_be_dates(numbers: np.ndarray) -> bool:
    """Whether most are years, Excel's day numbers, or digits run together as in 20240131."""
    whole = numbers % 1 == 0
    years = (numbers >= 1500) & (numbers < 2200)
    excel_days = (numbers >= 10_000) & (numbers < 80_000)
    run_together = whole & (numbers >= 10_000)
    return bool(max(years.mean(), excel_days.mean(), run_together.mean()) > 0.8)


def _from_numbers(numbers: np.ndarray, date_format: str | None, notes: list[str]) -> Dates:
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
        return Dates(np.where(valid, origin + days, np.datetime64("NaT", "D")))
    form = "%Y" if typical < 3000 else "%Y%m" if typical < 300_000 else "%Y%m%d"
    digits = pd.Series([f"{number:.15g}" for number in numbers])
    whole = digits.str.len() == {"%Y": 4, "%Y%m": 6, "%Y%m%d": 8}[form]
    return Dates(
        _days(pd.to_datetime(digits.where(whole), format=form, errors="coerce")), _unit_of(form)
    )


def _read(text: pd.Series, form: str) -> np.ndarray:
    times = pd.to_datetime(text, format=form, errors="coerce")
    if "%y" in form:  # Claims lie in the past.
        times = times.mask(
            times.dt.year > pd.Timestamp.today().year + 1, times - pd.DateOffset(years=100)
        )
    return _days(times)


def _simplified(text: pd.Series) -> pd.Series:
    """Lower-case dates in the spelling of _FORMATS: "mon, march 3rd 2021" is "mar 3 2021"."""
    text = text.str.replace(_WEEKDAY, "", regex=True)
    text = text.str.replace(r"(\d)(?:st|nd|rd|th)\b", r"\1", regex=True)
    text = text.str.replace(r"([a-z]{3})[a-z]*", r" \1 ", regex=True)
    return text.str.replace(r"[-/., ]+", " ", regex=True).str.strip()


def _is_far_closer(days: np.ndarray, others: np.ndarray) -> bool:
    """Whether one reading of some dates is whole and recent, and far less spread than another."""
    if np.isnat(days).any() or days.min() < np.datetime64("1970"):
        return False
    others = others[~np.isnat(others)]
    return not len(others) or bool(3 * np.ptp(days) < np.ptp(others))


def _check_one_order(
    name: str, written: pd.Index, day_first: np.ndarray, month_first: np.ndarray
) -> None:
    """Refuse dates of both orders. A stray few of the other order are slips, and are bad rows."""
    only_day_first = written[~np.isnat(day_first) & np.isnat(month_first)]
    only_month_first = written[np.isnat(day_first) & ~np.isnat(month_first)]
    if min(len(only_day_first), len(only_month_first)) >= max(0.02 * len(written), 2):
        raise DataError(
            f"Column {name!r} mixes two orders: {only_day_first[0]!r} has the day first, and "
            f"{only_month_first[0]!r} the month. Other dates could be either, so write them all "
            "in one order."
        )


def _from_text(name: str, text: pd.Series, dayfirst: bool | None) -> Dates:
    """By the format that fits the most dates. It asks if two such formats disagree."""
    text = text.str.lower().str.replace(_TIME, "", regex=True)
    codes, distinct = pd.factorize(text)
    plain = _simplified(pd.Series(distinct))
    # Year-first dates cannot be misread, so they may stand among dates of another format.
    iso = _read(plain.where(plain.str.match(r"\d{4} ")), "%Y %m %d")
    if not np.isnat(iso).any():
        return Dates(iso[codes])
    forms = [
        form
        for form, first in _FORMATS.items()
        if dayfirst is None or (first in (dayfirst, None) and form != "%y %m %d")
    ]
    readings = {form: np.where(np.isnat(iso), _read(plain, form), iso) for form in forms}
    if dayfirst is None:
        _check_one_order(name, distinct, readings["%d %m %Y"], readings["%m %d %Y"])
        _check_one_order(name, distinct, readings["%d %m %y"], readings["%m %d %y"])
        has_dashes = pd.Series(distinct).str.contains("-").any()
        if not has_dashes and not _is_far_closer(readings["%y %m %d"], readings["%d %m %y"]):
            forms.remove("%y %m %d")  # Few write the year first with slashes or dots.
    failures = {form: int(np.isnat(days).sum()) for form, days in readings.items()}
    best = [form for form in forms if failures[form] == min(failures.values())]
    for form in best[1:]:
        first = readings[best[0]]
        second = readings[form]
        differs = ~np.isnat(first) & ~np.isnat(second) & (first != second)
        if differs.any():
            at = int(np.argmax(differs))
            raise DataError(
                f"The date {distinct[at]!r} in column {name!r} could be {first[at]} or "
                f"{second[at]}. Say which with dayfirst=True or False (--dayfirst, "
                "--no-dayfirst), or date_format= (--date-format)."
            )
    return Dates(readings[best[0]][codes], _unit_of(best[0]) if np.isnat(iso).all() else None)


def _in_format(text: pd.Series, form: str, were_floats: bool) -> Dates:
    """Zeros that a spreadsheet or a number type dropped, at either end, are put back first."""
    widths = {"%d": 2, "%m": 2, "%y": 2, "%Y": 4, "%j": 3}
    if re.fullmatch("(%[dmyYj])+", form):
        width = sum(widths[code] for code in re.findall("%.", form))
        text = text.str.removesuffix(".0")
        text = text.mask(text.str.len() == width - 1, "0" + text)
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


def _check_not_half_swapped(name: object, cells: Collection[object]) -> None:
    """Excel turns a text into a date wherever it can in its own order, and leaves the rest."""
    converted = [cell for cell in cells if isinstance(cell, datetime)]
    found = (
        re.match(r"\s*(\d\d?)[-/.](\d\d?)[-/.]\d\d", cell)
        for cell in cells
        if isinstance(cell, str)
    )
    left = [match for match in found if match] if converted else []
    if (
        left
        and all(cell.day <= 12 for cell in converted)
        and all(max(map(int, m.groups())) > 12 for m in left)
    ):
        swapped = next((cell for cell in converted if cell.day != cell.month), None)
        if swapped is not None:
            raise DataError(
                f"Excel has swapped the days and months of some dates in {name!r}: it made dates "
                f"such as {swapped:%Y-%m-%d} of those that it could, and left {left[0].string!r} "
                "as text. Read the original CSV file, or import that with the column as text."
            )


def parse_dates(
    column: pd.Series,
    dayfirst: bool | None,
    date_format: str | None,
    timezone: str | None,
    notes: list[str],
) -> Dates:
    """Each row's day, from a column of dates, times, period labels, numbers or text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        unit = column.dt.freq.name[0]
        return Dates(_days(column.dt.to_timestamp()), unit if unit in "WMQY" else None)
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        if timezone and times.tz is None:
            notes.append(f"Dates without a time zone are taken to be in {timezone} already.")
        return Dates(local_days(times, timezone))
    codes, distinct = pd.factorize(column)
    if column.dtype == object:
        _check_not_half_swapped(column.name, distinct)
    text = (
        pd.Series(distinct)
        .astype(str)
        .str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
        .str.strip(" '")
    )
    days = np.full(len(text) + 1, np.datetime64("NaT"), _DAYS)
    filled = ~text.str.lower().isin(BLANKS).to_numpy()
    text = text[filled]
    digits = text.str.fullmatch(r"\d+(?:[.,]\d+)?")
    if not len(text):
        return Dates(days[codes])
    if date_format is not None and date_format not in _EXCEL_ORIGINS:
        found = _in_format(text, date_format, pd.api.types.infer_dtype(distinct) == "floating")
    elif (
        text.str.fullmatch(r"(?:19|20)\d\d\.(?:0[1-9]|1[012]?)").all()
        and text.str.contains(r"\.0").any()
    ):
        found = _in_format(text, "%Y.%m", False)
    elif digits.mean() > 0.5:
        found = _from_numbers(
            text.where(digits).str.replace(",", ".").astype(float).to_numpy(), date_format, notes
        )
    else:
        labels = read_labels(text, notes)
        found = Dates(*labels) if labels else _from_text(str(column.name), text, dayfirst)
    days[:-1][filled] = in_timezone(text, found.days, timezone, notes) if timezone else found.days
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


def join_dates(parts: dict[str, pd.Series]) -> Dates:
    """From a year, and either a quarter, a week, or a month and perhaps a day."""
    numbers = {part: _whole_numbers(column, part) for part, column in parts.items()}
    part = next(name for name in ("month", "quarter", "week") if name in numbers)
    unit = part[0].upper()
    codes, distinct = pd.factorize(numbers["year"] * 10_000 + numbers[part])
    days = np.array([first_day(unit, *divmod(int(both), 10_000)) for both in distinct], _DAYS)[
        codes
    ]
    if "day" not in numbers:
        return Dates(days, unit)
    moved = days + (numbers["day"] - 1)
    within_month = moved.astype("M8[M]") == days.astype("M8[M]")
    return Dates(np.where(within_month, moved, np.datetime64("NaT", "D")))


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
