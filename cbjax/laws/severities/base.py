"""What a severity must supply, and the maximum-likelihood fit that it inherits."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.numerics.logspace import quick_log
from cbjax.numerics.optimize import MOST_EVALUATIONS, Optimum, maximise
from cbjax.numerics.pytree import Array, Numbers, Pytree, namespace
from cbjax.numerics.ranges import Range, checked

FAMILIES: dict[str, type[Severity]] = {}
Result = TypeVar("Result")


def log_moments(claims: Array) -> tuple[Array, Array]:
    """Mean and standard deviation (divisor n) of the logs of the positive claims."""
    active = claims > 0
    logs = quick_log(jnp.where(active, claims, 1.0))
    count = active.sum(dtype=claims.dtype)
    centre = logs.sum() / count
    return centre, jnp.sqrt(jnp.where(active, (logs - centre) ** 2, 0.0).sum() / count)


@np.errstate(divide="ignore")
def pareto_index(shape: Array) -> Array:
    """The tail index of a generalised Pareto law: 1 / shape, or infinity if that is not above 0."""
    return 1 / namespace(shape).where(shape > 0, shape, 0.0)


class Sample(NamedTuple):
    """One risk's claims, shape (rows,), with how they were recorded. Only positive ones count."""

    claims: Array
    censored: Array | None = None  # Claims that were at least this large
    floor: Array | None = None  # (rows,) or (1,): smaller claims went unrecorded. 0 is no floor.

    @property
    def is_plain(self) -> bool:
        """Whether there are neither limits nor floors."""
        return self.censored is None and self.floor is None

    @property
    def exact(self) -> Array:
        """The mask of the claims whose size is known."""
        return self.claims > 0 if self.censored is None else (self.claims > 0) & ~self.censored

    def deflated(self, log_scale: Array | None) -> Sample:
        """The claims and floors divided by each row's scale, which is given as its log."""
        if log_scale is None:
            return self
        factor = namespace(log_scale).exp(-log_scale)
        floor = None if self.floor is None else self.floor * factor
        return Sample(self.claims * factor, self.censored, floor)


