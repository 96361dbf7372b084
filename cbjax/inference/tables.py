"""Where a bootstrap's tables come from. Each is called with a key, and gives claims (d, rows) with
their conditions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.estimation.estimate import Estimate
from cbjax.inference.windows import cluster_windows
from cbjax.model.compound_poisson import Events
from cbjax.model.effects import Conditions
from cbjax.model.process import Process, make_process
from cbjax.numerics.pytree import Array, Pytree, cast
from cbjax.runtime.compiling import bucket


class Periods(Pytree):
    """A table like the data's: with the same cells missing, and censored and truncated alike."""

    def __init__(self, process: Process, observed: Array, conditions: Conditions) -> None:
        self.process = process
        self.observed = observed
        self.conditions = conditions

    def __call__(self, key: Array) -> tuple[Array, Conditions]:
        rows = jnp.arange(self.observed.shape[1])
        claims = self.process.block(self.process.begin(key), key, rows)[1]
        return jnp.where(self.observed, claims, jnp.nan), self.conditions


class Clusters(Pytree):
    """The data's own clusters, drawn with replacement."""

    def __init__(
        self, claims: Array, conditions: Conditions, order: Array, starts: Array, stops: Array
    ) -> None:
        self.claims = claims
        self.conditions = conditions
        self.order = order
        self.starts = starts
        self.stops = stops

    def __call__(self, key: Array) -> tuple[Array, Conditions]:
        chosen = jax.random.randint(key, self.starts.shape, 0, len(self.starts))
        ends = (self.stops - self.starts)[chosen].cumsum()
        places = jnp.arange(self.claims.shape[1])
        which = jnp.searchsorted(ends, places, side="right").clip(max=len(ends) - 1)
        rows = self.order[
            (self.stops[chosen][which] - ends[which] + places).clip(0, len(self.order) - 1)
        ]
        claims = jnp.where((places < ends[-1])[None], self.claims[:, rows], jnp.nan)
        return claims, self.conditions.take(rows)


class EventTables(Pytree):
    def __init__(self, events: Events) -> None:
        self.events = events

    def __call__(self, key: Array) -> tuple[Array, Conditions]:
        return self.events(key), Conditions()


def table_source(estimate: Estimate, dtype: np.dtype, cluster: Any = None) -> Any:
    data = estimate.observations("The bootstrap")
    if cluster is not None:
        order, starts, stops, _ = cluster_windows(cluster, data)
        # Room for six standard deviations more rows than the data have.
        spare = int(6 * np.std(stops - starts) * len(stops) ** 0.5)
        width = -(-(len(order) + spare) // 256) * 256
        return cast(Clusters(*data.arrays(width), order, starts, stops), dtype)
    if estimate.duration is not None:
        return EventTables(Events.of(estimate.model, estimate.duration, dtype))
    claims, conditions = data.arrays(bucket(len(data.claims), 256))
    process = make_process(estimate.model, conditions, dtype=dtype)
    return Periods(process, ~np.isnan(claims), cast(conditions, dtype))
