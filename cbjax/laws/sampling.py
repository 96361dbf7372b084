"""Algorithm 1 of the paper, compiled: draw latent values, and turn them into claims.

The exact route passes every cell through a tail probability and a quantile. The fast route reads
the log claim from one table a risk. A table checks itself against the exact route when it is
built, and is used only if it passes.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from cbjax.laws.copulas import Copula
from cbjax.laws.severities import Severity
from cbjax.laws.severities.mixed import at_risks, families_of, in_column_order, quantiles_by_risk
from cbjax.numerics.interpolation import table_coefficients, table_lookup, table_points
from cbjax.numerics.logspace import horner
from cbjax.numerics.pytree import (
    Array,
    Numbers,
    Pytree,
    in_precision,
    is_traced,
    namespace,
    on_host,
)
from cbjax.numerics.ranges import Above
from cbjax.runtime.tiles import called, everywhere

# A table covers excesses over the threshold from 2^_LOW to 2^_HIGH. Its segments are the leading
# bits of the excess as a float, so they crowd toward the threshold, where log claims plunge.
_LOW = -32
_HIGH = 48
_SEGMENT_BITS = 3
_SEGMENTS = (_HIGH - _LOW) << _SEGMENT_BITS
# The coefficients in a segment, by precision. A table that fails its check tries the next.
_FLOAT32_ORDERS = (4, 6)
_FLOAT64_ORDERS = (6, 8)
# A claim's level is the chance that another claim exceeds it. In logs, a table holds levels down
# to the first of these, is checked down to the second, and must reach the third.
_LEAST_LOG_LEVEL = -70.0
_CHECKED_LOG_LEVEL = -32
_COVERED_LOG_LEVEL = -28
_LEAPT_LOG_LEVEL = -0.5
_BEND_TOLERANCE = 1e-4
# Below this many rows, building a table costs more than it saves.
TABLE_ROWS = 20_000
BLOCK_CELLS = 2**16


def _excess_at(positions: np.ndarray) -> np.ndarray:
    """The excess at each position within each segment, shape (positions, segments)."""
    octave, part = np.divmod(np.arange(_SEGMENTS), 1 << _SEGMENT_BITS)
    return 2.0 ** (octave + _LOW) * (1 + (part + positions[:, None]) / (1 << _SEGMENT_BITS))


def _look_up(table: Array, excess: Array, risk: Array | None = None) -> Array:
    """Log claims from a table (d, segments, order), for excesses (d, rows) or each of a `risk`."""
    excess = jnp.clip(excess, 2.0**_LOW, 0.99 * 2.0**_HIGH)
    # The exponent and the first bits of the mantissa number the segment.
    layout = jnp.finfo(excess.dtype)
    shift = layout.nmant - _SEGMENT_BITS
    leading_bits = lax.bitcast_convert_type(excess, f"int{layout.bits}") >> shift
    start = lax.bitcast_convert_type(leading_bits << shift, excess.dtype)
    end = lax.bitcast_convert_type((leading_bits + 1) << shift, excess.dtype)
    first_segment_bits = (layout.maxexp - 1 + _LOW) << _SEGMENT_BITS
    segment = leading_bits.astype(jnp.int32) - first_segment_bits
    if risk is None:
        risk = lax.broadcasted_iota(jnp.int32, excess.shape, 0)
    position = (excess - start) / (end - start)
    return table_lookup(table.reshape(-1, table.shape[2]), segment + _SEGMENTS * risk, position)


def claims_from_tails(severity: Severity, log_frequency: Array, log_tail: Array) -> Array:
    """Claims from log tail probabilities, shape (d, rows): zero where the tail exceeds p."""
    log_level = log_tail - log_frequency[:, None]
    active = log_level < 0
    valid_level = jnp.where(active, log_level, -1.0)
    amounts = severity.by_risk(lambda law, row: law.inverse_survival(row), valid_level)
    # A claim too small for the float type is still a claim.
    return jnp.where(active, jnp.maximum(amounts, jnp.finfo(amounts.dtype).tiny), 0.0)


def quantiles_of(severity: Severity, dim: int, risks: Array, log_level: Array) -> Array:
    """The claims at a vector of log survivals, each under the severity of the risk beside it."""
    below_zero = jnp.minimum(log_level, -jnp.finfo(log_level.dtype).eps)
    return at_risks(severity, dim, lambda law, x: law.inverse_survival(x), risks, below_zero)


def block_rows(dim: int) -> int:
    """The rows in a block of this many risks that stays in cache."""
    return 2 ** max(int(math.log2(BLOCK_CELLS / dim)), 6)


class Sampler(Pytree):
    """A model's parts, with everything that its draws share worked out once."""

    log_p: Array  # (d,): log claim probabilities
    severity: Severity
    copula: Copula
    prepared: Any  # What `copula.prepare` gave
    thresholds: Array  # (d,): the latent values above which there is a claim
    # Excesses are stretched so that a kink in a quantile falls between two segments.
    stretch: Array
    table: Array | None  # (d, segments, order): log claims as polynomials in the excess
    # Whether the table passed its check: None once that is known and acted on.
    accurate: Array | None

    def exact_claims(self, latent: Array) -> Array:
        """The claims at these latent values, (d, rows), by the severities' quantiles."""
        return claims_from_tails(self.severity, self.log_p, self.copula.from_latent(latent))

    def table_claims(self, latent: Array) -> Array:
        """The claims at these latent values, read from the table."""
        assert self.table is not None
        excess = (latent - self.thresholds[:, None]) * self.stretch[:, None]
        amounts = jnp.exp(_look_up(self.table, excess))
        return jnp.where(excess > 0, jnp.maximum(amounts, jnp.finfo(amounts.dtype).tiny), 0.0)

    def latent(self, key: Array, rows: int) -> Array:
        """Draw the copula's latent values, (d, rows)."""
        return self.copula.draw(self.prepared, key, (len(self.log_p), rows), self.log_p.dtype)

    def claims(self, latent: Array) -> Array:
        """The claims at these latent values, (d, rows), from the table if it is accurate."""
        if self.table is None:
            return self.exact_claims(latent)
        if self.accurate is None:
            return self.table_claims(latent)
        return lax.cond(self.accurate, self.table_claims, self.exact_claims, latent)

    def claims_of(self, risks: Array, latent: Array) -> Array:
        """`claims`, for a vector of latent values that are each of the risk beside it."""
        if self.table is not None and self.accurate is None:
            excess = (latent - self.thresholds[risks]) * self.stretch[risks]
            return jnp.exp(_look_up(self.table, excess, risks))
        log_level = self.copula.from_latent(latent[None])[0] - self.log_p[risks]
        return quantiles_of(self.severity, len(self.log_p), risks, log_level)

    def with_widest_table(self) -> "Sampler":
        """The sampler in the shapes of any other, with zeros for coefficients that it lacks."""
        if self.table is None or self.table.dtype != np.float64:
            return self
        spare = _FLOAT64_ORDERS[-1] - self.table.shape[2]
        return self.replace(table=np.pad(self.table, ((0, 0), (0, 0), (0, spare))))

    def block(self, key: Array, rows: int) -> Array:
        """Claims of shape (d, rows), drawn in one piece."""
        return self.claims(self.latent(key, rows))

    @property
    def block_rows(self) -> int:
        """Rows in a block that stays in cache."""
        return block_rows(len(self.log_p))


