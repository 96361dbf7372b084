"""Studies of fits to ledgers. `studies.py` runs them.

`burning_costs` prices a working layer on each claim for a year, in sample and from the first half
of the years. These fits have no drift, so they miss where the level changed between the halves.
`ledger_backtests` divides the pinball loss of a ledger's fit by that of its table's. The motor
ledger loses, since its level jumps and the table's lognormal overstates the mean beforehand.

`late_airport_claims` cuts the claims at what was known on five dates, and compares the median
forecast of the next 90 days with that from the complete claims. `late_injuries` reads claims by
their settlement dates. That file ends in 1999, and so cannot say how right its forecasts were.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from ledgers import (
    AIRPORT_DATES,
    REAL,
    THRESHOLD,
    as_ledger,
    known_on,
    real,
    simulated_frame,
    true_values,
)
from measures import covers

import cbjax as cb
from cbjax.fits.result import estimate_of
from cbjax.validation.windows import usual_window


def ledger_coverage(runs=400):
    """How often a ledger's 95% intervals hold the truth. One in four has 199 replicas too."""
    truth, days = true_values(), 4000
    hits = {"Godambe": [], "bootstrap": []}
    for seed in range(runs):
        fit = cb.fit(as_ledger(simulated_frame(seed, days), days), large_from=THRESHOLD)
        hits["Godambe"].append(covers(fit.godambe().conf_int().loc[truth.index], truth))
        if seed % 4 == 0:
            limits = fit.bootstrap(199, key=seed, progress=False).conf_int()
            hits["bootstrap"].append(covers(limits.loc[truth.index], truth))
    rates = pd.DataFrame({name: pd.DataFrame(rows).mean() for name, rows in hits.items()})
    return rates.groupby(rates.index.str.split("[").str[0], sort=False).mean()


def burning_costs():
    """A layer's yearly cost: fitted and observed, on all the days and on their second half."""
    rows = {}
    for name, (_, _, terms) in REAL.items():
        ledger, layer = real(name), cb.Layer(*terms)
        days = ledger.totals().index
        middle = days[len(days) // 2]
        early = real(name, end=str(middle.date()), min_claims=3)
        claims = ledger.claims
        later = claims[(claims["date"] > middle) & claims["risk"].isin(early.totals().columns)]
        paid = (later["amount"] - layer.attachment).clip(0, layer.limit)
        whole, first_half = (
            cb.fit(each, large_from=cb.fit(each).large_from.clip(upper=layer.attachment))
            .price(layer, scenarios=20_000)
            .iloc[0]
            for each in (ledger, early)
        )
        by_year = 365 / (days > middle).sum()
        rows[name] = {
            "layer": str(layer),
            "fitted": whole["expected_loss"],
            "burning cost": whole["burning_cost"],
            "fitted on the first half": first_half["expected_loss"],
            "its burning cost": first_half["burning_cost"],
            "paid in the second": paid.sum() * by_year,
            "+-": np.sqrt((paid.groupby(later["date"]).sum() ** 2).sum()) * by_year,
        }
    return pd.DataFrame(rows).T.infer_objects()


def ledger_backtests():
    """Backtests of the totals, from a fit to the ledger and from one to its table."""
    rows = {}
    for name in REAL:
        ledger = real(name)
        window = usual_window(len(ledger.totals()))
        ours, theirs = (cb.backtest(each, window) for each in (ledger, ledger.totals()))
        rows[name] = {
            "score against the table": ours.score / theirs.score,
            "outside": ours.outside,
            "above": ours.above,
            "table: outside": theirs.outside,
            "table: above": theirs.above,
        }
    return pd.DataFrame(rows).T


def clustering():
    """The variance of a day's number of large claims, with the shared shock and without it."""
    rows = {}
    for name, large_from in (("Floods", None), ("Floods", 0), ("Tornado", None)):
        fit = cb.fit(real(name), large_from=large_from)
        estimate = estimate_of(fit)
        without = cb.Fit(replace(estimate, model=estimate.model.replace(shock=None)))
        for label, each in (("with", fit), ("without", without)):
            found = each.diagnose()
            rows[name, f"large_from={large_from}", label] = {
                "shock": each.params.get("shock", 0.0),
                **found.clustering.loc["all risks together"],
                "p-value": found.checks["clustering"],
            }
    return pd.DataFrame(rows).T


def _medians(known, claims, date, risk, horizon, start):
    """Median forecasts: from what was known, from that without its report dates, and from all."""
    reading = {"date": date, "risk": risk, "amount": "paid", "start": start}
    end = str(known.claims["reported"].max().date())
    without = known.claims.rename(columns={"date": date, "risk": risk or "risk", "amount": "paid"})
    ledgers = {
        "known": known,
        "without reported=": cb.Ledger(without, **reading, end=end),
        "complete": cb.Ledger(claims, **reading, end=end),
    }
    fits = {name: cb.fit(each, persistence=True) for name, each in ledgers.items()}
    row = {name: np.median(fit.risk(horizon, 4000).totals) for name, fit in fits.items()}
    return row | {"ratio": row["known"] / row["complete"]}, fits["known"].unreported.sum()


def late_airport_claims():
    """The next 90 days, from three years as they were known; and the claims then still to come."""
    rows = {}
    for day in AIRPORT_DATES:
        start = str((pd.Timestamp(day) - pd.DateOffset(years=3, days=-1)).date())
        known, claims = known_on(day, risk="site", start=start)
        row, unreported = _medians(known, claims, "incident", "site", 90, start)
        ahead = (claims["incident"] - pd.Timestamp(day)).dt.days.between(1, 90)
        late = claims["incident"].between(start, day) & (claims["received"] > day)
        rows[day] = row | {
            "paid": claims["paid"][ahead].sum(),
            "unreported": unreported["count"],
            "from": unreported["count_lower"],
            "to": unreported["count_upper"],
            "came": late.sum(),
        }
    return pd.DataFrame(rows).T


def late_injuries():
    """The next year's injuries. The file ends early in 1999, so it is not complete either."""
    rows = {}
    for day in ("1996-12-31", "1998-12-31"):
        known, claims = known_on(day, "ausinjury_settled.csv", "accident", "settled")
        row, unreported = _medians(known, claims, "accident", None, 12, None)
        late = (claims["accident"] <= day) & (claims["settled"] > day)
        rows[day] = row | {"unreported": unreported["count"], "came by 1999": late.sum()}
    return pd.DataFrame(rows).T
