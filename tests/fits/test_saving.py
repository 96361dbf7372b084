import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import TRIO, copulas, fit_of, trio_claims, trio_fit

import cbjax as cb
from cbjax.runtime.checkpoint import Checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"
COPULAS = [*copulas(TRIO["corr"]).values(), cb.EventCopula(cb.GumbelCopula(1.1), 2 / 3)]
SEVERITIES = [
    cb.Gamma(0.7, 1 / 3),
    cb.Weibull(0.9, np.pi),
    cb.GeneralizedPareto(0.1, 2 / 7),
    cb.LogLogistic(2.1, 1e7 / 3),
    cb.Burr(1.1, 2.2, 3.3),
    cb.Spliced(cb.LogNormal(0.1, 1 / 3), 2.2, 0.1, -0.2, 1 / 7),
    cb.Empirical([-1, 0, 1.1], [0.1, 1, 3], 1 / 3),
]


@pytest.mark.parametrize(("shift", "copula"), list(enumerate(COPULAS)))
def test_every_family_comes_back_bit_for_bit(tmp_path, shift, copula):
    model = cb.CombBernoulli(
        TRIO["p"] / 3, list(np.roll(np.array(SEVERITIES), shift)[:3]), copula, ["=1+1", "Brænd", 7]
    )
    fit_of(model).save(tmp_path / "fit.json")
    loaded = cb.load(tmp_path / "fit.json")
    assert jax.tree.structure(loaded.model) == jax.tree.structure(model)
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), loaded.model, model)
    assert loaded.log_likelihood == -1.5


def test_a_new_process_gives_the_same_draws(tmp_path):
    trio_fit().save(tmp_path / "fit.json")
    code = "import cbjax as cb; cb.load('fit.json').simulate(100, key=5).to_pickle('draws')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert pickle.loads((tmp_path / "draws").read_bytes()).equals(trio_fit().simulate(100, key=5))


def test_what_needs_the_data_takes_it_again(tmp_path):
    result, path = trio_fit(), tmp_path / "fit.json"
    result.save(path)
    assert path.stat().st_size < 2500
    loaded = cb.load(path)
    assert loaded.aic == result.aic
    with pytest.raises(cb.DataError, match="needs the claims"):
        loaded.godambe()
    with pytest.raises(cb.DataError, match="not the claims"):
        loaded.godambe(trio_claims(seed=1))
    assert_allclose(loaded.godambe(trio_claims()).std_errors, result.godambe().std_errors)
    assert_allclose(
        cb.load(path, trio_claims()).bootstrap(4).replicas, result.bootstrap(4).replicas
    )
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-40], "truncated"),
        (lambda text: text.replace('"A"', '"Z"'), "edited"),
        (lambda text: text.replace('"version": 4', '"version": 5'), "Upgrade"),
        (lambda text: "[]", "not a saved"),
    ],
)
def test_damaged_files_are_refused(tmp_path, damage, message):
    path = tmp_path / "fit.json"
    trio_fit().save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(cb.DataError, match=message):
        cb.load(path)


@pytest.mark.parametrize("name", ["fit-v1.json", "levy-v1.json"])
def test_files_of_every_format_version_open(name):
    saved, loaded = json.loads((FIXTURES / name).read_text()), cb.load(FIXTURES / name)
    assert list(loaded.model.names) == saved["model"]["names"]
    assert loaded.params["theta"] == saved["model"]["copula"]["parameters"]["theta"]
    assert loaded.log_likelihood == saved["fit"]["log_likelihood"][0]
    assert "Converged" in loaded.summary()


def test_a_file_of_format_version_2_opens_with_its_terms_tail_limits_and_state():
    loaded = cb.load(FIXTURES / "fit-v2.json")
    assert loaded.options["limits"] == 40
    assert_allclose(
        loaded.params[["tail_shape[A]", "decay[slow]"]], [0.259801, 0.972648], rtol=1e-5
    )
    assert_allclose(loaded.simulate(400).sum(), [333.597303, 360.975419, 179.810957], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
def test_a_file_of_format_version_3_opens_with_its_floors_exposure_and_calendar():
    loaded = cb.load(FIXTURES / "fit-v3.json")
    saved = json.loads((FIXTURES / "fit-v3.json").read_text())["model"]
    sizes = saved["severities"][0]["parameters"]
    law = stats.lognorm(sizes["sigma"], scale=np.exp(sizes["mu"]))
    chance = (1 - (1 - np.array(saved["p"])) ** 2) * law.sf(0.6) / law.sf(0.2)
    january = pd.DataFrame({"cover": 2.0, "floor": 0.6}, pd.to_datetime(["2100-01-01"]))
    assert_allclose(loaded.predict(january).probability, [chance])
    assert list(loaded.simulate(2).index.month) == [1, 2]


def test_a_checkpoint_of_format_version_1_opens(tmp_path):
    path = tmp_path / "run"
    path.write_bytes((FIXTURES / "checkpoint-v1.bin").read_bytes())
    assert_array_equal(Checkpoint(path, "fixture", 2).resume(), [[0.5, 0], [0.25, 2]])


def test_a_ledgers_file_of_format_version_3_opens():
    loaded = cb.load(FIXTURES / "ledger-v3.json")
    params = loaded.params
    large = 10 + params["tail_scale[A]"] / (1 - params["tail_shape[A]"])
    small = params[["p[A (small)]", "shape[A (small)]", "scale[A (small)]"]].prod()
    assert_allclose(params["rate[A]"], 0.259, rtol=1e-9)
    assert_allclose(loaded.predict(1).mean["A"], params["rate[A]"] * large + small, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
def test_a_ledgers_file_of_format_version_4_forecasts_at_todays_floor():
    """Its 12 claims a day were Pareto(2) from 0.5, and the floor is now 1. The error is 3%."""
    assert_allclose(cb.load(FIXTURES / "ledger-v4.json").predict(1).mean, 6, rtol=0.08)


def test_a_stated_plan_of_format_version_4_keeps_its_assumptions():
    means = cb.load(FIXTURES / "plan-v4.json").predict(365).mean.sum()
    assert_allclose(means, [1.1 * 10 * (2 + np.exp(1.5)), 1.1 * 1.2 * 5 * 6], rtol=1e-5)


def test_a_fit_to_events_of_format_version_4_keeps_its_hours():
    with pytest.raises(cb.DataError, match="each event of 168 hours"):
        cb.load(FIXTURES / "events-v4.json").price(cb.Layer(30, 60, hours=72))
