"""The Clayton copula."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from cbjax.laws.copulas.archimedean import ArchimedeanCopula
from cbjax.laws.copulas.base import Prepared, scalar
from cbjax.numerics import gamma, mixtures
from cbjax.numerics.logspace import (
    log_exponential_cdf,
    log_minus_log1mexp,
    masked_logsumexp,
)
from cbjax.numerics.pytree import Array, Scalar
from cbjax.numerics.random import log_gamma_from_normal, log_gamma_table, normals
from cbjax.numerics.ranges import Closed, Range, checked


def log_softplus(x: Array) -> Array:
    """log(log(1 + e^x))."""
    return jnp.log(jax.nn.softplus(jnp.maximum(x, -36.0))) + jnp.where(x < -36, x + 36, 0)


class ClaytonCopula(ArchimedeanCopula):
    """Clayton's copula, in which quiet periods cluster and large claims do not.

    Its generator is psi(t) = (1 + t)^(-1 / theta).

    Args:
        theta: The strength of dependence, above 0. Kendall's tau is theta / (theta + 2).

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> copula = cb.ClaytonCopula(theta=1.0)
        >>> both = jnp.array([True, True])
        >>> log_c = copula.log_partial(jnp.log(jnp.array([0.5, 0.5])), ~both, both)
        >>> round(float(jnp.exp(log_c)), 3)  # C(0.5, 0.5)
        0.333
    """

    name = "clayton"

    def __init__(self, theta: Scalar) -> None:
        self.theta = checked("Clayton theta", scalar("theta", theta), 0.0)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"theta": Closed(1e-4, 100.0)}

    def to_latent(self, log_tail: Array) -> Array:
        """-log t, where t = u^-theta - 1 = e^x - 1 for the exponent x = -theta log u."""
        log_exponent = jnp.log(jnp.asarray(self.theta)) + log_minus_log1mexp(log_tail)
        return -jnp.exp(log_exponent) - log_exponential_cdf(log_exponent)

    def from_latent(self, latent: Array) -> Array:
        """The log tail, from -log u = log(1 + t) / theta."""
        return log_exponential_cdf(log_softplus(-latent) - jnp.log(jnp.asarray(self.theta)))

    def log_derivative(self, log_t: Array, order: Array, most: int) -> Array:
        """|psi^(k)(t)| = a (a + 1) ... (a + k - 1) (1 + t)^-(a + k), where a = 1 / theta."""
        shape = 1 / jnp.asarray(self.theta)
        order = order.astype(log_t.dtype)
        rising = gamma.log_gamma_ratio(shape, order) + order * jnp.log(shape)
        return rising - (shape + order) * jax.nn.softplus(log_t)

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        """Use one integral over the frailty, for any number of risks."""
        return self.log_frailty_orthant(-self.to_latent(log_tail), above, observed)

    def log_frailty_orthant(self, log_t: Array, short: Array, observed: Array) -> Array:
        """Log-probability that, of the observed draws E / V, just those in `short` are below t."""
        shape = 1 / jnp.asarray(self.theta)
        # The others contribute exp(-V sum t), which changes the gamma law's rate to 1 + sum t.
        log_rate = jax.nn.softplus(masked_logsumexp(log_t, observed & ~short))
        return (
            mixtures.log_frailty_mean(shape, log_t - log_rate, observed & short) - shape * log_rate
        )

    def prepare(self) -> Prepared:
        """A table for drawing the frailty, which is gamma with shape 1 / theta."""
        return log_gamma_table(1 / jnp.asarray(self.theta))

    def log_frailty(self, prepared: Prepared, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draws of log V, of shape (rows,)."""
        return log_gamma_from_normal(prepared, normals(key, (rows,), dtype))
