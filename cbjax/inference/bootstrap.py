"""The bootstrap: a table is drawn and both stages are refitted, in one batched program."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils

from cbjax.data.tables import LEAST_CLAIMS
from cbjax.errors import DataError, check_count, warn
from cbjax.estimation import memory
from cbjax.estimation.dependence.problem import Centre, Refitter
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins.stage import Advice, families_of, refit_margins
from cbjax.inference.godambe import without_co_event
from cbjax.inference.intervals import Bootstrap
from cbjax.inference.tables import table_source
from cbjax.model.parameters import to_vector
from cbjax.numerics.pytree import Array, cast
from cbjax.numerics.random import as_key, normals
from cbjax.runtime.checkpoint import Checkpoint, fingerprint
from cbjax.runtime.compiling import program
from cbjax.runtime.devices import batch_size, float_type, map_indices
from cbjax.runtime.progress import progress_bar

_CAUSES = {1: "too few claims", 2: "no convergence"}
_PURPOSE = "The bootstrap"


@dataclass(frozen=True)
class Plan:
    estimator: Refitter
    calendar: memory.Calendar | None  # Where there is persistence to refit


class Shared(NamedTuple):
    key: Array
    source: Any
    model: Any
    advice: Advice
    duration: Array | None
    times: Array | None


def _with_priors_drawn(advice: Advice, key: Array) -> Advice:
    """A prior's mean is an estimate too, and would otherwise lend every replica its certainty."""

    def moved(mean: Array, precision: Array, stream: int) -> Array:
        draws = normals(jax.random.fold_in(key, 2**31 + stream), mean.shape, mean.dtype)
        return mean + jnp.where(precision > 0, draws / jnp.sqrt(precision), 0.0)

    occurrence, size = (
        prior._replace(mean=moved(prior.mean, prior.precision, stream))
        if prior and prior.mean.size
        else prior
        for stream, prior in enumerate(advice[:2], start=1)
    )
    tail = advice.tail
    if tail is not None:
        tail = tail._replace(shape_mean=moved(tail.shape_mean, tail.shape_precision, 3))
    return Advice(occurrence, size, tail)


def replica(plan: Plan, shared: Shared, index: Array) -> Array:
    """Replica `index`: its parameters, then 0 for success or the number of a cause of failure."""
    key = jax.random.fold_in(shared.key, index)
    claims, conditions = shared.source(key)
    advice = _with_priors_drawn(shared.advice, key)
    model, settled = refit_margins(shared.model, advice, claims, conditions, shared.duration)
    enough = (claims > 0).sum(1).min() >= LEAST_CLAIMS
    cells = model.cells(claims, conditions, in_sample=True)
    # A hopeless replica gets harmless numbers, so that it does not hold up its batch.
    log_tail, zero_tail = (
        jnp.where(enough, part, -1.0) for part in (cells.log_tail, cells.zero_tail)
    )
    cells = cells._replace(log_tail=log_tail, zero_tail=zero_tail, duration=shared.duration)
    result = plan.estimator.refit(cells, shared.model.copula)
    model = model.replace(copula=result.copula)
    if plan.calendar is not None:
        model = model.replace(
            persistence=memory.fit_persistence(plan.calendar, cells, shared.times, model.copula)
        )
    values = to_vector(model, jnp)
    converged = settled & result.converged & jnp.isfinite(values).all()
    status = jnp.where(enough, jnp.where(converged, 0, 2), 1)
    return jnp.append(values, status.astype(values.dtype))


@program(brief=True)
def _pilot(source: Any, model: Any, key: Array) -> Any:
    return model.cells(*source(key))


