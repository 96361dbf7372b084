"""`fit`, `Fit` and `load`: the thin front of the estimation layer."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cbjax.capital import risk, simulation
from cbjax.capital.scenarios import checked_terms
from cbjax.checks import diagnostics
from cbjax.data.tables import aligned, as_table, with_enough_claims
from cbjax.errors import DataError, check_count
from cbjax.estimation.estimate import estimate
from cbjax.estimation.margins import families_of
from cbjax.estimation.scoring import row_log_likelihoods
from cbjax.estimation.specification import check_size, checked_options
from cbjax.fits import saving
from cbjax.fits.levy_fit import LevyFit
from cbjax.fits.result import Result
from cbjax.inference.godambe import pairwise_table
from cbjax.inference.intervals import Bootstrap, Errors
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.compound_poisson import CompoundPoisson
from cbjax.model.copulas.base import FAMILIES
from cbjax.model.copulas.levy import FAMILIES as LEVY_FAMILIES
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.devices import float_type

Amounts = float | Mapping[Hashable, float] | None


class Fit(Result):
    """A fitted Comb-Bernoulli model. Make one with `cb.fit` or `cb.load`."""

    _title = "Comb-Bernoulli fit"

    @property
    def method(self) -> str:
        """The method used, "full" or "pairwise"."""
        return self._estimate.options.method

    @property
    def severities(self) -> pd.Series:
        """The name of each risk's severity family."""
        return pd.Series(
            [family.name for family in families_of(self.model)],
            list(self.model.names),
            name="severity",
        )

    @property
    def monte_carlo_error(self) -> float:
        """The typical Monte Carlo error of a correlation fitted by stochastic gradients, else 0."""
        return self._estimate.monte_carlo_error

    @property
    @in_float64
    def correlation(self) -> pd.DataFrame:
        """The copula's matrix, always valid; for a copula without one, its normal scores'."""
        names = list(self.model.names)
        return pd.DataFrame(np.array(self.model.copula.correlation(len(names))), names, names)

    @cached_property
    @in_float64
    def pairwise(self) -> pd.DataFrame:
        """Each pair's raw estimate: rho, std_error, co_events, and the flag no_co_event."""
        return pairwise_table(self._estimate)

    @in_float64
    def log_prob(self, claims: Any) -> pd.Series:
        """Each row's full log-likelihood, for held-out data. NaN is integrated out."""
        table = aligned(claims, self.model.names)
        values = row_log_likelihoods(self._estimate.bare_model, table.to_numpy())
        return pd.Series(values, table.index, name="log_prob")

    @in_float64
    def simulate(
        self,
        periods: int,
        key: Any = 0,
        given: Mapping[Hashable, float] | None = None,
        *,
        dtype: Any = "float64",
    ) -> pd.DataFrame:
        """Simulated periods. `given` fixes some amounts, 0 for no claim, and draws the rest."""
        claims = simulation.simulate(self.model, periods, key, given, dtype)
        return pd.DataFrame(claims, columns=list(self.model.names), copy=False)

    def stream(
        self, periods: int, key: Any = 0, *, dtype: Any = "float64"
    ) -> Iterator[pd.DataFrame]:
        """The rows of `simulate`, a chunk at a time, in bounded memory."""
        done = 0
        for chunk in simulation.stream(self.model, periods, key, dtype):
            yield pd.DataFrame(
                chunk, pd.RangeIndex(done, done := done + len(chunk)), list(self.model.names)
            )

    @in_float64
    def risk(
        self,
        horizon: int = 365,
        scenarios: int = 100_000,
        levels: float | Sequence[float] = (0.99, 0.995),
        key: Any = 0,
        *,
        deductible: Amounts = None,
        limit: Amounts = None,
        total_deductible: float | None = None,
        total_limit: float | None = None,
        bootstrap: Bootstrap | None = None,
        dtype: Any = "float64",
        progress: bool | None = None,
    ) -> risk.Risk:
        """The distribution of total claims over `horizon` periods.

        A risk pays min(max(claim - deductible, 0), limit) each period, and the total's terms apply
        to the sum. With `bootstrap`, scenarios take their parameters from its replicas.
        """
        terms = checked_terms(self.model.names, deductible, limit, total_deductible, total_limit)
        return risk.risk(
            self._estimate,
            horizon,
            scenarios,
            levels,
            as_key(key),
            terms,
            bootstrap,
            float_type(dtype),
            progress,
        )

    @in_float64
    def sensitivities(
        self,
        horizon: int = 365,
        scenarios: int = 100_000,
        level: float = 0.995,
        key: Any = 0,
        *,
        deductible: Amounts = None,
        limit: Amounts = None,
        total_deductible: float | None = None,
        total_limit: float | None = None,
    ) -> pd.DataFrame:
        """The derivative of `risk`'s expected shortfall in every parameter, with its mc_error."""
        terms = checked_terms(self.model.names, deductible, limit, total_deductible, total_limit)
        return risk.sensitivities(self._estimate, horizon, scenarios, level, as_key(key), terms)

    @in_float64
    def diagnose(
        self, claims: Any = None, *, replicas: int = 400, key: Any = 0
    ) -> diagnostics.Diagnostics:
        """Check the fit against its data, with p-values from up to `replicas` simulations."""
        return diagnostics.diagnose(saving.with_claims(self._estimate, claims), replicas, key)

    @cached_property
    @in_float64
    def _misfits(self) -> list[str]:
        return diagnostics.clear_misfits(self._estimate)

    def _default_errors(self, key: Any) -> Errors:
        """Godambe's errors where they apply, else a bootstrap's."""
        try:
            return self.godambe()
        except DataError:
            return self.bootstrap(200, key)

    def _doubts(self) -> list[str]:
        raw = self._estimate.stage and self._estimate.stage.raw
        lonely = int((raw.detail.co_events == 0).sum()) if raw else 0
        flagged = [
            f"{lonely:,} pairs never have a claim together; fit.pairwise flags them."
        ] * bool(lonely)
        return self.notes + flagged + self._misfits


