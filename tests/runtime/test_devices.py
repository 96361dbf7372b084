import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import TRIO, trio_claims, trio_fit, trio_model

import cbjax as cb
from cbjax.capital import scenarios, simulation
from cbjax.estimation import stochastic
from cbjax.estimation.full import Prior
from cbjax.estimation.pairwise import Pairwise
from cbjax.inference import bootstrap
from cbjax.inference.influence import margin_influence
from cbjax.inference.pair_sandwich import pair_variances
from cbjax.inference.reference import reference
from cbjax.model.parameters import Search
from cbjax.model.sampling import make_sampler
from cbjax.runtime.devices import batch_size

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
    result = cb.fit(trio_claims()[["A"]])
    return np.append(result.bootstrap(10, key=1).replicas, result.risk(20, 2001, 0.99).totals)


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
        assert_allclose(np.load(tmp_path / f"{host}.npy"), figures(), rtol=1e-10)


def test_chunks_follow_the_devices_memory():
    def gpu(gigabytes):
        return SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
        )

    assert [batch_size(2**20, gpu(size)) for size in (4, 16)] == [1024, 4096]
    assert batch_size(2**40, gpu(4)) == 1


def test_hot_paths_lower_for_cuda_without_host_callbacks(x64):
    estimate, key, indices = trio_fit()._estimate, jax.random.key(0), np.arange(4, dtype=np.uint32)
    plan, shared, _ = bootstrap.prepare(
        estimate, reference(estimate, ""), key, np.dtype(float), None
    )
    model, claims = trio_model(cb.StudentTCopula(TRIO["corr"], 4.0)), estimate.padded("")
    sampler = make_sampler(model.p, model.severity, model.copula, True)
    terms = scenarios.checked_terms((0, 1, 2), *[None] * 4)
    pairwise, gaussian = Pairwise(Search(()), 16), estimate.bare_model
    search = Search.over(cb.StudentTCopula, 3)

    def climb(model, claims):
        cells = model.cells(claims)
        chain = stochastic._start(search, None, model.copula, cells.active)
        return stochastic._window(
            search, None, model.copula, cells, Prior(1.0, np.eye(3)), chain, key, 1.0
        )[1]

    paths = [
        lambda i: jax.vmap(lambda i: bootstrap.replica(plan, shared, i))(i),
        lambda i: jax.vmap(lambda i: simulation.block(None, (sampler, key), i))(i),
        lambda i: jax.vmap(lambda i: scenarios.scenario(365, (sampler, terms, key), i))(i),
        lambda i: model.log_prob(claims.T + i[0]),
        lambda i: pairwise(
            gaussian.cells(claims + i[0]), gaussian.log_thresholds(), gaussian.copula
        ).detail[0],
        lambda i: pair_variances(
            pairwise, gaussian.copula, margin_influence(gaussian, claims + i[0], None)
        ),
        lambda i: climb(model, claims + i[0]),
    ]
    for path in paths:
        exported = jax.export.export(jax.jit(path), platforms=["cuda"])(indices)
        assert exported.platforms == ("cuda",)
        assert "callback" not in exported.mlir_module().replace("without_host_callbacks", "")
