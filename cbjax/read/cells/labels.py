"""Labels that name a whole period: 2020Q1, 2020M01, 2021-W05, 2008/09."""

import re
from datetime import date

import numpy as np
import pandas as pd

_GAP = r"[-/., ]*"
_PATTERNS = {
    "Q": (
        rf"(?P<year>\d{{4}}){_GAP}(?:qtr|quarter|[qkt]) ?(?P<part>\d)",
        rf"(?:qtr|quarter|[qkt]) ?(?P<part>\d){_GAP}(?P<year>\d{{4}})",
        rf"(?P<part>\d) ?q{_GAP}(?P<year>\d{{4}})",
    ),
    "H": (
        rf"(?P<year>\d{{4}}){_GAP}(?:hy?|s) ?(?P<part>[12])",
        rf"(?:hy?|s) ?(?P<part>[12]){_GAP}(?P<year>\d{{4}})",
    ),
    "M": (rf"(?P<year>\d{{4}}){_GAP}m(?P<part>\d\d?)",),
    "W": (
        rf"(?P<year>\d{{4}}){_GAP}(?:week|wk|k?w) ?(?P<part>\d\d?)",
        r"(?:week|wk|k?w) ?(?P<part>\d\d?)[-/., ]+(?P<year>\d{4})",
    ),
    "Y": (
        r"(?:[fuac]y ?)?(?P<year>\d{4}) ?[-/\u2013] ?(?P<part>\d\d|\d{4})",
        r"[fuac]y ?(?P<year>\d{4})(?P<part>)",
    ),
}
LOOKS_LIKE_LABEL = re.compile(
    "|".join(re.sub(r"\?P<\w+>", "?:", form) for forms in _PATTERNS.values() for form in forms),
    re.IGNORECASE,
)


def first_day(unit: str, year: int, part: int) -> np.datetime64:
    """The first day of a year's numbered week, month, quarter or half; NaT if it has none such."""
    try:
        if unit == "W":
            return np.datetime64(date.fromisocalendar(year, part, 1))
        months_each = {"M": 1, "Q": 3, "H": 6, "Y": 0}[unit]
        return np.datetime64(date(year, 1 + months_each * (part - 1), 1))
    except ValueError:
        return np.datetime64("NaT", "D")


def read_labels(text: pd.Series) -> tuple[np.ndarray, str] | None:
    """The first days and the unit, if most of these distinct texts are labels of one kind."""
    some = text.iloc[:200]
    if 2 * sum(bool(LOOKS_LIKE_LABEL.fullmatch(label)) for label in some) <= len(some):
        return None
    for unit, forms in _PATTERNS.items():
        matches = [
            next(filter(None, (re.fullmatch(form, label, re.IGNORECASE) for form in forms)), None)
            for label in text
        ]
        parts = [
            (int(m["year"]), int(m["part"] or int(m["year"]) + 1)) if m else (0, 0) for m in matches
        ]
        if unit == "Y":
            # 2008/09 is a financial year only if the others run on to their next year too.
            parts = [
                (year, part) if (year + 1 - part) % 100 == 0 else (0, 0) for year, part in parts
            ]
        days = np.array([first_day(unit, *numbers) for numbers in parts], "datetime64[D]")
        known = int((~np.isnat(days)).sum())
        if 2 * known > len(text) and (unit != "Y" or known > 1 or max(parts)[1] > 12):
            return days, unit
    return None
