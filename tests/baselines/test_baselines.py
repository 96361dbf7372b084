import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import trio_claims

import cbjax as cb


def test_danish_reference_values(danish):
    bounds, upper = cb.baselines.spearman_bounds(danish), np.triu_indices(3, 1)
    assert_allclose(bounds.lower.to_numpy()[upper], [0.1683, -0.4968, -0.4110], atol=6e-5)
    assert_allclose(bounds.upper.to_numpy()[upper], [0.9421, 0.9679, 0.9847], atol=6e-5)
    assert_allclose(bounds.rank_midrank, danish.corr("spearman"))
    mixed = cb.baselines.zero_mixed(danish)
    assert list(mixed.counts) == [2373, 277, 62, 0, 745, 5, 42, 514]
    assert_allclose(
        mixed.correlations, [0.2592, -0.3763, 0.5990, 0.3292, 0.2889, 0.6387], atol=6e-5
    )
    assert mixed.too_rare == ["Profits"]
    limits = mixed.conf_int(adjust="bonferroni").iloc[[0, 3, 8, 9], 1:]
    assert_allclose(limits, [[0.568, 0.613], [0, 1], [0.157, 0.356], [-0.985, 0.931]], atol=1e-3)


def tie_breaks(values):
    orders = (
        order
        for order in itertools.permutations(range(len(values)))
        if (np.diff(values[list(order)]) >= 0).all()
    )
    return np.array([np.argsort(order) for order in orders])


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=3, max_size=6))
def test_spearman_bounds_against_brute_force(rows):
    claims = np.array(rows, float)
    assume((claims.std(0) > 0).all())
    first, second = tie_breaks(claims[:, 0]), tie_breaks(claims[:, 1])
    every = np.corrcoef(first, second)[: len(first), len(first) :]
    bounds = cb.baselines.spearman_bounds(claims)
    assert_allclose(
        [bounds.rank_lower[0][1], bounds.rank_upper[0][1]], [every.min(), every.max()], atol=1e-12
    )


def test_zero_mixed_likelihood_simulation_and_limit():
    claims = trio_claims()
    mixed, expected = cb.baselines.zero_mixed(claims), 0.0
    for mask, rows in claims.groupby([claims[name] > 0 for name in claims]):
        logs = np.log(rows.loc[:, list(mask)].to_numpy())
        expected += len(rows) * np.log(len(rows) / len(claims)) - logs.sum()
        if logs.size:
            expected += stats.multivariate_normal.logpdf(
                logs, logs.mean(0), np.cov(logs.T, ddof=0)
            ).sum()
    assert_allclose(mixed.log_likelihood, expected)
    assert_allclose(
        cb.baselines.zero_mixed(mixed.simulate(400_000)).params, mixed.params, atol=0.04
    )
    with pytest.raises(cb.DataError, match="50,855,935 parameters"):
        cb.baselines.zero_mixed(np.ones((5, 20)))
