"""The two-stage (IFM) estimator, and the record of a fit that everything downstream reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from cbjax.data.tables import check_fittable
from cbjax.errors import DataError, listing, warn
from cbjax.estimation.dependence import Problem, StageTwo
from cbjax.estimation.margins import choose_families, fit_margins
from cbjax.estimation.scoring import log_likelihood
from cbjax.estimation.specification import Options
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import labels, spans, to_vector
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import in_float64, pad_rows


@dataclass(frozen=True)
class Estimate:
    """A fitted model, with how it was fitted. A loaded one has no claims and no `stage`."""

    model: Any
    options: Options
    rows: int
    converged: bool
    route: str
    shrinkage: str
    notes: tuple[str, ...]
    monte_carlo_error: float = 0.0
    claims: pd.DataFrame | None = None
    stage: StageTwo | None = None
    duration: float | None = None
    known_likelihood: tuple[float, float] | None = None
    digest: str | None = None

    @property
    def bare_model(self) -> Any:
        """The model without its names, which would otherwise each be compiled afresh."""
        return self.model.replace(names=None)

    def table(self, purpose: str) -> pd.DataFrame:
        if self.claims is None:
            raise DataError(
                f"{purpose} needs the claims, which a saved fit does not hold. "
                "Give them again, as in cb.load(path, claims)."
            )
        return self.claims

    def padded(self, purpose: str) -> np.ndarray:
        return pad_rows(self.table(purpose).to_numpy())

    @cached_property
    def params(self) -> pd.Series:
        return pd.Series(to_vector(self.model), labels(self.model), name="estimate")

    @property
    def parameter_count(self) -> int:
        dim = self.model.dim
        margins = dim + sum(leaf.size for leaf in jax.tree.leaves(self.model.severity))
        return margins + self.options.search(dim).size(self.model.copula, dim)

    @property
    def parametric(self) -> bool:
        return all(part.parametric for _, part in self.model.severity.groups(self.model.dim))

    @cached_property
    @in_float64
    def likelihood(self) -> tuple[float, float]:
        """The full log-likelihood, and its Monte Carlo standard error."""
        if self.known_likelihood is not None:
            return self.known_likelihood
        dependence = self.stage.log_likelihood if self.stage and self.parametric else None
        claims = self.table("The log-likelihood").to_numpy()
        return log_likelihood(self.bare_model, claims, self.duration, dependence)

    @property
    def likelihood_is_cheap(self) -> bool:
        if self.known_likelihood is not None or "likelihood" in vars(self):
            return True
        return self.claims is not None and (self.model.dim <= 3 or not self.options.elliptical)


def _route(options: Options, stage: StageTwo, dim: int) -> str:
    if dim == 1:
        return "margins alone"
    if options.method == "pairwise":
        route = "pairwise likelihoods"
    elif options.stochastic:
        route = (
            "full likelihood, by stochastic gradients (Monte Carlo error "
            f"{stage.monte_carlo_error:.2g})"
        )
        if options.df is None and "df" in options.family.ranges(dim):
            route += ", with df from the pairs"
    else:
        sampled = options.elliptical and dim > 3
        route = "full likelihood" + (", by quasi-Monte Carlo" if sampled else "")
    return route + (f", {options.factors}-factor matrix" if options.factors else "")


def _edge_notes(model: ClaimsModel, options: Options) -> list[str]:
    names, notes = None, []
    for block, span in spans(model):
        edge = block.range.at_edge(block.values)
        fixed = block.group == "df" and options.df is not None
        if block.group == "df" and not fixed and block.values[0] > 100:
            notes.append(
                f"df ended at {block.values[0]:.0f}, so large that the data show no tail "
                "dependence. The Gaussian copula fits as well."
            )
        elif edge.any() and not fixed and block.group != model.frequency_name:
            names = labels(model) if names is None else names
            notes.append(
                f"{listing(names[span][edge])} ended on the boundary of its range, where intervals "
                "are unreliable. Another family may suit the data better."
            )
    return notes


def _pair_notes(model: Any, options: Options, stage: StageTwo) -> list[str]:
    if not options.elliptical or np.linalg.eigvalsh(model.copula.corr)[0] > 2e-3:
        return []
    if (
        stage.raw is not None
        and np.linalg.eigvalsh(stage.raw.copula.corr)[0] <= 1e-4
        and options.method == "pairwise"
        and options.shrinkage == 0
    ):
        return ["The raw estimates form no valid matrix, and were repaired. Use shrinkage='auto'."]
    return ["The correlation matrix is nearly singular, on the boundary of the valid ones."]


def estimate(
    kind: type[ClaimsModel],
    table: pd.DataFrame,
    severity: Any,
    options: Options,
    key: Array,
    progress: bool | None,
    duration: float | None = None,
) -> Estimate:
    """Fit the margins, then the dependence. Doubts are kept as notes, and warned about."""
    check_fittable(table)
    claims, names = pad_rows(table.to_numpy()), tuple(table.columns)
    families = choose_families(severity, names, claims)
    margins, settled = jax.device_get(fit_margins(kind, families, claims, duration))
    broken = ~np.isfinite(to_vector(margins))
    if broken.any():
        raise DataError(
            f"No finite estimate of {listing(labels(margins.replace(names=names))[broken])}. "
            "Try another severity, and check the column for stray values."
        )
    stage = Problem(margins, claims, options, duration).solve(key, progress)
    copula = jax.tree.map(np.asarray, stage.copula)
    if options.elliptical and np.isfinite(copula.corr).all():
        # A likelihood that peaks at a singular matrix must still give one that can be used.
        shortfall = max(1e-8 - np.linalg.eigvalsh(copula.corr)[0], 0.0)
        copula = copula.replace(corr=copula.corr - shortfall * (copula.corr - np.eye(len(names))))
    model = margins.replace(copula=copula, names=names)
    if not np.isfinite(to_vector(model)).all():
        raise DataError("The dependence fit broke down. Use the default optimizer and shrinkage.")

    notes = _edge_notes(model, options) + _pair_notes(model, options, stage)
    if not settled.all():
        notes.append(
            f"The severity of {listing(table.columns[~settled])} did not converge. Try another."
        )
    if not stage.converged:
        notes.append(
            "The dependence fit did not converge, so its estimates may be far from the maximum. "
            "Use the default optimizer and shrinkage, or a simpler copula."
        )
    for note in notes:
        warn(note)
    return Estimate(
        model=model,
        options=replace(options, optimizer=None),
        rows=int((claims >= 0).any(0).sum()),
        converged=bool(settled.all() and stage.converged),
        route=_route(options, stage, len(names)),
        shrinkage=stage.shrinkage.describe(),
        notes=tuple(notes),
        monte_carlo_error=stage.monte_carlo_error,
        claims=table,
        stage=stage.without_optimizer(),
        duration=duration,
    )
