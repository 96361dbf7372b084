"""Cholesky elimination for batches of small matrices, without LAPACK.

On a CPU, jaxlib's batched LAPACK kernels wait for helpers from the thread pool that they run in.
Two at once on two cores wait for ever, so code that is mapped over rows must not call them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.numerics.pytree import Array


class _Row(NamedTuple):
    position: Array
    entries: Array  # (d + 1,): its covariances, and then its value
    is_pivot: Array


def eliminate(covariance: Array, values: Array, pivots: Array) -> tuple[Array, Array]:
    """Condition a normal vector on each coordinate marked in `pivots`, in order.

    Args:
        covariance: Shape (d, d).
        values: Shape (d,).
        pivots: A mask of shape (d,).

    Returns:
        The factor (d, d) and the innovations (d,). Innovation j is the standardised part of
        values[j] that the earlier pivots do not predict, and column j of the factor holds each
        coordinate's loading on it. With every coordinate a pivot, these are the Cholesky factor L
        and L^-1 values.
    """
    # With the values as a last column, the same elimination solves for the innovations.
    bordered = jnp.column_stack([covariance, values])
    positions = jnp.arange(len(values) + 1)

    def condition(transposed: jax.Array, row: _Row) -> tuple[jax.Array, None]:
        residual = row.entries - transposed[:, row.position] @ transposed
        variance = jnp.where(row.is_pivot, residual[row.position], 1.0)
        loadings = residual * lax.rsqrt(variance)
        earlier_pivots = (positions < row.position) & jnp.append(pivots, False)
        loadings = jnp.where(row.is_pivot & ~earlier_pivots, loadings, 0.0)
        return transposed.at[row.position].set(loadings), None

    rows = _Row(positions[:-1], bordered, pivots)
    transposed, _ = lax.scan(condition, jnp.zeros_like(bordered), rows)
    return transposed[:, :-1].T, transposed[:, -1]


def solve_positive(matrix: Array, right: Array) -> Array:
    """matrix^-1 right, for a positive definite matrix and `right` of shape (n, columns)."""

    def clear_column(index: Array, rows: jax.Array) -> jax.Array:
        pivot = rows[index] / rows[index, index]
        return (rows - jnp.outer(rows[:, index], pivot)).at[index].set(pivot)

    if not len(matrix):
        return right
    # Gauss-Jordan elimination turns [matrix, right] into [identity, solution].
    size = len(matrix)
    reduced = lax.fori_loop(0, size, clear_column, jnp.hstack([matrix, right]))
    return reduced[:, size:]
