from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import fit_of, trio_fit

import cbjax as cb
from cbjax.fits.result import estimate_of
from cbjax.treaties.layers import labels_of

TOWER = [
    cb.Layer(5.0, 10.0),
    cb.Layer(15.0, 5.0, reinstatements=1, reinstatement_rate=0.5, aggregate_deductible=2.0),
]


def test_prices_against_numpy_on_simulated_rows():
    rows = trio_fit().simulate(30 * 100_000, key=7)
    prices = trio_fit().price([*TOWER, cb.Layer(2.0, 4.0, risks=["A", "C"])], 30)

    def losses(attachment, limit, risks="ABC"):
        sums = rows[list(risks)].sum(axis=1).to_numpy().reshape(-1, 30)
        return (sums - attachment).clip(0, limit).sum(1)

    paid = np.array([losses(5, 10), (losses(15, 5) - 2).clip(0, 10), losses(2, 4, "AC")])
    assert (np.abs(prices["expected_loss"] - paid.mean(1)) < 5 * prices["mc_error"]).all()
    assert_allclose(prices["std"], paid.std(1), rtol=0.02)
    assert_allclose(prices["p_attach"], (paid > 0).mean(1), atol=0.007)
    assert_allclose(prices["p_exhaust"], [0, (paid[1] == 10).mean(), 0], atol=0.002)
    income = 1 + np.array([0, 0.5 * paid[1].clip(max=5).mean() / 5, 0])
    assert_allclose(prices["premium"] * income, prices["expected_loss"], rtol=0.005)


def test_a_price_against_the_lognormals_closed_form():
    def limited_mean(x):
        return np.exp(0.5) * stats.norm.cdf(np.log(x) - 1) + x * stats.norm.sf(np.log(x))

    fit = fit_of(cb.CombBernoulli([0.3], cb.LogNormal(0, 1), cb.IndependenceCopula()))
    price = fit.price(cb.Layer(2.0, 3.0), 30).iloc[0]
    exact = 30 * 0.3 * (limited_mean(5) - limited_mean(2))
    assert abs(price["expected_loss"] - exact) < 3.5 * price["mc_error"] < 0.03


def test_net_and_ceded_add_up_to_gross():
    gross, net = trio_fit().risk(30), trio_fit().risk(30, net_of=TOWER)
    assert_allclose(gross.mean - net.mean, trio_fit().price(TOWER, 30)["expected_loss"].sum())
    assert_allclose(net.allocation.sum(), net.es)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.Layer(-1.0, 5.0), "attachment"),
        (lambda: cb.Layer(1.0, 5.0, reinstatements=1.5), "reinstatements"),
        (lambda: trio_fit().price([cb.Layer(1.0, 5.0, risks=["D"])]), "'D'"),
        (lambda: trio_fit().risk(net_of=[cb.Layer(1.0, 5.0), cb.Layer(3.0, 5.0)]), "twice"),
    ],
)
def test_bad_layers(call, message):
    with pytest.raises(cb.DataError, match=message):
        call()


@pytest.mark.parametrize("terms", [{"reinstatements": 1}, {"reinstatement_rate": 0.5}])
def test_a_stop_loss_is_never_reinstated(terms):
    with pytest.raises(cb.DataError, match="pays once"):
        cb.Layer(300, 50, per="horizon", **terms)


def test_layers_of_one_name_are_told_apart_by_their_aggregate_terms():
    layers = [cb.Layer(2, 3), cb.Layer(2, 3, 1), cb.Layer(2, 3, aggregate_deductible=50), TOWER[1]]
    assert list(labels_of(layers)) == [
        "3 xs 2",
        "3 xs 2, 1 reinstatement at 100%",
        "3 xs 2, aggregate deductible 50",
        "5 xs 15",
    ]


def test_a_price_says_when_it_cannot_be_relied_on():
    heavy = cb.CombBernoulli([0.4, 0.3], cb.GeneralizedPareto(0.7, 1.0), cb.IndependenceCopula())
    with pytest.warns(cb.CbjaxWarning, match="'inf xs 5' has no limit.*no finite variance"):
        price = fit_of(heavy).price(cb.Layer(5, np.inf), 30, 2000).iloc[0]
    assert np.isfinite(price["expected_loss"])
    assert price["std"] == np.inf
    with pytest.warns(cb.CbjaxWarning, match="Hardly any scenario reaches '1 xs 1,000,000'"):
        assert trio_fit().price(cb.Layer(1e6, 1), 30, 2000)["expected_loss"].item() == 0
    tenfold = trio_fit().model.severity.replace(mu=trio_fit().model.severity.mu + np.log(10))
    fit = cb.Fit(replace(estimate_of(trio_fit()), model=trio_fit().model.replace(severity=tenfold)))
    with pytest.warns(cb.CbjaxWarning) as caught:
        fit.price(cb.Layer(5, 5), 30, 2000)
    assert {"out of line", "far from the burning cost"} <= {x.message.finding.kind for x in caught}
