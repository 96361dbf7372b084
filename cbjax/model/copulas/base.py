"""What a copula must supply, and what follows from that for any copula."""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.errors import DataError
from cbjax.model.cells import Cells
from cbjax.numerics import normal
from cbjax.numerics.logspace import log
from cbjax.numerics.pytree import Array, Numbers, Pytree, as_parameter
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Range

FAMILIES: dict[str, type["Copula"]] = {}
MOST_FOR_INCLUSION_EXCLUSION = 10


def map_rows(function: Callable[[Cells], Array], cells: Cells, batch: int) -> Array:
    """A function of one row's cells, for every row, about `batch` rows at a time.

    Batches stay in cache, and checkpointing keeps a gradient's memory to one batch.
    """
    rows = len(cells.seed)
    batch = 1 << max(batch, 1).bit_length() - 1
    if rows <= batch:
        return jax.vmap(function, in_axes=-1)(Cells(*cells[:5]))
    whole = jax.tree.map(
        lambda part: jnp.concatenate([part, part[: -rows % batch]]), cells.by_row()
    )
    return lax.map(jax.checkpoint(function), whole, batch_size=batch)[:rows]


def alternating_sum(
    log_term: Callable[[Array], Array], above: Array, slots: int
) -> tuple[Array, Array]:
    """Inclusion and exclusion over the first `slots` cells that are `above`.

    `log_term(mask)` is the log-probability with the masked ones below their bounds and the others
    free. Returns the log of the first term, which is the largest, and the sum over that term.
    """
    subsets = np.array(list(itertools.product([False, True], repeat=slots)))
    slot_cells = above[None] & (jnp.cumsum(above)[None] == np.arange(1, slots + 1)[:, None])
    terms = jax.vmap(lambda subset: log_term((subset[:, None] & slot_cells).any(0)))(subsets)
    possible = (~subsets | slot_cells.T.any(0, keepdims=True)).all(1)
    signs = jnp.where(possible, (-1) ** subsets.sum(1), 0).astype(terms.dtype)
    return terms[0], (signs * jnp.exp(terms - terms[0])).sum()


def scalar(name: str, value: Numbers) -> Numbers:
    if as_parameter(name, value).shape != ():
        raise DataError(
            f"{name} must be a single number, not of shape {np.shape(as_parameter(name, value))}."
        )
    return value


class Copula(Pytree):
    """A copula C(u), whose arguments are given as log(1 - u).

    A family sets `name`, and defines `log_partial`, `ranges` and `initial`. It then has a
    `draw` by conditional inversion, which it may replace with a faster one.
    """

    name: ClassVar[str]
    registry: ClassVar[dict[str, Any]] = FAMILIES
    # How many cells of a row may be bounded from below.
    most_above: ClassVar[float] = 6

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if isinstance(vars(cls).get("name"), str):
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

    def log_partials(self, cells: Cells, most_bounded: int, points: int | None = None) -> Array:
        """Each row's log-likelihood. Rows with more bounded cells than stated may be wrong.

        `points` asks for that many quasi-Monte Carlo points, where a family integrates.
        """
        batch = 2**16 if cells.above is None else 2**10 // len(cells.log_tail)
        return map_rows(self.log_row, cells, batch)

    def log_row(self, row: Cells) -> Array:
        """`log_partial`, for one row in which cells may be bounded from either side."""
        if row.above is None:
            return self.log_partial(row.log_tail, row.active, row.observed)
        others = row.observed & ~row.above
        slots = int(min(len(row.above), self.most_above))
        first, share = alternating_sum(
            lambda below: self.log_partial(row.log_tail, row.active, others | below),
            row.above,
            slots,
        )
        value = first + log(jnp.maximum(share, jnp.finfo(share.dtype).eps))
        return jnp.where(row.above.sum() <= slots, value, jnp.nan)

    def is_sampled(self, dim: int) -> bool:
        """Whether its likelihood for this many risks has a Monte Carlo error."""
        return False

    def censoring_levels(self, dim: int) -> tuple[int, ...]:
        """Values of `most_bounded` below dim - 1 that are cheaper, and so worth a batch."""
        return ()

    def quiet_is_likely(self, log_frequency: Array) -> bool:
        """Whether `log_no_claim` may take a short cut, whose code compiles far sooner."""
        return False

    def log_no_claim(self, log_frequency: Array, likely: bool = False) -> Array:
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

        first, share = alternating_sum(
            lambda below: self.log_partial(
                log_tail, jnp.zeros(dim, bool), observed & ~above | below
            ),
            above & observed,
            dim,
        )
        return first + log(jnp.maximum(share, jnp.finfo(share.dtype).tiny))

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
        start = -jnp.ones(dim, dtype)
        nowhere = np.zeros(dim, bool)
        return self.to_latent(Copula.sample_given(self, key, rows, start, nowhere, nowhere))

    def log_weights(self, latent: Array) -> Array:
        """For each row drawn, the log-probability of its discrete choices."""
        return jnp.zeros_like(latent[0])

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
