"""Hours clauses on fits to claims, to events and to tables, and the warning of storms."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from storm_ledgers import by_brute_force, storm_ledger
from support import ledger_fit, pair_claims, pair_ledger, trio_fit

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
LAYER = cb.Layer(30, 60, hours=72)


@cache
def events_fit():
    return cb.fit(storm_ledger(0).events(72), tail_prior=True)


@cache
def table_fit():
    return cb.fit(pair_claims())


def burning_cost(totals, layer, horizon):
    sums = by_brute_force(totals.sum(axis=1))
    return (sums - layer.attachment).clip(0, layer.limit).sum() * horizon / len(totals)


@pytest.mark.parametrize(
    ("fitted", "totals", "layer"),
    [
        (ledger_fit, lambda: pair_ledger().totals(), LAYER),
        (table_fit, pair_claims, cb.Layer(8, 9, hours=72)),
    ],
)
def test_a_layer_pays_on_each_scenarios_windows(fitted, totals, layer):
    fit = fitted()
    whole = fit.scenarios(2000, horizon=30)
    listed = (
        fit.simulate_claims(30, 2000, small=True) if fit.large_from is not None else whole.claims
    )
    daily = listed[listed["scenario"] < 100].groupby(["scenario", "date"])["amount"].sum()
    events = [by_brute_force(daily[scenario]) for scenario in range(100)]
    expected = [(x - layer.attachment).clip(0, layer.limit).sum() for x in events]
    thin = fit.scenarios(2000, horizon=30, above=50)
    for risk in (fit.risk(30, 2000, net_of=layer), *(x.risk(net_of=layer) for x in (whole, thin))):
        assert_allclose(risk.recoveries.iloc[:100, 0], expected, atol=1e-9)
    row = fit.price(layer, 30, 2000).iloc[0]
    assert_allclose(row["expected_loss"], risk.recoveries.mean())
    assert_allclose(row["burning_cost"], burning_cost(totals(), layer, 30))
    assert_allclose(thin.compare({"a": layer})["recoveries"], row["expected_loss"])
    assert_allclose(*(x.risk().exceedance(hours=72) for x in (whole, thin)))


def test_saved_scenarios_without_their_quiet_days_name_the_remedy(tmp_path):
    ledger_fit().scenarios(2000, horizon=30, above=50).save(tmp_path / "years.parquet")
    with pytest.raises(cb.DataError, match="above=0"):
        cb.load(tmp_path / "years.parquet").price(LAYER)


def test_a_fit_to_events_takes_each_day_as_one(tmp_path):
    fit = events_fit()
    claims = fit.simulate_claims(scenarios=2000, small=True)
    sums = claims.groupby(["scenario", "date"])["amount"].sum()
    fit.save(tmp_path / "fit.json")
    for each in (cb.load(tmp_path / "fit.json"), fit):
        table = each.price([LAYER, cb.Layer(30, 60)], scenarios=2000)
        assert_allclose(table["expected_loss"], (sums - 30).clip(0, 60).sum() / 2000)
    assert_allclose(table["burning_cost"], burning_cost(storm_ledger(0).totals(), LAYER, 365))
    risk = fit.risk(scenarios=2000)
    assert_allclose(risk.largest, sums.groupby("scenario").max())
    assert risk.occurrence == "event of 72 hours"
    pd.testing.assert_frame_equal(risk.exceedance(), risk.exceedance(hours=72))
    assert not any("ledger.events" in note for note in risk.notes)


def test_the_plot_has_each_years_largest_observed_event():
    ax = cb.plots.exceedance(events_fit().risk(scenarios=2000))
    sums = storm_ledger(0).events(72).totals().sum(axis=1)
    expected = sums.groupby(sums.index.year).max().iloc[:29]  # The last year is not whole.
    assert_allclose(ax.lines[-1].get_ydata(), np.sort(expected)[::-1])
    assert "largest event of 72 hours" in ax.lines[-1].get_label()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: events_fit().price(cb.Layer(30, 60, per="claim")), "only each event's sums"),
        (lambda: events_fit().price(cb.Layer(30, 60, hours=168)), "each event of 72 hours"),
        (lambda: events_fit().risk(30, 2000).exceedance(hours=24), "each event of 72 hours"),
        (lambda: events_fit().log_prob(storm_ledger(0)), "made as the fitted one"),
        (lambda: cb.explain(events_fit(), ledger_fit()), "different things"),
        (lambda: table_fit().price(cb.Layer(3, 6, hours=60)), "multiple of 24"),
        (lambda: trio_fit().price(LAYER), "each loss's day"),
        (lambda: ledger_fit().risk(net_of=[[LAYER], [cb.Layer(20, 9)]]), "Reverse their order"),
        (lambda: pickle.loads(pickle.dumps(table_fit().risk(30, 2000))).exceedance(2, 72), "again"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cb.DataError, match=message):
        call()


def test_storms_are_named_and_the_warning_is_saved(tmp_path):
    fit = cb.fit(storm_ledger(0), tail_prior=True)
    fit.save(tmp_path / "fit.json")
    loaded = [cb.load(tmp_path / "fit.json", *given) for given in ([], [storm_ledger(0)])]
    for each in (fit, *loaded):
        for notes in (each.risk(30, 2000).notes, each.price(LAYER, 30, 2000).attrs["notes"]):
            assert sum("ledger.events" in note for note in notes) == 1
    assert not any("ledger.events" in note for note in ledger_fit().risk(30, 2000).notes)


def test_the_command_line_fits_events_and_prices_hours(command):
    storm_ledger(0).claims.to_csv("claims.csv", index=False)
    span = f"--start 1990 --end {storm_ledger(0).totals().index[-1]:%Y-%m-%d}"
    found = command(f"fit claims.csv {span} --events 72 --tail-prior --save fit.json --json")
    assert_allclose(
        pd.Series(found["params"])[events_fit().params.index],
        events_fit().params,
        rtol=1e-4,
        atol=1e-6,
    )
    command("simulate fit.json --scenarios 2000 --out years.parquet")
    found = command("risk years.parquet --net-of 60xs30,hours=72 --hours 72 --json")
    assert found["occurrence"] == "event of 72 hours"
    assert_allclose(found["mean"], events_fit().risk(scenarios=2000, net_of=LAYER).mean, rtol=0.01)
