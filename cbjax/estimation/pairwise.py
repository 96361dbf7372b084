"""Stage two a pair at a time: every pair's own likelihood, all maximised at once.

Matrix products reduce the rows to weights on Chebyshev nodes. After that an iteration costs
nothing in the number of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.estimation.full import Dependence
from cbjax.estimation.summaries import log_gaussian_pairs, node_grid, node_weights
from cbjax.model.copulas import Cells
from cbjax.model.copulas.elliptical import EllipticalCopula
from cbjax.model.parameters import Search
from cbjax.numerics import normal
from cbjax.numerics.correlation import from_pairs
from cbjax.numerics.derivatives import slope_of
from cbjax.numerics.interpolation import chebyshev_basis, chebyshev_transform
from cbjax.numerics.logspace import log
from cbjax.numerics.optimize import maximise
from cbjax.numerics.orthant import spread
from cbjax.numerics.pytree import Array

EDGE = 4.5  # In Fisher's z: a correlation of 0.99975.


class PairDetail(NamedTuple):
    information: Array  # Minus the second derivative in Fisher's z
    co_events: Array
    width: Array  # Of each risk's nodes


def log_both(copula: EllipticalCopula, x: Array, y: Array, rho: Array) -> Array:
    """A pair's log-likelihood with both risks active, at latent values x and y."""
    one, rest = jnp.ones((), rho.dtype), (1 - rho) * (1 + rho)
    joint = copula.log_radial((x * x - 2 * rho * x * y + y * y) / rest, 2 * one) - log(rest) / 2
    return joint - copula.log_radial(x * x, one) - copula.log_radial(y * y, one)


def log_one(copula: EllipticalCopula, x: Array, threshold: Array, rho: Array) -> Array:
    """The same with one risk active at x, and the other below its threshold."""
    upper = ((threshold - rho * x) / spread(rho))[None]
    return copula.log_conditional_cdf(upper, None, x * x, jnp.ones((), rho.dtype))


def log_neither(copula: EllipticalCopula, first: Array, second: Array, rho: Array) -> Array:
    def one(first: Array, second: Array, rho: Array) -> Array:
        corr, zero = jnp.stack([jnp.stack([1, rho]), jnp.stack([rho, 1])]), jnp.zeros_like(rho)
        return copula.log_conditional_cdf(jnp.stack([first, second]), corr, zero, zero)

    return jax.vmap(one)(first, second, rho)


def log_no_co_event_prior(co_events: Array, rho: Array) -> Array:
    """Without a co-event the likelihood rises all the way to -1. A Beta(2, 2) prior stops it."""
    return jnp.where(co_events == 0, log((1 - rho) * (1 + rho)), 0.0)


def node_basis(position: Array, active: Array, count: int) -> Array:
    """Each cell's weight on its risk's nodes, along a new first axis."""
    basis = chebyshev_basis(position, count, active.astype(position.dtype))
    return jnp.tensordot(chebyshev_transform(count).T.astype(position.dtype), basis, 1)


def _pair_likelihoods(
    cells: Cells, log_thresholds: Array, quadratic: bool, count: int
) -> tuple[Callable[..., Array], Array, Array]:
    """The function (copula, rho) -> every pair's log-likelihood; co-event counts; node widths."""
    z = normal.score(cells.log_tail)
    dim = len(z)
    i, j = np.triu_indices(dim, 1)
    active = cells.active.astype(z.dtype)
    censored = (cells.observed & ~cells.active).astype(z.dtype)
    nodes, position = node_grid(z, cells.active, count)
    lone = node_weights(position, cells.active, censored, count)
    lone = jnp.concatenate([lone[:, i, j], lone[:, j, i]], axis=1)
    neither, co_events = (censored @ censored.T)[i, j], (active @ active.T)[i, j]
    if quadratic:
        squares, products = (active * z * z) @ active.T, ((active * z) @ (active * z).T)[i, j]
        squares = squares[i, j] + squares[j, i]
    else:
        basis = node_basis(position, cells.active, count).reshape(count * dim, -1)
        joint = (basis @ basis.T).reshape(count, dim, count, dim).transpose(0, 2, 1, 3)[:, :, i, j]
    points = jnp.concatenate([nodes.T, normal.score(log_thresholds)[None]])

    def given_copula(copula: EllipticalCopula) -> Callable[[Array], Array]:
        latent = copula.from_normal(points)
        own, other = latent[:-1, np.append(i, j)], latent[-1:, np.append(j, i)]

        def values(rho: Array) -> Array:
            if quadratic:
                both = log_gaussian_pairs(co_events, squares, products, rho)
            else:
                table = log_both(
                    copula, own[:, None, : len(i)], own[None, :, len(i) :], rho[None, None]
                )
                both = (joint * table).sum((0, 1))
            one = (lone * log_one(copula, own, other, jnp.tile(rho, 2)[None])).sum(0).reshape(2, -1)
            none = neither * log_neither(copula, latent[-1, i], latent[-1, j], rho)
            return both + one[0] + one[1] + none + log_no_co_event_prior(co_events, rho)

        return values

    return given_copula, co_events, nodes[:, -1] - nodes[:, 0]


