"""The Frank copula."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from cbjax.errors import DataError
from cbjax.model.copulas.archimedean import ArchimedeanCopula
from cbjax.model.copulas.base import scalar
from cbjax.model.copulas.clayton import log_softplus
from cbjax.numerics.logspace import (
    log,
    log1mexp,
    log_exponential_cdf,
    log_minus_log1mexp,
    masked_logsumexp,
)
from cbjax.numerics.pytree import Array, Numbers, is_traced
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Closed, Range, checked


def _log_eulerian(most: int) -> np.ndarray:
    """Row k: the log coefficients of the Eulerian polynomial of degree k - 2."""
    table = np.full((most + 2, most + 1), -1e30)
    table[:3, 0] = 0.0
    index = np.arange(most + 1)
    for n in range(2, most + 1):
        kept = table[n] + np.log(index + 1)
        table[n + 1] = np.logaddexp(kept, np.roll(table[n], 1) + np.log(np.maximum(n - index, 1)))
        table[n + 1, n:] = -1e30
    return table


def _log_abs_expm1(sign: Array, log_size: Array) -> Array:
    """log |e^x - 1| for x = sign * exp(log_size)."""
    return log_exponential_cdf(log_size) + jnp.where(sign > 0, jnp.exp(log_size), 0.0)


class FrankCopula(ArchimedeanCopula):
    """psi(t) = -log(1 - z) / theta with z = (1 - e^-theta) e^-t. Neither tail clusters.

    theta may be negative for two risks only. Derivatives of psi are polylogarithms of z.
    """

    name = "frank"

    def __init__(self, theta: Numbers) -> None:
        self.theta = checked("Frank theta", scalar("theta", theta))

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"theta": Closed(-100.0 if dim == 2 else 1e-4, 100.0)}

    def check_dimension(self, dim: int) -> None:
        if dim > 2 and not is_traced(self.theta) and self.theta < 0:
            raise DataError(
                f"Frank theta may be negative for 2 risks only, not {dim}. Use theta > 0."
            )

    @property
    def _signed(self) -> tuple[Array, Array, Array]:
        """(theta, log |theta|, log |1 - e^-theta|), with theta just off its removable zero."""
        theta = self.theta + jnp.where(jnp.abs(self.theta) < 1e-7, 2e-7, 0.0)
        log_size = log(jnp.abs(theta))
        return theta, log_size, _log_abs_expm1(-theta, log_size)

    def to_latent(self, log_tail: Array) -> Array:
        # t = log(1 + e^-theta (e^(theta tail) - 1) / (1 - e^(-theta u))), exact at both ends.
        theta, log_size, _ = self._signed
        upper = _log_abs_expm1(theta, log_size + log_tail)
        return -log_softplus(upper - theta - _log_abs_expm1(-theta, log_size + log1mexp(log_tail)))

    def from_latent(self, latent: Array) -> Array:
        # tail = log(1 + (e^theta - 1)(1 - e^-t)) / theta
        theta, log_size, log_scale = self._signed
        log_cdf = log_exponential_cdf(-latent)
        t = jnp.exp(jnp.minimum(-latent, 6.5))
        growth = log_scale + theta + log_cdf
        far = log(jnp.maximum(-jnp.logaddexp(-t, theta + log_cdf), 1e-30))
        negative = jnp.where(growth < -1, log_minus_log1mexp(jnp.minimum(growth, -1.0)), far)
        return jnp.minimum(jnp.where(theta > 0, log_softplus(growth), negative) - log_size, -1e-30)

    def log_derivative(self, log_t: Array, order: Array, most: int) -> Array:
        theta, log_size, log_scale = self._signed
        t = jnp.exp(log_t)
        log_z = log_scale - t
        log_rest = jnp.logaddexp(log_exponential_cdf(log_t), -theta - t)  # log(1 - z)
        small = jnp.minimum(log_z, -1.0)
        near_zero = jnp.where(theta > 0, log_minus_log1mexp(small), log_softplus(small))
        undifferentiated = jnp.where(
            log_z < -1, near_zero, log(jnp.where(log_z < -1, 1.0, jnp.abs(log_rest)))
        )
        power = jnp.arange(most + 1)
        terms = jnp.asarray(_log_eulerian(most), t.dtype)[order] + (power + 1) * log_z
        polylog = masked_logsumexp(terms, power <= order) - order * log_rest
        return jnp.where(order == 0, undifferentiated, polylog) - log_size

    def log_frailty(self, prepared: Any, key: Array, rows: int, dtype: Any) -> Array:
        """A logarithmic-series draw, as a geometric one with a random rate (Kemp)."""
        first, second = exponentials(key, (2, rows), dtype)
        log_count = log(second) - log_minus_log1mexp(self._signed[0] * jnp.expm1(-first))
        whole = log(1 + jnp.floor(jnp.exp(jnp.minimum(log_count, 30.0))))
        return jnp.where(log_count > 30, log_count, whole)

    def draw(self, prepared: Any, key: Array, shape: tuple[int, int], dtype: Any) -> Array:
        if shape[0] != 2:
            return _with_slope(self, super().draw(prepared, key, shape, dtype))
        # Two risks, and either sign: invert the conditional cdf. The copula is its own mirror.
        theta = self._signed[0]
        size = jnp.abs(theta)
        first, log_level = -exponentials(key, shape, dtype)
        given = jnp.where(theta > 0, jnp.exp(first), -jnp.expm1(first))
        mixed = jnp.logaddexp(log_level - size, log1mexp(log_level) - size * given)
        second = log_softplus(log_level + log1mexp(-size) - mixed) - log(size)
        return self.to_latent(jnp.stack([first, jnp.minimum(second, -1e-30)]))


@jax.custom_jvp
def _with_slope(copula: FrankCopula, latent: Array) -> Array:
    """The draws themselves, given the derivative in theta that a discrete frailty hides.

    A row is its total t times shares that do not depend on theta, so the total moves to keep its
    own survival probability, the sum over k < d of t^k |psi^(k)(t)| / k!, constant.
    """
    return latent


@_with_slope.defjvp
def _with_slope_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    copula, latent = primals
    dim = len(latent)

    def term(theta: Array, log_total: Array, order: Array) -> Array:
        derivative = copula.replace(theta=theta).log_derivative(log_total, order, dim)
        return jnp.exp(order * log_total + derivative - gammaln(order.astype(latent.dtype) + 1))

    def slope(log_total: Array) -> Array:
        changes = jax.vmap(jax.grad(term), (None, None, 0))(
            copula.theta, log_total, jnp.arange(dim)
        )
        return changes.sum() / (dim * term(copula.theta, log_total, jnp.asarray(dim)))

    slopes = jax.lax.map(slope, jax.nn.logsumexp(-latent, axis=0), batch_size=256)
    return latent, jnp.broadcast_to(-slopes[None] * tangents[0].theta, latent.shape)
