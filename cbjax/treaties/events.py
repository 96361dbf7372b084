"""The events that a block's listed losses make under an hours clause."""

import numpy as np

from cbjax.numerics.windows import window_sums, windows_of
from cbjax.scenarios.block import Losses
from cbjax.scenarios.book import Book


def _on_one_line(losses: Losses, book: Book, window: int) -> tuple[np.ndarray | slice, np.ndarray]:
    """An order of the losses in time, and their times then. No window spans two scenarios."""
    times = book.times_of(losses.row)
    times = times + losses.scenario * (times.max(initial=0) + np.int64(window))
    order = slice(None) if (np.diff(times) >= 0).all() else np.argsort(times, kind="stable")
    return order, times[order]


def events_of(losses: Losses, book: Book, window: int, least: float = 0.0) -> np.ndarray:
    """Number the losses by event. Events of up to `least` need not be told from their periods."""
    order, times = _on_one_line(losses, book, window)
    events = np.empty(len(times), int)
    events[order] = windows_of(times, losses.amount[order], window, least)
    return events


def largest_events(
    losses: Losses, net: np.ndarray | None, book: Book, window: int, count: int
) -> np.ndarray:
    """Each scenario's largest event; or its largest sum over one of some `net` amounts."""
    largest = np.zeros(count)
    if net is None:  # The first window to be taken is the largest of all.
        order, times = _on_one_line(losses, book, window)
        sums, _ = window_sums(times, losses.amount[order], window)
    else:
        events = events_of(losses, book, window)
        sums = np.bincount(events, net)[events]
    np.maximum.at(largest, losses.scenario, sums)
    return largest
