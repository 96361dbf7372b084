"""What a programme would have paid on the claims that were seen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.observations import Observations
from cbjax.errors import Finding, listing
from cbjax.scenarios.future import Future
from cbjax.scenarios.tally import Tally
from cbjax.treaties.cover import ByTower, Cover, added
from cbjax.treaties.programme import Programme

# A ledger starts at its first claim, so its first year may lack a few quiet days.
_DAYS_IN_A_WHOLE_YEAR = 360


class _Seen(NamedTuple):
    """Some observed rows, under a cover."""

    paid: np.ndarray  # (d,)
    on_claims: ByTower  # The layers' losses on each claim
    on_periods: ByTower  # Those on each row
    by_layer: np.ndarray


def _seen(data: Observations, cover: Cover, rows: slice) -> _Seen:
    shape = (len(data.values), rows.stop - rows.start)
    tally = Tally.empty(cover, np)
    claims = data.singles
    claims = claims.where(slice(*np.searchsorted(claims.rows, [rows.start, rows.stop])))
    payments = cover.payments_of(claims.risks, claims.amounts)
    net, on_claims = cover.through_claims(payments, claims.risks, tally.losses, np)
    cells = claims.risks * shape[1] + claims.rows - rows.start
    by_period = np.bincount(cells, net, shape[0] * shape[1]).reshape(shape)
    tally = tally._replace(losses=added(tally.losses, on_claims))
    _, on_periods = cover.through_sums("period", by_period, tally.losses, np)
    by_layer = tally.after_periods(cover, by_period, np).layer_losses(cover, np)
    paid = np.bincount(claims.risks, payments, shape[0])
    return _Seen(paid, on_claims, on_periods, np.asarray(by_layer))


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


class Observed(NamedTuple):
    """Sums over the complete stretches of the data, as those of scenarios are."""

    labels: pd.Index
    by_risk: np.ndarray
    by_layer: np.ndarray


def observed_sums(future: Future, programme: Programme, so_far: bool = False) -> Observed:
    """Over stretches of as many rows; or over calendar years, for a year of days.

    There are none where rows differ by more than their dates, since no stretch is then comparable.
    `so_far` keeps the stretches whose claims are not all reported yet.
    """
    data = future.estimate.data
    cover = programme.cover
    labels = pd.Index([])
    by_risk = []
    by_layer = []
    if data is not None and len(data.claims) >= len(future) and future.is_like_the_past:
        of_rows, least_rows = _stretches(future.estimate.calendar, data.claims.index, len(future))
        codes, labels = pd.factorize(pd.Index(of_rows))
        if (np.diff(codes) < 0).any():  # The rows of a table may come in any order.
            data = data.take(np.argsort(codes, kind="stable"))
        sizes = np.bincount(codes)
        starts = sizes.cumsum() - sizes
        counts = ~np.isnan(data.values) if so_far else data.complete
        is_whole = (sizes >= least_rows) & ~np.add.reduceat(~counts.all(0), starts, dtype=bool)
        labels = labels[is_whole]
        for start, size in zip(starts[is_whole], sizes[is_whole], strict=True):
            seen = _seen(data, cover, slice(start, start + size))
            by_risk.append(seen.paid)
            by_layer.append(seen.by_layer)
    return Observed(
        labels,
        np.reshape(by_risk, (len(labels), len(cover.limit))),
        np.reshape(by_layer, (len(labels), len(programme.placed))),
    )


def _by_layer(losses: ByTower, programme: Programme) -> list[np.ndarray]:
    rows = [np.asarray(row) for tower in losses for row in tower]
    return [rows[place] for place in programme.order] if rows else []


def burning_costs(future: Future, programme: Programme) -> np.ndarray:
    """What each layer paid on the fitted claims, on average over a horizon like this one.

    It is NaN where the data have no such horizon.
    """
    costs = np.full(len(programme.placed), np.nan)
    data = future.estimate.data
    if data is None:
        return costs
    is_additive = np.array([programme.is_additive(one) for one in programme.placed])
    if not is_additive.all() and len((observed := observed_sums(future, programme)).labels):
        costs = programme.recoveries(observed.by_layer).mean(1)
    seen = _seen(data, programme.cover, slice(0, len(data.claims)))
    on_claims = _by_layer(seen.on_claims, programme)
    on_periods = _by_layer(seen.on_periods, programme)
    for place in np.flatnonzero(is_additive):
        one = programme.placed[place]
        if one.per == "claim":
            weights = future.exposure[data.singles.risks] / data.exposure_of_singles()
            cost = on_claims[place] @ weights
        else:
            complete = data.complete[one.members].all(0)
            cost = on_periods[place][complete].sum() * future.rows_over(int(complete.sum()))
        costs[place] = one.layer.share * cost
    return costs


def burning_cost_notes(future: Future, costs: pd.Series) -> Iterator[Finding]:
    """Why any are missing."""
    if future.estimate.data is None:
        message = "There is no burning cost, since a saved fit holds no claims."
        yield Finding("burning cost", message, "Give them to cb.load.")
    elif costs.isna().any():
        yield Finding(
            "burning cost",
            f"There is no burning cost for {listing(costs.index[costs.isna()])}, since the data "
            "have no complete stretch that is like this horizon.",
        )
