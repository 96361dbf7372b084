"""Forecasts of each window's totals, from the rows before it alone."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from cbjax.capital import scenarios
from cbjax.data.observations import Inputs, Observations, rows_of
from cbjax.errors import DataError
from cbjax.estimation import memory
from cbjax.estimation.dependence.problem import Problem
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.specification import Specification
from cbjax.estimation.stages import estimate, steps_of
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.process import Start, make_process
from cbjax.numerics.pytree import Array

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95, 0.99])


class Windows(NamedTuple):
    """Windows of `length` rows, by their first rows. A model is refitted before each group."""

    groups: list[np.ndarray]
    length: int


class Forecasts(NamedTuple):
    """Arrays are (windows, 1 + d): the total, then each risk. NaN where nothing was seen."""

    firsts: np.ndarray  # Each window's first row
    observed: np.ndarray
    mean: np.ndarray
    pit: np.ndarray
    quantiles: np.ndarray  # With a last axis for LEVELS

    def pinball(self) -> np.ndarray:
        gaps = self.observed[..., None] - self.quantiles
        return np.maximum(LEVELS * gaps, (LEVELS - 1) * gaps)


def _simulated(
    fitted: Estimate, later: Observations, length: int, count: int, keys: Sequence[Array]
) -> Iterator[np.ndarray]:
    """For each window of `later` in turn, its totals by risk (scenarios, d)."""
    model = fitted.bare_model
    state = fitted.state
    # Every model takes the form of one whose rows differ, so that they share their compiled code.
    process = make_process(model, later.arrays()[1], scheduled=True)
    timetable = jax.device_get(process.schedule)
    terms = scenarios.checked_terms(range(model.dim), *[None] * 4)
    if state is not None:
        cells = Problem.of(model, later.arrays(), fitted.specification).cells
    for number, key in enumerate(keys):
        rows = number * length + np.arange(length)
        now = timetable.take(rows)
        now = now._replace(log_p=np.where(np.isnan(later.values[:, rows]), -1e30, now.log_p))
        window = process.replace(schedule=now)
        if state is not None:
            steps = later.steps[rows]
            window = window.replace(start=Start.of(state, model.copula.corr), steps=steps)
            state = memory.advanced(model, state, cells.take(rows), steps)
        yield np.concatenate(list(scenarios.totals(window, length, terms, key, range(count))))


def forecast(
    table: pd.DataFrame,
    specification: Specification,
    inputs: Inputs,
    windows: Windows,
    count: int,
    key: Array,
    done: Callable[[int], object],
) -> tuple[Forecasts, list[str]]:
    """Also gives the doubts of the fits. `done` hears of each window."""
    found = []
    notes = list[str]()
    length = windows.length
    width = len(table)
    for firsts in windows.groups:
        before = slice(firsts[0])
        during = slice(firsts[0], firsts[-1] + length)
        earlier = rows_of(inputs, table, before)
        fitted = estimate(
            CombBernoulli, table.iloc[before], specification, earlier, False, least_width=width
        )
        notes += fitted.solution.notes
        later = Observations.of(table.iloc[during], rows_of(inputs, table, during), fitted.designs)
        later = replace(later, least_width=width)
        if specification.persistence:
            later = later.with_steps(steps_of(later.claims.index, fitted.timeline, 0.0))
        keys = [jax.random.fold_in(key, first) for first in firsts]
        for first, totals in zip(
            firsts, _simulated(fitted, later, length, count, keys), strict=True
        ):
            values = later.values[:, first - firsts[0] :][:, :length]
            seen = np.where(np.isnan(values).all(1), np.nan, np.nansum(values, axis=1))
            done(1)
            if np.isnan(seen).all():
                continue
            seen = np.append(np.nansum(seen), seen)
            totals = np.vstack([totals.sum(1), totals.T])
            below = (totals < seen[:, None]).sum(1)
            tied = (totals == seen[:, None]).sum(1)
            # At an atom, such as a total of 0, the transform is spread over the atom's mass.
            luck = np.random.default_rng([*jax.random.key_data(key).tolist(), first]).random(
                len(seen)
            )
            pit = np.where(np.isnan(seen), np.nan, (below + luck * (tied + 1)) / (count + 1))
            quantiles = np.sort(totals)[:, np.ceil(LEVELS * count).astype(int) - 1]
            found.append((first, seen, totals.mean(1), pit, quantiles))
    if not found:
        raise DataError("Nothing is observed in any window. Start the backtest earlier.")
    return Forecasts(*map(np.array, zip(*found, strict=True))), list(dict.fromkeys(notes))
