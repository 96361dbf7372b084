"""A programme of treaties: the order in which they inure, checked against what a fit knows."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cbjax.claims.by_risk import positions_of
from cbjax.claims.encoding import RowEncoder
from cbjax.errors import DataError, Finding, listing
from cbjax.treaties.cover import Cover, among_small_claims
from cbjax.treaties.layers import (
    BASES,
    Layer,
    Per,
    has_aggregate_terms,
    is_proportional,
    labels_of,
    recoveries,
)
from cbjax.treaties.towers import Tower

# Layers side by side; or lists of them, each of which applies to what the ones before leave.
Treaties: TypeAlias = Layer | Sequence[Layer] | Sequence[Layer | Sequence[Layer]]
_ROUNDING = 1e-12


class Placed(NamedTuple):
    """A layer with its place in a programme."""

    layer: Layer
    stage: int
    per: Per  # In continuous time, an event counts as a period.
    members: np.ndarray  # The mask of its risks

    def meets(self, other: "Placed") -> bool:
        """Whether the two cover some risk in common."""
        return bool((self.members & other.members).any())


@dataclass(frozen=True)
class Programme:
    """Checked treaties.

    Attributes:
        placed: the layers, in the order that they were given in.
        cover: what is paid on claims, with these layers as its towers.
        order: for each layer, its place among those of the towers.
        small_up_to: for each risk, the most that is left of a small claim.
    """

    placed: list[Placed]
    cover: Cover
    order: np.ndarray
    small_up_to: np.ndarray

    @property
    def layers(self) -> list[Layer]:
        return [each.layer for each in self.placed]

    @cached_property
    def labels(self) -> pd.Index:
        return labels_of(self.layers)

    def losses(self, by_layer: np.ndarray) -> np.ndarray:
        """Each whole layer's losses (layers, scenarios), from the towers' (scenarios, layers)."""
        return by_layer.T[self.order]

    def recoveries(self, by_layer: np.ndarray) -> np.ndarray:
        """What each layer pays, likewise."""
        paid = [recoveries(*each) for each in zip(self.layers, self.losses(by_layer), strict=True)]
        return np.reshape(paid, (len(self.placed), len(by_layer)))

    def net_total(self, by_risk: np.ndarray, by_layer: np.ndarray) -> np.ndarray:
        """The total less the recoveries, from sums (scenarios, d) and (scenarios, layers)."""
        return np.asarray(self.cover.on_total(by_risk.sum(1) - self.recoveries(by_layer).sum(0)))

    def left_in_the_tail(self, before: int | None = None) -> np.ndarray:
        """For each risk, whether the stages `before` one, or all, leave a share of a huge claim."""
        is_left = np.ones(len(self.small_up_to), bool)
        for stage in range(self.placed[-1].stage + 1 if self.placed else 0)[:before]:
            unlimited = [x for x in self.placed if x.stage == stage and np.isinf(x.layer.limit)]
            is_left &= sum(x.layer.share * x.members for x in unlimited) < 1 - _ROUNDING
        return is_left

    def is_additive(self, placed: Placed) -> bool:
        """Whether what a layer pays over a horizon is the sum of what it pays in each period."""
        earlier = [x for x in self.placed if x.stage < placed.stage and x.meets(placed)]
        is_so_itself = placed.per != "horizon" and not has_aggregate_terms(placed.layer)
        return is_so_itself and all(map(self.is_additive, earlier))

    def least_attachments(self) -> np.ndarray | None:
        """For each risk, an amount up to which no claim matters; None if every claim may."""
        if any(tower.per != "claim" or tower.of_small.any() for tower in self.cover.towers):
            return None
        lowest = [np.where(x.members, x.layer.attachment, np.inf) for x in self.placed]
        return np.min(lowest, axis=0) + self.cover.deductible

    def basis_notes(self, encoder: RowEncoder) -> Iterator[Finding]:
        """What each layer applies to."""
        period = encoder.calendar.describe(1).removeprefix("1 ")
        bases = {
            "claim": "each claim",
            "period": f"each {'event' if encoder.unit == 'event' else period}'s sum over its risks",
            "horizon": "the total of its risks over the horizon",
        }
        for per, words in bases.items():
            if len(own := self.labels[[x.per == per for x in self.placed]]):
                which = "Every layer" if len(own) == len(self.placed) > 1 else listing(own)
                yield Finding("basis", f"{which} applies to {words}.")

    def summed_warnings(self, encoder: RowEncoder) -> Iterator[Finding]:
        """A layer that is meant for single claims would pay far more, or less, on their sums."""
        unstated = [x.layer.per is None and not is_proportional(x.layer) for x in self.placed]
        if encoder.summed and encoder.unit == "period" and any(unstated):
            yield Finding(
                "layers cover sums",
                "The fitted table was summed from a ledger, so layers cover each period's sum, and "
                "not single claims. A treaty per claim can cost several times more, or less.",
                "Fit the cb.Ledger to price it per claim, or give the layer per='period'.",
            )


def _stages(option: str, treaties: object) -> list[list[Layer]]:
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


def _members(layer: Layer, names: Sequence[Hashable]) -> np.ndarray:
    risks = names if layer.risks is None else layer.risks
    return np.isin(np.arange(len(names)), positions_of("A layer", risks, names))


def _basis(layer: Layer, unit: str) -> Per:
    """What a layer applies to, in a model whose amounts are each of one `unit`."""
    finest: Per = "claim" if unit == "claim" else "period"
    if layer.per is None or is_proportional(layer):
        return finest
    if layer.per == "claim" and unit == "period":
        message = f"The layer {layer} applies to single claims, and this fit knows only their sums."
        raise DataError(Finding("per claim", message, "Fit a cb.Ledger."))
    if layer.per == "period" and unit == "event":
        raise DataError(
            f"The layer {layer} applies to periods, which a fit in continuous time lacks. Leave "
            "out per, to cover each event's sum, or use per='horizon'."
        )
    return finest if layer.per == "claim" else layer.per


def _placed(stages: list[list[Layer]], encoder: RowEncoder) -> list[Placed]:
    placed = [
        Placed(layer, stage, _basis(layer, encoder.unit), _members(layer, encoder.names))
        for stage, layers in enumerate(stages)
        for layer in layers
    ]
    for place, one in enumerate(placed):
        if is_proportional(one.layer):  # It takes the same of a sum as of its parts.
            others = [x.per for x in placed if x.stage <= one.stage and x.meets(one)]
            placed[place] = one._replace(per=max(others, key=BASES.index))
    for one in placed:
        for earlier in (x for x in placed if x.stage < one.stage and x.meets(one)):
            if BASES.index(earlier.per) > BASES.index(one.per):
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
        top = (other.layer.attachment + other.layer.limit) * (1 - _ROUNDING)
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


def _of_small(
    one: Placed, small_up_to: np.ndarray, inures: bool, encoder: RowEncoder
) -> np.ndarray:
    """The risks whose small claims, as far as they are left, lie wholly within a layer."""
    layer = one.layer
    if one.per != "claim":
        return np.zeros_like(one.members)
    attachment = np.full(len(small_up_to), layer.attachment)
    limit = np.full(len(small_up_to), layer.limit)
    within = among_small_claims(
        f"The layer {layer}", attachment, limit, one.members * small_up_to, encoder
    )
    if within.any() and inures and has_aggregate_terms(layer):
        raise DataError(
            f"The layer {layer} has aggregate terms and covers small claims, whose order is not "
            "modelled. Give it per='horizon', or fit with large_from=0."
        )
    return within


def checked_programme(
    option: str, treaties: Treaties | None, cover: Cover, encoder: RowEncoder, last_inures: bool
) -> Programme:
    """Check the argument `option`. Unless the last stage inures, its layers are alternatives."""
    stages = _stages(option, [] if treaties is None else treaties)
    placed = _placed(stages, encoder)
    small_up_to = encoder.small_up_to * (cover.cell_limit > 0)
    towers = []
    their_layers = []
    for stage in range(len(stages)):
        inures = last_inures or stage < len(stages) - 1
        if inures:
            _check_apart([one for one in placed if one.stage == stage])
        for per in BASES:
            places = [k for k, one in enumerate(placed) if (one.stage, one.per) == (stage, per)]
            if not places:
                continue
            own = [placed[k] for k in places]
            members = np.array([one.members for one in own], float)
            of_small = np.array(
                [_of_small(one, small_up_to, inures, encoder) for one in own], float
            )
            towers.append(Tower([one.layer for one in own], per, inures, members, of_small))
            their_layers += places
            small_up_to = np.asarray(towers[-1].on_small_claims(small_up_to[:, None]).net)[:, 0]
    order = np.argsort(their_layers).astype(int)
    return Programme(placed, cover._replace(towers=tuple(towers)), order, small_up_to)
