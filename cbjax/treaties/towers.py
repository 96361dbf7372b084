"""Layers as arrays, and what they take from amounts that come one after another."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from cbjax.numerics.pytree import Array, Pytree
from cbjax.treaties.layers import Layer, Per, has_aggregate_terms, most_paid


class Passed(NamedTuple):
    """Some amounts after a tower."""

    net: Array  # What it leaves of each
    losses: Array  # (layers, amounts): each whole layer's, before its aggregate terms


class Tower(Pytree):
    """Layers that apply side by side to the same amounts. Arrays are (layers, 1).

    Attributes:
        per: what those amounts are.
        inures: whether what it pays is taken off them. A layer that is only priced leaves them.
        erodes: whether some layer has aggregate terms.
        members: which risks each layer covers, (layers, risks).
        of_small: which risks' small claims lie wholly within each layer, likewise.
    """

    static = ("per", "inures", "erodes")

    def __init__(
        self, layers: list[Layer], per: Per, inures: bool, members: Array, of_small: Array
    ) -> None:
        self.per = per
        self.inures = inures
        self.erodes = any(map(has_aggregate_terms, layers))
        self.members = members
        self.of_small = of_small
        self.attachments = np.array([[layer.attachment] for layer in layers], float)
        self.limits = np.array([[layer.limit] for layer in layers], float)
        self.shares = np.array([[layer.share] for layer in layers], float)
        self.deductibles = np.array([[layer.aggregate_deductible] for layer in layers], float)
        self.caps = np.array([[most_paid(layer)] for layer in layers], float)

    def _losses(self, subject: Array) -> Array:
        return (subject - self.attachments).clip(0, self.limits)

    def _paid(self, losses: Array, so_far: Array, xp: ModuleType) -> Array:
        """What is recovered of each loss, as they use up the aggregate deductible and the cap."""
        if not self.erodes:
            return self.shares * losses
        before = so_far[:, None] + xp.cumsum(losses, axis=1) - losses - self.deductibles
        retained_first = (-before).clip(0)
        cover_left = (self.caps - before.clip(0)).clip(0)
        return self.shares * (losses - retained_first).clip(0, cover_left)

    def on_claims(self, amounts: Array, risks: Array, so_far: Array, xp: ModuleType) -> Passed:
        """Apply the layers to claims, each of the risk beside it. `so_far` is each layer's loss."""
        losses = self._losses(self.members[:, risks] * amounts[None])
        net = amounts - self._paid(losses, so_far, xp).sum(0) if self.inures else amounts
        return Passed(net, losses)

    def on_small_claims(self, totals: Array) -> Passed:
        """Apply the layers to totals (risks, rows) of claims wholly within one, or below it."""
        ceded = (self.shares * self.of_small).sum(0)[:, None] if self.inures else 0.0
        return Passed(totals * (1 - ceded), self.of_small @ totals)

    def on_sums(self, amounts: Array, so_far: Array, xp: ModuleType) -> Passed:
        """Apply the layers to sums (risks, rows). A layer's risks share its recovery pro rata."""
        subject = self.members @ amounts
        losses = self._losses(subject)
        if not self.inures:
            return Passed(amounts, losses)
        ceded = self._paid(losses, so_far, xp) / xp.where(subject > 0, subject, 1.0)
        return Passed(amounts * (1 - self.members.T @ ceded), losses)
