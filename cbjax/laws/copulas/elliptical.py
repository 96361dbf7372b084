"""What the Gaussian and Student-t copulas share.

A row's mixed partial is the density of its active scores, over their marginal densities, times
the conditional probability that its censored scores lie below their thresholds. Below,
`distance` is the squared Mahalanobis distance of the active scores, and `count` is their number.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from cbjax.errors import DataError
from cbjax.laws.cells import Cells
from cbjax.laws.copulas.base import Copula, Prepared
from cbjax.laws.copulas.rows import into_slots, map_rows
from cbjax.numerics import normal, orthant, qmc
from cbjax.numerics.elimination import eliminate
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import gibbs_sweep, normals

UNBOUNDED = 1e15
_BURN_IN = 400  # Gibbs sweeps


class _GivenActive(NamedTuple):
    """One row's latent vector, conditioned on its active scores."""

    covariance: Array  # (d, d): of the other scores
    residual: Array  # (d,): each threshold, less its conditional mean
    distance: Array
    determinant: Array  # Of the active scores' correlation matrix


def _condition(corr: Array, latent: Array, active: Array) -> _GivenActive:
    """Condition on each active score in turn. The loop is unrolled, so d must be small."""
    covariance = jnp.asarray(corr)
    residual = latent
    distance = jnp.zeros((), latent.dtype)
    determinant = jnp.ones((), latent.dtype)
    for index in range(len(latent)):
        variance = jnp.where(active[index], covariance[index, index], 1.0)
        column = jnp.where(active[index], covariance[index], 0.0)
        innovation = jnp.where(active[index], residual[index], 0.0)
        distance = distance + innovation**2 / variance
        determinant = determinant * variance
        residual -= column * (innovation / variance)
        covariance -= jnp.outer(column, column / variance)
    return _GivenActive(covariance, residual, distance, determinant)


