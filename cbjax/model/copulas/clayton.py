"""The Clayton copula."""

from typing import Any

import jax
import jax.numpy as jnp

from cbjax.model.copulas.archimedean import ArchimedeanCopula
from cbjax.model.copulas.base import scalar
from cbjax.numerics import gamma, mixtures
from cbjax.numerics.logspace import (
    log,
    log_exponential_cdf,
    log_minus_log1mexp,
    masked_logsumexp,
)
from cbjax.numerics.pytree import Array, Numbers
from cbjax.numerics.random import log_gamma_from_normal, log_gamma_table, normals
from cbjax.numerics.ranges import Closed, Range, checked


def log_softplus(x: Array) -> Array:
    """log(log(1 + e^x))."""
    return log(jax.nn.softplus(jnp.maximum(x, -36.0))) + jnp.where(x < -36, x + 36, 0)


class ClaytonCopula(ArchimedeanCopula):
    """psi(t) = (1 + t)^(-1 / theta), theta > 0. Quiet periods cluster; large claims do not."""

    name = "clayton"

    def __init__(self, theta: Numbers) -> None:
        self.theta = checked("Clayton theta", scalar("theta", theta), 0.0)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"theta": Closed(1e-4, 100.0)}

    def to_latent(self, log_tail: Array) -> Array:
        log_exponent = log(jnp.asarray(self.theta)) + log_minus_log1mexp(log_tail)
        return -jnp.exp(log_exponent) - log_exponential_cdf(log_exponent)

    def from_latent(self, latent: Array) -> Array:
        return log_exponential_cdf(log_softplus(-latent) - log(jnp.asarray(self.theta)))

    def log_derivative(self, log_t: Array, order: Array, most: int) -> Array:
        shape = 1 / jnp.asarray(self.theta)
        order = order.astype(log_t.dtype)
        rising = gamma.log_gamma_ratio(shape, order) + order * log(shape)
        return rising - (shape + order) * jax.nn.softplus(log_t)

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        return self.log_frailty_orthant(-self.to_latent(log_tail), above, observed)

    def log_frailty_orthant(self, log_t: Array, short: Array, observed: Array) -> Array:
        """Log-probability that, of the observed draws E / V, just those in `short` are below t."""
        shape = 1 / jnp.asarray(self.theta)
        tilt = jax.nn.softplus(masked_logsumexp(log_t, observed & ~short))
        return mixtures.log_frailty_mean(shape, log_t - tilt, observed & short) - shape * tilt

    def prepare(self) -> Any:
        return log_gamma_table(1 / jnp.asarray(self.theta))

    def log_frailty(self, prepared: Any, key: Array, rows: int, dtype: Any) -> Array:
        return log_gamma_from_normal(prepared, normals(key, (rows,), dtype))
