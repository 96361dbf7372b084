"""Forecasts of each window's totals, from the rows before it alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.inputs import Inputs, rows_of
from cbjax.claims.observations import Observations
from cbjax.claims.source import Source
from cbjax.errors import DataError, Finding
from cbjax.fitting.estimate import Estimate
from cbjax.fitting.stages import estimate
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import folded
from cbjax.runtime.devices import overlapped
from cbjax.scenarios.future import Future, future_by_windows
from cbjax.scenarios.parameter_sets import ParameterSets
from cbjax.scenarios.runs import Run, Simulation
from cbjax.specification.record import Specification
from cbjax.time.falls import LATE_REPORTING
from cbjax.time.unreported import LONG_DELAYS
from cbjax.validation.windows import Windows

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
_WINDOWS_AHEAD = 64
_SETS = 16  # Of the parameters. A window's band needs fewer than a year's tail does.
_OF_ITS_END = (LATE_REPORTING, LONG_DELAYS)  # They would be read as being about all the claims.


def pinball(observed: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """The quantile scores of forecasts that have a last axis for `LEVELS`."""
    gaps = observed[..., None] - quantiles
    return np.maximum(LEVELS * gaps, (LEVELS - 1) * gaps)


class Forecasts(NamedTuple):
    """Arrays are (windows, 1 + d): the total, then each risk. NaN where nothing was seen."""

    firsts: np.ndarray  # (windows,): each window's first row
    observed: np.ndarray
    mean: np.ndarray
    pit: np.ndarray  # The probability integral transform of what was observed
    quantiles: np.ndarray  # With a last axis for LEVELS

    def pinball(self) -> np.ndarray:
        """The quantile score of each of the `quantiles`."""
        return pinball(self.observed, self.quantiles)


class _Window(NamedTuple):
    first: int
    future: Future
    sets: ParameterSets
    claims: np.ndarray  # (d, rows): what then came


def _one_window(first: int, claims: np.ndarray, by_risk: np.ndarray, key: Array) -> Forecasts:
    """Score a window's claims (d, rows) against its simulated totals (scenarios, d)."""
    seen = np.where(np.isnan(claims).all(1), np.nan, np.nansum(claims, axis=1))
    seen = np.append(np.nansum(seen), seen)
    totals = np.vstack([by_risk.sum(1), by_risk.T])
    count = len(by_risk)
    below = (totals < seen[:, None]).sum(1)
    tied = (totals == seen[:, None]).sum(1)
    # At an atom, such as a total of 0, the transform is spread over the atom's mass.
    jitter = np.random.default_rng([*jax.random.key_data(key).tolist(), first]).random(len(seen))
    pit = np.where(np.isnan(seen), np.nan, (below + jitter * (tied + 1)) / (count + 1))
    quantiles = np.sort(totals)[:, np.ceil(LEVELS * count).astype(int) - 1]
    return Forecasts(np.array(first), seen, totals.mean(1), pit, quantiles)


def forecast(
    source: Source,
    specification: Specification,
    inputs: Inputs,
    windows: Windows,
    scenarios: int,
    key: Array,
    after_each: Callable[[], object] = lambda: None,
    uncertainty: bool = False,
    is_a_candidate: bool = False,
) -> tuple[Forecasts, list[Finding]]:
    """Fit before each group of windows, and forecast each by the route that `Fit.risk` takes.

    With `uncertainty`, the forecasts include the estimation error. A model that `is_a_candidate`
    shares its simulator with the others of `select`. Also gives the fits' notes.
    """
    table = source.table
    names = list(table.columns)
    whole_calendar = calendar_of(table.index)
    notes: list[Finding] = []

    def known(fitted: Estimate, first: int, further: int) -> Observations:
        own = rows_of(inputs, table.index, names, slice(first + further))
        return fitted.encoder.observe(source.known_before(first + further), own)

    def each_window() -> Iterator[_Window]:
        pattern = None
        for firsts in windows.groups:
            before = slice(firsts[0])
            during = slice(firsts[0], firsts[-1] + windows.length)
            fitted = estimate(
                source.known_before(firsts[0]),
                specification,
                rows_of(inputs, table.index, names, before),
                progress=False,
                calendar=whole_calendar.until(table.index[before]),
            )
            notes.extend(note for note in fitted.solution.notes if note.kind not in _OF_ITS_END)
            later = fitted.encoder.observe(
                source.part(during), rows_of(inputs, table.index, names, during)
            )
            draws = ParameterDraws.of(fitted, progress=False).fewer(_SETS) if uncertainty else None
            sets = ParameterSets.of(fitted, draws)
            earlier = partial(known, fitted, firsts[0])
            futures = future_by_windows(
                fitted, later, windows.length, earlier, sets.models, is_a_candidate
            )
            for first, (future, claims) in zip(firsts, futures, strict=True):
                pattern = pattern or future.prepared[0]
                future = replace(
                    future, prepared=tuple(x.shaped_like(pattern) for x in future.prepared)
                )
                is_complete = windows.complete[first : first + windows.length].all()
                yield _Window(first, future, sets, claims if is_complete else np.nan * claims)

    def simulated(window: _Window) -> Forecasts | None:
        first, future, sets, claims = window
        if np.isnan(claims).all():
            return None
        run = Run(scenarios, folded(key, first), sets=lambda _: sets, progress=False)
        return _one_window(first, claims, Simulation.of(future, run).totals(), key)

    found = []
    # Later windows are fitted and filtered while the earlier ones compile and run.
    for one in overlapped(simulated, each_window(), _WINDOWS_AHEAD):
        found += [] if one is None else [one]
        after_each()
    if not found:
        raise DataError("Nothing is observed in any window. Start the backtest earlier.")
    return Forecasts(*map(np.array, zip(*found, strict=True))), list(dict.fromkeys(notes))
