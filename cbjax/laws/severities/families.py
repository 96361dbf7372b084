"""The parametric severities. Formulas use r = x / scale."""

from __future__ import annotations

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.laws.severities.base import Sample, Severity, log_moments, pareto_index
from cbjax.laws.severities.pareto_tail import TailPrior
from cbjax.numerics import gamma, normal
from cbjax.numerics.logspace import expm1_ratio, log1p_ratio, log_expm1, quick_log
from cbjax.numerics.pytree import Array, Numbers, as_floats
from cbjax.numerics.ranges import Above, Range

_LOGISTIC_SPREAD = math.pi / math.sqrt(3)  # The standard deviation of the logistic law


def _log(x: Numbers) -> Array:
    return quick_log(as_floats(x))


class LogNormal(Severity):
    """The law of a claim whose logarithm is normal.

    Each parameter is a scalar, or has one entry per risk.

    Args:
        mu: The mean of log X.
        sigma: The standard deviation of log X, above 0.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> law = cb.LogNormal(mu=0.0, sigma=1.0)
        >>> round(float(jnp.exp(law.log_survival(1))), 3)  # P(X > 1)
        0.5
    """

    name = "lognormal"
    ranges: ClassVar = {"mu": Range(), "sigma": Above()}
    mu: Array
    sigma: Array

    def __init__(self, mu: Numbers, sigma: Numbers) -> None:
        super().__init__(mu=mu, sigma=sigma)

    def log_density(self, x: Numbers) -> Array:
        # The log of pdf((log x - mu) / sigma) / (sigma x), for the standard normal pdf.
        return normal.log_pdf((_log(x) - self.mu) / self.sigma) - _log(x) - _log(self.sigma)

    def log_survival(self, x: Numbers) -> Array:
        # The log of P(Z > (log x - mu) / sigma), for a standard normal Z.
        return normal.log_cdf((self.mu - _log(x)) / self.sigma)

    def inverse_survival(self, log_tail: Numbers) -> Array:
        # exp(mu + sigma z), for the normal score z of the tail probability.
        return jnp.exp(self.mu + self.sigma * normal.score(as_floats(log_tail)))

    def filled(self, claims: Array) -> Array:
        """The claims, with 1 wherever there is none."""
        return jnp.where(claims > 0, claims, 1.0)

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        # Match the moments of the log claims, which is the maximum-likelihood fit.
        return cls.unchecked(mu=centre, sigma=spread)

    @classmethod
    def fit(cls, sample: Sample, prior: object = None) -> tuple[Self, Array]:
        """In closed form, unless there are limits or floors."""
        if not sample.is_plain:
            return super().fit(sample)
        fitted = cls.initial(*log_moments(sample.claims))
        return fitted, fitted.sigma > 0


class _ShapeAndScale(Severity):
    ranges: ClassVar[dict[str, Range]] = {"shape": Above(), "scale": Above()}
    shape: Array
    scale: Array

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        super().__init__(shape=shape, scale=scale)

    def _log_ratio(self, x: Numbers) -> Array:
        return _log(x) - _log(self.scale)


