"""Limits for a true VaR or price: the figure under each set of parameters, from few scenarios.

A run gives each set only a small share of its scenarios. So a weighted sample of them, rich in the
worst, is drawn again under every set. The sets then differ by their parameters, and not by luck.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cbjax.capital.outcome import Outcome
from cbjax.fitting.estimate import parameter_index
from cbjax.model.parameters import spans, to_vector
from cbjax.scenarios.block import Block, Kept
from cbjax.scenarios.runs import Simulation
from cbjax.treaties.programme import Programme

EVEN_PROBES = 0.15  # The share of them that is spread without regard to rank, for a high VaR
_MOST_SETS = 128
_EFFORT = 0.6  # The scenarios that are drawn again, as a share of the run's
_LEAST_PROBES = 256
_MOST_PAIRS_APART = 3
_LEAST_DRIVER = 0.01
_LEVELS = ["level of frequency", "level of size"]


class Probes(NamedTuple):
    """Some of a run's scenarios, in order, and how many of them all each stands for."""

    scenarios: np.ndarray
    weights: np.ndarray

    @classmethod
    def by_rank(
        cls, scores: Sequence[np.ndarray], masses: np.ndarray, count: int, evenly: float
    ) -> "Probes":
        """About `count` of them. A scenario's chance falls with its rank in each of the `scores`.

        A scenario counts for its mass. The share `evenly` of them is spread without regard to rank.
        """
        total = len(masses)
        masses = masses / masses.mean()
        appeal = np.zeros(total)
        for score in scores:
            order = np.argsort(score)
            from_here_up = np.cumsum(masses[order][::-1])[::-1]
            appeal += masses / (from_here_up[np.searchsorted(score[order], score)] + 10.0)
        chances = (1 - evenly) * appeal / appeal.sum() + evenly * masses / total
        for _ in range(20):  # What the certain ones cannot use goes to the others.
            chances = np.minimum(chances * min(count, total) / chances.sum(), 1.0)
        # Every so many in order of rank, which is steadier than independent draws.
        order = np.argsort(-appeal / masses, kind="stable")
        is_taken = np.diff(np.floor(0.5 + chances[order].cumsum()), prepend=0.0) > 0
        taken = np.sort(order[is_taken])
        return cls(taken, 1 / chances[taken])


def sets_and_probes(simulation: Simulation) -> tuple[int, int]:
    """How many sets of parameters are probed, and with about how many scenarios each."""
    sets = min(len(simulation.sets.models), _MOST_SETS) * simulation.sets.varies
    return sets, max(int(_EFFORT * simulation.count / max(sets, 1)), _LEAST_PROBES)


class Probed(NamedTuple):
    """The probes under each set of parameters.

    Attributes:
        blocks: one for each set, whose weights allow for the probes' chances.
        design: that of `ParameterSets`.
        parameters: a row for each set, of what may explain a figure.
        by_chance: for each of those columns, the share of a variance that means nothing.
    """

    blocks: Iterable[Block]
    design: np.ndarray | None
    parameters: pd.DataFrame
    by_chance: np.ndarray

    @classmethod
    def of(
        cls,
        simulation: Simulation,
        kept: Kept,
        scores: Sequence[np.ndarray],
        masses: np.ndarray,
        evenly: float,
    ) -> "Probed | None":
        """Probes that are drawn as they are read, or None if there is one set of parameters."""
        sets, count = sets_and_probes(simulation)
        if not sets:
            return None
        probes = Probes.by_rank(scores, masses, count, evenly)
        levels = simulation.sets.views(simulation.future.levels, sets)

        def weighted(found: Iterator[Block]) -> list[Block]:
            block = Block.joined(list(found)).in_order()
            return [block._replace(weights=block.weights * probes.weights)]

        blocks = simulation.by_model(weighted, kept, [probes.scenarios] * sets, levels)
        return cls(blocks, simulation.sets.design, *_explanations(simulation, sets))

    def outcomes(self, programme: Programme) -> Iterator[Outcome]:
        """The probes of each set, after the programme."""
        return (Outcome.of_block(programme, block) for block in self.blocks)

    def values_at_risk(self, programme: Programme, levels: Sequence[float]) -> np.ndarray:
        """The gross and the net VaR under each set, (2, sets, levels).

        Both are read between the same probabilities, so that more cover never raises one.
        """
        rows = []
        for found in self.outcomes(programme):
            gross = programme.cover.on_total(found.gross)
            weights = found.sampling.weights[np.argsort(gross)]
            middles = weights.cumsum() - weights / 2
            curves = (found.sampling.quantiles(x, middles) for x in (gross, found.total))
            rows.append([np.interp(levels, middles, curve) for curve in curves])
        return np.swapaxes(rows, 0, 1)

    def drivers(self, values: np.ndarray) -> pd.Series:
        """The share of a figure's variance over the sets that each parameter explains on its own.

        It is a squared correlation. Shares too small to tell from chance are left out.
        """
        figure = pd.Series(np.log(values) if values.min() > 0 else values)
        count = len(self.by_chance) * (figure.nunique() > 1)
        shares = self.parameters.iloc[:, :count].corrwith(figure).astype(float) ** 2
        shares = shares[shares > self.by_chance[:count]].sort_values(ascending=False)
        return shares.rename("share of the variance").rename_axis("parameter")


