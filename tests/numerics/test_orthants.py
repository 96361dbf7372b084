import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import central_differences, quick

from cbjax.numerics import mixtures, orthant, qmc

pytestmark = pytest.mark.usefixtures("x64")
bounds, correlations = st.floats(-6, 6), st.floats(-0.99, 0.99)


def log_one_factor(upper, loadings):
    """An orthant of a one-factor matrix is a single integral, here by brute force."""
    x = np.linspace(-60, 60, 120_001)
    loadings = np.asarray(loadings)[:, None]
    terms = special.log_ndtr((np.asarray(upper)[:, None] - loadings * x) / np.sqrt(1 - loadings**2))
    return special.logsumexp(terms.sum(0) + stats.norm.logpdf(x)) + np.log(1e-3)


def one_factor(loadings):
    return np.where(np.eye(len(loadings)), 1.0, np.outer(loadings, loadings))


@given(bounds, bounds, correlations)
def test_bivariate_has_relative_accuracy(h, k, rho):
    root = np.sqrt(abs(rho))
    expected = log_one_factor([h, k], [root, np.sign(rho) * root])
    assert abs(orthant.log_cdf2(h, k, rho) - expected) < 1e-9


@pytest.mark.parametrize(
    ("least", "rho"),
    [
        (-3.9, (0.0, 0.92)),
        (-0.3, (-0.92, 0.0)),
        (-3.9, (-0.92, 0.0)),
        (-9, (0.0, 0.9)),
        (-1, (0, 0.999)),
    ],
)
def test_a_table_of_bivariates_is_as_accurate_whichever_rule_it_takes(least, rho):
    h = np.linspace(least, 6, 16)[:, None, None]
    k = h.reshape(1, -1, 1)
    rho = np.linspace(*rho, 9)[None, None]

    def with_slopes(function):
        return quick(lambda *point: jax.jvp(function, point, (1 + 0 * h, 2 + 0 * k, 1 + 0 * rho)))

    found = with_slopes(orthant.log_cdf2_table)(h, k, rho)
    assert_allclose(found, with_slopes(orthant.log_cdf2)(h, k, rho), rtol=1e-8, atol=1e-9)


@given(st.tuples(bounds, bounds, bounds), st.tuples(*[st.floats(-0.995, 0.995)] * 3))
def test_trivariate_has_relative_accuracy(upper, loadings):
    expected = log_one_factor(upper, loadings)
    assume(expected > -700)
    assert abs(orthant.log_cdf(np.array(upper), one_factor(loadings)) - expected) < 1e-9


@given(correlations, correlations, correlations)
def test_trivariate_at_the_origin_has_a_closed_form(a, b, c):
    assume(1 - a * a - b * b - c * c + 2 * a * b * c > 1e-6)
    expected = 1 / 8 + np.arcsin([a, b, c]).sum() / (4 * np.pi)
    assert_allclose(np.exp(orthant.log_cdf3(0, 0, 0, a, b, c)), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("upper", "loadings"),
    [
        ([-19, -18], [0.7, 0.7]),
        ([-3, -3], [0.98, -0.98]),
        ([-21, 5], [0.9, 0.5]),
        ([-15, -12, -14], [0.5, 0.3, 0.6]),
        ([-6, -5, -7], [0.9, -0.9, 0.8]),
    ],
)
def test_probabilities_near_1e_minus_100_against_mpmath(upper, loadings):
    def integrand(x):
        return mp.npdf(x) * mp.fprod(
            mp.ncdf((h - a * x) / mp.sqrt(1 - a * a)) for h, a in zip(upper, loadings, strict=True)
        )

    expected = float(mp.log(mp.fsum(integrand(x) for x in mp.arange(-30, 10, 0.04)) * 0.04))
    assert expected < -140
    assert abs(orthant.log_cdf(np.array(upper, float), one_factor(loadings)) - expected) < 1e-6


def test_derivatives_against_finite_differences():
    def function(v):
        return orthant.log_cdf3(*v)

    gradient, hessian = quick(jax.grad(function)), quick(jax.hessian(function))
    for point in np.array(
        [[0.3, -1, 0.8, 0.5, -0.2, 0.4], [-7, 2, -5, -0.3, 0.1, 0.9], [0, 0, 0, 0, 0, 0]]
    ):
        assert_allclose(gradient(point), central_differences(function, point), rtol=1e-6, atol=1e-8)
        assert_allclose(hessian(point), central_differences(gradient, point), rtol=1e-6, atol=1e-7)


def test_quasi_monte_carlo_lies_within_its_stated_error():
    loadings, upper = np.linspace(-0.5, 0.8, 20), np.linspace(-1, 1.5, 20)
    value, error = jax.jit(qmc.log_cdf)(upper, one_factor(loadings))
    assert abs(value - log_one_factor(upper, loadings)) < 4 * error < 0.1


@pytest.mark.parametrize(
    ("df", "upper"), [(2.0, [0.5, -1.0]), (5.5, [-20.0, -3.0]), (200.0, [-2.0, 1.0])]
)
def test_bivariate_t_against_its_conditional_form(df, upper):
    def integrand(x):
        return stats.t.pdf(x, df) * stats.t.cdf(
            (upper[1] + 0.4 * x) / np.sqrt(0.84 * (df + x * x) / (df + 1)), df + 1
        )

    expected = integrate.quad(integrand, -np.inf, upper[0], epsabs=0, epsrel=1e-11)[0]
    value = jax.jit(mixtures.log_t_cdf)(df, np.array(upper), np.array([[1, -0.4], [-0.4, 1]]))
    assert abs(value - np.log(expected)) < 1e-8


@pytest.mark.parametrize(("df", "upper"), [(1.0, 1e6), (3.0, 2.9), (3.0, 100.0), (50.0, 7.0)])
def test_a_nearly_certain_t_orthant_keeps_its_complement(df, upper):
    value = jax.jit(mixtures.log_t_cdf)(df, np.array([upper, 1e15]), np.array([[1, 0.5], [0.5, 1]]))
    assert_allclose(value, stats.t.logcdf(upper, df), rtol=1e-8)
