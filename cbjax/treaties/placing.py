"""From the layers that a user lists to a `Programme`, or to the reason why they make none."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from cbjax.claims.by_risk import positions_of
from cbjax.errors import DataError, Finding, listing
from cbjax.scenarios.book import Book
from cbjax.scenarios.cover import Cover
from cbjax.treaties.layers import BASES, Basis, Layer, has_aggregate_terms, is_proportional
from cbjax.treaties.programme import ROUNDING, Placed, Programme

# Layers side by side; or lists of them, each of which applies to what the ones before leave.
Treaties: TypeAlias = Layer | Sequence[Layer] | Sequence[Layer | Sequence[Layer]]


def stages_of(option: str, treaties: object) -> list[list[Layer]]:
    """The argument `option`, as lists of layers side by side."""

    def as_list(value: object) -> list[object]:
        return list(value) if isinstance(value, list | tuple) else [value]

    items = as_list(treaties)
    is_flat = all(isinstance(item, Layer) for item in items)
    stages = [items] if is_flat else list(map(as_list, items))
    if not all(isinstance(item, Layer) for stage in stages for item in stage):
        raise DataError(
            f"{option} must be a list of layers, as in [cb.Layer(20, 30)], or a list of such lists."
        )
    return [[x for x in stage if isinstance(x, Layer)] for stage in stages if stage]


def _check_one_set(layer: Layer, members: np.ndarray, book: Book) -> None:
    if np.ptp(book["source"][members]):
        raise DataError(
            f"The layer {layer} adds up {listing(book.names[members])} by date, but joined sets "
            "share their years and not their dates. Give it the risks of one set, or per='horizon'."
        )


def _window(layer: Layer, members: np.ndarray, book: Book) -> int:
    """The seconds of the layer's events, as `Book.window` gives them, or 0 if it has no hours."""
    if layer.hours is None or is_proportional(layer):
        return 0
    _check_one_set(layer, members, book)
    return book.window(f"The layer {layer}", layer.hours, members)


def _basis(layer: Layer, members: np.ndarray, book: Book) -> Basis:
    """What a layer on these risks applies to, unless it has hours."""
    units = set(book["unit"][members])
    is_joined = np.ptp(book["source"][members]) > 0
    are_events = book["event_hours"][members] > 0
    finest: Basis = "claim" if "claim" in units else "period"
    if is_proportional(layer):
        return finest
    if layer.per == "claim" and are_events.any():
        raise DataError(
            f"The layer {layer} applies to single claims, and this fit knows only each event's "
            "sums. Leave out per, or fit the ledger of claims."
        )
    if layer.per is None and layer.hours is None and are_events.all() and not is_joined:
        return "period"
    if layer.per is None:
        return finest
    if layer.per == "claim" and "period" in units:
        message = f"The layer {layer} applies to single claims, and this fit knows only their sums."
        raise DataError(Finding("per claim", message, "Fit a cb.Ledger."))
    if layer.per == "period" and "event" in units:
        raise DataError(
            f"The layer {layer} applies to periods, which a fit in continuous time lacks. Leave "
            "out per, to cover each event's sum, or use per='horizon'."
        )
    if layer.per == "period":
        _check_one_set(layer, members, book)
    if layer.per == "period" and not book["has_periods"][members].all():
        raise DataError(
            f"The layer {layer} applies to periods, and this table was read without dates. Name "
            "their column with date=."
        )
    return finest if layer.per == "claim" else layer.per


