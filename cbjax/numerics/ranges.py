"""The ranges that parameters live in, each with its map to unconstrained numbers."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.numerics.pytree import Array, Numbers, as_parameter, is_traced


def checked(
    name: str,
    value: Numbers,
    lower: float = -math.inf,
    upper: float = math.inf,
    closed: bool = False,
) -> Array:
    """`value` as a parameter, which must be finite and in (lower, upper], or [lower, upper]."""
    value = as_parameter(name, value)
    if not is_traced(value):
        array = np.asarray(value)
        good = np.isfinite(array) & (array <= upper) & ((array > lower) | closed & (array == lower))
        if not good.all():
            start = "[" if closed else "("
            end = "]" if upper < math.inf else ")"
            raise DataError(
                f"{name} must be finite and in {start}{lower:g}, {upper:g}{end}, but holds "
                f"{array[~good].flat[0]:g}. Give a value in that range."
            )
    return value


@dataclass(frozen=True)
class Range:
    """The whole real line, and the base of the other ranges.

    An optimiser works on `unconstrain(value)`. Intervals are symmetric on the `link` scale.
    """

    def constrain(self, free: Array) -> Array:
        return self.unlink(free)

    def unconstrain(self, value: Array) -> Array:
        return self.link(value)

    def link(self, value: Array, xp: Any = jnp) -> Array:
        return value

    def unlink(self, linked: Array, xp: Any = jnp) -> Array:
        return linked

    def shown(self, value: Array, xp: Any = np) -> Array:
        """The number that users see for this value. It rises with the value."""
        return value

    def shown_slope(self, value: Array) -> Array:
        return np.ones(np.shape(value))

    def clip(self, linked: Array) -> Array:
        """The nearest point of the range, on the link scale."""
        return linked

    def inside(self, value: Array) -> Array:
        """A starting point near `value` from which an optimiser can move either way."""
        return value

    def at_edge(self, value: Array) -> Array:
        return np.zeros(np.shape(value), bool)

    def entries(self, value: Array) -> Array:
        """The value's distinct numbers, as a vector."""
        return value.reshape(-1)

    def from_entries(self, entries: Array, like: Array) -> Array:
        return entries.reshape(jnp.shape(like))


@dataclass(frozen=True)
class Above(Range):
    """(lower, infinity). A fit beyond `most`, or within 1 / most of `lower`, is at an edge."""

    lower: float = 0.0
    most: float = math.inf

    def link(self, value: Array, xp: Any = jnp) -> Array:
        return xp.log(value - self.lower)

    def unlink(self, linked: Array, xp: Any = jnp) -> Array:
        return self.lower + xp.exp(linked)

    def at_edge(self, value: Array) -> Array:
        return (value > self.most) | (value - self.lower < 1 / self.most)


@dataclass(frozen=True)
class Between(Range):
    """(lower, upper), by the inverse hyperbolic tangent: Fisher's z, for a correlation."""

    lower: float = -1.0
    upper: float = 1.0

    def link(self, value: Array, xp: Any = jnp) -> Array:
        return xp.arctanh(xp.clip(self._centred(value), -1 + 1e-15, 1 - 1e-15))

    def unlink(self, linked: Array, xp: Any = jnp) -> Array:
        return self.lower + (self.upper - self.lower) * (1 + xp.tanh(linked)) / 2

    def at_edge(self, value: Array) -> Array:
        return np.abs(self._centred(value)) > 0.9995

    def _centred(self, value: Array) -> Array:
        return (2 * value - self.lower - self.upper) / (self.upper - self.lower)


@dataclass(frozen=True)
class Closed(Range):
    """[lower, upper], for a parameter whose estimate may well be an end point.

    The map is a squared sine, so an end is an ordinary stationary point that L-BFGS reaches in a
    few steps. With `reciprocal`, it is 1 / value that varies evenly.
    """

    lower: float
    upper: float
    reciprocal: bool = False

    @property
    def _span(self) -> tuple[float, float]:
        start, end = self.link(np.array([self.lower, self.upper])).tolist()
        return start, end - start

    def link(self, value: Array, xp: Any = jnp) -> Array:
        return -1 / value if self.reciprocal else value

    def unlink(self, linked: Array, xp: Any = jnp) -> Array:
        return self.link(linked)

    def clip(self, linked: Array) -> Array:
        start, width = self._span
        return np.clip(linked, start, start + width)

    def constrain(self, free: Array) -> Array:
        start, width = self._span
        return self.link(start + width * jnp.sin(free / math.sqrt(width)) ** 2)

    def unconstrain(self, value: Array) -> Array:
        start, width = self._span
        share = jnp.clip((self.link(value) - start) / width, 0, 1)
        return math.sqrt(width) * jnp.arcsin(jnp.sqrt(share))

    def inside(self, value: Array) -> Array:
        start, width = self._span
        return self.link(jnp.clip(self.link(value), start + 0.01, start + width - 0.01))

    def at_edge(self, value: Array) -> Array:
        start, width = self._span
        return np.abs(self.link(value) - start - width / 2) > width / 2 - 1e-4


@dataclass(frozen=True)
class LogRate(Range):
    """The log of a Poisson rate, shown as the probability of at least one arrival."""

    def shown(self, value: Array, xp: Any = np) -> Array:
        return -xp.expm1(-xp.exp(xp.minimum(value, 6.5)))

    def shown_slope(self, value: Array) -> Array:
        return np.exp(np.minimum(value, 6.5) - np.exp(np.minimum(value, 6.5)))


PROBABILITY = Between(0.0, 1.0)