class EllipticalCopula(Copula):
    """Latent vectors are normal with correlation `corr`, times one random scale a row."""

    most_above = math.inf
    corr: Array
    # Whether the log density is quadratic, so that sums of products can stand for the rows.
    quadratic: ClassVar[bool] = False

    def quantile_expansion(self) -> Array | None:
        """The part of `from_normal` that does not depend on the scores, if there is one."""
        return None

    def from_normal(self, z: Array, expansion: Array | None = None) -> Array:
        """The latent value with the same tail probability as the normal score z."""
        raise NotImplementedError

    def log_radial(self, distance: Array, count: Array) -> Array:
        """Log density of `count` uncorrelated latent values at this squared distance."""
        raise NotImplementedError

    def log_conditional_cdf(
        self, upper: Array, corr: Array, distance: Array, count: Array, likely: bool = False
    ) -> Array:
        """The log cdf of up to three standardised values, given `count` others at `distance`."""
        raise NotImplementedError

    def log_cdf2(self, first: Array, second: Array, rho: Array) -> Array:
        """The log-probability that two latent values lie below these bounds, elementwise."""
        raise NotImplementedError

    def log_scales(self, log_point: Array, distance: Array, count: Array) -> tuple[Array, Array]:
        """Log inverse scales of a row and their log weights, at quasi-Monte Carlo points."""
        raise NotImplementedError

    def draw_scales(self, key: Array, latent: Array, precision: Array) -> Array:
        """An inverse scale for each column of `latent`, drawn given that column."""
        raise NotImplementedError

    def from_noise(self, prepared: Prepared, key: Array, noise: Callable[[Array], Array]) -> Array:
        """Latent values, given a function from a key to independent normals of shape (d, rows)."""
        raise NotImplementedError

    def attenuation(self) -> Array:
        """The share of the underlying normals' serial correlation that their scores keep."""
        raise NotImplementedError

    def draw(
        self, prepared: Prepared, key: Array, shape: tuple[int, int], dtype: DTypeLike
    ) -> Array:
        """Latent values of shape (d, rows)."""
        return self.from_noise(prepared, key, lambda key: normals(key, shape, dtype))

    def is_sampled(self, dim: int) -> bool:
        """Quadrature serves for up to three risks."""
        return dim > 3

    def to_latent(self, log_tail: Array) -> Array:
        """The normal or t quantile of u."""
        return self.from_normal(normal.score(log_tail))

    def check_dimension(self, dim: int) -> None:
        """Refuse a matrix of another size."""
        if len(self.corr) != dim:
            raise DataError(f"corr is for {len(self.corr)} risks, not {dim}. Give it a row a risk.")

    def subset(self, risks: Array) -> Self:
        """The copula with these rows and columns of the matrix."""
        return self.replace(corr=jnp.asarray(self.corr)[risks[:, None], risks[None]])

    def correlation(self, dim: int) -> Array:
        """The parameter `corr`."""
        return self.corr

    def censoring_levels(self, dim: int) -> tuple[int, ...]:
        """With three risks, a row with one censored cell needs only a univariate cdf."""
        return (1,) if dim == 3 else ()

    def log_partial(self, log_tail: Array, active: Array, observed: Array) -> Array:
        # With more than three risks it is a quasi-Monte Carlo estimate.
        return self._row(
            self.to_latent(log_tail), active, observed, seed=0, most=len(log_tail), points=None
        )

    def log_partials(self, cells: Cells, most_bounded: int, points: int | None = None) -> Array:
        """Each row's log-likelihood, of shape (rows,)."""
        latent = self.to_latent(cells.log_tail)
        return self.log_latent_partials(cells._replace(log_tail=latent), most_bounded, points)

    def log_latent_partials(self, cells: Cells, most: int, points: int | None = None) -> Array:
        """`log_partials` for cells that hold latent values in place of log tails."""

        def one(row: Cells) -> Array:
            copula, latent = self.mirrored(row.log_tail, row.above)
            return copula._row(latent, row.active, row.observed, row.seed, most, points)

        dim = len(cells.active)
        batch = 2**18 // (dim * (points or 256)) if dim > 3 else 2**14
        if most >= 3 and not self.quadratic:  # Each row then also integrates over its scale.
            batch = min(batch, 2**8)
        return map_rows(one, cells, batch)

    def mirrored(self, latent: Array, above: Array | None) -> tuple[Self, Array]:
        """The law of the vector with some signs changed, so that every bound is from above."""
        if above is None:
            return self, latent
        signs = jnp.where(above, -1.0, 1.0).astype(latent.dtype)
        return self.replace(corr=self.corr * jnp.outer(signs, signs)), signs * latent

    def quiet_is_likely(self, log_frequency: Array) -> bool:
        """Whether the fast trivariate rule is accurate for a period without a claim."""
        return orthant.is_likely(log_frequency, self.corr)

    def log_no_claim(self, log_frequency: Array, likely: bool = False) -> Array:
        """The log-probability that every latent value is below its threshold."""
        if likely:
            none = jnp.zeros((), log_frequency.dtype)
            upper = self.to_latent(log_frequency)
            corr = jnp.asarray(self.corr)
            return self.log_conditional_cdf(upper, corr, none, none, likely)
        nowhere = jnp.zeros(len(log_frequency), bool)
        return self.log_orthant(log_frequency, nowhere, ~nowhere)

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        """An orthant with mixed signs is a lower orthant of the mirrored law."""
        dim = len(log_tail)
        mirror, latent = self.mirrored(self.to_latent(log_tail), above)
        nowhere = jnp.zeros(dim, bool)
        points = 2**14 if dim > 3 else None
        return mirror._row(latent, nowhere, observed, seed=0, most=dim, points=points)

    def _row(
        self,
        latent: Array,
        active: Array,
        observed: Array,
        seed: Array | int,
        most: int,
        points: int | None,
    ) -> Array:
        """One row's log mixed partial, with at most `most` censored cells. Arrays are (d,)."""
        censored = observed & ~active
        if most <= 3 and len(latent) <= 4 and points is None:
            joint = self._by_quadrature(latent, active, censored, max(most, 1))
        else:
            # Reordering cuts the error of a large integral, but an optimiser needs a fixed order.
            reorder = points is None and len(latent) > 10
            slack = self._slack(latent, active) if reorder else jnp.zeros_like(latent)
            order = jnp.argsort(jnp.where(active, -jnp.inf, jnp.where(censored, slack, jnp.inf)))
            points = points or (2048 if len(latent) <= 6 else 256)
            joint = self.subset(order)._by_monte_carlo(
                latent[order], active[order], censored[order], seed, points
            )
        marginal = self.log_radial(jnp.where(active, latent, 1.0) ** 2, jnp.ones((), latent.dtype))
        return joint - jnp.where(active, marginal, 0.0).sum()

    def _slack(self, latent: Array, active: Array) -> Array:
        """Each threshold's standard score, given the active cells."""
        corr, latent = lax.stop_gradient((jnp.asarray(self.corr), latent))
        factor, innovations = eliminate(corr, latent, active)
        variances = jnp.maximum(1 - (factor**2).sum(1), 1e-12)
        return (latent - factor @ innovations) / jnp.sqrt(variances)

    def _by_quadrature(self, latent: Array, active: Array, censored: Array, most: int) -> Array:
        """The log density of the active scores, plus log P(up to three others are below)."""
        given = _condition(self.corr, latent, active)
        # Gather the censored cells into `most` slots, and standardise them. A spare slot is
        # independent and unbounded.
        slots = into_slots(censored, most)  # (most, d)
        variances = jnp.where(censored, jnp.diag(given.covariance), 1.0)
        standardise = slots * lax.rsqrt(variances)[None]
        upper = jnp.where(slots.any(1), (standardise * given.residual[None]).sum(1), UNBOUNDED)
        corr = standardise @ given.covariance @ standardise.T

        count = active.sum(dtype=latent.dtype)
        log_below = self.log_conditional_cdf(upper, corr, given.distance, count)
        log_density = self.log_radial(given.distance, count) - jnp.log(given.determinant) / 2
        return log_density + jnp.where(censored.any(), log_below, 0.0)

    def _by_monte_carlo(
        self, latent: Array, active: Array, censored: Array, seed: Array | int, points: int
    ) -> Array:
        """A row's log mixed partial by Genz's method. Cells come active, censored, then missing."""
        factor, innovations = eliminate(self.corr, latent, jnp.ones_like(active))
        innovations = jnp.where(active, innovations, 0.0)
        distance = innovations @ innovations
        count = active.sum(dtype=latent.dtype)
        # Each point's first coordinate gives the row's scale, and the others its censored cells.
        log_points = qmc.log_uniforms(seed, len(latent) + 1, points, latent.dtype)
        log_scales, log_weights = self.log_scales(log_points[0], distance, count)
        upper = jnp.outer(latent - factor @ innovations, jnp.exp(log_scales))
        below = qmc.log_weights(factor, upper, censored, log_points[1:]) + log_weights
        log_root_determinant = jnp.where(active, jnp.log(jnp.diag(factor)), 0.0).sum()
        return self.log_radial(distance, count) - log_root_determinant + qmc.log_mean(below)

    def prepare(self) -> Prepared:
        """The Cholesky factor of `corr`."""
        return jnp.linalg.cholesky(self.corr)

    def factor(self, prepared: Prepared) -> Array:
        """A multiple of the Cholesky factor, out of what `prepare` gave."""
        return prepared

    def gibbs_sweep(
        self, key: Array, latent: Array, bounds: Array, free: Array, above: Array | None = None
    ) -> tuple[Array, Array]:
        """Redraw each column's scale and its free cells: the new latent values, and the scales."""
        scale_key, cell_key = jax.random.split(key)
        precision = jnp.linalg.inv(self.corr).astype(latent.dtype)
        scales = self.draw_scales(scale_key, latent, precision)[None]
        moved = gibbs_sweep(cell_key, latent * scales, bounds * scales, free, above, precision)
        return jnp.where(free, moved / scales, latent), scales

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        """Run a Gibbs chain a row on the stated risks, then draw the others exactly."""
        stated = np.flatnonzero(exact | below)
        chain_key, scale_key, rest_key = jax.random.split(key, 3)
        known = self.subset(stated)
        upper = self.to_latent(log_tail)[stated, None].repeat(rows, 1)
        free = below[stated, None].repeat(rows, 1)

        def sweep(latent: Array, key: Array) -> tuple[Array, None]:
            moved, _ = known.gibbs_sweep(key, latent, upper, free)
            return moved, None

        sweeps = _BURN_IN if below.any() else 0
        latent, _ = lax.scan(sweep, upper, jax.random.split(chain_key, sweeps))
        precision = jnp.linalg.inv(known.corr)
        scales = known.draw_scales(scale_key, latent, precision)
        # An unconditional draw, moved along its regression on the stated risks, is a conditional
        # one (Matheron's rule).
        noise = jnp.linalg.cholesky(self.corr) @ normals(rest_key, (len(exact), rows), upper.dtype)
        noise /= scales[None]
        slopes = jnp.asarray(self.corr)[:, stated] @ precision
        return self.from_latent(noise + slopes @ (latent - noise[stated]))


def correlate(factor: Array, draws: Array) -> Array:
    """The product factor @ draws, for a factor (d, d) and draws (d, rows)."""
    if len(draws) > 8:
        return jnp.matmul(factor, draws, precision=lax.Precision.HIGHEST)
    # Under vmap a product would transpose the draws, which costs more than so few sums.
    first, *rest = (factor[:, k, None] * row[None] for k, row in enumerate(draws))
    return sum(rest, first)
