"""The Gaussian copula."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp

from cbjax.laws.copulas.base import Prepared
from cbjax.laws.copulas.elliptical import EllipticalCopula, correlate
from cbjax.numerics import normal, orthant
from cbjax.numerics.correlation import Correlation, checked_correlation
from cbjax.numerics.pytree import Array, Numbers
from cbjax.numerics.ranges import Range


class GaussianCopula(EllipticalCopula):
    """The copula of a normal vector. It has no tail dependence.

    Args:
        corr: A positive definite correlation matrix, of shape (d, d).

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> copula = cb.GaussianCopula([[1.0, 0.5], [0.5, 1.0]])
        >>> both = jnp.array([True, True])
        >>> log_c = copula.log_partial(jnp.log(jnp.array([0.5, 0.5])), ~both, both)
        >>> round(float(jnp.exp(log_c)), 3)  # C(0.5, 0.5)
        0.333
    """

    name = "gaussian"
    quadratic = True

    def __init__(self, corr: Numbers) -> None:
        self.corr = checked_correlation(corr)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"corr": Correlation()}

    @classmethod
    def initial(cls, corr: Array) -> Self:
        return cls.unchecked(corr=corr)

    def from_normal(self, z: Array, expansion: Array | None = None) -> Array:
        """The latent values are the normal scores."""
        return z

    def from_latent(self, latent: Array) -> Array:
        """The log of P(Z > latent)."""
        return normal.log_cdf(-latent)

    def log_radial(self, distance: Array, count: Array) -> Array:
        """The log density of `count` independent standard normals."""
        return -distance / 2 - count * normal.LOG_ROOT_2PI

    def log_conditional_cdf(
        self, upper: Array, corr: Array, distance: Array, count: Array, likely: bool = False
    ) -> Array:
        """A normal orthant, which the other values' distance does not affect."""
        return orthant.log_cdf(upper, corr, likely)

    def log_cdf2(self, first: Array, second: Array, rho: Array) -> Array:
        """The bivariate normal log cdf."""
        return orthant.log_cdf2_table(first, second, rho)

    def log_scales(self, log_point: Array, distance: Array, count: Array) -> tuple[Array, Array]:
        """Every scale and weight is 1."""
        return jnp.zeros_like(log_point), jnp.zeros_like(log_point)

    def draw_scales(self, key: Array, latent: Array, precision: Array) -> Array:
        """Every scale is 1."""
        return jnp.ones(latent.shape[1], latent.dtype)

    def from_noise(self, prepared: Prepared, key: Array, noise: Callable[[Array], Array]) -> Array:
        """The Cholesky factor times the noise."""
        return correlate(prepared, noise(key))

    def attenuation(self) -> Array:
        """The scores are the normals themselves, so they keep all of it."""
        return jnp.ones((), self.corr.dtype)
