"""A ledger's rows and claims, as the arrays that its model takes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cbjax.claims.encoding import Defaults, RowEncoder
from cbjax.claims.inputs import NO_INPUTS, Inputs
from cbjax.claims.ledger.delays import Delays
from cbjax.claims.ledger.split import COMPLETE, Split
from cbjax.claims.observations import Observations
from cbjax.claims.source import ClaimList, SingleClaims, Source, part_of
from cbjax.errors import DataError, Finding, listing
from cbjax.laws.severities import Sample
from cbjax.margins.claims import LedgerClaims, Listed, grouped
from cbjax.margins.effects import Conditions
from cbjax.margins.large.margin import MARKS
from cbjax.read.ledger import Ledger, as_source

_OF_CLAIMS = ("limits", "floors")
# A total of small claims is not used if under this share is in, where the period usually has
# several claims and now has not many.
_MOSTLY_IN = 0.6
_SEVERAL = 2
_MANY = 20


def of_periods(inputs: Inputs) -> Inputs:
    """The inputs, less those that are each claim's own."""
    return inputs._replace(limits=None, floors=None)


def _in_rows(vectors: list[np.ndarray], width: int) -> np.ndarray:
    """Vectors as the rows of an array, filled out with zeros."""
    array = np.zeros((len(vectors), width), vectors[0].dtype)
    for row, vector in zip(array, vectors, strict=True):
        row[: len(vector)] = vector
    return array


def _listed(parts: list[SingleClaims], width: int) -> Listed:
    """From the claims of some large parts, whose amounts are excesses."""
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

    listed: ClaimList
    split: Split
    delays: Delays | None = None

    @property
    def complete(self) -> np.ndarray:
        if self.conditions.log_reported is None:
            return super().complete
        lacking = self.split.parts.membership @ (self.conditions.log_reported < np.log(COMPLETE))
        return super().complete & ~lacking

    def exposure_of_claims(self) -> np.ndarray:
        """For each claim, the exposure on which its like were reported."""
        exposure = (self.values >= 0) * self.conditions.exposure
        claims = self.listed.claims
        of_risks = exposure.sum(1)[claims.risks]
        if self.conditions.log_reported is None:
            return of_risks
        of_parts = exposure[list(self.split.parts.owners)] * np.exp(self.conditions.log_reported)
        parts = self.split.parts_of(claims.risks, claims.amounts)
        return np.where(parts >= 0, of_parts.sum(1)[parts], of_risks)

    def _too_thin(self) -> np.ndarray:
        """The totals (small parts, rows) that have too few of their claims to stand for them.

        Where a period has several claims, a few of them sum to a far more variable total.
        """
        parts = self.split.parts
        if self.conditions.log_reported is None:
            return np.zeros((len(parts.small), 1), bool)
        shares = np.exp(self.conditions.log_reported[parts.large :])
        counts = np.array([len(self.listed.by_risk[risk].rows) for risk in parts.of_small])
        usual = (counts / shares.sum(1))[:, None]
        return (shares < _MOSTLY_IN) & (usual > _SEVERAL) & (usual * shares < _MANY)

    @property
    def source(self) -> Source:
        return self.listed

    @property
    def amounts(self) -> list[np.ndarray]:
        return [claims.amounts[~claims.censored] for claims in self.listed.by_risk]

    def singles(self) -> list[np.ndarray | None]:
        claims = self.listed.claims
        order = np.lexsort((claims.amounts.astype(np.float32), claims.risks, claims.rows))
        return list(claims.where(order))[:-1]  # Saved fits know their claims without `next_floors`.

    def take(self, rows: np.ndarray) -> "LedgerObservations":
        own = vars(super().take(rows))
        listed = part_of(self.listed, rows)
        assert isinstance(listed, ClaimList)
        return LedgerObservations(**own, listed=listed, split=self.split)

    @cached_property
    def large(self) -> list[SingleClaims]:
        """Each large part's claims, with their amounts, limits and floors as excesses."""
        found = []
        for risk in self.split.parts.of_large:
            threshold = self.split.thresholds[risk]
            claims = self.listed.by_risk[risk]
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

    @cached_property
    def _ledger_claims(self) -> LedgerClaims:
        parts = self.split.parts
        rows = len(self.claims)
        counts = [np.bincount(claims.rows, minlength=rows) for claims in self.large]
        totals = []
        for risk in parts.of_small:
            claims = self.listed.by_risk[risk]
            # A newer claim may pass the threshold of a risk that had no large ones.
            is_small = (claims.amounts <= self.split.thresholds[risk]) | (
                risk not in parts.of_large
            )
            totals.append(np.bincount(claims.rows, claims.amounts * is_small, rows))
        unobserved = np.isnan(self.values)[list(parts.owners)]
        sizes = np.where(unobserved, np.nan, np.array(counts + totals, float))
        sizes[parts.large :] = np.where(self._too_thin(), np.nan, sizes[parts.large :])
        groups, widths = grouped(sizes[: parts.large])
        lists = tuple(
            _listed([self.large[part] for part in group], width)
            for group, width in zip(groups, widths, strict=True)
        )
        return LedgerClaims(sizes[: parts.large], sizes[parts.large :], lists, groups)

    def arrays(self, width: int | None = None) -> tuple[LedgerClaims, Conditions]:
        """Claims and conditions, filled out with rows in which nothing is observed."""
        totals, conditions = self.totals(width)
        return self._ledger_claims.padded(totals.shape[1]), conditions


