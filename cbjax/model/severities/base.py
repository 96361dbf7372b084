"""What a severity must supply, and the maximum-likelihood fit that it inherits."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.numerics.logspace import log
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array, Numbers, Pytree
from cbjax.numerics.ranges import Range, checked

FAMILIES: dict[str, type["Severity"]] = {}


def log_moments(claims: Array) -> tuple[Array, Array]:
    """Mean and standard deviation (divisor n) of the logs of the positive claims."""
    active = claims > 0
    logs = log(jnp.where(active, claims, 1.0))
    count = active.sum(dtype=claims.dtype)
    centre = logs.sum() / count
    return centre, jnp.sqrt(jnp.where(active, (logs - centre) ** 2, 0.0).sum() / count)


class Sample(NamedTuple):
    """One risk's claims, shape (rows,), with how they were recorded. Only positive ones count."""

    claims: Array
    censored: Array | None = None  # Claims that were at least this large
    floor: Array | None = None  # (rows,) or (1,): smaller claims went unrecorded. 0 is no floor.

    @property
    def is_plain(self) -> bool:
        return self.censored is None and self.floor is None

    @property
    def exact(self) -> Array:
        return self.claims > 0 if self.censored is None else (self.claims > 0) & ~self.censored

    def deflated(self, log_scale: Array | None) -> "Sample":
        if log_scale is None:
            return self
        factor = jnp.exp(-log_scale)
        floor = None if self.floor is None else self.floor * factor
        return Sample(self.claims * factor, self.censored, floor)


class Severity(Pytree):
    """The law of a positive claim. Each parameter is a scalar, or has one entry a risk.

    A family sets `name` and `ranges`, and defines `log_density`, `log_survival`,
    `inverse_survival` and `initial`. Its methods are elementwise.
    """

    name: ClassVar[str]
    ranges: ClassVar[dict[str, Range]] = {}
    # False where the dependence fit uses ranks, so that no sandwich formula applies.
    parametric: ClassVar[bool] = True
    # False where the density jumps, so that no optimiser can move the claims across it.
    smooth: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def __init__(self, *args: Numbers, **kwargs: Numbers) -> None:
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

    def tail_index(self) -> Array | float:
        """Moments of this order and above are infinite."""
        return math.inf

    def kink(self) -> Array | None:
        """The log survival at which the quantile function turns sharply, if it does."""
        return None

    def rescaled_anchors(self, factor: Array) -> Self:
        """This law with the amounts that a fit holds fixed, such as a threshold, times `factor`."""
        return self

    def sample_log_survival(self, claims: Array) -> Array:
        """`log_survival` for the very claims that this severity was fitted to, shape (rows,)."""
        return self.log_survival(self.filled(claims))

    def filled(self, claims: Array) -> Array:
        """The claims, with a harmless one wherever there is none, so that gradients stay finite."""
        frozen = jax.lax.stop_gradient(self)
        return jnp.where(claims > 0, claims, frozen.inverse_survival(-jnp.ones((), claims.dtype)))

    def log_recorded(self, floor: Array | None) -> Array | float:
        """Log-probability that a claim passes its floor."""
        if floor is None:
            return 0.0
        return jnp.where(floor > 0, self.log_survival(self.filled(floor)), 0.0)

    def log_likelihood(self, sample: Sample) -> Array:
        """The log density of each exact claim, 0 where there is no claim, and for a censored one
        the log-probability of passing its limit; all given that the claim was recorded."""
        claims = self.filled(sample.claims)
        values = self.log_density(claims)
        if sample.censored is not None:
            values = jnp.where(sample.censored, self.log_survival(claims), values)
        return jnp.where(sample.claims > 0, values - self.log_recorded(sample.floor), 0.0)

    def unconstrained(self) -> Array:
        ranges = self.ranges.items()
        return jnp.stack([kind.unconstrain(getattr(self, name)) for name, kind in ranges])

    def constrained(self, free: Array) -> Self:
        pairs = zip(self.ranges.items(), free, strict=True)
        return self.replace(**{name: kind.constrain(value) for (name, kind), value in pairs})

    @classmethod
    def fit(cls, sample: Sample, advice: Any = None) -> tuple[Self, Array]:
        """Maximum likelihood, and whether it converged. `advice` is particular to a family."""
        centre, spread = log_moments(sample.claims)
        start = cls.initial(centre, spread)
        count = (sample.claims > 0).sum(dtype=centre.dtype)
        # Adding the centre removes the currency unit from the objective, and so from the search.
        unit = centre * sample.exact.sum(dtype=centre.dtype)
        optimum = maximise(
            lambda free: (start.constrained(free).log_likelihood(sample).sum() + unit) / count,
            start.unconstrained(),
        )
        return start.constrained(optimum.point), optimum.converged

    def groups(self, dim: int) -> Iterator[tuple[np.ndarray, "Severity"]]:
        """The columns of each family in use, with that family's parameters for them."""
        yield np.arange(dim), self

    def for_risks(self, dim: int) -> Self:
        """This severity with one entry of each parameter for each of `dim` risks."""
        return self.spread_over(dim, self.ranges)

    def spread_over(self, dim: int, names: Iterable[str]) -> Self:
        changes = {}
        for name in names:
            value = getattr(self, name)
            if value.shape not in ((), (1,), (dim,)):
                raise DataError(
                    f"{type(self).__name__} {name} has shape {value.shape}, but there are {dim} "
                    "risks. Give one value, or one a risk."
                )
            changes[name] = (np if isinstance(value, np.ndarray) else jnp).broadcast_to(value, dim)
        return self.replace(**changes)

    def by_risk(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Map `function(severity of one risk, row of each array)` over the first axis."""
        return jax.vmap(function)(self, *arrays)
