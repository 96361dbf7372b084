"""The full log-likelihood of a table of claims, with its Monte Carlo error."""

import jax
import numpy as np

from cbjax.data.observations import Observations
from cbjax.model.base import ClaimsModel
from cbjax.model.cells import Cells
from cbjax.model.copulas import Copula
from cbjax.model.copulas.event import in_rows
from cbjax.model.effects import Conditions, take_rows
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_CHUNK_ROWS = 256


@program(brief=True)
def _margins(model: ClaimsModel, claims: Array, conditions: Conditions) -> Array:
    return model.log_margins(claims, conditions)


@program(brief=True)
def _cells(model: ClaimsModel, claims: Array, conditions: Conditions) -> Cells:
    return model.cells(claims, conditions).seeded()


@program(static=1)
def _rows(most: int, copula: Copula, cells: Cells, log_p: Array) -> Array:
    return in_rows(copula, log_p).log_partials(cells, most)


@program(static=1)
def _quiet(likely: bool, copula: Copula, log_thresholds: Array, order: Array) -> Array:
    reordered = in_rows(copula, log_thresholds).subset(order)
    return reordered.log_no_claim(log_thresholds[order], likely)


def quiet_period(copula: Copula, log_thresholds: Array, shifts: int = 16) -> tuple[float, float]:
    """The log-probability of no claim, and its error. Every quiet row shares that error."""
    dim = len(log_thresholds)
    if not copula.is_sampled(dim):
        likely = copula.quiet_is_likely(log_thresholds)
        return float(_quiet(likely, copula, log_thresholds, np.arange(dim), brief=True)), 0.0
    # The frequent risks go first, roughly: each order is a fresh estimate of the same integral.
    noise = np.random.default_rng(0).normal(0, 0.3, (shifts, dim))
    values = [
        float(_quiet(False, copula, log_thresholds, order))
        for order in np.argsort(noise - log_thresholds)
    ]
    return float(np.mean(values)), float(np.std(values, ddof=1) / shifts**0.5)


def _dependence(copula: Copula, cells: Cells, rows: np.ndarray, shift: int = 0) -> np.ndarray:
    """The copula's part for these rows."""
    dim = len(cells.active)
    step = _CHUNK_ROWS if dim > 3 else 8 * _CHUNK_ROWS
    most = int(cells.bounded.sum(0)[rows].max(initial=dim - 1))
    values = np.zeros(len(rows))
    for start in range(0, len(rows), step):
        members = rows[start : start + step]
        filled = np.resize(members, step)
        chunk = cells.take(filled)
        chunk = chunk._replace(seed=chunk.seed + np.uint32(shift))
        found = _rows(most, copula, chunk, take_rows(cells.zero_bounds, filled))
        values[start : start + step] = np.asarray(found)[: len(members)]
    return values


def _busy_rows(cells: Cells) -> np.ndarray:
    return np.flatnonzero(cells.distinct)


def row_log_likelihoods(model: ClaimsModel, data: Observations) -> np.ndarray:
    """Each row's own log-likelihood: that of its margins, plus that of the copula."""
    bare = model.margins_alone()
    margins, cells = jax.device_get((_margins(bare, *data.arrays()), _cells(bare, *data.arrays())))
    values = np.zeros(len(margins))
    busy = _busy_rows(cells)
    values[busy] = _dependence(model.copula, cells, busy)
    if cells.alike.any():
        values[cells.alike] = quiet_period(model.copula, cells.log_thresholds)[0]
    return np.where(margins == -np.inf, margins, margins + values)[: len(data.claims)]


def log_likelihood(
    model: ClaimsModel, data: Observations, duration: Array | None, dependence: float | None
) -> tuple[float, float]:
    """The total and its Monte Carlo error. `dependence` is the copula's part, if already known."""
    bare = model.margins_alone()
    copula = model.copula
    margins = float(np.asarray(_margins(bare, *data.arrays())).sum())
    if dependence is not None:
        return margins + dependence, 0.0
    cells = jax.device_get(_cells(bare, *data.arrays()))
    busy = _busy_rows(cells)
    values = _dependence(copula, cells, busy)
    quiet_time = float(cells._replace(duration=duration).quiet_time)
    quiet, quiet_error = quiet_period(copula, cells.log_thresholds) if quiet_time else (0.0, 0.0)
    variance = (quiet_time * quiet_error) ** 2
    if copula.is_sampled(model.dim):
        # A second shift on a spread of the rows shows the variance. The log of an unbiased
        # estimate is low by half its variance, and that counts as error too.
        some = slice(None, None, -(-len(busy) // _CHUNK_ROWS))
        spread = (
            len(busy) * np.mean((_dependence(copula, cells, busy[some], 1) - values[some]) ** 2) / 2
        )
        variance += spread + (spread / 2) ** 2
    return float(margins + values.sum() + quiet_time * quiet), float(variance**0.5)
