import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import dated, ledger_fit, pair_claims, pair_ledger, persistent_claims, trio_claims

import cbjax as cb
from cbjax.validation.backtest import christoffersen, kupiec


@pytest.mark.usefixtures("fast_batches")
def test_later_rows_change_no_earlier_forecast():
    claims = dated(persistent_claims())
    changed = claims.copy()
    changed.iloc[3015:] = 50 * claims.iloc[3015:]
    first, second = (cb.backtest(each, persistence=True).windows for each in (claims, changed))
    forecasts, known = ["mean", "lower", "upper", "var"], first.index <= claims.index[3015]
    assert first.loc[known, forecasts].equals(second.loc[known, forecasts])
    assert (second["mean"] > first["mean"])[~known].all()


@pytest.mark.usefixtures("fast_batches")
def test_the_true_model_passes_with_missing_cells_and_atoms():
    claims = trio_claims().mask(np.random.default_rng(0).random((4018, 3)) < 0.4)
    test = cb.backtest(claims, window=3, scenarios=1000)
    windows = test.windows
    assert test.passed
    assert (windows["observed"] == 0).mean() > 0.2
    assert_allclose(windows["observed"], [claims[k : k + 3].sum().sum() for k in windows.index])
    assert stats.kstest(windows["pit"], "uniform").pvalue > 1e-3
    gaps = windows[["lower", "upper", "var"]].rsub(windows["observed"], axis=0).to_numpy()
    levels = np.array([0.05, 0.95, 0.99])
    assert_allclose(test.score, np.maximum(levels * gaps, (levels - 1) * gaps).mean())
    assert list(test.tests.index) == ["total", "A", "B", "C"]
    assert cb.plots.fan(test).get_ylabel() == "Total over 3 periods"


@pytest.mark.usefixtures("fast_batches")
def test_a_wrong_model_fails_in_plain_words():
    test = cb.backtest(trio_claims().mul(np.geomspace(1, 20, 4018), axis=0))
    assert not test.passed
    assert "forecasts are too low" in test.findings[0]
    assert "too few windows" in cb.backtest(trio_claims(), start=3800).findings[-1]


def test_the_tests_reject_at_their_stated_rate():
    rng = np.random.default_rng(0)
    for test in (lambda hits: kupiec(hits, 0.1), christoffersen):
        p_values = [test(rng.random(count) < 0.1) for count in np.resize(range(150, 160), 3000)]
        assert_allclose(np.mean(np.array(p_values) < 0.05), 0.05, atol=0.015)
    assert christoffersen(np.arange(100) < 10) < 1e-3 < kupiec(np.arange(100) < 10, 0.1)


@pytest.mark.parametrize(
    ("claims", "options", "message"),
    [
        (dated(trio_claims())[::-1], {}, "sort_index"),
        (trio_claims(), {"window": 3000}, "shorter window"),
        (trio_claims(), {"memory": True}, "no option 'memory'"),
        (pd.DataFrame({"A": [0.0] * 60 + list(range(60))}), {}, "more history"),
    ],
)
def test_bad_input(claims, options, message):
    with pytest.raises(cb.DataError, match=message):
        cb.backtest(claims, **options)


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
def test_a_ledgers_report_has_its_backtest_and_diagnostics_by_risk(tmp_path):
    test = cb.backtest(pair_ledger(), 60, large_from=10, refits=1)
    assert list(test.tests.index) == ["total", "A", "B"]
    assert test.passed
    totals = pair_ledger().totals().sum(axis=1).rolling(60).sum().shift(-59)
    assert np.allclose(test.windows["observed"], totals[test.windows.index])
    risk = ledger_fit().risk(60, 3000)
    cb.report(ledger_fit(), tmp_path / "report.html", risk=risk, backtest=test)
    page = (tmp_path / "report.html").read_text()
    assert "No check finds a misfit." in page
    assert "all risks together" in page


def test_historical_simulation_is_the_quantile_of_earlier_totals():
    claims = pair_claims(3000)
    test = cb.backtest(claims, scenarios=1000, uncertainty=True)
    totals = claims.sum(axis=1)
    seen = test.windows["observed"].to_numpy()[:, None]
    levels = np.array([0.05, 0.95, 0.99])
    for name, days in (("history", 3000), ("recent history", 3 * 365)):
        earlier = [totals[totals.index < start].iloc[-days:] for start in test.windows.index]
        runs = [each.rolling(30).sum().dropna() for each in earlier]
        points = np.array([np.quantile(each, levels, method="inverted_cdf") for each in runs])
        expected = {
            "outside": np.mean((seen < points[:, :1]) | (seen > points[:, 1:2])),
            "above": np.mean(seen > points[:, 2:]),
            "score": np.mean((seen - points) * (levels - (seen < points))),
        }
        assert test.benchmarks.loc[name].to_dict() == pytest.approx(expected)
    assert test.benchmarks.loc["model", "score"] == test.score


def test_the_verdict_says_when_history_does_as_well():
    claims = pair_claims(3000).clip(upper=1.0) ** 8  # A lognormal's tail is far too long for these.
    assert "no better than historical" in cb.backtest(claims, scenarios=1000).verdict
    growing = pair_claims(3000).mul(np.geomspace(1, 8, 3000), axis=0)
    assert "below that of historical" in cb.backtest(growing, scenarios=1000, drift=True).verdict


def test_misses_that_avoid_each_other_are_no_runs():
    assert christoffersen(np.arange(120) % 3 == 0) > 0.99
    assert christoffersen(np.arange(120) % 30 < 10) < 0.001


@pytest.mark.parametrize("name", sorted(cb.plots.__all__))
def test_a_plot_names_the_argument_that_it_wants(name):
    with pytest.raises(cb.DataError):
        getattr(cb.plots, name)(cb.Layer(1, 2))
