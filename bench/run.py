"""The benchmark table: `python bench/run.py [part of a name ...]`.

Each case runs in a process of its own, with its baselines, so that first-call time and peak memory
are its alone. Times are the best of a few warm calls, and "Compile" is what the first call takes
beyond one. The baselines, in baselines.py and portfolios.py, are vectorised over rows, and the pair
loop uses Owen's T function. All the cases take about 20 minutes.
"""

import json
import os
import platform
import resource
import subprocess
import sys
import warnings
from pathlib import Path

import cases
import option_costs
from first_answer import first_answer

CASES = {
    case.__name__: case
    for case in (
        first_answer,
        cases.danish,
        cases.student_danish,
        cases.ten_risks,
        cases.hundred_risks,
        cases.student_hundred,
        cases.growth,
        cases.simulation,
        cases.levy,
        cases.capital,
        cases.reading,
        option_costs.tails,
        option_costs.panel,
        option_costs.terms,
        option_costs.memory,
        option_costs.uncertainty,
        option_costs.selection,
        cases.peers,
    )
}


def peak_megabytes():
    scale = 2**20 if sys.platform == "darwin" else 2**10
    return (
        max(
            resource.getrusage(who).ru_maxrss
            for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )
        / scale
    )


def seconds(value):
    if value is None:
        return ""
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{float(f'{value:.3g}'):,g} s"


def ratio(ours, theirs):
    if not theirs:
        return ""
    factor = float(f"{max(ours / theirs, theirs / ours):.3g}")
    return f"{factor:,g} times as {'fast' if ours < theirs else 'long'}"


def hardware():
    import jax

    info = Path("/proc/cpuinfo")
    models = (
        [
            line.split(":")[1].strip()
            for line in info.read_text().splitlines()
            if "model name" in line
        ]
        if info.exists()
        else []
    )
    devices = ", ".join(device.device_kind for device in jax.devices())
    return (
        f"{models[0] if models else platform.processor()}, {os.cpu_count()} cores; JAX "
        f"{jax.__version__} on {devices}"
    )


def main(arguments):
    if arguments[:1] == ["--case"]:
        warnings.simplefilter("ignore")
        for row in CASES[arguments[1]]():
            print(json.dumps(row._asdict() | {"memory": peak_megabytes()}), flush=True)
        return
    print("| Job | cbjax | Compile | Baseline | Its time | Ratio | Peak memory |\n|" + " --- |" * 7)
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for name in CASES:
        if arguments and not any(part in name for part in arguments):
            continue
        done = subprocess.run(
            [sys.executable, __file__, "--case", name],
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
            check=True,
        )
        for row in map(json.loads, done.stdout.splitlines()):
            cells = [
                row["job"],
                seconds(row["ours"]),
                seconds(row["compile"]),
                row["baseline"],
                seconds(row["theirs"]),
                ratio(row["ours"], row["theirs"]),
                f"{row['memory']:,.0f} MB",
            ]
            print("| " + " | ".join(cells) + " |", flush=True)
    print("\n" + hardware())


if __name__ == "__main__":
    main(sys.argv[1:])
