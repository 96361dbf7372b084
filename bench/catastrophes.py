"""Event layers, by claims and by events: `python bench/catastrophes.py [study ...]`.

- `real` prices three 72-hour layers on the floods and on the tornadoes. Each is set beside its
  burning cost, and the 90% range of that when the years are resampled. In sample, the fit has all
  the years. Out of sample it has the first half, and the burning cost is that of the second.
  Events are also fitted with their threshold at the lowest attachment, and as a single risk.
- `coverage` counts how often the 90% limits of an event layer's price hold the truth, in ledgers of
  30 years from storm_ledgers.py. The truth is the mean of 100,000 such years.
- `warnings` counts the ledgers whose fit to claims is said to be the wrong model. Those without
  storms are of three kinds: scattered claims, claims that the model itself draws in heavy bunches,
  and claims with a strong season and trend.
- `speed` times `ledger.events` on a million claims, against reading them from a CSV file.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from ledgers import real as real_ledger
from storm_ledgers import START, storm_frame, storm_ledger
from timing import best

import cbjax as cb

LEDGERS = 100
REAL = {
    "Floods": (1978, 2020, [(1e5, 4e5), (5e5, 2e6), (2.5e6, 5e6)]),
    "Tornado": (2007, 2022, [(25e6, 75e6), (100e6, 400e6), (500e6, 1500e6)]),
}


def of_years(claims, first, last):
    own = claims[claims["date"].dt.year.between(first, last) & (claims["amount"] > 0)]
    own = own.astype({"risk": str})
    names = {"date": "date", "risk": "risk", "amount": "amount", "freq": "D"}
    return cb.Ledger(own, start=str(first), end=str(last), min_claims=10, **names)


def burning_costs(ledger, terms):
    sums = ledger.events(72).totals().sum(axis=1)
    by_year = np.array([(sums - a).clip(0, b).groupby(sums.index.year).sum() for a, b in terms])
    years = np.random.default_rng(0).integers(0, by_year.shape[1], (4000, by_year.shape[1]))
    lower, upper = np.quantile(by_year[:, years].mean(2), [0.05, 0.95], axis=1)
    return {"burning cost": by_year.mean(1), "5%": lower, "95%": upper}


def real():
    for name, (first, last, terms) in REAL.items():
        claims, middle = real_ledger(name).claims, (first + last) // 2
        layers = [cb.Layer(*each, hours=72) for each in terms]
        for label, fitted, tested in (
            ("in sample", (first, last), (first, last)),
            ("out of sample", (first, middle), (middle + 1, last)),
        ):
            ledger = of_years(claims, *fitted)
            columns = burning_costs(of_years(claims, *tested), terms)
            as_one = of_years(ledger.claims.assign(risk="All"), *fitted)
            for unit, source, options in (
                ("by claims", ledger, {}),
                ("by events", ledger.events(72), {}),
                ("large from the attachment", ledger.events(72), {"large_from": terms[0][0]}),
                ("as one risk", as_one.events(72), {}),
            ):
                fit = cb.fit(source, tail_prior=True, **options)
                columns[unit] = fit.price(layers, scenarios=20_000)["expected_loss"].to_numpy()
            print(
                f"{name}, {label}, in thousands\n{(pd.DataFrame(columns) / 1e3).round()}",
                flush=True,
            )


def coverage():
    layer, years = cb.Layer(50, 150, hours=72), 100_000
    frame = storm_frame(10**6, years)
    table = pd.DataFrame(
        {"Year": frame["day"] // 365, "day": frame["day"] % 365 + 1, "Loss": frame["amount"]}
    )
    truth = cb.Scenarios(table, years, date="day").price(layer)["expected_loss"].iloc[0]
    rows = []
    for seed in range(LEDGERS):
        fit = cb.fit(storm_ledger(seed).events(72), tail_prior=True)
        rows.append(fit.price(layer, scenarios=10_000, uncertainty=True).iloc[0])
    found = pd.DataFrame(rows)
    below, above = (truth < found["lower"]).mean(), (truth > found["upper"]).mean()
    print(f"The truth is {truth:.1f}, and the mean price {found['expected_loss'].mean():.1f}.")
    print(f"The limits hold it in {1 - below - above:.0%}; it is below in {below:.0%}.", flush=True)


def bunched(seed):
    line = cb.Line(30, 150, cb.GeneralizedPareto(0.3, 2.0))
    claims = cb.assume({"A": line, "B": line}, 0.7).simulate_claims(365 * 30, key=seed)
    return cb.Ledger(claims, date="date", risk="risk", amount="amount", freq="D")


def seasonal(seed):
    rng, days = np.random.default_rng(seed), np.arange(365 * 10)
    days = days.repeat(rng.poisson(np.exp(np.cos(days / 58.13) + days / 3000)))
    columns = {"date": START + pd.to_timedelta(days, "D"), "paid": rng.lognormal(0, 1, len(days))}
    return cb.Ledger(pd.DataFrame(columns), date="date", amount="paid", freq="D")


def warned():
    kinds = {
        "storms": (lambda seed: storm_ledger(LEDGERS + seed), LEDGERS),
        "scattered": (lambda seed: storm_ledger(seed, storms=0, scattered=80), 30),
        "bunched": (bunched, 60),
        "seasonal": (seasonal, 30),
    }
    for name, (ledger, count) in kinds.items():
        fits = (cb.fit(ledger(seed), tail_prior=True) for seed in range(count))
        notes = (fit.risk(30, 2000, 0.9).notes for fit in fits)
        print(f"{name}: {sum('ledger.events' in str(x) for x in notes)} of {count}", flush=True)


def speed():
    rng, count = np.random.default_rng(0), 10**6
    days = rng.integers(0, 7300, count)
    columns = {
        "date": START + pd.to_timedelta(days, "D"),
        "risk": rng.choice([*"ABCDEFGHIJ"], count),
    }
    columns |= {"paid": rng.lognormal(8, 1, count).round(2), "storm": days // 5}
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(columns).to_csv(path := Path(folder) / "claims.csv", index=False)

        def read():
            return cb.read_ledger(path, date="date", risk="risk", amount="paid")

        reading = best(read)
        for options in ({"hours": 72}, {"hours": 72, "event": "storm"}):
            both = best(lambda options=options: read().events(**options))
            print(
                f"{options}: {(both - reading) / reading:.2f} of the {reading:.2f} s to read them"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.CbjaxWarning)
    pd.set_option("display.width", 120, "display.max_columns", 10)
    studies = {"real": real, "coverage": coverage, "warnings": warned, "speed": speed}
    for study in sys.argv[1:] or studies:
        studies[study]()
