"""Columns that hold one cost twice, as in two currencies or in the prices of two years."""

import numpy as np

from cbjax.io.entries import Entries

_PAIRS_OF_ROWS = 60
_COLUMNS_AHEAD = 300  # Bounds the work on a very wide file.


def _moves(values: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some pairs of successive claims within a year, whose amounts differ by over 5%."""
    rows = np.flatnonzero(values > 0)
    same_year = np.diff(years[rows]) == 0
    differ = np.abs(np.diff(np.log(values[rows]))) > 0.05
    places = np.flatnonzero(same_year & differ)
    places = places[:: max(len(places) // _PAIRS_OF_ROWS, 1)]
    return rows[places], rows[places + 1]


def note_multiples(entries: Entries, notes: list[str]) -> None:
    """Warn of columns whose ratio stays put, within each year, while their amounts move."""
    if len(entries.names) < 2:
        return
    order = np.argsort(entries.days, kind="stable")
    years = entries.days[order].astype("datetime64[Y]").astype(np.int64)
    amounts = entries.amounts
    counts = (amounts > 0).sum(0)
    pairs = []
    for first, name in enumerate(entries.names):
        ahead = np.arange(first + 1, min(first + _COLUMNS_AHEAD, len(counts)))
        alike = ahead[np.abs(counts[ahead] - counts[first]) <= 0.2 * counts[first]]
        if not len(alike):
            continue
        earlier, later = (order[rows] for rows in _moves(amounts[order, first], years))
        if len(earlier) < 3:
            continue
        own_move = np.log(amounts[later, first] / amounts[earlier, first])[:, None]
        with np.errstate(all="ignore"):
            moves = np.log(amounts[np.ix_(later, alike)] / amounts[np.ix_(earlier, alike)])
        # The slack allows for rounding, and for an exchange rate that drifts.
        in_step = np.abs(moves - own_move) < 0.05 * np.abs(own_move)
        pairs += [f"{name!r} and {entries.names[k]!r}" for k in alike[in_step.mean(0) >= 0.8]]
    if pairs:
        notes.append(
            f"The columns {'; '.join(pairs[:3])}{' and more' * (len(pairs) > 3)} are multiples of "
            "each other, as one cost is in two currencies or at two price levels. Each counts as "
            "a risk. If they are one cost, keep one with columns= (--columns)."
        )
