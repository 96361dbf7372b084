"""From a set of scenarios to a `Risk`."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cbjax.capital.burning_cost import observed_totals
from cbjax.capital.confidence import EVEN_PROBES
from cbjax.capital.doubts import moment_warnings
from cbjax.capital.experience import Comparison, steady_findings
from cbjax.capital.measures import LEAST_IN_TAIL, check_reach, checked_levels, tail_figures
from cbjax.capital.occurrences import Occurrences, largest_of
from cbjax.capital.outcome import Outcome
from cbjax.capital.risk import Risk, Spread
from cbjax.capital.sets import DrawnSet, ScenarioSet
from cbjax.errors import DataError, Finding, listing, quietly, warn
from cbjax.model.planting import SHALLOWEST
from cbjax.runtime.display import percent
from cbjax.scenarios.block import sums_of
from cbjax.scenarios.cover import Cover
from cbjax.scenarios.future import Future
from cbjax.scenarios.parameter_sets import ParameterSets
from cbjax.scenarios.processes import importance_obstacle
from cbjax.scenarios.runs import Simulation
from cbjax.scenarios.sampling import Sampling
from cbjax.treaties.loading import Loading, checked_loading
from cbjax.treaties.placing import Treaties, checked_programme

_LEAST_FOR_COMPARISONS = 20_000
_NOISY = 0.02  # A VaR's Monte Carlo error, as a share of it
# Weights double the variance from the bad years that have no very large claim, and remove most of
# the rest. So they pay if at least this share has one.
_PLANTABLE = 0.8


def premium_notes(found: Outcome, loading: Loading | None) -> Iterator[Finding]:
    """What the net total is net of."""
    layers = found.programme.layers
    free = [layer for layer in layers if layer.premium is None and loading is None]
    premiums = "without their premiums"
    if len(free) < len(layers):
        premiums = "and includes their up-front and reinstatement premiums"
        premiums += f", but none for {listing(free)}" * bool(free)
        is_loaded = loading is not None and any(layer.premium is None for layer in layers)
        premiums += f", with a loading of {loading} where none is quoted" * is_loaded
    if loading is not None and not layers:
        yield Finding("loading", "The loading plays no part, since there is no treaty.")
    if layers:
        yield Finding(
            "net",
            f"The total is net of recoveries from {listing(layers)}, {premiums}. The "
            "diversification and the figures for each risk on its own are gross of them.",
        )


def _noise_notes(
    origin: Simulation, found: Outcome, level: float, var: float, error: float
) -> Iterator[Finding]:
    """A note if the VaR is noisy, and most of the years beyond it have a claim that is planted."""
    if origin.run.importance or error <= _NOISY * var or importance_obstacle(origin.future):
        return
    largest = found.ceded.largest
    is_very_large = largest > found.sampling.quantile(largest, 1 - SHALLOWEST)
    if var > 0 and found.sampling.tail_weights(found.total, level) @ is_very_large >= _PLANTABLE:
        message = (
            f"The Monte Carlo error of the {percent(level)} VaR is {error / var:.1%} of it, and "
            "single large claims drive it. Weighted scenarios would cut that error."
        )
        yield Finding("noisy", message, "Use importance=True.")


def _figures(
    columns: Iterable[np.ndarray],
    tail_indices: Iterable[float],
    levels: list[float],
    sampling: Sampling,
) -> pd.DataFrame:
    """The mean, VaR and shortfall of each column of scenarios."""
    rows = []
    for values, index in zip(columns, tail_indices, strict=True):
        unbounded = np.inf if index <= 1 else 0.0
        row = {"mean": sampling.mean(values) + unbounded}
        for level, var in zip(levels, sampling.quantiles(values, levels), strict=True):
            shortfall = sampling.tail_weights(values, level, var) @ values + unbounded
            row |= {f"VaR {percent(level)}": var, f"ES {percent(level)}": shortfall}
        rows.append(row)
    return pd.DataFrame(rows)


def _treaties(found: Outcome, levels: list[float]) -> dict[str, Any]:
    """The fields of `Risk` that follow the total from gross to net."""
    programme = found.programme
    rows = [("gross", found.gross, found.book["tail_index"].min())]
    rows += zip(programme.labels, found.recoveries, found.layer_tail_indices, strict=True)
    premiums = None
    if programme.up_front is not None:
        premiums = pd.DataFrame(found.premiums.T, columns=programme.labels)
        rows.append(("premiums", found.premiums.sum(0), np.inf))
    labels, columns, indices = zip(
        *rows, ("net", found.total, found.net_tail_index.min()), strict=True
    )
    table = None
    if programme.placed:
        table = _figures(columns, indices, levels, found.sampling).set_axis(pd.Index(labels))
    return {
        "programme": table,
        "gross": found.gross,
        "recoveries": pd.DataFrame(found.recoveries.T, columns=programme.labels),
        "premiums": premiums,
        "largest": largest_of(found),
        "occurrence": programme.occurrence,
    }


def _euler_shares(found: Outcome, weights: np.ndarray) -> np.ndarray:
    """Each risk's part of the mean net total under these weights.

    The total's own terms cut all the risks in proportion. A layer's premiums fall on its risks in
    proportion to their mean recoveries from it, or equally if it never pays.
    """
    programme, ceded = found.programme, found.ceded
    sums = sums_of(ceded.net)
    shares = (weights * programme.cover.on_total(sums) / np.where(sums > 0, sums, 1.0)) @ ceded.net
    premiums = found.premiums @ weights
    for one, premium, by_risk in zip(programme.placed, premiums, ceded.by_risk, strict=True):
        parts = by_risk if by_risk.any() else one.members
        shares += premium * parts / parts.sum()
    return shares


def _measures(found: Outcome, levels: list[float]) -> dict[str, Any]:
    """The fields of `Risk` that the scenarios alone give."""
    book, sampling, total = found.book, found.sampling, found.total
    on_total = found.programme.cover.on_total
    standalone = _figures(map(on_total, found.ceded.paid.T), book["tail_index"], levels, sampling)
    unbounded = np.where(found.net_tail_index <= 1, np.inf, 0.0)
    figures = [tail_figures(total, level, sampling) for level in levels]
    by_level = pd.DataFrame(figures, pd.Index(levels, name="level")).drop(columns="slope")
    by_level[["es", "es_error"]] += unbounded.sum()
    gross = on_total(found.gross)
    apart = np.array([standalone[f"ES {percent(level)}"].sum() for level in levels])
    together = np.array([sampling.tail_weights(gross, level) @ gross for level in levels])
    by_level["diversification"] = np.where(np.isfinite(apart), apart, np.nan) - together
    allocation = {
        level: _euler_shares(found, sampling.tail_weights(total, level, var)) + unbounded
        for level, var in by_level["var"].items()
    }
    return {
        "mean": float(sampling.mean(total) + unbounded.sum()),
        "mean_error": float(sampling.error(total) + unbounded.sum()),
        "allocation": pd.DataFrame(allocation, book.names),
        "standalone": standalone.set_axis(book.names),
        **{name: by_level[name] for name in by_level},
    }


def _by_parameters(years: ScenarioSet, found: Outcome, levels: list[float]) -> dict[str, Any]:
    """The fields of `Risk` that come with parameter uncertainty.

    The probes are chosen by the gross total, so that every programme is judged on the same ones.
    """
    gross = found.programme.cover.on_total(found.gross)
    # A level far from the tail needs scenarios of every rank.
    probed = years.probed(found, [gross, found.gross], max(EVEN_PROBES, 1 - min(levels)))
    if probed is None:
        return {}
    columns = pd.Index(levels, name="level")
    by_set = [
        pd.DataFrame(x, None, columns) for x in probed.values_at_risk(found.programme, levels)
    ]
    figures = pd.DataFrame([tail_figures(gross, at, found.sampling) for at in levels], columns)
    return {
        "var_by_parameters": by_set[1],
        "drivers": probed.drivers(by_set[1][max(levels)].to_numpy()),
        "_spread": Spread(by_set[0], figures["var"], figures["var_error"], probed.design),
    }


def _alternatives(
    origin: Simulation,
    found: Outcome,
    runners_up: Mapping[str, Callable[[], Future]],
    var: pd.Series,
) -> tuple[pd.DataFrame | None, list[Finding]]:
    """The runners-up's figures beside the chosen model's `var`, and why any of them has none."""
    levels = [0.5, *var.index]

    def quantiles(future: Future) -> pd.Series:
        run = origin.run._replace(sets=ParameterSets.of, importance=False, has_draws=False)
        simulation = Simulation.of(future, run)
        simulation = replace(simulation, cover=origin.cover, like=origin.processes.first)
        theirs = DrawnSet(simulation).outcome(found.programme)
        labels = ["median", *(f"VaR {percent(level)}" for level in var.index)]
        return pd.Series(theirs.sampling.quantiles(theirs.total, levels), labels)

    last = f"VaR {percent(var.index.max())}"
    chosen = var[var.index.max()]
    if runners_up and (origin.sets.varies or origin.run.importance):  # Like goes with like.
        chosen = quantiles(origin.future)[last]
    rows = {}
    notes = []
    for label, future in runners_up.items():
        try:
            with quietly():
                row = quantiles(future())
        except DataError as error:
            message = f"The runner-up {label!r} cannot forecast these rows, and is left out."
            notes.append(Finding("runner-up", f"{message} {error.finding.message}"))
            continue
        rows[label] = {**row, "change in the last, %": 100 * (row[last] / max(chosen, 1e-300) - 1)}
    return pd.DataFrame.from_dict(rows, orient="index") if rows else None, notes


def risk(
    years: ScenarioSet,
    levels: float | Sequence[float],
    cover: Cover,
    net_of: Treaties | None,
    loading: Loading | None,
    runners_up: Mapping[str, Callable[[], Future]] | None = None,
) -> Risk:
    """The method `risk`. Each of `runners_up` gives the same rows under another fit."""
    levels = checked_levels(levels)
    highest = max(levels)
    origin = years.origin
    if origin is not None and not origin.run.importance:  # Before the work, where that is known
        check_reach(highest, len(years))
    programme = checked_programme("net_of", net_of, cover, years.outline)
    loading = checked_loading(loading)
    found, _ = years.outcome(programme, in_detail=True).with_premiums(loading)
    if obstacle := found.infinite_premiums():
        raise DataError(obstacle)
    total = found.total
    check_reach(highest, len(years), found.sampling.worth(total, LEAST_IN_TAIL))
    measures = _measures(found, levels)

    observed = pd.Series(dtype=float, name="observed")
    warnings = []
    notes: list[Finding] = []
    alternatives = None
    if origin is not None:
        observed = observed_totals(origin, found.programme)
        enough = min(max(_LEAST_FOR_COMPARISONS, math.ceil(100 / (1 - highest))), len(total))
        comparison = Comparison(origin, found, observed)
        warnings += steady_findings(comparison, highest, enough, isinstance(years, DrawnSet))
        fewer = origin.again(enough, origin.run.key)
        alternatives, notes = _alternatives(fewer, found, runners_up or {}, measures["var"])
        at_highest = (measures[name][highest] for name in ("var", "var_error"))
        notes += _noise_notes(origin, found, highest, *at_highest)
    warnings += found.book.warnings
    warnings += moment_warnings(found.book, found.net_tail_index)
    warnings += programme.summed_warnings()
    for finding in warnings:
        warn(finding)
    notes += [*found.book.notes, *premium_notes(found, loading), *programme.basis_notes()]
    return Risk(
        horizon=found.book.length,
        observed=observed,
        totals=total,
        weights=found.sampling.weights,
        notes=[*warnings, *notes],
        alternatives=alternatives,
        span=found.book.span,
        _occurrences=Occurrences(years, found.programme),
        _question={"net_of": found.programme.as_quoted()},
        **measures,
        **_by_parameters(years, found, levels),
        **_treaties(found, levels),
    )
