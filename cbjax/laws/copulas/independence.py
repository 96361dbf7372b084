"""The independence copula."""

from __future__ import annotations

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cbjax.laws.cells import Cells
from cbjax.laws.copulas.base import Copula, Prepared
from cbjax.numerics.logspace import log1mexp
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Range


class IndependenceCopula(Copula):
    """The copula of independent risks, C(u) = u_1 ... u_d. It has no parameters.

    Examples:
        >>> import cbjax as cb
        >>> import jax.numpy as jnp
        >>> copula = cb.IndependenceCopula()
        >>> both = jnp.array([True, True])
        >>> log_c = copula.log_partial(jnp.log(jnp.array([0.5, 0.5])), ~both, both)
        >>> round(float(jnp.exp(log_c)), 3)  # C(0.5, 0.5)
        0.25
    """

    name = "independence"
    most_above = math.inf

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Range]:
        return {}

    @classmethod
    def initial(cls, corr: Array) -> Self:
        return cls()

    def log_partial(self, log_tail: Array, active: Array, observed: Array) -> Array:
        return jnp.where(observed & ~active, log1mexp(log_tail), 0.0).sum()

    def log_row(self, row: Cells) -> Array:
        """Only the bounded cells contribute."""
        return self.log_orthant(row.log_tail, ~row.below, row.bounded)

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        """The sum of log(1 - u) over the coordinates above, and of log u over those below."""
        return jnp.where(observed, jnp.where(above, log_tail, log1mexp(log_tail)), 0.0).sum()

    def correlation(self, dim: int) -> Array:
        """The identity matrix."""
        return jnp.eye(dim)

    def draw(
        self, prepared: Prepared, key: Array, shape: tuple[int, int], dtype: DTypeLike
    ) -> Array:
        """Latent values of shape (d, rows): -log(1 - U) is exponential."""
        return exponentials(key, shape, dtype)

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        """Log tails of shape (d, rows), on which the stated risks have no bearing."""
        return -exponentials(key, (len(exact), rows), log_tail.dtype)
