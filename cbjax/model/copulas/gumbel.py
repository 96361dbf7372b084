"""The Gumbel copula."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from cbjax.model.copulas.archimedean import ArchimedeanCopula
from cbjax.model.copulas.base import scalar
from cbjax.numerics.logspace import log, log_exponential_cdf, log_minus_log1mexp, masked_logsumexp
from cbjax.numerics.pytree import Array, Numbers
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Closed, Range, checked


def _log_coefficients(alpha: Array, most: int) -> Array:
    """log a[k, j], where |psi^(k)(t)| = psi(t) t^-k sum_j a[k, j] t^(alpha j).

    Differentiating gives a[k+1, j] = alpha a[k, j-1] + (k - alpha j) a[k, j]: nothing cancels.
    """
    power = jnp.arange(most + 1, dtype=alpha.dtype)
    nothing = -1e30

    def step(row: Array, order: Array) -> tuple[Array, Array]:
        shifted = jnp.where(power > 0, jnp.roll(row, 1) + log(alpha), nothing)
        kept = row + log(jnp.maximum(order - alpha * power, 1e-18))
        kept = jnp.where((power > 0) & (power <= order), kept, 2 * nothing)
        return jnp.logaddexp(shifted, kept), row

    first: Array = jnp.where(power == 0, 0.0, nothing).astype(alpha.dtype)
    return lax.scan(step, first, power)[1]


class GumbelCopula(ArchimedeanCopula):
    """psi(t) = exp(-t^(1 / theta)), theta >= 1. Large claims cluster; theta = 1 is independence."""

    name = "gumbel"

    def __init__(self, theta: Numbers) -> None:
        self.theta = checked("Gumbel theta", scalar("theta", theta), 1.0, closed=True)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"theta": Closed(1 + 1e-6, 50.0)}

    def to_latent(self, log_tail: Array) -> Array:
        return -self.theta * log_minus_log1mexp(log_tail)

    def from_latent(self, latent: Array) -> Array:
        return log_exponential_cdf(-latent / self.theta)

    def log_derivative(self, log_t: Array, order: Array, most: int) -> Array:
        alpha = 1 / jnp.asarray(self.theta)
        power = jnp.arange(most + 1)
        terms = _log_coefficients(alpha, most)[order] + alpha * power * log_t
        return masked_logsumexp(terms, power <= order) - order * log_t - jnp.exp(alpha * log_t)

    def log_frailty(self, prepared: Any, key: Array, rows: int, dtype: Any) -> Array:
        """A positive stable draw, by Kanter's formula."""
        first, second = exponentials(key, (2, rows), dtype)
        # Large frailties come from angles near pi, so it is the gap that must be exact.
        gap = jnp.pi * jnp.exp(-first)
        angle = -jnp.pi * jnp.expm1(-first)
        alpha = 1 / self.theta
        sines = jnp.sin(jnp.stack([alpha * angle, jnp.minimum(gap, angle), (1 - alpha) * angle]))
        logs = log(jnp.maximum(sines, 1e-30))
        return logs[0] - self.theta * logs[1] + (self.theta - 1) * (logs[2] - log(second))
