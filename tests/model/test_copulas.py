import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import special, stats
from support import (
    CORR_4,
    TRIO,
    assert_frequencies,
    central_differences,
    copulas,
    fit_of,
    quick,
    trio_model,
)

import cbjax as cb
from cbjax.margins.claims import MarginClaims
from cbjax.validation.active_sets import all_sets, count_sets

pytestmark = pytest.mark.usefixtures("x64")
TAILS = np.array([0.4, 0.02, 0.7, 0.15])
SETS = np.array(list(itertools.product([False, True], repeat=4)))


def clayton(theta, u):
    return (mp.fsum(x**-theta for x in u) - len(u) + 1) ** (-1 / theta)


def survival_clayton(theta, u):
    subsets = (s for k in range(len(u) + 1) for s in itertools.combinations(u, k))
    return mp.fsum((-1) ** len(s) * clayton(theta, [1 - x for x in s]) for s in subsets)


def gumbel(theta, u):
    return mp.exp(-(mp.fsum((-mp.log(x)) ** theta for x in u) ** (1 / theta)))


def frank(theta, u):
    return (
        -mp.log(1 + mp.fprod(mp.expm1(-theta * x) for x in u) / mp.expm1(-theta) ** (len(u) - 1))
        / theta
    )


DEFINITIONS = {
    cb.ClaytonCopula: clayton,
    cb.SurvivalClaytonCopula: survival_clayton,
    cb.GumbelCopula: gumbel,
    cb.FrankCopula: frank,
}


@quick
def log_partials(copula, tails, sets, observed):
    return jax.vmap(lambda active: copula.log_partial(jax.numpy.log(tails), active, observed))(sets)


def differentiated(definition, theta, tails, active):
    with mp.workdps(80):
        u = [1 - mp.mpf(tail) for tail in tails]
        return float(
            mp.log(mp.diff(lambda *u: definition(mp.mpf(theta), u), u, tuple(map(int, active))))
        )


@pytest.mark.parametrize("family", DEFINITIONS)
@pytest.mark.parametrize("theta", [1.3, 20.0])
def test_mixed_partials_match_the_definition_on_every_active_set(family, theta):
    expected = [differentiated(DEFINITIONS[family], theta, TAILS, active) for active in SETS]
    assert_allclose(log_partials(family(theta), TAILS, SETS, np.ones(4, bool)), expected, atol=1e-8)
    without_last = log_partials(family(theta), TAILS, SETS, np.arange(4) < 3)[::2]
    expected = [
        differentiated(DEFINITIONS[family], theta, TAILS[:3], active[:3]) for active in SETS[::2]
    ]
    assert_allclose(without_last, expected, atol=1e-8)


def test_independence_and_negative_frank():
    assert_allclose(
        log_partials(cb.IndependenceCopula(), TAILS, SETS, np.ones(4, bool)),
        ~SETS @ np.log1p(-TAILS),
    )
    sets = SETS[:4, 2:]
    expected = [differentiated(frank, -6.0, TAILS[:2], active) for active in sets]
    assert_allclose(
        log_partials(cb.FrankCopula(-6.0), TAILS[:2], sets, np.ones(2, bool)), expected, atol=1e-10
    )
    model = cb.CombBernoulli([0.4, 0.3], cb.LogNormal(0, 1), cb.FrankCopula(-6.0))
    claims = np.asarray(model.sample(0, 100_000))
    assert_frequencies((claims == 0).all(1).mean(), float(frank(-6, [0.6, 0.7])), len(claims))
    with pytest.raises(cb.DataError, match="2 risks only"):
        trio_model(cb.FrankCopula(-6.0))


@pytest.mark.parametrize("family", DEFINITIONS)
def test_a_hundred_risks_at_theta_20(family):
    """Three active risks and 97 censored at one level, so the definition is short in mpmath."""
    tails, active = np.r_[0.05, 0.1, 0.02, np.full(97, 0.2)], np.arange(100) < 3

    def definition(theta, u):
        return DEFINITIONS[family](theta, [*u, *[1 - mp.mpf(0.2)] * 97])

    if family is cb.SurvivalClaytonCopula:
        with mp.workdps(2200):  # Inclusion-exclusion over Clayton densities cancels 1,800 digits.
            v, power = [mp.mpf(tail) for tail in tails[:3]], -3 - mp.mpf(1) / 20
            base, step = mp.fsum(x**-20 for x in v) - 2, mp.mpf(0.2) ** -20 - 1
            total = mp.fsum(
                (-1) ** k * mp.binomial(97, k) * (base + k * step) ** power for k in range(98)
            )
            expected = float(mp.log(21 * 41 * mp.fprod(v) ** -21 * total))
    else:
        expected = differentiated(definition, 20.0, tails[:3], active[:3])
    values = log_partials(
        family(20.0), tails, np.stack([active, active | True]), np.ones(100, bool)
    )
    assert_allclose(values[0], expected, atol=1e-7)
    generators = {
        cb.GumbelCopula: lambda t: mp.exp(-(t**0.05)),
        cb.ClaytonCopula: lambda t: (1 + t) ** mp.mpf(-0.05),
    }
    if family in generators:  # The full density, by the 100th derivative of the generator
        with mp.workdps(60):
            psi, u = generators[family], [1 - mp.mpf(tail) for tail in tails]
            t = [(-mp.log(x)) ** 20 if family is cb.GumbelCopula else x**-20 - 1 for x in u]
            total = mp.fsum(t)
            top = mp.diff(lambda s: psi(s * total), 1, 100) / total**100
            expected = mp.log(top) - mp.fsum(
                mp.log(-mp.diff(lambda s, x=x: psi(s * x), 1) / x) for x in t
            )
        assert_allclose(values[1], float(expected), rtol=1e-9)


