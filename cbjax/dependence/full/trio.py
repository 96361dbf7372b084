"""The likelihood of three elliptical risks, over the rows whose cells are exact claims or zeros.

With each row's claims put first, one Cholesky factorisation serves every active set. Rows with one
claim or none are the dearest and often the commonest, so a few nodes stand for them where they can.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.dependence.nodes import Span, node_basis, node_grid
from cbjax.laws.cells import Cells
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.numerics import normal
from cbjax.numerics.blocks import Members
from cbjax.numerics.interpolation import nested_moments, nested_transform
from cbjax.numerics.orthant import LAST, NEXT, spread
from cbjax.numerics.pytree import Array, Tree
from cbjax.numerics.quadrature import gauss_legendre

_LONE_SIDE = 5
LONE_NODES = _LONE_SIDE**2  # For each risk, to stand for the rows in which it alone has a claim
# The chance of no claim is an integral over the first risk's score, from this far below 0.
_QUIET_REACH = 7.5
_QUIET_POINTS = 56
# A likelihood that is smooth enough for nodes over this width is so for that integral.
LEAST_WIDTH = 3.5


def plain_rows(cells: Cells) -> Array:
    """The rows in which every cell is an exact claim or a zero."""
    return jnp.all(cells.active | cells.below, 0)


class _Rows(NamedTuple):
    """Rows whose three risks are in cyclic order, starting from some risk."""

    scores: Array  # (3, rows): a claim's normal score, or a zero's bound
    first: Array  # (rows,): the risk that comes first
    has_three: Array | None = None  # (rows,): whether the last is a claim too


def _rotated(values: Array, first: Array) -> Array:
    """Values by risk (3, rows or 1), with each row's risk `first` at the top."""
    later = jnp.where(first[None] == 1, values[NEXT], values[LAST])
    return jnp.where(first[None] == 0, values, later)


def _gathered(cells: Cells, members: Array) -> Members:
    """The `_Rows` of some rows, whose claims come first."""

    def of_block(rows: Array, is_real: Array) -> _Rows:
        a, b, c = cells.active[:, rows]
        # The first risk has a claim, and the one before it has none, unless all three have.
        first = (b & ~a) + 2 * (c & ~b).astype(jnp.int32)
        scores = normal.score(_rotated(cells.log_tail[:, rows], first))
        return _Rows(jnp.where(is_real[None], scores, 0.0), first, a & b & c)

    like = _Rows(cells.log_tail, jnp.zeros(1, jnp.int32), jnp.zeros(1, bool))
    return Members.of(members).mapped(of_block, like)


class _Regressions(NamedTuple):
    """Of the second and third risks on the first, for each of the three that may come first."""

    second_slope: Array
    third_slope: Array
    second_weight: Array  # One over the standard deviation about that line
    third_weight: Array
    partial: Array  # The correlation of what is left of those two

    @classmethod
    def of(cls, corr: Array) -> "_Regressions":
        own = np.arange(3, dtype=np.int32)
        second, third = corr[own, NEXT], corr[own, LAST]
        weights = 1 / spread(second), 1 / spread(third)
        partial = (corr[NEXT, LAST] - second * third) * weights[0] * weights[1]
        return cls(second, third, *weights, partial)

    def residuals(self, latent: Array) -> tuple[Array, Array]:
        """The second and third latent values (3, rows), standardised given the first."""
        second = (latent[1] - self.second_slope * latent[0]) * self.second_weight
        third = (latent[2] - self.third_slope * latent[0]) * self.third_weight
        return second, third


def _by_row(by_first: Tree, first: Array) -> Tree:
    """Each row's entry of vectors (3,), whose roots and logarithms were taken just once."""

    def chosen(values: Array) -> Array:
        return jnp.where(first == 0, values[0], jnp.where(first == 1, values[1], values[2]))

    return jax.tree.map(chosen, by_first)


