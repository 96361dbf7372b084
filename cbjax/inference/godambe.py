"""Godambe (sandwich) errors for a fit, with both stages stacked."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.estimation import memory
from cbjax.estimation.dependence.pairwise.estimator import Pairwise
from cbjax.estimation.dependence.problem import Centre
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins.influence import MarginInfluence, margin_influence
from cbjax.estimation.margins.stage import families_of
from cbjax.inference.intervals import Godambe, link_slope, on_ranges
from cbjax.inference.windows import choose_windows
from cbjax.model.cells import Cells
from cbjax.model.parameters import spans, to_vector

_PURPOSE = "Godambe's sandwich"
_JACKKNIFE_BLOCKS = 20


def without_co_event(model: Any, centre: Centre) -> np.ndarray:
    """Which parameters are correlations that the data cannot bound from below."""
    mask = np.zeros(len(to_vector(model)), bool)
    for block, span in spans(model):
        if block.group == "rho" and centre.pairs is not None:
            mask[span] = centre.pairs.co_events == 0
    return mask


def _no_sandwich(estimate: Estimate) -> str:
    """Why the margins have none, if they have none."""
    if not estimate.parametric:
        return "Godambe's sandwich needs parametric severities, not ranks. Use fit.bootstrap()."
    if any(estimate.specification.size) and not all(f.smooth for f in families_of(estimate.model)):
        return (
            "Size terms move claims across a spliced severity's threshold, where its density "
            "jumps, so there is no Hessian for the sandwich. Use fit.bootstrap()."
        )
    return ""


def _margins(estimate: Estimate) -> MarginInfluence:
    arrays = estimate.observations(_PURPOSE).arrays()
    advice = estimate.margin_advice(_PURPOSE)
    return margin_influence(estimate.bare_model, advice, arrays, estimate.duration)


def _persistence_variances(estimate: Estimate, cells: Cells) -> np.ndarray:
    """Its moment equations span many rows, so these come from leaving out a stretch at a time."""
    data = estimate.observations(_PURPOSE)
    count = _JACKKNIFE_BLOCKS
    calendar, times = memory.calendar(data.steps, data.width, estimate.specification.common_memory)
    stretch = np.arange(data.width) * count // len(data.claims)
    model = estimate.model
    refits = [
        memory.fit_persistence(calendar, cells.only(stretch != k), times, model.copula)
        for k in range(count)
    ]
    vectors = np.array([to_vector(model.replace(persistence=x)) for x in jax.device_get(refits)])
    return (count - 1) * np.var(vectors - vectors[0][None], axis=0)


def godambe(estimate: Estimate, cluster: Any = None, lags: Any = None) -> Godambe:
    if reason := _no_sandwich(estimate):
        raise DataError(reason)
    windows = choose_windows(estimate, cluster, lags)
    centre = estimate.centre(_PURPOSE)
    if centre.no_sandwich:
        raise DataError(centre.no_sandwich)
    model = estimate.model.replace(copula=centre.copula)
    margins = _margins(estimate)
    search, linked, pair_errors = centre.estimator.influence(centre, margins, windows)

    slopes = on_ranges(model, link_slope, to_vector(model))
    varied = ["rho" if name == "corr" else name for name, _ in search.ranges]
    # Some variances are known outright. The others come from the rows' influence.
    outright = np.zeros(len(slopes))
    influences = []
    places = np.arange(len(slopes))
    for block, span in spans(model):
        if block.columns is not None:
            influences.append((places[span], margins.influence[block.columns, block.places]))
            outright[span] = margins.added_variance[block.columns, block.places]
        elif block.group in varied:
            own, linked = np.split(linked, [len(block.values)])
            influences.append((places[span], own * slopes[span, None]))
        elif block.group == "rho" and pair_errors is not None:
            outright[span] = (pair_errors * slopes[span]) ** 2
    if model.persistence is not None:
        outright += _persistence_variances(estimate, margins.cells)
    variances = outright.copy()
    covariance = None
    for members, rows in influences:
        variances[members] += windows.variances(rows)
    if not np.isfinite(variances).all():
        raise DataError(
            "The likelihood is too flat at this fit for the sandwich. Use fit.bootstrap()."
        )
    if pair_errors is None:
        members, rows = map(np.concatenate, zip(*influences, strict=True))
        covariance = np.zeros((len(slopes), len(slopes)))
        covariance[np.ix_(members, members)] = windows.covariance(rows)
        np.fill_diagonal(covariance, variances)
    return Godambe(
        model, centre.description, np.sqrt(variances), without_co_event(model, centre), covariance
    )


def pairwise_table(estimate: Estimate) -> pd.DataFrame:
    """The raw estimate of each pair, its standard error and its count of co-events."""
    names = estimate.model.names
    if len(names) < 2:
        raise DataError("A single risk has no pairs. Fit two or more.")
    centre = Pairwise().centre(estimate.problem("The table of pairs"), estimate.solution)
    i, j = np.triu_indices(len(names), 1)
    rho = centre.copula.corr[i, j]
    pairs = centre.pairs
    errors = np.maximum(pairs.information, 1e-3) ** -0.5
    if not _no_sandwich(estimate) and not hasattr(centre.copula, "event"):
        windows = choose_windows(estimate, None, None)
        errors = centre.estimator.influence(centre, _margins(estimate), windows).pair_errors
    columns = {
        "rho": rho,
        "std_error": errors * (1 - rho**2),
        "co_events": pairs.co_events.astype(int),
        "no_co_event": pairs.co_events == 0,
    }
    risks = pd.Index(list(names))
    return pd.DataFrame(
        columns, pd.MultiIndex.from_arrays([risks[i], risks[j]], names=["first", "second"])
    )
