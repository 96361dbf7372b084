"""Whether periods look independent and alike. These checks need the claims, and no model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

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


def _overall(claims: pd.DataFrame) -> pd.DataFrame:
    """Two series: how many claims a period has, and how large they are."""
    active = (claims > 0).astype(float).where(claims.notna())
    sizes = claims.where(claims > 0).rank(pct=True)
    series = {
        "number of claims": (active - active.mean()).mean(axis=1),
        "size of claims": (sizes - sizes.mean()).mean(axis=1),
    }
    overall = pd.DataFrame(series).round(12)
    # Ranks tame the skew, but their mean would move whenever the risks observed change.
    return overall.rank() if claims.notna().all(axis=None) else overall


def _trend(claims: pd.DataFrame, overall: pd.DataFrame) -> Check:
    own = (claims > 0).astype(float).where(claims.notna())
    series = pd.concat([overall, own.rename(columns=lambda name: f"frequency of {name!r}")], axis=1)
    time = series.notna().mul(np.arange(len(series)), axis=0).where(series.notna())
    z = (_standardised(series) * _standardised(time)).sum(0) * np.sqrt(series.count().to_numpy())
    worst = int(np.argmax(np.abs(z)))
    return Check(
        "trend",
        smallest(two_sided(z)),
        f"There is a trend: the {series.columns[worst]} {'rises' if z[worst] > 0 else 'falls'} "
        "over time. The model averages over it. Adjust for exposure and inflation, or fit recent "
        "periods.",
    )


def _by_calendar(name: str, overall: pd.DataFrame, groups: pd.Index) -> Check:
    p_values, peaks = [], []
    for column in overall:
        series = overall[column].set_axis(groups).dropna()
        means, counts = (series.groupby(level=0).agg(how) for how in ("mean", "count"))
        varies = len(means) > 1 and series.var() > 0
        statistic = (counts * (means - series.mean()) ** 2).sum() / series.var() if varies else 0.0
        p_values.append(special.chdtrc(max(len(means) - 1, 1), statistic))
        peaks.append(f"the {column} is highest in {means.idxmax()} and lowest in {means.idxmin()}")
    peak = peaks[int(np.argmin(p_values))]
    peak = peak.replace(" in ", " on ") if name == "weekday" else peak
    return Check(
        name,
        smallest(np.array(p_values)),
        f"Claims depend on the {name}: {peak}. Fit such periods apart, or sum over longer ones.",
    )


def _serial(overall: pd.DataFrame) -> Check:
    series, present = _standardised(overall), overall.notna().to_numpy(float)
    lags = range(1, min(_LAGS, len(series) // 4) + 1)
    correlations = np.array([(series[lag:] * series[:-lag]).sum(0) for lag in lags]).reshape(-1, 2)
    pairs = np.array([(present[lag:] * present[:-lag]).sum(0) for lag in lags]).reshape(-1, 2)
    statistic = (correlations**2 * present.sum(0) ** 2 / np.maximum(pairs, 1)).sum(0)
    return Check(
        "serial correlation",
        smallest(special.chdtrc(max(len(lags), 1), statistic)),
        f"Periods are not independent: the {overall.columns[np.argmax(statistic)]} shows serial "
        "correlation. Intervals and long-horizon capital are then too small. Sum over longer "
        "periods.",
    )


def _piles(claims: pd.DataFrame) -> Check:
    """Compare a risk's commonest large amount with the next, so that rounding is no alarm."""
    p_values, findings = [], []
    for name in claims:
        positive = claims[name].to_numpy()
        positive = positive[positive > 0]
        amounts, counts = np.unique(
            positive[positive >= np.quantile(positive, 0.9)], return_counts=True
        )
        top = int(np.argmax(counts))
        rival = np.delete(counts, top).max(initial=1)
        p_values.append(special.bdtrc(counts[top] - 1, counts[top] + rival, 0.3))
        findings.append(
            f"{counts[top]} claims of {name!r} are piled at {amounts[top]:g}, which looks like a "
            "limit. Use amounts before the limit, and apply it in fit.risk."
        )
    return Check("piled amounts", smallest(np.array(p_values)), findings[int(np.argmin(p_values))])


def time_checks(claims: pd.DataFrame) -> Iterator[Check]:
    if isinstance(claims.index, pd.PeriodIndex):
        claims = claims.set_axis(claims.index.to_timestamp())
    dates = claims.index.sort_values() if isinstance(claims.index, pd.DatetimeIndex) else None
    claims = (claims if dates is None else claims.sort_index()).reset_index(drop=True)
    overall = _overall(claims)
    yield _trend(claims, overall)
    if dates is not None:
        yield _by_calendar("season", overall, dates.month_name())
        yield _by_calendar("weekday", overall, dates.day_name())
    yield _serial(overall)
    yield _piles(claims)
