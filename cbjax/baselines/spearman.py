"""How far Spearman's correlation can move when ties, mostly zeros, are broken."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cbjax.data.tables import as_table
from cbjax.errors import DataError
from cbjax.estimation.specification import check_size
from cbjax.runtime.display import Summarised, Summary


@dataclass(frozen=True, repr=False)
class SpearmanBounds(Summarised):
    """Matrices on the correlation scale, 2 sin(pi rho / 6); the `rank_` ones are Spearman's rho."""

    lower: pd.DataFrame
    upper: pd.DataFrame
    midrank: pd.DataFrame
    rank_lower: pd.DataFrame
    rank_upper: pd.DataFrame
    rank_midrank: pd.DataFrame

    def summary(self) -> Summary:
        i, j = np.triu_indices(len(self.lower), 1)
        pairs = pd.MultiIndex.from_arrays([self.lower.index[i], self.lower.index[j]])
        table = pd.DataFrame(
            {name: getattr(self, name).to_numpy()[i, j] for name in ("lower", "midrank", "upper")},
            pairs,
        )
        return Summary.of(
            "Spearman bounds",
            [
                (
                    "On the correlation scale" + ", the first 20 pairs" * (len(table) > 20),
                    table.head(20),
                )
            ],
        )


def _greatest(first: np.ndarray, second: np.ndarray) -> float:
    """Break each variable's ties in the other's order, and joint ties alike. Ranks are dense."""
    count = len(first)
    by_first = np.argsort(first * count + second, kind="stable")
    # Among ties of the second variable, a stable sort keeps the order just found.
    ranks = np.argsort(second[by_first].astype(np.min_scalar_type(count)), kind="stable")
    gaps = (ranks - np.arange(count)).astype(float)
    return float(1 - 6 * (gaps @ gaps) / (count * (count * count - 1.0)))


def _dense(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _mid_ranks(dense: np.ndarray) -> np.ndarray:
    counts = np.bincount(dense)
    return (np.cumsum(counts) - counts / 2)[dense] - len(dense) / 2


def spearman_bounds(claims: Any) -> SpearmanBounds:
    """The least and greatest rank correlation over all ways of breaking ties, and the mid-rank one.

    A pair uses the rows in which both risks are observed, and costs O(N log N).
    """
    table = as_table(claims)
    check_size(*table.shape)
    values = table.to_numpy().T
    names = table.columns
    seen = ~np.isnan(values)
    dense = [_dense(column) for column in values]
    bounds = np.ones((3, len(names), len(names)))
    for i, j in combinations(range(len(names)), 2):
        both = seen[i] & seen[j]
        x, y = (
            (dense[i], dense[j])
            if both.all()
            else (_dense(values[i, both]), _dense(values[j, both]))
        )
        if not len(x) or not x.any() or not y.any():
            raise DataError(
                f"{names[i]!r} or {names[j]!r} never varies while both are observed. Leave it out."
            )
        a = _mid_ranks(x)
        b = _mid_ranks(y)
        figures = -_greatest(x, y.max() - y), _greatest(x, y), a @ b / np.sqrt((a @ a) * (b @ b))
        bounds[:, i, j] = bounds[:, j, i] = figures
    mapped = np.where(np.abs(bounds) == 1, bounds, 2 * np.sin(np.pi * bounds / 6))
    return SpearmanBounds(*(pd.DataFrame(matrix, names, names) for matrix in (*mapped, *bounds)))
