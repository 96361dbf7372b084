"""The two-stage fit of the continuous-time model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from cbjax.capital.assessment import risk
from cbjax.capital.pricing import price
from cbjax.capital.risk import Risk
from cbjax.capital.sets import DrawnSet
from cbjax.claims.calendar.rows import ContinuousTime
from cbjax.claims.source import Source
from cbjax.claims.tables import as_table
from cbjax.errors import DataError, check_choice
from cbjax.fits.request import Severities
from cbjax.fits.result import Result
from cbjax.fitting.stages import estimate
from cbjax.hints import Amounts, Claims, Key, Precision
from cbjax.inference.intervals import Bootstrap
from cbjax.laws.copulas.levy import FAMILIES
from cbjax.model.compound_poisson import NO_GAUSSIAN, CompoundPoisson, checked_duration
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.progress import timed
from cbjax.scenarios.continuous import Stretch
from cbjax.scenarios.cover import checked_cover
from cbjax.specification.checking import check_size, checked_df, severities_by_risk
from cbjax.specification.record import Specification
from cbjax.treaties.loading import Loading
from cbjax.treaties.placing import Treaties
from cbjax.years.scenarios import Scenarios, scenarios_of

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
        model = self.model.replace(rate=self.model.rate * self._estimate.growth)
        times, amounts = model.sample(key, duration)
        return pd.DataFrame(
            np.asarray(amounts) * (1 + self._estimate.inflation),
            pd.Index(times, name="time"),
            self._estimate.names,
        )

    @in_float64
    @timed("Capital")
    def risk(
        self,
        horizon: float,
        scenarios: int = 100_000,
        levels: float | Sequence[float] = (0.99, 0.995),
        key: Key = 0,
        *,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
        total_deductible: float | None = None,
        total_limit: float | None = None,
        net_of: Treaties | None = None,
        uncertainty: bool | None = None,
        bootstrap: Bootstrap | int | None = None,
        dtype: Precision = "float64",
        progress: bool | None = None,
        loading: Loading | None = None,
        importance: bool = False,
    ) -> Risk:
        """Simulate the total of the claims in a stretch of time, for its VaR and shortfall.

        Args:
            horizon: the length of the stretch, in the unit of the fitted duration.
            scenarios: how many totals to simulate.
            levels: the probabilities at which VaR and expected shortfall are wanted.
            key: a whole number or a JAX key.
            deductible: for each risk and event; one amount, or a mapping by risk.
            limit: the most that a risk pays in an event, likewise.
            total_deductible: on the total over the horizon.
            total_limit: the most that is paid over the horizon.
            net_of: treaties, as for `Fit.risk`. A layer covers each event's sum over its risks.
            uncertainty: includes the estimation error, as for `Fit.risk`.
            bootstrap: includes it by a bootstrap instead, as for `Fit.risk`.
            dtype: "float64", or "float32" for speed.
            progress: whether to show a progress bar. By default, only in a terminal or notebook.
            loading: prices the layers that have no quoted `premium`, as for `Fit.risk`.
            importance: is refused, since this model has no periods to plant a claim in.

        Returns:
            A `Risk`, in which an occurrence is an event.
        """
        run = self._run(scenarios, key, uncertainty, bootstrap, dtype, progress, importance)
        years = DrawnSet.of(Stretch.of(self._estimate, horizon), run, deductible, limit)
        cover = checked_cover(years.outline, None, None, total_deductible, total_limit)
        return risk(years, levels, cover, net_of, loading)

    @in_float64
    @timed("Prices")
    def price(
        self,
        layers: Treaties,
        horizon: float,
        scenarios: int = 100_000,
        key: Key = 0,
        *,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
        uncertainty: bool | None = None,
        bootstrap: Bootstrap | int | None = None,
        dtype: Precision = "float64",
        progress: bool | None = None,
        loading: Loading | None = None,
        importance: bool = False,
    ) -> pd.DataFrame:
        """Price layers of reinsurance, each on every event's sum over its risks.

        Args:
            layers: the layers, as for `Fit.price`.
            horizon: the length of the cover, in the unit of the fitted duration.
            scenarios: how many horizons to simulate.
            key: a whole number or a JAX key.
            deductible: for each risk and event, before the layers.
            limit: the most that a risk pays in an event, before the layers.
            uncertainty: includes the estimation error, as for `Fit.risk`.
            bootstrap: includes it by a bootstrap instead, as for `Fit.risk`.
            dtype: "float64", or "float32" for speed.
            progress: whether to show a progress bar. By default, only in a terminal or notebook.
            loading: what the `premium` has beyond the expected loss.
            importance: is refused, as for `risk`.

        Returns:
            One row per layer, as `Fit.price` gives.
        """
        run = self._run(scenarios, key, uncertainty, bootstrap, dtype, progress, importance)
        years = DrawnSet.of(Stretch.of(self._estimate, horizon), run, deductible, limit)
        return price(years, layers, checked_cover(years.outline), loading)

    @in_float64
    @timed("Scenarios")
    def scenarios(
        self,
        scenarios: int = 100_000,
        key: Key = 0,
        *,
        horizon: float,
        above: float | None = None,
        importance: bool = False,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
        uncertainty: bool | None = None,
        bootstrap: Bootstrap | int | None = None,
        dtype: Precision = "float64",
        progress: bool | None = None,
    ) -> Scenarios:
        """Simulate once, for any number of prices, capital figures and comparisons.

        Args:
            scenarios: how many horizons to simulate.
            key: a whole number or a JAX key. Under the same key, these are the scenarios of `risk`.
            horizon: the length of the stretch, in the unit of the fitted duration.
            above: the lowest attachment that will be asked for, as for `Fit.scenarios`.
            importance: is refused, as for `risk`.
            deductible: for each risk and event. The scenarios are then of what is paid.
            limit: the most that a risk pays in an event.
            uncertainty: includes the estimation error, as for `Fit.risk`.
            bootstrap: includes it by a bootstrap instead, as for `Fit.risk`.
            dtype: "float64", or "float32" for speed.
            progress: whether to show a progress bar. By default, only in a terminal or notebook.

        Returns:
            A `Scenarios`, in which a layer covers each event's sum over its risks.
        """
        run = self._run(scenarios, key, uncertainty, bootstrap, dtype, progress, importance)
        years = DrawnSet.of(Stretch.of(self._estimate, horizon), run, deductible, limit)
        return scenarios_of(years.kept(above))


@in_float64
@timed("Fitting")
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
        A `LevyFit`, with estimates, intervals, simulation, capital and prices.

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
    return LevyFit(estimate(Source(table), specification, calendar=ContinuousTime(span)))
