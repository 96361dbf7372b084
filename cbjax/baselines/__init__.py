"""The two methods that the paper compares itself with."""

from cbjax.baselines.mixture import ZeroMixed, zero_mixed
from cbjax.baselines.spearman import SpearmanBounds, spearman_bounds

__all__ = ["SpearmanBounds", "ZeroMixed", "spearman_bounds", "zero_mixed"]
