"""The one owner of `drift`: what the claims say of the levels of their frequency and size.

This is credibility that evolves. Month by month, each level is a gamma-distributed rate of some
events in some exposure. For the frequency, those are the claims and their expected number. For the
size they are the claims and their summed amounts, and the level is 1 over the rate. Both are
divided by a dispersion, so that clustered claims count for less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.encoding import RowEncoder
from cbjax.claims.observations import Observations
from cbjax.errors import DataError
from cbjax.laws.levels import PACES, Levels
from cbjax.laws.sampling import quantiles_of
from cbjax.laws.severities import Severity
from cbjax.laws.severities.mixed import at_risks, quantiles_by_risk
from cbjax.margins.effects import stacked
from cbjax.model.base import ClaimsModel
from cbjax.numerics.logspace import LOG_2
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import bucket, padded, program

_STEPS_A_YEAR = 12
# So that no one claim or storm moves a level, each counts for at most this multiple of the 90th
# percentile.
_CAP = 3.0
_LEAST_DISPERSIONS = np.array([[1.0], [0.01]])
_EVENTS_OF_NO_DISPERSION = 2.0  # The weight of a dispersion of 1, against the claims' own
_NODES = (np.arange(16) + 0.5) / 16
_SIGNS = np.array([[1.0], [-1.0]])  # From the log of a rate to that of a level


class Evidence(NamedTuple):
    """Arrays (2, columns, rows), for the frequency and then the size."""

    events: np.ndarray
    exposure: np.ndarray

    def take(self, rows: np.ndarray | int) -> "Evidence":
        return Evidence(self.events[..., rows], self.exposure[..., rows])

    def over(self, dispersion: np.ndarray) -> "Evidence":
        return Evidence(*(each / dispersion[..., None] for each in self))

    def pooled(self) -> "Evidence":
        """The evidence of all the columns as one."""
        return Evidence(*(each.sum(1, keepdims=True) for each in self))

    def dispersion(self) -> np.ndarray:
        """Pearson's, from neighbouring rows, which share their level."""
        events = self.events[..., :-1] + self.events[..., 1:]
        exposure = self.exposure[..., :-1] + self.exposure[..., 1:]
        share = self.exposure[..., 1:] / np.maximum(exposure, 1e-300)
        squares = ((self.events[..., 1:] - events * share) ** 2).sum(-1)
        expected = (events * share * (1 - share)).sum(-1)
        ratio = (squares + _EVENTS_OF_NO_DISPERSION) / (expected + _EVENTS_OF_NO_DISPERSION)
        return np.maximum(ratio, _LEAST_DISPERSIONS)


class _Claims(NamedTuple):
    """The claims against the fitted margins."""

    counts: np.ndarray  # (columns, rows)
    expected: np.ndarray  # What those counts should be in proportion to
    cells: np.ndarray  # Each amount's place in `counts`, once that is flattened
    amounts: np.ndarray  # With the terms divided out
    censored: np.ndarray  # The positions of the amounts that stopped at a limit
    ground_up: np.ndarray  # (censored, nodes): equally likely values that each may have had

    @property
    def columns(self) -> np.ndarray:
        return self.cells // self.counts.shape[1]

    def summed(self, values: np.ndarray | None = None) -> np.ndarray:
        """A value for each amount, by default 1, summed by cell."""
        return np.bincount(self.cells, values, self.counts.size).reshape(self.counts.shape)


@program(static=1, brief=True)
def _quantiles_above(dim: int, severity: Severity, columns: Array, amounts: Array) -> Array:
    log_survival = at_risks(severity, dim, Severity.log_recorded, columns, amounts)
    log_levels = jnp.maximum(log_survival, -30.0)[:, None] + np.log(_NODES)[None]
    repeated = jnp.repeat(columns, len(_NODES))
    return quantiles_of(severity, dim, repeated, log_levels.ravel()).reshape(log_levels.shape)


