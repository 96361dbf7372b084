"""What a validator asks of a figure: where its claims came from, and which of them it rests on."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cbjax.assuming.overrides import assumed
from cbjax.claims.observations import Observations
from cbjax.claims.origin import Origin, as_typed
from cbjax.errors import DataError, quietly
from cbjax.fits.fit import Fit
from cbjax.fits.request import DEFAULTS, Request
from cbjax.fits.result import estimate_of
from cbjax.laws.severities import Spliced
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.display import rounded
from cbjax.treaties.layers import Layer, labels_of

_MOST_INFLUENTIAL = 10
_LEAST_IN_A_TAIL = 8  # A higher threshold leaves at least so many claims above it.
_FREE_OF_THRESHOLDS = ("tail_shape", "dispersion", "rho", "df", "theta")
_OTHER_THRESHOLDS = {"lower": 2.0, "as fitted": 1.0, "higher": 0.5}  # By the claims above them


def data_table(data: Observations) -> pd.DataFrame:
    """Each risk's amounts as finely as they were fitted: a ledger's claims, or periods' totals."""
    amounts = pd.Series(data.singles.amounts).groupby(data.singles.risks)
    figures = amounts.agg(["size", "min", "median", "mean", "max", "sum"])
    counted = "with a claim" if data.source.ledger is None else "claims"
    table = figures.rename(columns={"size": counted}).reindex(range(data.claims.shape[1]))
    table.insert(0, "observed periods", data.claims.count().to_numpy())
    return table.set_axis(data.claims.columns)


def reconciliation(data: Observations) -> pd.DataFrame | None:
    """From the source's rows and amount to what was fitted, if the reader made the claims."""
    if data.source.ledger is not None:
        table = data.source.ledger.reconciliation
    elif (origin := Origin.of(data.source.table)) is not None:
        lines = pd.DataFrame(origin.lines, columns=["step", "rows", "amount"])
        table = lines.groupby("step", sort=False).sum()
        table.loc["As read"] = table.sum()
    else:
        return None
    counted = "Fitted, in cells with a claim" if data.source.ledger is None else "Fitted"
    table.loc[counted] = len(data.singles.amounts), data.singles.amounts.sum()
    return table


def python_calls(fit: Fit) -> str:
    """The calls that give this fit, with a placeholder for each table that was an option."""
    estimate = estimate_of(fit)

    def written(options: dict[str, Any]) -> Iterator[str]:
        for name, value in options.items():
            if repr(value) != repr(DEFAULTS.get(name)):
                yield f"{name}={as_typed(value)}"

    source = estimate.observations("A report").source
    calls = [f"claims = {origin.call}"] if (origin := Origin.of(source.table)) else []
    if calls and source.ledger is None:
        calls[0] += ".totals()"
    calls.append(f"fit = cb.fit({', '.join(['claims', *written(fit.options)])})")
    if estimate.assumed is not None:
        by_risk = {
            option: {
                name: float(x)
                for name, x in zip(estimate.names, values, strict=True)
                if x != neutral
            }
            for option, values, neutral in (
                ("growth", estimate.growth, 1),
                ("inflation", estimate.inflation, 0),
            )
        }
        given = [repr(estimate.assumed.values), *(f"{k}={v}" for k, v in by_risk.items() if v)]
        calls.append(f"fit = fit.assume({', '.join(given)})")
    return "\n".join(calls)


def treaty_table(stages: list[list[Layer]]) -> pd.DataFrame | None:
    """Each layer's terms, in their order of inuring."""
    rows = [
        {
            "stage": stage,
            "reinstatements": str("unlimited" if x.reinstatements is None else x.reinstatements),
            "at": "+".join(f"{rate:.0%}" for rate in np.atleast_1d(x.reinstatement_rate or 0.0)),
            "aggregate deductible": x.aggregate_deductible,
            "premium": np.nan if x.premium is None else x.premium,
        }
        for stage, layers in enumerate(stages, 1)
        for x in layers
    ]
    labels = labels_of([layer for layers in stages for layer in layers])
    return pd.DataFrame(rows, labels).dropna(axis=1, how="all") if rows else None


