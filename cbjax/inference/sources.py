"""The source of the replicas that suits a fit."""

import numpy as np

from cbjax.claims.ledger.encoder import LedgerObservations
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Clusters
from cbjax.inference.groups import cluster_groups
from cbjax.inference.ledgers import ResampledLedgers, Room, SimulatedLedgers
from cbjax.inference.tables import ResampledClusters, SimulatedEvents, SimulatedPeriods, TableSource
from cbjax.model.collective import CollectiveProcess
from cbjax.model.compound_poisson import CompoundPoisson, Events
from cbjax.model.process import make_process
from cbjax.numerics.pytree import cast
from cbjax.runtime.compiling import bucket

_STRETCHES = 16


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
        periods = ResampledClusters(*data.totals(width), clusters)
        if isinstance(data, LedgerObservations):
            return cast(ResampledLedgers.of(data, periods), dtype)
        return cast(periods, dtype)
    if isinstance(estimate.model, CompoundPoisson):
        assert estimate.calendar.duration is not None
        return SimulatedEvents(Events.of(estimate.model, estimate.calendar.duration, dtype))
    claims, conditions = data.totals(bucket(len(data.claims), 256))
    process = make_process(estimate.model, conditions, dtype=dtype).for_blocks(claims.shape[1])
    observed = ~np.isnan(claims)
    conditions = cast(conditions, dtype)
    if not isinstance(data, LedgerObservations):
        return SimulatedPeriods(process, observed, conditions)
    assert isinstance(process, CollectiveProcess)
    limits = cast(data.marks("limits"), dtype)
    # With a memory, whole stretches of periods are busy together.
    stretches = np.arange(len(data.claims)) * _STRETCHES // len(data.claims)
    together = cluster_groups(stretches, data) if process.series.in_order else None
    room = Room.beside(data.arrays()[0], together)
    return SimulatedLedgers(process, observed, conditions, limits, room)
