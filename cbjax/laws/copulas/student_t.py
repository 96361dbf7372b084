"""The Student-t copula."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from cbjax.laws.copulas.base import Prepared, scalar
from cbjax.laws.copulas.elliptical import EllipticalCopula, correlate
from cbjax.numerics import gamma, mixtures, qmc, student_t
from cbjax.numerics.correlation import Correlation, checked_correlation
from cbjax.numerics.logspace import log1mexp
from cbjax.numerics.pytree import Array, Numbers, Scalar
from cbjax.numerics.random import log_gamma_from_normal, log_gamma_table, normals
from cbjax.numerics.ranges import Closed, Range, checked


class StudentTCopula(EllipticalCopula):
    """The copula of a Student-t vector, in which large claims cluster.

    Given k values at squared distance Q, the others are t with df + k degrees of freedom, and
    their variances grow by (df + Q) / (df + k).

    Args:
        corr: A positive definite correlation matrix, of shape (d, d).
        df: The degrees of freedom, from 1 up. The fewer, the stronger the tail dependence.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> copula = cb.StudentTCopula([[1.0, 0.5], [0.5, 1.0]], df=4)
        >>> both = jnp.array([True, True])
        >>> log_c = copula.log_partial(jnp.log(jnp.array([0.5, 0.5])), ~both, both)
        >>> round(float(jnp.exp(log_c)), 3)  # C(0.5, 0.5)
        0.333
    """

    name = "student_t"

    def __init__(self, corr: Numbers, df: Scalar) -> None:
        self.corr = checked_correlation(corr)
        self.df = checked("df", scalar("df", df), 1.0, closed=True)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {"corr": Correlation(), "df": Closed(1.0, 1000.0, reciprocal=True)}

    @classmethod
    def initial(cls, corr: Array) -> Self:
        return cls.unchecked(corr=corr, df=jnp.asarray(10.0, corr.dtype))

    def quantile_expansion(self) -> Array:
        """The coefficients of the t quantile as a function of the normal score."""
        return student_t.quantile_expansion(jnp.asarray(self.df))

    def from_normal(self, z: Array, expansion: Array | None = None) -> Array:
        """The t quantile at the level of the normal score z."""
        return student_t.from_normal(self.df, z, expansion)

    def from_latent(self, latent: Array) -> Array:
        """The log of P(T > latent)."""
        return student_t.log_cdf(jnp.asarray(self.df), -latent)

    def log_radial(self, distance: Array, count: Array) -> Array:
        """The log density of a standard t vector in `count` dimensions."""
        return student_t.log_radial(jnp.asarray(self.df), distance, count)

    def _variance_factor(self, distance: Array, count: Array) -> Array:
        return (self.df + distance) / (self.df + count)

    def log_conditional_cdf(
        self, upper: Array, corr: Array, distance: Array, count: Array, likely: bool = False
    ) -> Array:
        """A t orthant, with `count` more degrees of freedom and grown variances."""
        scale = jnp.sqrt(self._variance_factor(distance, count))
        return mixtures.log_t_cdf(self.df + count, upper / scale[None], corr, likely)

    def log_cdf2(self, first: Array, second: Array, rho: Array) -> Array:
        """The bivariate t log cdf."""
        return student_t.log_cdf2(self.df, first, second, rho)

    def log_scales(self, log_point: Array, distance: Array, count: Array) -> tuple[Array, Array]:
        """Given the active scores, the squared inverse scale is a multiple of a gamma variable V.

        log(V / shape) is importance-sampled from a logistic law of about its width. That needs no
        gamma quantile, and is smooth in df.
        """
        shape = (self.df + count) / 2
        log_complement = log1mexp(log_point)
        width = 0.65 / jnp.sqrt(shape) + 0.7 / shape
        offset = width * (log_point - log_complement)
        # At the level p, the logistic density is in proportion to p (1 - p).
        log_weights = (
            gamma.log_pdf_of_log(shape, jnp.log(shape) + offset) - log_point - log_complement
        )
        log_scales = (offset - jnp.log(self._variance_factor(distance, count))) / 2
        return log_scales, log_weights - qmc.log_mean(log_weights)

    def draw_scales(self, key: Array, latent: Array, precision: Array) -> Array:
        """Given a column at distance Q, the squared inverse scale is chi^2(df + d) / (df + Q)."""
        df = jnp.asarray(self.df, latent.dtype)
        distance = (latent * (precision @ latent)).sum(0)
        draws = jax.random.gamma(key, (df + len(latent)) / 2, distance.shape, latent.dtype)
        return jnp.sqrt(2 * draws / (df + distance))

    def prepare(self) -> Prepared:
        """The scaled Cholesky factor, and a table for gamma draws of shape df / 2."""
        half = jnp.asarray(self.df) / 2
        return jnp.linalg.cholesky(self.corr) * jnp.sqrt(half), log_gamma_table(half)

    def factor(self, prepared: Prepared) -> Array:
        """The Cholesky factor times sqrt(df / 2)."""
        factor, _ = prepared
        return factor

    def from_noise(self, prepared: Prepared, key: Array, noise: Callable[[Array], Array]) -> Array:
        """Correlated normals, over the square root of one gamma draw for each row."""
        factor, table = prepared
        scale_key, cell_key = jax.random.split(key)
        draws = noise(cell_key)
        log_gamma = log_gamma_from_normal(table, normals(scale_key, draws.shape[1:], draws.dtype))
        return correlate(factor, draws) * jnp.exp(-log_gamma / 2)[None]

    def attenuation(self) -> Array:
        """The squared mean of a row's inverse scale."""
        # A score is close to the normal times its row's inverse scale, whose mean square is 1.
        return jnp.exp(2 * gamma.log_gamma_ratio(jnp.asarray(self.df) / 2, jnp.asarray(0.5)))
