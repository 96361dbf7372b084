"""`Fit`: a fitted Comb-Bernoulli model, and all that can be asked of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.inputs import Inputs
from cbjax.claims.source import Fittable
from cbjax.errors import Finding, listing, warn
from cbjax.fits.forecasting import Forecaster
from cbjax.fits.request import DEFAULTS
from cbjax.fits.saving.estimates import describe, restore
from cbjax.fits.saving.models import as_tuples
from cbjax.fits.summary import by_risk
from cbjax.fitting.estimate import Estimate
from cbjax.fitting.new_claims import observed_again, with_claims
from cbjax.fitting.scoring import row_log_likelihoods
from cbjax.hints import CellValues, Covariates, Key, Optimizer
from cbjax.inference.godambe import pairwise_table
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.display import Section
from cbjax.runtime.progress import timed
from cbjax.validation.diagnostics import Diagnostics, clear_misfits, diagnose


class Selection(NamedTuple):
    """What `cb.select` tried, and the models that came closest, fitted to the same claims."""

    table: pd.DataFrame
    runners_up: dict[str, Estimate]
    given: tuple[str, ...] | None = None  # The options that were not left to it, if they are known

    def to_json(self) -> dict[str, Any]:
        """The key `selection` of a saved fit."""
        return {
            "table": self.table.astype(object).where(self.table.notna(), None).to_dict("split"),
            "runners_up": {label: describe(other) for label, other in self.runners_up.items()},
            "given": self.given,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Selection:
        """The inverse of `to_json`."""
        table = pd.DataFrame(**saved["table"]).infer_objects().rename_axis("candidate")
        runners_up = {label: restore(other) for label, other in saved["runners_up"].items()}
        return cls(table, runners_up, as_tuples(saved.get("given")))


class Fit(Forecaster):
    """A fitted Comb-Bernoulli model. Make one with `cb.fit`, `cb.select`, `cb.assume` or `cb.load`.

    It prints as its `summary`. `godambe` and `bootstrap` give intervals, and `diagnose` checks it.
    `predict`, `simulate`, `risk`, `price` and `sensitivities` look ahead.

    The methods' examples use this fit:

    Examples:
        >>> import cbjax as cb
        >>> fit = cb.fit(cb.datasets.danish_fire())
        >>> round(float(fit.correlation.loc["Building", "Contents"]), 2)
        0.76
    """

    _title = "Comb-Bernoulli fit"

    def __init__(
        self,
        estimate: Estimate,
        selection: Selection | None = None,
        optimizer: Optimizer | None = None,
        draws: ParameterDraws | None = None,
    ) -> None:
        super().__init__(estimate if selection is None else replace(estimate, selected=True), draws)
        self._selection = selection
        self._optimizer = optimizer

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_optimizer": None}  # optax's do not pickle.

    @property
    def model(self) -> CombBernoulli:
        """The fitted model as a JAX pytree: one period, with every term 0 and an exposure of 1."""
        assert isinstance(self._estimate.model, CombBernoulli)
        return self._estimate.model

    @property
    def method(self) -> str:
        """The likelihood that was maximised, "full" or "pairwise"."""
        return self._estimate.specification.method

    @property
    def options(self) -> dict[str, Any]:
        """The arguments with which `cb.fit(claims, **fit.options)` gives this fit again.

        They hold no assumptions.
        """
        estimate = self._estimate
        if estimate.is_stated:
            estimate.observations("A refit")
        if lacking := estimate.encoder.lacking(Inputs(), estimate.inputs):
            message = f"These options lack the {listing(lacking)} that the fit had for each row."
            warn(Finding("options", message, "Add them, or give them to cb.load with the claims."))
        options = estimate.specification.options(estimate.encoder.names, estimate.model.dim)
        options |= estimate.inputs.given()
        return options if self._optimizer is None else options | {"optimizer": self._optimizer}

    @property
    def selection(self) -> pd.DataFrame | None:
        """For a fit from `cb.select`: each candidate, its score, and why it was kept or not."""
        return None if self._selection is None else self._selection.table.copy()

    @property
    def severities(self) -> pd.Series:
        """The name of each risk's severity family."""
        return pd.Series(self.model.severity_names, self._estimate.names, name="severity")

    @property
    def large_from(self) -> pd.Series | None:
        """For a fit to a ledger, the amount above which each risk's claims are large."""
        if (thresholds := self._estimate.encoder.large_from) is None:
            return None
        return pd.Series(thresholds, self._estimate.names, name="large_from", copy=True)

    @property
    def unreported(self) -> pd.DataFrame | None:
        """For a ledger with report dates, the claims that have occurred and are not yet in.

        Each risk has the expected `count` and `amount`, each with the `_lower` and `_upper` ends of
        a 90% range.
        """
        table = self._estimate.unreported
        return None if table is None else table.copy()

    @property
    def monte_carlo_error(self) -> float:
        """The typical Monte Carlo error of a correlation fitted by stochastic gradients, else 0."""
        return self._estimate.solution.monte_carlo_error

    @property
    @in_float64
    def correlation(self) -> pd.DataFrame:
        """The copula's matrix, always valid; for a copula without one, its normal scores'.

        For an event copula it is that of the periods with an event. For a ledger, a risk's name
        stands for its large claims, and its small claims have a row of their own.
        """
        names = self._estimate.parts
        return pd.DataFrame(np.array(self.model.copula.correlation(len(names))), names, names)

    @cached_property
    @in_float64
    def pairwise(self) -> pd.DataFrame:
        """Each pair's raw estimate: rho, std_error, co_events, and the flag no_co_event."""
        return pairwise_table(self._estimate.as_fitted)

    @in_float64
    @timed("Likelihood")
    def log_prob(
        self,
        claims: Fittable,
        *,
        covariates: Covariates | None = None,
        exposure: CellValues | None = None,
        limits: CellValues | None = None,
        floors: CellValues | None = None,
    ) -> pd.Series:
        """Each row's own log-likelihood, as for held-out data.

        It is not conditional on earlier rows, even with persistence. An input that is left out is
        the fit's own, if that holds for these rows.

        Args:
            claims: one row per period and one column per risk. NaN is integrated out. A fit to a
                ledger takes a `Ledger`.
            covariates: of these rows, unless they are further columns of `claims`.
            exposure: of these rows, in the forms that `cb.fit` takes.
            limits: likewise, their limits.
            floors: likewise, their floors.

        Returns:
            One value for each period of `claims`.
        """
        inputs = Inputs(covariates, exposure, limits, floors)
        data = observed_again(self._estimate, claims, inputs, "log_prob")
        values = row_log_likelihoods(self._estimate.bare_model, data)
        return pd.Series(values, data.claims.index, name="log_prob")

    @in_float64
    @timed("Diagnostics")
    def diagnose(
        self,
        claims: Fittable | None = None,
        *,
        replicas: int = 400,
        key: Key = 0,
        covariates: Covariates | None = None,
        exposure: CellValues | None = None,
        limits: CellValues | None = None,
        floors: CellValues | None = None,
    ) -> Diagnostics:
        """Check the fit against its data: the copula, the severities, and patterns in time.

        Any assumptions play no part.

        Args:
            claims: the fitted claims again, if the fit was loaded without them.
            replicas: the most simulated tables that the p-values rest on.
            key: a whole number or a JAX key.
            covariates: with `claims`, the fitted covariates again.
            exposure: with `claims`, the fitted exposure again, if it was given row by row.
            limits: likewise, the fitted limits.
            floors: likewise, the fitted floors.

        Returns:
            `Diagnostics`, with a p-value for each check and the `findings` in plain words.

        Examples:
            >>> fit.diagnose().p_value < 0.001  # The Gaussian copula misfits the Danish fires.
            True
        """
        inputs = Inputs(covariates, exposure, limits, floors)
        return diagnose(with_claims(self._estimate.as_fitted, claims, inputs), replicas, key)

    def _runners_up(self) -> Mapping[str, Estimate]:
        if self._selection is None or self._estimate.assumed is not None:
            return {}  # Another model need not have the parameters that were assumed.
        return self._selection.runners_up

    @cached_property
    @in_float64
    def _misfits(self) -> list[Finding]:
        return list(clear_misfits(self._estimate.as_fitted))

    def _findings(self) -> list[str]:
        findings = self.notes
        raw = self._estimate.solution.raw
        if raw is not None and raw.pairs is not None and not raw.pairs.co_events.all():
            count = (raw.pairs.co_events == 0).sum()
            which = "1 pair never has" if count == 1 else f"{count:,} pairs never have"
            message = f"{which} a claim together."
            findings.append(Finding("no co-event", message, "fit.pairwise flags them."))
        return [*findings, *self._misfits]

    def _further_sections(self) -> list[Section]:
        sections: list[Section] = []
        if (unreported := self.unreported) is not None:
            caption = "Claims that have occurred and are not yet in, with 90% ranges"
            sections.append(by_risk(caption, unreported, "fit.unreported"))
        if self._selection is None:
            return sections
        changes = self._selection.table.iloc[1:]
        kept = ", ".join(changes.index[changes["kept"]]) or "no change"
        return [
            *sections,
            (f"Chosen from {len(changes) + 1} candidates by their forecasts. Kept: {kept}.", None),
        ]

    def _document(self) -> dict[str, Any]:
        document = super()._document()
        if self._selection is not None:
            document["selection"] = self._selection.to_json()
        if (draws := self._parameter_draws(None)) is not None:
            document["uncertainty"] = draws.to_json()
        return document


def options_given(fit: Fit) -> dict[str, Any] | None:
    """The options with which `cb.select` was called for this fit, if it was and they are known."""
    if fit._selection is None or fit._selection.given is None:
        return None
    options = fit.options
    return {name: options.get(name, DEFAULTS[name]) for name in fit._selection.given}


def with_columns_named(fit: Fit, named: Mapping[str, Any]) -> Fit:
    """The fit as it is saved, if these inputs came from columns that other rows may have too."""

    def renamed(estimate: Estimate) -> Estimate:
        standing = estimate.encoder.standing._replace(**named)
        assumed = estimate.assumed and estimate.assumed._replace(fitted=renamed(estimate.as_fitted))
        return replace(
            estimate, encoder=replace(estimate.encoder, standing=standing), assumed=assumed
        )

    if not named:
        return fit
    selection = fit._selection
    if selection is not None:
        others = {label: renamed(other) for label, other in selection.runners_up.items()}
        selection = selection._replace(runners_up=others)
    return Fit(renamed(fit._estimate), selection, draws=fit._parameter_draws(None))
