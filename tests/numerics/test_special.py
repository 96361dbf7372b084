import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support import central_differences, quick

from cbjax.numerics import gamma, logspace, normal, random, student_t

pytestmark = pytest.mark.usefixtures("x64")
BOTH_TAILS = special.log_ndtr(np.linspace(-9, 9, 73))


def test_the_logarithm_of_a_long_array_matches_numpy_to_the_last_digits():
    x = np.append(np.exp(np.linspace(-700, 700, 5001)), 1 + np.linspace(-1e-9, 1e-9, 99))
    assert_allclose(logspace.quick_log(x), np.log(x), rtol=1e-15)
    ends = logspace.quick_log(np.resize([0, np.inf, -1, np.nan], 5000))
    assert_array_equal(ends[:4], [-np.inf, np.inf, np.nan, np.nan])


def test_one_minus_an_exponential_keeps_its_digits_at_both_ends():
    x = -np.logspace(-30, 2.5, 300)
    with mp.workdps(200):
        expected = [float(mp.log(-mp.expm1(each))) for each in x]
    assert_allclose(logspace.log1mexp(x), expected, rtol=1e-14)


@pytest.mark.parametrize(("dtype", "rtol", "reach"), [("float64", 2e-13, 37), ("float32", 1e-5, 9)])
def test_normal_functions_against_mpmath(dtype, rtol, reach):
    """Rounding x * x / 2 alone costs x * x roundings in the far tail."""
    x = np.linspace(-reach, reach, 297).astype(dtype)
    with mp.workdps(400):
        below = [mp.ncdf(float(each)) for each in x]
        logs = [float(mp.log(each)) for each in below]
        ratios = [float(mp.npdf(float(each)) / p) for each, p in zip(x, below, strict=True)]
    assert_allclose(normal.cdf(x), np.array(below, float), rtol=rtol)
    assert_allclose(normal.log_cdf(x), logs, rtol=rtol)
    assert_allclose(normal.inverse_mills(x), ratios, rtol=rtol)
    assert_allclose(normal.log_cdf(np.tile(x, 20))[: len(x)], logs, rtol=rtol)  # A long array
    assert normal.log_cdf(x).dtype == dtype


def test_normal_functions_at_the_infinities():
    ends = np.array([-np.inf, np.inf])
    assert_array_equal(normal.cdf(ends), [0, 1])
    assert_array_equal(normal.log_cdf(ends), [-np.inf, 0])
    assert_array_equal(normal.score(np.array([0, -np.inf])), ends)


@pytest.mark.parametrize("count", [3000, 5000])
def test_normal_tail_and_its_inverse(count):
    z = np.linspace(-37, 200, count)
    assert_allclose(normal.log_cdf(-z), special.log_ndtr(-z), rtol=1e-12)
    assert_allclose(normal.score(special.log_ndtr(-z)), z, atol=1e-12)


@pytest.mark.parametrize("df", [1.0, 1.5, 4.0, 17.6, 300.0, 1e6])
def test_student_t_round_trip(df):
    x = np.asarray(student_t.score(df, BOTH_TAILS))
    assert_allclose(student_t.log_cdf(df, -x), BOTH_TAILS, rtol=1e-10)
    assert_allclose(stats.t.sf(x, df), np.exp(BOTH_TAILS), rtol=1e-10)
    assert_allclose(stats.t.cdf(x, df), -np.expm1(BOTH_TAILS), rtol=1e-10)


@pytest.mark.parametrize("shape", [0.05, 0.5, 1.0, 2.7, 40.0, 3000.0])
def test_gamma_round_trip(shape):
    tails = BOTH_TAILS[BOTH_TAILS < -1e-14]
    log_x = gamma.log_quantile(shape, np.resize(tails, 64))
    assert_allclose(gamma.log_tails(shape, log_x)[1], np.resize(tails, 64), rtol=1e-10)
    assert_allclose(
        special.gammaincc(shape, np.exp(log_x)), np.exp(np.resize(tails, 64)), rtol=1e-10
    )
    assert_allclose(
        special.gammainc(shape, np.exp(log_x)), -np.expm1(np.resize(tails, 64)), rtol=1e-10
    )


def mp_log_t_tail(df, x):
    return mp.log(mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2)


def mp_log_gamma_tail(shape, log_x):
    return mp.log(mp.gammainc(shape, mp.exp(log_x), regularized=True))


@pytest.mark.parametrize(
    ("ours", "exact", "points"),
    [
        (
            lambda v: student_t.log_cdf(v[0], -v[1]),
            mp_log_t_tail,
            [(1.0, 0.3), (4.5, 30.0), (80.0, 2.0)],
        ),
        (
            lambda v: gamma.log_tails(*v)[1],
            mp_log_gamma_tail,
            [(0.5, -3.0), (0.05, 2.0), (12.0, 2.0)],
        ),
    ],
)
def test_second_derivatives_in_every_argument(ours, exact, points):
    hessian = quick(jax.hessian(ours))
    for point in points:
        expected = [
            [float(mp.diff(exact, point, (2 - i - j, i + j))) for i in (0, 1)] for j in (0, 1)
        ]
        assert_allclose(hessian(jnp.array(point)), expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("quantile", [student_t.score, gamma.log_quantile])
def test_quantiles_differentiate_twice(quantile):
    def function(v):
        return quantile(v[0], v[1])

    point, gradient = np.array([3.3, -6.0]), quick(jax.jacfwd(function))
    assert_allclose(gradient(point), central_differences(quick(function), point), rtol=1e-7)
    assert_allclose(
        quick(jax.hessian(function))(point), central_differences(gradient, point), rtol=1e-6
    )


def test_threefry_is_jaxs_own():
    key = jax.random.key(7)
    high, low = (
        np.asarray(word, np.uint64) for word in jax.jit(random.threefry, static_argnums=1)(key, 999)
    )
    assert_array_equal(high << 32 | low, jax.random.bits(key, (999,), jnp.uint64))


def test_draws_have_their_laws_and_float32_keeps_the_tails():
    normals, exponentials = (
        jax.jit(f, static_argnums=(1, 2)) for f in (random.normals, random.exponentials)
    )
    key, shape = jax.random.key(0), (2, 1_000_000)
    z = np.asarray(normals(key, shape, jnp.float64))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest((z**2).sum(0), "chi2", args=(2,)).pvalue > 1e-3
    assert abs(np.corrcoef(z)[0, 1]) < 4e-3
    e = np.asarray(exponentials(key, shape, jnp.float64))
    assert stats.kstest(e.ravel(), "expon").pvalue > 1e-3
    assert_allclose(exponentials(key, shape, jnp.float32), e, rtol=1e-6)
    extreme = np.abs(z) > 4
    assert_allclose(np.asarray(normals(key, shape, jnp.float32))[extreme], z[extreme], rtol=1e-5)
