import numpy as np
import pytest
from baselines import pair_estimate
from numpy.testing import assert_allclose
from portfolios import algorithm_1, portfolio
from studies import held_out_gain
from support import trio_claims, trio_fit

import cbjax as cb
from cbjax.dependence.pairwise import estimator
from cbjax.dependence.pairwise.estimator import Pairwise

UPPER = np.triu_indices(100, 1)


def rmse(result, truth):
    return np.sqrt(np.mean((result.correlation.to_numpy() - truth["corr"])[UPPER] ** 2))


@pytest.fixture(scope="module")
def hundred():
    claims, truth = portfolio(100)
    return claims, truth, cb.fit(claims)


@pytest.mark.usefixtures("fast_fits")
def test_default_fit_of_a_hundred_risks(hundred):
    claims, truth, result = hundred
    assert result.method == "pairwise"
    assert rmse(result, truth) < 0.041
    assert np.linalg.cond(result.correlation) < 1e3
    summary = result.summary()
    assert "-factor matrix" in summary
    assert len(summary.splitlines()) < 40
    pairs = result.pairwise
    assert 0.045 < np.sqrt(np.mean((pairs["rho"] - truth["corr"][UPPER]) ** 2)) < 0.055
    assert pairs["no_co_event"].any()
    assert np.isfinite(pairs[["rho", "std_error"]]).all(axis=None)
    for i, j in pairs.index[~pairs["no_co_event"]][::500]:
        assert_allclose(pairs.loc[(i, j), "rho"], pair_estimate(claims[:, [i, j]], 1e-9), atol=1e-5)


@pytest.mark.usefixtures("fast_fits")
def test_intervals_cover_and_say_where_they_are_centred(hundred):
    _, truth, result = hundred
    errors = result.godambe()
    limits = errors.conf_int(params="rho")
    assert errors.centre == "raw pairwise estimates"
    assert_allclose(limits["estimate"], result.pairwise["rho"])
    assert (
        0.93
        < np.mean(
            (limits["lower"] < truth["corr"][UPPER]) & (truth["corr"][UPPER] < limits["upper"])
        )
        < 0.97
    )


@pytest.mark.usefixtures("fast_fits")
def test_full_likelihood_of_a_hundred_risks(hundred):
    claims, truth, default = hundred
    result = cb.fit(claims, method="full")
    assert result.converged
    assert rmse(result, truth) < min(0.037, rmse(default, truth))
    assert 0 < result.monte_carlo_error < 0.01
    with pytest.raises(cb.DataError, match="method='pairwise'"):
        result.godambe()


def test_factor_structure(hundred):
    claims, truth, _ = hundred
    result = cb.fit(claims, factors=5)
    assert rmse(result, truth) < 0.041
    # Away from the diagonal, a five-factor matrix has rank five.
    assert np.linalg.matrix_rank(result.correlation.to_numpy()[:50, 50:], tol=1e-9) == 5


@pytest.mark.usefixtures("fast_fits")
def test_stochastic_route_agrees_with_quadrature_at_three_risks():
    result = cb.fit(trio_claims(), integration="stochastic")
    assert_allclose(result.params, trio_fit().params, atol=0.004)
    assert cb.fit(trio_claims(), integration="stochastic").params.equals(result.params)


def test_routes_agree_at_six_risks_with_missing_cells():
    claims = portfolio(6, rows=2000, shape="block")[0]
    claims[np.random.default_rng(0).random(claims.shape) < 0.05] = np.nan
    exact = cb.fit(claims, method="full", shrinkage=0)
    sampled = cb.fit(claims, integration="stochastic", shrinkage=0)
    assert_allclose(sampled.params, exact.params, atol=0.015)
    pairwise = cb.fit(claims, shrinkage=0)
    ratio = exact.godambe().std_errors.iloc[18:] / pairwise.pairwise["std_error"].to_numpy()
    assert 0.85 < ratio.median() < 1.0
    assert exact.log_likelihood > pairwise.log_likelihood
    assert 0 < exact.log_likelihood_error < 0.2


