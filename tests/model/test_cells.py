"""The likelihood of cells bounded from either side, against differences of the copula's cdf."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import copulas, quick

import cbjax as cb
from cbjax.laws.cells import Cells

CORR = np.array([[1, 0.6, -0.2], [0.6, 1, 0.4], [-0.2, 0.4, 1]])
U = np.array([0.55, 0.7, 0.8])
BELOW, ABOVE, EXACT, MISSING = range(4)
KINDS = np.array([k for k in itertools.product(range(4), repeat=3) if ABOVE in k]).T


class Own(cb.Copula):
    """Farlie, Gumbel and Morgenstern's, with no more than the manual asks for."""

    def log_partial(self, log_tail, active, observed):
        tail = jnp.where(observed, jnp.exp(log_tail), 0.0)
        independent = jnp.where(active, 0.0, jnp.log1p(-tail)).sum()
        return independent + jnp.log1p(0.8 * jnp.where(active, 2 * tail - 1, tail).prod())


def clayton(u, theta):
    return (np.sum(u**-theta) - 2) ** (-1 / theta)


def survival_clayton(u):
    corners = np.array(list(itertools.product([0, 1], repeat=3)))
    tails = [np.where(c, np.maximum(1 - u, 1e-100), 1.0) for c in corners]
    return sum((-1) ** c.sum() * clayton(t, 1.5) for c, t in zip(corners, tails, strict=True))


CDFS = {
    "clayton": lambda u: clayton(u, 2.0),
    "survival_clayton": survival_clayton,
    "gumbel": lambda u: np.exp(-(np.sum((-np.log(u)) ** 1.8) ** (1 / 1.8))),
    "frank": lambda u: -np.log1p(np.prod(np.expm1(-5 * u)) / np.expm1(-5) ** 2) / 5,
    "independence": np.prod,
    "own": lambda u: u.prod() * (1 + 0.8 * (1 - u).prod()),
    "event": lambda u: 0.4 + 0.6 * clayton((u - 0.4) / 0.6, 2.0),
}
FAMILIES = copulas(CORR) | {"own": Own(), "event": cb.EventCopula(cb.ClaytonCopula(2.0), 0.6)}


def by_differences(cdf, kinds, step=2e-4):
    points = {
        BELOW: lambda u: [(u, 1)],
        ABOVE: lambda u: [(1.0, 1), (u, -1)],
        EXACT: lambda u: [(u + step, 0.5 / step), (u - step, -0.5 / step)],
        MISSING: lambda u: [(1.0, 1)],
    }
    corners = itertools.product(*(points[kind](u) for kind, u in zip(kinds, U, strict=True)))
    return sum(cdf(np.array(c)[:, 0]) * np.prod(np.array(c)[:, 1]) for c in corners)


def by_quadrature(df, kinds):
    """The joint density, integrated over the box of the cells that are not exact."""
    kept, margin = kinds != MISSING, stats.norm() if df is None else stats.t(df)
    shape = CORR[kept][:, kept]
    joint = (
        stats.multivariate_normal(cov=shape)
        if df is None
        else stats.multivariate_t(None, shape, df)
    )
    nodes, weights = np.polynomial.legendre.leggauss(60)
    nodes, weights = (nodes + 1) / 2, weights / 2
    axes = []
    for kind, x in zip(kinds[kept], margin.ppf(U)[kept], strict=True):
        beyond = x + (1 if kind == ABOVE else -1) * nodes / (1 - nodes)
        exact = [x], [1 / margin.pdf(x)]
        axes.append(exact if kind == EXACT else (beyond, weights / (1 - nodes) ** 2))
    grid, factors = (np.stack(np.meshgrid(*part), -1) for part in zip(*axes, strict=True))
    return np.sum(np.ravel(joint.pdf(grid)) * factors.prod(-1).ravel())


@pytest.mark.parametrize("name", FAMILIES)
def test_every_mix_of_cells(x64, name):
    log_tail, seeds = np.tile(np.log1p(-U)[:, None], KINDS.shape[1]), np.zeros_like(KINDS[0], "u4")
    cells = Cells(log_tail, KINDS == EXACT, KINDS != MISSING, seeds, KINDS == ABOVE)
    found = quick(lambda copula: copula.log_partials(cells, 3))(FAMILIES[name])
    if name in CDFS:
        expected = [by_differences(CDFS[name], kinds) for kinds in KINDS.T]
    else:
        expected = [by_quadrature(getattr(FAMILIES[name], "df", None), kinds) for kinds in KINDS.T]
    assert_allclose(np.exp(found), expected, rtol=2e-5)


def test_many_cells_above_their_bounds(x64):
    """Past four, an Archimedean copula integrates in place of an alternating sum."""
    tail, above = np.linspace(0.1, 0.4, 8), np.arange(8) > 0
    cells = Cells(np.log(tail), above & False, above | True, np.uint32(0), above)
    corners = np.array(list(itertools.product([0, 1], repeat=7)))
    u = np.c_[np.full(128, 0.9), np.where(corners, 1 - tail[1:], 1.0)]
    expected = (-1) ** corners.sum(1) @ ((u**-2.0).sum(1) - 7) ** -0.5
    found = quick(lambda copula: copula.log_row(cells))(cb.ClaytonCopula(2.0))
    assert_allclose(np.exp(found), expected, rtol=0.03)