def _log_one_claim(copula: EllipticalCopula, quantiles: Any) -> Callable[[_Rows], Array]:
    """The log chance that the second and third lie below their bounds, given the first."""
    regressions = _Regressions.of(copula.corr)

    def of_rows(rows: _Rows) -> Array:
        latent = copula.from_normal(rows.scores, quantiles)
        own = _by_row(regressions, rows.first)
        upper = jnp.stack(own.residuals(latent))
        corr = jnp.broadcast_to(own.partial, (2, *upper.shape))  # Its diagonal is never read.
        return copula.log_conditional_cdf(upper, corr, latent[0] ** 2, jnp.ones((), upper.dtype))

    return of_rows


def _log_more_claims(copula: EllipticalCopula, quantiles: Any) -> Callable[[_Rows], Array]:
    """The log-likelihood of rows whose first two cells are claims, and perhaps the third."""
    regressions = _Regressions.of(copula.corr)
    last_weights = 1 / spread(regressions.partial)
    of_two = jnp.log(regressions.second_weight)
    of_last = jnp.log(regressions.third_weight * last_weights)

    def of_rows(rows: _Rows) -> Array:
        has_three = rows.has_three
        assert has_three is not None
        latent = copula.from_normal(rows.scores, quantiles)
        by_first = (regressions, last_weights, of_two, of_last)
        own, last_weight, log_jacobian, more_jacobian = _by_row(by_first, rows.first)
        second, third = own.residuals(latent)
        last = (third - own.partial * second) * last_weight
        distance = latent[0] ** 2 + second**2
        two = jnp.full((), 2, last.dtype)
        below = copula.log_conditional_cdf(last[None], np.ones((1, 1)), distance, two)

        # The claims' joint density, over their own densities
        singly = copula.log_radial(latent**2, two - 1)
        pair = copula.log_radial(distance, two) + below
        triple = copula.log_radial(distance + last**2, two + 1) + more_jacobian - singly[2]
        return jnp.where(has_three, triple, pair) + log_jacobian - singly[0] - singly[1]

    return of_rows


def _sum_over(members: Members, of_rows: Callable[[_Rows], Array]) -> Array:
    def of_block(rows: _Rows, is_real: Array) -> Array:
        return jnp.where(is_real, of_rows(rows), 0.0).sum()

    zero: Array = jnp.zeros((), members.values.scores.dtype)
    return members.summed(of_block, zero)


class _SharedBounds(NamedTuple):
    """Nodes for the rows with one claim or none, where each risk's zeros share one bound.

    The chance of no claim is the first risk's `_log_one_claim`, integrated below its bound.
    """

    rows: _Rows  # The nodes of each risk's lone claims, and then those of that integral
    lone_weights: Array  # (3 * LONE_NODES,)
    quiet_weights: Array  # (_QUIET_POINTS,)
    quiet_count: Array

    @classmethod
    def of(cls, cells: Cells, lone: Array, quiet: Array) -> "_SharedBounds":
        """`lone` (3, rows) marks the claims that are alone in their rows."""
        dtype = cells.log_tail.dtype
        # A claim's score is above its risk's bound, so the nodes start there.
        least_tail = jnp.where(lone, cells.log_tail, cells.zero_bounds).min(1)
        bounds, highest = normal.score(jnp.stack([cells.log_thresholds, least_tail]))
        span = Span.between(bounds[:, None], highest[:, None])

        def moments(rows: Array, is_real: Array) -> Array:
            marked = lone[:, rows] & is_real[None]
            z = normal.score(jnp.where(marked, cells.log_tail[:, rows], -jnp.inf).max(0))
            position = span.position(z[None], marked).sum(0)
            return nested_moments(position, marked.astype(dtype), _LONE_SIDE)

        zero: Array = jnp.zeros((3, LONE_NODES), dtype)
        sums = Members.of(jnp.any(lone, 0)).summed(moments, zero)
        lone_weights = sums @ nested_transform(_LONE_SIDE).astype(dtype)
        lowest = jnp.minimum(-_QUIET_REACH, bounds[0] - LEAST_WIDTH)
        points, weights = gauss_legendre(lowest, bounds[0], _QUIET_POINTS)

        first = np.append(np.arange(3).repeat(LONE_NODES), np.zeros(_QUIET_POINTS, int))
        others = bounds[np.stack([NEXT[first], LAST[first]])]
        scores = jnp.vstack([jnp.append(span.nodes(LONE_NODES), points), others])
        quiet_weights = weights * jnp.exp(normal.log_pdf(points))
        rows = _Rows(scores, first.astype(np.int32))
        return cls(rows, lone_weights.ravel(), quiet_weights, quiet.sum(dtype=dtype))

    def log_likelihood(self, copula: EllipticalCopula, quantiles: Any, likely: bool) -> Array:
        values = _log_one_claim(copula, quantiles)(self.rows)
        lone, quiet = jnp.split(values, [len(self.lone_weights)])
        chance = jnp.maximum(self.quiet_weights @ jnp.exp(quiet), jnp.finfo(values.dtype).tiny)
        return self.lone_weights @ lone + self.quiet_count * jnp.log(chance)


