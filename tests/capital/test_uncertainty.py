"""The estimation error in capital figures and prices, and the warnings that go with them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from combinations import PLAIN, Case
from ledgers import THRESHOLD, as_ledger, simulated_frame, with_delays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import dated, ledger_fit, trio_claims, trio_fit

import cbjax as cb
from cbjax.capital.confidence import Probes, limits
from cbjax.fits.result import estimate_of
from cbjax.inference.uncertainty import _scattered, balanced_normals
from cbjax.laws.severities.base import FAMILIES
from cbjax.model.parameters import to_vector
from cbjax.scenarios.sampling import Sampling

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
Z = stats.norm.ppf(0.95)


@cache
def lone_fit():
    return cb.fit(trio_claims(rows=1000)[["B"]])


def by_delta_method(fit, figure):
    """The 90% limits of a positive function of p, mu and sigma, symmetric in its logarithm."""
    values = fit.params.to_numpy()
    steps = 1e-6 * np.eye(3)
    slopes = np.array([np.log(figure(*(values + h)) / figure(*values)) / 1e-6 for h in steps])
    error = np.sqrt(slopes @ fit.godambe().covariance.to_numpy() @ slopes)
    return figure(*values) * np.exp(np.array([-Z, Z]) * error)


def test_the_limits_of_one_periods_var_are_those_of_its_closed_form():
    risk = lone_fit().risk(1, 1_000_000, 0.995, uncertainty=True)
    expected = by_delta_method(
        lone_fit(), lambda p, mu, sigma: stats.lognorm.isf(0.005 / p, sigma, scale=np.exp(mu))
    )
    assert_allclose(risk.conf_int(0.9).loc[0.995], expected, rtol=0.025)
    assert risk.drivers.index[0] == "sigma[B]"
    widths = [np.ptp(risk.conf_int(level).loc[0.995]) for level in (0.5, 0.9, 0.99)]
    assert widths == sorted(widths)


def test_the_limits_of_a_price_are_those_of_its_closed_form():
    def expected_loss(p, mu, sigma):
        law = stats.lognorm(sigma, scale=np.exp(mu))
        amounts = np.linspace(3, 13, 2001)
        return 30 * p * np.trapezoid(law.sf(amounts), amounts)

    row = lone_fit().price(cb.Layer(3, 10), 30, 200_000, uncertainty=True).iloc[0]
    expected = by_delta_method(lone_fit(), expected_loss)
    assert_allclose(row[["lower", "upper"]], expected, rtol=0.035)
    assert "lower" not in lone_fit().price(cb.Layer(3, 10), 30, 2000)


def test_the_sets_have_godambes_covariance(x64):
    models = trio_fit()._parameter_draws(True).models(estimate_of(trio_fit()))
    vectors = np.array([to_vector(model) for model in models])
    errors = trio_fit().godambe()
    scale = np.outer(errors.std_errors, errors.std_errors)
    assert_allclose(np.cov(vectors.T, bias=True) / scale, errors.covariance / scale, atol=0.02)


def test_a_design_with_more_parameters_than_sets_keeps_their_variances():
    design = balanced_normals(16, 40)
    assert_allclose(design.mean(0), 0, atol=1e-12)
    assert_allclose(design.std(0), 1)
    assert_allclose(design[:, :8].T @ design[:, :8] / 16, np.eye(8), atol=1e-12)


def test_pairwise_correlations_scatter_as_a_samples_do():
    corr = np.full((4, 4), 0.6) + 0.4 * np.eye(4)
    matrices = np.array([_scattered(corr, 400.0, number) for number in range(4000)])
    z = np.arctanh(matrices[:, 0, 1] / np.sqrt(matrices[:, 0, 0] * matrices[:, 1, 1]))
    assert_allclose([z.mean(), z.std()], [np.arctanh(0.6), 400**-0.5], rtol=0.05)


def test_probes_give_the_quantiles_of_a_related_total():
    rng = np.random.default_rng(0)
    scores = rng.pareto(2, 100_000)
    related = scores**1.2 * rng.lognormal(0, 0.2, len(scores))
    probes = Probes.by_rank([scores], np.ones(len(scores)), 1000, 0.15)
    found = Sampling.independent(probes.weights).quantiles(related[probes.scenarios], [0.9, 0.995])
    assert_allclose(found, np.quantile(related, [0.9, 0.995]), rtol=0.06)


def test_limits_stop_at_a_cap_and_add_the_simulations_error():
    values = 100 * np.exp(0.2 * stats.norm.ppf((np.arange(64) + 0.5) / 64))
    assert_allclose(limits(values, 0.0, 0.9), 100 * np.exp([-0.2 * Z, 0.2 * Z]))
    assert limits(values.clip(max=110), 0.0, 0.99)[1] == pytest.approx(110)
    factor = 1 + 0.05 * Z  # The same each way, so that the lower limit stays above zero.
    assert_allclose(limits(100 + 1e-6 * values, 5.0, 0.9), [100 / factor, 100 * factor], rtol=1e-4)


def test_a_year_loss_table_has_the_uncertain_scenarios_of_risk():
    risk = ledger_fit().risk(30, 200, 0.9, uncertainty=True)
    table = ledger_fit().simulate_claims(30, 200, small=True, uncertainty=True)
    assert_allclose(table.groupby("scenario")["amount"].sum(), risk.totals)
    assert_array_equal(ledger_fit().risk(30, 100, 0.9, uncertainty=True).totals, risk.totals[:100])


def test_what_cannot_give_limits_says_why(tmp_path):
    with pytest.raises(cb.DataError, match="uncertainty=True"):
        trio_fit().risk(30, 2000).conf_int()
    with pytest.raises(cb.DataError, match="Give one"):
        trio_fit().risk(30, 2000, uncertainty=True, bootstrap=True)
    trio_fit().save(tmp_path / "fit.json")
    with pytest.raises(cb.DataError, match="needs the claims"):
        cb.load(tmp_path / "fit.json").risk(30, 2000, uncertainty=True)


def warnings_of(fit, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.risk(scenarios=4000, **options)
    return [each.message.finding for each in caught if each.category is cb.CbjaxWarning]


@pytest.mark.usefixtures("fast_batches")
def test_a_var_near_the_worst_year_gives_one_warning_whatever_the_seed():
    claims = dated(trio_claims())
    assert not warnings_of(cb.fit(claims))
    var = cb.fit(claims).risk(scenarios=4000).var[0.995]
    # From where no seed would warn, through the close calls, to where every seed would.
    warned = []
    for share in (0.85, 0.95, 0.96, 0.97, 0.98, 1.1):
        claims.loc["2004-06-01", "B"] = 0.0
        claims.loc["2004-06-01", "B"] = max(share * var - claims.loc["2004"].sum().sum(), 0.0)
        fit = cb.fit(claims)
        by_seed = [warnings_of(fit, key=key) for key in range(5)]
        assert all(found == by_seed[0] for found in by_seed)
        warned.append(any("worst observed year" in each and "2004" in each for each in by_seed[0]))
    assert warned[-1] and not warned[0]


def test_a_warning_never_advises_what_is_in_use():
    claims = dated(trio_claims())
    claims.loc["2004-03":"2004-09"] *= 6
    assert "'spliced'" in warnings_of(cb.fit(claims))[0].remedy
    remedies = [each.remedy for each in warnings_of(cb.fit(claims, severity="gpd"))]
    assert "Try cb.select." in remedies


def test_a_figure_that_rests_on_the_prior_says_so():
    rng = np.random.default_rng(0)
    sizes = rng.pareto(2.0, 4018)

    def kinds(chance):
        claims = pd.DataFrame({"A": sizes * (np.arange(4018) % round(1 / chance) == 0)})
        return [each.kind for each in warnings_of(cb.fit(claims, severity="gpd", tail_prior=True))]

    assert "rests on the prior" in kinds(0.003)
    assert "rests on the prior" not in kinds(0.5)


def test_the_worst_year_counts_before_its_claims_are_all_reported():
    frame, _ = with_delays(simulated_frame(0, 1826), days=1826)
    last_year = frame.index[frame["day"] > "2014-06-01"]
    frame.loc[last_year[0], "amount"] = 1e5
    ledger = as_ledger(frame, 1826, reported="known", as_at="2014-12-31")
    risk = cb.fit(ledger, large_from=THRESHOLD, tail_prior=True).risk(scenarios=4000)
    assert 2014 not in risk.observed.index
    assert any("worst observed year" in note and "(2014)" in note for note in risk.notes)


def test_the_sets_keep_the_total_weight_of_memory_however_it_is_split(x64):
    """These data fix the sum of the fast and the slow weight, and hardly either one."""
    levels = {"persistence": "own", "drift": "some", "calendar": "business days"}
    fit = Case(PLAIN | levels, 1).fit
    models = fit._parameter_draws(True).models(estimate_of(fit))
    totals = np.array([model.persistence.weight.sum() for model in models])
    weights = ["weight[fast]", "weight[slow]"]
    replicas = fit.bootstrap(100).replicas[weights].sum(axis=1)
    # The spread of a hundred replicas has an error of 7%, and that of the sets about as much.
    assert_allclose(totals.std(), replicas.std(), rtol=0.3)
    assert abs(totals.mean() - fit.params[weights].sum()) < replicas.std() / 2


def test_the_tail_prior_refuses_a_users_own_heavy_tail(monkeypatch):
    class Heavy(cb.LogNormal):
        def tail_index(self):
            return 0.9

    monkeypatch.setitem(FAMILIES, "heavy", Heavy)
    with pytest.raises(cb.DataError, match="cannot keep the mean of the severity 'heavy'"):
        cb.fit(trio_claims(), severity=["spliced", "heavy", "spliced"], tail_prior=True)


def test_with_many_risks_the_correlations_drive_the_range_as_one():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(150, 1)) + rng.normal(size=(150, 24))
    fit = cb.fit(pd.DataFrame(np.exp(0.2 * latent) * (latent > 0)), shrinkage=0)
    drivers = fit.risk(1, 20_000, 0.9, uncertainty=True).drivers
    assert len(drivers) and not drivers.index.str.startswith("rho").any()
