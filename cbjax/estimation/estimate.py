"""The record of a fit, which everything downstream reads."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from cbjax.data.observations import Designs, Inputs, Observations
from cbjax.data.timeline import Timeline
from cbjax.errors import DataError
from cbjax.estimation import memory
from cbjax.estimation.dependence.full.quadrature import Quadrature
from cbjax.estimation.dependence.full.stochastic import Stochastic
from cbjax.estimation.dependence.pairwise.estimator import Pairwise
from cbjax.estimation.dependence.problem import Centre, Estimator, Problem, Solution
from cbjax.estimation.margins.stage import Advice, families_of, fit_margins
from cbjax.estimation.scoring import log_likelihood
from cbjax.estimation.specification import Specification
from cbjax.model.parameters import labels, spans, to_vector
from cbjax.model.persistence import State
from cbjax.model.process import schedule
from cbjax.model.severities import Spliced
from cbjax.runtime.compiling import in_float64


def choose_estimator(specification: Specification, dim: int) -> Estimator:
    """The one place where the route is chosen."""
    if specification.method == "pairwise":
        return Pairwise(specification.optimizer)
    kind = Stochastic if specification.stochastic else Quadrature
    return kind(specification.search(dim), specification.optimizer)


def parameter_index(model: Any) -> pd.Index:
    return pd.Index(labels(model), name="parameter")


def shown(model: Any, vector: np.ndarray) -> np.ndarray:
    """Parameters as users see them, along the last axis."""
    return np.concatenate([b.range.shown(vector[..., span]) for b, span in spans(model)], axis=-1)


def shown_slopes(model: Any) -> np.ndarray:
    return np.concatenate([block.range.shown_slope(block.values) for block, _ in spans(model)])


class Experience(NamedTuple):
    """Each risk's observed total over its expected count of claims, with the size terms divided
    out, and that figure's standard error. Simulations are held against it."""

    mean: np.ndarray
    error: np.ndarray
    exposure: float = 1.0  # The median of a covered cell


class Recorded(NamedTuple):
    """What a saved fit holds in place of its claims."""

    likelihood: tuple[float, float] | None = None
    digest: str | None = None
    # For each of exposure, covariates, limits and floors that the fit had, a digest of it.
    input_digests: dict[str, str] | None = None
    inputs: Inputs = Inputs()  # Those that were a number or a mapping
    state: State | None = None
    experience: Experience | None = None


@dataclass(frozen=True)
class Estimate:
    """A fitted model, its specification, and how the fit ended. A loaded one has no `data`."""

    model: Any
    specification: Specification
    solution: Solution
    rows: int
    duration: float | None = None
    designs: Designs | None = None
    timeline: Timeline | None = None
    data: Observations | None = None
    advice: Advice | None = None
    recorded: Recorded = Recorded()

    @property
    def bare_model(self) -> Any:
        """The model without its names, which would otherwise each be compiled afresh."""
        return self.model.replace(names=None)

    @property
    def inputs(self) -> Inputs:
        return self.recorded.inputs if self.data is None else self.data.inputs

    @property
    def of_records(self) -> bool:
        """Whether the rows are such as policy-years, whose order means nothing."""
        return self.timeline is None and self.had("covariates")

    def had(self, option: str) -> bool:
        """Whether the fit was given this one of the `Inputs`."""
        return option in (self.recorded.input_digests or self.inputs.given())

    @property
    def floors_vary(self) -> bool:
        if self.data is None:
            return self.had("floors") and not isinstance(self.inputs.floors, float | dict)
        return self.data.conditions.floor is not None and self.data.conditions.floor.shape[1] > 1

    def observations(self, purpose: str) -> Observations:
        if self.data is None:
            raise DataError(
                f"{purpose} needs the claims, which a saved fit does not hold. "
                "Give them again, as in cb.load(path, claims)."
            )
        return self.data

    def problem(self, purpose: str) -> Problem:
        arrays = self.observations(purpose).arrays()
        return Problem.of(self.model, arrays, self.specification, self.duration)

    def centre(self, purpose: str) -> Centre:
        problem = self.problem(purpose)
        return choose_estimator(self.specification, problem.dim).centre(problem, self.solution)

    def margin_advice(self, purpose: str) -> Advice:
        """A saved fit does not hold it, since the claims give it again."""
        if self.advice is not None:
            return self.advice
        if self.designs is None and Spliced not in families_of(self.model):
            return Advice()
        data = self.observations(purpose)
        return fit_margins(
            type(self.model), self.specification, data, self.designs, self.duration
        ).advice

    @cached_property
    def params(self) -> pd.Series:
        values = shown(self.model, to_vector(self.model))
        return pd.Series(values, parameter_index(self.model), name="estimate")

    @property
    def parameter_count(self) -> int:
        """Of one period's law, which is what the likelihood is of. So it leaves out persistence."""
        dim = self.model.dim
        count = 0
        for block, _ in spans(self.model):
            count += 0 if block.columns is None else len(block.values)
        for _, part in self.model.severity.groups(dim):
            count += 0 if part.parametric else sum(leaf.size for leaf in jax.tree.leaves(part))
        return count + self.specification.search(dim).size(self.model.copula, dim)

    @property
    def parametric(self) -> bool:
        return all(family.parametric for family in families_of(self.model))

    @cached_property
    @in_float64
    def likelihood(self) -> tuple[float, float]:
        """The full log-likelihood of independent periods, and its Monte Carlo standard error."""
        if self.recorded.likelihood is not None:
            return self.recorded.likelihood
        dependence = self.solution.log_likelihood if self.parametric else None
        data = self.observations("The log-likelihood")
        return log_likelihood(self.bare_model, data, self.duration, dependence)

    @property
    def likelihood_is_cheap(self) -> bool:
        if self.recorded.likelihood is not None or "likelihood" in vars(self):
            return True
        return self.data is not None and not self.model.copula.is_sampled(self.model.dim)

    @cached_property
    @in_float64
    def state(self) -> State | None:
        """What the fitted claims say of the latent state after their last row."""
        if self.model.persistence is None or self.recorded.state is not None:
            return self.recorded.state
        steps = self.observations("A forecast").steps
        cells = self.problem("A forecast").cells
        return memory.advanced(self.bare_model, memory.long_run(self.model), cells, steps)

    @cached_property
    @in_float64
    def experience(self) -> Experience | None:
        if self.data is None or self.duration is not None:
            return self.recorded.experience
        values = self.data.values
        weights = self.model.p[:, None]
        if self.designs is not None:
            rows = jax.device_get(schedule(self.bare_model, self.data.arrays()[1]))
            weights = np.exp(rows.log_p + (0 if rows.log_scale is None else rows.log_scale))
            weights = weights[:, : values.shape[1]]
        weights = np.where(np.isnan(values), 0.0, weights)
        values = np.nan_to_num(values)
        mean = values.sum(1) / weights.sum(1)
        error = np.linalg.norm(values - mean[:, None] * weights, axis=1) / weights.sum(1)
        logs = self.data.conditions.log_exposure
        return Experience(
            mean, error, 1.0 if logs is None else float(np.exp(np.median(logs[logs > -np.inf])))
        )
