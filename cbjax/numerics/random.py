"""Fast draws from PRNG keys, with tails that reach as far in float32 as in float64."""

import math
from collections.abc import Callable
from functools import partial, reduce
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from scipy import special

from cbjax.errors import DataError
from cbjax.numerics import gamma, normal
from cbjax.numerics.interpolation import table_coefficients, table_lookup, table_points
from cbjax.numerics.logspace import horner, log_with_excess, vector_log
from cbjax.numerics.pytree import Array, fused, is_traced, stored

# A whole number, or a JAX key.
Key: TypeAlias = int | np.integer | Array

# Threefry's rotations, for its odd and even groups of four rounds
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# The gamma table covers normal draws up to this size, in equal segments.
_NORMAL_REACH = 8.0
_GAMMA_SEGMENTS = 128
_POISSON_PIECE = 32
_TERMS_A_PASS = 4


def as_key(key: object) -> Array:
    """A typed Threefry key from a whole number, or from a typed or raw JAX key of any kind."""
    words: Array | None = None
    if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < 2**64:
        words = np.array(divmod(int(key), 2**32), np.uint32)
    elif isinstance(key, jax.Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        words = jax.random.key_data(key) if typed else key
    if words is None or words.dtype != np.uint32 or words.ndim != 1 or not words.size:
        raise DataError(f"key must be a whole number from 0 up, or one JAX PRNG key, not {key!r}.")
    if len(words) == 2:
        return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    # Other generators' streams change under vmap, so their keys only seed a Threefry one.
    return reduce(jax.random.fold_in, list(words), as_key(0))


def _rounds(words: Array, major: Any, minor: Any) -> tuple[Array, Array]:
    """Threefry's 20 rounds on 32-bit counters, in NumPy or traced."""
    first, second = words[:2]
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    high, low = major + first, minor + second
    for group in range(1, 6):
        for rotation in _ROTATIONS[1 - group % 2]:
            high = high + low
            low = ((low << rotation) | (low >> (32 - rotation))) ^ high
        high = high + schedule[group % 3]
        low = low + schedule[(group + 1) % 3] + np.uint32(group)
    return high, low


@jax.jit  # So that a loop's body, which JAX traces several times, has it as one step
def threefry_at(key: Array, major: Array, minor: Array) -> tuple[Array, Array]:
    """Two random words for each pair of 32-bit counters.

    On a CPU, JAX runs the 20 rounds as a loop over whole arrays. Unrolled, they fuse into one
    vectorised pass that is several times faster.
    """
    counters = jnp.broadcast_arrays(major.astype(jnp.uint32), minor.astype(jnp.uint32))
    high, low = _rounds(jax.random.key_data(key), *counters)
    if jax.dtypes.canonicalize_dtype(np.uint64) != np.uint64:
        return stored((high, low))
    # Packed into one array, the two words come from one pass over the rounds.
    both = stored(high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64))
    return (both >> 32).astype(jnp.uint32), both.astype(jnp.uint32)


def folded(key: Array, number: Array | int) -> Array:
    """`jax.random.fold_in` for a Threefry key, with far less to compile."""
    words = jax.random.key_data(key)
    if is_traced((words, number)):
        found: Array = jnp.stack(threefry_at(key, jnp.uint32(0), jnp.asarray(number, jnp.uint32)))
    else:
        counters = np.array([[0], [number]], np.uint32)
        found = np.concatenate(_rounds(np.asarray(words), *counters))
    return jax.random.wrap_key_data(jnp.asarray(found), impl="threefry2x32")


def threefry(key: Array, count: int) -> tuple[Array, Array]:
    """The high and low words of `jax.random.bits(key, (count,), uint64)`."""
    return threefry_at(key, jnp.zeros((), jnp.uint32), jnp.arange(count, dtype=jnp.uint32))


def _real(word: Array, dtype: DTypeLike) -> Array:
    """A word below 2^31 as a float. Signed conversion is the one that CPUs vectorise."""
    return word.astype(jnp.int32).astype(dtype)


def uniform_from(word: Array, dtype: DTypeLike) -> Array:
    """A uniform draw from a random word. It is never 0 or 1."""
    bits = 31 if dtype == jnp.float64 else 23
    return (_real(word >> (32 - bits), dtype) + 0.5) / 2.0**bits


