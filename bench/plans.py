"""A claim's influence against refits, and the time of `explain`: `python bench/plans.py [study]`.

influence: for the ten largest claims of each real ledger, `fit.influence` beside the change in the
VaR when the whole model is fitted again without that claim, at the same thresholds. The refits
share their random numbers, and their VaR is the mean of the totals near it, since a single total
would hide changes of 1%. A refit also moves the shock and the correlations, which the influence
holds fixed, and that shows on the floods.

explain: a warm `cb.explain` for six risks, as a multiple of one `fit.risk` of as many scenarios.
"""

import sys
import time
import warnings

import numpy as np
from ledgers import real
from reference_book import true_fit

import cbjax as cb

SCENARIOS = 100_000
LEDGERS = ("Danish", "French fires", "Motor", "Catastrophes", "Floods")


def smooth_var(fit):
    totals = np.sort(fit.risk(scenarios=SCENARIOS).totals)[::-1]
    return totals[round(0.003 * SCENARIOS) : round(0.0075 * SCENARIOS)].mean()


def influence(names=LEDGERS):
    for name in names:
        ledger = real(name)
        claims = ledger.claims.reset_index(drop=True)
        fit = cb.fit(ledger, tail_prior=True)
        changes, var = fit.influence(scenarios=SCENARIOS)["change"].to_numpy(), smooth_var(fit)
        start, end = ledger.totals().index[[0, -1]]
        reading = {"date": "date", "risk": "risk", "amount": "amount", "start": start, "end": end}
        ratios = []
        for place in claims["amount"].nlargest(10).index:
            without = cb.Ledger(claims.drop(index=place), freq="D", **reading)
            refit = cb.fit(without, tail_prior=True, large_from=fit.large_from)
            ratios.append(changes[place] / (smooth_var(refit) - var))
        print(f"{name}: influence over refit, from the largest claim:", np.round(ratios, 2))


def explain():
    old = true_fit(6)
    params = old.params.filter(regex="^(rate|scale)") * np.linspace(0.9, 1.2, 12)
    lines = {
        f"R{k:02}": cb.Line(20 + k, 50, cb.GeneralizedPareto(0.45, 7.0 + k), 10) for k in range(6)
    }
    pairs = {"other parameters": cb.assume(lines, 0.2)}
    pairs["and assumptions on both"] = pairs["other parameters"].assume(growth=1.1)

    def seconds(call):
        call()
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    risk = seconds(old.risk)
    for (label, new), first in zip(pairs.items(), (old, old.assume(params)), strict=True):
        taken = seconds(lambda first=first, new=new: cb.explain(first, new))
        print(f"{label}: {taken:.1f} s, which is {taken / risk:.1f} times one risk")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.CbjaxWarning)
    for study in sys.argv[1:] or ("influence", "explain"):
        {"influence": influence, "explain": explain}[study]()
