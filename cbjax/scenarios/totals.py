"""Simulated totals over a horizon, under the fitted parameters or under several sets."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from cbjax.errors import DataError, check_count
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Precision
from cbjax.laws.levels import LevelLaw
from cbjax.model.base import ClaimsModel
from cbjax.model.process import PooledProcess, Process
from cbjax.numerics.pytree import Array, cast
from cbjax.runtime.devices import overlapped
from cbjax.runtime.progress import progress_bar
from cbjax.scenarios import tally as scenarios
from cbjax.scenarios.future import Future, building
from cbjax.scenarios.parameter_sets import ParameterSets
from cbjax.treaties.cover import Cover
from cbjax.treaties.programme import Programme

_MOST_CELLS = 500_000_000
_MOST_BYTES_KEPT = 2**28


class Run(NamedTuple):
    """How to simulate."""

    scenarios: int
    key: Array
    dtype: Precision = np.dtype(float)
    # The sets are made once the run is known to be valid, since a bootstrap takes time.
    sets: Callable[[Estimate], ParameterSets] = ParameterSets.of
    progress: bool | None = None


class Totals(NamedTuple):
    """The scenarios' sums over the horizon."""

    by_risk: np.ndarray  # (scenarios, d)
    retained: np.ndarray  # The same, after any layers per claim
    by_layer: np.ndarray  # (scenarios, layers): before aggregate deductibles and caps
    largest: np.ndarray  # (scenarios,): the largest claim, period or event
    tail_index: np.ndarray  # (d,): the order from which a risk's payments have infinite moments
    processes: "Processes"

    @property
    def sets(self) -> ParameterSets:
        """The sets of parameters that shared them."""
        return self.processes.sets

    def error(self, values: np.ndarray) -> float:
        """The Monte Carlo error of a mean over the scenarios."""
        return self.sets.error(values)

    def first(self, count: int) -> "Totals":
        """The first so many scenarios."""
        return self._replace(
            **{name: getattr(self, name)[:count] for name in scenarios.Sums._fields}
        )


def tail_index(models: list[ClaimsModel], future: Future, cover: Cover) -> np.ndarray:
    """For each risk, the order from which the moments of its payments are infinite."""
    by_risk = np.full(len(cover.limit), np.inf)
    for model in models:
        for columns, law in model.severity.groups(model.dim):
            np.minimum.at(by_risk, model.parts.owners[columns], np.asarray(law.tail_index()))
    bounded = np.isfinite(cover.limit) | np.isfinite(cover.total_limit) | ~future.covered
    return np.where(bounded, np.inf, by_risk)


def layer_tail_indices(programme: Programme, found: Totals) -> np.ndarray:
    """For each layer, the order from which the moments of what it pays are infinite."""
    indices = np.full(len(programme.placed), np.inf)
    for place, one in enumerate(programme.placed):
        reaches_it = one.members & programme.left_in_the_tail(before=one.stage)
        if np.isinf(one.layer.limit):
            indices[place] = found.tail_index.min(where=reaches_it, initial=np.inf)
    return indices


class Processes:
    """Each model's process for some future rows.

    With `above`, an amount for each risk, claims up to that may be left out.
    """

    def __init__(
        self, future: Future, sets: ParameterSets, dtype: Precision, above: np.ndarray | None = None
    ) -> None:
        self.future = future
        self.sets = sets
        self.dtype = np.dtype(dtype)
        self.above = above
        self.first = self._built(0)
        size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(self.first))
        self._kept = {0: self.first}
        self._most_kept = _MOST_BYTES_KEPT // size

    def _built(self, number: int) -> Process:
        with building(self.sets.models):
            return self._under(number)

    def _under(self, number: int) -> Process:
        future = self.future
        if future.prepared:
            return future.prepared[number]
        model = self.sets.models[number]
        if self.above is None:
            return future.process_under(model, self.sets.followed, self.dtype)
        ahead = model.ahead(future.conditions)
        pooled = None
        if not future.levels and self.sets.draws is None:
            pooled = PooledProcess.of(ahead, future.conditions, len(future), self.above, self.dtype)
        return pooled or future.process_under(model, self.sets.followed, self.dtype).above(
            ahead, self.above
        )

    def __getitem__(self, number: int) -> Process:
        """One model's process. Each has the first one's shapes, and so shares its compiled code."""
        process = self._kept.get(number) or self._built(number).shaped_like(self.first)
        if number < self._most_kept:
            self._kept[number] = process
        return process


def sums_by_model(
    processes: Processes,
    cover: Cover,
    key: Array,
    wanted: Sequence[Sequence[int] | np.ndarray],
    run_size: int,
    levels: Sequence[LevelLaw] = (),
) -> Iterator[Iterable[scenarios.Sums]]:
    """The `wanted` scenarios of each model in turn, in chunks, from a run of `run_size`.

    Any `levels` have a law for each model, in place of the future's own.
    """
    share = -(-run_size // len(processes.sets.models))

    def of_model(number: int) -> Iterator[scenarios.Sums]:
        horizon = len(processes.future)
        process = processes[number]
        if levels:
            process = process.replace(levels=cast(levels[number], np.dtype(processes.dtype)))
        return scenarios.totals(process, horizon, cover, key, wanted[number], share)

    numbers = range(len(wanted))
    if len(wanted) == 1 or processes.future.prepared:  # Then the threads have other work.
        return map(of_model, numbers)
    return overlapped(lambda number: list(of_model(number)), numbers)


def simulated_totals(
    future: Future, cover: Cover, run: Run, above: np.ndarray | None = None
) -> Totals:
    """Each risk's payments and each layer's losses over the future rows, in every scenario.

    `above` is as for `Processes`.
    """
    count = check_count("scenarios", run.scenarios, 2)
    if count * len(future.estimate.names) > _MOST_CELLS:
        raise DataError(f"scenarios times risks may be up to {_MOST_CELLS:,}. Use fewer scenarios.")
    future.check_work(count)
    processes = Processes(future, run.sets(future.estimate), run.dtype, above)
    return totals_of(processes, cover, count, run.key, run.progress)


def totals_of(
    processes: Processes, cover: Cover, count: int, key: Array, progress: bool | None = False
) -> Totals:
    """The first `count` scenarios under this key."""
    future = processes.future
    sets = processes.sets
    by_risk = np.empty((count, len(future.estimate.names)), order="F")
    retained = np.empty_like(by_risk) if cover.has("claim") else by_risk
    by_layer = np.empty((count, sum(len(tower.limits) for tower in cover.towers)), order="F")
    sums = scenarios.Sums(by_risk, retained, by_layer, np.empty(count))
    shares = [share for share in sets.shares(count) if share]
    with progress_bar(progress, desc="Scenarios", total=count, unit_scale=True) as bar:
        found = sums_by_model(processes, cover, key, shares, count)
        for share, chunks in zip(shares, found, strict=True):
            for chunk in chunks:
                some = share[: len(chunk.largest)]
                share = share[len(some) :]
                for whole, part in zip(sums, chunk, strict=True):
                    if whole is not None and part is not None:
                        np.asarray(whole)[some.start : some.stop : some.step] = part
                bar.update(len(some))
    index = tail_index(sets.models, future, cover)
    return Totals(by_risk, retained, by_layer, np.asarray(sums.largest), index, processes)
