"""What a severity must supply, and the maximum-likelihood fit that it inherits."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.numerics.logspace import log
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array, Pytree
from cbjax.numerics.ranges import Range, checked

FAMILIES: dict[str, type["Severity"]] = {}


def log_moments(claims: Array) -> tuple[Array, Array]:
    """Mean and standard deviation (divisor n) of the logs of the positive claims."""
    active = claims > 0
    logs, count = log(jnp.where(active, claims, 1.0)), active.sum(dtype=claims.dtype)
    centre = logs.sum() / count
    return centre, jnp.sqrt(jnp.where(active, (logs - centre) ** 2, 0.0).sum() / count)


class Severity(Pytree):
    """The law of a positive claim. Each parameter is a scalar, or has one entry a risk.

    A family sets `name` and `ranges`, and defines `log_density`, `log_survival`,
    `inverse_survival` and `initial`. Its methods are elementwise.
    """

    name: ClassVar[str]
    ranges: ClassVar[dict[str, Range]] = {}
    # False where the dependence fit uses ranks, so that no sandwich formula applies.
    parametric: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def __init__(self, *args: Array, **kwargs: Array) -> None:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in self.ranges])
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            lower = getattr(self.ranges[name], "lower", -math.inf)
            setattr(self, name, checked(f"{type(self).__name__} {name}", value, lower))

    def log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def log_survival(self, x: Array) -> Array:
        """log P(X > x)."""
        raise NotImplementedError

    def inverse_survival(self, log_tail: Array) -> Array:
        """The x with log P(X > x) = log_tail."""
        raise NotImplementedError

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        """A rough fit, from the mean and standard deviation of the log claims."""
        raise NotImplementedError

    def tail_index(self) -> Array:
        """Moments of this order and above are infinite."""
        return math.inf

    def sample_log_survival(self, claims: Array) -> Array:
        """`log_survival` for the very claims that this severity was fitted to, shape (rows,)."""
        return self.log_survival(self.filled(claims))

    def filled(self, claims: Array) -> Array:
        """The claims, with a harmless one wherever there is none, so that gradients stay finite."""
        frozen = jax.lax.stop_gradient(self)
        return jnp.where(claims > 0, claims, frozen.inverse_survival(-jnp.ones((), claims.dtype)))

    def log_likelihood(self, claims: Array) -> Array:
        """The log density of each positive claim, and 0 elsewhere."""
        return jnp.where(claims > 0, self.log_density(self.filled(claims)), 0.0)

    @classmethod
    def fit(cls, claims: Array) -> tuple[Self, Array]:
        """Maximum likelihood on the positive entries of one column, and whether it converged."""
        centre, spread = log_moments(claims)
        start, count = cls.initial(centre, spread), (claims > 0).sum(dtype=claims.dtype)

        def build(free: Array) -> Any:
            pairs = zip(cls.ranges.items(), free, strict=True)
            return start.replace(**{name: kind.constrain(value) for (name, kind), value in pairs})

        # Adding the centre removes the currency unit from the objective, and so from the search.
        optimum = maximise(
            lambda free: build(free).log_likelihood(claims).sum() / count + centre,
            jnp.stack([kind.unconstrain(getattr(start, n)) for n, kind in cls.ranges.items()]),
        )
        return build(optimum.point), optimum.converged

    def groups(self, dim: int) -> Iterator[tuple[np.ndarray, "Severity"]]:
        """The columns of each family in use, with that family's parameters for them."""
        yield np.arange(dim), self

    def for_risks(self, dim: int) -> Self:
        """This severity with one entry of each parameter for each of `dim` risks."""
        changes = {}
        for name in self.ranges:
            value = getattr(self, name)
            if value.shape not in ((), (1,), (dim,)):
                raise DataError(
                    f"{type(self).__name__} {name} has shape {value.shape}, but there are {dim} "
                    "risks. Give one value, or one a risk."
                )
            changes[name] = (np if isinstance(value, np.ndarray) else jnp).broadcast_to(value, dim)
        return self.replace(**changes)

    def by_risk(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Map `function(severity of one risk, row of each array)` over the first axis."""
        return jax.vmap(function)(self, *arrays)
