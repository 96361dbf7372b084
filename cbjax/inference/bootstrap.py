"""The bootstrap: a table is drawn and every stage is refitted, in one batched program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils

from cbjax.dependence.protocol import Refitter, Unshrunk
from cbjax.errors import DataError, check_count, check_work, warn
from cbjax.fitting.estimate import Estimate
from cbjax.fitting.first_stage import refit_margins
from cbjax.hints import Clusters, FilePath, Key, Precision
from cbjax.inference.godambe import warn_of_delays, with_assumed, without_co_event
from cbjax.inference.intervals import Bootstrap, Draws
from cbjax.inference.sources import ReplicaSource, replica_source
from cbjax.laws.cells import Cells
from cbjax.margins.estimation.priors import MarginPriors
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import to_vector
from cbjax.numerics.pytree import Array, cast, stored
from cbjax.numerics.random import as_key, folded
from cbjax.runtime.checkpoint import Checkpoint, fingerprint
from cbjax.runtime.compiling import program
from cbjax.runtime.devices import Batching, batched, float_type, map_indices
from cbjax.runtime.progress import progress_bar
from cbjax.time.persistence import SerialFit

# A replica's status, which follows its parameters.
SUCCESS = 0
_TOO_FEW_CLAIMS = 1
_NO_CONVERGENCE = 2
_CAUSES = {_TOO_FEW_CLAIMS: "too few claims", _NO_CONVERGENCE: "no convergence"}
_PURPOSE = "The bootstrap"
_WORK_A_CALL = 2**21  # Cells, for the quickest estimators
_MOST_A_CALL = 32
_PASSES = 10  # A refit reads each cell at least this often.


class Shared(NamedTuple):
    """The arrays that all the replicas share."""

    key: Array
    source: ReplicaSource
    model: ClaimsModel
    priors: MarginPriors
    serial: SerialFit
    duration: Array | None
    guide: Array | None


class Plan(NamedTuple):
    """A bootstrap that is ready to run."""

    refitter: Refitter
    shared: Shared
    work: float  # Of a replica, in cells
    cost: float  # Of a cell, as a multiple of that for the quickest estimators

    def batching(self, replicas: int, chunk_size: int | None = None) -> Batching:
        """How to group so many replicas."""
        found = Batching.of(300.0 * self.work, replicas)
        found = found if chunk_size is None else Batching(chunk_size, chunk_size)
        # Each call has a price, so quick replicas go several to a call. Slow ones go singly, so
        # that a checkpoint keeps up.
        batches = int(np.clip(_WORK_A_CALL // (self.work * self.cost), 1, _MOST_A_CALL))
        return found._replace(batches=batches if found.size == 1 else 1)


@batched
def replica(refitter: Refitter, shared: Shared, index: Array) -> Array:
    """Replica `index`: its parameters, and then its status."""
    key = folded(shared.key, index)
    claims, conditions = shared.source(key)
    claims = stored(claims)
    priors = shared.priors.with_means_drawn(key)
    model, settled = refit_margins(shared.model, priors, claims, conditions, shared.duration)
    pairs = zip(model.parts.kinds, claims, strict=True)
    enough = jnp.stack([(own.values > 0).sum(1).min() >= k.least_claims for k, own in pairs]).all()
    cells = model.cells(claims, conditions, in_sample=True)
    # A hopeless replica gets harmless numbers, so that it does not hold up its batch.
    cells = cells._replace(
        log_tail=stored(jnp.where(enough, cells.log_tail, -1.0)),
        zero_tail=jnp.where(enough, cells.zero_bounds, -1.0),
        duration=shared.duration,
    )
    dependence = refitter.refit(cells, shared.model.copula, shared.guide)
    model = shared.serial(model.replace(copula=dependence.copula), cells)
    values = to_vector(model, jnp)
    converged = settled & dependence.converged & jnp.isfinite(values).all()
    status = jnp.where(enough, jnp.where(converged, SUCCESS, _NO_CONVERGENCE), _TOO_FEW_CLAIMS)
    return jnp.append(values, status.astype(values.dtype))


def split_status(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters (replicas, parameters) and the statuses of rows that `replica` gave."""
    return rows[:, :-1], rows[:, -1]


@program(brief=True)
def _pilot(source: ReplicaSource, model: ClaimsModel, key: Array) -> Cells:
    return model.cells(*source(key))


