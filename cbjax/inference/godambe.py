"""Godambe (sandwich) errors for a fit, with every stage stacked."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.dependence.choice import pair_estimator
from cbjax.dependence.protocol import Influence, Unshrunk, no_sandwich
from cbjax.dependence.row_groups import RowGroups
from cbjax.errors import DataError, Finding, warn
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Clusters
from cbjax.inference.groups import choose_groups
from cbjax.inference.intervals import Godambe, link_slope, on_ranges
from cbjax.model.base import ClaimsModel
from cbjax.model.influence import MarginInfluence, margin_influence
from cbjax.model.parameters import from_vector, spans, to_vector
from cbjax.numerics.pytree import to_numpy

_PURPOSE = "Godambe's sandwich"


def without_co_event(model: ClaimsModel, unshrunk: Unshrunk) -> np.ndarray:
    """Which parameters are correlations that the data cannot bound from below."""
    mask = np.zeros(len(to_vector(model)), bool)
    for block, span in spans(model):
        if block.group == "rho" and unshrunk.pairs is not None:
            mask[span] = unshrunk.pairs.co_events == 0
    return mask


def warn_of_delays(estimate: Estimate) -> None:
    """Say what the intervals of a ledger with report dates leave out."""
    if not estimate.encoder.is_complete:
        message = "These intervals leave out the uncertainty of the reporting delays."
        warn(Finding("delays taken as known", message))


def _margins_lack_a_sandwich(estimate: Estimate) -> Finding | None:
    if not estimate.parametric:
        return no_sandwich("Godambe's sandwich needs parametric severities, not ranks.")
    conditions = estimate.observations(_PURPOSE).conditions
    for margin in estimate.model.margins:
        if margin.is_scaled(conditions) and not all(family.smooth for family in margin.families):
            cause = "Terms or exposure" if conditions.size is None else "Size terms"
            return no_sandwich(
                f"{cause} move claims across a spliced severity's threshold, where its density "
                "jumps, so there is no Hessian for the sandwich."
            )
    return None


def margins_of(estimate: Estimate) -> MarginInfluence:
    """The rows' influence on the margins, or the reason why it is not known."""
    if reason := _margins_lack_a_sandwich(estimate):
        raise DataError(reason)
    claims, conditions = estimate.observations(_PURPOSE).arrays()
    priors = estimate.margin_priors(_PURPOSE)
    found = margin_influence(estimate.model, priors, claims, conditions)
    return found._replace(cells=found.cells._replace(duration=estimate.calendar.duration_array))


class _Stacked(NamedTuple):
    """All the parameters' uncertainty, in the order of `to_vector`."""

    places: np.ndarray  # The parameters that have an influence for each row
    influence: np.ndarray  # (places, rows)
    known_variance: np.ndarray  # For every parameter: what comes from no row's influence


def _stacked(model: ClaimsModel, margins: MarginInfluence, dependence: Influence) -> _Stacked:
    slopes = on_ranges(model, link_slope, to_vector(model))
    varied = ["rho" if name == "corr" else name for name, _ in dependence.search.ranges]
    remaining = dependence.rows
    known_variance = np.zeros(len(slopes))
    places = []
    influences = []
    for block, span in spans(model):
        if block.columns is not None:
            influences.append(margins.influence[block.columns, block.places])
            places.append(np.arange(span.start, span.stop))
            known_variance[span] = margins.added_variance[block.columns, block.places]
        elif block.group == "shock" and margins.shock is not None:
            influences.append(margins.shock[None])
            places.append(np.arange(span.start, span.stop))
        elif block.group in varied:
            on_link_scale, remaining = np.split(remaining, [len(block.values)])
            influences.append(on_link_scale * slopes[span, None])
            places.append(np.arange(span.start, span.stop))
        elif block.group == "rho" and dependence.pair_errors is not None:
            known_variance[span] = (dependence.pair_errors * slopes[span]) ** 2
    return _Stacked(np.concatenate(places), np.concatenate(influences), known_variance)


