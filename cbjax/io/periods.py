"""Summing a file's entries into a table of periods by risks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.data.tables import MOST_CELLS
from cbjax.errors import DataError
from cbjax.io import coverage
from cbjax.io.choices import Choices
from cbjax.io.entries import Entries
from cbjax.io.records import Records
from cbjax.io.spacing import (
    CALENDAR,
    DAY,
    LABELLED,
    Period,
    are_business_days,
    check_not_parts_of_months,
    distinct_days,
    possible_dates,
    spacing_of,
)

# How many weekdays of a period may be absent from a panel of business days, as holidays.
_HOLIDAYS = {"weeks": 2, "months": 4, "quarters": 7, "years": 16}


class Sums(NamedTuple):
    """A table with one row per period, labelled by its first day, and each entry's label."""

    table: pd.DataFrame
    labels: np.ndarray


class _Layout(NamedTuple):
    """How a file's dates map to the table's rows."""

    distinct: np.ndarray  # The file's dates, sorted
    spacing: Period  # What each date stands for
    period: Period  # What each row of the table stands for
    edges: np.ndarray  # The first day of each period, and the day after the last period
    rows: np.ndarray  # Each entry's period, counted from the first

    @property
    def has_entries(self) -> np.ndarray:
        return np.bincount(self.rows, minlength=len(self.edges) - 1) > 0

    @property
    def is_spread_over_days(self) -> bool:
        return self.period == DAY != self.spacing


def _check_nested(spacing: Period, period: Period, notes: list[str]) -> None:
    """A row that straddles two periods cannot be shared between them."""
    if spacing == DAY or (spacing.code and period in CALENDAR.values()):
        return
    whole_number_fit = spacing.unit == period.unit and period.length % spacing.length == 0
    if spacing.unit == "D":
        if not whole_number_fit and period.mean_days < 20 * spacing.mean_days:
            notes.append(
                f"The dates stand for {spacing.name}, so some {period.name} hold one more of them "
                "than others do."
            )
    elif not whole_number_fit or (period.offset - spacing.offset) % spacing.length:
        raise DataError(
            f"The dates stand for {spacing.name}, which straddle the {period.name} that freq asks "
            "for. Leave out freq= (--freq), or give one that ends where they do."
        )


def _period(
    asked: Period | None, spacing: Period, labelled: bool, panel: bool, notes: list[str]
) -> Period:
    """The table's period. Rows that are `labelled` as longer periods are never spread over days."""
    if asked is not None and asked.mean_days >= spacing.mean_days:
        _check_nested(spacing, asked, notes)
        return asked
    if spacing == DAY or (not labelled and (asked == DAY or (panel and asked is None))):
        return DAY  # The rows keep the dates that they were given.
    if asked is not None or not labelled:
        notes.append(f"The dates stand for {spacing.name}, so those are the periods.")
    return CALENDAR[spacing.code] if spacing.code else spacing


def _edges(records: Records, distinct: np.ndarray, period: Period) -> np.ndarray:
    start = distinct[0] if records.start is None else records.start
    end = distinct[-1] if records.end is None else records.end
    first, last = period.number(np.array([start, end]))
    count = int(last - first + 1)
    dim = len(records.entries.names)
    if count * dim > MOST_CELLS:
        raise DataError(
            f"{count:,} {period.name} by {dim:,} risks is over the limit of {MOST_CELLS:,} cells. "
            "Check the risk column, use a longer freq= (--freq), or narrow start= and end=."
        )
    return period.first_day(np.arange(first, last + 2))


def _add_up(values: np.ndarray, entries: Entries, layout: _Layout) -> np.ndarray:
    """From the shape of the entries' amounts to (periods, risks)."""
    count = len(layout.edges) - 1
    dim = len(entries.names)
    if entries.risks is None:
        return np.stack([np.bincount(layout.rows, column, count) for column in values.T], axis=1)
    cells = layout.rows * dim + entries.risks
    return np.bincount(cells, values[:, 0], count * dim).reshape(count, dim)


def _rows_of_a_whole_period(layout: _Layout, notes: list[str]) -> np.ndarray:
    """How many rows of a panel each period needs."""
    distinct = layout.distinct
    edges = layout.edges
    if layout.period == DAY:
        return np.ones(len(edges) - 1, int)
    if layout.spacing == DAY and are_business_days(distinct):
        holidays = _HOLIDAYS[layout.period.name]
        if np.busday_count(distinct[0], distinct[-1]) + 1 > len(distinct):
            notes.append(
                f"These are business days: up to {holidays} absent ones a period count as holidays."
            )
        return np.busday_count(edges[:-1], edges[1:]) - holidays
    return np.diff(np.searchsorted(possible_dates(layout.spacing, distinct, edges), edges))


