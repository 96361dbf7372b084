"""Lévy copulas, as the limits of copulas when every claim probability shrinks in step.

They take log tail integrals, log(rate * survival), where a copula takes log tail probabilities.
`log_partial` is then the log intensity density of an event, so the discrete model's likelihood,
fit and intervals carry over.
"""

from __future__ import annotations

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from cbjax.laws.cells import Cells
from cbjax.laws.copulas import Copula, StudentTCopula, SurvivalClaytonCopula
from cbjax.laws.copulas.base import Prepared
from cbjax.laws.copulas.elliptical import correlate
from cbjax.numerics import mixtures
from cbjax.numerics.logspace import masked_logsumexp
from cbjax.numerics.pytree import Array, stored
from cbjax.numerics.quadrature import gauss_legendre
from cbjax.numerics.random import exponentials, log_gamma_from_normal, log_gamma_table, normals
from cbjax.numerics.ranges import Closed, Range

FAMILIES: dict[str, type[Copula]] = {}


class LevyCopula(Copula):
    """The base of the Lévy copulas, whose names are kept apart from those of the copulas."""

    registry: ClassVar[dict[str, type[Copula]]] = FAMILIES

    def quiet_is_likely(self, log_frequency: Array) -> bool:
        """The total intensity has no short cut."""
        return False

    def log_no_claim(self, log_frequency: Array, likely: bool = False) -> Array:
        """Minus the total intensity: the log-probability of a unit of time without an event.

        The intensity is homogeneous in the rates, so by Euler's theorem it is the sum of each rate
        times the chance that an event at that risk's threshold involves no other risk.
        """
        dim = len(log_frequency)
        alone = np.eye(dim, dtype=bool)
        tails = jnp.broadcast_to(log_frequency[:, None], alone.shape)
        cells = Cells(tails, alone, np.ones_like(alone), np.arange(dim, dtype=np.uint32))
        log_chance_alone = self.log_partials(cells, dim - 1, points=2048 if dim > 3 else None)
        return -jnp.exp(log_frequency + log_chance_alone).sum()

    def log_intensity(self, log_rates: Array, active: Array) -> Array:
        """Log rate of the events that involve exactly the active risks, of which there are some."""
        raise NotImplementedError

    def draw_around(self, prepared: Prepared, key: Array, own: Array, log_tail: Array) -> Array:
        """Log tail integrals (d, rows) of events, given `log_tail` for the risk marked in `own`."""
        raise NotImplementedError


class ClaytonLevyCopula(LevyCopula, SurvivalClaytonCopula):
    """The Clayton Lévy copula, F(u) = (sum of u_j^-theta)^(-1 / theta).

    It is the limit of the survival Clayton copula, and joins the risks of a `CompoundPoisson`.

    Args:
        theta: The strength of dependence, above 0. The larger it is, the more events involve
            several risks.

    Examples:
        >>> import cbjax as cb
        >>> float(cb.levy.ClaytonLevyCopula(theta=1.5).theta)
        1.5
    """

    name = "clayton"

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"theta": Closed(0.02, 100.0)}

    def to_latent(self, log_tail: Array) -> Array:
        """The log of t = u^-theta, for the tail integral u."""
        return -self.theta * log_tail

    def _log_rate(self, log_total: Array) -> Array:
        return log_total

    def log_intensity(self, log_rates: Array, active: Array) -> Array:
        """The rate at which all the active risks are hit, times the chance that no other is."""
        shape = 1 / jnp.asarray(self.theta)
        log_t = self.to_latent(log_rates)
        log_total = masked_logsumexp(log_t, active)
        return mixtures.log_frailty_mean(shape, log_t - log_total, ~active) - shape * log_total

    def prepare(self) -> Prepared:
        """A table for the frailty given one claim, which is gamma with shape 1 / theta + 1."""
        return log_gamma_table(1 / jnp.asarray(self.theta) + 1)

    def draw_around(self, prepared: Prepared, key: Array, own: Array, log_tail: Array) -> Array:
        """Log tail integrals (d, rows) of events, given that of the risk marked in `own`."""
        frailty_key, cell_key = jax.random.split(key)
        log_v = log_gamma_from_normal(
            prepared, normals(frailty_key, log_tail.shape, log_tail.dtype)
        )
        spread = log_v[None] - jnp.log(exponentials(cell_key, own.shape, log_tail.dtype))
        return log_tail[None] + jnp.where(own, 0.0, spread / self.theta)


