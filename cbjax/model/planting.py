"""Importance sampling: latent values in which half the horizons have one very large claim planted.

One cell is drawn from far in its tail, and the others from their law given that cell. Any cell
could have been the planted one, so a horizon's weight comes from them all, and is at most 2.

Scenarios take turns among strata. Half of those plant nothing, and each of the others plants from
its own stretch of the tail.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

from cbjax.laws.copulas import Copula, GaussianCopula, IndependenceCopula, StudentTCopula
from cbjax.laws.copulas.elliptical import correlate
from cbjax.laws.copulas.event import NO_EVENT, EventCopula, without_events
from cbjax.laws.sampling import Sampler
from cbjax.laws.severities.mixed import quantiles_by_risk
from cbjax.margins.effects import Conditions
from cbjax.model.base import ClaimsModel
from cbjax.model.persistence import Path
from cbjax.model.process import Process
from cbjax.model.series import IndependentRows, PersistentRows
from cbjax.numerics.pytree import Array, cast, stored
from cbjax.numerics.random import (
    exponentials,
    log_gamma_from_normal,
    normals,
    threefry,
    uniform_from,
)

STRATA = 64
# A planted claim is one that would come in at most this share of the horizons.
SHALLOWEST = 0.05
# A planted tail probability is that bound times a uniform to the power 1 / this. So two in five
# lie beyond 1 in 200 horizons, and they reach further out than any plain draw.
_POWER = 0.4
_EVENLY = 0.1  # The share of the planted claims that ignores how large each column's are
_GOLDEN = np.uint32(2654435769)  # 2^32 over the golden ratio
_LONGEST_STEP = 1e6  # In periods. No persistence lasts so long.
_MOST_LOG_RATIO = 60.0


def stratum_of(numbers: Array) -> Array:
    """The strata of scenarios. Evenly spaced numbers, such as one set's, fill them evenly."""
    return numbers.astype(np.uint32) * _GOLDEN // np.uint32(2**32 // STRATA)


def can_plant(copula: Copula) -> bool:
    """Whether the law of the other cells, given one, is known for this copula."""
    return type(without_events(copula)) in (GaussianCopula, StudentTCopula, IndependenceCopula)


def with_normal_latents(model: ClaimsModel) -> ClaimsModel:
    """The same model, with any independence copula written as a Gaussian one."""
    if not isinstance(without_events(model.copula), IndependenceCopula):
        return model
    copula: Copula = GaussianCopula.unchecked(corr=np.eye(model.dim))
    if isinstance(model.copula, EventCopula):
        copula = model.copula.replace(inner=copula)
    return model.replace(copula=copula)


def planted_shares(model: ClaimsModel, conditions: Conditions, rows: int) -> np.ndarray:
    """Each column's share of the planted claims: its share of those above one high amount."""
    log_survivals = -np.geomspace(1e-3, 30, 64)
    amounts, counts = [], []
    for margin in model.margins:
        laws = margin.laws(conditions)
        levels = log_survivals + np.mean(np.asarray(laws.log_recorded), 1, keepdims=True)
        sizes = np.asarray(quantiles_by_risk(margin.severity, levels))
        sizes = sizes * np.exp(np.asarray(laws.log_scale)).mean(1, keepdims=True)
        amounts += list(np.asarray(margin.origin)[:, None] + sizes)
        counts += list(rows * laws.counts.mean(1))
    grid = np.unique(amounts)
    passing = [np.interp(grid, own, log_survivals, right=-np.inf) for own in amounts]
    beyond = np.array(counts)[:, None] * np.exp(passing) + np.finfo(float).tiny
    beyond = beyond[:, max(np.count_nonzero(beyond.sum(0) >= SHALLOWEST) - 1, 0)]
    return (1 - _EVENLY) * beyond / beyond.sum() + _EVENLY / model.dim


