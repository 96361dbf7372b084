"""Limits for a true VaR or price: the figure under each set of parameters, from few scenarios.

A run gives each set only a small share of its scenarios. So a weighted sample of them, rich in the
worst, is drawn again under every set. The sets then differ by their parameters, and not by luck.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cbjax.fitting.estimate import Estimate, parameter_index
from cbjax.model.parameters import spans, to_vector
from cbjax.numerics.pytree import Array
from cbjax.scenarios.totals import Totals, sums_by_model
from cbjax.treaties.cover import Cover

_MOST_SETS = 128
_EFFORT = 0.6  # The scenarios that are drawn again, as a share of the run's
_LEAST_PROBES = 256
_MOST_PAIRS_APART = 3
_LEAST_DRIVER = 0.01
_LEVELS = ["level of frequency", "level of size"]


class Probes(NamedTuple):
    """Some of a run's scenarios, each of which stands for a share of them all."""

    scenarios: np.ndarray
    weights: np.ndarray

    @classmethod
    def by_rank(cls, scores: Sequence[np.ndarray], count: int, evenly: float) -> "Probes":
        """About `count` of them. A scenario's chance falls with its rank in each of the `scores`.

        The share `evenly` of them is spread without regard to rank.
        """
        total = len(scores[0])
        appeal = np.zeros(total)
        for score in scores:
            ranks = total - np.searchsorted(np.sort(score), score, side="left")
            appeal += 1 / (ranks + 10.0)
        chances = (1 - evenly) * appeal / appeal.sum() + evenly / total
        for _ in range(20):  # What the certain ones cannot use goes to the others.
            chances = np.minimum(chances * min(count, total) / chances.sum(), 1.0)
        # Every so many in order of appeal, which is steadier than independent draws.
        order = np.argsort(-appeal, kind="stable")
        is_taken = np.diff(np.floor(0.5 + chances[order].cumsum()), prepend=0.0) > 0
        taken = order[is_taken]
        weights = 1 / chances[taken]
        return cls(taken, weights / weights.sum())

    def quantiles(self, values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """Estimate the quantiles of all the scenarios, from the probes' values."""
        order = np.argsort(values)
        below = self.weights[order].cumsum() - self.weights[order] / 2
        return np.interp(levels, below, values[order])


def figures_by_set(
    found: Totals,
    cover: Cover,
    key: Array,
    scores: Sequence[np.ndarray],
    evenly: float,
    figures: Callable[[Probes, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """The figures under each set of parameters. `figures` takes the sums by risk and by layer.

    `scores` and `evenly` are those of `Probes.by_rank`, and `key` is that of the run.
    """
    sets = min(len(found.sets.models), _MOST_SETS)
    count = max(int(_EFFORT * len(found.by_risk) / sets), _LEAST_PROBES)
    probes = Probes.by_rank(scores, count, evenly)
    rows = []
    wanted = [probes.scenarios] * sets
    levels = found.sets.views(found.processes.future.levels, sets)
    for sums in sums_by_model(found.processes, cover, key, wanted, len(found.by_risk), levels):
        chunks = list(sums)
        by_risk = np.concatenate([chunk.by_risk for chunk in chunks], dtype=float)
        by_layer = np.concatenate([chunk.by_layer for chunk in chunks], dtype=float)
        rows.append(figures(probes, by_risk, by_layer))
    return np.array(rows)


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


def drivers(estimate: Estimate, found: Totals, values: np.ndarray) -> pd.Series:
    """The share of a figure's variance over the sets that each parameter explains on its own.

    It is a squared correlation. Shares too small to tell from chance are left out.
    """
    parameter_sets = found.sets
    vectors = np.array([to_vector(model) for model in parameter_sets.models[: len(values)]])
    is_listed = np.ones(vectors.shape[1], bool)
    others = {}
    for block, span in spans(estimate.model):
        if block.group == "rho" and len(block.values) > _MOST_PAIRS_APART:
            is_listed[span] = False
            others["mean correlation"] = vectors[:, span].mean(1)
    if levels := parameter_sets.views(found.processes.future.levels, len(values)):
        by_level = np.transpose([law.log_mean().mean(1) for law in levels])
        others |= dict(zip(_LEVELS, by_level, strict=True))
    labels = [*parameter_index(estimate.model)[is_listed], *others]
    table = pd.DataFrame(np.column_stack([vectors[:, is_listed], *others.values()]), columns=labels)
    table = table.loc[:, table.max() - table.min() > 1e-12 * table.abs().max()]
    figure = pd.Series(np.log(values) if values.min() > 0 else values)
    if figure.nunique() == 1:
        table = table.iloc[:, :0]
    shares = table.corrwith(figure).astype(float) ** 2
    draws = parameter_sets.draws
    independent = len(values) if draws is None else len(values) / 2
    by_chance = 2 * np.log(len(shares) + 1) / independent
    is_balanced = ~shares.index.isin(_LEVELS) & (draws is not None and draws.are_balanced)
    least = np.where(is_balanced, _LEAST_DRIVER, by_chance)
    shares = shares[shares > least].sort_values(ascending=False)
    return shares.rename("share of the variance").rename_axis("parameter")
