"""Outside year-loss tables, and joins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("error::cbjax.CbjaxWarning")
STORMS = pd.DataFrame(
    {
        "Year": [4, 1, 1, 1],
        "Peril": ["Wind", "Wind", "Flood", "Wind"],
        "Day": [9, 30, 30, 2],
        "Loss": [1500.5, 40, 25, 30],
        "P": [0.1, 0.3, 0.3, 0.3],
    }
)


def heavy(name, count, seed, share=1.0, weighted=False):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"Year": np.arange(count), "Loss": rng.pareto(3, count)})
    table = table.assign(w=rng.uniform(0.2, 1.8, count))[rng.random(count) < share]
    return cb.Scenarios(table, count, weight="w" if weighted else None, name=name)


def test_years_without_a_row_count_and_take_the_weight_that_is_left():
    years = cb.Scenarios(STORMS, 5, risk="peril", date="Day", weight="P")
    assert years.totals.to_dict("list") == {
        "Flood": [25, 0, 0, 0, 0],
        "Wind": [70, 0, 0, 1500.5, 0],
    }
    assert_allclose(years.weights, [0.3, 0.2, 0.2, 0.1, 0.2])
    assert years.claims["date"].tolist() == [2, 30, 30, 9]
    layers = [cb.Layer(35, 100), cb.Layer(35, 100, per="period"), cb.Layer(35, 100, per="horizon")]
    with pytest.warns(cb.CbjaxWarning, match="Hardly any"):
        prices = years.price(layers)
    assert_allclose(prices["expected_loss"], 10 + 0.3 * np.array([5, 30, 60]))


@pytest.mark.parametrize("form", ["csv", "european", "xlsx", "parquet"])
def test_a_file_reads_as_its_frame_does(form, tmp_path):
    path = tmp_path / f"storms.{form}"
    frame = STORMS.assign(Day=["2025-01-09", "2025-01-30", "2025-01-30", "2025-01-02"])
    writers = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}
    if form == "european":
        frame.to_csv(path, sep=";", decimal=",", encoding="utf-16", index=False)
    else:
        writers[form](path, index=False)
    found, expected = (
        cb.Scenarios(x, 5, risk="Peril", date="Day", weight="P") for x in (path, frame)
    )
    pd.testing.assert_frame_equal(found.claims, expected.claims)
    assert found.claims["date"].dt.day.tolist() == [2, 30, 30, 9]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"count": None}, "with count="),
        ({}, {"count": 3}, "years that span 4, but count=3"),
        ({"Year": [1, 2, 3, 4]}, {"count": 3}, "rows for 4 years"),
        ({"Year": ["4", "1", "1", "Total"]}, {}, "holds 'Total'"),
        ({"Year": [4, 1, 1, None]}, {}, "'Year' is blank in row 3"),
        ({"Loss": [1, -2, 3, 4]}, {}, "holds '-2' in row 1"),
        ({"Loss": [1, "n.a", 3, 4]}, {}, "a loss of 0 or more"),
        ({"Peril": ["Wind", None, "Wind", "Wind"]}, {"risk": "Peril"}, "'Peril' is blank"),
        ({"P": [0.1, 0.3, 0.2, 0.3]}, {"weight": "P"}, "another weight"),
        ({"P": 2.0}, {"weight": "P"}, "add up to 4, so they are no probabilities"),
        ({}, {"amount": "Gross"}, "amount names 'Gross'"),
        ({"amount": 1.0}, {}, "with amount="),
        ({}, {"weight": "Loss"}, "two roles"),
        ({}, {"sep": ";"}, "sep is no option for a DataFrame"),
        ({}, {"date": ["Year", "Day"]}, "takes one column"),
        ({"Day": 0.25}, {"date": "Day"}, "fractions of a year"),
        ({"Day": [1, 2, -3, 4]}, {"date": "Day"}, "holds '-3'"),
        ({"P": 0}, {"weight": "P"}, "Every weight"),
    ],
)
def test_a_table_that_could_mislead_is_refused(changes, options, message):
    with pytest.raises(cb.DataError, match=message):
        cb.Scenarios(STORMS.assign(**changes), **{"count": 5} | options)


def test_weights_that_go_unused_are_pointed_out():
    with pytest.warns(cb.CbjaxWarning, match="weight='Weight'"):
        cb.Scenarios(STORMS.rename(columns={"P": "Weight"}), 5)


def test_a_peril_that_sums_the_others_is_refused_whatever_its_name():
    storms = pd.concat([STORMS, STORMS.assign(Year=STORMS["Year"] + 4)])
    sums = storms.groupby("Year", as_index=False)["Loss"].sum().assign(Peril="Book")
    with pytest.raises(cb.DataError, match="'Book' are the sum"):
        cb.Scenarios(pd.concat([storms, sums]), 8, risk="Peril")


def test_a_count_or_weights_that_are_likely_slips_are_pointed_out():
    table = pd.DataFrame({0: range(1, 101), 1: 5.0, 2: 1e-5})
    with pytest.warns(cb.CbjaxWarning, match="none is in the rest of the 1,000"):
        cb.Scenarios(table, 1000, 0, 1)
    with pytest.warns(cb.CbjaxWarning, match="others take 99.9%"):
        cb.Scenarios(table, 110, 0, 1, weight=2)


def test_whole_weights_act_as_repeated_years():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"Year": range(900), "Loss": rng.pareto(2, 900), "n": rng.integers(1, 5, 900)}
    )
    repeated = table.loc[table.index.repeat(table["n"])]
    sets = cb.Scenarios(table, weight="n"), cb.Scenarios(repeated.assign(Year=range(len(repeated))))
    question = {"net_of": cb.Layer(1, 3, 1), "loading": cb.Loading(hazard=1.5)}
    first, second = (years.risk([0.5, 0.95], **question) for years in sets)
    for name in ("mean", "var", "es", "allocation", "standalone", "programme"):
        assert_allclose(getattr(first, name), getattr(second, name), err_msg=name)
    assert_allclose(first.exceedance([3, 20]), second.exceedance([3, 20]))


@pytest.mark.parametrize("correlation", [-0.5, 0.25, 0.9])
@pytest.mark.parametrize(("count", "share"), [(6000, 1.0), (2000, 0.7)])
def test_a_join_keeps_each_set_and_has_the_rank_correlation(correlation, count, share):
    lines, storms = heavy("Fire", 6000, 0), heavy("Wind", count, 1, share)
    totals = lines.join(storms, correlation).totals
    assert totals["Fire"].equals(lines.totals["Fire"])
    assert_allclose(np.sort(totals["Wind"]), np.sort(storms.totals["Wind"]).repeat(6000 // count))
    assert_allclose(stats.spearmanr(totals).statistic, correlation, atol=0.001)


def test_a_join_keeps_unequal_counts_and_weights(tmp_path):
    sets = {"Fire": heavy("Fire", 3001, 0, weighted=True), "Wind": heavy("Wind", 2003, 1)}
    sets["Fire"].join(sets["Wind"], 0.3).save(tmp_path / "both.parquet")
    both = cb.load(tmp_path / "both.parquet")
    for name, years in sets.items():
        assert_allclose(both.risk(0.99).standalone.loc[name], years.risk(0.99).standalone.loc[name])
        prices = (each.price(cb.Layer(1, 2, risks=name)) for each in (both, years))
        assert_allclose(
            *(table[["expected_loss", "std", "p_attach"]] for table in prices), rtol=1e-3
        )
    with pytest.raises(cb.DataError, match="share their years and not their dates"):
        both.price(cb.Layer(1, 2, per="period"))


def test_repeated_years_add_no_precision():
    storms, layer = heavy("Wind", 2003, 1), cb.Layer(0.2, 2, risks="Wind")
    both = heavy("Fire", 30_000, 0).join(storms)
    assert_allclose(*(each.price(layer)["mc_error"] for each in (both, storms)), rtol=0.02)


def test_joins_that_cannot_be_made():
    years = heavy("Fire", 500, 0)
    with pytest.raises(cb.DataError, match="Both sets have the risk 'Fire'"):
        years.join(years)
    with pytest.raises(cb.DataError, match="from -1 to 1"):
        years.join(heavy("Wind", 500, 1), 25)
    with pytest.warns(cb.CbjaxWarning, match="only 100 years"):
        years.join(heavy("Wind", 100, 1))
    with pytest.warns(cb.CbjaxWarning, match="tie too often"):
        years.join(heavy("Wind", 500, 1, share=0.1), 0.9)
