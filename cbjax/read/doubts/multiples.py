"""Columns that hold one cost twice, as in two currencies or in the prices of two years."""

import numpy as np

from cbjax.read.entries import Entries

_PAIRS_OF_ROWS = 60
_COLUMNS_AHEAD = 300  # Bounds the work on a very wide file.


def multiple_notes(entries: Entries) -> list[str]:
    """Warn of columns whose ratio stays put, within each year, while their amounts move."""
    order = np.argsort(entries.days, kind="stable")
    years = entries.days.astype("datetime64[Y]")
    amounts = entries.amounts
    counts = (amounts > 0).sum(0)
    pairs = []
    for first, name in enumerate(entries.names[:-1]):
        ahead = np.arange(first + 1, min(first + _COLUMNS_AHEAD, len(counts)))
        alike = ahead[np.abs(counts[ahead] - counts[first]) <= 0.2 * counts[first]]
        rows = order[amounts[order, first] > 0]
        moves = np.diff(np.log(amounts[rows, first]))
        some = np.flatnonzero((years[rows[1:]] == years[rows[:-1]]) & (np.abs(moves) > 0.05))
        some = some[:: max(len(some) // _PAIRS_OF_ROWS, 1)]
        with np.errstate(all="ignore"):
            ratios = amounts[np.ix_(rows[some + 1], alike)] / amounts[np.ix_(rows[some], alike)]
            # The slack allows for rounding, and for an exchange rate that drifts.
            in_step = (np.abs(np.log(ratios) / moves[some, None] - 1) < 0.05).sum(0)
        twins = alike[in_step >= max(0.8 * len(some), 3)]
        pairs += [f"{name!r} and {entries.names[twin]!r}" for twin in twins]
    note = (
        f"The columns {'; '.join(pairs[:3])}{' and more' * (len(pairs) > 3)} are multiples of each "
        "other, as one cost is in two currencies or at two price levels. Each counts as a risk. "
        "If they are one cost, keep one with columns=."
    )
    return [note] if pairs else []
