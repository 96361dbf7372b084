"""The derivative of the expected shortfall in every parameter.

It is the mean derivative of the totals in the tail, with their random numbers held fixed.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from cbjax.capital.measures import check_reach
from cbjax.errors import DataError, check_level
from cbjax.fitting.estimate import parameter_index, shown_slopes
from cbjax.laws.copulas.event import in_rows
from cbjax.laws.levels import LevelLaw
from cbjax.laws.sampling import make_sampler
from cbjax.margins.base import Margin
from cbjax.margins.draws import Pathwise, RowBlock
from cbjax.margins.effects import Conditions, stacked, take_rows
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import from_vector, to_vector
from cbjax.model.persistence import Path
from cbjax.model.process import Process
from cbjax.model.series import IndependentRows, latent_series
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import bucket
from cbjax.runtime.devices import batch_size, map_indices
from cbjax.scenarios.block import Kept
from cbjax.scenarios.cover import Cover
from cbjax.scenarios.future import Future
from cbjax.scenarios.runs import Run, Simulation, tail_index
from cbjax.scenarios.sampling import Sampling
from cbjax.scenarios.simulator import Plan, over_horizon, tallies

# The smallest claims, up to this log survival, are taken to rise linearly from 0.
_RAMP = -0.02


class _Shared(NamedTuple):
    fitted: ClaimsModel
    series: IndependentRows
    conditions: Conditions
    cover: Cover
    key: Array
    var: Array
    levels: LevelLaw | None


def _paid(cover: Cover, margin: Margin, drawn: Pathwise) -> Array:
    """What is paid on one margin's amounts in a block.

    A larger rate turns a zero into the least of claims. The exact derivative of those has infinite
    variance, or misses a jump to the floor. So theirs is taken along the chord from zero, which
    moves the same mass.
    """
    risks = jnp.asarray(margin.owners)[drawn.columns]
    terms = (cover.cell_deductible, cover.cell_limit)
    deductible, limit = (cover.deductible, cover.limit) if margin.lists_claims else terms

    def paid_at(log_survivals: Array) -> Array:
        return (drawn.amounts_at(log_survivals) - deductible[risks]).clip(0, limit[risks])

    moving = drawn.log_survivals
    fixed = lax.stop_gradient(moving)
    on_ramp = (moving > _RAMP) & (moving < 0)
    chord = lax.stop_gradient(paid_at(jnp.full(drawn.shape, _RAMP)) / _RAMP)
    along_chord = jnp.where(on_ramp, chord * (moving - fixed), 0.0)
    return (paid_at(jnp.where(on_ramp, fixed, moving)) + along_chord).sum()


def _gradient(plan: Plan, shared: _Shared, index: Array) -> Array:
    """The derivative of the total of scenario `index` in every parameter."""
    key = jax.random.fold_in(shared.key, index)

    def total(vector: Array) -> Array:
        model = from_vector(shared.fitted, vector)
        sampler = make_sampler(np.ones(model.dim), model.severity, model.copula, tabulate=False)
        series = shared.series.under(model, shared.fitted)
        margins = model.margins
        draws = [margin.draws(shared.conditions, False, vector.dtype) for margin in margins]
        if shared.levels is not None:
            factors = map(model.parts.split, shared.levels.draw(key)[..., None])
            draws = [each.at_levels(*own) for each, *own in zip(draws, *factors, strict=True)]

        def step(path: Path | None, rows: RowBlock, sums: Array) -> tuple[Path | None, Array]:
            log_p = stacked([take_rows(each.laws.log_p, rows.numbers) for each in draws])
            copula = in_rows(model.copula, log_p)
            path, latent = series.draw(copula, sampler, path, rows.key, rows.numbers)
            depths = model.parts.split(log_p - copula.from_latent(latent))
            paid = sum(
                _paid(shared.cover, margin, own.pathwise(depth, rows, plan.claims))
                for margin, own, depth in zip(margins, draws, depths, strict=True)
            )
            return path, sums + jnp.stack([paid, rows.only(copula.log_weights(latent)[None]).sum()])

        process = Process(sampler, series)
        nothing: Array = jnp.zeros(2)
        paid, log_weight = over_horizon(plan.horizon, process, key, step, nothing)
        paid = shared.cover.on_total(paid)
        # Whether an event happens has no derivative, so its chance acts as a weight instead.
        return paid + lax.stop_gradient(paid - shared.var) * log_weight

    return jax.grad(total)(to_vector(shared.fitted, jnp))


def _capacity(simulation: Simulation, scenarios: np.ndarray) -> int:
    """Places for every listed claim of the busiest of these scenarios."""
    if not simulation.processes.first.claims_a_row:
        return 0
    chunks = tallies(*simulation.shared(Kept()), scenarios, simulation.usual_count)
    return bucket(max((int(tally.claims.filled.max()) for tally in chunks), default=0) + 8)


def sensitivities(future: Future, level: float, cover: Cover, run: Run) -> pd.DataFrame:
    """`Fit.sensitivities`."""
    model = future.estimate.model.ahead(future.conditions)
    model = model.with_margins([each.differentiable(future.conditions) for each in model.margins])
    future = replace(future, estimate=replace(future.estimate, model=model))
    model = future.estimate.bare_model
    simulation = replace(Simulation.of(future, run), cover=cover)
    check_reach(check_level("level", level), simulation.count)
    book = simulation.outline.with_columns(tail_index=tail_index([model], future))
    if (cover.on_book(book)["tail_index"] <= 1).any():
        raise DataError(
            "The shortfall is infinite, and has no derivative. Set a limit, or change the severity."
        )
    total = cover.on_total(simulation.totals().sum(1))
    sampling = Sampling.independent(np.ones(len(total)))
    weights = sampling.tail_weights(total, level)
    in_tail = np.flatnonzero((weights > 0) & (total > 0))
    series = latent_series(model, future.conditions.steps, future.history.state)
    var = np.asarray(sampling.quantile(total, level))
    shared = _Shared(model, series, future.conditions, cover, run.key, var, future.levels)
    plan = Plan(len(future), _capacity(simulation, in_tail))

    labels = parameter_index(future.estimate.model)
    mean, sum_of_squares = np.zeros((2, len(labels)))
    batch = min(batch_size(400.0 * ((len(future) + model.dim) * model.dim + plan.claims)), 256)
    done = 0
    for gradients in map_indices(_gradient, plan, shared, in_tail, batch):
        weighted = weights[in_tail[done : done + len(gradients)], None] * gradients
        mean += weighted.sum(0)
        sum_of_squares += (weighted**2).sum(0)
        done += len(gradients)
    variance = np.maximum(sum_of_squares - mean**2 / np.count_nonzero(weights), 0)
    table = pd.DataFrame({"derivative": mean, "mc_error": np.sqrt(variance)}, labels)
    return table.div(shown_slopes(model), axis=0)
