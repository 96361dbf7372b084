"""The estimator that maximises every pair's own likelihood at once, and then shrinks the matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from threadpoolctl import ThreadpoolController

from cbjax.errors import DataError
from cbjax.estimation.dependence.events import refit_with_events, within_events
from cbjax.estimation.dependence.nodes import nodes_needed
from cbjax.estimation.dependence.pairwise.influence import pair_variances
from cbjax.estimation.dependence.pairwise.likelihood import NodeCounts, pair_likelihoods
from cbjax.estimation.dependence.pairwise.shrinkage import (
    FOLDS,
    RawPairs,
    Shrinkage,
    cross_validate,
)
from cbjax.estimation.dependence.problem import Centre, Dependence, Prior, Problem, Solution
from cbjax.estimation.margins.influence import Influence, MarginInfluence, Windows
from cbjax.estimation.specification import Specification
from cbjax.model.cells import Cells
from cbjax.model.copulas import EventCopula, GaussianCopula
from cbjax.model.parameters import Search
from cbjax.numerics.correlation import from_pairs
from cbjax.numerics.derivatives import slope_and_curvature
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

EDGE = 4.5  # In Fisher's z: a correlation of 0.99975.
RAW = "raw pairwise estimates"
_MOST_NODE_ROWS = 8192
_EXACT_NODES = (16, 32, 64, 128)
_BOUND_NODES = (4, 6, 8, 12, 16, 24)


class PairDetail(NamedTuple):
    information: Array  # Minus the second derivative in Fisher's z
    co_events: Array


def _newton(values: Callable[[Array], Array], start: Array, tolerance: float) -> tuple[Array, ...]:
    """Maximise every pair in Fisher's z, by Newton steps kept inside a shrinking bracket."""

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        z, low, high, _, _, count = state
        slope, curvature = slope_and_curvature(lambda z: values(jnp.tanh(z)), z)
        low = jnp.where(slope > 0, z, low)
        high = jnp.where(slope < 0, z, high)
        move = jnp.where(curvature < 0, -slope / curvature, jnp.sign(slope))
        target = jnp.clip(z + jnp.clip(move, -0.7, 0.7), -EDGE, EDGE)
        target = jnp.where((target < low) | (target > high), (low + high) / 2, target)
        return target, low, high, -curvature, jnp.abs(target - z).max(), count + 1

    edge = jnp.full_like(start, EDGE)
    state = (jnp.clip(start, -EDGE, EDGE), -edge, edge, edge, edge[0], 0)
    z, _, _, information, change, _ = lax.while_loop(
        lambda state: (state[4] > tolerance) & (state[5] < 60), step, state
    )
    return z, information, change <= tolerance


@program()
def _without_fold(cells: Cells, fold: Array) -> Cells:
    """Folds are hashes of the rows, so the choice of shrinkage does not depend on their order."""
    # Periods without a claim all look alike: deal those out in turn.
    quiet = cells.observed.any(0) & ~cells.claimed.any(0)
    ranks = jnp.where(cells.claimed, -cells.log_tail, 0.0).sum(0).astype(jnp.float32)
    hashed = cells._replace(log_tail=ranks[None], seed=0 * cells.seed).seeded().seed
    return cells.only(jnp.where(quiet, jnp.cumsum(quiet), hashed) % FOLDS != fold)


def _enough(widths: np.ndarray, variances: np.ndarray, sizes: tuple[int, ...]) -> int:
    needed = max(map(nodes_needed, widths, variances))
    return next((size for size in sizes if size >= needed), sizes[-1])


def _node_counts(problem: Problem, corr: Array) -> NodeCounts:
    """As many as the scores' spread and the strongest correlations call for."""
    cells = problem.cells
    variances = 2 * (1 - np.abs(corr - np.eye(len(corr))).max(1))

    def for_bounds(counted: Array) -> int:
        widths = problem.widths(counted)
        return _enough(widths, variances, _BOUND_NODES) if widths.max() > 1e-9 else 1

    below = 1 if cells.zeros_share_bounds else max(for_bounds(cells.below), _BOUND_NODES[0])
    above = 0 if cells.above is None else for_bounds(cells.above)
    return NodeCounts(_enough(problem.widths(cells.active), variances, _EXACT_NODES), below, above)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@dataclass(frozen=True)
