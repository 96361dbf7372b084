"""What every estimator of the dependence is given: the cells, and what was asked of them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cbjax.laws.cells import Cells
from cbjax.margins.claims import ModelClaims
from cbjax.margins.effects import Conditions
from cbjax.model.base import ClaimsModel
from cbjax.numerics import normal
from cbjax.numerics.correlation import to_correlation
from cbjax.numerics.pytree import Array, to_numpy
from cbjax.runtime.compiling import is_small
from cbjax.specification.record import Specification


@np.errstate(all="ignore")
def cells_of(
    model: ClaimsModel, claims: ModelClaims, conditions: Conditions, in_sample: bool = True
) -> Cells:
    """The cells of some claims, as NumPy arrays. `in_sample` is as for `model.cells`."""
    return to_numpy(to_numpy(model).cells(claims, conditions, in_sample))


def _scores(cells: Cells) -> np.ndarray:
    """The cells' normal scores, found on the host. Zeros that share a bound are done once."""
    if not cells.in_periods:
        # Rates of events may exceed 1, and have no normal score until the unit of time is shorter.
        cells = cells.shifted(-special.logsumexp(cells.zero_tail) - 1)
    own = cells.claimed if cells.zeros_share_bounds else cells.observed
    shared = -special.ndtri_exp(cells.zero_bounds[:, :1].clip(max=-1e-15))
    scores = shared.repeat(own.shape[1], 1)
    scores[own] = -special.ndtri_exp(cells.log_tail[own].clip(max=-1e-15))
    return scores


@dataclass(frozen=True)
class Problem:
    """The cells and their normal scores (d, rows), on the host."""

    cells: Cells
    scores: np.ndarray
    specification: Specification
    progress: bool | None = None

    @classmethod
    def of(
        cls, cells: Cells, specification: Specification, progress: bool | None = None
    ) -> "Problem":
        return cls(cells, _scores(cells), specification, progress)

    def with_cells(self, cells: Cells) -> "Problem":
        return replace(self, cells=cells, scores=_scores(cells))

    @property
    def dim(self) -> int:
        return len(self.scores)

    @property
    def is_small(self) -> bool:
        """Whether a pass over the cells takes far less time than optimising its code would."""
        return is_small(self.scores)

    @property
    def has_pairs(self) -> bool:
        """Whether there is a correlation matrix that pairs of risks can estimate."""
        return self.specification.elliptical and self.cells.in_periods and self.dim > 1

    def rough_correlation(self) -> Array:
        """A valid matrix to start from: of normal scores, with each zero's set to its mean."""
        z = self.scores.clip(-8, 8)
        bounds = z.min(1, keepdims=True) if self.cells.zeros_share_bounds else z
        mean_below = -np.exp(normal.log_pdf(bounds)) / special.ndtr(bounds)
        filled = np.where(self.cells.claimed, z, mean_below * self.cells.observed)
        return to_correlation(filled @ filled.T + np.eye(self.dim))

    def widths(self, counted: Array) -> np.ndarray:
        """How far each risk's counted scores spread."""
        high = self.scores.max(1, where=counted, initial=-99.0)
        low = self.scores.min(1, where=counted, initial=99.0)
        return (high - low).clip(0)
