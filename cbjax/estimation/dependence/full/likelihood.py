"""The copula's part of the full log-likelihood, arranged so that one program serves any data.

Rows are grouped by how many of their cells are bounded. Each group is summed in blocks of a fixed
size, as many as it needs, so no count of rows reaches a shape. Where zeros share their bounds,
periods without a claim have one value, computed once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.estimation.dependence.nodes import log_gaussian_pairs, node_grid, node_weights
from cbjax.model.cells import Cells
from cbjax.model.copulas import Copula
from cbjax.model.copulas.elliptical import EllipticalCopula
from cbjax.numerics import normal, orthant
from cbjax.numerics.logspace import log
from cbjax.numerics.orthant import LAST, NEXT, spread
from cbjax.numerics.pytree import Array

NODES = 24  # For each of three risks, to stand for the rows in which it alone has a claim
FITTING_POINTS = 64  # Quasi-Monte Carlo points a row, where its probability is sampled
_MOST_BLOCKS = 32  # In a whole table, however many rows it has
_LEAST_BLOCK = 64

# The log-likelihood of some rows, given a copula of the family that it was built for.
LogLikelihood: TypeAlias = Callable[[Any], Array]


@dataclass(frozen=True)
class Layout:
    """The shapes of the likelihood, which settle its compiled program.

    Attributes:
        groups: for each group of rows that are evaluated one by one, its most bounded cells.
        nodes: whether some rows of three risks are summarised, and belong to no group.
        points: the quasi-Monte Carlo points a row, or None if nothing is sampled.
        likely: whether quiet periods take the copula's short cut.
    """

    groups: tuple[int, ...]
    nodes: bool
    points: int | None
    likely: bool = False

    @classmethod
    def for_cells(cls, copula: Copula, cells: Cells, nodes: bool) -> "Layout":
        """The layout for tables like these cells, with `nodes` if they are allowed and apply."""
        dim = len(cells.active)
        nodes &= isinstance(copula, EllipticalCopula) and dim == 3 and cells.zeros_share_bounds
        # The Gaussian summaries always take the short cut, so it must not tell them apart.
        may_be_likely = nodes and not _is_quadratic(copula)
        return cls(
            groups=_groups(copula, cells, nodes),
            nodes=nodes,
            points=FITTING_POINTS if copula.is_sampled(dim) else None,
            likely=may_be_likely and copula.quiet_is_likely(cells.log_thresholds),
        )


def _is_quadratic(copula: Copula) -> bool:
    """Whether sums of products can stand for the rows, as for a Gaussian copula."""
    return getattr(copula, "quadratic", False)


def _plain_rows(cells: Cells) -> Array:
    """The rows in which every cell is an exact claim or a zero."""
    return (cells.active | cells.below).sum(0) == len(cells.active)


def _unsummarised(copula: Copula, cells: Cells, nodes: bool) -> Array:
    """The rows that must be evaluated one by one."""
    if not nodes:
        return cells.distinct
    has_one_claim = cells.active.sum(0) == 1
    summarised = _plain_rows(cells) & (_is_quadratic(copula) | has_one_claim)
    return cells.distinct & ~summarised


def _groups(copula: Copula, cells: Cells, nodes: bool) -> tuple[int, ...]:
    """The groups that any table may need which has these options, and is as complete."""
    dim = len(cells.active)
    levels = sorted({*copula.censoring_levels(dim), dim - 1, dim})
    if cells.above is not None or not cells.zeros_share_bounds:
        return tuple(levels)
    has_gaps = (cells.observed.any(0) & ~cells.observed.all(0)).any()
    if has_gaps or not nodes:
        return tuple(most for most in levels if most < dim)  # The quiet rows have one value.
    return () if _is_quadratic(copula) else tuple(most for most in levels if most < dim - 1)


def build_likelihood(layout: Layout, cells: Cells, start: Copula) -> tuple[LogLikelihood, Array]:
    """The log-likelihood as a function of the copula, and whether the layout took every row.

    The function has a first derivative only.
    """
    terms = list[LogLikelihood]()
    bounded = cells.bounded.sum(0)
    left = _unsummarised(start, cells, layout.nodes)
    for most_bounded in layout.groups:
        members = left & (bounded <= most_bounded)
        terms.append(_in_blocks(cells, members, most_bounded, layout.points))
        left = left & ~members

    if layout.nodes:
        terms.append(_summarised(cells, _is_quadratic(start), layout.likely))
    elif cells.zeros_share_bounds:
        quiet_time = cells.quiet_time
        terms.append(lambda copula: quiet_time * copula.log_no_claim(cells.log_thresholds))

    def log_likelihood(copula: Copula) -> Array:
        zero = jnp.zeros((), cells.log_tail.dtype)
        return sum((term(copula) for term in terms), zero)

    return log_likelihood, ~jnp.any(left)


def _in_blocks(
    cells: Cells, members: Array, most_bounded: int, points: int | None
) -> LogLikelihood:
    """The summed log-likelihood of the rows that are `members`.

    JAX cannot differentiate backward through a loop of unknown length. So each block gives its own
    gradient, and the result is the linear function with the summed value and gradient.
    """
    size = max(len(members) // _MOST_BLOCKS, _LEAST_BLOCK)
    rows = _padded_rows(cells, members, len(members) + size)
    blocks = -(-members.sum() // size)

    def of_block(copula: Copula, index: Array) -> Array:
        block, weights = jax.tree.map(
            lambda part: lax.dynamic_slice_in_dim(part, index * size, size, axis=-1), rows
        )
        return _weighted(block, weights, most_bounded, points)(copula)

    def log_likelihood(copula: Copula) -> Array:
        fixed = lax.stop_gradient(copula)

        def add_block(index: Array, total: tuple[Array, Copula]) -> tuple[Array, Copula]:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(of_block)(fixed, index))

        nothing = (jnp.zeros((), cells.log_tail.dtype), jax.tree.map(jnp.zeros_like, fixed))
        value, gradient = lax.fori_loop(0, blocks, add_block, nothing)
        changes = jax.tree.map(
            lambda slope, x, x0: jnp.vdot(slope, x - x0), gradient, copula, fixed
        )
        return value + sum(jax.tree.leaves(changes))

    return log_likelihood


def _padded_rows(cells: Cells, members: Array, capacity: int) -> tuple[Cells, Array]:
    """The rows that are `members`, padded to `capacity`, and weights that are 0 for padding."""
    (rows,) = jnp.nonzero(members, size=capacity, fill_value=-1)
    is_real = rows >= 0
    group = cells.take(rows).only(is_real)
    # Padding has a claim of the first risk, since some copulas are undefined without a claim.
    is_first_risk = jnp.arange(len(group.active)) == 0
    made_up_claims = is_first_risk[:, None] & ~is_real[None]
    padded = group._replace(
        log_tail=jnp.where(is_real[None], group.log_tail, cells.log_tail.min()),
        active=group.active | made_up_claims,
        observed=group.observed | made_up_claims,
    )
    return padded, is_real.astype(cells.log_tail.dtype)


def _weighted(cells: Cells, weights: Array, most_bounded: int, points: int | None) -> LogLikelihood:
    return lambda copula: weights @ copula.log_partials(cells, most_bounded, points)


class _LoneClaims(NamedTuple):
    """Nodes that stand for the rows in which just one of three risks has a claim."""

    nodes: Array  # (3, NODES): normal scores
    weights: Array  # (3, NODES)

    @classmethod
    def of(cls, z: Array, active: Array) -> "_LoneClaims":
        lone = active & (active.sum(0) == 1)[None]
        grid = node_grid(z, lone, NODES)
        all_rows = jnp.ones((1, z.shape[1]), z.dtype)
        weights = node_weights(grid.position, lone, all_rows, NODES)
        return cls(grid.nodes, weights.squeeze(2).T)

    def as_cells(self, log_thresholds: Array) -> Cells:
        """A row for each node."""
        active = np.repeat(np.eye(3, dtype=bool), NODES, axis=1)
        at_nodes = normal.log_cdf(-self.nodes.reshape(1, -1))
        log_tail = jnp.where(active, at_nodes, log_thresholds[:, None])
        return Cells(log_tail, active, np.ones_like(active), np.zeros(3 * NODES, np.uint32))


def _summarised(cells: Cells, quadratic: bool, likely: bool) -> LogLikelihood:
    """Rows of three risks with one claim or none and, if the density is quadratic, the others."""
    z = normal.score(cells.log_tail)
    active = cells.active & _plain_rows(cells)[None]
    quiet = cells.alike.sum(dtype=z.dtype)
    lone = _LoneClaims.of(z, active)
    if quadratic:
        return _gaussian_trio(z, active, normal.score(cells.log_thresholds), lone, quiet)
    lone_cells = lone.as_cells(cells.log_thresholds)
    one_claim = _weighted(lone_cells, lone.weights.ravel(), most_bounded=2, points=None)

    def log_likelihood(copula: Copula) -> Array:
        return one_claim(copula) + quiet * copula.log_no_claim(cells.log_thresholds, likely)

    return log_likelihood


# Below, there are three Gaussian risks, and index i of a pair means the pair without risk i.


class _Sums(NamedTuple):
    """Sums of the normal scores' products over some rows."""

    rows: Array
    squares: Array
    products: Array


