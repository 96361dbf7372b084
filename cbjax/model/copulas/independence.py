"""The independence copula."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from cbjax.model.cells import Cells
from cbjax.model.copulas.base import Copula
from cbjax.numerics.logspace import log1mexp
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Range


class IndependenceCopula(Copula):
    """C(u) = u_1 ... u_d."""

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
        return self.log_orthant(row.log_tail, ~row.below, row.bounded)

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        return jnp.where(observed, jnp.where(above, log_tail, log1mexp(log_tail)), 0.0).sum()

    def correlation(self, dim: int) -> Array:
        return jnp.eye(dim)

    def draw(self, prepared: Any, key: Array, shape: tuple[int, int], dtype: Any) -> Array:
        return exponentials(key, shape, dtype)

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        return -exponentials(key, (len(exact), rows), log_tail.dtype)
