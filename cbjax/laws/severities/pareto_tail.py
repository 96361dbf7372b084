"""The generalised Pareto law of an excess over a threshold, and the prior on its shape."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp

from cbjax.laws.severities.base import Sample, Severity, log_moments, pareto_index
from cbjax.numerics.logspace import expm1_ratio, log1p_ratio
from cbjax.numerics.pytree import Array, Numbers, as_floats, namespace
from cbjax.numerics.ranges import Above, Between, checked

# The prior of `tail_prior=True` is Beta(4, 3) on this range, whose upper end keeps the mean finite.
PRIOR_SHAPES = Between(-0.5, 1.0)
_LOWER_POWER = 4 - 1
_UPPER_POWER = 3 - 1


class TailPrior(NamedTuple):
    """What a fit holds fixed for one risk, and the priors on its tail's shape."""

    threshold: Array
    least_scale: Array
    shape_mean: Array  # Of a normal prior
    shape_precision: Array
    beta: Array  # 1 where the beta prior applies too, and otherwise 0
    tilt: Array  # A slope that a replica adds to the log density
    fitted: Array  # The shape at which the fit ended

    def _gaps(self, shape: Array) -> tuple[Array, Array]:
        """To each end of the beta prior's range."""
        shape = namespace((shape, self.beta)).where(self.beta > 0, shape, 0.0)
        return shape - PRIOR_SHAPES.lower, PRIOR_SHAPES.upper - shape

    def penalty(self, shape: Array) -> Array:
        """Minus the log density of the priors, up to a constant. It is NaN out of range."""
        below, above = self._gaps(shape)
        of_beta = _LOWER_POWER * jnp.log(below) + _UPPER_POWER * jnp.log(above) + self.tilt * shape
        return self.shape_precision * (shape - self.shape_mean) ** 2 / 2 - self.beta * of_beta

    @property
    def _beta_precision(self) -> Array:
        below, above = self._gaps(self.fitted)
        return self.beta * (_LOWER_POWER / below**2 + _UPPER_POWER / above**2)

    @property
    def precision(self) -> Array:
        """The curvature of the penalty, at the fit."""
        return self.shape_precision + self._beta_precision

    def tilted(self, draws: Array) -> "TailPrior":
        """The prior of a replica, from standard normal draws.

        The fit has had the beta prior's pull already. So a replica gets a random one instead, with
        the variance that makes the replicas scatter as the posterior does.
        """
        below, above = self._gaps(self.fitted)
        pull = _LOWER_POWER / below - _UPPER_POWER / above
        return self._replace(tilt=draws * self._beta_precision**0.5 - pull)


class _Excess(NamedTuple):
    """The law at some excess."""

    log_survival: Array
    relative_scale: Array  # The local scale, which is 1 / hazard, over tail_scale


class ParetoTail(Severity):
    """The law of the excess of a large claim over its threshold.

    At an excess y the local scale is tail_scale + tail_shape * y, so a negative shape would end the
    law. Once that scale has fallen to the share `least_scale` of tail_scale, it falls no further,
    and the tail goes on as an exponential one.
    """

    name = "pareto tail"
    ranges: ClassVar = {"tail_shape": Above(-1.0, most=100), "tail_scale": Above()}
    _is_a_choice = False
    tail_shape: Array
    tail_scale: Array

    def __init__(self, tail_shape: Numbers, tail_scale: Numbers, least_scale: Numbers) -> None:
        super().__init__(tail_shape, tail_scale)
        self.least_scale = checked("least_scale", least_scale, 0.0, 1.0, closed=True)

    def _excess(self, x: Numbers) -> _Excess:
        """In units of tail_scale, the excess is a Pareto part and then an exponential part."""
        excess = as_floats(x) / self.tail_scale
        least = jnp.maximum(self.least_scale, 1e-12)
        # The Pareto part ends where the relative scale, 1 + shape * excess, has fallen to `least`.
        is_past_bend = self.tail_shape * excess < least - 1
        bend = (least - 1) / jnp.where(is_past_bend, self.tail_shape, -1.0)
        pareto_part = jnp.where(is_past_bend, bend, excess)
        growth = self.tail_shape * pareto_part
        # Short of the bend this is 0, but a gradient would add and take off 1 / least.
        exponential_part = jnp.where(is_past_bend, excess - bend, 0.0)
        log_survival = -pareto_part * log1p_ratio(growth) - exponential_part / least
        has_ended = is_past_bend & (self.least_scale == 0)
        return _Excess(jnp.where(has_ended, -jnp.inf, log_survival), 1 + growth)

    def log_density(self, x: Numbers) -> Array:
        """The log density at these excesses."""
        excess = self._excess(x)
        return excess.log_survival - jnp.log(self.tail_scale * excess.relative_scale)

    def log_survival(self, x: Numbers) -> Array:
        """The log survival at these excesses."""
        return self._excess(x).log_survival

    def inverse_survival(self, log_tail: Numbers) -> Array:
        """The excesses at these log survivals."""
        hazard = -as_floats(log_tail)
        least = jnp.maximum(self.least_scale, 1e-30)
        # The relative scale is exp(shape * hazard), until it has fallen to `least`.
        is_past_bend = self.tail_shape * hazard < jnp.log(least)
        bend = jnp.log(least) / jnp.where(is_past_bend, self.tail_shape, -1.0)
        pareto_hazard = jnp.where(is_past_bend, bend, hazard)
        pareto_part = pareto_hazard * expm1_ratio(self.tail_shape * pareto_hazard)
        return self.tail_scale * (pareto_part + least * (hazard - pareto_hazard))

    def tail_index(self) -> Array:
        """1 / tail_shape, or infinity if that shape is not positive."""
        return pareto_index(self.tail_shape)

    def kink(self) -> Array:
        """The log survival at which a light tail turns exponential, or -1 if it never does."""
        xp = namespace(self)
        bends = (self.tail_shape < 0) & (self.least_scale > 0) & (self.least_scale < 1)
        log_least = xp.log(xp.where(bends, self.least_scale, 1.0))
        return xp.where(bends, -log_least / xp.where(bends, self.tail_shape, 1.0), -1.0)

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        """A moderately heavy tail, with about this mean of the log excesses."""
        return cls.unchecked(
            tail_shape=jnp.full_like(centre, 0.2),
            tail_scale=jnp.exp(centre + 0.4),
            least_scale=jnp.zeros_like(centre),
        )

    @classmethod
    def fit(cls, sample: Sample, prior: object = None) -> tuple[Self, Array]:
        """Fit one risk's excesses, under the `TailPrior` that is given."""
        assert isinstance(prior, TailPrior)
        start = cls.initial(*log_moments(sample.claims)).replace(least_scale=prior.least_scale)
        law, optimum = start._most_likely(sample, lambda law: prior.penalty(law.tail_shape), 100)
        # Where a light tail bends, the peak is a ridge. Within a standard error will do.
        count = (sample.claims > 0).sum(dtype=sample.claims.dtype)
        return law, optimum.converged | (optimum.steepness < count**-0.5)
