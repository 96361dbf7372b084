"""A ledger in the money of its last date."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from cbjax.claims.calendar import Dated
from cbjax.claims.dates import dates_of
from cbjax.claims.periodicity import calendar_of
from cbjax.errors import DataError, listing, warn
from cbjax.hints import ByRisk
from cbjax.read.applying.periods import add_up
from cbjax.read.spacing import DAY, ONE_DAY
from cbjax.read.steps import Reading

# A yearly rate, or a price index by date; or either for each risk.
Inflation: TypeAlias = float | pd.Series | ByRisk[float | pd.Series]
_MOST_RATE = 0.5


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


def _factors(
    inflation: object, times: np.ndarray, last: np.datetime64, rows: pd.Index
) -> np.ndarray:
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


def _by_risk(inflation: Inflation, names: pd.Index) -> dict[str, object]:
    is_by_risk = isinstance(inflation, pd.Series) and inflation.index.isin(names).all()
    if not isinstance(inflation, Mapping | pd.Series) or not (
        is_by_risk or isinstance(inflation, Mapping)
    ):
        return dict.fromkeys(map(str, names), inflation)
    given: dict[str, object] = {str(name): one for name, one in inflation.items()}
    if unknown := [name for name in given if name not in map(str, names)]:
        raise DataError(
            f"Inflation is given for {listing(unknown)}, but the risks are {listing(names)}. A "
            "price index is a Series."
        )
    return {str(name): given.get(str(name), 0.0) for name in names}


def indexed(reading: Reading, inflation: Inflation) -> Reading:
    """`Ledger.indexed`."""
    entries = reading.entries
    if reading.periods is None:
        raise DataError("This ledger has no dates, so it cannot be indexed. Read it with date=.")
    # A claim that is dated by its month or year occurred in the middle of it, on average.
    period = reading.periods.dated_by
    numbers = period.number(entries.days)
    starts, afters = period.first_day(numbers), period.first_day(numbers + 1)
    times = starts if period == DAY else starts + (afters - starts).astype("m8[h]") // 2 - ONE_DAY
    last = afters.max() - ONE_DAY if reading.span.end is None else reading.span.end
    factors = np.ones(entries.amounts.shape)
    for risk, own in enumerate(_by_risk(inflation, reading.totals.columns).values()):
        place = risk if entries.risks is None else 0
        is_own = entries.amounts[:, place] != 0
        is_own &= True if entries.risks is None else entries.risks == risk
        rows = entries.row_numbers[is_own]
        factors[is_own, place] = _factors(own, np.minimum(times[is_own], last), last, rows)
    inflated = entries._replace(amounts=entries.amounts * factors)
    sums = add_up(inflated, reading.rows, len(reading.totals)).clip(0)
    totals = reading.totals.mask(reading.totals > 0, sums)
    totals.attrs["notes"] = [*totals.attrs["notes"], f"Amounts are in the money of {last}."]
    account = replace(reading.account, lines=list(reading.account.lines))
    account.change("Inflation", inflated)
    factors = factors if reading.factors is None else factors * reading.factors
    return reading._replace(account=account, totals=totals, factors=factors)
