"""Simulating rows in order: each under its own law, and going on from the ones before."""

from functools import singledispatch
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg

from cbjax.errors import DataError
from cbjax.laws.copulas import Copula, IndependenceCopula
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.laws.copulas.event import event_chance, in_rows, with_event_chance
from cbjax.laws.levels import LevelLaw
from cbjax.laws.sampling import Sampler, claims_from_tails, make_sampler
from cbjax.laws.severities import Severity, Weibull
from cbjax.margins.effects import Conditions, take_rows
from cbjax.model.base import CellLaws, ClaimsModel, cell_laws
from cbjax.model.persistence import Path, Persistence, State
from cbjax.numerics.pytree import Array, Pytree, cast, to_numpy
from cbjax.numerics.random import normals
from cbjax.runtime.compiling import program


class IndependentRows(Pytree):
    """Draws the latent values of rows that do not depend on each other."""

    in_order = False  # Whether a block of rows must wait for the one before it

    def begin(self, key: Array, sampler: Sampler) -> Path | None:
        """Where one simulated history starts."""
        return None

    def draw(
        self, copula: Copula, sampler: Sampler, path: Path | None, key: Array, rows: Array
    ) -> tuple[Path | None, Array]:
        """The path after the rows with these numbers, and their latent values (d, rows)."""
        shape = (len(sampler.log_p), len(rows))
        return None, copula.draw(sampler.prepared, key, shape, sampler.log_p.dtype)

    def under(self, model: ClaimsModel, fitted: ClaimsModel) -> Self:
        """The same for a `model` with other parameters than the `fitted` one's, traceably."""
        return self


class Start(NamedTuple):
    """The latent state before the first row, as `mean + root @ normals`.

    It is in the coordinates of the uncorrelated noise, which the Cholesky factor then mixes.
    """

    mean: Array
    root: Array

    @classmethod
    def of(cls, state: State, corr: Array) -> "Start":
        inverse = np.linalg.inv(np.linalg.cholesky(corr))
        common_count = len(state.mean) - 2 * len(corr)
        unmix = linalg.block_diag(inverse, inverse, np.eye(common_count))
        values, vectors = np.linalg.eigh(unmix @ state.covariance @ unmix.T)
        # The symmetric root is unique, so that a seeded draw does not depend on LAPACK.
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return cls(unmix @ state.mean, root)


class PersistentRows(IndependentRows):
    """Draws latent values that go on from those of the rows before."""

    in_order = True

    def __init__(self, persistence: Persistence, steps: Array, start: Start | None) -> None:
        self.persistence = persistence
        self.steps = steps  # (rows,) or (1,): the periods before each row
        self.start = start  # None for the long-run law

    def begin(self, key: Array, sampler: Sampler) -> Path:
        count = 2 * (len(sampler.log_p) + len(self.persistence.parts) - 1)
        draws = normals(jax.random.fold_in(key, 2**31), (count,), sampler.log_p.dtype)
        if self.start is not None:
            draws = self.start.mean + self.start.root @ draws
        return self.persistence.path(draws)

    def draw(
        self, copula: Copula, sampler: Sampler, path: Path | None, key: Array, rows: Array
    ) -> tuple[Path, Array]:
        assert isinstance(copula, EllipticalCopula) and path is not None
        steps = jnp.broadcast_to(take_rows(self.steps, rows), rows.shape).astype(path.mean.dtype)
        noise_key, scale_key = jax.random.split(key)
        factor = copula.factor(sampler.prepared)
        path, noise = self.persistence.noise(path, noise_key, steps, factor)
        return path, copula.from_noise(sampler.prepared, scale_key, lambda _: noise)

    def under(self, model: ClaimsModel, fitted: ClaimsModel) -> Self:
        """Each risk's state stays where the history left it, whatever the correlations become."""
        if self.start is None:
            return self.replace(persistence=model.persistence)
        new, old = (jnp.linalg.cholesky(m.copula.correlation(m.dim)) for m in (model, fitted))
        change = jnp.linalg.inv(new) @ old
        common = jnp.eye(len(self.start.mean) - 2 * model.dim, dtype=change.dtype)
        remix = jax.scipy.linalg.block_diag(change, change, common)
        start = Start(remix @ self.start.mean, remix @ self.start.root)
        return self.replace(persistence=model.persistence, start=start)


