"""The claims of one margin, as arrays of fixed shape."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.laws.severities import Sample
from cbjax.numerics.pytree import Array, Pytree, namespace
from cbjax.runtime.compiling import padded

Groups = tuple[tuple[int, ...], ...]
MARKS = 256  # So many floors and limits stand for those of a column's listed claims
_LEAST_WIDTH = 256
_LEAST_PLACES = 2**12  # In all the lists, so that most ledgers of a few risks have one shape
_MOST_GROWTH = 4  # A backtest within a backtest starts from a quarter of the rows.
_FREE_PLACES = 2**16  # Fewer places than this cost less than compiling for another group.


class Listed(NamedTuple):
    """The single claims of some columns, in order of period. Arrays are (columns, width)."""

    sample: Sample  # Amounts and floors as excesses over the margin's origin; 0 in spare places
    rows: Array
    ranks: Array  # How many of the column's claims come before it in its period


class MarginClaims(Pytree):
    """What was observed in a margin's cells.

    Attributes:
        values: (columns, rows), with 0 for no claim and NaN where nothing is observed. Each is the
            cell's amount or, if the margin lists its claims, their number.
        lists: the listed claims, if any. Columns with about as many claims share a list.
        groups: the columns of each list.
        limits: (columns, MARKS), an even spread of the listed claims' limits, or None.
    """

    static = ("groups",)

    def __init__(
        self,
        values: Array,
        lists: tuple[Listed, ...] = (),
        groups: Groups = (),
        limits: Array | None = None,
    ) -> None:
        self.values = values
        self.lists = lists
        self.groups = groups
        self.limits = limits

    def padded(self, width: int) -> "MarginClaims":
        """The claims, filled out with rows in which nothing is observed."""
        return self.replace(values=padded(self.values, width, np.nan))

    @property
    def size(self) -> int:
        """How many numbers a pass over the claims reads."""
        return self.values.size + sum(each.rows.size for each in self.lists)


# The claims of a whole model: one entry for each of its margins.
ModelClaims: TypeAlias = tuple[MarginClaims, ...]


class Panel(NamedTuple):
    """Some columns' amounts as their severities see them. Arrays are (columns, width)."""

    columns: tuple[int, ...]  # Within the margin
    sample: Sample
    rows: Array | None = None  # Each amount's row, or None if there is a place for each row
    log_scale: Array | None = None  # What has been divided out of the sample

    def deflated(self, log_scale: Array) -> "Panel":
        """The panel, with the scales of the margin's cells divided out."""
        xp = namespace((self.sample, log_scale))
        own = log_scale[np.array(self.columns)]
        if self.rows is not None and own.shape[1] > 1:
            own = xp.take_along_axis(own, self.rows, axis=1)
        claims = self.sample.claims
        amounts = xp.where(claims > 0, claims, 0.0)  # NaN spoils gradients.
        sample = self.sample._replace(claims=amounts).deflated(own)
        return self._replace(sample=sample, log_scale=own)


def widths_for(lengths: Array) -> np.ndarray:
    """The widths of lists that must hold so many claims. Few sizes mean little compiling."""
    return 2 ** np.ceil(np.log2(np.maximum(lengths, _LEAST_WIDTH))).astype(int)


def grouped(counts: Array, whole_rows: int = 0) -> tuple[Groups, tuple[int, ...]]:
    """Groups of columns with about as many claims, and their lists' widths, from their counts.

    A list has room for any likely replica too, and for the `whole_rows` that these are a part of.
    Those then share the fit's compiled code.
    """
    counts = np.nan_to_num(counts)
    growth = np.clip(whole_rows / counts.shape[1], 1, _MOST_GROWTH)
    lengths = 1.1 * growth * counts.sum(1) + 7 * np.sqrt(growth * (counts**2).sum(1))
    widths = widths_for(np.maximum(lengths, _LEAST_PLACES / len(counts)))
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


class Room(Pytree):
    """The places for a replica's listed claims: every column's list, end to end, and one spare."""

    static = ("groups", "widths")

    def __init__(self, groups: Groups, widths: tuple[int, ...], limits: Array | None) -> None:
        self.groups = groups
        self.widths = widths
        self.limits = limits

    @classmethod
    def beside(cls, claims: MarginClaims, clusters: np.ndarray | None = None) -> "Room":
        """Room for replicas of these claims. Rows with one number in `clusters` go together."""
        widths = [listed.rows.shape[1] for listed in claims.lists]
        if clusters is not None and widths:
            by_row = np.nan_to_num(claims.values[:, : len(clusters)])
            counts = np.array([np.bincount(clusters, own) for own in by_row])
            # Seven standard deviations more, unless the busiest cluster every time is less.
            likely = counts.sum(1) + 7 * counts.std(1) * counts.shape[1] ** 0.5
            most = np.minimum(likely, counts.max(1) * counts.shape[1])
            needed = [widths_for(most[list(group)].max()) for group in claims.groups]
            widths = np.maximum(widths, needed).tolist()
        return cls(claims.groups, tuple(widths), claims.limits)

    @property
    def size(self) -> int:
        return 1 + sum(len(g) * width for g, width in zip(self.groups, self.widths, strict=True))

    def _by_column(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's first place, and its number of places."""
        widths = np.repeat(self.widths, list(map(len, self.groups))).astype(np.int32)
        order = np.argsort(np.concatenate(self.groups))
        return (widths.cumsum(dtype=np.int32) - widths)[order], widths[order]

    def places(self, columns: Array, numbers: Array, is_claim: Array) -> Array:
        """The places of the claims with these numbers in their columns' lists."""
        starts, widths = map(jnp.asarray, self._by_column())
        return jnp.where(
            is_claim & (numbers < widths[columns]), starts[columns] + numbers, self.size - 1
        )

    def split(self, everything: Listed) -> tuple[Listed, ...]:
        """The groups' lists, from arrays with an entry for each place."""
        found = []
        start = 0
        for group, width in zip(self.groups, self.widths, strict=True):
            span = slice(start, start + len(group) * width)
            found.append(jax.tree.map(lambda x, s=span, w=width: x[s].reshape(-1, w), everything))
            start = span.stop
        return tuple(found)

    def holding(self, values: Array, lists: tuple[Listed, ...]) -> MarginClaims:
        """A replica's claims. Counts that overflow their list become infinite, so that it fails."""
        if self.groups:
            _, widths = self._by_column()
            values = jnp.where((jnp.nansum(values, axis=1) > widths)[:, None], jnp.inf, values)
        return MarginClaims(values, lists, self.groups, self.limits)
