"""Value at risk and expected shortfall of simulated totals, with their Monte Carlo errors."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, check_level
from cbjax.scenarios.sampling import Sampling

LEAST_IN_TAIL = 10
# The scenarios that stand for a VaR, by their chance of being exceeded as a multiple of its own.
# Their mean is within 2% of it for tail shapes from 0 to 1.
NEAR_THE_VAR = (0.6, 1.5)


def checked_levels(levels: float | Sequence[float]) -> list[float]:
    """The distinct levels."""
    listed = [check_level("levels", x) for x in np.ravel(np.array(levels, object))]
    if not listed:
        raise DataError("levels is empty. Give at least one, such as 0.995.")
    return list(dict.fromkeys(listed))


def check_reach(level: float, scenarios: int, worth: float = 0) -> None:
    """Refuse a level with too few scenarios beyond it. Weighted ones may be `worth` more."""
    needed = math.ceil(LEAST_IN_TAIL / (1 - level) - 1e-6)
    if max(scenarios, worth) < needed:
        raise DataError(
            f"{scenarios:,} scenarios are too few for the level {level}. Use at least {needed:,}."
        )


def exceedance(
    totals: np.ndarray,
    largest: np.ndarray | None,
    sampling: Sampling,
    return_periods: float | Sequence[float],
) -> pd.DataFrame:
    """`Risk.exceedance`. A largest amount of NaN is smaller than any that is known."""
    periods = np.ravel(np.array(return_periods, object)).tolist()
    if not periods or not all(isinstance(x, Real) and 1 < float(x) < math.inf for x in periods):
        raise DataError(f"return_periods must be numbers above 1, such as 200, not {periods}.")
    if sampling.worth(totals, LEAST_IN_TAIL) < LEAST_IN_TAIL * max(periods):
        raise DataError(
            f"{len(totals):,} scenarios are too few for a return period of {max(periods):,}. Use "
            f"at least {math.ceil(LEAST_IN_TAIL * max(periods)):,}."
        )
    known = (
        np.full(len(totals), -np.inf) if largest is None else np.nan_to_num(largest, nan=-np.inf)
    )
    levels = 1 - 1 / np.array(periods, float)
    curves = {"aggregate": totals, "occurrence": known}
    table = {name: sampling.quantiles(values, levels) for name, values in curves.items()}
    return pd.DataFrame(table, pd.Index(periods, name="return period")).replace(-np.inf, np.nan)


class TailFigures(NamedTuple):
    """A total's figures at one level."""

    var: float
    var_error: float
    es: float
    es_error: float
    slope: float  # Of the quantile function at the level


def tail_figures(total: np.ndarray, level: float, sampling: Sampling) -> TailFigures:
    """The figures of a total for each scenario."""
    var = sampling.quantile(total, level)
    # The VaR's error is that of its level, carried through the simulated quantile function.
    binomial_error = math.sqrt(level * (1 - level) / len(total))
    level_error = sampling.error(1.0 * (total > var))
    if not sampling.is_weighted or not level_error:
        level_error = max(level_error, binomial_error)
    low, high = sampling.quantiles(
        total, [level - 2 * level_error, min(level + 2 * level_error, 1)]
    )
    shortfall = float(sampling.tail_weights(total, level, var) @ total)
    # The shortfall is the VaR plus the mean of this, and the VaR's own error cancels in that sum.
    excess = np.maximum(total - var, 0) / (1 - level)
    var_error = (high - low) / 4
    return TailFigures(var, var_error, shortfall, sampling.error(excess), var_error / level_error)
