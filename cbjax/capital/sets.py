"""The scenarios that a question is put to: drawn for it alone, or kept from before."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import jax
import numpy as np
import pandas as pd

from cbjax.capital.confidence import EVEN_PROBES, Probed, sets_and_probes
from cbjax.capital.doubts import FAR_ABOVE_THE_WORST, warnings_of_the_fit
from cbjax.capital.outcome import Outcome
from cbjax.capital.storms import storms
from cbjax.hints import Amounts
from cbjax.scenarios.block import Block, Kept, regrouped
from cbjax.scenarios.book import Book
from cbjax.scenarios.budget import affordable
from cbjax.scenarios.future import GROUND_UP, Future
from cbjax.scenarios.runs import Run, Simulation, check_totals
from cbjax.scenarios.sampling import Sampling
from cbjax.scenarios.year_losses import row_labels
from cbjax.treaties.ceding import Ceded, cede
from cbjax.treaties.programme import Programme

_RUNGS_A_DOUBLING = 2
_SHORT_RUN = 2**26  # Draws, which take about a second
_FEW = 2**20  # Amounts, whose memory is no concern


class ScenarioSet:
    """What `risk`, `price` and `compare` ask of some scenarios.

    Attributes:
        outline: enough of their book to check treaties against, before any work is done.
        book: their risks.
        origin: their simulation, unless they come from a file or from a join.
    """

    outline: Book
    book: Book
    origin: Simulation | None

    def __len__(self) -> int:
        raise NotImplementedError

    def fold(self, function: Callable[[Block], Ceded], kept: Kept) -> Iterator[Ceded]:
        """Apply a function to every scenario, in blocks that list at least what is `kept`."""
        raise NotImplementedError

    def sampled(self, masses: np.ndarray) -> Sampling:
        """How they were sampled, given the weights in their blocks."""
        raise NotImplementedError

    def probed(
        self, outcome: Outcome, scores: Sequence[np.ndarray], evenly: float
    ) -> Probed | None:
        """Some of them under each set of parameters, by these `scores` if they are drawn now."""
        raise NotImplementedError

    def for_events(self) -> "ScenarioSet":
        """The same scenarios, which are drawn again if their quiet periods were not kept."""
        if self.origin is None or not self.outline["kept_periods"].any():
            return self
        return DrawnSet(self.origin)

    def for_treaties(self, treaties: object) -> "ScenarioSet":
        """The same scenarios, with what any hours clause needs. Treaties are checked later."""
        leaves = jax.tree.leaves(
            list(treaties.values()) if isinstance(treaties, Mapping) else treaties
        )
        has_hours = any(getattr(leaf, "hours", None) for leaf in leaves)
        return self.for_events() if has_hours and not self.outline["event_hours"].any() else self

    def for_pricing(self, programme: Programme) -> "ScenarioSet":
        """Scenarios that are right for what the layers pay, if not for the totals."""
        return self

    def outcome(self, programme: Programme, in_detail: bool = False) -> Outcome:
        """Apply a programme. `in_detail` is as for `cede`."""
        parts = self.fold(partial(cede, programme, in_detail=in_detail), programme.needs(in_detail))
        ceded = Ceded.gathered(parts, len(self))
        book = programme.cover.on_book(self.book)
        # A limit answers these two findings, and one on the total answers the first.
        answered = [FAR_ABOVE_THE_WORST, GROUND_UP] * int(book["is_limited"].any())
        answered += [FAR_ABOVE_THE_WORST] * int(np.isfinite(programme.cover.total_limit))
        warnings, notes = (
            tuple(finding for finding in findings if finding.kind not in answered)
            for findings in (book.warnings, book.notes)
        )
        book = replace(book, warnings=warnings, notes=notes)
        return Outcome(programme, book, ceded, self.sampled(ceded.masses))


class DrawnSet(ScenarioSet):
    """Scenarios that are drawn for each question, in bounded memory."""

    origin: Simulation

    def __init__(self, origin: Simulation) -> None:
        check_totals(origin.count, len(origin.outline.names))
        self.origin = origin
        self.outline = origin.outline

    @classmethod
    def of(
        cls, future: Future, run: Run, deductible: Amounts | None, limit: Amounts | None
    ) -> "DrawnSet":
        return cls(Simulation.of(future, run, deductible, limit))

    def __len__(self) -> int:
        return self.origin.count

    @cached_property
    def book(self) -> Book:  # type: ignore[override]
        book = self.origin.book
        estimate = self.origin.future.estimate
        of_the_fit = [*warnings_of_the_fit(estimate), *storms(estimate)]
        return replace(book, warnings=(*of_the_fit, *book.warnings))

    def fold(self, function: Callable[[Block], Ceded], kept: Kept) -> Iterator[Ceded]:
        return self.origin.fold(function, kept)

    def sampled(self, masses: np.ndarray) -> Sampling:
        return self.origin.sampling(masses)

    def probed(
        self, outcome: Outcome, scores: Sequence[np.ndarray], evenly: float
    ) -> Probed | None:
        kept = outcome.programme.needs(with_largest=False)
        return Probed.of(self.origin, kept, scores, outcome.sampling.masses, evenly)

    def for_pricing(self, programme: Programme) -> "DrawnSet":
        least = programme.least_attachments()
        # A short run is over before a simulator of its own would be compiled, and pays the same.
        is_short = self.origin.run.has_draws and len(self) * self.origin.future.draws < _SHORT_RUN
        if least is None or is_short:
            return self
        cover = self.origin.cover
        return DrawnSet(replace(self.origin, above=(least + cover.deductible) / cover.prices))

    def _with_blocks(self, kept: Kept, blocks: Iterable[Block], seen: Iterable[Block]) -> "KeptSet":
        """The set of these blocks. Its weights and probes come from the same scenarios, `seen`."""
        origin = self.origin
        gross, masses = np.ones((2, len(self)))
        for block in seen if origin.run.importance or origin.sets.varies else ():
            gross[block.numbers], masses[block.numbers] = block.sums, block.weights
        probes = Probed.of(origin, kept, [gross], masses, EVEN_PROBES)
        book = self.book.keeping(kept)
        return KeptSet(book, blocks, origin.sampling(masses), row_labels(origin), probes, origin)

    def streamed(self, kept: Kept) -> "KeptSet":
        """A set whose blocks are drawn as they are read, which they can be once."""
        seen = self.origin.fold(lambda block: block, Kept())
        return self._with_blocks(kept, self.origin.in_order(kept), seen)

    def kept(self, above: float | None) -> "KeptSet":
        """Draw the scenarios once, and keep the losses `above` an amount, or those that fit."""
        kept = affordable(self.origin, above, len(self) + math.prod(sets_and_probes(self.origin)))
        blocks = list(self.origin.in_order(kept))
        found = self._with_blocks(kept, blocks, blocks)
        future = self.origin.future
        _ = future.estimate.experience and future.expected_weights  # So that no question compiles
        probes = found.probes and found.probes._replace(blocks=list(found.probes.blocks))
        return replace(found, probes=probes)


def _size(blocks: Iterable[Block]) -> int:
    return sum(block.size for block in blocks)


def _rung(amount: float) -> float:
    """A round amount that is no higher, so that nearby retentions share one thinning."""
    if not 0 < amount < math.inf:
        return amount
    rung = 2.0 ** (math.floor(_RUNGS_A_DOUBLING * math.log2(amount)) / _RUNGS_A_DOUBLING)
    return min(rung, amount)


@dataclass(eq=False)
class KeptSet(ScenarioSet):
    """Scenarios in memory.

    Attributes:
        blocks: the scenarios, in order.
        dates: the labels of their rows, or None if those are events.
        probes: those of the gross total, if the parameters vary.
    """

    book: Book
    blocks: Iterable[Block]
    sampling: Sampling
    dates: pd.Index | None
    probes: Probed | None = None
    origin: Simulation | None = None
    _thinnings: dict[Kept, list[Block]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.outline = self.book

    @cached_property
    def _ranked(self) -> list[Block]:
        return [block.ranked() for block in self.blocks]

    def __len__(self) -> int:
        return len(self.sampling)

    def fold(self, function: Callable[[Block], Ceded], kept: Kept) -> Iterator[Ceded]:
        return map(function, self._thinned(Kept(*map(_rung, kept))))

    def _thinned(self, kept: Kept) -> Iterable[Block]:
        """Most layers need a small part of the losses, and to find it is most of the work."""
        known = self._thinnings
        if kept in known:
            return known[kept]
        enough = (own for has, own in known.items() if np.less_equal(has, kept).all())
        blocks = min(enough, key=_size, default=self._ranked)
        thinned = (each.thinned(kept, self.book.is_claim) for each in blocks)
        if (first := next(thinned)).size <= blocks[0].size / 2:  # Otherwise it is not worth a copy.
            blocks = [each.ranked() for each in regrouped(itertools.chain([first], thinned))]
        copies = {id(own): own for own in (*known.values(), blocks) if own is not self._ranked}
        if sum(map(_size, copies.values())) > max(_size(self._ranked), _FEW) * 0.75:
            known.clear()
        known[kept] = blocks
        return blocks

    def sampled(self, masses: np.ndarray) -> Sampling:
        return self.sampling

    def probed(
        self, outcome: Outcome, scores: Sequence[np.ndarray], evenly: float
    ) -> Probed | None:
        return self.probes
