"""What a user waits for in a fresh process with empty caches, against SciPy's Danish fit."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import baselines
from timing import Row, best, once

import cbjax as cb

_START = """
import json, time, warnings
warnings.simplefilter("ignore")
def timed(job, call):
    start = time.perf_counter()
    call()
    print(json.dumps([job, time.perf_counter() - start]))
"""
_IMPORTED = "import cbjax as cb; from cbjax import fit; claims = cb.datasets.danish_fire()\n"
_SCRIPTS = (
    _IMPORTED
    + """
timed("First Danish fit", lambda: cb.fit(claims))
timed("Then on half the rows", lambda: cb.fit(claims[:2009]))
timed("Then with gamma severities", lambda: cb.fit(claims, severity="gamma"))
timed("Then on two columns", lambda: cb.fit(claims.iloc[:, :2]))
""",
    _IMPORTED + 'timed("First Student-t fit", lambda: cb.fit(claims, "student_t"))',
    """
def job():
    import cbjax as cb
    fit = cb.fit(cb.datasets.danish_fire())
    str(fit.summary(fit.godambe())), str(fit.risk(horizon=365)), str(fit.diagnose())
timed("Import, `fit`, `godambe`, `summary`, `risk` and `diagnose`", job)
""",
)


def first_answer():
    claims = cb.datasets.danish_fire().to_numpy()
    unit = "SciPy's Danish fit", best(lambda: baselines.trivariate_fit(claims))
    for script in _SCRIPTS:
        printed = subprocess.check_output([sys.executable, "-c", _START + script], text=True)
        for job, seconds in map(json.loads, printed.splitlines()):
            yield Row(job, seconds, None, *unit)
    with tempfile.TemporaryDirectory() as folder:
        cb.datasets.danish_fire_events().to_csv(Path(folder) / "fires.csv")
        arguments = ["fit", "fires.csv", "--start", "1980", "--bootstrap", "1000"]
        run = partial(
            subprocess.run,
            [sys.executable, "-m", "cbjax", *arguments],
            cwd=folder,
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "true", "XDG_CACHE_HOME": folder},
            capture_output=True,
            check=True,
        )
        for state in ("first run", "cached code"):
            yield Row(f"`cbjax fit --bootstrap 1000`, {state}", once(run), None, *unit)
