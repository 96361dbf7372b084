"""What every fitted model offers, in discrete or in continuous time."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import jax
import pandas as pd

from cbjax.assuming.overrides import assumed, warn_of_slips
from cbjax.assuming.table import (
    assumed_pairs,
    assumptions_of,
    fitted_limits,
    rejections,
    yearly_correlations,
)
from cbjax.capital.storms import storms
from cbjax.claims.inputs import Inputs
from cbjax.claims.source import Fittable
from cbjax.errors import DataError, check_choice, check_kind, warn
from cbjax.fits import summary
from cbjax.fits.saving.document import write_document
from cbjax.fits.saving.estimates import describe
from cbjax.fitting.estimate import Estimate
from cbjax.fitting.new_claims import with_claims
from cbjax.hints import (
    Adjustment,
    Amounts,
    CellValues,
    Clusters,
    Covariates,
    FilePath,
    Key,
    Precision,
)
from cbjax.inference.bootstrap import bootstrap
from cbjax.inference.godambe import godambe
from cbjax.inference.intervals import Bootstrap, Errors, Godambe
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.devices import float_type
from cbjax.runtime.display import Section, Summarised, Summary, noted
from cbjax.runtime.progress import timed
from cbjax.scenarios.parameter_sets import ParameterSets
from cbjax.scenarios.runs import Run

_USUAL_REPLICAS = 200  # For `bootstrap=True`


class Result(Summarised):
    """The estimates of a fitted model, with their intervals."""

    _title: str

    def __init__(self, estimate: Estimate, draws: ParameterDraws | None = None) -> None:
        self._estimate = estimate
        self._draws = draws

    def _is_uncertain(self, uncertainty: bool | None) -> bool:
        check_choice("uncertainty", uncertainty, (None, False, True))
        # A fit from `select` that was saved without them forecasts as it always did.
        can_draw = self._draws is not None or self._estimate.data is not None
        return bool(self._estimate.selected and can_draw if uncertainty is None else uncertainty)

    @in_float64
    def _parameter_draws(self, uncertainty: bool | None) -> ParameterDraws | None:
        """The draws that the argument `uncertainty` asks for. They are worked out once."""
        if not self._is_uncertain(uncertainty):
            return None
        self._draws = self._draws or ParameterDraws.of(self._estimate)
        return self._draws

    def _run(
        self,
        scenarios: int,
        key: Key,
        uncertainty: bool | None,
        replicas: Bootstrap | int | None,
        dtype: Precision,
        progress: bool | None,
        importance: bool,
    ) -> Run:
        """How these arguments of `risk` and `price` ask for the scenarios to be drawn."""
        seed = as_key(key)

        def sets(estimate: Estimate) -> ParameterSets:
            if replicas is None or replicas is False:
                return ParameterSets.of(estimate, self._parameter_draws(uncertainty))
            if uncertainty is not None and uncertainty is not False:
                raise DataError(
                    "uncertainty and bootstrap both add the estimation error. Give one."
                )
            found = replicas
            if isinstance(found, int):
                count = _USUAL_REPLICAS if found is True else found
                own_key = jax.random.fold_in(seed, 2**32 - 1)
                found = bootstrap(estimate, count, own_key, progress=progress)
            return ParameterSets.replicas(estimate, found, scenarios)

        has_draws = (replicas is None or replicas is False) and self._is_uncertain(uncertainty)
        return Run(scenarios, seed, float_type(dtype), sets, progress, importance, has_draws)

    @property
    def params(self) -> pd.Series:
        """The estimates, labelled as in `p[Building]`, `rho[Building,Contents]` or `theta`."""
        return self._estimate.params.copy()

    @property
    def converged(self) -> bool:
        """Whether every stage of the fit reached its maximum."""
        return self._estimate.solution.converged

    @property
    def notes(self) -> list[str]:
        """The warnings that the fit gave."""
        return [*self._estimate.solution.notes, *rejections(self._estimate)]

    @property
    def log_likelihood(self) -> float:
        """The full log-likelihood at the estimate, whatever the method. Computed on first use.

        It is the sum of each period's own, so it does not change with persistence.
        """
        value, _ = self._estimate.likelihood
        return value

    @property
    def log_likelihood_error(self) -> float:
        """The Monte Carlo error of `log_likelihood`; 0 where it is exact."""
        _, error = self._estimate.likelihood
        return error

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return 2 * self._estimate.parameter_count - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Lower is better."""
        penalty = math.log(self._estimate.rows) * self._estimate.parameter_count
        return penalty - 2 * self.log_likelihood

    @in_float64
    @timed("Standard errors")
    def godambe(
        self,
        claims: Fittable | None = None,
        *,
        cluster: Clusters | None = None,
        lags: int | Literal["auto"] | None = None,
        covariates: Covariates | None = None,
        exposure: CellValues | None = None,
        limits: CellValues | None = None,
        floors: CellValues | None = None,
    ) -> Godambe:
        """Sandwich standard errors, with the margins' uncertainty carried into the copula's.

        Args:
            claims: the fitted claims again, if the fit was loaded without them.
            cluster: a label for each row, or the name of a covariate. Rows with the same label
                may be correlated, as the years of one policy are.
            lags: rows up to this many periods apart may be correlated; "auto" takes the square
                root of their number. A fit with persistence allows for that by default.
            covariates: with `claims`, the fitted covariates again.
            exposure: with `claims`, the fitted exposure again, if it was given row by row.
            limits: likewise, the fitted limits.
            floors: likewise, the fitted floors.

        Returns:
            A `Godambe`, with `std_errors`, `conf_int` and `covariance`.

        Raises:
            DataError: if this model has no sandwich. `bootstrap` then serves.

        Examples:
            >>> errors = fit.godambe()
            >>> list(errors.conf_int(0.9, "rho").columns)
            ['estimate', 'lower', 'upper']
        """
        inputs = Inputs(covariates, exposure, limits, floors)
        return godambe(with_claims(self._estimate, claims, inputs), cluster, lags)

    @in_float64
    @timed("Bootstrap")
    def bootstrap(
        self,
        replicas: int = 1000,
        key: Key = 0,
        *,
        claims: Fittable | None = None,
        chunk_size: int | None = None,
        dtype: Precision = "float64",
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
        cluster: Clusters | None = None,
        covariates: Covariates | None = None,
        exposure: CellValues | None = None,
        limits: CellValues | None = None,
        floors: CellValues | None = None,
    ) -> Bootstrap:
        """The parametric bootstrap: simulate tables like the data, and refit the model to each.

        Args:
            replicas: the number of tables.
            key: a whole number or a JAX key. Replica i depends only on the key and on i.
            claims: the fitted claims again, if the fit was loaded without them.
            chunk_size: how many replicas a device holds at once. By default, what fits its memory.
            dtype: "float64", or "float32" for speed.
            checkpoint: a file that keeps the finished replicas, so that a stopped run resumes.
            progress: whether to show a progress bar. By default, only in a terminal or notebook.
            cluster: a label for each row, or the name of a covariate. The tables are then the
                data's own clusters, drawn with replacement.
            covariates: with `claims`, the fitted covariates again.
            exposure: with `claims`, the fitted exposure again, if it was given row by row.
            limits: likewise, the fitted limits.
            floors: likewise, the fitted floors.

        Returns:
            A `Bootstrap`, with `std_errors`, `conf_int` and the `replicas` themselves.

        Examples:
            >>> fit.bootstrap(100, key=1).replicas.shape
            (100, 12)
        """
        inputs = Inputs(covariates, exposure, limits, floors)
        estimate = with_claims(self._estimate, claims, inputs)
        return bootstrap(estimate, replicas, key, chunk_size, dtype, checkpoint, progress, cluster)

    @in_float64
    @timed("Testing the assumptions")
    def assume(
        self,
        params: Mapping[str, float] | pd.Series | None = None,
        *,
        growth: Amounts | None = None,
        inflation: Amounts | None = None,
    ) -> Self:
        """Forecast a year that is not like the fitted ones. This fit is left as it is.

        An overridden parameter has no estimation error. The others keep their values and their
        errors. A warning says if an assumption lies outside the 95% limits of its estimate.

        Args:
            params: new values, by their names in `params` or `assumptions`. A `rho` is a
                correlation within one period, and gives a far lower one between years, which the
                result's `assumptions` show. To state one between yearly totals, use
                `Scenarios.join`.
            growth: multiplies the expected number of claims, as 1.2 does by a fifth more. It is
                one number, or a mapping by risk.
            inflation: multiplies every amount by 1 plus this rate, thresholds included, while
                the terms of policies and treaties stay fixed. It too may be a mapping by risk.

        Returns:
            A new fit, with these assumptions beside or in place of any that this one has.

        Examples:
            >>> plan = fit.assume({"sigma[Building]": 0.85}, growth={"Contents": 1.2})
            >>> list(plan.assumptions.index)
            ['sigma[Building]', 'growth[Contents]']
        """
        estimate = assumed(self._estimate, params, growth, inflation)
        warn_of_slips(self._estimate, estimate)
        plan = copy.copy(self)
        record = estimate.assumed
        assert record is not None
        limits = record.limits
        if record.values.keys() - limits.keys():
            found = self._fitted_limits.loc[list(record.values)].dropna()
            limits = limits | {label: (low, high) for label, low, high in found.itertuples()}
        estimate = replace(
            estimate, assumed=record._replace(limits=limits), selected=self._estimate.selected
        )
        vars(plan).pop("_assumptions", None)
        plan._estimate = estimate
        known = set(rejections(self._estimate))
        for finding in rejections(estimate):
            if finding not in known:
                warn(finding)
        return plan

    @cached_property
    def _fitted_limits(self) -> pd.DataFrame:
        return fitted_limits(self._estimate)

    @cached_property
    @in_float64
    def _assumptions(self) -> pd.DataFrame:
        table = assumptions_of(self._estimate)
        if len(pairs := assumed_pairs(self._estimate, table.index)):
            table["between_years"] = yearly_correlations(self._estimate, pairs)
        return table

    @property
    def assumptions(self) -> pd.DataFrame:
        """A row for each assumption, with what was `fitted` and what is `assumed`.

        `lower` and `upper` are the 95% limits of the fitted value, and `rejected` says if the
        assumed one is outside them. A correlation is that within a period, and `between_years` has
        the rank correlation of yearly totals that results, from a simulation, to about 0.01.
        """
        return self._assumptions.copy()

    def _document(self) -> dict[str, Any]:
        return describe(self._estimate, storms(self._estimate))

    @in_float64
    @timed("Saving")
    def save(self, path: FilePath) -> None:
        """Write the fit as JSON, without the claims, whole or not at all. `cb.load` reads it.

        Args:
            path: the file to write. One that is there already must be a saved fit.
        """
        write_document(self._document(), path)

    def _findings(self) -> list[str]:
        return self.notes

    def _further_sections(self) -> list[Section]:
        return []

    @timed("Summary")
    def summary(self, *errors: Errors, level: float = 0.95, adjust: Adjustment = None) -> Summary:
        """The fit on one screen.

        Args:
            *errors: results of `godambe` or `bootstrap`, whose intervals are then shown.
            level: the confidence level of those intervals.
            adjust: "bonferroni" or "ellipse" makes those of the dependence hold jointly.

        Returns:
            Text for a terminal, which shows as HTML in a notebook.
        """
        check_choice("adjust", adjust, (None, "bonferroni", "ellipse"))
        estimate = self._estimate
        fitted = Result(estimate.as_fitted)
        criteria = (fitted.aic, fitted.bic) if estimate.as_fitted.likelihood_is_cheap else None
        sections = [
            (summary.overview(estimate.as_fitted, criteria), None),
            *summary.assumptions(estimate, self.assumptions),
            *summary.tables(estimate, errors, level, adjust),
            *self._further_sections(),
            *noted(self._findings()),
        ]
        title = "Stated Comb-Bernoulli model" if estimate.is_stated else self._title
        return Summary.of(title + ", with assumptions" * (estimate.assumed is not None), sections)


def estimate_of(result: Result) -> Estimate:
    """The record behind a fit. It is no attribute, since it is no public interface."""
    check_kind("fit", result, Result, "the result of cb.fit, cb.select or cb.load")
    return result._estimate


def run_of(
    result: Result,
    scenarios: int,
    key: Key,
    uncertainty: bool | None,
    dtype: Precision,
    importance: bool,
) -> Run:
    """How a fit's forecasts would draw their scenarios under these arguments."""
    return result._run(scenarios, key, uncertainty, None, dtype, None, importance)


def findings_of(result: Result) -> list[str]:
    """The notes of its summary."""
    return result._findings()
