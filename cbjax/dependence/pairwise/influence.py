"""Godambe variances of all pairwise estimates, without a matrix of pairs by pairs.

A pair's log-likelihood in a row is a bilinear form in the two cells' node weights, so autodiff
of one small table a pair gives every row's score. Each risk is visited against all the others:
once for the Hessians, and once more for its pairs' influence, row by row.

In the shapes, a pair's `parameters` are its Fisher z and then the `shared` ones, such as Student's
df. `margin` counts a risk's own parameters, and the axis d runs over the pair's other risk.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.dependence.nodes import node_basis, node_grid
from cbjax.dependence.pairwise.likelihood import (
    NodeCounts,
    bound_nodes,
    log_both,
    log_neither,
    log_one,
)
from cbjax.dependence.row_groups import RowGroups
from cbjax.laws.cells import Cells
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.model.influence import MarginInfluence
from cbjax.model.parameters import Search
from cbjax.numerics import normal
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_BLOCK_ROWS = 128
_LEAST_INFORMATION = 1e-3


def _pair_table(
    copula: EllipticalCopula, counts: NodeCounts, own: Array, others: Array, fisher_z: Array
) -> Array:
    """The log-likelihoods of one risk's pairs: (own node, other's node, d).

    `own` (nodes,) and `others` (nodes, d) are normal scores, the claims' before the bounds'.
    """
    latent = copula.from_normal(jnp.concatenate([own[:, None], others], axis=1))
    own_latent = jnp.broadcast_to(latent[:, :1], others.shape)
    own_claims, own_bounds = jnp.split(own_latent, [counts.exact])
    other_claims, other_bounds = jnp.split(latent[:, 1:], [counts.exact])
    rho = jnp.tanh(fisher_z)

    both = log_both(copula, own_claims[:, None], other_claims[None], rho[None, None])
    # One call serves for a claim of either risk.
    claims = jnp.hstack([own_claims, other_claims])
    bounds = jnp.hstack([other_bounds, own_bounds])
    one = log_one(copula, claims, bounds, counts.sides, jnp.tile(rho, 2))
    own_only, other_only = jnp.split(one, 2, axis=2)
    neither = log_neither(copula, own_bounds, other_bounds, counts.sides, rho)

    own_is_claim = jnp.hstack([both, own_only])
    own_is_bound = jnp.hstack([other_only.swapaxes(0, 1), neither])
    return jnp.vstack([own_is_claim, own_is_bound])


def _over_claims(
    claimed: Array, add: Callable[[jax.Array, Array, Array], jax.Array], start: jax.Array
) -> jax.Array:
    """Fold `add(total, rows, present)` over the rows with a claim, a block at a time."""
    (claim_rows,) = jnp.nonzero(claimed, size=len(claimed) + _BLOCK_ROWS, fill_value=-1)

    def add_block(block: Array, total: jax.Array) -> jax.Array:
        rows = lax.dynamic_slice_in_dim(claim_rows, block * _BLOCK_ROWS, _BLOCK_ROWS)
        return add(total, jnp.maximum(rows, 0), rows >= 0)

    blocks = -(-claimed.sum() // _BLOCK_ROWS)  # Rounded up
    return lax.fori_loop(0, blocks, add_block, start)


class _NodeRows(NamedTuple):
    """The rows as weights on nodes.

    A zero has weight on few nodes, so only the rows with a claim need a pair's whole table.
    """

    nodes: Array  # (nodes, d): normal scores, the claims' before the bounds'
    weights: Array  # (nodes, d, rows)
    weights_by_row: Array  # (rows, nodes, d): the same, laid out for taking rows
    claimed: Array  # (d, rows)
    zeros: slice  # The nodes that stand for zeros

    @classmethod
    def of(cls, cells: Cells, z: Array, counts: NodeCounts) -> "_NodeRows":
        grid = node_grid(z, cells.active, counts.exact)
        bounded = bound_nodes(z, cells, counts)
        exact_basis = node_basis(grid.position, cells.active, counts.exact)
        weights = jnp.concatenate([exact_basis, bounded.basis])
        return cls(
            nodes=jnp.concatenate([grid.nodes.T, bounded.nodes]),
            weights=weights,
            weights_by_row=weights.transpose(2, 0, 1),
            claimed=cells.claimed,
            zeros=slice(counts.exact, counts.exact + counts.below),
        )

    def summed(self, risk: Array, factors: Array) -> Array:
        """Sums over the rows of factor * own weight * other's weight: (factors, nodes, nodes, d).

        `factors` is (factors, rows).
        """
        own = self.weights[:, risk]
        others = self.weights_by_row

        def add(total: jax.Array, rows: Array, present: Array) -> jax.Array:
            weighted = (factors[:, rows] * present[None])[:, None] * own[None, :, rows]
            return total + jnp.tensordot(weighted, others[rows], 1)

        empty = jnp.zeros((len(factors), len(own), *others.shape[1:]), others.dtype)
        at_zeros = jnp.tensordot(factors[:, None] * own[None, self.zeros], others, 1)
        return _over_claims(self.claimed[risk], add, empty.at[:, self.zeros].set(at_zeros))

    def interpolated(self, risk: Array, table: Array) -> Array:
        """A table (nodes, nodes, d) of this risk's pairs, read at every row: (d, rows)."""
        own = self.weights[:, risk]
        others = self.weights_by_row

        def add(total: jax.Array, rows: Array, present: Array) -> jax.Array:
            values = (jnp.tensordot(own[:, rows].T, table, 1) * others[rows]).sum(1)
            return total.at[rows].add(values * present[:, None])

        zero_nodes = zip(own[self.zeros], table[self.zeros], strict=True)
        zero_table = sum(weights[:, None, None] * entries[None] for weights, entries in zero_nodes)
        at_zeros = jnp.sum(zero_table * others, axis=1)
        return _over_claims(self.claimed[risk], add, at_zeros).T


