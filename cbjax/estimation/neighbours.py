"""A correlation matrix with a sparse inverse: each risk depends directly on a few neighbours."""

import numpy as np


def neighbourhood_fit(corr: np.ndarray, variance: np.ndarray, evidence: float) -> np.ndarray:
    return corr
