"""A body up to a threshold, and a generalised Pareto tail above it."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from cbjax.errors import DataError
from cbjax.model.severities.base import Sample, Severity, log_moments
from cbjax.model.severities.families import LogNormal
from cbjax.numerics import normal
from cbjax.numerics.logspace import expm1_ratio, log, log1mexp, log1p, log1p_ratio
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array, Numbers, Wrapper, is_traced
from cbjax.numerics.ranges import PROBABILITY, Above, Range, checked

_TAIL: dict[str, Range] = {
    "tail_share": PROBABILITY,
    "tail_shape": Above(-1.0, most=100),
    "tail_scale": Above(),
}
_FIXED = ("threshold", "lower", "least_scale")


class TailAdvice(NamedTuple):
    """What a fit holds fixed for one risk, and a normal prior on its tail's shape."""

    threshold: Array
    least_scale: Array
    shape_mean: Array
    shape_precision: Array


class Spliced(Wrapper, Severity):
    """`Spliced(body, threshold, tail_share, tail_shape, tail_scale)`.

    With probability `tail_share` a claim is the threshold plus a generalised Pareto excess.
    Otherwise it follows `body`, given that it lies between `lower` and the threshold.

    At an excess y the tail's local scale is tail_scale + tail_shape * y, so a negative shape ends
    the law. With `least_scale`, that scale stops falling at this share of tail_scale, and the tail
    goes on as an exponential one.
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
        return self.body.ranges | _TAIL

    def for_risks(self, dim: int) -> Self:
        return self.spread_over(dim, [*self.ranges, *_FIXED])

    def rescaled_anchors(self, factor: Array) -> Self:
        return self.replace(threshold=self.threshold * factor, lower=self.lower * factor)

    def kink(self) -> Array:
        return log(self.tail_share)

    def tail_index(self) -> Array:
        return 1 / jnp.maximum(self.tail_shape, 0.0)

    def filled(self, claims: Array) -> Array:
        return jnp.where(claims > 0, claims, jax.lax.stop_gradient(self.threshold))

    def _body_span(self) -> tuple[Array, Array]:
        """The body's own log survival at the threshold, and its log mass from `lower` to there."""
        start = self.body.log_recorded(jnp.asarray(self.lower))
        end = self.body.log_survival(self.threshold)
        return end, start + log1mexp(end - start)

    def _tail(self, x: Array) -> tuple[Array, Array]:
        """Log survival of the excess, and the local scale over tail_scale."""
        ratio = jnp.maximum(x - self.threshold, 0.0) / self.tail_scale
        least = jnp.maximum(self.least_scale, 1e-12)
        bent = self.tail_shape * ratio < least - 1
        curved = jnp.where(bent, (least - 1) / jnp.where(bent, self.tail_shape, -1.0), ratio)
        growth = self.tail_shape * curved
        log_survival = -curved * log1p_ratio(growth) - (ratio - curved) / least
        return jnp.where(bent & (self.least_scale == 0), -jnp.inf, log_survival), 1 + growth

    def _log_tail_density(self, x: Array) -> Array:
        log_survival, local = self._tail(x)
        return log(self.tail_share) + log_survival - log(self.tail_scale * local)

    def log_density(self, x: Array) -> Array:
        x = 1.0 * jnp.asarray(x)
        body = self.body.log_density(jnp.minimum(x, self.threshold)) - self._body_span()[1]
        body = jnp.where(x < self.lower, -jnp.inf, body + log1p(-self.tail_share))
        return jnp.where(x > self.threshold, self._log_tail_density(x), body)

    def log_survival(self, x: Array) -> Array:
        x = 1.0 * jnp.asarray(x)
        end, log_mass = self._body_span()
        own = self.body.log_survival(jnp.clip(x, self.lower, self.threshold))
        start = jnp.logaddexp(end, log_mass)
        below = -jnp.expm1(own - start) * jnp.exp(start - log_mass)
        body = log1p(-(1 - self.tail_share) * below)
        return jnp.where(x > self.threshold, log(self.tail_share) + self._tail(x)[0], body)

    def inverse_survival(self, log_tail: Array) -> Array:
        log_tail = 1.0 * jnp.asarray(log_tail)
        end, log_mass = self._body_span()
        start = jnp.logaddexp(end, log_mass)
        below = -jnp.expm1(jnp.maximum(log_tail, self.kink())) / (1 - self.tail_share)
        share = jnp.minimum(below * jnp.exp(log_mass - start), 1 - jnp.finfo(below.dtype).eps)
        body = self.body.inverse_survival(start + log1p(-share))

        depth = jnp.maximum(self.kink() - log_tail, 0.0)
        least = jnp.maximum(self.least_scale, 1e-30)
        bent = self.tail_shape * depth < log(least)
        curved = jnp.where(bent, log(least) / jnp.where(bent, self.tail_shape, -1.0), depth)
        excess = curved * expm1_ratio(self.tail_shape * curved) + least * (depth - curved)
        return jnp.where(depth > 0, self.threshold + self.tail_scale * excess, body)

    @classmethod
    def fit(cls, sample: Sample, advice: Any = None) -> tuple[Self, Array]:
        """A lognormal body and the tail together, at the advice's threshold."""
        claims = sample.claims
        threshold = advice.threshold
        in_tail = claims > threshold
        count = (claims > 0).sum(dtype=claims.dtype)
        in_body = sample.exact & ~in_tail
        centre, spread = log_moments(jnp.where(in_body, claims, 0.0))
        tail_count, body_count = (part.sum(dtype=claims.dtype) for part in (in_tail, in_body))
        excesses = jnp.where(in_tail, claims - threshold, 0.0)
        lower = jnp.zeros_like(threshold)
        if sample.floor is not None:
            lower = jnp.where(claims > 0, sample.floor, jnp.inf).min()
        start = cls.unchecked(
            body=LogNormal.initial(centre, spread),
            threshold=threshold,
            tail_share=tail_count / count,
            tail_shape=jnp.full_like(centre, 0.2),
            tail_scale=jnp.exp(log_moments(excesses)[0] + 0.4),
            lower=lower,
            least_scale=advice.least_scale,
        )

        def log_likelihood(law: Spliced) -> Array:
            if not sample.is_plain:
                return law.log_likelihood(sample).sum()
            # The body's claims matter only through their mean and spread.
            distance = ((centre - law.mu) ** 2 + spread**2) / law.sigma**2
            each = -distance / 2 - log(law.sigma) - centre - normal.LOG_ROOT_2PI
            body = body_count * (each - law._body_span()[1] + log1p(-law.tail_share))
            return body + jnp.where(in_tail, law._log_tail_density(law.filled(claims)), 0.0).sum()

        # Steps are in about equal standard errors, whatever the currency.
        first = start.unconstrained()
        body_step = jnp.sqrt(count / body_count)
        tail_step = jnp.sqrt(count / tail_count)
        steps = jnp.stack([spread * body_step, body_step, tail_step / 2, tail_step, tail_step])
        unit = centre * sample.exact.sum(dtype=claims.dtype)

        def objective(free: Array) -> Array:
            law = start.constrained(first + steps * free)
            prior = advice.shape_precision * (law.tail_shape - advice.shape_mean) ** 2 / 2
            # A body that is a power law would send mu and sigma off to infinity together.
            runaway = jnp.maximum(log(law.sigma / spread) - 2, 0.0) ** 2
            return (log_likelihood(law) + unit - prior - runaway) / count

        optimum = maximise(objective, jnp.zeros_like(first), most_evaluations=100)
        # Where a light tail bends, the peak is a ridge. Within a standard error will do.
        arrived = optimum.converged | (optimum.steepness < count**-0.5)
        return start.constrained(first + steps * optimum.point), arrived