class _ScoreTables(NamedTuple):
    """Derivatives of the tables of one risk's pairs. The last axes are (nodes, nodes, d)."""

    scores: Array  # (parameters, ...)
    hessians: Array  # (parameters, parameters, ...)
    in_own_score: Array  # (parameters, ...): the scores' slopes in the risk's own normal score


def _score_tables(table: Callable[[Array, Array], Array], parameter_count: int) -> _ScoreTables:
    """Differentiate `table(shift of the parameters, shift of the risk's own nodes)` at zero."""

    def scores_at(shifts: Array) -> Array:
        of_parameters = shifts[:-1]
        of_nodes = shifts[-1]

        def slope(direction: Array) -> Array:
            _, change = jax.jvp(lambda x: table(x, of_nodes), (of_parameters,), (direction,))
            return change

        return jax.vmap(slope)(jnp.eye(parameter_count))

    def scores_and_slope(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(scores_at, (jnp.zeros(parameter_count + 1),), (direction,))

    directions = jnp.eye(parameter_count + 1)
    scores, slopes = jax.vmap(scores_and_slope, out_axes=(None, 0))(directions)
    return _ScoreTables(scores, hessians=slopes[:-1], in_own_score=slopes[-1])


class _RiskDerivatives(NamedTuple):
    """What one risk's pairs contribute to the sandwich."""

    z_scores: Array  # (nodes, nodes, d): the table of each pair's score in its Fisher z
    z_curvature: Array  # (d,): the summed score's slope in z
    z_by_shared: Array  # (shared, d): its slopes in the shared parameters
    z_by_margin: Array  # (d, margin): its slopes in this risk's own parameters
    shared_scores: Array  # (shared, rows): with every z profiled out, and the margin's influence in
    shared_hessian: Array  # (shared, shared): likewise profiled


def _negative(curvature: Array) -> Array:
    """A pair that was hardly ever observed has no curvature; keep divisions by it finite."""
    return jnp.minimum(curvature, -_LEAST_INFORMATION)


def _risk_derivatives(
    risk: Array, tables: _ScoreTables, rows: _NodeRows, score_slopes: Array, influence: Array
) -> _RiskDerivatives:
    """Sum a risk's tables over the rows.

    `score_slopes` are the derivatives of its normal scores in its own parameters, and `influence`
    is the rows' influence on those. Both are (margin, rows).
    """
    dim = len(rows.claimed)
    sums = rows.summed(risk, jnp.concatenate([jnp.ones_like(score_slopes[:1]), score_slopes]))
    node_counts = sums[0]
    node_slopes = sums[1:]
    hessian = jnp.einsum("klabd,abd->kld", tables.hessians, node_counts)
    by_margin = jnp.einsum("kabd,mabd->kdm", tables.in_own_score, node_slopes)

    z_curvature = hessian[0, 0]
    z_by_shared = hessian[0, 1:]
    absorbed = z_by_shared / _negative(z_curvature)[None]
    is_pair = jnp.arange(dim) != risk

    def profiled(values: Array, pairs_axis: int) -> Array:
        """The shared parameters' part of (parameters, ...), less what each z would absorb."""
        shape = [dim if axis == pairs_axis else 1 for axis in range(1, values.ndim)]
        rest = values[1:] - absorbed.reshape(-1, *shape) * values[:1]
        return rest * is_pair.reshape(1, *shape)

    direct = [rows.interpolated(risk, each).sum(0) for each in profiled(tables.scores, 3)]
    through_margin = profiled(by_margin, 1).sum(1) @ influence
    # Halved, since both risks of a pair visit it. Each brings only its own margin.
    return _RiskDerivatives(
        z_scores=tables.scores[0],
        z_curvature=z_curvature,
        z_by_shared=z_by_shared,
        z_by_margin=by_margin[0],
        shared_scores=jnp.reshape(jnp.array(direct), through_margin.shape) / 2 + through_margin,
        shared_hessian=profiled(hessian[:, 1:], 2).sum(2) / 2,
    )


@program(static=2)
def pair_variances(
    counts: NodeCounts,
    shared: Search,
    copula: EllipticalCopula,
    margins: MarginInfluence,
    groups: RowGroups,
) -> tuple[Array, Array]:
    """The variance of each pair's Fisher z, (d, d), and the influence (shared, rows).

    Args:
        counts: how many nodes stand for the rows.
        shared: the parameters that all pairs have in common.
        copula: the raw pairwise estimates.
        margins: the cells, and the rows' influence on the margins.
        groups: which rows' influences are summed before they are squared.
    """
    cells = margins.cells
    z = normal.score(cells.log_tail)
    dim = len(z)
    rows = _NodeRows.of(cells, z, counts)
    z_by_log_tail = -jnp.exp(cells.log_tail - normal.log_pdf(z))
    linked, build = shared.linked(copula)
    fisher_z = jnp.arctanh(jnp.where(jnp.eye(dim, dtype=bool), 0.0, copula.corr))

    def differentiate(risk: Array) -> _RiskDerivatives:
        def table(shift: Array, node_shift: Array) -> Array:
            moved = build(linked + shift[1:]) if len(linked) else copula
            own_nodes = rows.nodes[:, risk] + node_shift
            return _pair_table(moved, counts, own_nodes, rows.nodes, fisher_z[risk] + shift[0])

        tables = _score_tables(table, 1 + len(linked))
        score_slopes = margins.tail_slopes[risk] * z_by_log_tail[risk][None]
        return _risk_derivatives(risk, tables, rows, score_slopes, margins.influence[risk])

    found: _RiskDerivatives = lax.map(differentiate, jnp.arange(dim))  # A new first axis: the risk
    on_shared = found.shared_scores.sum(0)
    if len(linked):
        on_shared = -jnp.linalg.solve(found.shared_hessian.sum(0), on_shared)

    def variances(risk: Array) -> Array:
        """A row moves z directly, and through the shared parameters and both risks' margins."""
        direct = rows.interpolated(risk, found.z_scores[risk])
        through_own = found.z_by_margin[risk] @ margins.influence[risk]
        through_shared = found.z_by_shared[risk].T @ on_shared
        through_other = (found.z_by_margin[:, risk, :, None] * margins.influence).sum(1)
        total = direct + (through_own + through_shared) + through_other
        return groups.variances(total, jnp) / _negative(found.z_curvature[risk]) ** 2

    return lax.map(variances, jnp.arange(dim)), on_shared
