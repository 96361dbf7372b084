"""The survival Clayton copula."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.model.cells import Cells
from cbjax.model.copulas.base import Copula, map_rows
from cbjax.model.copulas.clayton import ClaytonCopula, log_softplus
from cbjax.numerics import gamma, mixtures
from cbjax.numerics.logspace import log, log_expm1, log_exponential_cdf, masked_logsumexp
from cbjax.numerics.pytree import Array, Numbers
from cbjax.numerics.random import exponentials, from_log_density
from cbjax.numerics.ranges import Range


class SurvivalClaytonCopula(Copula):
    """The law of 1 - U for a Clayton vector U, theta > 0. Large claims cluster.

    The latent value is log t, where t = tail^-theta - 1. Given k active risks the frailty is
    gamma again, and the others are censored independently given the frailty.
    """

    name = "survival_clayton"
    most_above = math.inf

    def __init__(self, theta: Numbers) -> None:
        self.theta = ClaytonCopula(theta).theta

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return ClaytonCopula.ranges(dim)

    @classmethod
    def initial(cls, corr: Array) -> Self:
        return cls.unchecked(theta=jnp.asarray(1.0, corr.dtype))

    @property
    def _mirror(self) -> ClaytonCopula:
        return ClaytonCopula.unchecked(theta=self.theta)

    def to_latent(self, log_tail: Array) -> Array:
        return log_expm1(-self.theta * log_tail)

    def from_latent(self, latent: Array) -> Array:
        return -jax.nn.softplus(latent) / self.theta

    def _log_rate(self, log_total: Array) -> Array:
        """Log rate of the frailty, given the log of the sum of the active t."""
        return jax.nn.softplus(log_total)

    def _frailty_given(
        self, log_tail: Array, active: Array, claimed: Array
    ) -> tuple[Array, Array, Array]:
        """The frailty's shape and log rate given the claims, and each log(t / rate).

        Any claim adds to the rate, but only one whose size is known adds to the shape.
        """
        log_t = self.to_latent(log_tail)
        log_rate = self._log_rate(masked_logsumexp(log_t, claimed))
        return 1 / self.theta + active.sum(dtype=log_t.dtype), log_rate, log_t - log_rate

    def log_row(self, row: Cells, most: int = 2) -> Array:
        shape, log_rate, log_t = self._frailty_given(row.log_tail, row.active, row.claimed)
        if most <= 1:
            lone = log_softplus(jnp.where(row.below, log_t, 0.0).sum())
            below: Array = jnp.where(row.below.any(), log_exponential_cdf(log(shape) + lone), 0.0)
        else:
            below = mixtures.log_frailty_mean(shape, log_t, row.below)
        count = row.active.sum(dtype=log_t.dtype)
        rising = gamma.log_gamma_ratio(1 / jnp.asarray(self.theta), count)
        slopes = -(self.theta + 1) * jnp.where(row.active, row.log_tail, 0.0).sum()
        return rising + slopes - shape * log_rate + below

    def log_partial(self, log_tail: Array, active: Array, observed: Array) -> Array:
        return self.log_row(Cells(log_tail, active, observed, np.zeros((), np.uint32)))

    def log_partials(self, cells: Cells, most_bounded: int, points: int | None = None) -> Array:
        batch = 2**12 // len(cells.active)
        return map_rows(lambda row: self.log_row(row, most_bounded), cells, batch)

    def censoring_levels(self, dim: int) -> tuple[int, ...]:
        return (1,) if dim == 3 else ()

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        return self._mirror.log_frailty_orthant(self.to_latent(log_tail), ~above, observed)

    def correlation(self, dim: int) -> Array:
        return self._mirror.correlation(dim)

    def prepare(self) -> Any:
        return self._mirror.prepare()

    def draw(self, prepared: Any, key: Array, shape: tuple[int, int], dtype: Any) -> Array:
        return -self._mirror.draw(prepared, key, shape, dtype)

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        frailty_key, cell_key = jax.random.split(key)
        shape, log_rate, log_t = self._frailty_given(log_tail, jnp.asarray(exact), exact)
        censored = jnp.asarray(below)
        edges = mixtures.frailty_edges(shape, log_t, censored)
        log_v = from_log_density(
            frailty_key,
            lambda grid: mixtures.log_frailty_integrand(shape, log_t, censored, grid),
            (edges[0], edges[-1]),
            rows,
        )
        draws = log(exponentials(cell_key, (len(exact), rows), log_tail.dtype))
        return self.from_latent(draws - log_v[None] + log_rate)
