"""Stage two on the paper's full likelihood, where it can be evaluated."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from cbjax.estimation.likelihood import Layout, build_likelihood
from cbjax.estimation.margins import seeded
from cbjax.model.copulas import Cells
from cbjax.model.parameters import Search
from cbjax.numerics.logspace import log
from cbjax.numerics.optimize import maximise
from cbjax.numerics.pytree import Array


class Prior(NamedTuple):
    """Shrinkage, as this many extra rows of latent values whose correlation is `target`."""

    rows: Array
    target: Array

    def log_density(self, corr: Array) -> Array:
        factor = jnp.linalg.cholesky(corr)
        spread = jnp.trace(jnp.linalg.solve(corr, self.target))
        return -self.rows * (log(jnp.diag(factor)).sum() + spread / 2)


class Dependence(NamedTuple):
    """What a second stage returns. `detail` is particular to the estimator."""

    copula: Any
    converged: Array
    detail: Any


@dataclass(frozen=True)
class FullLikelihood:
    search: Search
    layout: Layout
    optimizer: Any = None
    tolerance: float = 1e-8

    def __call__(
        self,
        cells: Cells,
        log_thresholds: Array,
        start: Any,
        duration: Array | None = None,
        prior: Prior | None = None,
    ) -> Dependence:
        """Climb from `start`. The detail is the copula's log-likelihood, with any prior's."""
        cells = seeded(cells) if self.layout.points else cells
        likelihood, fitted = build_likelihood(self.layout, cells, log_thresholds, duration)
        first, build = self.search.unconstrained(start)
        rows = cells.active.any(0).sum(dtype=log_thresholds.dtype)

        def objective(free: Array) -> Array:
            copula = build(free)
            return (likelihood(copula) + (prior.log_density(copula.corr) if prior else 0)) / rows

        # Quasi-Monte Carlo error dwarfs anything that a tighter tolerance would add.
        tolerance = max(self.tolerance, 1e-5 if self.layout.points else 0)
        optimum = maximise(objective, first.astype(rows.dtype), self.optimizer, tolerance)
        return Dependence(build(optimum.point), optimum.converged & fitted, optimum.value * rows)
