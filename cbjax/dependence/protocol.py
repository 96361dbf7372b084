"""What every estimator of the dependence must do, and the records that it returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from cbjax.dependence.row_groups import RowGroups
from cbjax.errors import Finding
from cbjax.laws.cells import Cells
from cbjax.model.influence import MarginInfluence
from cbjax.model.parameters import Search
from cbjax.numerics.pytree import Array

if TYPE_CHECKING:
    from cbjax.dependence.problem import Problem

NO_SANDWICH = "no sandwich"  # The kind of a finding


def no_sandwich(message: str, other: str = "") -> Finding:
    """Why Godambe's errors do not apply. The bootstrap does, and perhaps some `other` remedy."""
    return Finding(NO_SANDWICH, message, f"Use fit.bootstrap(){other}.")


class CorrelationPrior(NamedTuple):
    """Shrinkage, as this many extra rows of latent values whose correlation is `target`."""

    rows: Any
    target: Array

    def log_density(self, corr: Array) -> Array:
        """The normal log-likelihood of those rows: -rows (log|corr| + tr(corr^-1 target)) / 2."""
        half_log_determinant = jnp.log(jnp.diag(jnp.linalg.cholesky(corr))).sum()
        trace = jnp.trace(jnp.linalg.solve(corr, self.target))
        return -self.rows * (half_log_determinant + trace / 2)


class PairDetail(NamedTuple):
    """An entry for each pair of risks."""

    information: Array  # Minus the second derivative of its log-likelihood in Fisher's z
    co_events: Array  # The rows in which both risks have a claim


class Dependence(NamedTuple):
    """What one climb gives. An estimator fills in what it comes by."""

    copula: Any
    converged: Array | bool
    log_likelihood: Array | None = None  # The copula's part, with any prior's
    pairs: PairDetail | None = None


class Influence(NamedTuple):
    """Each row's influence on the dependence parameters, on the scale of their links."""

    search: Search
    rows: np.ndarray  # (parameters of `search`, rows)
    pair_errors: np.ndarray | None = None  # Pairs are too many to keep each one's rows


class Refitter(Protocol):
    """An estimator with its shapes settled, for the data at hand."""

    def refit(self, cells: Cells, start: Any, guide: Any) -> Dependence:
        """The plain estimate, as traceable code. `guide` is that of its `ReplicaFit`."""

    def for_replicas(
        self, problem: "Problem", copula: Any, pilot: Callable[[], Cells]
    ) -> "ReplicaFit":
        """The refitter for replicas like a pilot one, which are drawn from `copula`."""

    def influence(
        self, unshrunk: "Unshrunk", margins: MarginInfluence, groups: RowGroups
    ) -> Influence:
        """How much each row moves the estimate, directly and through the margins."""


class ReplicaFit(NamedTuple):
    """How a bootstrap refits the dependence."""

    refitter: Refitter
    cost: float  # How many times the least memory it needs
    guide: Array | None = None  # What the fitted claims have shown, to shorten each search


class Unshrunk(NamedTuple):
    """The estimate that intervals rest on. A shrunk one is biased, and would not cover.

    A raw pairwise matrix need not be positive definite.
    """

    copula: Any
    refitter: Refitter
    description: str
    pairs: PairDetail | None = None
    no_sandwich: Finding | None = None  # Why Godambe's errors do not apply


class Solution(NamedTuple):
    """How the second stage ended."""

    copula: Any
    converged: bool
    route: str
    shrinkage: str = "none"
    notes: tuple[Finding, ...] = ()
    unshrunk: Unshrunk | None = None  # Where the fit came by it anyway
    raw: Unshrunk | None = None  # Likewise, the raw pairwise estimates
    monte_carlo_error: float = 0.0
    log_likelihood: float | None = None  # The copula's part, where it was evaluated exactly


class Estimator(Protocol):
    """A way to fit the copula."""

    def fit(self, problem: "Problem") -> Solution:
        """The estimate, with any shrinkage."""


class IntervalEstimator(Estimator, Protocol):
    """An estimator that intervals can rest on."""

    def unshrunk(self, problem: "Problem", fitted: Solution) -> Unshrunk:
        """The plain estimate that goes with a solution."""


class PairEstimator(IntervalEstimator, Protocol):
    """An estimator that gives raw pairwise estimates, and so a start for the full likelihood."""

    def warm_start(self, problem: "Problem") -> tuple[Solution, CorrelationPrior]:
        """Where a climb of the full likelihood begins, and the prior that shrinks it."""