@dataclass(frozen=True)
class LedgerEncoder(RowEncoder):
    """The encoder of a fit to a ledger. Limits and floors go with its claims, and not its rows."""

    split: Split = field(kw_only=True)
    has_reports: bool = False

    @classmethod
    def around(
        cls, encoder: RowEncoder, split: Split, inputs: Inputs, has_reports: bool
    ) -> "LedgerEncoder":
        """From the encoder of the rows alone, and all the `inputs` of the fit."""
        of_claims = {name: value for name, value in inputs.given().items() if name in _OF_CLAIMS}
        fields: dict[str, Any] = vars(encoder) | {
            "given": encoder.given | set(of_claims),
            "standing": encoder.standing._replace(**of_claims),
        }
        return cls(**fields, split=split, has_reports=has_reports)

    @property
    def is_complete(self) -> bool:
        return not self.has_reports

    @property
    def unit(self) -> str:
        return "claim"

    @property
    def small_up_to(self) -> np.ndarray:
        return self.split.small_up_to

    @property
    def size_follows_exposure(self) -> bool:
        """The expected total is in proportion to the exposure, without any term for that."""
        return True

    def aligned(self, claims: object, stated: Inputs) -> Source:
        if not isinstance(claims, Ledger | ClaimList):
            raise DataError(
                "This fit is of single claims, so it needs a cb.Ledger here, and not their totals."
            )
        own = self.standing._replace(**stated.given())
        listed = as_source(claims, own.limits, own.floors)
        assert isinstance(listed, ClaimList)
        found = {str(name): name for name in listed.table.columns}
        if absent := [name for name in self.names if str(name) not in found]:
            raise DataError(
                f"The ledger has no claim of {listing(absent)}. Give it the fitted claims too, so "
                "that every risk is in it."
            )
        return part_of(listed, risks=[found[str(name)] for name in self.names])

    def conditions(
        self,
        index: pd.Index,
        stated: Inputs,
        own: Inputs = NO_INPUTS,
        claims: np.ndarray | None = None,
    ) -> Conditions:
        return super().conditions(index, of_periods(stated), of_periods(own), claims)

    def observe(self, claims: Source, stated: Inputs, own: Inputs = NO_INPUTS) -> Observations:
        assert isinstance(claims, ClaimList)
        totals = super().observe(claims.table, stated, own)
        delays = None
        if (reporting := claims.reporting) is not None:
            risks = claims.table.columns.get_indexer(reporting.risks.categories)[
                reporting.risks.codes
            ]
            owners = np.array(self.split.parts.owners)
            is_large = 1 * (np.arange(len(owners)) < self.split.parts.large)
            groups = self.split.parts_of(risks, reporting.amounts)
            delays = Delays(reporting, groups, (is_large, owners))
            shares = reporting.by_period(delays.shares()[0], claims.table.index)
            conditions = totals.conditions._replace(log_reported=np.log(shares))
            totals = replace(totals, conditions=conditions)
        return LedgerObservations(**vars(totals), listed=claims, split=self.split, delays=delays)

    def standing_for(self, columns: pd.Index) -> Inputs:
        """Limits and floors name columns of a ledger, so they hold whatever the covariates are."""
        of_rows = super().standing_for(columns)
        return of_rows._replace(limits=self.standing.limits, floors=self.standing.floors)

    def inputs_for_claims(
        self,
        claims: object,
        index: pd.Index,
        stated: Inputs,
        fitted: Observations | None,
        positions: np.ndarray | None,
    ) -> Inputs:
        """A ledger brings no covariates, so the fitted ones serve, if they reach its periods."""
        if stated.covariates is None and fitted is not None:
            stated = stated._replace(covariates=fitted.inputs.covariates)
        return super().inputs_for_claims(None, index, stated, fitted, positions)

    def future_defaults(
        self, rows: pd.DataFrame, stated: Inputs, fitted: Observations | None
    ) -> Defaults:
        if stated.floors is not None:
            raise DataError(
                "A ledger's claims keep their own floors in a forecast, so floors does not apply. "
                "Leave it out, or use deductible= (--deductible)."
            )
        without_floors = replace(self, given=self.given - {"floors"})
        defaults = RowEncoder.future_defaults(without_floors, rows, stated, fitted)
        if "floors" in self.given:
            message = (
                "Claims are recorded ones, with the ledger's mix of floors, before any indexing."
            )
            defaults.notes.append(Finding("floors", message))
        return defaults
