"""The rows ahead: their history, their exposure, and figures that must stay finite or bounded."""

import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from laws import with_parameters
from numpy.testing import assert_allclose
from scipy import stats
from support import pair_claims

import cbjax as cb
from cbjax.fits.fit import Selection
from cbjax.fits.result import estimate_of
from cbjax.scenarios import simulation

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
DRIFTING = pair_claims(seed=5, memory=((0.4, 0.99),))


@cache
def persistent_fit():
    return cb.fit(DRIFTING[:1400], persistence=True, occurrence="season(1)", method="pairwise")


def test_the_horizons_exposure_is_not_the_historys():
    only_a = persistent_fit().risk(30, 2000, exposure={"A": 1, "B": 0}, history=DRIFTING[1400:])
    both = persistent_fit().risk(30, 2000, history=DRIFTING[1400:])
    assert_allclose(only_a.mean, both.standalone["mean"]["A"], rtol=1e-6)
    whole = persistent_fit().risk(30, 2000, history=DRIFTING)
    assert_allclose(whole.totals, both.totals)


def test_a_history_has_its_own_exposure():
    cover = pd.Series(
        np.random.default_rng(0).uniform(0.5, 1.5, 1530), pd.date_range("2015", periods=1530)
    )
    fit = cb.fit(
        DRIFTING[:1400], persistence=True, exposure="cover", covariates=cover.rename("cover")
    )
    ahead = cover[1500:].to_frame("cover")
    by_column = fit.risk(ahead, 2000, history=DRIFTING[1400:].assign(cover=cover))
    assert_allclose(
        fit.risk(30, 2000, exposure=cover, history=DRIFTING[1400:]).totals, by_column.totals
    )
    with pytest.raises(cb.DataError, match="history needs it too"):
        fit.risk(ahead, 2000, history=DRIFTING[1400:])
    with pytest.warns(cb.CbjaxWarning, match="history is taken to have the exposure"):
        fit.risk(30, 2000, exposure=1.0, history=DRIFTING[1400:])


def test_a_history_is_read_by_the_fitted_ranks_and_not_its_own():
    fit = cb.fit(DRIFTING[:1400], severity="empirical", persistence=True)
    small, large = (fit.risk(30, 2000, history=k * DRIFTING[1400:]).mean for k in (0.2, 5.0))
    assert large > 1.2 * small


def refiltered(fit):
    estimate = estimate_of(fit)
    return cb.Fit(replace(estimate, recorded=estimate.recorded._replace(state=None)))


def test_replicas_read_the_history_for_themselves():
    """With the fitted state under their own weights, they would revert toward the long run."""
    fit = persistent_fit()
    fitted, long_run = fit.risk(10, 20_000).mean, fit.risk(10, 20_000, history=False).mean
    assert abs(fitted / long_run - 1) > 0.3
    bootstrap = fit.bootstrap(20)
    vectors = bootstrap.replicas.to_numpy(copy=True)
    vectors[:, :2] = np.log(-np.log1p(-vectors[:, :2]))  # With terms, a model holds log rates.
    held = [with_parameters(fit, vector) for vector in vectors]
    one_by_one = np.mean([refiltered(each).risk(10, 20_000).mean for each in held])
    together = fit.risk(10, 100_000, bootstrap=bootstrap).mean
    assert_allclose(together, one_by_one, rtol=0.02)


def test_a_correlation_cannot_move_the_total_of_one_risk():
    table = persistent_fit().sensitivities(30, 40_000, 0.9, exposure={"A": 0, "B": 1})
    assert abs(table.loc["rho[A,B]", "derivative"]) < 3.5 * table.loc["rho[A,B]", "mc_error"]


def test_a_runner_up_cannot_stop_the_chosen_model():
    plain = cb.fit(DRIFTING[:1400])
    selection = Selection(pd.DataFrame({"kept": [True]}), {"other": estimate_of(persistent_fit())})
    risk = cb.Fit(estimate_of(plain), selection).risk(DRIFTING.index[1000:1030], 2000)
    assert risk.mean == plain.risk(30, 2000, uncertainty=True).mean
    assert risk.alternatives is None
    assert any("runner-up 'other'" in note for note in risk.notes)


def test_exposure_that_is_far_from_proportion_says_so():
    rare = cb.fit(pair_claims(p=(0.04, 0.03)))
    assert not any("proportion" in note for note in rare.risk(30, 2000, exposure=2.0).notes)
    p = persistent_fit().predict(4).probability["A"]
    doubled = (1 - (1 - p) ** 2).sum() / (2 * p).sum()
    monthly = cb.fit(DRIFTING.resample("3MS").sum()[1:-1])
    for fit, share in ((persistent_fit(), f"{doubled:.0%}"), (monthly, "50%")):
        with pytest.warns(cb.CbjaxWarning, match=f"at worst it is {share}.*size='log"):
            fit.predict(4, exposure=2.0)


def test_a_total_that_is_bounded_has_a_finite_mean():
    heavy = (DRIFTING > 0) * stats.genpareto.rvs(1.3, size=DRIFTING.shape, random_state=1)
    fit = cb.fit(heavy, severity="gpd")
    assert fit.risk(30, 2000).mean == np.inf
    net = fit.risk(30, 2000, net_of=cb.Layer(5, np.inf))
    assert net.mean == net.totals.mean()
    assert_allclose(net.allocation.sum(), net.es)
    assert np.isinf(net.standalone["mean"]).all()
    assert fit.risk(30, 2000, net_of=cb.Layer(5, np.inf, risks="A")).mean == np.inf
    assert fit.risk(30, 2000, limit={"A": 5.0}, exposure={"A": 1, "B": 0}).mean < 150


def test_a_stream_with_terms_holds_little_memory():
    fit = persistent_fit()
    tracemalloc.start()
    first = next(fit.stream(10**9))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert first.index[0] == DRIFTING.index[1400]
    assert peak < 10**9


def test_its_stretches_join_up(monkeypatch):
    whole = persistent_fit().simulate(70_000)
    monkeypatch.setattr(simulation, "_BLOCKS_A_STRETCH", 1)
    in_parts = pd.concat(persistent_fit().stream(70_000))
    assert in_parts.index.equals(whole.index)
    assert_allclose(in_parts, whole, rtol=1e-4, atol=1e-6)


def test_what_is_too_large_is_refused_at_once():
    with pytest.raises(cb.DataError, match="200,000,000 cells"):
        cb.fit(np.broadcast_to(np.arange(3.0), (70_000_000, 3)))
    for call in (persistent_fit().simulate, persistent_fit().predict, persistent_fit().risk):
        with pytest.raises(cb.DataError, match="too many to hold"):
            call(600_000_000)
