"""A ledger's claims beside their table of totals, ready to be fitted."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cbjax.claims.ledger.reporting import Reporting


class SingleClaims(NamedTuple):
    """Arrays with an entry for each claim, in order of period."""

    rows: np.ndarray  # Its period's position in the table
    risks: np.ndarray  # Its risk's position
    amounts: np.ndarray
    limits: np.ndarray | None = None  # inf for none
    floors: np.ndarray | None = None  # 0 for none
    reported: np.ndarray | None = None  # In the ticks of `Reporting`
    next_floors: np.ndarray | None = None  # The floors before inflation moved them, if it has

    def where(self, kept: np.ndarray | slice) -> "SingleClaims":
        """Those in a mask, or at some positions."""
        return SingleClaims(*(None if each is None else each[kept] for each in self))  # type: ignore[arg-type]

    @property
    def censored(self) -> np.ndarray:
        """Which are at their limits."""
        return self.amounts >= (np.inf if self.limits is None else self.limits)


@dataclass(frozen=True)
class ClaimList:
    """The positive claims of the observed cells of `table`, which holds their sums."""

    table: pd.DataFrame
    claims: SingleClaims
    reporting: Reporting | None = None

    @cached_property
    def by_risk(self) -> list[SingleClaims]:
        """Each risk's own claims."""
        risks = self.claims.risks
        order = np.argsort(risks.astype(np.int16), kind="stable")  # A radix sort
        ends = np.bincount(risks, minlength=self.table.shape[1]).cumsum()
        return [self.claims.where(own) for own in np.split(order, ends[:-1])]


# What a model is fitted to.
Source: TypeAlias = pd.DataFrame | ClaimList


def table_of(source: Source) -> pd.DataFrame:
    """Its totals by period and risk."""
    return source.table if isinstance(source, ClaimList) else source


def _new_places(kept: np.ndarray, count: int) -> np.ndarray:
    """For each old position, its place among those `kept`, or -1."""
    places = np.full(count, -1)
    places[kept] = np.arange(len(kept))
    return places


def part_of(
    source: Source,
    rows: slice | np.ndarray = slice(None),
    risks: Sequence[Hashable] | pd.Index | None = None,
) -> Source:
    """Some of its periods, by position and in order, and some of its risks, by name."""
    whole = table_of(source)
    columns = np.arange(whole.shape[1]) if risks is None else whole.columns.get_indexer(risks)
    table = whole.iloc[rows] if risks is None else whole.iloc[rows, columns]
    if not isinstance(source, ClaimList):
        return table
    claims = source.claims._replace(
        rows=_new_places(np.arange(len(whole))[rows], len(whole))[source.claims.rows],
        risks=_new_places(columns, whole.shape[1])[source.claims.risks],
    )
    if len(table) < len(whole):  # The unmoved floors are those that follow the whole ledger.
        claims = claims._replace(next_floors=None)
    return ClaimList(
        table, claims.where((claims.rows >= 0) & (claims.risks >= 0)), source.reporting
    )


def known_before(source: Source, row: int) -> Source:
    """The periods before one, with the claims that had been reported by then."""
    earlier = part_of(source, slice(row))
    if not isinstance(earlier, ClaimList) or earlier.reporting is None:
        return earlier
    time = int(earlier.reporting.moments.loc[[table_of(source).index[row]]].min()) - 1
    claims = earlier.claims.where(np.less_equal(earlier.claims.reported, time))  # type: ignore[arg-type]
    table = earlier.table
    sums = np.bincount(claims.rows * table.shape[1] + claims.risks, claims.amounts, table.size)
    table = table.where(table.isna(), sums.reshape(table.shape))
    return ClaimList(table, claims, earlier.reporting.known_at(time))
