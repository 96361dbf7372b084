"""The estimator that maximises every pair's own likelihood at once, and then shrinks the matrix."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from threadpoolctl import ThreadpoolController

from cbjax.dependence.nodes import nodes_needed
from cbjax.dependence.pairwise.influence import pair_variances
from cbjax.dependence.pairwise.likelihood import NodeCounts, PairTables, Spans
from cbjax.dependence.pairwise.newton import newton
from cbjax.dependence.pairwise.shrinkage import (
    FOLDS,
    RawPairs,
    Shrinkage,
    cross_validate,
)
from cbjax.dependence.problem import Problem
from cbjax.dependence.protocol import (
    CorrelationPrior,
    Dependence,
    Influence,
    PairDetail,
    ReplicaFit,
    Solution,
    Unshrunk,
)
from cbjax.dependence.row_groups import RowGroups
from cbjax.errors import Finding
from cbjax.hints import Optimizer
from cbjax.laws.cells import Cells
from cbjax.laws.copulas import GaussianCopula
from cbjax.model.influence import MarginInfluence
from cbjax.model.parameters import Search
from cbjax.numerics.correlation import from_pairs
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array, to_numpy
from cbjax.runtime.compiling import bucket, is_small, padded, program

RAW = "raw pairwise estimates"
_REPAIRED = Finding(
    "repaired matrix",
    "The raw estimates form no valid matrix, and were repaired.",
    "Use shrinkage='auto'.",
)
_MOST_NODE_ROWS = 8192
_EXACT_NODES = (16, 32, 64, 128)
_REPLICA_NODES = (10, 12, 16, 24, 32, 48, 64, 128)  # Many replicas repay a closer count.
_BOUND_NODES = (4, 6, 8, 12, 16, 24)
# A ledger has up to twice as many columns as risks. With so many pairs, two folds choose as well.
_MOST_FOR_ALL_FOLDS = 100
_FEWER_FOLDS = 2
# A few risks take these many nodes at least, which costs little, so that their fits share code.
_FEW_RISKS = 4
_SHARED_NODES = NodeCounts(exact=32, below=8, above=0)
_DRAFT_NODES = 6
_MOST_BRIEF_FOR_VARIANCES = 2**15  # Cells
# The longest last Newton step, of which the error is about the square
_TOLERANCE = 1e-4
_REPLICA_TOLERANCE = 3e-3
_ROUGH_TOLERANCE = 1e-2  # For a draft, and for folds, which only choose an amount of shrinkage
# With fewer co-events than this, the sandwich may not undercut the model's own variance.
_FEW_CO_EVENTS = 5


@program(brief=True)
def _folds(cells: Cells) -> Array:
    """Each row's fold. It is a hash, so the choice of shrinkage does not depend on their order."""
    # Periods without a claim all look alike: deal those out in turn.
    quiet = cells.observed.any(0) & ~cells.claimed.any(0)
    ranks = jnp.where(cells.claimed, -cells.log_tail, 0.0).sum(0).astype(jnp.float32)
    hashed = cells._replace(log_tail=ranks[None], seed=0 * cells.seed).seeded().seed
    return jnp.where(quiet, jnp.cumsum(quiet), hashed) % FOLDS


