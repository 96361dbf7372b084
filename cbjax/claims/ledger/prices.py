"""A yearly rate or a price index, as factors on amounts of some dates."""

from numbers import Real

import numpy as np
import pandas as pd

from cbjax.claims.calendar.dates import dates_of
from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.calendar.periods import ONE_DAY
from cbjax.claims.calendar.rows import Dated
from cbjax.errors import DataError, warn

_MOST_RATE = 0.5  # An index that stays below this is a series of rates.


def _starts_of(prices: pd.Series) -> pd.DatetimeIndex:
    """The day from which each value of a price index holds."""
    index = prices.index
    is_labelled = isinstance(index, pd.PeriodIndex)
    if not is_labelled and index.astype(str).str.fullmatch(r"[12]\d{3}").all():
        return pd.to_datetime(index.astype(str), format="%Y")
    dates = index.start_time if is_labelled else dates_of(index)
    if dates is None or not dates.is_unique or len(dates) < 2:
        raise DataError(
            "A price index needs two or more distinct labels, such as 2024 or '2024-01'."
        )
    if dates.is_month_end.all():  # Each then stands for the month, quarter or year that it ends.
        months = np.diff(np.sort(dates.to_numpy().astype("M8[M]"))).min().astype(int)
        return dates.normalize() - pd.offsets.MonthBegin(int(months))
    return dates


def _check_is_an_index(prices: pd.Series) -> None:
    """Each year's own inflation is easily given in place of the prices."""
    remedy = "A Series must be a price index: give (1 + rates).cumprod(), with 4% as 0.04."
    if prices.max() < _MOST_RATE:
        raise DataError(f"These look like rates of inflation. {remedy}")
    yearly = prices.groupby(prices.index.year).mean().dropna()
    # Prices rise in most years, and an index starts near 1 or well above 10. Rates do neither.
    stalls = (yearly.diff().dropna() <= 0).mean() > 0.2 and not yearly.isin([1, 100]).all()
    if stalls or (yearly.min() > 1.5 and yearly.max() < 15):
        warn(
            f"The prices {', '.join(f'{each:.4g}' for each in yearly[:5])} are taken as an index, "
            f"but look like each year's own factor or rate in per cent. {remedy}"
        )


def _prices_on(days: np.ndarray, prices: pd.Series, rows: pd.Index) -> np.ndarray:
    """The index on each of the days. The last is the ledger's own, and the others are of `rows`."""
    prices = pd.to_numeric(prices, errors="coerce").set_axis(_starts_of(prices)).sort_index()
    _check_is_an_index(prices)
    calendar = calendar_of(prices.index)
    starts = prices.index.to_numpy().astype("M8[D]")
    end = starts[-1] + np.diff(starts).max()
    if isinstance(calendar, Dated) and calendar.even:
        end = calendar.following(0, np.arange(1)).to_numpy()[0]
    values = prices.to_numpy(float)[np.searchsorted(starts, days, side="right") - 1]
    uncovered = (days < starts[0]) | (days >= end) | ~(values > 0) | np.isinf(values)
    if uncovered.any():
        place = int(uncovered.argmax())
        whose = f"of the claim in row {rows[place]}" if place < len(rows) else "the ledger's last"
        raise DataError(
            f"The price index has no positive value for {days[place]}, the date {whose}. It runs "
            f"from {starts[0]} to {np.datetime64(end, 'D') - ONE_DAY}. "
            "Fill it in, or narrow start= and end=."
        )
    return values


def price_factors(
    inflation: object, times: np.ndarray, last: np.datetime64, rows: pd.Index
) -> np.ndarray:
    """The factors from the money of these `times` to that of `last`. `rows` are their labels."""
    if isinstance(inflation, pd.Series):
        prices = _prices_on(np.append(times, last).astype("M8[D]"), inflation, rows)
        return prices[-1] / prices[:-1]
    if (
        isinstance(inflation, bool)
        or not isinstance(inflation, Real)
        or not abs(float(inflation)) < 1
    ):
        given = inflation if isinstance(inflation, Real) else f"a {type(inflation).__name__}"
        raise DataError(
            f"Inflation must be a yearly rate such as 0.04, or a Series of prices, not {given}."
        )
    return (1 + float(inflation)) ** ((last - times) / ONE_DAY / 365.25)
