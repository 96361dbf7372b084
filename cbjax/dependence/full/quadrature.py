"""The estimator that climbs the paper's full likelihood, where that can be evaluated."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.dependence.full.influence import dependence_influence
from cbjax.dependence.full.likelihood import Arranged, Layout
from cbjax.dependence.full.trio import LEAST_WIDTH, LONE_NODES
from cbjax.dependence.nodes import nodes_needed
from cbjax.dependence.pairwise.shrinkage import Shrinkage
from cbjax.dependence.problem import Problem
from cbjax.dependence.protocol import (
    CorrelationPrior,
    Dependence,
    Influence,
    PairEstimator,
    ReplicaFit,
    Solution,
    Unshrunk,
    no_sandwich,
)
from cbjax.dependence.row_groups import RowGroups
from cbjax.errors import Finding
from cbjax.hints import Optimizer
from cbjax.laws.cells import Cells
from cbjax.laws.copulas import Copula
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.model.influence import MarginInfluence
from cbjax.model.parameters import Search
from cbjax.numerics.derivatives import tangent_plane, value_and_forward_gradient
from cbjax.numerics.optimize import Optimum, maximise
from cbjax.numerics.pytree import Array, to_numpy
from cbjax.runtime.climbing import Descent, minimise_on_host, prepare_climb, whitening
from cbjax.runtime.compiling import program
from cbjax.specification.record import MOST_FOR_QUADRATURE

# The lightest shrinkage, for two or three risks whose plain estimate would be singular.
_RESCUE_ROWS = 4.0
_QUIET_NODES = (4, 6, 9)  # For each risk, where its zeros have bounds of their own
# A replica stops at this slope, and then takes one more step, which leaves it near 1e-5.
_REPLICA_TOLERANCE = 5e-4


def _least_eigenvalue(copula: Any) -> float:
    return np.linalg.eigvalsh(np.nan_to_num(copula.corr))[0]


def _all_pairs_meet(cells: Cells) -> bool:
    """Whether every two risks have a claim together in some row."""
    claimed = cells.claimed.astype(np.float32)
    return bool((claimed @ claimed.T).all())


def _too_large_for_a_sandwich(problem: Problem) -> Finding | None:
    if not problem.specification.elliptical or problem.dim <= MOST_FOR_QUADRATURE:
        return None
    message = (
        f"The full-likelihood sandwich works for up to {MOST_FOR_QUADRATURE} risks, not "
        f"{problem.dim}."
    )
    if not problem.has_pairs:
        return no_sandwich(message)
    return no_sandwich(message, ", or fit with method='pairwise', whose sandwich has no such limit")


def _trio_nodes(problem: Problem, copula: Any) -> int:
    """`Layout.trio` for a likelihood as sharp as this copula's."""
    cells = problem.cells
    if not isinstance(copula, EllipticalCopula) or problem.dim != 3 or not cells.in_periods:
        return 0
    sharpness = _least_eigenvalue(copula)
    if cells.zeros_share_bounds:
        lone_claims = cells.active & (cells.active.sum(0) == 1)[None]
        width = max(problem.widths(lone_claims | cells.below).max(), LEAST_WIDTH)
        return int(nodes_needed(width, sharpness) <= LONE_NODES)
    needed = nodes_needed(problem.widths(cells.below).max(), sharpness)
    return next((count for count in _QUIET_NODES if count >= needed), 0)


class _Surface(NamedTuple):
    """All that the objective of one climb depends on."""

    table: Arranged
    rows: Array  # Those with a claim. The objective is a mean over them.
    start: Any
    prior: CorrelationPrior | None
    bounds: tuple[Any, ...]


