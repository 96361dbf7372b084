"""`Source`: checked claims that a model can be fitted to. This is the door that they come in by."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from cbjax.claims.calendar.hours import events_in_words
from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.encoding import RowEncoder
from cbjax.claims.inputs import Inputs
from cbjax.claims.observations import Observations
from cbjax.claims.tables import EVENTS, aligned, as_table
from cbjax.errors import DataError, Finding, listing
from cbjax.hints import Claims
from cbjax.laws.copulas import IndependenceCopula
from cbjax.model.base import ClaimsModel
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.compound_poisson import CompoundPoisson

if TYPE_CHECKING:
    from cbjax.specification.record import Specification

Thresholds: TypeAlias = tuple[float | None, ...]


@dataclass(frozen=True)
class Source:
    """A table of each period's totals. `ClaimList` knows the single claims behind them too.

    Attributes:
        whole_rows: those of the table that this is a part of, whose compiled code it then shares.
    """

    table: pd.DataFrame
    whole_rows: int = field(default=0, kw_only=True)

    @property
    def ledger(self) -> Any:
        """The user's `cb.Ledger`, if the single claims came from one."""
        return None

    @property
    def has_reports(self) -> bool:
        """Whether the claims have report dates, so that the latest periods may be incomplete."""
        return False

    def part(
        self,
        rows: slice | np.ndarray = slice(None),
        risks: Sequence[Hashable] | pd.Index | None = None,
    ) -> "Source":
        """Some of the periods, by position and in order, and some of the risks, by name."""
        table = self.table.iloc[rows]
        table = table if risks is None else table.loc[:, list(risks)]
        return replace(self, table=table, whole_rows=max(self.whole_rows, len(self.table)))

    def known_before(self, row: int) -> "Source":
        """The periods before one, with the claims that had been reported by then."""
        return self.part(slice(row))

    def complete_periods(self) -> np.ndarray:
        """Which periods have nearly all their claims in."""
        return np.ones(len(self.table), bool)

    def amounts(self) -> list[np.ndarray]:
        """Each risk's amounts, as finely as they are known. Some may be 0 or NaN."""
        return list(self.table.to_numpy().T)

    def thresholds(self, large_from: Any) -> tuple[Thresholds, int]:
        """The option `large_from` for each risk, and the number of columns that it gives."""
        if large_from is not None:
            message = "large_from applies to single claims, and not to a table of their totals."
            raise DataError(Finding("options", message, "Fit a cb.Ledger."))
        return (), self.table.shape[1]

    def encoder(
        self, specification: "Specification", inputs: Inputs, calendar: Calendar
    ) -> tuple[RowEncoder, list[Finding]]:
        """What a fit learns of these rows before it estimates anything, and any notes on that."""
        formulas = (specification.occurrence, specification.size)
        return RowEncoder.learn(self.table, inputs, *formulas, calendar), []

    def blank_model(self, encoder: RowEncoder, data: Observations) -> ClaimsModel:
        """The model of these claims, with all that is settled before anything is estimated."""
        kind = CombBernoulli if encoder.calendar.duration is None else CompoundPoisson
        fields: dict[str, Any] = {kind.frequency_name: np.zeros(len(encoder.names))}
        fields |= {"severity": None, "copula": IndependenceCopula(), "names": encoder.names}
        if data.conditions.move_frequencies:
            fields["effects"] = encoder.blank_effects(range(len(encoder.names)))
        if data.conditions.floor is not None:
            fields["floor"] = encoder.floors.of_model
        return kind.unchecked(**fields)


class ListsClaims:
    """What holds single claims, as `cb.Ledger` does."""

    def totals(self) -> pd.DataFrame:
        raise NotImplementedError

    def _source(self, limits: object, floors: object) -> Source:
        raise NotImplementedError


# A table of periods by risks, or single claims.
Fittable: TypeAlias = Claims | ListsClaims | Source


def as_source(claims: object, limits: object = None, floors: object = None) -> Source:
    """What a user gave as claims, checked. Single claims take their own `limits` and `floors`."""
    if isinstance(claims, ListsClaims):
        return claims._source(limits, floors)
    return claims if isinstance(claims, Source) else Source(as_table(claims))


def as_fitted(claims: object, encoder: RowEncoder, stated: Inputs) -> Source:
    """Claims that a user gave to a fit, with the fitted risks in their order."""
    if encoder.large_from is None:
        own = claims.table if type(claims) is Source else claims
        return Source(aligned(own, encoder.names))
    inputs = encoder.standing._replace(**stated.given())
    source = as_source(claims, inputs.limits, inputs.floors)
    if type(source) is Source:
        raise DataError(
            "This fit is of single claims, so it needs a cb.Ledger here, and not their totals."
        )
    if source.table.attrs.get(EVENTS, 0.0) != encoder.event_hours:
        kind = events_in_words(encoder.event_hours) if encoder.event_hours else "claim"
        raise DataError(
            f"This fit has an amount for each {kind}, and this ledger has not. Give it one that "
            "was made as the fitted one was."
        )
    found = {str(name): name for name in source.table.columns}
    if absent := [name for name in encoder.names if str(name) not in found]:
        raise DataError(
            f"The ledger has no claim of {listing(absent)}. Give it the fitted claims too, so that "
            "every risk is in it."
        )
    return source.part(risks=[found[str(name)] for name in encoder.names])


def totals_of(claims: object) -> object:
    """What a user gave as claims, as a table."""
    return claims.totals() if isinstance(claims, ListsClaims) else claims