def slope_and_curvature(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """First and second derivatives of an elementwise function."""
    return jax.jvp(lambda y: slope_of(function, y), (x,), (jnp.ones_like(x),))


def _newton(values: Callable[[Array], Array], start: Array, tolerance: float) -> tuple[Array, ...]:
    """Maximise every pair in Fisher's z, by Newton steps kept inside a shrinking bracket."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, low, high, _, _, count = state
        slope, curvature = slope_and_curvature(lambda z: values(jnp.tanh(z)), z)
        low, high = jnp.where(slope > 0, z, low), jnp.where(slope < 0, z, high)
        move = jnp.where(curvature < 0, -slope / curvature, jnp.sign(slope))
        target = jnp.clip(z + jnp.clip(move, -0.7, 0.7), -EDGE, EDGE)
        target = jnp.where((target < low) | (target > high), (low + high) / 2, target)
        return target, low, high, -curvature, jnp.abs(target - z).max(), count + 1

    edge = jnp.full_like(start, EDGE)
    state = (jnp.clip(start, -EDGE, EDGE), -edge, edge, edge, edge[0], 0)
    z, _, _, information, change, _ = lax.while_loop(
        lambda state: (state[4] > tolerance) & (state[5] < 60), step, state
    )
    return z, information, change <= tolerance


@dataclass(frozen=True)
class Pairwise:
    """`shared` is what all pairs have in common: Student's df maximises their summed likelihood."""

    shared: Search
    nodes: int
    optimizer: Any = None
    # Newton's method converges quadratically, so the error is about the square of the last step.
    tolerance: float = 1e-4

    def __call__(self, cells: Cells, log_thresholds: Array, start: Any) -> Dependence:
        """The copula returned holds the raw estimates, which need not be positive definite."""
        given_copula, co_events, width = _pair_likelihoods(
            cells, log_thresholds, start.quadratic, self.nodes
        )
        z = jnp.arctanh(start.corr[np.triu_indices(len(start.corr), 1)])
        tolerance = max(self.tolerance, 1e4 * float(jnp.finfo(z.dtype).eps))
        scale = cells.active.sum(dtype=z.dtype)
        copula, converged = start, jnp.array(True)
        if self.shared.ranges:
            first, build = self.shared.unconstrained(start)

            def profile(free: Array) -> Array:
                # At each pair's optimum, moving the pair changes nothing to first order.
                best = _newton(given_copula(build(lax.stop_gradient(free))), z, 10 * tolerance)[0]
                return given_copula(build(free))(jnp.tanh(best)).sum() / scale

            optimum = maximise(profile, first, self.optimizer, tolerance / 10, 40)
            copula, converged = build(optimum.point), optimum.converged
        values = given_copula(copula)
        if self.optimizer is not None:
            z = maximise(lambda z: values(jnp.tanh(z)).sum() / scale, z, self.optimizer).point
        z, information, settled = _newton(values, z, tolerance)
        raw = copula.replace(corr=from_pairs(jnp.tanh(z)))
        return Dependence(raw, converged & settled, PairDetail(information, co_events, width))
