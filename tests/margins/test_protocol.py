"""Every kind of margin keeps the same contract, against slow and obvious versions."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from frailty import FrailClaims
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_near, ledger_fit, pair_claims

import cbjax as cb
from cbjax.fits.result import estimate_of
from cbjax.fitting.first_stage import refit_margins
from cbjax.laws.severities.mixed import quantiles_by_risk
from cbjax.margins.draws import Depths, RowBlock
from cbjax.model.influence import margin_influence
from cbjax.model.parameters import spans, to_vector

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning"),
]
EXPOSURE = np.resize([0.2, 1.0, 5.0, 25.0], 3000)
FRAILTY = np.array([2.0, 0.7])
CHANCES = 1 - (1 + FRAILTY * 0.3 * EXPOSURE[:, None]) ** (-1 / FRAILTY)


@cache
def frail_fit():
    return cb.fit(FrailClaims(pair_claims(3000, p=CHANCES)), exposure=EXPOSURE)


@cache
def table_fit():
    return cb.fit(pair_claims(3000, p=CHANCES), exposure=EXPOSURE)


def of_totals(margin, data, column, rate):
    claims, p = data.values[column], -np.expm1(-rate)
    law = stats.lognorm(margin.severity.sigma[column], scale=np.exp(margin.severity.mu[column]))
    return np.where(claims > 0, np.log(p) + law.logpdf(claims), -rate)


def of_frail(margin, data, column, rate):
    frailty = margin.frailty[column]
    return of_totals(margin, data, column, np.log1p(frailty * rate) / frailty)


def of_small(margin, data, column, rate):
    claims = data.singles.where(data.columns == margin.columns[column])
    totals = np.bincount(claims.rows, claims.amounts, len(rate))
    law = stats.gamma(margin.severity.shape[column], scale=margin.severity.scale[column])
    return np.where(totals > 0, np.log(-np.expm1(-rate)) + law.logpdf(totals), -rate)


def of_large(margin, data, column, rate):
    claims = data.singles.where(data.columns == margin.columns[column])
    law = stats.genpareto(
        margin.severity.tail_shape[column],
        margin.threshold[column],
        margin.severity.tail_scale[column],
    )
    size = 1 / margin.dispersion[column]
    counts = stats.nbinom(size, size / (size + rate)).logpmf(
        np.bincount(claims.rows, None, len(rate))
    )
    return counts + np.bincount(claims.rows, law.logpdf(claims.amounts), len(rate))


KINDS = {
    "totals": (table_fit, 0, of_totals),
    "large": (ledger_fit, 0, of_large),
    "small": (ledger_fit, 1, of_small),
    "frail": (frail_fit, 0, of_frail),
}
FITS = [table_fit, ledger_fit, frail_fit]


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_against_scipy(kind):
    fitted, place, obvious = KINDS[kind]
    estimate = estimate_of(fitted())
    data, margin = estimate.data, estimate.model.margins[place]
    claims, conditions = data.arrays()
    found = jax.jit(type(margin).log_likelihoods)(margin, claims[place], conditions)
    rates = np.exp(margin.effects.intercept)[:, None] * data.exposure
    expected = [obvious(margin, data, column, rate) for column, rate in enumerate(rates)]
    assert_allclose(np.asarray(found)[:, : len(data.claims)], expected, rtol=1e-7)
    assert not np.asarray(found)[:, len(data.claims) :].any()


@pytest.mark.parametrize("kind", KINDS)
def test_the_draws_have_the_margins_chances_and_means(kind):
    fitted, place, _ = KINDS[kind]
    estimate = estimate_of(fitted())
    margin = estimate.model.margins[place]
    conditions = estimate.data.conditions.take(np.array([2]))
    laws, count = margin.laws(conditions), 2**15
    depths = laws.log_p - np.log((np.arange(count) + 0.5) / count)[None]

    @jax.jit
    def totals(draws, depths):
        rows = RowBlock(jax.random.key(0), np.arange(count))
        start = draws.totals(depths, rows)
        return draws.fold(
            Depths.of(depths),
            rows,
            lambda sums, x: sums.at[x.columns, x.rows].add(x.amounts),
            0 * depths if start is None else start,
        )

    drawn = np.asarray(totals(margin.draws(conditions, False, float), depths))
    assert_allclose((drawn > 0).mean(1), np.exp(laws.log_p[:, 0]), atol=1 / count)
    log_tails = np.log((np.arange(count) + 0.5) / count)
    sizes = np.asarray(quantiles_by_risk(margin.severity, np.tile(log_tails, (2, 1)))).mean(1)
    errors = (drawn.mean(1) - margin.mean_totals(laws, sizes[:, None])[:, 0]) / drawn.std(1)
    assert np.abs(errors).max() < 4 / count**0.5


@pytest.mark.parametrize("fitted", FITS)
def test_a_refit_repeats_the_fit_and_moves_as_the_rows_influence_says(fitted):
    estimate = estimate_of(fitted())
    data, model, priors = estimate.data, estimate.bare_model, estimate.priors
    again, converged = refit_margins(model, priors, *data.arrays(), None)
    assert converged
    assert_allclose(to_vector(again), to_vector(model), rtol=1e-7)

    influence = margin_influence(model, priors, *data.arrays()).influence
    errors = np.linalg.norm(influence, axis=-1)
    every = np.arange(len(data.claims))
    for row in every[::97]:
        fewer = data.take(np.delete(every, row)).arrays(data.width)
        change = to_vector(model) - to_vector(refit_margins(model, priors, *fewer, None)[0])
        for block, span in spans(model):
            if block.columns is not None:
                place = block.columns, block.places
                gap = (change[span] - influence[(*place, row)]) / errors[place]
                # The gap is of the second order, in the row's pull on all its column's parameters.
                pull = np.abs(influence[..., row] / errors.clip(min=1e-300)).max(1)
                assert (np.abs(gap) < 0.1 * pull[block.columns]).all(), block.group


def test_a_third_kind_is_fitted_bootstrapped_and_simulated():
    fit = frail_fit()
    truth = {"frailty[A]": 2.0, "frailty[B]": 0.7, "p[A]": -np.expm1(-0.3), "rho[A,B]": 0.5}
    sandwich, replicas = fit.godambe(), fit.bootstrap(100)
    assert_near(fit, truth, sandwich)
    assert not replicas.failed
    assert_allclose(replicas.std_errors, sandwich.std_errors, rtol=0.3)

    frailty = fit.params[["frailty[A]", "frailty[B]"]].to_numpy()
    rate = -25 * np.log1p(-fit.params[["p[A]", "p[B]"]].to_numpy())
    chance = 1 - (1 + frailty * rate) ** (-1 / frailty)
    rows = pd.date_range("2030", periods=4000)
    assert_allclose((fit.simulate(rows, exposure=25.0) > 0).mean(), chance, atol=0.027)
    risk = fit.risk(30, 4000, exposure=25.0)
    assert (
        abs(risk.mean - 30 * fit.predict(1, exposure=25.0).mean.sum().sum()) < 4 * risk.mean_error
    )
