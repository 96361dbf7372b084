"""Simulated totals over a horizon, under the fitted parameters or under a bootstrap's."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from cbjax.capital import scenarios
from cbjax.capital.outlook import Outlook
from cbjax.capital.scenarios import Terms
from cbjax.errors import DataError, check_count
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins.stage import anchor_factors
from cbjax.inference.bootstrap import bootstrap as run_bootstrap
from cbjax.inference.intervals import drawn_parameters
from cbjax.model.parameters import from_vector
from cbjax.model.persistence import State
from cbjax.model.process import make_process, schedule
from cbjax.numerics.correlation import floor_eigenvalues
from cbjax.numerics.pytree import to_numpy
from cbjax.runtime.progress import progress_bar

_MOST_CELLS = 500_000_000
_REPLICAS = 200


class Run(NamedTuple):
    """How to simulate. `bootstrap` is a `Bootstrap`, a number of replicas, True or None."""

    scenarios: int
    key: Any
    dtype: Any = np.dtype(float)
    bootstrap: Any = None
    progress: bool | None = None


class Totals(NamedTuple):
    by_risk: np.ndarray  # (scenarios, d)
    by_layer: np.ndarray  # (scenarios, layers): before aggregate terms
    models: list[Any]

    def error(self, values: np.ndarray) -> float:
        """The Monte Carlo error of a mean over the scenarios."""
        if len(self.models) > 1:
            # Scenarios that share a replica's parameters are not independent; the replicas are.
            edges = _edges(len(values), len(self.models))
            values = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
        return float(values.std(ddof=1) / math.sqrt(len(values)))

    def tail_index(self, terms: Terms) -> np.ndarray:
        return tail_index(self.models, terms)


def tail_index(models: list[Any], terms: Terms) -> np.ndarray:
    """For each risk, the order from which the moments of its payments are infinite."""
    index = np.min([np.broadcast_to(m.severity.tail_index(), m.dim) for m in models], axis=0)
    return np.where(np.isfinite(terms.limit) | np.isfinite(terms.total_limit), np.inf, index)


def _edges(scenarios: int, models: int) -> np.ndarray:
    return np.linspace(0, scenarios, models + 1).astype(int)


def _replica_models(estimate: Estimate, run: Run) -> list[Any]:
    fitted = estimate.bare_model
    bootstrap = run.bootstrap
    if bootstrap is None or bootstrap is False:
        return [fitted]
    if isinstance(bootstrap, int):
        count = _REPLICAS if bootstrap is True else bootstrap
        key = jax.random.fold_in(run.key, 2**32 - 1)
        bootstrap = run_bootstrap(estimate, count, key, progress=run.progress)
    models = []
    for row in drawn_parameters(bootstrap, fitted)[: run.scenarios]:
        model = to_numpy(from_vector(fitted, row))
        if estimate.specification.elliptical:
            model = model.replace(
                copula=model.copula.replace(corr=floor_eigenvalues(model.copula.corr, 1e-6))
            )
        if any(estimate.specification.size):
            conditions = estimate.observations("Parameter uncertainty").arrays()[1]
            factors = np.asarray(anchor_factors(fitted.effects, model.effects, conditions))
            model = model.replace(severity=model.severity.rescaled_anchors(factors))
        models.append(model)
    return models


def _state_under(model: Any, fitted: Any, ahead: Outlook) -> State | None:
    """The state as a replica's margins would have read it from the same history.

    As far as the history pins the slow component down, that makes up for a replica's other level.
    The level's uncertainty would otherwise count twice.
    """
    if ahead.state is None or model is fitted:
        return ahead.state
    first = ahead.conditions.take(np.zeros(1, int))._replace(log_exposure=None)
    levels = [
        special.ndtri_exp(np.minimum(schedule(m, first).log_p[:, 0], -1e-9))
        for m in (fitted, model)
    ]
    long_run, decays, loadings = fitted.persistence.system(fitted.copula.corr)
    lasting = loadings * (decays > 0.9)[None]
    spread = lasting @ long_run @ lasting.T + 0.01 * np.eye(model.dim)
    shift = (
        (long_run - ahead.state.covariance)
        @ lasting.T
        @ np.linalg.solve(spread, levels[0] - levels[1])
    )
    return ahead.state._replace(mean=ahead.state.mean + shift)


def simulated_totals(estimate: Estimate, ahead: Outlook, terms: Terms, run: Run) -> Totals:
    count = check_count("scenarios", run.scenarios, 2)
    dim = estimate.model.dim
    if count * dim > _MOST_CELLS:
        raise DataError(f"scenarios times risks may be up to {_MOST_CELLS:,}. Use fewer scenarios.")
    models = _replica_models(estimate, run._replace(scenarios=count))
    fitted = models[0] if len(models) == 1 else estimate.bare_model
    layers = 0 if terms.tower is None else len(terms.tower.limits)
    sums = np.empty((count, dim + layers), order="F")
    edges = _edges(count, len(models))
    filled = 0
    with progress_bar(run.progress, desc="Scenarios", total=count, unit_scale=True) as bar:
        for model, start, stop in zip(models, edges, edges[1:], strict=False):
            process = make_process(
                model, ahead.conditions, _state_under(model, fitted, ahead), dtype=run.dtype
            )
            for chunk in scenarios.totals(
                process, len(ahead.index), terms, run.key, range(start, stop)
            ):
                sums[filled : filled + len(chunk)] = chunk
                filled += len(chunk)
                bar.update(len(chunk))
    return Totals(sums[:, :dim], sums[:, dim:], models)
