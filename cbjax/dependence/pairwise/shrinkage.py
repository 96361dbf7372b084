"""From noisy pairwise estimates to a well-conditioned correlation matrix.

The estimates are pulled toward a target, the noisier ones further. The target is a factor model,
or a matrix with a sparse inverse. Cross-validation picks it, and the amount. These are small dense
problems of many shapes, so NumPy solves them sooner than XLA could compile them.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cbjax.dependence.pairwise.neighbours import neighbourhood_fit
from cbjax.dependence.protocol import Dependence
from cbjax.numerics.correlation import Factors, floor_eigenvalues, from_pairs, to_correlation

FOLDS = 5
_FACTOR_COUNTS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50)
_EVIDENCE = (2.0, 3.0, 5.0)
_AMOUNTS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97)
_FURTHER_AMOUNTS = (0.99, 0.997)  # For when even those leave too much noise
# Noise may move an eigenvalue by this much. Beyond it the folds mislead, since a pair with one or
# two joint claims has them in nearly every training set.
_MOST_NOISE = 0.7
# Risks are busier than the rest if the last of them is known this many times as precisely.
_GAP = 2.0
_CLEAR_MISFIT = 3.0  # In standard deviations of a chi-squared sum
# In no direction may the result have less than this share of the target's variance.
_FLOOR = 0.4
_TRIAL_AMOUNT = 0.7  # At which the targets are compared
_PATIENCE = 3  # Counts of factors to try, from the best so far
# A matrix whose least eigenvalue is below the first has its eigenvalues raised to the second.
_LEAST_VALID_EIGENVALUE = 1e-4
_REPAIRED_EIGENVALUE = 1e-3


class Shrinkage(NamedTuple):
    """`amount` is the target's weight for a pair of median precision."""

    amount: float
    factors: int = 0
    # If set, the target has a sparse inverse, whose links each pass this z-score.
    evidence: float | None = None
    # Risks that take their correlations with each other from a shrinkage of their own.
    busy: tuple[int, ...] = ()
    of_busy: "Shrinkage | None" = None

    def applied(self, pairs: "RawPairs") -> tuple[np.ndarray, np.ndarray]:
        """The shrunk matrix, and its target."""
        target = self.target(pairs)
        corr = pairs.blend(target, self.amount) if self.amount else pairs.repaired()
        if self.of_busy is None:
            return corr, target
        block, _ = self.of_busy.applied(pairs.among(self.busy))
        return _with_block(corr, self.busy, block), _with_block(target, self.busy, block)

    def target(self, pairs: "RawPairs", rough: bool = False) -> np.ndarray:
        """The matrix to shrink toward. A `rough` one is quicker, and does for cross-validation."""
        if self.evidence is not None:
            orders = 2 if rough else 8
            return neighbourhood_fit(pairs.corr, pairs.variance, self.evidence, orders)
        return pairs.factor_fit(self.factors, steps=15 if rough else 60)

    def describe(self) -> str:
        """The shrinkage in words, such as "40% toward a 2-factor matrix"."""
        target = f"a {self.factors}-factor matrix" if self.factors else "independence"
        if self.evidence is not None:
            target = "a matrix with a sparse inverse"
        apart = f", with the {len(self.busy)} busiest on their own" if self.busy else ""
        return f"{self.amount:.0%} toward {target}{apart}" if self.amount else "none"


def _with_block(corr: np.ndarray, risks: Sequence[int], block: np.ndarray) -> np.ndarray:
    """The matrix with this block for some risks. The others keep their regressions on those."""
    old = corr[np.ix_(risks, risks)]
    slopes = np.linalg.solve(old, corr[list(risks)])
    return np.asarray(to_correlation(corr + slopes.T @ (block - old) @ slopes))


