"""`Block`: some scenarios, with the losses that a layer could need and the sums of the others."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

# A block of about so many numbers is worked on in a CPU's cache, and in few calls of NumPy.
_USUAL_SIZE = 2**19


class Kept(NamedTuple):
    """Which losses are listed. Each is an amount, or an array with one for each risk."""

    claims: Any = np.inf  # Every single claim above this
    periods: Any = np.inf  # All of any period, or event, whose sum over the risks is above this


class Losses(NamedTuple):
    """Listed amounts, in order of scenario and then of row. Each array has an entry for each."""

    scenario: np.ndarray  # Its place in the block
    row: np.ndarray
    risk: np.ndarray
    amount: np.ndarray
    is_lump: np.ndarray  # A lump is the sum of a risk's claims in a period that are not listed.

    @classmethod
    def of(cls, scenario: Any, row: Any, risk: Any, amount: Any, is_lump: Any = False) -> "Losses":
        """Losses in their usual types, from arrays or from values that they all share."""
        fields = np.broadcast_arrays(scenario, row, risk, amount, is_lump)
        types = (np.int32, np.int32, np.int32, float, bool)
        return cls(*map(np.ascontiguousarray, fields, types))

    @classmethod
    def joined(cls, parts: Sequence["Losses"]) -> "Losses":
        """Lay some losses end to end."""
        return cls(*map(np.concatenate, zip(NO_LOSSES, *parts, strict=True)))

    @classmethod
    def merged(cls, parts: Sequence["Losses"]) -> "Losses":
        """Put several lists into one order. Within a row, an earlier list comes first."""
        parts = [part for part in parts if len(part.amount)]
        if len(parts) == 1:
            return parts[0]
        losses = cls.joined(parts)
        order = losses.scenario.astype(np.int64) << 32 | losses.row
        return losses.take(np.argsort(order, kind="stable"))

    def take(self, places: np.ndarray) -> "Losses":
        return Losses(*(field[places] for field in self))

    def groups(self, stands_alone: np.ndarray) -> np.ndarray:
        """Number the losses by period, where each that `stands_alone` has a number to itself."""
        is_first = stands_alone.copy()
        is_first[1:] |= (self.row[1:] != self.row[:-1]) | (self.scenario[1:] != self.scenario[:-1])
        is_first[:1] = True
        return np.cumsum(is_first) - 1

    def by_risk(self, amounts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Sum an amount for each loss, into an array of shape (scenarios, risks)."""
        cells = self.scenario * np.intp(shape[1]) + self.risk
        return np.bincount(cells, amounts, shape[0] * shape[1]).reshape(shape)

    def largest(self, amounts: np.ndarray, is_claim: np.ndarray, count: int) -> np.ndarray:
        """Each scenario's largest claim, or period's sum for the risks that are not `is_claim`."""
        amounts = np.where(self.is_lump, 0.0, amounts)
        if not is_claim.all():
            groups = self.groups(is_claim[self.risk])
            amounts = np.bincount(groups, amounts)[groups]
        largest = np.zeros(count)
        np.maximum.at(largest, self.scenario, amounts)
        return largest


NO_LOSSES = Losses.of([], [], [], [], [])


