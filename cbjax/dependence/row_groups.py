"""Sandwich variances when rows are not independent."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import padded


class RowGroups(NamedTuple):
    """Groups of rows whose influences may be correlated. By default each row is its own group.

    A variance is the sum, over the groups, of each one's weight times the square of its rows'
    summed influence. Clusters are disjoint groups. Newey and West's are overlapping ones.
    """

    order: Array = np.zeros(0, int)  # The rows, so arranged that every group is a stretch of them
    starts: Array = np.zeros(0, int)
    stops: Array = np.zeros(0, int)
    weights: Array = np.zeros(0)

    def bucketed(self, width: int) -> "RowGroups":
        """Add empty groups, so that tables which are padded to one width share compiled code."""
        if not len(self.order):
            return self
        size = 2 * width * -(-max(map(len, self)) // (2 * width))  # Groups may outnumber rows.
        return RowGroups(*(padded(part, size, 0) for part in self))

    def sums(self, influence: Array, xp: ModuleType = np) -> Array:
        """Sum the rows' influence (parameters, rows) into the groups' (parameters, groups)."""
        if not len(self.order):
            return influence
        running = xp.pad(influence[:, self.order].cumsum(1), ((0, 0), (1, 0)))
        return running[:, self.stops] - running[:, self.starts]

    def variances(self, influence: Array, xp: ModuleType = np) -> Array:
        """Each parameter's variance."""
        squares = self.sums(influence, xp) ** 2
        if not len(self.order):
            return squares.sum(1)
        # Weights of both signs could, by chance, leave next to nothing.
        least = (influence**2).sum(1) * (self.weights.min() < 0) / 2
        return xp.maximum(squares @ self.weights, least)

    def covariance(self, influence: Array) -> Array:
        """The parameters' covariance matrix."""
        sums = self.sums(influence)
        weighted = sums * self.weights[None] if len(self.order) else sums
        return weighted @ sums.T
