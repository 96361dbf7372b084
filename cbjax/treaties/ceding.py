"""What a programme takes from a block of scenarios, whether simulated, kept, read or observed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cbjax.scenarios.block import Block, sums_of
from cbjax.scenarios.book import Book
from cbjax.treaties.events import events_of, largest_events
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
    def gathered(cls, parts: Iterable["Ceded"], count: int) -> "Ceded":
        """All the scenarios in order, from parts in any order."""
        whole = None
        for part in parts:
            if whole is None:
                by_scenario = (np.empty((count, *each.shape[1:])) for each in part[1:5])
                masses, paid, net, largest = by_scenario
                net = paid if part.net is part.paid else net
                losses = np.empty((len(part.losses), count))
                whole = cls(np.arange(count), masses, paid, net, largest, losses, 0 * part.by_risk)
            places = _places(part.numbers)
            masses[places], largest[places] = part.masses, part.largest
            paid[places], net[places] = part.paid, part.net
            losses[:, places] = part.losses
            whole.by_risk[:] += part.by_risk
        assert whole is not None
        return whole

    def first(self, count: int) -> "Ceded":
        """The first so many scenarios."""
        by_scenario = {name: getattr(self, name)[:count] for name in self._fields[:-2]}
        return self._replace(**by_scenario, losses=self.losses[:, :count])


def _places(numbers: np.ndarray) -> np.ndarray | slice:
    """The numbers as a slice if they run on, since that is quicker to fill."""
    runs_on = len(numbers) and (np.diff(numbers) == 1).all()
    return slice(numbers[0], numbers[-1] + 1) if runs_on else numbers


class _Cut(NamedTuple):
    """What one layer takes."""

    losses: np.ndarray  # (scenarios,): the whole layer's, before its aggregate terms
    places: np.ndarray | slice  # Those of the listed amounts that it pays on,
    taken: np.ndarray  # and what it pays on each
    risks: slice = slice(0)  # The columns of the block's `rest` that it pays on,
    of_rest: np.ndarray = np.zeros((1, 0))  # and what it pays on those


def _is_among(risks: np.ndarray, members: np.ndarray) -> np.ndarray:
    """`members[risks]`, which takes several times as long as a comparison."""
    if members.sum() == 1:
        return risks == np.int32(members.argmax())
    return np.ones(len(risks), bool) if members.all() else members[risks]


def _in_order(layer: Layer, losses: np.ndarray, scenarios: np.ndarray, count: int) -> np.ndarray:
    """What is recovered of each loss, as they use up the aggregate deductible and the cap."""
    if not has_aggregate_terms(layer):
        return layer.share * losses
    cap = most_paid(layer)
    # One running sum serves every scenario. Without the clip, a huge loss would swamp its digits.
    counted = np.minimum(losses, layer.aggregate_deductible + (cap if cap < np.inf else 0))
    so_far = np.append(0.0, np.cumsum(counted))
    sizes = np.bincount(scenarios, minlength=count)
    before = so_far[:-1] - (so_far[sizes.cumsum() - sizes] + layer.aggregate_deductible).repeat(
        sizes
    )
    if layer.aggregate_deductible:
        losses = losses + np.minimum(before, 0)
        before = np.maximum(before, 0)
    return layer.share * np.minimum(losses, cap - before).clip(0)


def _off_the_total(one: Placed, losses: np.ndarray) -> _Cut:
    """The cut of a layer that is not itemised. Any of its risks may bear it."""
    first = int(one.members.argmax())
    paid = recoveries(one.layer, losses)[:, None]
    return _Cut(losses, slice(0), np.zeros(0), slice(first, first + 1), paid)


def _on_occurrences(one: Placed, block: Block, book: Book) -> _Cut:
    """Apply a layer to each claim; or to each period's or event's sum, whose risks share it."""
    layer, listed, count = one.layer, block.losses, len(block.numbers)
    is_single = book.is_claim & (one.per == "claim") & (book["event_hours"] == 0)
    groups = None
    if not is_single[one.members].all():
        is_small = listed.is_lump & _is_among(listed.risk, is_single)
        places = np.flatnonzero(_is_among(listed.risk, one.members) & ~is_small)
        own = listed.take(places)
        if one.per == "event":
            groups = events_of(own, book, one.window, layer.attachment)
        else:
            groups = own.groups(is_single[own.risk])
        sums = np.bincount(groups, own.amount)
        scenarios = np.zeros(len(sums), int)
        scenarios[groups] = own.scenario
    elif not one.is_itemised and (ranking := block.current_ranking):
        scenarios, sums = ranking.above(layer.attachment, one.members)
    else:
        is_in = (listed.amount > layer.attachment) & ~listed.is_lump
        places = np.flatnonzero(is_in & _is_among(listed.risk, one.members))
        scenarios, sums = listed.scenario[places], listed.amount[places]
    losses = (sums - layer.attachment).clip(0, layer.limit)
    by_scenario = np.bincount(scenarios, losses, count)
    if not one.is_itemised:
        return _off_the_total(one, by_scenario)
    taken = _in_order(layer, losses, scenarios, count)
    if groups is not None:
        taken = own.amount * _ratio(taken, sums)[groups]
    return _Cut(by_scenario, places, taken)


def _on_totals(one: Placed, block: Block, lumps_alone: bool = False) -> _Cut:
    """Apply a layer to its risks' total, or to the small claims that lie wholly within it."""
    layer, listed = one.layer, block.losses
    risks = one.of_small if lumps_alone else one.members
    if risks.all() and not lumps_alone and not one.is_itemised:
        return _off_the_total(one, (block.sums - layer.attachment).clip(0, layer.limit))
    places = np.flatnonzero(_is_among(listed.risk, risks) & (listed.is_lump | (not lumps_alone)))
    amounts, scenarios = listed.amount[places], listed.scenario[places]
    rest = block.rest * risks
    sums = sums_of(rest) + np.bincount(scenarios, amounts, len(rest))
    losses = sums if lumps_alone else (sums - layer.attachment).clip(0, layer.limit)
    shares = _ratio(recoveries(layer, losses), sums)
    return _Cut(losses, places, amounts * shares[scenarios], slice(None), rest * shares[:, None])


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1.0)


