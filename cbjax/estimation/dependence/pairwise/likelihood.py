"""Every pair's own likelihood, with the rows reduced to weights on a few nodes.

A pair's term in a row is smooth in both cells' scores, whether those are claims or bounds. So
matrix products give each pair a small table of weights, and after that an evaluation costs nothing
in the number of rows.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from cbjax.estimation.dependence.nodes import (
    NodeGrid,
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

# From every pair's correlation to its log-likelihood, (pairs,) each.
PairValues: TypeAlias = Callable[[Array], Array]
# The same for one kind of row, given first the copula and its latent values at the nodes.
_Term: TypeAlias = Callable[[EllipticalCopula, Array, Array], Array]


class NodeCounts(NamedTuple):
    """Nodes for each kind of cell. One is enough where a risk's bounds are all the same."""

    exact: int = 16  # Claims whose amounts are known
    below: int = 1  # Zeros
    above: int = 0  # Claims at a limit

    @property
    def sides(self) -> np.ndarray:
        """For each bound's node: 1 if the latent value lies below it, and -1 if above."""
        return np.repeat(np.array([1, -1], np.int8), [self.below, self.above])


class BoundNodes(NamedTuple):
    """The nodes of the bounded cells: those of zeros, and then those of claims at a limit."""

    nodes: Array  # (bounds, d)
    basis: Array  # (bounds, d, rows): each cell's weight on them


def bound_nodes(z: Array, cells: Cells, counts: NodeCounts) -> BoundNodes:
    """Nodes that stand for the bounded cells' normal scores `z`, (d, rows)."""
    nodes = []
    bases = []
    for counted, count in ((cells.below, counts.below), (cells.above, counts.above)):
        if count and counted is not None:
            grid = node_grid(z, counted, count)
            nodes.append(grid.nodes.T)
            bases.append(node_basis(grid.position, counted, count))
    return BoundNodes(jnp.concatenate(nodes), jnp.concatenate(bases))


def log_both(copula: EllipticalCopula, x: Array, y: Array, rho: Array) -> Array:
    """A pair's log-likelihood with both risks active, at latent values x and y."""
    one = jnp.ones((), rho.dtype)
    determinant = (1 - rho) * (1 + rho)
    squared_distance = (x * x - 2 * rho * x * y + y * y) / determinant
    joint = copula.log_radial(squared_distance, 2 * one) - log(determinant) / 2
    return joint - copula.log_radial(x * x, one) - copula.log_radial(y * y, one)


def log_one(copula: EllipticalCopula, x: Array, bounds: Array, sides: Array, rho: Array) -> Array:
    """With one risk active: the log chance that the other lies on its side of its bound, given x.

    `x` is (nodes, pairs), `bounds` is (bounds, pairs), and the result is (nodes, bounds, pairs).
    """
    x = x[:, None]
    rho = rho[None, None]
    upper = sides[None, :, None] * (bounds[None] - rho * x) / spread(rho)
    active_count = jnp.ones((), rho.dtype)
    return copula.log_conditional_cdf(upper[None], np.ones((1, 1)), x * x, active_count)


def log_neither(
    copula: EllipticalCopula, first: Array, second: Array, sides: Array, rho: Array
) -> Array:
    """With both risks bounded: the log chance that each lies on its side of its bound.

    `first` and `second` are (bounds, pairs), and the result is (bounds, bounds, pairs).
    """
    first_side = sides[:, None, None]
    second_side = sides[None, :, None]
    signed_rho = first_side * second_side * rho[None, None]
    return copula.log_cdf2(first_side * first[:, None], second_side * second[None], signed_rho)


def log_no_co_event_prior(co_events: Array, rho: Array) -> Array:
    """Without a co-event the likelihood rises all the way to -1. A Beta(2, 2) prior stops it."""
    return jnp.where(co_events == 0, log((1 - rho) * (1 + rho)), 0.0)


def _pair_weights(basis: Array) -> Array:
    """From cells' weights (nodes, d, rows), each pair's summed products: (nodes, nodes, pairs)."""
    nodes, dim, rows = basis.shape
    i, j = np.triu_indices(dim, 1)
    flat = basis.reshape(-1, rows)
    products = (flat @ flat.T).reshape(nodes, dim, nodes, dim)
    return products.transpose(0, 2, 1, 3)[:, :, i, j]


