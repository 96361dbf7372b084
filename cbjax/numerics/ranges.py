"""The ranges that parameters live in, each with its map to unconstrained numbers."""

import math
from dataclasses import dataclass
from types import ModuleType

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
        above_lower = array >= lower if closed else array > lower
        good = np.isfinite(array) & above_lower & (array <= upper)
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
    """The range of a parameter that may be any real number, and the base of the other ranges.

    A family of severities or copulas gives one range for each parameter. An optimiser then works
    on `unconstrain(value)`, and confidence intervals are symmetric on the `link` scale.

    Examples:
        >>> import jax.numpy as jnp
        >>> import cbjax as cb
        >>> ranges = {"mu": cb.Range(), "sigma": cb.Above(0.0), "rho": cb.Between(-1.0, 1.0)}
        >>> float(ranges["sigma"].constrain(jnp.zeros(())))
        1.0
    """

    def constrain(self, free: Array) -> Array:
        """Map an optimiser's numbers into the range.

        Args:
            free: Any real numbers, of any shape.

        Returns:
            Values of the parameter, of the same shape.
        """
        return self.unlink(free)

    def unconstrain(self, value: Array) -> Array:
        """Map values to an optimiser's numbers: the inverse of `constrain`.

        Args:
            value: Values of the parameter, of any shape.

        Returns:
            Real numbers of the same shape.
        """
        return self.link(value)

    def link(self, value: Array, xp: ModuleType = jnp) -> Array:
        """Map values to the link scale, which here is the identity.

        Args:
            value: Values of the parameter, of any shape.
            xp: The module to compute with, `jax.numpy` or `numpy`.

        Returns:
            Points on the scale where intervals are symmetric, of the same shape.
        """
        return value

    def unlink(self, linked: Array, xp: ModuleType = jnp) -> Array:
        """Map back from the link scale, which here is the identity.

        Args:
            linked: Points on the link scale, of any shape.
            xp: The module to compute with, `jax.numpy` or `numpy`.

        Returns:
            Values of the parameter, of the same shape.
        """
        return linked

    def shown(self, value: Array, xp: ModuleType = np) -> Array:
        """Give the number that users see for a value. It rises with the value.

        Args:
            value: Values of the parameter, of any shape.
            xp: The module to compute with, `jax.numpy` or `numpy`.

        Returns:
            Numbers of the same shape.
        """
        return value

    def shown_slope(self, value: Array) -> Array:
        """Give the derivative of `shown`, for the delta method.

        Args:
            value: Values of the parameter, of any shape.

        Returns:
            Derivatives of the same shape.
        """
        return np.ones(np.shape(value))

    def clip(self, linked: Array) -> Array:
        """Move points on the link scale to the nearest point of the range.

        Args:
            linked: Points on the link scale, of any shape.

        Returns:
            Points of the same shape.
        """
        return linked

    def inside(self, value: Array) -> Array:
        """Find a starting point near `value` from which an optimiser can move either way.

        Args:
            value: Values of the parameter, of any shape.

        Returns:
            Values of the same shape.
        """
        return value

    def at_edge(self, value: Array) -> Array:
        """Tell which estimates have run to an end of the range.

        Args:
            value: Values of the parameter, of any shape.

        Returns:
            A mask of the same shape. Where it holds, a standard error means little.
        """
        return np.zeros(np.shape(value), bool)

    def entries(self, value: Array) -> Array:
        """List a value's distinct numbers.

        Args:
            value: Values of the parameter, of any shape.

        Returns:
            A vector.
        """
        return value.reshape(-1)

    def from_entries(self, entries: Array, like: Array) -> Array:
        """Rebuild a value from its distinct numbers: the inverse of `entries`.

        Args:
            entries: A vector.
            like: Any value of the shape that is wanted.

        Returns:
            A value of that shape.
        """
        return entries.reshape(jnp.shape(like))


