"""Stage two, from the options to a copula: which estimator runs, from where, and how shrunk."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from cbjax.estimation import stochastic
from cbjax.estimation.full import Dependence, FullLikelihood, Prior
from cbjax.estimation.likelihood import NODES, Layout
from cbjax.estimation.margins import rough_correlation, seeded
from cbjax.estimation.pairwise import Pairwise
from cbjax.estimation.shrinkage import FOLDS, RawPairs, Shrinkage, cross_validate
from cbjax.estimation.specification import Options
from cbjax.estimation.summaries import nodes_needed
from cbjax.model.base import ClaimsModel
from cbjax.model.copulas import GaussianCopula
from cbjax.model.parameters import Search
from cbjax.numerics import normal
from cbjax.numerics.pytree import Array
from cbjax.numerics.ranges import PROBABILITY
from cbjax.runtime.compiling import program

# The lightest shrinkage, for two or three risks whose plain estimate would be singular.
_RESCUE_ROWS = 4.0
_MOST_NODE_ROWS = 8192


class StageTwo(NamedTuple):
    copula: Any
    converged: bool
    estimator: FullLikelihood | Pairwise | None  # None for stochastic gradients
    shrinkage: Shrinkage = Shrinkage(0.0, 0)
    raw: Dependence | None = None  # The pairwise fit, where there was one
    raw_estimator: Pairwise | None = None
    monte_carlo_error: float = 0.0
    # The copula's log-likelihood, where the fit evaluated it exactly.
    log_likelihood: float | None = None

    def without_optimizer(self) -> "StageTwo":
        """Intervals use the default optimizer, and optax's do not pickle."""
        return self._replace(
            estimator=self.estimator and replace(self.estimator, optimizer=None),
            raw_estimator=self.raw_estimator and replace(self.raw_estimator, optimizer=None),
        )


@program()
def _describe(model: ClaimsModel, claims: Array) -> tuple[Array, ...]:
    cells, log_thresholds = model.cells(claims, in_sample=True), model.log_thresholds()
    # Rates of events may exceed 1, and have no normal score until the unit of time is shortened.
    shift = 0.0 if model.frequency_range == PROBABILITY else jax.nn.logsumexp(log_thresholds) + 1
    per_period = cells._replace(log_tail=cells.log_tail - shift)
    active, z = cells.active.astype(claims.dtype), normal.score(per_period.log_tail)
    lone = cells.active & (cells.active.sum(0) == 1)[None]
    width = z.max(1, where=lone, initial=-9.0) - z.min(1, where=lone, initial=9.0)
    return (
        cells,
        log_thresholds,
        rough_correlation(per_period),
        (active @ active.T).min(),
        width.max(),
    )


@program(static=1)
def _run(estimator: Any, *arguments: Any) -> Dependence:
    return estimator(*arguments)


@program()
def _without_fold(cells: Any, fold: Array) -> Any:
    """Folds are hashes of the rows, so the choice of shrinkage does not depend on their order."""
    # Periods without a claim all look alike: deal those out in turn.
    quiet = cells.observed.any(0) & ~cells.active.any(0)
    ranks = jnp.where(cells.active, -cells.log_tail, 0.0).sum(0).astype(jnp.float32)
    hashed = seeded(cells._replace(log_tail=ranks[None], seed=0 * cells.seed)).seed
    kept = (jnp.where(quiet, jnp.cumsum(quiet), hashed) % FOLDS != fold)[None]
    return cells._replace(active=cells.active & kept, observed=cells.observed & kept)


