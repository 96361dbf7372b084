"""The estimator that climbs the paper's full likelihood, where that can be evaluated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from cbjax.estimation.dependence.events import least_event
from cbjax.estimation.dependence.full.influence import dependence_influence
from cbjax.estimation.dependence.full.likelihood import NODES, Layout, build_likelihood
from cbjax.estimation.dependence.nodes import nodes_needed
from cbjax.estimation.dependence.pairwise.estimator import pairs_for
from cbjax.estimation.dependence.pairwise.shrinkage import Shrinkage
from cbjax.estimation.dependence.problem import Centre, Dependence, Prior, Problem, Solution
from cbjax.estimation.margins.influence import Influence, MarginInfluence, Windows
from cbjax.estimation.specification import MOST_FOR_QUADRATURE
from cbjax.model.cells import Cells
from cbjax.model.parameters import Search
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array

# The lightest shrinkage, for two or three risks whose plain estimate would be singular.
_RESCUE_ROWS = 4.0
# Events must gain this much log-likelihood, which chance does once in forty. Else `event` is 1.
_EVENT_GAIN = 1.92


def _least_eigenvalue(copula: Any) -> float:
    return np.linalg.eigvalsh(np.nan_to_num(copula.corr))[0]


def _all_pairs_meet(cells: Cells) -> bool:
    claimed = cells.claimed.astype(np.float32)
    return bool((claimed @ claimed.T).all())


@dataclass(frozen=True)
class Quadrature:
    search: Search
    optimizer: Any = None
    layout: Layout = Layout((), False, None)
    tolerance: float = 1e-8

    def refit(
        self, cells: Cells, start: Any, prior: Prior | None = None, event_from: Array | float = 0.0
    ) -> Dependence:
        """The detail is the copula's log-likelihood, with any prior's."""
        cells = cells.seeded() if self.layout.points or cells.above is not None else cells
        likelihood, fitted = build_likelihood(self.layout, cells, start)
        has_event = "event" in dict(self.search.ranges)
        least = jnp.maximum(least_event(cells), event_from) if has_event else 0.0
        first, build = self.search.unconstrained(start, least)
        rows = cells.claimed.any(0).sum(dtype=cells.log_tail.dtype)

        def objective(free: Any) -> Any:
            copula = build(free)
            return (likelihood(copula) + (prior.log_density(copula.corr) if prior else 0)) / rows

        # Quasi-Monte Carlo error dwarfs anything that a tighter tolerance would add.
        sampled = self.layout.points or (cells.above is not None and len(cells.above) > 4)
        tolerance = max(self.tolerance, 1e-5 if sampled else 0)
        optimum = maximise(objective, jnp.asarray(first, rows.dtype), self.optimizer, tolerance)
        return Dependence(build(optimum.point), optimum.converged & fitted, optimum.value * rows)

    def _climb(self, problem: Problem, start: Any, prior: Prior | None = None) -> Solution:
        cells = problem.cells

        def attempt(nodes: bool) -> tuple[Quadrature, Dependence]:
            settled = replace(self, layout=Layout.for_cells(start, cells, nodes))
            return settled, problem.run(settled, start, prior, 0.0)

        settled, result = attempt(nodes=cells.duration is None)
        if settled.layout.nodes:
            width = problem.widths(cells.active & (cells.active.sum(0) == 1)[None]).max()
            if nodes_needed(width, _least_eigenvalue(result.copula)) > NODES:
                settled, result = attempt(nodes=False)
        if problem.specification.event:
            without = problem.run(settled, start, prior, 1.0)
            result = without if result.detail - without.detail < _EVENT_GAIN else result
        # Intervals use the default optimizer, and optax's do not pickle.
        centre = Centre(result.copula, replace(settled, optimizer=None), "estimates")
        sampled = settled.layout.points is not None
        return Solution(
            result.copula,
            bool(result.converged),
            "full likelihood" + (", by quasi-Monte Carlo" if sampled else ""),
            centre=None if prior or problem.specification.factors else centre,
            log_likelihood=None if prior or sampled else float(result.detail),
        )

    def fit(self, problem: Problem) -> Solution:
        specification = problem.specification
        in_periods = problem.cells.duration is None
        has_pairs = specification.elliptical and in_periods and problem.dim > 1
        if has_pairs and (problem.dim > 3 or specification.shrinkage):
            warm, prior = pairs_for(specification).warm_start(problem)
            full = self._climb(problem, warm.copula, prior if prior.rows else None)
            return full._replace(shrinkage=warm.shrinkage, raw=warm.raw)

        start = specification.start(problem.rough_correlation())
        if specification.event:
            start = start.replace(
                event=(1 + problem.cells.claimed.any(0).sum() / problem.cells.observed.any(0).sum())
                / 2
            )
        if not has_pairs or specification.shrinkage == 0 or specification.factors:
            return self._climb(problem, start)
        if _all_pairs_meet(problem.cells):
            plain = self._climb(problem, start)
            if _least_eigenvalue(plain.copula) > 1e-4:
                return plain
        amount = _RESCUE_ROWS / (_RESCUE_ROWS + problem.cells.claimed.any(0).sum())
        shrunk = self._climb(problem, start, Prior(_RESCUE_ROWS, np.eye(problem.dim)))
        return shrunk._replace(shrinkage=Shrinkage(float(amount)).describe())

    def centre(self, problem: Problem, fitted: Solution) -> Centre:
        specification = problem.specification
        dim = problem.dim
        has_pairs = specification.elliptical and problem.cells.duration is None and dim > 1
        too_many = ""
        if specification.elliptical and dim > MOST_FOR_QUADRATURE:
            other = ", or fit with method='pairwise', whose sandwich has no such limit"
            too_many = (
                f"The full-likelihood sandwich works for up to {MOST_FOR_QUADRATURE} risks, not "
                f"{dim}. Use fit.bootstrap(){other if has_pairs else ''}."
            )
        if has_pairs and too_many:
            return pairs_for(specification).centre(problem, fitted)._replace(no_sandwich=too_many)
        centre = fitted.centre
        converged = fitted.converged
        if centre is None:
            unrestricted = replace(specification, factors=None)
            plain = Quadrature(unrestricted.search(dim))
            found = plain._climb(replace(problem, specification=unrestricted), fitted.copula)
            assert found.centre is not None
            centre = found.centre._replace(copula=fitted.copula)
            converged = found.converged
            if fitted.shrinkage != "none" or specification.factors or specification.stochastic:
                centre = found.centre._replace(description="unshrunk full-likelihood estimates")
        if has_pairs:
            regular = converged and _least_eigenvalue(centre.copula) > 1e-3
            if not regular or not _all_pairs_meet(problem.cells):
                return pairs_for(specification).centre(problem, fitted)
        return centre._replace(no_sandwich=too_many)

    def for_replicas(self, copula: Any, pilot: Callable[[], Cells]) -> tuple["Quadrature", float]:
        layout = self.layout
        if layout.groups or not layout.nodes or layout.censored:
            # Replicas have the model's counts of each kind of row, which need not be the data's.
            layout = Layout.for_cells(copula, pilot(), layout.nodes, spare=9)
        cost = 1 if not layout.groups else 16 if "corr" in dict(self.search.ranges) else 4
        return replace(self, layout=layout, tolerance=1e-5), cost

    def influence(self, centre: Centre, margins: MarginInfluence, windows: Windows) -> Influence:
        rows = dependence_influence(self.search, self.layout.points, centre.copula, margins)
        return Influence(self.search, rows)