class _Memory(NamedTuple):
    """The joint law of a horizon's persistent normals, given the state that they start from."""

    mean: Array  # (d, rows)
    spread: Array  # (d, rows)
    times: Array  # (rows,): the periods since that state
    log_decays: Array  # (state,), with the next three as in a `StateSpace`
    loadings: Array
    long_run: Array
    white: Array
    departure: Array  # The starting state's covariance, less the long-run one

    @classmethod
    def of(cls, series: PersistentRows, corr: np.ndarray, rows: int) -> "_Memory":
        long_run, decays, loadings = map(
            np.asarray, jax.device_get(series.persistence).system(corr)
        )
        start, departure = np.zeros(len(decays)), 0 * long_run
        if series.start is not None:
            factor = np.linalg.cholesky(corr)
            mix = linalg.block_diag(factor, factor, np.eye(len(decays) - 2 * len(corr)))
            root = mix @ np.asarray(series.start.root)
            start, departure = mix @ np.asarray(series.start.mean), root @ root.T - long_run
        times = np.broadcast_to(series.steps, rows).clip(max=_LONGEST_STEP).cumsum(dtype=float)
        log_decays = np.log(decays.clip(1e-12))
        left = loadings[:, None] * np.exp(times[:, None] * log_decays)  # (d, rows, state)
        spread = np.sqrt((1 + (left @ departure * left).sum(2)).clip(1e-12))
        white = corr - loadings @ long_run @ loadings.T
        return cls(left @ start, spread, times, log_decays, loadings, long_run, white, departure)

    def correlations(self, column: Array, row: Array) -> Array:
        """The correlation of every cell with one, (d, rows)."""
        own, time = self.loadings[column], self.times[row]
        lasting = jnp.exp(jnp.outer(self.log_decays, jnp.abs(self.times - time)))
        from_start = self.departure @ (own * jnp.exp(self.log_decays * time))
        with_state = lasting * (self.long_run @ own)[:, None]
        with_state += jnp.exp(self.log_decays[:, None] * self.times[None]) * from_start[:, None]
        in_row = self.white[column][:, None] * (jnp.arange(len(self.times)) == row)[None]
        return (self.loadings @ with_state + in_row) / (self.spread * self.spread[column, row])


