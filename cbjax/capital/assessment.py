"""From a run of scenarios to a `Risk`."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cbjax.capital.confidence import Probes, drivers, figures_by_set
from cbjax.capital.experience import (
    Comparison,
    observed_totals,
    steady_findings,
    warnings_of_the_fit,
)
from cbjax.capital.measures import checked_levels, tail_figures, tail_weights, value_at_risk
from cbjax.capital.risk import Risk
from cbjax.errors import DataError, Finding, listing, quietly, warn
from cbjax.fitting.estimate import Estimate
from cbjax.numerics.pytree import Array
from cbjax.runtime.display import percent
from cbjax.scenarios.future import Future
from cbjax.scenarios.parameter_sets import ParameterSets
from cbjax.scenarios.totals import Run, Totals, layer_tail_indices, simulated_totals, tail_index
from cbjax.specification.record import tail_prior_obstacle
from cbjax.treaties.cover import Cover
from cbjax.treaties.programme import Programme, Treaties, checked_programme

INFINITE_MOMENT = "infinite moment"  # The kind of a finding
_LEAST_FOR_COMPARISONS = 20_000
_EVEN_PROBES = 0.15


def _moment_warnings(
    estimate: Estimate, net_index: np.ndarray, fitted_index: np.ndarray
) -> Iterator[Finding]:
    """`net_index` is the least over the sets of parameters."""
    names = estimate.names
    specification = estimate.specification
    if (no_mean := net_index <= 1).any():
        other = "change the severity"
        if tail_prior_obstacle(specification.severity, specification.large_from) is None:
            other = "use tail_prior=True"
        some = "" if (fitted_index[no_mean] <= 1).all() else " under some plausible parameters"
        yield Finding(
            INFINITE_MOMENT,
            f"The severity of {listing(names[no_mean])} has no finite mean{some}, so the mean and "
            "shortfall are infinite and the diversification is undefined. VaR still holds.",
            f"Set a limit with limit=, or {other}.",
        )
    elif (no_variance := (net_index <= 2) & (fitted_index <= 2)).any():
        yield Finding(
            INFINITE_MOMENT,
            f"The severity of {listing(names[no_variance])} has infinite variance, so the mean "
            "and shortfall converge slowly, tend to be low, and have unreliable Monte Carlo "
            "errors.",
            "Set a limit with limit=.",
        )


def _assumptions(future: Future, programme: Programme, found: Totals) -> Iterator[Finding]:
    yield from future.notes
    if future.levels is not None:
        message = "The forecast follows the latest drifting levels, and not the past's average."
        yield Finding("drift", message)
    yield from found.sets.notes()
    if layers := programme.layers:
        yield Finding(
            "net",
            f"The total is net of recoveries from {listing(layers)}, without their premiums. The "
            "diversification and the figures for each risk on its own are gross of them.",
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
    gross: Array,
    net_index: np.ndarray,
    standalone: pd.DataFrame,
    levels: list[float],
) -> dict[str, Any]:
    """The fields of `Risk` that the scenarios alone give. `gross` is `total` without treaties."""
    unbounded = np.where(net_index <= 1, np.inf, 0.0)
    by_level = pd.DataFrame(
        [tail_figures(total, level, found.error) for level in levels],
        pd.Index(levels, name="level"),
    )
    by_level[["es", "es_error"]] += unbounded.sum()
    apart = np.array([standalone[f"ES {percent(level)}"].sum() for level in levels])
    together = np.array([tail_weights(gross, level) @ gross for level in levels])
    by_level["diversification"] = np.where(np.isfinite(apart), apart, np.nan) - together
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
    """The runners-up's figures beside the chosen model's `var`, and why any of them has none."""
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


def _by_parameters(
    future: Future, programme: Programme, run: Run, found: Totals, levels: list[float]
) -> dict[str, Any]:
    """The fields of `Risk` that come with parameter uncertainty."""
    if not found.sets.varies:
        return {}

    def values_at_risk(probes: Probes, by_risk: np.ndarray, by_layer: np.ndarray) -> np.ndarray:
        return probes.quantiles(programme.net_total(by_risk, by_layer), levels)

    scores = [programme.net_total(found.by_risk, found.by_layer), found.by_risk.sum(1)]
    # A level far from the tail needs scenarios of every rank.
    evenly = max(_EVEN_PROBES, 1 - min(levels))
    values = figures_by_set(found, programme.cover, run.key, scores, evenly, values_at_risk)
    table = pd.DataFrame(values, columns=pd.Index(levels, name="level"))
    shares = drivers(future.estimate, found, table[max(levels)].to_numpy())
    return {"var_by_parameters": table, "drivers": shares, "_design": found.sets.design}


def risk(
    future: Future,
    levels: float | Sequence[float],
    cover: Cover,
    net_of: Treaties | None,
    run: Run,
    runners_up: Mapping[str, Callable[[], Future]],
) -> Risk:
    """`Fit.risk`. Each of `runners_up` gives the same rows under another fit."""
    estimate = future.estimate
    names = estimate.names
    levels = checked_levels(levels, run.scenarios)
    encoder = estimate.encoder
    programme = checked_programme("net_of", net_of, cover, encoder, last_inures=True)
    cover = programme.cover

    found = simulated_totals(future, cover, run)
    total = programme.net_total(found.by_risk, found.by_layer)
    net_index = np.where(programme.left_in_the_tail(), found.tail_index, np.inf)
    standalone = _figures(map(cover.on_total, found.by_risk.T), found.tail_index, levels)
    gross = cover.on_total(found.by_risk.sum(1))
    measures = _measures(found, total, gross, net_index, standalone.set_axis(names), levels)
    observed = observed_totals(future, programme)

    enough = min(max(_LEAST_FOR_COMPARISONS, math.ceil(100 / (1 - max(levels)))), len(total))
    comparison = Comparison(future, programme, found, observed)
    warnings = steady_findings(comparison, max(levels), run, enough)
    warnings += warnings_of_the_fit(estimate, cover)
    warnings += _moment_warnings(estimate, net_index, tail_index([estimate.model], future, cover))
    warnings += programme.summed_warnings(encoder)
    warnings += found.sets.omissions(estimate)
    for finding in warnings:
        warn(finding)

    def net_totals(rows: Future) -> np.ndarray:
        theirs = simulated_totals(
            rows, cover, run._replace(scenarios=enough, sets=ParameterSets.of)
        )
        return programme.net_total(theirs.by_risk, theirs.by_layer)

    chosen_var = measures["var"]
    if runners_up and found.sets.varies:  # Like must be compared with like.
        plain = net_totals(future)
        chosen_var = pd.Series({level: value_at_risk(plain, level) for level in levels})
    alternatives, left_out = _alternatives(runners_up, net_totals, chosen_var)
    return Risk(
        horizon=future.length,
        observed=observed,
        totals=total,
        notes=[*warnings, *left_out, *_assumptions(future, programme, found)],
        alternatives=alternatives,
        span=future.span,
        **measures,
        **_by_parameters(future, programme, run, found, levels),
        **_treaties(found, programme, total, net_index, levels),
    )
