"""A GPU's results against the CPU's, with the times of both: `python bench/gpu.py [JOB ...]`.

Each job fits simulated claims, and then bootstraps or simulates from the same key on both. The exit
status is 1 if any result differs by more than rounding and the optimisers' tolerances explain.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from ledgers import as_ledger, simulated_frame
from portfolios import DANISH, ROWS, algorithm_1, parameters, persistent
from run import ratio, seconds
from timing import once

import cbjax as cb

TOLERANCE = 1e-3  # In standard deviations of the replicas or the scenarios


def _dated(values):
    return pd.DataFrame(values, pd.date_range("2000", periods=len(values)))


def plain(rows):
    return cb.fit(algorithm_1(np.random.default_rng(0), rows, **DANISH))


def student(rows):
    return cb.fit(algorithm_1(np.random.default_rng(0), rows, **DANISH, df=5), "student_t")


def rich(rows):
    claims = _dated(persistent(np.random.default_rng(0), rows, **DANISH))
    return cb.fit(claims, occurrence="season(2)", severity="spliced", persistence=True)


def wide(rows):
    return cb.fit(algorithm_1(np.random.default_rng(0), rows, **parameters(100)))


def ledger(rows):
    return cb.fit(as_ledger(simulated_frame(0, rows), rows), tail_prior=True, drift=True)


def replicas(fit, count, horizon):
    return fit.bootstrap(count, key=1, progress=False).replicas.to_numpy()


def years(fit, count, horizon):
    return np.asarray(fit.risk(horizon, count, key=1, progress=False).totals)[:, None]


def tower(fit, count, horizon):
    layers = [cb.Layer(20 + 5 * number, 5, reinstatements=2) for number in range(20)]
    return fit.price(layers, horizon, count, key=1, progress=False)[["expected_loss"]].to_numpy()


def kept(fit, count, horizon):
    found = fit.scenarios(count, key=1, horizon=horizon, above=30, importance=True, progress=False)
    return found.totals.to_numpy()


def slopes(fit, count, horizon):
    return fit.sensitivities(horizon=horizon, scenarios=count, key=1).to_numpy()


def periods(fit, count, horizon):
    return fit.simulate(count, key=1).to_numpy()


class Job(NamedTuple):
    description: str
    fit: Callable
    run: Callable
    count: int


JOBS = {
    "replicas": Job("4,096 replicas, 3 risks", plain, replicas, 4096),
    "student_replicas": Job("256 replicas, Student-t", student, replicas, 256),
    "rich_replicas": Job("256 replicas with a season, tails and persistence", rich, replicas, 256),
    "wide_replicas": Job("128 replicas, 100 risks", wide, replicas, 128),
    "years": Job("131,072 years, 3 risks", plain, years, 2**17),
    "rich_years": Job("131,072 years with a season, tails and persistence", rich, years, 2**17),
    "wide_years": Job("8,192 years, 100 risks", wide, years, 2**13),
    "ledger_replicas": Job("256 replicas of a ledger", ledger, replicas, 256),
    "tower": Job("A price of 20 layers from 32,768 years of a ledger", ledger, tower, 2**15),
    "kept": Job("32,768 weighted years of a ledger, kept", ledger, kept, 2**15),
    "slopes": Job("Sensitivities from 8,192 years, 3 risks", plain, slopes, 2**13),
    "periods": Job("4,194,304 periods, 3 risks", plain, periods, 2**22),
}


def measure(name, path):
    """Run a job twice on this process's default device, and save its results and times."""
    job = JOBS[name]
    fit = job.fit(ROWS)
    results = []
    times = [once(lambda: results.append(job.run(fit, job.count, 365))) for _ in range(2)]
    np.savez(path, results=results[1], first=times[0], warm=times[1])


def measured(name, folder, **variables):
    path = Path(folder) / "measured.npz"
    environment = os.environ | variables | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    subprocess.run([sys.executable, __file__, "--measure", name, path], env=environment, check=True)
    with np.load(path) as saved:
        return dict(saved)


def difference(results, reference):
    """The largest difference in standard deviations of the reference. It is infinite for NaN."""
    if results.shape != reference.shape:
        return np.inf
    spread = np.maximum(reference.std(0), 1e-9 * (1 + np.abs(reference).max(0)))
    return np.nan_to_num(np.abs(results - reference) / spread, nan=np.inf, posinf=np.inf).max()


def gpu_model():
    """Asked in another process, since this one must leave the GPU's memory to those it starts."""
    probe = "import jax; print(jax.devices()[0].device_kind)"
    model = subprocess.check_output([sys.executable, "-c", probe], text=True).strip()
    if model == "cpu":
        sys.exit('JAX sees no GPU. Install its driver and pip install ".[cuda]", then try again.')
    return model


def compare(names):
    """Print a row for each job, and return the names of those that disagree."""
    print("| Job | GPU | Its first call | CPU | Ratio | Largest difference |\n|" + " --- |" * 6)
    failed = []
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            gpu = measured(name, folder)
            cpu = measured(name, folder, JAX_PLATFORMS="cpu")
            gap = difference(gpu["results"], cpu["results"])
            if gap > TOLERANCE:
                failed.append(name)
            times = [seconds(each) for each in (gpu["warm"], gpu["first"], cpu["warm"])]
            cells = [JOBS[name].description, *times, ratio(gpu["warm"], cpu["warm"]), f"{gap:.1e}"]
            print("| " + " | ".join(cells) + " |", flush=True)
    return failed


def main(arguments):
    warnings.simplefilter("ignore", cb.CbjaxWarning)
    if arguments[:1] == ["--measure"]:
        measure(*arguments[1:])
        return
    if unknown := [name for name in arguments if name not in JOBS]:
        sys.exit(f"There is no job {unknown[0]}. Choose from {', '.join(JOBS)}.")
    kind = gpu_model()
    failed = compare(arguments or JOBS)
    if failed:
        sys.exit(f"\n{kind} differs from the CPU by over {TOLERANCE} in: {', '.join(failed)}.")
    print(f"\n{kind} agrees with the CPU to {TOLERANCE} standard deviations in every job.")


if __name__ == "__main__":
    main(sys.argv[1:])
