"""What a copula must supply, and what follows from that for any copula."""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.errors import DataError
from cbjax.numerics import normal
from cbjax.numerics.logspace import log
from cbjax.numerics.pytree import Array, Pytree, as_parameter
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Range

FAMILIES: dict[str, type["Copula"]] = {}
MOST_FOR_INCLUSION_EXCLUSION = 10


class Cells(NamedTuple):
    """Rows as a copula sees them. Arrays are (d, rows): CPUs vectorise along the last axis."""

    log_tail: Array  # log(1 - u): of the claim if active, else of the threshold
    active: Array
    observed: Array
    seed: Array  # (rows,): picks each row's quasi-Monte Carlo shift


def scalar(name: str, value: Array) -> Array:
    if as_parameter(name, value).shape != ():
        raise DataError(f"{name} must be a single number, not of shape {np.shape(value)}.")
    return value


class Copula(Pytree):
    """A copula C(u), whose arguments are given as log(1 - u).

    A family sets `name`, and defines `log_partial`, `ranges` and `initial`. It then has a
    `draw` by conditional inversion, which it may replace with a faster one.
    """

    name: ClassVar[str]
    registry: ClassVar[dict[str, Any]] = FAMILIES

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            cls.registry[cls.name] = cls

    def log_partial(self, log_tail: Array, active: Array, observed: Array) -> Array:
        """Log of C's mixed partial derivative in the active coordinates: (d,) each, to ().

        A coordinate that is not observed has u = 1, whatever its `log_tail`.
        """
        raise NotImplementedError

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        """Each parameter's attribute name, with the range in which a fit searches for it."""
        raise NotImplementedError

    @classmethod
    def initial(cls, corr: Array) -> Self:
        """A starting point for a fit, given a rough correlation matrix of the risks."""
        raise NotImplementedError

    def check_dimension(self, dim: int) -> None:
        """Raise `DataError` if this copula cannot join `dim` risks."""

    def subset(self, risks: Array) -> Self:
        """The copula of some of the risks. By default they are exchangeable."""
        return self

    def log_partials(self, cells: Cells, most_censored: int, points: int | None = None) -> Array:
        """`log_partial` of each row. Rows with more censored cells than stated may be wrong.

        `points` asks for that many quasi-Monte Carlo points, where a family integrates.
        """
        return jax.vmap(self.log_partial, in_axes=1)(*cells[:3])

    def censoring_levels(self, dim: int) -> tuple[int, ...]:
        """Values of `most_censored` below dim - 1 that are cheaper, and so worth a batch."""
        return ()

    def log_no_claim(self, log_frequency: Array) -> Array:
        """Log-probability of a period without a claim."""
        nowhere = jnp.zeros(len(log_frequency), bool)
        return self.log_partial(log_frequency, nowhere, ~nowhere)

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        """Log-probability that, of those observed, just the coordinates `above` exceed their u."""
        dim = len(log_tail)
        if dim > MOST_FOR_INCLUSION_EXCLUSION:
            raise DataError(
                f"{type(self).__name__} has active-set probabilities for up to "
                f"{MOST_FOR_INCLUSION_EXCLUSION} risks. Define its log_orthant, or simulate."
            )

        def term(subset: Array) -> Array:
            bounded = observed & (subset | ~above)
            value = jnp.exp(self.log_partial(log_tail, jnp.zeros(dim, bool), bounded))
            valid = (~subset | above & observed).all()
            return jnp.where(valid, jnp.where(subset.sum() % 2 == 0, value, -value), 0.0)

        total = jax.vmap(term)(np.array(list(itertools.product([False, True], repeat=dim)))).sum()
        return log(jnp.maximum(total, jnp.finfo(total.dtype).tiny))

    def correlation(self, dim: int) -> Array:
        """Correlation matrix of the normal scores, by Hoeffding's covariance formula."""
        step = 0.05
        grid = jnp.arange(-6, 6, step)
        pairs = jnp.stack(jnp.meshgrid(grid, grid)).reshape(2, -1)
        nowhere = jnp.zeros(pairs.shape, bool)
        cells = Cells(
            normal.log_cdf(-pairs), nowhere, ~nowhere, jnp.zeros(pairs.shape[1], "uint32")
        )
        excess = jnp.exp(self.log_partials(cells, 2)) - normal.cdf(pairs).prod(0)
        return jnp.where(jnp.eye(dim, dtype=bool), 1.0, jnp.minimum(excess.sum() * step**2, 0.9999))

    def to_latent(self, log_tail: Array) -> Array:
        """The scale on which `draw` works. It increases with u."""
        return -log_tail

    def from_latent(self, latent: Array) -> Array:
        return -latent

    def prepare(self) -> Any:
        """Work that every call of `draw` shares, such as a Cholesky factor."""
        return None

    def draw(self, prepared: Any, key: Array, shape: tuple[int, int], dtype: Any) -> Array:
        """Latent values of shape (d, rows)."""
        dim, rows = shape
        start, nowhere = -jnp.ones(dim, dtype), np.zeros(dim, bool)
        return self.to_latent(Copula.sample_given(self, key, rows, start, nowhere, nowhere))

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        """Log tails (d, rows), given that some u equal, and some lie below, their stated values."""
        levels = -exponentials(key, (rows, len(log_tail)), log_tail.dtype)
        return jax.vmap(lambda row: self._invert(row, log_tail, exact, below), out_axes=1)(levels)

    def _invert(self, log_levels: Array, log_tail: Array, exact: Array, below: Array) -> Array:
        """Draw each remaining coordinate from its cdf given the earlier ones (Rosenblatt)."""

        def draw(state: tuple[Array, Array], index: Array) -> tuple[Any, None]:
            values, active = state
            here = jnp.arange(len(values)) == index
            whole = self.log_partial(values, active, active | below) + log_levels[index]

            def residual(z: Array) -> Array:
                trial = jnp.where(here, normal.log_cdf(-z), values)
                return self.log_partial(trial, active, active | below | here) - whole

            z = lax.custom_root(residual, 0 * values[0], _bisect, lambda f, y: y / f(y * 0 + 1))
            new = here & ~(exact | below)
            return (jnp.where(new, normal.log_cdf(-z), values), active | new), None

        return lax.scan(draw, (log_tail, jnp.asarray(exact)), jnp.arange(len(log_tail)))[0][0]


def _bisect(residual: Callable[[Array], Array], centre: Array) -> Array:
    def halve(step: int, z: Array) -> Array:
        return z - jnp.sign(residual(z)) * 4 * jnp.exp2(-jnp.asarray(step, z.dtype))

    return lax.fori_loop(0, 44, halve, centre)
