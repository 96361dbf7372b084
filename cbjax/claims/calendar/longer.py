"""Values that are stated for longer periods than the rows', such as a premium for each year."""

import numpy as np
import pandas as pd

from cbjax.claims.calendar.dates import dates_of

_YEARS = (1678, 2261)  # Whole numbers within these are read as years.


def _from_dates(dates: pd.DatetimeIndex) -> pd.IntervalIndex | None:
    """Dates that keep to the starts or to the ends of months name the spans that they bound."""
    months = dates.to_numpy().astype("M8[M]")
    steps = np.unique(np.diff(np.sort(months)).astype(int))
    is_turn_of_year = (dates.is_year_start | dates.is_year_end).all()
    step = steps[0] if len(steps) else 12 * is_turn_of_year
    if not step or (steps % step).any() or not dates.is_normalized:
        return None
    if dates.is_month_end.all():
        months = months + np.timedelta64(1 - step, "M")
    elif not dates.is_month_start.all():
        return None
    ends = months + np.timedelta64(step, "M")
    return pd.IntervalIndex.from_arrays(months.astype("M8[s]"), ends.astype("M8[s]"), "left")


def spans_of(index: pd.Index) -> pd.IntervalIndex | None:
    """The time that each label covers, if they are years, periods, or months' ends or starts."""
    if isinstance(index, pd.MultiIndex) or not len(index) or not index.is_unique:
        return None
    if not isinstance(index, pd.PeriodIndex):
        text = index.astype(str)
        if text.str.fullmatch(r"\d{4}(?:\.0)?").all():
            years = text.astype(float).astype(int)
            if not _YEARS[0] <= years.min() <= years.max() <= _YEARS[1]:
                return None
            index = pd.PeriodIndex(years.astype(str), freq="Y")
        elif text.str.fullmatch(r"\d{4}-?Q[1-4]").all() or text.str.fullmatch(r"\d{4}-\d\d").all():
            index = pd.PeriodIndex(text, freq="Q" if "Q" in text[0] else "M")
        else:
            return None if (dates := dates_of(index)) is None else _from_dates(dates)
    starts, ends = (each.to_timestamp().as_unit("s") for each in (index, index + 1))
    return pd.IntervalIndex.from_arrays(starts, ends, "left")


def containing(labels: pd.Index, rows: pd.Index) -> np.ndarray | None:
    """The position of the label whose span holds each row's date, or -1 where there is none.

    It is None unless the rows have dates, and the labels name spans at least as long as theirs.
    """
    spans, dates = spans_of(labels), dates_of(rows)
    if spans is None or dates is None:
        return None
    gaps = np.diff(dates.unique().sort_values())
    if len(gaps) and spans.length.min() < 0.85 * np.median(gaps):
        return None
    return spans.get_indexer(dates)