def _ground_up(
    severity: Severity, dim: int, columns: np.ndarray, amounts: np.ndarray
) -> np.ndarray:
    """Quantiles of the fitted laws above these amounts. A change of limit then moves no level."""
    if not len(amounts):
        return np.zeros((0, len(_NODES)))
    width = bucket(len(amounts), 256)
    found = _quantiles_above(dim, severity, padded(columns, width), padded(amounts, width))
    return np.maximum(np.asarray(found)[: len(amounts)], amounts[:, None])


def _claims_of(model: ClaimsModel, data: Observations) -> _Claims:
    _, conditions = data.arrays()
    shape = (model.dim, len(data.claims))
    is_modelled = data.columns >= 0
    claims, columns = data.singles.where(is_modelled), data.columns[is_modelled]
    cells = columns * shape[1] + claims.rows

    def by_cell(values: Sequence[Array]) -> np.ndarray:
        return np.broadcast_to(stacked(values)[:, : shape[1]], shape)

    margins = model.margins
    counts = padded(np.bincount(cells, minlength=np.prod(shape)).reshape(shape), data.width, 0)
    pairs = zip(margins, model.parts.split(counts), strict=True)
    arrivals, expected = zip(*(m.arrivals(own, conditions) for m, own in pairs), strict=True)
    amounts = claims.amounts - np.concatenate([margin.origin for margin in margins])[columns]
    if model.effects is not None and conditions.size is not None:
        log_scale = by_cell([model.effects.size.values @ conditions.size])
        amounts = amounts * np.exp(-log_scale[columns, claims.rows])
    # A claim in a total is not censored, since the total's severity says nothing beyond its limit.
    has_own_law = np.concatenate([[m.lists_claims or m.unit != "claim"] * m.dim for m in margins])
    censored = np.flatnonzero(claims.censored & has_own_law[columns])
    ground_up = _ground_up(model.severity, model.dim, columns[censored], amounts[censored])
    if conditions.base_floor is not None:  # A higher floor leaves larger claims.
        log_recorded = stacked([margin.laws(conditions).log_recorded for margin in margins])
        medians = by_cell([np.asarray(quantiles_by_risk(model.severity, log_recorded - LOG_2))])
        amounts = amounts / medians[columns, claims.rows]
        ground_up = ground_up / medians[columns, claims.rows][censored, None]
    is_observed = (data.values >= 0)[model.parts.owners]
    return _Claims(
        1.0 * by_cell(arrivals),
        by_cell(expected) * is_observed,
        cells,
        amounts,
        censored,
        ground_up,
    )


def _cap(values: np.ndarray) -> float:
    positive = values[values > 0]
    return _CAP * float(np.quantile(positive, 0.9)) if len(positive) else 1.0


def _capped(claims: _Claims, caps: np.ndarray) -> Evidence:
    counts = np.minimum(claims.counts, caps[0][:, None])
    most = caps[1][claims.columns]
    amounts = np.minimum(claims.amounts, most)
    amounts[claims.censored] = np.minimum(claims.ground_up, most[claims.censored, None]).mean(1)
    events = np.stack([counts, claims.summed()])
    return Evidence(events, np.stack([claims.expected, claims.summed(amounts)]))


def _by_month(evidence: Evidence, years: np.ndarray) -> tuple[Evidence, np.ndarray]:
    """Summed over months that count back from the last row, with the years before each ends."""
    times = years.cumsum()
    months = np.floor((times[-1] - times) * _STEPS_A_YEAR + 1e-9)
    firsts = np.flatnonzero(np.diff(months, prepend=np.inf))
    summed = Evidence(*(np.add.reduceat(each, firsts, axis=-1) for each in evidence))
    return summed, np.add.reduceat(years, firsts)


