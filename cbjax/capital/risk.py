"""`Risk`: the distribution of the total over a horizon, and each risk's share of its tail."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbjax.capital.cover import Cover
from cbjax.capital.experience import mean_out_of_line, observed_totals, range_out_of_line
from cbjax.capital.future import Future
from cbjax.capital.measures import (
    checked_levels,
    exceedance,
    tail_figures,
    tail_weights,
    value_at_risk,
)
from cbjax.capital.programme import Programme, Treaties, checked_programme
from cbjax.capital.totals import Run, Totals, layer_tail_indices, simulated_totals
from cbjax.errors import DataError, Finding, listing, quietly, warn
from cbjax.numerics.pytree import Array
from cbjax.runtime.display import Section, Summarised, Summary, noted, number, percent

_MOST_RISKS_SHOWN = 12
_LEAST_FOR_ALTERNATIVES = 20_000


@dataclass(frozen=True, repr=False)
class Risk(Summarised):
    """The total of the claims over a horizon. `Fit.risk` makes one, and it prints as a table.

    Attributes:
        horizon: the number of rows in the total, or in continuous time its duration.
        mean: the mean total.
        mean_error: its Monte Carlo standard error.
        var: the value at risk, by level.
        var_error: its Monte Carlo standard error, by level.
        es: the expected shortfall, by level.
        es_error: its Monte Carlo standard error, by level.
        allocation: each risk's Euler share of the shortfall, with one column for each level.
        standalone: each risk's mean, VaR and shortfall on its own.
        diversification: the sum of the stand-alone shortfalls less the total's, by level.
        observed: the data's own totals over stretches of the same length.
        totals: every scenario's total.
        notes: what was assumed, and any reasons to doubt the figures.
        alternatives: for a fit from `cb.select`, the median and VaR under the runners-up.
        span: the horizon in words, such as "365 days".
        programme: with `net_of`, the mean, VaR and shortfall of the gross total, of each treaty's
            recoveries, and of the net total.
        gross: every scenario's total before any treaty, and before the total's own terms.
        recoveries: one row for each scenario, and one column for each treaty.
        largest: every scenario's largest claim; or largest period or event, if those are fitted.
    """

    horizon: float
    mean: float
    mean_error: float
    var: pd.Series
    var_error: pd.Series
    es: pd.Series
    es_error: pd.Series
    allocation: pd.DataFrame
    standalone: pd.DataFrame
    diversification: pd.Series
    observed: pd.Series
    totals: np.ndarray
    notes: list[str]
    alternatives: pd.DataFrame | None = None
    span: str = "the horizon"
    programme: pd.DataFrame | None = None
    gross: np.ndarray | None = None
    recoveries: pd.DataFrame | None = None
    largest: np.ndarray | None = None

    def exceedance(
        self, return_periods: float | Sequence[float] = (2, 5, 10, 25, 50, 100, 200)
    ) -> pd.DataFrame:
        """The losses that are exceeded once in so many horizons, on average.

        Both are net of any treaties; an occurrence, of those that apply to it alone.

        Args:
            return_periods: each above 1, and counted in horizons. For a horizon of a year they are
                years.

        Returns:
            One row for each return period. `aggregate` is the total over the horizon (AEP), and
            `occurrence` its largest claim (OEP); or for a table, its largest period. That is NaN
            where it may be a small claim, since those are not drawn one by one.

        Examples:
            >>> table = fit.risk(scenarios=20_000).exceedance([10, 200])
            >>> bool((table["occurrence"] < table["aggregate"]).all())
            True
        """
        return exceedance(self.totals, self.largest, return_periods)

    def summary(self) -> Summary:
        """The figures on one screen.

        Returns:
            Text for a terminal, which shows as HTML in a notebook.
        """
        figures = {"VaR": self.var, "± VaR": self.var_error, "ES": self.es, "± ES": self.es_error}
        table = pd.DataFrame({**figures, "diversification": self.diversification})
        shares = self.allocation.rename(columns=lambda level: f"share of ES {percent(level)}")
        by_risk = pd.concat([self.standalone, shares], axis=1)
        caption = "Each risk on its own, and its Euler share"
        if len(by_risk) > _MOST_RISKS_SHOWN:
            caption += f" (the {_MOST_RISKS_SHOWN} largest)"
            by_risk = by_risk.nlargest(_MOST_RISKS_SHOWN, shares.columns[-1])
        sections: list[Section] = [
            (f"Mean {number(self.mean)} ± {number(self.mean_error)}", table.rename(index=percent)),
            (caption, by_risk),
        ]
        if self.programme is not None:
            sections.append(("Gross, each treaty's recoveries, and net", self.programme))
        if self.alternatives is not None:
            caption = "Under the models that came closest to being chosen"
            sections.append((caption, self.alternatives))
        if len(self.observed):
            sections.append((self._against_observed(), None))
        title = f"Total claims over {self.span}, from {len(self.totals):,} scenarios"
        return Summary.of(title, sections + noted(self.notes))

    def _against_observed(self) -> str:
        seen = self.observed
        level = self.var.index.max()
        return (
            f"Observed totals over this horizon: {len(seen):,}, from {number(seen.min())} to "
            f"{number(seen.max())} ({seen.idxmax()}), with mean {number(seen.mean())}. Above the "
            f"{percent(level)} VaR: {(seen > self.var[level]).sum()}, against "
            f"{len(seen) * (1 - level):.2g} expected."
        )


def _moment_warnings(net_index: np.ndarray, names: pd.Index) -> Iterator[Finding]:
    if (net_index <= 1).any():
        yield Finding(
            "infinite moment",
            f"The severity of {listing(names[net_index <= 1])} has no finite mean, so the mean and "
            "shortfall are infinite and the diversification is undefined. VaR still holds.",
            "Set a limit, or change the severity.",
        )
    elif (net_index <= 2).any():
        yield Finding(
            "infinite moment",
            f"The severity of {listing(names[net_index <= 2])} has infinite variance, so the mean "
            "and shortfall converge slowly, tend to be low, and have unreliable Monte Carlo "
            "errors.",
            "Set a limit.",
        )


def _assumptions(future: Future, programme: Programme, found: Totals) -> Iterator[Finding]:
    yield from future.notes
    if found.replicas > 1:
        message = f"Includes parameter uncertainty, from {found.replicas:,} bootstrap replicas."
        yield Finding("parameter uncertainty", message)
    if layers := programme.layers:
        yield Finding(
            "net",
            f"The total is net of recoveries from {listing(layers)}, without their premiums. The "
            "figures for each risk on its own are gross of them.",
        )
    yield from future.ground_up_notes(programme.cover.limit)
    yield from programme.basis_notes(future.estimate.encoder)


def _figures(
    columns: Iterable[Array], tail_indices: Iterable[float], levels: list[float]
) -> pd.DataFrame:
    """The mean, VaR and shortfall of each column of scenarios."""
    rows = []
    for values, index in zip(columns, tail_indices, strict=True):
        unbounded = np.inf if index <= 1 else 0.0
        row = {"mean": values.mean() + unbounded}
        for level in levels:
            row[f"VaR {percent(level)}"] = value_at_risk(values, level)
            row[f"ES {percent(level)}"] = tail_weights(values, level) @ values + unbounded
        rows.append(row)
    return pd.DataFrame(rows)


def _treaties(
    found: Totals, programme: Programme, net: np.ndarray, net_index: np.ndarray, levels: list[float]
) -> dict[str, Any]:
    """The fields of `Risk` that follow the total from gross to net."""
    gross = found.by_risk.sum(1)
    recovered = programme.recoveries(found.by_layer)
    table = None
    if programme.placed:
        indices = [found.tail_index.min(), *layer_tail_indices(programme, found), net_index.min()]
        table = _figures([gross, *recovered, net], indices, levels)
        table.index = pd.Index(["gross", *programme.labels, "net"])
    # Below the largest small claim, one of those may have been larger.
    is_known = found.largest >= programme.small_up_to.max()
    return {
        "programme": table,
        "gross": gross,
        "recoveries": pd.DataFrame(recovered.T, columns=programme.labels),
        "largest": np.where(is_known, found.largest, np.nan),
    }


def _measures(
    found: Totals,
    total: np.ndarray,
    net_index: np.ndarray,
    standalone: pd.DataFrame,
    levels: list[float],
) -> dict[str, Any]:
    """The fields of `Risk` that the scenarios alone give."""
    unbounded = np.where(net_index <= 1, np.inf, 0.0)
    by_level = pd.DataFrame(
        [tail_figures(total, level, found.error) for level in levels],
        pd.Index(levels, name="level"),
    )
    by_level[["es", "es_error"]] += unbounded.sum()
    apart = np.array([standalone[f"ES {percent(level)}"].sum() for level in levels])
    by_level["diversification"] = np.where(np.isfinite(apart), apart, np.nan) - by_level["es"]
    # A scenario's net total is shared among the risks in proportion to what they retain of their
    # claims.
    before_sums = found.retained.sum(1)
    share = total / np.where(before_sums > 0, before_sums, 1.0)
    allocation = {
        level: (tail_weights(total, level) * share) @ found.retained + unbounded for level in levels
    }
    return {
        "mean": float(total.mean() + unbounded.sum()),
        "mean_error": float(found.error(total) + unbounded.sum()),
        "allocation": pd.DataFrame(allocation, standalone.index),
        "standalone": standalone,
        **{name: by_level[name] for name in by_level},
    }


def _alternatives(
    runners_up: Mapping[str, Callable[[], Future]],
    net_totals: Callable[[Future], np.ndarray],
    var: pd.Series,
) -> tuple[pd.DataFrame | None, list[Finding]]:
    """The runners-up's figures, and why any of them has none."""
    rows = {}
    notes = []
    highest = var.index.max()
    for label, future in runners_up.items():
        try:
            with quietly():
                totals = net_totals(future())
        except DataError as error:
            message = f"The runner-up {label!r} cannot forecast these rows, and is left out."
            notes.append(Finding("runner-up", f"{message} {error.finding.message}"))
            continue
        row = {"median": float(np.median(totals))}
        row |= {f"VaR {percent(level)}": value_at_risk(totals, level) for level in var.index}
        ratio = value_at_risk(totals, highest) / max(var[highest], 1e-300)
        rows[label] = row | {"change in the last, %": 100 * (ratio - 1)}
    return pd.DataFrame.from_dict(rows, orient="index") if rows else None, notes


