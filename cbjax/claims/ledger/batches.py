"""Reports that come in batches, such as monthly bordereaux.

A batch says only that a claim became known since the batch before. How long that took depends on
where in the month the claim fell, so such delays have no one law. The delays to the unseen days
within the batches do have one, which is Turnbull's estimate for censored and truncated times.
"""

import numpy as np

_ROUNDS = 300
_GOLDEN = (5**0.5 - 1) / 2


def _law(shortest: np.ndarray, longest: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The share of the delays that are below each length, by the EM algorithm."""
    size = ages.max() + 2
    kinds, counts = np.unique([shortest, longest + 1, ages + 1], axis=1, return_counts=True)
    low, high, seen = kinds
    below = np.linspace(0, 1, size)
    for _ in range(_ROUNDS):
        within = counts / (below[high] - below[low]).clip(1e-300)
        # For each claim that is in, some others of its age are still to come.
        steps = np.bincount(low, within, size) - np.bincount(high, within, size)
        steps += np.bincount(seen, counts / below[seen].clip(1e-300), size)
        masses = np.diff(below) * np.cumsum(steps)[:-1].clip(0)
        below = np.append(0.0, np.cumsum(masses)) / masses.sum()
    return below


def within_batches(
    occurred: np.ndarray, reported: np.ndarray, as_at: int, length: float
) -> np.ndarray:
    """A time within each claim's batch, spread as the law of the delays implies.

    All the times are whole ticks, and `length` is the usual time between batches.
    """
    batches, places = np.unique(reported, return_inverse=True)
    gaps = np.diff(batches, prepend=batches[0] - round(length))
    gaps = np.where(gaps > 1.5 * length, round(length), gaps)  # Some batches were empty.
    longest = reported - occurred
    shortest = (longest - gaps[places] + 1).clip(0)
    below = _law(shortest, longest, as_at - occurred)
    # Multiples of the golden ratio fill an interval evenly, with no random numbers.
    shares = np.arange(1, len(occurred) + 1) * _GOLDEN % 1
    levels = below[shortest] + shares * (below[longest + 1] - below[shortest])
    return occurred + (np.searchsorted(below, levels) - 1).clip(shortest, longest)
