"""The survival Clayton copula.

The latent value is log t, where t = tail^-theta - 1. Given the claims of a row the frailty is gamma
again, and given the frailty the other risks are censored independently.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cbjax.laws.cells import Cells
from cbjax.laws.copulas.base import Copula, Prepared
from cbjax.laws.copulas.clayton import ClaytonCopula, log_softplus
from cbjax.laws.copulas.rows import map_rows
from cbjax.numerics import gamma, mixtures
from cbjax.numerics.logspace import log_expm1, log_exponential_cdf, masked_logsumexp
from cbjax.numerics.pytree import Array, Scalar
from cbjax.numerics.random import exponentials, from_log_density
from cbjax.numerics.ranges import Range


class _Frailty(NamedTuple):
    """The gamma law of the frailty, given a row's claims."""

    shape: Array
    log_rate: Array
    log_scaled_t: Array  # (d,): log(t / rate)


class SurvivalClaytonCopula(Copula):
    """The law of 1 - U for a Clayton vector U, in which large claims cluster.

    Args:
        theta: The strength of dependence, above 0. Kendall's tau is theta / (theta + 2).

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> copula = cb.SurvivalClaytonCopula(theta=1.0)
        >>> both = jnp.array([True, True])
        >>> log_c = copula.log_partial(jnp.log(jnp.array([0.5, 0.5])), ~both, both)
        >>> round(float(jnp.exp(log_c)), 3)  # C(0.5, 0.5)
        0.333
    """

    name = "survival_clayton"
    most_above = math.inf

    def __init__(self, theta: Scalar) -> None:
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
        """The log of t = tail^-theta - 1."""
        return log_expm1(-self.theta * log_tail)

    def from_latent(self, latent: Array) -> Array:
        """The log of the tail, (1 + t)^(-1 / theta)."""
        return -jax.nn.softplus(latent) / self.theta

    def _log_rate(self, log_total: Array) -> Array:
        """Log rate of the frailty, given the log of the sum of the active t."""
        return jax.nn.softplus(log_total)

    def _frailty_given(self, log_tail: Array, active: Array, claimed: Array) -> _Frailty:
        """Any claim adds to the rate, but only one whose size is known adds to the shape."""
        log_t = self.to_latent(log_tail)
        shape = 1 / self.theta + active.sum(dtype=log_t.dtype)
        log_rate = self._log_rate(masked_logsumexp(log_t, claimed))
        return _Frailty(shape, log_rate, log_t - log_rate)

    def log_row(self, row: Cells, most: int = 2) -> Array:
        """The claims' density, times the chance that the cells below (at most `most`) are so."""
        shape, log_rate, log_t = self._frailty_given(row.log_tail, row.active, row.claimed)
        log_below: Array
        if most <= 1:
            # For one cell, the mean of 1 - exp(-V t) is 1 - (1 + t)^-shape.
            log_exponent = jnp.log(shape) + log_softplus(jnp.where(row.below, log_t, 0.0).sum())
            log_below = jnp.where(row.below.any(), log_exponential_cdf(log_exponent), 0.0)
        else:
            log_below = mixtures.log_frailty_mean(shape, log_t, row.below)
        # For k active cells, the density is
        # (1 + theta) ... (1 + (k - 1) theta) prod(tail^-(theta + 1)) rate^-shape.
        count = row.active.sum(dtype=log_t.dtype)
        log_rising = gamma.log_gamma_ratio(1 / jnp.asarray(self.theta), count)
        log_slopes = -(self.theta + 1) * jnp.where(row.active, row.log_tail, 0.0).sum()
        return log_rising + log_slopes - shape * log_rate + log_below

    def log_partial(self, log_tail: Array, active: Array, observed: Array) -> Array:
        return self.log_row(Cells(log_tail, active, observed, np.zeros((), np.uint32)))

    def log_partials(self, cells: Cells, most_bounded: int, points: int | None = None) -> Array:
        """Each row's log-likelihood, of shape (rows,)."""
        batch = 2**12 // len(cells.active)
        return map_rows(lambda row: self.log_row(row, most_bounded), cells, batch)

    def censoring_levels(self, dim: int) -> tuple[int, ...]:
        """With three risks, a row with one censored cell has a closed form."""
        return (1,) if dim == 3 else ()

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        """The opposite orthant of the Clayton copula."""
        return self._mirror.log_frailty_orthant(self.to_latent(log_tail), ~above, observed)

    def correlation(self, dim: int) -> Array:
        """The Clayton copula's correlation, since mirroring every score leaves it unchanged."""
        return self._mirror.correlation(dim)

    def prepare(self) -> Prepared:
        """The Clayton copula's table for the frailty."""
        return self._mirror.prepare()

    def draw(
        self, prepared: Prepared, key: Array, shape: tuple[int, int], dtype: DTypeLike
    ) -> Array:
        """Latent values of shape (d, rows): the Clayton copula's, mirrored."""
        return -self._mirror.draw(prepared, key, shape, dtype)

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        """Draw the frailty given the stated risks, then the others given the frailty."""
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
        draws = jnp.log(exponentials(cell_key, (len(exact), rows), log_tail.dtype))
        return self.from_latent(draws - log_v[None] + log_rate)
