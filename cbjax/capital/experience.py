"""Simulated totals held against the claims that were seen.

A warning should not come and go with the seed. So where a run comes anywhere near one, scenarios
under a fixed key decide it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from cbjax.capital.burning_cost import observed_sums
from cbjax.capital.measures import tail_weights, value_at_risk
from cbjax.errors import Finding, listing
from cbjax.fitting.estimate import Estimate
from cbjax.laws.severities import SHAPE_NAMES
from cbjax.margins.estimation.shapes import PRIOR_CONFLICT
from cbjax.numerics.random import as_key
from cbjax.runtime.display import number, percent
from cbjax.scenarios.future import Future
from cbjax.scenarios.totals import Run, Totals, totals_of
from cbjax.time.falls import PART_OF_THE_TIME
from cbjax.treaties.cover import Cover
from cbjax.treaties.programme import Programme

# The kinds of findings
OUT_OF_LINE = "out of line"
NEAR_THE_WORST = "near the worst"
FAR_ABOVE_THE_WORST = "far above the worst"
RESTS_ON_THE_PRIOR = "rests on the prior"
FAILED_BACKTEST = "failed backtest"

_OF_A_HEAVY_TAIL = (
    "So heavy a tail can do that, but the figure then rests on claims far beyond any that were "
    "seen. Check the tail before you rely on it."
)
_UNLIKELY = 1e-3
_LEAST_WITH_CLAIMS = 100
_NEAR = 0.9  # Of the way from the median to the VaR
_SLACK = 1.4  # How much sooner a run counts as near a warning


def _remedy(estimate: Estimate) -> str:
    """What to try for a better tail. It names nothing that the fit has already."""
    changes = []
    if not SHAPE_NAMES.keys() & estimate.model.families:
        changes.append("severity='spliced'")
    if estimate.calendar.duration is None:
        changes.append("cb.select")
    return f"Try {' or '.join(changes)}." if changes and not estimate.selected else ""


def _out_of_line(estimate: Estimate, message: str, may_be_chance: bool = False) -> Finding:
    advice = _OF_A_HEAVY_TAIL if may_be_chance else "Do not rely on this figure."
    return Finding(
        OUT_OF_LINE,
        f"The simulated totals are out of line with the observed {message} {advice}",
        _remedy(estimate),
    )


def observed_totals(future: Future, programme: Programme, so_far: bool = False) -> pd.Series:
    """The net totals of the data's own stretches. `so_far` is as for `observed_sums`."""
    labels, by_risk, by_layer = observed_sums(future, programme, so_far)
    return pd.Series(programme.net_total(by_risk, by_layer), labels, float, name="observed")


def warnings_of_the_fit(estimate: Estimate, cover: Cover) -> list[Finding]:
    """The fit's notes that a reader of a figure under this cover should know of."""
    kinds = [PRIOR_CONFLICT, FAILED_BACKTEST, PART_OF_THE_TIME]
    if np.isinf(cover.limit).all() and np.isinf(cover.total_limit):
        kinds.append(FAR_ABOVE_THE_WORST)
    return [note for note in estimate.solution.notes if note.kind in kinds]


