"""Studies of the one-year figure. studies.py runs them.

`development` and `held_out`: `cb.select` chooses on the first half of the rows, and `cb.backtest`
forecasts each 30 days of the second half, or each 14 for the motor claims. Historical simulation
resamples all the earlier rows, or the last three years'. The last column is for `cb.select` on all
the rows: its 99.5% VaR over the worst observed year. tables.py and ledgers.py define the claims,
which have at most ten risks. The held-out ones played no part in the rules of `select` or of drift.
A total of 0 cannot fall below a band, so the floods and catastrophes pull their pooled share down.
The airports' claims fell steeply, so their VaR is below their worst year. The last years of the
Phoenix ledger are not yet settled.

`var_coverage` and `drift_coverage`: two risks with generalised Pareto tails are fitted with spliced
severities and the tail prior. The prior pulls the shape toward 0.4, so the limits are cautious near
there and too low for heavier tails. With 300 tables a share has a standard error of two points.
"""

from functools import cache

import ledgers
import numpy as np
import pandas as pd
import tables
from scipy import special, stats

import cbjax as cb

# The method was worked out on the others, and on simulated claims.
HELD_OUT = ("French fires", "Floods", "Phoenix", "Airport claims", "Catastrophes")
WINDOWS = {"Motor": 14}


def development_claims():
    yield from ((name, *case) for name, case in tables.five().items())
    for name in ledgers.REAL:
        if name not in HELD_OUT:
            yield f"{name} ledger", ledgers.real(name), WINDOWS.get(name, 30)


def held_out_claims():
    for name in HELD_OUT:
        ledger = ledgers.real(name)
        yield f"{name} totals", ledger.totals(), 30
        yield f"{name} ledger", ledger, 30


def worst_year(claims, risk):
    """Where no year is whole, as for the gauges, the highest daily mean stands for one."""
    if len(risk.observed):
        return risk.observed.max()
    return 365 * claims.groupby(claims.index.year).mean().sum(axis=1).max()


def one_year(claims, window):
    test = cb.backtest(claims, window, auto=True)
    history = test.benchmarks.loc["history"]
    risk = cb.select(claims, window).risk(scenarios=20_000)
    return {
        "windows": len(test.windows),
        "outside": test.outside,
        "above": test.above,
        "history outside": history["outside"],
        "history above": history["above"],
        "loss / history": test.score / history["score"],
        "loss / recent": test.score / test.benchmarks.loc["recent history", "score"],
        "passed": test.passed,
        "finite mean": np.isfinite(risk.mean),
        "VaR / worst": risk.var[0.995] / worst_year(claims, risk),
    }


def together(rows):
    table = pd.DataFrame.from_dict(rows, orient="index")
    shares = table.filter(regex="outside|above")
    pooled = table["windows"] @ shares / table["windows"].sum()
    table.loc["Together"] = pd.concat([pooled, table.filter(like="loss").median()])
    return table


def development():
    """`select` on the first half, against historical simulation; and its yearly figure on all."""
    return together({name: one_year(*case) for name, *case in development_claims()})


def held_out():
    """The same for the claims that played no part in the method."""
    return together({name: one_year(*case) for name, *case in held_out_claims()})


def wide():
    """The same for all the gauges and all the airports."""
    return together({name: one_year(*case) for name, case in tables.whole().items()})


CHANCES = np.array([0.3, 0.15])


def pareto_claims(rng, days, shape):
    """Two correlated risks, each lognormal up to its top fifth and generalised Pareto beyond."""
    latent = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], days, method="cholesky")
    survival = special.ndtr(-latent) / CHANCES
    claims = np.zeros(survival.shape)
    own = survival[survival < 1]
    tail = stats.lognorm.isf(0.2, 1) + stats.genpareto.isf(own.clip(max=0.2) / 0.2, shape, scale=2)
    claims[survival < 1] = np.where(own < 0.2, tail, stats.lognorm.isf(own, 1))
    return claims


@cache
def true_var(shape, years=200_000):
    rng = np.random.default_rng(2**31)
    totals = [
        pareto_claims(rng, 365 * 5000, shape).reshape(5000, -1).sum(1) for _ in range(years // 5000)
    ]
    return np.quantile(np.concatenate(totals), 0.995)


def _coverage(shapes, years, runs, **options):
    rows = {}
    days = pd.date_range("2010", periods=365 * years)
    for shape in shapes:
        truth = true_var(shape)
        found = []
        for seed in range(runs):
            rng = np.random.default_rng([seed, int(100 * shape)])
            claims = pd.DataFrame(pareto_claims(rng, len(days), shape), days)
            fit = cb.fit(claims, severity="spliced", tail_prior=True, method="pairwise", **options)
            risk = fit.risk(scenarios=20_000, levels=0.995, key=seed, uncertainty=True)
            lower, upper = risk.conf_int(0.9).iloc[0]
            found.append(
                {
                    "covers": lower <= truth <= upper,
                    "too low": upper < truth,
                    "VaR / truth": risk.var[0.995] / truth,
                    "warned of the prior": any("pull hard" in note for note in risk.notes),
                }
            )
        table = pd.DataFrame(found)
        rows[shape] = table.mean().to_dict() | {"VaR / truth": table["VaR / truth"].median()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("shape")


def var_coverage(runs=300):
    """How often the 90% limits hold the true 99.5% VaR, from ten years under the tail prior."""
    return _coverage((0.0, 0.25, 0.5, 0.7, 1.2), 10, runs)


def drift_coverage(runs=100):
    """The same with the drift that `select` adds, though the true levels are steady."""
    by_years = {years: _coverage((0.0, 0.5), years, runs, drift=True) for years in (3, 10)}
    return pd.concat(by_years, names=["years"])
