"""A fit on one screen."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cbjax.claims.calendar.hours import events_in_words
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Adjustment
from cbjax.inference.intervals import Errors
from cbjax.laws.severities import Spliced
from cbjax.margins.effects import PREDICTORS
from cbjax.model.parameters import spans, without_weight
from cbjax.runtime.display import Section, column_format

_MOST_ROWS = 10


def in_words(estimate: Estimate) -> str:
    """The form of the model, as part of a sentence."""
    specification = estimate.specification
    severities = " and ".join(dict.fromkeys(family.name for family in estimate.model.families))
    parts = [f"the {specification.copula} copula"] * (estimate.model.dim > 1)
    parts.append(f"{severities} severities")
    optional = {
        "the tail prior": specification.tail_prior,
        "drifting levels": specification.drift,
        "persistence": specification.persistence,
        "a common memory": specification.common_memory,
    }
    parts += [name for name, is_in in optional.items() if is_in]
    for part in PREDICTORS:
        formulas = dict.fromkeys(filter(None, getattr(specification, part)))
        parts += [f"the {part} terms {formula}" for formula in formulas]
    listed = ", ".join(parts[:-1])
    return f"a model with {listed} and {parts[-1]}" if listed else f"a model with {parts[0]}"


def overview(estimate: Estimate, criteria: tuple[float, float] | None) -> str:
    """A few lines on what was fitted, and how. `criteria` are the AIC and BIC, if known."""
    model = estimate.model
    solution = estimate.solution
    counts = Counter(family.name for family in model.families)
    severities = ", ".join(
        name if len(counts) == 1 else f"{name} ({n})" for name, n in counts.items()
    )
    method = f"Method: {solution.route}. " + (
        "Converged." if solution.converged else "NOT CONVERGED."
    )
    if estimate.specification.elliptical:
        method += f" Shrinkage: {solution.shrinkage}."
    risks = "1 risk" if len(estimate.names) == 1 else f"{len(estimate.names)} risks"
    if estimate.is_stated:
        return (
            f"{risks}, stated without claims. Copula: {model.copula.name}. Severity: {severities}."
            f"\nA rate is the mean number of claims in {estimate.calendar.describe(1)}, and each "
            "claim is its large_from plus a draw from its severity."
        )
    lines = [
        f"{estimate.calendar.describe(estimate.rows)}, {risks}. "
        f"Copula: {model.copula.name}. Severity: {severities}.",
        method,
    ]
    if described := " ".join(kind.description for kind in model.parts.kinds):
        lines.append(described)
    if hours := estimate.encoder.event_hours:
        lines.append(f"Here a claim is a risk's part of one {events_in_words(hours)}.")
    if estimate.specification.tail_prior:
        lines.append("The tails' shapes have a prior, which keeps them between -0.5 and 1.")
    if not estimate.encoder.is_complete:
        lines.append(
            "Each period's share of claims reported so far is allowed for. Intervals take those "
            "shares as known, and so leave out the uncertainty of the delays."
        )
    if had := estimate.encoder.amounts_given():
        lines.append(f"With {' and '.join(had)}.")
    if not estimate.encoder.rows_are_alike:
        lowest = ", at the lowest floor" if estimate.encoder.floors.vary else ""
        lines.append(f"The margins are at an exposure of 1, with any covariates at 0{lowest}.")
    if criteria is not None:
        value, error = estimate.likelihood
        spread = f" ± {error:.2g}" if error > 0 else ""
        lines.append(
            f"Log-likelihood {value:.3f}{spread}, AIC {criteria[0]:.1f}, BIC {criteria[1]:.1f}."
        )
    if estimate.follows_history:
        left_out = ["persistence"] * (not estimate.serial.independent)
        left_out += ["drift"] * (estimate.drift is not None)
        lines.append(
            "The log-likelihood, AIC and BIC take periods as independent: they leave out "
            f"{' and '.join(left_out)}."
        )
    return "\n".join(lines)


def assumptions(estimate: Estimate, table: pd.DataFrame) -> Iterator[Section]:
    """The table of `Fit.assumptions`, less a stated model's margins, which come later."""
    if estimate.is_stated:
        table = table[~table.index.isin(estimate.params.index) | table.index.str.startswith("rho[")]
        table = table[table["assumed"] != 0]
    if not len(table):
        return
    caption = "Assumptions. The tables below have the assumed parameters"
    if table["lower"].notna().any():
        caption += "\nThe limits are the 95% ones of the fitted values."
    elif estimate.is_assumed.any() and estimate.data is None and not estimate.is_stated:
        caption += "\nThey are not tested against the claims, which a saved fit does not hold."
    if "between_years" in table:
        period = "event" if estimate.encoder.unit == "event" else estimate.calendar.describe(1)
        caption += (
            f"\nA rho is a correlation within {period}, and between_years is the rank correlation "
            "of yearly totals that results. To state that one directly, join two sets of scenarios."
        )
    if len(table) > 4 * _MOST_ROWS:
        caption += f"\nThese are the first of {len(table):,}."
    shown = table.drop(columns="rejected").dropna(axis=1, how="all")
    yield caption, shown.head(4 * _MOST_ROWS)


