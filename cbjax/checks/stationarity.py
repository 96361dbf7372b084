"""Whether periods look independent and alike, apart from what a fit's terms explain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cbjax.data.timeline import dates_of
from cbjax.estimation.margins.tails import pile

_LAGS = 5


class Check(NamedTuple):
    name: str
    p_value: float
    finding: str  # What to tell the user if the p-value is small


def smallest(p_values: np.ndarray) -> float:
    """One p-value for the smallest of many (Bonferroni)."""
    return float(min(np.min(p_values, initial=1.0) * len(p_values), 1.0)) if len(p_values) else 1.0


def two_sided(z: np.ndarray) -> np.ndarray:
    return 2 * special.ndtr(-np.abs(z))


def _standardised(values: pd.DataFrame) -> np.ndarray:
    """Columns with mean 0 and unit sum of squares, and 0 where a value is missing."""
    centred = (values - values.mean()).fillna(0.0).to_numpy()
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


class Residuals(NamedTuple):
    """Tables like the claims, NaN where there is nothing to say. Rows should be alike."""

    counts: pd.DataFrame
    sizes: pd.DataFrame
    exact: pd.DataFrame  # The claims that are not at a limit
    are_plain: bool = True  # Whether a count is only ever 0 or 1

    @classmethod
    def of(cls, claims: pd.DataFrame) -> "Residuals":
        counts = (claims > 0).astype(float).where(claims.notna())
        return cls(counts, claims.where(claims > 0).rank(pct=True), claims)


def _overall(residuals: Residuals) -> pd.DataFrame:
    """Two series: how many claims a period has, and how large they are."""
    counts = residuals.counts
    sizes = residuals.sizes
    series = {
        "number of claims": (counts - counts.mean()).mean(axis=1),
        "size of claims": (sizes - sizes.mean()).mean(axis=1),
    }
    overall = pd.DataFrame(series).round(12)
    # Ranks tame the skew, but their mean would move whenever the risks observed, or their p, do.
    return overall.rank() if residuals.are_plain and counts.notna().all(axis=None) else overall


def _part(series: str) -> str:
    return "size" if series.startswith("size") else "occurrence"


def _trend(own: pd.DataFrame, overall: pd.DataFrame) -> Check:
    series = pd.concat([overall, own.rename(columns=lambda name: f"frequency of {name!r}")], axis=1)
    time = series.notna().mul(np.arange(len(series)), axis=0).where(series.notna())
    z = (_standardised(series) * _standardised(time)).sum(0) * np.sqrt(series.count().to_numpy())
    worst = int(np.argmax(np.abs(z)))
    return Check(
        "trend",
        smallest(two_sided(z)),
        f"There is a trend: the {series.columns[worst]} {'rises' if z[worst] > 0 else 'falls'} "
        f"over time. Fit it with {_part(series.columns[worst])}='trend', or follow a drifting "
        "level with persistence=True.",
    )


def _by_calendar(name: str, overall: pd.DataFrame, groups: pd.Index) -> Check:
    p_values = []
    peaks = []
    for column in overall:
        series = overall[column].set_axis(groups).dropna()
        means, counts = (series.groupby(level=0).agg(how) for how in ("mean", "count"))
        varies = len(means) > 1 and series.var() > 0
        statistic = (counts * (means - series.mean()) ** 2).sum() / series.var() if varies else 0.0
        p_values.append(special.chdtrc(max(len(means) - 1, 1), statistic))
        peaks.append(f"the {column} is highest in {means.idxmax()} and lowest in {means.idxmin()}")
    worst = int(np.argmin(p_values))
    peak, term = (
        (peaks[worst].replace(" in ", " on "), name)
        if name == "weekday"
        else (peaks[worst], "season(2)")
    )
    return Check(
        name,
        smallest(np.array(p_values)),
        f"Claims depend on the {name}: {peak}. Fit it with "
        f"{_part(overall.columns[worst])}={term!r}.",
    )


def _serial(overall: pd.DataFrame) -> Check:
    series = _standardised(overall)
    present = overall.notna().to_numpy(float)
    lags = range(1, min(_LAGS, len(series) // 4) + 1)
    correlations = np.array([(series[lag:] * series[:-lag]).sum(0) for lag in lags]).reshape(-1, 2)
    pairs = np.array([(present[lag:] * present[:-lag]).sum(0) for lag in lags]).reshape(-1, 2)
    statistic = (correlations**2 * present.sum(0) ** 2 / np.maximum(pairs, 1)).sum(0)
    return Check(
        "serial correlation",
        smallest(special.chdtrc(max(len(lags), 1), statistic)),
        f"Periods are not independent: the {overall.columns[np.argmax(statistic)]} shows serial "
        "correlation. Intervals and long-horizon capital are then too small. Fit it with "
        "persistence=True.",
    )


def _piles(claims: pd.DataFrame) -> Check:
    amounts, counts, p_values = np.array([pile(column) for column in claims.to_numpy().T]).T
    worst = int(np.argmin(p_values))
    return Check(
        "piled amounts",
        smallest(p_values),
        f"{counts[worst]:.0f} claims of {claims.columns[worst]!r} are piled at {amounts[worst]:g}, "
        "which looks like a limit. Give it with limits=.",
    )


def time_checks(residuals: Residuals) -> Iterator[Check]:
    dates = dates_of(residuals.counts.index)
    order = np.arange(len(residuals.counts)) if dates is None else dates.argsort(kind="stable")
    counts, sizes = (table.iloc[order].reset_index(drop=True) for table in residuals[:2])
    overall = _overall(residuals._replace(counts=counts, sizes=sizes))
    yield _trend(counts, overall)
    if dates is not None:
        yield _by_calendar("season", overall, dates[order].month_name())
        yield _by_calendar("weekday", overall, dates[order].day_name())
    yield _serial(overall)
    yield _piles(residuals.exact)


def error_inflation(residuals: Residuals) -> float:
    """By how much serial correlation widens the error of the mean count, from batch means."""
    counts = residuals.counts
    series = (counts - counts.mean()).sum(axis=1).to_numpy()
    width = int(np.sqrt(len(series)))
    batches = series[: len(series) // width * width].reshape(-1, width).sum(1)
    return float(batches.std(ddof=1) / max(series.std() * width**0.5, 1e-300))
