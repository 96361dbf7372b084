"""A check's outcome, and the p-values that several checks share."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cbjax.errors import Finding

# A check with a p-value below ALARM is a finding; below CLEAR, the fit's summary mentions it.
ALARM = 1e-3
CLEAR = 1e-5


class Check(NamedTuple):
    """A p-value, and what to tell the user if it is small."""

    p_value: float
    finding: Finding

    @property
    def name(self) -> str:
        """The check's label in `Diagnostics.checks`."""
        return self.finding.kind


def smallest(p_values: np.ndarray) -> float:
    """One p-value for the smallest of many (Bonferroni)."""
    return float(min(np.min(p_values, initial=1.0) * len(p_values), 1.0)) if len(p_values) else 1.0


def two_sided(z: np.ndarray) -> np.ndarray:
    """The p-values of standard normal statistics."""
    return 2 * special.ndtr(-np.abs(z))
