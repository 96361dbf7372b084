"""The law of the delay from a claim to its report, when only the shorter ones can have been seen.

It is the product-limit estimate in reverse time. The hazard at a delay k is the share that took
just k, of the claims that are that old and took at most k. Those are all in, so it has no bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbjax.claims.ledger.reporting import Reporting

_HALF_LIVES = (np.inf, 4.0, 2.0, 1.0, 0.5)  # In years; of a claim's weight, by its age
_COHORTS_A_YEAR = 4
_COHORTS_SCORED = 12
# A shorter memory must forecast this much better, in log-likelihood over its dispersion.
_CLEARLY_BETTER = 3.0
# A difference between groups is shrunk to nothing up to this squared z-score; or for one range of
# delays, of which there are many, up to the second.
_CLEAR = 4.0
_CLEAR_FOR_A_RANGE = 9.0
_MOST_ROUNDS = 500
_MOST_LOG_WEIGHT = 600.0
LEAST_SHARE = 1e-9


def distribution(hazards: np.ndarray) -> np.ndarray:
    """The share reported within each delay, from the hazards along the last axis."""
    log_kept = np.log1p(-hazards[..., :0:-1].clip(max=1 - 1e-9))
    beyond = np.cumsum(log_kept, axis=-1)[..., ::-1]
    return np.exp(np.concatenate([beyond, np.zeros((*beyond.shape[:-1], 1))], axis=-1))


@dataclass(frozen=True)
class Delays:
    """The delays of claims that fall in groups.

    Attributes:
        reporting: the ledger.
        groups: each claim's group, or -1 if it is in none.
        kinds: some ways to class the groups, each as a label for every group.
    """

    reporting: Reporting
    groups: np.ndarray
    kinds: tuple[np.ndarray, ...]

    @classmethod
    def pooled(cls, reporting: Reporting) -> "Delays":
        """The delays of all the claims as one group."""
        return cls(reporting, np.zeros(len(reporting.occurred), int), (np.zeros(1, int),))

    @cached_property
    def delays(self) -> np.ndarray:
        return self.reporting.reported - self.reporting.occurred

    @cached_property
    def ages(self) -> np.ndarray:
        return self.reporting.as_at - self.reporting.occurred

    @cached_property
    def longest(self) -> int:
        """The longest delay that could have been seen."""
        return int(self.ages.max())

    @cached_property
    def window(self) -> int:
        """The age of the first report. An older claim is in the ledger only if it was slow."""
        return int(self.reporting.as_at - self.reporting.reported.min())

    @cached_property
    def _edges(self) -> np.ndarray:
        """The edges of ranges of delays from 1 up, each twice as long as the one before."""
        return np.append(2 ** np.arange(self.longest.bit_length()), self.longest + 1)

    def _by_range(
        self, cumulative: np.ndarray, labels: np.ndarray, weights: np.ndarray, count: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each range of delays and each label: the reports, those expected, and their variance.

        `cumulative` sums the hazards of the delays below each.
        """
        weights = weights * (self.ages <= self.window) * (labels >= 0)
        labels = labels.clip(0)
        for low, high in zip(self._edges[:-1], self._edges[1:], strict=True):
            first = self.delays.clip(low, high)
            expected = cumulative[(self.ages + 1).clip(first, high)] - cumulative[first]
            seen = (self.delays >= low) & (self.delays < high)
            sums = (weights * seen, weights * expected, weights**2 * expected)
            yield tuple(np.bincount(labels, each, count) for each in sums)  # type: ignore[misc]

    def _weights(self, half_life: float) -> tuple[np.ndarray, float]:
        """Each claim's, and the rate at which their log falls with age."""
        decay = np.log(2) / (half_life * self.reporting.per_year)
        decay = min(decay, _MOST_LOG_WEIGHT / 2 / max(self.longest, 1))
        return np.exp(-decay * self.ages), decay

    @cached_property
    def half_life(self) -> float:
        """The memory by which earlier quarters' delays best foretell each of the latest ones'."""
        cohorts = (self.ages * _COHORTS_A_YEAR / self.reporting.per_year).astype(int)
        count = cohorts.max() + 1
        overall = np.append(0.0, np.cumsum(self._hazards(np.inf)))
        by_range = list(self._by_range(overall, cohorts, np.ones(len(cohorts)), count))
        if not by_range:
            return np.inf
        seen, expected, _ = np.swapaxes(by_range, 0, 1)
        gaps = np.arange(count)[:, None] - np.arange(min(count, _COHORTS_SCORED))[None]
        scored = slice(gaps.shape[1])
        scores = []
        dispersions = []
        for half_life in _HALF_LIVES:
            # The quarter just before shares this one's days of reporting, and would flatter it.
            weights = (gaps > 1) * 0.5 ** (gaps.clip(0) / (_COHORTS_A_YEAR * half_life))
            ratios = (seen @ weights + 1) / (expected @ weights + 1)
            means = expected[:, scored] * ratios
            scores.append((seen[:, scored] * np.log(ratios) - means).sum())
            squares = (seen[:, scored] - means) ** 2 / (means + 1)
            dispersions.append(squares.sum() / max((means > 1).sum(), 1))
        slack = _CLEARLY_BETTER * max(min(dispersions), 1.0)
        return _HALF_LIVES[int(np.argmax(np.array(scores) > max(scores) - slack))]

    def _hazards(self, half_life: float, multipliers: np.ndarray | float = 1.0) -> np.ndarray:
        """The hazard of all the claims together, at each delay from 0."""
        weights, decay = self._weights(half_life)
        weights = weights * multipliers
        size = self.longest + 1
        seen = np.bincount(self.delays, weights, size)
        # Summed by the claims that outlast each delay, so that small weights keep their digits.
        by_age = np.bincount(self.ages, weights, size)
        at_risk = by_age[::-1].cumsum()[::-1] - (seen[::-1].cumsum()[::-1] - seen)
        # One more claim keeps a lone long delay from saying that there are no shorter ones.
        one_claim = np.exp(-decay * np.arange(size))

        def ratio(seen: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
            return seen / np.maximum(at_risk, seen + one_claim)

        hazards = ratio(seen, at_risk)
        old = by_age[self.window + 1 :]
        for _ in range(_MOST_ROUNDS if len(old) else 0):
            unseen, also_at_risk = self._quick_ones(distribution(hazards), old)
            previous = hazards
            hazards = ratio(seen + unseen, at_risk + also_at_risk)
            if np.abs(hazards - previous)[1:].sum() < 1e-5:
                break
        return hazards

    def _quick_ones(self, shares: np.ndarray, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The claims that were reported before the ledger began, as reports and as claims at risk.

        `old` has the weights of the claims that were seen, from the age just beyond the window.
        """
        before = shares[: len(old)]  # The share that each of those ages lacks
        whole = old / np.maximum(shares[self.window + 1 :] - before, 1e-3 * before + LEAST_SHARE)
        still_lacking = np.zeros(len(shares))
        still_lacking[: len(old)] = whole[::-1].cumsum()[::-1]
        lacked = np.append(np.zeros(self.window + 1), whole * before)[::-1].cumsum()[::-1]
        lacked[: len(old)] -= (whole * before)[::-1].cumsum()[::-1]
        return np.diff(shares, prepend=0.0) * still_lacking, shares * still_lacking + lacked

    @cached_property
    def _ratios(self) -> np.ndarray:
        """Each group's hazards over those of all, as far as the data show: (groups, ranges)."""
        count = len(self.kinds[0])
        overall = np.append(0.0, np.cumsum(self._hazards(self.half_life)))
        weights, _ = self._weights(self.half_life)
        by_range = list(self._by_range(overall, self.groups, weights, count))
        seen, expected, variance = np.reshape(by_range, (-1, 3, count)).transpose(1, 2, 0)
        ratios = np.ones(seen.shape)
        each = np.arange(count)
        ranges = np.arange(seen.shape[1])[None]
        steps = [(kind[:, None] + 0 * ranges, _CLEAR) for kind in (*self.kinds, each)]
        steps += [
            (kind[:, None] * ranges.size + ranges, _CLEAR_FOR_A_RANGE)
            for kind in (*self.kinds, each)
        ]
        for labels, clear in steps:
            sums = (seen, expected * ratios, variance * ratios)
            observed, mean, spread = (np.bincount(labels.ravel(), x.ravel()) for x in sums)
            trust = (1 - clear * spread / ((observed - mean) ** 2 + 1e-300)).clip(0) * (mean > 0)
            ratios *= (1 + trust * (observed / (mean + 1e-300) - 1))[labels].clip(0.05, 20)
        return ratios

    def distributions(self, multipliers: np.ndarray | float = 1.0) -> np.ndarray:
        """Each group's share reported within each delay. `multipliers` reweight the claims."""
        hazards = self._hazards(self.half_life, multipliers)
        ratios = np.repeat(self._ratios, np.diff(self._edges), axis=1)
        own = np.minimum(hazards[None, 1:] * ratios, (1 + hazards[None, 1:]) / 2)
        return distribution(np.pad(own, ((0, 0), (1, 0))))

    def shares(self, multipliers: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The shares of each moment's claims that are in the ledger, and that are still to come."""
        within = np.pad(self.distributions(multipliers), ((0, 0), (1, 0)))
        ages = self.reporting.as_at - self.reporting.moments.to_numpy()
        so_far = within[:, (ages + 1).clip(0, self.longest + 1)]
        too_early = within[:, (ages - self.window).clip(0, self.longest)]
        occurred = ((ages + 1) / self.reporting.spans).clip(0, 1)
        return np.maximum(so_far - too_early, LEAST_SHARE), (occurred[None] - so_far).clip(0)