def _each_fold(problem: Problem) -> Iterator[Cells]:
    """The cells of each fold's rows, all of one width."""
    cells = problem.cells.row_arrays()
    folds = np.where(cells.observed.any(0), _folds(cells), -1)
    width = len(folds)
    if not problem.is_small:  # Otherwise the whole table's compiled code serves.
        width = max(width // 4, bucket(int(np.bincount(folds + 1)[1:].max())))
    for fold in range(FOLDS):
        rows = np.flatnonzero(folds == fold)
        yield cells.take(padded(rows, width, 0)).only(np.arange(width) < len(rows))


def _enough(widths: np.ndarray, variances: np.ndarray, sizes: tuple[int, ...]) -> int:
    needed = max(map(nodes_needed, widths, variances))
    return next((size for size in sizes if size >= needed), sizes[-1])


def _node_counts(
    problem: Problem, corr: Array, exact_sizes: tuple[int, ...] = _EXACT_NODES
) -> NodeCounts:
    """As many nodes as the scores' spread and the strongest correlations call for."""
    cells = problem.cells
    variances = 2 * (1 - np.abs(corr - np.eye(len(corr))).max(1))

    def for_bounds(counted: Array) -> int:
        widths = problem.widths(counted)
        return _enough(widths, variances, _BOUND_NODES) if widths.max() > 1e-9 else 1

    below = 1 if cells.zeros_share_bounds else max(for_bounds(cells.below), _BOUND_NODES[0])
    above = 0 if cells.above is None else for_bounds(cells.above)
    return NodeCounts(_enough(problem.widths(cells.active), variances, exact_sizes), below, above)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _Gaussian(NamedTuple):
    estimator: "Pairwise"
    raw: Dependence
    tables: PairTables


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
    """

    optimizer: Optimizer | None = None
    shared: Search = Search(())
    nodes: NodeCounts = NodeCounts()

    def _peak(self, tables: PairTables, start: Any, tolerance: Array | float) -> Dependence:
        """The copula returned holds the raw estimates, which need not be positive definite."""
        given_copula = partial(tables.likelihoods, self.nodes)
        z: Array = jnp.arctanh(start.corr[np.triu_indices(len(start.corr), 1)])
        tolerance = jnp.maximum(tolerance, 1e4 * jnp.finfo(z.dtype).eps).astype(z.dtype)
        copula = start
        converged: Array = jnp.array(True)
        if self.shared.ranges:
            first, build = self.shared.unconstrained(start)

            def profile(free: Array) -> Array:
                # At each pair's optimum, moving the pair changes nothing to first order.
                best = newton(given_copula(build(lax.stop_gradient(free))), z, 10 * tolerance).z
                return given_copula(build(free))(jnp.tanh(best)).sum() / tables.claims

            optimum = maximise(
                profile, first, self.optimizer, jnp.minimum(tolerance, 1e-3) / 10, 40
            )
            copula = build(optimum.point)
            converged = optimum.converged
        values = given_copula(copula)
        if self.optimizer is not None:
            z = maximise(
                lambda z: values(jnp.tanh(z)).sum() / tables.claims, z, self.optimizer
            ).point
        peak = newton(values, z, tolerance)
        return Dependence(
            copula.replace(corr=from_pairs(jnp.tanh(peak.z))),
            converged & (peak.change <= tolerance),
            pairs=PairDetail(peak.information, tables.weights.co_events),
        )

    def refit(self, cells: Cells, start: Any, guide: None) -> Dependence:
        """A replica's raw estimates."""
        tables = PairTables.of(self.nodes, start.quadratic, cells, None)
        return self._peak(tables, start, _REPLICA_TOLERANCE)

    def _on_host(self, cells: Cells, start: Any) -> tuple["Pairwise", bool]:
        """The estimator whose programs fit the user's own claims, and whether they are brief."""
        if len(cells.active) > _FEW_RISKS or not start.quadratic:
            return self, False
        nodes = NodeCounts(*map(max, self.nodes, _SHARED_NODES))
        return replace(self, nodes=nodes), is_small(cells.active) and self.optimizer is None

    def _tables(self, cells: Cells, start: Any, spans: Spans | None = None) -> PairTables:
        estimator, brief = self._on_host(cells, start)
        arguments = (estimator.nodes, start.quadratic, cells.row_arrays(), spans)
        _peak.ahead(estimator, _tables.ahead(*arguments, brief=brief), start, 0.0, brief=brief)
        return _tables(*arguments, brief=brief)

    def _fitted(self, cells: Cells, tables: PairTables, start: Any, tolerance: float) -> Dependence:
        estimator, brief = self._on_host(cells, start)
        return to_numpy(_peak(estimator, tables, start, tolerance, brief=brief))

    def raw(self, cells: Cells, start: Any) -> Dependence:
        """The raw estimates from the user's own claims."""
        start = to_numpy(start)
        return self._fitted(cells, self._tables(cells, start), start, _TOLERANCE)

    def _gaussian_on(
        self, problem: Problem, nodes: NodeCounts, start: Any, tolerance: float
    ) -> "_Gaussian":
        settled = Pairwise(self.optimizer, nodes=nodes)
        tables = settled._tables(problem.cells, start)
        return _Gaussian(settled, settled._fitted(problem.cells, tables, start, tolerance), tables)

    def gaussian(self, problem: Problem) -> tuple["_Gaussian", "_Gaussian"]:
        """The raw Gaussian estimates, which every family starts from, and a draft of them.

        The cost grows with the square of the nodes for zeros. So the draft may have half of those,
        and three digits in place of six, which is enough to start from and to cross-validate.
        """
        start = GaussianCopula.initial(problem.rough_correlation())
        nodes = _node_counts(problem, start.corr)
        fewer = nodes.below
        if problem.dim > _FEW_RISKS and nodes.below > _DRAFT_NODES:
            fewer = max(nodes.below // 2, _DRAFT_NODES)
        tolerance = _TOLERANCE if fewer == nodes.below else _ROUGH_TOLERANCE
        draft = self._gaussian_on(problem, nodes._replace(below=fewer), start, tolerance)
        needed = NodeCounts(*map(max, nodes, _node_counts(problem, draft.raw.copula.corr)))
        if needed == draft.estimator.nodes:
            return draft, draft
        final = self._gaussian_on(problem, needed, draft.raw.copula, _TOLERANCE)
        is_close = needed.exact == nodes.exact and needed.below <= 2 * fewer
        return final, draft if is_close else final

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
        (settled, gaussian, _), _ = self.gaussian(problem)
        return settled._for_family(problem, gaussian)

    def _raw(self, problem: Problem, gaussian: Dependence) -> tuple["Pairwise", Dependence]:
        """The raw estimates of the family asked for, and what gave them."""
        refitter, start = self._for_family(problem, gaussian)
        if start.quadratic:
            return refitter, gaussian._replace(copula=start)
        return refitter, refitter.raw(problem.cells, start)

    def _shrinkage(self, problem: Problem, gaussian: Dependence, tables: PairTables) -> Shrinkage:
        whole = RawPairs.of(gaussian)
        amount = problem.specification.shrinkage
        if problem.specification.factors or amount == 0 or (amount is None and whole.plentiful()):
            return Shrinkage(0.0)
        trained = []
        is_wide = bool(problem.specification.large_from) and problem.dim > _MOST_FOR_ALL_FOLDS
        for fold in itertools.islice(_each_fold(problem), _FEWER_FOLDS if is_wide else FOLDS):
            # The other rows' weights are the whole table's less the fold's own.
            own = self._tables(fold, gaussian.copula, tables.spans).weights
            rest = tables._replace(weights=jax.tree.map(np.subtract, tables.weights, own))
            trained.append(RawPairs.of(self._fitted(fold, rest, gaussian.copula, _ROUGH_TOLERANCE)))
        return cross_validate(whole, trained, amount)

    def _shrunk(self, problem: Problem) -> _Shrunk:
        specification = problem.specification
        (settled, gaussian, _), draft = self.gaussian(problem)
        refitter, raw = settled._raw(problem, gaussian)
        pairs = RawPairs.of(raw)
        # These matrices are too small to share out, and BLAS threads stall on a busy machine.
        with _thread_pools().limit(limits=1, user_api="blas"):
            shrinkage = draft.estimator._shrinkage(problem, draft.raw, draft.tables)
            if specification.factors:
                corr = target = pairs.factor_fit(specification.factors, 60)
            else:
                corr, target = shrinkage.applied(pairs)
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
        (refitter, raw, _), _ = Pairwise().gaussian(problem)
        if problem.specification.elliptical:
            refitter, raw = refitter._raw(problem, raw)
        return Unshrunk(raw.copula, refitter, RAW, raw.pairs)

    def for_replicas(self, problem: Problem, copula: Any, pilot: Callable[[], Cells]) -> ReplicaFit:
        nodes = self.nodes
        if problem.dim > _FEW_RISKS and copula.quadratic:
            needed = _node_counts(problem, copula.corr, _REPLICA_NODES).exact
            nodes = nodes._replace(exact=min(needed, nodes.exact))
        if nodes.above == 1:  # The data's few censored claims may happen to share their limits.
            cells = pilot()
            censored = zip(cells.log_tail, cells.claimed & ~cells.active, strict=True)
            spreads = [np.ptp(log_tail[marked]) for log_tail, marked in censored if marked.any()]
            nodes = nodes._replace(above=8 if max(spreads, default=0) > 1e-5 else 1)
        return ReplicaFit(replace(self, nodes=nodes), cost=1)

    def influence(
        self, unshrunk: Unshrunk, margins: MarginInfluence, groups: RowGroups
    ) -> Influence:
        assert unshrunk.pairs is not None
        cells = margins.cells
        arrays = (margins._replace(shock=None), groups.bucketed(len(cells.seed)))
        brief = unshrunk.copula.quadratic and cells.active.size <= _MOST_BRIEF_FOR_VARIANCES
        found = pair_variances(self.nodes, self.shared, unshrunk.copula, *arrays, brief=brief)
        matrix, rows = jax.device_get(found)
        sandwich = matrix[np.triu_indices(len(matrix), 1)]
        from_model = 1 / np.maximum(unshrunk.pairs.information, 1e-3)
        co_events = unshrunk.pairs.co_events
        variances = np.where(co_events < _FEW_CO_EVENTS, np.maximum(sandwich, from_model), sandwich)
        variances = np.where(co_events == 0, from_model, variances)
        return Influence(self.shared, rows, np.sqrt(variances))


_tables = program(static=2)(PairTables.of)
_peak = program(static=1)(Pairwise._peak)
