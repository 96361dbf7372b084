"""The future of a fit in continuous time: a stretch of some duration."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from cbjax.claims.observations import Observations
from cbjax.errors import DataError, check_work
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Precision
from cbjax.margins.effects import NO_CONDITIONS
from cbjax.model.base import ClaimsModel
from cbjax.model.compound_poisson import CompoundPoisson, checked_duration
from cbjax.model.event_process import EventProcess
from cbjax.model.process import Process
from cbjax.scenarios.future import Future
from cbjax.scenarios.history import History

_MOST_EVENTS = 1e8


@dataclass(frozen=True)
class Stretch(Future):
    """A stretch of continuous time. It has one row, which holds all its events."""

    duration: float = field(kw_only=True)

    @classmethod
    def of(cls, estimate: Estimate, duration: float) -> "Stretch":
        duration = float(checked_duration(duration))
        if duration * (estimate.model.frequency @ estimate.growth) > _MOST_EVENTS:
            raise DataError(f"A horizon of {duration:g} has too many events. Use a shorter one.")
        return cls(estimate, pd.RangeIndex(1), NO_CONDITIONS, History(), duration=duration)

    @property
    def length(self) -> float:
        return self.duration

    @property
    def span(self) -> str:
        return f"a duration of {self.duration:g}"

    @property
    def is_like_the_past(self) -> bool:
        """The fitted events have no times, so they cannot be cut into stretches."""
        return False

    @property
    def _share_of_the_past(self) -> float:
        return self.duration / (self.estimate.calendar.duration or np.nan)

    @cached_property
    def expected_weights(self) -> np.ndarray:
        return (
            np.asarray(self.estimate.model.frequency) * self.estimate.rows * self._share_of_the_past
        )

    def check_work(self, scenarios: int = 1) -> None:
        events = self.duration * float(self.estimate.model.frequency.sum())
        check_work(scenarios * events, "Use a shorter horizon, or fewer scenarios.")

    def rows_over(self, observed: int) -> float:
        return self._share_of_the_past

    def process(self, dtype: Precision = np.float64, tabulate: bool = True) -> Process:
        return self.process_under(self.estimate.bare_model, None, dtype)

    def process_under(
        self, model: ClaimsModel, fitted: Observations | None, dtype: Precision
    ) -> Process:
        assert isinstance(model, CompoundPoisson)
        model = model.replace(rate=model.rate * self.estimate.growth)
        return EventProcess.of(model, self.duration, np.dtype(dtype))
