"""The one owner of terms, exposure, limits and floors: from any rows to their `Conditions`.

A fit learns an encoder from its own rows. The same encoder then serves for the fit, for newer
claims and for the future, so that all of them are coded alike.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.amounts import (
    FittedExposure,
    FittedFloors,
    carried_over,
    known_for_claims_alone,
    narrowed,
)
from cbjax.claims.bounds import check_amounts, in_cells
from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.formulas import Design, variables
from cbjax.claims.inputs import (
    AMOUNTS,
    NO_INPUTS,
    Inputs,
    by_cell,
    columns_named,
    covariate_frame,
    goes_by_risk,
    rows_of,
    without_rows,
)
from cbjax.claims.observations import Observations
from cbjax.claims.tables import EVENTS, SUMMED
from cbjax.errors import DataError, Finding, listing
from cbjax.margins.effects import Coefficients, Conditions, Effects

if TYPE_CHECKING:
    from cbjax.claims.source import Source

# The amount that means that there is none.
_NOTHING = {"limits": np.inf, "floors": 0.0}


class Designs(NamedTuple):
    """The formulas of the claim rate and of the claim size, with their codings."""

    occurrence: Design
    size: Design


class Defaults(NamedTuple):
    """Inputs for rows that the user gave none for, and what the user should know of them."""

    inputs: Inputs
    notes: list[Finding]
    warnings: list[Finding]


@dataclass(frozen=True)
class RowEncoder:
    """What a fit learned of its rows.

    Attributes:
        names: the risks.
        calendar: the time that the rows keep.
        designs: the terms. Without formulas they have no columns.
        given: the names of the inputs that the fit had.
        standing: those of them that hold for any rows, such as a number or a column's name.
        floors: what the fitted floors mean for other rows. Without floors they are 0.
        exposure: the fitted exposure. Without one it is 1.
        carried: for limits and for floors, the risks whose amounts were stated beside claims
            alone, and so are carried over the rows between.
        summed: whether the cells are known to add up several claims.
        event_hours: if each row's sum is one event, the hours that those last, and otherwise 0.
            They are infinite for events that go by their names alone.
    """

    names: tuple[Hashable, ...]
    calendar: Calendar
    designs: Designs
    given: frozenset[str]
    standing: Inputs
    floors: FittedFloors
    exposure: FittedExposure
    carried: dict[str, np.ndarray] = field(default_factory=dict)
    summed: bool = False
    event_hours: float = 0.0

    @classmethod
    def learn(
        cls,
        claims: pd.DataFrame,
        inputs: Inputs,
        occurrence: Sequence[str],
        size: Sequence[str],
        calendar: Calendar,
    ) -> "RowEncoder":
        """`occurrence` and `size` have a formula for each risk, or are empty."""
        names = tuple(claims.columns)
        if inputs.covariates is not None and not any([*occurrence, *size, *inputs.columns_named()]):
            raise DataError(
                "covariates are given, but no formula uses them. Add occurrence= or size=, as in "
                "occurrence='age + region'."
            )
        rows = covariate_frame(inputs.covariates, claims.index)
        dated_rows = _with_dates(rows, calendar)
        designs = Designs(Design.learn(occurrence, dated_rows), Design.learn(size, dated_rows))

        amounts = _amounts(inputs, rows, names)
        check_amounts(amounts, in_cells(claims.index, names))
        exposure = amounts.get("exposure", np.ones((len(names), 1)))
        values = np.where(exposure > 0, claims.to_numpy().T, np.nan)
        carried = {
            option: known_for_claims_alone(amounts[option], values)
            for option in _NOTHING
            if option in amounts
        }
        dates = calendar.dates(claims.index)
        latest = len(claims) - 1 - (0 if dates is None else int(dates[::-1].argmax()))
        floors = FittedFloors(np.zeros(len(names)), np.zeros(len(names)))
        if "floors" in amounts:
            floor = carried_over(amounts["floors"], values, carried["floors"], 0.0)
            floors = FittedFloors.learn(narrowed(floor, 0.0), values, carried["floors"], latest)
        standing = {option: without_rows(getattr(inputs, option), names) for option in AMOUNTS}
        return cls(
            names=names,
            calendar=calendar,
            designs=designs,
            given=frozenset(inputs.given()),
            standing=Inputs(**standing),
            floors=floors,
            exposure=FittedExposure.learn(exposure, latest),
            carried=carried,
            summed=bool(claims.attrs.get(SUMMED)),
            event_hours=claims.attrs.get(EVENTS, 0.0),
        )

    @property
    def has_terms(self) -> bool:
        return any(design.columns for design in self.designs)

    @property
    def reads_covariates(self) -> bool:
        """Whether rows differ by more than their dates, so that a count cannot stand for them."""
        for_terms = bool(self._covariates_read()) or not self.standing.columns_named()
        return self.has_terms and "covariates" in self.given and for_terms

    def _covariates_read(self, *designs: Design) -> set[str]:
        formulas = {formula for design in designs or self.designs for formula in design.formulas}
        return {name for each in formulas for name in variables(each)} - {"trend", "weekday"}

    @property
    def of_records(self) -> bool:
        """Whether the rows are such as policy-years, whose order means nothing."""
        return not self.calendar.dated and "covariates" in self.given

    @property
    def rows_are_alike(self) -> bool:
        """Whether every fitted row has the same law, if its limits are set aside."""
        differ = self.has_terms or "exposure" in self.given or self.floors.vary
        return self.is_complete and not differ

    @property
    def rows_are_comparable(self) -> bool:
        """Whether any stretch of the fitted rows may be held against a forecast as long."""
        return not (self.reads_covariates or "exposure" in self.given or self.floors.vary)

    @property
    def dates_matter(self) -> bool:
        """Whether a count of future rows is labelled by their dates."""
        return self.calendar.dated and (self.has_terms or "exposure" in self.given)

    @property
    def has_limits(self) -> bool:
        return "limits" in self.given

    @property
    def size_follows_exposure(self) -> bool:
        """Whether the size terms read the column that holds the exposure."""
        named = set(columns_named(self.standing.exposure))
        return bool(named & self._covariates_read(self.designs.size))

    @property
    def unit(self) -> str:
        """What one amount of the model is of: a "period", a "claim" or an "event"."""
        return "period" if self.calendar.duration is None else "event"

    @property
    def is_complete(self) -> bool:
        """Whether the fit took every claim of its periods to be in."""
        return True

    @property
    def small_up_to(self) -> np.ndarray:
        """For each risk, the amount up to which such amounts are known by their totals alone."""
        return np.zeros(len(self.names))

    @property
    def large_from(self) -> np.ndarray | None:
        """For each risk, the amount above which claims are modelled one by one, if any are."""
        return None

    def blank_effects(self, owners: Sequence[int]) -> Effects:
        """Effects of 0 for every term, in columns that belong to these risks."""
        terms = (Coefficients.zeros(each.columns, each.unused, owners) for each in self.designs)
        return Effects(np.zeros(len(owners)), *terms)

    def amounts_given(self) -> list[str]:
        """Which of exposure, limits and floors the fit had."""
        return [option for option in AMOUNTS if option in self.given]

    def conditions(
        self,
        index: pd.Index,
        stated: Inputs,
        own: Inputs = NO_INPUTS,
        claims: np.ndarray | None = None,
    ) -> Conditions:
        """The conditions of some rows.

        Args:
            index: the rows' labels.
            stated: the inputs that the user gave for them.
            own: the inputs that hold for the options, and the risks, that `stated` leaves out.
            claims: the rows' claims (d, rows), if they have happened.
        """
        covariates = own.covariates if stated.covariates is None else stated.covariates
        rows = covariate_frame(covariates, index)
        own_amounts = _amounts(own, rows, self.names)
        amounts = own_amounts | _amounts(stated, rows, self.names, own_amounts)
        check_amounts(amounts, in_cells(index, self.names))
        if claims is not None:
            amounts = self._carried_over(amounts, claims)
            own_amounts = self._carried_over(own_amounts, claims)

        dated_rows = _with_dates(rows, self.calendar) if self.has_terms else rows
        occurrence, size = (design.matrix(dated_rows) for design in self.designs)
        conditions = Conditions(occurrence, size)
        if "exposure" in amounts:
            with np.errstate(divide="ignore"):
                conditions = conditions._replace(log_exposure=np.log(amounts["exposure"]))
        if "limits" in amounts and np.isfinite(amounts["limits"]).any():
            conditions = conditions._replace(limit=narrowed(amounts["limits"], np.inf))
        floor = narrowed(amounts.get("floors", self.floors.last[:, None]), 0.0)
        if floor.any() or self.floors.of_model.any():
            own_floor = narrowed(own_amounts.get("floors", floor), 0.0)
            base_floor = self.floors.base_for(floor, own_floor)
            conditions = conditions._replace(floor=floor, base_floor=base_floor)
        return conditions

    def _carried_over(
        self, amounts: dict[str, np.ndarray], claims: np.ndarray
    ) -> dict[str, np.ndarray]:
        filled = {
            option: carried_over(amounts[option], claims, risks, _NOTHING[option])
            for option, risks in self.carried.items()
            if option in amounts
        }
        return amounts | filled

    def observe(self, source: "Source", stated: Inputs, own: Inputs = NO_INPUTS) -> Observations:
        """Claims with their conditions. `stated` and `own` are as for `conditions`."""
        table = source.table
        conditions = self.conditions(table.index, stated, own, table.to_numpy().T)
        return Observations.checked(source, own._replace(**stated.given()), conditions)

    def standing_for(self, columns: pd.Index) -> Inputs:
        """The standing inputs that name no covariate beyond these columns."""
        kept = {
            option: value
            for option, value in self.standing.given().items()
            if set(columns_named(value)) <= set(map(str, columns))
        }
        return Inputs(**kept)

    def fitted_positions(self, fitted: Observations | None, index: pd.Index) -> np.ndarray | None:
        """Where these rows stand among the fitted ones, if they are all among them."""
        if fitted is None:
            return None
        if index.equals(fitted.claims.index):
            return np.arange(len(index))
        labels = self.calendar.dates(fitted.claims.index)
        wanted = self.calendar.dates(index)
        if labels is None or wanted is None:
            labels = fitted.claims.index
            wanted = index
        if not labels.is_unique or labels.nlevels != wanted.nlevels:
            return None
        positions = labels.get_indexer(wanted)
        return positions if (positions >= 0).all() else None

    def by_risk(self, values: np.ndarray) -> dict[str, float]:
        """An amount for each risk, in the form of an input."""
        return dict(zip(map(str, self.names), values.tolist(), strict=True))

    def label_future(self, after: float, numbers: range) -> pd.Index:
        """Labels for a count of future rows: their dates, if those can matter."""
        if self.dates_matter:
            return self.calendar.following(after, np.arange(numbers.start, numbers.stop))
        return pd.RangeIndex(numbers)

    def future_defaults(
        self, rows: pd.DataFrame, stated: Inputs, fitted: Observations | None
    ) -> Defaults:
        """The exposure and floors of future `rows`, as far as `stated` does not give them."""
        standing = self.standing_for(rows.columns)
        notes: list[Finding] = []
        warnings: list[Finding] = []
        exposure = standing.exposure if columns_named(standing.exposure) else None
        if exposure is None and stated.exposure is None and "exposure" in self.given:
            usual = float(np.median(self.exposure.usual))
            is_usual = 0.5 <= usual <= 1.5
            message = "Every row has an exposure of 1."
            message += "" if is_usual else f" In the fitted rows it was typically {usual:.3g}."
            finding = Finding("exposure of 1", message, "Set it with exposure=.")
            (notes if is_usual else warnings).append(finding)
        elif exposure is None and "exposure" in self.given:  # For the risks that are not named
            last = self.exposure.last
            exposure = self.by_risk(self.exposure.usual if last is None else last)

        if "floors" not in self.given:
            if stated.floors is not None:
                raise DataError(
                    "floors applies to a fit that was given floors. Leave it out, or use "
                    "deductible=."
                )
            return Defaults(Inputs(exposure=exposure), notes, warnings)
        floors = standing.floors
        if floors is None:
            floors = self._fitted_floors(rows.index, fitted)
        guessed = floors is None and self.floors.vary
        if stated.floors is None and (guessed or self.floors.last.any()):
            whose = "the floors of the last fitted row" if guessed else "their floors"
            finding = Finding(
                "floors",
                f"Claims are recorded ones, above {whose}.",
                "Set others with floors=.",
            )
            (warnings if guessed else notes).append(finding)
        floors = self.by_risk(self.floors.last) if floors is None else floors
        return Defaults(Inputs(exposure=exposure, floors=floors), notes, warnings)

    def _fitted_floors(self, index: pd.Index, fitted: Observations | None) -> np.ndarray | None:
        """The floors (rows, d) of rows that were fitted. Undated labels may match by chance."""
        if fitted is None or not self.floors.vary:
            return None
        if self.calendar.dates(index) is None and len(index) != len(fitted.claims):
            return None
        positions = self.fitted_positions(fitted, index)
        floor = None if positions is None else fitted.conditions.take(positions).floor
        return None if floor is None else np.broadcast_to(floor, (len(floor), len(index))).T

    def extrapolated_floors(self, conditions: Conditions) -> list[Finding]:
        """A warning if some floor is lower than any that was fitted."""
        if conditions.base_floor is None or conditions.floor is None:
            return []
        lower = (conditions.floor < conditions.base_floor).any(1)
        if not lower.any():
            return []
        risks = listing(np.array(self.names, object)[lower])
        message = (
            f"The floor of {risks} is below the fitted one. No claim was seen there, so the number "
            "of such claims comes from the severity's shape alone."
        )
        return [Finding("lower floor", message)]

    def inputs_for_claims(
        self,
        claims: object,
        index: pd.Index,
        stated: Inputs,
        fitted: Observations | None,
        positions: np.ndarray | None,
    ) -> Inputs:
        """The fit's own inputs for some claims, as far as they are known.

        Claims at `positions` among the `fitted` ones have the inputs of those rows. Others have
        the standing inputs, and may bring their covariates as further columns.
        """
        if fitted is not None and positions is not None:
            if index.equals(fitted.claims.index):
                return fitted.inputs
            own = rows_of(fitted.inputs, fitted.claims.index, self.names, positions)
            return Inputs(*(_relabelled(value, index, self.names) for value in own))
        covariates = stated.covariates
        if covariates is None and "covariates" in self.given and isinstance(claims, pd.DataFrame):
            covariates = claims
        columns = covariate_frame(covariates, index).columns
        return self.standing_for(columns)._replace(covariates=covariates)

    def lacking(self, stated: Inputs, own: Inputs) -> list[str]:
        """The inputs that the fit had, and that neither of these gives."""
        known = stated.given().keys() | own.given().keys()
        return [option for option in Inputs._fields if option in self.given - known]

    def with_size_centred(self, fitted: Observations) -> "RowEncoder":
        """The encoder, with the size terms that lie far from 0 measured from their least value."""
        assert fitted.conditions.size is not None
        size = self.designs.size.centred(fitted.conditions.size)
        return replace(self, designs=self.designs._replace(size=size))


def _with_dates(rows: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """The rows, labelled by their dates as the calendar reads them, if they have any."""
    dates = calendar.dates_for_terms(rows.index)
    return rows if dates is None else rows.set_axis(dates)


def _relabelled(value: Any, index: pd.Index, names: Sequence[Hashable]) -> Any:
    """An input by row, under labels that store the same dates in another way."""
    if isinstance(value, dict):
        return {name: _relabelled(one, index, names) for name, one in value.items()}
    by_row = isinstance(value, pd.Series) and not goes_by_risk(value, index, names)
    return value.set_axis(index) if by_row or isinstance(value, pd.DataFrame) else value


def _amounts(
    inputs: Inputs,
    rows: pd.DataFrame,
    names: Sequence[Hashable],
    otherwise: dict[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """The amounts that are given, as arrays. A risk that a mapping omits has `otherwise`'s."""
    amounts = {}
    for option in AMOUNTS:
        if (value := getattr(inputs, option)) is None:
            continue
        amounts[option] = by_cell(option, value, rows, names)
        if goes_by_risk(value, rows.index, names):
            is_stated = np.isin(list(map(str, names)), list(map(str, value.keys())))
            unstated = (otherwise or {}).get(option, 1.0 if option == "exposure" else np.nan)
            amounts[option] = np.where(is_stated[:, None], amounts[option], unstated)
    return amounts
