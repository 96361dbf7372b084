"""Where the replicas of a table come from."""

import jax
import jax.numpy as jnp

from cbjax.dependence.row_groups import RowGroups
from cbjax.margins.effects import NO_CONDITIONS, Conditions
from cbjax.model.compound_poisson import Events
from cbjax.model.process import Process
from cbjax.numerics.pytree import Array, Pytree


class TableSource(Pytree):
    """Draws tables of claims, as traceable code."""

    @property
    def width(self) -> int:
        """The number of rows in a table, with any padding."""
        raise NotImplementedError

    def __call__(self, key: Array) -> tuple[Array, Conditions]:
        """Claims (d, width), with NaN where nothing is observed, and their conditions."""
        raise NotImplementedError

    def identity(self) -> list[Array]:
        """What tells its tables from those of another source for the same fit."""
        return []


class SimulatedPeriods(TableSource):
    """A table like the data's: with the same cells missing, and censored and truncated alike."""

    def __init__(self, process: Process, observed: Array, conditions: Conditions) -> None:
        self.process = process
        self.observed = observed
        self.conditions = conditions

    @property
    def width(self) -> int:
        return self.observed.shape[1]

    def __call__(self, key: Array) -> tuple[Array, Conditions]:
        _, claims = self.process.block(self.process.begin(key), key, jnp.arange(self.width))
        return jnp.where(self.observed, claims, jnp.nan), self.conditions


class ResampledClusters(TableSource):
    """The data's own clusters, drawn with replacement and laid end to end."""

    def __init__(self, claims: Array, conditions: Conditions, clusters: RowGroups) -> None:
        self.claims = claims
        self.conditions = conditions
        self.clusters = clusters

    @property
    def width(self) -> int:
        return self.claims.shape[1]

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

    def __call__(self, key: Array) -> tuple[Array, Conditions]:
        rows, in_use = self.rows(key)
        return jnp.where(in_use[None], self.claims[:, rows], jnp.nan), self.conditions.take(rows)

    def identity(self) -> list[Array]:
        return [self.clusters.order, self.clusters.stops]


class SimulatedEvents(TableSource):
    """The events of as long a time as the data's."""

    def __init__(self, events: Events) -> None:
        self.events = events

    @property
    def width(self) -> int:
        return self.events.capacity

    def __call__(self, key: Array) -> tuple[Array, Conditions]:
        return self.events(key), NO_CONDITIONS
