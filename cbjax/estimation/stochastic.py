"""Stage two on the full likelihood at any dimension, without ever evaluating it.

Its gradient is the expected gradient of the latent values' log density (Fisher's identity). A
Gibbs sweep redraws every censored and missing cell, optax takes a step on the Cholesky factor, and
the iterates are averaged.

Only the matrix moves. Student's df keeps its pairwise estimate, because climbing it by the same
gradients leaves it far from the maximum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from cbjax.estimation.full import Dependence, Prior
from cbjax.estimation.specification import MOST_FOR_QUADRATURE
from cbjax.model.copulas import Cells
from cbjax.model.copulas.elliptical import UNBOUNDED
from cbjax.model.parameters import Search
from cbjax.numerics import normal
from cbjax.numerics.correlation import Correlation, Factors
from cbjax.numerics.pytree import Array, cast
from cbjax.runtime.compiling import program
from cbjax.runtime.progress import progress_bar

_SWEEPS_A_WINDOW = 40
_LEAST_WINDOWS, _MOST_WINDOWS = 10, 80
# Rare pairs mix slowest, and the typical error hides them. Few risks can afford to wait for them.
_LEAST_WINDOWS_FOR_FEW = 70
_NATURAL_STEPS, _PLAIN_STEPS = optax.sgd(0.9), optax.adam(0.01)


class _Chain(NamedTuple):
    free: Array
    memory: Any
    gaps: Array  # How far each latent value lies below its bound


def _descent(kind: Correlation, free: Array, scatter: Array) -> Array:
    """The gradient of the latent values' loss: the natural one, if the matrix is unrestricted."""
    if isinstance(kind, Factors):
        return -jax.grad(lambda f: Prior(1.0, scatter).log_density(kind.constrain(f)))(free)
    corr = kind.constrain(free)
    # Fisher scoring moves the matrix to the scatter, less what would change its diagonal.
    multipliers = jnp.linalg.solve(corr * corr, jnp.diag(scatter) - 1)
    change = scatter - corr - (corr * multipliers[None]) @ corr
    return -jax.jvp(kind.unconstrain, (corr,), (change,))[1]


def _optimizer(kind: Correlation, optimizer: Any) -> Any:
    return optimizer or (_PLAIN_STEPS if isinstance(kind, Factors) else _NATURAL_STEPS)


@program(static=2)
def _start(search: Search, optimizer: Any, start: Any, active: Array) -> _Chain:
    kind = dict(search.ranges)["corr"]
    assert isinstance(kind, Correlation)
    free = kind.unconstrain(start.corr)
    gaps = jnp.where(active, 0.0, 1.0).astype(jnp.float32)
    return _Chain(free, _optimizer(kind, optimizer).init(free), gaps)


@program(static=2)
def _window(
    search: Search,
    optimizer: Any,
    start: Any,
    cells: Cells,
    prior: Prior,
    chain: _Chain,
    key: Array,
    rate: Array,
) -> tuple[_Chain, Any]:
    """Advance the chain, and return the mean of the matrices that it visited."""
    kind = dict(search.ranges)["corr"]
    assert isinstance(kind, Correlation)
    steps = _optimizer(kind, optimizer)
    # Sampling noise is far above float32's rounding, and sweeps run twice as fast in it.
    z = normal.score(cells.log_tail).astype(jnp.float32)
    present = cells.observed.any(0).astype(z.dtype)
    rows = present.sum(dtype=chain.free.dtype)
    base = jnp.where(cells.observed, cast(start, z.dtype).from_normal(z), 0.0)
    upper = jnp.where(cells.observed, base, UNBOUNDED)

    def sweep(chain: _Chain, key: Array) -> tuple[_Chain, Array]:
        corr = kind.constrain(chain.free)
        copula = start.replace(corr=corr)
        latent, scales = copula.gibbs_sweep(key, base - chain.gaps, upper, ~cells.active)
        normals = latent * scales * present[None]
        scatter = (normals @ normals.T + prior.rows * prior.target) / (rows + prior.rows)
        update, memory = steps.update(_descent(kind, chain.free, scatter), chain.memory, chain.free)
        return _Chain(chain.free + rate * jnp.clip(update, -0.3, 0.3), memory, base - latent), corr

    chain, visited = lax.scan(sweep, chain, jax.random.split(key, _SWEEPS_A_WINDOW))
    return chain, visited.mean(0)


def _assess(windows: np.ndarray) -> tuple[float, bool]:
    """The Monte Carlo error of these windows' mean, and whether they have stopped drifting."""
    count, centred = len(windows), windows - windows.mean(0)
    variance = (centred**2).sum(0).mean() / (count - 1)
    # The sample autocorrelation is biased down by about (1 + 3 r) / count.
    lagged = (centred[1:] * centred[:-1]).sum() / (centred**2).sum()
    lagged = float(np.clip(lagged + (1 + 3 * max(lagged, 0)) / count, 0, 0.9))
    error = float(np.sqrt(variance / count * (1 + lagged) / (1 - lagged)))
    drift = windows[: count // 2].mean(0) - windows[count // 2 :].mean(0)
    return error, bool(np.sqrt(np.mean(drift**2)) < 3 * error and lagged < 0.9)


def climb(
    search: Search,
    optimizer: Any,
    start: Any,
    cells: Cells,
    prior: Prior,
    key: Array,
    tolerance: float,
    progress: bool | None,
) -> Dependence:
    """Run until the correlations' Monte Carlo error, the detail returned, is below `tolerance`."""
    kind = dict(search.ranges)["corr"]
    chain = _start(search, optimizer, start, cells.active)
    # The first window only lets the latent values settle.
    chain = _window(search, optimizer, start, cells, prior, chain, key, 0.0)[0]._replace(
        memory=chain.memory
    )
    least = _LEAST_WINDOWS if len(start.corr) > MOST_FOR_QUADRATURE else _LEAST_WINDOWS_FOR_FEW
    history, error, converged = list[Any](), np.inf, False
    with progress_bar(progress, desc="Full likelihood", unit=" sweeps") as bar:
        while not converged and len(history) < _MOST_WINDOWS:
            window_key = jax.random.fold_in(key, len(history))
            chain, means = _window(search, optimizer, start, cells, prior, chain, window_key, 1.0)
            history.append(jax.device_get(means))
            if not np.isfinite(history[-1]).all():
                return Dependence(start, False, np.inf)
            kept = history[len(history) // 4 :]
            if len(history) >= least:
                error, settled = _assess(np.array([kind.entries(corr) for corr in kept]))
                converged = settled and error < tolerance
                bar.set_postfix(error=f"{error:.4f}", target=f"{tolerance:.4f}", refresh=False)
            bar.update(_SWEEPS_A_WINDOW)
    return Dependence(start.replace(corr=np.mean(kept, axis=0)), converged, error)