@pytest.mark.parametrize("df", [None, 4.5])
def test_elliptical_partials_match_a_direct_integral(df):
    """Given one factor (and a scale for t) risks are independent: differentiate the integrand."""
    loadings = np.array([0.8, 0.5, -0.4, 0.6])[:, None, None]
    corr = np.where(np.eye(4), 1.0, loadings[..., 0] @ loadings[..., 0].T)
    law, factor = stats.norm() if df is None else stats.t(df), np.linspace(-9, 9, 181)[:, None]
    scale = np.ones((1, 1)) if df is None else np.exp(np.linspace(-8, 2, 201))[None]
    weights = stats.norm.pdf(factor) * (
        1 if df is None else stats.chi.pdf(scale * df**0.5, df) * scale
    )
    x, spread = law.isf(TAILS)[:, None, None], np.sqrt(1 - loadings**2)
    z = (x * scale - loadings * factor) / spread
    density = stats.norm.pdf(z) * scale / spread / law.pdf(x)
    expected = [
        (np.where(s[:, None, None], density, special.ndtr(z)).prod(0) * weights).sum()
        / weights.sum()
        for s in SETS
    ]
    copula = cb.GaussianCopula(corr) if df is None else cb.StudentTCopula(corr, df)
    model = cb.CombBernoulli(TAILS, cb.LogNormal(0, 1), copula)
    cells = model.cells((MarginClaims(np.where(SETS.T, 1e-30, 0.0)),))
    exact = quick(lambda copula, cells: copula.log_partials(cells, 3))(copula, cells)
    assert_allclose(exact[1:], np.log(expected)[1:], atol=1e-8)
    assert_allclose(
        log_partials(copula, TAILS, SETS, np.ones(4, bool)), np.log(expected), atol=2e-3
    )


@pytest.mark.parametrize("name", copulas(CORR_4))
@pytest.mark.usefixtures("fast_batches")
def test_active_sets_sum_to_one_and_match_simulation_and_stress(name):
    model = trio_model(copulas(TRIO["corr"])[name]).replace(names=("A", "B", "C"))
    probabilities = quick(cb.CombBernoulli.active_set_prob)(model, all_sets(3))
    assert abs(probabilities.sum() - 1) < 1e-9
    claims = fit_of(model).simulate(1_000_000).to_numpy()
    assert_frequencies(count_sets(claims.T) / len(claims), probabilities, len(claims))
    near = claims[(np.abs(claims[:, 0] - 2) < 0.15) & (claims[:, 1] == 0), 2]
    stressed = fit_of(model).simulate(50_000, 1, {"A": 2.0, "B": 0.0}).to_numpy()
    assert (stressed[:, :2] == [2, 0]).all()
    assert stats.ks_2samp(near, stressed[:, 2]).pvalue > 1e-3
    assert_frequencies((near > 0).mean(), (stressed[:, 2] > 0).mean(), len(near))


@pytest.mark.parametrize("name", ["gumbel", "frank"])
def test_active_set_probability_of_many_risks(name):
    copula, dim = copulas(CORR_4)[name], 30
    model = cb.CombBernoulli(np.full(dim, 0.1), cb.LogNormal(0, 1), copula)
    definition = DEFINITIONS[type(copula)]
    expected = definition(float(copula.theta), [0.9] * (dim - 1)) - definition(
        float(copula.theta), [0.9] * dim
    )
    assert_allclose(
        quick(cb.CombBernoulli.active_set_prob)(model, np.arange(dim) == 0),
        float(expected),
        rtol=0.03,
    )


@pytest.mark.parametrize("name", copulas(CORR_4))
def test_derivatives_on_rows_with_zeros_and_gaps(name):
    model = cb.CombBernoulli(
        [0.4, 0.3], cb.LogNormal([0.5, 0], [0.8, 1.3]), copulas(CORR_4[:2, :2])[name]
    )
    rows = np.array([[0, 0], [2, 0], [0, 0.1], [1, 3], [np.nan, 1], [0, np.nan], [np.exp(8.5), 0]])
    point, build = ravel_pytree(model)
    direction = np.asarray(
        ravel_pytree(jax.tree.map(lambda x: x - np.eye(2) if x.ndim == 2 else x, model))[0]
    )

    @quick
    def along(step):
        function = jax.value_and_grad(lambda s: build(point + s * direction).log_prob(rows).sum())
        return jax.jvp(function, (step,), (1.0,))

    (_, slope), (_, curvature) = along(0.0)
    expected = central_differences(lambda s: np.array(along(float(s[0]))[0]), [0.0])[:, 0]
    assert_allclose([slope, curvature], expected, rtol=1e-6)