@dataclass(frozen=True)
class Quadrature:
    """The full likelihood by quadrature or, above three risks, by quasi-Monte Carlo.

    Attributes:
        pairs: gives a start and a shrinkage target, and the intervals if the peak is irregular.
        optimizer: the user's own, in place of L-BFGS.
        made_the_fit: whether a solution without shrinkage is at this likelihood's peak already.
        search: the parameters that vary. Like `layout`, it is settled for the data at hand.
        layout: the shapes of the compiled likelihood.
    """

    pairs: PairEstimator = field(compare=False)
    optimizer: Optimizer | None = None
    made_the_fit: bool = field(default=True, compare=False)
    search: Search = Search(())
    layout: Layout = Layout()

    def _search_of(self, problem: Problem) -> Search:
        return problem.specification.search(problem.dim)

    def _start(self, problem: Problem) -> Copula:
        return problem.specification.start(problem.rough_correlation())

    def _coordinates(self, cells: Cells, start: Any) -> tuple[Array, Callable[[Array], Any]]:
        """The unconstrained numbers of `start`, and the function from such numbers to a copula."""
        return self.search.unconstrained(start)

    def _surface(
        self, cells: Cells, start: Any, prior: CorrelationPrior | None, *bounds: Any
    ) -> tuple[_Surface, Array]:
        """What to climb, and the point to start from. Any `bounds` go to `_coordinates`."""
        rows = cells.claimed.any(0).sum(dtype=cells.log_tail.dtype)
        first, _ = self._coordinates(cells, start, *bounds)
        surface = _Surface(Arranged.of(self.layout, cells), rows, start, prior, bounds)
        return surface, jnp.asarray(first, rows.dtype)

    def _copula_at(self, surface: _Surface, free: Array) -> Any:
        _, build = self._coordinates(surface.table.cells, surface.start, *surface.bounds)
        return build(free)

    def _height_and_slope(self, surface: _Surface, free: Array) -> tuple[Array, Array]:
        """The objective at a point, and its gradient."""

        def height(free: Array) -> Array:
            copula = self._copula_at(surface, free)
            log_prior = surface.prior.log_density(copula.corr) if surface.prior else 0
            return (surface.table.log_likelihood(self.layout, copula) + log_prior) / surface.rows

        if self.layout.trio and free.size:
            return value_and_forward_gradient(height, free)
        return jax.value_and_grad(height)(free)

    def _height(self, surface: _Surface, free: Array) -> Array:
        """The objective, for a search that differentiates it once."""
        return tangent_plane(*self._height_and_slope(surface, lax.stop_gradient(free)), free)

    def _tolerance(self, cells: Cells) -> float:
        """The slope at which to stop. Sampling error dwarfs what less than 1e-5 would add."""
        sampled = self.layout.points or (cells.above is not None and len(cells.above) > 4)
        return 1e-5 if sampled else 1e-8

    def refit(self, cells: Cells, start: Any, guide: Any) -> Dependence:
        """A replica's climb, along the columns of `guide`, which `whitening` gave."""
        surface, first = self._surface(cells, start, None)

        def objective(whitened: Array) -> Array:
            return self._height(surface, first + guide @ whitened)

        optimum = maximise(objective, jnp.zeros_like(first), tolerance=_REPLICA_TOLERANCE)
        # Where the likelihood is flat, a long last step would be a leap in the dark.
        is_short = jnp.abs(optimum.next_step).max(initial=0.0) < 20 * _REPLICA_TOLERANCE
        whitened = optimum.point + is_short * optimum.next_step
        converged = optimum.converged & surface.table.has_every_row
        return Dependence(self._copula_at(surface, first + guide @ whitened), converged)

    def _on_host(self, problem: Problem, start: Any, *more: Any) -> tuple[_Surface, np.ndarray]:
        """`_surface`, compiled. Each program of the climb compiles while the next is traced."""
        arguments = (self, problem.cells, to_numpy(start), *more)
        surface, first = _surface.ahead(*arguments, brief=problem.is_small)
        if self.optimizer is None:
            _descent.ahead(self, surface, first)
            prepare_climb(first.size)
        surface, first = _surface(*arguments, brief=problem.is_small)
        return surface, np.asarray(first)

    def _peak(
        self, problem: Problem, start: Any, prior: CorrelationPrior | None, *bounds: Any
    ) -> Dependence:
        surface, first = self._on_host(problem, start, prior, *bounds)
        if self.optimizer is None:
            descent = partial(_descent, self, surface)
            optimum, copula = minimise_on_host(descent, first, self._tolerance(problem.cells))
        else:
            optimum, copula = to_numpy(_by_optimizer(self, surface, first))
        converged = optimum.converged & np.asarray(surface.table.has_every_row)
        return Dependence(copula, converged, optimum.value * np.asarray(surface.rows))

    def _settled(self, problem: Problem, start: Any, trio: int) -> Self:
        layout = Layout.for_cells(start, problem.cells, trio)
        return replace(self, search=self._search_of(problem), layout=layout)

    def _climb(
        self, problem: Problem, start: Any, prior: CorrelationPrior | None = None
    ) -> Solution:
        nodes = _trio_nodes(problem, start)
        settled = self._settled(problem, start, nodes)
        peak = settled._peak(problem, start, prior)
        needed = _trio_nodes(problem, peak.copula)
        if nodes and not 0 < needed <= nodes:
            settled = self._settled(problem, start, needed)
            peak = settled._peak(problem, start, prior)
        # Intervals use the default optimizer, and optax's do not pickle.
        plain = Unshrunk(peak.copula, replace(settled, optimizer=None), "estimates")
        sampled = settled.layout.points is not None
        assert peak.log_likelihood is not None
        return Solution(
            peak.copula,
            bool(peak.converged),
            "full likelihood" + (", by quasi-Monte Carlo" if sampled else ""),
            unshrunk=None if prior or problem.specification.factors else plain,
            log_likelihood=None if prior or sampled else float(peak.log_likelihood),
        )

    def fit(self, problem: Problem) -> Solution:
        specification = problem.specification
        if problem.has_pairs and (problem.dim > 3 or specification.shrinkage):
            warm, prior = self.pairs.warm_start(problem)
            full = self._climb(problem, warm.copula, prior if prior.rows else None)
            return full._replace(shrinkage=warm.shrinkage, raw=warm.raw)

        start = self._start(problem)
        if not problem.has_pairs or specification.shrinkage == 0 or specification.factors:
            return self._climb(problem, start)
        if _all_pairs_meet(problem.cells):
            plain = self._climb(problem, start)
            if _least_eigenvalue(plain.copula) > 1e-4:
                return plain
        amount = _RESCUE_ROWS / (_RESCUE_ROWS + problem.cells.claimed.any(0).sum())
        shrunk = self._climb(problem, start, CorrelationPrior(_RESCUE_ROWS, np.eye(problem.dim)))
        return shrunk._replace(shrinkage=Shrinkage(float(amount)).describe())

    def _plain_peak(self, problem: Problem, fitted: Solution) -> tuple[Unshrunk, bool]:
        """The unshrunk and unrestricted estimate, and whether it converged."""
        if fitted.unshrunk is not None:
            return fitted.unshrunk, fitted.converged
        unrestricted = replace(problem, specification=replace(problem.specification, factors=None))
        found = replace(self, optimizer=None)._climb(unrestricted, fitted.copula)
        assert found.unshrunk is not None
        if self.made_the_fit and fitted.shrinkage == "none" and not problem.specification.factors:
            return found.unshrunk._replace(copula=fitted.copula), found.converged
        description = "unshrunk full-likelihood estimates"
        return found.unshrunk._replace(description=description), found.converged

    def unshrunk(self, problem: Problem, fitted: Solution) -> Unshrunk:
        too_large = _too_large_for_a_sandwich(problem)
        if problem.has_pairs and too_large:
            return self.pairs.unshrunk(problem, fitted)._replace(no_sandwich=too_large)
        peak, converged = self._plain_peak(problem, fitted)
        if problem.has_pairs:
            regular = converged and _least_eigenvalue(peak.copula) > 1e-3
            if not regular or not _all_pairs_meet(problem.cells):
                return self.pairs.unshrunk(problem, fitted)
        return peak._replace(no_sandwich=too_large)

    def for_replicas(self, problem: Problem, copula: Any, pilot: Callable[[], Cells]) -> ReplicaFit:
        cost = 1
        if self.layout.groups:
            cost = 16 if "corr" in dict(self.search.ranges) else 4
        surface, first = self._on_host(problem, copula, None)
        return ReplicaFit(self, cost, whitening(partial(_descent, self, surface), first))

    def influence(
        self, unshrunk: Unshrunk, margins: MarginInfluence, groups: RowGroups
    ) -> Influence:
        rows = dependence_influence(self.search, self.layout.points, unshrunk.copula, margins)
        return Influence(self.search, rows)


_surface = program(static=1)(Quadrature._surface)


@program(static=1)
def _descent(estimator: Quadrature, surface: _Surface, free: Array) -> Descent:
    height, slope = estimator._height_and_slope(surface, free)
    return Descent(-height, -slope, estimator._copula_at(surface, free))


@program(static=1)
def _by_optimizer(estimator: Quadrature, surface: _Surface, first: Array) -> tuple[Optimum, Any]:
    """A user's optimiser may take many thousands of steps, so its whole search is compiled."""
    tolerance = estimator._tolerance(surface.table.cells)
    optimum = maximise(partial(estimator._height, surface), first, estimator.optimizer, tolerance)
    return optimum, estimator._copula_at(surface, optimum.point)
