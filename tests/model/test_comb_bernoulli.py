import itertools
import pickle

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from support import TRIO, assert_frequencies, copulas, quick, trio_claims, trio_model

import cbjax as cb
from cbjax.laws.sampling import make_sampler

ROWS = np.array(list(itertools.product([0, 2.5], [0, 0.3], [0, 7.0])))


def normal_cdf(upper, covariance):
    """By conditioning and adaptive quadrature."""
    if not len(upper):
        return 1.0
    scale, slope = np.sqrt(covariance[0, 0]), covariance[1:, 0] / covariance[0, 0]
    if len(upper) == 1:
        return stats.norm.cdf(upper[0] / scale)
    rest = covariance[1:, 1:] - np.outer(slope, covariance[0, 1:])
    rule = integrate.fixed_quad(
        lambda xs: [
            stats.norm.pdf(x, 0, scale) * normal_cdf(upper[1:] - slope * x, rest) for x in xs
        ],
        upper[0] - 9,
        upper[0],
        n=40,
    )
    return rule[0]


def papers_formula(x, p, mu, sigma, corr):
    """The Gaussian copula density on the active set, times the conditional chance of the zeros."""
    law, on = stats.lognorm(sigma, scale=np.exp(mu)), x > 0
    z = stats.norm.isf(p * law.sf(x))
    slopes = corr[~on][:, on] @ np.linalg.inv(corr[on][:, on])
    zeros = normal_cdf(z[~on] - slopes @ z[on], corr[~on][:, ~on] - slopes @ corr[on][:, ~on])
    joint = stats.multivariate_normal.logpdf(z[on], cov=corr[on][:, on]) if on.any() else 0.0
    return np.log(zeros) + joint + (np.log(p) + law.logpdf(x) - stats.norm.logpdf(z))[on].sum()


def test_trivariate_and_bivariate_formulas(x64):
    model = trio_model()
    assert_allclose(model.log_prob(ROWS), [papers_formula(x, **TRIO) for x in ROWS], atol=1e-9)
    pair = {name: value[:2, :2] if name == "corr" else value[:2] for name, value in TRIO.items()}
    gaps = np.where([True, True, False], ROWS, np.nan)
    assert_allclose(model.log_prob(gaps), [papers_formula(x[:2], **pair) for x in ROWS], atol=1e-9)
    assert_allclose(model.log_prob(ROWS * np.nan), 0, atol=1e-14)
    assert model.log_prob(ROWS.reshape(2, 4, 3)).shape == (2, 4)


def test_a_claim_ten_deviations_out_keeps_its_likelihood(x64):
    rows = np.tile([np.exp(0.5 + 8), 0.3, 0], (8, 1))
    assert_allclose(trio_model().log_prob(rows)[0], papers_formula(rows[0], **TRIO), rtol=1e-10)


def test_p_of_one_is_the_classical_copula(x64):
    rows = np.where(ROWS > 0, ROWS, 0.01)
    z = (np.log(rows) - TRIO["mu"]) / TRIO["sigma"]
    expected = stats.multivariate_normal.logpdf(z, cov=TRIO["corr"]) - np.log(
        rows * TRIO["sigma"]
    ).sum(1)
    certain = trio_model(p=np.ones(3))
    assert_allclose(certain.log_prob(rows), expected, rtol=1e-10)
    assert_allclose(trio_model(p=np.full(3, 1 - 1e-15)).log_prob(rows), expected, rtol=1e-5)
    assert_array_equal(certain.log_prob(ROWS)[:-1], -np.inf)
    assert_allclose(certain.active_set_prob(ROWS > 0), np.arange(8) == 7)


def test_cdf_and_survival_match_an_independent_simulation(x64):
    claims, model = trio_claims(rows=400_000).to_numpy(), trio_model()
    points = np.array([[0, 0, 0], [2, 1, 0.5], [np.inf, 0, 1], [-1, 0.5, 0]])
    assert_frequencies((claims[:, None] <= points).all(2).mean(0), model.cdf(points), len(claims))
    assert_frequencies(
        (claims[:, None] > points).all(2).mean(0), model.survival(points), len(claims)
    )


def test_follows_the_callers_precision_and_transforms():
    model = trio_model()
    values = model.log_prob(ROWS)
    assert values.dtype == np.float32
    assert_allclose(values, [papers_formula(x, **TRIO) for x in ROWS], rtol=1e-4)
    keys = jax.random.split(jax.random.key(0), 3)
    batch = quick(jax.vmap(lambda model, key: model.sample(key, (5, 2)), (None, 0)))(model, keys)
    assert batch.shape == (3, 5, 2, 3)
    assert_allclose(batch[1], model.sample(keys[1], (5, 2)), rtol=1e-4)
    assert_array_equal(pickle.loads(pickle.dumps(model)).log_prob(ROWS), values)
    with pytest.raises(AttributeError, match="immutable"):
        model.p = 0.5


def test_one_model_serves_in_both_precisions():
    """JAX would otherwise reuse the float32 copy that it made of each NumPy parameter."""
    model = cb.CombBernoulli([1 / 3], cb.LogNormal(0, 1), cb.IndependenceCopula())
    closure = jax.jit(lambda: jax.numpy.log(model.p))
    assert closure().dtype == np.float32
    with jax.enable_x64(True):
        assert_allclose(closure(), np.log(1 / 3), rtol=1e-15)
        assert_allclose(model.log_prob([0.0]), np.log(2 / 3), rtol=1e-14)


