"""Algorithm 1 of the paper, compiled: draw latent values, and turn them into claims.

The exact route passes every cell through a tail probability and a quantile. The fast route reads
the log claim from one table a risk. A table checks itself against the exact route when it is
built, and is used only if it passes.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.model.copulas import Copula
from cbjax.model.severities import Severity
from cbjax.numerics.interpolation import table_coefficients, table_lookup, table_points
from cbjax.numerics.logspace import log
from cbjax.numerics.pytree import Array, Pytree, cast, is_traced
from cbjax.runtime.compiling import program

# A table covers excesses over the threshold from 2^_LOW to 2^_HIGH. Its segments are the leading
# bits of the excess as a float, so they crowd toward the threshold, where log claims plunge.
_LOW = -32
_HIGH = 48
_SEGMENT_BITS = 3
_SEGMENTS = (_HIGH - _LOW) << _SEGMENT_BITS
_BEND_TOLERANCE = 1e-4
# Below this many rows, building a table costs more than it saves.
TABLE_ROWS = 20_000
BLOCK_CELLS = 2**16


def _excess_at(positions: np.ndarray) -> np.ndarray:
    """The excess at each position within each segment, shape (positions, segments)."""
    octave, part = np.divmod(np.arange(_SEGMENTS), 1 << _SEGMENT_BITS)
    return 2.0 ** (octave + _LOW) * (1 + (part + positions[:, None]) / (1 << _SEGMENT_BITS))


def _look_up(table: Array, excess: Array) -> Array:
    """Log claims from a table of shape (order, d, segments), for excesses of shape (d, rows)."""
    excess = jnp.clip(excess, 2.0**_LOW, 0.99 * 2.0**_HIGH)
    layout = jnp.finfo(excess.dtype)
    shift = layout.nmant - _SEGMENT_BITS
    leading_bits = lax.bitcast_convert_type(excess, f"int{layout.bits}") >> shift
    start = lax.bitcast_convert_type(leading_bits << shift, excess.dtype)
    end = lax.bitcast_convert_type((leading_bits + 1) << shift, excess.dtype)
    first = (layout.maxexp - 1 + _LOW) << _SEGMENT_BITS
    segment = leading_bits.astype(jnp.int32) - first
    segment += _SEGMENTS * lax.broadcasted_iota(jnp.int32, excess.shape, 0)
    return table_lookup(table.reshape(len(table), -1), segment, (excess - start) / (end - start))


def claims_from_tails(severity: Severity, log_frequency: Array, log_tail: Array) -> Array:
    """Claims from log tail probabilities, shape (d, rows): zero where the tail exceeds p."""
    log_level = log_tail - log_frequency[:, None]
    active = log_level < 0
    amounts = severity.by_risk(
        lambda one, row: one.inverse_survival(row), jnp.where(active, log_level, -1.0)
    )
    # A claim too small for the float type is still a claim.
    return jnp.where(active, jnp.maximum(amounts, jnp.finfo(amounts.dtype).tiny), 0.0)


def block_rows(dim: int) -> int:
    """The rows in a block of this many risks that stays in cache."""
    return 2 ** max(int(math.log2(BLOCK_CELLS / dim)), 6)


class Sampler(Pytree):
    """A model's parts, with everything that its draws share worked out once."""

    log_p: Array
    severity: Severity
    copula: Copula
    prepared: Any
    thresholds: Array
    # Excesses are stretched so that a kink in a quantile falls between two segments.
    stretch: Array
    table: Array | None
    # Whether the table passed its check: None once that is known and acted on.
    accurate: Array | None

    def exact_claims(self, latent: Array) -> Array:
        return claims_from_tails(self.severity, self.log_p, self.copula.from_latent(latent))

    def table_claims(self, latent: Array) -> Array:
        assert self.table is not None
        excess = (latent - self.thresholds[:, None]) * self.stretch[:, None]
        amounts = jnp.exp(_look_up(self.table, excess))
        return jnp.where(excess > 0, jnp.maximum(amounts, jnp.finfo(amounts.dtype).tiny), 0.0)

    def latent(self, key: Array, rows: int) -> Array:
        return self.copula.draw(self.prepared, key, (len(self.log_p), rows), self.log_p.dtype)

    def claims(self, latent: Array) -> Array:
        if self.table is None:
            return self.exact_claims(latent)
        if self.accurate is None:
            return self.table_claims(latent)
        return lax.cond(self.accurate, self.table_claims, self.exact_claims, latent)

    def block(self, key: Array, rows: int) -> Array:
        """Claims of shape (d, rows), drawn in one piece."""
        return self.claims(self.latent(key, rows))

    @property
    def block_rows(self) -> int:
        """Rows in a block that stays in cache."""
        return block_rows(len(self.log_p))