class Comparison(NamedTuple):
    """Some scenarios beside the data. A `slack` above 1 makes each check quicker to warn."""

    future: Future
    programme: Programme
    found: Totals
    observed: pd.Series
    slack: float = 1.0

    @property
    def total(self) -> np.ndarray:
        """Each scenario's net total."""
        return self.programme.net_total(self.found.by_risk, self.found.by_layer)

    def of_mean(self) -> Iterator[Finding]:
        """Whether the simulated mean is far from the data's, beyond their own noise."""
        future = self.future
        experience = future.estimate.experience
        gross = self.found.by_risk.sum(1)
        if self.programme.cover.is_gross and experience is not None and future.has_fitted_floors:
            weights = future.expected_weights()
            simulated = gross.mean()
            seen = weights @ experience.mean
            error = weights @ experience.error
        elif len(self.observed) > 3 and future.estimate.encoder.rows_are_alike:
            simulated = self.total.mean()
            seen = self.observed.mean()
            error = self.observed.sem()
        else:
            return
        factor = (4 if future.may_leave_the_past else 1.5) ** (1 / self.slack)
        # The mean of scenarios that hardly ever have a claim is mostly noise.
        has_claims = np.count_nonzero(gross) * self.slack >= _LEAST_WITH_CLAIMS
        is_known = has_claims or simulated < seen / 10
        is_clear = is_known and seen > 0 and abs(simulated - seen) * self.slack > 4 * error
        if is_clear and not 1 / factor < simulated / seen < factor:
            yield _out_of_line(
                future.estimate,
                f"claims: they average {simulated / seen:,.3g} times as much, {number(simulated)} "
                f"against {number(seen)}.",
                may_be_chance=simulated > seen and self.found.tail_index.min() <= 2,
            )

    def of_range(self, level: float) -> Iterator[Finding]:
        """Whether far too many observed totals are outside the simulated range or above the VaR."""
        estimate = self.future.estimate
        count = len(self.observed)
        if not count or self.future.may_leave_the_past or not estimate.encoder.rows_are_alike:
            return
        low, high = np.quantile(self.total, [0.05 * self.slack, 1 - 0.05 * self.slack])
        outside = int(((self.observed < low) | (self.observed > high)).sum())
        var = value_at_risk(self.total, max(1 - (1 - level) * self.slack**2, level / 2))
        above = int((self.observed > var).sum())
        are_many_above = above > 3 * (1 - level) * count
        if outside > count / 4 and special.bdtrc(outside - 1, count, 0.1) < _UNLIKELY:
            where = f"{outside:,} of {count:,} lie outside the simulated 5% to 95% range"
            yield _out_of_line(estimate, f"ones: {where}.")
        elif are_many_above and special.bdtrc(above - 1, count, 1 - level) < _UNLIKELY:
            where = f"{above:,} of {count:,} lie above the {percent(level)} VaR"
            yield _out_of_line(estimate, f"ones: {where}.")

    def of_worst(self, level: float) -> Iterator[Finding]:
        """Whether the VaR has been about reached, in a history too short to expect that."""
        observed = self.observed
        if not self.future.estimate.encoder.is_complete:  # Late claims only make a year worse.
            observed = observed_totals(self.future, self.programme, so_far=True)
        count = len(observed)
        if not 0 < count * (1 - level) <= 0.5:
            return
        total = self.total
        worst = observed.max()
        median = value_at_risk(total, 0.5)
        var = value_at_risk(total, level)
        is_capped = var >= total.max()
        if is_capped or worst <= median or (worst - median) * self.slack < _NEAR * (var - median):
            return
        span = self.future.span
        is_a_year = len(self.future) == self.future.estimate.calendar.year
        what = "year" if is_a_year and self.future.estimate.calendar.dated else f"total over {span}"
        how = "near or below" if var > 0.8 * worst else f"below, and only {var / worst:.0%} of,"
        moved = "the claims have since fallen for good, or " * self.future.may_leave_the_past
        yield Finding(
            NEAR_THE_WORST,
            f"The {percent(level)} VaR is {how} the worst observed {what}: {number(worst)} "
            f"({observed.idxmax()}), the largest of only {count:,}. Unless {moved}that was "
            f"as rare as 1 in {1 / (1 - level):,.0f}, the figure is too low. Treat that total as a "
            "stress scenario beside it.",
            _remedy(self.future.estimate),
        )

    def of_prior(self, level: float) -> Iterator[Finding]:
        """Whether the worst scenarios come mostly from tails that the data say little of."""
        estimate = self.future.estimate
        if not estimate.specification.tail_prior:
            return
        leans = np.zeros(len(estimate.names), bool)
        leans[estimate.model.parts.owners[np.array(estimate.prior_share) > 0.5]] = True
        leans &= np.isinf(self.programme.cover.limit)
        by_risk = self.found.by_risk
        excess = (tail_weights(by_risk.sum(1), level) @ by_risk - by_risk.mean(0)).clip(0)
        if excess[leans].sum() * self.slack > 0.5 * excess.sum():
            yield Finding(
                RESTS_ON_THE_PRIOR,
                "This figure rests more on the prior than on the data: the worst scenarios come "
                f"mostly from {listing(estimate.names[leans], 5)}, whose claims say less of the "
                "tail's shape than the prior does.",
                "Compare it with that of a fit with tail_prior=False.",
            )

    def findings(self, level: float) -> list[Finding]:
        """The reasons to doubt a capital figure at this confidence level."""
        out_of_line = list(self.of_mean()) or list(self.of_range(level))
        return [*out_of_line, *self.of_worst(level), *self.of_prior(level)]


def steady_findings(comparison: Comparison, level: float, run: Run, count: int) -> list[Finding]:
    """The comparison's findings from `count` scenarios, which do not depend on the run's key."""
    found = comparison.found
    fixed = as_key(0)
    is_fixed = np.array_equal(jax.random.key_data(run.key), jax.random.key_data(fixed))
    if is_fixed and found.sets.followed is None:
        return comparison._replace(found=found.first(count)).findings(level)
    is_erratic = found.tail_index.min() <= 1.5  # Then no one run says much of another's mean.
    if not is_erratic and not comparison._replace(slack=_SLACK).findings(level):
        return []
    found = totals_of(found.processes, comparison.programme.cover, count, fixed)
    return comparison._replace(found=found).findings(level)
