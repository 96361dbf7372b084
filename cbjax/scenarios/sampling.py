"""`Sampling`: the weights of some scenarios, and the means, quantiles and errors that follow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_LEAST_A_STRATUM = 4


@dataclass(frozen=True)
class Sampling:
    """How a set's scenarios were sampled.

    Attributes:
        masses: in proportion to their probabilities.
        clusters: ways of labelling them, (ways, scenarios). Those that share a label are not
            independent, as with one bootstrap replica's, or one year of a joined set.
        strata: their labels, if each stratum had a fixed share of the scenarios.
    """

    masses: np.ndarray
    clusters: np.ndarray
    strata: np.ndarray | None = None

    @classmethod
    def independent(cls, masses: np.ndarray) -> "Sampling":
        return cls(masses, np.empty((0, len(masses)), int))

    def __len__(self) -> int:
        return len(self.masses)

    @cached_property
    def weights(self) -> np.ndarray:
        """The scenarios' probabilities."""
        return self.masses / self.masses.sum()

    @cached_property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.masses) > 1e-9 * self.masses.max())

    def take(self, places: np.ndarray | slice) -> "Sampling":
        strata = None if self.strata is None else self.strata[places]
        return Sampling(self.masses[places], self.clusters[:, places], strata)

    def mean(self, values: np.ndarray) -> float:
        return float(self.weights @ values if self.is_weighted else values.mean())

    def std(self, values: np.ndarray) -> float:
        return math.sqrt(self.mean((values - self.mean(values)) ** 2) * len(self) / (len(self) - 1))

    def error(self, values: np.ndarray) -> float:
        """The Monte Carlo error of the mean of a value for each scenario."""
        parts = self.weights * (values - self.mean(values))
        spent = 1  # Degrees of freedom
        if self.strata is not None and len(self) >= _LEAST_A_STRATUM * (self.strata.max() + 1):
            sizes = np.bincount(self.strata)
            parts -= (np.bincount(self.strata, parts) / sizes.clip(1))[self.strata]
            spent = len(sizes)
        apart = parts @ parts * len(self) / (len(self) - spent)
        variances = []
        for labels in self.clusters:
            sums = np.bincount(labels, parts)
            variances.append(sums @ sums * len(sums) / max(len(sums) - 1, 1))
        # Each way of clustering counts the scenarios' own variances, which belong there once.
        return math.sqrt(max([apart + sum(each - apart for each in variances), *variances]))

    def quantiles(self, values: np.ndarray, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """For each level, the least value whose distribution function reaches it."""
        levels = np.asarray(levels)
        if not self.is_weighted:
            ranks = np.ceil(levels * len(values) - 1e-9).astype(int).clip(1, len(values)) - 1
            return np.partition(values, ranks)[ranks]
        falling = np.argsort(-values)
        beyond = np.cumsum(self.weights[falling])[:-1]
        return values[falling[np.searchsorted(beyond, (1 - levels) * (1 + 1e-9), side="right")]]

    def quantile(self, values: np.ndarray, level: float) -> float:
        return float(self.quantiles(values, [level])[0])

    def tail_weights(
        self, values: np.ndarray, level: float, var: float | None = None
    ) -> np.ndarray:
        """Weights that average the worst 1 - level of the scenarios. Ties at the VaR share."""
        var = self.quantile(values, level) if var is None else var
        beyond = self.weights * (values > var)
        tied = self.weights * (values == var)
        return (beyond + tied * (1 - level - beyond.sum()) / max(tied.sum(), 1e-300)) / (1 - level)

    def worth(self, values: np.ndarray, worst: int) -> float:
        """How many equally likely scenarios would reach as far, to judge by the `worst` ones."""
        if not self.is_weighted or len(self) <= worst:
            return len(self)
        chance = self.weights[np.argpartition(-values, worst)[:worst]].sum()
        return max(len(self), worst / max(chance, 1e-12))
