"""How a fit to a ledger codes any rows and claims."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cbjax.claims.encoding import Defaults, RowEncoder
from cbjax.claims.inputs import NO_INPUTS, Inputs
from cbjax.claims.ledger.delays import Delays
from cbjax.claims.ledger.observations import LedgerObservations
from cbjax.claims.ledger.split import Split
from cbjax.claims.observations import Observations
from cbjax.errors import DataError, Finding
from cbjax.margins.effects import Conditions

_OF_CLAIMS = ("limits", "floors")


def of_periods(inputs: Inputs) -> Inputs:
    """The inputs, less those that are each claim's own."""
    return inputs._replace(limits=None, floors=None)


@dataclass(frozen=True)
class LedgerEncoder(RowEncoder):
    """The encoder of a fit to a ledger. Limits and floors go with its claims, and not its rows."""

    split: Split = field(kw_only=True)
    has_reports: bool = False

    @classmethod
    def around(
        cls, encoder: RowEncoder, split: Split, inputs: Inputs, has_reports: bool
    ) -> "LedgerEncoder":
        """Extend the encoder of the rows alone with all the `inputs` of the fit."""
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

    @property
    def large_from(self) -> np.ndarray:
        return self.split.thresholds

    def conditions(
        self,
        index: pd.Index,
        stated: Inputs,
        own: Inputs = NO_INPUTS,
        claims: np.ndarray | None = None,
    ) -> Conditions:
        return super().conditions(index, of_periods(stated), of_periods(own), claims)

    def observe(self, source: Any, stated: Inputs, own: Inputs = NO_INPUTS) -> Observations:
        data = LedgerObservations(**vars(super().observe(source, stated, own)), split=self.split)
        if (reporting := source.reporting) is None:
            return data
        table = source.table
        risks = table.columns.get_indexer(reporting.risks.categories)[reporting.risks.codes]
        owners = self.split.parts.owners
        is_large = 1 * (np.arange(len(owners)) < len(self.split.with_large))
        columns = self.split.columns_of(risks, reporting.amounts)
        delays = Delays(reporting, columns, (is_large, owners))
        log_reported = np.log(reporting.by_period(delays.shares()[0], table.index))
        conditions = data.conditions._replace(log_reported=log_reported)
        return replace(data, conditions=conditions, delays=delays)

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
                "Leave it out, or use deductible=."
            )
        without_floors = replace(self, given=self.given - {"floors"})
        defaults = RowEncoder.future_defaults(without_floors, rows, stated, fitted)
        if "floors" in self.given:
            message = (
                "Claims are recorded ones, with the ledger's mix of floors, before any indexing."
            )
            defaults.notes.append(Finding("floors", message))
        return defaults