def most_influential(fit: Fit, level: float, settings: dict[str, Any]) -> pd.DataFrame | str:
    """The claims or periods whose removal would move the VaR most, or why they are not known."""
    try:
        with quietly():
            table = fit.influence(level, **settings)
    except DataError as error:
        return f"The claims' influence is not known. {error.finding.message}"
    table = table.iloc[np.argsort(-table["change"].abs().to_numpy())[:_MOST_INFLUENTIAL]]
    if "date" in table:
        table["date"] = table["date"].dt.strftime("%Y-%m-%d")
    table["% of the VaR"] = (100 * table["change"] / max(table.attrs["var"], 1e-300)).round(1)
    table["change"] = rounded(table["change"], table["change"].abs())  # It is good to two digits.
    table.attrs["var"] = f"{float(rounded(table.attrs['var'], table.attrs['var'] / 20)):,.10g}"
    return table.drop(columns="reported", errors="ignore").set_axis(table.index.map(str))


def _thresholds(fit: Fit) -> tuple[str, pd.Series]:
    """The option that says where the tails begin, and the amounts of the risks that have one."""
    if fit.large_from is not None:
        return "large_from", fit.large_from[fit.large_from > 0]
    names = estimate_of(fit).names
    found: dict[Any, float] = {}
    for columns, law in fit.model.severity.groups(fit.model.dim):
        if isinstance(law, Spliced) and not any(estimate_of(fit).specification.size):
            found |= dict(zip(names[columns], np.asarray(law.threshold), strict=True))
    return "tail_from", pd.Series(found, dtype=float)


@in_float64
def at_other_thresholds(
    fit: Fit, level: float, settings: dict[str, Any]
) -> tuple[pd.DataFrame | None, list[str]]:
    """The VaR if each tail had twice as many claims, or half; and why any has none."""
    estimate = estimate_of(fit)
    data = estimate.observations("A report")
    option, fitted = _thresholds(fit)
    if fitted.empty:
        return None, []
    by_risk = dict(zip(estimate.names, data.singles.by_risk(len(estimate.names)), strict=True))
    falling = {name: -np.sort(-by_risk[name].amounts) for name in fitted.index}

    def moved(name: Any, factor: float) -> float:
        above = int(np.count_nonzero(falling[name] > fitted[name]))
        rank = int(max(factor * above, min(above, _LEAST_IN_A_TAIL)))
        is_in = rank != above and 0 < rank < len(falling[name])
        return float(falling[name][rank] if is_in else fitted[name])

    rows, problems = {}, []
    for label, factor in _OTHER_THRESHOLDS.items():
        thresholds = {name: moved(name, factor) for name in fitted.index}
        try:
            with quietly():
                own = fit if factor == 1 else _refitted(fit, option, thresholds)
                risk = own.risk(levels=level, uncertainty=False, progress=False, **settings)
        except DataError as failure:
            problems.append(
                f"There is no figure at the {label} thresholds. {failure.finding.message}"
            )
            continue
        above = sum(np.count_nonzero(falling[name] > x) for name, x in thresholds.items())
        shown = {f"{name} from": x for name, x in thresholds.items()} if len(fitted) <= 4 else {}
        var, error = rounded(
            np.array([risk.var[level], risk.var_error[level]]), risk.var_error[level]
        )
        rows[label] = shown | {"claims above": above, "VaR": var, "± VaR": error}
    return pd.DataFrame.from_dict(rows, orient="index") if rows else None, problems


def _refitted(fit: Fit, option: str, thresholds: dict[Any, float]) -> Fit:
    """The fit at other thresholds, with those of its assumptions that do not depend on them."""
    estimate = estimate_of(fit)
    given = {} if fit.large_from is None else fit.large_from.to_dict()
    options = DEFAULTS | fit.options | {option: given | thresholds}
    refit = Request.of(estimate.observations("A report").source, options).fitted(False)
    if (plan := estimate.assumed) is None:
        return Fit(refit)
    if bound := [x for x in plan.values if x.split("[")[0] not in _FREE_OF_THRESHOLDS]:
        raise DataError(f"The assumed {bound[0]} means something else at another threshold.")
    by_risk = (pd.Series(each, estimate.names) for each in (plan.growth, plan.inflation))
    return Fit(assumed(refit, plan.values, *by_risk))
