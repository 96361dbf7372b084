"""Ledgers with storms whose truth is known, and an hours clause worked out the slow way."""

import numpy as np
import pandas as pd

import cbjax as cb

START = pd.Timestamp("1990-01-01")
RISKS = ["Home", "Shop"]


def by_brute_force(daily, days=3):
    """Each event's sum by its worst day, from a Series of amounts by date."""
    left = daily.reindex(pd.date_range(daily.index.min(), daily.index.max()), fill_value=0.0)
    dates, left, events = left.index, left.to_numpy(float, copy=True), {}
    while left.any():
        sums = np.convolve(left, np.ones(days))[days - 1 :]
        first = int(np.argmax(sums.round(9)))
        events[dates[first + left[first : first + days].argmax()]] = sums[first]
        left[first : first + days] = 0
    return pd.Series(events).sort_index()


def storm_frame(seed, years=30, storms=4.0, scattered=20.0):
    """Claims from so many storms a year, and so many others.

    A storm's strength is Pareto with index 2. It sets the number of claims, and a little of their
    size. A storm lasts up to three days.
    """
    rng, days = np.random.default_rng(seed), 365 * years
    strengths = 1 + rng.pareto(2.0, rng.poisson(storms * years))
    owners = np.arange(len(strengths)).repeat(rng.poisson(8 * strengths))
    starts, lengths = rng.integers(0, days - 2, len(strengths)), rng.integers(1, 4, len(strengths))
    others = rng.integers(0, days, rng.poisson(scattered * years))
    offsets = np.append(starts[owners] + rng.integers(0, lengths[owners]), others)
    scales = np.append(strengths[owners] ** 0.3, np.ones(len(others)))
    columns = {
        "day": offsets,
        "risk": rng.choice(RISKS, len(offsets), p=[0.7, 0.3]),
        "amount": scales * rng.lognormal(0, 0.8, len(offsets)),
    }
    return pd.DataFrame(columns).sort_values("day", ignore_index=True)


def storm_ledger(seed, years=30, **rates):
    frame = storm_frame(seed, years, **rates)
    frame["date"] = START + pd.to_timedelta(frame.pop("day"), "D")
    end = START + pd.Timedelta(days=365 * years - 1)
    return cb.Ledger(
        frame, date="date", risk="risk", amount="amount", start=START, end=end, freq="D"
    )
