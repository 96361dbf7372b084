"""Capital figures from simulated totals, with their Monte Carlo errors."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbjax.capital import scenarios as engine
from cbjax.capital.experience import contradictions, net_total, observed_totals
from cbjax.capital.layers import check_apart, checked_layers, prices
from cbjax.capital.outlook import Outlook
from cbjax.capital.scenarios import Terms
from cbjax.capital.totals import Run, Totals, simulated_totals, tail_index
from cbjax.errors import DataError, check_count, check_level, listing, warn
from cbjax.estimation.estimate import Estimate, parameter_index, shown_slopes
from cbjax.model.process import make_process
from cbjax.numerics.pytree import Array
from cbjax.runtime.display import Section, Summarised, Summary, number, percent

_LEAST_IN_TAIL = 10


@dataclass(frozen=True, repr=False)
class Risk(Summarised):
    """The total over `horizon` periods, by level. Each `*_error` is a Monte Carlo error.

    `allocation` holds each risk's Euler share of the shortfall, a column a level, and `standalone`
    its figures on its own. `diversification` is the stand-alone shortfalls' sum less the total's.
    For a fit from `cb.select`, `alternatives` has the median and VaR under the runners-up.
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
    alternatives: pd.DataFrame | None = None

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
        if self.alternatives is not None:
            sections.append(
                ("Under the models that came closest to being chosen", self.alternatives)
            )
        if len(self.observed):
            seen = self.observed
            level = self.var.index.max()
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


def _checked_levels(levels: Any, scenarios: int) -> list[float]:
    levels = [check_level("levels", x) for x in (levels if np.ndim(levels) else [levels])]
    if not levels:
        raise DataError("levels is empty. Give at least one, such as 0.995.")
    needed = math.ceil(_LEAST_IN_TAIL / (1 - max(levels)) - 1e-6)
    if check_count("scenarios", scenarios) < needed:
        raise DataError(
            f"{scenarios:,} scenarios are too few for the level {max(levels)}. Use at least "
            f"{needed:,}."
        )
    return list(dict.fromkeys(levels))


def _value_at_risk(values: Array, level: float) -> float:
    rank = max(math.ceil(level * len(values) - 1e-9) - 1, 0)
    return float(np.partition(values, rank)[rank])


def _tail_weights(values: Array, level: float) -> Array:
    """Weights that average the worst 1 - level of the scenarios. Ties at the VaR share a part."""
    var = _value_at_risk(values, level)
    beyond = values > var
    at = values == var
    share = (1 - level) * len(values)
    return (beyond + at * (share - beyond.sum()) / at.sum()) / share


def _moment_notes(index: np.ndarray, names: pd.Index) -> Iterator[str]:
    if (index <= 1).any():
        yield (
            f"The severity of {listing(names[index <= 1])} has no finite mean, so the mean and "
            "shortfall are infinite and the diversification is undefined. VaR still holds. Set a "
            "limit, or change the severity."
        )
    elif (index <= 2).any():
        yield (
            f"The severity of {listing(names[index <= 2])} has infinite variance, so the mean and "
            "shortfall converge slowly, tend to be low, and have unreliable Monte Carlo errors. "
            "Set a limit."
        )


def _measures(
    found: Totals, total: np.ndarray, terms: Terms, levels: list[float], names: pd.Index
) -> dict[str, Any]:
    """The fields of `Risk` that the scenarios alone give."""
    by_risk = found.by_risk
    gross = found.by_risk.sum(1)
    infinite = np.where(found.tail_index(terms) <= 1, np.inf, 0.0)
    figures = {}
    allocation = {}
    alone = {"mean": [terms.on_total(column).mean() for column in by_risk.T] + infinite}
    for level in levels:
        var = _value_at_risk(total, level)
        weights = _tail_weights(total, level)
        # The VaR's error is that of its level, carried through the simulated quantile function.
        reach = 2 * max(
            found.error(1.0 * (total > var)), math.sqrt(level * (1 - level) / len(total))
        )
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
        figures[level] = (
            var,
            (high - low) / 4,
            shortfall,
            found.error(excess) + infinite.sum(),
            benefit,
        )
    table = pd.DataFrame(
        figures, ["var", "var_error", "es", "es_error", "diversification"]
    ).T.rename_axis("level")
    return {
        "mean": float(total.mean() + infinite.sum()),
        "mean_error": float(found.error(total) + infinite.sum()),
        "allocation": pd.DataFrame(allocation, names),
        "standalone": pd.DataFrame(alone, names),
        **{name: table[name] for name in table},
    }


