"""What Archimedean copulas share: C(u) = psi(t_1 + ... + t_d), where t_j = psi^-1(u_j).

The mixed partial in k coordinates is the k-th derivative of psi at the sum, over the first
derivative at each of the k. Draws are t_j = E_j / V, for exponential E_j and a frailty V whose
Laplace transform is psi (Marshall and Olkin). The latent value is -log t.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.model.cells import Cells
from cbjax.model.copulas.base import MOST_FOR_INCLUSION_EXCLUSION, Copula, alternating_sum
from cbjax.numerics import qmc
from cbjax.numerics.logspace import log, log1p, log_exponential_cdf, masked_logsumexp
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import exponentials, from_log_density

_MOST_ALTERNATING = 4
_BOX_POINTS = 32


class ArchimedeanCopula(Copula):
    most_above = math.inf
    theta: Array

    @classmethod
    def initial(cls, corr: Array) -> Self:
        return cls.unchecked(theta=jnp.asarray(1.5, corr.dtype))

    def log_derivative(self, log_t: Array, order: Array, most: int) -> Array:
        """Log of the size of psi's derivative of this order, which is at most `most`. Scalars."""
        raise NotImplementedError

    def log_frailty(self, prepared: Any, key: Array, rows: int, dtype: Any) -> Array:
        raise NotImplementedError

    def log_partial(self, log_tail: Array, active: Array, observed: Array) -> Array:
        log_t = -self.to_latent(log_tail)
        slopes = jax.vmap(lambda one: self.log_derivative(one, jnp.ones((), int), 1))(log_t)
        total = jnp.where(observed.any(), masked_logsumexp(log_t, observed), 0.0)
        joint = self.log_derivative(total, active.sum(), len(log_t))
        return jnp.where(observed.any(), joint - jnp.where(active, slopes, 0.0).sum(), 0.0)

    def log_row(self, row: Cells) -> Array:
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
        slopes = jax.vmap(lambda one: self.log_derivative(one, jnp.ones((), int), 1))(log_t)
        joint = jnp.where(exact, first + log(jnp.where(exact, share, 1.0)), box)
        return joint - jnp.where(row.active, slopes, 0.0).sum()

    def _log_box(self, log_t: Array, log_rest: Array, order: Array, row: Cells) -> Array:
        """The alternating sum as an integral, of a higher derivative over the box of s_j < t_j.

        Each s_j is drawn at the rate at which that derivative decays, so the weights hardly vary.
        """
        assert row.above is not None
        above = row.above | ~row.above.any()
        dim = len(log_t)
        order = jnp.minimum(order + above.sum(), dim)
        log_rest = jnp.maximum(log_rest, -80.0)

        def log_rate_at(log_rate: Array) -> Array:
            means = -jnp.logaddexp(log_rate, math.log(2) - log_t)
            total = jnp.logaddexp(log_rest, masked_logsumexp(means, above))
            slope = jax.grad(lambda x: self.log_derivative(x, order, dim))(total)
            return log(jnp.maximum(-slope, 1e-12)) - total

        start = jnp.asarray(-50.0, log_t.dtype)
        log_rate = lax.stop_gradient(lax.fori_loop(0, 6, lambda _, x: log_rate_at(x), start))
        log_mass = log_exponential_cdf(log_t + log_rate)
        half = jnp.exp(qmc.log_uniforms(row.seed, dim, _BOX_POINTS // 2, log_t.dtype))
        draws = -log1p(-jnp.hstack([half, 1 - half]) * jnp.exp(log_mass)[:, None])
        sums = jnp.where(above[:, None], draws, 0.0).sum(0)
        totals = jnp.logaddexp(log_rest, log(sums) - log_rate)
        values = jax.vmap(lambda total: self.log_derivative(total, order, dim))(totals)
        return qmc.log_mean(values + sums) + jnp.where(above, log_mass - log_rate, 0.0).sum()

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        if len(log_tail) <= MOST_FOR_INCLUSION_EXCLUSION:
            return super().log_orthant(log_tail, above, observed)
        # Given the frailty the risks are independent: average over a fixed sample of it.
        log_v = self.log_frailty(self.prepare(), jax.random.key(0), 2**15, log_tail.dtype)
        exposure = log_v[None] - self.to_latent(log_tail)[:, None]
        below = -jnp.exp(jnp.minimum(exposure, 50.0))
        terms = jnp.where(above[:, None], log_exponential_cdf(exposure), below)
        return qmc.log_mean(jnp.where(observed[:, None], terms, 0.0).sum(0))

    def draw(self, prepared: Any, key: Array, shape: tuple[int, int], dtype: Any) -> Array:
        frailty_key, cell_key = jax.random.split(key)
        log_v = self.log_frailty(prepared, frailty_key, shape[1], dtype)
        return log_v[None] - log(exponentials(cell_key, shape, dtype))

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        """The remaining t_j are a total, drawn from its own density, split evenly at random."""
        total_key, share_key = jax.random.split(key)
        free = ~(exact | below)
        count = int(free.sum())
        order = jnp.asarray(int((exact | free).sum()))
        stated = masked_logsumexp(-self.to_latent(log_tail), ~free)

        def log_density(log_total: Array) -> Array:
            log_t = jnp.logaddexp(stated, log_total)
            return count * log_total + self.log_derivative(log_t, order, len(exact))

        ends = -self.to_latent(jnp.array([-40.0, -1e-14], log_tail.dtype))
        span = (
            jnp.minimum(ends[0], stated - 20),
            jnp.maximum(ends[1], stated + ends[1]) + math.log(count) + 5,
        )
        log_total = from_log_density(total_key, jax.vmap(log_density), span, rows)
        shares = exponentials(share_key, (len(exact), rows), log_tail.dtype)
        return self.from_latent(-log(shares / shares[free].sum(0)[None]) - log_total[None])
