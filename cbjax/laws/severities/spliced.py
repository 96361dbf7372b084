"""A body up to a threshold, and a generalised Pareto tail above it."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from cbjax.errors import DataError
from cbjax.laws.severities.base import Sample, Severity, log_moments, pareto_index
from cbjax.laws.severities.families import LogNormal
from cbjax.laws.severities.pareto_tail import ParetoTail, TailPrior
from cbjax.numerics import normal
from cbjax.numerics.blocks import Members
from cbjax.numerics.logspace import log1mexp
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array, Numbers, Wrapper, as_floats, is_traced, namespace
from cbjax.numerics.ranges import PROBABILITY, Range, checked

_TAIL: dict[str, Range] = {"tail_share": PROBABILITY, **ParetoTail.ranges}
_FIXED = ("threshold", "lower", "least_scale")


class _Body(NamedTuple):
    """Where the body's own law is cut off."""

    log_survival_at_lower: Array
    log_mass: Array  # Between `lower` and the threshold


class Spliced(Wrapper, Severity):
    """A body up to a threshold, and a generalised Pareto tail above it.

    At an excess y the tail's local scale is tail_scale + tail_shape * y, so a negative shape would
    end the law. With `least_scale`, that scale stops falling, and the tail goes on as an
    exponential one. Each number is a scalar, or has one entry per risk.

    Args:
        body: The law of the claims below the threshold, such as `LogNormal(0, 1)`. It is cut
            off at `lower` and the threshold. Its parameters are attributes of this law too.
        threshold: The amount at which the tail starts, above 0.
        tail_share: The probability that a claim exceeds the threshold, between 0 and 1.
        tail_shape: The generalised Pareto shape of the excess, above -1.
        tail_scale: The generalised Pareto scale of the excess, above 0.
        lower: The smallest possible claim.
        least_scale: The share of `tail_scale`, from 0 to 1, below which the local scale never
            falls.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> law = cb.Spliced(cb.LogNormal(1, 1), 10, tail_share=0.1, tail_shape=0.5, tail_scale=5)
        >>> round(float(jnp.exp(law.log_survival(20))), 3)  # P(X > 20)
        0.025
    """

    name = "spliced"
    smooth = False
    wrapped = "body"

    def __init__(
        self,
        body: Severity,
        threshold: Numbers,
        tail_share: Numbers,
        tail_shape: Numbers,
        tail_scale: Numbers,
        *,
        lower: Numbers = 0.0,
        least_scale: Numbers = 0.0,
    ) -> None:
        if not isinstance(body, Severity) or not body.smooth or not body.ranges:
            raise DataError(f"body must be a family such as cb.LogNormal(0, 1), not {body!r}.")
        self.body = body
        self.threshold = checked("Spliced threshold", threshold, 0.0)
        self.tail_share = checked("Spliced tail_share", tail_share, 0.0, 1 - 1e-12)
        self.tail_shape = checked("Spliced tail_shape", tail_shape, -1.0)
        self.tail_scale = checked("Spliced tail_scale", tail_scale, 0.0)
        self.lower = checked("Spliced lower", lower, 0.0, closed=True)
        self.least_scale = checked("Spliced least_scale", least_scale, 0.0, 1.0, closed=True)
        if not is_traced(self) and (self.lower >= self.threshold).any():
            raise DataError("Spliced lower must be below the threshold.")

    @property
    def ranges(self) -> dict[str, Range]:  # type: ignore[override]
        """The ranges of the body's parameters, and then of the tail's."""
        return self.body.ranges | _TAIL

    def for_risks(self, dim: int) -> Self:
        """This severity with one entry per risk, for its fixed amounts too."""
        return self.spread_over(dim, [*self.ranges, *_FIXED])

    def rescaled_anchors(self, factor: Array) -> Self:
        """This law with its threshold and its smallest claim times `factor`."""
        return self.replace(threshold=self.threshold * factor, lower=self.lower * factor)

    def kink(self) -> Array:
        """The log survival at the threshold."""
        return namespace(self).log(self.tail_share)

    def tail_index(self) -> Array:
        return pareto_index(self.tail_shape)

    def filled(self, claims: Array) -> Array:
        """The claims, with the threshold wherever there is none."""
        return jnp.where(claims > 0, claims, jax.lax.stop_gradient(self.threshold))

    def _body(self) -> _Body:
        at_lower = self.body.log_recorded(jnp.asarray(self.lower))
        at_threshold = self.body.log_survival(self.threshold)
        log_mass = at_lower + log1mexp(at_threshold - at_lower)
        return _Body(jnp.logaddexp(at_threshold, log_mass), log_mass)

    @property
    def _tail(self) -> ParetoTail:
        fields = {name: getattr(self, name) for name in (*ParetoTail.ranges, "least_scale")}
        return ParetoTail.unchecked(**fields)

    def _log_tail_density(self, x: Array) -> Array:
        excess = jnp.maximum(x - self.threshold, 0.0)
        return jnp.log(self.tail_share) + self._tail.log_density(excess)

    def log_density(self, x: Numbers) -> Array:
        # The log density, which jumps at the threshold.
        x = as_floats(x)
        given_body = self.body.log_density(jnp.minimum(x, self.threshold)) - self._body().log_mass
        in_body = jnp.where(x < self.lower, -jnp.inf, given_body + jnp.log1p(-self.tail_share))
        return jnp.where(x > self.threshold, self._log_tail_density(x), in_body)

    def log_survival(self, x: Numbers) -> Array:
        # The log survival, which is log(tail_share) at the threshold.
        x = as_floats(x)
        at_lower, log_mass = self._body()
        at_x = self.body.log_survival(jnp.clip(x, self.lower, self.threshold))
        # P(X <= x | body) = (S(lower) - S(x)) / mass, for the body's own survival S.
        body_cdf = -jnp.expm1(at_x - at_lower) * jnp.exp(at_lower - log_mass)
        in_body = jnp.log1p(-(1 - self.tail_share) * body_cdf)
        excess = jnp.maximum(x - self.threshold, 0.0)
        in_tail = jnp.log(self.tail_share) + self._tail.log_survival(excess)
        return jnp.where(x > self.threshold, in_tail, in_body)

    def _body_quantile(self, log_tail: Array) -> Array:
        at_lower, log_mass = self._body()
        body_cdf = -jnp.expm1(jnp.maximum(log_tail, self.kink())) / (1 - self.tail_share)
        # Solve S(x) = S(lower) (1 - share), for the body's own survival S.
        share = body_cdf * jnp.exp(log_mass - at_lower)
        share = jnp.minimum(share, 1 - jnp.finfo(body_cdf.dtype).eps)
        return self.body.inverse_survival(at_lower + jnp.log1p(-share))

    def inverse_survival(self, log_tail: Numbers) -> Array:
        # The quantiles, from the body or the tail as the probability requires.
        log_tail = as_floats(log_tail)
        hazard = jnp.maximum(self.kink() - log_tail, 0.0)
        in_tail = self.threshold + self._tail.inverse_survival(-hazard)
        return jnp.where(hazard > 0, in_tail, self._body_quantile(log_tail))

    @classmethod
    def _starting_point(cls, sample: Sample, prior: TailPrior, body: LogNormal) -> Self:
        claims = sample.claims
        in_tail = claims > prior.threshold
        count = (claims > 0).sum(dtype=claims.dtype)
        mean_log_excess, _ = log_moments(jnp.where(in_tail, claims - prior.threshold, 0.0))
        lower = jnp.zeros_like(prior.threshold)
        if sample.floor is not None:
            lower = jnp.where(claims > 0, sample.floor, jnp.inf).min()
        return cls.unchecked(
            body=body,
            threshold=prior.threshold,
            tail_share=in_tail.sum(dtype=claims.dtype) / count,
            tail_shape=jnp.full_like(mean_log_excess, 0.2),
            tail_scale=jnp.exp(mean_log_excess + 0.4),
            lower=lower,
            least_scale=prior.least_scale,
        )

    @classmethod
    def fit(cls, sample: Sample, prior: object = None) -> tuple[Self, Array]:
        """Fit a lognormal body and the tail together, at the threshold that `prior` holds."""
        assert isinstance(prior, TailPrior)
        claims = sample.claims
        in_tail = claims > prior.threshold
        in_body = sample.exact & ~in_tail
        count = (claims > 0).sum(dtype=claims.dtype)
        tail_count = in_tail.sum(dtype=claims.dtype)
        body_count = in_body.sum(dtype=claims.dtype)
        centre, spread = log_moments(jnp.where(in_body, claims, 0.0))
        start = cls._starting_point(sample, prior, LogNormal.initial(centre, spread))

        dtype = claims.dtype
        tail = Members.of(in_tail)

        def of_tail(law: Spliced, rows: Array, is_real: Array) -> Array:
            amounts = jnp.where(is_real, jnp.asarray(claims)[rows], prior.threshold)
            return jnp.where(is_real, law._log_tail_density(amounts), 0.0).sum()

        def log_likelihood(law: Spliced) -> Array:
            if not sample.is_plain:
                return law.log_likelihood(sample).sum()
            # The body's claims matter only through the mean and spread of their logs.
            mean_square = ((centre - law.mu) ** 2 + spread**2) / law.sigma**2
            mean_log_density = -mean_square / 2 - jnp.log(law.sigma) - centre - normal.LOG_ROOT_2PI
            per_body_claim = mean_log_density - law._body().log_mass + jnp.log1p(-law.tail_share)
            return body_count * per_body_claim + tail.summed_with_gradient(of_tail, law, dtype)

        # The search measures mu, sigma and the tail's share, shape and scale from their starting
        # values, each in proportion to its standard error, whatever the currency.
        origin = start.unconstrained()
        body_step = jnp.sqrt(count / body_count)
        tail_step = jnp.sqrt(count / tail_count)
        steps = jnp.stack([spread * body_step, body_step, tail_step / 2, tail_step, tail_step])
        unit = centre * sample.exact.sum(dtype=claims.dtype)  # Removes the currency from the sum

        def objective(free: Array) -> Array:
            law = start.constrained(origin + steps * free)
            shape_penalty = prior.penalty(law.tail_shape)
            # A body that is a power law would send mu and sigma off to infinity together.
            runaway_penalty = jnp.maximum(jnp.log(law.sigma / spread) - 2, 0.0) ** 2
            return (log_likelihood(law) + unit - shape_penalty - runaway_penalty) / count

        optimum = maximise(objective, jnp.zeros_like(origin), most_evaluations=100)
        # Where a light tail bends, the peak is a ridge. Within a standard error will do.
        arrived = optimum.converged | (optimum.steepness < count**-0.5)
        return start.constrained(origin + steps * optimum.point), arrived
