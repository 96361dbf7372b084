from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from portfolios import MEMORY, persistent
from scipy import stats
from support import dated, persistent_claims, trio_claims, trio_fit

import cbjax as cb

LAGS = np.array([1, 10, 50])


@cache
def fitted():
    return cb.fit(dated(persistent_claims()), persistence=True)


def autocorrelation(fit):
    own = fit.params
    return sum(own[f"weight[{c}]"] * own[f"decay[{c}]"] ** LAGS for c in ("fast", "slow"))


def assert_mean(values, truth):
    """Over several tables, the mean is within a few of its own standard errors, which are small."""
    error = stats.sem(values)
    assert (np.abs(np.mean(values, axis=0) - truth) < 3.5 * error).all()
    assert (error < 0.1 * np.max(truth)).all()


def test_memory_is_recovered_across_gaps_and_none_is_invented():
    tables = (dated(persistent_claims(seed)).sample(frac=0.7, random_state=0) for seed in range(20))
    found = [autocorrelation(cb.fit(each.sort_index(), persistence=True)) for each in tables]
    assert_mean(found, sum(weight * decay**LAGS for weight, decay in MEMORY))
    none = cb.fit(trio_claims(), persistence=True)
    assert none.params.filter(like="weight").max() < 0.01
    assert none.log_likelihood == trio_fit().log_likelihood


def test_the_filter_and_simulation_against_a_normal_vector():
    """Where every cell is a claim, log claims are normal, and so is their forecast."""
    rng, one = np.random.default_rng(0), np.ones(1)
    claims = pd.Series(persistent(rng, 4018, one, 0 * one, one, np.eye(1))[:, 0], name="A")
    fit = cb.fit(claims, persistence=True)
    own, history = fit.params, claims[:300] * np.linspace(1, 5, 300)
    gaps = np.abs(np.arange(305)[:, None] - np.arange(305))
    cov = sum(own[f"weight[{c}]"] * own[f"decay[{c}]"] ** gaps for c in ("fast", "slow"))
    np.fill_diagonal(cov, 1)
    slopes = np.linalg.solve(cov[:300, :300], cov[:300, 300:]).T
    mean = own["mu[A]"] + slopes @ (np.log(history) - own["mu[A]"])
    spread = own["sigma[A]"] ** 2 * (cov[300:, 300:] - slopes @ cov[:300, 300:])
    expected = np.exp(rng.multivariate_normal(mean, spread, 400_000)).sum(1)
    totals, levels = fit.risk(5, 400_000, history=history).totals, [0.05, 0.5, 0.95]
    assert_allclose(np.quantile(totals, levels), np.quantile(expected, levels), rtol=0.01)


@pytest.mark.filterwarnings("ignore:The simulated totals")
def test_forecasts_follow_the_history_also_after_saving(tmp_path):
    fit, later = fitted(), pd.date_range("2011-01-01", periods=40)
    quiet, busy = (pd.DataFrame(amount, later, list("ABC")) for amount in (0.0, 5.0))
    low, usual, high = (fit.risk(30, 20_000, history=h) for h in (quiet, False, busy))
    assert 1.2 * low.mean < usual.mean < high.mean / 1.2
    assert abs(usual.mean - fit.predict(30).mean.sum().sum()) < 3.5 * usual.mean_error
    fit.save(tmp_path / "fit.json")
    loaded = cb.load(tmp_path / "fit.json")
    assert np.array_equal(loaded.risk(30, 20_000).totals, fit.risk(30, 20_000).totals)
    assert np.array_equal(loaded.risk(30, 20_000, history=busy).totals, high.totals)
    assert trio_fit().simulate(5, history=trio_claims()).equals(trio_fit().simulate(5))


def test_a_stream_is_one_history():
    chunks = list(fitted().stream(600_000))
    drawn = pd.concat(chunks)
    assert len(chunks) > 1
    assert drawn.equals(fitted().simulate(600_000))
    again = cb.fit(drawn[:100_000], "gaussian", method="pairwise", persistence=True)
    assert_allclose(autocorrelation(again), autocorrelation(fitted()), atol=0.01)


def test_intervals_allow_for_memory():
    fit, plain = fitted(), cb.fit(dated(persistent_claims()))
    spread = np.std([(persistent_claims(seed) > 0).mean() for seed in range(1000)], axis=0)
    assert (plain.godambe().std_errors[:3] < 0.65 * spread).all()
    fits = [cb.fit(dated(persistent_claims(seed)), persistence=True) for seed in range(12)]
    assert_mean([each.godambe().std_errors[:3] for each in fits], spread)
    assert_mean([each.bootstrap(40, key).std_errors[:3] for key, each in enumerate(fits)], spread)
    counts = (persistent_claims() > 0) * 1.0
    newey_west = sm.OLS(counts["A"], np.ones(4018)).fit(cov_type="HAC", cov_kwds={"maxlags": 50})
    assert_allclose(plain.godambe(lags=50).std_errors["p[A]"], newey_west.bse.iloc[0])
    assert "errors too small" in " ".join(plain.summary().split())
    assert fit.diagnose(replicas=100).findings == []


def test_memory_that_the_risks_have_in_common():
    def weights(rng):
        level = persistent(rng, 4018, *np.array([[1], [0], [1]]), np.eye(1), [(1.0, 0.95)])
        claims = level ** (0.3**0.5) * np.exp(0.7**0.5 * rng.normal(size=(4018, 3)))
        own = cb.fit(claims, persistence=True, common_memory=True).params
        return own.filter(like="common_weight").sum(), own.filter(regex="^weight").sum()

    # The sum has variance 9 * 0.3 + 3 * 0.7, of which the first part lasts. Nothing else does.
    common, own = np.transpose([weights(np.random.default_rng(seed)) for seed in range(20)])
    assert_mean(common, 2.7 / 4.8)
    assert np.median(own) == 0


@pytest.mark.parametrize("copula", ["clayton", "event_gaussian"])
def test_other_copulas_are_refused_with_the_reason(copula):
    with pytest.raises(cb.DataError, match=f"does not work with '{copula}', a"):
        cb.fit(trio_claims(), copula, persistence=True)
