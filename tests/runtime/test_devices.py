import os
import socket
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import gpu
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dated, persistent_claims

import cbjax as cb
from cbjax.runtime import devices as runtime
from cbjax.runtime.devices import Batching, batched, map_indices, meanwhile

JOB = """
import sys, jax, numpy as np
out, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]),
                               cluster_detection_method="deactivate",
                               coordinator_bind_address=cluster[0])
from test_devices import figures
assert jax.device_count() == (2 if cluster else 3)
np.save(out, figures())
"""


def figures():
    """With terms, limits and memory, so that every new path is split over the devices."""
    options = {"occurrence": "season(1)", "limits": 9.0, "persistence": True}
    result = cb.fit(dated(persistent_claims()[["A"]]).clip(upper=9.0), **options)
    risk = result.risk(20, 2001, 0.99, net_of=cb.Layer(2.0, 3.0))
    parts = [result.bootstrap(10, key=1).replicas, risk.totals, result.simulate(100)]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("hosts", [1, 2])
def test_several_devices_or_hosts_give_the_same_replicas_and_scenarios(tmp_path, hosts):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    here = Path(__file__).parent
    environment = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    environment |= {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "3" if hosts == 1 else "1",
        "PYTHONPATH": os.pathsep.join(map(str, [here, here.parent, here.parent.parent / "bench"])),
    }
    runs = [
        subprocess.Popen(
            [
                sys.executable,
                "-c",
                JOB,
                tmp_path / f"{host}.npy",
                *([address, str(host)] if hosts > 1 else []),
            ],
            env=environment,
        )
        for host in range(hosts)
    ]
    try:
        assert [run.wait(300) for run in runs] == [0] * hosts
    finally:
        for run in runs:
            run.kill()
    for host in range(hosts):
        assert_allclose(np.load(tmp_path / f"{host}.npy"), figures(), rtol=1e-9)


@batched
def squared(plan, shared, index):
    return shared * index**2


@pytest.mark.parametrize(("batch", "batches"), [(1, 1), (1, 8), (4, 1), (4, 4)])
@pytest.mark.parametrize("count", [1, 5, 37])
def test_spare_places_in_a_call_leave_no_trace(batch, batches, count):
    indices = range(3, 3 + count)
    batching = Batching(batch, batch, batches=batches)
    found = np.concatenate(list(map_indices(squared, None, np.ones(1), indices, batching)))
    assert list(found[:, 0]) == [index**2 for index in indices]


@pytest.mark.parametrize("devices", [1, 2])
def test_work_on_several_devices_is_never_left_running_on_a_thread(monkeypatch, devices):
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    released = threading.Event()
    started = meanwhile(released.wait, 60 if devices == 1 else 0.2)
    assert started.done() == (devices > 1)
    released.set()


def test_the_gpu_check_notices_a_difference():
    reference = np.random.default_rng(0).normal(size=(100, 2)) * [1e-3, 1e3]
    assert gpu.difference(reference * (1 + 1e-9), reference) < gpu.TOLERANCE
    for wrong in (reference + np.array([1e-5, 0]), reference[:-1], reference * np.nan):
        assert gpu.difference(wrong, reference) > gpu.TOLERANCE


@pytest.mark.parametrize("guess", [1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize(("fixed", "each", "right"), [(0, 1e3, 512), (6e5, 1e3, 256), (0, 1e7, 1)])
def test_a_batch_fits_by_the_programs_own_figure_whatever_was_guessed(guess, fixed, each, right):
    def bytes_of(batch):
        return fixed + each * batch

    found = Batching.of(guess, 10**6).within(1e6, bytes_of)
    assert bytes_of(found) <= 1e6 or found == 1
    # A fixed part hides from a small trial how much room there is.
    assert found == right or (fixed and guess >= 1e6)
    assert Batching.of(guess, 20).within(1e6, bytes_of) <= 32


def test_an_accelerator_takes_the_batch_that_its_compiled_program_allows(monkeypatch):
    @batched
    def tabled(size, shared, index):
        return (shared + index) * jax.numpy.ones(size)

    def chunks(budget):
        monkeypatch.setattr(runtime, "memory_budget", lambda _: budget)
        found = list(map_indices(tabled, 1000, np.ones(()), range(256), Batching.of(1, 256)))
        assert list(np.concatenate(found)[:, 0]) == list(range(1, 257))
        return len(found[0])

    # A result takes 8,000 bytes.
    assert [chunks(budget) for budget in (8000 * 20, 8000 * 100)] == [16, 64]


def test_a_gpu_lends_a_quarter_of_its_memory():
    def device(platform):
        return SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": 2**32})

    assert [runtime.memory_budget(device(kind)) for kind in ("gpu", "cpu")] == [2**30, None]
