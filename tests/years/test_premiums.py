"""Prices, loadings and comparisons on tables that NumPy drew, against published values."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_book import by_numpy, true_price

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("error::cbjax.CbjaxWarning")


def poisson_years(mean, quantile, count, seed=0):
    rng = np.random.default_rng(seed)
    years = np.arange(count).repeat(rng.poisson(mean, count))
    table = pd.DataFrame({"Year": years + 1, "Loss": quantile(rng.random(len(years)))})
    return cb.Scenarios(table, count)


@cache
def sundt():
    return poisson_years(0.5, lambda u: 100 * u ** (-1 / 1.2), 2_000_000)


@cache
def mata(count=400_000, seed=0):
    return poisson_years(10, lambda u: 10 * (u ** (-1 / 3) - 1), count, seed)


@pytest.mark.parametrize(
    ("deductible", "premiums"),
    [(0, [27.8476, 31.9361, 24.9798, 24.5061]), (100, [4.0884, 4.4848, 4.3086, 4.3194])],
)
def test_sundts_premiums(deductible, premiums):
    terms = [(0, 0), (1, 0), (1, 1), (2, 1)]
    layers = [cb.Layer(100, 100, *each, aggregate_deductible=deductible) for each in terms]
    table = sundt().price(layers)
    assert (abs(table["premium"] - premiums) < 4 * table["mc_error"]).all()
    assert (table["mc_error"] < 0.005 * table["premium"]).all()


@pytest.mark.parametrize(
    ("loading", "cost"),
    [
        ({}, 6.6151),
        ({"std": 1}, 6.6151 + 6.5891),
        ({"mean": 0.2, "std": 0.1, "expenses": 0.1}, (1.2 * 6.6151 + 0.65891) / 0.9),
        ({"hazard": 1.2}, 7.7426),
        ({"hazard": 2}, 10.9250),
        ({"wang": 0.3}, 8.5326),
    ],
)
def test_matas_loaded_costs(loading, cost):
    row = mata().price(cb.Layer(10, 10, 1, 0), loading=cb.Loading(**loading)).iloc[0]
    assert abs(row["premium"] - cost) < 4 * row["mc_error"] * cost / 6.6151
    assert_allclose(row["std"], 6.5891, rtol=0.004)


@pytest.mark.parametrize(("risks", "var", "working"), [(1, 1455.75, 34.623), (6, 5261.1, 137.209)])
def test_the_reference_book(risks, var, working):
    prices = [working, true_price(1500, 1500, risks)]
    count = 300_000 // risks
    year, loss = by_numpy(count, risks)
    years = cb.Scenarios(pd.DataFrame({"Year": year, "Loss": loss}), count)
    risk, table = years.risk(0.995), years.price([cb.Layer(50, 50, 2), cb.Layer(1500, 1500)])
    assert abs(risk.var[0.995] - var) < 4 * risk.var_error[0.995]
    assert (abs(table["expected_loss"] - prices) < 4 * table["mc_error"]).all()


def test_the_net_total_has_the_up_front_and_the_reinstatement_premiums():
    losses = pd.DataFrame({"Year": [1, 2, 2, 2, 2], "Loss": [60.0, 100, 100, 100, 100]})
    years = cb.Scenarios(
        pd.concat([losses.assign(Year=losses["Year"] + 3 * k) for k in range(9)]), 27
    )
    risk = years.risk(0.5, net_of=cb.Layer(20, 80, 2, share=0.5, premium=10))
    assert_allclose(risk.premiums.iloc[:3, 0], [15, 30, 10])
    assert_allclose(risk.totals[:3], [60 - 20 + 15, 400 - 120 + 30, 10])
    assert_allclose(risk.capital, risk.var - risk.totals.mean())
    assert_allclose(risk.allocation.sum(), risk.es)
    assert years.risk(0.5, net_of=cb.Layer(20, 80, 2)).premiums is None


def test_a_loaded_net_total_pays_what_price_asks():
    layer, loading = cb.Layer(10, 10, 2, [1.0, 0.5], share=0.6), cb.Loading(wang=0.2, expenses=0.1)
    premium = mata().price(layer, loading=loading)["premium"].iloc[0]
    quoted = cb.Layer(10, 10, 2, [1.0, 0.5], share=0.6, premium=premium)
    loaded = mata().risk(net_of=layer, loading=loading)
    assert_allclose(loaded.totals, mata().risk(net_of=quoted, loading=cb.Loading(std=9)).totals)
    at_cost = mata().risk(net_of=layer, loading=cb.Loading())
    assert_allclose(at_cost.mean, mata().risk().mean)


OFFERS = {
    "none": [],
    "low": [cb.Layer(10, 90, 1)],
    "high": [[cb.Layer(30, 30), cb.Layer(60, 200, 0)], cb.Layer(0, np.inf, share=0.1)],
    "dear": cb.Layer(60, 40, premium=50),
}


def test_a_comparison_has_the_figures_of_risk():
    loading = cb.Loading(std=0.2)
    table = mata().compare(OFFERS, loading=loading, level=0.99, cost_of_capital=0.1)
    assert list(table.index) == list(OFFERS)
    for name, row in table.iterrows():
        risk = mata().risk(0.99, net_of=OFFERS[name], loading=loading)
        figures = [risk.mean, *(each[0.99] for each in (risk.var, risk.es, risk.capital))]
        assert_allclose(row[["mean", "var", "es", "capital"]].astype(float), figures)
        assert_allclose(row["recoveries"], risk.recoveries.sum(axis=1).mean())
        assert_allclose(row["margin"], risk.mean - risk.gross.mean(), atol=1e-9)
        assert_allclose(row["margin"], row["premium"] - row["recoveries"])
        assert_allclose(row["cost"], row["margin"] + 0.1 * row["capital"])
    assert table["efficient"].tolist() == [True, True, True, False]
    assert table["cost_error"].iloc[0] == 0
    names = {text.get_text() for text in cb.plots.programmes(table).texts}
    assert names == set(OFFERS)


@pytest.mark.parametrize("loading", [{"mean": 0.3, "std": 0.2}, {"hazard": 1.3}, {"wang": 0.3}])
def test_the_error_of_a_difference_is_its_spread_across_samples(loading):
    offers = {"low": cb.Layer(10, 30, 1), "high": cb.Layer(25, 50, 1), "none": []}
    settings = {"loading": cb.Loading(**loading), "level": 0.98, "cost_of_capital": 0.1}
    tables = [mata(4000, seed).compare(offers, **settings) for seed in range(100)]
    spread = np.std([(table["cost"] - table["cost"].iloc[0]).iloc[1:] for table in tables], 0)
    stated = np.mean([table["cost_error"].iloc[1:] for table in tables], 0)
    assert_allclose(stated, spread, rtol=0.25)


def test_cover_without_a_premium_is_said_to_be_free():
    with pytest.warns(cb.CbjaxWarning, match="'low', 'high' have no premium"):
        mata(4000).compare(OFFERS, level=0.9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.Loading(std=-1), "std must be a finite number of 0 or more"),
        (lambda: cb.Loading(hazard=0.8), "hazard must be a finite number of 1 or more"),
        (lambda: cb.Loading(expenses=10), "share of the premium"),
        (lambda: cb.Loading(std=0.1, wang=0.2), "one principle"),
        (lambda: cb.Layer(1, 2, premium=-1), "premium must be"),
        (lambda: mata(4000).price(cb.Layer(1, 2), loading=0.2), "must be a cb.Loading"),
        (lambda: mata(4000).compare([[]]), "must map each name"),
        (lambda: mata(4000).compare({"a": []}, cost_of_capital=6), "such as 0.06"),
        (lambda: mata(4000).compare({"a": []}, level=0.999), "too few"),
        (lambda: mata(4000).compare({"a": [cb.Layer(1, 5)] * 2}), "Programme 'a': .* overlap"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cb.DataError, match=message):
        call()
