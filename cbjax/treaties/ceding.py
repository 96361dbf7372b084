"""What a programme takes from a block of scenarios, whether simulated, kept, read or observed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cbjax.scenarios.block import Block
from cbjax.treaties.layers import Layer, has_aggregate_terms, is_proportional, most_paid, recoveries
from cbjax.treaties.programme import Placed, Programme


class Ceded(NamedTuple):
    """Scenarios after a programme. The first axis of each array is theirs, but for the last two."""

    numbers: np.ndarray
    masses: np.ndarray  # The weights of their blocks
    paid: np.ndarray  # (scenarios, risks): before any layer
    net: np.ndarray  # The same, after those that inure
    largest: np.ndarray  # The largest claim, period or event, net of the layers on it alone
    losses: np.ndarray  # (layers, scenarios): each whole layer's, before its aggregate terms
    by_risk: np.ndarray  # (layers, risks): what those that inure pay, summed with the masses

    @classmethod
    def gathered(cls, parts: Iterable["Ceded"], count: int, programme: Programme) -> "Ceded":
        """All the scenarios in order, from parts in any order."""
        layers, risks = len(programme.placed), len(programme.book.names)
        paid = np.empty((count, risks))
        net = np.empty((count, risks)) if layers else paid
        masses, largest = np.empty((2, count))
        losses, by_risk = np.empty((layers, count)), np.zeros((layers, risks))
        for part in parts:
            for whole, own in zip((masses, paid, net, largest), part[1:5], strict=True):
                whole[part.numbers] = own
            losses[:, part.numbers] = part.losses
            by_risk += part.by_risk
        return cls(np.arange(count), masses, paid, net, largest, losses, by_risk)

    def first(self, count: int) -> "Ceded":
        """The first so many scenarios."""
        by_scenario = {name: getattr(self, name)[:count] for name in self._fields[:-2]}
        return self._replace(**by_scenario, losses=self.losses[:, :count])

    def total(self, programme: Programme) -> np.ndarray:
        """Each scenario's net total, with any premiums."""
        premiums = programme.premiums(self.losses).sum(0)
        return programme.cover.on_total(sums_of(self.net)) + premiums


def sums_of(by_risk: np.ndarray) -> np.ndarray:
    """Each scenario's sum over the risks. For short rows, `sum` is several times slower."""
    return np.einsum("ij->i", by_risk)


class _Cut(NamedTuple):
    """What one layer takes."""

    losses: np.ndarray  # (scenarios,): the whole layer's, before its aggregate terms
    places: np.ndarray  # Those of the listed amounts that it pays on,
    taken: np.ndarray  # and what it pays on each
    of_rest: np.ndarray | None = None  # (scenarios, risks)


def _in_order(layer: Layer, losses: np.ndarray, scenarios: np.ndarray, count: int) -> np.ndarray:
    """What is recovered of each loss, as they use up the aggregate deductible and the cap."""
    if not has_aggregate_terms(layer):
        return layer.share * losses
    cap = most_paid(layer)
    # One running sum serves every scenario. Without the clip, a huge loss would swamp its digits.
    counted = np.minimum(losses, layer.aggregate_deductible + (cap if cap < np.inf else 0))
    so_far = np.append(0.0, np.cumsum(counted))
    sizes = np.bincount(scenarios, minlength=count)
    before = so_far[:-1] - (so_far[sizes.cumsum() - sizes] + layer.aggregate_deductible)[scenarios]
    cover_left = np.maximum(cap - np.maximum(before, 0), 0)
    return layer.share * np.minimum(np.maximum(losses + np.minimum(before, 0), 0), cover_left)


