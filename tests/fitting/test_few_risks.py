import warnings

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import TRIO, copulas, trio_claims, trio_fit, trio_model

import cbjax as cb


def test_danish_reference_values(danish, danish_fit):
    assert not jax.config.jax_enable_x64
    assert list((danish > 0).sum()) == [1541, 1363, 561]
    expected = [
        0.383524,
        0.339223,
        0.139622,
        0.550754,
        -0.206880,
        -1.186925,
        0.806651,
        1.300252,
        1.433341,
        0.761454,
        0.669420,
        0.786785,
    ]
    assert_allclose(danish_fit.params, expected, atol=6e-7)
    assert danish_fit.params.index[9] == "rho[Building,Contents]"
    assert danish_fit.converged
    assert_allclose(
        [danish_fit.log_likelihood, danish_fit.log_prob(danish).sum()], -10122.85788, atol=1e-5
    )
    assert_allclose(
        [danish_fit.aic, danish_fit.bic], 2 * 10122.85788 + 12 * np.array([2, np.log(4018)])
    )
    assert_allclose(danish_fit.pairwise["rho"], [0.763429, 0.634419, 0.783051], atol=1e-6)
    assert list(danish_fit.pairwise["co_events"]) == [1259, 519, 556]
    assert_allclose(danish_fit.godambe().std_errors[9:], [0.00972, 0.01458, 0.01197], atol=6e-6)
    assert danish_fit.model.p.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_danish_student_t_and_clayton(danish):
    student = cb.fit(danish, "student_t")
    assert_allclose(student.params[9:12], [0.76752, 0.66857, 0.78511], atol=1e-5)
    assert_allclose([student.params["df"], student.log_likelihood], [17.62, -10114.6212], atol=1e-3)
    limits = student.godambe().conf_int(params="df").iloc[0]
    assert 5 < limits["lower"] < 17.62 < limits["upper"] < 100
    ranking = cb.compare(danish, ["gaussian", "student_t", "clayton"])
    assert list(ranking.index) == ["clayton", "student_t", "gaussian"]
    assert_allclose(ranking["log_likelihood"].iloc[0], -10043.7364, atol=1e-4)
    assert_allclose(cb.fit(danish, "clayton").params["theta"], 5.19477, atol=1e-5)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.permutations(range(3)), st.floats(-15, 20))
def test_row_order_column_order_and_currency_do_not_matter(seed, order, log_unit):
    claims = trio_claims().sample(frac=1, random_state=seed).iloc[:, list(order)] * np.exp(log_unit)
    refit = cb.fit(claims)
    assert_allclose(
        refit.correlation.loc[list("ABC"), list("ABC")], trio_fit().correlation, atol=1e-7
    )
    assert_allclose(refit.params["mu[B]"], trio_fit().params["mu[B]"] + log_unit, atol=1e-10)


def test_with_p_of_one_the_estimator_is_pearsons():
    claims = trio_claims(p=np.ones(3))
    result = cb.fit(claims)
    assert_allclose(result.correlation, np.log(claims).corr(), atol=1e-7)
    rho = result.params["rho[A,B]"]
    assert_allclose(
        result.godambe().std_errors["rho[A,B]"], (1 - rho**2) / np.sqrt(4018), rtol=0.08
    )


@pytest.mark.parametrize("name", ["gaussian", "clayton", "survival_clayton", "gumbel", "frank"])
def test_parameters_are_recovered_through_missing_cells(name):
    model = trio_model(copulas(TRIO["corr"])[name])
    claims = next(cb.stream(model, 30_000))[:4018].copy()
    claims[np.random.default_rng(0).random(claims.shape) < 0.2] = np.nan
    result = cb.fit(claims, name)
    dependence = [0.6, 0.3, 0.5] if name == "gaussian" else [model.copula.theta]
    truth = np.concatenate([TRIO["p"], TRIO["mu"], TRIO["sigma"], dependence])
    assert result.converged
    assert np.max(np.abs(result.params - truth) / result.godambe().std_errors) < 3.5
    assert_allclose(result.params[:3], (claims > 0).sum(0) / (claims >= 0).sum(0))
    assert np.linalg.eigvalsh(result.correlation)[0] > 0


def test_any_optax_optimiser_and_a_failure_is_not_silent():
    def adam(rate):
        return optax.inject_hyperparams(optax.adam)(rate)

    assert_allclose(
        cb.fit(trio_claims(), optimizer=adam(0.02)).params, trio_fit().params, atol=1e-5
    )
    with pytest.warns(cb.CbjaxWarning, match="did not converge"):
        stuck = cb.fit(trio_claims(rows=60)[["A", "B"]], "clayton", optimizer=optax.sgd(1e-9))
    assert not stuck.converged
    assert "NOT CONVERGED" in stuck.summary()


