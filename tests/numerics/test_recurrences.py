"""The forms that a CPU runs and those that a GPU runs, both against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import quick

from cbjax.numerics import recurrences

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(params=["cpu", "gpu"])
def compile_branch(request, monkeypatch):
    """Compiles a function in one platform's form, whatever the platform is."""
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)
    return lambda function: quick(lambda *arguments: function(*arguments))


@pytest.mark.parametrize("rows", [1, 2, 45])
def test_autoregression(compile_branch, rows):
    rng = np.random.default_rng(0)
    start = rng.normal(size=2)
    factors = rng.choice([0.0, 0.5, 0.999, 1.0], (rows, 2))
    shocks = rng.normal(size=(rows, 2))
    expected = [start]
    for factor, shock in zip(factors, shocks, strict=True):
        expected.append(factor * expected[-1] + shock)
    found = compile_branch(recurrences.autoregression)(start, factors, shocks)
    assert_allclose(found, expected[1:], rtol=1e-12)


@pytest.mark.parametrize(("rows", "white"), [(1, 0.5), (45, 0.5), (45, 1e-4)])
def test_innovations_are_the_cholesky_factor_of_the_observations(compile_branch, rows, white):
    steps = np.random.default_rng(0).choice([0, 1, 1, 1, 30], rows)
    decays = np.array([0.5, 0.99])
    loadings = np.array([0.6, 0.3])
    lags = np.abs(steps.cumsum()[:, None] - steps.cumsum())
    with_observations = loadings * decays ** lags[..., None]  # (state's row, observation's row, 2)
    factor = np.linalg.cholesky(with_observations @ loadings + white * np.eye(rows))
    with_surprises = np.linalg.solve(factor, with_observations[-1])

    system = recurrences.TwoStates(decays ** steps[:, None], loadings, np.array(white))
    found = compile_branch(recurrences.innovations)(system, np.eye(2))
    assert_allclose(found.spread, np.diag(factor), rtol=1e-9)
    assert_allclose(found.gain[-1], with_surprises[-1], rtol=1e-8)
    remaining = np.eye(2) - with_surprises.T @ with_surprises
    assert_allclose(found.covariance[-1], remaining, rtol=1e-8)
