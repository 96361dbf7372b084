"""A fit on one screen."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins.stage import families_of
from cbjax.inference.intervals import Errors
from cbjax.model.parameters import PARTS, spans
from cbjax.model.severities import Spliced
from cbjax.runtime.display import Section, column_format

_MOST_ROWS = 10


def overview(estimate: Estimate, criteria: tuple[float, float] | None) -> str:
    model = estimate.model
    solution = estimate.solution
    counts = Counter(family.name for family in families_of(model))
    severities = ", ".join(
        name if len(counts) == 1 else f"{name} ({n})" for name, n in counts.items()
    )
    span = f"events in a time of {estimate.duration:g}" if estimate.duration else "periods"
    method = f"Method: {solution.route}. " + (
        "Converged." if solution.converged else "NOT CONVERGED."
    )
    if estimate.specification.elliptical:
        method += f" Shrinkage: {solution.shrinkage}."
    lines = [
        f"{estimate.rows:,} {span}, {model.dim} risks. Copula: {model.copula.name}. Severity: "
        f"{severities}.",
        method,
    ]
    if had := [name for name in ("exposure", "limits", "floors") if estimate.had(name)]:
        lines.append(f"With {' and '.join(had)}.")
    if estimate.designs is not None:
        lines.append("The margins are those of a row with every term 0 and an exposure of 1.")
    if criteria is not None:
        value, error = estimate.likelihood
        spread = f" ± {error:.2g}" if error > 0 else ""
        lines.append(
            f"Log-likelihood {value:.3f}{spread}, AIC {criteria[0]:.1f}, BIC {criteria[1]:.1f}."
        )
    if model.persistence is not None:
        lines.append(
            "The log-likelihood, AIC and BIC take periods as independent: they leave out "
            "persistence."
        )
    return "\n".join(lines)


def _with_intervals(
    caption: str, params: pd.Series, errors: Sequence[Errors], level: float, adjust: str | None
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
    if any((result.std_errors[params.index] == 0).any() for result in errors):
        caption += "\nAn error of 0 marks a value that is held fixed, or at the edge of its range."
    return caption, table


def _by_risk(caption: str, table: pd.DataFrame) -> Section:
    if len(table) <= _MOST_ROWS:
        return caption, table
    return f"{caption}, over the risks (all are in fit.params)", table.describe().loc[
        ["min", "50%", "max"]
    ]


def tables(
    estimate: Estimate, errors: Sequence[Errors], level: float, adjust: str | None
) -> Iterator[Section]:
    model = estimate.model
    params = estimate.params
    names = pd.Index(list(estimate.model.names))
    margins = pd.DataFrame(index=names)
    own = []
    terms = []
    joint = []
    for block, span in spans(model):
        if block.group in PARTS:
            terms.append((block, params.iloc[span]))
        elif block.columns is None:
            joint.append(params.iloc[span])
        else:
            margins.loc[names[block.columns], block.group] = params.iloc[span].to_numpy()
            own.append(params.iloc[span])
    thresholds = pd.DataFrame(index=names)
    for columns, part in model.severity.groups(model.dim):
        if isinstance(part, Spliced):
            thresholds.loc[names[columns], "tail_from"] = part.threshold
    if errors and len(names) <= _MOST_ROWS and sum(map(len, own)) <= 3 * _MOST_ROWS:
        yield _with_intervals("Margins", pd.concat(own), errors, level, None)
        if thresholds.size:
            yield "Thresholds of the tails", thresholds.T
    else:
        if len(set(families := [family.name for family in families_of(model)])) > 1:
            margins.insert(0, "severity", families)
        yield _by_risk("Margins", margins.join(thresholds))

    for block, values in terms:
        caption = (
            "Occurrence terms, as log rate ratios"
            if block.group == "occurrence"
            else "Size terms, as log ratios"
        )
        if errors and len(values) <= 10 * _MOST_ROWS:
            yield _with_intervals(caption, values, errors, level, None)
            continue
        long = pd.Series(values.to_numpy(), [names[block.columns], list(block.terms)])
        caption, table = _by_risk(
            caption, long.unstack().reindex(index=names, columns=list(dict.fromkeys(block.terms)))
        )
        yield caption, None if table is None else table.T

    if joint and len(dependence := pd.concat(joint)):
        caption, table = _with_intervals("Dependence", dependence, errors, level, adjust)
        is_pair = dependence.index.str.startswith("rho[")
        if is_pair.sum() > 1.5 * _MOST_ROWS:
            pairs = dependence[is_pair]
            caption += (
                f"\n{len(pairs):,} correlations from {pairs.min():.3f} to {pairs.max():.3f}, "
                f"with median {pairs.median():.3f}. The strongest:"
            )
            table = table[~is_pair | dependence.index.isin(pairs.abs().nlargest(_MOST_ROWS).index)]
        yield caption, table
