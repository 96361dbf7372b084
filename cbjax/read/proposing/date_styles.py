"""How a column's dates are written. One style must fit the whole column, and only one."""

import re
from collections.abc import Collection
from datetime import datetime

import numpy as np
import pandas as pd

from cbjax.claims.calendar.dates import are_shifted_midnights
from cbjax.errors import DataError
from cbjax.read.cells.dates import (
    AGE,
    ORIGINS,
    DateStyle,
    as_plain_numbers,
    from_simplified,
    read_dates,
    simplified,
    written_dates,
)
from cbjax.read.cells.labels import read_labels
from cbjax.read.cells.text import sample, squeeze
from cbjax.read.options import Options

# Forms of simplified dates, each with the `dayfirst` that it implies, if any.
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


def _text_form(name: str, text: pd.Series, dayfirst: bool | None) -> str:
    """The form that fits the most dates. It asks if two such forms disagree."""
    plain = simplified(text).drop_duplicates()
    written = pd.Index(text[plain.index])
    if plain.str.fullmatch(r"\d{4} \d\d? \d\d?").all():
        return "%Y %m %d"
    forms = [
        form
        for form, first in _FORMATS.items()
        if dayfirst is None or (first in (dayfirst, None) and form != "%y %m %d")
    ]
    readings = {form: from_simplified(plain, form).days for form in forms}
    if dayfirst is None:
        _check_one_order(name, written, readings["%d %m %Y"], readings["%m %d %Y"])
        _check_one_order(name, written, readings["%d %m %y"], readings["%m %d %y"])
        has_dashes = written.str.match(r"[^:]*-").any()
        if not has_dashes and not _is_far_closer(readings["%y %m %d"], readings["%d %m %y"]):
            forms.remove("%y %m %d")  # Few write the year first with slashes or dots.
    failures = {form: int(np.isnat(days).sum()) for form, days in readings.items()}
    best, *as_good = (form for form in forms if failures[form] == min(failures.values()))
    first = readings[best]
    for second in map(readings.__getitem__, as_good):
        differs = ~np.isnat(first) & ~np.isnat(second) & (first != second)
        if differs.any():
            at = int(np.argmax(differs))
            raise DataError(
                f"The date {written[at]!r} in column {name!r} could be {first[at]} or "
                f"{second[at]}. Say which with dayfirst=True or False, or with date_format=."
            )
    return best


def _number_style(name: str, numbers: np.ndarray, notes: list[str]) -> DateStyle:
    typical = np.nanmedian(numbers)
    for form, scale in {"%Y": 1, "%Y%m": 100, "%Y%m%d": 10_000}.items():
        if 1500 <= typical / scale < 2200:
            return DateStyle("format", form)
    if not 3000 <= typical < 80_000:
        raise DataError(
            f"{name!r} holds numbers such as {typical:.0f}, which do not start with a year. Say "
            "how they are dates with date_format=, such as '%y%m%d', or name another column."
        )
    elapsed = np.timedelta64(int(typical), "D")
    days = {program: np.datetime64(origin) + elapsed for program, origin in ORIGINS.items()}
    if days["sas"] <= np.datetime64("today"):  # Claims lie in the past.
        raise DataError(
            f"{name!r} holds day numbers such as {typical:.0f}, which is {days['excel']} in Excel, "
            f"{days['sas']} in SAS or Stata, and {days['r']} in R. Say which with "
            "date_format='excel', 'sas' or 'r'."
        )
    notes.append(
        f"{name!r} is read as Excel's day numbers. For old Mac workbooks use "
        "date_format='excel1904'."
    )
    return DateStyle("day numbers", "excel")


def _are_local_midnights(column: pd.Series) -> bool:
    """Whether these are times in UTC that keep to some other zone's midnight."""
    if column.dtype.kind != "M":
        in_utc = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[:\d.]*(?:Z|\+00:?(?:00)?)"
        if not column.dropna().iloc[:100].astype(str).str.fullmatch(in_utc).all():
            return False
        column = pd.to_datetime(column.astype(object), format="ISO8601", errors="coerce", utc=True)
    times = pd.DatetimeIndex(column.dropna())
    is_utc = times.tz is None or str(times.tz) == "UTC"
    return is_utc and times.nunique() > 1 and are_shifted_midnights(times)


def date_style(column: pd.Series, options: Options, notes: list[str]) -> DateStyle:
    """The style that the user gave, and otherwise the one that the column's values prove."""
    name = str(column.name)
    given = options.date_format
    is_valued = squeeze(name) == squeeze(options.valued)
    if is_valued and sample(column).astype(str).astype(object).str.match(AGE).mean() > 0.5:
        return DateStyle("ages")
    if not options.timezone and not given and _are_local_midnights(column):
        notes.append(
            f"The times in {name!r} look like local midnights stored in UTC, and count as their "
            "local days. To count them otherwise, give timezone=."
        )
        return DateStyle("local midnights in UTC")
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return DateStyle("stored dates")
    if column.dtype == object:
        _check_not_half_swapped(name, column.unique())
    if given is not None and given not in ORIGINS:
        return DateStyle("format", given)
    _, text = written_dates(column)
    are_months = text.str.fullmatch(r"(?:19|20)\d\d\.(?:0[1-9]|1[012]?)").all()
    if are_months and text.str.contains(r"\.0").any():
        return DateStyle("format", "%Y.%m")
    numbers = as_plain_numbers(text)
    if 2 * np.isfinite(numbers).sum() > len(text):
        return DateStyle("day numbers", given) if given else _number_style(name, numbers, notes)
    if labels := read_labels(text):
        if labels[1] == "Y":
            notes.append(f"{text.iloc[0]!r} and the like are years, named by their first number.")
        return DateStyle("period labels")
    return DateStyle("text", _text_form(name, text, options.dayfirst))


def days_of(column: pd.Series, options: Options) -> np.ndarray:
    """The days in a column that has no place in a schema."""
    return read_dates(column, date_style(column, options, []), options.timezone, []).days
