"""The analysis of change: why the VaR of one model differs from that of another.

A year is each risk's total, which is set by that risk's law and by its rank among the scenarios.
The laws of both models are drawn, each also with the other's numbers of claims. The total then
goes from the old laws to the new ones in small steps, in which every risk's frequency and severity
move together, and each takes its Euler share of a step (Aumann and Shapley). That is done under
the old ranks and under the new, and the change of ranks is the dependence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from cbjax.assuming.overrides import assumed
from cbjax.capital.measures import LEAST_IN_TAIL, NEAR_THE_VAR, check_reach
from cbjax.errors import DataError, check_level, quietly
from cbjax.fitting.estimate import Estimate
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.scenarios.future import Future

CAUSES = ("frequency", "severity")
OF_ALL = ("dependence", "assumptions", "estimation error")
ALL_RISKS = "all risks"
_STEPS = 8
_BATCHES = (4, 20)  # For the Monte Carlo errors


class Side(NamedTuple):
    """One of the two fits.

    Attributes:
        draws: the sets of parameters, if its figure includes their error.
        future: the rows ahead, for the estimate or for one like it.
        totals: each risk's in the scenarios of such rows, under any draws.
    """

    estimate: Estimate
    draws: ParameterDraws | None
    future: Callable[[Estimate], Future]
    totals: Callable[[Future, ParameterDraws | None], np.ndarray]


def _claims_expected(future: Future, are_counted: bool) -> pd.Series:
    """Each risk's mean number of claims of any size, so that no threshold changes it.

    A total of small claims says only that there was one. If they `are_counted`, the data say how
    many such a total has.
    """
    estimate = future.estimate
    model = estimate.model.ahead(future.conditions)
    by_column = np.concatenate([m.mean_claims(future.conditions).mean(1) for m in model.margins])
    if are_counted and (data := estimate.data) is not None and data.source.ledger is not None:
        for margin in (each for each in model.margins if not each.lists_claims):
            columns = list(margin.columns)
            is_seen = data.values[list(margin.owners)] >= 0
            expected = (margin.mean_claims(data.conditions) * is_seen).sum(1)
            seen = np.bincount(data.columns + 1, minlength=model.dim + 1)[1:]
            by_column[columns] *= seen[columns] / expected
    counts = np.bincount(model.parts.owners, by_column) * len(future)
    return pd.Series(counts, estimate.names.map(str))


def _with_counts_of(own: Estimate, other: Estimate, growth: pd.Series) -> Estimate:
    """A model with its own sizes, and with the other's numbers of claims and their dispersion."""

    def dispersions(estimate: Estimate) -> pd.Series:
        return estimate.params.filter(regex=r"^dispersion\[") / estimate.calendar.year

    ours, theirs = dispersions(own).align(dispersions(other), join="inner")
    changed = theirs[~np.isclose(ours, theirs, rtol=1e-9, atol=0)] * own.calendar.year
    growth = growth[np.isfinite(growth) & ~np.isclose(growth, 1, rtol=1e-9, atol=0)]
    growth = growth[growth.index.isin(own.names.map(str))]
    return assumed(own, changed, growth, None) if len(changed) or len(growth) else own


def _have_one_dependence(first: Estimate, second: Estimate) -> bool:
    def of(estimate: Estimate) -> tuple[list[np.ndarray], object]:
        model = estimate.model
        leaves, form = jax.tree.flatten((model.copula, model.persistence, model.shock))
        return leaves, (form, list(estimate.parts), estimate.calendar.year, estimate.drift is None)

    (ours, form), (theirs, their_form) = of(first), of(second)
    return form == their_form and all(map(np.allclose, ours, theirs))


class _Worlds(NamedTuple):
    """The scenarios of one side. Arrays are (risks of both, scenarios), or their sums."""

    own: np.ndarray  # As fitted
    recounted: np.ndarray  # With the other side's numbers of claims
    planned: np.ndarray  # (scenarios,): with its assumptions
    uncertain: np.ndarray  # With the estimation error too
    has: np.ndarray  # The mask of its risks

    def part(self, scenarios: slice) -> "_Worlds":
        return _Worlds(*(each[..., scenarios] for each in self[:-1]), self.has)  # type: ignore[call-arg]


def _worlds(side: Side, recounted: Estimate, names: pd.Index) -> _Worlds:
    places = names.get_indexer(side.estimate.names.map(str))

    def totals(estimate: Estimate, draws: ParameterDraws | None = None) -> np.ndarray:
        with quietly():
            found = side.totals(side.future(estimate), draws).T
        by_risk = np.zeros((len(names), found.shape[1]))
        by_risk[places] = found
        return by_risk

    base = side.estimate.as_fitted
    own = totals(base)
    planned = own if side.estimate is base else totals(side.estimate)
    uncertain = planned if side.draws is None else totals(side.estimate, side.draws)
    others = own if recounted is base else totals(recounted)
    return _Worlds(
        own, others, planned.sum(0), uncertain.sum(0), np.isin(range(len(names)), places)
    )


