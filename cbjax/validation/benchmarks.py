"""Historical simulation: the forecast that a model must beat to earn its keep.

A window's total is forecast by the totals of every earlier run of as many rows.
"""

import numpy as np

from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.encoding import RowEncoder
from cbjax.claims.inputs import Inputs
from cbjax.claims.source import Source
from cbjax.validation.forecasts import LEVELS
from cbjax.validation.windows import Windows

RECENT_YEARS = 3


def _run_totals(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each run of rows of `rates` (rows, d), their sum under the `weights` (window, d)."""
    count = len(rates) - len(weights) + 1
    if count < 1:  # With less history than a window, its rows stand for the rest too.
        rates = rates[np.arange(len(rates) + len(weights) - 1) % len(rates)]
        count = len(rates) - len(weights) + 1
    if (weights == weights[:1]).all():
        by_row = rates @ weights[0]
        return np.lib.stride_tricks.sliding_window_view(by_row, len(weights)).sum(1)
    return np.sum([rates[lag : lag + count] @ row for lag, row in enumerate(weights)], axis=0)


def _rates(claims: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Claims for a unit of exposure, in the rows that have any. A gap takes its risk's mean."""
    known = ~np.isnan(claims) & (exposure > 0)
    rates = np.divide(claims, exposure, np.zeros(claims.shape), where=known)
    means = rates.sum(0) / np.maximum(known.sum(0), 1)
    return np.where(known, rates, means[None])[known.any(1)]


def historical_simulation(
    source: Source, inputs: Inputs, windows: Windows, firsts: np.ndarray
) -> dict[str, np.ndarray]:
    """The quantiles (windows, `LEVELS`) of the totals of the windows with these first rows.

    Earlier claims are scaled to a window's own exposure, and count in the cells that it observes.
    """
    table = source.table
    calendar = calendar_of(table.index)
    of_rows = Inputs(inputs.covariates, inputs.exposure)
    encoder = RowEncoder.learn(table, of_rows, (), (), calendar)
    exposure = np.broadcast_to(encoder.conditions(table.index, of_rows).exposure, table.T.shape).T
    covered = exposure * table.notna().to_numpy()
    times = calendar.times(table.index)
    found: dict[str, list[np.ndarray]] = {"history": [], "recent history": []}
    for first in firsts:
        earlier = table.to_numpy()[:first]
        if source.has_reports:
            earlier = source.known_before(first).table.to_numpy()
        is_seen = ~np.isnan(earlier).all(1) & covered[:first].any(1)
        latest = times[:first][is_seen].max()
        recent = np.searchsorted(times, latest - RECENT_YEARS * calendar.year, side="right")
        for name, start in zip(found, (0, recent), strict=True):
            rates = _rates(earlier[start:], exposure[start:first])
            totals = _run_totals(rates, covered[first : first + windows.length])
            found[name].append(np.quantile(totals, LEVELS, method="inverted_cdf"))
    return {name: np.array(quantiles) for name, quantiles in found.items()}
