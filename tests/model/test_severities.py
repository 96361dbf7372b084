import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_frequencies, quick

import cbjax as cb
from cbjax.laws.severities import Sample

pytestmark = pytest.mark.usefixtures("x64")
LAWS = {
    "lognormal": (cb.LogNormal(0.3, 1.2), stats.lognorm(1.2, scale=np.exp(0.3))),
    "gamma": (cb.Gamma(0.5, 3.0), stats.gamma(0.5, scale=3)),
    "weibull": (cb.Weibull(0.7, 2.0), stats.weibull_min(0.7, scale=2)),
    "gpd": (cb.GeneralizedPareto(0.4, 2.0), stats.genpareto(0.4, scale=2)),
    "bounded gpd": (cb.GeneralizedPareto(-0.2, 2.0), stats.genpareto(-0.2, scale=2)),
    "loglogistic": (cb.LogLogistic(2.5, 4.0), stats.fisk(2.5, scale=4)),
    "burr": (cb.Burr(1.8, 1.4, 3.0), stats.burr12(1.8, 1.4, scale=3)),
}
each_law = pytest.mark.parametrize(("ours", "theirs"), LAWS.values(), ids=LAWS)
fit = jax.jit(lambda family, claims: family.fit(Sample(claims)), static_argnums=0)


@each_law
def test_matches_scipy(ours, theirs):
    tails = np.array([1 - 1e-6, 0.9, 0.5, 1e-2, 1e-6])
    x = theirs.isf(tails)
    values = quick(
        lambda s: (s.log_density(x), s.log_survival(x), s.inverse_survival(np.log(tails)))
    )(ours)
    assert_allclose(values, [theirs.logpdf(x), np.log(tails), x], rtol=1e-7)


@each_law
def test_fit_reaches_scipys_likelihood_in_any_currency(ours, theirs):
    x = theirs.rvs(3000, random_state=1)
    claims = np.concatenate([x, [0, 0, np.nan]])
    fitted, converged = fit(type(ours), claims)
    assert converged
    log_likelihood = quick(lambda law, claims: law.log_likelihood(Sample(claims)).sum())
    reached = log_likelihood(fitted, claims)
    assert reached >= theirs.dist.logpdf(x, *theirs.dist.fit(x, floc=0)).sum() - 1e-6
    assert reached - theirs.logpdf(x).sum() < 8  # The truth is inside a likelihood region.
    for unit in (1e-6, 1e9):
        rescaled = log_likelihood(fit(type(ours), unit * claims)[0], unit * claims)
        assert_allclose(rescaled + len(x) * np.log(unit), reached, rtol=1e-9)


def test_every_severity_in_one_model_simulates_and_differentiates():
    p = np.linspace(0.2, 0.8, len(LAWS))
    model = cb.CombBernoulli(p, [ours for ours, _ in LAWS.values()], cb.ClaytonCopula(1.0))
    claims = np.asarray(model.sample(0, 50_000))
    assert_frequencies((claims > 0).mean(0), p, len(claims))
    for column, (_, theirs) in zip(claims.T, LAWS.values(), strict=True):
        assert stats.kstest(column[column > 0], theirs.cdf).pvalue > 1e-3
    point, build = ravel_pytree(model)
    gradient = jax.grad(lambda vector: build(vector).log_prob(claims[:40]).sum())
    derivatives = quick(lambda vector: jax.jvp(gradient, (vector,), (vector,)))(point)
    assert np.isfinite(derivatives).all()


def test_empirical_gives_ties_their_mid_rank_and_reaches_past_the_largest_claim():
    x = np.ceil(stats.lognorm.rvs(1.0, scale=5, size=3000, random_state=0))
    claims = np.concatenate([x, [0, 0, np.nan]])
    law, converged = fit(cb.Empirical, claims)
    assert converged
    tails = np.exp(quick(cb.Empirical.sample_log_survival)(law, claims))[:3000]
    assert_allclose(tails, 1 - stats.rankdata(x) / 3001)
    levels = np.log([0.5, 0.1, 0.01, 1e-6])
    quantiles = np.asarray(quick(cb.Empirical.inverse_survival)(law, levels))
    assert_allclose(quantiles[:3], np.quantile(x, [0.5, 0.9, 0.99]), rtol=0.1)
    assert quantiles[3] > x.max()
    assert_allclose(quick(cb.Empirical.log_survival)(law, quantiles), levels)
    grid = np.linspace(-12, 20, 40_001)
    assert_allclose(
        np.exp(quick(cb.Empirical.log_density)(law, np.exp(grid)) + grid).sum() * 8e-4, 1, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: cb.LogNormal(0, 0), "sigma"),
        (lambda: cb.LogNormal(np.nan, 1), "mu"),
        (lambda: cb.Gamma(-1, 1), "shape"),
        (lambda: cb.Weibull(1, "x"), "scale"),
    ],
)
def test_bad_parameters_are_named(build, named):
    with pytest.raises(cb.DataError, match=named):
        build()
