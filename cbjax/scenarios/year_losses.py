"""The year-loss table: the large claims of each scenario, one by one."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from cbjax.errors import DataError, Finding, check_choice
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Key, Precision
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.margins.draws import RowBlock, Singles
from cbjax.model.persistence import Path
from cbjax.model.process import Process
from cbjax.numerics.pytree import Array
from cbjax.numerics.ragged import Filling
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import bucket, in_float64
from cbjax.runtime.devices import float_type, map_indices
from cbjax.scenarios.future import Horizon, future_of
from cbjax.scenarios.parameter_sets import ParameterSets
from cbjax.scenarios.tally import Batching, over_horizon
from cbjax.scenarios.totals import Processes

MOST_ROWS = 200_000_000
_PLACES_A_CHUNK = 2**22


class Plan(NamedTuple):
    """The shapes of a scenario's record."""

    horizon: int
    capacity: int
    with_small: bool = False


def recorded(plan: Plan, shared: tuple[Process, Array], index: Array) -> tuple[Filling, Array]:
    """The rows, risks and amounts of a scenario's large claims, and its totals of small ones."""
    process, key = shared
    key = jax.random.fold_in(key, index)
    process = process.in_history(key)
    dtype = process.dtype

    def step(
        path: Path | None, rows: RowBlock, state: tuple[Filling, Array]
    ) -> tuple[Path | None, tuple[Filling, Array]]:
        filling, small = state
        path, periods = process.periods(path, rows)

        def add(filling: Filling, claims: Singles) -> Filling:
            numbers = rows.numbers[0] + claims.rows
            return filling.with_items(claims.is_claim, numbers, claims.columns, claims.amounts)

        if plan.with_small:
            small = jnp.asarray(small).at[rows.numbers].set(periods.totals.T, mode="drop")
        return path, (process.fold(periods, add, filling), small)

    filling = Filling.empty(plan.capacity, jnp.int32, jnp.int32, dtype)
    small: Array = jnp.zeros((plan.horizon * plan.with_small, process.risks), dtype)
    return over_horizon(plan.horizon, process, key, step, (filling, small))


def _records(
    process: Process, plan: Plan, key: Array, scenarios: np.ndarray
) -> Iterator[pd.DataFrame]:
    """The claims of these scenarios, by position. A busy one is drawn again with more room."""
    readied, batch, _ = Batching.of(process, plan.horizon, len(scenarios))
    batch = min(batch, max(_PLACES_A_CHUNK // plan.capacity, 1))
    busy = []
    most = 0
    done = 0
    for (counts, arrays), small in map_indices(recorded, plan, (readied, key), scenarios, batch):
        numbers = scenarios[done : done + len(counts)]
        done += len(counts)
        fits = counts <= plan.capacity
        busy.append(numbers[~fits])
        most = max(most, counts.max())
        is_claim = np.arange(plan.capacity + 1)[None] < (counts * fits)[:, None]
        rows, risks, amounts = (array[is_claim] for array in arrays)
        yield _frame(np.repeat(numbers, counts * fits), rows, risks, amounts, large=True)
        if plan.with_small:
            cells = np.nonzero(small)
            yield _frame(numbers[cells[0]], cells[1], cells[2], small[cells], large=False)
    if most > plan.capacity:
        wider = Plan(plan.horizon, 4 ** -(-int(most).bit_length() // 2))
        yield from _records(process, wider, key, np.concatenate(busy))


def _frame(
    scenario: np.ndarray, row: np.ndarray, risk: np.ndarray, amount: np.ndarray, large: bool
) -> pd.DataFrame:
    columns = {"scenario": scenario, "date": row, "risk": risk, "amount": amount, "large": large}
    return pd.DataFrame(columns, copy=False)


class YearLosses:
    """The scenarios of `Fit.risk` under the same key, as rows of claims."""

    def __init__(self, processes: Processes, key: Array, with_small: bool) -> None:
        future = processes.future
        process = processes.first
        self.future = future
        self.processes = processes
        self.key = key
        mean = process.claims_a_row * len(future)
        capacity = bucket(int(1.1 * mean + 8 * mean**0.5), 256)
        self.plan = Plan(len(future), capacity, with_small)
        self.rows_a_scenario = mean + with_small * len(future) * process.risks

    @cached_property
    def dates(self) -> pd.Index:
        """The labels of the rows."""
        return self.future.dates().to_flat_index()

    @in_float64
    def _table(self, scenarios: np.ndarray) -> pd.DataFrame:
        count = len(self.processes.sets.models)
        records: list[pd.DataFrame] = []
        for number in np.unique(scenarios % count):
            process = self.processes[number]
            records += _records(
                process, self.plan, self.key, scenarios[scenarios % count == number]
            )
        table = pd.concat(records, ignore_index=True)
        if self.plan.with_small or not table["scenario"].is_monotonic_increasing:
            order = table["scenario"].to_numpy() * self.plan.horizon + table["date"].to_numpy()
            table = table.take(np.argsort(order, kind="stable")).reset_index(drop=True)
        table["date"] = self.dates.take(table["date"].to_numpy())
        table["risk"] = pd.Categorical.from_codes(table["risk"], self.future.estimate.names)
        return table if self.plan.with_small else table.drop(columns="large")

    def tables(self, scenarios: int) -> Iterator[tuple[int, pd.DataFrame]]:
        """Some whole scenarios at a time, in bounded memory, with how many are then done."""
        step = max(int(_PLACES_A_CHUNK / (self.plan.capacity + self.rows_a_scenario)), 1)
        for start in range(0, scenarios, step):
            stop = min(start + step, scenarios)
            yield stop, self._table(np.arange(start, stop))


@in_float64
def year_losses(
    estimate: Estimate,
    horizon: Horizon,
    scenarios: int,
    key: Key,
    dtype: Precision,
    small: bool,
    draws: Callable[[], ParameterDraws | None],
) -> YearLosses:
    """The year-loss table that the arguments of `Fit.simulate_claims` ask for."""
    check_choice("small", small, (False, True))
    if estimate.encoder.unit != "claim":
        message = "This fit knows only each period's totals, so it has no claims to list."
        raise DataError(Finding("per claim", message, "Fit a cb.Ledger."))
    future = future_of(estimate, horizon)
    future.check_work(scenarios)
    processes = Processes(future, ParameterSets.of(estimate, draws()), float_type(dtype))
    return YearLosses(processes, as_key(key), small)
