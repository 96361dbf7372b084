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

from cbjax.errors import DataError
from cbjax.estimation.dependence.pairwise.estimator import Pairwise
from cbjax.estimation.dependence.pairwise.shrinkage import RawPairs
from cbjax.estimation.dependence.problem import Problem
from cbjax.estimation.dependence.protocol import CorrelationPrior, Dependence, Solution
from cbjax.estimation.specification import MOST_FOR_QUADRATURE
from cbjax.model.cells import Cells
from cbjax.model.copulas.elliptical import UNBOUNDED
from cbjax.model.parameters import Search
from cbjax.numerics import normal
from cbjax.numerics.correlation import Correlation, Factors
from cbjax.numerics.derivatives import slope_of
from cbjax.numerics.pytree import Array, cast
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import program
from cbjax.runtime.progress import progress_bar

_SWEEPS_A_WINDOW = 40
_LEAST_WINDOWS = 10
_MOST_WINDOWS = 80
# Rare pairs mix slowest, and the typical error hides them. Few risks can afford to wait for them.
_LEAST_WINDOWS_FOR_FEW = 70
_NATURAL_STEPS = optax.sgd(0.9)
_PLAIN_STEPS = optax.adam(0.01)


class Chain(NamedTuple):
    free: Array
    optimizer_state: Any
    gaps: Array  # How far each latent value lies below its bound


def _descent(kind: Correlation, free: Array, scatter: Array) -> Array:
    """The gradient of the latent values' loss: the natural one, if the matrix is unrestricted."""
    if isinstance(kind, Factors):
        return -jax.grad(lambda f: CorrelationPrior(1.0, scatter).log_density(kind.constrain(f)))(
            free
        )
    corr = kind.constrain(free)
    # Fisher scoring moves the matrix to the scatter, less what would change its diagonal.
    multipliers = jnp.linalg.solve(corr * corr, jnp.diag(scatter) - 1)
    change = scatter - corr - (corr * multipliers[None]) @ corr
    return -jax.jvp(kind.unconstrain, (corr,), (change,))[1]


def _df_scores(copula: Any, latent: Array, slopes: Array) -> Array:
    """Each row's derivative in df, as its latent values move at `slopes` with their bounds."""
    pulled = jnp.linalg.inv(copula.corr).astype(latent.dtype) @ latent
    distance, drift = ((pulled * part).sum(0, dtype=copula.df.dtype) for part in (latent, slopes))
    count = jnp.asarray(len(latent), distance.dtype)

    def joint(change: Array) -> Array:
        moved = copula.replace(df=copula.df + change)
        return moved.log_radial(distance + 2 * change * drift, count)

    return slope_of(joint, jnp.zeros((), distance.dtype))


def _marginal_df_scores(copula: Any, z: Array, active: Array) -> Array:
    def marginals(df: Array) -> Array:
        moved = copula.replace(df=df)
        return jnp.where(
            active, moved.log_radial(moved.from_normal(z) ** 2, jnp.ones_like(df)), 0.0
        ).sum(0)

    return slope_of(marginals, copula.df)