class Ranking:
    """Some losses by risk and size, worked out once for scenarios that many layers will read."""

    def __init__(self, losses: Losses, shape: tuple[int, ...]) -> None:
        self.losses = losses
        self.shape = shape

    @cached_property
    def sums(self) -> np.ndarray:
        """Each scenario's sum of the amounts."""
        return np.bincount(self.losses.scenario, self.losses.amount, self.shape[0])

    @cached_property
    def _by_risk(self) -> list[tuple[np.ndarray, np.ndarray]]:
        losses = self.losses
        order = np.argsort(losses.amount)
        order = order[~losses.is_lump[order]]
        risks = losses.risk[order].astype(np.min_scalar_type(self.shape[1]))  # For a radix sort
        ends = np.bincount(risks, minlength=self.shape[1]).cumsum()
        by_risk = np.split(order[np.argsort(risks, kind="stable")], ends[:-1])
        return [(losses.scenario[own], losses.amount[own]) for own in by_risk]

    def above(self, amount: float, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scenarios and amounts of the claims above one, in the risks of a mask."""
        scenarios, amounts = [], []
        for own, rising in itertools.compress(self._by_risk, risks):
            start = np.searchsorted(rising, amount, side="right")
            scenarios.append(own[start:])
            amounts.append(rising[start:])
        return np.concatenate(scenarios, dtype=np.intp), np.concatenate(amounts)


class Block(NamedTuple):
    """Some whole scenarios.

    Attributes:
        numbers: each scenario's, among all those of its set.
        weights: in proportion to their probabilities, on one scale for the whole set.
        rest: the sum of each risk's amounts that are not listed, (scenarios, risks).
        largest: the largest claim, or else period or event, that is not listed.
        losses: the listed amounts.
        ranking: of those, or of the ones that it had before some were changed.
    """

    numbers: np.ndarray
    weights: np.ndarray
    rest: np.ndarray
    largest: np.ndarray
    losses: Losses
    ranking: Ranking | None = None

    @classmethod
    def listing(cls, losses: Losses, weights: np.ndarray, risks: int) -> "Block":
        """A scenario for each of the weights, with every amount listed."""
        count = len(weights)
        return cls(np.arange(count), weights, np.zeros((count, risks)), np.zeros(count), losses)

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        """Lay some blocks end to end."""
        if len(blocks) == 1:
            return blocks[0]
        sizes = [len(block.numbers) for block in blocks]
        losses = Losses.joined([block.losses for block in blocks])
        starts = (np.cumsum(sizes) - sizes).astype(np.int32)
        losses.scenario[:] += starts.repeat([len(block.losses.amount) for block in blocks])
        by_scenario = zip(*(block[:4] for block in blocks), strict=True)
        numbers, weights, rest, largest = map(np.concatenate, by_scenario)
        return cls(numbers, weights, rest, largest, losses)

    @property
    def size(self) -> int:
        """About how many amounts it holds."""
        return self.rest.size + len(self.losses.amount)

    @property
    def current_ranking(self) -> Ranking | None:
        return self.ranking if self.ranking and self.ranking.losses is self.losses else None

    def ranked(self) -> "Block":
        return self._replace(ranking=Ranking(self.losses, self.rest.shape))

    @property
    def sums(self) -> np.ndarray:
        """Each scenario's total over all the risks."""
        return (
            sums_of(self.rest)
            + (self.current_ranking or Ranking(self.losses, self.rest.shape)).sums
        )

    @property
    def totals(self) -> np.ndarray:
        """Each risk's whole amount, (scenarios, risks)."""
        return self.rest + self.losses.by_risk(self.losses.amount, self.rest.shape)

    def take(self, places: np.ndarray) -> "Block":
        """The scenarios at these places, which may repeat."""
        counts = np.bincount(self.losses.scenario, minlength=len(self.numbers))
        starts = (counts.cumsum() - counts)[places]
        counts = counts[places]
        scenario = np.arange(len(places), dtype=np.int32).repeat(counts)
        entries = np.arange(len(scenario)) + (starts - counts.cumsum() + counts)[scenario]
        losses = self.losses.take(entries)._replace(scenario=scenario)
        numbers, weights, rest, largest = (field[places] for field in self[:4])
        return Block(numbers, weights, rest, largest, losses)

    def in_order(self) -> "Block":
        """The block with its scenarios in the order of their numbers."""
        is_sorted = (np.diff(self.numbers) > 0).all()
        return self if is_sorted else self.take(np.argsort(self.numbers))

    def thinned(self, kept: Kept, is_claim: np.ndarray) -> "Block":
        """The block with only the losses that are `kept`. The others join the `rest`."""
        losses = self.losses
        is_wanted = (losses.amount > kept.claims) & ~losses.is_lump
        if not is_claim.all():
            is_wanted &= is_claim[losses.risk]
        if np.isfinite(kept.periods):
            periods = losses.groups(np.zeros_like(is_wanted))
            is_wanted |= (np.bincount(periods, losses.amount) > kept.periods)[periods]
        others = np.where(is_wanted, 0.0, losses.amount)
        return self._replace(
            rest=self.rest + losses.by_risk(others, self.rest.shape),
            largest=np.maximum(self.largest, losses.largest(others, is_claim, len(self.numbers))),
            losses=losses.take(np.flatnonzero(is_wanted)),
            ranking=None,
        )


def sums_of(by_risk: np.ndarray) -> np.ndarray:
    """Each scenario's sum over the risks. For short rows, `sum` is several times slower."""
    return np.einsum("ij->i", by_risk)


def regrouped(blocks: Iterable[Block]) -> Iterator[Block]:
    """Join small blocks into ones of the usual size."""
    waiting: list[Block] = []
    size = 0
    for block in blocks:
        waiting.append(block)
        size += block.size
        if size >= _USUAL_SIZE:
            yield Block.joined(waiting)
            waiting, size = [], 0
    if waiting:
        yield Block.joined(waiting)
