"""The record of a fit, which everything downstream reads."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.encoding import RowEncoder
from cbjax.claims.inputs import Inputs
from cbjax.claims.observations import Observations
from cbjax.dependence.choice import interval_estimator
from cbjax.dependence.problem import Problem, cells_of
from cbjax.dependence.protocol import Solution, Unshrunk
from cbjax.errors import DataError, Finding
from cbjax.fitting.first_stage import fit_margins
from cbjax.fitting.scoring import log_likelihood
from cbjax.laws.levels import Levels
from cbjax.margins.estimation.priors import MarginPriors
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import Search, labels, spans, to_vector
from cbjax.model.persistence import State
from cbjax.runtime.compiling import in_float64
from cbjax.specification.record import Specification
from cbjax.time.drift import Drift, years_before
from cbjax.time.persistence import IndependentPeriods, persistence_stage
from cbjax.time.unreported import Unreported

STATED = "stated"  # The route of a model that was not fitted


def parameter_index(model: ClaimsModel) -> pd.Index:
    """The labels of the model's parameters."""
    return pd.Index(labels(model), name="parameter")


def shown(model: ClaimsModel, vector: np.ndarray) -> np.ndarray:
    """Parameters as users see them, along the last axis."""
    return np.concatenate([b.range.shown(vector[..., span]) for b, span in spans(model)], axis=-1)


def shown_slopes(model: ClaimsModel) -> np.ndarray:
    """The derivative of each parameter as users see it, in the one that the model holds."""
    return np.concatenate([block.range.shown_slope(block.values) for block, _ in spans(model)])


class Experience(NamedTuple):
    """Each risk's observed total over its summed `typical_totals`, with its standard error.

    Simulations are held against it.
    """

    mean: np.ndarray
    error: np.ndarray


class Recorded(NamedTuple):
    """What a saved fit holds in place of its claims."""

    likelihood: tuple[float, float] | None = None
    digest: str | None = None
    # For each of exposure, covariates, limits and floors that the fit had, a digest of it.
    input_digests: dict[str, str] | None = None
    state: State | None = None
    experience: Experience | None = None
    unreported: pd.DataFrame | None = None
    levels: Levels | None = None


class Assumed(NamedTuple):
    """How a forecast departs from a fit."""

    fitted: "Estimate"
    values: dict[str, float]  # The parameters that were overridden, as users see them
    growth: np.ndarray  # (risks,): the factor on the expected number of claims
    inflation: np.ndarray  # (risks,): the rate by which every amount rises
    limits: dict[str, tuple[float, float]]  # Of the fitted values, where they are known


