"""Simulating rows in order: each under its own conditions, and going on from the ones before."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from cbjax.errors import DataError
from cbjax.model.base import ClaimsModel
from cbjax.model.copulas import EventCopula, IndependenceCopula
from cbjax.model.copulas.elliptical import EllipticalCopula
from cbjax.model.effects import Conditions, take_rows
from cbjax.model.persistence import Path, Persistence, State
from cbjax.model.sampling import Sampler, claims_from_tails, make_sampler
from cbjax.model.severities import Severity, Weibull
from cbjax.numerics.pytree import Array, Pytree, cast
from cbjax.numerics.random import normals
from cbjax.runtime.compiling import program


class Schedule(NamedTuple):
    """A model's margins row by row. Arrays are (d, rows), or (d, 1) for a constant."""

    log_p: Array
    log_scale: Array | None
    log_recorded: Array | None  # The severity's log survival at the floor
    floor: Array | None
    limit: Array | None

    def take(self, rows: Array) -> "Schedule":
        return jax.tree.map(lambda part: take_rows(part, rows), self)


@program(brief=True)
def schedule(model: ClaimsModel, conditions: Conditions) -> Schedule:
    log_p = model.log_frequency(conditions)
    log_scale = model.log_scale(conditions)
    if conditions.log_exposure is not None:
        log_p = jnp.where(conditions.log_exposure == -jnp.inf, -1e30, log_p)
    floor = model.floors(conditions)
    log_recorded = None
    if floor is not None:
        own = floor if log_scale is None else floor * jnp.exp(-log_scale)
        log_recorded = model.severity.by_risk(lambda law, row: law.log_recorded(row), own)
    return Schedule(log_p, log_scale, log_recorded, floor, conditions.limit)


class Start(NamedTuple):
    """A state in the coordinates of the noise: `mean + root @ normals`."""

    mean: Array
    root: Array

    @classmethod
    def of(cls, state: State, corr: Array) -> "Start":
        inverse = np.linalg.inv(np.linalg.cholesky(corr))
        unmix = linalg.block_diag(inverse, inverse, np.eye(len(state.mean) - 2 * len(corr)))
        values, vectors = np.linalg.eigh(unmix @ state.covariance @ unmix.T)
        # The symmetric root is unique, so that a seeded draw does not depend on LAPACK.
        return cls(unmix @ state.mean, (vectors * np.sqrt(values.clip(0))) @ vectors.T)


class Process(Pytree):
    """Draws claims a block of rows at a time.

    Without a schedule, `sampler` gives the claims. With one it gives how far each cell's log tail
    lies below the risk's largest log p, and `amounts` turns what remains of that into a claim. Both
    are tables, so rows that differ cost one more look-up.
    """

    sampler: Sampler
    amounts: Sampler | None
    schedule: Schedule | None
    persistence: Persistence | None
    steps: Array | None
    start: Start | None  # None for the long-run law

    @property
    def dim(self) -> int:
        return len(self.sampler.log_p)

    def begin(self, key: Array) -> Path | None:
        if self.persistence is None:
            return None
        count = 2 * (self.dim + len(self.persistence.parts) - 1)
        draws = normals(jax.random.fold_in(key, 2**31), (count,), self.sampler.log_p.dtype)
        if self.start is not None:
            draws = self.start.mean + self.start.root @ draws
        return self.persistence.path(draws)

    def latent(self, path: Path | None, key: Array, rows: Array) -> tuple[Path | None, Array]:
        if path is None or self.persistence is None:
            return None, self.sampler.latent(key, len(rows))
        copula = self.sampler.copula
        assert isinstance(copula, EllipticalCopula)
        steps = jnp.ones(len(rows)) if self.steps is None else take_rows(self.steps, rows)
        steps = jnp.broadcast_to(steps, rows.shape).astype(path.mean.dtype)
        noise_key, scale_key = jax.random.split(key)
        path, noise = self.persistence.noise(
            path, noise_key, steps, copula.factor(self.sampler.prepared)
        )
        return path, copula.from_noise(self.sampler.prepared, scale_key, lambda _: noise)

    def during(self, rows: Array) -> Schedule:
        if self.schedule is None:
            return Schedule(self.sampler.log_p[:, None], None, None, None, None)
        return self.schedule.take(rows)

    def block(self, path: Path | None, key: Array, rows: Array) -> tuple[Path | None, Array]:
        """The claims (d, rows) of the rows with these numbers, and the path after them."""
        path, latent = self.latent(path, key, rows)
        claims = self.sampler.claims(latent)
        if self.amounts is None:
            return path, claims
        now = self.during(rows)
        depth = claims - (self.sampler.log_p[:, None] - now.log_p).clip(0)
        recorded = depth if now.log_recorded is None else depth - now.log_recorded
        return path, jnp.where(depth > 0, as_recorded(self.amounts.claims(recorded), now), 0.0)


def as_recorded(amounts: Array, now: Schedule) -> Array:
    """Draws from the severities, scaled, and held between their floors and limits."""
    if now.log_scale is not None:
        amounts = amounts * jnp.exp(now.log_scale)
    return jnp.clip(amounts, now.floor, now.limit)


def claims_at(severity: Severity, now: Schedule, log_level: Array) -> Array:
    """Claims without a table, from each cell's log tail less its log p."""
    shift = 0.0 if now.log_recorded is None else now.log_recorded
    levels = jnp.where(log_level < 0, log_level + shift, 0.0)
    amounts = claims_from_tails(severity, jnp.zeros(len(levels), levels.dtype), levels)
    return jnp.where(log_level < 0, as_recorded(amounts, now), 0.0)


def make_process(
    model: Any,
    conditions: Conditions,
    state: State | None = None,
    tabulate: bool = True,
    dtype: Any = np.float64,
    scheduled: bool = False,
) -> Process:
    """The process of a model with concrete parameters, for the rows of `conditions`."""
    model = model.replace(names=None)
    amounts = timetable = None
    scheduled |= any(part is not None for part in (model.effects, model.floor, *conditions[:5]))
    if not scheduled:
        sampler = make_sampler(model.p, model.severity, model.copula, tabulate, dtype)
    else:
        timetable = jax.device_get(schedule(model, conditions))
        _check_range(timetable, dtype)
        most = np.exp(timetable.log_p.max(1)).clip(1e-12, 1)
        ones = np.ones(model.dim)
        copula = model.copula
        if isinstance(copula, EventCopula):
            copula = copula.replace(event=np.maximum(copula.event, most.max()))
        sampler = make_sampler(most, Weibull(ones, ones), copula, tabulate, dtype)
        amounts = make_sampler(ones, model.severity, IndependenceCopula(), tabulate, dtype)
    remembers = model.persistence is not None
    process = Process.unchecked(
        sampler=sampler,
        amounts=amounts,
        schedule=timetable,
        persistence=model.persistence,
        steps=conditions.steps if remembers else None,
        start=Start.of(state, model.copula.corr) if remembers and state is not None else None,
    )
    return cast(process, dtype)


def _check_range(timetable: Schedule, dtype: Any) -> None:
    reach = 0.0 if timetable.log_scale is None else np.abs(timetable.log_scale).max()
    if reach > np.log(np.finfo(dtype).max) / 2:
        raise DataError(
            f"The size terms scale claims by up to e^{reach:.0f}, too much for {np.dtype(dtype)}. "
            "Centre large covariates, as in I(Year - 2000), or use dtype='float64'."
        )
