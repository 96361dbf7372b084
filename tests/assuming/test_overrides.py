"""`Fit.assume`, and exposure by year."""

import re

import numpy as np
import pandas as pd
import pytest
from ledgers import THRESHOLD
from numpy.testing import assert_allclose
from reference_book import true_fit, true_price
from support import ledger_fit, pair_claims, pair_ledger, trio_claims, trio_fit

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
FITS = [trio_fit, ledger_fit]


def test_an_override_moves_its_own_parameter_alone():
    fit = trio_fit()
    plan = fit.assume({"sigma[B]": 1.0, "rho[C, A]": 0.1})
    expected = fit.params
    expected[["sigma[B]", "rho[A,C]"]] = 1.0, 0.1
    assert_allclose(plan.params, expected, rtol=1e-12)
    assert fit.params["sigma[B]"] != 1
    assert fit.assumptions.empty
    p, mu = (plan.params[f"{name}[B]"] for name in ("p", "mu"))
    assert_allclose(plan.predict(1).mean["B"], p * np.exp(mu + 0.5))
    assert_allclose(plan.assumptions["fitted"], fit.params[["sigma[B]", "rho[A,C]"]])


@pytest.mark.parametrize(("fitted", "label"), [(trio_fit, "mu[B]"), (ledger_fit, "tail_shape[A]")])
def test_an_assumed_parameter_has_no_error_and_the_others_keep_theirs(fitted, label):
    fit = fitted()
    plan = fit.assume({label: fit.params[label] + 0.01})
    expected = fit.godambe().std_errors
    expected[label] = 0
    assert_allclose(plan.godambe().std_errors, expected, rtol=1e-9)
    drivers = plan.risk(30, 8000, uncertainty=True).drivers
    assert drivers.get(label, 0) == 0 < drivers.max()


def test_replicas_hold_an_assumed_parameter():
    plain, held = (x.bootstrap(20).replicas for x in (trio_fit(), trio_fit().assume({"p[A]": 0.5})))
    assert_allclose(held, plain.assign(**{"p[A]": 0.5}))


def test_the_data_may_reject_an_assumption():
    lower, upper = trio_fit().godambe().conf_int().loc["mu[A]", ["lower", "upper"]]
    assert not trio_fit().assume({"mu[A]": 0.99 * upper + 0.01 * lower}).notes
    with pytest.warns(cb.CbjaxWarning, match=r"reject the assumption that mu\[A\]"):
        plan = trio_fit().assume({"mu[A]": upper + 0.01})
    assert plan.assumptions["rejected"].all()
    assert "reject" in plan.summary()
    assert any("reject" in note for note in plan.risk(5, 2000).notes)


def test_the_nearest_valid_correlations_are_accepted():
    with pytest.raises(cb.DataError, match="no valid matrix") as caught:
        trio_fit().assume({"rho[A,B]": 0.95, "rho[A,C]": -0.6})
    nearest = {k: float(v) for k, v in re.findall(r"(rho\S+) = (-?\d\.\d+)", str(caught.value))}
    assert list(nearest) == ["rho[A,B]", "rho[A,C]"]
    assert 0 < np.linalg.eigvalsh(trio_fit().assume(nearest).correlation)[0] < 0.01


def test_growth_and_inflation_match_the_closed_form():
    plan = true_fit(1).assume(growth=1.5, inflation=0.25)
    row = plan.price(cb.Layer(50, 50), scenarios=50_000).iloc[0]
    assert abs(row["expected_loss"] - 1.5 * 1.25 * true_price(40, 40, 1)) < 4 * row["mc_error"]
    assert_allclose(plan.predict(365).mean.sum().sum(), 1.5 * 1.25 * 20 * 24, rtol=1e-4)
    assert plan.simulate_claims(scenarios=50)["amount"].min() >= 12.5


@pytest.mark.parametrize("fitted", FITS)
def test_growth_and_inflation_scale_each_risks_mean(fitted):
    fit = fitted()
    plan = fit.assume(growth={"A": 1.5, "B": 0.5}).assume(inflation={"B": 0.1})
    expected = fit.predict(30).mean.sum()
    expected[["A", "B"]] *= [1.5, 0.55]
    assert_allclose(plan.predict(30).mean.sum(), expected, rtol=1e-9)
    totals = plan.scenarios(20_000, horizon=30).totals
    assert (abs(totals.mean() - expected) < 4 * totals.sem()).all()


@pytest.mark.parametrize("fitted", FITS)
def test_inflation_is_a_change_of_unit_under_fixed_terms(fitted):
    fit = fitted()

    def totals(model, unit):
        terms = {"limit": 60 / unit, "net_of": cb.Layer(24 / unit, 20 / unit, 1)}
        return unit * model.risk(30, 2000, **terms).totals

    plan = fit.assume(inflation=0.2)
    assert_allclose(totals(plan, 1), totals(fit, 1.2), rtol=1e-9)
    assert_allclose(plan.simulate(50), 1.2 * fit.simulate(50))


