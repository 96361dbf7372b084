"""`Programme`: layers in their order of inuring, and what follows from their terms alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.calendar.hours import events_in_words
from cbjax.errors import Finding, listing
from cbjax.scenarios.block import Kept
from cbjax.scenarios.book import Book
from cbjax.scenarios.cover import Cover
from cbjax.treaties.layers import (
    Basis,
    Layer,
    has_aggregate_terms,
    is_proportional,
    labels_of,
    recoveries,
    reinstatement_premiums,
)

ROUNDING = 1e-12


class Placed(NamedTuple):
    """A layer with its place in a programme.

    Attributes:
        stage: it applies to what the layers of earlier stages leave.
        per: in continuous time, an event counts as a period. With "claim", a risk whose claims are
            not known one by one has its periods covered.
        members: the mask of its risks.
        of_small: the mask of those whose small claims, as far as they are left, lie within it.
        inures: whether what it pays is taken off. A layer that is only priced leaves the amounts.
        is_itemised: whether that is taken off each amount, and not just off its risks' total.
        window: with an hours clause, the seconds of an event.
    """

    layer: Layer
    stage: int
    per: Basis
    members: np.ndarray
    of_small: np.ndarray
    inures: bool
    is_itemised: bool
    window: int = 0

    def meets(self, other: "Placed") -> bool:
        """Whether the two cover some risk in common."""
        return bool((self.members & other.members).any())

    @property
    def is_on_totals(self) -> bool:
        """Whether the totals over the horizon are all that it needs."""
        return self.per == "horizon" or is_proportional(self.layer)

    def needs(self, book: Book) -> Kept:
        """The losses that must be listed for it, by risk."""
        least = np.where(self.members & (not self.is_on_totals), self.layer.attachment, np.inf)
        if self.per == "event":  # Any day may be part of a large one.
            return book.whole_periods(np.isfinite(least))
        if self.per == "claim":  # In joined sets, it takes each event of a fit to events.
            is_event = book["event_hours"] > 0
            claims, periods = book.needing(least)
            return Kept(np.where(is_event, np.inf, claims), np.where(is_event, least, periods))
        return Kept(least + np.inf, least)


@dataclass(frozen=True)
class Programme:
    """Checked treaties.

    Attributes:
        placed: the layers, in the order that they were given in.
        cover: what the policies pay of the scenarios' amounts, before any layer.
        book: the risks of those scenarios.
        small_up_to: for each risk, the most that is left of a small claim.
        up_front: each layer's premium, once the net total includes premiums.
        hours: those of the events whose largest is wanted, in place of the book's own occurrences.
    """

    placed: list[Placed]
    cover: Cover
    book: Book
    small_up_to: np.ndarray
    up_front: np.ndarray | None = None
    hours: float | None = None

    @property
    def layers(self) -> list[Layer]:
        return [each.layer for each in self.placed]

    @cached_property
    def labels(self) -> pd.Index:
        return labels_of(self.layers)

    @cached_property
    def stages(self) -> list[list[int]]:
        """The places of the layers of each stage."""
        stages = np.array([one.stage for one in self.placed])
        return [np.flatnonzero(stages == stage).tolist() for stage in np.unique(stages)]

    def as_quoted(self) -> list[list[Layer]]:
        """The layers by stage, with any premiums that a loading gave them."""
        layers = self.layers
        if self.up_front is not None:
            pairs = zip(layers, self.up_front.tolist(), strict=True)
            layers = [replace(layer, premium=premium) for layer, premium in pairs]
        return [[layers[place] for place in stage] for stage in self.stages]

    def for_totals(self) -> "Programme":
        """The programme, for a caller who needs its net total and not each risk's part of that."""

        def is_itemised(one: Placed) -> bool:
            later = [x for x in self.placed if x.stage > one.stage and x.meets(one)]
            sees_parts = any(not x.is_on_totals or (one.members > x.members).any() for x in later)
            # If all of a huge claim is ceded, what is left of a total is a difference of huge sums.
            return sees_parts or (math.isinf(one.layer.limit) and not self.left_in_the_tail().all())

        return replace(self, placed=[x._replace(is_itemised=is_itemised(x)) for x in self.placed])

    def recoveries(self, losses: np.ndarray) -> np.ndarray:
        """What each layer pays, from each whole layer's losses, (layers, scenarios)."""
        return np.reshape(list(map(recoveries, self.layers, losses)), losses.shape)

    def premiums(self, losses: np.ndarray) -> np.ndarray:
        """Each layer's premiums, up front and for reinstatements, likewise."""
        if self.up_front is None:
            return np.zeros(losses.shape)
        further = np.reshape(list(map(reinstatement_premiums, self.layers, losses)), losses.shape)
        return self.up_front[:, None] * (1 + further)

    def _left_by(self, layers: list[Placed]) -> np.ndarray:
        """For each risk, the share of an amount that is left if these layers take all of theirs."""
        left = np.ones(len(self.small_up_to))
        for stage in {one.stage for one in layers}:
            left *= 1 - sum(one.layer.share * one.members for one in layers if one.stage == stage)
        return np.where(left > ROUNDING, left, 0.0)

    def left_in_the_tail(self, before: float = np.inf) -> np.ndarray:
        """For each risk, whether the stages `before` one, or all, leave a share of a huge claim."""
        unlimited = [x for x in self.placed if x.stage < before and np.isinf(x.layer.limit)]
        return self._left_by(unlimited) > 0

    def tail_indices(self, by_risk: np.ndarray) -> np.ndarray:
        """For each layer, the order from which its moments are infinite, given the risks'."""
        indices = np.full(len(self.placed), np.inf)
        for place, one in enumerate(self.placed):
            reaches_it = one.members & self.left_in_the_tail(before=one.stage)
            if np.isinf(one.layer.limit):
                indices[place] = by_risk.min(where=reaches_it, initial=np.inf)
        return indices

    @cached_property
    def left_of_unlisted(self) -> np.ndarray:
        """For each risk, the share that is left of an amount below every attachment."""
        quotas = [one for one in self.placed if one.inures and is_proportional(one.layer)]
        return self._left_by(quotas) * self.cover.pays_the_least

    def needs(self, with_largest: bool) -> Kept:
        """The losses that must be listed, in two amounts for all the risks.

        If the risks are ceded in unequal shares, any amount may become the largest.
        """
        cut = self.cover.least_cut
        if with_largest and np.ptp(self.left_of_unlisted):
            cut = np.zeros(len(cut))
        by_terms = [self.book.needing(cut), *(one.needs(self.book) for one in self.placed)]
        if with_largest and self.is_by_event:
            by_terms.append(self.book.whole_periods())
        return Kept(*map(float, np.min(by_terms, axis=(0, 2))))

    @property
    def is_by_event(self) -> bool:
        """Whether the largest occurrence adds up listed losses, small claims included."""
        return self.hours is not None or bool(self.book["event_hours"].any())

    @property
    def occurrence(self) -> str:
        """What an occurrence is, in words."""
        period = f"period ({self.book.period})".removesuffix(" (period)")
        units = {"claim": "claim", "period": period, "event": "event"}
        by_risk = zip(self.book["unit"], self.book["event_hours"], strict=True)
        kinds = (events_in_words(h) if (h := self.hours or x) else units[u] for u, x in by_risk)
        return " or ".join(dict.fromkeys(kinds))

    @cached_property
    def largest_known_from(self) -> float:
        """The amount below which one that is not listed may be a scenario's largest."""
        if self.is_by_event:
            others = self.small_up_to * (self.hours is None) * (self.book["event_hours"] == 0)
            return max(self.book["kept_periods"].max(), others.max())
        above, left = self.book.above, self.left_of_unlisted
        is_uneven = len(np.unique(left[above > 0])) > 1
        unlisted = (left[left > 0] * above[left > 0]).max() if is_uneven else 0.0
        return max(self.small_up_to.max(), unlisted)

    def is_additive(self, placed: Placed) -> bool:
        """Whether what a layer pays over a horizon is the sum of what it pays in each period."""
        earlier = [x for x in self.placed if x.stage < placed.stage and x.meets(placed)]
        is_so_itself = placed.per != "horizon" and not has_aggregate_terms(placed.layer)
        return is_so_itself and all(map(self.is_additive, earlier))

    def least_attachments(self) -> np.ndarray | None:
        """For each risk, an amount up to which no claim matters; None if every claim may."""
        if any(one.per != "claim" or one.of_small.any() for one in self.placed):
            return None
        return np.min([np.where(x.members, x.layer.attachment, np.inf) for x in self.placed], 0)

    def basis_notes(self) -> Iterator[Finding]:
        """What each layer applies to."""
        sums = f"each {self.book.period}'s sum over its risks"
        bases = {
            "claim": "each claim" + f", or else {sums}" * (not self.book.is_claim.all()),
            "period": sums,
            "event": "each event's sum over its risks, in windows that are chosen largest first",
            "horizon": "the total of its risks over the horizon",
        }
        for per, words in bases.items():
            if len(own := self.labels[[x.per == per for x in self.placed]]):
                which = "Every layer" if len(own) == len(self.placed) > 1 else listing(own)
                yield Finding("basis", f"{which} applies to {words}.")

    def summed_warnings(self) -> Iterator[Finding]:
        """A layer that is meant for single claims would pay far more, or less, on their sums."""
        unstated = [x for x in self.placed if not (x.layer.per or x.window or x.is_on_totals)]
        if any((x.members & self.book["is_summed"]).any() for x in unstated):
            yield Finding(
                "layers cover sums",
                "The fitted table was summed from a ledger, so layers cover each period's sum, and "
                "not single claims. A treaty per claim can cost several times more, or less.",
                "Fit the cb.Ledger to price it per claim, or give the layer per='period'.",
            )
