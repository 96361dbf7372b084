"""Compile every batched program for an H100 that need not be there, and read what comes out.

Each job goes through the user's own call, which chooses its batch as it would on that GPU. The step
fails if a program does not compile, needs more memory than cbjax budgets, has a loop whose steps
grow with the rows or the horizon, or is in no job. Nothing runs on a GPU.
"""

import re
import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

import cbjax as cb
from cbjax.capital import sensitivities
from cbjax.fits.result import estimate_of
from cbjax.inference import bootstrap
from cbjax.model import comb_bernoulli
from cbjax.runtime import devices
from cbjax.runtime.compiling import bytes_needed
from cbjax.scenarios import simulation, simulator
from cbjax.validation import active_sets

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "bench"))
import gpu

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
    """Carries the arguments of a batched program out of the user's call."""


class Caught:
    """The first call of `function` that a job makes. Earlier programs run on the CPU."""

    def __init__(self, function, run):
        choose = devices.batch_on

        def intercept(on, called, *arguments):
            if called is function:
                raise Intercepted(*arguments)
            return choose(on, called, *arguments)

        self.function = function
        self.lowered = cache(self._lowered)
        self.compiled = cache(lambda batch: self.lowered(batch).compile())
        with patch.object(devices, "batch_on", intercept):
            try:
                run()
            except Intercepted as caught:
                self.plan, self.shared, self.batching = caught.args
                return
        raise AssertionError(f"The job never ran {function.__name__}.")

    def _lowered(self, batch):
        jitted = devices.sharded(self.function, self.plan, batch, (h100(),)).jitted
        with jax.enable_x64(True), patch.object(jax, "default_backend", return_value="gpu"):
            return lower(jitted, (self.shared, np.zeros(batch, np.uint32)))

    def batch(self):
        """The one that cbjax would choose."""
        return self.batching.within(BUDGET, lambda batch: bytes_needed(self.compiled(batch)))


def sample(fit, count, horizon):
    fit.model.sample(0, count)


def counts_of_sets(fit, count, horizon):
    # The refits are a job of their own, and a diagnosis would run this on a thread.
    with patch.object(active_sets, "meanwhile"), jax.enable_x64(True):
        active_sets.by_set(estimate_of(fit), count, jax.random.key(0))


# The program that each kind of job is for, and a count that fills the GPU
PROGRAMS = {
    gpu.replicas: (bootstrap.replica, 2**15),
    gpu.years: (simulator.scenario, 2**19),
    gpu.tower: (simulator.scenario, 2**19),
    gpu.kept: (simulator.scenario, 2**19),
    gpu.slopes: (sensitivities._gradient, 2**13),
    gpu.periods: (simulation.block, 2**26),
    counts_of_sets: (active_sets._replica_counts, 2**15),
    sample: (comb_bernoulli._block, 2**20),
}
JOBS = gpu.JOBS | {
    "diagnosis": gpu.Job("", gpu.plain, counts_of_sets, 0),
    "sample": gpu.Job("", gpu.plain, sample, 0),
}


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
    if bytes_needed(compiled) > BUDGET:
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
    left_out = set(devices.BATCHED) - {PROGRAMS[job.run][0] for job in JOBS.values()}
    failures = [f"No job compiles {each.__module__}.{each.__name__}." for each in left_out]
    print("| Job | Batch | Memory, GiB | Kernels | Steps of its loops | Open-ended loops |")
    for name in names or JOBS:
        job = JOBS[name]
        started = time.perf_counter()
        function, count = PROGRAMS[job.run]
        fewer_rows = ROWS // 2 if function is bootstrap.replica else ROWS
        whole, half = (
            Caught(function, partial(job.run, fitted(job.fit, rows), count, horizon))
            for rows, horizon in ((ROWS, HORIZON), (fewer_rows, HORIZON // 2))
        )
        batch = whole.batch()
        lowered, smaller, compiled = (
            whole.lowered(batch),
            half.lowered(batch),
            whole.compiled(batch),
        )
        text = compiled.as_text()
        loops = compiled_loops(compiled)
        memory = bytes_needed(compiled) / 2**30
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
