"""Memory in the latent normals: white noise, plus a fast and a slow autoregression.

The three variances sum to 1 and all share the copula's matrix, so one period's law is unchanged.
The autocorrelation at lag k is the sum of weight * decay^k.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from cbjax.model.cells import Cells
from cbjax.numerics import normal
from cbjax.numerics.pytree import Array, Pytree
from cbjax.numerics.random import normals

COMPONENTS = ("fast", "slow")


class State(NamedTuple):
    """A normal law for both components of every risk, each scaled to a long-run variance of 1."""

    mean: Array  # (2 d,): the fast components, then the slow ones
    covariance: Array  # (2 d, 2 d)


class Path(NamedTuple):
    """Where one simulated history stands, in the uncorrelated coordinates of its noise."""

    mean: Array  # (2, d): the components' mean, given the draws so far
    covariance: Array  # (2, 2): the same for every risk, and for every history


class Persistence(Pytree):
    def __init__(self, weight: Array, decay: Array) -> None:
        self.weight, self.decay = weight, decay

    def autocorrelation(self, lags: Array) -> Array:
        return (self.weight[:, None] * self.decay[:, None] ** lags[None]).sum(0)

    @property
    def _loadings(self) -> Array:
        return jnp.sqrt(jnp.maximum(self.weight, 1e-12))

    def noise(self, path: Path, key: Array, steps: Array) -> tuple[Path, Array]:
        """Normals (d, rows) that go on from `path`, with `steps` periods before each row.

        Each is its forecast from the earlier ones plus a surprise, so a cell costs one draw.
        """
        loadings, white = self._loadings, 1 - self.weight.sum()

        def weigh(covariance: Array, step: Array) -> tuple[Array, tuple[Array, ...]]:
            kept = jnp.maximum(self.decay, 1e-12) ** step
            covariance = covariance * jnp.outer(kept, kept) + jnp.diag(1 - kept * kept)
            coupling = (covariance * loadings[None]).sum(1)
            spread = jnp.sqrt((coupling * loadings).sum() + white)
            gain = coupling / spread
            return covariance - jnp.outer(gain, gain), (kept, gain, spread)

        def advance(mean: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            kept, gain, spread, surprise = row
            mean = kept[:, None] * mean
            value = loadings[0] * mean[0] + loadings[1] * mean[1] + spread * surprise
            return mean + gain[:, None] * surprise[None], value

        covariance, weights = lax.scan(weigh, path.covariance, steps)
        surprises = normals(key, (len(steps), path.mean.shape[1]), path.mean.dtype)
        mean, values = lax.scan(advance, path.mean, (*weights, surprises))
        return Path(mean, covariance), values.T

    def filtered(
        self, state: State, cells: Cells, steps: Array, corr: Array, attenuation: Array
    ) -> State:
        """The state after these rows, by assumed-density filtering over all the risks together.

        A row's cells are taken in turn. Each replaces its score's normal law by the one with the
        mean and variance that it has given the cell, which is exact for a claim.
        """
        dim, loadings = len(corr), self._loadings * jnp.sqrt(attenuation)
        long_run = jnp.kron(jnp.eye(2, dtype=corr.dtype), corr)

        def to_scores(array: Array) -> Array:
            return loadings[0] * array[:dim] + loadings[1] * array[dim:]

        def absorb(known: tuple[Array, ...], cell: tuple[Array, ...]) -> tuple[tuple, None]:
            mean, columns, shares = known
            index, prior_row, score, active, observed, side = cell
            row = prior_row - (shares * columns[:, index]) @ columns
            spread = jnp.sqrt(jnp.maximum(row[index], 1e-9))
            gap = side * (score - mean[index]) / spread
            hazard = jnp.exp(normal.log_pdf(gap) - normal.log_cdf(gap))
            shift = observed * side * jnp.where(active, gap, -hazard)
            share = observed * jnp.where(active, 1.0, jnp.clip(hazard * (hazard + gap), 0, 1))
            column = row / spread
            return (mean + shift * column, columns.at[index].set(column), shares.at[index].set(share)), None

        def one_row(state: State, row: tuple[Array, ...]) -> tuple[State, None]:
            kept = jnp.repeat(jnp.maximum(self.decay, 1e-12) ** row[0], dim)
            mean = kept * state.mean
            covariance = long_run + (state.covariance - long_run) * jnp.outer(kept, kept)
            cross = to_scores(covariance)
            scores = to_scores(cross.T) + (1 - loadings @ loadings) * corr
            prior = jnp.hstack([scores, cross])
            start = (jnp.concatenate([to_scores(mean), mean]), 0 * prior, jnp.zeros(dim, corr.dtype))
            mean, columns, shares = lax.scan(absorb, start, (jnp.arange(dim), prior, *row[1:]))[0]
            learned = columns[:, dim:]
            return State(mean[dim:], covariance - (learned.T * shares[None]) @ learned), None

        scores = jnp.clip(normal.score(cells.log_tail), -6, 6)
        sides = jnp.where(cells.below | cells.active, 1.0, -1.0)
        rows = (scores.T, cells.active.T, cells.observed.T, sides.T)
        return lax.scan(one_row, state, (steps, *rows))[0]
