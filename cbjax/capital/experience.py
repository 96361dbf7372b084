"""Simulated totals held against the claims that were seen."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from cbjax.capital.burning_cost import observed_sums
from cbjax.capital.cover import Cover
from cbjax.capital.future import Future
from cbjax.capital.programme import Programme
from cbjax.errors import Finding
from cbjax.runtime.display import number, percent

_UNLIKELY = 1e-3
_LEAST_WITH_CLAIMS = 100


def _out_of_line(message: str) -> Finding:
    return Finding(
        "out of line",
        f"The simulated totals are out of line with the observed {message} Do not rely on this "
        "figure.",
        "Try severity='spliced' or cb.select, and cb.backtest.",
        "Try --severity spliced or --auto, and cbjax backtest.",
    )


def observed_totals(future: Future, programme: Programme) -> pd.Series:
    """The net totals of the data's own stretches."""
    labels, by_risk, by_layer = observed_sums(future, programme)
    return pd.Series(programme.net_total(by_risk, by_layer), labels, float, name="observed")


def mean_out_of_line(
    future: Future, cover: Cover, gross: np.ndarray, total: np.ndarray, observed: pd.Series
) -> Iterator[Finding]:
    """Whether the simulated mean is far from the data's, beyond their own noise."""
    experience = future.estimate.experience
    if cover.is_gross and experience is not None and future.has_fitted_floors:
        weights = future.expected_weights()
        simulated = gross.mean()
        seen = weights @ experience.mean
        error = weights @ experience.error
    elif len(observed) > 3 and future.estimate.encoder.rows_are_alike:
        simulated = total.mean()
        seen = observed.mean()
        error = observed.sem()
    else:
        return
    factor = 4 if future.may_leave_the_past else 1.5
    # The mean of scenarios that hardly ever have a claim is mostly noise.
    is_known = np.count_nonzero(gross) >= _LEAST_WITH_CLAIMS or simulated < seen / 10
    is_clear = is_known and seen > 0 and abs(simulated - seen) > 4 * error
    if is_clear and not 1 / factor < simulated / seen < factor:
        yield _out_of_line(
            f"claims: they average {simulated / seen:,.3g} times as much, {number(simulated)} "
            f"against {number(seen)}."
        )


def range_out_of_line(
    future: Future, total: np.ndarray, observed: pd.Series, var: pd.Series
) -> Iterator[Finding]:
    """Whether far too many observed totals lie outside the simulated range, or above the VaR."""
    count = len(observed)
    if not count or future.may_leave_the_past or not future.estimate.encoder.rows_are_alike:
        return
    low, high = np.quantile(total, [0.05, 0.95])
    outside = int(((observed < low) | (observed > high)).sum())
    level = var.index.max()
    above = int((observed > var[level]).sum())
    if outside > count / 4 and special.bdtrc(outside - 1, count, 0.1) < _UNLIKELY:
        yield _out_of_line(
            f"ones: {outside:,} of {count:,} lie outside the simulated 5% to 95% range."
        )
    elif above > 3 * (1 - level) * count and special.bdtrc(above - 1, count, 1 - level) < _UNLIKELY:
        yield _out_of_line(f"ones: {above:,} of {count:,} lie above the {percent(level)} VaR.")
