"""A severity that assumes no family: ranks for the dependence, and a Pareto tail to simulate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.laws.severities.base import Sample, Severity
from cbjax.numerics import normal
from cbjax.numerics.pytree import Array, Numbers, as_floats, is_traced
from cbjax.numerics.ranges import checked

_KNOTS = 24


def _sorted_claims(claims: Array) -> Array:
    """The claims in increasing order, followed by infinity for each row without one."""
    return jnp.sort(jnp.where(claims > 0, claims, jnp.inf))


def _mid_rank_tails(claims: Array) -> Array:
    """Each claim's mid-rank from the top, over n + 1. A row without a claim gets 0.5."""
    values = jnp.where(claims > 0, claims, jnp.inf)
    ordered = _sorted_claims(claims)
    count = (claims > 0).sum(dtype=claims.dtype)
    smaller = jnp.searchsorted(ordered, values, side="left")
    not_larger = jnp.searchsorted(ordered, values, side="right")
    tails = 1 - (smaller + not_larger + 1).astype(claims.dtype) / (2 * count + 2)
    return jnp.where(claims > 0, tails, 0.5)


def _line(x: Array, xs: Array, ys: Array) -> Array:
    return jnp.interp(x, xs, ys, left="extrapolate", right="extrapolate")


class Empirical(Severity):
    """A smoothed quantile curve with a Pareto tail, for claims that follow no family.

    Log claims are piecewise linear in the normal score up to the last knot, and the tail is Pareto
    beyond it. A fit takes Hill's shape from the largest sqrt(n) claims. Its knots are not claims.

    Args:
        scores: The knots' normal scores, increasing, of shape (knots,) or (d, knots).
        log_claims: The log amounts at those knots, increasing, of the same shape.
        tail_shape: The reciprocal of the tail index, above 0: a scalar, or of shape (d,).

    Examples:
        >>> import cbjax as cb
        >>> law = cb.Empirical(scores=[-1, 0, 1], log_claims=[2, 3, 5], tail_shape=0.5)
        >>> float(law.tail_index())
        2.0
    """

    name = "empirical"
    parametric = smooth = False

    def __init__(self, scores: Numbers, log_claims: Numbers, tail_shape: Numbers) -> None:
        self.scores = checked("Empirical scores", scores)
        self.log_claims = checked("Empirical log_claims", log_claims)
        self.tail_shape = checked("Empirical tail_shape", tail_shape, 0)
        shape = self.scores.shape
        if shape != self.log_claims.shape or shape[:-1] != self.tail_shape.shape or not shape:
            raise DataError(
                "Empirical needs as many scores as log_claims, and one tail_shape a risk."
            )
        if not is_traced(self) and (np.diff([self.scores, self.log_claims]) <= 0).any():
            raise DataError("Empirical scores and log_claims must increase. Sort them.")

    def _elementwise(self, function: Callable[..., Array], x: Numbers) -> Array:
        x = as_floats(x)
        if self.tail_shape.ndim:  # One law a risk, along the last axis of x
            function = jax.vmap(function, (0, 0, 0, -1), -1)
            x = jnp.broadcast_to(x, (*x.shape[:-1], len(self.tail_shape)))
        return function(self.scores, self.log_claims, self.tail_shape, x)

    def log_survival(self, x: Numbers) -> Array:
        # The log survival, along the curve and then the Pareto tail.

        def one(scores: Array, logs: Array, shape: Array, x: Array) -> Array:
            inside = jnp.log(x) < logs[-1]
            body = normal.log_cdf(-_line(jnp.where(inside, jnp.log(x), logs[-1]), logs, scores))
            return body - jnp.where(inside, 0.0, jnp.log(x) - logs[-1]) / shape

        return self._elementwise(one, x)

    def log_density(self, x: Numbers) -> Array:
        # The log density, by differentiating the survival function.
        x = as_floats(x)
        # The density is the survival times minus its elasticity, over x.
        log_tail, elasticity = jax.jvp(self.log_survival, (x,), (x,))
        return log_tail + jnp.log(-elasticity) - jnp.log(x)

    def inverse_survival(self, log_tail: Numbers) -> Array:
        # The quantiles, along the curve and then the Pareto tail.

        def one(scores: Array, logs: Array, shape: Array, log_tail: Array) -> Array:
            last = normal.log_cdf(-scores[-1])
            body = _line(normal.score(jnp.maximum(log_tail, last)), scores, logs)
            return jnp.exp(body + shape * jnp.maximum(last - log_tail, 0.0))

        return self._elementwise(one, log_tail)

    def tail_index(self) -> Array:
        return 1 / self.tail_shape

    def sample_log_survival(self, claims: Array) -> Array:
        """The fitted claims' log tail probabilities by mid-rank, of shape (rows,)."""
        return jnp.log(_mid_rank_tails(claims))

    def for_risks(self, dim: int) -> Self:
        """This severity with one curve for each of `dim` risks."""
        if self.tail_shape.shape not in ((), (dim,)):
            raise DataError(f"The Empirical severity is not for {dim} risks. Give one a risk.")
        if self.tail_shape.shape:
            return self
        return jax.tree.map(lambda leaf: leaf[None].repeat(dim, 0), self)

    @classmethod
    def fit(cls, sample: Sample, prior: object = None) -> tuple[Self, Array]:
        """Lay knots along the normal quantile plot of the log claims, and fit the tail beyond."""
        claims = sample.claims
        ordered = _sorted_claims(claims)
        is_claim = jnp.isfinite(ordered)
        count = is_claim.sum(dtype=claims.dtype)

        # The plot's points. Rows without a claim repeat the last point, and tied claims share a
        # score, so the curve through the distinct points strictly increases.
        largest = jnp.max(claims, where=claims > 0, initial=0.0)
        logs = jnp.log(jnp.where(is_claim, ordered, largest))
        claim_scores = normal.score(jnp.log(_mid_rank_tails(jnp.where(is_claim, ordered, 0.0))))
        lowest = claim_scores[0]
        highest = jnp.max(claim_scores, where=is_claim, initial=-jnp.inf)
        claim_scores = jnp.where(is_claim, claim_scores, highest)

        # The knots stop where sqrt(n) claims remain, but cover at least half the scores' range.
        tail_start = normal.score(jnp.log((jnp.sqrt(count) + 0.5) / (count + 1)))
        last = jnp.maximum(jnp.minimum(tail_start, highest), (lowest + highest) / 2)
        shares = (jnp.arange(_KNOTS, dtype=claims.dtype) + 0.7) / _KNOTS
        scores = lowest + (last - lowest) * shares
        knots = jnp.interp(scores, claim_scores, logs)

        # Hill's estimate is the mean excess of the log claims over the last knot.
        beyond = is_claim & (logs > knots[-1])
        shape = jnp.where(beyond, logs - knots[-1], 0.0).sum() / beyond.sum(dtype=claims.dtype)
        return cls.unchecked(scores=scores, log_claims=knots, tail_shape=shape), shape > 0
