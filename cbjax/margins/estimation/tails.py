"""Where a spliced severity's tail begins, and what ties and piles mean."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from cbjax.errors import DataError
from cbjax.laws.severities import Sample
from cbjax.numerics.pytree import Array

# A tail holds the largest n^power of n claims. It starts on the first rung, and climbs while the
# fit looks too heavy: to `cb.fit` by its shape, and to `cb.select` by its VaR.
TAIL_POWERS = (2 / 3, 1 / 2, 1 / 3)
# A pile has this many times its rival's count. It is tested against having this share of the two.
_PILE_RATIO = 3
_PILE_SHARE = 0.3
# A pile at the top has this many claims, and this many times the count of the amounts just below.
_LEAST_AT_TOP = 4
_TOP_RATIO = 4
_AMOUNTS_BELOW_TOP = 5


class Pile(NamedTuple):
    """Claims of one amount, with the chance that so many would share it."""

    amount: float
    claims: int
    p_value: float


def default_threshold(claims: Array, rung: int = 0) -> float:
    """The threshold on one rung of `TAIL_POWERS`. It leaves at most a third of the claims above it.

    It lies midway between two distinct amounts, so that ties stay on one side.
    """
    amounts, counts = np.unique(claims, return_counts=True)
    if len(amounts) < 3:
        return np.nan
    wanted = min(len(claims) ** TAIL_POWERS[rung], len(claims) / 3)
    # The body keeps two distinct amounts, and the tail one.
    in_tail = len(claims) - np.cumsum(counts)[1:-1]
    last_in_body = 1 + np.argmin(np.abs(in_tail - wanted))
    return float(amounts[last_in_body : last_in_body + 2].mean())


def rough_shape(excesses: np.ndarray) -> float:
    """The generalised Pareto shape by maximum likelihood, on a grid of shape / scale above 0."""
    ratios = np.geomspace(1e-3, 1e3, 121) / np.median(excesses)
    shapes = np.log1p(ratios[:, None] * excesses[None]).mean(1)
    return float(shapes[np.argmax(np.log(ratios / shapes) - shapes)])


def spliced_thresholds(
    sample: Sample, spliced: np.ndarray, given: Sequence[float | None], names: Sequence[Hashable]
) -> tuple[np.ndarray, np.ndarray]:
    """The thresholds of the `spliced` risks, and each risk's exact claims in its tail.

    Another law is all tail. `given` holds each risk's own threshold, or None.
    """
    thresholds = np.ones(len(names))
    counts = np.array(sample.exact.sum(1), float)
    for risk in np.flatnonzero(spliced).tolist():
        claims = sample.claims[risk][sample.exact[risk]]
        stated = given[risk]
        thresholds[risk] = default_threshold(claims) if stated is None else stated
        body = claims[claims <= thresholds[risk]]
        counts[risk] = (claims > thresholds[risk]).sum()
        if not counts[risk] or not len(body) or not np.ptp(body):
            remedy = "Use another severity for it" if stated is None else "Move tail_from"
            raise DataError(
                f"{names[risk]!r} has {counts[risk]:.0f} exact claims above its threshold and "
                f"{len(body)} below. A spliced severity needs one above, and two distinct ones "
                f"below. {remedy}."
            )
    return thresholds, counts


def _look_rounded(counts: np.ndarray) -> bool:
    """Whether the distinct amounts, with these counts, repeat often or heap on the smallest."""
    if len(counts) < 2:
        return False
    total = counts.sum()
    often_repeated = 2 * len(counts) <= total
    heaped_on_smallest = counts[0] >= max(0.02 * total, 3)
    return often_repeated or heaped_on_smallest


def _with_ties_spread(claims: np.ndarray, exact: Array, floor: float) -> np.ndarray:
    """One risk's claims, with rounded amounts spread evenly over what would round to them.

    A flexible law could otherwise put a spike of density on the smallest amount.
    """
    amounts, which, counts = np.unique(claims[exact], return_inverse=True, return_counts=True)
    if not _look_rounded(counts):
        return claims
    gaps = np.diff(amounts)
    gap_below = np.append(gaps[0], gaps)
    gap_above = np.append(gaps, gaps[-1])
    half_step = np.minimum(gap_below, gap_above) / 2
    low = np.maximum(amounts - half_step, np.maximum(floor, 0.0))
    if amounts[0] < 4 * half_step[0]:  # Within two steps of 0, it stands for all smaller claims.
        low[0] = floor
    width = amounts + half_step - low

    rank = np.argsort(np.argsort(which, kind="stable"))
    smaller = np.cumsum(counts) - counts
    rank_among_ties = rank - smaller[which]
    spread = low[which] + width[which] * (rank_among_ties + 0.5) / counts[which]
    result = claims.copy()
    result[exact] = np.where(counts[which] > 1, spread, claims[exact])
    return result


def without_ties(sample: Sample, chosen: np.ndarray) -> Sample:
    """The sample, with the rounded amounts of the `chosen` risks spread out."""
    if not chosen.any():
        return sample
    claims = np.array(sample.claims)
    for risk in np.flatnonzero(chosen).tolist():
        floor = 0.0 if sample.floor is None else float(sample.floor[risk].min())
        claims[risk] = _with_ties_spread(claims[risk], sample.exact[risk], floor)
    if sample.floor is not None:
        claims = np.where(claims > 0, np.maximum(claims, sample.floor), claims)
    return sample._replace(claims=claims)


def pile(claims: np.ndarray) -> Pile:
    """The commonest large amount, its count, and a p-value.

    It is set against the commonest of the smaller amounts near it. Rounding makes heaps that grow
    toward the smaller amounts, so it is no alarm.
    """
    ordered = np.sort(claims[claims > 0])
    if not len(ordered):
        return Pile(np.nan, 0, 1.0)
    amounts, counts = np.unique(ordered, return_counts=True)
    # Amounts are large from the 90th percentile, and near from the 70th.
    first_near = np.searchsorted(amounts, ordered[7 * len(ordered) // 10])
    first_large = np.searchsorted(amounts, ordered[9 * len(ordered) // 10])
    commonest = first_large + int(np.argmax(counts[first_large:]))
    first_rival = max(min(first_near, commonest - 3), 0)  # At least three, where there are as many
    rival = counts[first_rival:commonest].max(initial=1)
    count = counts[commonest]
    if commonest == 0 or count < _PILE_RATIO * rival:
        return Pile(amounts[commonest], count, 1.0)
    binomial_tail = special.bdtrc(count - 1, count + rival, _PILE_SHARE)
    return Pile(amounts[commonest], count, binomial_tail)


def pile_at_top(claims: np.ndarray) -> tuple[float, int]:
    """The largest amount and its count, which is 0 if rounding would explain so many."""
    largest = np.fmax.reduce(claims)
    count = int((claims == largest).sum())
    if count < _LEAST_AT_TOP:
        return largest, 0
    smaller = claims[(claims > 0) & (claims < largest)]
    _, counts_below = np.unique(smaller, return_counts=True)
    usual = np.median(counts_below[-_AMOUNTS_BELOW_TOP:])
    return largest, count if count >= _TOP_RATIO * usual else 0
