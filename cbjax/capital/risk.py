"""Capital figures from simulated totals, with their Monte Carlo errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbjax.capital import scenarios as engine
from cbjax.capital.scenarios import Terms
from cbjax.errors import DataError, check_count, check_level, listing, warn
from cbjax.estimation.estimate import Estimate
from cbjax.inference.intervals import Bootstrap
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.parameters import from_vector, labels, to_vector
from cbjax.numerics.correlation import floor_eigenvalues
from cbjax.numerics.pytree import to_numpy
from cbjax.runtime.display import Section, Summarised, Summary, number
from cbjax.runtime.progress import progress_bar

_LEAST_IN_TAIL = 10
_MOST_CELLS = 500_000_000
# A ledger starts at its first claim, so its first year may lack a few quiet days.
_DAYS_IN_A_WHOLE_YEAR = 360


@dataclass(frozen=True, repr=False)
class Risk(Summarised):
    """The total over `horizon` periods, by level. Each `*_error` is a Monte Carlo error.

    `allocation` holds each risk's Euler share of the shortfall, a column a level, and `standalone`
    its figures on its own. `diversification` is the stand-alone shortfalls' sum less the total's.
    """

    horizon: int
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

    def summary(self) -> Summary:
        figures = {"VaR": self.var, "± VaR": self.var_error, "ES": self.es, "± ES": self.es_error}
        table = pd.DataFrame({**figures, "diversification": self.diversification}).rename(
            index=percent
        )
        shares = self.allocation.rename(columns=lambda level: f"share of ES {percent(level)}")
        by_risk = pd.concat([self.standalone, shares], axis=1)
        caption = "Each risk on its own, and its Euler share"
        if len(by_risk) > 12:
            caption = caption + " (the 12 largest)"
            by_risk = by_risk.nlargest(12, shares.columns[-1])
        sections: list[Section] = [
            (f"Mean {number(self.mean)} ± {number(self.mean_error)}", table),
            (caption, by_risk),
        ]
        if len(self.observed):
            seen, level = self.observed, self.var.index.max()
            sections.append(
                (
                    f"Observed totals over this horizon: {len(seen):,}, from {number(seen.min())} "
                    f"to {number(seen.max())} ({seen.idxmax()}), with mean {number(seen.mean())}. "
                    f"Above the {percent(level)} VaR: {(seen > self.var[level]).sum()}, against "
                    f"{len(seen) * (1 - level):.2g} expected.",
                    None,
                )
            )
        title = f"Total claims over {self.horizon:,} periods, from {len(self.totals):,} scenarios"
        return Summary.of(title, sections + [(f"Note: {note}", None) for note in self.notes])


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def _checked_sizes(
    horizon: int, scenarios: int, levels: Any, dim: int
) -> tuple[int, int, list[float]]:
    horizon, scenarios = check_count("horizon", horizon), check_count("scenarios", scenarios)
    levels = list(
        dict.fromkeys(check_level("levels", x) for x in (levels if np.ndim(levels) else [levels]))
    )
    if not levels:
        raise DataError("levels is empty. Give at least one, such as 0.995.")
    needed = math.ceil(_LEAST_IN_TAIL / (1 - max(levels)) - 1e-6)
    if scenarios < needed:
        raise DataError(
            f"{scenarios:,} scenarios are too few for the level {max(levels)}. Use at least "
            f"{needed:,}."
        )
    if scenarios * dim > _MOST_CELLS:
        raise DataError(f"scenarios times risks may be up to {_MOST_CELLS:,}. Use fewer scenarios.")
    return horizon, scenarios, levels


def _value_at_risk(values: np.ndarray, level: float) -> float:
    rank = max(math.ceil(level * len(values) - 1e-9) - 1, 0)
    return float(np.partition(values, rank)[rank])


def _tail_weights(values: np.ndarray, level: float) -> np.ndarray:
    """Weights that average the worst 1 - level of the scenarios. Ties at the VaR share a part."""
    var = _value_at_risk(values, level)
    beyond, at = values > var, values == var
    share = (1 - level) * len(values)
    return (beyond + at * (share - beyond.sum()) / at.sum()) / share


def _models(estimate: Estimate, bootstrap: Bootstrap | None, scenarios: int) -> list[CombBernoulli]:
    model = estimate.bare_model
    if bootstrap is None:
        return [model]
    if not isinstance(bootstrap, Bootstrap) or not np.array_equal(
        bootstrap._drawn[0], to_vector(model)
    ):
        raise DataError("bootstrap must be a result of this fit's own fit.bootstrap().")
    drawn = [to_numpy(from_vector(model, row)) for row in bootstrap._drawn[1][:scenarios]]
    if estimate.options.elliptical:
        valid = [floor_eigenvalues(each.copula.corr, 1e-6) for each in drawn]
        drawn = [
            each.replace(copula=each.copula.replace(corr=corr))
            for each, corr in zip(drawn, valid, strict=True)
        ]
    return drawn


def _simulate(
    models: Sequence[CombBernoulli],
    horizon: int,
    edges: np.ndarray,
    terms: Terms,
    key: Any,
    dtype: Any,
    progress: bool | None,
) -> np.ndarray:
    by_risk, filled = np.empty((edges[-1], models[0].dim), order="F"), 0
    with progress_bar(progress, desc="Scenarios", total=int(edges[-1]), unit_scale=True) as bar:
        for model, start, stop in zip(models, edges, edges[1:], strict=False):
            for chunk in engine.totals(model, horizon, terms, key, range(start, stop), dtype):
                by_risk[filled : filled + len(chunk)] = chunk
                filled += len(chunk)
                bar.update(len(chunk))
    return by_risk


def _tail_index(models: Sequence[CombBernoulli], terms: Terms) -> np.ndarray:
    """For each risk, the order from which the moments of its payments are infinite."""
    index = np.min(
        [np.broadcast_to(model.severity.tail_index(), model.dim) for model in models], axis=0
    )
    return np.where(np.isfinite(terms.limit) | np.isfinite(terms.total_limit), np.inf, index)


def _observed_totals(claims: pd.DataFrame | None, horizon: int, terms: Terms) -> pd.Series:
    """Totals of the complete stretches of `horizon` rows; of calendar years, for a year of days."""
    if claims is None or len(claims) < horizon:
        return pd.Series([], dtype=float, name="observed")
    paid, index = pd.Series(terms.per_period(claims.to_numpy().T).sum(0)), claims.index
    groups = index[np.arange(len(index)) // horizon * horizon].astype(str).to_numpy()
    if isinstance(index, pd.DatetimeIndex) and horizon in (365, 366):
        years = index.year.to_numpy()
        if (index[1:] - index[:-1]).median() == pd.Timedelta(days=1):
            groups, horizon = years, _DAYS_IN_A_WHOLE_YEAR
    sums = paid.groupby(groups, sort=False).agg(["sum", "count", "size"])
    whole = sums[(sums["count"] == sums["size"]) & (sums["size"] >= horizon)]
    return pd.Series(terms.on_total(whole["sum"].to_numpy()), whole.index, name="observed")


def risk(
    estimate: Estimate,
    horizon: int,
    scenarios: int,
    levels: Any,
    key: Any,
    terms: Terms,
    bootstrap: Bootstrap | None,
    dtype: Any,
    progress: bool | None,
) -> Risk:
    names = pd.Index(list(estimate.model.names))
    horizon, scenarios, levels = _checked_sizes(horizon, scenarios, levels, len(names))
    models = _models(estimate, bootstrap, scenarios)
    edges = np.linspace(0, scenarios, len(models) + 1).astype(int)
    by_risk = _simulate(models, horizon, edges, terms, key, dtype, progress)
    gross = by_risk.sum(1)
    total = terms.on_total(gross)

    def error(values: np.ndarray) -> float:
        # Scenarios that share a replica's parameters are not independent; the replicas are.
        means = (
            values if bootstrap is None else np.add.reduceat(values, edges[:-1]) / np.diff(edges)
        )
        return float(means.std(ddof=1) / math.sqrt(len(means)))

    index = _tail_index(models, terms)
    infinite = np.where(index <= 1, np.inf, 0.0)
    figures = {}
    allocation = {}
    alone = {"mean": [terms.on_total(column).mean() for column in by_risk.T] + infinite}
    for level in levels:
        var, weights = _value_at_risk(total, level), _tail_weights(total, level)
        # The VaR's error is that of its level, carried through the simulated quantile function.
        reach = 2 * max(error(1.0 * (total > var)), math.sqrt(level * (1 - level) / scenarios))
        low, high = (_value_at_risk(total, min(level + step, 1.0)) for step in (-reach, reach))
        shortfall = weights @ total + infinite.sum()
        excess = np.maximum(total - var, 0) / (1 - level)
        allocation[level] = (weights * total / np.where(gross > 0, gross, 1.0)) @ by_risk + infinite
        own = [
            (_value_at_risk(x, level), _tail_weights(x, level) @ x)
            for x in map(terms.on_total, by_risk.T)
        ]
        own_var, own_shortfall = np.array(own).T
        alone[f"VaR {percent(level)}"] = own_var
        alone[f"ES {percent(level)}"] = own_shortfall + infinite
        benefit = np.nan if infinite.any() else own_shortfall.sum() - shortfall
        figures[level] = (var, (high - low) / 4, shortfall, error(excess) + infinite.sum(), benefit)

    notes = []
    if infinite.any():
        notes.append(
            f"The severity of {listing(names[index <= 1])} has no finite mean, so the mean and "
            "shortfall are infinite and the diversification is undefined. VaR still holds. Set a "
            "limit, or change the severity."
        )
    elif (index <= 2).any():
        notes.append(
            f"The severity of {listing(names[index <= 2])} has infinite variance, so the mean and "
            "shortfall converge slowly, tend to be low, and have unreliable Monte Carlo errors. "
            "Set a limit."
        )
    if bootstrap is not None and not estimate.parametric:
        notes.append("The parameter uncertainty leaves out that of the empirical severities.")
    for note in notes:
        warn(note)
    if bootstrap is not None:
        notes.append(f"Includes parameter uncertainty, from {len(models):,} bootstrap replicas.")
    table = pd.DataFrame(
        figures, ["var", "var_error", "es", "es_error", "diversification"]
    ).T.rename_axis("level")
    return Risk(
        horizon=horizon,
        mean=float(total.mean() + infinite.sum()),
        mean_error=float(error(total) + infinite.sum()),
        allocation=pd.DataFrame(allocation, names),
        standalone=pd.DataFrame(alone, names),
        observed=_observed_totals(estimate.claims, horizon, terms),
        totals=total,
        notes=notes,
        **{name: table[name] for name in table},
    )


def sensitivities(
    estimate: Estimate, horizon: int, scenarios: int, level: float, key: Any, terms: Terms
) -> pd.DataFrame:
    """The shortfall's derivative is the mean derivative of the totals in its tail."""
    model = estimate.bare_model
    horizon, scenarios, (level,) = _checked_sizes(
        horizon, scenarios, check_level("level", level), model.dim
    )
    if (_tail_index([model], terms) <= 1).any():
        raise DataError(
            "The shortfall is infinite, and has no derivative. Set a limit, or change the severity."
        )
    total = terms.on_total(
        _simulate([model], horizon, np.array([0, scenarios]), terms, key, "float64", None).sum(1)
    )
    weights = _tail_weights(total, level)
    tail, done = np.flatnonzero((weights > 0) & (total > 0)), 0
    mean, square = np.zeros((2, len(estimate.params)))
    for chunk in engine.gradients(model, horizon, terms, key, tail):
        weighted = weights[tail[done : done + len(chunk)], None] * chunk
        mean = mean + weighted.sum(0)
        square = square + (weighted**2).sum(0)
        done = done + len(chunk)
    error = np.sqrt(np.maximum(square - mean**2 / np.count_nonzero(weights), 0))
    return pd.DataFrame({"derivative": mean, "mc_error": error}, labels(estimate.model))