class StudentTLevyCopula(LevyCopula, StudentTCopula):
    """The limit of the t copula, which joins the risks of a `CompoundPoisson`.

    The latent value is x = u^(-1 / df), for the tail integral u. Its density is in proportion to
    (x' corr^-1 x)^(-(df + d) / 2), and a negative x is no claim.

    Args:
        corr: A positive definite correlation matrix, of shape (d, d).
        df: The degrees of freedom, from 1 up. The fewer, the more events involve several
            risks.
    """

    name = "student_t"

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {**super().ranges(dim), "df": Closed(1.0, 100.0, reciprocal=True)}

    @classmethod
    def initial(cls, corr: Array) -> Self:
        return cls.unchecked(corr=corr, df=jnp.asarray(4.0, corr.dtype))

    def to_latent(self, log_tail: Array) -> Array:
        """The latent value u^(-1 / df)."""
        return jnp.exp(-log_tail / self.df)

    def _variance_factor(self, distance: Array, count: Array) -> Array:
        return distance / (self.df + count)

    def log_radial(self, distance: Array, count: Array) -> Array:
        """The log intensity of `count` uncorrelated latent values at this squared distance."""
        # Scaled so that one coordinate has the density df x^-(df + 1), and so the tail integral u.
        df = jnp.asarray(self.df)
        sphere = (
            gammaln((df + count) / 2)
            - gammaln((df + 1) / 2)
            - (count - 1) * np.log(np.pi).item() / 2
        )
        return jnp.log(df) + sphere - (df + count) / 2 * jnp.log(distance)

    def log_intensity(self, log_rates: Array, active: Array) -> Array:
        """The log rate of the events that involve exactly the active risks."""
        # Integrate the chance of the others' pattern over the rarest active risk's tail integral.
        own = jnp.arange(len(active)) == jnp.argmin(jnp.where(active, log_rates, jnp.inf))
        signs = jnp.where(active & ~own, -1.0, 1.0).astype(log_rates.dtype)
        flipped = self.replace(corr=self.corr * jnp.outer(signs, signs))
        # The integrand is smooth in u^(1 / df), and a high power makes it so for every df.
        roots, weights = gauss_legendre(0.0, jnp.ones((), log_rates.dtype), 40)
        tails = log_rates[:, None] + jnp.where(own[:, None], 6 * jnp.log(roots)[None], 0.0)
        shape = tails.shape
        cells = Cells(
            signs[:, None] * self.to_latent(tails),
            jnp.broadcast_to(own[:, None], shape),
            jnp.ones(shape, bool),
            jnp.arange(shape[1], dtype=jnp.uint32),
        )
        chances = flipped.log_latent_partials(cells, len(active) - 1)
        return jax.nn.logsumexp(chances + jnp.log(6 * weights * roots**5)) + (log_rates * own).sum()

    def prepare(self) -> Prepared:
        """The Cholesky factor, and a table for gamma draws of shape (df + 1) / 2."""
        return jnp.linalg.cholesky(self.corr), log_gamma_table((jnp.asarray(self.df) + 1) / 2)

    def draw_around(self, prepared: Prepared, key: Array, own: Array, log_tail: Array) -> Array:
        """Log tail integrals (d, rows) of events, given that of the risk marked in `own`."""
        factor, table = prepared
        draws = normals(key, (len(own) + 1, len(log_tail)), log_tail.dtype)
        z = correlate(factor, draws[:-1])
        log_gamma = log_gamma_from_normal(table, draws[-1])
        scale = jnp.exp(-log_gamma / 2) / 2**0.5  # 1 / sqrt(chi^2(df + 1))
        scale, own_z = stored((scale, (z * own).sum(0)))
        # Each latent value, over that of the own risk, is its correlation with that risk plus a
        # t-distributed residual.
        slopes = correlate(self.corr, own.astype(draws.dtype))
        residuals = (z - slopes * own_z[None]) * scale[None]
        ratio = jnp.where(own, 1.0, slopes + residuals)
        is_hit = ratio > 0
        log_tails = log_tail[None] - self.df * jnp.log(jnp.where(is_hit, ratio, 1.0))
        return jnp.where(is_hit, log_tails, jnp.inf)
