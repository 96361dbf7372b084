"""`backtest`: forecast each window from the rows before it, and judge the forecasts."""

from typing import Any

from cbjax.checks.backtest import Backtest, judged
from cbjax.checks.forecasts import forecast
from cbjax.checks.windows import windows_of, with_history
from cbjax.data.observations import Inputs, rows_of
from cbjax.data.tables import LEAST_CLAIMS, as_table
from cbjax.errors import check_choice, check_count, listing, quietly, warn
from cbjax.fits.fitting import Request, for_risks
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.progress import progress_bar
from cbjax.selection.stepwise import select


@in_float64
def backtest(
    claims: Any,
    window: int = 30,
    *,
    auto: bool = False,
    start: Any = None,
    refits: int = 3,
    scenarios: int = 4000,
    key: Any = 0,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Forecast the total of each `window` rows from earlier rows alone, and test the forecasts.

    The model is fitted `refits` times, and follows the history in between. A window's covariates,
    exposure, limits and missing cells count as known.

    Args:
        auto: let `cb.select` choose the model, from the rows before the first window.
        start: the first window's date, row number or share of the rows. By default, halfway.
        options: those of `cb.fit`.
    """
    check_choice("auto", auto, (False, True))
    table = as_table(claims)
    scenarios = check_count("scenarios", scenarios, 1000)
    windows = windows_of(table, window, start, refits)
    notes = []
    # Later rows must not decide which risks are in.
    least = max(check_count("min_claims", options.pop("min_claims", None) or 0, 0), LEAST_CLAIMS)
    kept = with_history(table, windows, least)
    if len(kept) < table.shape[1]:
        gone = table.columns.difference(kept, sort=False)
        notes.append(
            f"Left out {listing(gone)}: fewer than {least} claims before the first window."
        )
        warn(notes[-1])
    options = for_risks(options, table.columns, kept)
    table = table[kept]
    inputs = Request.of(table, options).inputs
    with quietly():  # The fits' doubts become the result's notes.
        if auto:
            before = slice(windows.groups[0][0])
            earlier = options | rows_of(inputs, table, before).given()
            chosen = select(table.iloc[before], window, key=key, progress=progress, **earlier)
            options = chosen.options | inputs.given()
        request = Request.of(table, {"key": key} | options)
        with progress_bar(
            progress, desc="Backtest", total=sum(map(len, windows.groups)), unit=" windows"
        ) as bar:
            found, doubts = forecast(
                table, request.specification, inputs, windows, scenarios, as_key(key), bar.update
            )
    shown = {name: value for name, value in options.items() if name not in Inputs._fields}
    return judged(found, table, windows.length, shown, notes + doubts[:3])
