"""`Risk`: the distribution of the total over a horizon, and each risk's share of its tail."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cbjax.capital.confidence import carried_over, limits
from cbjax.capital.measures import LEAST_IN_TAIL, exceedance
from cbjax.capital.occurrences import Occurrences
from cbjax.errors import DataError, Finding, check_level
from cbjax.hints import FilePath
from cbjax.runtime.display import (
    Section,
    Summarised,
    Summary,
    noted,
    number,
    percent,
    rounded,
    with_error,
)
from cbjax.runtime.workbook import write_workbook
from cbjax.scenarios.sampling import Sampling

_MOST_RISKS_SHOWN = 12
_MOST_DRIVERS_SHOWN = 5
_RETURN_PERIODS = (2, 5, 10, 25, 50, 100, 200)


class Spread(NamedTuple):
    """The gross VaR under each set of parameters and under them all, by level."""

    by_parameters: pd.DataFrame
    var: pd.Series
    error: pd.Series
    design: np.ndarray | None

    def limits(self, at: float, level: float) -> tuple[float, float]:
        """The limits of the gross VaR `at` one level, which include the figure itself."""
        var, error = self.var[at], self.error[at]
        lower, upper = limits(self.by_parameters[at].to_numpy(), error, level, self.design)
        # `var` allows for parameters that are too unlikely to be within the limits.
        noise = special.ndtri((1 + level) / 2) * error
        return min(lower, var), upper if upper >= var else var + noise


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
        diversification: the sum of the stand-alone shortfalls less the total's, by level. Both are
            gross of any treaties.
        observed: the data's own totals over stretches of the same length.
        totals: every scenario's total. With `importance`, or an outside table's weights, they are
            not equally likely: use `weights` with them.
        notes: what was assumed, and any reasons to doubt the figures.
        alternatives: for a fit from `cb.select`, the median and VaR under the runners-up, at
            their fitted parameters.
        span: the horizon in words, such as "365 days".
        programme: with `net_of`, the mean, VaR and shortfall of the gross total, of each treaty's
            recoveries, of any premiums, and of the net total.
        gross: every scenario's total before any treaty, and before the total's own terms.
        recoveries: one row for each scenario, and one column for each treaty.
        largest: every scenario's largest claim; or largest period or event, if those are fitted.
        var_by_parameters: with parameter uncertainty, the VaR under each set of parameters, with
            one column for each level.
        drivers: with it too, the share of the variance of the highest level's log VaR that each
            parameter or drifting level explains on its own, the largest first.
        weights: every scenario's probability.
        premiums: if the net total includes any, one row for each scenario, and one column for each
            treaty's up-front and reinstatement premiums.
        occurrence: what `largest` is the largest of, in words such as "claim" or "period (day)".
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
    var_by_parameters: pd.DataFrame | None = None
    drivers: pd.Series | None = None
    weights: np.ndarray | None = None
    premiums: pd.DataFrame | None = None
    occurrence: str = "claim"
    _spread: Spread | None = None
    _occurrences: Occurrences | None = None
    _question: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_occurrences": None}  # A simulation does not pickle.

    @property
    def capital(self) -> pd.Series:
        """The VaR less the mean, by level. It is NaN if the mean is infinite."""
        return (self.var - (self.mean if np.isfinite(self.mean) else np.nan)).rename("capital")

    def conf_int(self, level: float = 0.9) -> pd.DataFrame:
        """Limits for the true VaR, from the error of estimation and that of simulation.

        They take the form of the model as right, and always include `var` itself.

        Args:
            level: the probability that the true VaR lies between them.

        Returns:
            One row for each level of the VaR, with its `lower` and `upper` limits.

        Raises:
            DataError: if the scenarios had no parameter uncertainty.

        Examples:
            >>> risk = fit.risk(scenarios=20_000, uncertainty=True)
            >>> lower, upper = risk.conf_int(0.9).loc[0.995]
            >>> bool(lower < risk.var[0.995] < upper)
            True
        """
        level = check_level("level", level)
        if self.var_by_parameters is None or self._spread is None:
            message = "Limits need one fit's scenarios, drawn under several sets of parameters."
            raise DataError(Finding("options", message, "Use fit.risk(uncertainty=True)."))
        rows = []
        for at, net in self.var_by_parameters.items():
            ends = self._spread.limits(at, level)
            gross = self._spread.by_parameters[at].to_numpy()
            if self.programme is not None:  # So that more cover never raises a limit
                ends = carried_over(ends[0], gross, net), carried_over(ends[1], gross, net)
            rows.append((min(ends[0], self.var[at]), max(ends[1], self.var[at])))
        table = pd.DataFrame(rows, self.var.index, ["lower", "upper"])
        # A higher level's VaR is at least a lower one's, and so are its limits.
        return table.sort_index().cummax().loc[table.index]

    def exceedance(
        self,
        return_periods: float | Sequence[float] = (2, 5, 10, 25, 50, 100, 200),
        hours: float | None = None,
    ) -> pd.DataFrame:
        """The losses that are exceeded once in so many horizons, on average.

        Both are net of any treaties; an occurrence, of those that apply to it alone.

        Args:
            return_periods: each above 1, and counted in horizons. For a horizon of a year they are
                years.
            hours: makes an occurrence an event of so many hours, over all the risks. Scenarios that
                were not kept whole are drawn again for that.

        Returns:
            One row for each return period. `aggregate` is the total over the horizon (AEP), and
            `occurrence` its largest claim (OEP); or for a table, its largest period. That is NaN
            where it may be a small claim, since those are not drawn one by one.
            `attrs["occurrence"]` says which it is, and so does the name of the columns.

        Examples:
            >>> table = fit.risk(scenarios=20_000).exceedance([10, 200])
            >>> bool((table["occurrence"] < table["aggregate"]).all())
            True
        """
        largest, words = self.largest, self.occurrence
        if hours is not None:
            largest, words = (
                occurrences_of(self).simulated(hours),
                occurrences_of(self).words(hours),
            )
        table = exceedance(self.totals, largest, sampling_of(self), return_periods)
        table.attrs["occurrence"] = words
        return table.rename_axis(columns=f"occurrence: largest {words}")

    def to_excel(self, path: FilePath) -> None:
        """Write the figures to a workbook, with a sheet for each table and one for the notes.

        Args:
            path: the file to write, ending in .xlsx. One that is there already must be a workbook
                that cbjax wrote, and that nobody has saved since.
        """
        write_workbook(path, sheets_of(self), [self._title(), *self.notes])

    def _by_level(self) -> pd.DataFrame:
        figures = {"VaR": self.var, "± VaR": self.var_error, "ES": self.es, "± ES": self.es_error}
        others = {"capital": self.capital, "diversification": self.diversification}
        return pd.DataFrame(figures | others)

    def _by_risk(self) -> pd.DataFrame:
        shares = self.allocation.rename(columns=lambda level: f"share of ES {percent(level)}")
        return pd.concat([self.standalone, shares], axis=1)

    def _title(self) -> str:
        net = "" if self.programme is None else ", net of the treaties"
        kind = "weighted scenarios" if sampling_of(self).is_weighted else "scenarios"
        return f"Total claims over {self.span}{net}, from {len(self.totals):,} {kind}"

    def summary(self) -> Summary:
        """The figures on one screen, with the digits that their Monte Carlo errors support.

        Returns:
            Text for a terminal, which shows as HTML in a notebook.
        """
        table = self._by_level()
        errors = [self.es_error if "ES" in name else self.var_error for name in table]
        table = rounded(table, np.transpose(errors))
        by_risk = as_precise(self, self._by_risk())
        caption = "Each risk on its own, and its Euler share"
        if len(by_risk) > _MOST_RISKS_SHOWN:
            caption += f" (the {_MOST_RISKS_SHOWN} largest)"
            by_risk = by_risk.nlargest(_MOST_RISKS_SHOWN, by_risk.columns[-1])
        sections: list[Section] = [
            (
                "Mean " + " ± ".join(with_error(self.mean, self.mean_error)),
                table.rename(index=percent),
            ),
            *self._ranges(),
            (caption, by_risk),
        ]
        if self.programme is not None:
            caption = "Gross, each treaty's recoveries, and net"
            sections.append((caption, as_precise(self, self.programme)))
        if self.alternatives is not None:
            caption = "Under the models that came closest to being chosen, without estimation error"
            sections.append((caption, as_precise(self, self.alternatives)))
        if len(self.observed):
            sections.append((self._against_observed(), None))
        return Summary.of(self._title(), sections + noted(self.notes))

    def _ranges(self) -> list[Section]:
        if self.drivers is None:
            return []
        ranges = as_precise(self, self.conf_int(0.9)).rename(index=percent)
        sections: list[Section] = [("90% limits for the true VaR", ranges)]
        if len(self.drivers):
            drivers = self.drivers.head(_MOST_DRIVERS_SHOWN).round(2).to_frame()
            sections.append(("The parameters that drive that range", drivers))
        return sections

    def _against_observed(self) -> str:
        seen = self.observed
        level = self.var.index.max()
        net = "" if self.programme is None else ", net of the treaties"
        return (
            f"Observed totals over this horizon{net}: {len(seen):,}, from {number(seen.min())} to "
            f"{number(seen.max())} ({seen.idxmax()}), with mean {number(seen.mean())}. Above the "
            f"{percent(level)} VaR: {(seen > self.var[level]).sum()}, against "
            f"{len(seen) * (1 - level):.2g} expected."
        )


def as_precise(risk: Risk, figures: Any) -> Any:
    """Figures from a risk's scenarios, with about as many digits as its highest VaR has."""
    level = risk.var.index.max()
    share = risk.var_error[level] / max(abs(risk.var[level]), 1e-300)
    return rounded(figures, min(share, 0.03) * np.abs(figures))


