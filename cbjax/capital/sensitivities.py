"""The derivative of a VaR, an expected shortfall or a layer's price in every parameter.

It is a weighted mean of the scenarios' derivatives, with their random numbers held fixed. JAX gives
that of each amount, and `slopes.py` carries it through the treaties.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from cbjax.capital.measures import NEAR_THE_VAR, check_reach
from cbjax.capital.outcome import Outcome
from cbjax.capital.sets import DrawnSet
from cbjax.capital.slopes import Slopes, slopes_of
from cbjax.errors import DataError, check_level
from cbjax.fitting.estimate import shown_slopes
from cbjax.hints import Amounts
from cbjax.laws.copulas import EventCopula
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
from cbjax.numerics.random import folded
from cbjax.runtime.compiling import bucket, padded
from cbjax.runtime.devices import Batching, batched, map_indices
from cbjax.scenarios.block import Block, Kept
from cbjax.scenarios.cover import Cover, checked_cover
from cbjax.scenarios.future import Future
from cbjax.scenarios.runs import Run, Simulation
from cbjax.scenarios.sampling import Sampling
from cbjax.scenarios.simulator import Plan, over_horizon, tallies
from cbjax.treaties.layers import Layer
from cbjax.treaties.placing import Treaties, checked_programme, stages_of

# The smallest claims, up to this log survival, are taken to rise linearly from 0.
_RAMP = -0.02
_MOST_BRIEF_CELLS = 2**20
_MOST_AT_ONCE = 256  # Scenarios
_MOST_OF_A_PRICE = 4096  # The scenarios in which a layer pays that are differentiated
_SAME_CLAIM = 1e-4  # How far a claim from the simulator's tables may lie from its exact value


class _Shared(NamedTuple):
    """What the differentiated scenarios take. The last four have an entry for each of them."""

    fitted: ClaimsModel
    series: IndependentRows
    conditions: Conditions
    cover: Cover
    key: Array
    levels: LevelLaw | None
    numbers: Array
    slopes: Slopes
    on_amounts: Array  # Its weight in the figure
    on_chance: Array  # What the figure gains as the log of its probability does


def _slopes_at(
    slopes: Slopes, risks: Array, rows: Array, paid: Array | None, horizon: int
) -> Array:
    """The pair of slopes of each amount in these cells. A claim is known by what is `paid`."""
    by_cell = jnp.tile(slopes.of_rest[:, None], (1, horizon, 1))
    if not len(slopes.risks):
        return by_cell[risks, 0]
    cells = jnp.where((slopes.amounts < 0) & (slopes.risks >= 0), slopes.rows, horizon)
    pairs = by_cell.at[slopes.risks, cells].set(slopes.pairs, mode="drop")[risks, rows]
    if paid is None:
        return pairs
    is_same = jnp.abs(paid[:, None] - slopes.amounts[None]) <= _SAME_CLAIM * paid[:, None]
    is_same &= (risks[:, None] == slopes.risks[None]) & (rows[:, None] == slopes.rows[None])
    return jnp.where(is_same.any(1)[:, None], jnp.asarray(slopes.pairs)[is_same.argmax(1)], pairs)


def _moves(
    plan: Plan, cover: Cover, slopes: Slopes, margin: Margin, drawn: Pathwise, rows: RowBlock
) -> Array:
    """A sum whose derivative is that of the scenario's figure, through one margin's amounts.

    A larger rate turns a zero into the least of claims. The exact derivative of those has infinite
    variance, or misses a jump to the floor. So theirs is taken along the chord from zero, which
    moves the same mass.
    """
    risks = jnp.asarray(margin.owners)[drawn.columns]
    if not margin.lists_claims:
        cover = cover._replace(deductible=cover.cell_deductible, limit=cover.cell_limit)

    def paid_at(log_survivals: Array) -> Array:
        return cover.payments_of(risks, drawn.amounts_at(log_survivals))

    moving = drawn.log_survivals
    fixed = lax.stop_gradient(moving)
    on_ramp = (moving > _RAMP) & (moving < 0)
    paid = paid_at(jnp.where(on_ramp, fixed, moving))
    chord = lax.stop_gradient(paid_at(jnp.full(drawn.shape, _RAMP)) / _RAMP)
    along_chord = jnp.where(on_ramp, chord * (moving - fixed), 0.0)
    claims = lax.stop_gradient(paid) if margin.lists_claims else None
    pairs = _slopes_at(slopes, risks, rows.numbers[0] + drawn.rows, claims, plan.horizon)
    return (pairs[..., 0] * paid + pairs[..., 1] * along_chord).sum()


@batched
def _gradient(plan: Plan, shared: _Shared, place: Array) -> Array:
    """What the scenario at this place adds to the figure's derivative in every parameter."""
    number, slopes, on_amounts, on_chance = jax.tree.map(
        lambda x: jnp.asarray(x)[place], shared[-4:]
    )
    key = folded(shared.key, number)

    def total(vector: Array) -> Array:
        model = from_vector(shared.fitted, vector)
        sampler = make_sampler(np.ones(model.dim), model.severity, model.copula, tabulate=False)
        series = shared.series.under(model, shared.fitted)
        margins = model.margins
        draws = [margin.draws(shared.conditions, False, vector.dtype) for margin in margins]
        if shared.levels is not None:
            factors = map(model.parts.split, shared.levels.draw(key)[..., None])
            draws = [each.at_levels(*own) for each, *own in zip(draws, *factors, strict=True)]

        def step(path: Path | None, rows: RowBlock, so_far: Array) -> tuple[Path | None, Array]:
            log_p = stacked([take_rows(each.laws.log_p, rows.numbers) for each in draws])
            copula = in_rows(model.copula, log_p)
            path, latent = series.draw(copula, sampler, path, rows.key, rows.numbers)
            depths = model.parts.split(log_p - copula.from_latent(latent))
            for margin, own, depth in zip(margins, draws, depths, strict=True):
                drawn = own.pathwise(depth, rows, plan.claims)
                so_far += on_amounts * _moves(plan, shared.cover, slopes, margin, drawn, rows)
            # Whether an event happens has no derivative, so its chance acts as a weight instead.
            return path, so_far + on_chance * rows.only(copula.log_weights(latent)[None]).sum()

        nothing: Array = jnp.zeros(())
        return over_horizon(plan.horizon, Process(sampler, series), key, step, nothing)

    return jax.grad(total)(to_vector(shared.fitted, jnp))


