"""Windows of a fixed length over amounts in time, as an hours clause lets its buyer choose them."""

import numpy as np

_BITS = 40  # Sums that agree to so many are tied, whatever the order in which they were added.


def _over(
    operation: np.ufunc, values: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Reduce each of some slices, which may overlap. An empty one gives 0."""
    bounds = np.stack([starts, ends], axis=1).ravel()
    return operation.reduceat(np.append(values, 0.0), bounds)[::2] * (ends > starts)


def _covered(starts: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    """Which of so many places lie in some slice."""
    steps = np.bincount(starts, minlength=count + 1) - np.bincount(ends, minlength=count + 1)
    return steps[:-1].cumsum() > 0


def window_sums(
    times: np.ndarray, amounts: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the window that opens at each of some rising times, and where it ends."""
    ends = np.searchsorted(times, times + length)
    return _over(np.add, amounts, np.arange(len(times)), ends), ends


def windows_of(
    times: np.ndarray, amounts: np.ndarray, length: int, least: float = 0.0
) -> np.ndarray:
    """Number some positive amounts by their windows, from 0 and in order of time.

    The window with the largest sum is taken first, then the largest of what is left, and so on,
    with the earliest on a tie. Sums only fall as that goes on, so every window that beats all those
    that it overlaps can be taken at once.

    Args:
        times: whole numbers that never fall.
        amounts: one for each of them.
        length: that of a window, in the unit of the times.
        least: where no window is left with a larger sum, each time is a window to itself.
    """
    is_new = np.diff(times, prepend=times[:1] - 1) > 0
    of_amounts = is_new.cumsum() - 1
    times, amounts = times[is_new], np.bincount(of_amounts, amounts)
    opens = np.ones(len(times), bool)
    left = np.arange(len(times))
    while len(left):
        sums, ends = window_sums(times[left], amounts[left], length)
        starts = np.flatnonzero(sums > least)
        ends = ends[starts]
        fractions, exponents = np.frexp(sums[starts])
        sums = np.ldexp(np.round(fractions * 2.0**_BITS), exponents)
        own = np.arange(len(starts))
        earlier = _over(np.maximum, sums, np.searchsorted(ends, starts, side="right"), own)
        later = _over(np.maximum, sums, own, np.searchsorted(starts, ends))
        wins = (sums > earlier) & (sums == later)
        is_taken = _covered(starts[wins], ends[wins], len(left))
        opens[left[is_taken]] = False
        opens[left[starts[wins]]] = True
        left = left[_covered(starts, ends, len(left)) & ~is_taken]
    return (opens.cumsum() - 1)[of_amounts]
