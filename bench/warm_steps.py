"""Each step's warm time here and at an earlier commit: `python bench/warm_steps.py COMMIT`.

The steps use released calls alone. Each checkout has a process of its own, and the two take turns
at every step, so that a busy moment of the machine falls on both.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache

import numpy as np
from against import BENCH, unpack
from ledgers import real
from portfolios import ROWS, algorithm_1, parameters
from run import hardware, ratio, seconds
from timing import once

import cbjax as cb

TERMS = {"occurrence": "trend + season(2) + weekday", "size": "trend"}


def hundred_risks():
    return algorithm_1(np.random.default_rng(0), ROWS, **parameters(100))


# Each subject's claims, the options of its fit, and a layer
SUBJECTS = {
    "Danish table": (cb.datasets.danish_fire, {}, cb.Layer(20, 80, per="period")),
    "The same, with terms": (cb.datasets.danish_fire, TERMS, cb.Layer(20, 80, per="period")),
    "French fires' ledger": (lambda: real("French fires"), {}, cb.Layer(10_000, 20_000)),
    "100 risks": (hundred_risks, {}, cb.Layer(50, 100, per="period")),
}
STEPS = {
    "fit": lambda fit, claims, options, layer: cb.fit(claims, **options),
    "godambe": lambda fit, claims, options, layer: cb.fit(claims, **options).godambe(),
    "bootstrap": lambda fit, *_: fit.bootstrap(16 if len(fit.correlation) > 10 else 100),
    "predict": lambda fit, *_: fit.predict(365),
    "risk": lambda fit, *_: fit.risk(365, 2000 if len(fit.correlation) > 10 else 20_000),
    "price": lambda fit, claims, options, layer: fit.price(layer, 365, 2000),
    "sensitivities": lambda fit, *_: fit.sensitivities(30, level=0.9, scenarios=2000),
}


@cache
def arguments(subject):
    read, options, layer = SUBJECTS[subject]
    claims = read()
    return cb.fit(claims, **options), claims, options, layer


def serve():
    """Time each step that a line of the standard input names."""
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        subject, step = line.rstrip().split("|")
        given = arguments(subject)
        print(once(lambda step=step, given=given: STEPS[step](*given)), flush=True)


def server(source):
    environment = os.environ | {"PYTHONPATH": str(source)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__], env=environment, text=True, **pipes)


def timed_by(process, subject, step):
    print(f"{subject}|{step}", file=process.stdin, flush=True)
    return float(process.stdout.readline())


def best_times(processes, subject, step):
    """The best of at least eight turns each, and of as many as fit into five seconds."""
    for process in processes:
        timed_by(process, subject, step)
    deadline = time.monotonic() + 5
    turns = []
    while len(turns) < 8 or time.monotonic() < deadline:
        turns.append([timed_by(process, subject, step) for process in processes])
    return np.min(turns, axis=0)


def main(commit):
    print(f"| Claims | Step | Now | At `{commit}` | Ratio |\n|" + " --- |" * 5)
    with tempfile.TemporaryDirectory() as earlier:
        unpack(commit, earlier)
        with server(BENCH.parent) as ours, server(earlier) as theirs:
            for subject in SUBJECTS:
                for step in STEPS:
                    now, then = best_times((ours, theirs), subject, step)
                    cells = [subject, step, seconds(now), seconds(then), ratio(now, then)]
                    print("| " + " | ".join(cells) + " |", flush=True)
    print("\n" + hardware())


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else serve()
