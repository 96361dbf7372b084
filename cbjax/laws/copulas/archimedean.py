"""What Archimedean copulas share: C(u) = psi(t_1 + ... + t_d), where t_j = psi^-1(u_j).

The mixed partial in k coordinates is the k-th derivative of psi at the sum, over the first
derivative at each of the k. Draws are t_j = E_j / V, for exponential E_j and a frailty V whose
Laplace transform is psi (Marshall and Olkin). The latent value is -log t.
"""

from __future__ import annotations

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from cbjax.laws.cells import Cells
from cbjax.laws.copulas.base import MOST_FOR_INCLUSION_EXCLUSION, Copula, Prepared
from cbjax.laws.copulas.rows import alternating_sum
from cbjax.numerics import qmc
from cbjax.numerics.logspace import log_exponential_cdf, masked_logsumexp
from cbjax.numerics.pytree import Array
from cbjax.numerics.quadrature import gauss_legendre
from cbjax.numerics.random import exponentials, from_log_density

# With more cells than this bounded from below, an integral replaces inclusion and exclusion.
_MOST_ALTERNATING = 4
_BOX_POINTS = 32
_RARE_NODES = 16


class ArchimedeanCopula(Copula):
    """A family gives the latent scale, the derivatives of psi, and draws of the frailty."""

    most_above = math.inf
    theta: Array

    @classmethod
    def initial(cls, corr: Array) -> Self:
        return cls.unchecked(theta=jnp.asarray(1.5, corr.dtype))

    def log_derivative(self, log_t: Array, order: Array, most: int) -> Array:
        """Log of |psi^(order)(t)|, for a scalar t and a traced order of at most `most`."""
        raise NotImplementedError

    def log_frailty(self, prepared: Prepared, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draws of log V, of shape (rows,)."""
        raise NotImplementedError

    def _log_marginal_slopes(self, log_t: Array, active: Array) -> Array:
        """The sum of log |psi'(t_j)| over the active coordinates."""
        slopes = jax.vmap(lambda one: self.log_derivative(one, jnp.ones((), int), 1))(log_t)
        return jnp.where(active, slopes, 0.0).sum()

    def log_partial(self, log_tail: Array, active: Array, observed: Array) -> Array:
        log_t = -self.to_latent(log_tail)
        log_total = jnp.where(observed.any(), masked_logsumexp(log_t, observed), 0.0)
        joint = self.log_derivative(log_total, active.sum(), len(log_t))
        return jnp.where(observed.any(), joint - self._log_marginal_slopes(log_t, active), 0.0)

    def log_row(self, row: Cells) -> Array:
        """Cells that are bounded from below enter by inclusion and exclusion, or by an integral."""
        if row.above is None:
            return super().log_row(row)
        log_t = -self.to_latent(row.log_tail)
        others = row.observed & ~row.above
        order = row.active.sum()
        dim = len(log_t)
        slots = min(len(log_t), _MOST_ALTERNATING)

        def log_term(below: Array) -> Array:
            some = (others | below).any()
            total = jnp.where(some, masked_logsumexp(log_t, others | below), 0.0)
            return jnp.where(some, self.log_derivative(total, order, dim), 0.0)

        first, share = alternating_sum(log_term, row.above, slots)
        # Where the terms cancel the box is small, and its integral all the more accurate.
        exact = (row.above.sum() <= slots) & (share > jnp.finfo(share.dtype).eps ** 0.5)
        box = self._log_box(log_t, masked_logsumexp(log_t, others), order, row)
        joint = jnp.where(exact, first + jnp.log(jnp.where(exact, share, 1.0)), box)
        return joint - self._log_marginal_slopes(log_t, row.active)

    def _log_box(self, log_t: Array, log_rest: Array, order: Array, row: Cells) -> Array:
        """The alternating sum as an integral, in which nothing cancels.

        With m cells above their bounds, it is the integral of |psi^(order + m)(rest + sum of s_j)|
        over the box 0 < s_j < t_j, where `rest` is the sum of the other cells' t. Each s_j is drawn
        from an exponential law cut off at t_j. Its rate is that at which the derivative decays, so
        the importance weights hardly vary.
        """
        assert row.above is not None
        above = row.above | ~row.above.any()  # An unused result must still be finite.
        dim = len(log_t)
        order = jnp.minimum(order + above.sum(), dim)
        log_rest = jnp.maximum(log_rest, -80.0)

        def refine(_: int, log_rate: Array) -> Array:
            """The decay rate at the mean of the draws that the last rate would give."""
            log_means = -jnp.logaddexp(log_rate, math.log(2) - log_t)  # About 1 / (rate + 2 / t)
            log_total = jnp.logaddexp(log_rest, masked_logsumexp(log_means, above))
            elasticity = jax.grad(lambda x: self.log_derivative(x, order, dim))(log_total)
            return jnp.log(jnp.maximum(-elasticity, 1e-12)) - log_total

        start = jnp.asarray(-50.0, log_t.dtype)
        log_rate = lax.stop_gradient(lax.fori_loop(0, 6, refine, start))

        log_mass = log_exponential_cdf(log_t + log_rate)  # (d,): below each cut-off
        half = jnp.exp(qmc.log_uniforms(row.seed, dim, _BOX_POINTS // 2, log_t.dtype))
        uniforms = jnp.hstack([half, 1 - half])  # (d, points), in antithetic pairs
        draws = -jnp.log1p(-uniforms * jnp.exp(log_mass)[:, None])  # rate * s_j
        sums = jnp.where(above[:, None], draws, 0.0).sum(0)
        log_totals = jnp.logaddexp(log_rest, jnp.log(sums) - log_rate)
        log_integrand = jax.vmap(lambda x: self.log_derivative(x, order, dim))(log_totals)
        # Divide by the density of the draws, the product of rate exp(-rate s_j) / mass.
        log_normaliser = jnp.where(above, log_mass - log_rate, 0.0).sum()
        return qmc.log_mean(log_integrand + sums) + log_normaliser

    def _log_rare_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        """The integral, over the tail of the rarest cell above, of the others' chance given it.

        That chance is not small where large claims cluster, and otherwise `log_row` integrates it.
        """
        is_rarest = jnp.arange(len(above)) == jnp.where(above, log_tail, jnp.inf).argmin()
        log_width = jnp.where(is_rarest, log_tail, 0.0).sum()

        def log_chance(share: Array, seed: Array) -> Array:
            tails = jnp.where(is_rarest, log_width + jnp.log(share), log_tail)
            return self.log_row(
                Cells(tails, is_rarest, observed | is_rarest, seed, above & ~is_rarest)
            )

        shares, weights = gauss_legendre(0.0, jnp.ones((), log_tail.dtype), _RARE_NODES)
        values = jax.vmap(log_chance)(shares, jnp.arange(_RARE_NODES, dtype="uint32"))
        return log_width + jax.nn.logsumexp(values + jnp.log(weights))

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        """Use inclusion and exclusion for a few risks, and simulation for more."""
        if len(log_tail) <= MOST_FOR_INCLUSION_EXCLUSION:
            first, share = self._alternating_orthant(log_tail, above, observed)
            keeps_digits = share > jnp.finfo(share.dtype).eps ** 0.4
            direct = first + jnp.log(jnp.where(keeps_digits, share, 1.0))
            return jnp.where(
                keeps_digits, direct, self._log_rare_orthant(log_tail, above & observed, observed)
            )
        # Given the frailty the risks are independent: average over a fixed sample of it.
        log_v = self.log_frailty(self.prepare(), jax.random.key(0), 2**15, log_tail.dtype)
        log_vt = log_v[None] - self.to_latent(log_tail)[:, None]  # (d, draws)
        log_below = -jnp.exp(jnp.minimum(log_vt, 50.0))  # P(U <= u | V) = exp(-V t)
        terms = jnp.where(above[:, None], log_exponential_cdf(log_vt), log_below)
        return qmc.log_mean(jnp.where(observed[:, None], terms, 0.0).sum(0))

    def draw(
        self, prepared: Prepared, key: Array, shape: tuple[int, int], dtype: DTypeLike
    ) -> Array:
        """Latent values of shape (d, rows): -log t = log V - log E."""
        frailty_key, cell_key = jax.random.split(key)
        log_v = self.log_frailty(prepared, frailty_key, shape[1], dtype)
        return log_v[None] - jnp.log(exponentials(cell_key, shape, dtype))

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        """The remaining t_j are a total, drawn from its own density, split evenly at random."""
        total_key, share_key = jax.random.split(key)
        free = ~(exact | below)
        count = int(free.sum())
        order = jnp.asarray(int((exact | free).sum()))
        log_stated = masked_logsumexp(-self.to_latent(log_tail), ~free)

        def log_density(log_total: Array) -> Array:
            log_t = jnp.logaddexp(log_stated, log_total)
            return count * log_total + self.log_derivative(log_t, order, len(exact))

        # The span of log t covers tail probabilities from e^-40 to 1 - 1e-14.
        least, greatest = -self.to_latent(jnp.array([-40.0, -1e-14], log_tail.dtype))
        span = (
            jnp.minimum(least, log_stated - 20),
            jnp.maximum(greatest, log_stated + greatest) + math.log(count) + 5,
        )
        log_total = from_log_density(total_key, jax.vmap(log_density), span, rows)
        shares = exponentials(share_key, (len(exact), rows), log_tail.dtype)
        shares = shares / shares[free].sum(0)[None]  # Uniform on the simplex
        return self.from_latent(-jnp.log(shares) - log_total[None])