@dataclass(frozen=True)
class Stochastic:
    search: Search
    optimizer: Any = None

    @property
    def _kind(self) -> Correlation:
        kind = dict(self.search.ranges)["corr"]
        assert isinstance(kind, Correlation)
        return kind

    @property
    def _steps(self) -> Any:
        default = _PLAIN_STEPS if isinstance(self._kind, Factors) else _NATURAL_STEPS
        return self.optimizer or default

    def begin(self, start: Any, cells: Cells) -> Chain:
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

    def window(
        self,
        start: Any,
        cells: Cells,
        prior: CorrelationPrior,
        chain: Chain,
        key: Array,
        rate: Array,
    ) -> tuple[Chain, Array, Array | None]:
        """Advance the chain. Gives the mean of the matrices visited, and each row's score in df."""
        kind = self._kind
        climbs_df = "df" in dict(self.search.ranges)
        # Sampling noise is far above float32's rounding, and sweeps run twice as fast in it.
        z = jnp.where(cells.observed, normal.score(cells.log_tail), 0.0).astype(jnp.float32)
        present = cells.observed.any(0).astype(z.dtype)
        rows = present.sum(dtype=chain.free.dtype)
        narrow = cast(start, z.dtype)
        base = narrow.from_normal(z)
        bounds = jnp.where(cells.observed, base, UNBOUNDED)
        if climbs_df:
            slopes = slope_of(lambda df: narrow.replace(df=df).from_normal(z), narrow.df)

        def sweep(chain: Chain, key: Array) -> tuple[Chain, Any]:
            corr = kind.constrain(chain.free)
            copula = start.replace(corr=corr)
            latent, scales = copula.gibbs_sweep(
                key, base - chain.gaps, bounds, ~cells.active, cells.above
            )
            normals = latent * scales * present[None]
            scatter = (normals @ normals.T + prior.rows * prior.target) / (rows + prior.rows)
            update, optimizer_state = self._steps.update(
                _descent(kind, chain.free, scatter), chain.optimizer_state, chain.free
            )
            moved = Chain(
                chain.free + rate * jnp.clip(update, -0.3, 0.3), optimizer_state, base - latent
            )
            return moved, (corr, _df_scores(copula, latent, slopes) if climbs_df else None)

        chain, (visited, scores) = lax.scan(sweep, chain, jax.random.split(key, _SWEEPS_A_WINDOW))
        if climbs_df:
            scores = present * (scores.mean(0) - _marginal_df_scores(narrow, z, cells.active))
        return chain, visited.mean(0), scores

    def _climb(
        self, start: Any, cells: Cells, prior: CorrelationPrior, tolerance: float, problem: Problem
    ) -> tuple[Dependence, float]:
        """Run until the correlations' Monte Carlo error is below `tolerance`, and give it too."""
        key = as_key(problem.specification.seed)
        chain = _begin(self, start, cells)
        # The first window only lets the latent values settle.
        settled, _, earlier = _window(self, start, cells, prior, chain, key, 0.0)
        chain = settled._replace(optimizer_state=chain.optimizer_state)
        least = _LEAST_WINDOWS if problem.dim > MOST_FOR_QUADRATURE else _LEAST_WINDOWS_FOR_FEW
        history = list[Any]()
        tails = list[float]()
        error = np.inf
        converged = False
        with progress_bar(problem.progress, desc="Full likelihood", unit=" sweeps") as bar:
            while not converged and len(history) < _MOST_WINDOWS:
                window_key = jax.random.fold_in(key, len(history))
                chain, means, scores = _window(self, start, cells, prior, chain, window_key, 1.0)
                history.append(jax.device_get(means))
                if not np.isfinite(history[-1]).all():
                    return Dependence(start, False), np.inf
                if scores is not None:
                    tails.append(
                        _next_tail(float(start.df), np.asarray(scores), np.asarray(earlier))
                    )
                    start = start.replace(df=np.float64(1 / tails[-1]))
                    earlier = scores
                kept = history[len(history) // 4 :]
                if len(history) >= least:
                    error, steady = _assess(np.array([self._kind.entries(corr) for corr in kept]))
                    converged = steady and error < tolerance
                    bar.set_postfix(error=f"{error:.4f}", target=f"{tolerance:.4f}", refresh=False)
                bar.update(_SWEEPS_A_WINDOW)
        if tails:
            start = start.replace(df=1 / np.mean(tails[len(tails) // 2 :]))
        return Dependence(start.replace(corr=np.mean(kept, axis=0)), converged), error

    def fit(self, problem: Problem) -> Solution:
        warm, prior = Pairwise().warm_start(problem)
        assert warm.raw is not None
        raw = RawPairs.of(Dependence(warm.raw.copula, True, pairs=warm.raw.pairs))
        tolerance = 0.15 * raw.typical_variance**0.5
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


def _next_tail(df: float, scores: np.ndarray, earlier: np.ndarray) -> float:
    """A damped Newton step in 1 / df. Two windows' scores share no noise, so the sum of their
    products is the information.
    """
    information = max(scores @ earlier, scores @ scores / 10) * df**4
    return float(
        np.clip(1 / df - np.clip(0.7 * scores.sum() * df**2 / information, -0.05, 0.05), 1e-3, 1)
    )


def _assess(windows: np.ndarray) -> tuple[float, bool]:
    """The Monte Carlo error of these windows' mean, and whether they have stopped drifting."""
    count = len(windows)
    centred = windows - windows.mean(0)
    variance = (centred**2).sum(0).mean() / (count - 1)
    # The sample autocorrelation is biased down by about (1 + 3 r) / count.
    lagged = (centred[1:] * centred[:-1]).sum() / (centred**2).sum()
    lagged = float(np.clip(lagged + (1 + 3 * max(lagged, 0)) / count, 0, 0.9))
    error = float(np.sqrt(variance / count * (1 + lagged) / (1 - lagged)))
    drift = windows[: count // 2].mean(0) - windows[count // 2 :].mean(0)
    return error, bool(np.sqrt(np.mean(drift**2)) < 3 * error and lagged < 0.9)
