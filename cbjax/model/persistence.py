"""Persistence in the latent normals: white noise, plus a fast and a slow autoregression.

The three variances sum to 1 and all share the copula's matrix, so one period's law is unchanged.
The autocorrelation at lag k is the sum of weight * decay^k.

What all the risks have in common, the standardised sum of their normals, may have a persistence of
its own. The first set of weights then holds for what is left of each risk given that sum.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.cells import Cells
from cbjax.numerics import normal
from cbjax.numerics.pytree import Array, Pytree, namespace
from cbjax.numerics.random import folded, normals
from cbjax.numerics.recurrences import TwoStates, autoregression, innovations

COMPONENTS = ("fast", "slow")
LARGEST_SCORE = 6.0  # Normal scores are clipped here, so that no one cell outweighs the rest.
_NEARLY_ZERO = 1e-12  # Roots and powers have no derivative at 0.
_LEAST_VARIANCE = 1e-9


class State(NamedTuple):
    """A normal law for every risk's fast component, every risk's slow one, and any common two."""

    mean: Array  # (state,)
    covariance: Array  # (state, state)


class Path(NamedTuple):
    """Where one simulated history stands, in the uncorrelated coordinates of its noise."""

    mean: Array  # (2, d): the components' mean, given the draws so far
    covariance: Array  # (2, 2): the same for every risk, and for every history
    common: "Path | None" = None


class StateSpace(NamedTuple):
    """The latent normals as loadings @ state + white noise, where the state is autoregressive."""

    long_run: Array  # (state, state): the stationary covariance
    decays: Array  # (state,)
    loadings: Array  # (d, state)


class _Evidence(NamedTuple):
    """What is known of the latent normals: of all (rows, d), of a row (d,), or of one cell."""

    score: Array  # The normal itself if the cell is active, and otherwise its bound
    active: Array
    observed: Array
    side: Array  # -1 if the normal lies above its bound, and otherwise 1


class _RowUpdate(NamedTuple):
    """The joint law of a row's d normals and the state, given the row's cells so far.

    The covariance is the prior one less the sum over the cells of share * outer(gain, gain).
    """

    mean: jax.Array  # (d + state,)
    gains: jax.Array  # (d, d + state): the covariances with each cell's standardised normal
    shares: jax.Array  # (d,): the share of its normal's variance that each cell removed


def common_loadings(corr: Array) -> Array:
    """Each latent normal's correlation with the sum of them all."""
    return corr.sum(1) / corr.sum() ** 0.5


def _absorb_cell(
    known: _RowUpdate, inputs: tuple[Array, Array, _Evidence]
) -> tuple[_RowUpdate, None]:
    """Condition on one risk's cell, given its normal's row (d + state,) of the prior covariance."""
    risk, prior_covariances, cell = inputs
    covariances = prior_covariances - (known.shares * known.gains[:, risk]) @ known.gains
    spread = jnp.sqrt(jnp.maximum(covariances[risk], _LEAST_VARIANCE))
    gap = cell.side * (cell.score - known.mean[risk]) / spread
    # A standard normal below `gap` has the mean -mills, and the variance 1 - mills (mills + gap).
    mills = normal.inverse_mills(gap)
    shift = cell.observed * cell.side * jnp.where(cell.active, gap, -mills)
    removed = jnp.where(cell.active, 1.0, jnp.clip(mills * (mills + gap), 0, 1))
    updated = _RowUpdate(
        mean=known.mean + shift * covariances / spread,
        gains=known.gains.at[risk].set(covariances / spread),
        shares=known.shares.at[risk].set(cell.observed * removed),
    )
    return updated, None


def _predict(state: State, system: StateSpace, periods: Array) -> State:
    """The state so many periods later, as it reverts to its long-run law."""
    kept = jnp.maximum(system.decays, _NEARLY_ZERO) ** periods
    departure = state.covariance - system.long_run
    return State(kept * state.mean, system.long_run + departure * jnp.outer(kept, kept))


def _update(state: State, loadings: Array, white: Array, row: _Evidence) -> State:
    """The state given one row's cells. `white` (d, d) is the covariance of the white noise."""
    dim = len(loadings)
    with_state = loadings @ state.covariance
    prior = jnp.hstack([with_state @ loadings.T + white, with_state])  # (d, d + state)
    start = _RowUpdate(
        mean=jnp.append(loadings @ state.mean, state.mean),
        gains=0 * prior,
        shares=jnp.zeros(dim, prior.dtype),
    )
    known, _ = lax.scan(_absorb_cell, start, (jnp.arange(dim), prior, row))
    gains = known.gains[:, dim:]
    return State(known.mean[dim:], state.covariance - (gains.T * known.shares[None]) @ gains)


