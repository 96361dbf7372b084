"""Where the replicas of a ledger come from."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.claims.ledger.encoder import LedgerObservations
from cbjax.dependence.row_groups import RowGroups
from cbjax.inference.tables import ResampledClusters, TableSource
from cbjax.laws.severities import Sample
from cbjax.laws.severities.mixed import in_column_order
from cbjax.margins.claims import Groups, LedgerClaims, Listed, widths_for
from cbjax.margins.effects import Conditions
from cbjax.margins.large.further import Drawn, at_cells
from cbjax.model.collective import CollectiveProcess
from cbjax.numerics.pytree import Array, Pytree
from cbjax.numerics.ragged import Runs


class Room(Pytree):
    """The places for a replica's large claims: every part's list, end to end, and one spare."""

    static = ("groups", "widths")

    def __init__(self, groups: Groups, widths: tuple[int, ...]) -> None:
        self.groups = groups
        self.widths = widths

    @classmethod
    def beside(cls, claims: LedgerClaims, clusters: RowGroups | None = None) -> "Room":
        """The widths of these claims' own lists, or more if periods go together in `clusters`."""
        widths = [listed.rows.shape[1] for listed in claims.lists]
        if clusters is not None:
            in_order = np.nan_to_num(claims.counts)[:, clusters.order]
            so_far = np.pad(in_order.cumsum(1), ((0, 0), (1, 0)))
            counts = so_far[:, clusters.stops] - so_far[:, clusters.starts]
            # Seven standard deviations more, unless the busiest cluster every time is less.
            likely = counts.sum(1) + 7 * counts.std(1) * len(clusters.stops) ** 0.5
            needed = widths_for(np.minimum(likely, counts.max(1) * len(clusters.stops)))
            widths = np.maximum(widths, [needed[list(g)].max() for g in claims.groups]).tolist()
        return cls(claims.groups, tuple(map(int, widths)))

    @property
    def size(self) -> int:
        return 1 + sum(len(g) * width for g, width in zip(self.groups, self.widths, strict=True))

    def _by_part(self) -> tuple[np.ndarray, np.ndarray]:
        """Each part's first place, and its number of places."""
        widths = np.repeat(self.widths, list(map(len, self.groups))).astype(np.int32)
        order = np.argsort(np.concatenate(self.groups))
        return (widths.cumsum(dtype=np.int32) - widths)[order], widths[order]

    def places(self, parts: Array, numbers: Array, is_claim: Array) -> Array:
        """Those of the claims with these numbers in their parts' lists."""
        starts, widths = map(jnp.asarray, self._by_part())
        return jnp.where(
            is_claim & (numbers < widths[parts]), starts[parts] + numbers, self.size - 1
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

    def checked(self, counts: Array) -> Array:
        """The counts, which are made infinite if they do not fit, so that the replica fails."""
        if not self.groups:
            return counts
        _, widths = self._by_part()
        return jnp.where((jnp.nansum(counts, axis=1) > widths)[:, None], jnp.inf, counts)


class SimulatedLedgers(TableSource):
    """A ledger like the data's: with the same cells missing, and with its limits and floors."""

    def __init__(
        self,
        process: CollectiveProcess,
        observed: Array,
        conditions: Conditions,
        limits: Array | None,
        room: Room,
    ) -> None:
        self.process = process
        self.observed = observed  # (risks, rows)
        self.conditions = conditions
        self.limits = limits  # (large parts, MARKS), as excesses
        self.room = room

    @property
    def width(self) -> int:
        return self.observed.shape[1]

    def _add(
        self, so_far: tuple[Array, Listed], drawn: Drawn, excesses: Array
    ) -> tuple[Array, Listed]:
        """Claims come in order of row, so a part's earlier rows are complete by its next claim."""
        counts, everything = so_far
        counts = jnp.asarray(counts).at[drawn.parts, drawn.rows].add(drawn.is_claim)
        before = jnp.cumsum(counts, axis=1) - counts
        numbers = at_cells(before, drawn.parts, drawn.rows) + drawn.ranks
        places = self.room.places(drawn.parts, numbers, drawn.is_claim)
        censored = None
        if self.limits is not None:
            limits = at_cells(self.limits, drawn.parts, drawn.mark)
            censored = excesses >= limits
            excesses = jnp.minimum(excesses, limits)
        excesses = jnp.maximum(excesses, jnp.finfo(excesses.dtype).tiny)
        sample = Sample(excesses, censored, self.process.large.floors_of(drawn))
        new = Listed(sample, drawn.rows, drawn.ranks.astype(excesses.dtype))
        return counts, jax.tree.map(lambda old, x: old.at[places].set(x), everything, new)

    def __call__(self, key: Array) -> tuple[LedgerClaims, Conditions]:  # type: ignore[override]
        process = self.process
        parts = process.parts
        _, periods = process.periods(process.begin(key), key, jnp.arange(self.width))
        observed = self.observed[parts.of_large]
        periods = periods._replace(wanted=periods.wanted & observed)
        nothing = jnp.zeros(self.room.size, periods.small.dtype)
        sample = Sample(
            claims=nothing,
            censored=None if self.limits is None else nothing > 0,
            floor=None if process.large.floors is None else nothing,
        )
        empty: tuple[Array, Listed] = (
            jnp.zeros(observed.shape, jnp.int32),
            Listed(sample, nothing.astype("i4"), nothing),
        )
        counts, everything = process.fold(periods, self._add, empty)
        counts = self.room.checked(jnp.where(observed, counts.astype(nothing.dtype), jnp.nan))
        totals = jnp.where(self.observed, periods.small, jnp.nan)[parts.of_small]
        claims = LedgerClaims(counts, totals, self.room.split(everything), self.room.groups)
        return claims, self.conditions


class ResampledLedgers(TableSource):
    """The data's own clusters of periods, each with all its claims."""

    def __init__(
        self, periods: ResampledClusters, everything: Listed, firsts: Array, room: Room
    ) -> None:
        self.periods = periods  # Its claims are the counts, and below them the totals.
        self.everything = everything  # The data's large claims, part after part
        self.firsts = firsts  # (large parts, rows): where each cell's begin
        self.room = room

    @classmethod
    def of(cls, data: LedgerObservations, periods: ResampledClusters) -> "ResampledLedgers":
        """`periods` resamples the table of totals."""
        claims, _ = data.arrays(periods.width)
        counts = np.nan_to_num(claims.counts).astype(np.int32)
        starts = np.cumsum([0, *(listed.rows.size for listed in claims.lists)])
        of_parts = [
            start + np.arange(len(listed.rows)) * listed.rows.shape[1]
            for start, listed in zip(starts, claims.lists, strict=False)
        ]
        firsts = counts.cumsum(1) - counts
        everything = None
        if claims.lists:
            firsts += in_column_order(of_parts, claims.groups)[:, None]
            everything = jax.tree.map(lambda *x: np.concatenate(x, axis=None), *claims.lists)
        cells = periods.replace(claims=np.vstack([claims.counts, claims.totals]))
        return cls(cells, everything, firsts, Room.beside(claims, periods.clusters))  # type: ignore[arg-type]

    @property
    def width(self) -> int:
        return self.periods.width

    def identity(self) -> list[Array]:
        return self.periods.identity()

    def __call__(self, key: Array) -> tuple[LedgerClaims, Conditions]:  # type: ignore[override]
        cells, conditions = self.periods(key)
        old_rows, _ = self.periods.rows(key)
        counts, totals = jnp.split(cells, [len(self.firsts)])

        def of_part(width: int, counts: Array, firsts: Array) -> Listed:
            runs = Runs.of(jnp.nan_to_num(counts).astype(jnp.int32))
            places = jnp.arange(width)
            rows, ranks = runs.at(places)
            sources = firsts[old_rows[rows]] + ranks
            own = jax.tree.map(lambda x: x[sources], self.everything)._replace(rows=rows)
            return jax.tree.map(lambda x: jnp.where(places < runs.total, x, jnp.zeros_like(x)), own)

        lists = tuple(
            jax.vmap(partial(of_part, width))(counts[np.array(g)], self.firsts[np.array(g)])
            for g, width in zip(self.room.groups, self.room.widths, strict=True)
        )
        return LedgerClaims(self.room.checked(counts), totals, lists, self.room.groups), conditions
