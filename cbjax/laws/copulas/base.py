"""What a copula must supply, and what follows from that for any copula.

A copula takes each uniform u as its log tail, log(1 - u), which stays exact for a large claim.
`Cells` describes what a row says of each uniform: that it equals its u (the cell is active), that
it lies below or above it (the cell is bounded), or nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from cbjax.errors import DataError
from cbjax.laws.cells import Cells
from cbjax.laws.copulas.rows import AlternatingSum, alternating_sum, map_rows
from cbjax.numerics import normal
from cbjax.numerics.pytree import Array, Numbers, Pytree, as_parameter
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Range

FAMILIES: dict[str, type[Copula]] = {}
MOST_FOR_INCLUSION_EXCLUSION = 10
# The result of `Copula.prepare`: a pytree of arrays, of a form that only its own family reads.
Prepared: TypeAlias = Any


def scalar(name: str, value: Numbers) -> Numbers:
    """`value`, which must be a single number."""
    if as_parameter(name, value).shape != ():
        raise DataError(
            f"{name} must be a single number, not of shape {np.shape(as_parameter(name, value))}."
        )
    return value


class Copula(Pytree):
    """The base of all copulas C(u), whose arguments are given as log(1 - u).

    To add a family, subclass this, set `name`, and define `log_partial`, `ranges` and `initial` in
    `jax.numpy`. The other methods follow from those, and serve cbjax itself.

    Attributes:
        name: What selects the family in `cb.fit(claims, copula=name)`.
        most_above: How many cells of a row may be bounded from below, as claims at a limit
            are.
    """

    name: ClassVar[str]
    registry: ClassVar[dict[str, type[Copula]]] = FAMILIES
    most_above: ClassVar[float] = 6

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if isinstance(vars(cls).get("name"), str):
            cls.registry[cls.name] = cls

    def log_partial(self, log_tail: Array, active: Array, observed: Array) -> Array:
        """Give the log of C's mixed partial derivative in the active coordinates, for one row.

        Args:
            log_tail: log(1 - u) for each risk, of shape (d,).
            active: The mask, of shape (d,), of the coordinates to differentiate in. These are the
                risks with a claim.
            observed: The mask, of shape (d,), of the coordinates that count. Any other has u = 1,
                whatever its `log_tail`.

        Returns:
            A scalar. With no active coordinate it is log C(u), and with all of them the log
            density.
        """
        raise NotImplementedError

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        """List the family's parameters.

        Args:
            dim: The number of risks.

        Returns:
            The range in which a fit searches for each parameter, by attribute name.
        """
        raise NotImplementedError

    @classmethod
    def initial(cls, corr: Array) -> Self:
        """Give a starting point for a fit.

        Args:
            corr: A rough correlation matrix of the risks, of shape (d, d).

        Returns:
            A copula of this family.
        """
        raise NotImplementedError

    def check_dimension(self, dim: int) -> None:
        """Check that this copula can join so many risks.

        Args:
            dim: The number of risks.

        Raises:
            DataError: If it cannot.
        """

    def subset(self, risks: Array) -> Self:
        """Give the copula of some of the risks. By default they are exchangeable.

        Args:
            risks: Their positions, of shape (k,).

        Returns:
            A copula of k risks.
        """
        return self

    def log_partials(self, cells: Cells, most_bounded: int, points: int | None = None) -> Array:
        """Give each row's log-likelihood.

        Args:
            cells: The rows, as arrays of shape (d, rows).
            most_bounded: The most bounded cells in any row. A row with more may come out wrong.
            points: The number of quasi-Monte Carlo points, for a family that integrates.

        Returns:
            Shape (rows,).
        """
        batch = 2**16 if cells.above is None else 2**10 // len(cells.log_tail)
        return map_rows(self.log_row, cells, batch)

    def log_row(self, row: Cells) -> Array:
        """Give `log_partial` for a row whose cells may be bounded from either side.

        Args:
            row: One row, as arrays of shape (d,).

        Returns:
            A scalar, which is NaN if more than `most_above` cells are bounded from below.
        """
        if row.above is None:
            return self.log_partial(row.log_tail, row.active, row.observed)
        others = row.observed & ~row.above
        slots = int(min(len(row.above), self.most_above))
        first, share = alternating_sum(
            lambda below: self.log_partial(row.log_tail, row.active, others | below),
            row.above,
            slots,
        )
        value = first + jnp.log(jnp.maximum(share, jnp.finfo(share.dtype).eps))
        return jnp.where(row.above.sum() <= slots, value, jnp.nan)

    def is_sampled(self, dim: int) -> bool:
        """Tell whether the likelihood has a Monte Carlo error.

        Args:
            dim: The number of risks.

        Returns:
            False if it is computed in closed form or by quadrature.
        """
        return False

    def censoring_levels(self, dim: int) -> tuple[int, ...]:
        """List the values of `most_bounded` below dim - 1 that make `log_partials` cheaper.

        Args:
            dim: The number of risks.

        Returns:
            The values whose rows are worth a batch of their own.
        """
        return ()

    def quiet_is_likely(self, log_frequency: Array) -> bool:
        """Tell whether `log_no_claim` may take a short cut, whose code compiles far sooner.

        Args:
            log_frequency: The log of each risk's claim probability, of shape (d,).

        Returns:
            The value to pass as `likely`.
        """
        return False

    def log_no_claim(self, log_frequency: Array, likely: bool = False) -> Array:
        """Give the log-probability of a period without a claim.

        Args:
            log_frequency: The log of each risk's claim probability, of shape (d,).
            likely: Whether to take the short cut that `quiet_is_likely` allows.

        Returns:
            A scalar.
        """
        nowhere = jnp.zeros(len(log_frequency), bool)
        return self.log_partial(log_frequency, nowhere, ~nowhere)

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        """Give the log-probability that exactly the coordinates `above` exceed their u.

        Args:
            log_tail: log(1 - u) for each risk, of shape (d,).
            above: A mask of shape (d,).
            observed: The mask, of shape (d,), of the coordinates that count.

        Returns:
            A scalar.
        """
        dim = len(log_tail)
        if dim > MOST_FOR_INCLUSION_EXCLUSION:
            raise DataError(
                f"{type(self).__name__} has active-set probabilities for up to "
                f"{MOST_FOR_INCLUSION_EXCLUSION} risks. Define its log_orthant, or simulate."
            )

        first, share = self._alternating_orthant(log_tail, above, observed)
        return first + jnp.log(jnp.maximum(share, jnp.finfo(share.dtype).tiny))

    def _alternating_orthant(
        self, log_tail: Array, above: Array, observed: Array
    ) -> AlternatingSum:
        def log_term(below: Array) -> Array:
            return self.log_partial(
                log_tail, jnp.zeros(len(above), bool), observed & ~above | below
            )

        return alternating_sum(log_term, above & observed, len(above))

    def correlation(self, dim: int) -> Array:
        """Give the correlation matrix of the normal scores.

        By Hoeffding's formula, a covariance is the integral of F(x, y) - F(x) F(y) over the plane.

        Args:
            dim: The number of risks.

        Returns:
            Shape (dim, dim).
        """
        step = 0.05
        grid = jnp.arange(-6, 6, step)
        pairs = jnp.stack(jnp.meshgrid(grid, grid)).reshape(2, -1)  # Of normal scores
        nowhere = jnp.zeros(pairs.shape, bool)
        cells = Cells(
            normal.log_cdf(-pairs), nowhere, ~nowhere, jnp.zeros(pairs.shape[1], "uint32")
        )
        excess = jnp.exp(self.log_partials(cells, 2)) - normal.cdf(pairs).prod(0)
        rho = jnp.minimum(excess.sum() * step**2, 0.9999)
        return jnp.where(jnp.eye(dim, dtype=bool), 1.0, rho)

    def to_latent(self, log_tail: Array) -> Array:
        """Map log tails to the latent scale, on which `draw` works.

        Args:
            log_tail: log(1 - u), of any shape.

        Returns:
            Latent values of the same shape, which increase with u.
        """
        return -log_tail

    def from_latent(self, latent: Array) -> Array:
        """Map latent values back to log tails.

        Args:
            latent: Values of any shape.

        Returns:
            log(1 - u), of the same shape.
        """
        return -latent

    def prepare(self) -> Prepared:
        """Do the work that every call of `draw` shares.

        Returns:
            Arrays such as a Cholesky factor, or None.
        """
        return None

    def draw(
        self, prepared: Prepared, key: Array, shape: tuple[int, int], dtype: DTypeLike
    ) -> Array:
        """Draw from the copula. By default each coordinate's conditional cdf is inverted.

        Args:
            prepared: The result of `prepare`.
            key: A JAX PRNG key.
            shape: (d, rows).
            dtype: The floating-point type of the result.

        Returns:
            Latent values of shape (d, rows).
        """
        dim, rows = shape
        start = -jnp.ones(dim, dtype)
        nowhere = np.zeros(dim, bool)
        return self.to_latent(Copula.sample_given(self, key, rows, start, nowhere, nowhere))

    def log_weights(self, latent: Array) -> Array:
        """Give the log-probability of the discrete choices behind each drawn row.

        Args:
            latent: Draws of shape (d, rows).

        Returns:
            Shape (rows,). Its gradient is the score-function part of a sensitivity.
        """
        return jnp.zeros_like(latent[0])

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        """Draw the other risks, given what is known of some.

        Args:
            key: A JAX PRNG key.
            rows: The number of draws.
            log_tail: log(1 - u) for each risk, of shape (d,).
            exact: The mask, of shape (d,), of the uniforms that equal their u.
            below: The mask of those that lie below their u.

        Returns:
            Log tails of shape (d, rows). Only those of the other risks are meaningful.
        """
        levels = -exponentials(key, (rows, len(log_tail)), log_tail.dtype)
        return jax.vmap(lambda row: self._invert(row, log_tail, exact, below), out_axes=1)(levels)

    def _invert(self, log_levels: Array, log_tail: Array, exact: Array, below: Array) -> Array:
        """Draw each remaining coordinate from its cdf given the earlier ones (Rosenblatt)."""

        def draw_one(row: _PartialRow, index: Array) -> tuple[_PartialRow, None]:
            here = jnp.arange(len(log_tail)) == index
            known = row.active | below
            # The conditional cdf is the mixed partial with this coordinate, over that without it.
            target = self.log_partial(row.log_tail, row.active, known) + log_levels[index]

            def residual(score: Array) -> Array:
                trial = jnp.where(here, normal.log_cdf(-score), row.log_tail)
                return self.log_partial(trial, row.active, known | here) - target

            score = lax.custom_root(residual, 0 * row.log_tail[0], _bisect, _solve_linear)
            is_new = here & ~(exact | below)
            drawn = jnp.where(is_new, normal.log_cdf(-score), row.log_tail)
            return _PartialRow(drawn, row.active | is_new), None

        stated = _PartialRow(log_tail, jnp.asarray(exact))
        complete, _ = lax.scan(draw_one, stated, jnp.arange(len(log_tail)))
        return complete.log_tail


class _PartialRow(NamedTuple):
    log_tail: Array
    active: Array  # The coordinates that were stated exactly, or have been drawn


def _solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
    return y / linear(y * 0 + 1)


def _bisect(residual: Callable[[Array], Array], centre: Array) -> Array:
    """The root of an increasing function, within 8 of `centre`."""

    def halve(step: int, z: Array) -> Array:
        return z - jnp.sign(residual(z)) * 4 * jnp.exp2(-jnp.asarray(step, z.dtype))

    return lax.fori_loop(0, 44, halve, centre)
