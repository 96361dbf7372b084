"""Every program that users' calls compile is lowered for CUDA too, and read."""

import re

import jax
import numpy as np
import pytest
from support import dated, persistent_claims, trio_claims

import cbjax as cb
from cbjax.dependence.full.stochastic import Stochastic
from cbjax.dependence.pairwise.influence import pair_variances
from cbjax.dependence.protocol import CorrelationPrior
from cbjax.dependence.row_groups import RowGroups
from cbjax.fits.result import estimate_of
from cbjax.inference import bootstrap
from cbjax.model.influence import margin_influence
from cbjax.model.planting import planted
from cbjax.model.process import make_process
from cbjax.runtime.compiling import program
from cbjax.runtime.devices import sharded
from cbjax.scenarios import simulation, simulator
from cbjax.scenarios.block import Kept
from cbjax.scenarios.book import Book
from cbjax.scenarios.cover import checked_cover

INDICES = np.arange(4, dtype=np.uint32)


def lowered(function, *arguments):
    return jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()


def rough_products(module):
    """The float32 matrix products that a GPU would round to TF32."""
    products = re.findall(r"stablehlo\.dot_general.*", module)
    return [line for line in products if "xf32>" in line and "HIGHEST, HIGHEST" not in line]


def mapped(function, plan, shared):
    """As `map_indices` compiles it."""
    compiled = sharded(function, plan, len(INDICES), (jax.devices()[0],))
    return lowered(compiled.jitted, shared, INDICES)


def step(function, *arguments):
    """As `program` compiles it."""
    return lowered(jax.jit(program()(function)), *arguments)


def hot_paths(estimate):
    key, single = jax.random.key(0), np.dtype("float32")
    unshrunk, arrays = estimate.unshrunk(""), estimate.data.arrays()
    plan = bootstrap.prepare(estimate, unshrunk, key, single)
    yield mapped(bootstrap.replica, plan.refitter, plan.shared)
    process = make_process(estimate.model, arrays[1], estimate.state, dtype=single)
    terms = jax.tree.map(np.float32, (checked_cover(Book.fitted(estimate.encoder)), Kept(1, 1)))
    rows = arrays[1].occurrence.shape[1] if estimate.encoder.has_terms else 365
    for each in (process, planted(process, estimate.model.copula, np.ones(3) / 3, rows)):
        yield mapped(
            simulator.scenario, simulator.Plan(rows, 0, 48), simulator.Shared(each, *terms, key)
        )
    cells, copula = estimate.problem("").cells, estimate.model.copula
    if estimate.state is None:
        yield mapped(simulation.block, None, (process, key, np.uint32(0)))
        climb, prior = (
            Stochastic(estimate.specification.search(3)),
            CorrelationPrior(1.0, np.eye(3)),
        )
        yield step(
            lambda c: climb.window(copula, c, prior, climb.begin(copula, c), key, 1.0), cells
        )
    else:
        margins = margin_influence(estimate.bare_model, estimate.priors, *arrays)
        nodes, shared = unshrunk.refitter.nodes, unshrunk.refitter.shared
        yield step(lambda m: pair_variances(nodes, shared, copula, m, RowGroups()), margins)
        state, steps = estimate.model.persistence.long_run(copula.corr), np.ones(len(cells.seed))
        yield step(estimate.model.persistence.filtered, state, cells, steps, copula.corr, 1.0)


@pytest.mark.parametrize("rich", [False, True])
def test_hot_paths_have_no_host_callback_and_no_rough_product(x64, rich):
    claims, options = trio_claims(), {}
    if rich:
        claims = dated(persistent_claims()).clip(upper=9.0)
        options = {"occurrence": "trend", "limits": 9.0, "persistence": True, "method": "pairwise"}
    modules = list(hot_paths(estimate_of(cb.fit(claims, **options))))
    assert sum("xf32>" in module and "dot_general" in module for module in modules) >= 2
    for module in modules:
        assert not re.search(r"custom_call @\w*callback", module)
        assert not rough_products(module)


def test_a_rough_product_would_be_noticed():
    assert rough_products(lowered(jax.jit(lambda x: x @ x), np.eye(3, dtype=np.float32)))