class Sandwich(NamedTuple):
    """The covariance of the parameters as the model holds them."""

    model: ClaimsModel  # With the unshrunk copula
    unshrunk: Unshrunk
    variances: np.ndarray
    stacked: _Stacked
    groups: RowGroups
    is_pairwise: bool  # Then the correlations have variances alone.
    jackknife: np.ndarray  # (refits, parameters): only those of any persistence differ

    def covariance(self, places: np.ndarray) -> np.ndarray:
        """The covariance of the parameters at these places, which are in order."""
        covariance = np.zeros((len(places), len(places)))
        joint = np.isin(places, self.stacked.places)
        influence = self.stacked.influence[np.isin(self.stacked.places, places)]
        covariance[np.ix_(joint, joint)] = self.groups.covariance(influence)
        np.fill_diagonal(covariance, self.variances[places])
        return covariance


def sandwich(
    estimate: Estimate, cluster: Clusters | None = None, lags: int | str | None = None
) -> Sandwich:
    """Raises a finding of the kind `NO_SANDWICH` if this fit has none."""
    if reason := _margins_lack_a_sandwich(estimate):
        raise DataError(reason)
    groups = choose_groups(estimate, cluster, lags)
    unshrunk = estimate.unshrunk(_PURPOSE)
    if unshrunk.no_sandwich:
        raise DataError(unshrunk.no_sandwich)
    model = estimate.model.replace(copula=unshrunk.copula)
    margins = margins_of(estimate)
    dependence = unshrunk.refitter.influence(unshrunk, margins, groups)
    stacked = _stacked(model, margins, dependence)

    data = estimate.observations(_PURPOSE)
    refits = estimate.serial.jackknife(estimate.model, data, margins.cells)
    variances = stacked.known_variance + (len(refits) - 1) * np.var(refits - refits[:1], axis=0)
    variances[stacked.places] += groups.variances(stacked.influence)
    if not np.isfinite(variances).all():
        raise DataError(no_sandwich("The likelihood is too flat at this fit for the sandwich."))
    is_pairwise = dependence.pair_errors is not None
    return Sandwich(model, unshrunk, variances, stacked, groups, is_pairwise, refits)


def godambe(
    estimate: Estimate, cluster: Clusters | None = None, lags: int | str | None = None
) -> Godambe:
    """`Fit.godambe`."""
    found = sandwich(estimate.as_fitted, cluster, lags)
    warn_of_delays(estimate)
    is_free = ~estimate.is_assumed
    covariance = None
    if not found.is_pairwise:
        covariance = found.covariance(np.arange(len(is_free))) * np.outer(is_free, is_free)
    return Godambe(
        with_assumed(estimate, found.model),
        found.unshrunk.description,
        np.sqrt(found.variances) * is_free,
        without_co_event(found.model, found.unshrunk) & is_free,
        covariance,
        estimate.specification.tail_prior,
    )


def with_assumed(estimate: Estimate, model: ClaimsModel) -> ClaimsModel:
    """A model like the fitted one, with the estimate's assumed parameters put in."""
    if not estimate.is_assumed.any():
        return model
    return to_numpy(from_vector(model, estimate.holding(to_vector(model))))


def pairwise_table(estimate: Estimate) -> pd.DataFrame:
    """The raw estimate of each pair, its standard error and its count of co-events."""
    names = estimate.parts
    if len(names) < 2:
        raise DataError("A single risk has no pairs. Fit two or more.")
    problem = estimate.problem("The table of pairs")
    raw = pair_estimator(estimate.specification).unshrunk(problem, estimate.solution)
    assert raw.pairs is not None
    first, second = np.triu_indices(len(names), 1)
    rho = raw.copula.corr[first, second]
    fisher_errors = np.maximum(raw.pairs.information, 1e-3) ** -0.5
    if not _margins_lack_a_sandwich(estimate) and not raw.no_sandwich:
        groups = choose_groups(estimate, None, None)
        fisher_errors = raw.refitter.influence(raw, margins_of(estimate), groups).pair_errors
    columns = {
        "rho": rho,
        "std_error": fisher_errors * (1 - rho**2),
        "co_events": raw.pairs.co_events.astype(int),
        "no_co_event": raw.pairs.co_events == 0,
    }
    index = pd.MultiIndex.from_arrays([names[first], names[second]], names=["first", "second"])
    return pd.DataFrame(columns, index)