def _exponential(coarse: Array, fine: Array, dtype: DTypeLike) -> Array:
    """-log U, for a uniform U made of 32 `coarse` bits and 8 `fine` ones.

    The top bit picks the half of (0, 1), and the others give the distance from that end, so both
    tails keep full precision.
    """
    fraction = (_real(fine, dtype) + 0.5) / 256
    from_end = (_real(coarse & 0x7FFFFFFF, dtype) + fraction) / 2.0**32
    near_zero = coarse >> 31 == 0
    uniform = jnp.where(near_zero, from_end, 1 - from_end)
    return -log_with_excess(uniform, jnp.where(near_zero, from_end - 1, -from_end))


def exponentials(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard exponential draws, reaching probability 1e-12 in each tail."""
    high, low = threefry(key, math.prod(shape))
    return _exponential(high, low & 0xFF, dtype).reshape(shape)


@partial(jax.jit, static_argnums=(2, 3))
def _box_muller(high: Array, low: Array, count: int, dtype: DTypeLike) -> Array:
    """One or two standard normal draws from each pair of words: shape (count, pairs).

    With radius = sqrt(-2 log U), both radius cos(angle) and radius sin(angle) are normal. Of each
    64 random bits, 40 give U, 23 give an angle within a half-turn, and one gives the sign.
    """
    fraction = (_real(low & 0x1FF, dtype) + 0.5) / 512
    uniform = (_real(high >> 1, dtype) + fraction) / 2.0**31
    radius = fused(jnp.sqrt(jnp.maximum(-2 * vector_log(uniform), 0.0)))
    radius = jnp.where(high & 1 == 0, radius, -radius)
    angle = (_real(low >> 9, dtype) + 0.5 - 2**22) * (math.pi / 2**23)  # In (-pi / 2, pi / 2)

    # The sine is cos(angle - pi / 2). Broadcasting is vectorised on a CPU; concatenating is not.
    quarter_turns = lax.broadcasted_iota(dtype, (count, 1), 0)
    angles = angle[None] - quarter_turns * (math.pi / 2)
    terms = 14 if dtype == jnp.float64 else 9
    taylor_series = [1 / math.factorial(2 * k) for k in range(terms)]
    cosines = horner(taylor_series, -angles * angles)
    return stored(radius[None] * cosines)


def normals(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal draws, by Box and Muller."""
    count = math.prod(shape)
    high, low = threefry(key, (count + 1) // 2)
    return _box_muller(high, low, 2, dtype).ravel()[:count].reshape(shape)


def normals_at(key: Array, major: Array, minor: Array, dtype: DTypeLike) -> Array:
    """A standard normal draw for each of a vector of pairs of counters."""
    return _box_muller(*threefry_at(key, major, minor), 1, dtype)[0]


def gamma_table_tails() -> np.ndarray:
    """The log tail probabilities at which a gamma table is given its values, (order, segments)."""
    positions = table_points(6)[:, None] + np.arange(_GAMMA_SEGMENTS)
    return special.log_ndtr(-_NORMAL_REACH * (2 * positions / _GAMMA_SEGMENTS - 1))


def log_gamma_table(shape: Array) -> Array:
    """A table from a normal draw to the log of a gamma draw, differentiable in `shape`."""
    return table_coefficients(gamma.log_quantile(shape, gamma_table_tails().astype(shape.dtype)))


def log_gamma_from_normal(table: Array, z: Array, which: Array | int = 0) -> Array:
    """The log of the gamma draw at the same quantile as each normal draw z, from the table.

    Several tables may lie end to end, and `which` then picks one for each draw.
    """
    position = (z / _NORMAL_REACH + 1) * (_GAMMA_SEGMENTS / 2)
    segment = jnp.clip(position.astype(jnp.int32), 0, _GAMMA_SEGMENTS - 1)
    return table_lookup(
        table, segment + which * _GAMMA_SEGMENTS, position - segment.astype(z.dtype)
    )


class _Inversion(NamedTuple):
    """A search for the count at which a Poisson distribution function passes a uniform draw."""

    counts: Array
    left: Array  # The draw, less the probabilities so far
    mass: Array  # The probability of the count that has been reached
    reached: Array


def _small_poisson(mean: Array, uniform: Array) -> Array:
    def is_short(search: _Inversion) -> Array:
        # Rounding can leave a little of the draw when no probability is left.
        return (search.left > 0) & ((search.mass > 1e-12) | (search.reached < mean))

    def advance(search: _Inversion) -> _Inversion:
        for _ in range(_TERMS_A_PASS):
            reached = search.reached + 1
            mass = search.mass * mean / reached
            search = _Inversion(search.counts + is_short(search), search.left - mass, mass, reached)
        return search

    none = jnp.exp(-mean)
    first = _Inversion(jnp.zeros(mean.shape, jnp.int32), uniform - none, none, 0 * mean[0])
    return lax.while_loop(lambda search: is_short(search).any(), advance, first).counts


def poisson_at(key: Array, places: Array, mean: Array) -> Array:
    """A Poisson draw for each entry of `mean`, which depends on the key and its place alone.

    It inverts the distribution function, so it never falls as the mean grows. A large mean is cut
    into pieces, since exp(-mean) would underflow.
    """

    def add_piece(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, counts = state
        piece = (mean - number * _POISSON_PIECE).clip(0, _POISSON_PIECE)
        word, _ = threefry_at(key, places, number)
        return number + 1, counts + _small_poisson(piece, uniform_from(word, mean.dtype))

    def has_more(state: tuple[Array, Array]) -> Array:
        return state[0] * _POISSON_PIECE < mean.max()

    first: tuple[Array, Array] = (jnp.zeros((), jnp.int32), jnp.zeros(mean.shape, jnp.int32))
    _, counts = lax.while_loop(has_more, add_piece, first)
    return counts


def from_log_density(
    key: Array, log_density: Callable[[Array], Array], span: tuple[Array, Array], count: int
) -> Array:
    """Draws from a smooth, unnormalised density on `span`, by inverting its cdf on a fine grid."""
    lower, upper = span
    edges = jnp.linspace(lower, upper, 2**15 + 1)
    midpoints = (edges[1:] + edges[:-1]) / 2
    masses = jax.nn.softmax(log_density(midpoints))
    cdf = jnp.concatenate([jnp.zeros(1, edges.dtype), jnp.cumsum(masses)])
    return jnp.interp(jax.random.uniform(key, (count,), edges.dtype), cdf, edges)


def _normal_below(bound: Array, log_level: Array) -> Array:
    """The quantile of a standard normal value, given that it is below a bound."""
    level = jnp.exp(log_level)
    tail = normal.cdf(-jnp.abs(bound))
    # P(Z <= z) and P(Z > z), each without cancellation. The smaller one gives z accurately.
    under = level * jnp.where(bound > 0, 1 - tail, tail)
    over = level * jnp.where(bound > 0, tail, 1 - tail) - jnp.expm1(log_level)
    z = jnp.where(under < over, 1, -1) * ndtri(jnp.minimum(under, over))
    # Where the probability underflows, the tail is Rayleigh's.
    remote = bound < (-35 if bound.dtype == jnp.float64 else -10)
    return jnp.where(remote, -jnp.sqrt(bound * bound - 2 * log_level), z)


class _Coordinate(NamedTuple):
    """What a Gibbs sweep needs to redraw one coordinate of every vector."""

    position: Array
    slopes: Array  # (d,): of its regression on the other coordinates
    residual_scale: Array  # The standard deviation about that regression
    bound: Array  # (columns,), as are the rest
    is_free: Array
    is_above: Array | None
    log_level: Array  # The log of a uniform draw
    current: Array


def gibbs_sweep(
    key: Array, latent: Array, bounds: Array, free: Array, above: Array | None, precision: Array
) -> Array:
    """Redraw each free cell of normal vectors given the rest of its column, within its bound.

    The bound is from above, except where `above` holds. `precision` is (d, d), and the other
    arrays are (d, columns).
    """
    diagonal = jnp.diag(precision)
    coordinates = _Coordinate(
        position=jnp.arange(len(latent)),
        slopes=jnp.eye(len(latent), dtype=latent.dtype) - precision / diagonal[:, None],
        residual_scale=lax.rsqrt(diagonal),
        bound=bounds,
        is_free=free,
        is_above=above,
        log_level=-exponentials(key, latent.shape, latent.dtype),
        current=latent,
    )

    def redraw(vectors: Array, one: _Coordinate) -> tuple[Array, None]:
        mean = one.slopes @ vectors
        scale = one.residual_scale
        if one.is_above is not None:  # A negative scale mirrors the bound.
            scale = jnp.where(one.is_above, -scale, scale)
        draw = mean + scale * _normal_below((one.bound - mean) / scale, one.log_level)
        redrawn = jnp.where(one.is_free, draw, one.current)
        return lax.dynamic_update_index_in_dim(vectors, redrawn, one.position, 0), None

    swept, _ = lax.scan(redraw, latent, coordinates)
    return swept
