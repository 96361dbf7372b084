"""The copula's part of the full log-likelihood, arranged so that one program serves any data.

Rows are grouped by how many of their cells are bounded, and each group is padded to a bucket
size. Where zeros share their bounds, periods without a claim have one value, computed once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from cbjax.estimation.dependence.nodes import log_gaussian_pairs, node_grid, node_weights
from cbjax.model.cells import Cells
from cbjax.model.copulas import Copula
from cbjax.model.copulas.elliptical import EllipticalCopula
from cbjax.numerics import normal, orthant
from cbjax.numerics.logspace import log
from cbjax.numerics.orthant import LAST, NEXT, spread
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import bucket

NODES = 24
FITTING_POINTS = 64


@dataclass(frozen=True)
class Layout:
    """Shapes for the likelihood: (most bounded cells, capacity) of each group of rows.

    With `nodes`, some rows of three risks are summarised, and belong to no group.
    """

    groups: tuple[tuple[int, int], ...]
    nodes: bool
    points: int | None
    censored: bool = False  # Whether cells may be bounded from below
    likely: bool = False  # Whether quiet periods take the copula's short cut

    @classmethod
    def for_cells(cls, copula: Copula, cells: Cells, nodes: bool, spare: float = 0) -> "Layout":
        """`spare` leaves room for counts that many standard deviations higher."""
        dim, rows = cells.active.shape
        nodes &= isinstance(copula, EllipticalCopula) and dim == 3 and cells.zeros_share_bounds
        bounded = cells.bounded.sum(0)
        left = _ungrouped(copula, cells, nodes)
        may_appear = bool(spare) and cells.above is not None
        levels = {*copula.censoring_levels(dim), dim - 1, dim}
        groups = []
        fewest = 0
        for most in sorted(levels):
            count = int((left & (bounded >= fewest) & (bounded <= most)).sum())
            usual = (
                most < dim - (nodes and _plain_rows(cells)[left].all())
                or not cells.zeros_share_bounds
            )
            if count or may_appear or (spare and usual and left.any()):
                groups.append((most, min(bucket(int(count + spare * (count**0.5 + 2))), rows)))
                fewest = most + 1
        # The Gaussian summaries always take it, so it must not tell their programs apart.
        likely = nodes and not getattr(copula, "quadratic", False)
        likely = likely and copula.quiet_is_likely(cells.log_thresholds)
        points = FITTING_POINTS if copula.is_sampled(dim) else None
        return cls(tuple(groups), nodes, points, cells.above is not None, likely)


def _plain_rows(cells: Cells) -> Array:
    return (cells.active | cells.below).sum(0) == len(cells.active)


def _ungrouped(copula: Copula, cells: Cells, nodes: bool) -> Array:
    """The rows that must be evaluated one by one."""
    rows = cells.distinct
    if not nodes:
        return rows
    quadratic = getattr(copula, "quadratic", False)
    return rows & ~(_plain_rows(cells) & (quadratic | (cells.active.sum(0) == 1)))


def build_likelihood(
    layout: Layout, cells: Cells, start: Copula
) -> tuple[Callable[[Any], Array], Array]:
    """The log-likelihood as a function of the copula, and whether the rows fitted the layout."""
    dtype = cells.log_tail.dtype
    terms = list[Callable[[Any], Array]]()
    bounded = cells.bounded.sum(0)
    left = _ungrouped(start, cells, layout.nodes)
    fitted: Any = jnp.array(True)
    for most, capacity in layout.groups:
        members = left & (bounded <= most)
        (rows,) = jnp.nonzero(members, size=capacity, fill_value=-1)
        group = cells.take(rows).only(rows >= 0)
        # Padding takes the shape of a real row, since some copulas are undefined without a claim.
        padding = (jnp.arange(len(group.active)) == 0)[:, None] & (rows < 0)[None]
        group = group._replace(
            log_tail=jnp.where((rows < 0)[None], cells.log_tail.min(), group.log_tail),
            active=group.active | padding,
            observed=group.observed | padding,
        )
        terms.append(_weighted(group, (rows >= 0).astype(dtype), most, layout.points))
        left = left & ~members
        fitted = fitted & (members.sum() <= capacity)
    if layout.nodes:
        terms.append(_summarised(cells, getattr(start, "quadratic", False), layout.likely))
    elif cells.zeros_share_bounds:
        quiet_time = cells.quiet_time
        terms.append(lambda copula: quiet_time * copula.log_no_claim(cells.log_thresholds))
    return lambda copula: sum(
        (term(copula) for term in terms), jnp.zeros((), dtype)
    ), fitted & ~left.any()


def _summarised(cells: Cells, quadratic: bool, likely: bool) -> Callable[..., Array]:
    """Rows of three risks with one claim or none and, if the density is quadratic, the others."""
    z = normal.score(cells.log_tail)
    active = cells.active & _plain_rows(cells)[None]
    lone = active & (active.sum(0) == 1)[None]
    quiet = cells.alike.sum(dtype=z.dtype)
    nodes, position = node_grid(z, lone, NODES)
    weights = node_weights(position, lone, jnp.ones((1, z.shape[1]), z.dtype), NODES)[..., 0].T
    if quadratic:
        return _gaussian_trio(z, active, normal.score(cells.log_thresholds), nodes, weights, quiet)
    lone_rows = _weighted(_lone_cells(nodes, cells.log_thresholds), weights.ravel(), 2, None)
    return lambda copula: (
        lone_rows(copula) + quiet * copula.log_no_claim(cells.log_thresholds, likely)
    )


def _weighted(cells: Cells, weights: Array, most: int, points: int | None) -> Callable[..., Array]:
    return lambda copula: weights @ copula.log_partials(cells, most, points)


def _lone_cells(nodes: Array, log_thresholds: Array) -> Cells:
    active = np.repeat(np.eye(3, dtype=bool), NODES, axis=1)
    log_tail = jnp.where(active, normal.log_cdf(-nodes.reshape(1, -1)), log_thresholds[:, None])
    return Cells(log_tail, active, np.ones_like(active), np.zeros(3 * NODES, np.uint32))


def _gaussian_trio(
    z: Array, active: Array, thresholds: Array, nodes: Array, weights: Array, quiet: Array
) -> Callable[..., Array]:
    """Rows of three Gaussian risks. Index i is the pair without risk i."""
    without = (~active & active[NEXT] & active[LAST]).astype(z.dtype)
    sets = jnp.concatenate([without, active.all(0, keepdims=True).astype(z.dtype)])
    features = jnp.concatenate([z * z, z[NEXT] * z[LAST], jnp.ones_like(z[:1])])
    sums = sets @ features.T
    pair = np.arange(3)
    pair_sums = sums[:3, 6], sums[pair, NEXT] + sums[pair, LAST], sums[pair, pair + 3]
    # Column i of a row's block holds its scores if risk i alone is censored, and zeros otherwise.
    blocks = (without[:, None] * z[None]).reshape(9, -1)
    has_two = without.sum(0)

    def value(copula: Any) -> Array:
        rho = copula.corr[NEXT, LAST]
        determinant = 1 - rho @ rho + 2 * rho.prod()
        adjugate = jnp.cross(copula.corr[NEXT], copula.corr[LAST])
        diagonal = 1 - rho * rho
        distance = sums[3, :3] @ (diagonal - determinant) + 2 * sums[3, 3:6] @ adjugate[NEXT, LAST]
        three = -(sums[3, 6] * log(determinant) + distance / determinant) / 2
        slopes = adjugate / jnp.sqrt(diagonal * determinant)[:, None]
        two = log_gaussian_pairs(*pair_sums, rho).sum() + has_two @ normal.log_cdf(
            slopes.ravel() @ blocks
        )
        first = rho[LAST, None]
        second = rho[NEXT, None]
        partial = (rho[:, None] - first * second) / (spread(first) * spread(second))
        one = orthant.log_cdf2(
            (thresholds[NEXT, None] - first * nodes) / spread(first),
            (thresholds[LAST, None] - second * nodes) / spread(second),
            jnp.broadcast_to(partial, nodes.shape),
        )
        none = orthant.log_likely_cdf3(*thresholds, *rho)
        return three + two + (weights * one).sum() + quiet * none

    return value
