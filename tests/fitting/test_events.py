import numpy as np
import pytest
from numpy.testing import assert_allclose
from portfolios import portfolio
from support import TRIO, assert_near, dated, trio_claims, trio_fit

import cbjax as cb


def with_quiet_rows(claims, event):
    return claims * (np.random.default_rng(1).random((len(claims), 1)) < event)


def test_danish_reference_values(danish):
    fit = cb.fit(danish, "event_gaussian")
    assert_allclose(fit.params[9:], [0.187, 0.170, 0.556, 0.4217], atol=6e-4)
    assert_allclose(fit.log_likelihood, -9736.879, atol=1e-3)
    sets = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 1], [1, 1, 1]], bool)
    assert_allclose(4018 * fit.model.active_set_prob(sets), [2367, 262, 32, 503], atol=0.6)


def test_intervals_simulation_and_stress():
    fit = cb.fit(with_quiet_rows(trio_claims(p=2 * TRIO["p"]), 0.5), "event_gaussian")
    assert_near(fit, {"event": 0.5, "rho[A,B]": 0.6, "rho[A,C]": 0.3}, fit.godambe())
    drawn = fit.simulate(400_000)
    assert_allclose((drawn > 0).mean(), fit.params[:3], atol=0.003)
    for stated, rows in ((0.0, drawn["A"] == 0), (2.0, drawn["A"].between(1.8, 2.2))):
        stressed = fit.simulate(16_000, given={"A": stated})
        assert_allclose((stressed > 0).mean(), (drawn[rows] > 0).mean(), atol=0.015)


def test_without_events_it_goes_to_one_and_says_so():
    with pytest.warns(cb.CbjaxWarning, match="no common events"):
        fit = cb.fit(trio_claims(), "event_gaussian")
    assert_allclose(fit.params, [*trio_fit().params, 1], atol=1e-6)


def test_the_event_is_at_least_every_rows_p():
    claims = dated(with_quiet_rows(trio_claims(p=np.array([0.97, 0.6, 0.3])), 0.5))
    fit = cb.fit(claims, "event_clayton", occurrence="season(2)")
    assert fit.predict(claims.index).probability.max(axis=None) <= fit.params["event"] < 0.6


def test_with_many_risks_the_quiet_rows_identify_it():
    claims, truth = portfolio(12, shape="block")
    fit = cb.fit(with_quiet_rows(claims, 0.6), "event_gaussian")
    assert abs(fit.params["event"] - 0.6) < 0.04
    assert abs((fit.correlation - truth["corr"]).to_numpy().mean()) < 0.04