def latent_series(model: ClaimsModel, steps: Array | None, state: State | None) -> IndependentRows:
    """How the model's rows follow each other, from `state` or else from the long-run law."""
    if model.persistence is None:
        return IndependentRows()
    start = None if state is None else Start.of(state, model.copula.correlation(model.dim))
    return PersistentRows(model.persistence, np.ones(1) if steps is None else steps, start)


class Process(Pytree):
    """Draws claims a block of rows at a time, where every row has the same law."""

    def __init__(self, sampler: Sampler, series: IndependentRows) -> None:
        self.sampler = sampler
        self.series = series

    @property
    def dim(self) -> int:
        """The number of the copula's columns."""
        return len(self.sampler.log_p)

    @property
    def risks(self) -> int:
        """The number of risks whose claims a block gives."""
        return self.dim

    def cells(self, rows: int) -> float:
        """The memory that so many rows take to draw, in cells."""
        return rows * self.dim

    def for_blocks(self, rows: int) -> Self:
        """The process, readied for blocks of so many rows. What it draws is the same."""
        return self

    def shaped_like(self, other: Self) -> Self:
        """The process, with the working sizes of one under other parameters."""
        return self

    def in_history(self, key: Array) -> Self:
        """The process of one simulated history, whose levels are drawn if they drift."""
        return self

    def begin(self, key: Array) -> Path | None:
        """Where one simulated history starts."""
        return self.series.begin(key, self.sampler)

    def block(self, path: Path | None, key: Array, rows: Array) -> tuple[Path | None, Array]:
        """The path after the rows with these numbers, and their claims (d, rows)."""
        path, latent = self.series.draw(self.sampler.copula, self.sampler, path, key, rows)
        return path, self.sampler.claims(latent)


class VaryingProcess(Process):
    """The same, where each cell has a law of its own.

    `sampler` gives a cell's depth: how far its log tail lies below the log of the risk's largest
    claim probability. What is left of that depth below the cell's own probability is a log
    survival, which `amounts` turns into a claim. Both are tables, so rows that differ cost one
    more look-up. Where the levels drift, each history draws its own from `levels`.
    """

    def __init__(
        self,
        sampler: Sampler,
        series: IndependentRows,
        amounts: Sampler,
        copula: Copula,
        laws: CellLaws,
        levels: LevelLaw | None,
    ) -> None:
        super().__init__(sampler, series)
        self.amounts = amounts
        self.copula = copula
        self.laws = laws
        self.levels = levels

    def in_history(self, key: Array) -> Self:
        if self.levels is None:
            return self
        frequency, size = self.levels.draw(key)[..., None]
        return self._at_levels(frequency, size).replace(levels=None)

    def _at_levels(self, frequency: Array, size: Array) -> Self:
        """With these log factors, (d, 1) each."""
        return self.replace(laws=self.laws.at_levels(frequency, size))

    def for_rows(self, rows: np.ndarray, series: IndependentRows) -> Self:
        """The process of some of the rows alone. Every model's has the same shapes."""
        shape = (self.dim, len(rows))
        laws = to_numpy(self.laws).take(rows)
        return self.replace(
            laws=CellLaws(*(np.broadcast_to(x, shape) for x in laws)), series=series
        )

    def depths(self, path: Path | None, key: Array, rows: Array) -> tuple[Path | None, Array]:
        """How far each cell's log tail lies below its own log p. Without a claim, 0 or less."""
        log_p = take_rows(self.laws.log_p, rows)
        path, latent = self.series.draw(in_rows(self.copula, log_p), self.sampler, path, key, rows)
        below_largest = self.sampler.log_p[:, None] - _log_p_given_event(self.copula, log_p)
        return path, self.sampler.claims(latent) - below_largest.clip(0)

    def block(self, path: Path | None, key: Array, rows: Array) -> tuple[Path | None, Array]:
        path, depth = self.depths(path, key, rows)
        return path, claims_at_depth(self.amounts, self.laws.take(rows), depth)


