"""The large claims of a whole horizon, drawn without their periods.

If one risk alone has large claims, and its periods are independent, the number of its claims above
an amount has a known law. A layer per claim needs no more than those claims.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from cbjax.margins.effects import Conditions
from cbjax.margins.large.draws import LargeAmounts, log_levels_above, log_means
from cbjax.margins.large.further import Carry, Drawn
from cbjax.margins.large.margin import MARKS, Collective
from cbjax.model.process import IndependentRows, Process, amounts_sampler
from cbjax.numerics.logspace import vector_log
from cbjax.numerics.pytree import Array, cast
from cbjax.numerics.random import threefry_at, uniform_from
from cbjax.runtime.compiling import bucket

_MOST_TERMS = 2**22  # Of the generating function of the count
_LARGEST_PIECE = 2**12


def _count_distribution(means: np.ndarray, dispersion: float) -> np.ndarray | None:
    """That of a sum of negative binomial counts, by FFT; None if it would take too long."""
    distinct, repeats = np.unique(means, return_counts=True)
    spread = np.sqrt(means.sum() + dispersion * means @ means)
    # Far out, the chances fall like those of the busiest period's geometric tail.
    size = bucket(int(means.sum() + 10 * spread + 30 * (1 + dispersion * distinct[-1])), 256)
    if size * len(distinct) > _MOST_TERMS:
        return None
    gaps = distinct[:, None] * (1 - np.exp(-2j * np.pi * np.fft.rfftfreq(size)))[None]
    exponents = special.log1p(dispersion * gaps) / dispersion if dispersion else gaps
    chances = np.fft.irfft(np.exp(-repeats @ exponents), size)
    return np.cumsum(chances.clip(0))


class PooledClaims(Process):
    """Its sampler gives the excesses.

    Attributes:
        distribution: the distribution function of the number of claims, from 0.
        log_level: the log survival below which they lie.
        risk: whose they are.
    """

    static = ("piece", "risk")
    large: LargeAmounts
    distribution: Array
    log_level: Array
    piece: int
    risk: int

    @classmethod
    def of(
        cls,
        model: Collective,
        conditions: Conditions,
        rows: int,
        above: np.ndarray,
        dtype: np.dtype,
    ) -> "PooledClaims | None":
        """The claims of so many rows that may pass their risk's amount; None if days matter."""
        if model.parts.large != 1 or model.persistence is not None or conditions.size is not None:
            return None
        log_level = log_levels_above(model, np.zeros((1, 1)), above)[0, 0]
        means = np.exp(np.broadcast_to(log_means(model, conditions)[0], rows) + log_level)
        distribution = _count_distribution(means, float(model.dispersion[0]))
        if distribution is None:
            return None
        expected = means.sum()
        pooled = cls.unchecked(
            sampler=amounts_sampler(model.severity_of((0,)), 1, True, dtype),
            series=IndependentRows(),
            large=LargeAmounts.of(model),
            distribution=distribution,
            log_level=np.asarray(log_level),
            piece=min(16 * int((expected + 3.5 * expected**0.5) / 16 + 1), _LARGEST_PIECE),
            risk=model.parts.owners[0],
        )
        return cast(pooled, dtype)

    def cells(self, rows: int) -> float:
        return self.piece / 2

    def fold(self, key: Array, step: Callable[[Carry, Array, Array], Carry], carry: Carry) -> Carry:
        """Pass the claims' risks and amounts through `step`. A spare place has the amount 0."""
        dtype = self.log_level.dtype
        word, _ = threefry_at(key, jnp.uint32(0), jnp.uint32(0))
        count = (self.distribution < uniform_from(word, dtype)).sum(dtype=jnp.int32)
        zeros = jnp.zeros(self.piece, jnp.int32)

        def quantiles(_: Array, log_level: Array) -> Array:
            return self.sampler.claims(-log_level[None])[0]

        def piece(number: Array, carry: Carry) -> Carry:
            places = number * self.piece + jnp.arange(self.piece, dtype=jnp.int32)
            high, low = threefry_at(key, jnp.uint32(1), places)
            log_level = self.log_level + vector_log(uniform_from(high, dtype))
            marks = (low % MARKS).astype(jnp.int32)
            drawn = Drawn(places < count, zeros, zeros, zeros, log_level, 0 * log_level, marks)
            excesses = self.large.excesses(quantiles, drawn, jnp.zeros((1, 1), dtype))
            amounts = jnp.where(drawn.is_claim, self.large.threshold + excesses, 0.0)
            return step(carry, zeros + self.risk, amounts)

        return lax.fori_loop(jnp.int32(0), -(-count // self.piece), piece, carry)
