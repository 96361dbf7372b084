"""Simulated totals over a horizon, under the fitted parameters or under a bootstrap's."""

import math
from typing import NamedTuple

import jax
import numpy as np

from cbjax.capital import scenarios
from cbjax.capital.cover import Cover
from cbjax.capital.future import Future
from cbjax.capital.programme import Programme
from cbjax.data.observations import Observations
from cbjax.errors import DataError, check_count
from cbjax.hints import Precision
from cbjax.inference.bootstrap import bootstrap as run_bootstrap
from cbjax.inference.intervals import Bootstrap
from cbjax.inference.replicas import replica_models
from cbjax.model.base import ClaimsModel
from cbjax.model.collective import Collective, CollectiveProcess
from cbjax.model.collective.pooled import PooledClaims
from cbjax.model.process import Process
from cbjax.numerics.pytree import Array
from cbjax.runtime.progress import progress_bar

_MOST_CELLS = 500_000_000
_DEFAULT_REPLICAS = 200


class Run(NamedTuple):
    """How to simulate. `bootstrap` is a `Bootstrap`, a number of replicas, True or None."""

    scenarios: int
    key: Array
    dtype: Precision = np.dtype(float)
    bootstrap: Bootstrap | int | None = None
    progress: bool | None = None


class Totals(NamedTuple):
    """The scenarios' sums over the horizon."""

    by_risk: np.ndarray  # (scenarios, d)
    retained: np.ndarray  # The same, after any layers per claim
    by_layer: np.ndarray  # (scenarios, layers): before aggregate deductibles and caps
    largest: np.ndarray  # (scenarios,): the largest claim, period or event
    tail_index: np.ndarray  # (d,): the order from which a risk's payments have infinite moments
    replicas: int  # How many sets of parameters share the scenarios; 1 for the fitted one

    def error(self, values: np.ndarray) -> float:
        """The Monte Carlo error of a mean over the scenarios."""
        if self.replicas > 1:
            # Scenarios that share a replica's parameters are not independent; the replicas are.
            edges = _edges(len(values), self.replicas)
            values = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
        return float(values.std(ddof=1) / math.sqrt(len(values)))


def tail_index(models: list[ClaimsModel], future: Future, cover: Cover) -> np.ndarray:
    """For each risk, the order from which the moments of its payments are infinite."""
    by_risk = np.full(len(cover.limit), np.inf)
    for model in models:
        for columns, law in model.severity.groups(model.dim):
            np.minimum.at(by_risk, model.owners[columns], np.asarray(law.tail_index()))
    bounded = np.isfinite(cover.limit) | np.isfinite(cover.total_limit) | ~future.covered
    return np.where(bounded, np.inf, by_risk)


def layer_tail_indices(programme: Programme, found: Totals) -> np.ndarray:
    """The same for what each layer pays."""
    indices = np.full(len(programme.placed), np.inf)
    for place, one in enumerate(programme.placed):
        reaches_it = one.members & programme.left_in_the_tail(before=one.stage)
        if np.isinf(one.layer.limit):
            indices[place] = found.tail_index.min(where=reaches_it, initial=np.inf)
    return indices


def _edges(scenarios: int, models: int) -> np.ndarray:
    """Where each model's share of the scenarios begins, and where the last ends."""
    return np.linspace(0, scenarios, models + 1).astype(int)


def _models(future: Future, run: Run) -> tuple[list[ClaimsModel], Observations | None]:
    """Those that share the scenarios; and for a bootstrap's, the claims that they follow."""
    estimate = future.estimate
    bootstrap = run.bootstrap
    if bootstrap is None or bootstrap is False:
        return [estimate.bare_model], None
    if isinstance(bootstrap, int):
        count = _DEFAULT_REPLICAS if bootstrap is True else bootstrap
        key = jax.random.fold_in(run.key, 2**32 - 1)
        bootstrap = run_bootstrap(estimate, count, key, progress=run.progress)
    return replica_models(bootstrap, estimate, run.scenarios)


def _process(
    future: Future,
    model: ClaimsModel,
    fitted: Observations | None,
    dtype: Precision,
    above: np.ndarray | None,
) -> Process:
    def whole() -> Process:
        if fitted is None:
            return future.process(dtype)
        return future.process_under(model, fitted, dtype)

    if above is None or not isinstance(model, Collective) or not model.parts.large:
        return whole()
    rows = (future.conditions, len(future))
    if not future.levels and (pooled := PooledClaims.of(model, *rows, above, np.dtype(dtype))):
        return pooled
    process = whole()
    assert isinstance(process, CollectiveProcess)
    return process.above(model, above)


def simulated_totals(
    future: Future, cover: Cover, run: Run, above: np.ndarray | None = None
) -> Totals:
    """Each risk's payments and each layer's losses over the future rows, in every scenario.

    With `above`, an amount for each risk, a ledger's claims up to that may be left out.
    """
    count = check_count("scenarios", run.scenarios, 2)
    dim = len(future.estimate.names)
    if count * dim > _MOST_CELLS:
        raise DataError(f"scenarios times risks may be up to {_MOST_CELLS:,}. Use fewer scenarios.")
    models, fitted = _models(future, run._replace(scenarios=count))
    by_risk = np.empty((count, dim), order="F")
    retained = np.empty_like(by_risk) if cover.has("claim") else by_risk
    by_layer = np.empty((count, sum(len(tower.limits) for tower in cover.towers)), order="F")
    sums = scenarios.Sums(by_risk, retained, by_layer, np.empty(count))
    edges = _edges(count, len(models))
    filled = 0
    with progress_bar(run.progress, desc="Scenarios", total=count, unit_scale=True) as bar:
        for model, stop in zip(models, edges[1:], strict=True):
            process = _process(future, model, fitted, run.dtype, above)
            indices = range(filled, stop)
            for chunk in scenarios.totals(process, len(future), cover, run.key, indices):
                size = len(chunk.largest)
                for whole, part in zip(sums, chunk, strict=True):
                    if whole is not None and part is not None:
                        np.asarray(whole)[filled : filled + size] = part
                filled += size
                bar.update(size)
    index = tail_index(models, future, cover)
    return Totals(by_risk, retained, by_layer, np.asarray(sums.largest), index, len(models))
