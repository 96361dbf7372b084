"""Simulated totals held against the claims that were seen."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from cbjax.capital.layers import Layer, recoveries
from cbjax.capital.outlook import Outlook
from cbjax.capital.scenarios import Terms
from cbjax.estimation.estimate import Estimate
from cbjax.model.process import schedule
from cbjax.runtime.display import number, percent

# A ledger starts at its first claim, so its first year may lack a few quiet days.
_DAYS_IN_A_WHOLE_YEAR = 360
_UNLIKELY = 1e-3


def net_total(
    gross: np.ndarray, by_layer: np.ndarray, layers: Sequence[Layer], terms: Terms
) -> np.ndarray:
    ceded = sum(recoveries(layer, losses) for layer, losses in zip(layers, by_layer.T, strict=True))
    return np.asarray(terms.on_total(gross - ceded))


def observed_totals(
    estimate: Estimate, ahead: Outlook, terms: Terms, layers: Sequence[Layer]
) -> pd.Series:
    """Totals of the complete stretches of as many rows; of calendar years, for a year of days.

    There are none where rows differ by more than their dates, since no stretch is then comparable.
    """
    horizon = len(ahead.index)
    data = estimate.data
    unlike = (
        estimate.had("covariates")
        or estimate.had("exposure")
        or ahead.conditions.log_exposure is not None
    )
    if data is None or len(data.claims) < horizon or unlike:
        return pd.Series([], dtype=float, name="observed")
    index = data.claims.index
    dim = estimate.model.dim
    firsts = np.arange(len(index)) // horizon * horizon
    groups = index[::horizon].astype(str).to_numpy()[firsts // horizon]
    daily = estimate.timeline is not None and estimate.timeline.days == 1
    if isinstance(index, pd.DatetimeIndex) and daily and horizon in (365, 366):
        groups = index.year.to_numpy()
        horizon = _DAYS_IN_A_WHOLE_YEAR
    paid = terms.per_period(data.values, np)
    stretches = pd.DataFrame(np.vstack([paid[:dim].sum(0), paid[dim:]]).T).groupby(
        groups, sort=False
    )
    whole = (stretches[0].count() == stretches.size()) & (stretches.size() >= horizon)
    sums = stretches.sum()[whole]
    total = net_total(sums[0].to_numpy(), sums.to_numpy()[:, 1:], layers, terms)
    return pd.Series(total, sums.index, name="observed")


def _expected_by_experience(estimate: Estimate, ahead: Outlook) -> tuple[float, float]:
    """The mean total, and its error, if claims were on average as large as they have been."""
    assert estimate.experience is not None
    counts = estimate.model.p * len(ahead.index)
    if any(part is not None for part in ahead.conditions[:3]):
        rows = schedule(estimate.bare_model, ahead.conditions)
        logs = np.asarray(rows.log_p) + (
            0 if rows.log_scale is None else np.asarray(rows.log_scale)
        )
        counts = np.exp(logs).mean(1) * len(ahead.index)
    return counts @ estimate.experience.mean, counts @ estimate.experience.error


def contradictions(
    estimate: Estimate,
    ahead: Outlook,
    terms: Terms,
    gross: np.ndarray,
    total: np.ndarray,
    observed: pd.Series,
    var: pd.Series,
) -> Iterator[str]:
    """Where the simulation is out of line with the data, beyond their own noise."""
    advice = "Do not rely on this figure: try severity='spliced' or cb.select, and cb.backtest."
    # A forecast from today's level, or of claims beyond their limits, may rightly differ.
    comparable = (
        ahead.state is None and not estimate.had("limits") and ahead.conditions.floor is None
    )
    simulated = gross.mean()
    seen = 0.0
    error = 0.0
    if terms.is_gross and estimate.experience is not None:
        seen, error = _expected_by_experience(estimate, ahead)
    elif len(observed) > 3 and estimate.designs is None:
        simulated = total.mean()
        seen = observed.mean()
        error = observed.sem()
    factor = 1.5 if comparable else 4
    if (
        seen > 0
        and abs(simulated - seen) > 4 * error
        and not 1 / factor < simulated / seen < factor
    ):
        yield (
            f"The simulated totals are out of line with the observed claims: they average "
            f"{simulated / seen:,.3g} times as much, {number(simulated)} against {number(seen)}. "
            f"{advice}"
        )
        return
    if not len(observed) or not comparable or estimate.designs is not None:
        return
    low, high = np.quantile(total, [0.05, 0.95])
    outside = int(((observed < low) | (observed > high)).sum())
    level = var.index.max()
    above = int((observed > var[level]).sum())
    if outside > len(observed) / 4 and special.bdtrc(outside - 1, len(observed), 0.1) < _UNLIKELY:
        yield (
            f"The simulated totals are out of line with the observed ones: {outside:,} of "
            f"{len(observed):,} lie outside the simulated 5% to 95% range. {advice}"
        )
    elif (
        above > 3 * (1 - level) * len(observed)
        and special.bdtrc(above - 1, len(observed), 1 - level) < _UNLIKELY
    ):
        yield (
            f"The simulated totals are out of line with the observed ones: {above:,} of "
            f"{len(observed):,} lie above the {percent(level)} VaR. {advice}"
        )
