"""`fit.scenarios` holds the scenarios of `fit.risk`, in memory and in a file."""

from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose
from support import ledger_fit, trio_claims, trio_fit, with_model

import cbjax as cb
from cbjax.scenarios import budget, simulator
from cbjax.years import parquet

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
INF = float("inf")
QUOTA = cb.Layer(0, INF, share=0.5)
FIXTURE = Path(__file__).parents[1] / "fixtures" / "scenarios-v1.parquet"


@cache
def levy_fit():
    events = trio_claims(rows=600)
    return cb.levy.fit(events[events.sum(axis=1) > 0], 600)


def assert_same(found, expected):
    for name in ("totals", "largest", "var_error", "allocation", "standalone", "programme"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("above", [None, 12])
@pytest.mark.parametrize("fitted", [trio_fit, ledger_fit, levy_fit])
def test_kept_scenarios_answer_as_the_fit_does(fitted, above, tmp_path):
    fit = fitted()
    years = fit.scenarios(2000, key=3, horizon=30, above=above)
    years.save(tmp_path / "years.parquet")
    loaded = cb.load(tmp_path / "years.parquet")
    pd.testing.assert_frame_equal(loaded.claims, years.claims, check_dtype=False)
    rows = pd.read_parquet(tmp_path / "years.parquet")
    assert rows["amount"].equals(years.claims["amount"])
    assert_allclose(years.weights, 1 / 2000)
    on_sums = cb.Layer(12, 9, 1, per=None if fitted is levy_fit else "period")
    question = {"net_of": [cb.Layer(12, 6, 1), on_sums, [QUOTA]], "loading": cb.Loading(std=0.2)}
    expected = fit.risk(30, 2000, key=3, **question)
    assert_allclose(years.totals.sum(axis=1), expected.gross)
    assert_same(years.risk(**question), expected)
    assert_same(loaded.risk(**question), expected)
    assert_same(
        years.risk(limit=20, net_of=QUOTA), fit.risk(30, 2000, key=3, limit=20, net_of=QUOTA)
    )
    prices = years.price([cb.Layer(13, 20), on_sums])
    pd.testing.assert_frame_equal(prices, fit.price([cb.Layer(13, 20), on_sums], 30, 2000, 3))


def test_a_ledgers_claims_are_those_of_simulate_claims():
    expected = ledger_fit().simulate_claims(30, 2000)
    pd.testing.assert_frame_equal(ledger_fit().scenarios(2000, horizon=30).claims, expected)
    high = ledger_fit().scenarios(2000, horizon=30, above=12).claims
    assert high["amount"].tolist() == expected["amount"][expected["amount"] > 12].tolist()


@pytest.mark.parametrize("fitted", [trio_fit, ledger_fit])
def test_what_does_not_fit_is_kept_as_totals_and_refused_as_layers(fitted, monkeypatch):
    whole = fitted().scenarios(2000, horizon=30)
    monkeypatch.setattr(budget, "USUAL_AMOUNTS", 3000)
    years = fitted().scenarios(2000, horizon=30)
    above = years.above.max()
    assert 2000 < len(years.claims) < 3600
    assert_allclose(years.totals, whole.totals)
    assert_same(*(each.risk(net_of=cb.Layer(above, 9, 1)) for each in (years, whole)))
    for question in ({"net_of": cb.Layer(above - 1, 9)}, {"deductible": above - 1}):
        with pytest.raises(cb.DataError, match=f"above={above - 1:g}"):
            years.risk(**question)
    # With unequal shares, an amount that was not kept may have become the largest.
    uneven = cb.Layer(0, INF, share=0.9, risks="A")
    found, expected = (each.risk(net_of=uneven).largest for each in (years, whole))
    assert_allclose(found, np.where(expected >= above, expected, np.nan))


def test_a_scenario_that_lacks_room_is_drawn_again(monkeypatch):
    question = {"net_of": [cb.Layer(10, 6, 1), [cb.Layer(11, 9, per="period")]]}
    expected = ledger_fit().risk(30, 2000, **question)
    monkeypatch.setattr(simulator.Plan, "of", lambda *_: simulator.Plan(30, 6, 12))
    assert_same(ledger_fit().risk(30, 2000, **question), expected)


def test_a_question_compiles_and_simulates_nothing(monkeypatch):
    years = ledger_fit().scenarios(2000, horizon=30, uncertainty=True)
    monkeypatch.setattr(simulator, "map_indices", None)
    with jax.no_tracing():
        years.risk(net_of=cb.Layer(11, 20)).conf_int()
        assert "lower" in years.price(cb.Layer(13, 20, per="period"))
        years.compare({"low": cb.Layer(12, 20), "quota": QUOTA}, loading=cb.Loading(mean=0.1))


def test_limits_come_with_the_scenarios_and_never_rise_with_more_cover(tmp_path):
    settings = {"horizon": 30, "scenarios": 2000, "uncertainty": True}
    ledger_fit().scenarios(**settings).save(tmp_path / "years.parquet")
    years = cb.load(tmp_path / "years.parquet")
    tower = [cb.Layer(1e6, 1), cb.Layer(60, 100, 1), cb.Layer(20, 40, 0), cb.Layer(12, 8, 1)]
    limits = np.array([years.risk(net_of=tower[:k]).conf_int() for k in range(5)])
    assert_allclose(limits[1], limits[0])
    assert (np.diff(limits, axis=0) <= 1e-9).all()
    assert (limits[-1] < limits[0]).all()
    assert_allclose(ledger_fit().risk(net_of=tower, **settings).conf_int(), limits[-1])


@pytest.mark.parametrize("per", [None, "period", "horizon"])
def test_a_risk_that_is_wholly_ceded_has_no_share(per):
    layer = cb.Layer(0, 1e9 if per else INF, risks="B", per=per)
    risk = trio_fit().risk(30, 2000, 0.99, net_of=layer)
    others = trio_fit().scenarios(2000, horizon=30).totals.assign(B=0.0)
    worst = others.loc[others.sum(axis=1).nlargest(20).index]
    assert_allclose(risk.allocation[0.99], worst.mean(), atol=1e-9)


@pytest.mark.parametrize(("fitted", "per"), [(trio_fit, "horizon"), (ledger_fit, "period")])
def test_a_quota_share_cuts_the_occurrences_wherever_it_stands(fitted, per):
    net = fitted().risk(30, 2000, net_of=[[cb.Layer(1e6, 1, per=per)], [QUOTA]])
    assert_allclose(net.exceedance(100), fitted().risk(30, 2000).exceedance(100) / 2)


def test_an_unlimited_layer_leaves_no_rounding_of_a_huge_claim():
    fit = with_model(trio_fit(), severity=cb.LogNormal(np.zeros(3), np.full(3, 5.0)))
    single, double = (
        fit.risk(30, 2000, net_of=cb.Layer(1, INF), dtype=each) for each in ("float32", "float64")
    )
    assert double.gross.max() > 1e8
    assert_allclose(single.totals, double.totals, rtol=0.01)


def test_a_table_and_outside_storms_share_one_figure():
    rng = np.random.default_rng(0)
    storms = pd.DataFrame({"Year": rng.integers(1, 501, 800), "Loss": 20 * rng.pareto(2, 800)})
    lines, storms = trio_fit().scenarios(2000, horizon=30, above=8), cb.Scenarios(storms, 500)
    both, layer = lines.join(storms, 0.25), cb.Layer(10, 30)
    apart = sum(each.price(layer)["expected_loss"].iloc[0] for each in (lines, storms))
    assert_allclose(both.price(layer)["expected_loss"], apart)
    risk = both.risk(net_of=cb.Layer(1, 50, risks="Loss"))
    assert list(risk.allocation.index) == ["A", "B", "C", "Loss"]
    assert_allclose(risk.allocation.sum(), risk.es)


def test_the_first_format_opens():
    years = cb.load(FIXTURE)
    expected = [76.647186, 2.761548, 163.35391, 115.183396, 133.474204, 1045]
    risk = years.risk(0.9, net_of=[cb.Layer(12, 20, 1), [cb.Layer(30, 9, per="period")]])
    found = [risk.mean, risk.mean_error, *risk.es, *risk.conf_int().iloc[0], len(years.claims)]
    assert_allclose(found, expected, atol=1e-6)


def test_a_file_that_is_not_as_it_was_saved_is_refused(tmp_path, monkeypatch):
    path, content = tmp_path / "years.parquet", FIXTURE.read_bytes()
    pyarrow.parquet.write_table(pyarrow.parquet.read_table(FIXTURE), path)
    damaged = [path.read_bytes(), content[:-100]]
    amounts = pyarrow.parquet.read_metadata(FIXTURE).row_group(0).column(3).dictionary_page_offset
    for place in (amounts + 100, len(content) // 2):
        damaged.append(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
    for each in damaged:
        path.write_bytes(each)
        with pytest.raises(cb.DataError, match=r"damaged|saved no scenarios"):
            cb.load(path)
    pd.DataFrame({"claim": [1.0]}).to_parquet(path)
    with pytest.raises(cb.DataError, match="is not a file of saved scenarios"):
        cb.load(FIXTURE).save(path)
    with pytest.raises(cb.DataError, match=r"Open it with cb\.load"):
        cb.Scenarios(FIXTURE, 200)
    monkeypatch.setattr(parquet, "VERSION", 0)
    with pytest.raises(cb.DataError, match="Upgrade"):
        cb.load(FIXTURE)
