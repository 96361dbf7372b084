import json

import numpy as np
import pandas as pd
import pytest
from ledgers import simulated_frame
from numpy.testing import assert_allclose
from support import ledger_fit

import cbjax as cb
from cbjax.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
SPAN = ["--start", "2010-01-01", "--end", "2015-06-23"]


def test_from_a_ledger_to_a_price_and_a_year_loss_table(tmp_path, monkeypatch, capsys):
    def printed(*arguments):
        assert run([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    simulated_frame(0).replace({"risk": {"A": "=A"}}).to_csv("ledger.csv", index=False)
    assert run(["fit", "ledger.csv", "--large-from", "10"]) == 2
    assert "Fit with --per-claim" in capsys.readouterr().err
    flags = ["--per-claim", "--large-from", "10", "--save", "fit.json", *SPAN]
    fitted = printed("fit", "ledger.csv", *flags)
    assert_allclose(list(fitted["params"].values()), ledger_fit().params, rtol=1e-6)

    horizon = ["fit.json", "--horizon", "60", "--scenarios", "3000"]
    flags = ["--layer", "10xs15,rate=1+0.5,share=0.6,deductible=4", "--layer", "40xs25"]
    layers = [cb.Layer(15, 10, None, [1, 0.5], share=0.6, aggregate_deductible=4), cb.Layer(25, 40)]
    prices = pd.DataFrame(
        printed("price", *horizon, *flags, "--claims", "ledger.csv", *SPAN)["layers"]
    )
    assert_allclose(prices.T, ledger_fit().price(layers, 60, 3000), rtol=1e-5)
    assert "--claims" in " ".join(printed("price", *horizon, *flags)["notes"])

    flags = ["--periods", "60", "--scenarios", "3000", "--small", "--out", "years.csv"]
    assert run(["simulate", "fit.json", *flags]) == 0
    written, right = pd.read_csv("years.csv"), ledger_fit().simulate_claims(60, 3000, small=True)
    assert list(written) == list(right)
    assert set(written["risk"]) == {"'=A", "B"}
    assert (pd.to_datetime(written["date"]) == right["date"]).all()
    assert np.allclose(written["amount"], right["amount"], rtol=1e-5)
