"""Polynomial interpolation: Chebyshev expansions and piecewise tables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.numerics.logspace import horner
from cbjax.numerics.pytree import Array, namespace


def chebyshev_nodes(count: int) -> np.ndarray:
    """The zeros of the Chebyshev polynomial of this degree, in increasing order in (-1, 1)."""
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_transform(count: int) -> np.ndarray:
    """The matrix that takes values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(chebyshev_nodes(count), count - 1))


class _Recurrence(NamedTuple):
    current: Array
    following: Array


def chebyshev_basis(x: Array, count: int, weight: Array | float = 1.0) -> Array:
    """weight * T_k(x) for k < count, along a new first axis."""

    def advance(terms: _Recurrence, _: None) -> tuple[_Recurrence, Array]:
        after_that = 2 * x * terms.following - terms.current
        return _Recurrence(terms.following, after_that), terms.current

    first_two = _Recurrence(weight * jnp.ones_like(x), weight * x)
    _, basis = lax.scan(advance, first_two, None, length=count)
    return basis


def _lowest_polynomials(x: Any, count: int) -> list[Any]:
    """T_0(x) to T_count(x)."""
    polynomials = [x * 0 + 1, x]
    while len(polynomials) <= count:
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return polynomials


def _nested_factors(x: Any, side: int) -> tuple[list[Any], list[Any]]:
    """T_a(T_side(x)) and T_b(x), for a and b below `side`."""
    *inner, highest = _lowest_polynomials(x, side)
    return _lowest_polynomials(highest, side - 1), inner


def nested_transform(side: int) -> np.ndarray:
    """The matrix from values at side^2 Chebyshev nodes to the coefficients of `nested_series`."""
    outer, inner = _nested_factors(chebyshev_nodes(side**2), side)
    return np.linalg.inv(np.array([a * b for a in outer for b in inner]).T)


def nested_series(coefficients: Array, x: Array) -> Array:
    """The sum of coefficients[a, b] T_a(T_side(x)) T_b(x), for a square of coefficients.

    Any polynomial of a degree below side^2 has this form, which needs no loop over the degrees.
    """
    outer, inner = _nested_factors(x, len(coefficients))
    by_outer = jnp.tensordot(coefficients, jnp.stack(inner), 1, precision=lax.Precision.HIGHEST)
    return (jnp.stack(outer) * by_outer).sum(0)


def nested_moments(x: Array, weights: Array, side: int) -> Array:
    """Weighted sums (k, side^2) of the terms of `nested_series`, from weights (k, points)."""
    outer, inner = _nested_factors(x, side)
    terms = (jnp.stack(outer)[:, None] * jnp.stack(inner)[None]).reshape(-1, len(x))
    return jnp.stack([terms @ own for own in weights])


def table_points(order: int) -> np.ndarray:
    """Where, in a segment running from 0 to 1, a table is given its values."""
    return (chebyshev_nodes(order) + 1) / 2


def table_coefficients(values: Array) -> Array:
    """Polynomial coefficients in (position - 1/2), from values at `table_points` (first axis).

    They run along the last axis, so that those of one segment are read from memory together.
    """
    order = values.shape[0]
    inverse = np.linalg.inv(np.vander(table_points(order) - 0.5, increasing=True))
    xp = namespace(values)
    first = values[0][..., None]
    # Differences from one value keep rounding in proportion to the segment's own variation.
    with jax.default_matmul_precision("highest"):
        slopes = (xp.moveaxis(values, 0, -1) - first) @ inverse.T.astype(values.dtype)
    return xp.concatenate([slopes[..., :1] + first, slopes[..., 1:]], axis=-1)


def table_lookup(coefficients: Array, segment: Array, position: Array) -> Array:
    """Evaluate a table of shape (segments, order). `segment` must be in range."""
    rows = jnp.asarray(coefficients).at[segment]
    picked = rows.get(mode="promise_in_bounds", wrap_negative_indices=False)
    return horner(jnp.unstack(picked, axis=-1), position - 0.5)
