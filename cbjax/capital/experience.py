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

from cbjax.capital.burning_cost import observed_totals
from cbjax.capital.doubts import NEAR_THE_WORST, OUT_OF_LINE, RESTS_ON_THE_PRIOR
from cbjax.capital.outcome import Outcome
from cbjax.capital.sets import DrawnSet
from cbjax.errors import Finding, listing
from cbjax.fitting.estimate import Estimate
from cbjax.laws.severities import SHAPE_NAMES
from cbjax.numerics.random import as_key
from cbjax.runtime.display import number, percent
from cbjax.scenarios.future import Future
from cbjax.scenarios.runs import Simulation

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


class Comparison(NamedTuple):
    """Some scenarios beside the data. A `slack` above 1 makes each check quicker to warn."""

    simulation: Simulation
    found: Outcome
    observed: pd.Series
    slack: float = 1.0

    @property
    def future(self) -> Future:
        return self.simulation.future

    def of_mean(self) -> Iterator[Finding]:
        """Whether the simulated mean is far from the data's, beyond their own noise."""
        future = self.future
        experience = future.estimate.experience
        gross = self.found.gross
        is_gross = self.simulation.cover.is_gross and self.found.programme.cover.is_gross
        if is_gross and experience is not None and future.has_fitted_floors:
            weights = future.expected_weights
            simulated = self.found.sampling.mean(gross)
            seen = weights @ experience.mean
            error = weights @ experience.error
        elif len(self.observed) > 3 and future.estimate.encoder.rows_are_alike:
            simulated = self.found.sampling.mean(self.found.total)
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
                may_be_chance=simulated > seen and self.found.book["tail_index"].min() <= 2,
            )

    def of_range(self, level: float) -> Iterator[Finding]:
        """Whether far too many observed totals are outside the simulated range or above the VaR."""
        estimate = self.future.estimate
        count = len(self.observed)
        if not count or self.future.may_leave_the_past or not estimate.encoder.rows_are_alike:
            return
        near_level = max(1 - (1 - level) * self.slack**2, level / 2)
        levels = [0.05 * self.slack, 1 - 0.05 * self.slack, near_level]
        low, high, var = self.found.sampling.quantiles(self.found.total, levels)
        outside = int(((self.observed < low) | (self.observed > high)).sum())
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
            observed = observed_totals(self.simulation, self.found.programme, so_far=True)
        count = len(observed)
        if not 0 < count * (1 - level) <= 0.5:
            return
        total = self.found.total
        worst = observed.max()
        median, var = self.found.sampling.quantiles(total, [0.5, level])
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
        leans &= ~self.found.book["is_limited"]
        sampling = self.found.sampling
        weights = sampling.tail_weights(self.found.gross, level) - sampling.weights
        excess = (weights @ self.found.ceded.paid).clip(0)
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


def steady_findings(
    comparison: Comparison, level: float, count: int, may_draw: bool
) -> list[Finding]:
    """The comparison's findings from `count` scenarios. If it `may_draw`, they ignore the key."""
    simulation, found, *_ = comparison
    fixed = as_key(0)
    is_fixed = np.array_equal(jax.random.key_data(simulation.run.key), jax.random.key_data(fixed))
    if is_fixed and simulation.sets.followed is None:
        return comparison._replace(found=found.first(count)).findings(level)
    if not may_draw:
        return comparison.findings(level)
    is_erratic = found.book["tail_index"].min() <= 1.5  # Then no run says much of another's mean.
    if not is_erratic and not comparison._replace(slack=_SLACK).findings(level):
        return []
    found = DrawnSet(simulation.again(count, fixed)).outcome(found.programme, in_detail=True)
    return comparison._replace(found=found).findings(level)
