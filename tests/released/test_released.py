import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from released import interface
from support import trio_claims, trio_fit

import cbjax as cb

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORD = json.loads((FIXTURES / "interface-c47f921.json").read_text())


def test_names_and_arguments_are_kept():
    today = interface.signatures()
    for name, released in RECORD["signatures"].items():
        if name.endswith(".log_likelihood") and not re.search("Fit|Poisson|Mixed", name):
            continue  # A severity's was internal: the released manual does not list it.
        positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(positional)] == positional, name
        assert all(each in today[name] for each in released), name


def test_flags_and_json_keys_are_kept(tmp_path):
    for part, today in (("flags", interface.flags()), ("json", interface.json_keys(tmp_path))):
        for command, released in RECORD[part].items():
            assert set(released) <= set(today[command])


def test_seeded_calls_change_by_rounding_only():
    today = interface.seeded()
    # A replica's fit stops within 1e-5 of its peak, and the stochastic route samples in float32.
    loose = {"bootstrap": 1e-4, "stochastic": 1e-4, "diagnose": 1e-3}
    for name, released in RECORD["seeded"].items():
        assert list(today[name]) == list(released)
        assert_allclose(
            pd.Series(today[name]), pd.Series(released), rtol=loose.get(name, 1e-6), err_msg=name
        )


@pytest.mark.parametrize("saved", [False, True])
def test_a_released_checkpoint_resumes(tmp_path, saved):
    path = Path(shutil.copy(FIXTURES / "checkpoint-c47f921.bin", tmp_path))
    before = path.read_bytes()
    fit = cb.load(FIXTURES / "gaussian-c47f921.json", trio_claims()) if saved else trio_fit()
    resumed = fit.bootstrap(6, key=3, checkpoint=path)
    assert path.read_bytes().startswith(before)
    assert_allclose(resumed.replicas, fit.bootstrap(6, key=3).replicas, rtol=1e-4)
