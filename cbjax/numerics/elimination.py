"""Cholesky elimination for batches of small matrices, without LAPACK.

On a CPU, jaxlib's batched LAPACK kernels wait for helpers from the thread pool that they run in.
Two at once on two cores wait for ever, so code that is mapped over rows must not call them.
"""

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.numerics.pytree import Array


def eliminate(covariance: Array, values: Array, pivots: Array) -> tuple[Array, Array]:
    """Condition on each coordinate marked in `pivots`, in order: the factor, and the surprises.

    Column j of the factor is each coordinate's loading on the standardised surprise in values[j].
    With every coordinate a pivot, that is the Cholesky factor L, and L^-1 values.
    """
    bordered = jnp.column_stack([covariance, values])
    positions = jnp.arange(len(values) + 1)

    def step(columns: jax.Array, current: tuple[Array, ...]) -> tuple[jax.Array, None]:
        index, row, counts = current
        rest = row - columns[:, index] @ columns
        loadings = rest * lax.rsqrt(jnp.where(counts, rest[index], 1.0))
        settled = (positions < index) & jnp.append(pivots, False)
        return columns.at[index].set(jnp.where(counts & ~settled, loadings, 0.0)), None

    columns = lax.scan(step, jnp.zeros_like(bordered), (positions[:-1], bordered, pivots))[0]
    return columns[:, :-1].T, columns[:, -1]


def solve_positive(matrix: Array, right: Array) -> Array:
    """matrix^-1 right, for a positive definite matrix and `right` of shape (n, columns)."""

    def clear_column(index: Array, rows: jax.Array) -> jax.Array:
        pivot = rows[index] / rows[index, index]
        return (rows - jnp.outer(rows[:, index], pivot)).at[index].set(pivot)

    if not len(matrix):
        return right
    return lax.fori_loop(0, len(matrix), clear_column, jnp.hstack([matrix, right]))[
        :, len(matrix) :
    ]
