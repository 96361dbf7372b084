"""Every pair's own likelihood, with the rows reduced to weights on a few nodes.

A pair's term in a row is smooth in both cells' scores, whether those are claims or bounds. So
matrix products give each pair a small table of weights, and after that an evaluation costs nothing
in the number of rows.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from cbjax.dependence.nodes import (
    Span,
    log_gaussian_pairs,
    node_basis,
    node_grid,
    node_weights,
    spanning,
)
from cbjax.laws.cells import Cells
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.numerics import normal
from cbjax.numerics.orthant import spread
from cbjax.numerics.pytree import Array

# From every pair's correlation to its log-likelihood, (pairs,) each.
PairValues: TypeAlias = Callable[[Array], Array]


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


class Spans(NamedTuple):
    """The intervals that the nodes cover, for each kind of cell. None is that of its scores."""

    exact: Span | None = None
    below: Span | None = None
    above: Span | None = None

    @classmethod
    def of(cls, z: Array, cells: Cells) -> "Spans":
        above = None if cells.above is None else spanning(z, cells.above)
        return cls(spanning(z, cells.active), spanning(z, cells.below), above)


OWN_SPANS = Spans()


def bound_nodes(z: Array, cells: Cells, counts: NodeCounts, spans: Spans = OWN_SPANS) -> BoundNodes:
    """Nodes that stand for the bounded cells' normal scores `z`, (d, rows)."""
    nodes = []
    bases = []
    kinds = ((cells.below, counts.below, spans.below), (cells.above, counts.above, spans.above))
    for counted, count, span in kinds:
        if count and counted is not None:
            grid = node_grid(z, counted, count, span)
            nodes.append(grid.nodes.T)
            bases.append(node_basis(grid.position, counted, count))
    return BoundNodes(jnp.concatenate(nodes), jnp.concatenate(bases))


def log_both(copula: EllipticalCopula, x: Array, y: Array, rho: Array) -> Array:
    """A pair's log-likelihood with both risks active, at latent values x and y."""
    one = jnp.ones((), rho.dtype)
    determinant = (1 - rho) * (1 + rho)
    squared_distance = (x * x - 2 * rho * x * y + y * y) / determinant
    joint = copula.log_radial(squared_distance, 2 * one) - jnp.log(determinant) / 2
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
    signed_rho = rho[None, None]
    if (sides < 0).any():
        signed_rho = first_side * second_side * signed_rho
    return copula.log_cdf2(first_side * first[:, None], second_side * second[None], signed_rho)


def log_no_co_event_prior(co_events: Array, rho: Array) -> Array:
    """Without a co-event the likelihood rises all the way to -1. A Beta(2, 2) prior stops it."""
    return jnp.where(co_events == 0, jnp.log((1 - rho) * (1 + rho)), 0.0)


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


class _Sums(NamedTuple):
    """Over each pair's rows with two exact claims. They suffice for a Gaussian copula."""

    rows: Array
    squares: Array  # Of both risks' scores
    products: Array

    @classmethod
    def of(cls, z: Array, active: Array) -> "_Sums":
        i, j = np.triu_indices(len(z), 1)
        indicators = active.astype(z.dtype)
        scores = indicators * z
        own_squares = (scores * z) @ indicators.T  # [i, j] sums z_i^2 where j is active too.
        squares = own_squares[i, j] + own_squares[j, i]
        return cls(_rows_with_both(active, z.dtype), squares, (scores @ scores.T)[i, j])


def _both_ways(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair twice, once each way round: the risk with the claim, and the other."""
    i, j = np.triu_indices(dim, 1)
    return np.append(i, j), np.append(j, i)


class PairWeights(NamedTuple):
    """Each pair's rows by their kind, as sums over the rows. So those of tables add up.

    Pairs are in the order of `np.triu_indices`.
    """

    both: Array | _Sums  # (nodes, nodes, pairs): two exact claims
    one: Array  # (nodes, bounds, 2 pairs): an exact claim and a bound
    neither: Array  # (bounds, bounds, pairs): two bounds
    co_events: Array  # (pairs,)


class PairTables(NamedTuple):
    """All that the pairs' likelihoods need of a table."""

    nodes: Array  # (exact + bounds, d): normal scores
    spans: Spans
    weights: PairWeights
    claims: Array  # How many there are, which sets the scale of a summed likelihood

    @classmethod
    def of(
        cls, counts: NodeCounts, quadratic: bool, cells: Cells, spans: Spans | None
    ) -> "PairTables":
        """`quadratic` says that the copula is Gaussian. By default the nodes span the scores."""
        dim, rows = cells.active.shape
        z = normal.score(cells.log_tail)
        spans = spans or Spans.of(z, cells)
        grid = node_grid(z, cells.active, counts.exact, spans.exact)
        bounded = bound_nodes(z, cells, counts, spans)

        both: Array | _Sums
        if quadratic:
            both = _Sums.of(z, cells.active)
        else:
            both = _pair_weights(node_basis(grid.position, cells.active, counts.exact))
        groups = bounded.basis.reshape(-1, rows)
        flat = node_weights(grid.position, cells.active, groups, counts.exact)
        by_risks = flat.reshape(counts.exact, dim, -1, dim).transpose(0, 2, 1, 3)
        claimant, other = _both_ways(dim)
        weights = PairWeights(
            both=both,
            one=by_risks[:, :, claimant, other],
            neither=_pair_weights(bounded.basis),
            co_events=_rows_with_both(cells.claimed, z.dtype),
        )
        claims = cells.claimed.sum(dtype=z.dtype)
        return cls(jnp.concatenate([grid.nodes.T, bounded.nodes]), spans, weights, claims)

    def likelihoods(self, counts: NodeCounts, copula: EllipticalCopula) -> PairValues:
        """The pairs' likelihoods, under this copula's other parameters."""
        both, one, neither, co_events = self.weights
        i, j = np.triu_indices(self.nodes.shape[1], 1)
        claimant, other = _both_ways(self.nodes.shape[1])
        # Student's quantiles are costly, so they are kept out of the search for rho.
        claims, bounds = jnp.split(copula.from_normal(self.nodes), [counts.exact])

        def of_both(rho: Array) -> Array:
            if isinstance(both, _Sums):
                return log_gaussian_pairs(*both, rho)
            table = log_both(copula, claims[:, None, i], claims[None, :, j], rho[None, None])
            return (both * table).sum((0, 1))

        def values(rho: Array) -> Array:
            twice = jnp.tile(rho, 2)
            of_one = log_one(copula, claims[:, claimant], bounds[:, other], counts.sides, twice)
            of_neither = log_neither(copula, bounds[:, i], bounds[:, j], counts.sides, rho)
            total = of_both(rho) + (one * of_one).sum((0, 1)).reshape(2, -1).sum(0)
            total += (neither * of_neither).sum((0, 1))
            return total + log_no_co_event_prior(co_events, rho)

        return values
