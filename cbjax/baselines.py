"""The two methods that the paper compares itself with."""

from cbjax.analysis.spearman import SpearmanBounds, spearman_bounds
from cbjax.analysis.zero_mixed import ZeroMixed, zero_mixed

__all__ = ["SpearmanBounds", "ZeroMixed", "spearman_bounds", "zero_mixed"]
