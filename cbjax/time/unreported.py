"""The claims that have occurred and are not yet in."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from cbjax.claims.ledger.delays import Delays
from cbjax.claims.observations import Observations
from cbjax.errors import Finding

LONG_DELAYS = "long delays"
# A period's level is taken from those around it, as far as it takes to find about so many claims,
# and at least as far as the mean delay.
_CLAIMS_FOR_A_LEVEL = 100
_DRAWS = 200
_BLOCKS_A_YEAR = 12
_EARLIER_DATES = 8
_RANGE = (0.05, 0.95)
# Reports still come in at the longest delays, if over this share take over half of those.
_MOST_SLOW = 0.05


def delay_notes(data: Observations) -> Iterator[Finding]:
    """A warning if the ledger cannot show where the delays end."""
    if data.delays is None:
        return
    longest = data.delays.longest
    slow = 1 - Delays.pooled(data.delays.reporting).distributions()[0, longest // 2]
    if slow > _MOST_SLOW:
        years = longest / data.delays.reporting.per_year
        yield Finding(
            LONG_DELAYS,
            f"The delays are too long for the ledger to show their end: it covers {years:.3g} "
            f"years, and {slow:.0%} of claims take over half as long. Slower ones are not allowed "
            "for, so the claims still to come, and all forecasts, are too low.",
            "Use a ledger that goes further back.",
        )


def _smoothed(values: np.ndarray, kept: float) -> np.ndarray:
    """Sums with weights that fall by the factor `kept` for each period away."""
    # Each sum is its own value plus `kept` times the sum before, which is a banded system.
    bands = np.tile([[1.0], [-kept]], len(values))
    both_ways = np.column_stack([values, values[::-1]])
    forward, backward = linalg.solve_banded((1, 0), bands, both_ways, check_finite=False).T
    return forward + backward[::-1] - values


class _Part(NamedTuple):
    """The reported claims of one part, by period."""

    counts: np.ndarray
    exposure: np.ndarray  # 0 where the period is not observed
    amounts: np.ndarray  # One for each claim

    def to_come(self, shares: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, float]:
        """Each period's expected count, and the squared relative error of their sum's level.

        This is the generalised Cape Cod method.
        """
        weighted = self.exposure * shares
        # The youngest periods say little, and magnify any change in the pace of reporting.
        mean_delay = later.sum()
        reach = max(_CLAIMS_FOR_A_LEVEL / 2 * shares.sum() / self.counts.sum(), mean_delay, 1.0)
        overall = self.counts.sum() / weighted.sum()
        seen = _smoothed(self.counts, np.exp(-1 / reach)) + 1e-9
        level = seen / (_smoothed(weighted, np.exp(-1 / reach)) + 1e-9 / overall)
        expected = level * self.exposure * later
        return expected, float(expected @ (1 / seen.clip(1)) / max(expected.sum(), 1e-300))


class Unreported:
    """What the delays of a fitted ledger say of the claims that are still to come."""

    def __init__(self, data: Observations) -> None:
        assert data.delays is not None
        self.data = data
        self.delays = data.delays
        claims = data.singles
        exposure = data.exposure
        parts = data.columns
        self.parts = []
        for part, risk in enumerate(data.parts.owners):
            own = claims.where(parts == part)
            counts = np.bincount(own.rows, minlength=len(data.claims)).astype(float)
            self.parts.append(_Part(counts, exposure[risk], own.amounts))

    def _to_come(self, multipliers: np.ndarray | float = 1.0) -> list[tuple[np.ndarray, float]]:
        reporting = self.delays.reporting
        both = self.delays.shares(multipliers)
        shares, later = (reporting.by_period(each, self.data.claims.index) for each in both)
        return [part.to_come(*own) for part, *own in zip(self.parts, shares, later, strict=True)]

    def by_period(self) -> pd.DataFrame:
        """Each risk's claims so far, and those that are expected in the end."""
        membership = self.data.parts.membership
        so_far = np.array([part.counts for part in self.parts])
        in_the_end = so_far + [expected for expected, _ in self._to_come()]
        tables = {
            name: pd.DataFrame((membership @ x).T, self.data.claims.index, self.data.claims.columns)
            for name, x in (("reported", so_far), ("expected", in_the_end))
        }
        return pd.concat(tables, axis=1)

    def _log_error_at(self, time: int) -> float:
        """How far a forecast made at an earlier time was from the reports that have come since."""
        now = self.delays.reporting
        then = Delays.pooled(now.known_at(time))
        index = self.data.claims.index
        shares, later = then.shares()
        ages = now.as_at - now.moments.to_numpy()
        since = later - (1 - then.distributions()[:, ages.clip(0, then.longest)])
        claims = self.data.singles
        is_known = np.less_equal(claims.reported, time)  # type: ignore[arg-type]
        counts = np.bincount(claims.rows[is_known], minlength=len(index)).astype(float)
        whole = _Part(counts, np.sum([part.exposure for part in self.parts], axis=0), counts)
        by_period = (now.by_period(each.clip(0), index)[0] for each in (shares, since))
        expected = whole.to_come(*by_period)[0].sum() + 1
        came = np.sum((now.occurred <= time) & (now.reported > time)) + 1
        # Chance alone explains some of the gap, and the draws have that already.
        return max(np.log(came / expected) ** 2 - 1 / expected, 0.0) ** 0.5

    def _drift(self) -> float:
        """The usual log error of earlier forecasts, which changes in practice cause."""
        reporting = self.delays.reporting
        step = max(self.delays.delays.mean(), reporting.per_year / 6)
        times = reporting.as_at - (step * np.arange(1, _EARLIER_DATES + 1)).astype(int)
        has_enough = [np.mean(reporting.reported <= time) > 0.3 for time in times]
        errors = [self._log_error_at(time) for time in times[has_enough]]
        return float(np.sqrt(np.mean(np.square(errors)))) if errors else 0.0

    def _drawn(self, rng: np.random.Generator, drift: float) -> np.ndarray:
        """Counts and amounts (2, parts), under delays from reweighted months of claims."""
        reporting = self.delays.reporting
        months = (self.delays.ages * _BLOCKS_A_YEAR / reporting.per_year).astype(int)
        weights = rng.exponential(size=months.max() + 1)[months]
        change = np.exp(drift * rng.standard_t(_EARLIER_DATES))
        drawn = []
        for part, (expected, error) in zip(self.parts, self._to_come(weights), strict=True):
            level = rng.gamma(1 / max(error, 1e-9), max(error, 1e-9))
            count = rng.poisson(min(expected.sum() * level * change, 1e15))
            # Beyond a thousand claims, each draw stands for several, with their spread scaled down.
            sizes = rng.choice(part.amounts, min(count, 1000)) - part.amounts.mean()
            spread = sizes.sum() * np.sqrt(count / max(len(sizes), 1))
            drawn.append((count, max(count * part.amounts.mean() + spread, 0.0)))
        return np.transpose(drawn)

    def by_risk(self) -> pd.DataFrame:
        """`Fit.unreported`."""
        membership = self.data.parts.membership
        counts = np.array([expected.sum() for expected, _ in self._to_come()])
        means = np.array([counts, counts * [part.amounts.mean() for part in self.parts]])
        rng = np.random.default_rng(0)
        drift = self._drift()
        draws = np.array([self._drawn(rng, drift) for _ in range(_DRAWS)]) @ membership.T
        lower, upper = np.quantile(draws, _RANGE, axis=0)
        columns = {}
        for place, name in enumerate(("count", "amount")):
            columns[name] = membership @ means[place]
            columns[f"{name}_lower"] = lower[place]
            columns[f"{name}_upper"] = upper[place]
        return pd.DataFrame(columns, self.data.claims.columns)