def _var(total: np.ndarray, level: float) -> float:
    return float(np.quantile(total, level - 1e-12, method="inverted_cdf"))


def _ranks(values: np.ndarray) -> np.ndarray:
    order = np.argsort(values, axis=-1, kind="stable")
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, np.arange(values.shape[-1]), axis=-1)
    return ranks


def _joint_ranks(own: _Worlds, other: _Worlds) -> np.ndarray:
    """A side's ranks. A risk that it lacks goes with the shared ones as on the other side."""
    ranks = _ranks(own.own)
    if not own.has.all():
        shared = own.has & other.has
        alike = np.argsort(other.own[shared].sum(0), kind="stable")[_ranks(own.own[shared].sum(0))]
        ranks[~own.has] = _ranks(other.own[~own.has])[:, alike]
    return ranks


def _euler_shares(start: np.ndarray, moves: np.ndarray, level: float) -> np.ndarray:
    """Each move's share of the change in the VaR, as all the `moves` are added to `start`."""
    count = len(start)
    low, high = (
        int(np.clip(count * (1 - x * (1 - level)), 0, count - 1)) for x in NEAR_THE_VAR[::-1]
    )
    whole = moves.sum(0)
    shares = np.zeros(len(moves))
    for way in (np.arange(_STEPS) + 0.5) / _STEPS:
        near = np.argpartition(start + way * whole, [low, high])[low : high + 1]
        shares += moves[:, near].mean(1) / _STEPS
    return shares


def _steps(old: _Worlds, new: _Worlds, level: float, has_one_dependence: bool) -> np.ndarray:
    """Each risk's two causes in turn, and then those of all the risks."""
    before, counted, sized, after = map(np.sort, (old.own, old.recounted, new.recounted, new.own))
    whole = after - before
    frequency = ((counted - before) + (after - sized)) / 2
    # A risk that comes or goes does so by its number of claims.
    frequency = np.where((old.has & new.has)[:, None], frequency, whole)
    ends, shares = [], []
    for ranks in (_joint_ranks(old, new), _joint_ranks(new, old)):
        start, *moves = (
            np.take_along_axis(x, ranks, 1) for x in (before, frequency, whole - frequency)
        )
        start = start.sum(0)
        by_cause = np.stack(moves, axis=1).reshape(-1, len(start))
        ends.append([_var(start, level), _var(start + by_cause.sum(0), level)])
        shares.append(_euler_shares(start, by_cause, level))
    margins = np.mean(shares, axis=0)
    dependence = float(np.mean(np.subtract(ends[1], ends[0])))
    if has_one_dependence and margins.any():  # Then the ranks moved only because the margins did.
        dependence = 0.0
    fitted, planned, uncertain = (
        _var(theirs, level) - _var(ours, level)
        for ours, theirs in zip(*((x.own.sum(0), *x[2:4]) for x in (old, new)), strict=True)
    )
    # The shares come from the scenarios near the VaR, and so miss its own move by a little.
    sizes = np.abs(margins)
    margins += (fitted - dependence - margins.sum()) * sizes / max(sizes.sum(), 1e-300)
    return np.append(margins, [dependence, planned - fitted, uncertain - planned])


def explain(old: Side, new: Side, level: float, scenarios: int) -> pd.DataFrame:
    """`cb.explain`."""
    check_reach(check_level("level", level), scenarios)
    bases = old.estimate.as_fitted, new.estimate.as_fitted
    are_counted = all(base.data is not None for base in bases)
    futures = old.future(bases[0]), new.future(bases[1])
    counts = [_claims_expected(future, are_counted) for future in futures]
    growth = counts[1] / counts[0]
    if len({(base.encoder.unit, bool(base.encoder.event_hours)) for base in bases}) > 1:
        raise DataError(
            "The two fits' frequencies count different things. Fit both to ledgers of claims, both "
            "to events, or both to tables."
        )
    names = counts[0].index.union(counts[1].index, sort=False)
    before = _worlds(old, _with_counts_of(*bases, growth), names)
    after = _worlds(new, _with_counts_of(*bases[::-1], 1 / growth), names)

    settings = level, _have_one_dependence(*bases)
    batches = int(np.clip(scenarios * (1 - level) / LEAST_IN_TAIL, *_BATCHES))
    edges = np.linspace(0, scenarios, batches + 1).astype(int)
    parts = map(slice, edges[:-1], edges[1:])
    by_batch = [_steps(before.part(part), after.part(part), *settings) for part in parts]
    labels = {str(name): name for base in bases for name in base.names}
    rows = [(labels[name], cause) for name in names for cause in CAUSES]
    index = pd.MultiIndex.from_tuples(
        rows + [(ALL_RISKS, x) for x in OF_ALL], names=["risk", "cause"]
    )
    errors = np.std(by_batch, axis=0, ddof=1) / batches**0.5
    table = pd.DataFrame({"change": _steps(before, after, *settings), "mc_error": errors}, index)
    table.attrs = {
        "level": level,
        "start": _var(before.uncertain, level),
        "end": _var(after.uncertain, level),
    }
    return table
