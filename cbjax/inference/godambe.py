"""Godambe (sandwich) errors for a fit, by whichever route suits its estimator."""

import jax
import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.pairwise import Pairwise
from cbjax.estimation.specification import MOST_FOR_QUADRATURE
from cbjax.inference.influence import MarginInfluence, margin_influence
from cbjax.inference.intervals import Godambe, link_slope, on_ranges
from cbjax.inference.pair_sandwich import pair_variances
from cbjax.inference.reference import Reference, pairwise_reference, reference
from cbjax.inference.sandwich import dependence_influence
from cbjax.model.parameters import spans, to_vector


def without_co_event(centre: Reference) -> np.ndarray:
    """Which parameters are correlations that the data cannot bound from below."""
    mask = np.zeros(len(to_vector(centre.model)), bool)
    for block, span in spans(centre.model):
        if block.group == "rho" and centre.raw is not None:
            mask[span] = centre.raw.detail.co_events == 0
    return mask


def _pair_errors(centre: Reference, margins: MarginInfluence) -> tuple[np.ndarray, np.ndarray]:
    assert centre.raw is not None
    variances, shared = jax.device_get(
        pair_variances(centre.estimator, centre.model.copula, margins)
    )
    variances, detail = variances[np.triu_indices(len(variances), 1)], centre.raw.detail
    # A handful of co-events says little about the scores' spread: do not undercut the model's own.
    from_model = 1 / np.maximum(detail.information, 1e-3)
    variances = np.where(detail.co_events < 5, np.maximum(variances, from_model), variances)
    return np.sqrt(np.where(detail.co_events == 0, from_model, variances)), shared


def _errors(estimate: Estimate, centre: Reference) -> Godambe:
    model, estimator = centre.model, centre.estimator
    claims = estimate.padded("Godambe's sandwich")
    margins = jax.device_get(
        margin_influence(model.replace(copula=None), claims, estimate.duration)
    )
    slopes = on_ranges(model, link_slope, to_vector(model))
    pair_errors, linked = None, np.zeros((0, claims.shape[1]))
    if isinstance(estimator, Pairwise):
        pair_errors, linked = _pair_errors(centre, margins)
        search = estimator.shared
    elif (search := estimator.search).ranges:
        linked = dependence_influence(estimator, model.copula, margins, estimate.duration)

    varied = ["rho" if name == "corr" else name for name, _ in search.ranges]
    errors, rows = np.zeros(len(slopes)), []
    for block, span in spans(model):
        size = len(block.values)
        if block.group == "rho" and pair_errors is not None:
            errors[span] = pair_errors * slopes[span]
            continue
        if block.columns is not None:
            rows.append(margins.influence[block.columns, block.place])
        elif block.group in varied:
            rows.append(linked[:size] * slopes[span, None])
            linked = linked[size:]
        else:
            rows.append(np.zeros((size, claims.shape[1])))
        errors[span] = np.linalg.norm(rows[-1], axis=1)
    if not np.isfinite(errors).all():
        raise DataError(
            "The likelihood is too flat at this fit for the sandwich. Use fit.bootstrap()."
        )
    named = model.replace(names=estimate.model.names)
    result = Godambe(named, centre.description, errors, without_co_event(centre))
    if pair_errors is None:
        result._influence = np.concatenate(rows)
    return result


def godambe(estimate: Estimate) -> Godambe:
    options, dim = estimate.options, estimate.model.dim
    if not estimate.parametric:
        raise DataError(
            "Godambe's sandwich needs parametric severities, not ranks. Use fit.bootstrap()."
        )
    if options.elliptical and options.method == "full" and dim > MOST_FOR_QUADRATURE:
        other = (
            ""
            if estimate.duration
            else ", or fit with method='pairwise', whose sandwich has no such limit"
        )
        raise DataError(
            f"The full-likelihood sandwich works for up to {MOST_FOR_QUADRATURE} risks, not {dim}. "
            f"Use fit.bootstrap(){other}."
        )
    return _errors(estimate, reference(estimate, "Godambe's sandwich"))


def pairwise_table(estimate: Estimate) -> pd.DataFrame:
    """The raw estimate of each pair, its standard error and its count of co-events."""
    names = estimate.model.names
    if len(names) < 2:
        raise DataError("A single risk has no pairs. Fit two or more.")
    centre = pairwise_reference(estimate, "The table of pairs")
    assert centre.raw is not None
    i, j = np.triu_indices(len(names), 1)
    rho, detail = centre.model.copula.corr[i, j], centre.raw.detail
    if estimate.parametric:
        claims = estimate.padded("The table of pairs")
        errors = _pair_errors(
            centre, margin_influence(centre.model.replace(copula=None), claims, None)
        )[0]
    else:
        errors = np.maximum(detail.information, 1e-3) ** -0.5
    columns = {
        "rho": rho,
        "std_error": errors * (1 - rho**2),
        "co_events": detail.co_events.astype(int),
        "no_co_event": detail.co_events == 0,
    }
    risks = pd.Index(list(names))
    return pd.DataFrame(
        columns, pd.MultiIndex.from_arrays([risks[i], risks[j]], names=["first", "second"])
    )