def _partly_observed(entries: Entries, layout: _Layout, notes: list[str]) -> np.ndarray:
    """Which cells of a panel lack some of their rows, of shape (periods, risks)."""
    needed = np.maximum(_rows_of_a_whole_period(layout, notes), 1)
    partial = _add_up(np.ones_like(entries.amounts), entries, layout) < needed[:, None]
    if count := partial[layout.has_entries].sum():
        starts = layout.edges[:-1][partial.any(1) & layout.has_entries]
        named = f" They start on {' and '.join(map(str, starts))}." if len(starts) <= 2 else ""
        notes.append(
            f"{count:,} cells of partly observed {layout.period.name} are missing, not "
            f"summed.{named}"
        )
    return partial


def _panel_notes(layout: _Layout, absent: str | None) -> list[str]:
    empty = (~layout.has_entries).sum()
    if absent is not None or not empty or layout.is_spread_over_days:
        return []
    return [
        f"Read as a panel: {empty:,} {layout.period.name} without a row are unobserved, and left "
        "out. Override with absent='zero' (--absent)."
    ]


def _ledger_notes(records: Records, layout: _Layout, absent: str | None) -> list[str]:
    notes = []
    name = layout.period.name
    starts_late = records.start is not None and records.start != layout.edges[0]
    ends_early = records.end is not None and records.end != layout.edges[-1] - 1
    if starts_late or (ends_early and records.end != records.as_at):
        notes.append(
            f"start or end cuts the first or last of the {name} short. Its sums are partial."
        )
    if layout.period.mean_days > layout.spacing.mean_days:
        notes += coverage.part_period_notes(
            layout.distinct,
            layout.spacing,
            layout.edges,
            check_first=records.start is None,
            check_last=records.end is None,
        )
    if layout.is_spread_over_days:
        code = layout.spacing.code
        remedy = f"Give freq={code!r}" if code else "Leave out freq="
        notes.append(
            f"The dates look like {layout.spacing.name}, but are summed by day. {remedy} (--freq)."
        )
    if absent is not None:
        return notes
    gaps = coverage.gap_notes(layout.distinct, layout.spacing)
    if empty := (~layout.has_entries).sum():
        # Beside a gap, absent='missing' would tempt, and would also discard every quiet period.
        override = "" if gaps else " Override with absent='missing' (--absent)."
        zeros = f"{empty:,} {name} without a row are zeros"
        if empty == 1:
            zeros = f"one of the {name} has no row, and is zero"
        notes.append(f"Read as a ledger: {zeros}.{override}")
    return notes + gaps


def _is_panel(records: Records, distinct: np.ndarray, spacing: Period, choices: Choices) -> bool:
    if choices.absent is not None:
        return choices.absent == "missing"
    if records.has_claim_numbers or records.as_at is not None:
        return False
    if choices.freq is None:
        coverage.check_not_policies(records.entries, distinct, spacing)
    return coverage.is_panel(records.entries, distinct, spacing)


def into_periods(records: Records, choices: Choices, notes: list[str]) -> Sums:
    """Sum dated records by period and risk. A sum with an unknown part is unknown."""
    entries = records.entries
    distinct = distinct_days(entries.days)
    if records.unit is None:
        spacing = spacing_of(distinct)
    else:
        spacing = LABELLED[records.unit].starting_at(distinct[0])
    if spacing == DAY and choices.freq is None:
        check_not_parts_of_months(distinct)
    panel = _is_panel(records, distinct, spacing, choices)
    period = _period(choices.period, spacing, records.unit is not None, panel, notes)
    edges = _edges(records, distinct, period)
    rows = period.number(entries.days) - period.number(edges[0])
    layout = _Layout(distinct, spacing, period, edges, rows)

    sums = _add_up(entries.amounts, entries, layout)
    if panel:
        sums[_partly_observed(entries, layout, notes)] = np.nan
        notes += _panel_notes(layout, choices.absent)
    else:
        notes += _ledger_notes(records, layout, choices.absent)
    first_days = edges[:-1].astype("datetime64[s]")
    table = pd.DataFrame(sums, pd.DatetimeIndex(first_days, name="date"), entries.names)
    return Sums(table[layout.has_entries] if panel else table, first_days[rows])
