"""The estimator that climbs the full likelihood at any dimension, without ever evaluating it.

Its gradient is the expected gradient of the latent values' log density (Fisher's identity). A
Gibbs sweep redraws every bounded and missing cell, optax takes a step on the Cholesky factor, and
the iterates are averaged. Student's df takes a Newton step after each window of sweeps.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from cbjax.dependence.pairwise.estimator import Pairwise
from cbjax.dependence.pairwise.shrinkage import RawPairs
from cbjax.dependence.problem import Problem
from cbjax.dependence.protocol import CorrelationPrior, Dependence, Solution
from cbjax.errors import DataError
from cbjax.hints import Optimizer
from cbjax.laws.cells import Cells
from cbjax.laws.copulas.elliptical import UNBOUNDED, EllipticalCopula
from cbjax.laws.copulas.student_t import StudentTCopula
from cbjax.model.parameters import Search
from cbjax.numerics import normal
from cbjax.numerics.correlation import Correlation, Factors
from cbjax.numerics.derivatives import slope_of
from cbjax.numerics.pytree import Array, cast
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import program
from cbjax.runtime.progress import progress_bar
from cbjax.specification.record import MOST_FOR_QUADRATURE

_SWEEPS_A_WINDOW = 40
_LEAST_WINDOWS = 10
_MOST_WINDOWS = 80
# Rare pairs mix slowest, and the typical error hides them. Few risks can afford to wait for them.
_LEAST_WINDOWS_FOR_FEW = 70
_NATURAL_STEPS = optax.sgd(0.9)
_PLAIN_STEPS = optax.adam(0.01)
_LONGEST_STEP = 0.3  # In any of the matrix's unconstrained coordinates
_TOLERANCE = 0.15  # The Monte Carlo error wanted, as a share of a typical standard error
_MOST_AUTOCORRELATION = 0.9  # Windows that follow each other this closely have not mixed.
_MOST_DRIFT = 3  # Between the two halves of the windows, in Monte Carlo errors

# Newton's method for 1 / df
_DF_DAMPING = 0.7
_LONGEST_DF_STEP = 0.05
_INVERSE_DF_RANGE = (1e-3, 1)


class Chain(NamedTuple):
    """Where the sampler and the optimizer stand."""

    free: Array  # The matrix, in unconstrained coordinates
    optimizer_state: optax.OptState
    gaps: Array  # (d, rows): how far each latent value lies below its bound


class Sweeps(NamedTuple):
    """The outcome of a run of sweeps."""

    chain: Chain
    mean_corr: Array  # (d, d): the mean of the matrices visited
    df_scores: Array | None  # (rows,): each row's score in df, if df is fitted


class _Visit(NamedTuple):
    """What one sweep leaves on record."""

    corr: Array
    df_scores: Array | None  # (rows,): of the latent values' joint density


class _Climb(NamedTuple):
    peak: Dependence
    error: float  # The correlations' Monte Carlo error


class _Mixing(NamedTuple):
    error: float  # The Monte Carlo error of the windows' mean
    steady: bool  # Whether they have stopped drifting


def _descent(kind: Correlation, free: Array, scatter: Array) -> Array:
    """The gradient of the latent values' loss: the natural one, if the matrix is unrestricted.

    `scatter` (d, d) is the latent normals' mean outer product.
    """
    if isinstance(kind, Factors):
        one_row = CorrelationPrior(1.0, scatter)
        return -jax.grad(lambda free: one_row.log_density(kind.constrain(free)))(free)
    corr = kind.constrain(free)
    # Fisher scoring moves the matrix to the scatter, less what would change its diagonal.
    multipliers = jnp.linalg.solve(corr * corr, jnp.diag(scatter) - 1)
    change = scatter - corr - (corr * multipliers[None]) @ corr
    _, free_change = jax.jvp(kind.unconstrain, (corr,), (change,))
    return -free_change


def _joint_df_scores(copula: StudentTCopula, latent: Array, slopes: Array) -> Array:
    """The derivative in df of each row's joint log density, (rows,).

    The `latent` values (d, rows) move at `slopes` with their bounds as df changes.
    """
    dtype = copula.df.dtype
    weighted = jnp.linalg.inv(copula.corr).astype(latent.dtype) @ latent
    squared_distance = (weighted * latent).sum(0, dtype=dtype)
    half_its_slope = (weighted * slopes).sum(0, dtype=dtype)
    dim = jnp.asarray(len(latent), squared_distance.dtype)

    def log_density(change: Array) -> Array:
        moved = copula.replace(df=copula.df + change)
        return moved.log_radial(squared_distance + 2 * change * half_its_slope, dim)

    return slope_of(log_density, jnp.zeros((), squared_distance.dtype))


def _marginal_df_scores(copula: StudentTCopula, z: Array, active: Array) -> Array:
    """The derivative in df of each row's claims' marginal log densities, (rows,)."""

    def log_densities(df: Array) -> Array:
        moved = copula.replace(df=df)
        by_cell = moved.log_radial(moved.from_normal(z) ** 2, jnp.ones_like(df))
        return jnp.where(active, by_cell, 0.0).sum(0)

    return slope_of(log_densities, copula.df)


def _next_inverse_df(df: float, scores: np.ndarray, earlier: np.ndarray) -> float:
    """A damped Newton step in 1 / df, from the rows' scores in df in two windows."""
    # The two share no noise, so the sum of their products is the information. It may fall near 0.
    information_in_df = max(scores @ earlier, scores @ scores / 10)
    # The derivative of df in 1 / df is -df^2.
    information = information_in_df * df**4
    step = -_DF_DAMPING * scores.sum() * df**2 / information
    step = np.clip(step, -_LONGEST_DF_STEP, _LONGEST_DF_STEP)
    return float(np.clip(1 / df + step, *_INVERSE_DF_RANGE))


