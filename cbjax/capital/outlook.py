"""The rows to be simulated or predicted: their conditions, and the state that they start from."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.data.observations import Inputs, conditions_of
from cbjax.data.tables import aligned
from cbjax.data.timeline import dates_of
from cbjax.errors import DataError, check_count, warn
from cbjax.estimation import memory
from cbjax.estimation.dependence.problem import Problem
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.new_claims import by_name, observed_again
from cbjax.estimation.stages import steps_of
from cbjax.model.effects import Conditions
from cbjax.model.persistence import State


class Outlook(NamedTuple):
    index: pd.Index
    conditions: Conditions = Conditions()
    state: State | None = None
    notes: tuple[str, ...] = ()


def _after_history(estimate: Estimate, history: Any, exposure: Any) -> tuple[State | None, float]:
    """The state, and where the history ends, in periods after the last fitted row."""
    if history is None or isinstance(history, bool | np.bool_):
        return estimate.state if history is None or history else None, 0.0
    index = history.index if isinstance(history, pd.DataFrame | pd.Series) else pd.Index([])
    dates = dates_of(index)
    timeline = estimate.timeline
    positions = timeline.positions(dates) if timeline and dates is not None and len(dates) else None
    end = 0.0 if positions is None else float(positions.max())
    if estimate.model.persistence is None:
        aligned(history, estimate.model.names)
        return None, end
    data = observed_again(estimate, history, Inputs(exposure=exposure), "history")
    # Claims that overlap the fitted ones are a history of their own; later ones go on from them.
    goes_on = positions is None or positions[0] > 0
    steps = steps_of(data.claims.index, timeline, 0.0 if goes_on else None)
    start = estimate.state if goes_on else memory.long_run(estimate.model)
    assert start is not None
    cells = Problem.of(estimate.model, data.arrays(), estimate.specification).cells
    return memory.advanced(estimate.bare_model, start, cells, steps), end


def _rows(estimate: Estimate, rows: Any, option: str, end: float) -> tuple[pd.Index, Any]:
    """The rows' index, and their covariates."""
    if isinstance(rows, pd.DataFrame | pd.DatetimeIndex | pd.PeriodIndex):
        if not len(rows):
            raise DataError(f"{option} has no rows. Give at least one.")
        return (rows.index, rows) if isinstance(rows, pd.DataFrame) else (rows, None)
    if np.ndim(rows):
        raise DataError(f"{option} must be a count, a DatetimeIndex or a DataFrame of covariates.")
    count = check_count(option, rows)
    if estimate.timeline is None or estimate.designs is None:
        return pd.RangeIndex(count), None
    return estimate.timeline.dates(round(end) + 1 + np.arange(count)), None


def outlook(
    estimate: Estimate,
    rows: Any,
    option: str = "periods",
    exposure: Any = None,
    floors: Any = None,
    history: Any = None,
) -> Outlook:
    """`rows` is a count of the periods after the history, dates, or a DataFrame of covariates."""
    model = estimate.model
    notes = []
    state, end = _after_history(estimate, history, exposure)
    index, covariates = _rows(estimate, rows, option, end)
    if covariates is not None and exposure is None and estimate.had("exposure"):
        exposure = by_name(estimate.inputs.exposure, covariates)
    if exposure is None and estimate.had("exposure"):
        notes.append("Every row has an exposure of 1. Set it with exposure=.")
        usual = estimate.experience.exposure if estimate.experience else 1.0
        if not 0.5 <= usual <= 1.5:
            warn(f"{notes[-1]} In the fitted rows it was typically {usual:.3g}.")
    if floors is not None and model.floor is None:
        raise DataError(
            "floors applies to a fit that was given floors. Leave it out, or use deductible=."
        )
    if floors is None and model.floor is not None:
        notes.append(
            "Claims are recorded ones, above the floors of the last fitted row. Set others with "
            "floors=."
        )
    if exposure is None and floors is None and estimate.designs is None:
        conditions = Conditions()
    else:
        inputs = Inputs(covariates, exposure, None, floors)
        conditions = conditions_of(inputs, index, model.names, estimate.designs)
    if floors is not None:
        conditions = conditions._replace(floor=_stated_floors(conditions.floor, floors, model))
    if model.persistence is not None and not isinstance(index, pd.RangeIndex):
        steps = steps_of(index, estimate.timeline, None if state is None else end)
        conditions = conditions._replace(steps=steps)
    return Outlook(index, conditions, state, tuple(notes))


def _stated_floors(floor: Any, floors: Any, model: Any) -> np.ndarray:
    """A risk that a mapping leaves out keeps its own floor."""
    floor = np.zeros((model.dim, 1)) if floor is None else floor
    if not isinstance(floors, dict | pd.DataFrame):
        return floor
    stated = np.isin(list(map(str, model.names)), list(map(str, floors)))
    return np.where(stated[:, None], floor, model.floor[:, None])
