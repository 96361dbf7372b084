"""Whether a ledger's claims come in storms, which a model of single claims cannot make.

It is the diagnostics' test of clustering, over 72 hours in place of one period. It simulates
ledgers, so it is run only where the large claims bunch at all.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from cbjax.claims.calendar.hours import HOUR, USUAL_HOURS, hours_a_row, seconds_of
from cbjax.errors import Finding
from cbjax.fitting.estimate import Estimate
from cbjax.inference.sources import replicas_of
from cbjax.margins.claims import ModelClaims
from cbjax.numerics.random import as_key
from cbjax.numerics.windows import windows_of
from cbjax.runtime.compiling import in_float64

STORMS = "events"  # The kind of a finding
_LEDGERS = 60
_LARGEST = 3  # Events
_BUNCHED = 2.0  # A window's variance of counts over their mean, which is 1 for Poisson counts
_WEEK = 7
_MATERIAL = 1.1  # A large ledger shows even a slight excess beyond doubt.
_UNLIKELY = 0.02


class _Bunching(NamedTuple):
    dispersion: float  # Of the large claims' count in a window
    spread: float  # A window's variance of log counts, over what independent days would give
    largest: float  # The geometric mean of the largest events


def _bunching(estimate: Estimate, claims: ModelClaims, times: np.ndarray) -> _Bunching:
    """Variances come from the changes over a week, which no trend or weekday enters."""
    days = USUAL_HOURS // 24
    pairs = list(zip(estimate.model.margins, claims, strict=True))
    counts = sum(np.nansum(own.values, 0) for _, own in pairs if own.lists)
    totals = sum(np.nansum(margin.totals(own), 0) for margin, own in pairs)
    counts, totals = np.asarray(counts)[: len(times)], np.asarray(totals)[: len(times)]

    def variance(values: np.ndarray, days: int) -> float:
        steps = values[_WEEK:] - values[:-_WEEK]
        return float(np.mean(np.convolve(steps, np.ones(days)) ** 2)) / (2 * days) + 1e-9

    logs = np.log1p(counts)  # So that one huge day does not hide all the other storms
    has_claim = totals > 0
    events = windows_of(times[has_claim], totals[has_claim], USUAL_HOURS * HOUR)
    largest = np.sort(np.bincount(events, totals[has_claim], _LARGEST))[-_LARGEST:]
    return _Bunching(
        variance(counts, days) / (counts.mean() + 1e-9),
        variance(logs, days) / variance(logs, 1),
        np.exp(np.log(largest.clip(1e-300)).mean()),
    )


@in_float64
def _tested(estimate: Estimate) -> list[Finding]:
    data = estimate.observations("A test for storms")
    dates = estimate.calendar.dates(data.claims.index)
    if dates is None or len(dates) <= USUAL_HOURS or not any(x.lists for x in data.by_margin):
        return []
    times = seconds_of(dates)
    seen = _bunching(estimate, data.by_margin, times)
    if seen.dispersion < _BUNCHED:
        return []
    ledgers = replicas_of(estimate, _LEDGERS, as_key(0))
    logs = np.log([_bunching(estimate, claims, times)[1:] for claims in ledgers])
    excess = np.log(seen[1:]) - logs.mean(0)
    p_values = special.stdtr(len(logs) - 1, -excess / logs.std(0, ddof=1).clip(1e-3))
    is_misfit = (p_values < _UNLIKELY / 2) & (excess > np.log(_MATERIAL))
    if not is_misfit.any():
        return []
    largest = np.exp(excess[1])
    reasons = [
        f"days with large claims run together within {USUAL_HOURS} hours far more than its own do",
        f"the {_LARGEST} largest events are {largest:.1f} times the size of its own",
    ]
    message = (
        f"The claims come in events that a model of single claims cannot make: "
        f"{', and '.join(np.array(reasons)[is_misfit])}. Catastrophe layers and the far tail may "
        "be much too low."
    )
    return [Finding(STORMS, message, "Fit ledger.events(hours=72) instead.")]


def storms(estimate: Estimate) -> list[Finding]:
    """The finding, if there is one. It is worked out once, and a saved fit has it in its notes."""
    base = estimate.as_fitted
    is_of_days = hours_a_row(base.calendar) == 24 and not base.encoder.event_hours
    if base.data is None or not is_of_days or any(x.kind == STORMS for x in base.solution.notes):
        return []
    if STORMS not in vars(base):
        vars(base)[STORMS] = _tested(base)
    return list(vars(base)[STORMS])
