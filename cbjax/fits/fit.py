"""`Fit`: a fitted Comb-Bernoulli model, and all that can be asked of it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cbjax.capital import prediction, risk, simulation
from cbjax.capital.layers import Layer
from cbjax.capital.outlook import Outlook, outlook
from cbjax.capital.scenarios import checked_terms
from cbjax.capital.totals import Run
from cbjax.checks import diagnostics
from cbjax.data.observations import Inputs
from cbjax.errors import quietly, warn
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins.stage import families_of
from cbjax.estimation.new_claims import observed_again, with_claims
from cbjax.estimation.scoring import row_log_likelihoods
from cbjax.fits import saving
from cbjax.fits.result import Result
from cbjax.inference.godambe import pairwise_table
from cbjax.inference.intervals import Bootstrap
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.devices import float_type
from cbjax.runtime.display import Section

Amounts = float | Mapping[Hashable, float] | None
# A count of the periods that follow the history, their dates, or their covariates.
Rows: TypeAlias = int | pd.DatetimeIndex | pd.PeriodIndex | pd.DataFrame


class Selection(NamedTuple):
    """What `cb.select` tried, and the models that came closest, fitted to the same claims."""

    table: pd.DataFrame
    runners_up: dict[str, Estimate]


class Fit(Result):
    """A fitted Comb-Bernoulli model. Make one with `cb.fit`, `cb.select` or `cb.load`.

    The methods that look ahead share some arguments. Their rows are a count of the periods that
    follow the history, a DatetimeIndex, or a DataFrame of covariates. `exposure` is as for
    `cb.fit`, and 1 by default. `floors` replaces those of the last fitted row. `history` is newer
    claims to follow on from, or False for the long-run law; by default it is the fitted claims.
    """

    _title = "Comb-Bernoulli fit"

    def __init__(
        self, estimate: Estimate, selection: Selection | None = None, optimizer: Any = None
    ) -> None:
        super().__init__(estimate)
        self._selection = selection
        self._optimizer = optimizer

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_optimizer": None}  # optax's do not pickle.

    @property
    def method(self) -> str:
        """The method used, "full" or "pairwise"."""
        return self._estimate.specification.method

    @property
    def options(self) -> dict[str, Any]:
        """`cb.fit(claims, **fit.options)` gives this fit again."""
        options = (
            self._estimate.specification.options(self.model.names) | self._estimate.inputs.given()
        )
        return options if self._optimizer is None else options | {"optimizer": self._optimizer}

    @property
    def selection(self) -> pd.DataFrame | None:
        """For a fit from `cb.select`: each candidate, its score, and why it was kept or not."""
        return None if self._selection is None else self._selection.table.copy()

    @property
    def severities(self) -> pd.Series:
        """The name of each risk's severity family."""
        names = [family.name for family in families_of(self.model)]
        return pd.Series(names, list(self.model.names), name="severity")

    @property
    def monte_carlo_error(self) -> float:
        """The typical Monte Carlo error of a correlation fitted by stochastic gradients, else 0."""
        return self._estimate.solution.monte_carlo_error

    @property
    @in_float64
    def correlation(self) -> pd.DataFrame:
        """The copula's matrix, always valid; for a copula without one, its normal scores'.

        For an event copula it is that of the periods with an event.
        """
        names = list(self.model.names)
        return pd.DataFrame(np.array(self.model.copula.correlation(len(names))), names, names)

    @cached_property
    @in_float64
    def pairwise(self) -> pd.DataFrame:
        """Each pair's raw estimate: rho, std_error, co_events, and the flag no_co_event."""
        return pairwise_table(self._estimate)

    @in_float64
    def log_prob(self, claims: Any, **inputs: Any) -> pd.Series:
        """Each row's own log-likelihood, for held-out data. NaN is integrated out.

        It takes `covariates`, `exposure`, `limits` and `floors`, as `cb.fit` does. It is not
        conditional on earlier rows, even with persistence.
        """
        data = observed_again(self._estimate, claims, Inputs(**inputs), "log_prob")
        values = row_log_likelihoods(self._estimate.bare_model, data)
        return pd.Series(values, data.claims.index, name="log_prob")

    @in_float64
    def predict(
        self, rows: Rows, *, exposure: Any = None, floors: Any = None
    ) -> prediction.Prediction:
        """Each risk's `probability` of a claim and its `mean`, by the terms and not the history."""
        margins = replace(self._estimate, model=self.model.replace(persistence=None))
        return prediction.predict(
            self.model, outlook(margins, rows, "rows", exposure, floors, False)
        )

    @in_float64
    def simulate(
        self,
        periods: Rows,
        key: Any = 0,
        given: Mapping[Hashable, float] | None = None,
        *,
        dtype: Any = "float64",
        exposure: Any = None,
        floors: Any = None,
        history: Any = None,
    ) -> pd.DataFrame:
        """Simulated periods. `given` fixes some amounts, 0 for no claim, and draws the rest."""
        ahead = self._rows_to_draw(periods, exposure, floors, history)
        claims = simulation.simulate(self.model, ahead, key, given, dtype)
        return pd.DataFrame(claims, ahead.index, list(self.model.names), copy=False)

    def stream(
        self,
        periods: Rows,
        key: Any = 0,
        *,
        dtype: Any = "float64",
        exposure: Any = None,
        floors: Any = None,
        history: Any = None,
    ) -> Iterator[pd.DataFrame]:
        """The rows of `simulate`, a chunk at a time, in bounded memory."""
        ahead = self._rows_to_draw(periods, exposure, floors, history)
        done = 0
        for chunk in simulation.stream_rows(
            self.model, len(ahead.index), ahead.conditions, ahead.state, key, dtype
        ):
            yield pd.DataFrame(
                chunk, ahead.index[done : done + len(chunk)], list(self.model.names), copy=False
            )
            done += len(chunk)

    @in_float64
    def _rows_to_draw(self, periods: Rows, exposure: Any, floors: Any, history: Any) -> Outlook:
        """Simulated rows carry no notes, so a floor that was chosen for the user is a warning."""
        ahead = outlook(self._estimate, periods, "periods", exposure, floors, history)
        if floors is None and self._estimate.floors_vary:
            warn(ahead.notes[-1])
        return ahead

    @in_float64
    def risk(
        self,
        horizon: Rows = 365,
        scenarios: int = 100_000,
        levels: float | Sequence[float] = (0.99, 0.995),
        key: Any = 0,
        *,
        deductible: Amounts = None,
        limit: Amounts = None,
        total_deductible: float | None = None,
        total_limit: float | None = None,
        net_of: Sequence[Layer] | Layer | None = None,
        bootstrap: Bootstrap | int | None = None,
        exposure: Any = None,
        floors: Any = None,
        history: Any = None,
        dtype: Any = "float64",
        progress: bool | None = None,
    ) -> risk.Risk:
        """The distribution of total claims over the rows of `horizon`.

        A risk pays min(max(claim - deductible, 0), limit) each period. The layers in `net_of`
        recover from those payments, and the total's terms apply to what is left. With `bootstrap`,
        scenarios take their parameters from replicas: give a `Bootstrap`, a number, or True.
        """
        terms = checked_terms(self.model.names, deductible, limit, total_deductible, total_limit)

        def ahead(estimate: Estimate) -> Outlook:
            return outlook(estimate, horizon, "horizon", exposure, floors, history)

        own = ahead(self._estimate)
        others = self._selection.runners_up if self._selection else {}
        with quietly():
            runners_up = {label: (other, ahead(other)) for label, other in others.items()}
        run = Run(scenarios, as_key(key), float_type(dtype), bootstrap, progress)
        return risk.risk(self._estimate, own, levels, terms, net_of, run, runners_up)

    @in_float64
    def price(
        self,
        layers: Sequence[Layer] | Layer,
        horizon: Rows = 365,
        scenarios: int = 100_000,
        key: Any = 0,
        *,
        deductible: Amounts = None,
        limit: Amounts = None,
        bootstrap: Bootstrap | int | None = None,
        exposure: Any = None,
        floors: Any = None,
        history: Any = None,
        dtype: Any = "float64",
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """A row a layer: expected_loss, mc_error, std, p_attach, p_exhaust and premium.

        The premium is paid up front. With the reinstatement premiums that it implies, its expected
        total is the expected loss. The other arguments are those of `risk`.
        """
        terms = checked_terms(self.model.names, deductible, limit, None, None)
        ahead = outlook(self._estimate, horizon, "horizon", exposure, floors, history)
        run = Run(scenarios, as_key(key), float_type(dtype), bootstrap, progress)
        return risk.price(self._estimate, ahead, layers, terms, run)

    @in_float64
    def sensitivities(
        self,
        horizon: Rows = 365,
        scenarios: int = 100_000,
        level: float = 0.995,
        key: Any = 0,
        *,
        deductible: Amounts = None,
        limit: Amounts = None,
        total_deductible: float | None = None,
        total_limit: float | None = None,
        exposure: Any = None,
        floors: Any = None,
        history: Any = None,
    ) -> pd.DataFrame:
        """The derivative of `risk`'s expected shortfall in every parameter, with its mc_error.

        The state that the history leaves is held fixed.
        """
        terms = checked_terms(self.model.names, deductible, limit, total_deductible, total_limit)
        ahead = outlook(self._estimate, horizon, "horizon", exposure, floors, history)
        return risk.sensitivities(self._estimate, ahead, level, terms, Run(scenarios, as_key(key)))

    @in_float64
    def diagnose(
        self, claims: Any = None, *, replicas: int = 400, key: Any = 0, **inputs: Any
    ) -> diagnostics.Diagnostics:
        """Check the fit against its data, with p-values from up to `replicas` simulations."""
        return diagnostics.diagnose(
            with_claims(self._estimate, claims, Inputs(**inputs)), replicas, key
        )

    @cached_property
    @in_float64
    def _misfits(self) -> list[str]:
        return diagnostics.clear_misfits(self._estimate)

    def _doubts(self) -> list[str]:
        doubts = self.notes
        raw = self._estimate.solution.raw
        if raw is not None and (lonely := int((raw.pairs.co_events == 0).sum())):
            doubts.append(f"{lonely:,} pairs never have a claim together; fit.pairwise flags them.")
        return doubts + self._misfits

    def _further_tables(self) -> list[Section]:
        if self._selection is None:
            return []
        table = self._selection.table
        kept = ", ".join(table.index[1:][table["kept"][1:]]) or "no change"
        return [(f"Chosen from {len(table)} candidates by their forecasts. Kept: {kept}.", None)]

    def _document(self) -> dict[str, Any]:
        document = super()._document()
        if self._selection is not None:
            table, others = self._selection
            document["selection"] = {
                "table": table.astype(object).where(table.notna(), None).to_dict("split"),
                "runners_up": {label: saving.describe(other) for label, other in others.items()},
            }
        return document