def _rows_with_both(marked: Array, dtype: np.dtype) -> Array:
    """For each pair, the number of rows in which both its cells are `marked` (d, rows)."""
    indicators = marked.astype(dtype)
    return (indicators @ indicators.T)[np.triu_indices(len(marked), 1)]


def _both_active_by_sums(z: Array, active: Array, count: Array) -> _Term:
    """The rows with two exact claims, for a Gaussian copula, whose sums of products suffice."""
    i, j = np.triu_indices(len(z), 1)
    indicators = active.astype(z.dtype)
    scores = indicators * z
    own_squares = (scores * z) @ indicators.T  # [i, j] sums z_i^2 where j is active too.
    squares = own_squares[i, j] + own_squares[j, i]
    products = (scores @ scores.T)[i, j]
    return lambda _copula, _latent, rho: log_gaussian_pairs(count, squares, products, rho)


def _both_active_by_nodes(grid: NodeGrid, active: Array, counts: NodeCounts) -> _Term:
    """The rows with two exact claims, for any elliptical copula."""
    i, j = np.triu_indices(len(active), 1)
    weights = _pair_weights(node_basis(grid.position, active, counts.exact))

    def term(copula: EllipticalCopula, latent: Array, rho: Array) -> Array:
        claims = latent[: counts.exact]
        table = log_both(copula, claims[:, None, i], claims[None, :, j], rho[None, None])
        return (weights * table).sum((0, 1))

    return term


def _one_active(grid: NodeGrid, active: Array, bounded: BoundNodes, counts: NodeCounts) -> _Term:
    """The rows with an exact claim and a bound. Each pair appears twice, once each way round."""
    dim, rows = active.shape
    i, j = np.triu_indices(dim, 1)
    claimant = np.append(i, j)
    other = np.append(j, i)
    flat = node_weights(grid.position, active, bounded.basis.reshape(-1, rows), counts.exact)
    by_risks = flat.reshape(counts.exact, dim, -1, dim).transpose(0, 2, 1, 3)
    weights = by_risks[:, :, claimant, other]  # (nodes, bounds, 2 pairs)

    def term(copula: EllipticalCopula, latent: Array, rho: Array) -> Array:
        claims, bounds = jnp.split(latent, [counts.exact])
        both_ways = jnp.tile(rho, 2)
        table = log_one(copula, claims[:, claimant], bounds[:, other], counts.sides, both_ways)
        return (weights * table).sum((0, 1)).reshape(2, -1).sum(0)

    return term


def _neither_active(bounded: BoundNodes, counts: NodeCounts) -> _Term:
    """The rows with two bounds."""
    i, j = np.triu_indices(bounded.nodes.shape[1], 1)
    weights = _pair_weights(bounded.basis)

    def term(copula: EllipticalCopula, latent: Array, rho: Array) -> Array:
        bounds = latent[counts.exact :]
        table = log_neither(copula, bounds[:, i], bounds[:, j], counts.sides, rho)
        return (weights * table).sum((0, 1))

    return term


def pair_likelihoods(
    cells: Cells, quadratic: bool, counts: NodeCounts
) -> tuple[Callable[[EllipticalCopula], PairValues], Array]:
    """The function copula -> rho -> every pair's log-likelihood, and the counts of co-events.

    Pairs are in the order of `np.triu_indices`. `quadratic` says that the copula is Gaussian.
    """
    z = normal.score(cells.log_tail)
    grid = node_grid(z, cells.active, counts.exact)
    bounded = bound_nodes(z, cells, counts)
    nodes = jnp.concatenate([grid.nodes.T, bounded.nodes])  # (exact + bounds, d)
    both_exact = _rows_with_both(cells.active, z.dtype)
    co_events = both_exact if cells.above is None else _rows_with_both(cells.claimed, z.dtype)

    if quadratic:
        both = _both_active_by_sums(z, cells.active, both_exact)
    else:
        both = _both_active_by_nodes(grid, cells.active, counts)
    one = _one_active(grid, cells.active, bounded, counts)
    neither = _neither_active(bounded, counts)

    def given_copula(copula: EllipticalCopula) -> PairValues:
        # Student's quantiles are costly, so they are kept out of the search for rho.
        latent = copula.from_normal(nodes)

        def values(rho: Array) -> Array:
            total = both(copula, latent, rho)
            total += one(copula, latent, rho)
            total += neither(copula, latent, rho)
            return total + log_no_co_event_prior(co_events, rho)

        return values

    return given_copula, co_events
