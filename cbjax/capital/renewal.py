"""Programmes side by side on the same scenarios, by their cost and their capital."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.capital.doubts import moment_warnings
from cbjax.capital.measures import LEAST_IN_TAIL, check_reach, tail_figures
from cbjax.capital.pricing import price_doubts
from cbjax.capital.sets import ScenarioSet
from cbjax.errors import DataError, Finding, check_level, listing, warn
from cbjax.runtime.display import percent
from cbjax.scenarios.cover import Cover
from cbjax.scenarios.sampling import Sampling
from cbjax.treaties.layers import is_amount
from cbjax.treaties.loading import Loading, checked_loading
from cbjax.treaties.placing import Treaties, checked_programme
from cbjax.treaties.programme import Programme

_COLUMNS = ["premium", "recoveries", "margin", "mean", "var", "es", "capital", "cost", "cost_error"]


class _Terms(NamedTuple):
    loading: Loading | None
    level: float
    cost_of_capital: float


class _Row(NamedTuple):
    figures: dict[str, float]
    influence: np.ndarray  # Each scenario's on the cost
    sampling: Sampling
    warnings: list[Finding]
    notes: tuple[Finding, ...]


def _row(years: ScenarioSet, programme: Programme, terms: _Terms) -> _Row:
    found, on_premiums = years.outcome(programme.for_totals()).with_premiums(terms.loading)
    book, sampling = found.book, found.sampling
    recovered = found.recoveries.sum(0)
    recoveries = sampling.mean(recovered) if (found.layer_tail_indices > 1).all() else math.inf
    if obstacle := found.infinite_premiums():
        unbounded = dict.fromkeys(("premium", "margin", "cost"), math.inf)
        return _Row(unbounded | {"recoveries": recoveries}, on_premiums, sampling, [obstacle], ())
    total = found.total
    check_reach(terms.level, len(years), sampling.worth(total, LEAST_IN_TAIL))
    tail = tail_figures(total, terms.level, sampling)
    premium = sampling.mean(found.premiums.sum(0))
    has_mean = found.net_tail_index.min() > 1
    mean = sampling.mean(total) if has_mean else math.inf
    capital = tail.var - mean if has_mean else math.nan
    figures = {
        "premium": premium,
        "recoveries": recoveries,
        "margin": premium - recoveries,
        "mean": mean,
        "var": tail.var,
        "es": tail.es if has_mean else math.inf,
        "capital": capital,
        "cost": premium - recoveries + terms.cost_of_capital * capital,
    }
    on_capital = tail.slope * (total > tail.var) - total
    warnings = [*book.warnings, *moment_warnings(book, found.net_tail_index)]
    warnings += [*programme.summed_warnings(), *price_doubts(found)]
    influence = on_premiums - recovered + terms.cost_of_capital * on_capital
    return _Row(figures, influence, sampling, warnings, (*book.notes, *programme.basis_notes()))


def _checked_programmes(
    programmes: Mapping[Hashable, Treaties | None], cover: Cover, years: ScenarioSet
) -> dict[Hashable, Programme]:
    if not isinstance(programmes, Mapping) or not programmes:
        raise DataError(
            "programmes must map each name to its layers, as in {'none': [], 'low': "
            "[cb.Layer(20, 80)]}."
        )
    checked = {}
    for name, treaties in programmes.items():
        try:
            checked[name] = checked_programme("It", treaties, cover, years.outline)
        except DataError as error:
            kind, message, remedy = error.finding.kind, error.finding.message, error.finding.remedy
            raise DataError(Finding(kind, f"Programme {name!r}: {message}", remedy)) from None
    return checked


def compare(
    years: ScenarioSet,
    programmes: Mapping[Hashable, Treaties | None],
    cover: Cover,
    loading: Loading | None,
    level: float,
    cost_of_capital: float,
) -> pd.DataFrame:
    """`Scenarios.compare`."""
    if not is_amount(cost_of_capital) or cost_of_capital >= 1:
        raise DataError(
            f"cost_of_capital must be a rate from 0 to below 1, such as 0.06, not "
            f"{cost_of_capital!r}."
        )
    terms = _Terms(checked_loading(loading), check_level("level", level), cost_of_capital)
    checked = _checked_programmes(programmes, cover, years)
    rows = {}
    warnings: list[Finding] = []
    notes: list[Finding] = []
    first = None
    # In order of their lowest attachments, programmes share the thinning of the losses.
    names = list(checked)
    for name in [names[0], *sorted(names[1:], key=lambda name: checked[name].needs(False))]:
        row = _row(years, checked[name], terms)
        first = first or row
        is_finite = np.isfinite([row.figures["cost"], first.figures["cost"]]).all()
        error = row.sampling.error(row.influence - first.influence) if is_finite else math.nan
        rows[name] = row.figures | {"cost_error": error}
        warnings += row.warnings
        notes += row.notes

    table = pd.DataFrame(
        [rows[name] for name in names], pd.Index(names, tupleize_cols=False), _COLUMNS
    )
    margin, capital = table["margin"].to_numpy(), table["capital"].to_numpy()
    # Rounding must not choose between two that are the same, as when every premium is at cost.
    slack = 1e-9 * table["var"].abs().max()
    is_beaten = ((margin[:, None] > margin + slack) & (capital[:, None] > capital + slack)).any(1)
    table["efficient"] = ~is_beaten & np.isfinite(table["cost"])
    free = [name for name in names if any(x.premium is None for x in checked[name].layers)]
    if free and loading is None:
        message = f"Some layers of {listing(free)} have no premium, so their cover counts as free."
        warnings.append(Finding("no premium", message, "Give each one, or add loading=."))
    if not np.isfinite(table["cost"].iloc[0]) and np.isfinite(table["cost"]).any():
        message = "The first programme has no finite cost, so no difference from it has an error."
        warnings.append(Finding("no error", message, "Put another one first."))
    warnings = list(dict.fromkeys(warnings))
    for finding in warnings:
        warn(finding)
    loaded = "" if loading is None else f" Unquoted premiums have a loading of {loading}."
    message = (
        f"Capital is the {percent(level)} VaR of the net total less its mean, and costs "
        f"{percent(cost_of_capital)}.{loaded}"
    )
    notes = [*warnings, Finding("capital", message), *dict.fromkeys(notes)]
    table.attrs = {"notes": notes, "span": years.book.span}
    return table.rename_axis("programme")