def _capacity(simulation: Simulation, scenarios: np.ndarray, kept: Kept) -> int:
    """Places for every listed claim of the busiest of these scenarios."""
    if not simulation.processes.first.claims_a_row:
        return 0
    chunks = tallies(*simulation.shared(kept), scenarios, simulation.usual_count)
    return bucket(max((int(tally.claims.filled.max()) for tally in chunks), default=0) + 8)


class Derivatives(NamedTuple):
    """A figure, and its derivatives in the parameters as the model holds them."""

    figure: float
    mean: np.ndarray
    error: np.ndarray
    model: ClaimsModel

    def table(self, labels: pd.Index) -> pd.DataFrame:
        table = pd.DataFrame({"derivative": self.mean, "mc_error": self.error}, labels)
        return table.div(shown_slopes(self.model), axis=0)


class _Weights(NamedTuple):
    """A figure as a function of the scenarios. The arrays are as in `_Shared`."""

    figure: float
    on_amounts: np.ndarray
    on_chance: np.ndarray
    terms: int  # How many values it is the mean of
    within: tuple[float, float] = (
        -np.inf,
        np.inf,
    )  # A total counts only as it moves in this range.


def _weights(of: str | Layer, level: float, values: np.ndarray, sampling: Sampling) -> _Weights:
    if isinstance(of, Layer):
        count = int(np.searchsorted(np.cumsum(values > 0), _MOST_OF_A_PRICE, side="right"))
        weights = (np.arange(len(values)) < count) * (values > 0) / count
        return _Weights(values.mean(), weights, weights * values, count)
    var = sampling.quantile(values, level)
    if of == "es":
        weights = sampling.tail_weights(values, level)
        terms = int(np.count_nonzero(weights))
        return _Weights(weights @ values, weights, weights * (values - var), terms, (var, np.inf))
    # The VaR moves as the mean of the scenarios near it does.
    inner, outer = np.minimum(np.multiply(NEAR_THE_VAR, 1 - level), 1.0)
    high, low = sampling.quantiles(values, [1 - inner, 1 - outer])
    weights = outer * sampling.tail_weights(values, 1 - outer) / (outer - inner)
    on_chance = sampling.weights * (values.clip(low, high) - low) / (outer - inner)
    terms = max(round(len(values) * (outer - inner)), 1)
    return _Weights(var, weights, on_chance, terms, (low, high))


