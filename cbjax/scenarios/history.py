"""The claims that a forecast follows on from, and the latent state that they leave."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.inputs import Inputs, by_cell, columns_named, covariate_frame, without_rows
from cbjax.claims.observations import Observations
from cbjax.claims.source import Fittable, Source, as_fitted, totals_of
from cbjax.claims.tables import aligned
from cbjax.errors import DataError, Finding, warn
from cbjax.fitting.estimate import Estimate
from cbjax.fitting.new_claims import are_the_fitted_claims
from cbjax.hints import CellValues
from cbjax.laws.cells import Cells
from cbjax.laws.levels import LevelLaw, Levels
from cbjax.model.base import ClaimsModel
from cbjax.model.persistence import State
from cbjax.time.drift import Evidence, years_before

# Newer claims to follow on from, or False for the long-run law.
Past: TypeAlias = Fittable | bool | None


class History(NamedTuple):
    """What came before the first row of a forecast. By default nothing did.

    Attributes:
        state: the latent state at its end, or None for the long-run law.
        end: where it ends, in periods after the last fitted row.
        has_fitted_claims: whether it starts with all the fitted claims.
        tables: the other claims in it, in order.
        levels: any drifting levels at its end, or None for those of all the fitted rows.
    """

    state: State | None = None
    end: float = 0.0
    has_fitted_claims: bool = False
    tables: tuple[Observations, ...] = ()
    levels: Levels | None = None

    @classmethod
    def fitted(cls, estimate: Estimate) -> "History":
        """The fitted claims, and no others."""
        return cls(estimate.state, 0.0, has_fitted_claims=True, levels=estimate.levels)

    def then(
        self,
        estimate: Estimate,
        data: Observations,
        cells: Cells | None = None,
        evidence: Evidence | None = None,
    ) -> "History":
        """This history, followed by more claims, whose `cells` and `evidence` may be at hand."""
        is_empty = not self.has_fitted_claims and not self.tables
        after = None if is_empty else self.end
        model = estimate.bare_model
        data = estimate.serial.with_steps(data, estimate.calendar, after)
        state = estimate.serial.state_after(model, self.state, data, cells=cells)
        levels = None
        if (drift := estimate.drift) is not None:
            years = years_before(estimate.calendar, data.claims.index, after)
            levels = drift.levels_after(self.levels, evidence or drift.evidence(model, data), years)
        end = _end_of(estimate, data.claims.index)
        return History(state, end, self.has_fitted_claims, (*self.tables, data), levels)

    def levels_over(self, calendar: Calendar, index: pd.Index) -> LevelLaw | None:
        """The law of any drifting levels, on average over these rows."""
        if self.levels is None:
            return None
        positions = calendar.positions(index)
        gap = 0.0 if positions is None else max(positions.min() - self.end - 1, 0.0)
        periods = len(index) if positions is None else np.ptp(positions) + 1
        return self.levels.averaged(gap / calendar.year, periods / calendar.year)

    def state_under(
        self, estimate: Estimate, model: ClaimsModel, fitted: Observations
    ) -> State | None:
        """The state as a model with other parameters reads it from the same claims.

        The fitted state would not do: a smaller weight, say, needs a larger state to explain them.
        """
        if self.state is None:
            return None
        state = None
        if self.has_fitted_claims:
            state = estimate.serial.state_after(model, None, fitted, in_sample=True)
        for data in self.tables:
            state = estimate.serial.state_after(model, state, data)
        return state


def _end_of(estimate: Estimate, index: pd.Index) -> float:
    positions = estimate.calendar.positions(index)
    return 0.0 if positions is None else float(positions.max())


def history_of(estimate: Estimate, past: Past, exposure: CellValues | None) -> History:
    """The history that the argument `history` gives. `exposure` is that of the forecast."""
    names = estimate.encoder.names
    if past is None or isinstance(past, bool | np.bool_):
        return History.fitted(estimate) if past is None or past else History()
    if not estimate.follows_history:  # Then only its dates matter, and its totals have those.
        source = Source(aligned(totals_of(past), names))
    else:
        source = as_fitted(past, estimate.encoder, Inputs())
    table = source.table
    mismatch = estimate.calendar.mismatch(table.index)
    if mismatch is not None:
        raise DataError(f"{mismatch.message} Give the history in the fit's own periods.")
    if not estimate.follows_history:
        message = "This model has no drift or persistence, so it takes only the dates of history."
        warn(Finding("history", message, "To learn from its claims, fit again with them."))
        return History(end=_end_of(estimate, table.index))
    estimate.calendar.steps(table.index)  # Refuses rows that are out of order.

    positions = estimate.calendar.positions(table.index)
    if positions is not None:
        overlap = int((positions <= 0).sum())
    else:
        count = estimate.rows if estimate.data is None else len(estimate.data.claims)
        overlap = count if are_the_fitted_claims(estimate, table.iloc[:count]) else 0
    history = History.fitted(estimate)
    if overlap and not are_the_fitted_claims(estimate, table.iloc[:overlap]):
        # Claims that overlap the fitted ones are a history of their own.
        earlier = _observed(estimate, past, source, slice(overlap), exposure)
        history = History().then(estimate, earlier)
    if overlap < len(table):
        later = _observed(estimate, past, source, slice(overlap, None), exposure)
        history = history.then(estimate, later)
    return history


def _observed(
    estimate: Estimate, past: object, source: Source, rows: slice, exposure: CellValues | None
) -> Observations:
    """Some rows of a history with their own inputs, which are never those of the forecast."""
    encoder = estimate.encoder
    source = source.part(rows)
    table = source.table
    frame = past.iloc[rows] if isinstance(past, pd.DataFrame) else table
    is_dated = estimate.calendar.dates(table.index) is not None
    positions = encoder.fitted_positions(estimate.data, table.index) if is_dated else None
    own = encoder.inputs_for_claims(frame, table.index, Inputs(), estimate.data, positions)
    if positions is None and _speaks_of(exposure, frame, is_dated, estimate):
        own = own._replace(covariates=frame, exposure=exposure)
    if "exposure" in encoder.lacking(Inputs(), own):
        own = own._replace(exposure=_last_exposure(estimate, exposure))
    if "floors" in encoder.lacking(Inputs(), own) and encoder.floors.vary:
        warn(Finding("floors", "The history is taken to have the floors of the last fitted row."))
    return encoder.observe(source, Inputs(), own)


def _speaks_of(exposure: Any, frame: pd.DataFrame, is_dated: bool, estimate: Estimate) -> bool:
    """Whether the exposure names a column of these rows, or has a value for each of their dates."""
    names = estimate.encoder.names
    parts = list(exposure.values()) if isinstance(exposure, dict) else [exposure]
    by_date = is_dated and all(isinstance(part, pd.Series | pd.DataFrame) for part in parts)
    by_date = by_date and without_rows(exposure, names) is None
    if not by_date and len(columns_named(exposure)) < len(parts):
        return False
    try:
        by_cell("exposure", exposure, covariate_frame(frame, frame.index), names)
    except DataError:
        return False
    return True


def _last_exposure(estimate: Estimate, exposure: CellValues | None) -> dict[str, float]:
    remedy = "Give exposure= as a Series whose dates cover both the history and the forecast."
    last = estimate.encoder.exposure.last
    if exposure is None or last is None:
        raise DataError(f"The fit had exposure for each row, so history needs it too. {remedy}")
    message = "The history is taken to have the exposure of the last fitted row."
    warn(Finding("exposure of the history", message, remedy))
    return estimate.encoder.by_risk(last)
