"""Each risk's probability of a claim, and its mean, row by row."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from cbjax.laws.copulas import Copula
from cbjax.laws.copulas.event import in_rows
from cbjax.laws.severities import Severity
from cbjax.margins.effects import Conditions
from cbjax.margins.estimation.severity import quantiles_by_risk
from cbjax.model.base import ClaimsModel, cell_laws
from cbjax.model.collective import Collective
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program
from cbjax.scenarios.future import Future

# Minus the log survival, at the edges of the panels that a mean is integrated over.
_DEPTHS = np.append(0.0, np.geomspace(1e-9, 700, 2000))


@dataclass(frozen=True)
class Prediction:
    """What `Fit.predict` gives. Each table has one row per input row and one column per risk.

    Attributes:
        probability: the probability of a recorded claim.
        mean: the expected amount, counting the rows without a claim as 0.
    """

    probability: pd.DataFrame
    mean: pd.DataFrame


def mean_claims(model: ClaimsModel) -> Callable[[Array], np.ndarray]:
    """From the log shares that floors leave, (d, rows), to the severities' means above them.

    With Q the quantile at the log survival -t, the mean beyond a depth a is the integral of
    Q(t) exp(a - t) from a on.
    """
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half_widths = np.diff(_DEPTHS)[:, None] / 2
    depths = _DEPTHS[:-1, None] + half_widths * (1 + nodes)  # (panels, nodes)
    log_tails = np.tile(-depths.ravel(), (model.dim, 1))
    claims = np.asarray(quantiles_by_risk(model.severity, log_tails))
    claims = np.nan_to_num(claims, posinf=0.0).reshape(-1, *depths.shape)
    panels = (claims * (np.exp(-depths) * half_widths * weights)[None]).sum(2)
    beyond_edges = panels[:, ::-1].cumsum(1)[:, ::-1] * np.exp(_DEPTHS[:-1])[None]
    is_infinite = np.reshape(model.severity.tail_index(), (-1, 1)) <= 1

    def above(log_recorded: Array) -> np.ndarray:
        pairs = zip(log_recorded, beyond_edges, strict=True)
        return np.where(is_infinite, np.inf, [np.interp(-x, _DEPTHS[:-1], y) for x, y in pairs])

    return above


def _of_table(model: ClaimsModel, conditions: Conditions) -> tuple[np.ndarray, np.ndarray]:
    laws = cell_laws(model, conditions)
    probability = np.exp(laws.log_p)
    sizes = mean_claims(model)(laws.log_recorded) * np.exp(laws.log_scale)
    return probability, probability * np.where(probability > 0, sizes, 0.0)


@program()
def _log_neither(copula: Copula, log_p: Array, pairs: Array) -> Array:
    """The log-probability that neither of a pair of columns has a claim, (pairs, rows)."""
    both = jnp.ones(2, bool)

    def in_row(log_p: Array) -> Array:
        own = in_rows(copula, log_p)
        bounds = log_p.clip(-70, -1e-15)
        return jax.vmap(lambda pair: own.subset(pair).log_orthant(bounds[pair], ~both, both))(pairs)

    return lax.map(in_row, log_p.T, batch_size=32).T


@program(brief=True)
def _log_recorded(severity: Severity, floors: Array) -> Array:
    return jnp.asarray(severity.by_risk(Severity.log_recorded, floors))


_totals_at = program(brief=True)(Collective.totals_at)


def _of_ledger(model: Collective, conditions: Conditions) -> tuple[np.ndarray, np.ndarray]:
    laws = cell_laws(model, conditions)
    parts = model.parts
    probability = np.zeros((parts.risks, laws.log_p.shape[1]))
    np.add.at(probability, model.owners, np.exp(laws.log_p))
    owners = np.flatnonzero(parts.membership.sum(1) == 2)
    if len(owners):
        pairs = np.nonzero(parts.membership[owners])[1].reshape(-1, 2)
        either = -np.expm1(_log_neither(model.copula, laws.log_p, pairs))
        probability[owners] = np.minimum(either, probability[owners])

    mean_above = mean_claims(model)
    means = mean_above(laws.log_recorded)
    if model.own_floors is not None:
        floors = np.pad(model.own_floors, ((0, len(parts.small)), (0, 0)))
        means = np.zeros(laws.log_scale.shape)
        for floor, count in zip(*np.unique(floors.T, axis=0, return_counts=True), strict=True):
            log_recorded = _log_recorded(model.severity, floor[:, None] * np.exp(-laws.log_scale))
            means = means + mean_above(np.asarray(log_recorded)) * count / floors.shape[1]
    return probability, np.asarray(_totals_at(model.margins_alone(), conditions, means))


def predict(future: Future) -> Prediction:
    """`Fit.predict`."""
    model = future.estimate.model.ahead(future.conditions)
    names = future.estimate.names
    if isinstance(model, Collective):
        probability, mean = _of_ledger(model, future.conditions)
    else:
        probability, mean = _of_table(model, future.conditions)

    def table(values: np.ndarray) -> pd.DataFrame:
        by_row = np.broadcast_to(values, (len(names), len(future))).T.copy()
        return pd.DataFrame(by_row, future.index, names)

    return Prediction(table(probability), table(mean))
