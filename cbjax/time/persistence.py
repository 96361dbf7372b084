"""The one owner of persistence, for the fit, the bootstrap, the sandwich and the forecast."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
import pandas as pd

from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.observations import Observations
from cbjax.dependence.problem import cells_of
from cbjax.errors import DataError
from cbjax.laws.cells import Cells
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import to_vector
from cbjax.model.persistence import Persistence, State
from cbjax.numerics.pytree import Array, Pytree, is_traced, to_numpy
from cbjax.runtime.compiling import bucket, is_small, padded, program
from cbjax.specification.record import Specification
from cbjax.time.drift import LONGEST_MEMORY
from cbjax.time.moments import fit_persistence

Model = TypeVar("Model", bound=ClaimsModel)
_JACKKNIFE_BLOCKS = 20
_LIFETIMES_CLEAR = 3
_FILTER_CHUNK = 32
_FEW_COLUMNS = 8
# Rows whose trace on the state has decayed to this no longer matter.
_FORGOTTEN = 1e-3


def _slowest_decay(model: ClaimsModel) -> float:
    """The slowest decay of the components that have a weight, or 0 if none has."""
    parts = model.persistence.parts.values() if model.persistence else ()
    return max((float(np.max(part.decay * (part.weight > 0))) for part in parts), default=0.0)


class SerialFit(Pytree):
    """The stage with its shapes settled for one table, as traceable code. This one does nothing."""

    def __call__(self, model: Model, cells: Cells) -> Model:
        """The model, with the persistence that these cells show."""
        return model


class _MomentFit(SerialFit):
    static = ("span", "common", "slowest")

    def __init__(self, times: Array, span: int, common: bool, slowest: float) -> None:
        self.times = times
        self.span = span
        self.common = common
        self.slowest = slowest

    def __call__(self, model: Model, cells: Cells) -> Model:
        brief = is_small(cells.active) and not is_traced(cells)
        if not is_traced(cells) and len(cells.active) <= _FEW_COLUMNS:
            # Then one program serves fits with terms and without.
            cells = cells._replace(zero_tail=np.broadcast_to(cells.zero_bounds, cells.active.shape))
        arguments = (self.span, self.common, cells, self.times, model.copula)
        fitted = fit_persistence(*arguments, brief=brief)
        return model.replace(
            persistence=fitted if self.slowest == 1 else fitted.up_to(self.slowest)
        )


@dataclass(frozen=True)
class IndependentPeriods:
    """The stage of a fit without persistence. `PersistentPeriods` describes each method."""

    independent: ClassVar[bool] = True

    def steps(self, calendar: Calendar, index: pd.Index, after: float | None) -> np.ndarray | None:
        return None

    def with_steps(
        self, data: Observations, calendar: Calendar, after: float | None = None
    ) -> Observations:
        """The observations, with what this stage needs to know of their order."""
        return data.with_steps(self.steps(calendar, data.claims.index, after))

    def settled(self, data: Observations, width: int, resampled: bool = False) -> SerialFit:
        return SerialFit()

    def jackknife(self, model: ClaimsModel, data: Observations, cells: Cells) -> np.ndarray:
        return np.asarray(to_vector(model))[None]

    def state_after(
        self,
        model: ClaimsModel,
        state: State | None,
        data: Observations,
        in_sample: bool = False,
        cells: Cells | None = None,
    ) -> State | None:
        return None


@dataclass(frozen=True)
class PersistentPeriods(IndependentPeriods):
    """`common` gives the sum of the risks weights and decays of its own.

    A component whose decay is above `slowest` is left to a drift.
    """

    independent: ClassVar[bool] = False
    common: bool = False
    slowest: float = 1.0

    def steps(self, calendar: Calendar, index: pd.Index, after: float | None) -> np.ndarray:
        """The periods before each row, the first counted from the position `after`."""
        steps = calendar.steps(index, after)
        if not calendar.even:
            raise DataError(
                "Persistence needs rows that are periods of equal length, but these dates keep no "
                "calendar. Sum the claims by day or month first, with cb.aggregate_claims."
            )
        return steps

    def settled(self, data: Observations, width: int, resampled: bool = False) -> SerialFit:
        """The fit for tables like `data`, padded to `width`. They may not be `resampled`."""
        if resampled:
            raise DataError(
                "Resampling clusters would break a persistent fit's order. Leave cluster out."
            )
        times = np.round(np.cumsum(data.steps) - data.steps[0]).astype(np.int32)
        span = bucket(max(int(times[-1]) + 1, width))
        return _MomentFit(padded(times, width), span, self.common, self.slowest)

    def jackknife(self, model: ClaimsModel, data: Observations, cells: Cells) -> np.ndarray:
        """The parameters (refits, parameters), as this stage alone is refitted.

        Its moment equations span many rows, so each refit leaves out a stretch of them.
        """
        slowest = self.slowest
        if slowest < 1 and _slowest_decay(model) > 0:
            # A jackknife magnifies any jump, so no component may be left to the drift by a hair.
            slowest = _slowest_decay(model) ** (1 / _LIFETIMES_CLEAR)
        refit = replace(self, slowest=slowest).settled(data, data.width)
        stretch = np.arange(data.width) * _JACKKNIFE_BLOCKS // len(data.claims)
        refits = [refit(model, cells.only(stretch != k)) for k in range(_JACKKNIFE_BLOCKS)]
        return np.array([to_vector(each) for each in jax.device_get(refits)])

    def state_after(
        self,
        model: ClaimsModel,
        state: State | None,
        data: Observations,
        in_sample: bool = False,
        cells: Cells | None = None,
    ) -> State:
        """The latent state after these rows, from `state` or else from the long-run law.

        `in_sample` says that the severities were fitted to these very claims, and `cells` are the
        rows' own if they are at hand.
        """
        persistence = model.persistence
        assert persistence is not None
        ages = data.steps.sum() - np.cumsum(data.steps)
        recent = np.flatnonzero(_slowest_decay(model) ** ages > _FORGOTTEN)
        if state is None or len(recent) < len(ages):
            state = persistence.long_run(model.copula.correlation(model.dim))
        cells = cells_of(model, *data.arrays(), in_sample) if cells is None else cells
        for start in range(0, len(recent), _FILTER_CHUNK):
            rows = recent[start : start + _FILTER_CHUNK]
            is_real = np.arange(_FILTER_CHUNK) < len(rows)
            chunk = cells.take(padded(rows, _FILTER_CHUNK)).only(is_real)
            steps = padded(data.steps[rows], _FILTER_CHUNK, 0.0)
            state = _filter(persistence, model.copula, state, chunk, steps)
        return to_numpy(state)


@program()
def _filter(
    persistence: Persistence, copula: Any, state: State, cells: Cells, steps: Array
) -> State:
    return persistence.filtered(state, cells, steps, copula.corr, copula.attenuation())


def persistence_stage(specification: Specification, calendar: Calendar) -> IndependentPeriods:
    """The stage that these options of `cb.fit` ask for."""
    if not specification.persistence:
        return IndependentPeriods()
    slowest = np.exp(-1 / (LONGEST_MEMORY * calendar.year)) if specification.drift else 1.0
    return PersistentPeriods(specification.common_memory, float(slowest))
