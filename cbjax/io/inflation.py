"""A ledger in the money of its last date."""

from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from cbjax.data.calendar import Dated
from cbjax.data.dates import dates_of
from cbjax.data.periodicity import calendar_of
from cbjax.errors import DataError, listing
from cbjax.hints import ByRisk
from cbjax.io.steps import Reading

# A yearly rate, or a price index by date; or either for each risk.
Inflation: TypeAlias = float | pd.Series | ByRisk[float | pd.Series]
_MOST_RATE = 0.5


def _starts_of(prices: pd.Series) -> pd.DatetimeIndex:
    """The day from which each value of a price index holds."""
    index = prices.index
    if index.astype(str).str.fullmatch(r"[12]\d{3}").all():
        return pd.to_datetime(index.astype(str), format="%Y")
    dates = index.start_time if isinstance(index, pd.PeriodIndex) else dates_of(index)
    if dates is None or not dates.is_unique or len(dates) < 2:
        raise DataError(
            "A price index needs two or more distinct labels, such as 2024 or '2024-01'."
        )
    if dates.is_month_end.all():  # Each then stands for the month, quarter or year that it ends.
        months = int(np.diff(np.sort(dates.to_numpy().astype("M8[M]"))).min().astype(int))
        return pd.DatetimeIndex((dates.to_numpy().astype("M8[M]") + 1 - months).astype("M8[s]"))
    return dates


def _prices_on(days: np.ndarray, prices: pd.Series, rows: pd.Index) -> np.ndarray:
    """The index on each of the days. The last is the ledger's own, and the others are of `rows`."""
    prices = pd.to_numeric(prices, errors="coerce").set_axis(_starts_of(prices)).sort_index()
    if prices.max() < _MOST_RATE:
        raise DataError(
            "These look like rates of inflation, and a Series must be a price index. Give "
            "(1 + rates).cumprod()."
        )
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
            f"from {starts[0]} to {np.datetime64(end, 'D') - 1}. "
            "Fill it in, or narrow start= and end=."
        )
    return values


def _factors(
    inflation: object, days: np.ndarray, last: np.datetime64, rows: pd.Index
) -> np.ndarray:
    if isinstance(inflation, pd.Series):
        prices = _prices_on(np.append(days, last), inflation, rows)
        return prices[-1] / prices[:-1]
    if (
        isinstance(inflation, bool)
        or not isinstance(inflation, Real)
        or not -1 < float(inflation) < 1
    ):
        given = inflation if isinstance(inflation, Real) else f"a {type(inflation).__name__}"
        raise DataError(
            f"Inflation must be a yearly rate such as 0.04, or a Series of prices, not {given}."
        )
    return (1 + float(inflation)) ** ((last - days).astype(float) / 365.25)


def _by_risk(inflation: Inflation, names: pd.Index) -> dict[str, object]:
    is_by_risk = isinstance(inflation, pd.Series) and inflation.index.isin(names).all()
    if not isinstance(inflation, Mapping | pd.Series) or not (
        is_by_risk or isinstance(inflation, Mapping)
    ):
        return dict.fromkeys(map(str, names), inflation)
    given: dict[str, object] = {str(name): one for name, one in inflation.items()}
    if set(given) != set(map(str, names)):
        raise DataError(
            f"Inflation is given for {listing(given)}, but the risks are {listing(names)}. Give "
            "each a rate, which may be 0. A price index is a Series."
        )
    return given


def indexed(reading: Reading, inflation: Inflation) -> Reading:
    """`Ledger.indexed`."""
    records = reading.records
    entries = records.entries
    if not records.dated:
        raise DataError("This ledger has no dates, so it cannot be indexed. Read it with date=.")
    last = entries.days.max() if records.end is None else records.end
    factors = np.ones(entries.amounts.shape)
    totals = reading.totals.copy()
    periods = totals.index.get_indexer(pd.Index(reading.periods))
    for (name, own), column in zip(
        _by_risk(inflation, totals.columns).items(), totals, strict=True
    ):
        risk = list(map(str, entries.names)).index(name)
        place = risk if entries.risks is None else 0
        is_own = (entries.amounts[:, place] != 0) & (periods >= 0)
        is_own &= True if entries.risks is None else entries.risks == risk
        rows = entries.row_numbers[is_own]
        factors[is_own, place] = _factors(own, entries.days[is_own], last, rows)
        amounts = (entries.amounts[:, place] * factors[:, place])[is_own]
        sums = np.bincount(periods[is_own], amounts, len(totals)).clip(0)
        totals[column] = np.where(totals[column] > 0, sums, totals[column])
    totals.attrs["notes"] = [*totals.attrs["notes"], f"Amounts are in the money of {last}."]
    return reading._replace(
        records=records._replace(entries=entries._replace(amounts=entries.amounts * factors)),
        totals=totals,
        factors=factors if reading.factors is None else factors * reading.factors,
    )
