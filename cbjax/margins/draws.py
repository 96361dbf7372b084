"""A margin that is ready to simulate: from the depths of its cells to their claims.

The copula gives each cell a depth: how far its log tail probability lies below the log-probability
of a claim. A cell with a depth of 0 or less has no claim. `Draws` gives any other cell one amount,
and a margin that lists its claims overrides it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cbjax.laws.copulas import IndependenceCopula
from cbjax.laws.levels import log_p_at_level
from cbjax.laws.sampling import Sampler, make_sampler
from cbjax.laws.severities import Severity
from cbjax.margins.claims import MarginClaims, Room
from cbjax.margins.effects import take_rows
from cbjax.numerics.pytree import Array, Pytree, to_numpy

Carry = TypeVar("Carry")
NEVER = -1e30  # The log-probability of a claim where a risk is not covered


class CellLaws(NamedTuple):
    """Each cell's law, as arrays (columns, rows), or (columns, 1) for a constant.

    A cell has a claim with probability exp(log_p). The claim is exp(log_scale) times a draw from
    the severity's top exp(log_recorded), and is capped at `limit`. An absent option is a neutral
    value here, so code that reads these need not know which options a fit has.
    """

    log_p: Array
    log_scale: Array
    log_recorded: Array
    floor: Array
    limit: Array
    log_mean: Array | None = None  # Of the number of amounts, if a cell may have several

    @property
    def counts(self) -> np.ndarray:
        """The mean number of amounts in each cell."""
        log_mean = self.log_p if self.log_mean is None else self.log_mean
        return np.where(self.log_p > NEVER, np.exp(log_mean), 0.0)

    def take(self, rows: Array) -> "CellLaws":
        """Some of the rows. Indices beyond the last mean the last."""
        return jax.tree.map(lambda part: take_rows(part, rows), self)


class RowBlock(NamedTuple):
    """Some rows that are drawn together."""

    key: Array
    numbers: Array
    in_horizon: Array | None = None  # Which of them count, if the block runs past the end

    def only(self, values: Array) -> Array:
        """Values (k, rows), with 0 or False past the end."""
        if self.in_horizon is None:
            return values
        return jnp.where(self.in_horizon[None], values, jnp.zeros_like(values))


class Singles(NamedTuple):
    """Some listed claims, in order of row. Each array has an entry for each place."""

    is_claim: Array  # False in the spare places, which come last and have the amount 0
    columns: Array
    rows: Array  # Within their block
    amounts: Array


def at_cells(values: Array, columns: Array, rows: Array) -> Array:
    """Entries of an array (columns, rows), in which a single column stands for every row."""
    places = columns if values.shape[1] == 1 else columns * values.shape[1] + rows
    return jnp.ravel(values).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Depths(NamedTuple):
    """The depths of a block's cells, for code that reads few of them, so that few are computed."""

    exceed: Callable[[Array], Array]  # From a depth for each cell to the mask of the deeper ones
    at: Callable[[Array, Array], Array]  # From columns and rows

    @classmethod
    def of(cls, depth: Array) -> "Depths":
        return cls(lambda least: depth > least, partial(at_cells, depth))


class Pathwise(NamedTuple):
    """A block's amounts as a smooth function of the parameters, with their draws held fixed."""

    columns: Array  # Each amount's; it broadcasts against the others
    rows: Array  # Likewise, within the block
    log_survivals: Array  # Each amount's. There is no claim from 0 up.
    amounts_at: Callable[[Array], Array]  # From log survivals
    shape: tuple[int, ...]  # The least that `amounts_at` takes, for a log survival that all share


def amounts_sampler(severity: Severity, dim: int, tabulate: bool, dtype: DTypeLike) -> Sampler:
    """A sampler that turns minus a log survival into a draw from the severity."""
    sampler = make_sampler(np.ones(dim), severity, IndependenceCopula(), tabulate, dtype)
    return sampler.with_widest_table()


class Draws(Pytree):
    """Draws a margin's claims. Depths are (columns, rows), for the rows of a block.

    Attributes:
        laws: of the cells of all the rows that may be drawn.
        amounts: the severities' quantiles, or None if no amount is wanted.
    """

    laws: CellLaws
    amounts: Sampler | None

    @property
    def claims_a_row(self) -> float:
        """The mean number of claims that `fold` lists in a row."""
        return 0.0

    def totals(self, depth: Array, rows: RowBlock) -> Array | None:
        """Each cell's amount that is not listed claim by claim, or None if there are none."""
        if self.amounts is None:
            return None
        laws = self.laws.take(rows.numbers)
        amounts = self.amounts.claims(depth - laws.log_recorded) * jnp.exp(laws.log_scale)
        return jnp.where(depth > 0, jnp.clip(amounts, laws.floor, laws.limit), 0.0)

    def fold(
        self, depths: Depths, rows: RowBlock, step: Callable[[Carry, Singles], Carry], carry: Carry
    ) -> Carry:
        """Pass the listed claims through `step`, a few at a time."""
        return carry

    def replica(self, depth: Array, rows: RowBlock, observed: Array, room: Room) -> MarginClaims:
        """The block's claims in the form that a fit takes, in the cells that are `observed`."""
        return MarginClaims(jnp.where(observed, self.totals(depth, rows), jnp.nan))  # type: ignore[arg-type]

    def pathwise(self, depth: Array, rows: RowBlock, capacity: int) -> Pathwise:
        """The block's amounts, for differentiating. At most `capacity` claims are listed."""

        def amounts_at(log_survivals: Array) -> Any:
            return rows.only(self.totals(-log_survivals, rows))  # type: ignore[arg-type]

        shape = take_rows(self.laws.log_p, rows.numbers).shape
        columns, own = np.arange(len(depth))[:, None], np.arange(len(rows.numbers))[None]
        return Pathwise(columns, own, -depth, amounts_at, shape)

    def at_levels(self, frequency: Array, size: Array) -> Self:
        """The draws with these log factors on the claim rate and size, (columns, 1) each."""
        log_p = log_p_at_level(self.laws.log_p, frequency)
        laws = self.laws._replace(log_p=log_p, log_scale=self.laws.log_scale + size)
        return self.replace(laws=laws)

    def above(self, margin: Any, amounts: np.ndarray) -> Self:
        """The same draws of `margin`, where only listed claims above each column's amount count."""
        return self.replace(amounts=None)

    def for_rows(self, rows: np.ndarray) -> Self:
        """The draws of some rows alone."""
        return self.replace(laws=to_numpy(self.laws).take(rows))

    def in_rows(self, count: int) -> Self:
        """The same draws, with a law for each of so many rows, or with one for them all."""

        def resized(part: np.ndarray) -> np.ndarray:
            return np.broadcast_to(part[:, :count], (len(part), count))

        return self.replace(laws=jax.tree.map(resized, to_numpy(self.laws)))

    @property
    def rows_differ(self) -> bool:
        return any((part != part[:, :1]).any() for part in jax.tree.leaves(to_numpy(self.laws)))

    def for_blocks(self, rows: int) -> Self:
        """The same draws, with working sizes that suit blocks of so many rows."""
        return self

    def shaped_like(self, other: Self) -> Self:
        """The same draws, with the working sizes of `other`, so that the two share their code."""

        def widened(own: Array, theirs: Array) -> Array:
            return own if own.shape[1] >= theirs.shape[1] else np.broadcast_to(own, theirs.shape)

        return self.replace(laws=jax.tree.map(widened, self.laws, other.laws))
