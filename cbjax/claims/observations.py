"""A table of claims with the conditions of its rows, checked against each other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from cbjax.claims.bounds import in_cells, refuse_first, within_bounds
from cbjax.claims.inputs import Inputs
from cbjax.claims.singles import SingleClaims
from cbjax.margins.claims import MarginClaims, ModelClaims
from cbjax.margins.effects import Conditions
from cbjax.margins.parts import Parts
from cbjax.margins.totals.margin import PeriodTotals
from cbjax.runtime.compiling import bucket, padded

if TYPE_CHECKING:
    from cbjax.claims.ledger.delays import Delays
    from cbjax.claims.source import Source


@dataclass(frozen=True)
class Observations:
    """Claims and their conditions.

    Attributes:
        source: the claims, in the form that they can be fitted in again.
        claims: one row for each period, with NaN also where a risk was not covered.
        inputs: what went with them, as the user gave it.
        values: the same claims as an array (d, rows).
        conditions: the inputs as arrays.
        delays: from the claims to their reports, if those have dates.
    """

    source: "Source"
    claims: pd.DataFrame
    inputs: Inputs
    values: np.ndarray
    conditions: Conditions
    delays: "Delays | None" = None

    @classmethod
    def checked(cls, source: "Source", inputs: Inputs, conditions: Conditions) -> "Observations":
        """Refuses a claim without exposure, above its limit or under its floor."""
        claims = source.table
        place = in_cells(claims.index, list(claims.columns))
        values = claims.to_numpy().T
        if conditions.log_exposure is not None:
            uncovered = conditions.log_exposure == -np.inf
            message = "The claim {} is {}, but it has no exposure. Correct one of them."
            refuse_first(uncovered & (values > 0), place, message, values)
            values = np.where(uncovered, np.nan, values)
        values = within_bounds(values, conditions.limit, conditions.floor, place)
        covered = pd.DataFrame(values.T, claims.index, claims.columns, copy=False)
        return cls(source, covered, inputs, values, conditions)

    @property
    def steps(self) -> np.ndarray:
        """The periods before each row, which a fit with persistence has worked out."""
        assert self.conditions.steps is not None
        return np.asarray(self.conditions.steps)

    def with_steps(self, steps: np.ndarray | None) -> "Observations":
        return replace(self, conditions=self.conditions._replace(steps=steps))

    def take(self, rows: np.ndarray) -> Self:
        """Some of the rows, by position. They keep their conditions, but not their inputs."""
        return replace(
            self,
            source=replace(self.source.part(rows), whole_rows=0),
            claims=self.claims.iloc[rows],
            inputs=Inputs(),
            values=self.values[:, rows],
            conditions=self.conditions.take(rows),
            delays=None,
        )

    @property
    def parts(self) -> Parts:
        """The columns that a model of these claims has."""
        return Parts.of({PeriodTotals: range(len(self.values))})

    @cached_property
    def singles(self) -> SingleClaims:
        """The amounts one at a time, as finely as they are known: for a table, one a cell."""
        rows, risks = np.nonzero(self.values.T > 0)
        limit = self.conditions.limit
        limits = None if limit is None else np.broadcast_to(limit, self.values.shape)[risks, rows]
        return SingleClaims(rows, risks, self.values[risks, rows], limits)

    @property
    def columns(self) -> np.ndarray:
        """The model's column for each of the `singles`, or -1 if it is in none."""
        return self.singles.risks

    @property
    def amounts(self) -> list[np.ndarray]:
        """Each risk's `singles` that are not at a limit."""
        return [own.amounts[~own.censored] for own in self.singles.by_risk(len(self.values))]

    @property
    def exposure(self) -> np.ndarray:
        """Each cell's exposure, which is 0 where nothing is observed."""
        return (self.values >= 0) * self.conditions.exposure

    def exposure_of_singles(self) -> np.ndarray:
        """For each of the `singles`, the exposure on which its like were reported."""
        of_risks = self.exposure.sum(1)[self.singles.risks]
        if self.conditions.log_reported is None:
            return of_risks
        of_columns = self.exposure[self.parts.owners] * np.exp(self.conditions.log_reported)
        return np.where(self.columns >= 0, of_columns.sum(1)[self.columns], of_risks)

    def activity(self) -> tuple[np.ndarray, float]:
        """How busy each cell is, and the least noise in that as a share of a Poisson count's."""
        # In units of the median total, and capped, no total counts for much alone.
        medians = np.nanmedian(np.where(self.values > 0, self.values, np.nan), axis=1)[:, None]
        noise = np.sqrt(np.mean(self.values == 0)) + 0.01
        return np.minimum(np.nan_to_num(self.values) / medians, 1.5), noise

    @property
    def complete(self) -> np.ndarray:
        """Which cells (d, rows) are observed, with all their claims in."""
        return self.values >= 0

    def distinguishing(self) -> list[np.ndarray | None]:
        """What tells these claims from any others with the same totals."""
        return []

    @property
    def width(self) -> int:
        """The number of rows that compiled code sees."""
        # With few risks, spare rows cost less than compiling for each size would.
        least = max(self.source.whole_rows, 4096 if len(self.values) <= 4 else 256)
        return bucket(max(len(self.claims), least))

    @property
    def by_margin(self) -> ModelClaims:
        """The claims as the model's margins take them."""
        return (MarginClaims(self.values),)

    def arrays(self, width: int | None = None) -> tuple[ModelClaims, Conditions]:
        """`by_margin` and conditions, filled out with rows in which nothing is observed."""
        width = width or self.width
        parts = [
            part if part is None or part.shape[-1] == 1 else padded(part, width)
            for part in self.conditions
        ]
        return tuple(own.padded(width) for own in self.by_margin), Conditions(*parts)

    def observed(self, width: int | None = None) -> np.ndarray:
        """Which cells (d, width) are observed, when the rows are filled out likewise."""
        return padded(~np.isnan(self.values), width or self.width, False)
