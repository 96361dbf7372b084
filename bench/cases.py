"""Warm benchmarks of the paper's model. Each yields rows for the table that run.py prints."""

import os
import tempfile
from functools import partial
from pathlib import Path

import baselines
import jax
import numpy as np
import pandas as pd
from portfolios import ROWS, algorithm_1, parameters, portfolio
from timing import Row, best, once, timed

import cbjax as cb


def danish():
    claims, rng = cb.datasets.danish_fire(), np.random.default_rng(0)
    ours = timed(lambda: cb.fit(claims), 20)
    yield Row(
        "Danish fit", *ours, "SciPy", best(lambda: baselines.trivariate_fit(claims.to_numpy()))
    )
    fit, theirs = cb.fit(claims), baselines.trivariate_fit(claims.to_numpy())
    yield Row("Danish Godambe errors", *timed(fit.godambe))
    loop = 250 * once(lambda: [baselines.bootstrap_replica(rng, theirs, ROWS) for _ in range(4)])
    for dtype in ("float64", "float32"):
        ours = timed(partial(fit.bootstrap, 1000, dtype=dtype), 2)
        yield Row(f"Danish bootstrap, 1,000 replicas, {dtype}", *ours, "SciPy loop (4 timed)", loop)


def student_danish():
    claims = cb.datasets.danish_fire()
    gaussian = timed(lambda: cb.fit(claims), 20)[0]
    yield Row(
        "Student-t fit, d = 3",
        *timed(lambda: cb.fit(claims, "student_t"), 10),
        "Gaussian fit",
        gaussian,
    )


def hundred_risks():
    claims = portfolio(100)[0]
    loop = "SciPy pair loop", best(lambda: baselines.pair_loop(claims), 2)
    yield Row(
        "Raw pairwise estimates, d = 100", *timed(lambda: cb.fit(claims, shrinkage=0), 5), *loop
    )
    yield Row("Default fit, d = 100", *timed(lambda: cb.fit(claims)), *loop)
    fit = cb.fit(claims)
    yield Row("Godambe errors, d = 100", *timed(fit.godambe, 2), *loop)
    warm, first = timed(lambda: fit.bootstrap(20), 1)
    yield Row("A bootstrap replica, d = 100", warm / 20, first, *loop)
    yield Row("Full likelihood, d = 100", *timed(lambda: cb.fit(claims, method="full"), 1), *loop)
    yield Row("Spearman bounds, d = 100", once(lambda: cb.baselines.spearman_bounds(claims)))


def ten_risks():
    fit = cb.fit(portfolio(10)[0], method="full")
    yield Row("Godambe errors of a full fit, d = 10", *timed(fit.godambe, 1))


def student_hundred():
    claims = portfolio(100, df=6)[0]
    gaussian = timed(lambda: cb.fit(claims), 2)[0]
    yield Row(
        "Student-t fit, d = 100",
        *timed(lambda: cb.fit(claims, "student_t"), 1),
        "Gaussian fit",
        gaussian,
    )


def growth():
    for dim in (3, 100):
        small, large = (partial(cb.fit, portfolio(dim, rows=rows)[0]) for rows in (ROWS, 10 * ROWS))
        yield Row(
            f"Fit of 40,180 rows, d = {dim}", *timed(large, 2), "4,018 rows", timed(small, 2)[0]
        )
    yield Row("Default fit, d = 500, with compilation", once(partial(cb.fit, portfolio(500)[0])))


def simulation():
    for dim in (2, 3, 20, 100):
        yield from _student_draws(dim)


def _student_draws(dim):
    truth, rng, rows = parameters(dim), np.random.default_rng(0), min(1000, 20_000 // dim) * ROWS
    numpy = best(partial(algorithm_1, rng, ROWS, **truth, df=4.5), max(200 // dim, 3)) * rows / ROWS
    severity = cb.LogNormal(truth["mu"], truth["sigma"])
    model = cb.CombBernoulli(truth["p"], severity, cb.StudentTCopula(truth["corr"], 4.5))
    fit = cb.fit(algorithm_1(rng, ROWS, **truth, df=4.5), "student_t", df=4.5, method="pairwise")
    size = f"Student-t, d = {dim}, {rows:,} rows"
    with jax.enable_x64(True):
        ours = timed(lambda: model.sample(0, rows).block_until_ready())
        yield Row(f"`model.sample`, {size}", *ours, "NumPy", numpy)
        if dim == 3:
            tiny = timed(lambda: model.sample(0, 10).block_until_ready(), 50)
            yield Row("`model.sample`, 10 rows, outside `jit`", *tiny)
    yield Row(f"`fit.simulate`, {size}", *timed(lambda: fit.simulate(rows)), "NumPy", numpy)


def levy():
    for dim in (3, 100):
        truth = parameters(dim)
        copula = cb.levy.StudentTLevyCopula(truth["corr"], 4.5)
        model = cb.levy.CompoundPoisson(
            truth["p"], cb.LogNormal(truth["mu"], truth["sigma"]), copula
        )
        duration = 1_200_000 // dim
        with jax.enable_x64(True):
            warm, first = timed(partial(model.sample, 0, duration), 2)
            each = warm / len(model.sample(0, duration)[0])
        yield Row(f"Lévy simulation, d = {dim}: {each * 1e6:.2g} µs an event", warm, first)


def capital():
    fit, rng = cb.fit(cb.datasets.danish_fire()), np.random.default_rng(0)
    truth = {"p": fit.model.p, **vars(fit.model.severity), "corr": fit.model.copula.corr}
    numpy = 100 * best(lambda: algorithm_1(rng, 365_000, **truth).reshape(1000, -1).sum(1))
    yield Row("100,000 Danish years", *timed(fit.risk, 2), "NumPy (1,000 timed)", numpy)
    yield Row(
        "10,000 years, d = 100", *timed(partial(cb.fit(portfolio(100)[0]).risk, 365, 10_000), 1)
    )


def reading():
    rng, rows = np.random.default_rng(0), 5_000_000
    days = pd.date_range("2010", periods=4000).strftime("%Y-%m-%d")
    ledger = {
        "date": pd.Categorical.from_codes(rng.integers(4000, size=rows), days),
        "risk": pd.Categorical.from_codes(
            rng.integers(20, size=rows), [f"class {k}" for k in range(20)]
        ),
        "amount": rng.lognormal(6, 1, rows).round(2),
    }
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(ledger).to_csv(path := Path(folder) / "ledger.csv", index=False)
        ours = best(lambda: cb.read_claims(path), 2)
        theirs = best(
            lambda: (
                pd.read_csv(path).groupby(["date", "risk"])["amount"].sum().unstack(fill_value=0)
            ),
            2,
        )
    yield Row("Reading five million rows", ours, None, "read_csv and groupby", theirs)


def peers():
    import pyvinecopulib as vines
    from scipy import special

    for dim in (3, 20):
        claims = portfolio(dim)[0]
        u = special.ndtr(baselines.margins(claims)[3])
        controls = vines.FitControlsVinecop(
            family_set=[vines.BicopFamily.gaussian], num_threads=os.cpu_count()
        )
        data = np.asfortranarray(np.hstack([u, np.where(claims > 0, u, 0)]))
        theirs = once(
            partial(vines.Vinecop.from_data, data, var_types=["d"] * dim, controls=controls)
        )
        yield Row(
            f"Default fit, d = {dim}", *timed(partial(cb.fit, claims), 2), "pyvinecopulib", theirs
        )