class RawPairs(NamedTuple):
    """Each pair's own estimate. Together they need not form a valid matrix."""

    corr: np.ndarray  # (d, d)
    variance: np.ndarray  # (d, d): infinite on the diagonal

    @classmethod
    def of(cls, pairwise: Dependence) -> "RawPairs":
        """Take the estimates of a pairwise fit, whose information is in Fisher's z."""
        assert pairwise.pairs is not None
        corr = np.asarray(pairwise.copula.corr)
        variance_in_z = from_pairs(1 / np.maximum(pairwise.pairs.information, 1), np)
        variance = (1 - corr**2) ** 2 * variance_in_z  # The delta method
        np.fill_diagonal(variance, np.inf)
        return cls(corr, variance)

    @property
    def typical_variance(self) -> float:
        """The median over the pairs."""
        return float(np.median(self.variance[np.triu_indices(len(self.corr), 1)]))

    def among(self, risks: Sequence[int]) -> "RawPairs":
        """The pairs of some risks."""
        return RawPairs(*(each[np.ix_(risks, risks)] for each in self))

    def kept(self, amount: float) -> np.ndarray:
        """The share of each pair's departure from the target that this amount leaves."""
        return 1 / (1 + amount / (1 - amount) * self.variance / self.typical_variance)

    def noise_left(self, amount: float) -> float:
        """About the largest eigenvalue of the errors that this amount leaves."""
        variance = np.where(np.isfinite(self.variance), self.variance, 0)
        return float(2 * np.sqrt((self.kept(amount) ** 2 * variance).sum(1).mean()))

    def wronged_by(self, corr: np.ndarray) -> list[int]:
        """The busiest risks, if this matrix is further from their estimates than it need be."""
        precisions = (1 / self.variance).sum(1)
        order = np.argsort(-precisions)
        squares = ((self.corr - corr) ** 2 / self.variance)[np.ix_(order, order)]
        # For the busiest 2, 3 and so on, short of all the risks
        misfits = np.tril(squares, -1).sum(1).cumsum()[1:-1]
        pairs = np.arange(len(order)).cumsum()[1:-1]
        gaps = precisions[order[1:-1]] / precisions[order[2:]]
        # Beside far rarer risks, half a standard error is already too much.
        if (is_apart := (gaps > _GAP) & (misfits > pairs / 4)).any():
            return order[: np.argmax(gaps * is_apart) + 2].tolist()
        scores = (misfits - pairs) / np.sqrt(2 * pairs)
        return order[: scores.argmax() + 2].tolist() if (scores > _CLEAR_MISFIT).any() else []

    def plentiful(self) -> bool:
        """Whether the least eigenvalue is well clear of what noise alone could take from it."""
        off_diagonal = np.where(np.isfinite(self.variance), self.variance, 0)
        # About the largest eigenvalue of a symmetric matrix of independent errors
        noise = 2 * np.sqrt(off_diagonal.sum(1).max())
        return bool(np.linalg.eigvalsh(self.corr).min() > 2 * noise)

    def repaired(self) -> np.ndarray:
        """The estimates themselves if they form a valid matrix, and otherwise one near them."""
        if np.linalg.eigvalsh(self.corr).min() > _LEAST_VALID_EIGENVALUE:
            return self.corr
        return np.asarray(floor_eigenvalues(self.corr, _REPAIRED_EIGENVALUE))

    def _principal_loadings(self, count: int) -> np.ndarray:
        """The leading principal components, less the mean variance of the others: (d, count)."""
        values, vectors = np.linalg.eigh(self.corr)
        sizes = np.maximum(values[-count:] - values[:-count].mean(), 0.01)
        return vectors[:, -count:] * np.sqrt(sizes)

    def factor_fit(self, count: int, steps: int = 25) -> np.ndarray:
        """The nearest matrix with `count` factors, by weighted least squares off the diagonal.

        Each step regresses every risk's correlations on the others' loadings, and goes halfway.
        """
        dim = len(self.corr)
        if count == 0:
            return np.eye(dim)
        weights = 1 / (self.variance + self.typical_variance)
        loadings = self._principal_loadings(count)
        ridge = (count + 1) * np.eye(count)
        for _ in range(steps):
            products = (loadings[:, :, None] * loadings[:, None]).reshape(dim, -1)
            gram = (weights @ products).reshape(dim, count, count) + ridge
            moments = (weights * self.corr) @ loadings
            solved = np.linalg.solve(gram, moments[..., None]).squeeze(-1)
            loadings = (loadings + solved) / 2
            # Every risk keeps some variance of its own.
            communality = (loadings**2).sum(1, keepdims=True)
            loadings /= np.sqrt(np.maximum(communality / (1 - Factors.least_unique), 1))
        return np.where(np.eye(dim, dtype=bool), 1.0, loadings @ loadings.T)

    def blend(self, target: np.ndarray, amount: float) -> np.ndarray:
        """A valid matrix in which a pair of typical variance has moved `amount` toward `target`."""
        if amount == 1:
            return target
        departure = self.kept(amount) * (self.corr - target)
        # Where the target is the identity, an eigenvalue of -1 would leave no variance.
        root = np.linalg.cholesky(target)
        whiten = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(whiten @ departure @ whiten.T)
        most_lost = 1 - _FLOOR
        values = np.where(values < 0, most_lost * np.tanh(values / most_lost), values)
        directions = root @ vectors
        return np.asarray(to_correlation(target + (directions * values) @ directions.T))


