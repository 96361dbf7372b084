"""What was assumed beside what was fitted, and whether the claims allow it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cbjax.errors import DataError, Finding, quietly
from cbjax.fitting.estimate import Estimate
from cbjax.inference.uncertainty import rough_errors
from cbjax.model.parameters import spans
from cbjax.numerics.random import as_key
from cbjax.runtime.display import number
from cbjax.scenarios.future import Horizon, default_horizon, future_of
from cbjax.scenarios.runs import Run, Simulation

REJECTED = "rejected assumption"  # The kind of a finding
_LEVEL = 0.95
_CELLS = 5e7  # For the yearly correlations


def fitted_limits(estimate: Estimate) -> pd.DataFrame:
    """The `lower` and `upper` limits of each fitted parameter, or NaN without the claims."""
    base = estimate.as_fitted
    if base.data is None:
        return pd.DataFrame(np.nan, base.params.index, ["lower", "upper"])
    with quietly():
        errors = rough_errors(base)
        limits = errors.conf_int(_LEVEL)[["lower", "upper"]]
    return limits.where(errors.std_errors > 0, axis=0)  # A value that was held is not tested.


def assumptions_of(estimate: Estimate) -> pd.DataFrame:
    """A row for each assumption, with its `fitted` and `assumed` values and the former's limits."""
    values = pd.Series(dtype=float)
    limits = {}
    rows = {}
    if (record := estimate.assumed) is not None:
        values, limits = pd.Series(record.values, dtype=float), record.limits
    if estimate.is_stated:
        values = estimate.params
    for label, value in values.items():
        fitted = np.nan if estimate.is_stated else estimate.as_fitted.params[label]
        rows[label] = (fitted, value, *limits.get(label, (np.nan, np.nan)))
    for option, neutral in (("growth", 1.0), ("inflation", 0.0)):
        for name, value in zip(estimate.names, getattr(estimate, option), strict=True):
            if value != neutral:
                rows[f"{option}[{name}]"] = (neutral, value, np.nan, np.nan)
    index = pd.Index(list(rows), name="assumption")
    table = pd.DataFrame(list(rows.values()), index, ["fitted", "assumed", "lower", "upper"], float)
    is_outside = (table["assumed"] < table["lower"]) | (table["assumed"] > table["upper"])
    return table.assign(rejected=is_outside.astype("boolean").where(table["lower"].notna()))


def rejections(estimate: Estimate) -> Iterator[Finding]:
    """A finding for each assumption that lies outside the limits of its estimate."""
    table = assumptions_of(estimate)
    for label, row in table[table["rejected"].fillna(False)].iterrows():
        yield Finding(
            REJECTED,
            f"The data reject the assumption that {label} is {row['assumed']:g}. It was fitted as "
            f"{number(row['fitted'])}, with 95% limits of {number(row['lower'])} and "
            f"{number(row['upper'])}.",
            "Keep it only if next year will differ from the past.",
        )


def assumed_pairs(estimate: Estimate, labels: pd.Index) -> pd.DataFrame:
    """For each of these labels that is a correlation, the positions of its two risks."""
    owners = estimate.model.parts.owners
    pairs = np.transpose(owners[np.array(np.triu_indices(len(owners), 1))])
    for block, span in spans(estimate.model):
        if block.group == "rho":
            table = pd.DataFrame(pairs, estimate.params.index[span])
            return table[table.index.isin(labels)]
    return pd.DataFrame(columns=[0, 1])


def yearly_correlations(estimate: Estimate, pairs: pd.DataFrame) -> pd.Series:
    """The rank correlation between the next year's totals of each pair of risks, by simulation."""
    pairs = pairs[pairs[0] != pairs[1]]
    if estimate.encoder.unit == "event":  # Its unit of time is not known.
        return pd.Series(dtype=float)
    try:
        with quietly():
            known = estimate.data is not None
            horizon = default_horizon(estimate, None)[0] if known else Horizon(None)
            future = future_of(estimate, horizon)
    except DataError:  # A loaded fit may need covariates.
        return pd.Series(dtype=float)
    count = int(np.clip(_CELLS / (len(future) * estimate.model.dim), 4096, 20_000))
    totals = Simulation.of(future, Run(count, as_key(0), progress=False)).totals()
    corr = pd.DataFrame(totals).rank().corr().to_numpy()
    return pd.Series(corr[pairs[0], pairs[1]].round(2), pairs.index)
