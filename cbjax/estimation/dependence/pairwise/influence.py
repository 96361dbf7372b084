"""Godambe variances of all pairwise estimates, without a matrix of pairs by pairs.

A pair's log-likelihood in a row is a bilinear form in the two cells' node weights, so autodiff
of one small table a pair gives every row's score. Each risk is visited against all the others:
once for the Hessians, and once more for its pairs' influence, row by row.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.estimation.dependence.nodes import node_basis, node_grid
from cbjax.estimation.dependence.pairwise.likelihood import (
    NodeCounts,
    bound_nodes,
    log_both,
    log_neither,
    log_one,
)
from cbjax.estimation.margins.influence import MarginInfluence
from cbjax.estimation.row_groups import RowGroups
from cbjax.model.parameters import Search
from cbjax.numerics import normal
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_BLOCK = 128


def _table(copula: Any, counts: NodeCounts, own: Array, others: Array, z: Array) -> Array:
    """Log-likelihoods (own node, other's node, d). The claims' nodes come before the bounds'."""
    latent = copula.from_normal(jnp.concatenate([own[:, None], others], axis=1))
    x, own_bounds = jnp.split(jnp.broadcast_to(latent[:, :1], others.shape), [counts.exact])
    y, bounds = jnp.split(latent[:, 1:], [counts.exact])
    rho = jnp.tanh(z)
    sides = counts.sides
    both = log_both(copula, x[:, None], y[None], rho[None, None])
    lone = log_one(
        copula, jnp.hstack([x, y]), jnp.hstack([bounds, own_bounds]), sides, jnp.tile(rho, 2)
    )
    mine, theirs = jnp.split(lone, 2, axis=2)
    neither = log_neither(copula, own_bounds, bounds, sides, rho)
    return jnp.vstack([jnp.hstack([both, mine]), jnp.hstack([theirs.swapaxes(0, 1), neither])])


def _claim_blocks(claimed: Array, add: Any, start: Any) -> Any:
    """Fold `add(total, rows, present)` over the rows with a claim, a block at a time."""
    (order,) = jnp.nonzero(claimed, size=len(claimed) + _BLOCK, fill_value=-1)

    def step(index: Array, total: Any) -> Any:
        rows = lax.dynamic_slice_in_dim(order, index * _BLOCK, _BLOCK)
        return add(total, jnp.maximum(rows, 0), rows >= 0)

    return lax.fori_loop(0, -(-claimed.sum() // _BLOCK), step, start)


def _sums(basis: Array, own: Array, claimed: Array, factors: Array, zeros: slice) -> Array:
    """Sums over the rows of factor * own weight * other's weight: (factors, nodes, nodes, d).

    `basis` is (rows, nodes, d), and `own` is (nodes, rows). A zero has weight on few nodes, so
    only rows with a claim need the whole table.
    """

    def add(total: Array, rows: Array, present: Array) -> Array:
        weights = (factors[:, rows] * present[None])[:, None] * own[None, :, rows]
        return total + jnp.tensordot(weights, basis[rows], 1)

    empty = jnp.zeros((len(factors), len(own), *basis.shape[1:]), basis.dtype)
    quiet = jnp.tensordot(factors[:, None] * own[None, zeros], basis, 1)
    return _claim_blocks(claimed, add, empty.at[:, zeros].set(quiet))


def _by_row(basis: Array, own: Array, claimed: Array, table: Array, zeros: slice) -> Array:
    """A table (nodes, nodes, d) read at every row: (d, rows)."""

    def add(total: jax.Array, rows: Array, present: Array) -> Array:
        values = (jnp.tensordot(own[:, rows].T, table, 1) * basis[rows]).sum(1)
        return total.at[rows].add(values * present[:, None])

    pairs = zip(own[zeros], table[zeros], strict=True)
    at_zeros = sum(weights[:, None, None] * entries[None] for weights, entries in pairs)
    return _claim_blocks(claimed, add, (at_zeros * basis).sum(1)).T


def _negative(curvature: Array) -> Array:
    """A pair that was hardly ever observed has no curvature; keep divisions by it finite."""
    return jnp.minimum(curvature, -1e-3)


@program(static=2)
def pair_variances(
    counts: NodeCounts, shared: Search, copula: Any, margins: MarginInfluence, groups: RowGroups
) -> tuple[Array, Array]:
    """The variance of each pair's Fisher z, (d, d), and the rows' influence on what is shared."""
    cells = margins.cells
    zeros = slice(counts.exact, counts.exact + counts.below)
    scores = normal.score(cells.log_tail)
    dim = len(scores)
    nodes, position = node_grid(scores, cells.active, counts.exact)
    bounds, bound_basis = bound_nodes(scores, cells, counts)
    points = jnp.concatenate([nodes.T, bounds])
    weights = jnp.concatenate([node_basis(position, cells.active, counts.exact), bound_basis])
    basis = weights.transpose(2, 0, 1)
    score_slopes = -jnp.exp(cells.log_tail - normal.log_pdf(scores))
    linked, build = shared.linked(copula)
    size = 1 + len(linked)
    fisher = jnp.arctanh(jnp.where(jnp.eye(dim, dtype=bool), 0.0, copula.corr))

    def differentiate(risk: Array) -> tuple[Array, ...]:
        def gradient(shift: Array) -> Array:
            """Tables of the scores. The shift is in (z, shared parameters, own nodes)."""

            def table(free: Array) -> Array:
                moved = build(linked + free[1:]) if len(linked) else copula
                own = points[:, risk] + shift[-1]
                return _table(moved, counts, own, points, fisher[risk] + free[0])

            return jax.vmap(lambda e: jax.jvp(table, (shift[:-1],), (e,))[1])(jnp.eye(size))

        first, second = jax.vmap(
            lambda e: jax.jvp(gradient, (jnp.zeros(size + 1),), (e,)), out_axes=(None, 0)
        )(jnp.eye(size + 1))
        slopes = margins.tail_slopes[risk] * score_slopes[risk][None]
        factors = jnp.concatenate([jnp.ones_like(slopes[:1]), slopes])
        own = weights[:, risk]
        claimed = cells.claimed[risk]
        sums = _sums(basis, own, claimed, factors, zeros)
        curvature = jnp.einsum("klabd,abd->kld", second[:-1], sums[0])
        cross = jnp.einsum("kabd,mabd->kdm", second[-1], sums[1:])
        # The shared parameters' scores, less what each pair's own correlation would absorb.
        apart = jnp.arange(dim) != risk
        absorbed = curvature[0, 1:] / _negative(curvature[0, 0])[None]

        def efficient(values: Array, pairs_axis: int) -> Array:
            shape = [dim if axis == pairs_axis else 1 for axis in range(1, values.ndim)]
            rest = values[1:] - absorbed.reshape(-1, *shape) * values[:1]
            return rest * apart.reshape(1, *shape)

        rows = [_by_row(basis, own, claimed, each, zeros).sum(0) for each in efficient(first, 3)]
        through_margin = efficient(cross, 1).sum(1) @ margins.influence[risk]
        total = jnp.reshape(jnp.array(rows), through_margin.shape) / 2 + through_margin
        return first[0], curvature[0], cross[0], total, efficient(curvature[:, 1:], 2).sum(2) / 2

    tables, curvatures, crosses, totals, hessians = lax.map(differentiate, jnp.arange(dim))
    on_shared = totals.sum(0)
    if len(linked):
        on_shared = -jnp.linalg.solve(hessians.sum(0), on_shared)

    def variances(risk: Array) -> Array:
        total = _by_row(basis, weights[:, risk], cells.claimed[risk], tables[risk], zeros)
        total += crosses[risk] @ margins.influence[risk] + curvatures[risk, 1:].T @ on_shared
        total += (crosses[:, risk, :, None] * margins.influence).sum(1)
        return groups.variances(total, jnp) / _negative(curvatures[risk, 0]) ** 2

    return lax.map(variances, jnp.arange(dim)), on_shared
