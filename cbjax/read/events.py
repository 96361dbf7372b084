"""A ledger of claims as one of events, with a row for each event and risk."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from cbjax.claims.calendar.hours import (
    HOUR,
    USUAL_HOURS,
    check_resolved,
    checked_hours,
    events_in_words,
    hours_a_row,
    seconds_of,
)
from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.origin import with_step
from cbjax.claims.tables import EVENTS
from cbjax.errors import DataError, warn
from cbjax.numerics.windows import windows_of
from cbjax.read.account import Line
from cbjax.read.applying.periods import add_up
from cbjax.read.cells.text import risk_labels
from cbjax.read.entries import Entries
from cbjax.read.listing import Places, column_of
from cbjax.read.steps import Reading

_MOST_DAYS = 60  # A named event that lasts longer draws a warning.
_FARTHEST_MOVE = 3  # In rows


def _check(reading: Reading, hours: float) -> None:
    """Refuse a ledger whose claims cannot be put into windows of these hours."""
    if EVENTS in reading.totals.attrs:
        raise DataError("This ledger holds events already. Call events on the ledger of claims.")
    if reading.entries.reported is not None:
        raise DataError(
            "Late claims make a known event larger, and the model of delays only counts claims. "
            "Read the ledger without reported=, and with an end= whose events are complete."
        )
    calendar = calendar_of(reading.totals.index)
    row_hours = hours_a_row(calendar)
    check_resolved("An event", hours, row_hours, calendar.describe(1).removeprefix("1 "))


def _by_name(
    names: np.ndarray, times: np.ndarray, amounts: np.ndarray, hours: float, splits: bool
) -> np.ndarray:
    """Each amount's event. They come in order of name, which is -1 for none, and then of time."""
    length = round(hours * HOUR)
    times = np.where((names < 0) | splits, times, 0)
    return windows_of(names * (times.max() + length) + times, amounts.clip(1e-300), length)


def _worst_rows(events: np.ndarray, rows: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Each event's row with the largest amount, which is the earliest on a tie."""
    order = np.lexsort((-amounts, events))
    return rows[order[np.diff(events[order], prepend=-1) > 0]]


def _apart(rows: np.ndarray, sums: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """A row of its own for each event. Of two in one, the smaller goes to the nearest open one."""
    falling = np.argsort(-sums, kind="stable")
    is_later = pd.Index(rows[falling]).duplicated()
    is_free = is_open.copy()
    is_free[rows] = False
    steps = np.arange(1, _FARTHEST_MOVE + 1).repeat(2) * np.tile([1, -1], _FARTHEST_MOVE)
    rows = rows.copy()
    for event in falling[is_later]:
        near = (rows[event] + steps).clip(0, len(is_free) - 1)
        if not is_free[near].any():
            raise DataError(
                f"The {len(rows):,} events are too close together to have a day each, which a fit "
                "needs. Keep the catastrophes alone with where=, or leave out event=."
            )
        rows[event] = near[is_free[near].argmax()]
        is_free[rows[event]] = False
    if is_later.any():
        warn(
            f"{is_later.sum():,} events share their worst day with a larger one. Each is dated on "
            "the nearest free day, so that a fit keeps them apart."
        )
    return rows


def as_events(reading: Reading, places: Places, hours: float | None, event: str | None) -> Reading:
    """`Ledger.events`."""
    splits = hours is not None or event is None
    length = checked_hours(USUAL_HOURS if hours is None else hours)
    _check(reading, length)
    totals, entries = reading.totals, reading.entries
    claims = places.where(np.nan_to_num(places.amounts) != 0)
    if not len(claims.amounts):
        raise DataError("This ledger has no claim with an amount, and so no event.")
    rows = reading.rows[claims.entries]
    names = np.zeros(len(rows), int)
    if event is not None:
        codes, labels = risk_labels(column_of("event", event, reading))
        names = codes[claims.entries]
        if blanks := np.count_nonzero(names < 0):
            warn(f"{blanks:,} claims name no event. They are put into windows of {length:g} hours.")

    # Each name's days are few, however many the claims.
    of_claims, cells = pd.factorize((names + 1) * len(totals) + rows, sort=True)
    cell_names, cell_rows = np.divmod(cells, len(totals))
    sums = np.bincount(of_claims, claims.amounts)
    times = seconds_of(pd.DatetimeIndex(totals.index))[cell_rows]
    events = _by_name(cell_names - 1, times, sums, length, splits)
    lengths = pd.Series(times).groupby(events).agg(["min", "max"]).diff(axis=1)["max"] / (24 * HOUR)
    if not splits and lengths.max() > _MOST_DAYS:
        name = labels[cell_names[events == lengths.idxmax()][0] - 1]
        warn(
            f"The event {name!r} lasts {lengths.max():,.0f} days, and all its claims are added up. "
            "If that is a placeholder, or a name that was used again, blank it or give hours."
        )
    is_missing = totals.isna().to_numpy()
    dated = _worst_rows(events, cell_rows, sums)
    dated = _apart(dated, np.bincount(events, sums), ~is_missing.any(1))

    new_rows = dated[events][of_claims]
    parts, keys = pd.factorize(new_rows * totals.shape[1] + claims.risks, sort=True)
    part_rows, risks = np.divmod(keys, totals.shape[1])
    firsts = np.empty(len(keys), int)
    firsts[parts[::-1]] = claims.entries[::-1]
    days = totals.index.to_numpy()[part_rows].astype(entries.days.dtype)
    amounts = np.bincount(parts, claims.amounts)[:, None]
    summed = Entries(days, amounts, risks, entries.names, entries.row_numbers[firsts])

    # An event that is partly in a missing period has no known amount.
    is_missing, is_hidden = is_missing.copy(), is_missing[rows, claims.risks]
    is_missing[new_rows[is_hidden], claims.risks[is_hidden]] = True
    values = np.where(is_missing, np.nan, add_up(summed, part_rows, len(totals)).clip(0))
    table = pd.DataFrame(values, totals.index, totals.columns)
    step = Line("Claims added up by event and risk", len(days) - len(entries.days), 0.0)
    account = replace(reading.account, entries=summed, lines=[*reading.account.lines, step])
    mark = length if splits else math.inf
    note = f"Each amount is a risk's part of one {events_in_words(mark)}, dated on its worst day."
    given = {"hours": hours, "event": event}
    call = ", ".join(f"{name}={value!r}" for name, value in given.items() if value is not None)
    table.attrs = with_step(totals.attrs, f"events({call})", account.lines, note) | {EVENTS: mark}
    return reading._replace(account=account, totals=table, factors=None)