def _with_intervals(
    caption: str, params: pd.Series, errors: Sequence[Errors], level: float, adjust: Adjustment
) -> tuple[str, pd.DataFrame]:
    table = params.to_frame()
    for result in errors:
        name = type(result).__name__
        limits = result.conf_int(level, list(params.index), adjust)
        if not np.allclose(limits["estimate"], params, rtol=1e-9, atol=0):
            table[result.centre] = limits["estimate"]
        table[f"{name} s.e."] = result.std_errors[params.index]
        text = column_format(params)
        table[f"{name} interval"] = [
            f"[{text(low)}, {text(high)}]" for low, high in limits[["lower", "upper"]].to_numpy()
        ]
    joint = f", jointly ({adjust})" if adjust else ""
    caption += f", with {100 * level:g}% intervals{joint}" if errors else ""
    if any(result.centre in table for result in errors):
        caption += "\nIntervals are centred on the unshrunk values, so an estimate may lie outside."
    if any((result.std_errors[params.index] == 0).any() for result in errors):
        caption += "\nAn error of 0 marks a value that is held fixed, or at the edge of its range."
    return caption, table


def by_risk(
    caption: str, table: pd.DataFrame, source: str = "fit.params"
) -> tuple[str, pd.DataFrame]:
    """A table with a row for each risk, or its range if the risks are many."""
    if len(table) <= _MOST_ROWS:
        return caption, table
    return f"{caption}, over the risks. All are in {source}.", table.describe().loc[
        ["min", "50%", "max"]
    ]


def _margins(estimate: Estimate, errors: Sequence[Errors], level: float) -> Iterator[Section]:
    model = estimate.model
    names = estimate.parts
    values = pd.DataFrame(index=names)
    params = []
    for block, span in spans(model):
        if block.columns is not None and len(block.columns) and block.group not in PREDICTORS:
            params.append(estimate.params.iloc[span])
            values.loc[names[block.columns], block.group] = params[-1].to_numpy()
    thresholds = pd.DataFrame(index=names)
    for margin in model.margins:
        if margin.lists_claims:
            thresholds.loc[names[list(margin.columns)], "large_from"] = margin.origin
    for columns, part in model.severity.groups(model.dim):
        if isinstance(part, Spliced):
            thresholds.loc[names[columns], "tail_from"] = part.threshold
    if errors and len(names) <= _MOST_ROWS and sum(map(len, params)) <= 3 * _MOST_ROWS:
        yield _with_intervals("Margins", pd.concat(params), errors, level, None)
        if thresholds.size:
            yield "Thresholds of the tails", thresholds.dropna(how="all").T
        return
    families = [family.name for family in model.families]
    if len(set(families)) > 1:
        values.insert(0, "severity", families)
    yield by_risk(
        "Margins", values.join(thresholds).iloc[np.argsort(model.parts.owners, kind="stable")]
    )


def _terms(estimate: Estimate, errors: Sequence[Errors], level: float) -> Iterator[Section]:
    captions = {
        "occurrence": "Occurrence terms, as log rate ratios",
        "size": "Size terms, as log ratios",
    }
    for block, span in spans(estimate.model):
        if block.group not in PREDICTORS:
            continue
        values = estimate.params.iloc[span]
        if errors and len(values) <= 10 * _MOST_ROWS:
            yield _with_intervals(captions[block.group], values, errors, level, None)
            continue
        long = pd.Series(values.to_numpy(), [estimate.parts[block.columns], list(block.terms)])
        wide = long.unstack().reindex(
            index=estimate.parts, columns=list(dict.fromkeys(block.terms))
        )
        caption, table = by_risk(captions[block.group], wide)
        yield caption, table.T


def _dependence(
    estimate: Estimate, errors: Sequence[Errors], level: float, adjust: Adjustment
) -> Iterator[Section]:
    is_joint, is_pair = np.zeros((2, len(estimate.params)), bool)
    for block, span in spans(estimate.model):
        is_joint[span] = block.columns is None
        is_pair[span] = block.group == "rho"
    is_joint &= ~without_weight(estimate.model)
    if not is_joint.any():
        return
    caption, table = _with_intervals("Dependence", estimate.params[is_joint], errors, level, adjust)
    pairs = estimate.params[is_pair]
    if len(pairs) > 1.5 * _MOST_ROWS:
        caption += (
            f"\n{len(pairs):,} correlations from {pairs.min():.3f} to {pairs.max():.3f}, "
            f"with median {pairs.median():.3f}. The strongest:"
        )
        table = table[~is_pair[is_joint] | table.index.isin(pairs.abs().nlargest(_MOST_ROWS).index)]
    yield caption, table


def _levels(estimate: Estimate) -> Iterator[Section]:
    if estimate.levels is not None:
        factors = np.exp(estimate.levels.averaged(0.0, 1.0).log_mean())
        if estimate.encoder.unit == "period":  # A certain claim cannot grow more likely.
            factors[0, np.asarray(estimate.model.frequency) == 1] = 1.0
        table = pd.DataFrame(factors.T, estimate.parts, ["frequency", "size"])
        caption = "Drifting levels: the coming year's, as multiples of the fitted ones"
        if len(table) > _MOST_ROWS:
            caption += ", over the risks"
            table = table.describe().loc[["min", "50%", "max"]]
        yield caption, table


def tables(
    estimate: Estimate, errors: Sequence[Errors], level: float, adjust: Adjustment
) -> Iterator[Section]:
    """The margins, the terms, the levels and the dependence, with intervals from any `errors`."""
    yield from _margins(estimate, errors, level)
    yield from _terms(estimate, errors, level)
    yield from _levels(estimate)
    yield from _dependence(estimate, errors, level, adjust)
