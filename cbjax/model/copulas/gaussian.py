"""The Gaussian copula."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp

from cbjax.model.copulas.elliptical import EllipticalCopula, correlate
from cbjax.numerics import normal, orthant
from cbjax.numerics.correlation import Correlation, checked_correlation
from cbjax.numerics.pytree import Array, Numbers
from cbjax.numerics.ranges import Range


class GaussianCopula(EllipticalCopula):
    """The copula of a normal vector with correlation matrix `corr`. It has no tail dependence."""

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

    def from_normal(self, z: Array) -> Array:
        return z

    def from_latent(self, latent: Array) -> Array:
        return normal.log_cdf(-latent)

    def log_radial(self, distance: Array, count: Array) -> Array:
        return -distance / 2 - count * normal.LOG_ROOT_2PI

    def log_conditional_cdf(
        self, upper: Array, corr: Array, distance: Array, count: Array, likely: bool = False
    ) -> Array:
        return orthant.log_cdf(upper, corr, likely)

    def log_cdf2(self, first: Array, second: Array, rho: Array) -> Array:
        return orthant.log_cdf2(first, second, rho)

    def log_scales(self, log_point: Array, distance: Array, count: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(log_point), jnp.zeros_like(log_point)

    def draw_scales(self, key: Array, latent: Array, precision: Array) -> Array:
        return jnp.ones(latent.shape[1], latent.dtype)

    def from_noise(self, prepared: Any, key: Array, noise: Callable[[Array], Array]) -> Array:
        return correlate(prepared, noise(key))

    def attenuation(self) -> Array:
        return jnp.ones((), self.corr.dtype)
