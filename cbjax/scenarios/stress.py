"""Stress scenarios: some risks' amounts are given, and the others are drawn given those."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.claims.by_risk import amounts_by_risk
from cbjax.errors import DataError
from cbjax.laws.copulas.event import in_rows
from cbjax.margins.claims import MarginClaims
from cbjax.margins.draws import RowBlock
from cbjax.margins.effects import Conditions
from cbjax.model.base import ClaimsModel
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program
from cbjax.scenarios.future import Future

_MOST_ROWS_A_CALL = 2**14


@program(static=3)
def _draw(
    rows: int,
    exact: tuple[bool, ...],
    below: tuple[bool, ...],
    model: ClaimsModel,
    conditions: Conditions,
    amounts: Array,
    key: Array,
) -> Array:
    """Claims (rows, d), where the `exact` risks have these amounts and those `below` have none."""
    log_tail = model.cells((MarginClaims(amounts[:, None]),), conditions).log_tail
    (margin,) = model.margins
    draws = margin.draws(conditions, False, log_tail.dtype)
    laws = draws.laws

    def draw(key: Array, count: int, log_tail: Array, log_p: Array) -> Array:
        copula = in_rows(model.copula, log_p)
        return copula.sample_given(key, count, log_tail, np.array(exact), np.array(below))

    def one_row(row: tuple[Array, Array, Array]) -> Array:
        key, log_tail, log_p = row
        return draw(key, 1, log_tail, log_p)[:, 0]

    if log_tail.shape[1] == 1:
        drawn = draw(key, rows, log_tail[:, 0], laws.log_p[:, 0])
    else:
        log_p = jnp.broadcast_to(laws.log_p, log_tail.shape)
        by_row = (jax.random.split(key, rows), log_tail.T, log_p.T)
        drawn = jax.lax.map(one_row, by_row, batch_size=64).T
    return jnp.transpose(draws.totals(laws.log_p - drawn, RowBlock(key, jnp.arange(rows))))  # type: ignore[arg-type]


def _stated_amounts(future: Future, given: Mapping[Any, float]) -> np.ndarray:
    """An amount for each risk, with NaN for those that are to be drawn."""
    model = future.estimate.model
    amounts = np.array(amounts_by_risk("given", given, future.estimate.names), float)
    covered = future.conditions.covered(model.dim)[amounts > 0].all()
    unindexed = amounts / (1 + future.estimate.inflation)
    log_margins = model.log_margins(
        (MarginClaims(jnp.asarray(unindexed[:, None])),), future.conditions
    )
    if not covered or not np.isfinite(log_margins).all():
        raise DataError(
            "The model gives this scenario no chance: an amount is beyond its severity's upper "
            "end, under its floor or without exposure, or 0 for a risk with p = 1. Change it."
        )
    return amounts


def stressed(future: Future, key: Array, given: Mapping[Any, float], dtype: np.dtype) -> np.ndarray:
    """The claims (rows, d) of the future rows, each drawn on its own under the `given` amounts."""
    if future.estimate.encoder.unit == "claim":
        raise DataError(
            "given fixes a risk's total in a period, which for a ledger could be any number of "
            "claims. Fit ledger.totals() for that, or filter the rows of fit.simulate."
        )
    if future.history.state is not None:
        raise DataError(
            "given draws each row on its own, from one period's law, so it cannot follow on from "
            "the history. Add history=False."
        )
    if future.conditions.log_growth is not None:
        raise DataError(
            "given places each amount in its risk's fitted law, which growth changes. Assume the "
            "risks' p instead, or set exposure=."
        )
    amounts = _stated_amounts(future, given)
    claims = np.tile(amounts, (len(future), 1)).astype(dtype)
    prices = 1 + future.estimate.inflation
    amounts = amounts / prices
    free = np.isnan(amounts)
    exact = tuple((amounts > 0).tolist())
    below = tuple((amounts == 0).tolist())
    step = min(1 << (len(future) - 1).bit_length(), _MOST_ROWS_A_CALL)
    for start in range(0, len(future) if free.any() else 0, step):
        conditions = future.conditions.take(start + np.arange(step))
        own_key = jax.random.fold_in(key, start)
        drawn = _draw(step, exact, below, future.estimate.bare_model, conditions, amounts, own_key)
        claims[start : start + step, free] = (np.asarray(drawn) * prices)[
            : len(future) - start, free
        ]
    return claims