def _thresholds(copula: Copula, log_p: Array) -> Array:
    # A threshold must be finite even where p is 1.
    return everywhere(copula, "to_latent", namespace(log_p).minimum(log_p, -1e-14))


def _has_kink(severity: Severity, dim: int) -> np.ndarray:
    found = np.zeros(dim, bool)
    for columns, part in severity.groups(dim):
        found[columns] = part.kink() is not None
    return found


def _stretch(sampler: Sampler, thresholds: Array) -> Array:
    """Each risk's factor on its excesses that puts its kink at a power of 2."""
    log_p = sampler.log_p
    xp = namespace(sampler)
    if not _has_kink(sampler.severity, len(log_p)).any():
        return xp.ones_like(log_p)
    columns, parts = zip(*sampler.severity.groups(len(log_p)), strict=True)
    kinks = [
        xp.full(len(own), -1 if part.kink() is None else part.kink(), log_p.dtype)
        for own, part in zip(columns, parts, strict=True)
    ]
    at_kinks = everywhere(sampler.copula, "to_latent", log_p + in_column_order(kinks, columns))
    excess = at_kinks - thresholds
    stretch = xp.exp2(xp.round(xp.log2(excess))) / excess
    return stretch if xp is np else lax.stop_gradient(stretch)


class _Accuracy(NamedTuple):
    """What a table is held to."""

    tolerance: float  # In the log claim
    # Log levels above this are spared: the exact route itself loses digits at the threshold.
    greatest_log_level: float

    @classmethod
    def wanted(cls, dtype: np.dtype, order: int) -> "_Accuracy":
        if dtype != jnp.float64:
            return cls(tolerance=3e-4, greatest_log_level=-2e-2)
        return cls(tolerance=1e-7 if order > _FLOAT32_ORDERS[0] else 2e-5, greatest_log_level=-1e-5)