def _placed(stages: list[list[Layer]], book: Book, last_inures: bool) -> list[Placed]:
    placed = []
    for stage, layers in enumerate(stages):
        inures = last_inures or stage < len(stages) - 1
        for layer in layers:
            members = np.zeros(len(book.names), bool)
            risks = book.names if layer.risks is None else layer.risks
            members[positions_of("A layer", risks, book.names)] = True
            per = _basis(layer, members, book)
            if window := _window(layer, members, book):
                per = "event" if window > 1 else "period"
            placed.append(
                Placed(layer, stage, per, members, members & False, inures, inures, window)
            )
    for place, one in enumerate(placed):
        if is_proportional(one.layer):  # It takes the same of a sum as of its parts.
            others = [x.per for x in placed if x.stage <= one.stage and x.meets(one)]
            placed[place] = one._replace(per=max(others, key=BASES.index))
    for one in placed:
        for earlier in (x for x in placed if x.stage < one.stage and x.meets(one)):
            # For a risk whose claims are not known one by one, the first two bases are the same.
            is_finer = earlier.per != "period" or book.is_claim[one.members & earlier.members].any()
            if BASES.index(earlier.per) > BASES.index(one.per) and is_finer:
                raise DataError(
                    f"The layer {one.layer} applies per {one.per}, but {earlier.layer} comes "
                    f"before it per {earlier.per}, and does not say what it leaves of each "
                    f"{one.per}. Reverse their order."
                )
    return placed


def _check_apart(stage: list[Placed]) -> None:
    """No loss may be recovered twice."""

    def overlap(one: Placed, other: Placed) -> bool:
        same_amounts = one.per == other.per == "claim" or (one.members == other.members).all()
        same_amounts &= len({one.window, other.window} - {0}) < 2
        top = (other.layer.attachment + other.layer.limit) * (1 - ROUNDING)
        holds_its_foot = other.layer.attachment <= one.layer.attachment < top
        return one.meets(other) and (holds_its_foot or not same_amounts)

    for one in stage:
        others = [other for other in stage if other is not one and overlap(one, other)]
        others += [other for other in stage if other.meets(one) and other.per != one.per]
        ceded = one.layer.share + sum(x.layer.share * x.members * one.members for x in others)
        if np.max(ceded) > 1 + 1e-9 or any(other.per != one.per for other in others):
            first, second = (x for x in stage if x is one or x is others[-1])
            raise DataError(
                f"The layers {first.layer} and {second.layer} overlap, so a loss could be "
                "recovered twice. Layers side by side must cover different risks, lie one above "
                "the other, or share a layer. To let one inure to the other, give a list of lists."
            )


def _of_small(one: Placed, small_up_to: np.ndarray, book: Book) -> np.ndarray:
    """The risks whose small claims, as far as they are left, lie wholly within a layer."""
    layer = one.layer
    if one.per != "claim" and not is_proportional(layer):
        return np.zeros_like(one.members)
    attachment = np.full(len(small_up_to), layer.attachment)
    limit = np.full(len(small_up_to), layer.limit)
    what = f"The layer {layer}"
    within = book.among_small_claims(what, attachment, limit, one.members * small_up_to)
    if within.any() and one.inures and has_aggregate_terms(layer):
        raise DataError(
            f"The layer {layer} has aggregate terms and covers small claims, whose order is not "
            "modelled. Give it per='horizon', or fit with large_from=0."
        )
    return within


def checked_programme(
    option: str, treaties: Treaties | None, cover: Cover, book: Book, last_inures: bool = True
) -> Programme:
    """Check the argument `option`. Unless the last stage inures, its layers are alternatives."""
    book = cover.on_book(book)
    stages = stages_of(option, [] if treaties is None else treaties)
    unchecked = _placed(stages, book, last_inures)
    small_up_to = book["small_up_to"]
    placed = []
    for stage in range(len(stages)):
        own = [one for one in unchecked if one.stage == stage]
        _check_apart([one for one in own if one.inures])
        own = [one._replace(of_small=_of_small(one, small_up_to, book)) for one in own]
        for one in own:
            book.check_listed(f"The layer {one.layer}", one.needs(book))
        small_up_to = small_up_to * (1 - sum(x.layer.share * x.of_small for x in own if x.inures))
        placed += own
    return Programme(placed, cover, book, small_up_to)