def risk(
    estimate: Estimate,
    ahead: Outlook,
    levels: Any,
    terms: Terms,
    net_of: Any,
    run: Run,
    runners_up: Mapping[str, tuple[Estimate, Outlook]] | None = None,
) -> Risk:
    names = pd.Index(list(estimate.model.names))
    levels = _checked_levels(levels, run.scenarios)
    layers, tower = checked_layers("net_of", [] if net_of is None else net_of, names)
    check_apart(layers, tower)
    terms = terms._replace(tower=tower if layers else None)

    def simulate(estimate: Estimate, ahead: Outlook, run: Run) -> tuple[Totals, np.ndarray]:
        found = simulated_totals(estimate, ahead, terms, run)
        return found, net_total(found.by_risk.sum(1), found.by_layer, layers, terms)

    found, total = simulate(estimate, ahead, run)
    measures = _measures(found, total, terms, levels, names)
    observed = observed_totals(estimate, ahead, terms, layers)
    notes = [
        *contradictions(
            estimate, ahead, terms, found.by_risk.sum(1), total, observed, measures["var"]
        ),
        *_moment_notes(found.tail_index(terms), names),
    ]
    if len(found.models) > 1 and not estimate.parametric:
        notes.append("The parameter uncertainty leaves out that of the empirical severities.")
    for note in notes:
        warn(note)
    notes += ahead.notes
    if len(found.models) > 1:
        notes.append(
            f"Includes parameter uncertainty, from {len(found.models):,} bootstrap replicas."
        )
    if layers:
        notes.append(
            f"The total is net of recoveries from {listing(layers)}, without their premiums. The "
            "figures for each risk on its own are gross of them."
        )
    if estimate.had("limits") and np.isinf(terms.limit).all():
        notes.append(
            "Claims are ground-up, before the policy limits of the data. Cap them with limit=."
        )

    rows = {}
    fewer = min(len(total), max(20_000, math.ceil(100 / (1 - max(levels)))))
    for label, (other, its_rows) in (runners_up or {}).items():
        theirs = simulate(other, its_rows, run._replace(scenarios=fewer, bootstrap=None))[1]
        vars_ = {f"VaR {percent(level)}": _value_at_risk(theirs, level) for level in levels}
        change = 100 * (
            _value_at_risk(theirs, max(levels)) / max(measures["var"][max(levels)], 1e-300) - 1
        )
        rows[label] = {"median": np.median(theirs), **vars_, "change in the last, %": change}
    alternatives = pd.DataFrame.from_dict(rows, orient="index") if rows else None
    return Risk(
        len(ahead.index),
        observed=observed,
        totals=total,
        notes=notes,
        alternatives=alternatives,
        **measures,
    )


def price(estimate: Estimate, ahead: Outlook, layers: Any, terms: Terms, run: Run) -> pd.DataFrame:
    layers, tower = checked_layers("layers", layers, estimate.model.names)
    if not layers:
        raise DataError("layers is empty. Give at least one, as in [cb.Layer(20, 30)].")
    found = simulated_totals(estimate, ahead, terms._replace(tower=tower), run)
    table = prices(layers, found.by_layer, found.error)
    unbounded = np.isinf(tower.limits) & (tower.members @ (found.tail_index(terms) <= 1) > 0)
    table.loc[unbounded, ["expected_loss", "mc_error", "std", "premium"]] = np.inf
    gross = found.by_risk.sum(1)
    none = pd.Series([], dtype=float)
    for note in contradictions(estimate, ahead, terms, gross, gross, none, none):
        warn(note)
    if (rare := table["p_attach"] * len(gross) < _LEAST_IN_TAIL).any():
        warn(
            f"Hardly any scenario reaches {listing(table.index[rare])}, so its price is noise. "
            "Use more."
        )
    return table


def sensitivities(
    estimate: Estimate, ahead: Outlook, level: float, terms: Terms, run: Run
) -> pd.DataFrame:
    """The shortfall's derivative is the mean derivative of the totals in its tail."""
    model = estimate.bare_model
    (level,) = _checked_levels(check_level("level", level), run.scenarios)
    if (tail_index([model], terms) <= 1).any():
        raise DataError(
            "The shortfall is infinite, and has no derivative. Set a limit, or change the severity."
        )
    total = terms.on_total(simulated_totals(estimate, ahead, terms, run).by_risk.sum(1))
    weights = _tail_weights(total, level)
    var = _value_at_risk(total, level)
    tail = np.flatnonzero((weights > 0) & (total > 0))
    done = 0
    process = make_process(model, ahead.conditions, ahead.state)
    mean, square = np.zeros((2, len(estimate.params)))
    for chunk in engine.gradients(
        model, process, ahead.conditions, len(ahead.index), terms, run.key, var, tail
    ):
        weighted = weights[tail[done : done + len(chunk)], None] * chunk
        mean += weighted.sum(0)
        square += (weighted**2).sum(0)
        done += len(chunk)
    error = np.sqrt(np.maximum(square - mean**2 / np.count_nonzero(weights), 0))
    table = pd.DataFrame({"derivative": mean, "mc_error": error}, parameter_index(estimate.model))
    return table.div(shown_slopes(model), axis=0)