@dataclass(frozen=True)
class Estimate:
    """A fitted model, with all that is known of how it came about.

    Attributes:
        model: the parameters.
        specification: what was asked for.
        solution: how the fit ended.
        rows: the number of rows in which something was observed.
        encoder: how any rows become the conditions of this model.
        data: the claims. A loaded fit has none until they are given again.
        priors: those of the margins. A loaded fit works them out again from its claims.
        recorded: what a loaded fit holds in place of its claims.
        prior_share: for each column, the priors' share of what is known of its tail's shape.
        drift: how claims are read for their levels, if those drift.
        selected: whether `cb.select` chose the model.
        assumed: what the user assumed. The `model` has any parameters that were overridden.
    """

    model: ClaimsModel
    specification: Specification
    solution: Solution
    rows: int
    encoder: RowEncoder
    data: Observations | None = None
    priors: MarginPriors | None = None
    recorded: Recorded = Recorded()
    prior_share: tuple[float, ...] = ()
    drift: Drift | None = None
    selected: bool = False
    assumed: Assumed | None = None

    @property
    def as_fitted(self) -> "Estimate":
        """The estimate without any assumptions. It is the one that the claims speak of."""
        return self if self.assumed is None else self.assumed.fitted

    @property
    def is_stated(self) -> bool:
        """Whether the model never had any claims."""
        return self.solution.route == STATED

    @property
    def is_assumed(self) -> np.ndarray:
        """Which parameters were overridden."""
        return self.params.index.isin([] if self.assumed is None else list(self.assumed.values))

    @property
    def growth(self) -> np.ndarray:
        return np.ones(len(self.names)) if self.assumed is None else self.assumed.growth

    @property
    def inflation(self) -> np.ndarray:
        return np.zeros(len(self.names)) if self.assumed is None else self.assumed.inflation

    def holding(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors of parameters, along the last axis, with the assumed ones put in."""
        return np.where(self.is_assumed, to_vector(self.model), vectors)

    @property
    def bare_model(self) -> ClaimsModel:
        """The model without its names, which would otherwise each be compiled afresh."""
        return self.model.replace(names=None)

    @property
    def names(self) -> pd.Index:
        """The risks."""
        return pd.Index(list(self.encoder.names))

    @property
    def parts(self) -> pd.Index:
        """The copula's columns: the risks, or for a ledger their large and their small claims."""
        return pd.Index(list(self.model.names or ()))

    @property
    def calendar(self) -> Calendar:
        return self.encoder.calendar

    @property
    def serial(self) -> IndependentPeriods:
        """The stage that owns persistence."""
        return persistence_stage(self.specification, self.calendar)

    @property
    def follows_history(self) -> bool:
        """Whether a forecast depends on the latest claims."""
        return self.drift is not None or not self.serial.independent

    @property
    def search(self) -> Search:
        """The copula's parameters that were estimated."""
        return self.specification.search(self.model.dim, self.model.copula)

    @property
    def inputs(self) -> Inputs:
        """The inputs as they were given; for a loaded fit, those that hold for any rows."""
        return self.encoder.standing if self.data is None else self.data.inputs

    def observations(self, purpose: str) -> Observations:
        """The fitted claims. `purpose` names what needs them, in the error if there are none."""
        if self.is_stated:
            message = f"{purpose} needs claims, and this model was stated without any."
            raise DataError(Finding("no claims", message, "Use cb.fit for a line that has them."))
        if self.data is None:
            message = f"{purpose} needs the claims, which a saved fit does not hold."
            raise DataError(
                Finding("no claims", message, "Give them again, as in cb.load(path, claims).")
            )
        return self.data

    def problem(self, purpose: str) -> Problem:
        cells = cells_of(self.model, *self.observations(purpose).arrays())
        cells = cells._replace(duration=self.calendar.duration_array)
        return Problem.of(cells, self.specification)

    def unshrunk(self, purpose: str) -> Unshrunk:
        """The estimate that intervals rest on."""
        estimator = interval_estimator(self.specification)
        return estimator.unshrunk(self.problem(purpose), self.solution)

    def margin_priors(self, purpose: str) -> MarginPriors:
        """The priors that the first stage chose. A loaded fit runs that stage again for them."""
        if self.priors is not None:
            return self.priors
        data = self.observations(purpose)
        return fit_margins(self.model, self.specification, data, self.encoder).priors

    @cached_property
    def params(self) -> pd.Series:
        values = shown(self.model, to_vector(self.model))
        return pd.Series(values, parameter_index(self.model), name="estimate")

    @property
    def parameter_count(self) -> int:
        """The number of parameters in one period's law. It leaves out persistence."""
        dim = self.model.dim
        count = sum(
            len(block.values) for block, _ in spans(self.model) if block.columns is not None
        )
        for _, part in self.model.severity.groups(dim):
            count += 0 if part.parametric else sum(leaf.size for leaf in jax.tree.leaves(part))
        return count + self.search.size(self.model.copula, dim) - int(self.is_assumed.sum())

    @property
    def parametric(self) -> bool:
        """Whether no severity rests on ranks."""
        return all(family.parametric for family in self.model.families)

    @cached_property
    @in_float64
    def likelihood(self) -> tuple[float, float]:
        """The full log-likelihood of independent periods, and its Monte Carlo standard error."""
        if self.recorded.likelihood is not None:
            return self.recorded.likelihood
        dependence = self.solution.log_likelihood if self.parametric else None
        data = self.observations("The log-likelihood")
        return log_likelihood(self.bare_model, data, self.calendar.duration_array, dependence)

    @property
    def likelihood_is_cheap(self) -> bool:
        if self.recorded.likelihood is not None or "likelihood" in vars(self):
            return True
        return self.data is not None and not self.model.copula.is_sampled(self.model.dim)

    @cached_property
    @in_float64
    def state(self) -> State | None:
        """What the fitted claims say of the latent state after their last row."""
        if self.assumed is not None:
            return self.as_fitted.state
        if self.data is None or self.recorded.state is not None:
            return self.recorded.state
        return self.serial.state_after(self.bare_model, None, self.data, in_sample=True)

    @cached_property
    @in_float64
    def levels(self) -> Levels | None:
        """What the fitted claims say of any drifting levels after their last row."""
        if self.assumed is not None:
            return self.as_fitted.levels
        if self.drift is None or self.data is None or self.recorded.levels is not None:
            return self.recorded.levels
        evidence = self.drift.evidence(self.bare_model, self.data)
        years = years_before(self.calendar, self.data.claims.index)
        return self.drift.levels_after(None, evidence, years)

    @cached_property
    def unreported(self) -> pd.DataFrame | None:
        """The claims still to come, if the ledger had report dates."""
        if self.data is not None and self.data.delays is not None:
            return Unreported(self.data).by_risk()
        return self.recorded.unreported

    @cached_property
    @in_float64
    def experience(self) -> Experience | None:
        if self.data is None or self.assumed is not None:  # A plan need not match the past.
            return self.recorded.experience if self.assumed is None else None
        _, conditions = self.data.arrays()
        weights = self.model.typical_totals(conditions)[:, : len(self.data.claims)]
        weights = np.where(np.isnan(self.data.values), 0.0, weights)
        values = np.nan_to_num(self.data.values)
        mean = values.sum(1) / weights.sum(1)
        error = np.linalg.norm(values - mean[:, None] * weights, axis=1) / weights.sum(1)
        return Experience(mean, error)
