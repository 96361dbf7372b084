"""The benchmarks. Each yields rows for the table that run.py prints."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import baselines
import numpy as np
import pandas as pd
from portfolios import ROWS, algorithm_1, parameters, portfolio

import cbjax as cb

CASES = [
    "danish",
    "command_line",
    "student_danish",
    "hundred_risks",
    "student_hundred",
    "growth",
    "simulation",
    "levy",
    "capital",
    "reading",
]


class Row(NamedTuple):
    job: str
    ours: float
    compile: float | None = None
    baseline: str = ""
    theirs: float | None = None


def once(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best(function, repeats=3):
    return min(once(function) for _ in range(repeats))


def timed(function, repeats=3, warm_up=None):
    """The warm time, and what the first call took beyond a warm one."""
    first = once(warm_up or function)
    warm = best(function, repeats)
    return warm, max(first - (once(warm_up) if warm_up else warm), 0.0)


def drain(chunks):
    for _ in chunks:
        pass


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


def command_line():
    with tempfile.TemporaryDirectory() as folder:
        cb.datasets.danish_fire_events().to_csv(Path(folder) / "fires.csv")
        command = [
            sys.executable,
            "-m",
            "cbjax",
            "fit",
            "fires.csv",
            "--start",
            "1980",
            "--bootstrap",
            "1000",
        ]
        settings = {"JAX_ENABLE_COMPILATION_CACHE": "true", "XDG_CACHE_HOME": folder}
        for state in ("first run", "cached code"):
            run = partial(
                subprocess.run,
                command,
                cwd=folder,
                env=os.environ | settings,
                capture_output=True,
                check=True,
            )
            yield Row(f"`cbjax fit --bootstrap 1000`, {state}", once(run))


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
    from scipy import special
    from statsmodels.distributions.copula.api import StudentTCopula

    for dim in (2, 3, 20, 100):
        truth, rng = parameters(dim), np.random.default_rng(0)
        severity = cb.LogNormal(truth["mu"], truth["sigma"])
        model = cb.CombBernoulli(truth["p"], severity, cb.StudentTCopula(truth["corr"], 4.5))
        count = max(200 // dim, 2)

        def by_statsmodels(truth=truth, dim=dim):
            u = StudentTCopula(truth["corr"], 4.5, dim).rvs(ROWS)
            return np.exp(
                truth["mu"]
                + truth["sigma"] * special.ndtri(np.maximum(1 - (1 - u) / truth["p"], 0))
            )

        numpy, peer = (
            1000 * best(f, count)
            for f in (partial(algorithm_1, rng, ROWS, **truth, df=4.5), by_statsmodels)
        )
        for dtype in ("float64", "float32"):

            def draw(rows, model=model, dtype=dtype):
                return lambda: drain(cb.stream(model, rows, 0, dtype))

            ours = timed(draw(1000 * ROWS), 3 if dim < 20 else 1, draw(2_000_000 // dim))
            job = f"Student-t simulation, 1,000 replicas, d = {dim}, {dtype}"
            yield Row(job, *ours, "NumPy", numpy)
            if dtype == "float64":
                yield Row("The same", ours[0], None, "statsmodels", peer)


def levy():
    import jax

    for dim in (2, 3, 20, 100):
        truth = parameters(dim)
        copula = cb.levy.StudentTLevyCopula(truth["corr"], 4.5)
        model = cb.levy.CompoundPoisson(
            truth["p"], cb.LogNormal(truth["mu"], truth["sigma"]), copula
        )
        replicas = max(1000 // dim**2, 1)
        with jax.enable_x64(True):
            warm, first = timed(partial(model.sample, 0, replicas * ROWS), 2)
            each = warm / len(model.sample(0, replicas * ROWS)[0])
        job = (
            f"Lévy simulation, 1,000 replicas ({replicas} timed), d = {dim}: {each * 1e6:.2g} µs "
            "an event"
        )
        yield Row(job, warm * 1000 / replicas, first)


def capital():
    fit, rng = cb.fit(cb.datasets.danish_fire()), np.random.default_rng(0)
    truth = {"p": fit.model.p, **vars(fit.model.severity), "corr": fit.model.copula.corr}
    numpy = 100 * best(lambda: algorithm_1(rng, 365_000, **truth).reshape(1000, -1).sum(1))
    yield Row("100,000 Danish years", *timed(fit.risk, 2), "NumPy (1,000 timed)", numpy)
    yield Row("1,000,000 Danish years", once(lambda: fit.risk(scenarios=1_000_000)))
    yield Row("100,000 years, d = 100", once(cb.fit(portfolio(100)[0]).risk))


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

    for dim in (3, 20, 100):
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
