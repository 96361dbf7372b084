"""Laws on the host, in tiles of one shape, against SciPy; and the other short cuts of compiling."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cbjax as cb
from cbjax.laws.sampling import make_sampler
from cbjax.laws.severities import Mixed, Sample
from cbjax.laws.severities.mixed import log_survivals_by_risk, quantiles_by_risk
from cbjax.laws.severities.pareto_tail import ParetoTail
from cbjax.laws.severities.truncated import Truncated
from cbjax.numerics.pytree import fused, stored
from cbjax.numerics.random import folded
from cbjax.runtime.tiles import everywhere

pytestmark = pytest.mark.usefixtures("x64")
LAWS = [cb.Gamma(0.4, 3.0), cb.LogNormal(1.0, 0.5), cb.Gamma(90.0, 0.1)]
THEIRS = [stats.gamma(0.4, scale=3), stats.lognorm(0.5, scale=np.e), stats.gamma(90, scale=0.1)]


@pytest.mark.parametrize("width", [0, 1, 255, 256, 257, 5000])
def test_any_width_with_runs_zeros_and_gaps_gives_scipys_values(width):
    rng = np.random.default_rng(width)
    severity = Mixed.from_list(LAWS)
    amounts = rng.uniform(4, 12, (3, width)).round(3) * (rng.random((3, width)) < [[1], [0.5], [0]])
    amounts[1, ::7] = np.nan
    amounts[0, width // 2 :] = 5.0
    right = np.nan_to_num([law.logsf(row) for law, row in zip(THEIRS, amounts, strict=True)])
    assert_allclose(log_survivals_by_risk(severity, amounts), right, rtol=1e-10)
    log_tails = -rng.exponential(4, (3, width))
    right = [law.isf(np.exp(row)) for law, row in zip(THEIRS, log_tails, strict=True)]
    assert_allclose(quantiles_by_risk(severity, log_tails), right, rtol=1e-9)


@pytest.mark.parametrize("shape", [0.3, 2.0, 500.0])
@pytest.mark.parametrize("deepest", [600, 730, 5000])
def test_gamma_tails_on_the_host_are_mpmaths_even_where_scipy_underflows(shape, deepest):
    law = cb.Gamma(np.array([shape]), np.array([3.0]))
    log_tails = -np.geomspace(1e-9, deepest, 12)[None]
    amounts = quantiles_by_risk(law, log_tails)
    with mpmath.workdps(40):
        tails = [mpmath.gammainc(shape, x / 3, regularized=True) for x in amounts[0]]
        assert_allclose([float(mpmath.log(tail)) for tail in tails], log_tails[0], rtol=1e-9)
    assert_allclose(log_survivals_by_risk(law, amounts), log_tails, rtol=1e-9)


def test_a_subclass_of_gamma_keeps_its_own_quantiles():
    class Doubled(cb.Gamma):
        def inverse_survival(self, log_tail):
            return 2 * super().inverse_survival(log_tail)

    found = quantiles_by_risk(Doubled(np.ones(1), np.ones(1)), -np.array([[1.0, 4.0]]))
    assert_allclose(found, [[2, 8]], rtol=1e-12)


@pytest.mark.parametrize("hint", [fused, stored])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_hints_to_the_compiler_change_no_value_and_no_derivative(hint, dtype):
    x = np.array([1 / 3, -1e30, 1e-30, np.inf, np.nan], dtype)
    assert_array_equal(jax.jit(jax.vmap(hint))(x), x)
    curvature = jax.jit(jax.grad(jax.grad(lambda x: hint(x**2) ** 2)))
    assert curvature(dtype(2)) == 48


def test_known_numbers_stay_known_while_the_caller_traces():
    latent = np.linspace(-3, 3, 12).reshape(2, 3, 2)

    def inside(x):
        known = everywhere(cb.GaussianCopula(np.eye(2)), "from_latent", latent)
        assert isinstance(known, np.ndarray)
        return x + known

    assert_allclose(jax.jit(inside)(0.0), stats.norm.logsf(latent), rtol=1e-12)


@pytest.mark.parametrize("number", [0, 7, 2**31 + 11, 2**32 - 1])
def test_a_folded_key_is_jaxs(number):
    key = jax.random.key(2**40 + 5)
    right = jax.random.key_data(jax.random.fold_in(key, np.uint32(number)))
    for found in (folded(key, number), jax.jit(folded)(key, np.uint32(number))):
        assert_array_equal(jax.random.key_data(found), right)


@pytest.mark.parametrize("shape", [0.05, 0.7, 3.0, 400.0, 1e5])
def test_the_gamma_fit_is_scipys(shape):
    claims = np.random.default_rng(0).gamma(shape, 2.0, 500)
    law, converged = jax.jit(cb.Gamma.fit)(Sample(np.append(claims, [0.0, np.nan])))
    right_shape, _, right_scale = stats.gamma.fit(claims, floc=0)
    assert converged
    assert_allclose([law.shape, law.scale], [right_shape, right_scale], rtol=1e-8)


@pytest.mark.parametrize("shape", [-0.6, -0.1, -0.01, 0.0, 0.8])
def test_a_tail_that_bends_is_read_from_a_table(shape):
    law = ParetoTail(np.array([shape]), np.array([5.0]), np.array([0.25]))
    sampler = make_sampler(np.ones(1), law, cb.IndependenceCopula(), True)
    hazards = np.geomspace(1e-4, 30, 2000)
    assert_allclose(
        sampler.table_claims(hazards[None])[0], law.inverse_survival(-hazards), rtol=2e-7
    )


def test_floors_under_mixed_families_are_sampled_from_each_risks_own_law():
    floors = np.array([1.0, 2.0, 8.5])
    log_tails = np.tile(-np.geomspace(0.01, 20, 300), (3, 1))
    found = quantiles_by_risk(Truncated(Mixed.from_list(LAWS), floors), log_tails)
    for law, floor, row, own in zip(THEIRS, floors, log_tails, found, strict=True):
        assert_allclose(own, law.isf(np.exp(row) * law.sf(floor)), rtol=1e-9)
