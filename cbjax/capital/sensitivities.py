"""The derivative of the expected shortfall in every parameter.

It is the mean derivative of the totals in the tail, with their random numbers held fixed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from cbjax.capital.measures import checked_levels, tail_weights, value_at_risk
from cbjax.errors import DataError, check_level
from cbjax.fitting.estimate import parameter_index, shown_slopes
from cbjax.laws.copulas.event import in_rows
from cbjax.laws.levels import LevelLaw
from cbjax.laws.sampling import make_sampler, quantiles_of
from cbjax.margins.effects import Conditions, take_rows
from cbjax.margins.large.draws import LargeAmounts
from cbjax.margins.large.further import Block, Drawn, Factors, fold_claims, log_levels_under
from cbjax.model.base import CellLaws, ClaimsModel
from cbjax.model.collective import Collective, CollectiveProcess
from cbjax.model.parameters import from_vector, to_vector
from cbjax.model.persistence import Path
from cbjax.model.process import IndependentRows, Process, claims_at, latent_series
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import bucket
from cbjax.runtime.devices import batch_size, map_indices
from cbjax.scenarios.future import Future
from cbjax.scenarios.tally import Batching, Rows, over_horizon
from cbjax.scenarios.totals import Run, simulated_totals, tail_index
from cbjax.scenarios.year_losses import Filling, Plan, recorded
from cbjax.treaties.cover import Cover

# The smallest claims, up to this log survival, are taken to rise linearly from 0.
_RAMP = -0.02
_LEAST_SPREAD = 0.01


class _Shared(NamedTuple):
    fitted: ClaimsModel
    series: IndependentRows
    conditions: Conditions
    cover: Cover
    key: Array
    var: Array
    levels: LevelLaw | None
    ledger: CollectiveProcess | None  # It says which large claims there are.


def _ramped(paid_at: Callable[[Array], Array], log_level: Array, like: Array) -> Array:
    """What is paid at each log survival, of which there is nothing from 0 up.

    A larger rate turns a zero into the least of claims. The exact derivative of those has infinite
    variance, or misses a jump to the floor. So theirs is taken along the chord from zero, which
    moves the same mass. The chords have the shape of `like`.
    """
    fixed = lax.stop_gradient(log_level)
    on_ramp = (log_level > _RAMP) & (log_level < 0)
    chord = lax.stop_gradient(paid_at(jnp.full_like(like, _RAMP)) / _RAMP)
    along_chord = jnp.where(on_ramp, chord * (log_level - fixed), 0.0)
    return paid_at(jnp.where(on_ramp, fixed, log_level)) + along_chord


def _paid_on_table(
    model: ClaimsModel, shared: _Shared, laws: CellLaws, log_level: Array, rows: Rows
) -> Array:
    """On a block's cells, where `log_level` is each one's log tail less its log p."""

    def paid_at(log_level: Array) -> Array:
        return shared.cover.payments(claims_at(model.severity, laws, log_level))

    return rows.only(_ramped(paid_at, log_level, laws.log_p)).sum()


def _paid_on_small(
    model: Collective, shared: _Shared, laws: CellLaws, log_level: Array, rows: Rows
) -> Array:
    large = model.parts.large
    laws = CellLaws(*(each[large:] for each in laws))
    paid_at = partial(claims_at, model.severity_of(model.parts.small), laws)
    totals = rows.only(_ramped(paid_at, log_level[large:], laws.log_p))
    return shared.cover.of_small[model.parts.of_small] @ totals.sum(1)


def _paid_on_large(
    model: Collective, shared: _Shared, laws: CellLaws, log_level: Array, rows: Rows, capacity: int
) -> Array:
    """The claims are drawn first, and then follow the parameters with their draws held fixed."""
    process = shared.ledger
    assert process is not None
    large = model.parts.large
    log_mean = take_rows(model.log_rate(shared.conditions)[:large], rows.numbers)
    block = Block.of(-log_level[:large], laws.log_p[:large], log_mean, rows.key)
    fixed = lax.stop_gradient(block)
    empty = Filling.empty(capacity, bool, jnp.int32, jnp.int32, jnp.int32, float, float, jnp.int32)
    _, arrays = fold_claims(
        process.factors,
        fixed,
        rows.only(fixed.depth > 0),
        process.pieces,
        lambda filling, drawn: filling.with_claims(drawn.is_claim, *drawn),
        empty,
    )
    drawn = Drawn(*(array[:capacity] for array in arrays))
    quantiles = partial(quantiles_of, model.severity_of(tuple(range(large))), large)

    def paid_at(log_level: Array) -> Array:
        at_level = drawn._replace(log_level=log_level)
        excesses = LargeAmounts.of(model).excesses(quantiles, at_level, laws.log_scale[:large])
        return shared.cover.payments_of(*process.claims(drawn, excesses))

    levels = log_levels_under(Factors.of(model.dispersion, model.shock), block, drawn)
    return _ramped(paid_at, jnp.where(drawn.is_claim, levels, -1.0), levels).sum()


def _gradient(plan: Plan, shared: _Shared, index: Array) -> Array:
    """The derivative of the total of scenario `index` in every parameter."""
    key = jax.random.fold_in(shared.key, index)
    levels = None if shared.levels is None else shared.levels.draw(key)
    payers: list[Callable[..., Array]] = [_paid_on_table]
    if isinstance(shared.fitted, Collective):
        payers = [_paid_on_small] if shared.fitted.parts.small else []
        payers += [partial(_paid_on_large, capacity=plan.capacity)] * bool(
            shared.fitted.parts.large
        )
        if levels is not None:  # A ledger's mean counts follow them too, and not its laws alone.
            shared = shared._replace(conditions=shared.conditions.at_levels(levels))
            levels = None

    def total(vector: Array) -> Array:
        model = from_vector(shared.fitted, vector).ahead(shared.conditions)
        sampler = make_sampler(model.frequency, model.severity, model.copula, tabulate=False)
        series = shared.series.under(model, shared.fitted)
        all_laws = model.cell_laws(shared.conditions)
        if levels is not None:
            all_laws = all_laws.at_levels(*levels[..., None])

        def step(path: Path | None, rows: Rows, sums: Array) -> tuple[Path | None, Array]:
            laws = all_laws.take(rows.numbers)
            copula = in_rows(model.copula, laws.log_p)
            path, latent = series.draw(copula, sampler, path, rows.key, rows.numbers)
            log_level = copula.from_latent(latent) - laws.log_p
            paid = sum(payer(model, shared, laws, log_level, rows) for payer in payers)
            return path, sums + jnp.stack([paid, rows.only(copula.log_weights(latent)[None]).sum()])

        process = Process(sampler, series)
        nothing: Array = jnp.zeros(2)
        paid, log_weight = over_horizon(plan.horizon, process, key, step, nothing)
        paid = shared.cover.on_total(paid)
        # Whether an event happens has no derivative, so its chance acts as a weight instead.
        return paid + lax.stop_gradient(paid - shared.var) * log_weight

    return jax.grad(total)(to_vector(shared.fitted, jnp))


def _just_inside(future: Future) -> Future:
    """At a dispersion of 0, or a shock of 1, a draw's slope is infinite. Its mean's is not."""
    model = future.estimate.model.ahead(future.conditions)
    if not isinstance(model, Collective):
        return future
    mean = np.exp(np.asarray(model.log_rate(future.conditions))[: model.parts.large]).mean(1)
    model = model.replace(dispersion=np.maximum(model.dispersion, _LEAST_SPREAD / (1 + mean)))
    if model.shock is not None and abs(float(model.shock) - 1) < _LEAST_SPREAD:
        model = model.replace(shock=np.asarray(1 + _LEAST_SPREAD))
    return replace(future, estimate=replace(future.estimate, model=model))


def _with_ledger(future: Future, shared: _Shared, in_tail: np.ndarray) -> tuple[Plan, _Shared]:
    """With a place for every large claim of the busiest of these scenarios, if there are such."""
    if not isinstance(shared.fitted, Collective):
        return Plan(len(future), 0), shared
    process, batch, _ = Batching.of(future.process(), len(future), max(len(in_tail), 1))
    assert isinstance(process, CollectiveProcess)
    chunks = map_indices(recorded, Plan(len(future), 0), (process, shared.key), in_tail, batch)
    most = max((int(filling.filled.max()) for filling, _ in chunks), default=0)
    return Plan(len(future), bucket(most + 8)), shared._replace(ledger=process)


def sensitivities(future: Future, level: float, cover: Cover, run: Run) -> pd.DataFrame:
    """`Fit.sensitivities`."""
    future = _just_inside(future)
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
    shared = _Shared(model, series, future.conditions, cover, run.key, var, future.levels, None)
    plan, shared = _with_ledger(future, shared, in_tail)

    labels = parameter_index(future.estimate.model)
    mean, sum_of_squares = np.zeros((2, len(labels)))
    batch = min(batch_size(400.0 * ((len(future) + model.dim) * model.dim + plan.capacity)), 256)
    done = 0
    for gradients in map_indices(_gradient, plan, shared, in_tail, batch):
        weighted = weights[in_tail[done : done + len(gradients)], None] * gradients
        mean += weighted.sum(0)
        sum_of_squares += (weighted**2).sum(0)
        done += len(gradients)
    variance = np.maximum(sum_of_squares - mean**2 / np.count_nonzero(weights), 0)
    table = pd.DataFrame({"derivative": mean, "mc_error": np.sqrt(variance)}, labels)
    return table.div(shown_slopes(model), axis=0)
