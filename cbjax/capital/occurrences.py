"""Each scenario's largest claim, period or event, and those of the observed years."""

from dataclasses import dataclass, replace

import numpy as np

from cbjax.capital.burning_cost import observed
from cbjax.capital.outcome import Outcome
from cbjax.capital.sets import ScenarioSet
from cbjax.claims.calendar.hours import checked_hours
from cbjax.runtime.compiling import in_float64
from cbjax.treaties.programme import Programme


def largest_of(found: Outcome) -> np.ndarray:
    """Each scenario's largest occurrence, or NaN where that may be one that is not listed."""
    largest = found.ceded.largest
    return np.where(largest >= found.programme.largest_known_from, largest, np.nan)


@dataclass(frozen=True)
class Occurrences:
    """What a `Risk` keeps of its question, so that it can be asked about events."""

    years: ScenarioSet
    programme: Programme

    def _by(self, hours: float | None) -> Programme:
        if hours is None:
            return self.programme
        return replace(self.programme, hours=checked_hours(hours))

    def words(self, hours: float | None) -> str:
        return self._by(hours).occurrence

    @in_float64
    def simulated(self, hours: float) -> np.ndarray:
        """Each scenario's largest event of these hours."""
        years = self.years.for_events()
        programme = replace(self._by(hours), book=self.programme.cover.on_book(years.outline))
        for members in years.outline.sources:
            years.outline.window("The curve by event", hours, members)
        years.outline.check_listed("The curve by event", years.outline.whole_periods())
        return largest_of(years.outcome(programme, in_detail=True))

    @in_float64
    def observed(self, hours: float | None) -> np.ndarray:
        """The largest occurrence in each of the data's complete stretches like the horizon."""
        if self.years.origin is None:
            return np.zeros(0)
        found = observed(self.years.origin, self._by(hours))[1]
        return np.zeros(0) if found is None else found.ceded.largest
