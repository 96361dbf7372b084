"""What makes one row differ from another, and how a model's margins respond to it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from cbjax.laws.severities.mixed import of_columns
from cbjax.numerics.pytree import Array, Pytree, namespace


class Conditions(NamedTuple):
    """The rows' own circumstances. Rows run along the last axis, which is 1 for a constant.

    An absent option is None, so that compiled code does no work for it. A `Margin` turns these
    into each cell's law.
    """

    occurrence: Array | None = None  # (terms, rows): the design matrix of the claim rate
    size: Array | None = None  # (terms, rows): that of the claim size
    log_exposure: Array | None = None  # (d, rows); -inf where a risk is not covered
    floor: Array | None = None  # (d, rows); 0 for none
    limit: Array | None = None  # (d, rows); inf for none
    steps: Array | None = None  # (rows,): the periods since the row before
    # (d, rows): the floor at which the frequencies hold, if it is not the cell's own.
    base_floor: Array | None = None
    log_reported: Array | None = None  # (columns, rows): the share of the claims that is in
    log_levels: Array | None = None  # (2, columns, 1): a drift's factors on frequency and size
    log_growth: Array | None = None  # (d, 1): an assumed factor on the expected number of claims

    @property
    def move_frequencies(self) -> bool:
        """Whether a risk's share of rows with a claim no longer estimates its frequency."""
        parts = (self.occurrence, self.size, self.log_exposure, self.base_floor, self.log_reported)
        return any(part is not None for part in (*parts, self.log_levels, self.log_growth))

    @property
    def are_neutral(self) -> bool:
        """Whether every cell simply has its risk's frequency and severity."""
        return not self.move_frequencies and self.floor is None and self.limit is None

    @property
    def exposure(self) -> np.ndarray:
        """Each cell's, or 1."""
        return np.exp(0.0 if self.log_exposure is None else self.log_exposure)

    def take(self, rows: Array) -> "Conditions":
        """Some of the rows. Indices beyond the last mean the last."""
        return jax.tree.map(lambda part: take_rows(part, rows), self)

    def censored(self, claims: Array) -> Array | None:
        """Which of the claims (d, rows) are at their limits, if there are limits."""
        return None if self.limit is None else claims >= self.limit

    def covered(self, dim: int) -> Array:
        """Which cells have exposure, shape (d, rows), or (d, 1) if the rows are alike in that."""
        return np.ones((dim, 1), bool) if self.log_exposure is None else self.log_exposure > -np.inf

    def at_levels(self, log_levels: Array) -> "Conditions":
        """The conditions, with further log factors (2, columns) on the frequency and the size."""
        before = 0.0 if self.log_levels is None else self.log_levels
        return self._replace(log_levels=before + log_levels[..., None])

    def covering(self, covered: Array) -> "Conditions":
        """The conditions, with no exposure outside the mask `covered` (d, rows)."""
        log_exposure = 0.0 if self.log_exposure is None else self.log_exposure
        return self._replace(log_exposure=np.where(covered, log_exposure, -np.inf))


NO_CONDITIONS = Conditions()
PREDICTORS = ("occurrence", "size")  # The two sets of terms


def take_rows(array: Array, rows: Array) -> Array:
    """Some entries along the last axis, where a single entry stands for every row."""
    are_all = isinstance(rows, np.ndarray) and np.array_equal(rows, np.arange(array.shape[-1]))
    if array.shape[-1] == 1 or are_all:
        return array
    return array[..., rows.clip(0, array.shape[-1] - 1)]


def stacked(arrays: Sequence[Array]) -> Array:
    """Join arrays (columns, rows) of several margins, where a single row stands for every row."""
    if len(arrays) == 1:
        return arrays[0]
    xp = namespace(arrays)
    rows = max(array.shape[1] for array in arrays)
    return xp.concatenate([xp.broadcast_to(array, (len(array), rows)) for array in arrays])


class Coefficients(Pytree):
    """`values` (d, terms) of a linear predictor. A risk's are 0 for terms that it does not use."""

    static = ("terms", "unused")

    def __init__(
        self, values: Array, terms: tuple[str, ...], unused: tuple[tuple[int, int], ...] = ()
    ) -> None:
        self.values = values
        self.terms = terms
        self.unused = unused

    @classmethod
    def zeros(
        cls, terms: tuple[str, ...], unused: Iterable[tuple[int, int]], owners: Sequence[int]
    ) -> "Coefficients":
        """Coefficients of 0 for columns of these risks. `unused` has pairs of a risk and a term."""
        pairs = [(k, term) for risk, term in unused for k, o in enumerate(owners) if o == risk]
        return cls(np.zeros((len(owners), len(terms))), terms, tuple(pairs))

    @property
    def used(self) -> np.ndarray:
        mask = np.ones(self.values.shape, bool)
        for risk, term in self.unused:
            mask[risk, term] = False
        return mask

    def of_columns(self, columns: Sequence[int]) -> "Coefficients":
        """The coefficients of some columns."""
        unused = [(columns.index(k), term) for k, term in self.unused if k in columns]
        return Coefficients(of_columns(self.values, columns), self.terms, tuple(unused))

    def __call__(self, design: Array | None) -> Array | None:
        """The predictor (d, rows), or None if every term is 0."""
        return None if design is None or not self.terms else self.values @ design


class Effects(Pytree):
    """The regression of the margins on the rows' conditions.

    A cell has a claim with probability 1 - exp(-exposure * exp(intercept + occurrence terms)), and
    that claim is exp(size terms) times a draw from the severity. The intercept (d,) is kept beside
    p, since p can round to 0 or 1 where every term is 0.
    """

    def __init__(self, intercept: Array, occurrence: Coefficients, size: Coefficients) -> None:
        self.intercept = intercept
        self.occurrence = occurrence
        self.size = size

    def of_columns(self, columns: Sequence[int]) -> "Effects":
        """The effects of some columns."""
        terms = (self.occurrence.of_columns(columns), self.size.of_columns(columns))
        return Effects(of_columns(self.intercept, columns), *terms)

    def with_values(self, intercept: Array, occurrence: Array, size: Array) -> "Effects":
        """The same terms, with these coefficients."""
        terms = (self.occurrence.replace(values=occurrence), self.size.replace(values=size))
        return Effects(intercept, *terms)

    def anchor_factors(self, fitted: "Effects", mean_terms: Array) -> Array:
        """What keeps a `fitted` threshold at the same amount in the mean row."""
        change = (fitted.size.values - self.size.values) @ mean_terms
        return namespace(change).exp(change)
