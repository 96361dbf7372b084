"""Whether claims fall away at the very end, as late reports make them, or a risk starts or stops.

The fall from one stretch to the next is judged against all the earlier ones, so that neither a
drifting level nor a season that has come before is taken for it.
"""

from collections.abc import Iterator

import numpy as np

from cbjax.claims.calendar.rows import Calendar, Dated
from cbjax.claims.observations import Observations
from cbjax.errors import Finding

LATE_REPORTING = "late reporting"
PART_OF_THE_TIME = "part of the time"
_DAYS = (7, 14, 30, 60, 120, 240, 480)  # The lengths of the last stretch that are tried
_BEFORE = 3  # The stretch that it is held against is this many times as long.
_LEAST_STRETCHES = 8
_MOST_LEFT = 0.75  # Of the level before
_CLEAR = 3.0  # Standard deviations of the earlier changes
_LEAST_UNCOVERED = 0.1  # Of a risk's exposure. Less would hardly move its rate.
_CHANCE = 1e-5  # That an even rate leaves so long a start or end without a claim


def _activity(data: Observations) -> tuple[np.ndarray, float]:
    """How busy each period is and usually would be, and the least noise in the root of that."""
    values, noise = data.activity()
    usual = (values.sum(1) / data.exposure.sum(1)) @ data.exposure
    return np.array([values.sum(0), usual]), noise / 2  # The root of a Poisson count has a half.


def _change(activity: np.ndarray, length: int, noise: float) -> tuple[float, float]:
    """The share of the level before that the last rows have, and the z-score of that change."""
    sums = np.pad(activity.cumsum(1), ((0, 0), (1, 0)))
    ends = np.arange((_BEFORE + 1) * length, sums.shape[1])
    last = sums[:, ends] - sums[:, ends - length]
    before = sums[:, ends - length] - sums[:, ends - (_BEFORE + 1) * length]
    expected = before[0] * last[1] / np.maximum(before[1], 1e-300)
    # On the scale of roots a count's noise is the same at any level.
    changes = np.sqrt(last[0]) - np.sqrt(expected)
    earlier = changes[: -2 * length]  # A fall may have begun before the last stretch.
    spread = max(earlier.std() * (1 + 2 * length / len(earlier)), noise)
    z = (changes[-1] - min(earlier.mean(), 0.0)) / spread
    is_new = changes[-1] < earlier.min()
    return last[0, -1] / max(expected[-1], 1e-300), z if is_new else 0.0


def fall_notes(data: Observations, calendar: Calendar) -> Iterator[Finding]:
    """The warning, for dated claims that have no report dates."""
    dates = calendar.dates(data.claims.index)
    if not isinstance(calendar, Dated) or dates is None or not dates.is_unique:
        return
    if data.conditions.log_reported is not None:
        return
    activity, noise = _activity(data)
    activity = activity[:, dates.argsort()]
    lengths = {max(round(days / calendar.days), 1) for days in _DAYS}
    found = [
        (*_change(activity, length, noise), length)
        for length in lengths
        if (_BEFORE + 1 + _LEAST_STRETCHES) * length <= len(dates)
    ]
    falls = [each for each in found if each[0] < _MOST_LEFT and each[1] < -_CLEAR]
    if falls:
        left, _, length = min(falls, key=lambda each: each[1])
        yield Finding(
            LATE_REPORTING,
            f"Claims fall away at the very end: the last {calendar.describe(length)} have about "
            f"{left:.0%} of the level before. Late reporting is a likely cause, and would make "
            "forecasts too low, above all with persistence or a trend.",
            "Fit a cb.Ledger that has reported=, or read only the complete periods with end=.",
        )


def cover_notes(data: Observations, calendar: Calendar) -> Iterator[Finding]:
    """A warning of risks whose claims begin late or stop early, as if the rest were not covered."""
    dates = calendar.dates(data.claims.index)
    if dates is None or not dates.is_unique:
        return
    order = dates.argsort()
    exposure = data.exposure
    if data.conditions.log_reported is not None:
        exposure = exposure * np.exp(data.conditions.log_reported.min(0))
    spans = []
    for name, values, own in zip(data.claims.columns, data.values, exposure, strict=True):
        rows = np.flatnonzero(values[order] > 0)
        gaps = np.diff(np.concatenate([[0], own[order].cumsum()[rows] / own.sum(), [1]]))
        # Seasons and clusters leave long waits between claims too, and a few claims prove nothing.
        least = max(2 * gaps[1:-1].max(), _LEAST_UNCOVERED, 1 - _CHANCE ** (1 / len(rows)))
        first, last = (f"{dates[order[row]]:%Y-%m-%d}" for row in rows[[0, -1]])
        ends = {f"before {first}": gaps[0], f"after {last}": gaps[-1]}
        sides = [side for side, gap in ends.items() if gap > least]
        spans += [f"{name!r} has no claim {' or '.join(sides)}"] if sides else []
    if spans:
        yield Finding(
            PART_OF_THE_TIME,
            f"{'; '.join(spans[:3])}{', and others likewise' * (len(spans) > 3)}. Those periods "
            "count as covered and free of claims, so a risk that began late comes out too low.",
            "Give it exposure= of 0 where it was not covered, or read with start= or end=.",
        )
