"""The two-stage fit of the continuous-time model."""

from typing import Literal

import pandas as pd

from cbjax.data.calendar import ContinuousTime
from cbjax.data.tables import as_table
from cbjax.errors import DataError, check_choice
from cbjax.estimation.specification import Specification, check_size, checked_df, severities_by_risk
from cbjax.estimation.stages import estimate
from cbjax.fits.request import Severities
from cbjax.fits.result import Result
from cbjax.hints import Claims, Key
from cbjax.model.compound_poisson import NO_GAUSSIAN, CompoundPoisson, checked_duration
from cbjax.model.copulas.levy import FAMILIES
from cbjax.runtime.compiling import in_float64

MOST_FOR_STUDENT = 30


class LevyFit(Result):
    """A fitted compound Poisson process. Make one with `cb.levy.fit`."""

    _title = "Compound Poisson fit with a Lévy copula"

    @property
    def model(self) -> CompoundPoisson:
        """The fitted model, as a JAX pytree with float64 values."""
        assert isinstance(self._estimate.model, CompoundPoisson)
        return self._estimate.model

    @in_float64
    def simulate(self, duration: float, key: Key = 0) -> pd.DataFrame:
        """Simulate the events of a stretch of time.

        Args:
            duration: the length of the stretch, in the unit of the fitted duration.
            key: a whole number or a JAX key.

        Returns:
            One row per event, indexed by its time, and one column per risk.
        """
        times, amounts = self.model.sample(key, duration)
        return pd.DataFrame(amounts, pd.Index(times, name="time"), self._estimate.names)


@in_float64
def fit(
    events: Claims,
    duration: float,
    copula: Literal["clayton", "student_t"] = "clayton",
    severity: Severities = "lognormal",
    *,
    df: float | None = None,
) -> LevyFit:
    """Fit a compound Poisson process whose risks a Lévy copula joins, in two stages.

    Args:
        events: one row per event and one column per risk, with 0 for a risk that it did not hit.
        duration: the length of time in which they were seen. Rates are claims per unit of it.
        copula: "clayton" or "student_t".
        severity: as for `cb.fit`.
        df: fixes the degrees of freedom of the Student-t Lévy copula.

    Returns:
        A `LevyFit`, with estimates, intervals and simulation.

    Examples:
        >>> import cbjax as cb
        >>> fires = cb.datasets.danish_fire_events()[["Building", "Contents"]]
        >>> round(float(cb.levy.fit(fires, duration=4018).params["theta"]), 2)
        1.28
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
    laws = severities_by_risk(severity, list(table.columns))
    family = FAMILIES[copula]
    specification = Specification(
        family, "full", shrinkage=0.0, df=checked_df(df, family, dim), severity=laws
    )
    if specification.elliptical and dim > MOST_FOR_STUDENT:
        raise DataError(
            f"The Student-t Lévy copula fits up to {MOST_FOR_STUDENT} risks, not {dim}. Use "
            "'clayton'."
        )
    return LevyFit(estimate(CompoundPoisson, table, specification, calendar=ContinuousTime(span)))
