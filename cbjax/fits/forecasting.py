"""What a `Fit` says of the rows ahead: predictions, simulations, capital and prices."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Literal

import pandas as pd

from cbjax.capital.assessment import risk
from cbjax.capital.claim_influence import influence
from cbjax.capital.pricing import price
from cbjax.capital.risk import Risk, question_of
from cbjax.capital.sensitivities import derivatives
from cbjax.capital.sets import DrawnSet
from cbjax.fits.result import Result
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Amounts, ByRisk, CellValues, Key, Precision, Rows
from cbjax.inference.intervals import Bootstrap
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.progress import timed
from cbjax.scenarios import simulation
from cbjax.scenarios.cover import checked_cover
from cbjax.scenarios.future import Horizon, future_of
from cbjax.scenarios.history import Past
from cbjax.scenarios.prediction import Prediction, predict
from cbjax.scenarios.runs import Run, Simulation
from cbjax.scenarios.year_losses import simulated_claims
from cbjax.treaties.layers import Layer
from cbjax.treaties.loading import Loading
from cbjax.treaties.placing import Treaties
from cbjax.years.scenarios import Scenarios, scenarios_of


class Forecaster(Result):
    """The methods of `Fit` that look ahead."""

    def _runners_up(self) -> Mapping[str, Estimate]:
        return {}

    @in_float64
    def predict(
        self, rows: Rows, *, exposure: CellValues | None = None, floors: CellValues | None = None
    ) -> Prediction:
        """Each risk's probability of a claim, and its mean, by the terms.

        They are at the latest levels, if those drift. Persistence plays no part.

        Args:
            rows: a count of the periods after the fitted ones, their dates, or a DataFrame of
                their covariates.
            exposure: in the forms that `cb.fit` takes. By default, the column that the fit named
                if the rows have it, and otherwise 1.
            floors: in place of the fit's own. A risk that a mapping leaves out keeps its floor.
                A fit to a ledger refuses it.

        Returns:
            A `Prediction`, whose `probability` and `mean` each have one row per input row and one
            column per risk.

        Examples:
            >>> fit.predict(7).mean.shape
            (7, 3)
        """
        horizon = Horizon(rows, exposure, floors, option="rows")
        return predict(future_of(self._estimate, horizon, in_order=False))

    @in_float64
    @timed("Simulating")
    def simulate(
        self,
        periods: Rows,
        key: Key = 0,
        given: ByRisk[float] | None = None,
        *,
        dtype: Precision = "float64",
        exposure: CellValues | None = None,
        floors: CellValues | None = None,
        history: Past = None,
    ) -> pd.DataFrame:
        """Simulate the claims of some periods, under the fitted parameters.

        Args:
            periods: a count of the periods after the history, their dates, or a DataFrame of
                their covariates.
            key: a whole number or a JAX key. The same key gives the same claims.
            given: a stress scenario, which fixes some risks' amounts, with 0 for no claim. The
                other risks are drawn given those.
            dtype: "float64", or "float32" for speed.
            exposure: of these periods, in the forms that `cb.fit` takes. By default, the column
                that the fit named if the rows have it, and otherwise 1.
            floors: in place of the fit's own. A risk that a mapping leaves out keeps its floor.
                A fit to a ledger refuses it.
            history: newer claims to follow on from, or False for the long-run law. By default,
                the fitted claims.

        Returns:
            One row per period and one column per risk, with 0 where there is no claim.

        Examples:
            >>> fit.simulate(365, key=1).shape
            (365, 3)
            >>> float(fit.simulate(100, given={"Building": 50.0})["Building"].min())
            50.0
        """
        horizon = Horizon(periods, exposure, floors, history, option="periods")
        return simulation.simulate(self._estimate, horizon, key, given, dtype)

    def stream(
        self,
        periods: Rows,
        key: Key = 0,
        *,
        dtype: Precision = "float64",
        exposure: CellValues | None = None,
        floors: CellValues | None = None,
        history: Past = None,
    ) -> Iterator[pd.DataFrame]:
        """The rows of `simulate`, a chunk at a time, in bounded memory.

        Args:
            periods: a count of the periods after the history, their dates, or a DataFrame of
                their covariates.
            key: a whole number or a JAX key.
            dtype: "float64", or "float32" for speed.
            exposure: of these periods, as for `simulate`.
            floors: in place of the fit's own, as for `simulate`.
            history: newer claims to follow on from, or False for the long-run law.

        Returns:
            An iterator over tables, each with one row per period and one column per risk.
        """
        horizon = Horizon(periods, exposure, floors, history, option="periods")
        return simulation.stream_fit(self._estimate, horizon, key, dtype)

    @in_float64
    @timed("Simulating")
    def simulate_claims(
        self,
        periods: Rows | None = None,
        scenarios: int = 1,
        key: Key = 0,
        *,
        small: bool = False,
        uncertainty: bool | None = None,
        dtype: Precision = "float64",
        exposure: CellValues | None = None,
        history: Past = None,
    ) -> pd.DataFrame:
        """Simulate a year-loss table, for a fit to a ledger.

        Under the same key, these are the scenarios of `risk`.

        Args:
            periods: a count of the periods after the history, their dates, or a DataFrame of
                their covariates. By default a year.
            scenarios: how many times those periods are drawn.
            key: a whole number or a JAX key.
            small: adds a row for each period's total of a risk's small claims, and the column
                `large` to tell the two kinds of row apart.
            uncertainty: includes the estimation error, as for `risk`.
            dtype: "float64", or "float32" for speed.
            exposure: of these periods, as for `simulate`.
            history: newer claims to follow on from, or False for the long-run law.

        Returns:
            One row per large claim, in order, with its `scenario` from 0, the `date` on which its
            period starts, its `risk` and its `amount`.

        Examples:
            >>> fires = cb.Ledger(cb.datasets.danish_fire_events(), columns=["Building"])
            >>> list(cb.fit(fires, large_from=5).simulate_claims(365, scenarios=10))
            ['scenario', 'date', 'risk', 'amount']
        """
        horizon = Horizon(periods, exposure, None, history, option="periods")
        run = self._run(scenarios, key, uncertainty, None, dtype, False, False)
        return simulated_claims(Simulation.of(future_of(self._estimate, horizon), run), small)

    @in_float64
    @timed("Scenarios")
    def scenarios(
        self,
        scenarios: int = 100_000,
        key: Key = 0,
        *,
        horizon: Rows | None = None,
        above: float | None = None,
        importance: bool = False,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
        uncertainty: bool | None = None,
        bootstrap: Bootstrap | int | None = None,
        exposure: CellValues | None = None,
        floors: CellValues | None = None,
        history: Past = None,
        dtype: Precision = "float64",
        progress: bool | None = None,
    ) -> Scenarios:
        """Simulate once, for any number of prices, capital figures and comparisons.

        Under the same key, these are the scenarios of `risk`.

        Args:
            scenarios: how many horizons to simulate.
            key: a whole number or a JAX key.
            horizon: a count of the periods after the history, their dates, or a DataFrame of
                their covariates. By default a year.
            above: the lowest attachment that will be asked for. What no such layer needs is kept
                only in the totals. By default, as low as about 250 MB allows.
            importance: plants a very large claim in half the scenarios, and weights them all. The
                figures that such claims drive then need far fewer scenarios.
            deductible: on each amount, as for `risk`. The scenarios are then of what is paid.
            limit: the most that is paid on each amount, as for `risk`.
            uncertainty: includes the estimation error, as for `risk`.
            bootstrap: includes it by a bootstrap instead, as for `risk`.
            exposure: of the horizon's rows, as for `risk`.
            floors: in place of the fit's own, as for `risk`.
            history: newer claims to follow on from, or False for the long-run law.
            dtype: "float64", or "float32" for speed.
            progress: whether to show a progress bar. By default, only in a terminal or notebook.

        Returns:
            A `Scenarios`, with `risk`, `price` and `compare`.

        Examples:
            >>> years = fit.scenarios(20_000, key=0)
            >>> years.totals.shape
            (20000, 3)
        """
        future = future_of(self._estimate, Horizon(horizon, exposure, floors, history))
        run = self._run(scenarios, key, uncertainty, bootstrap, dtype, progress, importance)
        return scenarios_of(DrawnSet.of(future, run, deductible, limit).kept(above))

    @in_float64
    @timed("Capital")
    def risk(
        self,
        horizon: Rows | None = None,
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
        exposure: CellValues | None = None,
        floors: CellValues | None = None,
        history: Past = None,
        dtype: Precision = "float64",
        progress: bool | None = None,
        loading: Loading | None = None,
        importance: bool = False,
    ) -> Risk:
        """Simulate the total of the claims over a horizon, for its VaR and expected shortfall.

        Each risk pays min(max(claim - deductible, 0), limit) in each period, or for a ledger on
        each claim. The treaties in `net_of` recover from those payments, and the total's deductible
        and limit come last.

        Args:
            horizon: a count of the periods after the history, their dates, or a DataFrame of
                their covariates. By default a year, such as 365 days or 12 months.
            scenarios: how many totals to simulate.
            levels: the probabilities at which VaR and expected shortfall are wanted.
            key: a whole number or a JAX key. The same key gives the same scenarios.
            deductible: for each risk and period, or for each claim of a ledger; one amount, or a
                mapping by risk.
            limit: the most that is paid on each of those, likewise.
            total_deductible: on the total over the horizon.
            total_limit: the most that is paid over the horizon.
            net_of: layers of reinsurance whose recoveries are taken off the total. In a list of
                lists, each list applies to what the ones before it leave.
            uncertainty: shares the scenarios among sets of parameters from their estimated law, so
                that they include the estimation error, and `Risk.conf_int` has limits. By default,
                only for a fit from `cb.select`.
            bootstrap: does that with bootstrap replicas instead. True for 200 replicas, another
                number, or a result of `fit.bootstrap()`.
            exposure: of the horizon's rows, in the forms that `cb.fit` takes. By default, the
                column that the fit named if the rows have it, and otherwise 1.
            floors: in place of the fit's own. A risk that a mapping leaves out keeps its floor.
                A fit to a ledger refuses it.
            history: newer claims to follow on from, or False for the long-run law. By default,
                the fitted claims.
            dtype: "float64", or "float32" for speed.
            progress: whether to show a progress bar. By default, only in a terminal or notebook.
            loading: prices the layers that have no quoted `premium`. With either, the net total
                includes the premiums.
            importance: draws more of the bad years and weights them, as for `scenarios`.

        Returns:
            A `Risk`, with `var` and `es` by level, each risk's share, and Monte Carlo errors.

        Examples:
            >>> risk = fit.risk(scenarios=20_000, levels=0.995)
            >>> risk.span
            '365 days'
            >>> bool(risk.mean < risk.var[0.995] < risk.es[0.995])
            True
        """
        rows = Horizon(horizon, exposure, floors, history)
        others = {
            label: partial(future_of, other, rows) for label, other in self._runners_up().items()
        }
        run = self._run(scenarios, key, uncertainty, bootstrap, dtype, progress, importance)
        years = DrawnSet.of(future_of(self._estimate, rows), run, deductible, limit)
        cover = checked_cover(years.outline, None, None, total_deductible, total_limit)
        found = risk(years, levels, cover, net_of, loading, others)
        question_of(found).update(horizon=horizon, exposure=exposure, floors=floors)
        question_of(found).update(history=history, deductible=deductible, limit=limit)
        question_of(found).update(total_deductible=total_deductible, total_limit=total_limit)
        return found

    @in_float64
    @timed("Prices")
    def price(
        self,
        layers: Treaties,
        horizon: Rows | None = None,
        scenarios: int = 100_000,
        key: Key = 0,
        *,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
        uncertainty: bool | None = None,
        bootstrap: Bootstrap | int | None = None,
        exposure: CellValues | None = None,
        floors: CellValues | None = None,
        history: Past = None,
        dtype: Precision = "float64",
        progress: bool | None = None,
        loading: Loading | None = None,
        importance: bool = False,
    ) -> pd.DataFrame:
        """Price layers of reinsurance by simulation.

        Args:
            layers: the layers, which are all priced on the same scenarios, each on its own. In a
                list of lists, each list applies to what the ones before it leave.
            horizon: a count of the periods after the history, their dates, or a DataFrame of
                their covariates. By default a year.
            scenarios: how many horizons to simulate.
            key: a whole number or a JAX key.
            deductible: before the layers, as for `risk`.
            limit: before the layers, as for `risk`.
            uncertainty: includes the estimation error, as for `risk`.
            bootstrap: includes it by a bootstrap instead, as for `risk`.
            exposure: of the horizon's rows, as for `risk`.
            floors: in place of the fit's own, as for `risk`.
            history: newer claims to follow on from, or False for the long-run law.
            dtype: "float64", or "float32" for speed.
            progress: whether to show a progress bar. By default, only in a terminal or notebook.
            loading: what the `premium` has beyond the expected loss.
            importance: draws more of the bad years and weights them, as for `scenarios`.

        Returns:
            One row per layer. `expected_loss`, `mc_error` and `std` are of what it pays.
            `p_attach` and `p_exhaust` are the chances that it pays anything, and all that it can.
            `premium` is the up-front amount whose expected total, with the reinstatement premiums,
            is the expected loss with any loading, and `quoted` is any layer's own. `burning_cost`
            is what it paid on the fitted claims, on average over such a horizon. With the
            estimation error, `lower` and `upper` are 90% limits for the true expected loss.
            `attrs["notes"]` says what was assumed.

        Examples:
            >>> layer = cb.Layer(attachment=20, limit=30, reinstatements=2)
            >>> list(fit.price(layer, scenarios=20_000).index)
            ['30 xs 20']
        """
        future = future_of(self._estimate, Horizon(horizon, exposure, floors, history))
        run = self._run(scenarios, key, uncertainty, bootstrap, dtype, progress, importance)
        years = DrawnSet.of(future, run, deductible, limit)
        return price(years, layers, checked_cover(years.outline), loading)

    @in_float64
    @timed("Sensitivities")
    def sensitivities(
        self,
        horizon: Rows | None = None,
        scenarios: int = 100_000,
        level: float = 0.995,
        key: Key = 0,
        *,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
        total_deductible: float | None = None,
        total_limit: float | None = None,
        exposure: CellValues | None = None,
        floors: CellValues | None = None,
        history: Past = None,
        net_of: Treaties | None = None,
        of: Literal["es", "var"] | Layer = "es",
    ) -> pd.DataFrame:
        """The derivative of the shortfall, the VaR or a layer's price in every parameter.

        With persistence, each risk's latent state stays where the history left it.

        Args:
            horizon: a count of the periods after the history, their dates, or a DataFrame of
                their covariates. By default a year.
            scenarios: how many totals to simulate. Those in the tail are differentiated.
            level: that of the shortfall or the VaR.
            key: a whole number or a JAX key.
            deductible: for each risk and period, or for each claim of a ledger; one amount, or a
                mapping by risk.
            limit: the most that is paid on each of those, likewise.
            total_deductible: on the total over the horizon.
            total_limit: the most that is paid over the horizon.
            exposure: of the horizon's rows, as for `risk`.
            floors: in place of the fit's own, as for `risk`.
            history: newer claims to follow on from, or False for the long-run law.
            net_of: treaties, as for `risk`. The total is net of them and of any quoted premiums,
                and a layer that is priced applies to what they leave.
            of: the figure: "es" for the expected shortfall, "var", or a `Layer` for its expected
                loss.

        Returns:
            One row per parameter, with its `derivative` and that figure's `mc_error`.

        Examples:
            >>> import cbjax as cb
            >>> slopes = fit.sensitivities(30, 5000, of=cb.Layer(20, 30))["derivative"]
            >>> bool(slopes["sigma[Contents]"] > 0)
            True
        """
        future = future_of(self._estimate, Horizon(horizon, exposure, floors, history))
        terms = (deductible, limit, total_deductible, total_limit)
        found = derivatives(future, Run(scenarios, as_key(key)), of, level, net_of, *terms)
        return found.table(self._estimate.params.index)

    @in_float64
    @timed("Influence")
    def influence(
        self,
        level: float = 0.995,
        scenarios: int = 100_000,
        key: Key = 0,
        *,
        horizon: Rows | None = None,
        net_of: Treaties | None = None,
        deductible: Amounts | None = None,
        limit: Amounts | None = None,
        total_deductible: float | None = None,
        total_limit: float | None = None,
        exposure: CellValues | None = None,
        floors: CellValues | None = None,
        history: Past = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """How far the VaR would move if the model were fitted without each claim, with no refit.

        The thresholds, the dependence, any drifting levels and any assumed parameters stay as they
        are. The VaR is that of the fitted parameters, without their estimation error.

        Args:
            level: that of the VaR.
            scenarios: how many totals to simulate. Those near the VaR are differentiated.
            key: a whole number or a JAX key.
            horizon: as for `risk`.
            net_of: treaties, as for `risk`.
            deductible: as for `risk`.
            limit: as for `risk`.
            total_deductible: as for `risk`.
            total_limit: as for `risk`.
            exposure: of the horizon's rows, as for `risk`.
            floors: in place of the fit's own, as for `risk`.
            history: newer claims to follow on from, or False for the long-run law.
            progress: whether to show a progress bar. By default, only in a terminal or notebook.

        Returns:
            For a ledger, its `claims` with the column `change`: the VaR without that claim, less
            the VaR. For a table, each period's `amount` and `change`. `attrs["var"]` is the VaR.

        Examples:
            >>> str(fit.influence(scenarios=20_000)["change"].idxmin())[:4]
            '1980'
        """
        self._estimate.observations("The claims' influence")
        future = future_of(self._estimate, Horizon(horizon, exposure, floors, history))
        terms = (deductible, limit, total_deductible, total_limit)
        run = Run(scenarios, as_key(key), progress=progress)
        var = derivatives(future, run, "var", level, net_of, *terms)
        return influence(self._estimate, var)