def _mixing(means: np.ndarray) -> _Mixing:
    """Judge the windows' mean correlations, (windows, entries), as a first-order autoregression."""
    count = len(means)
    centred = means - means.mean(0)
    variance = (centred**2).sum(0).mean() / (count - 1)
    raw = (centred[1:] * centred[:-1]).sum() / (centred**2).sum()
    # The sample autocorrelation is biased down by about (1 + 3 r) / count.
    unbiased = raw + (1 + 3 * max(raw, 0)) / count
    autocorrelation = float(np.clip(unbiased, 0, _MOST_AUTOCORRELATION))
    error = float(np.sqrt(variance / count * (1 + autocorrelation) / (1 - autocorrelation)))

    drifts = means[: count // 2].mean(0) - means[count // 2 :].mean(0)
    drift = np.sqrt(np.mean(drifts**2))
    steady = drift < _MOST_DRIFT * error and autocorrelation < _MOST_AUTOCORRELATION
    return _Mixing(error, bool(steady))


@dataclass(frozen=True)
class Stochastic:
    """The full likelihood of an elliptical copula, by stochastic gradients.

    Attributes:
        search: the parameters to fit: the matrix, and perhaps Student's df.
        optimizer: the user's own, for the steps on the matrix.
    """

    search: Search
    optimizer: Optimizer | None = None

    @property
    def _kind(self) -> Correlation:
        kind = dict(self.search.ranges)["corr"]
        assert isinstance(kind, Correlation)
        return kind

    @property
    def _steps(self) -> Optimizer:
        default = _PLAIN_STEPS if isinstance(self._kind, Factors) else _NATURAL_STEPS
        return self.optimizer or default

    def begin(self, start: EllipticalCopula, cells: Cells) -> Chain:
        """A chain at `start`, with each bounded latent value a unit inside its bound."""
        free = self._kind.unconstrain(start.corr)
        gaps = jnp.where(cells.active, 0.0, jnp.where(cells.claimed, -1.0, 1.0))
        optimizer_state = self._steps.init(free)
        try:
            jax.eval_shape(self._steps.update, free, optimizer_state, free)
        except TypeError:
            raise DataError(
                "This optimizer needs the objective's value, as for a line search, but the "
                "stochastic route only samples its gradient. Use one such as optax.adam(0.01), or "
                "integration='quadrature'."
            ) from None
        return Chain(free, optimizer_state, gaps.astype(jnp.float32))

    def _stepped(self, chain: Chain, scatter: Array, rate: Array) -> Chain:
        """The chain after the optimizer's step toward the latent normals' `scatter`."""
        gradient = _descent(self._kind, chain.free, scatter)
        update: Any  # optax types it as any tree.
        update, optimizer_state = self._steps.update(gradient, chain.optimizer_state, chain.free)
        free = chain.free + rate * jnp.clip(update, -_LONGEST_STEP, _LONGEST_STEP)
        return chain._replace(free=free, optimizer_state=optimizer_state)

    def window(
        self,
        start: Any,
        cells: Cells,
        prior: CorrelationPrior,
        chain: Chain,
        key: Array,
        rate: Array,
    ) -> Sweeps:
        """Advance the chain by a window of sweeps, with df held fixed.

        Args:
            start: an elliptical copula, for all but its matrix. Student's, if df is fitted.
            cells: the rows.
            prior: rows' worth of a matrix to shrink toward.
            chain: where the window starts.
            key: for the draws.
            rate: a factor on the steps. At 0 only the latent values move.
        """
        fits_df = "df" in dict(self.search.ranges)
        # Sampling noise is far above float32's rounding, and sweeps run twice as fast in it.
        z = jnp.where(cells.observed, normal.score(cells.log_tail), 0.0).astype(jnp.float32)
        start32 = cast(start, z.dtype)
        present = cells.observed.any(0).astype(z.dtype)
        rows = present.sum(dtype=chain.free.dtype)
        known = start32.from_normal(z)  # (d, rows): a claim's latent value, or another's bound
        bounds = jnp.where(cells.observed, known, UNBOUNDED)
        if fits_df:
            slopes = slope_of(lambda df: start32.replace(df=df).from_normal(z), start32.df)

        def sweep(chain: Chain, key: Array) -> tuple[Chain, _Visit]:
            corr = self._kind.constrain(chain.free)
            copula = start.replace(corr=corr)
            before = known - chain.gaps
            latent, scales = copula.gibbs_sweep(key, before, bounds, ~cells.active, cells.above)
            normals = latent * scales * present[None]
            scatter = (normals @ normals.T + prior.rows * prior.target) / (rows + prior.rows)
            moved = self._stepped(chain, scatter, rate)._replace(gaps=known - latent)
            df_scores = _joint_df_scores(copula, latent, slopes) if fits_df else None
            return moved, _Visit(corr, df_scores)

        chain, visits = lax.scan(sweep, chain, jax.random.split(key, _SWEEPS_A_WINDOW))
        if visits.df_scores is None:
            return Sweeps(chain, visits.corr.mean(0), None)
        # A copula's density is the joint one over the marginal ones.
        df_scores = visits.df_scores.mean(0) - _marginal_df_scores(start32, z, cells.active)
        return Sweeps(chain, visits.corr.mean(0), present * df_scores)

    def _settled(
        self, start: EllipticalCopula, cells: Cells, prior: CorrelationPrior, key: Array
    ) -> Sweeps:
        """A first window, which only lets the latent values settle."""
        chain = _begin(self, start, cells)
        window = _window(self, start, cells, prior, chain, key, 0.0)
        untrained = window.chain._replace(optimizer_state=chain.optimizer_state)
        return window._replace(chain=untrained)

    def _climb(
        self, copula: Any, cells: Cells, prior: CorrelationPrior, tolerance: float, problem: Problem
    ) -> _Climb:
        """Run from `copula` until the correlations' Monte Carlo error is below `tolerance`."""
        key = as_key(problem.specification.seed)
        window = self._settled(copula, cells, prior, key)
        least = _LEAST_WINDOWS if problem.dim > MOST_FOR_QUADRATURE else _LEAST_WINDOWS_FOR_FEW
        means = list[np.ndarray]()
        inverse_dfs = list[float]()
        error = np.inf
        converged = False
        with progress_bar(problem.progress, desc="Full likelihood", unit=" sweeps") as bar:
            while not converged and len(means) < _MOST_WINDOWS:
                earlier = window
                window_key = jax.random.fold_in(key, len(means))
                window = _window(self, copula, cells, prior, earlier.chain, window_key, 1.0)
                means.append(jax.device_get(window.mean_corr))
                if not np.isfinite(means[-1]).all():
                    return _Climb(Dependence(copula, False), np.inf)
                if window.df_scores is not None:
                    scores = np.asarray(window.df_scores)
                    earlier_scores = np.asarray(earlier.df_scores)
                    inverse_dfs.append(_next_inverse_df(float(copula.df), scores, earlier_scores))
                    copula = copula.replace(df=np.float64(1 / inverse_dfs[-1]))
                after_burn_in = means[len(means) // 4 :]
                if len(means) >= least:
                    entries = np.array([self._kind.entries(corr) for corr in after_burn_in])
                    error, steady = _mixing(entries)
                    converged = steady and error < tolerance
                    bar.set_postfix(error=f"{error:.4f}", target=f"{tolerance:.4f}", refresh=False)
                bar.update(_SWEEPS_A_WINDOW)

        if inverse_dfs:
            later_half = inverse_dfs[len(inverse_dfs) // 2 :]
            copula = copula.replace(df=1 / np.mean(later_half))
        copula = copula.replace(corr=np.mean(after_burn_in, axis=0))
        return _Climb(Dependence(copula, converged), error)

    def fit(self, problem: Problem) -> Solution:
        """Climb from the pairwise estimates, until sampling adds little to their own error."""
        warm, prior = Pairwise().warm_start(problem)
        assert warm.raw is not None
        raw = RawPairs.of(Dependence(warm.raw.copula, True, pairs=warm.raw.pairs))
        tolerance = _TOLERANCE * raw.typical_variance**0.5
        # One pair's likelihood is the full one, so its df is exact already.
        climber = replace(self, search=self.search.without("df")) if problem.dim == 2 else self
        cells = jax.device_put(problem.cells)
        peak, error = climber._climb(warm.copula, cells, prior, tolerance, problem)
        return Solution(
            peak.copula,
            bool(peak.converged),
            f"full likelihood, by stochastic gradients (Monte Carlo error {error:.2g})",
            warm.shrinkage,
            raw=warm.raw,
            monte_carlo_error=error,
        )


_begin = program(static=1)(Stochastic.begin)
_window = program(static=1)(Stochastic.window)