def test_pairwise_student_t_is_the_full_fit_for_two_risks():
    claims = trio_claims(df=5.0)[["A", "B"]]
    full, pairwise = (cb.fit(claims, "student_t", method=method) for method in ("full", "pairwise"))
    assert_allclose(pairwise.params, full.params, rtol=3e-3)
    errors = full.godambe().std_errors
    assert_allclose(pairwise.godambe().std_errors, errors, rtol=0.02)
    assert abs(full.params["df"] - 5) < 3 * errors["df"]
    with pytest.warns(cb.CbjaxWarning, match="no tail dependence"):
        assert cb.fit(thin_tails(trio_claims()[["A", "B"]]), "student_t").params["df"] > 100


@pytest.mark.usefixtures("fast_fits")
def test_stochastic_student_t_agrees_with_quadrature():
    claims = trio_claims(df=5.0)[["A", "B"]]
    sampled = cb.fit(claims, "student_t", integration="stochastic")
    assert_allclose(sampled.params, cb.fit(claims, "student_t").params, rtol=0.01)


def test_replicas_need_no_more_nodes_than_they_take(monkeypatch):
    fit = cb.fit(portfolio(12, shape="toeplitz")[0])
    replicas = fit.bootstrap(3).replicas
    monkeypatch.setattr(estimator, "_REPLICA_NODES", (128,))
    assert 0 < np.abs(replicas - fit.bootstrap(3).replicas).max().max() < 1e-5


def test_the_full_likelihood_climbs_df_from_a_poor_start(monkeypatch):
    warm_start = Pairwise.warm_start

    def poor_start(self, problem):
        warm, prior = warm_start(self, problem)
        return warm._replace(copula=warm.copula.replace(df=np.float64(20))), prior

    monkeypatch.setattr(Pairwise, "warm_start", poor_start)
    claims = portfolio(12, df=5.7)[0]
    assert cb.fit(claims, "student_t", method="full").params["df"] == pytest.approx(5.7, rel=0.15)


def thin_tails(claims):
    """Gaussian data give a large df only half the time; without their joint extremes, always."""
    return claims[
        ~(claims > claims.quantile(0.97)).all(axis=1)
        & ~((claims["A"] == 0) & (claims["B"] > claims["B"].quantile(0.95)))
    ]


@pytest.mark.parametrize(
    ("name", "best"),
    [("colorado_precip_wide.csv", 16.97), ("tsa_paid_daily_100airports_wide.csv", 2.25)],
)
@pytest.mark.usefixtures("fast_fits")
def test_held_out_gain_on_real_data(real_data, name, best):
    assert held_out_gain(real_data(name)) > best - 0.25


@pytest.mark.parametrize(("shape", "most"), [("toeplitz", 0.025), ("grid", 0.033)])
@pytest.mark.usefixtures("fast_fits")
def test_neighbours_are_found_in_any_order(shape, most):
    (claims, truth), order = portfolio(100, shape=shape), np.random.default_rng(0).permutation(100)
    result = cb.fit(claims[:, order])
    assert "sparse inverse" in " ".join(result.summary().split())
    assert rmse(result, {"corr": truth["corr"][order][:, order]}) < most


@pytest.mark.parametrize("rare", [0.006, 0.05])
def test_rare_risks_do_not_shrink_the_correlations_of_busy_ones(rare):
    corr = np.eye(43)
    corr[:3, :3] = 0.3 + 0.7 * np.eye(3)
    chances = np.repeat([0.3, rare], [3, 40])
    claims = algorithm_1(np.random.default_rng(0), 1000, chances, 0.0, 1.0, corr)
    fit = cb.fit(claims[:, (claims > 0).sum(0) >= 3])
    alone = cb.fit(claims[:, :3], method="pairwise").correlation
    assert_allclose(fit.correlation.iloc[:3, :3], alone, atol=0.005)
    assert np.std(fit.correlation.to_numpy()[np.triu_indices(len(fit.correlation), 3)]) < 0.04
