"""A correlation matrix with a sparse inverse: each risk depends directly on a few neighbours.

The risks are placed one at a time. Each is a regression on a few of those before it, chosen so as
to reproduce its raw correlations with all of them. So a noisy pair is set right by the others, and
the result is a valid matrix whatever the raw one is. Several orders of placing are averaged.
"""

import numpy as np

_CANDIDATES = 24
_MOST_PARENTS = 8
# A risk keeps at least this share of the variance that its closest neighbour leaves unexplained.
_LEAST_UNEXPLAINED = 0.3
_VARIANCE_FLOOR = 1e-4  # So that no one pair takes all the weight


def _order(closeness: np.ndarray, first: int) -> list[int]:
    """Each next risk is the one closest to any that is placed, as in Prim's spanning tree."""
    order = [first]
    nearest = closeness[first].copy()
    for _ in range(len(closeness) - 1):
        nearest[order] = -np.inf
        order.append(int(nearest.argmax()))
        nearest = np.maximum(nearest, closeness[order[-1]])
    return order


def _parents(gram: np.ndarray, moments: np.ndarray, evidence: float) -> list[int]:
    """Forward selection, for as long as the best column's z-score passes `evidence`.

    `gram` is X'WX and `moments` is X'Wy, for the candidates' columns X.
    """
    chosen = list[int]()
    least = 1e-6 * gram.diagonal() + 1e-12
    while len(chosen) < _MOST_PARENTS:
        gains = moments**2 / np.maximum(gram.diagonal(), least)
        best = int(gains.argmax())
        if gains[best] < evidence**2:
            break
        chosen.append(best)
        # Sweep the chosen column out of the others.
        slopes = gram[best] / gram[best, best]
        gram = gram - slopes[:, None] * gram[best][None]
        moments = moments - slopes * moments[best]
    return chosen


def _in_order(
    corr: np.ndarray, weights: np.ndarray, closeness: np.ndarray, evidence: float
) -> np.ndarray:
    """The matrix from regressing each risk on a few before it. All the arrays are (d, d)."""
    fitted = np.eye(len(corr))
    for risk in range(1, len(corr)):
        candidates = np.argsort(-closeness[risk, :risk])[:_CANDIDATES]
        columns = fitted[candidates, :risk]
        weighted = columns * weights[None, risk, :risk]
        gram = weighted @ columns.T
        moments = weighted @ corr[risk, :risk]
        if parents := _parents(gram, moments, evidence):
            slopes = np.linalg.solve(gram[parents][:, parents], moments[parents])
            row = slopes @ columns[parents]
            # Noise must not make a risk much more predictable than its best neighbour makes it.
            left_by_closest = 1 - closeness[risk].max() ** 2
            most_explained = 1 - _LEAST_UNEXPLAINED * min(left_by_closest, 1)
            explained = row[candidates[parents]] @ slopes
            row = row * np.minimum(most_explained / explained, 1) ** 0.5
            fitted[risk, :risk] = row
            fitted[:risk, risk] = row
    return fitted


def neighbourhood_fit(
    corr: np.ndarray, variance: np.ndarray, evidence: float, orders: int
) -> np.ndarray:
    """A valid matrix near the raw correlations, in which each risk has a few neighbours.

    Args:
        corr: (d, d), the raw correlations.
        variance: (d, d), that of each raw correlation, and infinite on the diagonal.
        evidence: the z-score that a neighbour must pass.
        orders: how many orders of placing the risks to average.
    """
    weights = 1 / (variance + _VARIANCE_FLOOR)
    closeness = np.abs(corr) - 2 * np.sqrt(variance)  # A lower confidence limit
    total = np.zeros_like(corr)
    covered = np.zeros(len(corr))
    for _ in range(orders):
        # Each order starts where the data are good, and far from the earlier starts.
        first = int(np.argmax(weights.sum(1) * (1 - covered) ** 4))
        covered = np.maximum(covered, np.abs(corr[first]))
        order = _order(closeness, first)
        places = np.ix_(order, order)
        total[places] += _in_order(corr[places], weights[places], closeness[places], evidence)
    return total / orders