@dataclass
class Problem:
    """Fitted margins and their claims (d, rows), ready for any estimator of the dependence."""

    margins: ClaimsModel
    claims: np.ndarray
    options: Options
    duration: float | None = None

    def __post_init__(self) -> None:
        self.dim = len(self.claims)
        self.cells, self.log_thresholds, rough, self.fewest_co_events, self.lone_width = _describe(
            self.margins, self.claims
        )
        self.rough = np.asarray(rough)

    def run(self, estimator: Any, start: Any, *extra: Any, cells: Any = None) -> Dependence:
        start = jax.tree.map(np.asarray, start)
        arguments = (self.cells if cells is None else cells, self.log_thresholds, start, *extra)
        return jax.device_get(_run(estimator, *arguments))

    def gaussian_pairs(self) -> tuple[Pairwise, Dependence]:
        optimizer = self.options.optimizer if self.options.method == "pairwise" else None
        estimator = Pairwise(Search(()), 16, optimizer)
        raw = self.run(estimator, GaussianCopula.initial(self.rough))
        strongest = np.abs(raw.copula.corr - np.eye(self.dim)).max(1)
        needed = max(map(nodes_needed, raw.detail.width, 2 * (1 - strongest)))
        if needed > estimator.nodes:
            estimator = replace(
                estimator, nodes=32 if needed <= 32 else 64 if needed <= 64 else 128
            )
            raw = self.run(estimator, raw.copula)
        return estimator, raw

    def family_pairs(
        self, estimator: Pairwise, gaussian: Dependence
    ) -> tuple[Pairwise, Dependence]:
        """The pairwise fit of the chosen family, started from the Gaussian one."""
        start = self.options.start(gaussian.copula.corr)
        if start.quadratic:
            return estimator, gaussian._replace(copula=start)
        nodes = min(estimator.nodes, 64 if self.dim <= 30 else 32, _MOST_NODE_ROWS // self.dim)
        shared = self.options.search(self.dim).without_correlation()
        estimator = replace(estimator, shared=shared, nodes=nodes)
        return estimator, self.run(estimator, start)

    def choose_shrinkage(self, estimator: Pairwise, gaussian: Dependence) -> Shrinkage:
        whole, amount = RawPairs.of(gaussian), self.options.shrinkage
        if self.options.factors or amount == 0 or (amount is None and whole.plentiful()):
            return Shrinkage(0.0, 0)
        folds = [_without_fold(self.cells, fold) for fold in range(FOLDS)]
        trained = [
            RawPairs.of(self.run(estimator, gaussian.copula, cells=cells)) for cells in folds
        ]
        return cross_validate(whole, trained, amount)

    def by_quadrature(self, start: Any, prior: Prior | None = None) -> StageTwo:
        def attempt(nodes: bool) -> tuple[FullLikelihood, Dependence]:
            layout = Layout.for_claims(start, self.claims, nodes)
            estimator = FullLikelihood(
                self.options.search(self.dim), layout, self.options.optimizer
            )
            return estimator, self.run(estimator, start, self.duration, prior)

        estimator, result = attempt(nodes=self.duration is None)
        if estimator.layout.nodes:
            least = np.linalg.eigvalsh(np.nan_to_num(result.copula.corr))[0]
            if nodes_needed(float(self.lone_width), least) > NODES:
                estimator, result = attempt(nodes=False)
        exact = None if prior or estimator.layout.points else float(result.detail)
        return StageTwo(result.copula, bool(result.converged), estimator, log_likelihood=exact)

    def few_risks(self) -> StageTwo:
        """The plain estimator, unless its matrix would be singular."""
        start = self.options.start(self.rough)
        if not self.options.elliptical or self.options.shrinkage == 0 or self.options.factors:
            return self.by_quadrature(start)
        if self.fewest_co_events > 0:
            plain = self.by_quadrature(start)
            if np.linalg.eigvalsh(np.nan_to_num(plain.copula.corr))[0] > 1e-4:
                return plain
        amount = _RESCUE_ROWS / (_RESCUE_ROWS + (self.claims > 0).any(0).sum())
        shrunk = self.by_quadrature(start, Prior(_RESCUE_ROWS, np.eye(self.dim)))
        return shrunk._replace(shrinkage=Shrinkage(float(amount), 0))

    def solve(self, key: Array, progress: bool | None) -> StageTwo:
        options = self.options
        direct = options.method == "full" and not options.stochastic and not options.shrinkage
        if not options.elliptical or self.duration or (self.dim <= 3 and direct):
            return self.few_risks()

        # These matrices are too small to share out, and BLAS threads stall on a busy machine.
        with threadpool_limits(1, "blas"):
            return self.many_risks(key, progress)

    def many_risks(self, key: Array, progress: bool | None) -> StageTwo:
        """Pairwise estimates, shrunk, and then the full likelihood if that was asked for."""
        options = self.options
        estimator, gaussian = self.gaussian_pairs()
        shrinkage = self.choose_shrinkage(estimator, gaussian)
        estimator, raw = self.family_pairs(estimator, gaussian)
        pairs = RawPairs.of(raw)
        target = pairs.factor_fit(options.factors or shrinkage.factors, 60)
        if shrinkage.amount or options.factors:
            corr = pairs.blend(target, shrinkage.amount or 1)
        else:
            corr = pairs.repaired()
        start = raw.copula.replace(corr=corr)
        if options.method == "pairwise":
            return StageTwo(start, bool(raw.converged), estimator, shrinkage, raw, estimator)

        # The full likelihood is less noisy than the pairs, and needs about half their shrinkage.
        information = float(np.median(np.maximum(raw.detail.information, 1)))
        prior = Prior(information * shrinkage.amount / (1 + 1e-6 - shrinkage.amount) / 2, target)
        if not shrinkage.amount and corr is not pairs.corr:
            start = start.replace(corr=0.8 * corr + 0.2 * np.eye(self.dim))
        if options.stochastic:
            tolerance = 0.15 * pairs.typical_variance**0.5
            copula, converged, error = stochastic.climb(
                options.search(self.dim),
                options.optimizer,
                start,
                self.cells,
                prior,
                key,
                tolerance,
                progress,
            )
            full = StageTwo(copula, converged, None, monte_carlo_error=error)
        else:
            full = self.by_quadrature(start, prior if shrinkage.amount else None)
        return full._replace(shrinkage=shrinkage, raw=raw, raw_estimator=estimator)