class _OwnBounds(NamedTuple):
    """The rows with one claim, and a grid of nodes for those with none, where bounds vary."""

    lone: Members
    quiet_log_tails: Array  # (nodes^3, 3)
    quiet_weights: Array  # (nodes^3,)

    @classmethod
    def of(cls, cells: Cells, lone: Array, quiet: Array, count: int) -> "_OwnBounds":
        """Each risk gets `count` nodes."""
        counted = jnp.broadcast_to(quiet, lone.shape)
        grid = node_grid(normal.score(cells.log_tail), counted, count)
        first, second, third = node_basis(grid.position, counted, count).swapaxes(0, 1)
        weights = (first[:, None] * second[None]).reshape(count**2, -1) @ third.T
        corners = np.indices([count] * 3).reshape(3, -1).T
        log_tails = normal.log_cdf(-grid.nodes)[np.arange(3)[None], corners]
        return cls(_gathered(cells, jnp.any(lone, 0)), log_tails, weights.ravel())

    def log_likelihood(self, copula: EllipticalCopula, quantiles: Any, likely: bool) -> Array:
        lone = _sum_over(self.lone, _log_one_claim(copula, quantiles))
        quiet = jax.vmap(lambda tails: copula.log_no_claim(tails, likely))(self.quiet_log_tails)
        return lone + self.quiet_weights @ quiet


class Trio(NamedTuple):
    """The plain rows of three risks, arranged for the likelihood."""

    busy: Members  # The rows with two claims or three
    others: _SharedBounds | _OwnBounds

    @classmethod
    def of(cls, cells: Cells, quiet_nodes: int) -> "Trio":
        """`quiet_nodes` is each risk's number of nodes, if its zeros have bounds of their own."""
        plain = plain_rows(cells)
        a, b, c = active = cells.active & plain[None]
        busy = (a & b) | (c & (a | b))
        lone = active & ~busy[None]
        quiet = plain & ~(a | b | c)
        if cells.zeros_share_bounds:
            return cls(_gathered(cells, busy), _SharedBounds.of(cells, lone, quiet))
        return cls(_gathered(cells, busy), _OwnBounds.of(cells, lone, quiet, quiet_nodes))

    def log_likelihood(self, copula: EllipticalCopula, likely: bool) -> Array:
        """The log-likelihood, which can be differentiated in forward mode only.

        `likely` lets the rows without a claim take the copula's short cut.
        """
        quantiles = copula.quantile_expansion()
        busy = _sum_over(self.busy, _log_more_claims(copula, quantiles))
        return busy + self.others.log_likelihood(copula, quantiles, likely)
