"""`assume` and `explain`: a model that is stated, and why two models' figures differ."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from cbjax.assuming.stated import Correlations, Line, stated
from cbjax.capital import change
from cbjax.errors import check_count, check_kind
from cbjax.fits.fit import Fit
from cbjax.fits.result import estimate_of
from cbjax.hints import Amounts, CellValues, Key, Rows
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.progress import timed
from cbjax.scenarios.future import Future, Horizon, future_of
from cbjax.scenarios.parameter_sets import ParameterSets
from cbjax.scenarios.runs import Run, Simulation


@in_float64
def assume(
    lines: Mapping[Any, Line],
    correlation: Correlations | None = None,
    freq: Literal["D", "W", "M", "Q", "Y"] = "D",
) -> Fit:
    """State a model without any claims. It prices, simulates and saves as a fit to a ledger does.

    Args:
        lines: each risk's `Line`, by its name.
        correlation: that of a Gaussian copula, which joins the lines' largest claims in each period
            of `freq`. It is one number, a mapping such as {("Fire", "Motor"): 0.3}, or a matrix.
            By default the lines are independent. Between days it gives a far lower correlation
            between years, which the result's `assumptions` show. To state one between yearly
            totals, use `Scenarios.join`.
        freq: the length of a period: a day, week, month, quarter or year.

    Returns:
        A `Fit`, whose first period follows the end of this calendar year. What needs claims, such
        as intervals, is refused.

    Examples:
        >>> import cbjax as cb
        >>> cyber = cb.Line(count=10, variance=15, severity=cb.LogNormal(0, 1))
        >>> round(float(cb.assume({"Cyber": cyber}).predict(365).mean.sum().sum()), 2)
        16.49
    """
    return Fit(stated(lines, correlation, freq))


@in_float64
@timed("Explaining")
def explain(
    last_year: Fit,
    this_year: Fit,
    level: float = 0.995,
    scenarios: int = 100_000,
    key: Key = 0,
    *,
    horizon: Rows | None = None,
    exposure: CellValues | None = None,
    deductible: Amounts | None = None,
    limit: Amounts | None = None,
    uncertainty: bool | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Split the move in the gross VaR from one fit to another among its causes.

    The steps add up to the difference between the two fits' own VaRs under this key, and depend on
    no order. The fits may differ in their risks, thresholds and options.

    Args:
        last_year: the fit to start from.
        this_year: the one to end at.
        level: that of the VaR.
        scenarios: how many totals to simulate for each of the four to eight models that it draws.
        key: a whole number or a JAX key, which all those share.
        horizon: as for `Fit.risk`. By default, each fit's own next year.
        exposure: as for `Fit.risk`. A Series by year gives each fit that of its own next year.
            If only one fit had an exposure, it goes to that one.
        deductible: as for `Fit.risk`.
        limit: as for `Fit.risk`.
        uncertainty: whether the VaRs include the estimation error, as for `Fit.risk`.
        progress: whether to show a progress bar. By default, only in a terminal or notebook.

    Returns:
        The `change` and its `mc_error`, by risk and cause. Each risk has its "frequency", which is
        the number of its claims of any size, and its "severity". Under "all risks" follow the
        "dependence", what `Fit.assume` added as "assumptions", and the "estimation error".
        `attrs["start"]` and `attrs["end"]` are the two VaRs.

    Examples:
        >>> import cbjax as cb
        >>> steps = cb.explain(fit, fit.assume(inflation=0.1), scenarios=20_000)
        >>> steps["change"].idxmax()
        ('all risks', 'assumptions')
    """
    run = Run(check_count("scenarios", scenarios), as_key(key), progress=progress)
    fits = {"last_year": last_year, "this_year": this_year}
    for name, fit in fits.items():
        check_kind(name, fit, Fit, "the result of cb.fit, cb.select, cb.assume or cb.load")
    with_exposure = [fit for fit in fits.values() if "exposure" in estimate_of(fit).encoder.given]

    def totals(future: Future, draws: ParameterDraws | None) -> np.ndarray:
        own = run._replace(sets=partial(ParameterSets.of, draws=draws))
        return Simulation.of(future, own, deductible, limit).totals()

    def side(fit: Fit) -> change.Side:
        own = exposure if fit in with_exposure or not with_exposure else None
        rows = partial(future_of, horizon=Horizon(horizon, own))
        return change.Side(estimate_of(fit), fit._parameter_draws(uncertainty), rows, totals)

    return change.explain(side(last_year), side(this_year), level, run.scenarios)
