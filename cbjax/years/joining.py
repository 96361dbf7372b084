"""Two sets of scenarios as one, with a stated rank correlation between their totals.

The set with fewer scenarios is put in order of its totals, and the other in order of a mixture of
its normal scores and noise. Each is then laid along the probabilities from 0 to 1, and scenarios
that lie side by side are paired. So each set keeps its law, whatever its count and its weights.
"""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy
from scipy import special

from cbjax.capital.measures import LEAST_IN_TAIL
from cbjax.capital.sets import KeptSet
from cbjax.errors import DataError, Finding, listing, warn
from cbjax.hints import Key
from cbjax.numerics.random import as_key
from cbjax.scenarios.block import Block, Losses
from cbjax.scenarios.book import Book
from cbjax.scenarios.sampling import Sampling

_NEAR_ENOUGH = 0.01  # To the correlation that was asked for
_SLIVER = 1e-6  # A pair with less than this share of either scenario is an error of rounding.
_ENOUGH_YEARS = 200 * LEAST_IN_TAIL  # For the usual level of capital
_SCENARIOS_A_BLOCK = 2**13


class _Side(NamedTuple):
    """One set's scenarios, by the ranks of their totals."""

    weights: np.ndarray
    scores: np.ndarray  # Normal scores, with ties broken at random
    ranks: np.ndarray  # Standardised, and equal for totals that tie

    @classmethod
    def of(cls, block: Block, weights: np.ndarray, random: np.random.Generator) -> "_Side":
        totals = block.totals.sum(1)
        order = np.lexsort((random.random(len(totals)), totals))
        scores = np.empty(len(totals))
        below = weights[order].cumsum() - weights[order] / 2
        scores[order] = special.ndtri(below.clip(1e-15, 1 - 1e-15))
        _, ties = np.unique(totals, return_inverse=True)
        tied = np.bincount(ties, weights)
        ranks = (tied.cumsum() - tied / 2 - 0.5)[ties]
        return cls(weights, scores, ranks / max((weights @ ranks**2) ** 0.5, 1e-9))


