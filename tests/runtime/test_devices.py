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
from cbjax.runtime.devices import batch_size, map_indices, meanwhile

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


def squared(plan, shared, index):
    return shared * index**2


@pytest.mark.parametrize(("batch", "batches"), [(1, 1), (1, 8), (4, 1), (4, 4)])
@pytest.mark.parametrize("count", [1, 5, 37])
def test_spare_places_in_a_call_leave_no_trace(batch, batches, count):
    indices = range(3, 3 + count)
    found = np.concatenate(list(map_indices(squared, None, np.ones(1), indices, batch, batches)))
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


def test_chunks_follow_the_devices_memory():
    def device(gigabytes):
        return SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
        )

    assert [batch_size(2**20, device(size)) for size in (4, 16)] == [1024, 4096]
    assert batch_size(2**40, device(4)) == 1
