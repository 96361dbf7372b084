"""The prices of layers of reinsurance, from one pass over the scenarios."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from cbjax.capital.burning_cost import burning_cost_notes, burning_costs
from cbjax.capital.confidence import Probes, figures_by_set, limits
from cbjax.capital.experience import Comparison, warnings_of_the_fit
from cbjax.capital.measures import LEAST_IN_TAIL
from cbjax.errors import DataError, Finding, listing, warn
from cbjax.numerics.pytree import Array
from cbjax.runtime.display import number
from cbjax.scenarios.future import Future
from cbjax.scenarios.totals import Run, Totals, layer_tail_indices, simulated_totals
from cbjax.treaties.cover import Cover
from cbjax.treaties.layers import Layer, most_paid, recoveries, reinstatement_premiums
from cbjax.treaties.programme import Programme, Treaties, checked_programme

_FAR = 1.3
_LEVEL = 0.9  # Of the limits for an expected loss
_EVEN_PROBES = 0.4
_TAIL = 0.99


def _price(
    layer: Layer,
    losses: np.ndarray,
    tail_index: float,
    error_of_mean: Callable[[np.ndarray], float],
) -> dict[str, float]:
    """A layer's row of the table of prices. `tail_index` is that of what it pays."""
    paid = recoveries(layer, losses)
    most = min(most_paid(layer), layer.limit if layer.per == "horizon" else math.inf)
    exhausted = losses - layer.aggregate_deductible >= most * (1 - 1e-6)
    expected_loss = paid.mean() if tail_index > 1 else math.inf
    return {
        "expected_loss": expected_loss,
        "mc_error": error_of_mean(paid) if tail_index > 1 else math.inf,
        "std": paid.std(ddof=1) if tail_index > 2 else math.inf,
        "p_attach": np.mean(paid > 0),
        "p_exhaust": exhausted.mean(),
        "premium": expected_loss / (1 + reinstatement_premiums(layer, losses).mean()),
    }


def _limits(programme: Programme, key: Array, found: Totals, table: pd.DataFrame) -> np.ndarray:
    """The limits of each layer's true expected loss, (layers, 2)."""

    def expected_losses(probes: Probes, _: np.ndarray, by_layer: np.ndarray) -> np.ndarray:
        return programme.recoveries(by_layer) @ probes.weights

    paid = programme.recoveries(found.by_layer)
    # Other parameters may take a scenario that comes near a layer into it.
    scores = [*paid, found.largest]
    by_set = figures_by_set(found, programme.cover, key, scores, _EVEN_PROBES, expected_losses)
    # The probes say how the sets differ, and the whole run says where their mean is.
    means = by_set.mean(0)
    by_set *= np.divide(paid.mean(1), means, np.ones_like(means), where=means * paid.mean(1) > 0)
    rows = []
    for values, error in zip(by_set.T, table["mc_error"], strict=True):
        lower, upper = limits(values, error, _LEVEL, found.sets.design)
        rows.append((lower, upper if np.isfinite(error) else np.inf))
    return np.array(rows)


def _doubts(table: pd.DataFrame, tail_indices: np.ndarray, scenarios: int) -> Iterator[Finding]:
    if (heavy := tail_indices <= 2).any():
        message = (
            f"{listing(table.index[heavy])} has no limit, and its loss has no finite variance. So "
            "its price is infinite, or converges slowly and tends to be low."
        )
        yield Finding("infinite moment", message, "Give it a limit.")
    if (rare := table["p_attach"] * scenarios < LEAST_IN_TAIL).any():
        message = (
            f"Hardly any scenario reaches {listing(table.index[rare])}, so its price is noise."
        )
        yield Finding("rare layer", message, "Use more, unless its risks have no claim so large.")


def _far_from_burning(future: Future, table: pd.DataFrame, costs: pd.Series) -> Iterator[Finding]:
    """Prices that the fitted claims contradict, beyond what the model's own spread allows."""
    estimate = future.estimate
    if estimate.data is None or future.may_leave_the_past or estimate.encoder.has_terms:
        return
    errors = table["std"] * future.rows_over(estimate.rows) ** 0.5
    prices = table["expected_loss"]
    is_far = ((prices - costs).abs() > 3 * errors) & ~costs.between(prices / _FAR, prices * _FAR)
    if (is_far := is_far & (errors > 0)).any():
        label = is_far.idxmax()
        yield Finding(
            "far from the burning cost",
            f"The expected loss of {listing(table.index[is_far])} is far from what the fitted "
            f"claims cost: {number(prices[label])} against {number(costs[label])}. The fitted tail "
            "may not hold at that level.",
            "See cb.plots.qq, and try another threshold or severity.",
        )


def price(future: Future, layers: Treaties, cover: Cover, run: Run) -> pd.DataFrame:
    """`Fit.price`. The result's `attrs` hold its `notes`, and its `span` in words."""
    encoder = future.estimate.encoder
    programme = checked_programme("layers", layers, cover, encoder, last_inures=False)
    if not programme.placed:
        raise DataError("layers is empty. Give at least one, as in [cb.Layer(20, 30)].")
    least = programme.least_attachments()
    found = simulated_totals(future, programme.cover, run, least)
    tail_indices = layer_tail_indices(programme, found)
    by_layer = zip(programme.layers, programme.losses(found.by_layer), tail_indices, strict=True)
    table = pd.DataFrame([_price(*each, found.error) for each in by_layer], programme.labels)
    if found.sets.varies:
        table[["lower", "upper"]] = _limits(programme, run.key, found, table)
    costs = pd.Series(burning_costs(future, programme), table.index)
    if future.estimate.data is not None:
        table["burning_cost"] = costs
    if any(layer.per is None for layer in programme.layers):
        table.columns.name = f"per {encoder.unit}"  # What a layer is per, if its name does not say

    warnings = list(programme.summed_warnings(encoder))
    comparison = Comparison(future, programme, found, pd.Series(dtype=float))
    if least is None:  # Otherwise not every claim was drawn.
        warnings += comparison.of_mean()
    warnings += comparison.of_prior(_TAIL)
    warnings += warnings_of_the_fit(future.estimate, programme.cover)
    warnings += found.sets.omissions(future.estimate)
    warnings += _doubts(table, tail_indices, len(found.by_risk))
    warnings += _far_from_burning(future, table, costs)
    for finding in warnings:
        warn(finding)
    notes = [
        *warnings,
        *future.notes,
        *found.sets.notes(),
        *future.ground_up_notes(cover.limit),
        *programme.basis_notes(encoder),
        *burning_cost_notes(future, costs),
    ]
    table.attrs = {"notes": notes, "span": future.span}
    return table