class _Pairs(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray


def _paired(coarse: _Side, fine: _Side, rho: float, noise: np.ndarray) -> _Pairs:
    """The pairs under this correlation of the normal scores."""
    orders = np.argsort(coarse.scores), np.argsort(rho * fine.scores + (1 - rho**2) ** 0.5 * noise)
    weights = coarse.weights[orders[0]], fine.weights[orders[1]]
    # Long sums are taken in extended precision, so that the two sets' ends meet where they should.
    ends = [np.cumsum(each, dtype=np.longdouble).astype(float) for each in weights]
    cuts = np.unique(np.concatenate([[0.0], *ends]))
    widths = np.diff(cuts)
    first, second = (np.searchsorted(end[:-1], cuts[:-1], side="right") for end in ends)
    is_real = widths > _SLIVER * np.minimum(weights[0][first], weights[1][second])
    return _Pairs(orders[0][first[is_real]], orders[1][second[is_real]], widths[is_real])


def _pairs(first: _Side, second: _Side, correlation: float, random: np.random.Generator) -> _Pairs:
    """The pairs whose totals have this rank correlation, as nearly as their ties allow."""
    if len(first.weights) > len(second.weights):
        turned = _pairs(second, first, correlation, random)
        return _Pairs(turned.second, turned.first, turned.weights)
    noise = random.standard_normal(len(second.weights))

    def miss(rho: float) -> float:
        one, other, weights = _paired(first, second, rho, noise)
        return weights @ (first.ranks[one] * second.ranks[other]) - correlation

    least, most = miss(-1.0), miss(1.0)
    rho = float(np.sign(correlation))
    if least < 0 < most and correlation:
        rho = scipy.optimize.brentq(miss, -1.0, 1.0, xtol=1e-4)
    if correlation and abs(missed := miss(rho)) > _NEAR_ENOUGH:
        message = (
            f"The totals are too few, or tie too often, for a rank correlation of {correlation:g}. "
            f"The joined scenarios have the nearest, which is {correlation + missed:.2f}."
        )
        warn(Finding("join", message))
    return _paired(first, second, rho, noise)


def _doubts(first: KeptSet, second: KeptSet) -> Iterator[Finding]:
    spans = first.book.span, second.book.span
    ratio = first.book.years / second.book.years
    is_continuous = "event" in (*first.book["unit"], *second.book["unit"])  # Its unit is unknown.
    if abs(np.log(ratio)) > 0.05 or (is_continuous and spans[0] != spans[1]):
        message = f"One set covers {spans[0]} and the other {spans[1]}, and they are added."
        yield Finding("join", message, "Make sure that they have the same horizon.")
    fewer = min(first, second, key=len)
    if len(fewer) < min(_ENOUGH_YEARS, max(len(first), len(second))):
        reach = len(fewer) / LEAST_IN_TAIL
        yield Finding(
            "join",
            f"The set of {listing(fewer.book.names, 3)} has only {len(fewer):,} years, and to "
            f"reuse them adds none. Where it drives a figure beyond 1 in {reach:,.3g}, "
            "that figure and its Monte Carlo error are unreliable.",
        )


def _book(first: Book, second: Book, correlation: float, warnings: list[Finding]) -> Book:
    if shared := set(map(str, first.names)) & set(map(str, second.names)):
        raise DataError(
            f"Both sets have the risk {listing(sorted(shared))}. A join adds other risks to the "
            "same years, so rename it in one of them. For an outside table, use name=."
        )
    message = (
        f"The totals of {listing(first.names, 3)} and of {listing(second.names, 3)} are paired "
        f"with a rank correlation of {correlation:g}."
    )
    later = second.with_columns(source=second["source"] + first["source"].max() + 1)
    return replace(
        first,
        names=first.names.append(second.names),
        columns={name: np.append(first[name], later[name]) for name in first.columns},
        warnings=(*first.warnings, *second.warnings, *warnings),
        notes=(*first.notes, *second.notes, Finding("join", message)),
    )


def _dates(kept: KeptSet, block: Block) -> pd.Index:
    return pd.RangeIndex(block.losses.row.max(initial=0) + 1) if kept.dates is None else kept.dates


def _sampling(first: Sampling, second: Sampling, pairs: _Pairs) -> Sampling:
    """A scenario that is in several pairs makes a cluster of them."""
    sides = first.take(pairs.first), second.take(pairs.second)
    clusters = [
        side.clusters if len(side.clusters) else places[None]
        for side, places in zip(sides, pairs, strict=False)
    ]
    strata = next((side.strata for side in sides if side.strata is not None), None)
    return Sampling(pairs.weights, np.concatenate(clusters), strata)


def joined(first: KeptSet, second: KeptSet, correlation: float, key: Key) -> KeptSet:
    """`Scenarios.join`."""
    if (
        isinstance(correlation, bool)
        or not isinstance(correlation, Real)
        or not abs(correlation) <= 1
    ):
        raise DataError(f"correlation must be from -1 to 1, such as 0.25, not {correlation!r}.")
    warnings = list(_doubts(first, second))
    book = _book(first.book, second.book, correlation, warnings)
    for finding in warnings:
        warn(finding)
    random = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    one, other = Block.joined([*first.blocks]), Block.joined([*second.blocks])
    sides = (
        _Side.of(one, first.sampling.weights, random),
        _Side.of(other, second.sampling.weights, random),
    )
    pairs = _pairs(*sides, correlation, random)
    order = np.lexsort((pairs.second, pairs.first))
    pairs = _Pairs(*(each[order] for each in pairs))
    dates, later = _dates(first, one), _dates(second, other)
    if book["row_hours"].any():
        times = (
            x.book.times_of(np.arange(len(own))) for x, own in ((first, dates), (second, later))
        )
        book = replace(book, times=np.concatenate(list(times)).tolist())

    blocks = []
    for start in range(0, len(order), _SCENARIOS_A_BLOCK):
        numbers = np.arange(start, min(start + _SCENARIOS_A_BLOCK, len(order)))
        left, right = one.take(pairs.first[numbers]), other.take(pairs.second[numbers])
        # The second set's rows follow the first's, so that no period has risks of both.
        row, risk = right.losses.row + len(dates), right.losses.risk + left.rest.shape[1]
        losses = Losses.merged([left.losses, right.losses._replace(row=row, risk=risk)])
        rest, largest = np.hstack([left.rest, right.rest]), np.maximum(left.largest, right.largest)
        blocks.append(Block(numbers, pairs.weights[numbers], rest, largest, losses))
    sampling = _sampling(first.sampling, second.sampling, pairs)
    return KeptSet(book, blocks, sampling, dates.append(later))