def risk(
    future: Future,
    levels: float | Sequence[float],
    cover: Cover,
    net_of: Treaties | None,
    run: Run,
    runners_up: Mapping[str, Callable[[], Future]],
) -> Risk:
    """`Fit.risk`. Each of `runners_up` gives the same rows under another fit."""
    names = future.estimate.names
    levels = checked_levels(levels, run.scenarios)
    encoder = future.estimate.encoder
    programme = checked_programme("net_of", net_of, cover, encoder, last_inures=True)
    cover = programme.cover

    found = simulated_totals(future, cover, run)
    total = programme.net_total(found.by_risk, found.by_layer)
    net_index = np.where(programme.left_in_the_tail(), found.tail_index, np.inf)
    standalone = _figures(map(cover.on_total, found.by_risk.T), found.tail_index, levels)
    measures = _measures(found, total, net_index, standalone.set_axis(names), levels)
    observed = observed_totals(future, programme)

    warnings = list(mean_out_of_line(future, cover, found.by_risk.sum(1), total, observed))
    warnings = warnings or list(range_out_of_line(future, total, observed, measures["var"]))
    warnings += _moment_warnings(net_index, names)
    warnings += programme.summed_warnings(encoder)
    if found.replicas > 1 and not future.estimate.parametric:
        message = "The parameter uncertainty leaves out that of the empirical severities."
        warnings.append(Finding("parameter uncertainty", message))
    for finding in warnings:
        warn(finding)

    enough = max(_LEAST_FOR_ALTERNATIVES, math.ceil(100 / (1 - max(levels))))
    smaller_run = run._replace(scenarios=min(len(total), enough), bootstrap=None)

    def net_totals(other: Future) -> np.ndarray:
        theirs = simulated_totals(other, cover, smaller_run)
        return programme.net_total(theirs.by_risk, theirs.by_layer)

    alternatives, left_out = _alternatives(runners_up, net_totals, measures["var"])
    return Risk(
        horizon=future.length,
        observed=observed,
        totals=total,
        notes=[*warnings, *left_out, *_assumptions(future, programme, found)],
        alternatives=alternatives,
        span=future.span,
        **measures,
        **_treaties(found, programme, total, net_index, levels),
    )
