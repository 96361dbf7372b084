import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from support import quick

from cbjax.numerics.ragged import Marked, Runs
from cbjax.numerics.random import poisson_at, threefry_at, uniform_from


def test_places_find_their_owners_and_marks():
    rng = np.random.default_rng(0)
    lengths, mask = rng.poisson(0.7, 50), rng.random(1001) < 0.3
    owners, ranks = quick(lambda x: Runs.of(x).at(np.arange(lengths.sum())))(lengths)
    assert_array_equal(owners, np.repeat(np.arange(50), lengths))
    assert_array_equal(ranks, np.concatenate([np.arange(length) for length in lengths]))
    found = quick(lambda x: Marked.of(x).positions(np.arange(mask.sum() + 2)))(mask)
    assert_array_equal(found, [*np.flatnonzero(mask), 0, 0])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_poisson_draws_invert_the_law_and_hold_for_large_means(x64, dtype):
    key, places = jax.random.key(3), np.arange(20_000)
    draw = quick(lambda mean: poisson_at(key, places, mean))
    means = np.geomspace(1e-3, 30, len(places)).astype(dtype)
    uniforms = uniform_from(threefry_at(key, places, np.zeros((), int))[0], np.dtype(dtype))
    assert (draw(means) != stats.poisson.ppf(uniforms, means)).mean() < 1e-3
    large = np.asarray(draw(np.full(len(places), 900, dtype)))
    assert abs(large.mean() - 900) < 4 * 30 / len(places) ** 0.5
    assert abs(large.var() / 900 - 1) < 4 * (2 / len(places)) ** 0.5
