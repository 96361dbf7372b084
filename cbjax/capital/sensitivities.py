"""The derivative of the expected shortfall in every parameter.

It is the mean derivative of the totals in the tail, with their random numbers held fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from cbjax.capital.cover import Cover
from cbjax.capital.future import Future
from cbjax.capital.measures import checked_levels, tail_weights, value_at_risk
from cbjax.capital.scenarios import sum_over_horizon
from cbjax.capital.totals import Run, simulated_totals, tail_index
from cbjax.errors import DataError, check_level
from cbjax.estimation.estimate import parameter_index, shown_slopes
from cbjax.model.base import CellLaws, ClaimsModel
from cbjax.model.copulas.event import in_rows
from cbjax.model.effects import Conditions
from cbjax.model.parameters import from_vector, to_vector
from cbjax.model.persistence import Path
from cbjax.model.process import IndependentRows, Process, claims_at, latent_series
from cbjax.model.sampling import make_sampler
from cbjax.numerics.pytree import Array
from cbjax.runtime.devices import batch_size, map_indices

# The smallest claims, up to this log survival, are taken to rise linearly from 0.
_RAMP = -0.02


class _Shared(NamedTuple):
    fitted: ClaimsModel
    series: IndependentRows
    conditions: Conditions
    cover: Cover
    key: Array
    var: Array


def _payments(model: ClaimsModel, laws: CellLaws, cover: Cover, log_level: Array) -> Array:
    """What each cell pays, where `log_level` is its log tail less its log p.

    A larger p turns a zero into the least of claims. The exact derivative of those has infinite
    variance, or misses a jump to the floor. So theirs is taken along the chord from zero, which
    moves the same mass.
    """

    def paid_at(log_level: Array) -> Array:
        return cover.payments(claims_at(model.severity, laws, log_level))

    fixed = lax.stop_gradient(log_level)
    on_ramp = (log_level > _RAMP) & (log_level < 0)
    chord = lax.stop_gradient(paid_at(jnp.full_like(laws.log_p, _RAMP)) / _RAMP)
    along_chord = jnp.where(on_ramp, chord * (log_level - fixed), 0.0)
    return paid_at(jnp.where(on_ramp, fixed, log_level)) + along_chord


def _gradient(horizon: int, shared: _Shared, index: Array) -> Array:
    """The derivative of the total of scenario `index` in every parameter."""

    def total(vector: Array) -> Array:
        model = from_vector(shared.fitted, vector)
        sampler = make_sampler(model.frequency, model.severity, model.copula, tabulate=False)
        series = shared.series.under(model, shared.fitted)
        all_laws = model.cell_laws(shared.conditions)

        def draw(path: Path | None, key: Array, rows: Array) -> tuple[Path | None, Array]:
            laws = all_laws.take(rows)
            copula = in_rows(model.copula, laws.log_p)
            path, latent = series.draw(copula, sampler, path, key, rows)
            paid = _payments(model, laws, shared.cover, copula.from_latent(latent) - laws.log_p)
            return path, jnp.stack([paid.sum(0), copula.log_weights(latent)])

        key = jax.random.fold_in(shared.key, index)
        paid, log_weight = sum_over_horizon(horizon, Process(sampler, series), key, draw)
        paid = shared.cover.on_total(paid)
        # Whether an event happens has no derivative, so its chance acts as a weight instead.
        return paid + lax.stop_gradient(paid - shared.var) * log_weight

    return jax.grad(total)(to_vector(shared.fitted, jnp))


def sensitivities(future: Future, level: float, cover: Cover, run: Run) -> pd.DataFrame:
    """`Fit.sensitivities`."""
    model = future.estimate.bare_model
    (level,) = checked_levels(check_level("level", level), run.scenarios)
    if (tail_index([model], future, cover) <= 1).any():
        raise DataError(
            "The shortfall is infinite, and has no derivative. Set a limit, or change the severity."
        )
    total = cover.on_total(simulated_totals(future, cover, run).by_risk.sum(1))
    weights = tail_weights(total, level)
    in_tail = np.flatnonzero((weights > 0) & (total > 0))
    series = latent_series(model, future.conditions.steps, future.history.state)
    var = np.asarray(value_at_risk(total, level))
    shared = _Shared(model, series, future.conditions, cover, run.key, var)

    labels = parameter_index(future.estimate.model)
    mean, sum_of_squares = np.zeros((2, len(labels)))
    batch = min(batch_size(400.0 * (len(future) + model.dim) * model.dim), 256)
    done = 0
    for gradients in map_indices(_gradient, len(future), shared, in_tail, batch):
        weighted = weights[in_tail[done : done + len(gradients)], None] * gradients
        mean += weighted.sum(0)
        sum_of_squares += (weighted**2).sum(0)
        done += len(gradients)
    variance = np.maximum(sum_of_squares - mean**2 / np.count_nonzero(weights), 0)
    table = pd.DataFrame({"derivative": mean, "mc_error": np.sqrt(variance)}, labels)
    return table.div(shown_slopes(model), axis=0)
