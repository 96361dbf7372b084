"""From noisy pairwise estimates to a well-conditioned correlation matrix.

The estimates are pulled toward a target, the noisier ones further. The target is a factor model,
or a matrix with a sparse inverse. Cross-validation picks it, and the amount. These are small dense
problems of many shapes, so NumPy solves them sooner than XLA could compile them.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cbjax.estimation.dependence.pairwise.neighbours import neighbourhood_fit
from cbjax.estimation.dependence.protocol import Dependence
from cbjax.numerics.correlation import Factors, floor_eigenvalues, from_pairs, to_correlation

FOLDS = 5
_FACTOR_COUNTS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50)
_EVIDENCE = (2.0, 3.0, 5.0)
_AMOUNTS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97)
# In no direction may the result have less than this share of the target's variance.
_FLOOR = 0.4


class Shrinkage(NamedTuple):
    """`amount` is the target's weight for a pair of median precision."""

    amount: float
    factors: int = 0
    # If set, the target has a sparse inverse, whose links each pass this z-score.
    evidence: float | None = None

    def target(self, pairs: "RawPairs", rough: bool = False) -> np.ndarray:
        if self.evidence is not None:
            return neighbourhood_fit(pairs.corr, pairs.variance, self.evidence, 2 if rough else 8)
        return pairs.factor_fit(self.factors, 15 if rough else 60)

    def describe(self) -> str:
        target = f"a {self.factors}-factor matrix" if self.factors else "independence"
        if self.evidence is not None:
            target = "a matrix with a sparse inverse"
        return f"{self.amount:.0%} toward {target}" if self.amount else "none"


class RawPairs(NamedTuple):
    corr: np.ndarray
    variance: np.ndarray  # Infinite on the diagonal

    @classmethod
    def of(cls, pairwise: Dependence) -> "RawPairs":
        assert pairwise.pairs is not None
        corr = np.asarray(pairwise.copula.corr)
        variance = (1 - corr**2) ** 2 * from_pairs(
            1 / np.maximum(pairwise.pairs.information, 1), np
        )
        np.fill_diagonal(variance, np.inf)
        return cls(corr, variance)

    @property
    def typical_variance(self) -> float:
        return float(np.median(self.variance[np.triu_indices(len(self.corr), 1)]))

    def plentiful(self) -> bool:
        """Whether the least eigenvalue is well clear of what noise alone could take from it."""
        noise = 2 * np.sqrt(np.where(np.isfinite(self.variance), self.variance, 0).sum(1).max())
        return bool(np.linalg.eigvalsh(self.corr)[0] > 2 * noise)

    def repaired(self) -> np.ndarray:
        valid = np.linalg.eigvalsh(self.corr)[0] > 1e-4
        return self.corr if valid else np.asarray(floor_eigenvalues(self.corr, 1e-3))

    def factor_fit(self, count: int, steps: int = 25) -> np.ndarray:
        """Weighted least squares on the off-diagonal, by damped alternating regressions."""
        dim = len(self.corr)
        if count == 0:
            return np.eye(dim)
        weights = 1 / (self.variance + self.typical_variance)
        values, vectors = np.linalg.eigh(self.corr)
        sizes = np.maximum(values[-count:] - values[:-count].mean(), 0.01)
        loadings = vectors[:, -count:] * np.sqrt(sizes)
        ridge = (count + 1) * np.eye(count)
        for _ in range(steps):
            products = (loadings[:, :, None] * loadings[:, None]).reshape(dim, -1)
            gram = (weights @ products).reshape(dim, count, count) + ridge
            solved = np.linalg.solve(gram, ((weights * self.corr) @ loadings)[..., None])[..., 0]
            loadings = (loadings + solved) / 2
            common = (loadings**2).sum(1, keepdims=True) / (1 - Factors.least_unique)
            loadings /= np.sqrt(np.maximum(common, 1))
        return np.where(np.eye(dim, dtype=bool), 1.0, loadings @ loadings.T)

    def blend(self, target: np.ndarray, amount: float) -> np.ndarray:
        if amount == 1:
            return target
        kept = 1 / (1 + amount / (1 - amount) * self.variance / self.typical_variance)
        factor = np.linalg.cholesky(target)
        inverse = np.linalg.inv(factor)
        values, vectors = np.linalg.eigh(inverse @ (kept * (self.corr - target)) @ inverse.T)
        values = np.where(values < 0, (1 - _FLOOR) * np.tanh(values / (1 - _FLOOR)), values)
        vectors = factor @ vectors
        return np.asarray(to_correlation(target + (vectors * values) @ vectors.T))


def cross_validate(whole: RawPairs, trained: Sequence[RawPairs], amount: float | None) -> Shrinkage:
    """Minimise the normal log loss on held-out rows. `trained[k]` was fitted without fold k.

    A fold's own correlations are its jackknife pseudo-values. The loss is linear in them, so it
    does not matter that they are noisy, or not positive definite.
    """
    held_out = [part.corr + len(trained) * (whole.corr - part.corr) for part in trained]

    @cache
    def target(choice: Shrinkage, fold: int) -> np.ndarray:
        return choice.target(trained[fold], rough=True)

    @cache
    def fold_loss(choice: Shrinkage, fold: int) -> float:
        corr = trained[fold].blend(target(choice._replace(amount=1.0), fold), choice.amount)
        return np.linalg.slogdet(corr)[1] + (np.linalg.inv(corr) * held_out[fold]).sum()

    def loss(choice: Shrinkage) -> float:
        return sum(fold_loss(choice, fold) for fold in range(len(trained)))

    counts = [count for count in _FACTOR_COUNTS if 2 * count < len(whole.corr)]
    tried: list[Shrinkage] = []
    for count in counts:
        tried.append(Shrinkage(amount or 0.7, count))
        if min(tried, key=loss) not in tried[-3:]:
            break
    best = min(tried, key=loss)
    sparse = [Shrinkage(amount or 0.7, 0, z) for z in _EVIDENCE]
    # One fold is enough to see that the risks have no neighbours.
    if fold_loss(sparse[1], 0) < fold_loss(best, 0) + 0.01 * len(whole.corr):
        best = min([best, *sparse], key=loss)
    if amount is None:
        best = min((best._replace(amount=value) for value in _AMOUNTS), key=loss)
    return best