def _normal_scores(values: np.ndarray, design: np.ndarray | None) -> np.ndarray:
    """Where the sets lie, from the lowest up, in the direction that moves the figure.

    A design has the normal's variance in every direction, but not its quantiles.
    """
    if design is not None:
        along = design @ np.linalg.lstsq(design, values - values.mean())[0]
        if along.std() > 0:
            return np.sort(along / along.std())
    return special.ndtri((np.arange(len(values)) + 0.5) / len(values))


def _smooth_quantile(ordered: np.ndarray, scores: np.ndarray, score: float) -> float:
    """The quantile at a normal score, from a line through the nearby points of a quantile plot."""
    nearest = np.clip(score, scores[0], scores[-1])
    slope, intercept = np.polyfit(scores, ordered, 1, w=np.exp(-((scores - nearest) ** 2)))
    # Values that tie at an end are at a bound, such as a limit.
    least = ordered[0] if ordered[0] == ordered[1] else -np.inf
    most = ordered[-1] if ordered[-1] == ordered[-2] else np.inf
    return float(np.clip(intercept + slope * score, least, most))


def limits(
    values: np.ndarray, simulation_error: float, level: float, design: np.ndarray | None = None
) -> tuple[float, float]:
    """The central interval of a figure's values under the sets, with the run's own error added.

    `design` is that of `ParameterSets`.
    """
    ordered = np.sort(values)
    if not np.isfinite(ordered).all():
        tail = (1 - level) / 2
        lower, upper = np.quantile(ordered, [tail, 1 - tail], method="inverted_cdf")
        return float(lower), float(upper)
    if ordered[0] == ordered[-1]:
        return float(ordered[0]), float(ordered[0])
    score = special.ndtri((1 + level) / 2)
    in_logs = ordered[0] > 0
    scaled = np.log(values) if in_logs else values
    plot = np.sort(scaled), _normal_scores(scaled, design)
    points = np.array([_smooth_quantile(*plot, each) for each in (-score, 0.0, score)])
    lower, middle, upper = np.exp(points) if in_logs else points
    noise = score * simulation_error if np.isfinite(simulation_error) else 0.0
    upper = middle + np.hypot(upper - middle, noise)
    if in_logs:  # An error that is large beside the figure lies mostly above it.
        log_fall = np.hypot(np.log(middle / lower), np.log1p(noise / middle))
        return float(middle * np.exp(-log_fall)), float(upper)
    return float(max(middle - np.hypot(middle - lower, noise), 0.0)), float(upper)


def carried_over(limit: float, gross: np.ndarray, net: np.ndarray) -> float:
    """The limit of a net figure that stands among its sets' values where the gross one does."""
    gross, net = np.sort(gross), np.sort(net)
    within = float(np.interp(limit, gross, net))
    end, next_to_it = (0, 1) if limit < gross[0] else (-1, -2)
    # Values that tie at an end are at a bound, such as a limit.
    is_bound = np.isclose(net[end], net[next_to_it], rtol=1e-9, atol=0)
    if gross[0] <= limit <= gross[-1] or is_bound or not gross[end]:
        return within
    return within * limit / gross[end]


def _explanations(simulation: Simulation, sets: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The `parameters` and `by_chance` of the first so many sets."""
    model = simulation.future.estimate.model
    vectors = np.array([to_vector(each) for each in simulation.sets.models[:sets]])
    is_listed = np.ones(vectors.shape[1], bool)
    others = {}
    for block, span in spans(model):
        if block.group == "rho" and len(block.values) > _MOST_PAIRS_APART:
            is_listed[span] = False
            others["mean correlation"] = vectors[:, span].mean(1)
    if levels := simulation.sets.views(simulation.future.levels, sets):
        by_level = np.transpose([law.log_mean().mean(1) for law in levels])
        others |= dict(zip(_LEVELS, by_level, strict=True))
    labels = [*parameter_index(model)[is_listed], *others]
    table = pd.DataFrame(np.column_stack([vectors[:, is_listed], *others.values()]), columns=labels)
    table = table.loc[:, table.max() - table.min() > 1e-12 * table.abs().max()]
    draws = simulation.sets.draws
    by_chance = 2 * np.log(table.shape[1] + 1) / (sets if draws is None else sets / 2)
    is_balanced = ~table.columns.isin(_LEVELS) & (draws is not None and draws.are_balanced)
    return table, np.where(is_balanced, _LEAST_DRIVER, by_chance)
