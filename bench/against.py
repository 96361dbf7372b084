"""This checkout against an earlier commit: `python bench/against.py COMMIT [JOB ...]`.

Each job of `waits.py` runs on both in turn, in fresh processes with empty caches.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from run import hardware, ratio, seconds
from waits import JOBS

BENCH = Path(__file__).resolve().parent


def unpack(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "cbjax"], cwd=BENCH.parent)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def wait(job, source):
    """The seconds and the megabytes that a job takes with the package in the folder `source`."""
    environment = os.environ | {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    line = [sys.executable, BENCH / "waits.py", job]
    return tuple(map(float, subprocess.check_output(line, env=environment).split()))


def best_waits(job, sources):
    """The best of three turns each, or of as many as start within a minute."""
    deadline = time.monotonic() + 60
    turns = []
    while len(turns) < 3 and time.monotonic() < deadline:
        turns.append([wait(job, source) for source in sources])
    return [min(times) for times in zip(*turns, strict=True)]


def main(commit, *jobs):
    print(f"| Job | Now | At `{commit}` | Ratio | Peak MB, now and then |\n|" + " --- |" * 5)
    with tempfile.TemporaryDirectory() as earlier:
        unpack(commit, earlier)
        for job in jobs or JOBS:
            (now, memory), (then, earlier_memory) = best_waits(job, [BENCH.parent, earlier])
            description, _ = JOBS[job]
            cells = [description, seconds(now), seconds(then), ratio(now, then)]
            cells.append(f"{memory:,.0f}; {earlier_memory:,.0f}")
            print("| " + " | ".join(cells) + " |", flush=True)
    print("\n" + hardware())


if __name__ == "__main__":
    main(*sys.argv[1:])