def _cuts(one: Placed, block: Block, book: Book) -> list[_Cut]:
    if one.is_on_totals:
        return [_on_totals(one, block)]
    cuts = [_on_occurrences(one, block, book)]
    if one.of_small.any():
        cuts.append(_on_totals(one, block, lumps_alone=True))
    return cuts


def _through(
    block: Block, programme: Programme, applies: list[bool]
) -> tuple[Block, list[tuple[int, _Cut]]]:
    """What the layers that `applies` marks leave of a block, and their cuts with their places."""
    cuts = []
    for stage in programme.stages:
        own = []
        for place in filter(applies.__getitem__, stage):
            own += [(place, cut) for cut in _cuts(programme.placed[place], block, programme.book)]
        cuts += own
        if taken := [cut for place, cut in own if programme.placed[place].inures]:
            block = _without(block, taken)
    return block, cuts


def _without(block: Block, cuts: list[_Cut]) -> Block:
    listed, rest = block.losses, block.rest.copy()
    if any(len(cut.taken) for cut in cuts):
        listed = listed._replace(amount=listed.amount.copy())
    for cut in cuts:
        listed.amount[cut.places] -= cut.taken
        rest[:, cut.risks] -= cut.of_rest
    return block._replace(rest=rest, losses=listed)


def _by_risk(block: Block, cut: _Cut) -> np.ndarray:
    """What a cut takes from each risk, summed over the scenarios with their weights."""
    listed = block.losses
    weighted = cut.taken * block.weights[listed.scenario[cut.places]]
    by_risk = 1.0 * np.bincount(listed.risk[cut.places], weighted, block.rest.shape[1])
    by_risk[cut.risks] += np.sum(block.weights[:, None] * cut.of_rest, 0)
    return by_risk


def _largest_event(
    block: Block, programme: Programme, members: np.ndarray, hours: float
) -> np.ndarray:
    """Each scenario's largest event in the risks of one set, net of all but the stop losses.

    The events are those that a layer with these hours would choose, after the finer layers.
    """
    book = programme.book
    applies = [one.layer.per != "horizon" for one in programme.placed]
    are_finer = [x and one.window <= 1 for x, one in zip(applies, programme.placed, strict=True)]
    before = _through(block, programme, are_finer)[0].losses
    places = np.flatnonzero(_is_among(before.risk, members))
    net = None
    if are_finer != applies:
        net = _through(block, programme, applies)[0].losses.amount[places]
    window = book.window("The curve by event", hours, members)
    return largest_events(before.take(places), net, book, window, len(block.numbers))


def _largest(block: Block, net: Block, programme: Programme) -> np.ndarray:
    """Each scenario's largest occurrence, net of the layers that apply to it alone."""
    book, is_claim = programme.book, programme.book.is_claim
    by_source = ((own, programme.hours or book["event_hours"][own][0]) for own in book.sources)
    events = [_largest_event(block, programme, own, hours) for own, hours in by_source if hours]
    if len(events) == len(book.sources):
        return np.max(events, axis=0)
    applies = [
        one.per == "claim"
        or is_proportional(one.layer)
        or (one.per == "period" and not is_claim[one.members].any())
        for one in programme.placed
    ]
    listed = (net if all(applies) else _through(block, programme, applies)[0]).losses
    left = programme.left_of_unlisted
    unlisted = block.largest * left.min(where=programme.book.above > 0, initial=left.max())
    amounts = listed.amount * (book["event_hours"] == 0)[listed.risk] if events else listed.amount
    return np.max([listed.largest(amounts, is_claim, len(block.numbers)), unlisted, *events], 0)


def cede(programme: Programme, block: Block, in_detail: bool = False) -> Ceded:
    """Apply the policies' terms, and then each stage of layers to what the ones before leave.

    Unless it is `in_detail`, the result has the risks' sum as its one risk, and its `largest` and
    `by_risk` are 0.
    """
    block = programme.cover.on_block(block)
    layers = len(programme.placed)
    net, cuts = _through(block, programme, [True] * layers)
    losses = np.zeros((layers, len(block.numbers)))
    by_risk = np.zeros((layers, block.rest.shape[1]))
    for place, cut in cuts:
        losses[place] += cut.losses
        if in_detail and programme.placed[place].inures:
            by_risk[place] += _by_risk(block, cut)
    paid = block.totals if in_detail else block.sums[:, None]
    totals = paid if net is block else net.totals if in_detail else net.sums[:, None]
    largest = _largest(block, net, programme) if in_detail else 0 * block.largest
    return Ceded(block.numbers, block.weights, paid, totals, largest, losses, by_risk)