def prepare(
    estimate: Estimate,
    unshrunk: Unshrunk,
    key: Array,
    dtype: np.dtype,
    cluster: Clusters | None = None,
) -> Plan:
    """Settle the shapes of the replicas, and gather what they share."""
    data = estimate.observations(_PURPOSE)
    source = replica_source(estimate, dtype, cluster)
    serial = estimate.serial.settled(data, source.width, resampled=cluster is not None)
    model = cast(estimate.bare_model, dtype)
    refitter, cost, guide = unshrunk.refitter.for_replicas(
        estimate.problem(_PURPOSE),
        estimate.model.copula,
        lambda: jax.device_get(_pilot(source, model, as_key(0))),
    )
    priors = cast(estimate.margin_priors(_PURPOSE), dtype)
    duration = cast(estimate.calendar.duration_array, dtype)
    shared = Shared(key, source, model, priors, serial, duration, cast(guide, dtype))
    work = cost * max(len(data.claims) * estimate.model.dim, 512)
    return Plan(refitter, shared, work, cost)


def _identity(estimate: Estimate, unshrunk: Unshrunk, shared: Shared, dtype: np.dtype) -> str:
    """A hash of all that the replicas depend on, by which a checkpoint is recognised."""
    specification = estimate.specification
    data = estimate.observations(_PURPOSE)
    families = [*(family.name for family in estimate.model.families), specification.copula]
    description = f"{families} {unshrunk.description} {specification.df} {dtype.name}"
    arrays = (estimate.model, jax.random.key_data(shared.key), data.claims.notna().to_numpy())
    return fingerprint(description, (*arrays, data.conditions, shared.source.identity()))


def _resumed(store: Checkpoint, replicas: int) -> np.ndarray:
    """The finished replicas that every host can see."""
    rows = store.resume()[:replicas]
    if jax.process_count() > 1:
        return rows[: multihost_utils.process_allgather(np.int32(len(rows))).min()]
    return rows


def bootstrap(
    estimate: Estimate,
    replicas: int,
    key: Key,
    chunk_size: int | None = None,
    dtype: Precision = "float64",
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    cluster: Clusters | None = None,
) -> Bootstrap:
    """`Fit.bootstrap`. The replicas are of the fit, and then take any assumed parameters."""
    assumed, estimate = estimate, estimate.as_fitted
    replicas = check_count("replicas", replicas, 2)
    cells = estimate.rows * estimate.model.dim
    check_work(replicas * cells * _PASSES, "Use fewer replicas.")
    key = as_key(key)
    dtype = float_type(dtype)
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    warn_of_delays(estimate)
    unshrunk = estimate.unshrunk(_PURPOSE)
    plan = prepare(estimate, unshrunk, key, dtype, cluster)
    batching = plan.batching(replicas, chunk_size)

    width = len(estimate.params) + 1
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, _identity(estimate, unshrunk, plan.shared, dtype), width)
    chunks = [np.zeros((0, width)) if store is None else _resumed(store, replicas)]
    count = len(chunks[0])
    style = {"desc": "Bootstrap", "total": replicas, "initial": count, "unit": " replicas"}
    remaining = range(count, replicas)
    with progress_bar(progress, **style) as bar:
        for rows in map_indices(replica, plan.refitter, plan.shared, remaining, batching):
            if store is not None:
                store.append(count, rows)
            chunks.append(rows)
            count += len(rows)
            bar.update(len(rows))
    return _summarise(assumed, unshrunk, np.concatenate(chunks), resampled=cluster is not None)


def _summarise(
    estimate: Estimate, unshrunk: Unshrunk, rows: np.ndarray, resampled: bool
) -> Bootstrap:
    values, statuses = split_status(rows)
    good = np.flatnonzero(statuses == SUCCESS)
    counts = {cause: int((statuses == code).sum()) for code, cause in _CAUSES.items()}
    failures = {cause: count for cause, count in counts.items() if count}
    causes = ", ".join(f"{count} with {cause}" for cause, count in failures.items())
    if len(good) < 2:
        raise DataError(f"Nearly every replica failed ({causes}). Leave out the rarest risks.")
    if failures:
        warn(f"{len(rows) - len(good)} of {len(rows)} replicas failed and are left out: {causes}.")
    table = pd.DataFrame(estimate.holding(values[good]), pd.Index(good, name="replica"))
    draws = Draws(estimate.model, estimate.observations(_PURPOSE), table, resampled)
    centred_on = with_assumed(estimate, estimate.model.replace(copula=unshrunk.copula))
    unbounded = without_co_event(centred_on, unshrunk) & ~estimate.is_assumed
    return Bootstrap(draws, centred_on, unshrunk.description, failures, unbounded)
