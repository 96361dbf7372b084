import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from portfolios import portfolio
from scipy import stats
from support import assert_frequencies, assert_near, trio_claims

import cbjax as cb

LIMITS = {"A": 4.0, "B": 4.0, "C": 2.0}
TRUTH = {"sigma[A]": 0.8, "sigma[B]": 1.3, "mu[C]": -1.0, "rho[A,B]": 0.6, "rho[B,C]": 0.5}


def capped():
    return trio_claims().clip(upper=pd.Series(LIMITS), axis=1)


def test_danish_tail(real_data):
    totals = pd.read_csv(real_data("danish_fire.csv"))["Total"]
    fit = cb.fit(totals, severity="spliced", tail_from=10.0)
    assert_allclose(fit.params["tail_share[Total]"], 109 / 2167, rtol=1e-6)
    assert_allclose(fit.params[-2:], [0.4970, 6.9755], rtol=1e-3)
    # Those errors are the inverse Hessian's, and a sandwich of 109 claims differs a little.
    assert_allclose(fit.godambe().std_errors[-2:], [0.1363, 1.1135], rtol=0.2)


def test_losses_censored_at_their_limits(real_data):
    table = pd.read_csv(real_data("loss_alae.csv"))
    claims, limits = table[["loss", "alae"]], {"loss": table["limit"].replace(-99, np.nan)}
    gumbel = cb.fit(claims, "gumbel", "gpd", limits=limits)
    expected = [0.881176, 0.449840, 12726.8, 6807.6, 1.446622]
    assert_allclose(gumbel.params[2:], expected, rtol=1e-4)
    assert_allclose(gumbel.log_likelihood, -31749.0911, atol=2e-3)
    gaussian = cb.fit(claims, "gaussian", "gpd", limits=limits)
    assert_allclose(gaussian.params["rho[loss,alae]"], 0.478850, atol=1e-5)
    assert_allclose(gaussian.log_likelihood, -31769.2746, atol=2e-3)


def test_claims_above_a_floor(real_data):
    claims = pd.read_csv(real_data("secura.csv"))["size"]
    fit = cb.fit(claims, floors=1.2e6)
    assert_allclose(fit.params[1:], [14.325767, 0.501463], atol=1e-5)
    assert_allclose(fit.log_likelihood, -5503.2682, atol=1e-4)
    law = stats.lognorm(fit.params.iloc[2], scale=np.exp(fit.params.iloc[1]))
    levels = law.sf(fit.simulate(5000)["size"]) / law.sf(1.2e6)
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
    spliced = cb.fit(claims, severity="spliced", tail_from=2_580_026, floors=1.2e6)
    assert_allclose(spliced.params[-3:], [95 / 371, 0.296111, 682_020], rtol=1e-3)


def test_limits_carry_through_intervals_diagnostics_and_saving(tmp_path):
    fit = cb.fit(capped(), limits=LIMITS)
    errors = fit.godambe()
    assert_near(fit, TRUTH, errors)
    assert_allclose(fit.bootstrap(200).std_errors, errors.std_errors, rtol=0.2)
    assert fit.diagnose(replicas=100).findings == []
    assert (fit.simulate(4018).max() > pd.Series(LIMITS)).all()
    fit.save(tmp_path / "fit.json")
    loaded = cb.load(tmp_path / "fit.json", capped())
    assert_allclose(loaded.godambe().std_errors, errors.std_errors)
    assert_allclose(loaded.log_prob(capped()).sum(), fit.log_likelihood)


def test_limits_by_cell_among_many_risks():
    claims, truth = portfolio(12, shape="block")
    spread = np.random.default_rng(1).uniform(0.5, 1.5, claims.shape)
    limits = np.exp(truth["mu"] + spread * truth["sigma"])
    fit = cb.fit(np.minimum(claims, limits), limits=limits, shrinkage=0)
    errors = fit.godambe().std_errors
    values = [truth["p"], truth["mu"], truth["sigma"], truth["corr"][np.triu_indices(12, 1)]]
    assert 0.75 < np.std((fit.params - np.concatenate(values)) / errors) < 1.25
    assert_allclose(fit.correlation, cb.fit(claims, shrinkage=0).correlation, atol=0.04)


@pytest.mark.filterwarnings("error::cbjax.CbjaxWarning")
@pytest.mark.parametrize("unit", [0.1, 1.0, 2.54])
def test_rounded_amounts_are_no_pile(unit):
    assert not cb.fit(np.ceil(trio_claims() / unit) * unit).notes


def test_a_pile_without_a_limit_is_warned_of():
    with pytest.warns(cb.CbjaxWarning, match="piled at 4.*limits="):
        cb.fit(capped())


def test_a_thin_tail_borrows_and_a_light_one_has_no_end():
    claims, rng = trio_claims(), np.random.default_rng(0)
    claims["A"] = (claims["A"] > 0) * rng.beta(2, 2, len(claims))
    claims.loc[600:, "C"] = np.nan
    with pytest.warns(cb.CbjaxWarning, match="'C' had fewer.*borrows"):
        fit = cb.fit(claims, severity="spliced")
    assert fit.converged
    assert fit.params["tail_shape[A]"] < -0.2
    assert np.isfinite(fit.log_prob(pd.DataFrame({"A": [3.0], "B": 0.0, "C": 0.0}))).all()
    drawn = fit.simulate(200_000)["B"]
    ranks = [(claims["B"] > x).sum() for x in drawn[drawn > 0].quantile([0.1, 0.5, 0.9, 0.99])]
    count = (claims["B"] > 0).sum()
    assert_frequencies(np.array(ranks) / count, [0.9, 0.5, 0.1, 0.01], count, sigmas=2.5)


def test_rounded_amounts_make_no_burr_degenerate(real_data):
    rain = pd.read_csv(real_data("colorado_precip_wide.csv"), index_col=0).iloc[:4000, :3]
    fit = cb.fit(rain, "independence", "burr")
    assert fit.params.filter(like="shape").max() < 3
    assert (1 / fit.model.severity.tail_index()).max() < 0.5


def test_a_figure_that_the_data_contradict_is_flagged():
    claims = trio_claims()
    claims["A"] = (claims["A"] > 0) * np.random.default_rng(0).gamma(0.15, 1e3, len(claims))
    with pytest.warns(cb.CbjaxWarning, match="out of line"):
        assert "out of line" in cb.fit(claims).risk(365, 2000).summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": 1.0}, r"'A' in row \d+.*above its limit"),
        ({"floors": {"B": 1.0}}, r"'B' in row \d+.*under its floor"),
        ({"limits": {"D": 1.0}}, "'D'"),
        ({"tail_from": 3.0}, "severity='spliced'"),
        ({"severity": "spliced", "tail_from": 1e9}, "Move tail_from"),
        ({"severity": "empirical", "limits": LIMITS}, "ranks"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(cb.DataError, match=message):
        cb.fit(capped(), **options)