class Gamma(_ShapeAndScale):
    """The gamma law, with mean shape * scale.

    Each parameter is a scalar, or has one entry per risk. Below, r = x / scale.

    Args:
        shape: The shape, above 0. At 1 the law is exponential.
        scale: The scale, above 0, in the claims' currency.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> law = cb.Gamma(shape=2.0, scale=10.0)
        >>> round(float(jnp.exp(law.log_survival(10))), 3)  # P(X > 10)
        0.736
    """

    name = "gamma"

    def log_density(self, x: Numbers) -> Array:
        # The log of r^shape e^-r / (Gamma(shape) x).
        return gamma.log_pdf_of_log(jnp.asarray(self.shape), self._log_ratio(x)) - _log(x)

    def log_survival(self, x: Numbers) -> Array:
        # The log of the regularised upper incomplete gamma function at r.
        return gamma.log_tails(self.shape, self._log_ratio(x)).above

    def inverse_survival(self, log_tail: Numbers) -> Array:
        # The quantiles, by Newton's method.
        return self.scale * jnp.exp(gamma.log_quantile(self.shape, as_floats(log_tail)))

    def _log_recorded_by_scipy(self, amounts: np.ndarray) -> np.ndarray:
        return gamma.host_log_tail(self.shape[:, None], amounts / self.scale[:, None])

    def _inverse_survival_by_scipy(self, log_tail: np.ndarray) -> Array:
        return self.scale[:, None] * gamma.host_quantile(self.shape[:, None], log_tail)

    def filled(self, claims: Array) -> Array:
        """The claims, with the mean wherever there is none."""
        return jnp.where(claims > 0, claims, jax.lax.stop_gradient(self.shape * self.scale))

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        # Match the moments of the log claims roughly.
        shape = 1 / spread**2 + 0.5 / (1 + spread)
        return cls.unchecked(shape=shape, scale=jnp.exp(centre + 0.5 / shape) / shape)

    @classmethod
    def fit(cls, sample: Sample, prior: object = None) -> tuple[Self, Array]:
        # Without limits and floors, the mean and the mean log say all that the claims do.
        if not sample.is_plain:
            return super().fit(sample, prior)
        centre, _ = log_moments(sample.claims)
        mean = jnp.mean(sample.claims, where=sample.claims > 0)
        gap = jnp.log(mean) - centre
        least = 1e3 * jnp.finfo(gap.dtype).eps  # Claims that are all alike have no peak.
        shape = gamma.most_likely_shape(jnp.maximum(gap, least))
        return cls.unchecked(shape=shape, scale=mean / shape), gap > least


class Weibull(_ShapeAndScale):
    """Weibull's law, with survival exp(-r^shape).

    Each parameter is a scalar, or has one entry per risk. Here, r = x / scale.

    Args:
        shape: The shape, above 0. Below 1 the tail is heavier than an exponential one.
        scale: The scale, above 0, in the claims' currency.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> law = cb.Weibull(shape=0.5, scale=10.0)
        >>> round(float(jnp.exp(law.log_survival(40))), 3)  # P(X > 40)
        0.135
    """

    name = "weibull"

    def log_density(self, x: Numbers) -> Array:
        # The log of shape r^shape exp(-r^shape) / x.
        log_power = self.shape * self._log_ratio(x)
        return _log(self.shape) - _log(x) + log_power - jnp.exp(log_power)

    def log_survival(self, x: Numbers) -> Array:
        # The log of exp(-r^shape).
        return -jnp.exp(self.shape * self._log_ratio(x))

    def inverse_survival(self, log_tail: Numbers) -> Array:
        # scale (-log_tail)^(1 / shape).
        return self.scale * jnp.exp(jnp.log(-as_floats(log_tail)) / self.shape)

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        # Match the moments of the log claims roughly.
        return cls.unchecked(shape=1 / spread, scale=jnp.exp(centre + spread / 2))


