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

from cbjax.errors import Finding
from cbjax.estimation.dependence.nodes import nodes_needed
from cbjax.estimation.dependence.pairwise.influence import pair_variances
from cbjax.estimation.dependence.pairwise.likelihood import NodeCounts, pair_likelihoods
from cbjax.estimation.dependence.pairwise.shrinkage import (
    FOLDS,
    RawPairs,
    Shrinkage,
    cross_validate,
)
from cbjax.estimation.dependence.problem import Problem
from cbjax.estimation.dependence.protocol import (
    CorrelationPrior,
    Dependence,
    Influence,
    PairDetail,
    Solution,
    Unshrunk,
)
from cbjax.estimation.margins.influence import MarginInfluence
from cbjax.estimation.row_groups import RowGroups
from cbjax.hints import Optimizer
from cbjax.model.cells import Cells
from cbjax.model.copulas import GaussianCopula
from cbjax.model.parameters import Search
from cbjax.numerics.correlation import from_pairs
from cbjax.numerics.derivatives import slope_and_curvature
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

EDGE = 4.5  # In Fisher's z: a correlation of 0.99975.
RAW = "raw pairwise estimates"
_REPAIRED = Finding(
    "repaired matrix",
    "The raw estimates form no valid matrix, and were repaired.",
    "Use shrinkage='auto'.",
    "Use --shrinkage auto.",
)
_MOST_NODE_ROWS = 8192
_EXACT_NODES = (16, 32, 64, 128)
_BOUND_NODES = (4, 6, 8, 12, 16, 24)


_MOST_NEWTON_STEPS = 60
_LONGEST_STEP = 0.7
# With fewer co-events than this, the sandwich may not undercut the model's own variance.
_FEW_CO_EVENTS = 5


class _Newton(NamedTuple):
    """Every pair's search, in Fisher's z."""

    z: Array
    low: Array  # The peak lies between these.
    high: Array
    information: Array
    change: Array  # The longest move in the last step
    steps: Array


