"""Where each risk's large claims begin, and so which parts the model has."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cbjax.claims.singles import SingleClaims
from cbjax.errors import DataError, Finding, listing
from cbjax.margins.base import LEAST_CLAIMS
from cbjax.margins.estimation.tails import default_threshold, rough_shape
from cbjax.margins.large.margin import LargeClaims
from cbjax.margins.parts import Parts
from cbjax.margins.totals.small import SmallTotals

if TYPE_CHECKING:
    from cbjax.claims.ledger.source import ClaimList

# With fewer claims than this, a risk's claims all count one by one, unless the user says otherwise.
LEAST_TO_SPLIT = 30
# The share of the large claims that limits below the threshold may hide without a word
_MOST_HIDDEN = 0.02
# The share of a risk's total that may be left out, if its small claims are too few to fit
_MOST_LEFT_OUT = 0.05
# A floor that changes from one claim to the next less often than this is one for all the policies.
_FEW_CHANGES = 0.02


class Split(NamedTuple):
    """The parts of a ledger's risks."""

    with_large: tuple[int, ...]  # The risks that have large claims
    with_small: tuple[int, ...]
    thresholds: np.ndarray  # (risks,): a claim above its risk's is large

    @property
    def parts(self) -> Parts:
        return Parts.of({LargeClaims: self.with_large, SmallTotals: self.with_small})

    @property
    def small_up_to(self) -> np.ndarray:
        """For each risk, the amount up to which claims are known by their totals alone."""
        has_small = np.isin(np.arange(len(self.thresholds)), self.with_small)
        return np.where(has_small, self.thresholds, 0.0)

    def columns_of(self, risks: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Each claim's column, or -1. Where a risk has no large part, every claim is small."""
        large = len(self.with_large)
        by_size = np.full((2, len(self.thresholds) + 1), -1)  # The last entry is for no risk.
        by_size[:, list(self.with_small)] = large + np.arange(len(self.with_small))
        by_size[1, list(self.with_large)] = np.arange(large)
        return by_size[1 * (amounts > self.thresholds[risks]), risks]


def _can_be_fitted(small: SingleClaims) -> bool:
    """Whether these claims fall in enough periods, with totals that differ."""
    totals = np.bincount(small.rows, small.amounts)
    totals = totals[totals > 0]
    return len(totals) >= LEAST_CLAIMS and totals.min() < totals.max() * (1 - 1e-9)


def _hidden_share(claims: SingleClaims, threshold: float) -> float:
    """The share of the claims above the threshold that a lower limit hid (Kaplan and Meier)."""
    hidden = claims.censored & (claims.amounts <= threshold)
    if not hidden.any():
        return 0.0
    limits, counts = np.unique(claims.amounts[hidden], return_counts=True)
    beyond = len(claims.amounts) - np.searchsorted(np.sort(claims.amounts), limits, side="right")
    return float(1 - np.prod(beyond / (beyond + counts)))


def _usual_threshold(claims: SingleClaims) -> float:
    """The threshold of a risk that has none stated. Limits may hide hardly any claim above it."""
    exact = claims.amounts[~claims.censored]
    threshold = default_threshold(exact)
    if len(claims.amounts) < LEAST_TO_SPLIT or np.isnan(threshold):
        return 0.0
    excesses = exact[exact > threshold] - threshold
    shape = rough_shape(excesses)
    # A mean that may be infinite most often says that the tail has not yet begun.
    if shape + (1 + shape) / len(excesses) ** 0.5 > 1:
        threshold = default_threshold(exact, rung=1)
    while _hidden_share(claims, threshold) > _MOST_HIDDEN:
        limit = claims.amounts[claims.censored & (claims.amounts <= threshold)].max()
        threshold = (limit + claims.amounts[claims.amounts < limit].max(initial=0.0)) / 2
    return threshold if _can_be_fitted(claims.where(claims.amounts <= threshold)) else 0.0


def split_of(listed: "ClaimList", large_from: Sequence[float | None]) -> Split:
    """`large_from` has each risk's threshold, or None for the usual one."""
    thresholds = []
    with_large = []
    with_small = []
    for risk, (claims, stated) in enumerate(zip(listed.by_risk, large_from, strict=True)):
        threshold = _usual_threshold(claims) if stated is None else stated
        is_large = claims.amounts > threshold
        thresholds.append(threshold)
        with_large += [risk] if is_large.any() else []
        with_small += (
            [risk] if not is_large.any() or _can_be_fitted(claims.where(~is_large)) else []
        )
    return Split(tuple(with_large), tuple(with_small), np.array(thresholds, float))


def _check(name: Hashable, claims: SingleClaims, threshold: float, has_small: bool) -> None:
    is_large = claims.amounts > threshold
    exact = claims.amounts[is_large & ~claims.censored]
    if is_large.any() and len(np.unique(exact)) < (1 if threshold else 2):
        cause = "are nearly all at their limits" if claims.censored.any() else "are all equal"
        raise DataError(
            f"The claims of {name!r} above {threshold:g} {cause}, so no severity can be fitted. "
            "Move large_from, or leave the risk out."
        )
    if not has_small and claims.amounts[~is_large].sum() > _MOST_LEFT_OUT * claims.amounts.sum():
        raise DataError(
            f"The claims of {name!r} up to {threshold:g} are too few, or too alike, to fit, and "
            "too large to leave out. Set its large_from to 0."
        )


def _floors_follow_time(claims: SingleClaims, threshold: float) -> bool:
    if claims.floors is None or claims.floors.max() <= max(threshold, claims.floors.min()):
        return False
    stated = claims.floors if claims.next_floors is None else claims.next_floors
    return bool(0 < np.mean(np.diff(stated) != 0) < _FEW_CHANGES)


def split_notes(listed: "ClaimList", split: Split) -> Iterator[Finding]:
    """Refuses a split that cannot be fitted, and says what one leaves out."""
    names = listed.table.columns
    labels = split.parts.names(tuple(names))
    if len(set(map(str, labels))) < len(labels):
        raise DataError("A risk's name is another's with ' (small)' after it. Rename it.")
    left_out = []
    hiding = {}
    drifting = []
    indexed = {}
    for risk, (claims, threshold) in enumerate(zip(listed.by_risk, split.thresholds, strict=True)):
        has_small = risk in split.with_small
        _check(names[risk], claims, threshold, has_small)
        if not has_small and len(small := claims.amounts[claims.amounts <= threshold]):
            left_out.append(f"{len(small):,} of {names[risk]!r}, which sum to {small.sum():.4g}")
        if (share := _hidden_share(claims, threshold)) > _MOST_HIDDEN:
            hiding[names[risk]] = share
        if _floors_follow_time(claims, threshold):
            drifting.append(names[risk])
        if claims.next_floors is not None and (claims.next_floors < claims.floors).any():
            indexed[names[risk]] = np.asarray(claims.floors).max()

    lower = "Lower large_from."
    if len(without := names.delete(list(split.with_large))):
        message = (
            f"No claim of {listing(without)} is above its threshold, so the model gives none, and "
            "a layer on each claim recovers nothing there."
        )
        yield Finding("no large claims", message, lower)
    if left_out:
        message = "Small claims that are too few or too alike to fit are left out: "
        yield Finding("left out", f"{message}{'; '.join(left_out[:5])}.", lower)
    if hiding:
        message = (
            f"Claims of {listing(hiding)} stop at limits below the threshold, and count as small. "
            f"That hides up to {max(hiding.values()):.0%} of the large claims."
        )
        yield Finding("hidden by limits", message, lower)
    if indexed:
        yield Finding(
            "floors change",
            f"Indexing has raised the past floors of {listing(indexed)}, to as much as "
            f"{max(indexed.values()):.4g}. Forecasts of large claims allow for the ones that those "
            "floors kept out. Totals of small claims, and burning costs below that amount, do not.",
            "Set large_from at today's floor, so that every claim is large.",
        )
    if drifting:
        yield Finding(
            "floors change",
            f"The floor of {listing(drifting)} seems to have changed over time, and with it the "
            "number of claims. Forecasts take the mix of floors of the whole ledger.",
            "Set large_from at the highest floor, or read from the last change on with start=.",
        )