def cross_validate(whole: RawPairs, trained: Sequence[RawPairs], amount: float | None) -> Shrinkage:
    """Minimise the normal log loss on held-out rows. `trained[k]` was fitted without fold k.

    The target is always chosen, and the amount too if it is None. A fold's own correlations are
    its jackknife pseudo-values. The loss is linear in them, so it does not matter that they are
    noisy, or not positive definite.
    """
    held_out = [part.corr + FOLDS * (whole.corr - part.corr) for part in trained]

    @cache
    def target(choice: Shrinkage, fold: int) -> np.ndarray:
        return choice.target(trained[fold], rough=True)

    @cache
    def fold_loss(choice: Shrinkage, fold: int) -> float:
        any_amount = choice._replace(amount=1.0)  # All amounts share one cached target.
        corr = trained[fold].blend(target(any_amount, fold), choice.amount)
        return np.linalg.slogdet(corr).logabsdet + (np.linalg.inv(corr) * held_out[fold]).sum()

    def loss(choice: Shrinkage) -> float:
        return sum(fold_loss(choice, fold) for fold in range(len(trained)))

    quiet = [x for x in _AMOUNTS + _FURTHER_AMOUNTS if whole.noise_left(x) < _MOST_NOISE]
    amounts = [x for x in quiet if x in _AMOUNTS] or quiet[:1] or [_FURTHER_AMOUNTS[-1]]
    trial_amount = amount or max(_TRIAL_AMOUNT, amounts[0])
    counts = [count for count in _FACTOR_COUNTS if 2 * count < len(whole.corr)]
    tried: list[Shrinkage] = []
    for count in counts:
        tried.append(Shrinkage(trial_amount, factors=count))
        if min(tried, key=loss) not in tried[-_PATIENCE:]:
            break
    best = min(tried, key=loss)
    sparse = [Shrinkage(trial_amount, evidence=z) for z in _EVIDENCE]
    middling = sparse[len(sparse) // 2]
    slack = 0.01 * len(whole.corr)
    # One fold is enough to see that the risks have no neighbours.
    if fold_loss(middling, 0) < fold_loss(best, 0) + slack:
        best = min([best, *sparse], key=loss)
    if amount is not None:
        return best
    best = min((best._replace(amount=value) for value in amounts), key=loss)
    # One amount and target suit the many. Rare risks say nothing of the busy ones' correlations.
    if busy := whole.wronged_by(whole.blend(best.target(whole, rough=True), best.amount)):
        own, parts = whole.among(busy), [part.among(busy) for part in trained]
        of_busy = Shrinkage(0.0) if own.plentiful() else cross_validate(own, parts, None)
        best = best._replace(busy=tuple(busy), of_busy=of_busy)
    return best
