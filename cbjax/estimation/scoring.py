"""The full log-likelihood of a table of claims, with its Monte Carlo error."""

import jax.numpy as jnp
import numpy as np

from cbjax.estimation.likelihood import empty_rows
from cbjax.estimation.margins import seeded
from cbjax.model.base import ClaimsModel
from cbjax.model.copulas.elliptical import EllipticalCopula
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import pad_rows, program

_CHUNK_ROWS = 256


def _is_sampled(model: ClaimsModel) -> bool:
    return isinstance(model.copula, EllipticalCopula) and model.dim > 3


@program(brief=True)
def _margins(model: ClaimsModel, claims: Array) -> Array:
    return model.log_margins(claims)


@program()
def _rows(model: ClaimsModel, claims: Array, shift: Array) -> Array:
    """The copula's part for rows with a claim or a gap, and 0 for quiet periods."""
    cells = seeded(model.cells(claims))
    values = model.copula.log_partials(cells._replace(seed=cells.seed + shift), model.dim - 1)
    return jnp.where(empty_rows(cells) | ~cells.observed.any(0), 0.0, values)


@program()
def _quiet(model: ClaimsModel, order: Array) -> Array:
    return model.copula.subset(order).log_no_claim(model.log_thresholds()[order])


def quiet_period(model: ClaimsModel, shifts: int = 16) -> tuple[float, float]:
    """The log-probability of no claim, and its error. Every quiet row shares that error."""
    if not _is_sampled(model):
        return float(_quiet(model, np.arange(model.dim), brief=True)), 0.0
    # The frequent risks go first, roughly: each order is a fresh estimate of the same integral.
    noise = np.random.default_rng(0).normal(0, 0.3, (shifts, model.dim))
    values = [float(_quiet(model, order)) for order in np.argsort(noise - np.log(model.frequency))]
    return float(np.mean(values)), float(np.std(values, ddof=1) / shifts**0.5)


def _dependence(model: ClaimsModel, claims: np.ndarray, shift: int) -> np.ndarray:
    values = np.zeros(len(claims))
    busy = np.flatnonzero((claims != 0).any(1))
    step = _CHUNK_ROWS if model.dim > 3 else 8 * _CHUNK_ROWS
    for start in range(0, len(busy), step):
        rows = busy[start : start + step]
        chunk = np.full((model.dim, step), np.nan)
        chunk[:, : len(rows)] = claims[rows].T
        values[rows] = np.asarray(_rows(model, chunk, np.uint32(shift)))[: len(rows)]
    return values


def row_log_likelihoods(model: ClaimsModel, claims: np.ndarray) -> np.ndarray:
    """Each period's log-likelihood, for claims of shape (rows, d)."""
    margins = np.asarray(_margins(model, pad_rows(claims)))[: len(claims)]
    values, quiet = _dependence(model, claims, 0), (claims == 0).all(1)
    if quiet.any():
        values[quiet] = quiet_period(model)[0]
    return np.where(margins == -np.inf, margins, margins + values)


def log_likelihood(
    model: ClaimsModel, claims: np.ndarray, duration: float | None, dependence: float | None
) -> tuple[float, float]:
    """The total and its Monte Carlo error. `dependence` is the copula's part, if already known."""
    margins = float(np.sum(np.asarray(_margins(model, pad_rows(claims)))))
    if dependence is not None:
        return margins + dependence, 0.0
    values = _dependence(model, claims, 0)
    quiet_time = int((claims == 0).all(1).sum()) if duration is None else duration
    quiet, quiet_error = quiet_period(model) if quiet_time else (0.0, 0.0)
    variance = (quiet_time * quiet_error) ** 2
    if _is_sampled(model):
        # A second shift on a spread of the rows shows the variance. The log of an unbiased
        # estimate is low by half its variance, and that counts as error too.
        sample = slice(None, None, -(-len(claims) // _CHUNK_ROWS))
        spread = (
            len(claims) * np.mean((_dependence(model, claims[sample], 1) - values[sample]) ** 2) / 2
        )
        variance += spread + (spread / 2) ** 2
    return float(margins + values.sum() + quiet_time * quiet), float(variance**0.5)
