"""A ledger's claims, as the arrays that its margins take."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cbjax.claims.ledger.reporting import COMPLETE
from cbjax.claims.ledger.split import Split
from cbjax.claims.observations import Observations
from cbjax.claims.singles import SingleClaims
from cbjax.laws.severities import Sample
from cbjax.margins.claims import MARKS, Listed, MarginClaims, ModelClaims, grouped
from cbjax.margins.parts import Parts

if TYPE_CHECKING:
    from cbjax.claims.ledger.source import ClaimList

# A total of small claims is not used if under this share is in, where the period usually has
# several claims and now has not many.
_MOSTLY_IN = 0.6
_SEVERAL = 2
_MANY = 20


def _in_rows(vectors: list[np.ndarray], width: int) -> np.ndarray:
    """Vectors as the rows of an array, filled out with zeros."""
    array = np.zeros((len(vectors), width), vectors[0].dtype)
    for row, vector in zip(array, vectors, strict=True):
        row[: len(vector)] = vector
    return array


def _listed(parts: list[SingleClaims], width: int) -> Listed:
    """The list of some columns' large claims, whose amounts are excesses."""
    censored = floor = None
    if parts[0].limits is not None:
        censored = _in_rows([claims.censored for claims in parts], width)
    if parts[0].floors is not None:
        floor = _in_rows([np.asarray(claims.floors) for claims in parts], width)
    rows = [claims.rows.astype(np.int32) for claims in parts]
    ranks = [np.arange(len(own), dtype=float) - np.searchsorted(own, own) for own in rows]
    sample = Sample(_in_rows([claims.amounts for claims in parts], width), censored, floor)
    return Listed(sample, _in_rows(rows, width), _in_rows(ranks, width))


@dataclass(frozen=True, kw_only=True)
class LedgerObservations(Observations):
    """A ledger's claims. `claims` and `values` hold their totals."""

    source: "ClaimList"
    split: Split

    @property
    def parts(self) -> Parts:
        return self.split.parts

    @property
    def singles(self) -> SingleClaims:
        return self.source.claims

    @property
    def columns(self) -> np.ndarray:
        return self.split.columns_of(self.singles.risks, self.singles.amounts)

    @property
    def complete(self) -> np.ndarray:
        if self.conditions.log_reported is None:
            return super().complete
        lacking = self.parts.membership @ (self.conditions.log_reported < np.log(COMPLETE))
        return super().complete & ~lacking

    def activity(self) -> tuple[np.ndarray, float]:
        dim, rows = self.values.shape
        cells = self.singles.risks * rows + self.singles.rows
        return np.bincount(cells, minlength=dim * rows).reshape(dim, rows), 1.0

    def distinguishing(self) -> list[np.ndarray | None]:
        claims = self.singles
        order = np.lexsort((claims.amounts.astype(np.float32), claims.risks, claims.rows))
        return list(claims.where(order))[:6]  # Saved fits know their claims by these fields alone.

    @cached_property
    def large(self) -> list[SingleClaims]:
        """Each large part's claims, with their amounts, limits and floors as excesses."""
        found = []
        for risk in self.split.with_large:
            threshold = self.split.thresholds[risk]
            claims = self.source.by_risk[risk]
            claims = claims.where(claims.amounts > threshold)._replace(reported=None)
            excesses = {
                name: np.maximum(getattr(claims, name) - threshold, 0.0)
                for name in ("amounts", "limits", "floors", "next_floors")
                if getattr(claims, name) is not None
            }
            found.append(claims._replace(**excesses))
        if not any(claims.floors is not None and claims.floors.any() for claims in found):
            found = [claims._replace(floors=None, next_floors=None) for claims in found]
        return found

    def marks(self, option: str) -> np.ndarray | None:
        """The "limits", "floors" or "next_floors" of an even spread of each large part's claims."""
        if not self.large or getattr(self.large[0], option) is None:
            return None
        found = []
        for claims in self.large:
            keys = [each for each in (claims.limits, claims.floors) if each is not None]
            places = (np.arange(MARKS) + 0.5) * len(claims.rows) // MARKS
            found.append(getattr(claims, option)[np.lexsort(keys)[places.astype(int)]])
        return np.array(found)

    def _masked(self, values: list[np.ndarray], risks: tuple[int, ...]) -> np.ndarray:
        return np.where(np.isnan(self.values)[list(risks)], np.nan, values)

    def _large_claims(self) -> MarginClaims:
        counts = [np.bincount(claims.rows, minlength=len(self.claims)) for claims in self.large]
        values = self._masked(counts, self.split.with_large)
        groups, widths = grouped(values, self.source.whole_rows)
        lists = tuple(
            _listed([self.large[column] for column in group], width)
            for group, width in zip(groups, widths, strict=True)
        )
        return MarginClaims(values, lists, groups, self.marks("limits"))

    def _small_totals(self) -> MarginClaims:
        risks = self.split.with_small
        totals = []
        for risk in risks:
            claims = self.source.by_risk[risk]
            is_small = claims.amounts <= self.split.thresholds[risk]
            # A newer claim may pass the threshold of a risk that had no large ones.
            is_small |= risk not in self.split.with_large
            totals.append(np.bincount(claims.rows, claims.amounts * is_small, len(self.claims)))
        values = self._masked(totals, risks)
        if self.conditions.log_reported is not None:
            # Where a period has several claims, a few of them sum to a far more variable total.
            shares = np.exp(self.conditions.log_reported[-len(risks) :])
            counts = np.array([len(self.source.by_risk[risk].rows) for risk in risks])
            usual = (counts / shares.sum(1))[:, None]
            values[(shares < _MOSTLY_IN) & (usual > _SEVERAL) & (usual * shares < _MANY)] = np.nan
        return MarginClaims(values)

    @cached_property
    def by_margin(self) -> ModelClaims:
        large = [self._large_claims()] if self.split.with_large else []
        small = [self._small_totals()] if self.split.with_small else []
        return (*large, *small)
