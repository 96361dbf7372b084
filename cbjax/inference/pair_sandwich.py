"""Godambe variances of all pairwise estimates, without a matrix of pairs by pairs.

A pair's log-likelihood in a row is a bilinear form in the two cells' node weights, so autodiff
of one small table a pair gives every row's score. Each risk is visited once, against all others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.estimation.pairwise import Pairwise, log_both, log_neither, log_one, node_basis
from cbjax.estimation.summaries import node_grid
from cbjax.inference.influence import MarginInfluence
from cbjax.numerics import normal
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_BLOCK = 128


class _Sums(NamedTuple):
    """For one risk against each other, where s is a row's score in the pair's Fisher z."""

    curvature: Array  # (1 + shared, 1 + shared, d): the Hessian in (z, shared parameters)
    cross: Array  # (1 + shared, d, margin parameters): with this risk's margin
    squares: Array  # (d,): the sum of s^2
    with_margins: Array  # (d, margin parameters): the sum of s times this margin's influence
    with_shared: Array  # (d, shared): the sum of s times the shared parameters' influence


def _table(copula: Any, own: Array, others: Array, z: Array) -> Array:
    """Log-likelihoods (own node, other's node, d). The last node of a risk is its threshold."""
    latent = copula.from_normal(jnp.concatenate([own[:, None], others], axis=1))
    x, y, rho = latent[:, :1], latent[:, 1:], jnp.tanh(z)
    both = log_both(copula, x[:-1, None], y[None, :-1], rho[None, None])
    wide = jnp.broadcast_to(x, y.shape)
    lone = log_one(
        copula, jnp.stack([wide[:-1], y[:-1]]), jnp.stack([y[-1:], wide[-1:]]), rho[None, None]
    )
    last = jnp.concatenate([lone[1], log_neither(copula, wide[-1], y[-1], rho)[None]])
    return jnp.concatenate([jnp.concatenate([both, lone[0][:, None]], axis=1), last[None]])


def _over_rows(
    basis: Array,
    tables: Array,
    active: Array,
    censored: Array,
    position: Array,
    stretch: Array,
    slopes: Array,
) -> tuple[Array, Array]:
    """One risk's rows against `basis`, all risks' weights of shape (rows, nodes, d).

    Gives the sums of (own weights, then their derivative in each margin parameter) times the
    other risk's weights, and each row's scores. Only rows with a claim need the whole table.
    """
    rows, width, dim = basis.shape
    factors = jnp.concatenate([jnp.ones_like(slopes[:1]), slopes])
    quiet_sums = jnp.tensordot(factors * censored[None], basis, 1)
    quiet_scores = (tables[:, None, -1] * basis[None]).sum(2) * censored[None, :, None]
    (order,) = jnp.nonzero(active, size=rows + _BLOCK, fill_value=rows)

    def add_block(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        members = lax.dynamic_slice_in_dim(order, index * _BLOCK, _BLOCK)
        present, safe = members < rows, jnp.minimum(members, rows - 1)
        own, moved = jax.jvp(
            lambda x: node_basis(x * present, present, width - 1),
            (position[safe],),
            (jnp.full(_BLOCK, stretch),),
        )
        others = basis[safe]
        weights = jnp.concatenate([own[None], moved[None] * slopes[:, None, safe]])
        scores = (jnp.einsum("an,kabd->knbd", own, tables[:, :-1]) * others[None]).sum(2)
        return totals[0] + jnp.tensordot(weights, others, 1), totals[1].at[:, members].add(
            scores, mode="drop"
        )

    empty = jnp.zeros((len(factors), width - 1, width, dim), basis.dtype)
    sums, scores = lax.fori_loop(0, -(-active.sum() // _BLOCK), add_block, (empty, quiet_scores))
    return jnp.concatenate([sums, quiet_sums[:, None]], axis=1), scores.swapaxes(1, 2)


@program(static=1)
def pair_variances(
    estimator: Pairwise, copula: Any, margins: MarginInfluence
) -> tuple[Array, Array]:
    """The variance of each pair's Fisher z, (d, d), and the rows' influence on what is shared."""
    cells, count = margins.cells, estimator.nodes
    scores = normal.score(cells.log_tail)
    dim, rows = scores.shape
    nodes, position = node_grid(scores, cells.active, count)
    points = jnp.concatenate([nodes.T, normal.score(margins.log_thresholds)[None]])
    censored = (cells.observed & ~cells.active).astype(scores.dtype)
    basis = jnp.concatenate([node_basis(position, cells.active, count), censored[None]])
    basis = basis.transpose(2, 0, 1)
    stretch = _position_slope(nodes)
    score_slopes = margins.tail_slopes * -jnp.exp(cells.log_tail - normal.log_pdf(scores))[:, None]
    shared, build = estimator.shared.linked(copula)
    size = 1 + len(shared)
    fisher = jnp.arctanh(jnp.where(jnp.eye(dim, dtype=bool), 0.0, copula.corr))

    def visit(risk: Array, shared_influence: Array) -> tuple[_Sums, Array]:
        def gradient(shift: Array) -> Array:
            """Tables of the scores. The shift is in (z, shared parameters, own threshold)."""

            def table(free: Array) -> Array:
                own = points[:, risk].at[-1].add(shift[-1])
                moved = build(shared + free[1:]) if len(shared) else copula
                return _table(moved, own, points, fisher[risk] + free[0])

            return jax.vmap(lambda e: jax.jvp(table, (shift[:-1],), (e,))[1])(jnp.eye(size))

        first, second = jax.vmap(
            lambda e: jax.jvp(gradient, (jnp.zeros(size + 1),), (e,)), out_axes=(None, 0)
        )(jnp.eye(size + 1))
        sums, row_scores = _over_rows(
            basis,
            first,
            cells.active[risk],
            censored[risk],
            position[risk],
            stretch[risk],
            score_slopes[risk],
        )
        curvature = jnp.einsum("klabd,abd->kld", second[:-1], sums[0])
        moved_tables = jnp.concatenate([first[:, :-1], second[-1, :, -1:]], axis=1)
        cross = jnp.einsum("kabd,mabd->kdm", moved_tables, sums[1:])
        s = row_scores[0]
        others = jnp.arange(dim) != risk
        slope = jnp.where(others[None], curvature[0, 1:] / _negative(curvature[0, 0])[None], 0.0)
        efficient = jnp.where(others[None, :, None], row_scores[1:], 0.0).sum(1) - slope @ s
        summary = _Sums(
            curvature, cross, (s * s).sum(1), s @ margins.influence[risk].T, s @ shared_influence.T
        )
        return summary, efficient / 2

    def survey(shared_influence: Array, _: None) -> tuple[Array, _Sums]:
        """One pass over the risks, which also yields the influence on the shared parameters."""
        sums, efficient = lax.map(lambda risk: visit(risk, shared_influence), jnp.arange(dim))
        if not len(shared):
            return shared_influence, sums
        apart = ~jnp.eye(dim, dtype=bool)[:, None]
        slope = sums.curvature[:, 0, 1:] / _negative(sums.curvature[:, 0, :1]) * apart
        curvature = (
            sums.curvature[:, 1:, 1:] * apart[:, None]
            - slope[:, :, None] * sums.curvature[:, :1, 1:]
        )
        cross = sums.cross[:, 1:] * apart[..., None] - slope[..., None] * sums.cross[:, :1]
        total = efficient.sum(0) + jnp.einsum("ikjm,imn->kn", cross, margins.influence)
        return -jnp.linalg.solve(curvature.sum((0, 3)) / 2, total), sums

    passes = 2 if len(shared) else 1
    shared_influence, sums = lax.scan(survey, jnp.zeros((len(shared), rows)), None, length=passes)
    return _variances(
        jax.tree.map(lambda x: x[-1], sums), margins.influence, shared_influence
    ), shared_influence


def _position_slope(nodes: Array) -> Array:
    return 2 * jnp.cos(jnp.pi / (2 * nodes.shape[1])) / (nodes[:, -1] - nodes[:, 0])


def _negative(curvature: Array) -> Array:
    """A pair that was hardly ever observed has no curvature; keep divisions by it finite."""
    return jnp.minimum(curvature, -1e-3)


def _variances(sums: _Sums, influence: Array, shared_influence: Array) -> Array:
    """Expand the sum over rows of (score + the effects of both margins and of what is shared)^2."""
    cross, coupling = sums.cross[:, 0], jnp.moveaxis(sums.curvature[:, 0, 1:], 1, 2)
    gram = jnp.einsum("imn,jln->ijml", influence, influence)
    own_gram = jnp.einsum("imn,iln->iml", influence, influence)
    mixed = jnp.einsum("imn,kn->imk", influence, shared_influence)
    one_side = (
        jnp.einsum("ijm,iml,ijl->ij", cross, own_gram, cross)
        + 2 * (cross * sums.with_margins).sum(2)
        + 2 * jnp.einsum("ijm,imk,ijk->ij", cross, mixed, coupling)
    )
    common = (
        sums.squares
        + 2 * jnp.einsum("ijm,ijml,jil->ij", cross, gram, cross)
        + 2 * (coupling * sums.with_shared).sum(2)
        + jnp.einsum("ijk,kl,ijl->ij", coupling, shared_influence @ shared_influence.T, coupling)
    )
    return (common + one_side + one_side.T) / _negative(sums.curvature[:, 0, 0]) ** 2
