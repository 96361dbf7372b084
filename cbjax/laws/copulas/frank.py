"""The Frank copula."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.typing import DTypeLike

from cbjax.errors import DataError
from cbjax.laws.copulas.archimedean import ArchimedeanCopula
from cbjax.laws.copulas.base import Prepared, scalar
from cbjax.laws.copulas.clayton import log_softplus
from cbjax.numerics.logspace import (
    log1mexp,
    log_exponential_cdf,
    log_minus_log1mexp,
    masked_logsumexp,
)
from cbjax.numerics.pytree import Array, Scalar, is_traced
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
    """The log of |e^x - 1| for x = sign * exp(log_size)."""
    return log_exponential_cdf(log_size) + jnp.where(sign > 0, jnp.exp(log_size), 0.0)


class _Theta(NamedTuple):
    value: Array  # Kept just off 0, where the formulas have a removable singularity
    log_size: Array  # log |theta|
    log_scale: Array  # log |1 - e^-theta|


class FrankCopula(ArchimedeanCopula):
    """Frank's copula, in which neither large claims nor quiet periods cluster.

    Its generator is psi(t) = -log(1 - z) / theta, where z = (1 - e^-theta) e^-t.

    Args:
        theta: The strength of dependence, where 0 is independence. It may be negative for two
            risks only.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> copula = cb.FrankCopula(theta=2.0)
        >>> both = jnp.array([True, True])
        >>> log_c = copula.log_partial(jnp.log(jnp.array([0.5, 0.5])), ~both, both)
        >>> round(float(jnp.exp(log_c)), 3)  # C(0.5, 0.5)
        0.31
    """

    name = "frank"

    def __init__(self, theta: Scalar) -> None:
        self.theta = checked("Frank theta", scalar("theta", theta))

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"theta": Closed(-100.0 if dim == 2 else 1e-4, 100.0)}

    def check_dimension(self, dim: int) -> None:
        """Refuse a negative theta for more than two risks."""
        if dim > 2 and not is_traced(self.theta) and self.theta < 0:
            raise DataError(
                f"Frank theta may be negative for 2 risks only, not {dim}. Use theta > 0."
            )

    @property
    def _theta(self) -> _Theta:
        theta = self.theta + jnp.where(jnp.abs(self.theta) < 1e-7, 2e-7, 0.0)
        log_size = jnp.log(jnp.abs(theta))
        return _Theta(theta, log_size, _log_abs_expm1(-theta, log_size))

    def to_latent(self, log_tail: Array) -> Array:
        """-log t, where t = log(1 + e^-theta (e^(theta tail) - 1) / (1 - e^(-theta u))).

        This form is exact at both ends.
        """
        theta = self._theta
        log_numerator = _log_abs_expm1(theta.value, theta.log_size + log_tail) - theta.value
        log_denominator = _log_abs_expm1(-theta.value, theta.log_size + log1mexp(log_tail))
        return -log_softplus(log_numerator - log_denominator)

    def from_latent(self, latent: Array) -> Array:
        """The log of the tail, log(1 + g) / theta, where g = (e^theta - 1) (1 - e^-t)."""
        theta = self._theta
        log_cdf = log_exponential_cdf(-latent)  # log(1 - e^-t)
        t = jnp.exp(jnp.minimum(-latent, 6.5))
        log_g = theta.log_scale + theta.value + log_cdf  # log |g|
        # Each of these is log |log(1 + g)|. For a negative theta, g lies in (-1, 0), and near -1
        # it is 1 + g = e^-t + e^theta (1 - e^-t) that must be exact.
        if_positive = log_softplus(log_g)
        near_zero = log_minus_log1mexp(jnp.minimum(log_g, -1.0))
        near_minus_one = jnp.log(jnp.maximum(-jnp.logaddexp(-t, theta.value + log_cdf), 1e-30))
        if_negative = jnp.where(log_g < -1, near_zero, near_minus_one)
        log_tail = jnp.where(theta.value > 0, if_positive, if_negative) - theta.log_size
        return jnp.minimum(log_tail, -1e-30)

    def log_derivative(self, log_t: Array, order: Array, most: int) -> Array:
        """|psi^(k)(t)| = Li_(1-k)(z) / theta, for the polylogarithm Li.

        For k >= 1, that is z times an Eulerian polynomial in z, over (1 - z)^k.
        """
        theta = self._theta
        t = jnp.exp(log_t)
        log_z = theta.log_scale - t  # log |z|
        log_complement = jnp.logaddexp(log_exponential_cdf(log_t), -theta.value - t)  # log(1 - z)

        # Order 0 needs log |log(1 - z)|, which for a small z must come from z itself.
        is_small = log_z < -1
        small = jnp.minimum(log_z, -1.0)
        from_z = jnp.where(theta.value > 0, log_minus_log1mexp(small), log_softplus(small))
        from_complement = jnp.log(jnp.where(is_small, 1.0, jnp.abs(log_complement)))
        undifferentiated = jnp.where(is_small, from_z, from_complement)

        power = jnp.arange(most + 1)
        terms = jnp.asarray(_log_eulerian(most), t.dtype)[order] + (power + 1) * log_z
        log_polylog = masked_logsumexp(terms, power <= order) - order * log_complement
        return jnp.where(order == 0, undifferentiated, log_polylog) - theta.log_size

    def log_frailty(self, prepared: Prepared, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Logs of logarithmic-series draws, as geometric ones with a random rate (Kemp).

        For a uniform U and an exponential E, V = 1 + floor(E / -log(1 - e^(-theta U))).
        """
        for_uniform, exponential = exponentials(key, (2, rows), dtype)
        uniform = -jnp.expm1(-for_uniform)
        log_count = jnp.log(exponential) - log_minus_log1mexp(-self._theta.value * uniform)
        rounded = jnp.log(1 + jnp.floor(jnp.exp(jnp.minimum(log_count, 30.0))))
        return jnp.where(log_count > 30, log_count, rounded)

    def draw(
        self, prepared: Prepared, key: Array, shape: tuple[int, int], dtype: DTypeLike
    ) -> Array:
        """Latent values of shape (d, rows), through the frailty unless there are two risks."""
        dim, _ = shape
        if dim != 2:
            return _with_slope(self, super().draw(prepared, key, shape, dtype))
        # A negative theta has no frailty, so invert the conditional cdf. The copula is radially
        # symmetric, so this serves for tails too, and a negative theta mirrors the first risk.
        theta = self._theta.value
        size = jnp.abs(theta)
        log_first, log_level = -exponentials(key, shape, dtype)
        first = jnp.where(theta > 0, jnp.exp(log_first), -jnp.expm1(log_first))
        # At the level w, the second tail is log(1 + ratio) / size, where
        # ratio = w (1 - e^-size) / (w e^-size + (1 - w) e^(-size first)).
        log_numerator = log_level + log1mexp(-size)
        log_denominator = jnp.logaddexp(log_level - size, log1mexp(log_level) - size * first)
        log_second = log_softplus(log_numerator - log_denominator) - jnp.log(size)
        return self.to_latent(jnp.stack([log_first, jnp.minimum(log_second, -1e-30)]))


