"""A ledger in the money of its last date."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from cbjax.claims.by_risk import by_risk, is_by_risk
from cbjax.claims.calendar.periods import DAY, ONE_DAY
from cbjax.claims.ledger.prices import price_factors
from cbjax.claims.origin import as_typed, with_step
from cbjax.errors import DataError
from cbjax.hints import ByRisk
from cbjax.read.applying.periods import add_up
from cbjax.read.steps import Reading

# A yearly rate, or a price index by date; or either for each risk.
Inflation: TypeAlias = float | pd.Series | ByRisk[float | pd.Series]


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
    names = reading.totals.columns
    given = inflation if is_by_risk(inflation, names) else dict.fromkeys(names, inflation)
    for risk, own in enumerate(by_risk("inflation", given, names, 0.0)):
        place = risk if entries.risks is None else 0
        is_own = entries.amounts[:, place] != 0
        is_own &= True if entries.risks is None else entries.risks == risk
        rows = entries.row_numbers[is_own]
        factors[is_own, place] = price_factors(own, np.minimum(times[is_own], last), last, rows)
    inflated = entries._replace(amounts=entries.amounts * factors)
    sums = add_up(inflated, reading.rows, len(reading.totals)).clip(0)
    totals = reading.totals.mask(reading.totals > 0, sums)
    account = replace(reading.account, lines=list(reading.account.lines))
    account.change("Inflation", inflated)
    call, note = f"indexed({as_typed(inflation)})", f"Amounts are in the money of {last}."
    totals.attrs = with_step(totals.attrs, call, account.lines, note)
    factors = factors if reading.factors is None else factors * reading.factors
    return reading._replace(account=account, totals=totals, factors=factors)