def _newton(values: Callable[[Array], Array], start: Array, tolerance: float) -> _Newton:
    """Maximise every pair's log-likelihood, by Newton steps kept inside a shrinking bracket."""

    def step(state: _Newton) -> _Newton:
        slope, curvature = slope_and_curvature(lambda z: values(jnp.tanh(z)), state.z)
        low = jnp.where(slope > 0, state.z, state.low)
        high = jnp.where(slope < 0, state.z, state.high)
        move = jnp.where(curvature < 0, -slope / curvature, jnp.sign(slope))
        z = jnp.clip(state.z + jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP), -EDGE, EDGE)
        z = jnp.where((z < low) | (z > high), (low + high) / 2, z)
        return _Newton(z, low, high, -curvature, jnp.abs(z - state.z).max(), state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        return (state.change > tolerance) & (state.steps < _MOST_NEWTON_STEPS)

    edge = jnp.full_like(start, EDGE)
    first = _Newton(jnp.clip(start, -EDGE, EDGE), -edge, edge, edge, edge[0], jnp.array(0))
    return lax.while_loop(unfinished, step, first)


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


class _Shrunk(NamedTuple):
    solution: Solution
    raw: Dependence
    shrinkage: Shrinkage
    target: np.ndarray  # The matrix that the estimates were shrunk toward


@dataclass(frozen=True)
class Pairwise:
    """Each pair's own likelihood, with the matrix then shrunk.

    Attributes:
        optimizer: the user's own, which runs before Newton's method.
        shared: what all pairs have in common. Student's df maximises their summed likelihood.
        nodes: how many nodes stand for the rows.
        tolerance: the longest last step. Newton's method converges quadratically, so the error is
            about its square.
    """

    optimizer: Optimizer | None = None
    shared: Search = Search(())
    nodes: NodeCounts = NodeCounts()
    tolerance: float = 1e-4

    def refit(self, cells: Cells, start: Any) -> Dependence:
        """The copula returned holds the raw estimates, which need not be positive definite."""
        given_copula, co_events = pair_likelihoods(cells, start.quadratic, self.nodes)
        z: Array = jnp.arctanh(start.corr[np.triu_indices(len(start.corr), 1)])
        tolerance = max(self.tolerance, 1e4 * float(jnp.finfo(z.dtype).eps))
        claim_count = cells.claimed.sum(dtype=z.dtype)
        copula = start
        converged: Array = jnp.array(True)
        if self.shared.ranges:
            first, build = self.shared.unconstrained(start)

            def profile(free: Array) -> Array:
                # At each pair's optimum, moving the pair changes nothing to first order.
                best = _newton(given_copula(build(lax.stop_gradient(free))), z, 10 * tolerance).z
                return given_copula(build(free))(jnp.tanh(best)).sum() / claim_count

            optimum = maximise(profile, first, self.optimizer, tolerance / 10, 40)
            copula = build(optimum.point)
            converged = optimum.converged
        values = given_copula(copula)
        if self.optimizer is not None:
            z = maximise(lambda z: values(jnp.tanh(z)).sum() / claim_count, z, self.optimizer).point
        peak = _newton(values, z, tolerance)
        return Dependence(
            copula.replace(corr=from_pairs(jnp.tanh(peak.z))),
            converged & (peak.change <= tolerance),
            pairs=PairDetail(peak.information, co_events),
        )

    def gaussian(self, problem: Problem) -> tuple["Pairwise", Dependence]:
        """The raw Gaussian estimates, which every family starts from, and what gave them."""
        rough = problem.rough_correlation()
        settled = Pairwise(self.optimizer, nodes=_node_counts(problem, rough))
        raw = problem.run(settled, GaussianCopula.initial(rough))
        needed = NodeCounts(*map(max, settled.nodes, _node_counts(problem, raw.copula.corr)))
        if needed == settled.nodes:
            return settled, raw
        settled = replace(settled, nodes=needed)
        return settled, problem.run(settled, raw.copula)

    def _for_family(self, problem: Problem, gaussian: Dependence) -> tuple["Pairwise", Any]:
        start: Any = problem.specification.start(gaussian.copula.corr)
        if start.quadratic:
            return self, start
        most = min(64 if problem.dim <= 30 else 32, _MOST_NODE_ROWS // problem.dim)
        nodes = self.nodes._replace(exact=min(self.nodes.exact, most))
        shared = problem.specification.search(problem.dim).without("corr")
        return replace(self, shared=shared, nodes=nodes), start

    def for_family(self, problem: Problem) -> tuple["Pairwise", Any]:
        """The estimator with its shapes settled for the family asked for, and where it starts."""
        settled, gaussian = self.gaussian(problem)
        return settled._for_family(problem, gaussian)

    def _raw(self, problem: Problem, gaussian: Dependence) -> tuple["Pairwise", Dependence]:
        """The raw estimates of the family asked for, and what gave them."""
        refitter, start = self._for_family(problem, gaussian)
        if start.quadratic:
            return refitter, gaussian._replace(copula=start)
        return refitter, problem.run(refitter, start)

    def _shrinkage(self, problem: Problem, gaussian: Dependence) -> Shrinkage:
        whole = RawPairs.of(gaussian)
        amount = problem.specification.shrinkage
        if problem.specification.factors or amount == 0 or (amount is None and whole.plentiful()):
            return Shrinkage(0.0)
        cells = jax.device_put(problem.cells)
        folds = (_without_fold(cells, fold) for fold in range(FOLDS))
        trained = [RawPairs.of(problem.run(self, gaussian.copula, cells=fold)) for fold in folds]
        return cross_validate(whole, trained, amount)

    def _shrunk(self, problem: Problem) -> _Shrunk:
        specification = problem.specification
        settled, gaussian = self.gaussian(problem)
        refitter, raw = settled._raw(problem, gaussian)
        pairs = RawPairs.of(raw)
        # These matrices are too small to share out, and BLAS threads stall on a busy machine.
        with _thread_pools().limit(limits=1, user_api="blas"):
            shrinkage = settled._shrinkage(problem, gaussian)
            if specification.factors:
                corr = target = pairs.factor_fit(specification.factors, 60)
            elif shrinkage.amount:
                target = shrinkage.target(pairs)
                corr = pairs.blend(target, shrinkage.amount)
            else:
                target = shrinkage.target(pairs)
                corr = pairs.repaired()
        asked_for_raw = specification.shrinkage == 0 and not specification.factors
        solution = Solution(
            raw.copula.replace(corr=corr),
            bool(raw.converged),
            "pairwise likelihoods",
            shrinkage.describe(),
            (_REPAIRED,) if asked_for_raw and corr is not pairs.corr else (),
            raw=Unshrunk(raw.copula, replace(refitter, optimizer=None), RAW, raw.pairs),
        )
        return _Shrunk(solution, raw, shrinkage, target)

    def fit(self, problem: Problem) -> Solution:
        return self._shrunk(problem).solution

    def warm_start(self, problem: Problem) -> tuple[Solution, CorrelationPrior]:
        solution, raw, shrinkage, target = self._shrunk(problem)
        assert raw.pairs is not None
        corr = solution.copula.corr
        if not shrinkage.amount and not np.array_equal(corr, raw.copula.corr):
            corr = 0.8 * corr + 0.2 * np.eye(problem.dim)  # A repaired matrix is nearly singular.
        # The full likelihood is less noisy than the pairs, and needs about half their shrinkage.
        information = float(np.median(np.maximum(raw.pairs.information, 1)))
        rows = information * shrinkage.amount / (1 + 1e-6 - shrinkage.amount) / 2
        start = solution._replace(copula=solution.copula.replace(corr=corr))
        return start, CorrelationPrior(rows, target)

    def unshrunk(self, problem: Problem, fitted: Solution) -> Unshrunk:
        """Raw pairs of the fitted family, or Gaussian ones if that has no matrix."""
        if fitted.raw is not None:
            return fitted.raw
        refitter, raw = Pairwise().gaussian(problem)
        if problem.specification.elliptical:
            refitter, raw = refitter._raw(problem, raw)
        return Unshrunk(raw.copula, refitter, RAW, raw.pairs)

    def for_replicas(self, copula: Any, pilot: Callable[[], Cells]) -> tuple["Pairwise", float]:
        nodes = self.nodes
        if nodes.above == 1:  # The data's few censored claims may happen to share their limits.
            cells = pilot()
            censored = zip(cells.log_tail, cells.claimed & ~cells.active, strict=True)
            spreads = [np.ptp(log_tail[marked]) for log_tail, marked in censored if marked.any()]
            nodes = nodes._replace(above=8 if max(spreads, default=0) > 1e-5 else 1)
        return replace(self, nodes=nodes, tolerance=1e-3), 1

    def influence(
        self, unshrunk: Unshrunk, margins: MarginInfluence, groups: RowGroups
    ) -> Influence:
        assert unshrunk.pairs is not None
        found = pair_variances(self.nodes, self.shared, unshrunk.copula, margins, groups)
        matrix, rows = jax.device_get(found)
        sandwich = matrix[np.triu_indices(len(matrix), 1)]
        from_model = 1 / np.maximum(unshrunk.pairs.information, 1e-3)
        co_events = unshrunk.pairs.co_events
        variances = np.where(co_events < _FEW_CO_EVENTS, np.maximum(sandwich, from_model), sandwich)
        variances = np.where(co_events == 0, from_model, variances)
        return Influence(self.shared, rows, np.sqrt(variances))
