"""Whether periods look independent and alike, apart from what a fit's terms explain."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cbjax.claims.calendar.dates import dates_of
from cbjax.errors import Finding
from cbjax.margins.estimation.tails import pile
from cbjax.validation.check import Check, smallest, two_sided

_LAGS = 5
# The two overall series, and the option of `cb.fit` that explains each.
_OPTIONS = {"number of claims": "occurrence", "size of claims": "size"}


class Residuals(NamedTuple):
    """Tables like the claims, NaN where there is nothing to say. Rows should be alike."""

    counts: pd.DataFrame
    sizes: pd.DataFrame
    exact: Mapping[Hashable, np.ndarray]  # Each risk's amounts that are not at a limit
    are_plain: bool = True  # Whether a count takes only two values

    @classmethod
    def of(cls, claims: pd.DataFrame) -> "Residuals":
        """The residuals of claims whose rows all have one law."""
        counts = (claims > 0).astype(float).where(claims.notna())
        exact = {name: column.to_numpy() for name, column in claims.items()}
        return cls(counts, claims.where(claims > 0).rank(pct=True), exact)


def _standardised(values: pd.DataFrame) -> np.ndarray:
    """Columns with mean 0 and unit sum of squares, and 0 where a value is missing."""
    centred = (values - values.mean()).fillna(0.0).to_numpy()
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def _overall(counts: pd.DataFrame, sizes: pd.DataFrame, are_plain: bool) -> pd.DataFrame:
    """Two series: how many claims a period has, and how large they are."""
    means = [(table - table.mean()).mean(axis=1) for table in (counts, sizes)]
    overall = pd.DataFrame(dict(zip(_OPTIONS, means, strict=True))).round(12)
    # Ranks tame the skew, but their mean would move whenever the risks observed, or their p, do.
    return overall.rank() if are_plain and counts.notna().all(axis=None) else overall


def _fit_it_with(series: str, term: str) -> str:
    """The remedy, without a full stop."""
    return f"Fit it with {_OPTIONS.get(series, 'occurrence')}={term!r}"


def _trend(counts: pd.DataFrame, overall: pd.DataFrame) -> Check:
    """Each series' correlation with time, times the root of its length, is standard normal."""
    by_risk = counts.rename(columns=lambda name: f"frequency of {name!r}")
    series = pd.concat([overall, by_risk], axis=1)
    time = series.notna().mul(np.arange(len(series)), axis=0).where(series.notna())
    correlations = (_standardised(series) * _standardised(time)).sum(0)
    z = correlations * np.sqrt(series.count().to_numpy())
    worst = int(np.argmax(np.abs(z)))
    direction = "rises" if z[worst] > 0 else "falls"
    remedy = _fit_it_with(series.columns[worst], "trend")
    finding = Finding(
        "trend",
        f"There is a trend: the {series.columns[worst]} {direction} over time.",
        f"{remedy}, or follow a drifting level with drift=True.",
    )
    return Check(smallest(two_sided(z)), finding)


def _by_calendar(
    name: str, term: str, preposition: str, overall: pd.DataFrame, groups: pd.Index
) -> Check:
    """A one-way analysis of variance of each series, over months or days of the week."""
    p_values = []
    peaks = []
    for column in overall:
        series = overall[column].set_axis(groups).dropna()
        means = series.groupby(level=0).mean()
        between = (series.groupby(level=0).count() * (means - series.mean()) ** 2).sum()
        varies = len(means) > 1 and series.var() > 0
        statistic = between / series.var() if varies else 0.0
        p_values.append(special.chdtrc(max(len(means) - 1, 1), statistic))
        peaks.append(
            f"the {column} is highest {preposition} {means.idxmax()} and lowest {preposition} "
            f"{means.idxmin()}"
        )
    worst = int(np.argmin(p_values))
    remedy = _fit_it_with(overall.columns[worst], term)
    message = f"Claims depend on the {name}: {peaks[worst]}."
    return Check(smallest(np.array(p_values)), Finding(name, message, f"{remedy}."))


def _serial(overall: pd.DataFrame) -> Check:
    """Ljung and Box's test of each series, with each lag weighted by the pairs that it has."""
    series = _standardised(overall)
    present = overall.notna().to_numpy(float)
    lags = range(1, min(_LAGS, len(series) // 4) + 1)

    def lagged_products(values: np.ndarray) -> np.ndarray:
        return np.array([(values[lag:] * values[:-lag]).sum(0) for lag in lags]).reshape(-1, 2)

    weights = present.sum(0) ** 2 / np.maximum(lagged_products(present), 1)
    statistic = (lagged_products(series) ** 2 * weights).sum(0)
    finding = Finding(
        "serial correlation",
        f"Periods are not independent: the {overall.columns[np.argmax(statistic)]} shows serial "
        "correlation. Intervals and long-horizon capital are then too small.",
        "Fit it with persistence=True.",
    )
    return Check(smallest(special.chdtrc(max(len(lags), 1), statistic)), finding)


def _piles(claims: Mapping[Hashable, np.ndarray]) -> Check:
    claims = claims or {"": np.zeros(0)}
    amounts, counts, p_values = np.array([pile(column) for column in claims.values()]).T
    worst = int(np.argmin(p_values))
    finding = Finding(
        "piled amounts",
        f"{counts[worst]:.0f} claims of {list(claims)[worst]!r} are piled at {amounts[worst]:g}, "
        "which looks like a limit.",
        "Give it with limits=.",
    )
    return Check(smallest(p_values), finding)


def time_checks(residuals: Residuals) -> Iterator[Check]:
    """Check for a trend, a season, a weekday, serial correlation and piled amounts."""
    dates = dates_of(residuals.counts.index)
    order = np.arange(len(residuals.counts)) if dates is None else dates.argsort(kind="stable")
    counts = residuals.counts.iloc[order].reset_index(drop=True)
    sizes = residuals.sizes.iloc[order].reset_index(drop=True)
    overall = _overall(counts, sizes, residuals.are_plain)
    yield _trend(counts, overall)
    if dates is not None:
        yield _by_calendar("season", "season(2)", "in", overall, dates[order].month_name())
    if dates is not None and (np.diff(dates[order]) < np.timedelta64(7, "D")).any():
        yield _by_calendar("weekday", "weekday", "on", overall, dates[order].day_name())
    yield _serial(overall)
    yield _piles(residuals.exact)


def error_inflation(residuals: Residuals) -> float:
    """By how much serial correlation widens the error of the mean count, from batch means."""
    counts = residuals.counts
    series = (counts - counts.mean()).sum(axis=1).to_numpy()
    width = int(np.sqrt(len(series)))
    batches = series[: len(series) // width * width].reshape(-1, width).sum(1)
    return float(batches.std(ddof=1) / max(series.std() * width**0.5, 1e-300))
