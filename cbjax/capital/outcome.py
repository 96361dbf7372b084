"""`Outcome`: some scenarios after a programme, from gross to net."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cbjax.capital.doubts import INFINITE_MOMENT
from cbjax.errors import Finding, listing
from cbjax.scenarios.block import Block, sums_of
from cbjax.scenarios.book import Book
from cbjax.scenarios.sampling import Sampling
from cbjax.treaties.ceding import Ceded, cede
from cbjax.treaties.layers import reinstatement_premiums
from cbjax.treaties.loading import Loading, technical_premium
from cbjax.treaties.programme import Programme


@dataclass(frozen=True)
class Outcome:
    """Every scenario of a set, after a programme. The book is of what the policies pay."""

    programme: Programme
    book: Book
    ceded: Ceded
    sampling: Sampling

    @classmethod
    def of_block(cls, programme: Programme, block: Block, in_detail: bool = False) -> "Outcome":
        """The outcome of one block, as a set of its own."""
        sampling = Sampling.independent(block.weights)
        return cls(programme, programme.book, cede(programme, block, in_detail), sampling)

    @cached_property
    def recoveries(self) -> np.ndarray:
        """What each layer pays, (layers, scenarios)."""
        return self.programme.recoveries(self.ceded.losses)

    @cached_property
    def premiums(self) -> np.ndarray:
        """Each layer's premiums, up front and for reinstatements, likewise."""
        return self.programme.premiums(self.ceded.losses)

    @cached_property
    def total(self) -> np.ndarray:
        """Each scenario's net total, with any premiums."""
        return self.programme.cover.on_total(sums_of(self.ceded.net)) + self.premiums.sum(0)

    @cached_property
    def gross(self) -> np.ndarray:
        """Each scenario's total before any treaty, and before the total's own terms."""
        return sums_of(self.ceded.paid)

    @cached_property
    def layer_tail_indices(self) -> np.ndarray:
        return self.programme.tail_indices(self.book["tail_index"])

    @property
    def net_tail_index(self) -> np.ndarray:
        """For each risk, the order from which the moments of its net amounts are infinite."""
        return np.where(self.programme.left_in_the_tail(), self.book["tail_index"], np.inf)

    def first(self, count: int) -> "Outcome":
        """The first so many scenarios."""
        sampling = self.sampling.take(slice(count))
        return replace(self, ceded=self.ceded.first(count), sampling=sampling)

    def with_premiums(self, loading: Loading | None) -> tuple["Outcome", np.ndarray]:
        """The outcome with any premiums in its net, and each scenario's influence on their mean."""
        layers = self.programme.layers
        influence = np.zeros(len(self.sampling))
        if not layers or (loading is None and all(layer.premium is None for layer in layers)):
            return self, influence
        up_front = np.zeros(len(layers))
        by_layer = zip(layers, self.ceded.losses, self.layer_tail_indices, strict=True)
        for place, (layer, losses, index) in enumerate(by_layer):
            if layer.premium is not None:
                up_front[place] = layer.premium
                influence += layer.premium * reinstatement_premiums(layer, losses)
            elif loading is not None:
                up_front[place], own = technical_premium(
                    layer, losses, self.sampling, index, loading
                )
                influence += own
        return replace(self, programme=replace(self.programme, up_front=up_front)), influence

    def infinite_premiums(self) -> Finding | None:
        """Why there is no net total, if some premium is infinite."""
        up_front = self.programme.up_front
        if up_front is None or np.isfinite(up_front).all():
            return None
        message = (
            f"Under this loading, {listing(self.programme.labels[np.isinf(up_front)])} has an "
            "infinite premium, since it has no limit and the claims' tail is heavy."
        )
        return Finding(INFINITE_MOMENT, message, "Give it a limit, or quote its premium.")
