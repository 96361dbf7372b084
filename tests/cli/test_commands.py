import json
import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import dated, trio_claims, trio_fit

import cbjax as cb
from cbjax import datasets
from cbjax.cli import cache, run


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_main_job(real_data, capsys):
    options = "--date Date --columns Building,Contents,Profits --start 1980-01-01 --end 1990-12-31"
    command = ["fit", str(real_data("danish_fire.csv")), *options.split(), "--bootstrap", "100"]
    assert run([*command, "--json", "--save", "fit.json"]) == 0
    out, err = capsys.readouterr()
    document = json.loads(out)
    assert_allclose(document["params"]["rho[Building,Contents]"], 0.761454, atol=1e-6)
    assert_allclose(document["godambe"]["std_errors"]["rho[Building,Contents]"], 0.00972, atol=1e-5)
    assert not err  # The file is clean, and its columns are named.
    assert run(command) == 0
    assert "Bootstrap interval" in capsys.readouterr().out
    assert run(["risk", "fit.json", "--scenarios", "20000", "--json"]) == 0
    assert abs(json.loads(capsys.readouterr().out)["mean"] - 614.07) < 2.5
    assert (
        run(
            [
                "compare",
                str(real_data("danish_fire.csv")),
                "--copulas",
                "independence,gaussian",
                "--json",
            ]
        )
        == 0
    )
    assert list(json.loads(capsys.readouterr().out)["ranking"]) == ["gaussian", "independence"]


@pytest.mark.manual
def test_the_demo_goes_from_a_ledger_to_a_report_offline(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(datasets, "_places", list)
    monkeypatch.setattr(datasets, "_download", lambda _: pytest.fail("the demo used the network"))
    assert run(["demo"]) == 0
    out = capsys.readouterr().out
    for words in ("simulated ledger", "not yet in", "burning_cost", "limits for the true VaR"):
        assert words in out
    page = (tmp_path / "cbjax-demo.html").read_text(encoding="utf-8")
    assert "90% range" in page
    assert "net of 1,800 xs 200" in page
    assert "Small claims" not in page
    assert "historical simulation" in page


def test_simulate_writes_what_the_library_draws_and_names_stay_text(tmp_path):
    result = cb.fit(trio_claims().set_axis(["=1+1", "a,b", "Brænd"], axis=1))
    result.save("fit.json")
    expected = result.simulate(40_000, key=4)
    for name in ("out.csv", "out.parquet"):
        assert (
            run(["simulate", "fit.json", "--periods", "40000", "--seed", "4", "--out", name]) == 0
        )
    assert pd.read_parquet("out.parquet").equals(expected)
    assert (tmp_path / "out.csv").read_text("utf-8-sig").startswith('\'=1+1,"a,b",Brænd\n')
    with pytest.warns(cb.CbjaxWarning, match="no dates"):
        pd.testing.assert_frame_equal(cb.read_claims("out.csv"), expected)


def stop_when(ready, arguments, how):
    # Run in the background, this process ignores Ctrl-C, and its child would too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen([sys.executable, "-m", "cbjax", *arguments], stderr=subprocess.PIPE)
    try:
        while not ready():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        process.send_signal(how)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
    finally:
        process.kill()
    return process.returncode


def test_an_interrupted_simulation_leaves_no_trace(tmp_path):
    trio_fit().save("fit.json")
    assert run(["simulate", "fit.json", "--periods", "50", "--out", "out.csv"]) == 0
    earlier = (tmp_path / "out.csv").read_text()
    arguments = ["simulate", "fit.json", "--periods", "2000000000", "--out", "out.csv"]
    assert (
        stop_when(
            lambda: any(p.stat().st_size for p in tmp_path.glob(".*.partial")),
            arguments,
            signal.SIGINT,
        )
        == 130
    )
    assert {path.name for path in tmp_path.iterdir()} == {"fit.json", "out.csv"}
    assert (tmp_path / "out.csv").read_text() == earlier


def test_a_killed_bootstrap_resumes_to_the_same_result(tmp_path):
    claims, path = trio_claims()[["A"]], tmp_path / "run"
    claims.to_parquet("claims.parquet")
    arguments = ["fit", "claims.parquet", "--bootstrap", "10000000", "--checkpoint", "run"]
    stop_when(lambda: path.exists() and path.stat().st_size > 1000, arguments, signal.SIGKILL)
    result, count = cb.fit(claims), path.stat().st_size // 40 + 50
    assert np.array_equal(
        result.bootstrap(count, checkpoint=path).replicas, result.bootstrap(count).replicas
    )


@pytest.mark.parametrize(
    "command",
    [
        "fit absent.csv",
        "fit bad.csv",
        "fit bad.csv --save bad.csv",
        "risk bad.csv",
        "fit bad.csv --start soon",
        "simulate absent.json --periods 5 --out x.csv",
    ],
)
def test_bad_input_gives_one_message_and_status_2(tmp_path, capsys, command):
    (tmp_path / "bad.csv").write_text("date,a\n2020-01-01,-5\n")
    assert run(command.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), err[:13]) == ("", 1, "cbjax: error:")


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cbjax", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not {"jax", "pandas"} & imported