class PlantedRows(IndependentRows):
    """Draws a whole horizon's latent values at once, and gives their weight.

    Attributes:
        inner: how the rows follow each other.
        factor: the Cholesky factor of the copula's matrix.
        memory: with persistence, how the cells are correlated over time.
        shares: each column's chance of being the planted one.
        edges: the latent value above which each column's is planted.
        stratum: this scenario's.
    """

    inner: IndependentRows
    factor: Array
    memory: _Memory | None
    shares: Array
    edges: Array
    stratum: Array

    def blocks_of(self, horizon: int, dim: int) -> tuple[int, int]:
        return 1, horizon

    def numbered(self, number: Array) -> Self:
        return self.replace(stratum=stratum_of(number))

    def begin(self, key: Array, sampler: Sampler) -> Path | None:
        return self.inner.begin(key, sampler)

    def weight(self, path: Any) -> Array:
        return path  # No rows follow the horizon, so its weight takes the place of its path.

    def _normals(self, path: Path | None, key: Array, rows: int) -> Array:
        """Correlated standard normals, (d, rows). Single precision is ample for them."""
        factor = self.factor
        if self.memory is None:
            noise = normals(key, (len(factor), rows), jnp.float32)
            return stored(correlate(factor.astype(jnp.float32), noise))
        assert isinstance(self.inner, PersistentRows) and path is not None
        steps = jnp.broadcast_to(self.inner.steps, rows).astype(path.mean.dtype)
        _, noise = self.inner.persistence.noise(path, key, steps, factor)
        return (correlate(factor, noise) - self.memory.mean) / self.memory.spread

    def _deep(self, column: Array, log_level: Array, df: Array | None) -> Array:
        """The planted latent value with this survival. Its tail is the copula's, flattened."""
        square = self.edges[column] ** 2
        if df is None:
            return jnp.sqrt(square - 2 * log_level / _POWER)
        return jnp.sqrt(square + (df + square) * jnp.expm1(-2 * log_level / (_POWER * df)))

    def _density_ratios(self, copula: GaussianCopula | StudentTCopula, scores: Array) -> Array:
        """Each cell's density as the planted one, over its own, times its column's share."""
        edges, shares = (each[:, None].astype(scores.dtype) for each in (self.edges, self.shares))
        square = scores**2
        if isinstance(copula, StudentTCopula):
            hazard = copula.df * scores / (copula.df + square)
            log_survival = -copula.df / 2 * jnp.log((copula.df + square) / (copula.df + edges**2))
        else:
            hazard, log_survival = scores, (edges**2 - square) / 2
        log_ratio = _POWER * log_survival - copula.log_radial(square, jnp.ones((), square.dtype))
        ratios = _POWER * hazard * jnp.exp(jnp.minimum(log_ratio, _MOST_LOG_RATIO))
        return jnp.where(scores > edges, shares * ratios, 0.0)

    def draw(
        self, copula: Copula, sampler: Sampler, path: Path | None, key: Array, rows: Array
    ) -> tuple[Any, Array]:
        family = without_events(copula)
        assert isinstance(family, GaussianCopula | StudentTCopula)
        dtype = sampler.log_p.dtype
        df = family.df if isinstance(family, StudentTCopula) else None
        cell_key, scale_key, event_key, plant_key = jax.random.split(key, 4)
        for_column, for_row, for_level = uniform_from(threefry(plant_key, 3)[0], dtype)
        column = (self.shares.cumsum()[:-1] < for_column).sum()
        row = (for_row * len(rows)).astype(jnp.int32).clip(max=len(rows) - 1)
        is_planted = self.stratum < STRATA // 2
        in_row = stored((rows == row) & is_planted)
        level = (self.stratum % (STRATA // 2) + for_level) / (STRATA // 2)
        target = self._deep(column, jnp.log(level), df)

        scores = self._normals(path, cell_key, len(rows))
        own = scores[column, row]
        divisors = jnp.ones(len(rows), scores.dtype)
        if df is not None:
            _, table = sampler.prepared
            squares = 2 * jnp.exp(
                log_gamma_from_normal(table, normals(scale_key, rows.shape, dtype))
            )
            # Given a t value, its normal and its chi-squared keep the sum of their squares.
            given = df * (squares[row] + own**2) / (df + target**2)
            divisors = jnp.sqrt(jnp.where(in_row, given, squares) / df)
            target *= divisors[row]
        # To move one normal, and the others by their correlation with it, draws them given it.
        shift = jnp.where(is_planted, target - own, 0.0).astype(scores.dtype)
        if self.memory is None:
            scores += (
                stored(shift * family.corr[column].astype(scores.dtype))[:, None] * in_row[None]
            )
            latent = scores / divisors[None]
        else:
            scores += shift * self.memory.correlations(column, row)
            latent = (self.memory.mean + self.memory.spread * scores) / divisors[None]

        ratios = self._density_ratios(family, scores / divisors[None])
        latent = latent.astype(dtype)
        if isinstance(copula, EventCopula):
            happened = (
                -exponentials(event_key, rows.shape, dtype) < jnp.log(copula.event)
            ) | in_row
            ratios *= (happened / copula.event)[None]
            latent = jnp.where(happened[None], latent, NO_EVENT)
        return (2 / (1 + ratios.sum() / len(rows))).astype(dtype), latent


def planted(process: Process, copula: Copula, shares: np.ndarray, rows: int) -> Process:
    """The process with planted claims, over a horizon of so many rows."""
    family = without_events(copula)
    assert isinstance(family, GaussianCopula | StudentTCopula)
    event = float(copula.event) if isinstance(copula, EventCopula) else 1.0
    tails = np.minimum(SHALLOWEST * shares / (rows * event), 0.25)
    edges = -special.ndtri(tails)
    if isinstance(family, StudentTCopula):
        edges = -special.stdtrit(float(family.df), tails)
    inner = process.series
    corr = np.asarray(family.corr)
    series = PlantedRows.unchecked(
        inner=inner,
        factor=np.linalg.cholesky(corr),
        memory=_Memory.of(inner, corr, rows) if isinstance(inner, PersistentRows) else None,
        shares=shares,
        edges=edges,
        stratum=None,
    )
    return process.replace(series=cast(series, process.dtype))
