"""The large claims of a whole horizon, drawn without their periods.

If one risk alone has large claims, and its periods are independent, the number of its claims above
an amount has a known law. A layer per claim needs no more than those claims.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from scipy import special

from cbjax.margins.claims import MARKS
from cbjax.margins.draws import Carry, Singles, amounts_sampler
from cbjax.margins.effects import Conditions
from cbjax.margins.large.draws import Excesses, log_share_above
from cbjax.margins.large.further import Drawn
from cbjax.numerics.logspace import vector_log
from cbjax.numerics.pytree import Array, Pytree
from cbjax.numerics.random import threefry_at, uniform_from
from cbjax.runtime.compiling import bucket

if TYPE_CHECKING:
    from cbjax.margins.large.margin import LargeClaims

_MOST_TERMS = 2**22  # Of the generating function of the count
_LARGEST_PIECE = 2**12


def _count_distribution(means: np.ndarray, dispersion: float) -> np.ndarray | None:
    """The distribution function of a sum of negative binomial counts; None if too long an FFT."""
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


class PooledDraws(Pytree):
    """Draws one column's claims above an amount.

    Attributes:
        distribution: the distribution function of their number, from 0.
        log_share: the log survival below which they lie.
        piece: how many are drawn at once.
    """

    static = ("piece",)
    excesses: Excesses
    distribution: Array
    log_share: Array
    piece: int

    @classmethod
    def of(
        cls,
        margin: "LargeClaims",
        conditions: Conditions,
        rows: int,
        above: np.ndarray,
        dtype: DTypeLike,
    ) -> "PooledDraws | None":
        """The draws of so many rows, or None if their count's law would take too long."""
        laws = margin.laws(conditions)
        log_share = log_share_above(margin, np.zeros((1, 1)), above)[0, 0]
        means = np.broadcast_to(laws.counts[0], rows) * np.exp(log_share)
        distribution = _count_distribution(means, float(margin.dispersion[0]))
        if distribution is None:
            return None
        expected = means.sum()
        return cls.unchecked(
            excesses=Excesses(margin, amounts_sampler(margin.severity, 1, True, dtype)),
            distribution=distribution,
            log_share=np.asarray(log_share),
            piece=min(16 * int((expected + 3.5 * expected**0.5) / 16 + 1), _LARGEST_PIECE),
        )

    def fold(self, key: Array, step: Callable[[Carry, Singles], Carry], carry: Carry) -> Carry:
        """Pass the claims through `step`, a piece at a time."""
        dtype = self.log_share.dtype
        word, _ = threefry_at(key, jnp.uint32(0), jnp.uint32(0))
        count = (self.distribution < uniform_from(word, dtype)).sum(dtype=jnp.int32)
        zeros = jnp.zeros(self.piece, jnp.int32)

        def piece(number: Array, carry: Carry) -> Carry:
            places = number * self.piece + jnp.arange(self.piece, dtype=jnp.int32)
            high, low = threefry_at(key, jnp.uint32(1), places)
            log_survival = self.log_share + vector_log(uniform_from(high, dtype))
            marks = (low % MARKS).astype(jnp.int32)
            drawn = Drawn(
                places < count, zeros, zeros, zeros, log_survival, 0 * log_survival, marks
            )
            return step(carry, self.excesses.singles(drawn, jnp.zeros((1, 1), dtype)))

        return lax.fori_loop(jnp.int32(0), -(-count // self.piece), piece, carry)