def test_the_levy_model_takes_assumptions():
    fit = cb.levy.fit(trio_claims().query("A + B + C > 0")[:600], 10.0)
    plain, grown = (x.risk(1.0, 20_000) for x in (fit, fit.assume(growth=2, inflation=0.5)))
    assert abs(grown.mean - 3 * plain.mean) < 4 * np.hypot(grown.mean_error, 3 * plain.mean_error)


@pytest.mark.parametrize(("fitted", "claims"), [(trio_fit, trio_claims), (ledger_fit, pair_ledger)])
def test_a_plan_is_saved_whole(fitted, claims, tmp_path):
    plan = fitted().assume({"rho[A,B]": 0.3}, growth={"A": 1.2}, inflation=0.05)
    plan.save(tmp_path / "plan.json")
    for loaded in (cb.load(tmp_path / "plan.json", *given) for given in ([], [claims()])):
        pd.testing.assert_frame_equal(loaded.assumptions, plan.assumptions)
        assert_allclose(loaded.risk(30, 2000).totals, plan.risk(30, 2000).totals, rtol=1e-12)
    assert_allclose(loaded.godambe().std_errors, plan.godambe().std_errors, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": {"sigma[A]": -1}}, "must be above 0"),
        ({"params": {"p[A]": 1.2}}, "below 1"),
        ({"params": {"rho[A,B]": 1}}, "below 1"),
        ({"params": {"mu[A]": np.nan}}, "finite number"),
        ({"params": {"sigma[a]": 1}}, r"such as .*sigma\[A\]"),
        ({"params": {"rho[A,B]": 0.1, "rho[B,A]": 0.2}}, "two values"),
        ({"params": [1]}, "must map names"),
        ({"growth": -1}, "0 or more"),
        ({"growth": {"Z": 1}}, "Z"),
        ({"inflation": -1}, "above -1"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(cb.DataError, match=message):
        trio_fit().assume(**arguments)


YEARS = np.arange(2015, 2021)
LABELS = {
    "numbers": YEARS,
    "text": YEARS.astype(str),
    "periods": pd.PeriodIndex(YEARS.astype(str), freq="Y"),
    "starts": pd.date_range("2015", periods=6, freq="YS"),
    "ends": pd.date_range("2015", periods=6, freq="YE"),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_an_exposure_by_year_is_that_of_each_of_its_days(labels):
    claims, premium = pair_claims(), pd.Series([1.0, 1.2, 1.5, 1.4, 2.0, 2.5], labels)
    daily = pd.Series(premium.to_numpy()[claims.index.year - 2015], claims.index)
    fit = cb.fit(claims, exposure=premium)
    assert_allclose(fit.params, cb.fit(claims, exposure=daily).params, rtol=1e-12)
    dates = pd.date_range(claims.index[-1], periods=401)[1:]
    ahead = pd.Series(premium.to_numpy()[dates.year - 2015], dates)
    expected = fit.predict(dates, exposure=ahead).mean
    assert_allclose(fit.predict(400, exposure=premium).mean, expected)
    with pytest.raises(cb.DataError, match="has no value for 2021-01-01"):
        fit.predict(900, exposure=premium)


def test_a_ledger_takes_an_exposure_by_quarter_and_by_risk():
    index = pair_ledger().totals().index
    quarters = pd.period_range(index[0], index[-1] + pd.Timedelta(days=99), freq="Q")
    premium = pd.DataFrame({"A": np.linspace(1, 2, len(quarters)), "B": 3.0}, quarters)
    daily = premium.loc[index.to_period("Q")].set_axis(index)
    fit, expected = (
        cb.fit(pair_ledger(), large_from=THRESHOLD, exposure=each) for each in (premium, daily)
    )
    assert_allclose(fit.params, expected.params, rtol=1e-12)


def test_a_plans_assumptions_give_it_again_and_a_loaded_fit_tests_none(tmp_path):
    plan = trio_fit().assume({"mu[A]": 2.0}, growth={"B": 1.3}, inflation=0.1)
    trio_fit().save(tmp_path / "fit.json")
    again = cb.load(tmp_path / "fit.json").assume(plan.assumptions["assumed"])
    assert again.simulate(20).equals(plan.simulate(20))
    assert again.assumptions["rejected"].isna().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trio_fit().assume(growth=0.05), "give 1.05"),
        (lambda: trio_fit().assume(inflation=5), "by 500%"),
        (lambda: ledger_fit().predict(3, exposure=210), "a factor of 210"),
    ],
)
def test_likely_slips_draw_a_warning(call, message):
    with pytest.warns(cb.CbjaxWarning, match=message):
        call()


def test_a_first_exposure_explains_no_change():
    plain, by_premium = cb.fit(pair_claims()), cb.fit(pair_claims(), exposure=200.0)
    steps = cb.explain(plain, by_premium, 0.9, 4000, horizon=30, exposure=200.0)
    assert steps["change"].abs().sum() < 0.05 * steps.attrs["start"]