def _on_occurrences(one: Placed, block: Block, is_claim: np.ndarray) -> _Cut:
    """Apply a layer to each claim, or to each period's sum, whose risks share what it pays."""
    layer, listed, count = one.layer, block.losses, len(block.numbers)
    is_single = is_claim & (one.per == "claim")
    if is_single[one.members].all():
        is_in = (listed.amount > layer.attachment) & ~listed.is_lump
        places = np.flatnonzero(is_in if one.members.all() else is_in & one.members[listed.risk])
        groups = None
        sums, scenarios = listed.amount[places], listed.scenario[places]
    else:
        is_small = listed.is_lump & is_single[listed.risk]
        places = np.flatnonzero(one.members[listed.risk] & ~is_small)
        own = listed.take(places)
        groups = own.groups(is_single[own.risk])
        sums = np.bincount(groups, own.amount)
        scenarios = np.zeros(len(sums), int)
        scenarios[groups] = own.scenario
    losses = (sums - layer.attachment).clip(0, layer.limit)
    taken = _in_order(layer, losses, scenarios, count) if one.inures else losses
    if groups is not None:
        taken = own.amount * _ratio(taken, sums)[groups]
    return _Cut(np.bincount(scenarios, losses, count), places, taken)


def _on_totals(layer: Layer, block: Block, risks: np.ndarray, lumps_alone: bool) -> _Cut:
    """Apply a layer to some risks' total, or to their small claims, which lie wholly within it."""
    listed = block.losses
    is_in = risks[listed.risk]
    places = np.flatnonzero(is_in & listed.is_lump if lumps_alone else is_in)
    amounts, scenarios = listed.amount[places], listed.scenario[places]
    rest = block.rest * risks
    sums = sums_of(rest) + np.bincount(scenarios, amounts, len(rest))
    losses = sums if lumps_alone else (sums - layer.attachment).clip(0, layer.limit)
    shares = _ratio(recoveries(layer, losses), sums)
    return _Cut(losses, places, amounts * shares[scenarios], rest * shares[:, None])


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1.0)


def _cuts(one: Placed, block: Block, is_claim: np.ndarray) -> list[_Cut]:
    if one.is_on_totals:
        return [_on_totals(one.layer, block, one.members, lumps_alone=False)]
    cuts = [_on_occurrences(one, block, is_claim)]
    if one.of_small.any():
        cuts.append(_on_totals(one.layer, block, one.of_small, lumps_alone=True))
    return cuts


def _through(
    block: Block, programme: Programme, applies: list[bool]
) -> tuple[Block, np.ndarray, np.ndarray]:
    """What the layers that `applies` marks leave of a block, their `losses` and their `by_risk`."""
    losses = np.zeros((len(applies), len(block.numbers)))
    by_risk = np.zeros((len(applies), block.rest.shape[1]))
    for stage in programme.stages:
        listed = block.losses
        amounts, rest = listed.amount.copy(), block.rest
        for place in filter(applies.__getitem__, stage):
            one = programme.placed[place]
            for cut in _cuts(one, block, programme.book.is_claim):
                losses[place] += cut.losses
                if not one.inures:
                    continue
                amounts[cut.places] -= cut.taken
                weighted = cut.taken * block.weights[listed.scenario[cut.places]]
                by_risk[place] += np.bincount(listed.risk[cut.places], weighted, rest.shape[1])
                if cut.of_rest is not None:
                    rest = np.maximum(rest - cut.of_rest, 0)
                    by_risk[place] += block.weights @ cut.of_rest
        block = block._replace(rest=rest, losses=listed._replace(amount=np.maximum(amounts, 0)))
    return block, losses, by_risk


def _largest(block: Block, net: Block, programme: Programme) -> np.ndarray:
    """Each scenario's largest occurrence, net of the layers that apply to it alone."""
    is_claim = programme.book.is_claim
    applies = [
        one.per == "claim"
        or is_proportional(one.layer)
        or (one.per == "period" and not is_claim[one.members].any())
        for one in programme.placed
    ]
    listed = (net if all(applies) else _through(block, programme, applies)[0]).losses
    left = programme.left_of_unlisted
    unlisted = block.largest * left.min(where=programme.book.above > 0, initial=left.max())
    return np.maximum(listed.largest(listed.amount, is_claim, len(block.numbers)), unlisted)


def cede(programme: Programme, block: Block) -> Ceded:
    """Apply the policies' terms, and then each stage of layers to what the ones before leave."""
    block = programme.cover.on_block(block)
    net, losses, by_risk = _through(block, programme, [True] * len(programme.placed))
    paid = block.totals
    totals = paid if net is block else net.totals
    largest = _largest(block, net, programme)
    return Ceded(block.numbers, block.weights, paid, totals, largest, losses, by_risk)
