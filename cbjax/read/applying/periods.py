"""Summing claims into a table of periods by risks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.calendar.periods import (
    DAY,
    ONE_DAY,
    are_business_days,
    distinct_days,
    possible_dates,
)
from cbjax.claims.tables import MOST_CELLS
from cbjax.errors import DataError
from cbjax.read.account import Remark
from cbjax.read.doubts import coverage
from cbjax.read.entries import Entries
from cbjax.read.options import Options
from cbjax.read.schema import Periods

# How many weekdays of a period may be absent from a panel of business days, as holidays.
_HOLIDAYS = {"weeks": 2, "months": 4, "quarters": 7, "years": 16}


class Span(NamedTuple):
    """The first and last day covered, and the last whose reports are in, where they are known."""

    start: np.datetime64 | None = None
    end: np.datetime64 | None = None
    as_at: np.datetime64 | None = None


def add_up(entries: Entries, rows: np.ndarray, count: int) -> np.ndarray:
    """The sums of shape (count, risks), given each entry's row."""
    if entries.risks is None:
        return np.stack([np.bincount(rows, column, count) for column in entries.amounts.T], axis=1)
    dim = len(entries.names)
    cells = rows * dim + entries.risks
    return np.bincount(cells, entries.amounts[:, 0], count * dim).reshape(count, dim)


def _edges(distinct: np.ndarray, risks: int, periods: Periods, span: Span) -> np.ndarray:
    """The first day of each period, and the day after the last."""
    start = distinct[0] if span.start is None else span.start
    end = distinct[-1] if span.end is None else span.end
    first, last = periods.period.number(np.array([start, end]))
    count = int(last - first + 1)
    if count * risks > MOST_CELLS:
        raise DataError(
            f"{count:,} {periods.period.name} by {risks:,} risks is over the limit of "
            f"{MOST_CELLS:,} cells. Check the risk column, use a longer freq=, or narrow start= "
            "and end=."
        )
    return periods.period.first_day(np.arange(first, last + 2))


def _rows_needed(
    distinct: np.ndarray, edges: np.ndarray, periods: Periods, notes: list[str]
) -> np.ndarray:
    """How many rows of a panel make each period whole."""
    if periods.period == DAY:
        return np.ones(len(edges) - 1, int)
    if periods.spacing == DAY and are_business_days(distinct):
        holidays = _HOLIDAYS[periods.period.name]
        if np.busday_count(distinct[0], distinct[-1]) + 1 > len(distinct):
            notes.append(
                f"These are business days: up to {holidays} absent ones a period count as holidays."
            )
        return np.busday_count(edges[:-1], edges[1:]) - holidays
    return np.diff(np.searchsorted(possible_dates(periods.spacing, distinct, edges), edges))


def _ledger_notes(
    distinct: np.ndarray, edges: np.ndarray, periods: Periods, span: Span, options: Options
) -> list[str]:
    """The ways in which a ledger's sums may be too low."""
    notes = []
    spacing, period = periods.spacing, periods.period
    starts_late = span.start is not None and span.start != edges[0]
    ends_early = span.end is not None and span.end not in (edges[-1] - ONE_DAY, span.as_at)
    if starts_late or ends_early:
        notes.append(
            f"start or end cuts the first or last of the {period.name} short. Its sums are partial."
        )
    if period.mean_days > spacing.mean_days:
        unbounded = span.start is None, span.end is None
        notes += coverage.part_period_notes(distinct, spacing, edges, *unbounded)
    if period == DAY != spacing:
        remedy = f"Give freq={spacing.code!r}" if spacing.code else "Leave out freq="
        notes.append(f"The dates look like {spacing.name}, but are summed by day. {remedy}.")
    return notes + (coverage.gap_notes(distinct, spacing) if options.absent is None else [])


def into_periods(
    entries: Entries, periods: Periods, span: Span, options: Options, notes: list[str]
) -> pd.DataFrame:
    """The sums by period, each labelled by its first day. A sum with an unknown part is unknown."""
    distinct = distinct_days(entries.days)
    period = periods.period
    edges = _edges(distinct, len(entries.names), periods, span)
    rows = period.number(entries.days) - period.number(edges[0])
    count = len(edges) - 1
    has_rows = np.bincount(rows, minlength=count) > 0
    index = pd.DatetimeIndex(edges[:-1].astype("datetime64[s]"), name="date")
    table = pd.DataFrame(add_up(entries, rows, count), index, entries.names)
    absent = f"{count - has_rows.sum():,} {period.name} without a row"
    is_guessed = options.absent is None and not has_rows.all()
    if not periods.is_panel:
        notes += [Remark(f"Read as a ledger: {absent} are zeros.")] * is_guessed
        notes += _ledger_notes(distinct, edges, periods, span, options)
        return table

    seen = add_up(entries._replace(amounts=np.ones_like(entries.amounts)), rows, count)
    partial = seen < _rows_needed(distinct, edges, periods, notes).clip(1)[:, None]
    if cells := partial[has_rows].sum():
        starts = edges[:-1][partial.any(1) & has_rows]
        named = f" They start on {' and '.join(map(str, starts))}." if len(starts) <= 2 else ""
        notes.append(f"{cells:,} cells of partly observed {period.name} are missing.{named}")
    if is_guessed and not period == DAY != periods.spacing:
        notes.append(
            f"Read as a panel: {absent} are unobserved, and left out. Override with absent='zero'."
        )
    return table.mask(partial)[has_rows]