def claims_at_depth(amounts: Sampler, laws: CellLaws, depth: Array) -> Array:
    """The cells' claims (d, rows), from a sampler that `amounts_sampler` made."""
    draws = amounts.claims(depth - laws.log_recorded)
    return jnp.where(depth > 0, laws.as_recorded(draws), 0.0)


@program(brief=True)
def _log_p_given_event(copula: Copula, log_p: Array) -> Array:
    event = jnp.maximum(event_chance(copula, log_p), jnp.finfo(log_p.dtype).tiny)
    return log_p - jnp.log(event)[None]


def claims_at(severity: Severity, laws: CellLaws, log_level: Array) -> Array:
    """Claims without a table, from each cell's log tail less its log p, shape (d, rows)."""
    log_survival = jnp.where(log_level < 0, log_level + laws.log_recorded, 0.0)
    draws = claims_from_tails(severity, jnp.zeros(len(log_level), log_level.dtype), log_survival)
    return jnp.where(log_level < 0, laws.as_recorded(draws), 0.0)


def depth_sampler(
    model: ClaimsModel, laws: CellLaws, drifts: bool, tabulate: bool, dtype: np.dtype
) -> Sampler:
    """The sampler of a `VaryingProcess` whose cells have these laws, or any if it `drifts`."""
    _check_range(laws, dtype)
    log_p = np.asarray(_log_p_given_event(model.copula, laws.log_p))
    ones = np.ones(model.dim)
    largest = ones if drifts else np.exp(log_p.max(1)).clip(1e-12, 1)
    standard_exponential = Weibull(ones, ones)  # Its quantile is minus the log tail: the depth.
    in_events = with_event_chance(model.copula, np.ones(()))
    return make_sampler(largest, standard_exponential, in_events, tabulate, dtype)


def amounts_sampler(severity: Severity, dim: int, tabulate: bool, dtype: np.dtype) -> Sampler:
    """One that turns minus a log survival into a draw from the severity."""
    return make_sampler(np.ones(dim), severity, IndependenceCopula(), tabulate, dtype)


@singledispatch
def make_process(
    model: ClaimsModel,
    conditions: Conditions,
    state: State | None = None,
    tabulate: bool = True,
    dtype: DTypeLike = np.float64,
    levels: LevelLaw | None = None,
) -> Process:
    """The process of a model with concrete parameters, for the rows of `conditions`."""
    dtype = np.dtype(dtype)
    series = latent_series(model, conditions.steps, state)
    if conditions.are_neutral and model.effects is None and model.floor is None and not levels:
        sampler = make_sampler(model.frequency, model.severity, model.copula, tabulate, dtype)
        return cast(Process(sampler, series), dtype)

    laws = cell_laws(model, conditions)
    depths = depth_sampler(model, laws, levels is not None, tabulate, dtype)
    amounts = amounts_sampler(model.severity, model.dim, tabulate, dtype)
    return cast(VaryingProcess(depths, series, amounts, model.copula, laws, levels), dtype)


def _check_range(laws: CellLaws, dtype: np.dtype) -> None:
    reach = np.abs(laws.log_scale).max()
    if reach > np.log(np.finfo(dtype).max) / 2:
        raise DataError(
            f"The size terms scale claims by up to e^{reach:.0f}, too much for {dtype}. "
            "Centre large covariates, as in I(Year - 2000), or use dtype='float64'."
        )
