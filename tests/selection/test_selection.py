import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import dated, fit_of, persistent_claims, trio_claims, trio_fit, trio_model

import cbjax as cb
from cbjax.fits.fit import options_given
from cbjax.selection.candidates import Change
from cbjax.selection.trials import Trial, judge


@pytest.mark.usefixtures("fast_batches")
def test_data_from_the_papers_model_give_that_model_with_levels_that_hardly_move():
    fit = cb.select(dated(trio_claims()))
    assert fit.options == trio_fit().options | {"drift": True}
    assert_allclose(fit.params, trio_fit().params)
    assert list(fit.selection.index[fit.selection["kept"]]) == ["the paper's model", "drift"]
    assert "simpler model stays" in fit.selection.loc["severity: spliced", "reason"]
    assert "weights are 0" in fit.selection.loc["persistence", "reason"]
    assert "times the worst of 11 years" in fit.selection.loc["drift", "reason"]
    ours, truth = (each.risk(scenarios=20_000).var for each in (fit, fit_of(trio_model())))
    assert_allclose(ours, truth, rtol=0.08)


@pytest.mark.usefixtures("fast_batches")
def test_it_finds_memory_keeps_what_is_given_and_saves_its_account(tmp_path):
    claims = dated(persistent_claims())
    fit = cb.select(claims, severity="lognormal", drift=False)
    assert fit.options["persistence"]
    assert not fit.selection.index.str.contains("severity|drift").any()
    assert cb.fit(claims, **fit.options).params.equals(fit.params)
    assert "50 bootstrap replicas" in fit.risk(30, 20_000, bootstrap=50).notes[-1]
    assert fit.risk(30, 20_000, uncertainty=False).drivers is None
    risk = fit.risk(30, 20_000)
    assert set(risk.alternatives.index) <= set(fit.selection.index[~fit.selection["chosen"]])
    assert len(risk.alternatives) == 2
    fit.save(tmp_path / "fit.json")
    loaded = cb.load(tmp_path / "fit.json")
    assert loaded.selection.equals(fit.selection)
    assert options_given(loaded) == {"severity": "lognormal", "drift": False}
    assert loaded.risk(30, 20_000).alternatives.equals(risk.alternatives)
    assert loaded.risk(30, 20_000).conf_int().equals(risk.conf_int())


def trial(loss, passed):
    losses = loss * np.random.default_rng(round(100 * loss)).exponential(size=(40, 2))
    return Trial({}, loss * losses / losses.mean(0), SimpleNamespace(passed=passed))


@pytest.mark.parametrize(
    ("simpler", "new", "is_kept"),
    [
        ([(1.0, True)], (1.03, True), True),
        ([(1.0, True)], (1.03, False), False),
        ([(1.0, True)], (0.97, False), True),
        ([(1.0, False)], (1.03, False), True),
        ([(1.0, True), (0.97, False)], (1.02, False), False),
    ],
)
def test_a_change_that_scores_worse_and_fails_where_a_simpler_model_passed(simpler, new, is_kept):
    change = Change("cure", {}, "The data show a misfit")
    assert judge(change, trial(*new), [trial(*each) for each in simpler])[0] is is_kept


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
@pytest.mark.usefixtures("fast_batches")
def test_a_tail_that_runs_far_past_the_observed_years_is_fitted_from_higher_up():
    rng = np.random.default_rng(0)
    # Two light laws. A tail that starts among the small claims takes the gap for a heavy shape.
    sizes = rng.exponential(np.where(rng.random(4018) < 0.04, 300, 1))
    claims = dated(pd.DataFrame({"A": sizes * (rng.random(4018) < 0.6)}))
    options = {"persistence": False, "drift": False, "severity": "spliced"}
    fit = cb.select(claims, **options)
    assert fit.options["tail_prior"]
    usual = cb.fit(claims, tail_prior=True, **options).risk(scenarios=20_000)
    risk = fit.risk(scenarios=20_000)
    assert risk.var[0.995] < 3 * risk.observed.max() < usual.var[0.995]
    assert fit.selection.loc["higher tails", "kept"]


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
def test_it_says_when_no_candidate_passes():
    growing = trio_claims().mul(np.geomspace(1, 20, 4018), axis=0)
    with pytest.warns(cb.CbjaxWarning, match="No candidate passes"):
        fit = cb.select(
            growing, persistence=False, drift=False, copula="gaussian", severity="lognormal"
        )
    with pytest.warns(cb.CbjaxWarning, match="No candidate passes"):
        fit.risk(30, 2000)


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
def test_a_short_monthly_table_has_windows_and_is_judged_by_the_figure_that_risk_gives():
    """With so few claims, much of that figure is the error of estimation."""
    amounts = np.zeros(48)
    amounts[::2] = np.exp(2 * stats.norm.ppf(np.random.default_rng(0).permutation(24) / 24 + 0.02))
    claims = pd.DataFrame({"A": amounts}, pd.date_range("2020", periods=48, freq="MS"))
    fit = cb.select(claims, drift=False, persistence=False)
    reason = fit.selection.loc[fit.selection["chosen"], "reason"].item()
    ratio = float(re.search(r"about (\S+) times the worst", reason)[1])
    risk = fit.risk(scenarios=10_000)
    assert ratio == pytest.approx(risk.var[0.995] / risk.observed.max(), rel=0.05)
    assert ratio > 5 and any("far beyond the data" in note for note in risk.notes)
    assert not any("limit=" in note for note in fit.risk(scenarios=10_000, limit=50.0).notes)
    with pytest.raises(cb.DataError, match="no window of 30"):
        cb.select(claims, window=30)


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
def test_an_automatic_backtest_tests_what_the_earlier_rows_choose():
    months = pd.date_range("2000", periods=240, freq="MS")
    season = np.exp(0.8 * np.sin(2 * np.pi * months.dayofyear.to_numpy() / 365.25))
    claims = pd.DataFrame({"A": season * np.random.default_rng(0).lognormal(0, 0.3, 240)}, months)
    given = {"window": 1, "drift": False, "persistence": False}
    test = cb.backtest(claims, auto=True, **given)
    options = cb.select(claims.iloc[:120], **given).options
    assert "season" in options["size"] and "season" in test.chosen
    by_hand = cb.backtest(claims, 1, uncertainty=True, **options)
    pd.testing.assert_frame_equal(test.windows, by_hand.windows)
    # Each month is lognormal, and ten years fix its log mean to about 0.06.
    assert_allclose(test.windows["mean"], season[120:] * np.exp(0.3**2 / 2), rtol=0.25)


def test_without_a_complete_period_it_gives_the_plain_model_and_says_so(real_data):
    reading = {"date": "accident", "amount": "paid", "risk": False, "reported": "settled"}
    ledger = cb.read_ledger(real_data("ausinjury_settled.csv"), **reading)
    with pytest.warns(cb.CbjaxWarning, match="No model could be tested"):
        fit = cb.select(ledger)
    assert fit.params.equals(cb.fit(ledger, tail_prior=True).params)
    assert "No model could be tested" in fit.summary()
