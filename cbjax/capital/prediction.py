"""Each risk's probability of a claim, and its mean, row by row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cbjax.capital.future import Future
from cbjax.model.base import ClaimsModel, cell_laws
from cbjax.model.severities import Severity
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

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


@program(brief=True)
def _quantiles(severity: Severity, log_tails: Array) -> Array:
    return severity.by_risk(lambda law, row: law.inverse_survival(row), log_tails)


def mean_claims(model: ClaimsModel, log_recorded: Array) -> np.ndarray:
    """The severities' means above their floors, (d, rows).

    With Q the quantile at the log survival -t, the mean beyond a depth a is the integral of
    Q(t) exp(a - t) from a on.
    """
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half_widths = np.diff(_DEPTHS)[:, None] / 2
    depths = _DEPTHS[:-1, None] + half_widths * (1 + nodes)  # (panels, nodes)
    claims = np.asarray(_quantiles(model.severity, np.tile(-depths.ravel(), (model.dim, 1))))
    claims = np.nan_to_num(claims, posinf=0.0).reshape(-1, *depths.shape)
    panels = (claims * (np.exp(-depths) * half_widths * weights)[None]).sum(2)
    beyond_edges = panels[:, ::-1].cumsum(1)[:, ::-1] * np.exp(_DEPTHS[:-1])[None]
    means = [
        np.interp(-own, _DEPTHS[:-1], table)
        for own, table in zip(log_recorded, beyond_edges, strict=True)
    ]
    return np.where(np.reshape(model.severity.tail_index(), (-1, 1)) <= 1, np.inf, means)


def predict(future: Future) -> Prediction:
    """`Fit.predict`."""
    model = future.estimate.model
    laws = cell_laws(model, future.conditions)
    probability = np.exp(laws.log_p)
    sizes = mean_claims(model, laws.log_recorded) * np.exp(laws.log_scale)
    mean = probability * np.where(probability > 0, sizes, 0.0)

    def table(values: np.ndarray) -> pd.DataFrame:
        by_row = np.broadcast_to(values, (model.dim, len(future))).T.copy()
        return pd.DataFrame(by_row, future.index, future.estimate.names)

    return Prediction(table(probability), table(mean))
