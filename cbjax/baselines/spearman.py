"""How far Spearman's correlation can move when ties, mostly zeros, are broken."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cbjax.claims.tables import as_table
from cbjax.errors import DataError
from cbjax.runtime.display import Summarised, Summary
from cbjax.specification.checking import check_size


@dataclass(frozen=True, repr=False)
class SpearmanBounds(Summarised):
    """The range of each pair's rank correlation, as matrices of risks by risks.

    Attributes:
        lower: The least value on the correlation scale, which is 2 sin(pi rho / 6) for
            Spearman's rho.
        upper: The greatest value on that scale.
        midrank: The value on that scale when ties share their mean rank.
        rank_lower: The least value of Spearman's rho itself.
        rank_upper: Its greatest value.
        rank_midrank: Its value when ties share their mean rank.
    """

    lower: pd.DataFrame
    upper: pd.DataFrame
    midrank: pd.DataFrame
    rank_lower: pd.DataFrame
    rank_upper: pd.DataFrame
    rank_midrank: pd.DataFrame

    def summary(self) -> Summary:
        """Summarise the first 20 pairs, on the correlation scale.

        Returns:
            A summary that prints as text, and shows as HTML in a notebook.
        """
        i, j = np.triu_indices(len(self.lower), 1)
        pairs = pd.MultiIndex.from_arrays([self.lower.index[i], self.lower.index[j]])
        table = pd.DataFrame(
            {name: getattr(self, name).to_numpy()[i, j] for name in ("lower", "midrank", "upper")},
            pairs,
        )
        caption = "On the correlation scale" + (", the first 20 pairs" if len(table) > 20 else "")
        return Summary.of("Spearman bounds", [(caption, table.head(20))])


def _greatest(first: np.ndarray, second: np.ndarray) -> float:
    """Break each variable's ties in the other's order, and joint ties alike. Ranks are dense."""
    count = len(first)
    by_first = np.argsort(first * count + second, kind="stable")
    # Among ties of the second variable, a stable sort keeps the order just found.
    ranks = np.argsort(second[by_first].astype(np.min_scalar_type(count)), kind="stable")
    gaps = (ranks - np.arange(count)).astype(float)
    return float(1 - 6 * (gaps @ gaps) / (count * (count * count - 1.0)))


def _dense(values: np.ndarray) -> np.ndarray:
    """Ranks from 0 up without gaps, in which ties are equal."""
    return np.unique(values, return_inverse=True)[1]


def _mid_ranks(dense: np.ndarray) -> np.ndarray:
    """Centred ranks, in which ties share their mean."""
    counts = np.bincount(dense)
    return (np.cumsum(counts) - counts / 2)[dense] - len(dense) / 2


class _PairBounds(NamedTuple):
    lower: float
    upper: float
    midrank: float


def _pair_bounds(x: np.ndarray, y: np.ndarray) -> _PairBounds:
    """The least and greatest correlation of two variables, from their dense ranks."""
    a = _mid_ranks(x)
    b = _mid_ranks(y)
    midrank = a @ b / np.sqrt((a @ a) * (b @ b))
    return _PairBounds(lower=-_greatest(x, y.max() - y), upper=_greatest(x, y), midrank=midrank)


def _on_correlation_scale(rho: pd.DataFrame) -> pd.DataFrame:
    """The correlation of the normal pair that has this Spearman's rho. 1 stays exactly 1."""
    return rho.where(rho.abs() == 1, 2 * np.sin(np.pi * rho / 6))


def spearman_bounds(claims: pd.DataFrame | ArrayLike) -> SpearmanBounds:
    """Find the least and greatest rank correlation over all ways of breaking ties.

    Zeros are ties, so on sparse claims these bounds are far apart.

    Args:
        claims: A table with one row per period and one column per risk, in which 0 is no
            claim and NaN is unknown. A pair uses the rows in which both risks are known.

    Returns:
        The bounds and the mid-rank correlation of each pair.

    Examples:
        >>> import cbjax as cb
        >>> import pandas as pd
        >>> claims = pd.DataFrame({"Fire": [0, 0, 0, 5], "Theft": [0, 0, 0, 2]})
        >>> bounds = cb.baselines.spearman_bounds(claims)
        >>> round(float(bounds.rank_lower.loc["Fire", "Theft"]), 3)
        0.2
    """
    table = as_table(claims)
    check_size(*table.shape)
    values = table.to_numpy().T
    names = table.columns
    seen = ~np.isnan(values)
    dense = [_dense(column) for column in values]
    bounds = np.ones((len(_PairBounds._fields), len(names), len(names)))
    for i, j in combinations(range(len(names)), 2):
        both = seen[i] & seen[j]
        x = dense[i] if both.all() else _dense(values[i, both])
        y = dense[j] if both.all() else _dense(values[j, both])
        if not x.any() or not y.any():
            raise DataError(
                f"{names[i]!r} or {names[j]!r} never varies while both are observed. Leave it out."
            )
        bounds[:, i, j] = bounds[:, j, i] = _pair_bounds(x, y)
    lower, upper, midrank = (pd.DataFrame(matrix, names, names) for matrix in bounds)
    return SpearmanBounds(
        lower=_on_correlation_scale(lower),
        upper=_on_correlation_scale(upper),
        midrank=_on_correlation_scale(midrank),
        rank_lower=lower,
        rank_upper=upper,
        rank_midrank=midrank,
    )
