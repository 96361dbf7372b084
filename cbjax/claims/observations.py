"""A table of claims with the conditions of its rows, checked against each other."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbjax.claims.inputs import Inputs, refuse_first
from cbjax.claims.source import Source
from cbjax.margins.effects import Conditions
from cbjax.runtime.compiling import bucket, padded


@dataclass(frozen=True)
class Observations:
    """Claims and their conditions.

    Attributes:
        claims: one row for each period, with NaN also where a risk was not covered.
        inputs: what went with them, as the user gave it.
        values: the same claims as an array (d, rows).
        conditions: the inputs as arrays.
        least_width: tables that are padded to the same width share their compiled code.
    """

    claims: pd.DataFrame
    inputs: Inputs
    values: np.ndarray
    conditions: Conditions
    least_width: int = 0

    @classmethod
    def checked(
        cls, claims: pd.DataFrame, inputs: Inputs, conditions: Conditions
    ) -> "Observations":
        """Refuses a claim without exposure, above its limit or under its floor."""
        where = (claims.index, list(claims.columns))
        values = claims.to_numpy().T
        if conditions.log_exposure is not None:
            uncovered = conditions.log_exposure == -np.inf
            message = "{} has a claim of {} but no exposure. Correct the exposure, or the claim."
            refuse_first(uncovered & (values > 0), *where, message, values)
            values = np.where(uncovered, np.nan, values)
        if (limit := conditions.limit) is not None:
            values = np.where(np.isclose(values, limit, rtol=1e-9, atol=0), limit, values)
            message = "The claim of {} is {}, above its limit of {}. Correct it, or limits=."
            refuse_first(values > limit, *where, message, values, limit)
        if (floor := conditions.floor) is not None:
            message = "The claim of {} is {}, under its floor of {}. Set it to 0, or lower floors=."
            refuse_first((values > 0) & (values < floor), *where, message, values, floor)
        covered = pd.DataFrame(values.T, claims.index, claims.columns, copy=False)
        return cls(covered, inputs, values, conditions)

    @property
    def steps(self) -> np.ndarray:
        """The periods before each row, which a fit with persistence has worked out."""
        assert self.conditions.steps is not None
        return np.asarray(self.conditions.steps)

    def with_steps(self, steps: np.ndarray | None) -> "Observations":
        return replace(self, conditions=self.conditions._replace(steps=steps))

    def take(self, rows: np.ndarray) -> "Observations":
        """Some of the rows, by position. They keep their conditions, but not their inputs."""
        conditions = self.conditions.take(rows)
        return Observations(self.claims.iloc[rows], Inputs(), self.values[:, rows], conditions)

    @property
    def source(self) -> Source:
        """The claims, in the form that they can be fitted in again."""
        return self.claims

    @property
    def amounts(self) -> list[np.ndarray]:
        """For each risk, the single amounts that are not at a limit. Some may be 0 or NaN."""
        return list(self.exact)

    @property
    def complete(self) -> np.ndarray:
        """Which cells (d, rows) are observed, with all their claims in."""
        return self.values >= 0

    def singles(self) -> list[np.ndarray | None]:
        """What tells these claims from any others with the same totals."""
        return []

    @property
    def exact(self) -> np.ndarray:
        """The values, with NaN in place of a claim that is at its limit."""
        censored = self.conditions.censored(self.values)
        return self.values if censored is None else np.where(censored, np.nan, self.values)

    @property
    def width(self) -> int:
        """The number of rows that compiled code sees."""
        # With few risks, spare rows cost less than compiling for each size would.
        least = max(self.least_width, 4096 if len(self.values) <= 4 else 256)
        return bucket(max(len(self.claims), least))

    def arrays(self, width: int | None = None) -> tuple[Any, Conditions]:
        """The claims as the model takes them, which for a table are its `totals`."""
        return self.totals(width)

    def totals(self, width: int | None = None) -> tuple[np.ndarray, Conditions]:
        """`values` and conditions, filled out with rows in which nothing is observed."""
        width = width or self.width
        parts = [
            part if part is None or part.shape[-1] == 1 else padded(part, width)
            for part in self.conditions
        ]
        return padded(self.values, width, np.nan), Conditions(*parts)
