"""Memory in the latent normals: white noise, plus a fast and a slow autoregression.

The three variances sum to 1 and all share the copula's matrix, so one period's law is unchanged.
The autocorrelation at lag k is the sum of weight * decay^k.

What all the risks have in common, the standardised sum of their normals, may have a memory of its
own. The first set of weights then holds for what is left of each risk given that sum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.model.cells import Cells
from cbjax.numerics import normal
from cbjax.numerics.pytree import Array, Pytree
from cbjax.numerics.random import normals

COMPONENTS = ("fast", "slow")


class State(NamedTuple):
    """A normal law for every risk's fast component, every risk's slow one, and any common two."""

    mean: Array
    covariance: Array


class Path(NamedTuple):
    """Where one simulated history stands, in the uncorrelated coordinates of its noise."""

    mean: Array  # (2, d): the components' mean, given the draws so far
    covariance: Array  # (2, 2): the same for every risk, and for every history
    common: "Path | None" = None


def common_loadings(corr: Array) -> Array:
    """Each latent normal's correlation with the sum of them all."""
    return corr.sum(1) / corr.sum() ** 0.5


class Persistence(Pytree):
    def __init__(self, weight: Array, decay: Array, common: "Persistence | None" = None) -> None:
        self.weight = weight
        self.decay = decay
        self.common = common

    @property
    def parts(self) -> dict[str, "Persistence"]:
        """Its sets of weights and decays, by the prefix of their labels."""
        return {"": self} if self.common is None else {"": self, "common_": self.common}

    def autocorrelation(self, lags: Array) -> Array:
        """Of the sum of the latent normals."""
        part = self.common or self
        return (part.weight[:, None] * part.decay[:, None] ** lags[None]).sum(0)

    def path(self, state: Array) -> Path:
        """From a draw of the state, in the coordinates of the noise."""
        known = jnp.zeros((2, 2), state.dtype)
        count = len(state) - 2 * (self.common is not None)
        common = None if self.common is None else Path(state[count:, None], known)
        return Path(state[:count].reshape(2, -1), known, common)

    def noise(self, path: Path, key: Array, steps: Array, factor: Array) -> tuple[Path, Array]:
        """Normals (d, rows) that go on from `path`, with `steps` periods before each row.

        Each is its forecast from the earlier ones plus a surprise, so a cell costs one draw.
        `factor` is what will correlate them.
        """
        loadings = jnp.sqrt(jnp.maximum(self.weight, 1e-12))
        white = 1 - self.weight.sum()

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
        if self.common is None or path.common is None:
            return Path(mean, covariance), values.T
        onward, common = self.common.noise(path.common, jax.random.fold_in(key, 1), steps, factor)
        direction = factor.sum(0) / jnp.linalg.norm(factor.sum(0))
        return Path(mean, covariance, onward), values.T + jnp.outer(
            direction, common[0] - values @ direction
        )

    def system(self, corr: Array, xp: Any = np) -> tuple[Array, Array, Array]:
        """The state's long-run covariance, decays, and loadings (d, state) on the normals."""
        dim = len(corr)
        decays = xp.repeat(self.decay, dim)
        loadings = xp.kron(xp.sqrt(self.weight)[None], xp.eye(dim))
        if self.common is None:
            return xp.kron(xp.eye(2), corr), decays, loadings
        shared = common_loadings(corr)
        long_run = xp.pad(xp.kron(xp.eye(2), corr - xp.outer(shared, shared)), (0, 2))
        long_run = long_run + xp.diag(1.0 * (xp.arange(2 * dim + 2) >= 2 * dim))
        loadings = xp.hstack([loadings, xp.outer(shared, xp.sqrt(self.common.weight))])
        return long_run, xp.append(decays, self.common.decay), loadings

    def long_run(self, corr: Array) -> State:
        """The state of which no claims have been seen."""
        covariance, _, _ = self.system(corr)
        return State(np.zeros(len(covariance)), covariance)

    def filtered(
        self, state: State, cells: Cells, steps: Array, corr: Array, attenuation: Array
    ) -> State:
        """The state after these rows, by assumed-density filtering over all the risks together.

        A row's cells are taken in turn. Each replaces its score's normal law by the one with the
        mean and variance that it has given the cell, which is exact for a claim.
        """
        dim = len(corr)
        long_run, decays, loadings = self.system(corr, jnp)
        loadings *= jnp.sqrt(attenuation)
        white = corr - loadings @ long_run @ loadings.T

        def absorb(known: tuple[jax.Array, ...], cell: tuple[Array, ...]) -> tuple[Any, None]:
            mean, columns, shares = known
            index, prior_row, score, active, observed, side = cell
            row = prior_row - (shares * columns[:, index]) @ columns
            spread = jnp.sqrt(jnp.maximum(row[index], 1e-9))
            gap = side * (score - mean[index]) / spread
            hazard = jnp.exp(normal.log_pdf(gap) - normal.log_cdf(gap))
            mean += observed * side * jnp.where(active, gap, -hazard) * row / spread
            share = observed * jnp.where(active, 1.0, jnp.clip(hazard * (hazard + gap), 0, 1))
            return (mean, columns.at[index].set(row / spread), shares.at[index].set(share)), None

        def one_row(state: State, row: tuple[Array, ...]) -> tuple[State, None]:
            kept = jnp.maximum(decays, 1e-12) ** row[0]
            mean = kept * state.mean
            covariance = long_run + (state.covariance - long_run) * jnp.outer(kept, kept)
            cross = loadings @ covariance
            prior = jnp.hstack([cross @ loadings.T + white, cross])
            start = (jnp.append(loadings @ mean, mean), 0 * prior, jnp.zeros(dim, corr.dtype))
            mean, columns, shares = lax.scan(absorb, start, (jnp.arange(dim), prior, *row[1:]))[0]
            learned = columns[:, dim:]
            return State(mean[dim:], covariance - (learned.T * shares[None]) @ learned), None

        scores = jnp.clip(normal.score(cells.log_tail), -6, 6)
        sides = jnp.where(cells.below | cells.active, 1.0, -1.0)
        return lax.scan(
            one_row, state, (steps, scores.T, cells.active.T, cells.observed.T, sides.T)
        )[0]
