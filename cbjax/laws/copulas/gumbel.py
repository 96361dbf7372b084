"""The Gumbel copula."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from cbjax.laws.copulas.archimedean import ArchimedeanCopula
from cbjax.laws.copulas.base import Prepared, scalar
from cbjax.numerics.logspace import log_exponential_cdf, log_minus_log1mexp, masked_logsumexp
from cbjax.numerics.pytree import Array, Scalar
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Closed, Range, checked


def _log_coefficients(alpha: Array, most: int) -> Array:
    """The logs of a[k, j], where |psi^(k)(t)| = psi(t) t^-k sum_j a[k, j] t^(alpha j).

    Differentiating gives a[k+1, j] = alpha a[k, j-1] + (k - alpha j) a[k, j]: nothing cancels.
    """
    power = jnp.arange(most + 1, dtype=alpha.dtype)
    nothing = -1e30  # The log of 0, kept finite for the sake of gradients

    def step(row: Array, order: Array) -> tuple[Array, Array]:
        shifted = jnp.where(power > 0, jnp.roll(row, 1) + jnp.log(alpha), nothing)
        kept = row + jnp.log(jnp.maximum(order - alpha * power, 1e-18))
        kept = jnp.where((power > 0) & (power <= order), kept, 2 * nothing)
        return jnp.logaddexp(shifted, kept), row

    first: Array = jnp.where(power == 0, 0.0, nothing).astype(alpha.dtype)
    _, table = lax.scan(step, first, power)
    return table


class GumbelCopula(ArchimedeanCopula):
    """Gumbel's copula, in which large claims cluster.

    Its generator is psi(t) = exp(-t^(1 / theta)).

    Args:
        theta: The strength of dependence, from 1 (independence) up. Kendall's tau is 1 - 1 /
            theta.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> copula = cb.GumbelCopula(theta=2.0)
        >>> both = jnp.array([True, True])
        >>> log_c = copula.log_partial(jnp.log(jnp.array([0.5, 0.5])), ~both, both)
        >>> round(float(jnp.exp(log_c)), 3)  # C(0.5, 0.5)
        0.375
    """

    name = "gumbel"

    def __init__(self, theta: Scalar) -> None:
        self.theta = checked("Gumbel theta", scalar("theta", theta), 1.0, closed=True)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"theta": Closed(1 + 1e-6, 50.0)}

    def to_latent(self, log_tail: Array) -> Array:
        """-log t, where t = (-log u)^theta."""
        return -self.theta * log_minus_log1mexp(log_tail)

    def from_latent(self, latent: Array) -> Array:
        """The log tail, from u = exp(-t^(1 / theta))."""
        return log_exponential_cdf(-latent / self.theta)

    def log_derivative(self, log_t: Array, order: Array, most: int) -> Array:
        """|psi^(k)(t)| = psi(t) t^-k sum_j a[k, j] t^(alpha j), where alpha = 1 / theta."""
        alpha = 1 / jnp.asarray(self.theta)
        power = jnp.arange(most + 1)
        terms = _log_coefficients(alpha, most)[order] + alpha * power * log_t
        return masked_logsumexp(terms, power <= order) - order * log_t - jnp.exp(alpha * log_t)

    def log_frailty(self, prepared: Prepared, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Logs of positive stable draws of index alpha = 1 / theta, by Kanter's formula.

        For an angle A uniform on (0, pi) and an exponential E,
        V = sin(alpha A) / sin(A)^theta * (sin((1 - alpha) A) / E)^(theta - 1).
        """
        for_angle, exponential = exponentials(key, (2, rows), dtype)
        # Large frailties come from angles near pi, so it is the gap that must be exact.
        gap = jnp.pi * jnp.exp(-for_angle)
        angle = -jnp.pi * jnp.expm1(-for_angle)
        alpha = 1 / self.theta
        sines = jnp.sin(jnp.stack([alpha * angle, jnp.minimum(gap, angle), (1 - alpha) * angle]))
        log_sin_part, log_sin_whole, log_sin_rest = jnp.log(jnp.maximum(sines, 1e-30))
        log_ratio = log_sin_part - self.theta * log_sin_whole
        return log_ratio + (self.theta - 1) * (log_sin_rest - jnp.log(exponential))
