"""Where a spliced severity's tail begins, what it borrows, and what ties and piles mean."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import special

from cbjax.errors import DataError
from cbjax.model.severities import Sample
from cbjax.model.severities.spliced import TailAdvice
from cbjax.numerics.pytree import Array

# With fewer claims in its tail, a risk's shape leans on the others', give or take _SHAPE_SPREAD.
ENOUGH_IN_TAIL = 30
_SHAPE_SPREAD = 0.15
# What a tail leans on when no risk has enough: moderately heavy, give or take _USUAL_SPREAD.
_USUAL_SHAPE = 0.25
_USUAL_SPREAD = 0.3
# Under the default rule a light tail's scale falls no further than this, so it has no end.
_LEAST_SCALE = 0.25


def default_threshold(claims: Array) -> float:
    """Leaves the largest n^(2/3) of n claims in the tail, and at most a third of them.

    It lies midway between two distinct amounts, so that ties stay on one side.
    """
    amounts, counts = np.unique(claims, return_counts=True)
    if len(amounts) < 3:
        return np.nan
    above = len(claims) - np.cumsum(counts)[1:-1]
    place = 1 + np.argmin(np.abs(above - min(len(claims) ** (2 / 3), len(claims) / 3)))
    return float(amounts[place : place + 2].mean())


def tail_advice(
    sample: Sample, spliced: np.ndarray, given: Sequence[float | None], names: Sequence[Hashable]
) -> tuple[TailAdvice, np.ndarray]:
    """Thresholds for the risks marked as `spliced`, and which of them have a thin tail."""
    thresholds = np.ones(len(names))
    least = np.zeros(len(names))
    counts = np.zeros(len(names))
    for risk in np.flatnonzero(spliced).tolist():
        claims = sample.claims[risk][sample.exact[risk]]
        stated = given[risk] if given else None
        thresholds[risk] = default_threshold(claims) if stated is None else stated
        least[risk] = _LEAST_SCALE if stated is None else 0.0
        body = claims[claims <= thresholds[risk]]
        counts[risk] = (claims > thresholds[risk]).sum()
        if not counts[risk] or not len(body) or not np.ptp(body):
            remedy = "Move tail_from" if stated else "Use another severity for it"
            raise DataError(
                f"{names[risk]!r} has {counts[risk]:.0f} exact claims above its threshold and "
                f"{len(body)} below. A spliced severity needs one above, and two distinct ones "
                f"below. {remedy}."
            )
    thin = spliced & (counts < ENOUGH_IN_TAIL)
    advice = TailAdvice(
        thresholds, least, np.full(len(names), _USUAL_SHAPE), thin / _USUAL_SPREAD**2
    )
    return advice, counts


def borrowed(advice: TailAdvice, shapes: np.ndarray, counts: np.ndarray) -> TailAdvice:
    """Give each thin tail the other risks' shape, weighted by their claims in the tail."""
    others = counts.sum() - counts
    weight = others + 1 / _USUAL_SPREAD**2
    mean = (counts @ shapes - counts * shapes + _USUAL_SHAPE / _USUAL_SPREAD**2) / weight
    precision = (advice.shape_precision > 0) / (_SHAPE_SPREAD**2 + 1 / weight)
    return advice._replace(shape_mean=mean, shape_precision=precision)


def with_ties_spread(claims: np.ndarray, exact: Array, floor: float) -> np.ndarray:
    """One risk's claims, with rounded amounts spread evenly over what would round to them.

    A flexible law could otherwise put a spike of density on the smallest amount.
    """
    amounts, which, counts = np.unique(claims[exact], return_inverse=True, return_counts=True)
    if len(amounts) < 2 or (
        2 * len(amounts) > len(which) and counts[0] < max(0.02 * len(which), 3)
    ):
        return claims
    gaps = np.diff(amounts)
    half = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1])) / 2
    low = np.maximum(amounts - half, np.maximum(floor, 0.0))
    low[0] = floor if amounts[0] < 4 * half[0] else low[0]
    rank = np.argsort(np.argsort(which, kind="stable")) - (np.cumsum(counts) - counts)[which]
    spread = low[which] + (amounts + half - low)[which] * (rank + 0.5) / counts[which]
    result = claims.copy()
    result[exact] = np.where(counts[which] > 1, spread, claims[exact])
    return result


def pile(claims: np.ndarray) -> tuple[float, int, float]:
    """The commonest large amount, its count, and a p-value.

    It is set against the commonest of the smaller amounts near it. Rounding makes heaps that grow
    toward the smaller amounts, so it is no alarm.
    """
    ordered = np.sort(claims[claims > 0])
    if not len(ordered):
        return np.nan, 0, 1.0
    amounts, counts = np.unique(ordered, return_counts=True)
    near, large = np.searchsorted(
        amounts, ordered[[7 * len(ordered) // 10, 9 * len(ordered) // 10]]
    )
    top = large + int(np.argmax(counts[large:]))
    rival = counts[max(min(near, top - 3), 0) : top].max(initial=1)
    if top == 0 or counts[top] < 3 * rival:
        return amounts[top], counts[top], 1.0
    return amounts[top], counts[top], special.bdtrc(counts[top] - 1, counts[top] + rival, 0.3)


def pile_at_top(claims: np.ndarray) -> tuple[float, int]:
    """The largest amount and its count, if more claims end there than rounding would explain."""
    largest = np.fmax.reduce(claims)
    count = int((claims == largest).sum())
    if count < 4:
        return largest, 0
    below = np.unique(claims[(claims > 0) & (claims < largest)], return_counts=True)[1]
    return largest, count if count >= 4 * np.median(below[-5:]) else 0