def test_boundaries_are_reported():
    opposed = trio_claims(corr=np.full((3, 3), -0.3) + 1.3 * np.eye(3))
    with pytest.warns(cb.CbjaxWarning, match="'theta' ended on the boundary"):
        assert cb.fit(opposed, "clayton").params["theta"] < 1e-3


def test_a_pair_without_a_co_event_still_gives_a_usable_matrix():
    claims = trio_claims()
    claims.loc[claims["A"] > 0, "C"] = 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.CbjaxWarning)
        result = cb.fit(claims)
    assert np.linalg.eigvalsh(result.correlation)[0] > 1e-3
    assert list(result.pairwise["no_co_event"]) == [False, True, False]
    assert result.godambe().conf_int(params="rho[A,C]")["lower"].item() == -1


def test_one_column_fits_as_margins_alone():
    column = trio_claims()["A"]
    result = cb.fit(column)
    assert_allclose(result.params, trio_fit().params[["p[A]", "mu[A]", "sigma[A]"]])
    assert_allclose(
        result.godambe().std_errors["mu[A]"],
        result.params["sigma[A]"] / np.sqrt((column > 0).sum()),
    )


def test_severities_are_chosen_by_bic_or_by_column():
    claims, rng = trio_claims(), np.random.default_rng(0)
    claims["B"] = (claims["B"] > 0) * rng.gamma(0.4, 1000, len(claims))
    claims["C"] = (claims["C"] > 0) * rng.weibull(3.0, len(claims))
    result = cb.fit(claims, "independence", severity="auto")
    assert list(result.severities) == ["lognormal", "gamma", "weibull"]
    errors = result.godambe().std_errors
    assert abs(result.params["shape[B]"] - 0.4) < 3 * errors["shape[B]"] < 0.06
    assert cb.fit(claims, "independence", {"B": "gamma", "C": "weibull"}).params.equals(
        result.params
    )


def test_empirical_margins_ignore_any_increasing_map():
    claims = trio_claims()
    result = cb.fit(claims, severity="empirical")
    assert_allclose(
        cb.fit(np.log1p(claims), severity="empirical").correlation, result.correlation, atol=1e-8
    )
    assert_allclose(result.correlation, trio_fit().correlation, atol=0.01)
    with pytest.raises(cb.DataError, match="bootstrap"):
        result.godambe()


@pytest.mark.parametrize("copula", ["gaussian", "student_t"])
@pytest.mark.parametrize("table", ["plain", "gaps", "exposure", "busy"])
def test_the_nodes_for_three_risks_give_the_likelihood_of_the_rows(copula, table):
    """`log_prob` takes the rows one by one, and is itself checked against SciPy."""
    rng = np.random.default_rng(0)
    p = np.array([0.99, 0.9, 0.02]) if table == "busy" else TRIO["p"]
    options = {}
    if table == "exposure":
        options = {"exposure": rng.uniform(0.3, 3.0, 1500)}
        p = 1 - (1 - p) ** options["exposure"][:, None]
    claims = trio_claims(rows=1500, p=p, df=4.0)
    if table == "gaps":
        claims = claims.mask(rng.random(claims.shape) < 0.1)
    fit = cb.fit(claims, copula, **options)
    assert_allclose(fit.log_likelihood, fit.log_prob(claims, **options).sum(), atol=1e-3)


def changed(column, values):
    return trio_claims().assign(**{column: values})


@pytest.mark.parametrize(
    ("claims", "options", "message"),
    [
        (
            changed("B", lambda f: f["B"].mask(f.index == 7, -1.0)),
            {},
            "'B' holds -1 in row 7.*negative",
        ),
        (changed("B", np.inf), {}, "'B' holds inf"),
        (changed("B", "many"), {}, "'B' holds 'many'.*aggregate_claims"),
        (changed("B", pd.Timestamp("2020")), {}, "aggregate_claims"),
        (trio_claims()[:0], {}, "no rows"),
        (changed("B", 0.0).assign(C=np.nan), {}, "'B', 'C'.*min_claims"),
        (changed("B", lambda f: 5.0 * (f["B"] > 0)), {}, "equal in 'B'"),
        (changed("C", lambda f: f["A"]), {}, "'A' and 'C' are identical"),
        (np.ones((5, 1001)), {}, "up to 1000 risks"),
        ("claims.csv", {}, "read_claims"),
        (trio_claims(), {"copula": "normal"}, "gaussian"),
        (trio_claims(), {"severity": {"D": "gamma"}}, "'D'"),
        (trio_claims(), {"factors": 3}, "factors"),
        (trio_claims(), {"shrinkage": 2}, "shrinkage"),
        (trio_claims(), {"df": 4}, "student_t"),
        (trio_claims(), {"integration": "stochastic", "optimizer": optax.lbfgs()}, "line search"),
        (trio_claims(), {"copula": "gumbel", "method": "pairwise"}, "no correlation matrix"),
    ],
)
def test_bad_input_names_the_cause(claims, options, message):
    with pytest.raises(cb.DataError, match=message):
        cb.fit(claims, **options)
