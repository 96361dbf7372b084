import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import central_differences, quick

from cbjax.numerics import gamma, logspace, normal, orthant, student_t

FUNCTIONS = {
    "log": (logspace.quick_log, [1e-30, 0.7, 1.0, 3e8]),
    "log1mexp": (logspace.log1mexp, [-20.0, -0.7, -0.01]),
    "normal cdf": (normal.log_cdf, [-40.0, -2.0, 0.0, 5.0]),
    "inverse Mills ratio": (normal.inverse_mills, [-12.0, -2.0, 0.0, 3.0]),
    "normal score": (normal.score, [-600.0, -3.0, -np.log(2), -0.01]),
    "bivariate": (lambda x: orthant.log_cdf2(x, 1 - 2 * x, x / 4), [-3.0, 0.0, 2.0]),
    "trivariate": (
        lambda x: orthant.log_cdf3(x, x + 1, x + 2, 0.1 * x, 0.2 * x, -0.1 * x),
        [-3.0, 0.0, 1.0],
    ),
    "t cdf": (lambda x: student_t.log_cdf(6 + x, x), [-4.0, 0.0, 2.0]),
    "t quantile": (lambda x: student_t.from_normal(6 + x, x), [-4.0, 0.0, 2.0]),
    "gamma quantile": (lambda x: gamma.log_quantile(x, -x), [0.3, 8.0]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_hessians_are_right_inside_a_loop(name, x64):
    """There JAX would drop a `custom_jvp` rule, and differentiate the function's body."""
    function, points = FUNCTIONS[name]

    def looped(x):
        return (jax.lax.map(function, jnp.stack([x, x])) ** 2).sum()

    slope_and_curvature = quick(lambda x: jax.jvp(jax.grad(looped), (x,), (1.0,)))
    for point in points:
        # Richardson's rule allows a step wide enough to keep rounding out of the far tail.
        wide, narrow = (
            central_differences(lambda x: slope_and_curvature(float(x[0]))[0], [point], step)[0]
            for step in np.array([2e-3, 1e-3]) * (abs(point) or 1)
        )
        assert_allclose(slope_and_curvature(float(point))[1], (4 * narrow - wide) / 3, rtol=1e-6)
