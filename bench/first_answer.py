"""The command line's first run and its second, against SciPy's Danish fit."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import baselines
from timing import Row, best, once

import cbjax as cb

COMMANDS = ("fit fires.csv --start 1980 --bootstrap 1000", "demo")


def first_answer():
    claims = cb.datasets.danish_fire().to_numpy()
    unit = "SciPy's Danish fit", best(lambda: baselines.trivariate_fit(claims))
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as folder:
            cb.datasets.danish_fire_events().to_csv(Path(folder) / "fires.csv")
            caches = {"JAX_ENABLE_COMPILATION_CACHE": "true", "XDG_CACHE_HOME": folder}
            run = partial(
                subprocess.run,
                [sys.executable, "-m", "cbjax", *command.split()],
                cwd=folder,
                env=os.environ | caches,
                capture_output=True,
                check=True,
            )
            for state in ("first run", "cached code"):
                yield Row(f"`cbjax {command}`, {state}", once(run), None, *unit)
