"""`cbjax demo`: from a simulated, unfinished ledger to a net capital figure and its report."""

from argparse import Namespace
from functools import partial

import numpy as np
import pandas as pd

import cbjax as cb
from cbjax.cli.output import check_outputs, show
from cbjax.errors import quietly
from cbjax.fits.request import FitOptions
from cbjax.runtime.devices import meanwhile
from cbjax.runtime.display import Summary
from cbjax.views.report import REPORT

_START = "2015-01-01"
_END = "2024-12-31"
# Claims a month, the scale and tail shape of their sizes, and the mean delay in days
_RISKS = {"Property": (20, 12.0, 0.45, 20), "Liability": (8, 25.0, 0.35, 90)}
_MODEL = FitOptions(severity="gpd", large_from=0, tail_prior=True, method="pairwise")
_SCENARIOS = 20_000


def simulated_claims() -> pd.DataFrame:
    """One row for each claim that had been reported by the end. Amounts are in thousands."""
    rng = np.random.default_rng(0)
    months = pd.date_range(_START, _END, freq="MS")
    busyness = rng.gamma(20, 1 / 20, len(months))  # The risks share their busy months.
    pieces = []
    for risk, (rate, scale, shape, delay) in _RISKS.items():
        starts = months.repeat(rng.poisson(rate * busyness))
        dates = starts + pd.to_timedelta(rng.integers(starts.days_in_month), "D")
        delays = pd.to_timedelta(rng.exponential(delay, len(dates)).round(), "D")
        amounts = scale / shape * rng.pareto(1 / shape, len(dates))
        columns = {"occurred": dates, "reported": dates + delays, "class": risk, "paid": amounts}
        pieces.append(pd.DataFrame(columns))
    claims = pd.concat(pieces).sort_values("occurred", ignore_index=True)
    return claims[claims["reported"] <= _END]


def _step(text: str) -> None:
    print(f"\n== {text}\n", flush=True)


def demo(arguments: Namespace) -> None:
    """Each step prints as soon as it is done."""
    check_outputs([], (arguments.report, REPORT))
    claims = simulated_claims()
    _step(f"1. A simulated ledger of {len(claims):,} claims, as it stood on {_END}")
    print(claims.tail(4).round({"paid": 1}).to_string(index=False))
    with quietly():  # The summaries repeat the warnings as notes.
        ledger = cb.Ledger(
            claims,
            date="occurred",
            risk="class",
            amount="paid",
            reported="reported",
            as_at=_END,
            start=_START,
            freq="M",
        )
        _step("2. The fit, which allows for the claims that are not yet in")
        fit = cb.fit(ledger, **_MODEL)
        show(fit.summary())
        backtest = meanwhile(partial(cb.backtest, ledger, 1, refits=1, progress=False, **_MODEL))

        _step("3. A treaty on each claim, with 90% limits for its expected loss")
        layer = cb.Layer(attachment=200, limit=1800, reinstatements=2)
        price = fit.price(layer, scenarios=_SCENARIOS, uncertainty=True)
        columns = ["expected_loss", "lower", "upper", "burning_cost"]
        caption = "For next year. The burning cost is what it would have paid in a mean past year."
        show(Summary.of("Layers", [(caption, price[columns])]))

        _step("4. Next year's total, net of that treaty")
        risk = fit.risk(scenarios=_SCENARIOS, net_of=[layer], uncertainty=True)
        show(risk.summary())

        _step("5. The report, with a backtest and diagnostics")
        notes = ["The claims are simulated."]
        test = backtest.result()
        cb.report(fit, arguments.report, risk=risk, notes=notes, backtest=test, unit="thousands")
    print(f"Open {arguments.report} in a browser.")