@pytest.mark.parametrize("name", copulas(TRIO["corr"]))
def test_every_copula_draws_and_scores_with_x64_off(name):
    model = cb.CombBernoulli([0.4, 0.3], cb.LogNormal(0, 1), copulas(TRIO["corr"][:2, :2])[name])
    claims, values = quick(lambda m: (m.sample(0, 15_000), m.log_prob(ROWS[::2, :2])))(model)
    assert claims.dtype == values.dtype == np.float32
    assert_frequencies((np.asarray(claims) > 0).mean(0), model.p, 15_000)
    assert_frequencies((np.asarray(claims) == 0).all(1).mean(), np.exp(values[0]), 15_000)


@pytest.mark.parametrize("df", [1.0, 4.5, 1e3])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 5e-5)])
def test_tables_match_exact_quantiles_out_to_1e_minus_12(x64, df, dtype, tolerance):
    model = trio_model(cb.StudentTCopula(TRIO["corr"], df))
    sampler = make_sampler(model.p, model.severity, model.copula, True, dtype)
    assert sampler.table is not None
    tails = np.geomspace(0.95 * TRIO["p"], 1e-12, 500, axis=1)
    latent = stats.t.isf(tails, df).astype(dtype)
    exact = stats.lognorm.isf(
        tails / TRIO["p"][:, None], TRIO["sigma"][:, None], scale=np.exp(TRIO["mu"])[:, None]
    )
    assert_allclose(jax.jit(type(sampler).table_claims)(sampler, latent), exact, rtol=tolerance)


def test_spliced_tails_of_either_sign_are_read_from_tables(x64):
    law = cb.Spliced(cb.LogNormal(0, 1), 3.0, 0.1, [-0.3, -0.1, 0.9], 2.0, least_scale=0.25)
    model = cb.CombBernoulli(np.full(3, 0.3), law, cb.GaussianCopula(np.eye(3)))
    latent = np.tile(np.linspace(0.6, 7, 2000), (3, 1))
    levels = stats.norm.logsf(latent) - np.log(0.3)
    exact = jax.vmap(law.inverse_survival, 1, 1)(levels)
    sampler = make_sampler(model.p, model.severity, model.copula, True)
    assert_allclose(sampler.table_claims(latent), exact, rtol=1e-4)


def test_a_table_that_fails_its_check_is_not_used(x64):
    model = trio_model(cb.StudentTCopula(TRIO["corr"], 1.0), p=np.ones(3))
    assert make_sampler(model.p, model.severity, model.copula, True).table is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: trio_model(p=[0.5, 0, 0.5]), r"p must .* \(0, 1\]"),
        (lambda: trio_model(p=[0.5, 1.1, 0.5]), "p must"),
        (lambda: trio_model(p=[0.5, 0.5]), "not 2"),
        (lambda: cb.GaussianCopula([[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: cb.GaussianCopula([[2, 0], [0, 1]]), "diagonal"),
        (lambda: cb.GaussianCopula([[1, 1.2], [1.2, 1]]), "positive definite"),
        (lambda: cb.StudentTCopula(np.eye(2), 0), "df"),
        (lambda: cb.GumbelCopula(0.5), "theta"),
        (lambda: trio_model().log_prob(np.ones(2)), r"\(\.\.\., 3\)"),
        (lambda: trio_model().log_prob(-np.ones(3)), "negative"),
        (lambda: trio_model().sample("seed", 3), "key"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(cb.DataError, match=message):
        build()


def test_a_risk_that_always_claims_keeps_its_law_under_any_student_t():
    """Its threshold lies so far out that one segment of a table can span the whole law."""
    severity = cb.Weibull(np.ones(2), np.ones(2))
    for df in np.geomspace(1, 4, 40):
        sampler = make_sampler(np.ones(2), severity, cb.StudentTCopula(np.eye(2), df), True)
        assert_allclose(sampler.block(jax.random.key(0), 4000).mean(), 1.0, atol=0.07)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(("family", "theta"), [("frank", 3.0), ("frank", -2.0), ("gumbel", 1.5)])
def test_survival_keeps_its_digits_far_in_the_tail(family, theta, is_wide):
    bounds = np.array([[2.0, 3.0], [100, 100], [500, 500], [2, 2000], [3000, 30]])

    def exact(*tails):
        u, v = (1 - mpmath.mpf(tail) for tail in tails)
        if family == "frank":
            ratio = mpmath.expm1(-theta * u) * mpmath.expm1(-theta * v) / mpmath.expm1(-theta)
            return 1 - u - v - mpmath.log1p(ratio) / theta
        total = (-mpmath.log(u)) ** theta + (-mpmath.log(v)) ** theta
        return 1 - u - v + mpmath.exp(-(total ** (1 / mpmath.mpf(theta))))

    with mpmath.workdps(60):
        expected = [float(exact(*row)) for row in [[0.4, 0.3]] * stats.norm.sf(np.log(bounds))]
    copula = {"frank": cb.FrankCopula, "gumbel": cb.GumbelCopula}[family](theta)
    with jax.enable_x64(is_wide):
        model = cb.CombBernoulli([0.4, 0.3], cb.LogNormal(0.0, 1.0), copula)
        assert_allclose(model.survival(bounds), expected, rtol=2e-3)
