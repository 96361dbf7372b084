"""`ClaimList`: a ledger's claims beside their table of totals, ready to be fitted."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cbjax.claims.by_risk import amounts_by_risk
from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.encoding import RowEncoder
from cbjax.claims.inputs import Inputs
from cbjax.claims.ledger.delays import Delays
from cbjax.claims.ledger.encoder import LedgerEncoder, of_periods
from cbjax.claims.ledger.observations import LedgerObservations
from cbjax.claims.ledger.reporting import COMPLETE, Reporting
from cbjax.claims.ledger.split import split_notes, split_of
from cbjax.claims.observations import Observations
from cbjax.claims.singles import SingleClaims
from cbjax.claims.source import Source, Thresholds
from cbjax.claims.tables import check_fittable
from cbjax.errors import Finding
from cbjax.laws.copulas import IndependenceCopula
from cbjax.margins.effects import Conditions
from cbjax.model.collective import Collective

if TYPE_CHECKING:
    from cbjax.specification.record import Specification


def _new_places(kept: np.ndarray, count: int) -> np.ndarray:
    """For each old position, its place among those `kept`, or -1."""
    places = np.full(count, -1)
    places[kept] = np.arange(len(kept))
    return places


@dataclass(frozen=True)
class ClaimList(Source):
    """The positive claims of the observed cells of `table`, which holds their sums."""

    claims: SingleClaims
    reporting: Reporting | None = None
    ledger: Any = None

    @cached_property
    def by_risk(self) -> list[SingleClaims]:
        """Each risk's own claims."""
        return self.claims.by_risk(self.table.shape[1])

    @property
    def has_reports(self) -> bool:
        return self.reporting is not None

    def part(
        self,
        rows: slice | np.ndarray = slice(None),
        risks: Sequence[Hashable] | pd.Index | None = None,
    ) -> "ClaimList":
        whole = self.table
        part = Source(whole, whole_rows=self.whole_rows).part(rows, risks)
        table = part.table
        columns = whole.columns.get_indexer(table.columns)
        claims = self.claims._replace(
            rows=_new_places(np.arange(len(whole))[rows], len(whole))[self.claims.rows],
            risks=_new_places(columns, whole.shape[1])[self.claims.risks],
        )
        if len(table) < len(whole):  # The unmoved floors are those that follow the whole ledger.
            claims = claims._replace(next_floors=None)
        kept = claims.where((claims.rows >= 0) & (claims.risks >= 0))
        return replace(self, table=table, claims=kept, whole_rows=part.whole_rows)

    def known_before(self, row: int) -> "ClaimList":
        earlier = self.part(slice(row))
        if self.reporting is None:
            return earlier
        time = int(self.reporting.moments.loc[[self.table.index[row]]].min()) - 1
        claims = earlier.claims.where(np.less_equal(earlier.claims.reported, time))  # type: ignore[arg-type]
        table = earlier.table
        sums = np.bincount(claims.rows * table.shape[1] + claims.risks, claims.amounts, table.size)
        table = table.where(table.isna(), sums.reshape(table.shape))
        reporting = self.reporting.known_at(time)
        return ClaimList(table, claims, reporting, whole_rows=earlier.whole_rows)

    def complete_periods(self) -> np.ndarray:
        if self.reporting is None:
            return super().complete_periods()
        shares, _ = Delays.pooled(self.reporting).shares()
        return self.reporting.by_period(shares, self.table.index)[0] >= COMPLETE

    def amounts(self) -> list[np.ndarray]:
        return [claims.amounts for claims in self.by_risk]

    def thresholds(self, large_from: Any) -> tuple[Thresholds, int]:
        stated = amounts_by_risk("large_from", large_from, self.table.columns)
        return stated, split_of(self, stated).parts.dim

    def encoder(
        self, specification: "Specification", inputs: Inputs, calendar: Calendar
    ) -> tuple[RowEncoder, list[Finding]]:
        of_rows, _ = super().encoder(specification, of_periods(inputs), calendar)
        check_fittable(self.table)
        split = split_of(self, specification.large_from)
        encoder = LedgerEncoder.around(of_rows, split, inputs, self.has_reports)
        return encoder, list(split_notes(self, split))

    def blank_model(self, encoder: RowEncoder, data: Observations) -> Collective:
        assert isinstance(data, LedgerObservations)
        split = data.split
        design = data.conditions.occurrence
        has_exposure = data.conditions.log_exposure is not None or self.has_reports
        usual = Conditions(
            occurrence=None if design is None else design.mean(1, keepdims=True),
            log_exposure=np.log(encoder.exposure.usual)[:, None] if has_exposure else None,
        )
        # A checkpoint knows its model by these arrays, in this order.
        return Collective.unchecked(
            effects=encoder.blank_effects(split.parts.owners.tolist()),
            dispersion=np.zeros(len(split.with_large)),
            threshold=split.thresholds[list(split.with_large)],
            severity=None,
            usual=usual,
            own_floors=data.marks("floors"),
            next_floors=data.marks("next_floors"),
            shock=None,
            copula=IndependenceCopula(),
            parts=split.parts,
            names=split.parts.names(encoder.names),
        )
