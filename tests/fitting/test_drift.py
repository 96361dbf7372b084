import numpy as np
import pandas as pd
import pytest
from ledgers import THRESHOLD, as_ledger, simulated_frame
from numpy.testing import assert_allclose
from scipy import stats
from support import pair_claims

import cbjax as cb
from cbjax.laws.levels import PACES, Levels

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
DAYS = 2000
IS_LATE = np.arange(DAYS) >= DAYS - 500


def test_counts_and_sizes_are_followed_apart():
    p = np.where(IS_LATE[:, None], [0.6, 0.25], [0.3, 0.25])
    claims = pair_claims(DAYS, p=p)
    claims.loc[IS_LATE, "B"] *= 2.5
    prediction = cb.fit(claims, drift=True).predict(1)
    chances = prediction.probability.iloc[0]
    assert_allclose(chances, [0.6, 0.25], rtol=0.2)
    assert_allclose(prediction.mean.iloc[0] / chances, np.exp(0.5) * np.array([1, 2.5]), rtol=0.3)


def test_a_ledger_that_has_doubled_is_forecast_at_its_new_level():
    ledger = as_ledger(simulated_frame(0, exposure=1.0 + IS_LATE))
    doubled = as_ledger(simulated_frame(1, 40_000, exposure=2.0), 40_000).totals().sum(axis=1)
    fit = cb.fit(ledger, large_from=THRESHOLD, drift=True)
    assert_allclose(fit.risk(30, 20_000).mean, 30 * doubled.mean(), rtol=0.15)
    assert fit.risk(30, 20_000, history=False).mean < 0.75 * 30 * doubled.mean()


def test_steady_claims_keep_their_level_and_newer_ones_move_it(tmp_path):
    claims = pair_claims(DAYS + 400)
    fit = cb.fit(claims[:DAYS], drift=True)
    steady = fit.risk(30, 20_000)
    assert_allclose(steady.mean, 30 * 0.6 * np.exp(0.5), rtol=0.1)
    assert fit.risk(30, 20_000, history=3 * claims[DAYS:]).mean > 2 * steady.mean
    fit.save(tmp_path / "fit.json")
    assert_allclose(cb.load(tmp_path / "fit.json").risk(30, 20_000).totals, steady.totals)


def test_the_variance_of_a_mean_level_is_that_of_its_process():
    zeros = np.zeros((len(PACES.speed), 2, 3))
    spread = Levels(zeros, zeros, zeros).averaged(0.5, 2.0).spread[:, 0, 0]
    times = 0.5 + (np.arange(2000) + 0.5) / 1000
    gaps, sums = np.abs(times[:, None] - times[None]), times[:, None] + times[None]
    for found, speed, lifetime in zip(spread, PACES.speed.flat, PACES.lifetime.flat, strict=True):
        covariance = speed**2 * lifetime / 2 * (np.exp(-gaps / lifetime) - np.exp(-sums / lifetime))
        assert_allclose(found**2, covariance.mean(), rtol=1e-3)


def test_rows_that_are_no_series_refuse_it():
    claims = pair_claims(300)
    scattered = pd.Timestamp("2020") + pd.to_timedelta(np.arange(300) ** 1.5, "h")
    with pytest.raises(cb.DataError, match="periods of equal length"):
        cb.fit(claims.set_axis(scattered), drift=True)


@pytest.mark.parametrize("limits", [(1.0, 50.0), (50.0, 1.0)])
@pytest.mark.parametrize("per_claim", [False, True])
def test_a_change_of_limit_is_not_a_change_of_size(limits, per_claim):
    claims = pair_claims(DAYS)[["A"]]
    limit = pd.Series(np.where(IS_LATE, *limits), claims.index)
    source = claims.clip(upper=limit, axis=0)
    options = {"limits": limit}
    if per_claim:
        frame = source.assign(limit=limit).rename_axis("date").reset_index()
        source = cb.Ledger(frame, date="date", amount="A")
        options = {"limits": "limit", "large_from": 0}
    risk = cb.fit(source, drift=True, **options).risk(30, 20_000)
    assert_allclose(risk.mean, 30 * claims["A"].mean(), rtol=0.15)


def test_a_rise_in_size_is_followed_in_full_above_a_floor():
    claims = pair_claims(3 * DAYS, p=np.array([0.9, 0.9]))
    claims = claims.where(claims > 1.5, 0.0)
    claims[-DAYS // 2 :] *= 1.6
    prediction = cb.fit(claims, floors=1.5, drift=True).predict(1)
    # A lognormal's mean above a floor
    late_mean = 1.6 * np.exp(0.5) * stats.norm.sf(np.log(1.5) - 1) / stats.norm.sf(np.log(1.5))
    assert_allclose((prediction.mean / prediction.probability).mean(axis=1), late_mean, rtol=0.08)


def test_the_laws_given_todays_levels_add_up_to_the_law_without_them():
    rng = np.random.default_rng(0)
    shape = (len(PACES.speed), 2, 3)
    law = Levels(rng.normal(0, 0.2, shape), rng.uniform(0, 0.02, shape), rng.normal(size=shape))
    law = law.averaged(0.5, 1.0)

    def chance_below(law, level):
        return (law.weight * stats.norm.cdf(level, law.mean, law.spread + 1e-12)).sum(0)

    given = [law.if_known(np.full((2, 3), u)) for u in (np.arange(400) + 0.5) / 400]
    for level in (-0.4, 0.0, 0.3):
        mixed = np.mean([chance_below(each, level) for each in given], axis=0)
        assert_allclose(mixed, chance_below(law, level), atol=0.01)


def test_the_limits_reach_the_figure_of_a_steady_book_with_a_short_history():
    """Three years cannot rule out a drift, which raises the VaR. Nor can they rule out none."""
    months = pd.date_range("2022", periods=36, freq="MS")
    truth = stats.gamma.ppf(0.995, 12 * 30)
    held = 0
    for seed in range(10):
        claims = pd.DataFrame({"A": np.random.default_rng(seed).gamma(30, size=36)}, months)
        risk = cb.fit(claims, drift=True).risk(scenarios=20_000, uncertainty=True)
        lower, upper = risk.conf_int(0.9).loc[0.995]
        # A steady book has this figure, and the error of its mean alone gives these limits.
        mean, spread = 12 * claims["A"].mean(), 12**0.5 * claims["A"].std()
        steady = stats.norm.ppf(0.995, mean, spread)
        reach = stats.norm.ppf(0.95) * spread / 3**0.5
        assert steady - 2.5 * reach < lower < steady
        assert steady + reach < risk.var[0.995] < upper < steady + 6 * reach
        assert "level of size" in risk.drivers
        held += lower < truth < upper
    assert held >= 7  # Sound 90% limits do this 99 times in 100.