def _is_accurate(error: Array, log_level: Array, may_bend: np.ndarray, wanted: _Accuracy) -> Array:
    """Whether a table passes, given its error and log level at each segment: (d, segments)."""
    starts_at_threshold = log_level[:, 0] > wanted.greatest_log_level
    reaches_far_tail = log_level[:, -1] < _COVERED_LOG_LEVEL
    checked = (log_level < wanted.greatest_log_level) & (log_level > _CHECKED_LOG_LEVEL)
    error = namespace(error).where(checked, error, 0.0)
    # Far from the threshold, one segment may span most of the law and so escape the check.
    is_spared = log_level[:, :-1] >= wanted.greatest_log_level
    leaps = is_spared & (log_level[:, 1:] < _LEAPT_LOG_LEVEL)
    failures = (~(error < wanted.tolerance)).sum(1)  # NaN fails too.
    # A light spliced tail bends once more, too gently to matter, inside one segment.
    allowed_failures = may_bend * (error.max(1) < _BEND_TOLERANCE)
    is_covered = (starts_at_threshold & reaches_far_tail).all() & ~leaps.any()
    return (failures <= allowed_failures).all() & is_covered


@np.errstate(all="ignore")
def _with_table(sampler: Sampler, order: int) -> Sampler:
    """Interpolate the exact route in every segment, and check it at one more point there."""
    log_p = sampler.log_p
    dim = len(log_p)
    xp = namespace(sampler)
    limits = jnp.finfo(log_p.dtype)
    thresholds = _thresholds(sampler.copula, log_p)
    stretch = _stretch(sampler, thresholds)
    # The last point is a segment's start, where interpolation is at its worst.
    excess = _excess_at(np.append(table_points(order), 0.0)).astype(log_p.dtype)
    latent = thresholds[:, None] + excess.reshape(1, -1) / stretch[:, None]
    log_level = everywhere(sampler.copula, "from_latent", latent) - log_p[:, None]
    log_level = xp.clip(log_level, _LEAST_LOG_LEVEL, -(limits.eps**2))
    claims = xp.clip(quantiles_by_risk(sampler.severity, log_level), limits.tiny, limits.max)

    def by_point(values: Array) -> Array:
        return values.reshape(dim, order + 1, _SEGMENTS).swapaxes(0, 1)

    log_claims = by_point(xp.log(claims))
    table = table_coefficients(log_claims[:-1])
    is_smooth = np.array([family.smooth for family in families_of(sampler.severity, dim)])
    at_starts = horner(xp.moveaxis(table, -1, 0), np.asarray(-0.5, table.dtype))
    accurate = _is_accurate(
        error=xp.abs(at_starts - log_claims[-1]),
        log_level=by_point(log_level)[-1],
        may_bend=_has_kink(sampler.severity, dim) & ~is_smooth,
        wanted=_Accuracy.wanted(log_p.dtype, order),
    )
    return sampler.replace(thresholds=thresholds, stretch=stretch, table=table, accurate=accurate)


def _checked_table(sampler: Sampler, orders: tuple[int, ...]) -> Sampler:
    """The sampler with a table that is accurate, or with none. Traced code keeps both routes."""
    for order in orders:
        found = _with_table(sampler, order)
        if is_traced(found.accurate):
            return found
        if found.accurate:  # Every severity is then alike, and shares the same compiled code.
            return found.replace(severity=None, accurate=None)
    return found.replace(table=None, accurate=None)


@np.errstate(divide="ignore")
def make_sampler(
    p: Array, severity: Severity, copula: Copula, tabulate: bool, dtype: DTypeLike | None = None
) -> Sampler:
    """A sampler for the claim probabilities `p`, (d,), with a table if `tabulate` is set.

    It is built at the parameters' own precision, and then rounded to `dtype` if one is given.
    """
    own_dtype = jax.dtypes.canonicalize_dtype(p.dtype)
    xp = namespace((p, severity, copula))
    sampler = Sampler.unchecked(
        log_p=xp.log(xp.asarray(p, own_dtype)),
        severity=on_host(severity),
        copula=copula,
        prepared=called(copula, "prepare"),
        thresholds=None,
        stretch=None,
        table=None,
        accurate=None,
    )
    if tabulate:
        is_float64 = np.dtype(dtype or own_dtype) == np.float64
        sampler = _checked_table(sampler, _FLOAT64_ORDERS if is_float64 else _FLOAT32_ORDERS)
    return sampler if dtype is None else in_precision(sampler, dtype)


class _Exponential(Severity):
    """At scale 1, its quantile is minus the log tail."""

    ranges: ClassVar = {"scale": Above()}
    scale: Array

    def inverse_survival(self, log_tail: Numbers) -> Array:
        return -self.scale * jnp.asarray(log_tail)


def depth_sampler(p: np.ndarray, copula: Copula, tabulate: bool, dtype: DTypeLike) -> Sampler:
    """A sampler of how far each cell's log tail lies below the log of its column's `p`."""
    sampler = make_sampler(p, _Exponential(np.ones(len(p))), copula, tabulate, dtype)
    if tabulate:  # Building a table finds the thresholds, even if it then fails its check.
        return sampler.with_widest_table()
    return sampler.replace(thresholds=_thresholds(copula, np.log(p)))
