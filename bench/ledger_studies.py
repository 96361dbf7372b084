"""Studies of fits to ledgers. `studies.py` runs them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from ledgers import REAL, THRESHOLD, as_ledger, real, simulated_frame, true_values
from measures import covers

import cbjax as cb
from cbjax.checks.windows import usual_window
from cbjax.fits.result import estimate_of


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
            "loss ratio": ours.score / theirs.score,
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