class GeneralizedPareto(_ShapeAndScale):
    """The generalised Pareto law, with survival (1 + shape r)^(-1 / shape).

    Each parameter is a scalar, or has one entry per risk. Here, r = x / scale.

    Args:
        shape: The shape, above -1. A positive one gives a power tail, 0 gives the exponential
            law, and a negative one bounds the claims at -scale / shape.
        scale: The scale, above 0, in the claims' currency.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> law = cb.GeneralizedPareto(shape=0.5, scale=10.0)
        >>> round(float(jnp.exp(law.log_survival(20))), 3)  # P(X > 20)
        0.25
        >>> float(law.tail_index())
        2.0
    """

    name = "gpd"
    ranges: ClassVar = {"shape": Above(-1.0, most=100), "scale": Above()}

    def log_density(self, x: Numbers) -> Array:
        # The log of (1 + shape r)^(-1 / shape - 1) / scale.
        return (1 + self.shape) * self.log_survival(x) - _log(self.scale)

    def log_survival(self, x: Numbers) -> Array:
        # The log of (1 + shape r)^(-1 / shape).
        ratio = jnp.asarray(x) / self.scale
        possible = self.shape * ratio > -1
        growth = jnp.where(possible, self.shape * ratio, 0.0)
        return jnp.where(possible, -ratio * log1p_ratio(growth), -jnp.inf)

    def inverse_survival(self, log_tail: Numbers) -> Array:
        # scale (tail^-shape - 1) / shape.
        log_tail = as_floats(log_tail)
        return -self.scale * log_tail * expm1_ratio(-self.shape * log_tail)

    def tail_index(self) -> Array:
        return pareto_index(self.shape)

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        # Take a moderately heavy tail, and match the mean of the log claims roughly.
        return cls.unchecked(shape=jnp.full_like(spread, 0.3), scale=jnp.exp(centre + 0.4))

    @classmethod
    def fit(cls, sample: Sample, prior: object = None) -> tuple[Self, Array]:
        """By maximum likelihood, or under a `TailPrior`."""
        if not isinstance(prior, TailPrior):
            return super().fit(sample)
        start = cls.initial(*log_moments(sample.claims))
        law, optimum = start._most_likely(sample, lambda law: prior.penalty(law.shape))
        return law, optimum.converged


class Burr(_ShapeAndScale):
    """Burr's law of type XII, with survival (1 + r^shape)^-power.

    Each parameter is a scalar, or has one entry per risk. Here, r = x / scale.

    Args:
        shape: The inner exponent, above 0, which governs the small claims.
        power: The outer exponent, above 0. The tail index is shape * power.
        scale: The scale, above 0, in the claims' currency.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> law = cb.Burr(shape=2.0, power=3.0, scale=10.0)
        >>> round(float(jnp.exp(law.log_survival(10))), 3)  # P(X > 10)
        0.125
    """

    name = "burr"
    # It tends to the Weibull law as the power grows, and to Pareto's as the shape does.
    ranges: ClassVar = {"shape": Above(most=200), "power": Above(most=200), "scale": Above()}
    power: Array

    def __init__(self, shape: Numbers, power: Numbers, scale: Numbers) -> None:
        Severity.__init__(self, shape=shape, power=power, scale=scale)

    def log_density(self, x: Numbers) -> Array:
        # The log of shape power r^shape (1 + r^shape)^(-power - 1) / x.
        log_odds = self.shape * self._log_ratio(x)
        constant = _log(self.shape * self.power) - _log(x)
        return constant - jax.nn.softplus(-log_odds) - self.power * jax.nn.softplus(log_odds)

    def log_survival(self, x: Numbers) -> Array:
        # The log of (1 + r^shape)^-power.
        return -self.power * jax.nn.softplus(self.shape * self._log_ratio(x))

    def inverse_survival(self, log_tail: Numbers) -> Array:
        # scale (tail^(-1 / power) - 1)^(1 / shape).
        return self.scale * jnp.exp(log_expm1(-jnp.asarray(log_tail) / self.power) / self.shape)

    def tail_index(self) -> Array:
        return self.shape * self.power

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        # Take the log-logistic law with these moments of the log claims.
        guess = {
            "shape": _LOGISTIC_SPREAD / spread,
            "power": jnp.ones_like(spread),
            "scale": jnp.exp(centre),
        }
        return cls.unchecked(**{name: guess[name] for name in cls.ranges})


class LogLogistic(Burr):
    """The log-logistic law, with survival 1 / (1 + r^shape).

    Each parameter is a scalar, or has one entry per risk. Here, r = x / scale.

    Args:
        shape: The shape, above 0, which is also the tail index.
        scale: The median, above 0.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> law = cb.LogLogistic(shape=2.0, scale=10.0)
        >>> round(float(jnp.exp(law.log_survival(30))), 3)  # P(X > 30)
        0.1
    """

    name = "loglogistic"
    ranges: ClassVar = {"shape": Above(), "scale": Above()}
    power = 1.0  # type: ignore[assignment]

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        Severity.__init__(self, shape=shape, scale=scale)
