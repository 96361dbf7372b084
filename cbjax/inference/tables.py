"""Where a bootstrap's tables come from."""

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.estimation.estimate import Estimate
from cbjax.estimation.row_groups import RowGroups
from cbjax.hints import Clusters
from cbjax.inference.groups import cluster_groups
from cbjax.model.compound_poisson import CompoundPoisson, Events
from cbjax.model.effects import NO_CONDITIONS, Conditions
from cbjax.model.process import Process, make_process
from cbjax.numerics.pytree import Array, Pytree, cast
from cbjax.runtime.compiling import bucket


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

    def __call__(self, key: Array) -> tuple[Array, Conditions]:
        order, starts, stops, _ = self.clusters
        chosen = jax.random.randint(key, starts.shape, 0, len(starts))
        ends = (stops - starts)[chosen].cumsum()  # Where each chosen cluster ends in the new table
        places = jnp.arange(self.width)
        cluster = jnp.searchsorted(ends, places, side="right").clip(max=len(ends) - 1)
        from_its_end = ends[cluster] - places
        rows = order[(stops[chosen][cluster] - from_its_end).clip(0, len(order) - 1)]
        claims = jnp.where((places < ends[-1])[None], self.claims[:, rows], jnp.nan)
        return claims, self.conditions.take(rows)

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


def table_source(
    estimate: Estimate, dtype: np.dtype, cluster: Clusters | None = None
) -> TableSource:
    """Tables from the fitted model; or, with `cluster`, from the data themselves."""
    data = estimate.observations("The bootstrap")
    if cluster is not None:
        clusters = cluster_groups(cluster, data)
        sizes = clusters.stops - clusters.starts
        # Room for six standard deviations more rows than the data have.
        spare = int(6 * np.std(sizes) * len(sizes) ** 0.5)
        width = -(-(len(data.claims) + spare) // 256) * 256
        return cast(ResampledClusters(*data.arrays(width), clusters), dtype)
    if isinstance(estimate.model, CompoundPoisson):
        assert estimate.calendar.duration is not None
        return SimulatedEvents(Events.of(estimate.model, estimate.calendar.duration, dtype))
    claims, conditions = data.arrays(bucket(len(data.claims), 256))
    process = make_process(estimate.model, conditions, dtype=dtype)
    return SimulatedPeriods(process, ~np.isnan(claims), cast(conditions, dtype))
