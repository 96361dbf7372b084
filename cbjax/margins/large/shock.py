"""The shock that risks share: whether one period brings many further claims in several of them.

Given a cell's largest claim, its further claims have a known mean. The shock is the regression of
the products of two risks' surprises on what a shock of 1 would make them.
"""

from typing import NamedTuple

from cbjax.margins.large.counts import further_rate, further_variance
from cbjax.numerics.pytree import Array, namespace

# A fit has a shock if its estimate is this many standard errors above 0.
_CLEAR = 2.0
_MOST = 20.0


class ShockMoments(NamedTuple):
    """Sums over the pairs of risks, for each row."""

    products: Array
    expected: Array  # Under a shock of 1

    @property
    def estimate(self) -> Array:
        return (self.products.sum() / (self.expected.sum() + 1e-30)).clip(0.0, _MOST)

    @property
    def is_clear(self) -> bool:
        """Whether there is a shock. Without one, `products` have the variance 2 `expected`."""
        error = max(2 * float(self.expected.sum()), 0.0) ** 0.5  # Rounding may leave it below 0.
        return bool(self.products.sum() > _CLEAR * error > 1e-3)

    @property
    def influence(self) -> Array:
        """Each row's influence on the estimate, with the margins taken as known."""
        return (self.products - self.estimate * self.expected) / self.expected.sum()


def shock_moments(counts: Array, mean: Array, beyond: Array, dispersion: Array) -> ShockMoments:
    """The moments, from each count, its mean, and the mean number beyond its largest claim."""
    xp = namespace((counts, mean, beyond, dispersion))
    further = further_rate(beyond, dispersion) * (mean - beyond)
    variance = further_variance(dispersion)
    # Each surprise is weighted by its loading on the shock, over its own variance.
    weights = xp.sqrt(variance) / (1 + further * variance)
    surprises = xp.where(counts > 0, weights * (counts - 1 - further), 0.0)
    loadings = weights * further * xp.sqrt(variance)

    def over_pairs(values: Array) -> Array:
        return values.sum(0) ** 2 - (values**2).sum(0)

    return ShockMoments(over_pairs(surprises), over_pairs(loadings))