def _least_claims(future: Future, cover: Cover) -> np.ndarray:
    """What is paid on each risk's least claim, at its threshold or at its mean floor."""
    least = np.zeros(len(future.estimate.names))
    for margin in future.estimate.model.margins:
        floor = margin.laws(future.conditions).floor
        amounts = margin.origin + (0.0 if floor is None else np.mean(floor, 1))
        np.maximum.at(least, list(margin.owners), amounts)
    return np.asarray(cover.payments_of(np.arange(len(least)), least))


def derivatives(
    future: Future,
    run: Run,
    of: str | Layer,
    level: float,
    net_of: Treaties | None,
    deductible: Amounts | None,
    limit: Amounts | None,
    *on_total: Any,
) -> Derivatives:
    """`Fit.sensitivities`. `on_total` are the total's deductible and limit."""
    model = future.estimate.model.ahead(future.conditions)
    model = model.with_margins([each.differentiable(future.conditions) for each in model.margins])
    future = replace(future, estimate=replace(future.estimate, model=model))
    model = future.estimate.bare_model
    years = DrawnSet.of(future, run, deductible, limit)
    cover = checked_cover(years.outline, None, None, *on_total)
    if isinstance(of, Layer):
        if any(term is not None for term in on_total):
            raise DataError("The total's terms come after a layer, so leave them out of its price.")
        stages = [*stages_of("net_of", [] if net_of is None else net_of), [of]]
        programme = checked_programme("net_of", stages, cover, years.outline, last_inures=False)
    else:
        if not isinstance(of, str) or of not in ("es", "var"):
            raise DataError(f"of must be 'es', 'var' or one cb.Layer, not {of!r}.")
        check_reach(check_level("level", level), len(years))
        programme = checked_programme("net_of", net_of, cover, years.outline).for_totals()

    def values_of(found: Outcome) -> np.ndarray:
        return found.recoveries[-1] if isinstance(of, Layer) else found.total

    found, _ = years.outcome(programme).with_premiums(None)
    programme = found.programme
    index = found.layer_tail_indices[-1] if isinstance(of, Layer) else found.net_tail_index.min()
    if index <= 1 and of != "var":
        what = "layer's price" if isinstance(of, Layer) else "shortfall"
        raise DataError(
            f"The {what} is infinite, and has no derivative. Set a limit, or change the severity."
        )
    weights = _weights(of, level, values_of(found), found.sampling)

    def figure(block: Block) -> np.ndarray:
        return values_of(Outcome.of_block(programme, block)).clip(*weights.within)

    has_events = isinstance(model.copula, EventCopula)
    is_wanted = (weights.on_amounts != 0) | (has_events & (weights.on_chance != 0))
    numbers = np.flatnonzero(is_wanted & (found.gross > 0))
    sums = np.zeros((2, len(to_vector(model))))
    if len(numbers):
        needed = programme.needs(with_largest=False)
        # A period's least claims must not be lumped, since each needs its own chord.
        listed = needed._replace(claims=0.0) if np.isfinite(needed.periods) else needed
        block = years.origin.block(numbers, listed).thinned(needed, years.outline.is_claim)
        least = _least_claims(future, years.origin.cover)
        slopes = slopes_of(block, figure, years.outline.is_claim, least)
        by_scenario = (numbers.astype(np.uint32), slopes, *(each[numbers] for each in weights[1:3]))
        # Filled out to a usual length, they share their compiled code.
        by_scenario = jax.tree.map(lambda x: padded(x.T, bucket(len(numbers), 1024)).T, by_scenario)
        series = latent_series(model, future.conditions.steps, future.history.state)
        common = (model, series, future.conditions, years.origin.cover, run.key, future.levels)
        plan = Plan(len(future), _capacity(years.origin, numbers, listed))
        cells = (len(future) + model.dim) * model.dim + plan.claims * (
            1 + slopes.risks.shape[1] / 64
        )
        shared = _Shared(*common, *by_scenario)
        brief = len(numbers) * cells < _MOST_BRIEF_CELLS
        batching = Batching.of(400.0 * cells, _MOST_AT_ONCE)._replace(brief=brief)
        for gradients in map_indices(_gradient, plan, shared, range(len(numbers)), batching):
            sums += gradients.sum(0), (gradients**2).sum(0)
    variance = np.maximum(sums[1] - sums[0] ** 2 / weights.terms, 0)
    return Derivatives(weights.figure, sums[0], np.sqrt(variance), model)