@jax.custom_jvp
def _with_slope(copula: FrankCopula, latent: Array) -> Array:
    """The draws themselves, given the derivative in theta that a discrete frailty hides.

    A row is its total t times shares that do not depend on theta, so the total moves to keep its
    own survival probability, the sum over k < d of t^k |psi^(k)(t)| / k!, constant.
    """
    return latent


@_with_slope.defjvp
def _with_slope_jvp(
    primals: tuple[FrankCopula, Array], tangents: tuple[FrankCopula, Array]
) -> tuple[Array, Array]:
    copula, latent = primals
    change, _ = tangents
    dim = len(latent)

    def term(theta: Array, log_total: Array, order: Array) -> Array:
        derivative = copula.replace(theta=theta).log_derivative(log_total, order, dim)
        return jnp.exp(order * log_total + derivative - gammaln(order.astype(latent.dtype) + 1))

    def slope(log_total: Array) -> Array:
        """The slope of log t in theta: that of the survival, over the density of log t."""
        changes = jax.vmap(jax.grad(term), (None, None, 0))(
            copula.theta, log_total, jnp.arange(dim)
        )
        return changes.sum() / (dim * term(copula.theta, log_total, jnp.asarray(dim)))

    slopes = jax.lax.map(slope, jax.nn.logsumexp(-latent, axis=0), batch_size=256)
    return latent, jnp.broadcast_to(-slopes[None] * change.theta, latent.shape)
