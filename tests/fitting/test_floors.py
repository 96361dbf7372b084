"""A floor hides the claims under it, so it moves their number as well as their size."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import pair_claims

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
GROUND_UP = pair_claims(4000, p=(0.5, 0.5), rho=0.0)
FLOORS = pd.Series(np.random.default_rng(1).choice([0, 0.3, 1.0, 2.5], 4000), GROUND_UP.index)
RECORDED = GROUND_UP.where(GROUND_UP.ge(FLOORS, axis=0), 0.0)


@cache
def by_row():
    return cb.fit(RECORDED, floors="floor", covariates=FLOORS.rename("floor"))


@cache
def constant():
    return cb.fit(GROUND_UP.where(GROUND_UP >= 1, 0.0), floors=1.0)


def test_the_chance_of_a_recorded_claim_follows_its_floor():
    fit = by_row()
    mu, sigma = fit.params[["mu[A]", "sigma[A]"]]
    passing = stats.lognorm(sigma, scale=np.exp(mu)).sf

    def loss(p):
        return -stats.bernoulli.logpmf(RECORDED["A"] > 0, p * passing(FLOORS)).sum()

    p = optimize.minimize_scalar(loss, bounds=(0.1, 0.9), options={"xatol": 1e-10}).x
    assert_allclose(fit.params["p[A]"], p, rtol=1e-6)
    for floor in (0.0, 2.5):
        assert_allclose(fit.predict(1, floors=floor).probability["A"], p * passing(floor), 1e-6)
    assert abs(fit.params["rho[A,B]"]) < 3 * fit.godambe().std_errors["rho[A,B]"]


@pytest.mark.usefixtures("fast_batches")
def test_the_sandwich_carries_the_severitys_error_into_that_chance():
    assert_allclose(by_row().godambe().std_errors, by_row().bootstrap(600).std_errors, rtol=0.12)


def test_the_fitted_rows_keep_their_own_floors():
    total = RECORDED.sum().sum()
    assert_allclose(by_row().predict(FLOORS.to_frame("floor")).mean.sum().sum(), total, 0.02)
    by_series = cb.fit(RECORDED, floors=FLOORS)
    assert_allclose(by_series.predict(RECORDED.index).mean.sum().sum(), total, 0.02)
    with pytest.warns(cb.CbjaxWarning, match="floors of the last fitted row"):
        by_series.predict(1)


@pytest.mark.parametrize("floor", [0.0, 1.0, 5.0])
def test_another_floor_gives_the_total_above_it(floor):
    p, mu, sigma = constant().params[["p[A]", "mu[A]", "sigma[A]"]]
    law = stats.lognorm(sigma, scale=np.exp(mu))
    expected = p / law.sf(1.0) * law.expect(lambda x: x, lb=floor)
    assert_allclose(constant().predict(1, floors=floor).mean["A"], expected, rtol=1e-4)
    seen = 365 * GROUND_UP.where(floor <= GROUND_UP, 0.0).sum(axis=1).mean()
    assert_allclose(constant().risk(365, 2000, floors=floor).mean, seen, rtol=0.1)


def test_a_floor_under_the_fitted_one_is_a_warning():
    with pytest.warns(cb.CbjaxWarning, match="below the fitted one"):
        constant().predict(1, floors=0.5)


def test_risks_that_are_left_out_keep_their_floors():
    for floors in ({"A": 2.0}, pd.Series({"A": 2.0})):
        means = constant().predict(1, floors=floors).mean
        assert_allclose(means["B"], constant().predict(1).mean["B"])
        assert means["A"].item() < constant().predict(1).mean["A"].item()


def test_a_floor_of_zero_is_no_floor(tmp_path):
    small = pd.DataFrame({"A": [0.5], "B": [0.0]})
    assert_allclose(constant().log_prob(small, floors=0), constant().log_prob(small, floors=1e-9))
    assert constant().log_prob(small, floors=0).item() > -np.inf
    cb.fit(GROUND_UP, floors=0 * FLOORS).save(tmp_path / "fit.json")
    assert cb.load(tmp_path / "fit.json").simulate(30).equals(cb.fit(GROUND_UP).simulate(30))


def test_a_floor_that_is_stated_beside_claims_alone_holds_between_them():
    claims = GROUND_UP.where(GROUND_UP >= 1, 0.0)
    assert_allclose(
        cb.fit(claims, floors=np.sign(claims.where(claims > 0))).params, constant().params
    )


def test_each_claims_own_floor_says_nothing_of_the_chance():
    floors = np.sign(RECORDED.where(RECORDED > 0)).mul(FLOORS, axis=0)
    with pytest.warns(cb.CbjaxWarning, match="differ from claim to claim"):
        fit = cb.fit(RECORDED, floors=floors)
    assert_allclose(fit.params[["p[A]", "p[B]"]], (RECORDED > 0).mean())
    assert_allclose(fit.params["mu[A]"], by_row().params["mu[A]"], rtol=1e-6)


def test_a_claim_in_every_row_before_the_floors():
    claims = pair_claims(4000, p=(1.0, 1.0))
    fit = cb.fit(claims.where(claims.ge(FLOORS, axis=0), 0.0), floors=FLOORS)
    assert fit.converged
    assert_allclose(fit.params[["p[A]", "p[B]", "rho[A,B]"]], [1, 1, 0.5], atol=0.04)


def test_a_released_fit_whose_floors_varied_opens_with_a_warning():
    with pytest.warns(cb.CbjaxWarning, match="Fit the claims again"):
        fit = cb.load(Path(__file__).parents[1] / "fixtures" / "floors-0a8ad93.json")
    assert_allclose(fit.predict(1).probability.iloc[0], fit.params.filter(regex="^p"))
