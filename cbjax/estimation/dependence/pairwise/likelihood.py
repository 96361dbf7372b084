"""Every pair's own likelihood, with the rows reduced to weights on a few nodes.

A pair's term in a row is smooth in both cells' scores, whether those are claims or bounds. So
matrix products give each pair a small table of weights, and after that an evaluation costs nothing
in the number of rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cbjax.estimation.dependence.nodes import (
    log_gaussian_pairs,
    node_basis,
    node_grid,
    node_weights,
)
from cbjax.model.cells import Cells
from cbjax.model.copulas.elliptical import EllipticalCopula
from cbjax.numerics import normal
from cbjax.numerics.logspace import log
from cbjax.numerics.orthant import spread
from cbjax.numerics.pytree import Array


class NodeCounts(NamedTuple):
    """Nodes for each kind of cell. One is enough where a risk's bounds are all the same."""

    exact: int = 16
    below: int = 1
    above: int = 0

    @property
    def sides(self) -> np.ndarray:
        """For each bound's node: 1 if the latent value lies below it, and -1 if above."""
        return np.repeat(np.array([1, -1], np.int8), [self.below, self.above])


def bound_nodes(z: Array, cells: Cells, counts: NodeCounts) -> tuple[Array, Array]:
    """The nodes (bounds, d) of the bounded cells, and those cells' weights (bounds, d, rows)."""
    nodes = []
    bases = []
    for counted, count in ((cells.below, counts.below), (cells.above, counts.above)):
        if count and counted is not None:
            own, position = node_grid(z, counted, count)
            nodes.append(own.T)
            bases.append(node_basis(position, counted, count))
    return jnp.concatenate(nodes), jnp.concatenate(bases)


def log_both(copula: EllipticalCopula, x: Array, y: Array, rho: Array) -> Array:
    """A pair's log-likelihood with both risks active, at latent values x and y."""
    one = jnp.ones((), rho.dtype)
    rest = (1 - rho) * (1 + rho)
    joint = copula.log_radial((x * x - 2 * rho * x * y + y * y) / rest, 2 * one) - log(rest) / 2
    return joint - copula.log_radial(x * x, one) - copula.log_radial(y * y, one)


def log_one(copula: EllipticalCopula, x: Array, bounds: Array, sides: Array, rho: Array) -> Array:
    """With one risk active and the other bounded: (nodes, pairs) each, to (x, bounds, pairs)."""
    x = x[:, None]
    rho = rho[None, None]
    upper = sides[None, :, None] * (bounds[None] - rho * x) / spread(rho)
    return copula.log_conditional_cdf(upper[None], np.ones((1, 1)), x * x, jnp.ones((), rho.dtype))


def log_neither(
    copula: EllipticalCopula, first: Array, second: Array, sides: Array, rho: Array
) -> Array:
    """With both bounded, in the same shapes."""
    own = sides[:, None, None]
    other = sides[None, :, None]
    return copula.log_cdf2(
        own * first[:, None], other * second[None], own * other * rho[None, None]
    )


def log_no_co_event_prior(co_events: Array, rho: Array) -> Array:
    """Without a co-event the likelihood rises all the way to -1. A Beta(2, 2) prior stops it."""
    return jnp.where(co_events == 0, log((1 - rho) * (1 + rho)), 0.0)


def _by_pair(first: Array, second: Array) -> Array:
    """Summed products of weights (nodes, d, rows), as (nodes, nodes, d, d)."""
    products = first.reshape(-1, first.shape[2]) @ second.reshape(-1, second.shape[2]).T
    return products.reshape(*first.shape[:2], *second.shape[:2]).transpose(0, 2, 1, 3)


def pair_likelihoods(
    cells: Cells, quadratic: bool, counts: NodeCounts
) -> tuple[Callable[..., Callable[[Array], Array]], Array]:
    """The function copula -> rho -> every pair's log-likelihood, and the counts of co-events."""
    z = normal.score(cells.log_tail)
    sides = counts.sides
    dim = len(z)
    i, j = np.triu_indices(dim, 1)
    own = np.append(i, j)
    other = np.append(j, i)
    active = cells.active.astype(z.dtype)
    claimed = cells.claimed.astype(z.dtype)
    nodes, position = node_grid(z, cells.active, counts.exact)
    bounds, basis = bound_nodes(z, cells, counts)
    lone = node_weights(position, cells.active, basis.reshape(-1, z.shape[1]), counts.exact)
    lone = lone.reshape(counts.exact, dim, -1, dim).transpose(0, 2, 1, 3)[:, :, own, other]
    neither = _by_pair(basis, basis)[:, :, i, j]
    both_exact = (active @ active.T)[i, j]
    co_events = both_exact if cells.above is None else (claimed @ claimed.T)[i, j]
    if quadratic:
        squares = (active * z * z) @ active.T
        products = ((active * z) @ (active * z).T)[i, j]
        squares = squares[i, j] + squares[j, i]
    else:
        exact = node_basis(position, cells.active, counts.exact)
        joint = _by_pair(exact, exact)[:, :, i, j]
    points = jnp.concatenate([nodes.T, bounds])

    def given_copula(copula: EllipticalCopula) -> Callable[[Array], Array]:
        x, b = jnp.split(copula.from_normal(points), [counts.exact])

        def values(rho: Array) -> Array:
            if quadratic:
                both = log_gaussian_pairs(both_exact, squares, products, rho)
            else:
                table = log_both(copula, x[:, None, i], x[None, :, j], rho[None, None])
                both = (joint * table).sum((0, 1))
            one = lone * log_one(copula, x[:, own], b[:, other], sides, jnp.tile(rho, 2))
            none = (neither * log_neither(copula, b[:, i], b[:, j], sides, rho)).sum((0, 1))
            return (
                both
                + one.sum((0, 1)).reshape(2, -1).sum(0)
                + none
                + log_no_co_event_prior(co_events, rho)
            )

        return values

    return given_copula, co_events
