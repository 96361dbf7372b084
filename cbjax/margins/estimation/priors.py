"""What the data settle once for the margins, and every refit then holds fixed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from cbjax.laws.severities.pareto_tail import TailPrior
from cbjax.numerics.pytree import Array, namespace
from cbjax.numerics.random import folded, normals


class CoefficientPrior(NamedTuple):
    """Independent normal laws for coefficients, (d, terms) each. A precision of 0 is no prior."""

    mean: Array
    precision: Array
    used: Array  # Which terms each risk's formula has


class MarginPriors(NamedTuple):
    """The priors of the coefficients, and the thresholds and priors of tails."""

    occurrence: CoefficientPrior | None = None
    size: CoefficientPrior | None = None
    tail: TailPrior | None = None

    def of_terms(self, predictors: Sequence[str]) -> CoefficientPrior:
        """One prior for the coefficients of these predictors, side by side."""
        priors = [getattr(self, name) for name in predictors]
        return CoefficientPrior(*map(namespace(priors).hstack, zip(*priors, strict=True)))

    def with_means_drawn(self, key: Array) -> "MarginPriors":
        """A prior's mean is an estimate too, and would lend every replica its certainty."""

        def draws(like: Array, stream: int) -> Array:
            return normals(folded(key, 2**31 + stream), like.shape, like.dtype)

        def drawn(mean: Array, precision: Array, stream: int) -> Array:
            return mean + jnp.where(precision > 0, draws(mean, stream) / jnp.sqrt(precision), 0.0)

        def moved(prior: CoefficientPrior | None, stream: int) -> CoefficientPrior | None:
            if prior is None or not prior.mean.size:
                return prior
            return prior._replace(mean=drawn(prior.mean, prior.precision, stream))

        tail = self.tail
        if tail is not None:
            tail = tail._replace(shape_mean=drawn(tail.shape_mean, tail.shape_precision, 3))
            tail = tail.tilted(draws(tail.fitted, 4))
        return MarginPriors(moved(self.occurrence, 1), moved(self.size, 2), tail)