def _updated(levels: Levels, events: np.ndarray, exposure: np.ndarray) -> Levels:
    """Bayes's rule for the gamma law that has about each normal law's mean and variance."""
    shape = 1 / levels.variance
    log_rate = np.log(shape) - _SIGNS * levels.mean - levels.variance / 2
    new_shape = shape + events
    growth = np.log1p(exposure * np.exp(-log_rate))
    log_likelihood = special.gammaln(new_shape) - special.gammaln(shape)
    log_likelihood -= events * log_rate + new_shape * growth
    mean = _SIGNS * (np.log(new_shape) - log_rate - growth - 0.5 / new_shape)
    log_weight = levels.log_weight + log_likelihood
    return Levels(mean, 1 / new_shape, log_weight - log_weight.max(0))


def years_before(calendar: Calendar, index: pd.Index, after: float | None = None) -> np.ndarray:
    """The time from the row before to each row."""
    return calendar.steps(index, after) / calendar.year


def check_can_drift(encoder: RowEncoder) -> None:
    """Refuse rows that are not periods in order."""
    if encoder.of_records or not encoder.calendar.even:
        raise DataError(
            "drift needs rows that are periods of equal length, in order. Give the claims dates, "
            "and sum them by day or month with cb.aggregate_claims."
        )


class Drift(NamedTuple):
    """How claims are read for their levels. Arrays have the frequency and then the size.

    Attributes:
        caps: (2, d), the most that one period's count, or one amount, counts for.
        usual: (2, d), the events in a unit of exposure, over all the fitted rows.
        dispersion: (2, 1 + d), of the shared level's evidence and then of each column's.
        years: the length of the fitted rows.
    """

    caps: np.ndarray
    usual: np.ndarray
    dispersion: np.ndarray
    years: np.ndarray

    @classmethod
    def fit(cls, model: ClaimsModel, data: Observations, calendar: Calendar) -> "Drift":
        claims = _claims_of(model, data)
        order = np.argsort(claims.columns.astype(np.int16), kind="stable")
        ends = np.bincount(claims.columns, minlength=model.dim).cumsum()
        amounts = np.split(claims.amounts[order], ends[:-1])
        caps = np.array([list(map(_cap, claims.counts)), list(map(_cap, amounts))])
        events, exposure = _capped(claims, caps)
        usual = events.sum(-1) / np.maximum(exposure.sum(-1), 1e-300)
        years = years_before(calendar, data.claims.index)
        monthly, _ = _by_month(Evidence(events, exposure * usual[..., None]), years)
        own = monthly.dispersion()
        shared = np.maximum(monthly.over(own).pooled().dispersion(), 1.0)
        return cls(caps, usual, np.hstack([shared, own]), years.sum())

    def evidence(self, model: ClaimsModel, data: Observations) -> Evidence:
        """What each row of these claims says of the levels."""
        events, exposure = _capped(_claims_of(model, data), self.caps)
        return Evidence(events, exposure * self.usual[..., None]).over(self.dispersion[:, 1:])

    def levels_after(self, levels: Levels | None, evidence: Evidence, years: np.ndarray) -> Levels:
        """Update `levels`, or start afresh, with some evidence. `years` precede each row."""
        levels = levels or Levels.unknown(self.caps.shape[1], float(self.years))
        own, steps = _by_month(evidence, years)
        pooled = own.pooled().over(self.dispersion[:, :1])
        shared = Levels(*(each[..., :1] for each in levels))
        rest = Levels(*(each[..., 1:] for each in levels))
        for month, step in enumerate(steps):
            shared = _updated(shared.later(step), *pooled.take(month))
            # A column's own level is what it shows beyond the shared one.
            rate = (shared.weight * np.exp(_SIGNS * shared.mean + shared.variance / 2)).sum(0)
            events, exposure = own.take(month)
            rest = _updated(rest.later(step), events, exposure * rate)
        return Levels(*(np.concatenate(pair, -1) for pair in zip(shared, rest, strict=True)))


# Memory that lasts longer than this many years is the drift's, and is not counted twice.
LONGEST_MEMORY = float(PACES.lifetime.min()) / 2