class Persistence(Pytree):
    """The fast and the slow autoregression in the latent normals.

    Attributes:
        weight: (2,), each component's share of the variance. White noise has the rest.
        decay: (2,), each component's autocorrelation from one period to the next.
        common: the weights and decays of the risks' sum, if it has its own.
    """

    def __init__(self, weight: Array, decay: Array, common: "Persistence | None" = None) -> None:
        self.weight = weight
        self.decay = decay
        self.common = common

    @property
    def parts(self) -> dict[str, "Persistence"]:
        """The sets of weights and decays, by the prefix of their labels."""
        return {"": self} if self.common is None else {"": self, "common_": self.common}

    def up_to(self, slowest: float) -> "Persistence":
        """The persistence without the components whose decay is above this."""
        weight = namespace(self).where(self.decay > slowest, 0.0, self.weight)
        return Persistence(weight, self.decay, self.common and self.common.up_to(slowest))

    def autocorrelation(self, lags: Array) -> Array:
        """The autocorrelation of the sum of the latent normals, at each of `lags`."""
        part = self.common or self
        return (part.weight[:, None] * part.decay[:, None] ** lags[None]).sum(0)

    def path(self, state: Array) -> Path:
        """The path that starts from a draw of the state, in the coordinates of the noise."""
        certain = jnp.zeros((2, 2), state.dtype)
        if self.common is None:
            return Path(state.reshape(2, -1), certain)
        of_risks = state[:-2].reshape(2, -1)
        of_sum = state[-2:, None]
        return Path(of_risks, certain, Path(of_sum, certain))

    def noise(
        self, path: Path, key: Array, steps: Array, factor: Array, share: Array | float = 1.0
    ) -> tuple[Path, Array]:
        """The path after some more rows, and their uncorrelated normals (d, rows).

        Args:
            path: where the history stands.
            key: for the draws.
            steps: (rows,), the number of periods from the row before to each row.
            factor: (d, d), the root of the copula's matrix that will correlate the normals.
            share: 0 leaves out any common memory, whose draws are still made.
        """
        onward, values = self._own_noise(path, key, steps)
        if self.common is None or path.common is None:
            return onward, values.T
        common_key = folded(key, 1)
        common_path, of_sum = self.common.noise(path.common, common_key, steps, factor)
        # The risks' sum is the noise along this direction, so that much of it is replaced.
        direction = factor.sum(0) / jnp.linalg.norm(factor.sum(0))
        change = share * (of_sum[0] - values @ direction)
        return onward._replace(common=common_path), values.T + jnp.outer(direction, change)

    def _own_noise(self, path: Path, key: Array, steps: Array) -> tuple[Path, Array]:
        """Normals (rows, d) with these weights and decays, by a Kalman filter's innovations.

        Each is its forecast from the earlier ones plus a surprise, so a cell costs one draw.
        """
        loadings = jnp.sqrt(jnp.maximum(self.weight, _NEARLY_ZERO))
        kept = jnp.maximum(self.decay, _NEARLY_ZERO)[None] ** steps[:, None]  # (rows, 2)
        system = TwoStates(kept, loadings, white=1 - self.weight.sum())
        gain, spread, covariance = innovations(system, path.covariance)
        surprises = normals(key, (len(steps), path.mean.shape[1]), path.mean.dtype)
        shocks = gain[:, :, None] * surprises[:, None]  # (rows, 2, d)
        means = autoregression(path.mean, kept[:, :, None], shocks)
        # The means have moved with each row's own surprise, so that part is not added again.
        unexplained = spread - gain @ loadings
        values = loadings[0] * means[:, 0] + loadings[1] * means[:, 1]
        return Path(means[-1], covariance[-1]), values + unexplained[:, None] * surprises

    def system(self, corr: Array, xp: ModuleType = np) -> StateSpace:
        """The state-space form under the copula's matrix, by `xp`: NumPy or `jax.numpy`."""
        dim = len(corr)
        decays = xp.repeat(self.decay, dim)
        loadings = xp.kron(xp.sqrt(self.weight)[None], xp.eye(dim))
        if self.common is None:
            return StateSpace(xp.kron(xp.eye(2), corr), decays, loadings)

        # The sum's two components come last, with variance 1 and independent of the others.
        on_sum = common_loadings(corr)
        given_sum = corr - xp.outer(on_sum, on_sum)
        of_risks = xp.pad(xp.kron(xp.eye(2), given_sum), (0, 2))
        is_common = xp.arange(2 * dim + 2) >= 2 * dim
        return StateSpace(
            long_run=of_risks + xp.diag(1.0 * is_common),
            decays=xp.append(decays, self.common.decay),
            loadings=xp.hstack([loadings, xp.outer(on_sum, xp.sqrt(self.common.weight))]),
        )

    def long_run(self, corr: Array) -> State:
        """The state of which no claims have been seen."""
        covariance = self.system(corr).long_run
        return State(np.zeros(len(covariance)), covariance)

    def filtered(
        self, state: State, cells: Cells, steps: Array, corr: Array, attenuation: Array
    ) -> State:
        """The state after these rows, by assumed-density filtering over all the risks together.

        A row's cells are taken in turn. Each replaces its score's normal law by the one with the
        mean and variance that it has given the cell, which is exact for a claim.

        Args:
            state: the state before the first row.
            cells: the rows.
            steps: (rows,), the number of periods from the row before to each row.
            corr: (d, d), the copula's matrix.
            attenuation: the share of the normals' autocorrelation that the scores keep.
        """
        system = self.system(corr, jnp)
        loadings = system.loadings * jnp.sqrt(attenuation)
        white = corr - loadings @ system.long_run @ loadings.T

        def filter_row(state: State, inputs: tuple[Array, _Evidence]) -> tuple[State, None]:
            periods, row = inputs
            predicted = _predict(state, system, periods)
            return _update(predicted, loadings, white, row), None

        scores = jnp.clip(normal.score(cells.log_tail), -LARGEST_SCORE, LARGEST_SCORE)
        sides = jnp.where(cells.below | cells.active, 1.0, -1.0)
        evidence = _Evidence(scores.T, cells.active.T, cells.observed.T, sides.T)
        last, _ = lax.scan(filter_row, state, (steps, evidence))
        return last
