"""What makes one row differ from another, and how a model's margins respond to it."""

from typing import NamedTuple

import jax
import numpy as np

from cbjax.numerics.pytree import Array, Pytree


class Conditions(NamedTuple):
    """The rows' own circumstances. Rows run along the last axis, which is 1 for a constant."""

    occurrence: Array | None = None  # (terms, rows)
    size: Array | None = None  # (terms, rows)
    log_exposure: Array | None = None  # (d, rows); -inf where a risk is not covered
    floor: Array | None = None  # (d, rows); 0 for none
    limit: Array | None = None  # (d, rows); inf for none
    steps: Array | None = None  # (rows,): the periods since the row before

    def take(self, rows: Array) -> "Conditions":
        """Some of the rows. Indices beyond the last mean the last."""
        return jax.tree.map(lambda part: take_rows(part, rows), self)


def take_rows(array: Array, rows: Array) -> Array:
    if array.shape[-1] == 1:
        return array
    return array[..., rows.clip(0, array.shape[-1] - 1)]


class Coefficients(Pytree):
    """`values` (d, terms) of a linear predictor. A risk's are 0 for terms that it does not use."""

    static = ("terms", "unused")

    def __init__(
        self, values: Array, terms: tuple[str, ...], unused: tuple[tuple[int, int], ...] = ()
    ) -> None:
        self.values = values
        self.terms = terms
        self.unused = unused

    @property
    def used(self) -> np.ndarray:
        mask = np.ones(self.values.shape, bool)
        for risk, term in self.unused:
            mask[risk, term] = False
        return mask

    def __call__(self, design: Array | None) -> Array | None:
        """The predictor (d, rows), or None if every term is 0."""
        return None if design is None or not self.terms else self.values @ design


class Effects(Pytree):
    """p = 1 - exp(-exposure exp(intercept + occurrence)), and a claim is exp(size) times the
    severity. The intercept is kept, since p can round to 0 or 1 where all terms are 0."""

    def __init__(self, intercept: Array, occurrence: Coefficients, size: Coefficients) -> None:
        self.intercept = intercept
        self.occurrence = occurrence
        self.size = size