class Pairwise:
    """`shared` is what all pairs have in common: Student's df maximises their summed likelihood."""

    optimizer: Any = None
    shared: Search = Search(())
    nodes: NodeCounts = NodeCounts()
    # Newton's method converges quadratically, so the error is about the square of the last step.
    tolerance: float = 1e-4

    def refit(self, cells: Cells, start: Any) -> Dependence:
        """The copula returned holds the raw estimates, which need not be positive definite."""
        if isinstance(start, EventCopula):
            return refit_with_events(self, cells, start)
        given_copula, co_events = pair_likelihoods(cells, start.quadratic, self.nodes)
        z: Array = jnp.arctanh(start.corr[np.triu_indices(len(start.corr), 1)])
        tolerance = max(self.tolerance, 1e4 * float(jnp.finfo(z.dtype).eps))
        scale = cells.claimed.sum(dtype=z.dtype)
        copula = start
        converged: Array = jnp.array(True)
        if self.shared.ranges:
            first, build = self.shared.unconstrained(start)

            def profile(free: Array) -> Array:
                # At each pair's optimum, moving the pair changes nothing to first order.
                best = _newton(given_copula(build(lax.stop_gradient(free))), z, 10 * tolerance)[0]
                return given_copula(build(free))(jnp.tanh(best)).sum() / scale

            optimum = maximise(profile, first, self.optimizer, tolerance / 10, 40)
            copula = build(optimum.point)
            converged = optimum.converged
        values = given_copula(copula)
        if self.optimizer is not None:
            z = maximise(lambda z: values(jnp.tanh(z)).sum() / scale, z, self.optimizer).point
        z, information, settled = _newton(values, z, tolerance)
        raw = copula.replace(corr=from_pairs(jnp.tanh(z)))
        return Dependence(raw, converged & settled, PairDetail(information, co_events))

    def gaussian(self, problem: Problem) -> tuple["Pairwise", Dependence]:
        """The raw Gaussian estimates, which every family starts from."""
        rough = problem.rough_correlation()
        settled = Pairwise(self.optimizer, nodes=_node_counts(problem, rough))
        raw = problem.run(settled, GaussianCopula.initial(rough))
        needed = NodeCounts(*map(max, settled.nodes, _node_counts(problem, raw.copula.corr)))
        if needed == settled.nodes:
            return settled, raw
        settled = replace(settled, nodes=needed)
        return settled, problem.run(settled, raw.copula)

    def _of_family(self, problem: Problem, gaussian: Dependence) -> tuple["Pairwise", Dependence]:
        specification = problem.specification
        dim = problem.dim
        start = specification.start(gaussian.copula.corr)
        settled = self
        if not specification.family.quadratic:  # type: ignore[attr-defined]
            exact = min(self.nodes.exact, 64 if dim <= 30 else 32, _MOST_NODE_ROWS // dim)
            shared = specification.search(dim).without("corr", "event")
            settled = replace(self, shared=shared, nodes=self.nodes._replace(exact=exact))
        elif not specification.event:
            return self, gaussian._replace(copula=start)
        return settled, problem.run(settled, start)

    def _shrinkage(self, problem: Problem, gaussian: Dependence) -> Shrinkage:
        whole = RawPairs.of(gaussian)
        amount = problem.specification.shrinkage
        if problem.specification.factors or amount == 0 or (amount is None and whole.plentiful()):
            return Shrinkage(0.0)
        cells = jax.device_put(problem.cells)
        folds = (_without_fold(cells, fold) for fold in range(FOLDS))
        trained = [RawPairs.of(problem.run(self, gaussian.copula, cells=fold)) for fold in folds]
        return cross_validate(whole, trained, amount)

    def _shrunk(self, problem: Problem) -> tuple[Solution, Shrinkage, np.ndarray]:
        """The solution, with the shrinkage that it took and the matrix that it shrank toward."""
        specification = problem.specification
        settled, gaussian = self.gaussian(problem)
        family, raw = settled._of_family(problem, gaussian)
        if specification.event:
            problem = problem.with_cells(
                jax.device_get(within_events(problem.cells, raw.copula.event))
            )
            gaussian = problem.run(settled, GaussianCopula.initial(raw.copula.corr))
        # These matrices are too small to share out, and BLAS threads stall on a busy machine.
        with _thread_pools().limit(limits=1, user_api="blas"):
            shrinkage = settled._shrinkage(problem, gaussian)
            pairs = RawPairs.of(raw)
            if specification.factors:
                corr = target = pairs.factor_fit(specification.factors, 60)
            else:
                target = shrinkage.target(pairs)
                corr = (
                    pairs.blend(target, shrinkage.amount) if shrinkage.amount else pairs.repaired()
                )
        notes = []
        if corr is not pairs.corr and specification.shrinkage == 0 and not specification.factors:
            notes.append(
                "The raw estimates form no valid matrix, and were repaired. Use shrinkage='auto'."
            )
        centre = Centre(raw.copula, replace(family, optimizer=None), RAW, raw.detail)
        solution = Solution(
            raw.copula.replace(corr=corr),
            bool(raw.converged),
            "pairwise likelihoods"
            + (", with the event probability from the quiet rows" if specification.event else ""),
            shrinkage.describe(),
            tuple(notes),
            raw=centre,
        )
        return solution, shrinkage, target

    def fit(self, problem: Problem) -> Solution:
        return self._shrunk(problem)[0]

    def warm_start(self, problem: Problem) -> tuple[Solution, Prior]:
        """Where a climb of the full likelihood begins, and the prior that shrinks it."""
        solution, shrinkage, target = self._shrunk(problem)
        assert solution.raw is not None
        corr = solution.copula.corr
        amount = shrinkage.amount
        if not amount and not np.array_equal(corr, solution.raw.copula.corr):
            corr = 0.8 * corr + 0.2 * np.eye(problem.dim)
        # The full likelihood is less noisy than the pairs, and needs about half their shrinkage.
        information = float(np.median(np.maximum(solution.raw.pairs.information, 1)))
        prior = Prior(information * amount / (1 + 1e-6 - amount) / 2, target)
        return solution._replace(copula=solution.copula.replace(corr=corr)), prior

    def centre(self, problem: Problem, fitted: Solution) -> Centre:
        """Raw pairs of the fitted family, or Gaussian ones if that has no matrix."""
        if fitted.raw is not None:
            return fitted.raw
        settled, raw = Pairwise().gaussian(problem)
        if problem.specification.elliptical:
            settled, raw = settled._of_family(problem, raw)
        return Centre(raw.copula, settled, RAW, raw.detail)

    def for_replicas(self, copula: Any, pilot: Callable[[], Cells]) -> tuple["Pairwise", float]:
        nodes = self.nodes
        if nodes.above == 1:  # The data's few censored claims may happen to share their limits.
            cells = pilot()
            spreads = [
                np.ptp(tail[on])
                for tail, on in zip(cells.log_tail, cells.claimed & ~cells.active, strict=True)
                if on.any()
            ]
            nodes = nodes._replace(above=8 if max(spreads, default=0) > 1e-5 else 1)
        # A search for the event probability calls LAPACK, so its replicas go one at a time.
        return replace(self, nodes=nodes, tolerance=1e-3), 1e4 if isinstance(
            copula, EventCopula
        ) else 1

    def influence(self, centre: Centre, margins: MarginInfluence, windows: Windows) -> Influence:
        if isinstance(centre.copula, EventCopula):
            raise DataError(
                "The event probability of a pairwise fit comes from its quiet rows, for which "
                "there is no sandwich. Use fit.bootstrap(), or method='full' for up to ten risks."
            )
        found = pair_variances(self.nodes, self.shared, centre.copula, margins, windows)
        variances, rows = jax.device_get(found)
        variances = variances[np.triu_indices(len(variances), 1)]
        co_events = centre.pairs.co_events
        # A handful of co-events says little of the scores' spread: do not undercut the model's own.
        from_model = 1 / np.maximum(centre.pairs.information, 1e-3)
        variances = np.where(co_events < 5, np.maximum(variances, from_model), variances)
        return Influence(
            self.shared, rows, np.sqrt(np.where(co_events == 0, from_model, variances))
        )


def pairs_for(specification: Specification) -> Pairwise:
    """A user's optimizer belongs to the method asked for, not to its warm start."""
    return Pairwise(specification.optimizer if specification.method == "pairwise" else None)
