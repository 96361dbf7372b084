"""The Student-t copula."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from cbjax.model.copulas.base import scalar
from cbjax.model.copulas.elliptical import EllipticalCopula, correlate
from cbjax.numerics import gamma, mixtures, qmc, student_t
from cbjax.numerics.correlation import Correlation, checked_correlation
from cbjax.numerics.logspace import log, log1mexp
from cbjax.numerics.pytree import Array, Numbers
from cbjax.numerics.random import log_gamma_from_normal, log_gamma_table, normals
from cbjax.numerics.ranges import Closed, Range, checked


class StudentTCopula(EllipticalCopula):
    """The copula of a t vector with correlation matrix `corr` and `df` >= 1 degrees of freedom.

    Given k values at squared distance Q, the others are t with df + k degrees of freedom, and
    their variances grow by (df + Q) / (df + k).
    """

    name = "student_t"

    def __init__(self, corr: Numbers, df: Numbers) -> None:
        self.corr = checked_correlation(corr)
        self.df = checked("df", scalar("df", df), 1.0, closed=True)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"corr": Correlation(), "df": Closed(1.0, 1000.0, reciprocal=True)}

    @classmethod
    def initial(cls, corr: Array) -> Self:
        return cls.unchecked(corr=corr, df=jnp.asarray(10.0, corr.dtype))

    def from_normal(self, z: Array) -> Array:
        return student_t.from_normal(self.df, z)

    def from_latent(self, latent: Array) -> Array:
        return student_t.log_cdf(jnp.asarray(self.df), -latent)

    def log_radial(self, distance: Array, count: Array) -> Array:
        return student_t.log_radial(jnp.asarray(self.df), distance, count)

    def _variance_factor(self, distance: Array, count: Array) -> Array:
        return (self.df + distance) / (self.df + count)

    def log_conditional_cdf(
        self, upper: Array, corr: Array, distance: Array, count: Array, likely: bool = False
    ) -> Array:
        scale = jnp.sqrt(self._variance_factor(distance, count))
        return mixtures.log_t_cdf(self.df + count, upper / scale[None], corr, likely)

    def log_cdf2(self, first: Array, second: Array, rho: Array) -> Array:
        return student_t.log_cdf2(self.df, first, second, rho)

    def log_scales(self, log_point: Array, distance: Array, count: Array) -> tuple[Array, Array]:
        # Importance sampling from a logistic law needs no gamma quantile, and is smooth in df.
        shape = (self.df + count) / 2
        log_other = log1mexp(log_point)
        offset = (0.65 / jnp.sqrt(shape) + 0.7 / shape) * (log_point - log_other)
        log_weights = gamma.log_pdf_of_log(shape, log(shape) + offset) - log_point - log_other
        log_scales = (offset - log(self._variance_factor(distance, count))) / 2
        return log_scales, log_weights - qmc.log_mean(log_weights)

    def draw_scales(self, key: Array, latent: Array, precision: Array) -> Array:
        df = jnp.asarray(self.df, latent.dtype)
        distance = (latent * (precision @ latent)).sum(0)
        draws = jax.random.gamma(key, (df + len(latent)) / 2, distance.shape, latent.dtype)
        return jnp.sqrt(2 * draws / (df + distance))

    def prepare(self) -> Any:
        half = jnp.asarray(self.df) / 2
        return jnp.linalg.cholesky(self.corr) * jnp.sqrt(half), log_gamma_table(half)

    def from_noise(self, prepared: Any, key: Array, noise: Callable[[Array], Array]) -> Array:
        factor, table = prepared
        scale_key, cell_key = jax.random.split(key)
        draws = noise(cell_key)
        log_gamma = log_gamma_from_normal(table, normals(scale_key, draws.shape[1:], draws.dtype))
        return correlate(factor, draws) * jnp.exp(-log_gamma / 2)[None]

    def attenuation(self) -> Array:
        # A score is close to the normal times its row's inverse scale, whose mean square is 1.
        return jnp.exp(2 * gamma.log_gamma_ratio(jnp.asarray(self.df) / 2, jnp.asarray(0.5)))