def _has_kink(severity: Severity, dim: int) -> np.ndarray:
    found = np.zeros(dim, bool)
    for columns, part in severity.groups(dim):
        found[columns] = part.kink() is not None
    return found


def _stretch(log_p: Array, severity: Severity, copula: Copula, thresholds: Array) -> Array:
    if not _has_kink(severity, len(log_p)).any():
        return jnp.ones_like(log_p)
    kinks = severity.by_risk(
        lambda law, other: other if law.kink() is None else law.kink(), -jnp.ones_like(log_p)
    )
    excess = copula.to_latent(log_p + kinks) - thresholds
    return lax.stop_gradient(jnp.exp2(jnp.round(jnp.log2(excess))) / excess)


@program(static=1)
def _build(order: int | None, p: Array, severity: Severity, copula: Copula) -> Sampler:
    log_p = jnp.log(p)
    sampler = Sampler.unchecked(
        log_p=log_p,
        severity=severity,
        copula=copula,
        prepared=copula.prepare(),
        thresholds=None,
        stretch=None,
        table=None,
        accurate=None,
    )
    if order is None:
        return sampler
    thresholds = copula.to_latent(jnp.minimum(log_p, -1e-14))
    # The last point is a segment's end, where interpolation is at its worst.
    excess = _excess_at(np.append(table_points(order), 0.0)).astype(log_p.dtype)
    stretch = _stretch(log_p, severity, copula, thresholds)
    log_tail = copula.from_latent(thresholds[:, None] + excess.reshape(1, -1) / stretch[:, None])
    log_level: Array = jnp.clip(
        log_tail - log_p[:, None], -70.0, -(jnp.finfo(log_p.dtype).eps ** 2)
    )
    claims = claims_from_tails(severity, 0 * log_p, log_level)
    logs, log_level = (
        array.reshape(len(log_p), order + 1, _SEGMENTS).swapaxes(0, 1)
        for array in (log(jnp.minimum(claims, jnp.finfo(claims.dtype).max)), log_level)
    )
    table = table_coefficients(logs[:-1])
    error = jnp.abs(_look_up(table, jnp.broadcast_to(excess[-1:], logs.shape[1:])) - logs[-1])
    # The exact route itself loses digits at the very threshold, so the smallest claims are spared.
    smallest, tolerance = (1e-5, 1e-7) if log_p.dtype == jnp.float64 else (2e-2, 3e-4)
    tolerance = tolerance if order > 4 else max(tolerance, 2e-5)
    checked = (log_level[-1] < -smallest) & (log_level[-1] > -32)
    covered = (log_level[-1, :, 0] > -smallest) & (log_level[-1, :, -1] < -28)
    error = jnp.where(checked, error, 0.0)
    # A light spliced tail bends once more, too gently to matter, inside one segment.
    spared = _has_kink(severity, len(log_p)) * (error.max(1) < _BEND_TOLERANCE)
    accurate = ((~(error < tolerance)).sum(1) <= spared).all() & covered.all()
    return sampler.replace(thresholds=thresholds, stretch=stretch, table=table, accurate=accurate)


def make_sampler(
    p: Array, severity: Severity, copula: Copula, tabulate: bool, dtype: Any = None
) -> Sampler:
    """Build at the parameters' own precision, then round to `dtype` if one is given."""
    wide = np.dtype(dtype or jax.dtypes.canonicalize_dtype(p.dtype)) == np.float64
    order = (6 if wide else 4) if tabulate else None
    brief = len(p) <= 10
    sampler = _build(order, p, severity, copula, brief=brief)
    if order and not is_traced(sampler.accurate):
        if not sampler.accurate:  # As where a heavy tail sets off steeply from its threshold
            sampler = _build(order + 2, p, severity, copula, brief=brief)
        # With a table every severity is alike, and shares the same compiled code.
        unused = {"severity": None} if sampler.accurate else {"table": None}
        sampler = sampler.replace(**unused, accurate=None)
    return sampler if dtype is None else cast(sampler, dtype)