@in_float64
def fit(
    claims: Any,
    copula: str = "gaussian",
    severity: str | Mapping[Hashable, str] | Sequence[str] = "lognormal",
    method: str = "auto",
    factors: int | None = None,
    shrinkage: float | str = "auto",
    optimizer: Any = None,
    *,
    df: float | None = None,
    min_claims: int | None = None,
    integration: str = "auto",
    key: Any = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit the Comb-Bernoulli model in two stages: the margins, then the copula.

    Args:
        claims: a row a period and a column a risk. 0 is no claim; NaN is not observed.
        copula: gaussian, student_t, clayton, survival_clayton, gumbel, frank or independence.
        severity: lognormal, gamma, weibull, gpd, loglogistic, burr, empirical, or auto to choose
            by BIC. A mapping sets it by column, and columns left out are lognormal.
        method: "full" or "pairwise" likelihood. "auto" is pairwise above three correlated risks.
        factors: restrict the correlation matrix to this many common factors.
        shrinkage: from 0, the paper's plain estimator, to 1; "auto" chooses from the data.
        optimizer: any optax optimiser, in place of L-BFGS.
        df: fix the Student-t degrees of freedom.
        min_claims: leave out risks with fewer claims than this.
        integration: "quadrature" or "stochastic", to choose the full likelihood's route yourself.
        key: seeds the stochastic route.
        progress: whether to show a progress bar; by default, only in a terminal or notebook.
    """
    table = as_table(claims)
    if min_claims is not None:
        table = with_enough_claims(table, check_count("min_claims", min_claims, 0))
    check_size(*table.shape)
    options = checked_options(
        table.shape[1], copula, method, integration, factors, shrinkage, df, optimizer
    )
    return Fit(estimate(CombBernoulli, table, severity, options, as_key(key), progress))


def load(path: str | os.PathLike[str], claims: Any = None) -> Any:
    """Open a saved `Fit` or `LevyFit`. Give its claims again for intervals and diagnostics."""
    document = saving.read_document(path)
    if CompoundPoisson.frequency_name in document.get("model", {}):
        return LevyFit(
            saving.with_claims(saving.restore(document, CompoundPoisson, LEVY_FAMILIES), claims)
        )
    return Fit(saving.with_claims(saving.restore(document, CombBernoulli, FAMILIES), claims))
