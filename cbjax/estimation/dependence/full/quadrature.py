"""The estimator that climbs the paper's full likelihood, where that can be evaluated."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from cbjax.errors import Finding
from cbjax.estimation.dependence.full.influence import dependence_influence
from cbjax.estimation.dependence.full.likelihood import NODES, Layout, build_likelihood
from cbjax.estimation.dependence.nodes import nodes_needed
from cbjax.estimation.dependence.pairwise.shrinkage import Shrinkage
from cbjax.estimation.dependence.problem import Problem
from cbjax.estimation.dependence.protocol import (
    CorrelationPrior,
    Dependence,
    Influence,
    PairEstimator,
    Solution,
    Unshrunk,
    no_sandwich,
)
from cbjax.estimation.margins.influence import MarginInfluence
from cbjax.estimation.row_groups import RowGroups
from cbjax.estimation.specification import MOST_FOR_QUADRATURE
from cbjax.hints import Optimizer
from cbjax.model.cells import Cells
from cbjax.model.copulas import Copula
from cbjax.model.parameters import Search
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array

# The lightest shrinkage, for two or three risks whose plain estimate would be singular.
_RESCUE_ROWS = 4.0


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
    other = ", or fit with {}, whose sandwich has no such limit"
    return no_sandwich(
        message, other.format("method='pairwise'"), other.format("--method pairwise")
    )


@dataclass(frozen=True)
class Quadrature:
    """The full likelihood by quadrature or, above three risks, by quasi-Monte Carlo.

    Attributes:
        pairs: gives a start and a shrinkage target, and the intervals if the peak is irregular.
        optimizer: the user's own, in place of L-BFGS.
        made_the_fit: whether a solution without shrinkage is at this likelihood's peak already.
        search: the parameters that vary. Like `layout`, it is settled for the data at hand.
        layout: the shapes of the compiled likelihood.
        tolerance: the steepest slope, for each row with a claim, at which the climb stops.
    """

    pairs: PairEstimator = field(compare=False)
    optimizer: Optimizer | None = None
    made_the_fit: bool = field(default=True, compare=False)
    search: Search = Search(())
    layout: Layout = Layout((), False, None)
    tolerance: float = 1e-8

    def _search_of(self, problem: Problem) -> Search:
        return problem.specification.search(problem.dim)

    def _start(self, problem: Problem) -> Copula:
        return problem.specification.start(problem.rough_correlation())

    def _coordinates(self, cells: Cells, start: Any) -> tuple[Array, Callable[[Array], Any]]:
        """The unconstrained numbers of `start`, and the function from such numbers to a copula."""
        return self.search.unconstrained(start)

    def _peak(self, problem: Problem, start: Any, prior: CorrelationPrior | None) -> Dependence:
        return problem.run(self, start, prior)

    def refit(
        self, cells: Cells, start: Any, prior: CorrelationPrior | None = None, *bounds: Any
    ) -> Dependence:
        """Climb from `start`, as traceable code. Any `bounds` go to `_coordinates`."""
        if self.layout.points or cells.above is not None:
            cells = cells.seeded()
        likelihood, has_every_row = build_likelihood(self.layout, cells, start)
        first, build = self._coordinates(cells, start, *bounds)
        rows = cells.claimed.any(0).sum(dtype=cells.log_tail.dtype)

        def objective(free: Array) -> Array:
            copula = build(free)
            log_prior = prior.log_density(copula.corr) if prior else 0
            return (likelihood(copula) + log_prior) / rows

        # Quasi-Monte Carlo error dwarfs anything that a tighter tolerance would add.
        sampled = self.layout.points or (cells.above is not None and len(cells.above) > 4)
        tolerance = max(self.tolerance, 1e-5 if sampled else 0)
        optimum = maximise(objective, jnp.asarray(first, rows.dtype), self.optimizer, tolerance)
        converged = optimum.converged & has_every_row
        return Dependence(build(optimum.point), converged, optimum.value * rows)

    def _settled(self, problem: Problem, start: Any, nodes: bool) -> Self:
        layout = Layout.for_cells(start, problem.cells, nodes)
        return replace(self, search=self._search_of(problem), layout=layout)

    def _climb(
        self, problem: Problem, start: Any, prior: CorrelationPrior | None = None
    ) -> Solution:
        cells = problem.cells
        settled = self._settled(problem, start, nodes=cells.in_periods)
        peak = settled._peak(problem, start, prior)
        if settled.layout.nodes:
            lone_claims = cells.active & (cells.active.sum(0) == 1)[None]
            width = problem.widths(lone_claims).max()
            if nodes_needed(width, _least_eigenvalue(peak.copula)) > NODES:
                settled = self._settled(problem, start, nodes=False)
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

    def for_replicas(self, copula: Any, pilot: Callable[[], Cells]) -> tuple["Quadrature", float]:
        cost = 1
        if self.layout.groups:
            cost = 16 if "corr" in dict(self.search.ranges) else 4
        return replace(self, tolerance=1e-5), cost

    def influence(
        self, unshrunk: Unshrunk, margins: MarginInfluence, groups: RowGroups
    ) -> Influence:
        rows = dependence_influence(self.search, self.layout.points, unshrunk.copula, margins)
        return Influence(self.search, rows)