def _trio_sums(z: Array, without: Array, all_three: Array) -> tuple[_Sums, _Sums]:
    """The sums of each pair over the rows with just its claims, and those over rows with three.

    `without` (3, rows) and `all_three` (1, rows) mark those rows. A pair's squares are of both its
    risks together. With three claims, the squares are by risk and the products by pair.
    """
    row_sets = jnp.concatenate([without, all_three])
    features = jnp.concatenate([z * z, z[NEXT] * z[LAST], jnp.ones_like(z[:1])])
    sums = row_sets @ features.T  # One product reads the rows once.
    squares = sums[:, :3]
    products = sums[:, 3:6]
    counts = sums[:, 6]
    pair = np.arange(3)
    of_pairs = _Sums(counts[:3], squares[pair, NEXT] + squares[pair, LAST], products[pair, pair])
    of_three = _Sums(counts[3], squares[3], products[3])
    return of_pairs, of_three


def _log_one_claim(rho: Array, thresholds: Array, lone: _LoneClaims) -> Array:
    """The summed log chance that both other normals lie below their thresholds, given a claim."""
    with_next = rho[LAST, None]
    with_last = rho[NEXT, None]
    partial = (rho[:, None] - with_next * with_last) / (spread(with_next) * spread(with_last))
    next_upper = (thresholds[NEXT, None] - with_next * lone.nodes) / spread(with_next)
    last_upper = (thresholds[LAST, None] - with_last * lone.nodes) / spread(with_last)
    at_nodes = orthant.log_cdf2(next_upper, last_upper, jnp.broadcast_to(partial, lone.nodes.shape))
    return (lone.weights * at_nodes).sum()


