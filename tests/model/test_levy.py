import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import TRIO, quick, trio_model

import cbjax as cb
from cbjax.validation.active_sets import all_sets, count_sets

RATES = np.array([2.0, 1.5, 0.7])
FAMILIES = {
    "clayton": (cb.levy.ClaytonLevyCopula(1.3), cb.SurvivalClaytonCopula(1.3)),
    "student_t": (
        cb.levy.StudentTLevyCopula(TRIO["corr"], 3.0),
        cb.StudentTCopula(TRIO["corr"], 3.0),
    ),
}


def process(name):
    return cb.levy.CompoundPoisson(
        RATES, cb.LogNormal(TRIO["mu"], TRIO["sigma"]), FAMILIES[name][0]
    )


def test_danish_reference_values(danish):
    events = cb.datasets.danish_fire_events(download=False)[["Building", "Contents"]]
    result = cb.levy.fit(events, duration=4018, copula="clayton")
    assert_allclose(result.params["theta"], 1.281767, atol=1e-6)
    assert_allclose(result.log_likelihood, -11284.5607, atol=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_discrete_likelihood_converges_as_the_step_shrinks(x64, name):
    events = np.array(list(itertools.product([0, 2.5], [0, 0.3], [0, 7.0])))
    continuous = quick(lambda model: model.log_likelihood(events[1:], 2.0))(process(name))
    log_prob, gaps = quick(lambda model: model.log_prob(events)), []
    for step in (1e-2, 1e-4, 1e-6):
        rows = log_prob(trio_model(FAMILIES[name][1], RATES * step))
        gaps.append(abs(rows[1:].sum() - 7 * np.log(step) + (2 / step - 7) * rows[0] - continuous))
    assert gaps[0] > 10 * gaps[1] > 100 * gaps[2]
    assert gaps[2] < 5e-3


def test_clayton_intensities_match_inclusion_exclusion(x64):
    rates, sets = np.array([2.0, 1.5, 0.7, 0.1, 3.0]), all_sets(5)[1:]
    model = cb.levy.CompoundPoisson(rates, cb.LogNormal(0, 1), FAMILIES["clayton"][0])
    joint = (sets @ rates**-1.3) ** (-1 / 1.3)
    signs = (sets[None] >= sets[:, None]).all(2) * (-1.0) ** (sets.sum(1) - sets.sum(1)[:, None])
    assert_allclose(model.active_set_intensity(sets), signs @ joint, rtol=1e-8)


@pytest.mark.parametrize("name", FAMILIES)
def test_simulation_matches_the_intensities(x64, name):
    model, duration = process(name), 60_000.0
    intensities, total = quick(
        lambda m: (m.active_set_intensity(all_sets(3)), m.total_intensity())
    )(model)
    assert_allclose(intensities.sum(), total, rtol=1e-7)
    assert_allclose(np.asarray(intensities) @ all_sets(3), RATES, rtol=1e-7)
    times, claims = model.sample(0, duration)
    expected = duration * np.asarray(intensities)
    assert np.max(np.abs(count_sets(claims.T) - expected) / np.sqrt(expected + 1)) < 4
    assert stats.kstest(np.diff(times) * float(total), "expon").pvalue > 1e-3
    assert (
        stats.kstest(claims[claims[:, 2] > 0, 2], stats.lognorm(1.4, scale=np.exp(-1)).cdf).pvalue
        > 1e-3
    )


def test_student_t_parameters_are_recovered(x64):
    result = cb.levy.fit(process("student_t").sample(1, 600.0)[1], 600.0, "student_t")
    assert result.converged
    assert_allclose(result.params[9:12], [0.6, 0.3, 0.5], atol=0.15)
    assert 2 < result.params["df"] < 5


@pytest.mark.parametrize("dim", [3, 20])
def test_clayton_parameters_are_recovered(x64, dim):
    model = cb.levy.CompoundPoisson(
        np.linspace(0.5, 2, dim), cb.LogNormal(0, 1), FAMILIES["clayton"][0]
    )
    result = cb.levy.fit(model.sample(1, 120.0)[1], 120.0)
    errors = result.godambe().std_errors
    truth = np.concatenate([model.rate, np.zeros(dim), np.ones(dim), [1.3]])
    assert np.max(np.abs(result.params - truth) / errors) < 4
    if dim == 3:
        assert_allclose(result.bootstrap(120).std_errors, errors, rtol=0.25)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ([[1, 2], [0, 0]], {}, "row 1 has no positive amount"),
        ([[1, 2], [3, np.nan]], {}, "missing"),
        ([[1, 2]], {"duration": 0}, "duration"),
        ([[1, 2]], {"copula": "gaussian"}, "limit is independence"),
    ],
)
def test_bad_input(events, options, message):
    with pytest.raises(cb.DataError, match=message):
        cb.levy.fit(events, **{"duration": 1.0} | options)
