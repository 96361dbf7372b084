"""Value at risk and expected shortfall of simulated totals, with their Monte Carlo errors."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, check_count, check_level
from cbjax.numerics.pytree import Array

LEAST_IN_TAIL = 10


def checked_levels(levels: float | Sequence[float], scenarios: int) -> list[float]:
    """The distinct levels, each of which must leave enough scenarios beyond it."""
    listed = [check_level("levels", x) for x in np.ravel(np.array(levels, object))]
    if not listed:
        raise DataError("levels is empty. Give at least one, such as 0.995.")
    needed = math.ceil(LEAST_IN_TAIL / (1 - max(listed)) - 1e-6)
    if check_count("scenarios", scenarios) < needed:
        raise DataError(
            f"{scenarios:,} scenarios are too few for the level {max(listed)}. Use at least "
            f"{needed:,}."
        )
    return list(dict.fromkeys(listed))


def value_at_risk(values: Array, level: float) -> float:
    """The least value whose distribution function reaches the level."""
    rank = max(math.ceil(level * len(values) - 1e-9) - 1, 0)
    return float(np.partition(values, rank)[rank])


def exceedance(
    totals: np.ndarray, largest: np.ndarray | None, return_periods: float | Sequence[float]
) -> pd.DataFrame:
    """`Risk.exceedance`. A largest amount of NaN is smaller than any that is known."""
    periods = np.ravel(np.array(return_periods, object)).tolist()
    if not periods or not all(isinstance(x, Real) and 1 < float(x) < math.inf for x in periods):
        raise DataError(f"return_periods must be numbers above 1, such as 200, not {periods}.")
    if len(totals) < LEAST_IN_TAIL * max(periods):
        raise DataError(
            f"{len(totals):,} scenarios are too few for a return period of {max(periods):,}. Use "
            f"at least {math.ceil(LEAST_IN_TAIL * max(periods)):,}."
        )
    known = (
        np.full(len(totals), -np.inf) if largest is None else np.nan_to_num(largest, nan=-np.inf)
    )
    rows = [[value_at_risk(x, 1 - 1 / period) for x in (totals, known)] for period in periods]
    table = pd.DataFrame(rows, pd.Index(periods, name="return period"), ["aggregate", "occurrence"])
    return table.replace(-np.inf, np.nan)


def tail_weights(values: Array, level: float) -> Array:
    """Weights that average the worst 1 - level of the scenarios. Ties at the VaR share a part."""
    var = value_at_risk(values, level)
    beyond = values > var
    tied = values == var
    count = (1 - level) * len(values)
    return (beyond + tied * (count - beyond.sum()) / tied.sum()) / count


class TailFigures(NamedTuple):
    """A total's figures at one level."""

    var: float
    var_error: float
    es: float
    es_error: float


def tail_figures(
    total: np.ndarray, level: float, error_of_mean: Callable[[np.ndarray], float]
) -> TailFigures:
    """`error_of_mean` gives the Monte Carlo error of the mean of values for each scenario."""
    var = value_at_risk(total, level)
    # The VaR's error is that of its level, carried through the simulated quantile function.
    binomial_error = math.sqrt(level * (1 - level) / len(total))
    level_error = max(error_of_mean(1.0 * (total > var)), binomial_error)
    low = value_at_risk(total, level - 2 * level_error)
    high = value_at_risk(total, min(level + 2 * level_error, 1.0))
    shortfall = float(tail_weights(total, level) @ total)
    # The shortfall is the VaR plus the mean of this, and the VaR's own error cancels in that sum.
    excess = np.maximum(total - var, 0) / (1 - level)
    return TailFigures(var, (high - low) / 4, shortfall, error_of_mean(excess))
