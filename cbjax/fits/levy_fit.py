"""The two-stage fit of the continuous-time model."""

from typing import Any

import pandas as pd

from cbjax.data.tables import as_table
from cbjax.errors import DataError, check_choice
from cbjax.estimation.specification import Specification, check_size, checked_df, severities_by_risk
from cbjax.estimation.stages import estimate
from cbjax.fits.result import Result
from cbjax.model.compound_poisson import NO_GAUSSIAN, CompoundPoisson, checked_duration
from cbjax.model.copulas.levy import FAMILIES
from cbjax.runtime.compiling import in_float64

MOST_FOR_STUDENT = 30


class LevyFit(Result):
    """A fitted compound Poisson process. Make one with `cb.levy.fit`."""

    _title = "Compound Poisson fit with a Lévy copula"

    @in_float64
    def simulate(self, duration: float, key: Any = 0) -> pd.DataFrame:
        """A row an event, indexed by its time."""
        times, amounts = self.model.sample(key, duration)
        return pd.DataFrame(amounts, pd.Index(times, name="time"), list(self.model.names))


@in_float64
def fit(
    events: Any,
    duration: float,
    copula: str = "clayton",
    severity: Any = "lognormal",
    *,
    df: float | None = None,
) -> LevyFit:
    """Fit to a table with a row an event and a column a risk, seen over a time `duration`.

    `copula` is "clayton" or "student_t", whose `df` is estimated unless given. `severity` is as
    for `cb.fit`. Rates are claims a unit of time.
    """
    if isinstance(copula, str) and copula == "gaussian":
        raise DataError(NO_GAUSSIAN)
    check_choice("copula", copula, FAMILIES)
    span = float(checked_duration(duration))
    table = as_table(events)
    check_size(*table.shape)
    dim = table.shape[1]
    if dim < 2:
        raise DataError("A Lévy copula joins two or more risks. Give a column for each.")
    for flagged, problem in (
        (
            table.isna().any(axis=1),
            "a missing amount. Fill it in, with 0 if the risk was not involved",
        ),
        (~(table > 0).any(axis=1), "no positive amount. Drop such rows: they are not events"),
    ):
        if flagged.any():
            raise DataError(f"The event in row {flagged.idxmax()} has {problem}.")
    laws = severities_by_risk(severity, table.columns)
    family = FAMILIES[copula]
    specification = Specification(
        family, "full", shrinkage=0.0, df=checked_df(df, family, dim), severity=laws
    )
    if specification.elliptical and dim > MOST_FOR_STUDENT:
        raise DataError(
            f"The Student-t Lévy copula fits up to {MOST_FOR_STUDENT} risks, not {dim}. Use "
            "'clayton'."
        )
    return LevyFit(estimate(CompoundPoisson, table, specification, duration=span))
