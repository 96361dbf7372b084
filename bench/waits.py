"""The jobs that users wait for, each in seconds: `python bench/waits.py NAME` prints one, and
its peak megabytes. With `--profile` it prints what was compiled.

They use released calls alone, so that `against.py` can run them on an earlier commit. Nothing is
imported before a job asks for it, since some jobs include the import.
"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

from timing import best, once


def _danish():
    import cbjax as cb

    return cb, cb.datasets.danish_fire()


def _first_fit(**options):
    cb, claims = _danish()
    return once(partial(cb.fit, claims, **options))


def _warm(call):
    call()
    return best(call, 2)


def select():
    cb, claims = _danish()
    return once(partial(cb.select, claims))


def command():
    cb, _ = _danish()
    arguments = ["fit", "fires.csv", "--start", "1980", "--auto", "--report", "report.html"]
    with tempfile.TemporaryDirectory() as folder:
        cb.datasets.danish_fire_events().to_csv(Path(folder) / "fires.csv")
        line = [sys.executable, "-m", "cbjax", *arguments]
        return once(partial(subprocess.run, line, cwd=folder, capture_output=True, check=True))


def session():
    def job():
        cb, claims = _danish()
        fit = cb.fit(claims)
        str(fit.summary(fit.godambe()))
        str(fit.risk(horizon=365))
        str(fit.diagnose())

    return once(job)


def ledger_example():
    cb, _ = _danish()
    ledger = cb.Ledger(cb.datasets.danish_fire_events().reset_index(), date="date")

    def job():
        fit = cb.fit(ledger, tail_prior=True, drift=True)
        layer = cb.Layer(attachment=20, limit=80, reinstatements=2)
        str(fit.price(layer, scenarios=20_000, uncertainty=True))
        str(fit.risk(scenarios=20_000, net_of=[layer], uncertainty=True))

    return once(job)


def ledger_report():
    from ledgers import real

    import cbjax as cb

    ledger = real("French fires")
    with tempfile.TemporaryDirectory() as folder:
        return once(lambda: cb.report(cb.select(ledger), Path(folder) / "report.html"))


def paper():
    cb, claims = _danish()

    def job():
        fit = cb.fit(claims)
        fit.godambe()
        fit.bootstrap(1000)

    return once(job)


def demo():
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "cbjax", "demo"]
        return once(partial(subprocess.run, line, cwd=folder, capture_output=True, check=True))


def airports():
    from tables import path

    import cbjax as cb

    return once(partial(cb.select, cb.read_claims(path("tsa_paid_daily_100airports_wide.csv"))))


def replicas():
    cb, claims = _danish()
    return _warm(partial(cb.fit(claims).bootstrap, 1000))


def rich_replica():
    cb, claims = _danish()
    fit = cb.fit(claims, occurrence="trend", severity="spliced", persistence=True)
    return _warm(partial(fit.bootstrap, 32)) / 32


def wide_replica():
    import numpy as np
    from portfolios import ROWS, algorithm_1, parameters

    import cbjax as cb

    fit = cb.fit(algorithm_1(np.random.default_rng(0), ROWS, **parameters(100)))
    return _warm(partial(fit.bootstrap, 16)) / 16


def wide_terms():
    import numpy as np
    import pandas as pd
    from portfolios import ROWS, algorithm_1, parameters

    import cbjax as cb

    rng = np.random.default_rng(0)
    dates = pd.date_range("2010", periods=ROWS)
    rows = pd.DataFrame({"w": rng.normal(size=ROWS), "cover": rng.uniform(0.5, 1.5, ROWS)}, dates)
    years = (np.arange(ROWS) - ROWS / 2) / 365.25
    log_rates = 0.08 * years + 0.6 * np.cos(2 * np.pi * years) + 0.3 * rows["w"]
    factors = (rows["cover"] * np.exp(log_rates)).to_numpy()
    truth = parameters(100)
    p = 1 - (1 - truth["p"]) ** factors[:, None]
    claims = pd.DataFrame(algorithm_1(rng, ROWS, **truth | {"p": p}), dates)
    options = {"occurrence": "trend + season(2) + w", "exposure": "cover", "covariates": rows}
    return _warm(partial(cb.fit, claims, **options))


JOBS = {
    "select": ("Cold: `cb.select` on the Danish data", select),
    "command": ("Cold: `cbjax fit --auto --report` on it", command),
    "first_fit": ("Cold: the first Danish fit", _first_fit),
    "student_t": ("Cold: the same with Student-t", partial(_first_fit, copula="student_t")),
    "session": ("Cold: import, `fit`, `godambe`, `summary`, `risk` and `diagnose`", session),
    "ledger_example": ("Cold: a ledger's fit, price and risk", ledger_example),
    "ledger_report": ("Cold: `cb.select` and `cb.report` on the French fires", ledger_report),
    "paper": ("Cold: the paper's fit, its Godambe errors and 1,000 replicas", paper),
    "demo": ("Cold: `cbjax demo`", demo),
    "airports": ("Cold: `cb.select` on 100 airports", airports),
    "replicas": ("Warm: 1,000 Danish replicas", replicas),
    "rich_replica": ("Warm: a replica with a trend, spliced tails and persistence", rich_replica),
    "wide_replica": ("Warm: a replica at d = 100", wide_replica),
    "wide_terms": ("Warm: a fit at d = 100 with exposure and strong terms", wide_terms),
}


def profile(job):
    """Each program's compilations and their seconds, if the job runs in this process."""
    import jax
    import pandas as pd

    found = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            found.append((fun_name, seconds))

    jax.monitoring.register_event_duration_secs_listener(listen)
    seconds = job()
    table = pd.DataFrame(found, columns=["program", "seconds"]).groupby("program")["seconds"]
    print(table.agg(["count", "sum"]).sort_values("sum", ascending=False).round(2).to_string())
    print(f"{len(found)} programs, and {seconds:.1f} s in all")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _, job = JOBS[sys.argv[1]]
    if sys.argv[2:] == ["--profile"]:
        profile(job)
    else:
        waited = job()
        from run import peak_megabytes

        print(waited, peak_megabytes())
