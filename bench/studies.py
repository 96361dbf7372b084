"""Statistical studies: `python bench/studies.py [NAME,NAME [runs]]`. By default, all of them.

Simulated tables have 4,018 rows. A table's errors are shared among its pairs, so with many risks
one table's coverage can be far from the mean. For 100 risks, claim probabilities are log-uniform
from 2% to 40%. `conjecture` compares the pairs that have at least ten co-events, and then all.
"""

import os
import sys
import warnings
from pathlib import Path

import forecast_studies
import ledger_studies
import numpy as np
import option_studies
import pandas as pd
from measures import covers, pairs, rms, true_values
from portfolios import DANISH, ROWS, SHAPES, algorithm_1, portfolio

import cbjax as cb


def danish_like(seed):
    claims = algorithm_1(np.random.default_rng(seed), ROWS, **DANISH)
    return pd.DataFrame(claims, pd.date_range("1980", periods=ROWS))


def coverage(runs=500):
    """How often 95% intervals hold the truth, on Danish-like data, with 199 replicas."""
    truth = true_values(DANISH)
    hits = {"Godambe": [], "bootstrap": []}
    for seed in range(runs):
        fit = cb.fit(danish_like(seed))
        hits["Godambe"].append(covers(fit.godambe().conf_int(), truth))
        hits["bootstrap"].append(
            covers(fit.bootstrap(199, key=seed, progress=False).conf_int(), truth)
        )
    rates = pd.DataFrame({name: pd.DataFrame(rows).mean() for name, rows in hits.items()})
    return rates.groupby(rates.index.str.split("[").str[0], sort=False).mean()


def quality(runs=3):
    """At d = 100: RMSE, and held-out log-likelihood a row below the true model's."""
    rows = {}
    for shape in SHAPES:
        for seed in range(runs if shape == "factor" else 1):
            claims, truth = portfolio(100, seed, shape)
            rho, held_out = pairs(truth["corr"]), portfolio(100, seed, shape, rows=512)[0]
            true_model = cb.CombBernoulli(
                truth["p"],
                cb.LogNormal(truth["mu"], truth["sigma"]),
                cb.GaussianCopula(truth["corr"]),
            )
            default, full = cb.fit(claims), cb.fit(claims, method="full", progress=False)
            best = np.mean(np.asarray(true_model.log_prob(held_out)))
            rows[shape, seed] = {
                "raw RMSE": rms(default.pairwise["rho"] - rho),
                "default RMSE": rms(pairs(default.correlation) - rho),
                "full RMSE": rms(pairs(full.correlation) - rho),
                "default loss": best - default.log_prob(held_out).mean(),
                "full loss": best - full.log_prob(held_out).mean(),
            }
    return pd.DataFrame(rows).T


def held_out_gain(path):
    """Log-likelihood a row above independence, on rows 0, 5, 10... of the complete ones."""
    claims = pd.read_csv(path, index_col=0).dropna()
    held_out = np.arange(len(claims)) % 5 == 0
    fitted, independent = (
        cb.fit(claims[~held_out], copula) for copula in ("gaussian", "independence")
    )
    return (fitted.log_prob(claims[held_out]) - independent.log_prob(claims[held_out])).mean()


def real_data():
    """The default fit's held-out gain a row, on the two wide files in $CBJAX_DATA."""
    names = ("colorado_precip_wide.csv", "tsa_paid_daily_100airports_wide.csv")
    return pd.Series({name: held_out_gain(Path(os.environ["CBJAX_DATA"]) / name) for name in names})


def wide_coverage(runs=12):
    """At d = 100: the share of 95% Godambe intervals that hold the truth, over several tables."""

    def share(shape, seed):
        claims, truth = portfolio(100, seed, shape)
        limits = cb.fit(claims, shrinkage=0).godambe().conf_int(params="rho")
        return covers(limits, pairs(truth["corr"])).mean()

    shares = pd.DataFrame({shape: [share(shape, seed) for seed in range(runs)] for shape in SHAPES})
    return shares.agg(["mean", "sem", "min", "max"]).T


def conjecture(runs=1):
    """The paper's conjecture that pairwise and full estimates agree. Both are unshrunk."""
    rows = {}
    for dim, tables in ((3, 100), (20, 5), (100, 1)):
        found, converged = [], []
        for seed in range(runs * tables):
            claims, truth = portfolio(dim, seed)
            full = cb.fit(claims, method="full", shrinkage=0, progress=False)
            found.append(
                full.pairwise.assign(full=pairs(full.correlation), true=pairs(truth["corr"]))
            )
            converged.append(full.converged)
        every = pd.concat(found)
        for label, part in (("all", every), ("10+ co-events", every.query("co_events >= 10"))):
            rows[dim, label] = {
                "pairwise RMSE": rms(part["rho"] - part["true"]),
                "full RMSE": rms(part["full"] - part["true"]),
                "RMS difference": rms(part["rho"] - part["full"]),
                "converged": np.mean(converged),
            }
    return pd.DataFrame(rows).T


def false_alarms(runs=100):
    """Diagnostics on data from the model: how often p is below 0.05, and how often any finding."""
    rows = {}
    for dim in (3, 20):
        tables = (
            danish_like(seed) if dim == 3 else portfolio(dim, seed)[0] for seed in range(runs)
        )
        results = [
            cb.fit(claims).diagnose(replicas=150, key=seed) for seed, claims in enumerate(tables)
        ]
        rates = (pd.DataFrame([result.checks for result in results]) < 0.05).mean()
        rows[f"d = {dim}"] = pd.concat(
            [rates, pd.Series({"any finding": np.mean([bool(r.findings) for r in results])})]
        )
    return pd.DataFrame(rows)


def float32(runs=200):
    """The largest change that float32 makes: in standard errors for replicas, else relative."""
    fit = cb.fit(danish_like(0))
    double, single = (
        fit.bootstrap(runs, dtype=dtype, progress=False) for dtype in ("float64", "float32")
    )
    capital = [fit.risk(dtype=dtype, progress=False) for dtype in ("float64", "float32")]
    errors = {
        "replicas": ((single.replicas - double.replicas).abs() / double.std_errors).max(axis=None),
        "standard errors": (single.std_errors / double.std_errors - 1).abs().max(),
        "VaR": (capital[1].var / capital[0].var - 1).abs().max(),
        "shortfall": (capital[1].es / capital[0].es - 1).abs().max(),
    }
    return pd.Series(errors)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.CbjaxWarning)
    studies = {
        study.__name__: study
        for study in (
            coverage,
            wide_coverage,
            quality,
            real_data,
            conjecture,
            false_alarms,
            float32,
            option_studies.censoring,
            option_studies.tail_shape,
            option_studies.terms,
            option_studies.memory,
            option_studies.wide_bootstrap,
            option_studies.student_df,
            option_studies.backtest_size,
            forecast_studies.development,
            forecast_studies.held_out,
            forecast_studies.wide,
            forecast_studies.var_coverage,
            forecast_studies.drift_coverage,
            ledger_studies.ledger_coverage,
            ledger_studies.burning_costs,
            ledger_studies.ledger_backtests,
            ledger_studies.clustering,
            ledger_studies.late_airport_claims,
            ledger_studies.late_injuries,
        )
    }
    for name in sys.argv[1].split(",") if sys.argv[1:] else studies:
        result = studies[name](*map(int, sys.argv[2:]))
        print(
            studies[name].__doc__,
            result.to_string(float_format="{:.3g}".format),
            sep="\n",
            end="\n\n",
            flush=True,
        )
