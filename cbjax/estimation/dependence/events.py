"""The event probability of an elliptical copula with many risks, from the share of quiet rows.

Pairs alone hardly tell common events from correlation. A row in which no risk has a claim does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.estimation.dependence.problem import Dependence, Refitter
from cbjax.model.cells import Cells
from cbjax.model.copulas import EventCopula
from cbjax.numerics.correlation import floor_eigenvalues
from cbjax.numerics.pytree import Array, cast

_ROWS = 32
_POINTS = 128
_MOST_STEPS = 12


def least_event(cells: Cells) -> Array:
    """The largest claim probability of any cell, and a little more."""
    log_p = jnp.where(cells.below.any(1, keepdims=True), cells.zero_bounds, 0.0)
    return jnp.minimum(jnp.exp(jnp.where(cells.observed, log_p, -jnp.inf).max()) * (1 + 1e-6), 1.0)


def within_events(cells: Cells, event: Array) -> Cells:
    """The cells of the rows with an event: all with a claim, and an even share of the others."""
    present = cells.observed.any(0)
    busy = cells.claimed.any(0)
    quiet = present & ~busy
    share = (event * present.sum() - busy.sum()) / quiet.sum().clip(1)
    dealt = (quiet.cumsum() * share + 0.5) // 1
    kept = busy | (dealt > ((quiet.cumsum() - quiet) * share + 0.5) // 1)
    moved = cells.only(kept).shifted(-jnp.log(event))
    return moved._replace(
        log_tail=moved.log_tail.clip(max=-1e-9), zero_tail=moved.zero_bounds.clip(max=-1e-9)
    )


def _chance_of_a_claim(copula: Any, cells: Cells, event: Array) -> Array:
    """Given an event, on average over a spread of the rows."""
    present = cells.observed.any(0).cumsum()
    rows = jnp.searchsorted(present, (np.arange(_ROWS) + 0.5) / _ROWS * present[-1])
    bounds = jnp.broadcast_to(cells.zero_bounds, cells.active.shape)[:, rows] - jnp.log(event)
    observed = cells.observed[:, rows]
    quiet = Cells(
        bounds.clip(max=-1e-9), observed & False, observed, np.arange(_ROWS, dtype=np.uint32)
    )
    valid = copula.replace(corr=floor_eigenvalues(copula.corr, 0.02, jnp))
    return 1 - jnp.exp(valid.log_partials(quiet, len(bounds), _POINTS)).mean()


def refit_with_events(pairs: Refitter, cells: Cells, start: Any) -> Dependence:
    """Find the event probability at which the pairs, fitted within events, leave as many rows
    with a claim as there are. It is 1 unless the quiet rows are clearly too many for that."""
    dtype = cells.log_tail.dtype
    rows = cells.observed.any(0).sum(dtype=dtype)
    busy = cells.claimed.any(0).sum(dtype=dtype) / rows
    error = jnp.sqrt((busy * (1 - busy) + 1 / rows) / rows)
    least = jnp.maximum(least_event(cells), busy)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, trial, _, low, high, previous = state
        fitted = pairs.refit(within_events(cells, trial), previous.copula)
        excess = (trial * _chance_of_a_claim(fitted.copula, cells, trial) - busy).astype(dtype)
        done = jnp.where(count == 0, excess < error, jnp.abs(excess) < error / 20)
        done |= (count == 1) & (excess > 0)
        here = jnp.stack([trial, excess])
        low = jnp.where(excess < 0, here, low)
        high = jnp.where(excess < 0, high, here)
        secant = low[0] - low[1] * (high[0] - low[0]) / (high[1] - low[1])
        done |= (count > 0) & (high[0] - low[0] < 2 / rows)
        return count + 1, done, jnp.where(count == 0, least, secant), trial, low, high, fitted

    one = jnp.ones((), dtype)
    ends = jnp.zeros(2, dtype)
    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype),
        jax.eval_shape(pairs.refit, cells, start.inner),
    )
    first = (0, False, one, one, ends, ends, blank._replace(copula=cast(start.inner, dtype)))
    last = lax.while_loop(lambda state: ~state[1] & (state[0] < _MOST_STEPS), step, first)
    return last[-1]._replace(copula=EventCopula.unchecked(inner=last[-1].copula, event=last[3]))
