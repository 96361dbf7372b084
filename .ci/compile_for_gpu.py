"""Compile the jobs of bench/gpu.py for an H100 that need not be there, and read the programs.

Each job goes through the user's own call, which chooses its batch as it would on that GPU. The step
fails if a program does not compile, needs more working memory than cbjax budgets, or has a loop
whose steps grow with the rows or the horizon. Nothing runs on a GPU.
"""

import re
import sys
import time
import warnings
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import jax
from jax.experimental import topologies

import cbjax as cb
from cbjax.runtime import devices

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "bench"))
from gpu import JOBS, years

H100 = {
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "fpus_per_core": 128,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
# JAX takes three quarters of a GPU's memory.
_STATISTICS = {"bytes_limit": 0.75 * H100["device_memory_size"]}
BUDGET = devices.memory_budget(SimpleNamespace(platform="gpu", memory_stats=lambda: _STATISTICS))
ROWS = 4018
HORIZON = 365
MOST_STEPS = HORIZON // 2  # No loop is near the length of the horizon, still less of the table.


@cache
def h100():
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {fields} }} '
        "dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    )
    found = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return found.devices[0]


def lower(jitted, arguments):
    place = jax.sharding.SingleDeviceSharding(h100())

    def on_the_gpu(leaf):
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place)

    return jitted.lower(*jax.tree.map(on_the_gpu, arguments))


class Intercepted(Exception):
    """Carries a batch's size and its lowered program out of the user's call."""


def program_of(job, fit, horizon):
    """The batch and the lowered program of a job that is long enough to fill the GPU."""
    sharded = devices.sharded

    def intercept(function, plan, batch, _):
        def call(arguments):
            jitted = sharded(function, plan, batch, (h100(),)).jitted
            with patch.object(jax, "default_backend", return_value="gpu"):
                raise Intercepted(batch, lower(jitted, arguments))

        return call

    with (
        patch.object(devices, "memory_budget", return_value=BUDGET),
        patch.object(devices, "sharded", intercept),
        patch.object(devices, "overlapped", map),
    ):
        try:
            job.run(fit, 1_000_000 if job.run is years else 100_000, horizon)
        except Intercepted as caught:
            return caught.args
    raise AssertionError("The job ran no batch.")


def written_loops(lowered):
    """The constants that the conditions of the program's loops compare with, largest first."""
    conditions = re.findall(r"\bcond \{(.*?)\} do \{", lowered.as_text(), re.DOTALL)
    bounds = re.findall(r"constant dense<(\d+)> : tensor<u?i\d+>", "".join(conditions))
    return sorted(map(int, bounds), reverse=True)


def compiled_loops(compiled):
    """The steps of each loop whose length is fixed, those that XLA itself added among them."""
    steps = re.findall(r'known_trip_count":\{"n":"(\d+)"', compiled.as_text())
    return sorted(map(int, steps), reverse=True)


def faults(compiled, lowered, smaller):
    """What is wrong with a program. `smaller` is the same for fewer rows and a shorter horizon."""
    if compiled.memory_analysis().temp_size_in_bytes > BUDGET:
        yield "its working memory is over the budget"
    steps = written_loops(lowered)
    fewer = written_loops(smaller)
    fewer += [0] * (len(steps) - len(fewer))
    if any(more > less for more, less in zip(steps, fewer, strict=False)):
        yield f"its loops grow with the rows or the horizon, from {fewer} to {steps} steps"
    if max(compiled_loops(compiled), default=0) > MOST_STEPS:
        yield f"a loop has over {MOST_STEPS} steps"


def check_the_checks():
    """A program with every fault must be found to have them all."""

    def wasteful(series):
        table = jax.lax.fori_loop(0, len(series), lambda _, x: x.T + 1, series[:, None] * series)
        return (table @ table).sum()

    long, short = (lower(jax.jit(wasteful), [jax.numpy.ones(size)]) for size in (2**16, 2**10))
    assert len(list(faults(long.compile(), long, short))) == 3


def main(names):
    warnings.simplefilter("ignore", cb.CbjaxWarning)
    check_the_checks()
    fitted = cache(lambda fit, rows: fit(rows))
    failures = []
    print("| Job | Batch | Working memory, GiB | Kernels | Steps of its loops | Open-ended loops |")
    for name in names or JOBS:
        job = JOBS[name]
        started = time.perf_counter()
        batch, lowered = program_of(job, fitted(job.fit, ROWS), HORIZON)
        fewer_rows = ROWS if job.run is years else ROWS // 2
        _, smaller = program_of(job, fitted(job.fit, fewer_rows), HORIZON // 2)
        compiled = lowered.compile()
        text = compiled.as_text()
        loops = compiled_loops(compiled)
        memory = compiled.memory_analysis().temp_size_in_bytes / 2**30
        cells = [name, f"{batch:,}", f"{memory:.1f}", text.count(" fusion("), loops]
        cells.append(text.count(" while(") - len(loops))
        print(
            "| " + " | ".join(map(str, cells)) + f" | {time.perf_counter() - started:.0f} s",
            flush=True,
        )
        failures += [f"{name}: {fault}." for fault in faults(compiled, lowered, smaller)]
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main(sys.argv[1:])
