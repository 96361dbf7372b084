"""The parametric severities. Formulas use r = x / scale."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from cbjax.model.severities.base import Sample, Severity, log_moments
from cbjax.numerics import gamma, normal
from cbjax.numerics.logspace import expm1_ratio, log, log1p_ratio, log_expm1
from cbjax.numerics.pytree import Array
from cbjax.numerics.ranges import Above, Range

_LOGISTIC_SPREAD = math.pi / math.sqrt(3)


def _log(x: Array) -> Array:
    return log(1.0 * jnp.asarray(x))


class LogNormal(Severity):
    """`LogNormal(mu, sigma)`: log X is normal with mean mu and standard deviation sigma."""

    name = "lognormal"
    ranges: ClassVar = {"mu": Range(), "sigma": Above()}
    mu: Array
    sigma: Array

    def log_density(self, x: Array) -> Array:
        return normal.log_pdf((_log(x) - self.mu) / self.sigma) - _log(x) - _log(self.sigma)

    def log_survival(self, x: Array) -> Array:
        return normal.log_cdf((self.mu - _log(x)) / self.sigma)

    def inverse_survival(self, log_tail: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * normal.score(1.0 * jnp.asarray(log_tail)))

    def filled(self, claims: Array) -> Array:
        return jnp.where(claims > 0, claims, 1.0)

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        return cls.unchecked(mu=centre, sigma=spread)

    @classmethod
    def fit(cls, sample: Sample, advice: Any = None) -> tuple[Self, Array]:
        if not sample.is_plain:
            return super().fit(sample)
        fitted = cls.initial(*log_moments(sample.claims))
        return fitted, fitted.sigma > 0


class _ShapeAndScale(Severity):
    ranges: ClassVar[dict[str, Range]] = {"shape": Above(), "scale": Above()}
    shape: Array
    scale: Array

    def _log_ratio(self, x: Array) -> Array:
        return _log(x) - _log(self.scale)


class Gamma(_ShapeAndScale):
    """`Gamma(shape, scale)`: density proportional to r^(shape - 1) e^-r."""

    name = "gamma"

    def log_density(self, x: Array) -> Array:
        return gamma.log_pdf_of_log(jnp.asarray(self.shape), self._log_ratio(x)) - _log(x)

    def log_survival(self, x: Array) -> Array:
        return gamma.log_tails(self.shape, self._log_ratio(x))[1]

    def inverse_survival(self, log_tail: Array) -> Array:
        return self.scale * jnp.exp(gamma.log_quantile(self.shape, log_tail))

    def filled(self, claims: Array) -> Array:
        return jnp.where(claims > 0, claims, jax.lax.stop_gradient(self.shape * self.scale))

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        shape = 1 / spread**2 + 0.5 / (1 + spread)
        return cls.unchecked(shape=shape, scale=jnp.exp(centre + 0.5 / shape) / shape)


class Weibull(_ShapeAndScale):
    """`Weibull(shape, scale)`: survival exp(-r^shape)."""

    name = "weibull"

    def log_density(self, x: Array) -> Array:
        power = self.shape * self._log_ratio(x)
        return _log(self.shape) - _log(x) + power - jnp.exp(power)

    def log_survival(self, x: Array) -> Array:
        return -jnp.exp(self.shape * self._log_ratio(x))

    def inverse_survival(self, log_tail: Array) -> Array:
        return self.scale * jnp.exp(_log(-log_tail) / self.shape)

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        return cls.unchecked(shape=1 / spread, scale=jnp.exp(centre + spread / 2))


class GeneralizedPareto(_ShapeAndScale):
    """`GeneralizedPareto(shape, scale)`: survival (1 + shape r)^(-1 / shape), for shape > -1.

    A negative shape bounds the claims at -scale / shape; zero gives the exponential law.
    """

    name = "gpd"
    ranges: ClassVar = {"shape": Above(-1.0, most=100), "scale": Above()}

    def log_density(self, x: Array) -> Array:
        return (1 + self.shape) * self.log_survival(x) - _log(self.scale)

    def log_survival(self, x: Array) -> Array:
        ratio = jnp.asarray(x) / self.scale
        possible = self.shape * ratio > -1
        growth = jnp.where(possible, self.shape * ratio, 0.0)
        return jnp.where(possible, -ratio * log1p_ratio(growth), -jnp.inf)

    def inverse_survival(self, log_tail: Array) -> Array:
        return -self.scale * log_tail * expm1_ratio(-self.shape * jnp.asarray(log_tail))

    def tail_index(self) -> Array:
        return 1 / jnp.maximum(self.shape, 0.0)

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        return cls.unchecked(shape=jnp.full_like(spread, 0.3), scale=jnp.exp(centre + 0.4))


class Burr(_ShapeAndScale):
    """`Burr(shape, power, scale)`: Burr's type XII, with survival (1 + r^shape)^-power."""

    name = "burr"
    # It tends to the Weibull law as the power grows, and to Pareto's as the shape does.
    ranges: ClassVar = {"shape": Above(most=200), "power": Above(most=200), "scale": Above()}
    power: Array

    def log_density(self, x: Array) -> Array:
        odds = self.shape * self._log_ratio(x)
        constant = _log(self.shape * self.power) - _log(x)
        return constant - jax.nn.softplus(-odds) - self.power * jax.nn.softplus(odds)

    def log_survival(self, x: Array) -> Array:
        return -self.power * jax.nn.softplus(self.shape * self._log_ratio(x))

    def inverse_survival(self, log_tail: Array) -> Array:
        return self.scale * jnp.exp(log_expm1(-jnp.asarray(log_tail) / self.power) / self.shape)

    def tail_index(self) -> Array:
        return self.shape * self.power

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        guess = {
            "shape": _LOGISTIC_SPREAD / spread,
            "power": jnp.ones_like(spread),
            "scale": jnp.exp(centre),
        }
        return cls.unchecked(**{name: guess[name] for name in cls.ranges})


class LogLogistic(Burr):
    """`LogLogistic(shape, scale)`: survival 1 / (1 + r^shape)."""

    name = "loglogistic"
    ranges: ClassVar = {"shape": Above(), "scale": Above()}
    power = 1.0  # type: ignore[assignment]