def test_info_lists_versions_and_devices(capsys):
    assert run(["info", "--json"]) == 0
    assert {"cbjax", "jax", "devices"} <= set(json.loads(capsys.readouterr().out))


def test_the_compilation_cache_is_optional(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda _: tmp_path / "file")
    cache.use_compilation_cache()
    assert os.environ == {}
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda _: tmp_path)
    cache.use_compilation_cache()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(tmp_path / "compiled")


def printed(capsys, command):
    assert run([*shlex.split(command), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_damaged_cache_entry_heals(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"  # However quick the machine
    # On some processors, older jaxlibs log a false alarm whenever they load any sound entry.
    environment["TF_CPP_MIN_LOG_LEVEL"] = "3"
    trio_fit().save("fit.json")
    command = [sys.executable, "-m", "cbjax", "simulate", "fit.json", "--periods", "5", "--out"]
    subprocess.run([*command, "a.csv"], env=environment, check=True)
    entry = max(tmp_path.rglob("*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    done = subprocess.run([*command, "b.csv"], env=environment, check=True, capture_output=True)
    assert not done.stderr
    assert entry.stat().st_size > 1000


def test_covariates_exposure_and_limits_come_from_the_claims_file(capsys):
    table = trio_claims()[["A"]].clip(upper=6.0)
    table = table.assign(
        cap=6.0, cover=np.resize([1, 0.5], 4018), zone=np.resize(list("xyz"), 4018)
    )
    table.to_csv("policies.csv", index=False)
    model = "--occurrence zone --exposure cover --limits cap --floors 0.01"
    found = printed(capsys, f"fit policies.csv --no-date {model} --save fit.json")
    options = {"occurrence": "zone", "exposure": "cover", "limits": 6.0, "floors": 0.01}
    fit = cb.fit(table[["A"]], covariates=table, **options)
    assert_allclose(pd.Series(found["params"]), fit.params, rtol=1e-6)
    found = printed(capsys, "risk fit.json --rows policies.csv --exposure cover --scenarios 2000")
    expected = fit.predict(table, exposure=table["cover"]).mean["A"].sum()
    assert abs(found["mean"] - expected) < 3.5 * found["mean_error"]


@pytest.mark.usefixtures("fast_batches")
def test_backtest_and_price(capsys):
    dated(trio_claims()).to_csv("claims.csv")
    found, test = printed(capsys, "backtest claims.csv"), cb.backtest(dated(trio_claims()))
    assert_allclose([found["outside"], found["score"]], [test.outside, test.score])
    trio_fit().save("fit.json")
    found = printed(capsys, "price fit.json --layer 30xs20,reinstatements=2 --horizon 30")
    expected = trio_fit().price(cb.Layer(20, 30, 2), 30)
    assert found["layers"] == expected.drop(columns="burning_cost").to_dict("index")


@pytest.mark.usefixtures("fast_batches")
def test_from_a_ledger_to_a_validators_report(tmp_path, capsys):
    ledger = (
        dated(trio_claims()).rename_axis("date").reset_index().melt("date", None, "line", "paid")
    )
    ledger[ledger["paid"] > 0].to_csv("ledger.csv", index=False)
    assert run(["fit", "ledger.csv", "--auto", "--report", "out.html"]) == 0
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    parts = ["value at risk", "passed its backtest", "The model<", "Why it was", "still misfits"]
    assert sorted(parts, key=page.index) == parts
    assert "passed its backtest" in capsys.readouterr().out
