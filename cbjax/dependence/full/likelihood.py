"""The copula's part of the full log-likelihood, arranged so that one program serves any data.

Rows are grouped by how many of their cells are bounded, and each group is summed in blocks. Where
zeros share their bounds, periods without a claim have one value, computed once.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from cbjax.dependence.full.trio import Trio, plain_rows
from cbjax.laws.cells import Cells
from cbjax.laws.copulas import Copula
from cbjax.numerics.blocks import Members
from cbjax.numerics.pytree import Array

FITTING_POINTS = 64  # Quasi-Monte Carlo points a row, where its probability is sampled


@dataclass(frozen=True)
class Layout:
    """The shapes of the likelihood, which settle its compiled program.

    Attributes:
        groups: for each group of rows that are evaluated one by one, its most bounded cells.
        points: the quasi-Monte Carlo points a row, or None if nothing is sampled.
        trio: if the plain rows of three risks are a `Trio`, each risk's nodes for the bounds of
            its zeros. Otherwise 0.
        likely: whether those nodes take the copula's short cut.
    """

    groups: tuple[int, ...] = ()
    points: int | None = None
    trio: int = 0
    likely: bool = False

    @classmethod
    def for_cells(cls, copula: Copula, cells: Cells, trio: int) -> "Layout":
        """The layout for tables like these cells."""
        likely = False
        if trio > 1:
            log_p = cells.zero_bounds
            likely = copula.quiet_is_likely(log_p.max(1)) and copula.quiet_is_likely(log_p.min(1))
        points = FITTING_POINTS if copula.is_sampled(len(cells.active)) else None
        return cls(_groups(copula, cells, bool(trio)), points, trio, likely)


def _groups(copula: Copula, cells: Cells, has_trio: bool) -> tuple[int, ...]:
    """The groups that any table may need which has these options, and is as complete."""
    dim = len(cells.active)
    levels = sorted({*copula.censoring_levels(dim), dim - 1, dim})
    if cells.above is not None:
        return tuple(levels)
    has_gaps = (cells.observed.any(0) & ~cells.observed.all(0)).any()
    if has_trio and not has_gaps:
        return ()
    if has_trio or cells.zeros_share_bounds:
        return tuple(most for most in levels if most < dim)  # The quiet rows are not among them.
    return tuple(levels)


class Arranged(NamedTuple):
    """A table's cells, in the groups of a `Layout`."""

    cells: Cells
    groups: tuple[Members, ...]
    trio: Trio | None
    has_every_row: Array

    @classmethod
    def of(cls, layout: Layout, cells: Cells) -> "Arranged":
        if layout.points or cells.above is not None:
            cells = cells.seeded()
        left = cells.distinct & ~plain_rows(cells) if layout.trio else cells.distinct
        bounded = cells.bounded.sum(0)
        groups = []
        for most_bounded in layout.groups:
            members = left & (bounded <= most_bounded)
            groups.append(Members.of(members))
            left = left & ~members
        trio = Trio.of(cells, layout.trio) if layout.trio else None
        return cls(cells, tuple(groups), trio, ~jnp.any(left))

    def log_likelihood(self, layout: Layout, copula: Any) -> Array:
        """The sum over all the rows. It has a first derivative only."""
        cells = self.cells
        total: Array = jnp.zeros((), cells.log_tail.dtype)
        for most_bounded, members in zip(layout.groups, self.groups, strict=True):

            def of_block(
                copula: Copula, rows: Array, is_real: Array, most: int = most_bounded
            ) -> Array:
                values = copula.log_partials(_block(cells, rows, is_real), most, layout.points)
                return jnp.where(is_real, values, 0.0).sum()

            total += members.summed_with_gradient(of_block, copula, total.dtype)
        if self.trio is not None:
            return total + self.trio.log_likelihood(copula, layout.likely)
        if cells.zeros_share_bounds:
            return total + cells.quiet_time * copula.log_no_claim(cells.log_thresholds)
        return total


def _block(cells: Cells, rows: Array, is_real: Array) -> Cells:
    """Some rows, of which the last may be padding."""
    block = cells.take(jnp.where(is_real, rows, rows[0])).only(is_real)
    # Padding has a claim of the first risk, since some copulas are undefined without a claim.
    is_first_risk = jnp.arange(len(block.active)) == 0
    made_up_claims = is_first_risk[:, None] & ~is_real[None]
    return block._replace(
        log_tail=jnp.where(is_real[None], block.log_tail, block.log_tail.min()),
        active=block.active | made_up_claims,
        observed=block.observed | made_up_claims,
    )
