"""The prices of layers of reinsurance, from one pass over the scenarios."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from cbjax.capital.cover import Cover
from cbjax.capital.experience import mean_out_of_line
from cbjax.capital.future import Future
from cbjax.capital.layers import Layer, checked_layers, most_paid, most_restored, recoveries
from cbjax.capital.measures import LEAST_IN_TAIL
from cbjax.capital.totals import Run, simulated_totals
from cbjax.errors import DataError, Finding, listing, warn


def _price(
    layer: Layer,
    losses: np.ndarray,
    tail_index: float,
    error_of_mean: Callable[[np.ndarray], float],
) -> dict[str, float]:
    """From the layer's losses in each scenario. `tail_index` is that of what it pays."""
    paid = recoveries(layer, losses)
    limits_restored = np.minimum(paid, most_restored(layer)).mean() / layer.limit
    exhausted = losses - layer.aggregate_deductible >= most_paid(layer) * (1 - 1e-6)
    expected_loss = paid.mean() if tail_index > 1 else math.inf
    return {
        "expected_loss": expected_loss,
        "mc_error": error_of_mean(paid) if tail_index > 1 else math.inf,
        "std": paid.std(ddof=1) if tail_index > 2 else math.inf,
        "p_attach": np.mean(paid > 0),
        "p_exhaust": exhausted.mean(),
        "premium": expected_loss / (1 + (layer.reinstatement_rate or 0.0) * limits_restored),
    }


def _labels(layers: Sequence[Layer]) -> pd.Index:
    labels = pd.Series([str(layer) for layer in layers])
    repeats = labels.groupby(labels).cumcount()
    numbered = labels + " (" + (repeats + 1).astype(str) + ")"
    return pd.Index(labels.where(repeats == 0, numbered), name="layer")


def price(future: Future, layers: Sequence[Layer] | Layer, cover: Cover, run: Run) -> pd.DataFrame:
    """`Fit.price`. The result's `attrs` hold its `notes`, and its `span` in words."""
    layers, tower = checked_layers("layers", layers, future.estimate.names)
    if not layers:
        raise DataError("layers is empty. Give at least one, as in [cb.Layer(20, 30)].")
    found = simulated_totals(future, cover._replace(tower=tower), run)
    heaviest = np.where(tower.members > 0, found.tail_index[None], np.inf).min(1)
    tail_indices = np.where(np.isinf(tower.limits), heaviest, np.inf)
    rows = [
        _price(layer, losses, index, found.error)
        for layer, losses, index in zip(layers, found.by_layer.T, tail_indices, strict=True)
    ]
    table = pd.DataFrame(rows, _labels(layers))

    gross = found.by_risk.sum(1)
    warnings = list(mean_out_of_line(future, cover, gross, gross, pd.Series([], dtype=float)))
    if (heavy := tail_indices <= 2).any():
        message = (
            f"{listing(table.index[heavy])} has no limit, and its loss has no finite variance. So "
            "its price is infinite, or converges slowly and tends to be low."
        )
        warnings.append(Finding("infinite moment", message, "Give it a limit."))
    if (rare := table["p_attach"] * len(gross) < LEAST_IN_TAIL).any():
        message = (
            f"Hardly any scenario reaches {listing(table.index[rare])}, so its price is noise."
        )
        warnings.append(Finding("rare layer", message, "Use more."))
    for finding in warnings:
        warn(finding)
    table.attrs = {"notes": [*warnings, *future.notes], "span": future.span}
    return table
