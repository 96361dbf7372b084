"""Studies of limits, tails, terms, memory and selection. studies.py runs them."""

import numpy as np
import pandas as pd
from measures import by_group, covers, pairs, true_values
from portfolios import (
    DANISH,
    MEMORY,
    ROWS,
    TERMS,
    algorithm_1,
    parameters,
    persistent,
    portfolio,
    with_terms,
)
from scipy import stats

import cbjax as cb

LAGS = np.array([1, 10, 50])


def _sizes(runs):
    """The true parameters at d = 3 and d = 100, and a generator for each table of that size."""
    for truth, count in ((DANISH, runs), (parameters(100), max(runs // 30, 3))):
        yield f"d = {len(truth['p'])}", truth, map(np.random.default_rng, range(count))


def censoring(runs=300):
    """With a tenth of the claims at a limit: the mean error, and the coverage of 95% intervals."""
    columns = {}
    for size, truth, generators in _sizes(runs):
        limits = dict(enumerate(np.exp(truth["mu"] + truth["sigma"] * stats.norm.isf(0.1))))
        found = []
        for rng in generators:
            claims = np.minimum(algorithm_1(rng, ROWS, **truth), list(limits.values()))
            found.append(cb.fit(claims, limits=limits, shrinkage=0).godambe().conf_int())
        values = true_values(truth)
        columns[size, "bias"] = by_group([each["estimate"] - values for each in found])
        columns[size, "coverage"] = by_group([covers(each, values) for each in found])
    return pd.DataFrame(columns)


def tail_shape(runs=400):
    """The same for three tail shapes above a given threshold, with about 200 claims in each."""
    shapes, found = np.array([-0.15, 0.25, 0.7]), []
    for rng in map(np.random.default_rng, range(runs)):
        claims = algorithm_1(rng, ROWS, np.full(3, 0.35), np.zeros(3), np.ones(3), DANISH["corr"])
        beyond = (stats.lognorm.sf(claims, 1) / stats.lognorm.sf(3, 1)).clip(max=1)
        claims = np.where(claims > 3, 3 + stats.genpareto.isf(beyond, shapes, scale=2), claims)
        errors = cb.fit(claims, severity="spliced", tail_from=3.0).godambe()
        found.append(errors.conf_int(params="tail_shape").set_axis(shapes.astype(str)))
    bias = by_group([each["estimate"] - shapes for each in found])
    return pd.DataFrame({"bias": bias, "coverage": by_group([covers(x, shapes) for x in found])})


def terms(runs=300):
    """Coverage of 95% intervals with terms, for independent rows and for clusters of four."""
    values = [TERMS["x"], TERMS["trend"], TERMS["sine"], 0] * 3 + [TERMS["size"]] * 3
    values, columns = np.append(values, pairs(DANISH["corr"])), {}
    for label, groups in (("independent", None), ("clustered", np.arange(ROWS) // 4)):
        hits = []
        for rng in map(np.random.default_rng, range(runs)):
            claims, covariates = with_terms(rng, ROWS, **DANISH, groups=groups)
            fit = cb.fit(
                claims, occurrence="x + trend + season(1)", size="x", covariates=covariates
            )
            limits = fit.godambe(cluster=groups).conf_int(params=["occurrence", "size", "rho"])
            hits.append(covers(limits, values))
        columns[label] = by_group(hits)
    return pd.DataFrame(columns)


def memory(runs=300):
    """With memory: the autocorrelation's error, and coverage of 95% intervals and 90% bands."""
    columns, true_curve = {}, sum(weight * decay**LAGS for weight, decay in MEMORY)
    for size, truth, generators in _sizes(runs):
        found = []
        for key, rng in enumerate(generators):
            claims, ahead = np.split(persistent(rng, ROWS + 300, **truth), [ROWS])
            fit = cb.fit(claims, persistence=True)
            curve = fit.model.persistence.autocorrelation(LAGS)
            limits = fit.godambe().conf_int(params=["p", "mu", "sigma", "rho"])
            inside = []
            for first in range(0, 300, 30):
                totals = fit.risk(30, 1000, 0.5, key, history=ahead[:first] if first else None)
                low, high = np.quantile(totals.totals, [0.05, 0.95])
                inside.append(low < ahead[first : first + 30].sum() < high)
            errors = {f"error at lag {k}": e for k, e in zip(LAGS, curve - true_curve, strict=True)}
            own = pd.Series(errors | {"90% band": np.mean(inside)})
            found.append(pd.concat([own, covers(limits, true_values(truth))]))
        columns[size] = by_group(found)
    return pd.DataFrame(columns)


def wide_bootstrap(runs=6):
    """At d = 100: the coverage of the bootstrap's 95% intervals, with 99 replicas."""
    hits = []
    for seed in range(runs):
        claims, truth = portfolio(100, seed)
        hits.append(covers(cb.fit(claims).bootstrap(99, seed).conf_int(), true_values(truth)))
    return by_group(hits)


def student_df(runs=4):
    """At d = 30, with a true df of 5.7: the pairwise estimate, and the full likelihood's."""
    rows = []
    for seed in range(runs):
        claims = portfolio(30, seed, df=5.7)[0]
        fits = {
            method: cb.fit(claims, "student_t", method=method) for method in ("pairwise", "full")
        }
        rows.append({method: fit.params["df"] for method, fit in fits.items()})
    return pd.DataFrame(rows)


def backtest_size(runs=200):
    """On data from the model, how often each test of the total has a p-value below 0.05."""
    found = []
    for seed in range(runs):
        claims = algorithm_1(np.random.default_rng(seed), ROWS, **DANISH)
        test = cb.backtest(claims, scenarios=1000, key=seed, method="pairwise")
        p_values = test.tests.loc["total", ["kupiec", "kupiec_var", "christoffersen"]]
        found.append(pd.concat([p_values < 0.05, pd.Series({"failed": not test.passed})]))
    return by_group(found)
