"""The parametric bootstrap: simulation and both stages of estimation, in one batched program."""

import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils

from cbjax.data.tables import LEAST_CLAIMS
from cbjax.errors import DataError, check_count, warn
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.full import FullLikelihood
from cbjax.estimation.likelihood import Layout
from cbjax.estimation.margins import Families, families_of, fit_margins
from cbjax.estimation.pairwise import Pairwise
from cbjax.inference.godambe import without_co_event
from cbjax.inference.intervals import Bootstrap, link, on_ranges, unlink
from cbjax.inference.reference import Reference, reference
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import labels, to_vector
from cbjax.model.sampling import Sampler, make_sampler
from cbjax.numerics.pytree import Array, Pytree, cast
from cbjax.numerics.random import as_key
from cbjax.runtime.checkpoint import Checkpoint, fingerprint
from cbjax.runtime.devices import batch_size, float_type, map_indices
from cbjax.runtime.progress import progress_bar

_CAUSES = {1: "too few claims", 2: "no convergence"}


class Periods(Pytree):
    """Draws a table like the data's, with the same cells missing."""

    def __init__(self, sampler: Sampler, observed: Array) -> None:
        self.sampler, self.observed = sampler, observed

    def __call__(self, key: Array) -> Array:
        return jnp.where(self.observed, self.sampler.block(key, self.observed.shape[1]), jnp.nan)


@dataclass(frozen=True)
class Plan:
    kind: type[ClaimsModel]
    families: Families
    estimator: FullLikelihood | Pairwise


class Shared(NamedTuple):
    key: Array
    source: Any  # Called with a key, it draws claims of shape (d, rows).
    start: Any
    duration: Array | None


def replica(plan: Plan, shared: Shared, index: Array) -> Array:
    """Replica `index`: its parameters, then 0 for success or the number of a cause of failure."""
    claims = shared.source(jax.random.fold_in(shared.key, index))
    model, settled = fit_margins(plan.kind, plan.families, claims, shared.duration)
    enough = (claims > 0).sum(1).min() >= LEAST_CLAIMS
    extra = () if shared.duration is None else (shared.duration,)
    cells = model.cells(claims, in_sample=True)
    # A hopeless replica gets harmless numbers, so that it does not hold up its batch.
    cells = cells._replace(log_tail=jnp.where(enough, cells.log_tail, -1.0))
    result = plan.estimator(
        cells, jnp.where(enough, model.log_thresholds(), -1.0), shared.start, *extra
    )
    values = to_vector(model.replace(copula=result.copula), jnp)
    converged = settled.all() & result.converged & jnp.isfinite(values).all()
    status = jnp.where(enough, jnp.where(converged, 0, 2), 1)
    return jnp.append(values, status.astype(values.dtype))


def prepare(
    estimate: Estimate, centre: Reference, key: Array, dtype: np.dtype, source: Any
) -> tuple[Plan, Shared, int]:
    """The static plan, the shared arrays, and how many replicas a device should take at once."""
    model, estimator = estimate.bare_model, centre.estimator
    claims = estimate.padded("The bootstrap")
    if source is None:
        sampler = make_sampler(model.p, model.severity, model.copula, True, dtype)
        source = Periods(sampler, ~np.isnan(claims))
    cost = 300.0 * claims.size
    if isinstance(estimator, FullLikelihood):
        layout = estimator.layout
        if layout.groups:
            # Replicas have the model's counts of each kind of row, which need not be the data's.
            pilot = np.asarray(jax.jit(type(source).__call__)(source, as_key(0)))
            layout = Layout.for_claims(model.copula, pilot, layout.nodes, spare=9)
            cost *= 16 if estimate.options.elliptical else 4
        estimator = replace(estimator, layout=layout, tolerance=1e-5)
    else:
        estimator = replace(estimator, tolerance=1e-3)
    plan = Plan(type(model), families_of(model), estimator)
    duration = None if estimate.duration is None else np.asarray(estimate.duration, dtype)
    return plan, Shared(key, source, cast(model.copula, dtype), duration), batch_size(cost)


def bootstrap(
    estimate: Estimate,
    replicas: int,
    key: Any,
    chunk_size: int | None,
    dtype: Any,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    source: Any = None,
) -> Bootstrap:
    replicas, key, dtype = check_count("replicas", replicas, 2), as_key(key), float_type(dtype)
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    centre, truth = reference(estimate, "The bootstrap"), to_vector(estimate.model)
    plan, shared, batch = prepare(estimate, centre, key, dtype, source)
    batch = chunk_size or min(batch, 1 << (replicas - 1).bit_length())

    # Quick replicas go several to a call; slow ones singly, so that a checkpoint keeps up.
    batches = 4 if estimate.model.dim <= 3 and batch == 1 else 1

    store, done = None, [np.zeros((0, len(truth) + 1))]
    if checkpoint is not None:
        families = [*(family.name for family in plan.families), estimate.options.family.name]
        description = f"{families} {centre.description} {estimate.options.df} {dtype.name}"
        observed = estimate.table("The bootstrap").notna().to_numpy()
        identity = fingerprint(description, (estimate.model, jax.random.key_data(key), observed))
        store = Checkpoint(checkpoint, identity, len(truth) + 1)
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
    return _summarise(estimate, centre, np.concatenate(done))


def _summarise(estimate: Estimate, centre: Reference, rows: np.ndarray) -> Bootstrap:
    good = np.flatnonzero(rows[:, -1] == 0)
    failures = {
        cause: n for code, cause in _CAUSES.items() if (n := int((rows[:, -1] == code).sum()))
    }
    causes = ", ".join(f"{count} with {cause}" for cause, count in failures.items())
    if len(good) < 2:
        raise DataError(f"Nearly every replica failed ({causes}). Leave out the rarest risks.")
    if failures:
        warn(f"{len(rows) - len(good)} of {len(rows)} replicas failed and are left out: {causes}.")
    model = centre.model.replace(names=estimate.model.names)
    values, drawn_from, centred_on = rows[good, :-1], to_vector(estimate.model), to_vector(model)
    # Replicas scatter around the model that drew them; move them to the interval's centre.
    shift = on_ranges(model, link, centred_on) - on_ranges(model, link, drawn_from)
    if shift.any():
        values = np.where(
            shift == 0, values, on_ranges(model, unlink, on_ranges(model, link, values) + shift)
        )
    table = pd.DataFrame(values, pd.Index(good, name="replica"), labels(model))
    result = Bootstrap(model, centre.description, table, failures, without_co_event(centre))
    result._drawn = drawn_from, rows[good, :-1]
    return result
