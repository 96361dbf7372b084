"""The copula's part of the full log-likelihood, arranged so that one program serves any data.

Rows are grouped by how many of their cells are censored, and each group is padded to a bucket
size. Periods without a claim all have one value, which is computed once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.estimation.summaries import log_gaussian_pairs, node_grid, node_weights
from cbjax.model.copulas import Cells, Copula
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
    """Shapes for the likelihood: (most censored cells, capacity) of each group of rows.

    With `nodes`, rows of three risks with one claim are summarised and belong to no group.
    """

    groups: tuple[tuple[int, int], ...]
    nodes: bool
    points: int | None

    @classmethod
    def for_claims(
        cls, copula: Copula, claims: np.ndarray, nodes: bool, spare: float = 0
    ) -> "Layout":
        """`spare` leaves room for counts that many standard deviations higher."""
        dim, censored = len(claims), (claims == 0).sum(0)
        observed = (claims >= 0).sum(0)
        elliptical = isinstance(copula, EllipticalCopula)
        nodes = nodes and elliptical and dim == 3 and bool((observed % dim == 0).all())
        if nodes and getattr(copula, "quadratic", False):
            return cls((), True, None)
        groups, fewest = [], 0
        for most in (*copula.censoring_levels(dim), *(() if nodes else (dim - 1,))):
            count = int(((observed > 0) & (censored >= fewest) & (censored <= most)).sum())
            groups.append(
                (most, min(bucket(int(count + spare * (count**0.5 + 2))), claims.shape[1]))
            )
            fewest = most + 1
        return cls(tuple(groups), nodes, FITTING_POINTS if elliptical and dim > 3 else None)


def empty_rows(cells: Cells) -> Array:
    return (cells.observed & ~cells.active).all(0)


def build_likelihood(
    layout: Layout, cells: Cells, log_thresholds: Array, duration: Array | None
) -> tuple[Callable[[Any], Array], Array]:
    """The log-likelihood as a function of the copula, and whether the rows fitted the layout."""
    dtype = cells.log_tail.dtype
    quiet_time = empty_rows(cells).sum(dtype=dtype) if duration is None else duration
    terms: list[Callable[[Any], Array]] = [lambda c: quiet_time * c.log_no_claim(log_thresholds)]
    censored, fewest, fitted = (cells.observed & ~cells.active).sum(0), 0, jnp.array(True)
    for most, capacity in layout.groups:
        members = cells.observed.any(0) & (censored >= fewest) & (censored <= most)
        (rows,) = jnp.nonzero(members, size=capacity, fill_value=-1)
        kept = rows >= 0
        group = jax.tree.map(lambda part, rows=rows: part[..., rows], cells)
        group = group._replace(
            active=group.active & kept[None], observed=group.observed & kept[None]
        )
        # Padding takes the shape of a real row, since some copulas are undefined without a claim.
        padding = (jnp.arange(len(group.active)) == 0)[:, None] & ~kept[None]
        group = group._replace(active=group.active | padding, observed=group.observed | padding)
        terms.append(_weighted(group, kept.astype(dtype), most, layout.points))
        fewest, fitted = most + 1, fitted & (members.sum() <= capacity)
    if layout.nodes:
        z = normal.score(cells.log_tail)
        lone = cells.active & (censored == 2)[None]
        nodes, position = node_grid(z, lone, NODES)
        weights = node_weights(position, lone, jnp.ones((1, z.shape[1]), dtype), NODES)[..., 0].T
        if layout.groups:
            terms.append(_weighted(_lone_cells(nodes, log_thresholds), weights.ravel(), 2, None))
        else:
            thresholds = normal.score(log_thresholds)
            terms.append(_gaussian_trio(z, cells.active, thresholds, nodes, weights))
    return lambda copula: sum(term(copula) for term in terms), fitted


def _weighted(cells: Cells, weights: Array, most: int, points: int | None) -> Callable[..., Array]:
    return lambda copula: weights @ copula.log_partials(cells, most, points)


def _lone_cells(nodes: Array, log_thresholds: Array) -> Cells:
    active = np.repeat(np.eye(3, dtype=bool), NODES, axis=1)
    log_tail = jnp.where(active, normal.log_cdf(-nodes.reshape(1, -1)), log_thresholds[:, None])
    return Cells(log_tail, active, np.ones_like(active), np.zeros(3 * NODES, np.uint32))


def _gaussian_trio(
    z: Array, active: Array, thresholds: Array, nodes: Array, weights: Array
) -> Callable[..., Array]:
    """Rows of three Gaussian risks that have a claim. Index i is the pair without risk i."""
    without = (~active & active[NEXT] & active[LAST]).astype(z.dtype)
    sets = jnp.concatenate([without, active.all(0)[None].astype(z.dtype)])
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
        first, second = rho[LAST, None], rho[NEXT, None]
        partial = (rho[:, None] - first * second) / (spread(first) * spread(second))
        one = orthant.log_cdf2(
            (thresholds[NEXT, None] - first * nodes) / spread(first),
            (thresholds[LAST, None] - second * nodes) / spread(second),
            jnp.broadcast_to(partial, nodes.shape),
        )
        return three + two + (weights * one).sum()

    return value
