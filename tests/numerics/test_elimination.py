import jax
import numpy as np
from numpy.testing import assert_allclose
from support import CORR_4

import cbjax as cb
from cbjax.numerics.elimination import eliminate

VALUES = np.array([0.3, -1.2, 2.0, 0.7])


def test_with_every_pivot_it_is_choleskys_factor(x64):
    factor, surprises = eliminate(CORR_4, VALUES, np.ones(4, bool))
    assert_allclose(factor, np.linalg.cholesky(CORR_4), atol=1e-15)
    assert_allclose(factor @ surprises, VALUES)


def test_with_some_pivots_it_is_the_regression_on_them(x64):
    known = np.array([False, True, False, True])
    factor, surprises = eliminate(CORR_4, VALUES, known)
    slopes = CORR_4[:, known] @ np.linalg.inv(CORR_4[known][:, known])
    assert_allclose(factor @ surprises, slopes @ VALUES[known])
    assert_allclose(factor @ factor.T, slopes @ CORR_4[known], atol=1e-15)


def test_the_likelihood_calls_no_lapack_kernel_that_could_deadlock():
    model = cb.CombBernoulli(np.full(12, 0.3), cb.LogNormal(0, 1), cb.GaussianCopula(np.eye(12)))

    def lowered(function, argument):
        return jax.export.export(jax.jit(function), platforms=["cpu"])(argument).mlir_module()

    assert "@lapack" in lowered(jax.numpy.linalg.cholesky, np.eye(12))
    assert "@lapack" not in lowered(jax.grad(lambda m: m.log_prob(np.eye(12)).sum()), model)