def occurrences_of(risk: Risk) -> Occurrences:
    """What gives a risk's events."""
    if risk._occurrences is None:
        raise DataError("This copy of a Risk has no scenarios to find events in. Call risk again.")
    return risk._occurrences


def question_of(risk: Risk) -> dict[str, Any]:
    """The arguments of `Fit.risk` that say what its total is. Each layer has its premium quoted."""
    return risk._question


def sampling_of(risk: Risk) -> Sampling:
    """What gives the quantiles of a risk's scenarios."""
    return Sampling.independent(np.ones(len(risk.totals)) if risk.weights is None else risk.weights)


def longest_return_period(risk: Risk) -> float:
    """How far into the tail the scenarios reach."""
    return sampling_of(risk).worth(risk.totals, LEAST_IN_TAIL) // LEAST_IN_TAIL


def sheets_of(risk: Risk, curves: pd.DataFrame | None = None) -> dict[str, pd.DataFrame]:
    """The tables of a risk's workbook, with any `curves` in place of the usual exceedance."""
    by_level = risk._by_level()
    by_level.insert(0, "mean", risk.mean)
    by_level.insert(1, "± mean", risk.mean_error)
    if risk.drivers is not None:
        by_level = by_level.join(risk.conf_int(0.9).add_suffix(" 90% limit of VaR"))
    periods = [x for x in _RETURN_PERIODS if x <= longest_return_period(risk)]
    if curves is None and periods:
        curves = risk.exceedance(periods)
    if curves is not None:
        curves = curves.assign(**{"an occurrence is one": curves.attrs["occurrence"]})
    sheets = {
        "Total": by_level,
        "Risks": risk._by_risk().rename_axis("risk"),
        "Programme": risk.programme,
        "Exceedance": curves,
        "Drivers": None if risk.drivers is None else risk.drivers.to_frame(),
        "Alternatives": risk.alternatives,
        "Observed": risk.observed.to_frame(),
    }
    return {name: table for name, table in sheets.items() if table is not None and len(table)}
