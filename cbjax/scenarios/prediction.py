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
from cbjax.laws.severities.mixed import quantiles_by_risk
from cbjax.margins.base import Margin
from cbjax.margins.effects import Conditions, stacked
from cbjax.model.base import ClaimsModel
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


def _mean_claims(margin: Margin) -> Callable[[Array], np.ndarray]:
    """A function from the log shares that floors leave, (d, rows), to the mean claims above them.

    With Q the quantile at the log survival -t, the mean beyond a depth a is the integral of
    Q(t) exp(a - t) from a on.
    """
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half_widths = np.diff(_DEPTHS)[:, None] / 2
    depths = _DEPTHS[:-1, None] + half_widths * (1 + nodes)  # (panels, nodes)
    log_tails = np.tile(-depths.ravel(), (margin.dim, 1))
    claims = np.asarray(quantiles_by_risk(margin.severity, log_tails))
    claims = np.nan_to_num(claims, posinf=0.0).reshape(-1, *depths.shape)
    panels = (claims * (np.exp(-depths) * half_widths * weights)[None]).sum(2)
    beyond_edges = panels[:, ::-1].cumsum(1)[:, ::-1] * np.exp(_DEPTHS[:-1])[None]
    is_infinite = np.reshape(margin.severity.tail_index(), (-1, 1)) <= 1

    def above(log_recorded: Array) -> np.ndarray:
        pairs = zip(log_recorded, beyond_edges, strict=True)
        return np.where(is_infinite, np.inf, [np.interp(-x, _DEPTHS[:-1], y) for x, y in pairs])

    return above


@program()
def _log_neither(copula: Copula, log_p: Array, pairs: Array) -> Array:
    """The log-probability that neither of a pair of columns has a claim, (pairs, rows)."""
    both = jnp.ones(2, bool)

    def in_row(log_p: Array) -> Array:
        own = in_rows(copula, log_p)
        bounds = log_p.clip(-70, -1e-15)
        return jax.vmap(lambda pair: own.subset(pair).log_orthant(bounds[pair], ~both, both))(pairs)

    return lax.map(in_row, log_p.T, batch_size=32).T


def _probabilities(model: ClaimsModel, conditions: Conditions) -> np.ndarray:
    """Each risk's chance of a claim in any of its columns, of which it has one or two."""
    log_p = model.log_chances(conditions)
    membership = model.parts.membership
    probability = model.parts.by_risk(np.exp(log_p))
    if len(paired := np.flatnonzero(membership.sum(1) == 2)):
        pairs = np.nonzero(membership[paired])[1].reshape(-1, 2)
        either = -np.expm1(_log_neither(model.copula, log_p, pairs))
        probability[paired] = np.minimum(either, probability[paired])
    return probability


def _means(margin: Margin, conditions: Conditions) -> np.ndarray:
    laws = margin.laws(conditions)
    mean_above = _mean_claims(margin)
    sizes = [chance * mean_above(share) for share, chance in margin.recorded_shares(laws)]
    return margin.mean_totals(laws, np.sum(sizes, axis=0))


def predict(future: Future) -> Prediction:
    """`Fit.predict`."""
    model = future.estimate.model.ahead(future.conditions)
    names = future.estimate.names
    means = stacked([_means(margin, future.conditions) for margin in model.margins])

    def table(values: np.ndarray) -> pd.DataFrame:
        by_row = np.broadcast_to(values, (len(names), len(future))).T.copy()
        return pd.DataFrame(by_row, future.index, names)

    probability = _probabilities(model, future.conditions)
    mean = model.parts.by_risk(np.asarray(means)) * (1 + future.estimate.inflation[:, None])
    return Prediction(table(probability), table(mean))
