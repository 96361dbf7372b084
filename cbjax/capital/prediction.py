"""Each risk's probability of a claim, and its mean, row by row."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from cbjax.capital.outlook import Outlook
from cbjax.model.process import schedule
from cbjax.model.severities import Severity
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

# Minus the log survival, at the edges of the panels that a mean is integrated over.
_DEPTHS = np.append(0.0, np.geomspace(1e-9, 700, 2000))


@dataclass(frozen=True)
class Prediction:
    """A row for each row asked for, and a column a risk. `mean` counts the zeros too."""

    probability: pd.DataFrame
    mean: pd.DataFrame


@program(brief=True)
def _quantiles(severity: Severity, log_tails: Array) -> Array:
    return severity.by_risk(lambda law, row: law.inverse_survival(row), log_tails)


def mean_claims(model: Any, log_recorded: np.ndarray | None) -> np.ndarray:
    """The severities' means above their floors, (d, rows), by integrating the quantiles."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    widths = np.diff(_DEPTHS)[:, None] / 2
    depths = _DEPTHS[:-1, None] + widths * (1 + nodes)
    claims = np.asarray(_quantiles(model.severity, np.tile(-depths.ravel(), (model.dim, 1))))
    claims = np.nan_to_num(claims, posinf=0.0).reshape(-1, *depths.shape)
    panels = (claims * (np.exp(-depths) * widths * weights)[None]).sum(2)
    means = panels[:, ::-1].cumsum(1)[:, ::-1] * np.exp(_DEPTHS[:-1])[None]
    floors = np.zeros((model.dim, 1)) if log_recorded is None else -log_recorded
    found = np.array(
        [np.interp(own, _DEPTHS[:-1], mean) for own, mean in zip(floors, means, strict=True)]
    )
    return np.where(np.reshape(model.severity.tail_index(), (-1, 1)) <= 1, np.inf, found)


def predict(model: Any, ahead: Outlook) -> Prediction:
    rows = jax.device_get(schedule(model.replace(names=None), ahead.conditions))
    probability = np.exp(rows.log_p)
    sizes = mean_claims(model, rows.log_recorded) * np.exp(
        0 if rows.log_scale is None else rows.log_scale
    )
    mean = probability * np.where(probability > 0, sizes, 0.0)
    shape = (model.dim, len(ahead.index))
    names = list(model.names)
    return Prediction(
        *(
            pd.DataFrame(np.broadcast_to(x, shape).T.copy(), ahead.index, names)
            for x in (probability, mean)
        )
    )
