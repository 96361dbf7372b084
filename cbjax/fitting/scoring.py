"""The full log-likelihood of a table of claims, with its Monte Carlo error."""

import jax
import numpy as np

from cbjax.claims.observations import Observations
from cbjax.laws.cells import Cells
from cbjax.laws.copulas import Copula
from cbjax.laws.copulas.event import in_rows
from cbjax.margins.claims import ModelClaims
from cbjax.margins.effects import Conditions, take_rows
from cbjax.model.base import ClaimsModel
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_CHUNK_ROWS = 256
_ORDER_JITTER = 0.3  # In the log claim probabilities, by which the risks are ordered


@program(brief=True)
def _margins(model: ClaimsModel, claims: ModelClaims, conditions: Conditions) -> Array:
    return model.log_margins(claims, conditions)


@program(brief=True)
def _cells(model: ClaimsModel, claims: ModelClaims, conditions: Conditions) -> Cells:
    return model.cells(claims, conditions).seeded()


@program(static=1)
def _rows(most_bounded: int, copula: Copula, cells: Cells, log_p: Array) -> Array:
    return in_rows(copula, log_p).log_partials(cells, most_bounded)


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
    jitter = np.random.default_rng(0).normal(0, _ORDER_JITTER, (shifts, dim))
    orders = np.argsort(jitter - log_thresholds)
    values = [float(_quiet(False, copula, log_thresholds, order)) for order in orders]
    return float(np.mean(values)), float(np.std(values, ddof=1) / shifts**0.5)


def _dependence(copula: Copula, cells: Cells, rows: np.ndarray, shift: int = 0) -> np.ndarray:
    """The copula's part for these rows. Another `shift` takes other quasi-Monte Carlo points."""
    dim = len(cells.active)
    step = _CHUNK_ROWS if dim > 3 else 8 * _CHUNK_ROWS
    most_bounded = int(cells.bounded.sum(0)[rows].max(initial=dim - 1))
    values = np.zeros(len(rows))
    for start in range(0, len(rows), step):
        members = rows[start : start + step]
        filled = np.resize(members, step)
        chunk = cells.take(filled)
        chunk = chunk._replace(seed=chunk.seed + np.uint32(shift))
        found = _rows(most_bounded, copula, chunk, take_rows(cells.zero_bounds, filled))
        values[start : start + step] = np.asarray(found)[: len(members)]
    return values


def _squared_sampling_error(
    copula: Copula, cells: Cells, rows: np.ndarray, values: np.ndarray
) -> float:
    """The mean squared Monte Carlo error in the sum of these rows' `values`."""
    # A second shift on a spread of the rows shows the variance.
    stride = -(-len(rows) // _CHUNK_ROWS)  # Rounded up
    differences = _dependence(copula, cells, rows[::stride], shift=1) - values[::stride]
    variance = len(rows) * np.mean(differences**2) / 2
    # The log of an unbiased estimate is low by half its variance.
    bias = variance / 2
    return variance + bias**2


def row_log_likelihoods(model: ClaimsModel, data: Observations) -> np.ndarray:
    """Each row's own log-likelihood: that of its margins, plus that of the copula."""
    bare = model.margins_alone()
    claims, conditions = data.arrays()
    margins = jax.device_get(_margins(bare, claims, conditions))
    cells = jax.device_get(_cells(bare, claims, conditions))
    dependence = np.zeros(len(margins))
    distinct = np.flatnonzero(cells.distinct)
    dependence[distinct] = _dependence(model.copula, cells, distinct)
    if cells.alike.any():
        quiet, _ = quiet_period(model.copula, cells.log_thresholds)
        dependence[cells.alike] = quiet
    # A row that its margins rule out may have no valid copula part.
    with_padding = np.where(margins == -np.inf, margins, margins + dependence)
    return with_padding[: len(data.claims)]


def log_likelihood(
    model: ClaimsModel, data: Observations, duration: Array | None, dependence: float | None
) -> tuple[float, float]:
    """The total log-likelihood and its Monte Carlo error.

    Args:
        model: the parameters.
        data: the claims and their conditions.
        duration: in continuous time, the length of time observed.
        dependence: the copula's part, if it is already known.
    """
    bare = model.margins_alone()
    copula = model.copula
    margins = float(np.asarray(_margins(bare, *data.arrays())).sum())
    if dependence is not None:
        return margins + dependence, 0.0
    cells = jax.device_get(_cells(bare, *data.arrays()))
    distinct = np.flatnonzero(cells.distinct)
    values = _dependence(copula, cells, distinct)
    total = margins + values.sum()
    squared_error = 0.0
    quiet_time = float(cells._replace(duration=duration).quiet_time)
    if quiet_time:
        quiet, quiet_error = quiet_period(copula, cells.log_thresholds)
        total += quiet_time * quiet
        squared_error += (quiet_time * quiet_error) ** 2
    if copula.is_sampled(model.dim):
        squared_error += _squared_sampling_error(copula, cells, distinct, values)
    return float(total), float(squared_error**0.5)