@dataclass(frozen=True)
class Above(Range):
    """The range (lower, infinity), with a log link.

    Attributes:
        lower: The bound, which the parameter never reaches.
        most: An estimate above this, or within 1 / most of `lower`, is reported as at an edge.
    """

    lower: float = 0.0
    most: float = math.inf

    def link(self, value: Array, xp: ModuleType = jnp) -> Array:
        return xp.log(value - self.lower)

    def unlink(self, linked: Array, xp: ModuleType = jnp) -> Array:
        return self.lower + xp.exp(linked)

    def at_edge(self, value: Array) -> Array:
        return (value > self.most) | (value - self.lower < 1 / self.most)


@dataclass(frozen=True)
class Between(Range):
    """The range (lower, upper), with an arctanh link. For a correlation that is Fisher's z.

    Attributes:
        lower: The lower bound, which the parameter never reaches.
        upper: The upper bound, likewise.
    """

    lower: float = -1.0
    upper: float = 1.0

    def link(self, value: Array, xp: ModuleType = jnp) -> Array:
        return xp.arctanh(xp.clip(self._centred(value), -1 + 1e-15, 1 - 1e-15))

    def unlink(self, linked: Array, xp: ModuleType = jnp) -> Array:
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
        """The start and the width of the range, on the link scale."""
        start, end = self.link(np.array([self.lower, self.upper])).tolist()
        return start, end - start

    def link(self, value: Array, xp: ModuleType = jnp) -> Array:
        """The value itself, or minus its reciprocal."""
        return -1 / value if self.reciprocal else value

    def unlink(self, linked: Array, xp: ModuleType = jnp) -> Array:
        """The same map, which is its own inverse."""
        return self.link(linked)

    def clip(self, linked: Array) -> Array:
        """The nearest point of the range, on the link scale."""
        start, width = self._span
        return np.clip(linked, start, start + width)

    def constrain(self, free: Array) -> Array:
        """A squared sine, which runs to and fro between the ends."""
        start, width = self._span
        return self.link(start + width * jnp.sin(free / math.sqrt(width)) ** 2)

    def unconstrain(self, value: Array) -> Array:
        """The least non-negative number that `constrain` maps to `value`."""
        start, width = self._span
        share = jnp.clip((self.link(value) - start) / width, 0, 1)
        return math.sqrt(width) * jnp.arcsin(jnp.sqrt(share))

    def inside(self, value: Array) -> Array:
        """Move a value 0.01 from either end on the link scale, since an end is stationary."""
        start, width = self._span
        return self.link(jnp.clip(self.link(value), start + 0.01, start + width - 0.01))

    def at_edge(self, value: Array) -> Array:
        """Within 1e-4 of either end, on the link scale."""
        start, width = self._span
        return np.abs(self.link(value) - start - width / 2) > width / 2 - 1e-4


@dataclass(frozen=True)
class LogRate(Range):
    """The log of a Poisson rate, shown as the probability of at least one arrival."""

    def shown(self, value: Array, xp: ModuleType = np) -> Array:
        """1 - exp(-rate)."""
        return -xp.expm1(-xp.exp(xp.minimum(value, 6.5)))

    def shown_slope(self, value: Array) -> Array:
        """The derivative, rate exp(-rate)."""
        return np.exp(np.minimum(value, 6.5) - np.exp(np.minimum(value, 6.5)))


@dataclass(frozen=True)
class LogMean(Range):
    """The log of a mean count, shown as that mean."""

    def shown(self, value: Array, xp: ModuleType = np) -> Array:
        """The exponential, short of overflow."""
        return xp.exp(xp.minimum(value, 700))

    def shown_slope(self, value: Array) -> Array:
        """The exponential, which is its own derivative."""
        return self.shown(value)


@dataclass(frozen=True)
class FromZero(Range):
    """[0, infinity), for a variance whose estimate may well be 0."""

    def link(self, value: Array, xp: ModuleType = jnp) -> Array:
        """log(1 + value), which is the value itself near 0."""
        return xp.log1p(value)

    def unlink(self, linked: Array, xp: ModuleType = jnp) -> Array:
        """The inverse of `link`."""
        return xp.expm1(linked)

    def clip(self, linked: Array) -> Array:
        """Nothing below 0. A limit beyond a billion says only that there is none."""
        return np.where(linked > 21, np.inf, np.maximum(linked, 0.0))


PROBABILITY = Between(0.0, 1.0)