def prepare(
    estimate: Estimate, centre: Centre, key: Array, dtype: np.dtype, cluster: Any = None
) -> tuple[Plan, Shared, int]:
    """The static plan, the shared arrays, and how many replicas a device should take at once."""
    source = table_source(estimate, dtype, cluster)
    model = cast(estimate.bare_model, dtype)
    data = estimate.observations(_PURPOSE)
    estimator, cost = centre.estimator.for_replicas(
        model.copula, lambda: jax.device_get(_pilot(source, model, as_key(0)))
    )
    calendar = times = None
    if model.persistence is not None:
        if cluster is not None:
            raise DataError(
                "Resampling clusters would break a persistent fit's order. Leave cluster out."
            )
        common = estimate.specification.common_memory
        calendar, times = memory.calendar(data.steps, source.observed.shape[1], common)
    duration = None if estimate.duration is None else np.asarray(estimate.duration, dtype)
    shared = Shared(
        key, source, model, cast(estimate.margin_advice(_PURPOSE), dtype), duration, times
    )
    return Plan(estimator, calendar), shared, batch_size(300.0 * cost * max(data.values.size, 512))


def _identity(estimate: Estimate, centre: Centre, shared: Shared, dtype: np.dtype) -> str:
    specification = estimate.specification
    data = estimate.observations(_PURPOSE)
    families = [*(family.name for family in families_of(estimate.model)), specification.copula]
    description = f"{families} {centre.description} {specification.df} {dtype.name}"
    arrays = (estimate.model, jax.random.key_data(shared.key), data.claims.notna().to_numpy())
    clusters = [getattr(shared.source, name, None) for name in ("order", "stops")]
    return fingerprint(description, (*arrays, data.conditions, clusters))


def bootstrap(
    estimate: Estimate,
    replicas: int,
    key: Any,
    chunk_size: int | None = None,
    dtype: Any = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    cluster: Any = None,
) -> Bootstrap:
    replicas = check_count("replicas", replicas, 2)
    key = as_key(key)
    dtype = float_type(dtype)
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    centre = estimate.centre(_PURPOSE)
    width = len(estimate.params) + 1
    plan, shared, batch = prepare(estimate, centre, key, dtype, cluster)
    batch = chunk_size or min(batch, 1 << (replicas - 1).bit_length())
    # Quick replicas go several to a call; slow ones singly, so that a checkpoint keeps up.
    batches = 4 if estimate.model.dim <= 3 and batch == 1 else 1

    store = None
    done = [np.zeros((0, width))]
    if checkpoint is not None:
        store = Checkpoint(checkpoint, _identity(estimate, centre, shared, dtype), width)
        done = [store.resume()[:replicas]]
        if jax.process_count() > 1:
            done = [done[0][: multihost_utils.process_allgather(np.int32(len(done[0]))).min()]]
    count = len(done[0])
    with progress_bar(
        progress, desc="Bootstrap", total=replicas, initial=count, unit=" replicas"
    ) as bar:
        for rows in map_indices(replica, plan, shared, range(count, replicas), batch, batches):
            if store is not None:
                store.append(count, rows)
            done.append(rows)
            count += len(rows)
            bar.update(len(rows))
    return _summarise(estimate, centre, np.concatenate(done), resampled=cluster is not None)


def _summarise(estimate: Estimate, centre: Centre, rows: np.ndarray, resampled: bool) -> Bootstrap:
    good = np.flatnonzero(rows[:, -1] == 0)
    counts = {cause: int((rows[:, -1] == code).sum()) for code, cause in _CAUSES.items()}
    failures = {cause: count for cause, count in counts.items() if count}
    causes = ", ".join(f"{count} with {cause}" for cause, count in failures.items())
    if len(good) < 2:
        raise DataError(f"Nearly every replica failed ({causes}). Leave out the rarest risks.")
    if failures:
        warn(f"{len(rows) - len(good)} of {len(rows)} replicas failed and are left out: {causes}.")
    fitted = estimate.model
    centred_on = estimate.model.replace(copula=centre.copula)
    drawn = pd.DataFrame(rows[good, :-1], pd.Index(good, name="replica"))
    unbounded = without_co_event(centred_on, centre)
    return Bootstrap(fitted, centred_on, centre.description, drawn, failures, unbounded, resampled)
