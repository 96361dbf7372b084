import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import TRIO, fit_of, trio_fit, trio_model

import cbjax as cb
from cbjax.model.parameters import from_vector


def single(p, severity):
    return fit_of(cb.CombBernoulli([p], severity, cb.IndependenceCopula()))


@pytest.mark.usefixtures("fast_batches")
def test_danish_year(danish_fit):
    risk = danish_fit.risk()
    assert abs(risk.mean - 614.07) < 3.5 * risk.mean_error < 1.2
    assert abs(risk.var[0.995] - 880) < 3.5 * np.hypot(risk.var_error[0.995], 1) < 12
    assert abs(risk.es[0.995] - 950) < 3.5 * np.hypot(risk.es_error[0.995], 1.3) < 20
    assert_allclose(risk.allocation.sum(), risk.es)
    assert_allclose(risk.standalone["ES 99.5%"].sum() - risk.es[0.995], risk.diversification[0.995])
    assert (len(risk.observed), round(risk.observed[1989])) == (11, 904)
    assert "Above the 99.5% VaR: 1" in " ".join(risk.summary().split())


def test_an_atom_at_zero():
    risk = single(0.01, cb.LogNormal(0, 1)).risk(1, 200_000, [0.95, 0.999])
    assert risk.var[0.95] == 0
    assert_allclose(risk.es[0.95], 20 * risk.mean)
    z = stats.norm.isf(0.1)
    assert abs(risk.var[0.999] - np.exp(z)) < 3.5 * risk.var_error[0.999]
    assert (
        abs(risk.es[0.999] - np.exp(0.5) * stats.norm.sf(z - 1) / 0.1) < 3.5 * risk.es_error[0.999]
    )


def test_deductibles_and_limits():
    result = single(0.5, cb.LogNormal(0, 1))
    risk = result.risk(1, 200_000, 0.99, deductible={"A": 1.0}, limit=2.0)
    grid = np.linspace(1, 3, 2001)
    assert (
        abs(risk.mean - 0.5 * np.trapezoid(stats.lognorm.sf(grid, 1), grid)) < 3.5 * risk.mean_error
    )
    assert_allclose([risk.var[0.99], risk.es[0.99]], 2)
    assert_allclose(
        result.risk(1, 200_000, 0.99, total_deductible=1.0, total_limit=2.0).totals, risk.totals
    )


def test_a_long_horizon_counts_every_period_once():
    risk = single(1.0, cb.LogNormal(0, 1)).risk(70_001, 20, 0.5, limit=1e-9)
    assert_allclose(risk.totals, 70_001e-9)


def test_no_finite_mean_gives_an_infinite_shortfall():
    result = single(0.5, cb.GeneralizedPareto(1.2, 1.0))
    with pytest.warns(cb.CbjaxWarning, match="no finite mean"):
        risk = result.risk(1, 200_000, 0.99)
    assert risk.mean == risk.es[0.99] == np.inf
    assert abs(risk.var[0.99] - stats.genpareto.isf(0.02, 1.2)) < 3.5 * risk.var_error[0.99]
    assert np.isfinite(result.risk(1, 200_000, 0.99, limit=100).es[0.99])


@pytest.mark.usefixtures("fast_batches")
def test_parameter_uncertainty_widens_the_total():
    result = trio_fit()
    errors = result.bootstrap(100)
    means = 365 * sum(
        errors.replicas[f"p[{n}]"]
        * np.exp(errors.replicas[f"mu[{n}]"] + errors.replicas[f"sigma[{n}]"] ** 2 / 2)
        for n in "ABC"
    )
    plain, uncertain = result.risk(), result.risk(bootstrap=errors)
    assert_allclose(uncertain.totals.var() - plain.totals.var(), means.var(), rtol=0.3)


@pytest.mark.parametrize(
    "copula", [cb.GaussianCopula(TRIO["corr"]), cb.FrankCopula(3.0)], ids=["gaussian", "frank"]
)
@pytest.mark.usefixtures("fast_batches")
def test_sensitivities_against_finite_differences(x64, copula):
    result = fit_of(trio_model(copula))
    settings = {"horizon": 5, "scenarios": 1_000_000, "limit": 8.0}
    table = result.sensitivities(level=0.9, **settings)
    for label, step in (
        ("p[A]", 0.02),
        ("mu[B]", 0.02),
        ("sigma[C]", 0.02),
        (table.index[9], 0.3 if copula.name == "frank" else 0.03),
    ):
        change = step * (table.index == label)
        moved = [
            fit_of(from_vector(result.model, result.params.to_numpy() + sign * change))
            for sign in (1, -1)
        ]
        high, low = (each.risk(levels=0.9, **settings).es[0.9] for each in moved)
        assert_allclose(table.loc[label, "derivative"], (high - low) / (2 * step), rtol=0.04)


def test_streaming_gives_the_rows_of_simulate():
    chunks = list(trio_fit().stream(300_000, key=2))
    assert len(chunks) > 1
    assert np.array_equal(np.concatenate(chunks), trio_fit().simulate(300_000, key=2))
    assert chunks[-1].index[-1] == 299_999


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.risk(levels=[99.5]), "between 0 and 1"),
        (lambda fit: fit.risk(scenarios=500), "at least 2,000"),
        (lambda fit: fit.risk(horizon=0), "horizon"),
        (lambda fit: fit.risk(limit={"D": 1}), "names 'D', but the risks are 'A'"),
        (lambda fit: fit.simulate(5, given={"D": 1}), "names 'D', but the risks are 'A'"),
        (lambda fit: fit.simulate(5, given={"A": -1}), "an amount of 0 or more"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(cb.DataError, match=message):
        call(trio_fit())


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_every_kind_of_key_gives_right_sensitivities(impl):
    """Scaling every claim scales the shortfall, so its slopes in the mu add up to itself."""
    for key in (jax.random.key(1, impl=impl), jax.random.PRNGKey(1, impl=impl)):
        slopes = trio_fit().sensitivities(5, 2000, key=key)["derivative"].filter(like="mu")
        assert_allclose(slopes.sum(), trio_fit().risk(5, 2000, key=key).es[0.995], rtol=1e-5)
