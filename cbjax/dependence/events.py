"""The one owner of event copulas in a fit: wrappers that add the event probability to an estimator.

The full likelihood has that probability as one more parameter. Pairs alone hardly tell common
events from correlation, so there it comes from the share of rows in which no risk has a claim.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.dependence.full.quadrature import Quadrature
from cbjax.dependence.pairwise.estimator import RAW, Pairwise
from cbjax.dependence.problem import Problem
from cbjax.dependence.protocol import (
    CorrelationPrior,
    Dependence,
    Estimator,
    Influence,
    Refitter,
    ReplicaFit,
    Solution,
    Unshrunk,
    no_sandwich,
)
from cbjax.dependence.row_groups import RowGroups
from cbjax.errors import DataError
from cbjax.laws.cells import Cells
from cbjax.laws.copulas import Copula, EventCopula
from cbjax.laws.copulas.event import EVENT
from cbjax.model.influence import MarginInfluence
from cbjax.model.parameters import Search
from cbjax.numerics.correlation import floor_eigenvalues
from cbjax.numerics.pytree import Array, cast, namespace, while_loop
from cbjax.runtime.compiling import is_small, program

_ROWS_SAMPLED = 32
_POINTS = 128
_MOST_STEPS = 12
# Events must gain this much log-likelihood, which chance does once in forty. Else `event` is 1.
_LEAST_GAIN = 1.92
_NO_SANDWICH = no_sandwich(
    "The event probability of a pairwise fit comes from its quiet rows, for which there is no "
    "sandwich.",
    ", or method='full' for up to ten risks",
)


def _with_event(inner: Copula, event: Array | float) -> EventCopula:
    return EventCopula.unchecked(inner=inner, event=event)


def least_event(cells: Cells) -> Array:
    """The largest claim probability of any cell, and a little more."""
    xp = namespace(cells)
    log_p = xp.where(cells.below.any(1, keepdims=True), cells.zero_bounds, 0.0)
    largest = xp.exp(xp.where(cells.observed, log_p, -np.inf).max())
    return xp.minimum(largest * (1 + 1e-6), 1.0)


def within_events(cells: Cells, event: Array) -> Cells:
    """The cells of the rows with an event: all with a claim, and an even share of the others."""
    present = cells.observed.any(0)
    busy = cells.claimed.any(0)
    quiet = present & ~busy
    share = (event * present.sum() - busy.sum()) / quiet.sum().clip(1)
    kept_so_far = (quiet.cumsum() * share + 0.5) // 1
    kept_before = ((quiet.cumsum() - quiet) * share + 0.5) // 1
    moved = cells.only(busy | (kept_so_far > kept_before)).shifted(-namespace(cells).log(event))
    return moved._replace(
        log_tail=moved.log_tail.clip(max=-1e-9), zero_tail=moved.zero_bounds.clip(max=-1e-9)
    )


@program()
def _chance_of_a_claim(copula: Any, cells: Cells, event: Array) -> Array:
    """Given an event, on average over a spread of the rows."""
    rank = cells.observed.any(0).cumsum()
    rows = jnp.searchsorted(rank, (np.arange(_ROWS_SAMPLED) + 0.5) / _ROWS_SAMPLED * rank[-1])
    bounds = jnp.broadcast_to(cells.zero_bounds, cells.active.shape)[:, rows] - jnp.log(event)
    observed = cells.observed[:, rows]
    seeds = np.arange(_ROWS_SAMPLED, dtype=np.uint32)
    quiet = Cells(bounds.clip(max=-1e-9), jnp.zeros_like(observed), observed, seeds)
    valid = copula.replace(corr=floor_eigenvalues(copula.corr, 0.02, jnp))
    return 1 - jnp.exp(valid.log_partials(quiet, len(bounds), _POINTS)).mean()


class _Trial(NamedTuple):
    """An event probability, and by how much its share of rows with a claim exceeds the data's."""

    event: Array
    excess: Array


class _EventSearch(NamedTuple):
    """The method of false position, between a trial that is too low and one that is too high."""

    steps: Array
    done: Array
    next_event: Array
    event: Array  # The latest that was tried
    fit: Dependence  # The pairs within its events
    low: _Trial
    high: _Trial


def _search_for_event(
    cells: Cells, start: Dependence, fit_within: Callable[[Cells, Any], Dependence]
) -> Dependence:
    """The pairs within events, at the probability that leaves as many quiet rows as there are.

    That probability is 1 unless the quiet rows are clearly too many for it. The search runs on the
    host unless the cells are traced, and then shares the compiled code of a fit without events.
    """
    xp = namespace(cells)
    dtype = cells.log_tail.dtype
    rows = cells.observed.any(0).sum(dtype=dtype)
    busy_share = cells.claimed.any(0).sum(dtype=dtype) / rows
    error = xp.sqrt((busy_share * (1 - busy_share) + 1 / rows) / rows)
    least = xp.maximum(least_event(cells), busy_share)
    brief = is_small(cells.active)

    def secant_step(search: _EventSearch) -> _EventSearch:
        event = search.next_event
        fit = fit_within(within_events(cells, event), search.fit.copula)
        chance = xp.asarray(_chance_of_a_claim(fit.copula, cells, event, brief=brief))
        excess = event * chance - busy_share
        trial = _Trial(event, excess.astype(dtype))

        def choose(if_low: _Trial, otherwise: _Trial) -> _Trial:
            return jax.tree.map(lambda a, b: xp.where(excess < 0, a, b), if_low, otherwise)

        low = choose(trial, search.low)
        high = choose(search.high, trial)
        rise = xp.maximum(high.excess - low.excess, 1e-30)
        secant = low.event - low.excess * (high.event - low.event) / rise
        # The first trial is 1, and the second is the least that is possible.
        is_first = search.steps == 0
        done = xp.where(is_first, excess < error, xp.abs(excess) < error / 20)
        done |= (search.steps == 1) & (excess > 0)
        done |= ~is_first & (high.event - low.event < 2 / rows)
        next_event = xp.where(is_first, least, secant)
        return _EventSearch(search.steps + 1, done, next_event, event, fit, low, high)

    def unfinished(search: _EventSearch) -> Array:
        return ~search.done & (search.steps < _MOST_STEPS)

    one = xp.ones((), dtype)
    untried = _Trial(0 * one, 0 * one)
    first = _EventSearch(xp.array(0), xp.array(False), one, one, start, untried, untried)
    search = while_loop(xp, unfinished, secant_step, first)
    return search.fit._replace(copula=_with_event(search.fit.copula, search.event))


