"""`Simulation`: a run of scenarios, under the fitted parameters or under several sets."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cbjax.errors import DataError, check_choice, check_count, quietly
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Amounts, Precision
from cbjax.inference.uncertainty import SETS
from cbjax.laws.levels import LevelLaw
from cbjax.model.base import ClaimsModel
from cbjax.model.planting import stratum_of
from cbjax.model.process import Process
from cbjax.numerics.pytree import Array, in_precision
from cbjax.runtime.devices import overlapped
from cbjax.runtime.progress import progress_bar
from cbjax.scenarios.block import Block, Kept, regrouped
from cbjax.scenarios.book import Book
from cbjax.scenarios.cover import Cover, checked_cover
from cbjax.scenarios.future import Future
from cbjax.scenarios.parameter_sets import ParameterSets
from cbjax.scenarios.processes import Processes, importance_obstacle
from cbjax.scenarios.sampling import Sampling
from cbjax.scenarios.simulator import Plan, Shared, blocks, prepare_tallies
from cbjax.specification.checking import tail_prior_obstacle

Made = TypeVar("Made")
_MOST_CELLS = 500_000_000
_SORTED_AT_ONCE = 2**22  # Numbers in a block that is put in order


class Run(NamedTuple):
    """How to simulate."""

    scenarios: int
    key: Array
    dtype: Precision = np.dtype(float)
    # The sets are made once the run is known to be valid, since a bootstrap takes time.
    sets: Callable[[Estimate], ParameterSets] = ParameterSets.of
    progress: bool | None = None
    importance: bool = False
    has_draws: bool = False  # Whether the sets are drawn from the estimates' law


def check_totals(scenarios: int, risks: int) -> None:
    """Refuse scenarios whose totals would give no error, or be too many to hold."""
    if check_count("scenarios", scenarios, 2) * risks > _MOST_CELLS:
        raise DataError(f"scenarios times risks may be up to {_MOST_CELLS:,}. Use fewer scenarios.")


def tail_index(models: list[ClaimsModel], future: Future) -> np.ndarray:
    """For each risk, the order from which the moments of its claims are infinite."""
    by_risk = np.full(len(future.estimate.names), np.inf)
    for model in models:
        for columns, law in model.severity.groups(model.dim):
            np.minimum.at(by_risk, model.parts.owners[columns], np.asarray(law.tail_index()))
    return np.where(future.covered, by_risk, np.inf)


@dataclass(frozen=True)
class Simulation:
    """Scenarios of what is paid in some future rows. They are drawn afresh whenever they are read.

    Attributes:
        outline: as much of the `book` as is known before anything is fitted or drawn.
        above: for each risk, an amount up to which claims may be left out altogether.
        like: as for `Processes`.
    """

    future: Future
    cover: Cover
    run: Run
    outline: Book
    above: np.ndarray | None = None
    like: Process | None = None

    @classmethod
    def of(
        cls,
        future: Future,
        run: Run,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
    ) -> "Simulation":
        """Check the arguments, which are those of `Fit.risk`."""
        inflation = future.estimate.inflation
        book = Book.fitted(future.estimate.encoder)
        book = book.with_columns(small_up_to=book["small_up_to"] * (1 + inflation))
        cover = checked_cover(book, deductible, limit, inflation=inflation)
        run = run._replace(scenarios=check_count("scenarios", run.scenarios))
        future.check_work(run.scenarios)
        check_choice("importance", run.importance, (False, True))
        if run.importance and (obstacle := importance_obstacle(future)):
            raise DataError(obstacle)
        book = replace(book, span=future.span, length=future.length, years=future.years)
        book = book.dated(future.uneven_dates)
        return cls(future, cover, run, cover.on_book(book))

    @property
    def count(self) -> int:
        return self.run.scenarios

    @property
    def processes(self) -> Processes:
        # Before Python 3.12, a `cached_property` makes every other simulation wait for this one.
        if "processes" not in vars(self):
            run = self.run
            sets = run.sets(self.future.estimate)
            settings = (run.dtype, self.above, run.importance, self.like, run.has_draws)
            vars(self).setdefault("processes", Processes(self.future, sets, *settings))
        return vars(self)["processes"]

    @property
    def sets(self) -> ParameterSets:
        return self.processes.sets

    @cached_property
    def book(self) -> Book:
        estimate = self.future.estimate
        wanted = estimate.specification
        book = self.outline.with_columns(
            tail_index=tail_index(self.sets.models, self.future),
            fitted_tail_index=tail_index([estimate.model], self.future),
            may_take_prior=tail_prior_obstacle(wanted.severity, wanted.large_from) is None,
        )
        notes = (*self.future.assumptions(), *self.sets.notes())
        book = replace(book, warnings=tuple(self.sets.omissions(estimate)), notes=notes)
        return self.cover.on_book(book)

    def again(self, count: int, key: Array) -> "Simulation":
        """Other scenarios from the same processes."""
        other = replace(self, run=self.run._replace(scenarios=count, key=key, progress=False))
        vars(other)["processes"] = self.processes
        return other

    def sampling(self, masses: np.ndarray) -> Sampling:
        """How the scenarios were sampled, given the weights in their blocks."""
        numbers = np.arange(self.count)
        strata = np.asarray(stratum_of(numbers), int) if self.run.importance else None
        # Scenarios that share a replica's parameters are not independent; the replicas are.
        ways = int(self.sets.followed is not None)
        return Sampling(masses, self.sets.owners(numbers, self.count)[None][:ways], strata)

    def shared(self, kept: Kept, model: int = 0) -> tuple[Plan, Shared]:
        """What the simulator takes, for the scenarios of one set of parameters."""
        if kept.claims == 0 and (self.outline.is_claim & (self.outline["small_up_to"] == 0)).all():
            kept = kept._replace(periods=np.inf)  # Its claims are all that a period has.
        plan = Plan.of(self.processes.first, len(self.future), kept)
        return plan, Shared(self.processes[model], self.cover, kept, self.run.key)

    @property
    def usual_count(self) -> int:
        """The scenarios of one set of parameters."""
        return -(-self.count // len(self.sets.models))

    def by_model(
        self,
        function: Callable[[Iterator[Block]], Iterable[Made]],
        kept: Kept,
        wanted: Sequence[np.ndarray],
        levels: Sequence[LevelLaw] = (),
    ) -> Iterator[Made]:
        """Pass the `wanted` scenarios of each model in turn through the function.

        Any `levels` have a law for each model, in place of the future's own.
        """

        def of_model(model: int) -> Iterable[Made]:
            plan, shared = self.shared(kept, model)
            if levels:
                law = in_precision(levels[model], self.processes.dtype)
                shared = shared._replace(process=shared.process.replace(levels=law))
            return function(blocks(plan, shared, wanted[model], self.usual_count))

        models = [model for model, numbers in enumerate(wanted) if len(numbers)]
        found: Iterable[Iterable[Made]] = map(of_model, models)
        if len(models) > 1 and not self.future.prepared:  # Otherwise the threads have other work.
            found = overlapped(lambda model: list(of_model(model)), models)
        for each in found:
            yield from each

    def _shares(self, numbers: np.ndarray) -> list[np.ndarray]:
        owners = self.sets.owners(numbers, self.count)
        sizes = np.bincount(owners)
        return np.split(numbers[np.argsort(owners, kind="stable")], sizes.cumsum()[:-1])

    def fold(self, function: Callable[[Block], Made], kept: Kept) -> Iterator[Made]:
        """What the function makes of every scenario, a block at a time and in any order."""

        def counted(found: Iterator[Block]) -> Iterator[tuple[int, Made]]:
            return ((len(block.numbers), function(block)) for block in regrouped(found))

        self._rehearse(kept)
        shares = self._shares(np.arange(self.count))
        with self._bar() as bar:
            for count, made in self.by_model(counted, kept, shares):
                bar.update(count)
                yield made

    def _rehearse(self, kept: Kept) -> None:
        """Compile the simulator on a thread, while the sets of parameters are worked out."""
        if not self.run.has_draws or "processes" in vars(self):
            return
        fitted = replace(self, run=self.run._replace(sets=ParameterSets.of))
        with quietly():  # Its findings come again in the run itself.
            prepare_tallies(*fitted.shared(kept), -(-self.count // SETS))

    def _bar(self) -> Any:
        return progress_bar(self.run.progress, desc="Scenarios", total=self.count, unit_scale=True)

    def block(self, numbers: np.ndarray, kept: Kept) -> Block:
        """The scenarios with these numbers, in order."""
        return Block.joined(list(self.by_model(iter, kept, self._shares(numbers)))).in_order()

    def in_order(self, kept: Kept) -> Iterator[Block]:
        """Every scenario, a block at a time."""
        plan, _ = self.shared(kept)
        size: float = plan.claims + (plan.periods + 1) * len(self.outline.names)
        start = 0
        with self._bar() as bar:
            while start < self.count:
                stop = min(start + max(int(_SORTED_AT_ONCE / size), 1), self.count)
                block = self.block(np.arange(start, stop), kept)
                bar.update(stop - start)
                yield block
                size = block.size / (stop - start)
                start = stop

    def totals(self) -> np.ndarray:
        """Each risk's payments in every scenario, (scenarios, risks)."""
        check_totals(self.count, len(self.outline.names))
        totals = np.empty((self.count, len(self.outline.names)))
        for block in self.fold(lambda block: block, Kept()):
            totals[block.numbers] = block.rest
        return totals