class Severity(Pytree):
    """The base of all laws of a positive claim.

    To add a family, subclass this, set `name` and `ranges`, and define `log_density`,
    `log_survival`, `inverse_survival` and `initial` elementwise in `jax.numpy`. A heavy-tailed
    family also defines `tail_index`. The other methods follow from those, and serve cbjax itself.

    Args:
        *args: The parameters, in the order of `ranges`. Each is a scalar, or has one entry
            per risk.
        **kwargs: The same, by name.

    Attributes:
        name: What selects the family in `cb.fit(claims, severity=name)`.
        ranges: The range of each parameter, by attribute name.
    """

    name: ClassVar[str]
    ranges: ClassVar[dict[str, Range]] = {}
    # False where the dependence fit uses ranks, so that no sandwich formula applies.
    parametric: ClassVar[bool] = True
    # False where the density jumps, so that no optimiser can move the claims across it.
    smooth: ClassVar[bool] = True
    _is_a_choice: ClassVar[bool] = True  # Whether users can ask for it by name

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls) and cls._is_a_choice:
            FAMILIES[cls.name] = cls

    def __init__(self, *args: Numbers, **kwargs: Numbers) -> None:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in self.ranges])
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            lower = getattr(self.ranges[name], "lower", -math.inf)
            setattr(self, name, checked(f"{type(self).__name__} {name}", value, lower))

    def log_density(self, x: Numbers) -> Array:
        """Give the log of the probability density.

        Args:
            x: Positive amounts, of any shape. If the parameters have one entry per risk, the
                risks run along the last axis.

        Returns:
            The log density at each amount.
        """
        raise NotImplementedError

    def log_survival(self, x: Numbers) -> Array:
        """Give the log of the survival function.

        Args:
            x: Positive amounts, of any shape. If the parameters have one entry per risk, the
                risks run along the last axis.

        Returns:
            log P(X > x) at each amount.
        """
        raise NotImplementedError

    def inverse_survival(self, log_tail: Numbers) -> Array:
        """Give the quantiles at these exceedance probabilities.

        Args:
            log_tail: Logs of exceedance probabilities, of any shape. If the parameters have one
                entry per risk, the risks run along the last axis.

        Returns:
            The amounts x with log P(X > x) = log_tail.
        """
        raise NotImplementedError

    @classmethod
    def initial(cls, centre: Array, spread: Array) -> Self:
        """Give a rough fit from the moments of the log claims.

        Args:
            centre: The mean of the log claims, a scalar.
            spread: Their standard deviation.

        Returns:
            A severity of this family, from which a fit starts.
        """
        raise NotImplementedError

    def tail_index(self) -> Array | float:
        """Give the tail index, which by default is infinite.

        Returns:
            The order from which moments are infinite, with the shape of the parameters. At 1 or
            less, the mean is infinite.
        """
        return math.inf

    def kink(self) -> Array | None:
        """Tell where the quantile function turns sharply, so that an integral can break there.

        Returns:
            The log survival at that point, or None.
        """
        return None

    def rescaled_anchors(self, factor: Array) -> Self:
        """Rescale the amounts that a fit holds fixed, such as a threshold.

        Args:
            factor: The multiplier, of shape (d,).

        Returns:
            A severity with its other parameters unchanged.
        """
        return self

    def sample_log_survival(self, claims: Array) -> Array:
        """Give `log_survival` for the very claims that this severity was fitted to.

        Args:
            claims: One risk's claims, of shape (rows,), with 0 or NaN where there is none.

        Returns:
            Shape (rows,). A severity that assumes no family uses their ranks.
        """
        return self.log_survival(self.filled(claims))

    def filled(self, claims: Array) -> Array:
        """Put a harmless amount wherever there is no claim, so that gradients stay finite.

        Args:
            claims: One risk's claims, of shape (rows,), with 0 or NaN where there is none.

        Returns:
            Positive amounts of the same shape.
        """
        frozen = jax.lax.stop_gradient(self)
        return jnp.where(claims > 0, claims, frozen.inverse_survival(-jnp.ones((), claims.dtype)))

    def log_recorded(self, floor: Array | None) -> Array | float:
        """Give the log-probability that a claim passes its reporting floor.

        Args:
            floor: Amounts of any shape, where 0 is no floor, or None for none at all.

        Returns:
            Log-probabilities of the same shape.
        """
        if floor is None:
            return 0.0
        return jnp.where(floor > 0, self.log_survival(self.filled(floor)), 0.0)

    def log_likelihood(self, sample: Sample) -> Array:
        """Give each row's log-likelihood, given that its claim was recorded.

        Args:
            sample: One risk's claims, and how they were recorded.

        Returns:
            Shape (rows,): the log density of an exact claim, the log-probability that a censored
            one passes its limit, and 0 where there is no claim.
        """
        claims = self.filled(sample.claims)
        values = self.log_density(claims)
        if sample.censored is not None:
            values = jnp.where(sample.censored, self.log_survival(claims), values)
        return jnp.where(sample.claims > 0, values - self.log_recorded(sample.floor), 0.0)

    def unconstrained(self) -> Array:
        """Give the parameters as the numbers that an optimiser works on.

        Returns:
            An array with one row per parameter, in the order of `ranges`.
        """
        ranges = self.ranges.items()
        return jnp.stack([kind.unconstrain(getattr(self, name)) for name, kind in ranges])

    def constrained(self, free: Array) -> Self:
        """Set the parameters from an optimiser's numbers.

        Args:
            free: An array like the result of `unconstrained`.

        Returns:
            A severity of this family.
        """
        pairs = zip(self.ranges.items(), free, strict=True)
        return self.replace(**{name: kind.constrain(value) for (name, kind), value in pairs})

    @classmethod
    def fit(cls, sample: Sample, prior: object = None) -> tuple[Self, Array]:
        """Fit the family to one risk by maximum likelihood.

        Args:
            sample: One risk's claims, and how they were recorded.
            prior: A particular family's prior, with anything that it holds fixed.

        Returns:
            The fitted severity, and whether the search converged.
        """
        law, optimum = cls.initial(*log_moments(sample.claims))._most_likely(sample)
        return law, optimum.converged

    def _most_likely(
        self,
        sample: Sample,
        penalty: Callable[[Self], Array | float] = lambda _: 0.0,
        most_evaluations: int = MOST_EVALUATIONS,
    ) -> tuple[Self, Optimum]:
        """Climb the log-likelihood, less a penalty, from this law."""
        centre, _ = log_moments(sample.claims)
        count = (sample.claims > 0).sum(dtype=centre.dtype)
        # Adding the centre removes the currency unit from the objective, and so from the search.
        unit = centre * sample.exact.sum(dtype=centre.dtype)

        def objective(free: Array) -> Array:
            law = self.constrained(free)
            return (law.log_likelihood(sample).sum() + unit - penalty(law)) / count

        optimum = maximise(objective, self.unconstrained(), most_evaluations=most_evaluations)
        return self.constrained(optimum.point), optimum

    def groups(self, dim: int) -> Iterator[tuple[np.ndarray, Severity]]:
        """Go through the families in use.

        Args:
            dim: The number of risks.

        Yields:
            The positions of each family's risks, and its severity for them.
        """
        yield np.arange(dim), self

    def for_risks(self, dim: int) -> Self:
        """Give every parameter one entry per risk.

        Args:
            dim: The number of risks.

        Returns:
            A severity whose parameters have the shape (dim,).
        """
        return self.spread_over(dim, self.ranges)

    def spread_over(self, dim: int, names: Iterable[str]) -> Self:
        """Give some attributes one entry per risk.

        Args:
            dim: The number of risks.
            names: The attributes.

        Returns:
            A severity in which those have the shape (dim,).
        """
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

    def by_risk(self, function: Callable[..., Result], *arrays: object) -> Result:
        """Map a function over the risks.

        Args:
            function: It takes the severity of one risk, and that risk's row of each array.
            *arrays: Arrays, or pytrees of them, with the risks along the first axis.

        Returns:
            The results, stacked along a first axis.
        """
        return jax.vmap(function)(self, *arrays)