@dataclass(frozen=True)
class _QuietRowRefitter:
    """`_search_for_event`, for intervals."""

    pairs: Refitter

    def refit(self, cells: Cells, start: Any, guide: Any) -> Dependence:
        fit_within = partial(self.pairs.refit, guide=guide)
        shapes = jax.eval_shape(fit_within, cells, start.inner)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        unfitted = blank._replace(copula=cast(start.inner, cells.log_tail.dtype))
        return _search_for_event(cells, unfitted, fit_within)

    def for_replicas(self, problem: Problem, copula: Any, pilot: Callable[[], Cells]) -> ReplicaFit:
        within = problem.with_cells(within_events(problem.cells, copula.event))
        pairs, _, guide = self.pairs.for_replicas(within, copula.inner, pilot)
        # The search calls LAPACK, so its replicas go one at a time.
        return ReplicaFit(_QuietRowRefitter(pairs), 1e4, guide)

    def influence(
        self, unshrunk: Unshrunk, margins: MarginInfluence, groups: RowGroups
    ) -> Influence:
        raise DataError(_NO_SANDWICH)


@dataclass(frozen=True)
class EventsFromQuietRows:
    """Finds the event probability from the quiet rows, and lets `inner` fit the other rows."""

    inner: Estimator
    pairs: Pairwise

    def _raw(self, problem: Problem) -> tuple[Unshrunk, bool]:
        refitter, start = self.pairs.for_family(problem)
        raw = _search_for_event(problem.cells, Dependence(start, False), refitter.raw)
        for_intervals = _QuietRowRefitter(replace(refitter, optimizer=None))
        return Unshrunk(raw.copula, for_intervals, RAW, raw.pairs, _NO_SANDWICH), bool(
            raw.converged
        )

    def _within(self, problem: Problem, raw: Unshrunk) -> Problem:
        return problem.with_cells(within_events(problem.cells, raw.copula.event))

    def _wrapped(self, solution: Solution, raw: Unshrunk, converged: bool) -> Solution:
        return solution._replace(
            copula=_with_event(solution.copula, raw.copula.event),
            converged=solution.converged and converged,
            route=f"{solution.route}, with the event probability from the quiet rows",
            raw=raw,
        )

    def fit(self, problem: Problem) -> Solution:
        raw, converged = self._raw(problem)
        return self._wrapped(self.inner.fit(self._within(problem, raw)), raw, converged)

    def warm_start(self, problem: Problem) -> tuple[Solution, CorrelationPrior]:
        raw, converged = self._raw(problem)
        solution, prior = self.pairs.warm_start(self._within(problem, raw))
        return self._wrapped(solution, raw, converged), prior

    def unshrunk(self, problem: Problem, fitted: Solution) -> Unshrunk:
        if not problem.specification.elliptical:
            return self.pairs.unshrunk(problem, fitted)
        return fitted.raw or self._raw(problem)[0]


@dataclass(frozen=True)
class EventsInLikelihood(Quadrature):
    """The full likelihood, with the event probability as one more parameter."""

    def _search_of(self, problem: Problem) -> Search:
        return Search((*super()._search_of(problem).ranges, ("event", EVENT)))

    def _start(self, problem: Problem) -> Copula:
        busy_share = problem.cells.claimed.any(0).sum() / problem.cells.observed.any(0).sum()
        return _with_event(super()._start(problem), (1 + busy_share) / 2)

    def _coordinates(
        self, cells: Cells, start: Any, at_least: Array | float = 0.0
    ) -> tuple[Array, Callable[[Array], Any]]:
        """The search is for the share of the way from the least possible probability to 1."""
        least = jnp.maximum(least_event(cells), at_least)
        share = (start.event - least) / (1 - least + 1e-15)
        first, with_share = self.search.unconstrained(start.replace(event=share))

        def build(free: Array) -> Any:
            copula = with_share(free)
            return copula.replace(event=1 - (1 - least) * (1 - copula.event))

        return first, build

    def _peak(
        self, problem: Problem, start: Any, prior: CorrelationPrior | None, *bounds: Any
    ) -> Dependence:
        free = super()._peak(problem, start, prior, 0.0)
        without = super()._peak(problem, start, prior, 1.0)
        assert free.log_likelihood is not None and without.log_likelihood is not None
        return without if free.log_likelihood - without.log_likelihood < _LEAST_GAIN else free
