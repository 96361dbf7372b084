"""Columns of the claims' file that the flags name, and the files that a command may replace."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import pair_claims

import cbjax as cb
from cbjax.cli import run
from cbjax.cli.arguments import build_parser
from cbjax.cli.inputs import read_job

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
LEDGER = "ledger.csv --date date --risk risk --amount amount"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda _: tmp_path / "cache")


def ledger_of(claims):
    rows = claims.rename_axis(index="date", columns="risk").stack().rename("amount")
    return rows[rows > 0].reset_index()


def job(flags):
    return read_job(build_parser().parse_args(["fit", *flags.split()]))


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_simulate_replaces_its_own_files_and_no_others(name, tmp_path):
    cb.fit(pair_claims()).save("fit.json")
    command = ["simulate", "fit.json", "--periods", "50", "--out"]
    assert run([*command, name]) == run([*command, name, "--seed", "1"]) == 0
    content = (tmp_path / name).read_bytes()
    for path, real in ((f"real-{name}", content), (name, content + b"\n")):
        (tmp_path / path).write_bytes(real)
        assert run([*command, path]) == 2
        assert (tmp_path / path).read_bytes() == real


def test_a_file_that_mentions_a_saved_fit_is_not_one(tmp_path):
    (tmp_path / "notes.csv").write_text('claim,remark\n1,{"format": "cbjax fit"}\n')
    with pytest.raises(cb.DataError, match="left as it is"):
        cb.fit(pair_claims()).save("notes.csv")


def test_a_formula_sets_aside_only_the_columns_that_it_reads():
    claims = pd.concat([pair_claims(), pair_claims(seed=1)], axis=1)
    claims.set_axis(["1", "2", "log", "df"], axis=1).assign(x=1.0).to_csv("wide.csv")
    found = job("wide.csv --occurrence season(2)+bs(x,df=4) --size log(x+1)")
    assert list(found.claims) == ["1", "2", "log", "df"]
    assert list(found.options["covariates"]) == ["x"]


def test_a_ledgers_exposure_does_not_depend_on_its_claims():
    ledger = ledger_of(pair_claims(1461, p=(0.04, 0.03)))
    ledger.assign(policies=ledger["risk"].map({"A": 10.0, "B": 3.0})).to_csv(
        "ledger.csv", index=False
    )
    quarters = pd.period_range("2015", periods=16, freq="Q")
    days = (quarters.end_time - quarters.start_time).days + 1
    exposure = job(f"{LEDGER} --exposure policies --freq Q").options["exposure"]
    assert_allclose(pd.DataFrame(exposure), np.outer(days, [10, 3]))
    assert (pd.DataFrame(job(f"{LEDGER} --exposure policies").options["exposure"]) == [10, 3]).all(
        axis=None
    )


def test_a_ledgers_floors_hold_on_the_days_without_a_row():
    floors, claims = pd.Series({"A": 1.0, "B": 2.0}), pair_claims()
    claims = claims.where(claims >= floors, 0.0)
    claims.iloc[[0, -1]] = [3.0, 0.0]
    ledger = ledger_of(claims)
    ledger.assign(floor=ledger["risk"].map(floors)).to_csv("ledger.csv", index=False)
    assert run(["fit", *LEDGER.split(), "--floors", "floor", "--save", "fit.json"]) == 0
    expected = cb.fit(claims, floors=floors).predict(1).mean
    assert_allclose(cb.load("fit.json").predict(1).mean, expected, rtol=1e-6)


def test_new_rows_bring_the_fitted_exposure_column(capsys):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.uniform(20, 70, 1500), "cover": rng.uniform(0.5, 1, 1500)})
    claims, new = pair_claims(index=rows.index), rows[:30].assign(cover=0.1)
    claims.join(rows).to_csv("policies.csv", index=False)
    new.to_csv("rows.csv", index=False)
    flags = "--no-date --columns A,B --occurrence age --exposure cover --save fit.json"
    assert run(["fit", "policies.csv", *flags.split()]) == 0
    capsys.readouterr()
    assert (
        run(
            [
                "price",
                "fit.json",
                "--rows",
                "rows.csv",
                "--layer",
                "5xs1",
                "--scenarios",
                "2000",
                "--json",
            ]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    fit = cb.fit(claims, occurrence="age", exposure="cover", covariates=rows)
    expected = fit.price(cb.Layer(1, 5), new, 2000)["expected_loss"].item()
    assert_allclose(found["layers"]["5 xs 1"]["expected_loss"], expected, rtol=1e-6)
    assert "--size" in found["notes"][0]
    assert "size=" not in found["notes"][0]


def test_a_policy_whose_claims_are_blank_is_still_a_row():
    claims = pair_claims(index=pd.RangeIndex(300))
    claims.where(claims > 0).assign(age=np.arange(300) % 50).to_csv("policies.csv", index=False)
    found = job("policies.csv --no-date --blanks zero --occurrence age")
    assert_allclose(found.claims, claims)


def test_lags_may_be_chosen_from_the_data():
    for given, expected in [("auto", "auto"), ("7", 7)]:
        assert build_parser().parse_args(["fit", "claims.csv", "--lags", given]).lags == expected
