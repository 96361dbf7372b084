"""The prices of layers of reinsurance, from one pass over the scenarios."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cbjax.capital.burning_cost import burning_cost_notes, burning_costs
from cbjax.capital.confidence import Probed, limits
from cbjax.capital.doubts import INFINITE_MOMENT
from cbjax.capital.experience import Comparison
from cbjax.capital.measures import LEAST_IN_TAIL
from cbjax.capital.outcome import Outcome
from cbjax.capital.sets import ScenarioSet
from cbjax.errors import DataError, Finding, listing, warn
from cbjax.runtime.display import number
from cbjax.scenarios.cover import Cover
from cbjax.scenarios.future import Future
from cbjax.scenarios.sampling import Sampling
from cbjax.treaties.layers import Layer, most_paid, recoveries
from cbjax.treaties.loading import Loading, checked_loading, technical_premium
from cbjax.treaties.placing import Treaties, checked_programme

_FAR = 1.3
_LEVEL = 0.9  # Of the limits for an expected loss
_EVEN_PROBES = 0.4
_TAIL = 0.99


def _price(
    layer: Layer, losses: np.ndarray, tail_index: float, sampling: Sampling, loading: Loading
) -> dict[str, float]:
    """A layer's row of the table of prices. `tail_index` is that of what it pays."""
    paid = recoveries(layer, losses)
    most = min(most_paid(layer), layer.limit if layer.per == "horizon" else math.inf)
    exhausted = losses - layer.aggregate_deductible >= most * (1 - 1e-6)
    return {
        "expected_loss": sampling.mean(paid) if tail_index > 1 else math.inf,
        "mc_error": sampling.error(paid) if tail_index > 1 else math.inf,
        "std": sampling.std(paid) if tail_index > 2 else math.inf,
        "p_attach": sampling.mean(paid > 0),
        "p_exhaust": sampling.mean(exhausted),
        "premium": technical_premium(layer, losses, sampling, tail_index, loading).value,
    }


def _limits(found: Outcome, probed: Probed, errors: pd.Series) -> np.ndarray:
    """The limits of each layer's true expected loss, (layers, 2)."""
    by_set = np.array([x.recoveries @ x.sampling.weights for x in probed.outcomes(found.programme)])
    # The probes say how the sets differ, and the whole run says where their mean is.
    means, of_run = by_set.mean(0), found.recoveries @ found.sampling.weights
    by_set *= np.divide(of_run, means, np.ones_like(means), where=means * of_run > 0)
    rows = []
    for values, error in zip(by_set.T, errors, strict=True):
        lower, upper = limits(values, error, _LEVEL, probed.design)
        rows.append((lower, upper if np.isfinite(error) else np.inf))
    return np.array(rows)


def price_doubts(found: Outcome) -> Iterator[Finding]:
    """The layers whose prices these scenarios cannot settle."""
    labels = found.programme.labels
    if (heavy := found.layer_tail_indices <= 2).any():
        message = (
            f"{listing(labels[heavy])} has no limit, and its loss has no finite variance. So its "
            "price is infinite, or converges slowly and tends to be low."
        )
        yield Finding(INFINITE_MOMENT, message, "Give it a limit.")
    reached = np.count_nonzero(found.recoveries > 0, axis=1)
    if (rare := reached < LEAST_IN_TAIL).any():
        message = f"Hardly any scenario reaches {listing(labels[rare])}, so its price is noise."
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


def price(
    years: ScenarioSet, layers: Treaties, cover: Cover, loading: Loading | None
) -> pd.DataFrame:
    """`Fit.price` and `Scenarios.price`. The `attrs` hold its `notes`, and its `span` in words."""
    programme = checked_programme("layers", layers, cover, years.outline, last_inures=False)
    if not programme.placed:
        raise DataError("layers is empty. Give at least one, as in [cb.Layer(20, 30)].")
    charged = checked_loading(loading) or Loading()
    years = years.for_pricing(programme)
    origin = years.origin
    # Probes go by the largest amounts too, and the check on the prior needs each risk's totals.
    has_prior = origin is not None and origin.future.estimate.specification.tail_prior
    found = years.outcome(programme, has_prior or (origin is not None and origin.sets.varies))
    by_layer = zip(programme.layers, found.ceded.losses, found.layer_tail_indices, strict=True)
    rows = [_price(*each, found.sampling, charged) for each in by_layer]
    table = pd.DataFrame(rows, programme.labels)
    if any(layer.premium is not None for layer in programme.layers):
        table["quoted"] = np.array([layer.premium for layer in programme.layers], float)
    if probed := years.probed(found, [*found.recoveries, found.ceded.largest], _EVEN_PROBES):
        table[["lower", "upper"]] = _limits(found, probed, table["mc_error"])
    if not all(layer.per or layer.hours for layer in programme.layers):
        # What a layer is per, if its name does not say
        units = np.where(found.book["event_hours"], "event", found.book["unit"])
        table.columns.name = f"per {' or '.join(dict.fromkeys(units))}"

    warnings = [*programme.summed_warnings(), *found.book.warnings, *price_doubts(found)]
    notes = [*found.book.notes, *programme.basis_notes()]
    if loading is not None:
        notes.append(Finding("loading", f"The premiums have a loading of {loading}."))
    if origin is not None:
        costs = pd.Series(np.nan, table.index)
        if origin.future.estimate.data is not None:
            costs = pd.Series(burning_costs(origin, programme), table.index)
            table["burning_cost"] = costs
        comparison = Comparison(origin, found, pd.Series(dtype=float))
        if origin.above is None:  # Otherwise not every claim was drawn.
            warnings += comparison.of_mean()
        warnings += comparison.of_prior(_TAIL)
        warnings += _far_from_burning(origin.future, table, costs)
        notes += burning_cost_notes(origin.future, costs)
    for finding in warnings:
        warn(finding)
    table.attrs = {"notes": [*warnings, *notes], "span": found.book.span}
    return table
