"""Where a fit's replicas come from: its own model, or its own data."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.claims.observations import Observations
from cbjax.dependence.row_groups import RowGroups
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Clusters
from cbjax.inference.groups import cluster_groups, cluster_numbers
from cbjax.laws.severities.mixed import of_columns
from cbjax.margins.claims import Listed, MarginClaims, ModelClaims, Room
from cbjax.margins.effects import NO_CONDITIONS, Conditions
from cbjax.model.compound_poisson import CompoundPoisson, Events
from cbjax.model.process import Process, make_process
from cbjax.numerics.pytree import Array, Pytree, cast
from cbjax.numerics.ragged import Runs
from cbjax.numerics.random import folded
from cbjax.runtime.compiling import bucket, is_small, program

_STRETCHES = 16  # With a memory, so many stretches of periods may each be busy as a whole.


class ReplicaSource(Pytree):
    """Draws replicas of the claims, as traceable code."""

    @property
    def width(self) -> int:
        """The number of rows in a replica, with any padding."""
        raise NotImplementedError

    def __call__(self, key: Array) -> tuple[ModelClaims, Conditions]:
        """One replica's claims, and their conditions."""
        raise NotImplementedError

    def identity(self) -> list[Array]:
        """What tells its replicas from those of another source for the same fit."""
        return []


class SimulatedPeriods(ReplicaSource):
    """Claims like the data's: with the same cells missing, and censored and truncated alike."""

    def __init__(self, estimate: Estimate, data: Observations, dtype: np.dtype, width: int) -> None:
        claims, conditions = data.arrays(width)
        self.process: Process = make_process(estimate.model, conditions, dtype=dtype)
        self.observed = data.observed(width)
        self.conditions = cast(conditions, dtype)
        stretches = np.arange(len(data.claims)) * _STRETCHES // len(data.claims)
        together = stretches if self.process.series.in_order else None
        self.rooms = cast(tuple(Room.beside(own, together) for own in claims), dtype)

    @property
    def width(self) -> int:
        return self.observed.shape[1]

    def __call__(self, key: Array) -> tuple[ModelClaims, Conditions]:
        return self.process.replica(key, self.observed, self.rooms), self.conditions


class ResampledClusters(ReplicaSource):
    """The data's own clusters of periods, drawn with replacement and laid end to end."""

    def __init__(self, data: Observations, cluster: Clusters) -> None:
        numbers = cluster_numbers(cluster, data)
        self.clusters: RowGroups = cluster_groups(numbers)
        sizes = np.bincount(numbers)
        spare = int(6 * np.std(sizes) * len(sizes) ** 0.5)  # Six standard deviations of the rows
        self.claims, self.conditions = data.arrays(-(-(len(numbers) + spare) // 256) * 256)
        self.rooms = tuple(Room.beside(own, numbers) for own in self.claims)

    @property
    def width(self) -> int:
        return self.claims[0].values.shape[1]

    def rows(self, key: Array) -> tuple[Array, Array]:
        """The data's row for each place of the new table, and which places are in use."""
        order, starts, stops, _ = self.clusters
        chosen = jax.random.randint(key, starts.shape, 0, len(starts))
        ends = (stops - starts)[chosen].cumsum()  # Where each chosen cluster ends in the new table
        places = jnp.arange(self.width)
        cluster = jnp.searchsorted(ends, places, side="right").clip(max=len(ends) - 1)
        from_its_end = ends[cluster] - places
        rows = order[(stops[chosen][cluster] - from_its_end).clip(0, len(order) - 1)]
        return rows, places < ends[-1]

    def __call__(self, key: Array) -> tuple[ModelClaims, Conditions]:
        rows, in_use = self.rows(key)
        claims = map(partial(_resampled, rows, in_use), self.claims, self.rooms)
        return tuple(claims), self.conditions.take(rows)

    def identity(self) -> list[Array]:
        return [self.clusters.order, self.clusters.stops]


def _resampled(rows: Array, in_use: Array, claims: MarginClaims, room: Room) -> MarginClaims:
    """The claims of these rows of the data, each with all its listed claims."""
    values = jnp.where(in_use[None], claims.values[:, rows], jnp.nan)

    def of_column(width: int, listed: Listed, old: Array, new: Array) -> Listed:
        old, new = (jnp.nan_to_num(counts).astype(jnp.int32) for counts in (old, new))
        runs = Runs.of(new)
        places = jnp.arange(width)
        new_rows, ranks = runs.at(places)
        sources = (old.cumsum() - old)[rows[new_rows]] + ranks
        own = jax.tree.map(lambda x: x[sources], listed)._replace(rows=new_rows)
        return jax.tree.map(lambda x: jnp.where(places < runs.total, x, jnp.zeros_like(x)), own)

    lists = tuple(
        jax.vmap(partial(of_column, width))(listed, *of_columns((claims.values, values), group))
        for listed, group, width in zip(claims.lists, room.groups, room.widths, strict=True)
    )
    return room.holding(values, lists)


class SimulatedEvents(ReplicaSource):
    """The events of as long a time as the data's."""

    def __init__(self, events: Events) -> None:
        self.events = events

    @property
    def width(self) -> int:
        return self.events.capacity

    def __call__(self, key: Array) -> tuple[ModelClaims, Conditions]:
        return (MarginClaims(self.events(key)),), NO_CONDITIONS


def replica_source(
    estimate: Estimate, dtype: np.dtype, cluster: Clusters | None = None, width: int = 0
) -> ReplicaSource:
    """Replicas from the fitted model; or, with `cluster`, from the data themselves.

    Simulated periods are padded to `width`, or by default to little more than their own number.
    """
    data = estimate.observations("The bootstrap")
    if cluster is not None:
        return cast(ResampledClusters(data, cluster), dtype)
    if isinstance(estimate.model, CompoundPoisson):
        assert estimate.calendar.duration is not None
        return SimulatedEvents(Events.of(estimate.model, estimate.calendar.duration, dtype))
    return SimulatedPeriods(estimate, data, dtype, width or bucket(len(data.claims), 256))


@program()
def _draw(source: ReplicaSource, key: Array, index: Array) -> ModelClaims:
    claims, _ = source(folded(key, index))
    return claims


def replicas_of(estimate: Estimate, count: int, key: Array) -> Iterator[ModelClaims]:
    """So many replicas of the fitted claims, less any whose claims did not all find a place."""
    data = estimate.observations("The bootstrap")
    # Data of other lengths share this width.
    source = replica_source(estimate, np.dtype(float), width=data.width)
    listed = [each.sample.claims for own in data.by_margin for each in own.lists]
    brief = is_small(data.values, *listed)
    for index in range(count):
        claims = jax.device_get(_draw(source, key, index, brief=brief))
        if not any(own.lists and np.isinf(own.values).any() for own in claims):
            yield claims
