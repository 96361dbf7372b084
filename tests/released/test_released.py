import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from released import interface, second_release, third_release
from support import trio_claims, trio_fit

import cbjax as cb
from cbjax.dependence.pairwise import estimator
from cbjax.dependence.pairwise.likelihood import NodeCounts

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDS = {
    commit: json.loads((FIXTURES / f"interface-{commit}.json").read_text())
    for commit in ("c47f921", "0a8ad93", "3e4fb0d")
}
INPUTS = ["covariates", "exposure", "limits", "floors"]
READING = [
    *("date", "columns", "risk", "amount", "freq", "start", "end", "absent", "blanks"),
    *("negatives", "min_claims", "decimal", "dayfirst", "date_format", "timezone", "bad_rows"),
]
pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")


def is_kept(released, today):
    name, kind, default = released
    if released in today:
        return True
    if name in ("args", "kwargs"):  # A severity's parameters, which are now spelled out.
        return len(today) > 1
    if kind == "VAR_KEYWORD":  # Likewise.
        return set(INPUTS if name == "inputs" else READING) <= {each[0] for each in today}
    # 365 rows stood for a year, which the default now is on any calendar.
    return (name, default) == ("horizon", "365") and [name, kind, "None"] in today


@pytest.mark.parametrize("commit", RECORDS)
def test_names_and_arguments_are_kept(commit):
    today = interface.signatures()
    for name, released in RECORDS[commit]["signatures"].items():
        if name.endswith(".log_likelihood") and not re.search("Fit|Poisson|Mixed", name):
            continue  # A severity's was internal: the released manual does not list it.
        positional = [each[:2] for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert [each[:2] for each in today[name][: len(positional)]] == positional, name
        assert all(is_kept(each, today[name]) for each in released), name


def test_flags_and_json_keys_are_kept(tmp_path):
    for part, today in (("flags", interface.flags()), ("json", interface.json_keys(tmp_path))):
        for record in RECORDS.values():
            for command, released in record[part].items():
                assert set(released) <= set(today[command])


def assert_as_released(today, record, name=None):
    # A replica's fit stops within 1e-5 of its peak, and the stochastic route samples in float32.
    loose = {"bootstrap": 1e-4, "stochastic": 1e-4, "diagnose": 1e-3}
    # With "terms", the release's own rho[A,C] was 1e-5 from its peak, as a test below shows.
    usual = 2e-5 if name == "terms" else 1e-6
    for call, values in today.items():
        assert list(values) == list(record[call])
        rtol = loose.get(call, usual)
        assert_allclose(pd.Series(values), pd.Series(record[call]), rtol=rtol, err_msg=call)


def test_seeded_calls_change_by_rounding_only():
    assert_as_released(interface.seeded(), RECORDS["c47f921"]["seeded"])


@pytest.mark.parametrize("name", RECORDS["0a8ad93"]["seeded"])
def test_seeded_calls_with_options_change_by_rounding_only(name):
    assert_as_released(second_release.seeded(name), RECORDS["0a8ad93"]["seeded"][name], name)


def test_where_an_estimate_has_moved_it_is_nearer_its_peak(monkeypatch):
    claims, inputs, options = second_release.cases()["terms"]
    today = second_release.fitted("terms").params
    monkeypatch.setattr(estimator, "_SHARED_NODES", NodeCounts(exact=64, below=24, above=12))
    assert_allclose(today, cb.fit(claims, **inputs, **options).params, rtol=1e-8)


@pytest.mark.parametrize("name", RECORDS["0a8ad93"]["seeded"])
def test_a_released_fit_forecasts_as_it_did_and_takes_its_claims_back(name):
    path = FIXTURES / f"{name}-0a8ad93.json"
    today = second_release.labelled(second_release.forecasts(cb.load(path), name))
    claims, inputs, _ = second_release.cases()[name]
    errors = cb.load(path, claims, **inputs).godambe().std_errors
    today |= second_release.labelled({"godambe": errors})
    assert_as_released(today, RECORDS["0a8ad93"]["seeded"][name], name)


@pytest.mark.parametrize("saved", [False, True])
def test_a_released_checkpoint_resumes(tmp_path, saved):
    path = Path(shutil.copy(FIXTURES / "checkpoint-c47f921.bin", tmp_path))
    before = path.read_bytes()
    fit = cb.load(FIXTURES / "gaussian-c47f921.json", trio_claims()) if saved else trio_fit()
    resumed = fit.bootstrap(6, key=3, checkpoint=path)
    assert path.read_bytes().startswith(before)
    assert_allclose(resumed.replicas, fit.bootstrap(6, key=3).replicas, rtol=1e-4)


def test_a_released_checkpoint_of_a_fit_with_options_resumes(tmp_path):
    path = Path(shutil.copy(FIXTURES / "checkpoint-0a8ad93.bin", tmp_path))
    before = path.read_bytes()
    fit = second_release.fitted("memory")
    resumed = fit.bootstrap(3, key=3, checkpoint=path)
    assert path.read_bytes().startswith(before)
    assert_allclose(resumed.replicas, fit.bootstrap(3, key=3).replicas, rtol=1e-4)


@pytest.mark.parametrize("name", RECORDS["3e4fb0d"]["seeded"])
def test_seeded_calls_on_ledgers_and_with_drift_change_by_rounding_only(name):
    assert_as_released(third_release.seeded(name), RECORDS["3e4fb0d"]["seeded"][name])


@pytest.mark.parametrize("name", RECORDS["3e4fb0d"]["seeded"])
def test_a_released_fit_of_format_3_forecasts_as_it_did_and_takes_its_claims_back(name):
    path = FIXTURES / f"{name}-3e4fb0d.json"
    today = third_release.forecasts(cb.load(path), name)
    claims, inputs, _ = third_release.cases()[name]
    today["godambe"] = cb.load(path, claims, **inputs).godambe().std_errors
    assert_as_released(second_release.labelled(today), RECORDS["3e4fb0d"]["seeded"][name])


def test_a_released_checkpoint_of_a_ledger_resumes(tmp_path):
    path = Path(shutil.copy(FIXTURES / "checkpoint-3e4fb0d.bin", tmp_path))
    before = path.read_bytes()
    fit = third_release.fitted("ledger")
    resumed = fit.bootstrap(3, key=3, checkpoint=path)
    assert path.read_bytes().startswith(before)
    assert_allclose(resumed.replicas, fit.bootstrap(3, key=3).replicas, rtol=1e-4)
