"""What every estimator of the dependence is given, what it returns, and what it must do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from cbjax.estimation.specification import Specification
from cbjax.model.base import ClaimsModel
from cbjax.model.cells import Cells
from cbjax.model.effects import Conditions
from cbjax.numerics import normal
from cbjax.numerics.correlation import to_correlation
from cbjax.numerics.logspace import log
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

if TYPE_CHECKING:
    from cbjax.estimation.margins.influence import Influence, MarginInfluence, Windows


class Prior(NamedTuple):
    """Shrinkage, as this many extra rows of latent values whose correlation is `target`."""

    rows: Any
    target: Array

    def log_density(self, corr: Array) -> Array:
        factor = jnp.linalg.cholesky(corr)
        spread = jnp.trace(jnp.linalg.solve(corr, self.target))
        return -self.rows * (log(jnp.diag(factor)).sum() + spread / 2)


class Dependence(NamedTuple):
    """What one compiled climb returns. `detail` is particular to the estimator."""

    copula: Any
    converged: Array | bool
    detail: Any


class Refitter(Protocol):
    """An estimator with its shapes settled, for the data at hand."""

    def refit(self, cells: Cells, start: Any) -> Dependence:
        """The plain estimate, as traceable code."""

    def for_replicas(self, copula: Any, pilot: Callable[[], Cells]) -> tuple["Refitter", float]:
        """The same for tables like a pilot one, and how many times the least memory it needs."""

    def influence(
        self, centre: "Centre", margins: "MarginInfluence", windows: "Windows"
    ) -> "Influence":
        """How much each row moves the estimate, directly and through the margins."""


class Centre(NamedTuple):
    """The estimate that intervals rest on: unshrunk and unrestricted, since one that is biased
    would not cover. A raw pairwise matrix need not be positive definite."""

    copula: Any
    estimator: Refitter
    description: str
    pairs: Any = None  # The `PairDetail` of raw pairwise estimates
    no_sandwich: str = ""  # Why Godambe's errors do not apply


class Solution(NamedTuple):
    """How the second stage ended."""

    copula: Any
    converged: bool
    route: str
    shrinkage: str = "none"
    notes: tuple[str, ...] = ()
    centre: Centre | None = None  # Where the fit came by it anyway
    raw: Centre | None = None  # Likewise, the raw pairwise estimates
    monte_carlo_error: float = 0.0
    log_likelihood: float | None = None  # The copula's part, where it was evaluated exactly


class Estimator(Protocol):
    def fit(self, problem: "Problem") -> Solution: ...

    def centre(self, problem: "Problem", fitted: Solution) -> Centre: ...


@program()
def _cells(model: ClaimsModel, claims: Array, conditions: Conditions) -> Cells:
    return model.cells(claims, conditions, in_sample=True)


def _scores(cells: Cells) -> np.ndarray:
    """On the host, where they need no compiling. Zeros that share a bound are done once."""
    own = cells.claimed if cells.zeros_share_bounds else cells.observed
    shared = -special.ndtri_exp(cells.zero_bounds[:, :1].clip(max=-1e-15))
    scores = shared.repeat(own.shape[1], 1)
    scores[own] = -special.ndtri_exp(cells.log_tail[own].clip(max=-1e-15))
    return scores


@program(static=1)
def _run(estimator: Any, *arguments: Any) -> Dependence:
    return estimator.refit(*arguments)


@dataclass(frozen=True)
class Problem:
    """The cells and their normal scores, on the host, with what was asked of them."""

    cells: Cells
    scores: np.ndarray
    specification: Specification
    progress: bool | None = None

    @classmethod
    def of(
        cls,
        margins: ClaimsModel,
        arrays: tuple[np.ndarray, Conditions],
        specification: Specification,
        duration: float | None = None,
    ) -> "Problem":
        bare = margins.replace(copula=None, names=None)
        cells = jax.device_get(_cells(bare, *arrays))
        problem = cls(cells, _scores(cells), specification)
        if duration is None:
            return problem
        # Rates of events may exceed 1, and have no normal score until the unit of time is shorter.
        shorter = problem.with_cells(cells.shifted(-special.logsumexp(cells.zero_tail) - 1))
        return replace(shorter, cells=cells._replace(duration=np.float64(duration)))

    def with_cells(self, cells: Cells) -> "Problem":
        return replace(self, cells=cells, scores=_scores(cells))

    @property
    def dim(self) -> int:
        return len(self.scores)

    def rough_correlation(self) -> Array:
        """A valid matrix to start from: of normal scores, with each zero's set to its mean."""
        z = self.scores.clip(-8, 8)
        cells = self.cells
        bounds = z.min(1, keepdims=True) if cells.zeros_share_bounds else z
        below = -np.exp(normal.log_pdf(bounds)) / special.ndtr(bounds)
        filled = np.where(cells.claimed, z, below * cells.observed)
        return to_correlation(filled @ filled.T + np.eye(self.dim))

    def widths(self, counted: Array) -> np.ndarray:
        """How far each risk's counted scores spread."""
        high = self.scores.max(1, where=counted, initial=-99.0)
        return (high - self.scores.min(1, where=counted, initial=99.0)).clip(0)

    def run(self, estimator: Refitter, start: Any, *extra: Any, cells: Any = None) -> Dependence:
        start = jax.tree.map(np.asarray, start)
        return jax.device_get(
            _run(estimator, self.cells if cells is None else cells, start, *extra)
        )