def _gaussian_trio(
    z: Array, active: Array, thresholds: Array, lone: _LoneClaims, quiet: Array
) -> LogLikelihood:
    """All the plain rows of three Gaussian risks, of which `quiet` have no claim."""
    without = (~active & active[NEXT] & active[LAST]).astype(z.dtype)
    all_three = active.all(0, keepdims=True).astype(z.dtype)
    of_pairs, of_three = _trio_sums(z, without, all_three)
    # Block i of a row holds its three scores if risk i alone has no claim, and zeros otherwise.
    blocks = (without[:, None] * z[None]).reshape(9, -1)
    has_two = without.sum(0)

    def log_likelihood(copula: EllipticalCopula) -> Array:
        rho = copula.corr[NEXT, LAST]
        determinant = 1 - rho @ rho + 2 * rho.prod()
        adjugate = jnp.cross(copula.corr[NEXT], copula.corr[LAST])  # determinant * inverse
        minors = 1 - rho * rho  # The adjugate's diagonal

        # Three claims: the log density is -(log determinant + z' (inverse - I) z) / 2.
        from_squares = of_three.squares @ (minors - determinant)
        from_products = 2 * of_three.products @ adjugate[NEXT, LAST]
        distance = (from_squares + from_products) / determinant
        three = -(of_three.rows * log(determinant) + distance) / 2

        # Two claims: their density, and the chance that the third lies below its threshold. That
        # threshold, standardised given the two, is linear in the row's scores.
        densities = log_gaussian_pairs(of_pairs.rows, of_pairs.squares, of_pairs.products, rho)
        slopes = adjugate / jnp.sqrt(minors * determinant)[:, None]
        two = densities.sum() + has_two @ normal.log_cdf(slopes.ravel() @ blocks)

        one = _log_one_claim(rho, thresholds, lone)
        none = quiet * orthant.log_likely_cdf3(*thresholds, *rho)
        return three + two + one + none

    return log_likelihood
