"""A ledger's claims as arrays of fixed shape."""

from typing import NamedTuple

import numpy as np

from cbjax.laws.severities import Sample
from cbjax.numerics.pytree import Array, Pytree
from cbjax.runtime.compiling import padded

Groups = tuple[tuple[int, ...], ...]
_LEAST_WIDTH = 256
_FREE_PLACES = 2**16  # Fewer places than this cost less than compiling for another group.


class Listed(NamedTuple):
    """The large claims of some risks, in order of period. Arrays are (risks, width)."""

    sample: Sample  # Amounts and floors as excesses over the threshold; 0 in the spare places
    rows: Array
    ranks: Array  # How many of the risk's claims come before it in its period


class LedgerClaims(Pytree):
    """Each risk's large claims as a list, and its small claims as totals.

    Attributes:
        counts: of large claims, (large parts, rows), with NaN where nothing is observed.
        totals: of small claims, (small parts, rows), likewise.
        lists: one for each group.
        groups: the large parts that share each list, and so its width.
    """

    static = ("groups",)

    def __init__(
        self, counts: Array, totals: Array, lists: tuple[Listed, ...], groups: Groups
    ) -> None:
        self.counts = counts
        self.totals = totals
        self.lists = lists
        self.groups = groups

    def padded(self, width: int) -> "LedgerClaims":
        """Filled out with rows in which nothing is observed."""
        counts, totals = (padded(each, width, np.nan) for each in (self.counts, self.totals))
        return self.replace(counts=counts, totals=totals)

    @property
    def size(self) -> int:
        """The numbers that a pass over them reads."""
        return self.counts.size + self.totals.size + sum(each.rows.size for each in self.lists)


def widths_for(lengths: Array) -> np.ndarray:
    """The widths of lists that must hold so many claims. Few sizes mean little compiling."""
    return 2 ** np.ceil(np.log2(np.maximum(lengths, _LEAST_WIDTH))).astype(int)


def grouped(counts: Array) -> tuple[Groups, tuple[int, ...]]:
    """Groups of parts with about as many claims, and their lists' widths, from their counts.

    A list has room for any likely replica too, which then shares the fit's compiled code.
    """
    counts = np.nan_to_num(counts)
    lengths = 1.1 * counts.sum(1) + 7 * np.sqrt((counts**2).sum(1))
    widths = widths_for(lengths)
    groups = []
    their_widths = []
    left = np.ones(len(lengths), bool)
    while left.any():
        width = int(widths[left].max())
        members = left & ((4 * widths >= width) | (left.sum() * width <= _FREE_PLACES))
        groups.append(tuple(np.flatnonzero(members).tolist()))
        their_widths.append(width)
        left &= ~members
    return tuple(groups), tuple(their_widths)
