"""A severity that assumes no family: ranks for the dependence, and a Pareto tail to simulate."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.model.severities.base import Sample, Severity
from cbjax.numerics import normal
from cbjax.numerics.logspace import log
from cbjax.numerics.pytree import Array, Numbers, is_traced
from cbjax.numerics.ranges import checked

_KNOTS = 24


def _mid_rank_tails(claims: Array) -> tuple[Array, Array]:
    """The sorted claims, blanks last, and each claim's mid-rank from the top over n + 1."""
    values = jnp.where(claims > 0, claims, jnp.inf)
    ordered = jnp.sort(values)
    count = (claims > 0).sum(dtype=claims.dtype)
    below, through = (jnp.searchsorted(ordered, values, side=side) for side in ("left", "right"))
    tails = 1 - (below + through + 1).astype(claims.dtype) / (2 * count + 2)
    return ordered, jnp.where(claims > 0, tails, 0.5)


def _line(x: Array, xs: Array, ys: Array) -> Array:
    return jnp.interp(x, xs, ys, left="extrapolate", right="extrapolate")


class Empirical(Severity):
    """`Empirical(scores, log_claims, tail_shape)`: a smoothed quantile curve.

    Log claims are piecewise linear in the normal score up to the last knot. Beyond it the tail
    is Pareto, with Hill's shape from the largest sqrt(n) claims. The knots are not claims.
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

    def _elementwise(self, function: Callable[..., Array], x: Array) -> Array:
        x = 1.0 * jnp.asarray(x)
        if self.tail_shape.ndim:  # One law a risk, along the last axis of x
            function = jax.vmap(function, (0, 0, 0, -1), -1)
            x = jnp.broadcast_to(x, (*x.shape[:-1], len(self.tail_shape)))
        return function(self.scores, self.log_claims, self.tail_shape, x)

    def log_survival(self, x: Array) -> Array:
        def one(scores: Array, logs: Array, shape: Array, x: Array) -> Array:
            inside = log(x) < logs[-1]
            body = normal.log_cdf(-_line(jnp.where(inside, log(x), logs[-1]), logs, scores))
            return body - jnp.where(inside, 0.0, log(x) - logs[-1]) / shape

        return self._elementwise(one, x)

    def log_density(self, x: Array) -> Array:
        x = 1.0 * jnp.asarray(x)
        log_tail, slope = jax.jvp(self.log_survival, (x,), (x,))
        return log_tail + log(-slope) - log(x)

    def inverse_survival(self, log_tail: Array) -> Array:
        def one(scores: Array, logs: Array, shape: Array, log_tail: Array) -> Array:
            last = normal.log_cdf(-scores[-1])
            body = _line(normal.score(jnp.maximum(log_tail, last)), scores, logs)
            return jnp.exp(body + shape * jnp.maximum(last - log_tail, 0.0))

        return self._elementwise(one, log_tail)

    def tail_index(self) -> Array:
        return 1 / self.tail_shape

    def sample_log_survival(self, claims: Array) -> Array:
        return log(_mid_rank_tails(claims)[1])

    def for_risks(self, dim: int) -> Self:
        if self.tail_shape.shape not in ((), (dim,)):
            raise DataError(f"The Empirical severity is not for {dim} risks. Give one a risk.")
        if self.tail_shape.shape:
            return self
        return jax.tree.map(lambda leaf: leaf[None].repeat(dim, 0), self)

    @classmethod
    def fit(cls, sample: Sample, advice: Any = None) -> tuple[Self, Array]:
        claims = sample.claims
        ordered, _ = _mid_rank_tails(claims)
        active = jnp.isfinite(ordered)
        count = active.sum(dtype=claims.dtype)
        logs = log(jnp.where(active, ordered, jnp.max(claims, where=claims > 0, initial=0.0)))
        # Tied claims share a score, so the curve through the distinct ones strictly increases.
        ranks = normal.score(log(_mid_rank_tails(jnp.where(active, ordered, 0.0))[1]))
        highest = jnp.max(ranks, where=active, initial=-jnp.inf)
        ranks = jnp.where(active, ranks, highest)
        last = jnp.minimum(normal.score(log((jnp.sqrt(count) + 0.5) / (count + 1))), highest)
        last = jnp.maximum(last, (ranks[0] + highest) / 2)
        shares = (jnp.arange(_KNOTS, dtype=claims.dtype) + 0.7) / _KNOTS
        scores = ranks[0] + (last - ranks[0]) * shares
        knots = jnp.interp(scores, ranks, logs)
        beyond = active & (logs > knots[-1])
        shape = jnp.where(beyond, logs - knots[-1], 0.0).sum() / beyond.sum(dtype=claims.dtype)
        return cls.unchecked(scores=scores, log_claims=knots, tail_shape=shape), shape > 0
