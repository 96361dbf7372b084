"""Drifting levels: factors on the claim frequency and on the claim size that wander over time.

A column's log level is one that all the columns share, plus one of its own. Each of those moves at
one of a few paces, and a forecast mixes the paces by how well they explain the history.

Arrays (paces, 2, 1 + d) have the frequency and then the size, and the shared level first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from cbjax.numerics.logspace import log_exponential_cdf, log_minus_log1mexp
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import folded, normals

_STREAM = 2**31 + 11
_MOST_YEARS_OF_SLOPE = 2.0  # A forecast follows a trend no further.
_SCORES = special.ndtri((np.arange(32) + 0.5) / 32)


class Paces(NamedTuple):
    """Ornstein-Uhlenbeck processes for a log level, in years."""

    speed: np.ndarray  # The standard deviation of a year's move, if nothing pulled it back
    lifetime: np.ndarray  # The time in which a departure falls by the factor e
    slope: np.ndarray  # A steady rise in each year
    prior: np.ndarray

    @property
    def long_run_variance(self) -> np.ndarray:
        return self.speed**2 * self.lifetime / 2


PACES = Paces(
    *np.array(
        [
            [1e-4, 20.0, 0.0, 0.50],  # No drift
            [0.05, 20.0, 0.0, 0.12],  # Lasting moves, from slow to abrupt
            [0.12, 20.0, 0.0, 0.08],
            [0.30, 20.0, 0.0, 0.04],
            [0.75, 20.0, 0.0, 0.01],
            [0.30, 0.25, 0.0, 0.08],  # Spells that soon pass
            [0.80, 0.25, 0.0, 0.04],
            [0.04, 20.0, 0.04, 0.04],  # Trends, up and down
            [0.04, 20.0, -0.04, 0.04],
            [0.08, 20.0, 0.10, 0.02],
            [0.08, 20.0, -0.10, 0.02],
            [0.16, 20.0, 0.25, 0.005],
            [0.16, 20.0, -0.25, 0.005],
        ]
    ).T[..., None, None]
)


class LevelLaw(NamedTuple):
    """A mixture of normal laws for each log level."""

    mean: Array
    spread: Array
    weight: Array
    error: Array  # The part of the spread that comes from not knowing today's level

    @classmethod
    def fixed(cls, dim: int) -> "LevelLaw":
        """Levels that stay at 1, in the shapes of those that drift."""
        return cls(*np.zeros((4, len(PACES.speed), 2, 1 + dim)))

    def log_mean(self) -> np.ndarray:
        """The log of each column's mean level, (2, d)."""
        parts = special.logsumexp(self.mean + self.spread**2 / 2, axis=0, b=self.weight)
        return parts[:, :1] + parts[:, 1:]

    def relative(self) -> "LevelLaw":
        """The law of the levels over their means."""
        return self._replace(mean=self.mean - np.pad(self.log_mean(), ((0, 0), (1, 0)))[None])

    def if_known(self, probabilities: np.ndarray) -> "LevelLaw":
        """What would be left to chance if the paces and today's levels were known.

        Those are taken at `probabilities` (2, 1 + d) of their law, from the mildest to the worst.
        """
        to_come = np.sqrt(np.maximum(self.spread**2 - self.error**2, 0.0))
        means = np.concatenate([self.mean + self.error * score for score in _SCORES])
        paces = np.tile(np.arange(len(self.mean)), len(_SCORES))
        order = np.argsort(means + to_come[paces], axis=0)
        below = np.take_along_axis(self.weight[paces], order, 0).cumsum(0) / len(_SCORES)
        rank = (below[:-1] < probabilities).sum(0, keepdims=True)
        chosen = np.take_along_axis(order, rank, 0)
        mean = np.broadcast_to(np.take_along_axis(means, chosen, 0), self.mean.shape)
        is_chosen = np.arange(len(self.mean))[:, None, None] == paces[chosen]
        return LevelLaw(mean, to_come, 1.0 * is_chosen, np.zeros(mean.shape))

    def draw(self, key: Array) -> Array:
        """Each column's log levels in one history, (2, d)."""
        shape = (2, *self.mean.shape[1:])
        choice, noise = normals(folded(key, _STREAM), shape, self.mean.dtype)
        passed = jnp.cumsum(self.weight, 0)[:-1] < jax.scipy.special.ndtr(choice)[None]
        is_drawn = np.arange(len(self.mean))[:, None, None] == passed.sum(0)[None]
        parts = jnp.where(is_drawn, self.mean + self.spread * noise[None], 0.0).sum(0)
        return parts[:, :1] + parts[:, 1:]


class Levels(NamedTuple):
    """What a history says of the levels at its end, under each pace."""

    mean: np.ndarray  # Of the log level
    variance: np.ndarray
    log_weight: np.ndarray

    @classmethod
    def unknown(cls, dim: int, years: float) -> "Levels":
        """The prior, at the start of so many years whose mean level is 1."""
        zeros = np.zeros((len(PACES.speed), 2, 1 + dim))
        variance = np.minimum(PACES.long_run_variance, PACES.speed**2 * years / 3)
        return cls(zeros - PACES.slope * years / 2, zeros + variance, zeros + np.log(PACES.prior))

    @property
    def weight(self) -> np.ndarray:
        return special.softmax(self.log_weight, axis=0)

    def later(self, years: float) -> "Levels":
        """What is known of them so many years on."""
        moved = self._wandered(years)
        return moved._replace(mean=moved.mean + PACES.slope * years)

    def _wandered(self, years: float) -> "Levels":
        kept = np.exp(-years / PACES.lifetime)
        variance = kept**2 * self.variance + (1 - kept**2) * PACES.long_run_variance
        return self._replace(mean=kept * self.mean, variance=variance)

    def averaged(self, gap: float, years: float) -> LevelLaw:
        """The law of their means over so many years, which begin after a gap."""
        start = self._wandered(gap)
        lifetimes = years / PACES.lifetime
        kept = -np.expm1(-lifetimes) / lifetimes
        of_long_run = 2 * (1 - kept) / lifetimes
        added = np.maximum(of_long_run - kept**2, 0.0) * PACES.long_run_variance
        mean = kept * (start.mean + PACES.slope * min(gap + years / 2, _MOST_YEARS_OF_SLOPE))
        variance = kept**2 * start.variance + added
        # Moves to come are as likely up as down in money, and not in its logarithm.
        mean -= np.maximum(variance - self.variance, 0.0) / 2
        # A lone column has the shared level only.
        in_use = np.arange(mean.shape[-1]) < (1 if mean.shape[-1] == 2 else np.inf)
        error = kept * np.exp(-gap / PACES.lifetime) * np.sqrt(self.variance)
        return LevelLaw(mean * in_use, np.sqrt(variance) * in_use, self.weight, error * in_use)


def log_p_at_level(log_p: Array, log_level: Array) -> Array:
    """The log-probability of a claim, once the rate -log(1 - p) is multiplied by a level."""
    return log_exponential_cdf(log_minus_log1mexp(jnp.minimum(log_p, -1e-30)) + log_level)
