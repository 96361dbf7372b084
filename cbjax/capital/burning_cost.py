"""What a programme would have paid on the claims that were seen."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from cbjax.capital.outcome import Outcome
from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.observations import Observations
from cbjax.errors import Finding, listing
from cbjax.scenarios.block import Block, Losses
from cbjax.scenarios.future import Future
from cbjax.scenarios.runs import Simulation
from cbjax.treaties.programme import Programme

# A ledger starts at its first claim, so its first year may lack a few quiet days.
_DAYS_IN_A_WHOLE_YEAR = 360


def _as_scenarios(
    simulation: Simulation,
    programme: Programme,
    data: Observations,
    of_claims: np.ndarray,
    count: int,
) -> Outcome:
    """The observed claims after the programme, each in the scenario beside it, or -1 for none."""
    claims = data.singles
    losses = Losses.of(of_claims, claims.rows, claims.risks, claims.amounts)
    order = np.argsort(of_claims, kind="stable")[np.count_nonzero(of_claims < 0) :]
    block = Block.listing(losses.take(order), np.ones(count), len(data.values))
    dates = simulation.future.estimate.calendar.dates(data.claims.index)
    programme = replace(programme, book=programme.book.dated(dates))
    return Outcome.of_block(programme, simulation.cover.on_block(block), in_detail=True)


def _stretches(calendar: Calendar, index: pd.Index, length: int) -> tuple[np.ndarray, int]:
    """The label of each row's stretch, and how many rows make a stretch whole."""
    dates = calendar.dates(index)
    if dates is not None and calendar.even and calendar.year == 365 and length in (365, 366):
        return dates.year.to_numpy(), _DAYS_IN_A_WHOLE_YEAR
    firsts = index[::length].to_flat_index()
    labels = firsts.map(str) if isinstance(index, pd.MultiIndex) else firsts.astype(str)
    if not labels.is_unique:
        labels = pd.Index([f"{label} (row {k * length:,})" for k, label in enumerate(labels)])
    return labels.to_numpy()[np.arange(len(index)) // length], length


def observed(
    simulation: Simulation, programme: Programme, so_far: bool = False
) -> tuple[pd.Index, Outcome | None]:
    """The data's complete stretches of as many rows; or calendar years, for a year of days.

    There are none where rows differ by more than their dates, since no stretch is then comparable.
    `so_far` keeps the stretches whose claims are not all reported yet.
    """
    future = simulation.future
    data = future.estimate.data
    if data is None or len(data.claims) < len(future) or not future.is_like_the_past:
        return pd.Index([]), None
    of_rows, least_rows = _stretches(future.estimate.calendar, data.claims.index, len(future))
    codes, labels = pd.factorize(pd.Index(of_rows))
    counts = ~np.isnan(data.values) if so_far else data.complete
    is_whole = (np.bincount(codes) >= least_rows) & (np.bincount(codes, ~counts.all(0)) == 0)
    of_claims = np.where(is_whole, is_whole.cumsum() - 1, -1)[codes][data.singles.rows]
    if not is_whole.any():
        return labels[is_whole], None
    return labels[is_whole], _as_scenarios(simulation, programme, data, of_claims, is_whole.sum())


def observed_totals(
    simulation: Simulation, programme: Programme, so_far: bool = False
) -> pd.Series:
    """The net totals of the stretches that `observed` gives."""
    labels, found = observed(simulation, programme, so_far)
    return pd.Series([] if found is None else found.total, labels, float, "observed")


def burning_costs(simulation: Simulation, programme: Programme) -> np.ndarray:
    """What each layer paid on the fitted claims, on average over a horizon like this one.

    It is NaN where the data have no such horizon.
    """
    future = simulation.future
    data = future.estimate.observations("A burning cost")
    costs = np.full(len(programme.placed), np.nan)
    if (stretches := observed(simulation, programme)[1]) is not None:
        costs = stretches.recoveries.mean(1)
    # A layer without aggregate terms needs no whole stretches. Its claims count by their exposure.
    of_claims, scales = pd.factorize(
        future.exposure[data.singles.risks] / data.exposure_of_singles()
    )
    by_scale = _as_scenarios(simulation, programme, data, of_claims, len(scales))
    for place, one in enumerate(programme.placed):
        if programme.is_additive(one) and one.per == "claim":
            costs[place] = by_scale.recoveries[place] @ scales
        elif programme.is_additive(one):
            complete = data.complete[one.members].all(0)
            scale = future.rows_over(int(complete.sum()))
            whole = _as_scenarios(simulation, programme, data, complete[data.singles.rows] - 1, 1)
            costs[place] = whole.recoveries[place, 0] * scale
    return costs


def burning_cost_notes(future: Future, costs: pd.Series) -> Iterator[Finding]:
    """Why any are missing."""
    if future.estimate.is_stated:
        return
    if future.estimate.data is None:
        message = "There is no burning cost, since a saved fit holds no claims."
        yield Finding("burning cost", message, "Give them to cb.load.")
    elif costs.isna().any():
        yield Finding(
            "burning cost",
            f"There is no burning cost for {listing(costs.index[costs.isna()])}, since the data "
            "have no complete stretch that is like this horizon.",
        )
