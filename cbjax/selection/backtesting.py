"""`backtest`: forecast each window from the rows before it, and judge the forecasts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

from cbjax.claims.inputs import Inputs, rows_of
from cbjax.claims.source import Fittable, as_source
from cbjax.errors import check_choice, check_count, listing, quietly, warn
from cbjax.fits.request import FitOptions, Request, for_risks
from cbjax.fits.result import estimate_of
from cbjax.fits.summary import in_words
from cbjax.hints import FirstWindow, Key
from cbjax.margins.base import LEAST_CLAIMS
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.progress import progress_bar, timed
from cbjax.selection.stepwise import NOT_TESTED, select
from cbjax.validation.backtest import Backtest, judged
from cbjax.validation.benchmarks import historical_simulation
from cbjax.validation.forecasts import forecast
from cbjax.validation.windows import windows_of, with_history

_MOST_NOTES_OF_FITS = 3


@in_float64
@timed("Backtest")
def backtest(
    claims: Fittable,
    window: int = 30,
    *,
    auto: bool = False,
    uncertainty: bool | None = None,
    start: FirstWindow | None = None,
    refits: int = 3,
    scenarios: int = 4000,
    key: Key = 0,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> Backtest:
    """Forecast the total of each window of rows from earlier rows alone, and test the forecasts.

    A window's covariates, exposure, limits and missing cells count as known. Of a ledger with
    report dates, a forecast uses only the claims that had been reported by its date.

    Args:
        claims: a `Ledger`; or a table of periods by risks, with the oldest row first.
        window: the number of rows in each total.
        auto: lets `cb.select` choose the model, from the rows before the first window.
        uncertainty: whether forecasts include the estimation error. By default, only with `auto`.
        start: the first window's date, row number or share of the rows. By default, halfway.
        refits: how many times the model is fitted. In between, it follows the history.
        scenarios: how many totals are simulated for each window.
        key: a whole number or a JAX key.
        progress: whether to show a progress bar. By default, only in a terminal or notebook.
        **options: those of `cb.fit`, which say what model to test.

    Returns:
        A `Backtest`, with each window's forecast, the tests, historical simulation's results on
        the same windows, and a verdict.

    Examples:
        >>> import cbjax as cb
        >>> test = cb.backtest(cb.datasets.danish_fire(), window=30)
        >>> len(test.windows)
        67
    """
    check_choice("auto", auto, (False, True))
    check_choice("uncertainty", uncertainty, (None, False, True))
    uncertainty = auto if uncertainty is None else uncertainty
    source = as_source(claims, options.get("limits"), options.get("floors"))
    table = source.table
    scenarios = check_count("scenarios", scenarios, 1000)
    windows = windows_of(source, window, start, refits)
    given: dict[str, Any] = dict(options)
    notes = []
    if not windows.complete.all():
        notes.append(
            "Each forecast uses only the claims reported by its date. No window is scored that has "
            f"one of the {(~windows.complete).sum():,} periods whose claims are not all in."
        )
    # Later rows must not decide which risks are in.
    least = max(check_count("min_claims", given.pop("min_claims", None) or 0, 0), LEAST_CLAIMS)
    kept = with_history(source, windows, least)
    if len(kept) < table.shape[1]:
        gone = listing(table.columns.difference(kept, sort=False))
        notes.append(f"Left out {gone}: fewer than {least} claims before the first window.")
        warn(notes[-1])
    given = for_risks(given, table.columns, kept)
    source = source.part(risks=kept)
    table = source.table
    inputs = Request.of(source, given).inputs
    description = None
    with quietly():  # The fits' warnings become the result's notes.
        if auto:
            before = slice(windows.first_row)
            earlier = given | rows_of(inputs, table.index, list(kept), before).given()
            chosen = select(
                source.known_before(windows.first_row),
                window,
                key=key,
                progress=progress,
                **earlier,
            )
            given = chosen.options | inputs.given()
            description = in_words(estimate_of(chosen))
            notes += [
                f"In the rows before the first window: {note} A later start= gives it more."
                for note in estimate_of(chosen).solution.notes
                if note.kind == NOT_TESTED
            ]
        specification = Request.of(source, {"key": key} | given).specification
        with progress_bar(progress, desc="Backtest", total=windows.total, unit=" windows") as bar:
            found, of_fits = forecast(
                source,
                specification,
                inputs,
                windows,
                scenarios,
                as_key(key),
                bar.update,
                uncertainty,
                is_a_candidate=auto,
            )
    shown = {name: value for name, value in given.items() if name not in Inputs._fields}
    notes += of_fits[:_MOST_NOTES_OF_FITS]
    rivals = historical_simulation(source, inputs, windows, found.firsts)
    return replace(judged(found, table, windows.length, shown, notes, rivals), chosen=description)
