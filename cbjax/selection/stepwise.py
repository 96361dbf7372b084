"""`select`: choose a model a step at a time, by how it would have forecast the rows given."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from concurrent.futures import wait
from dataclasses import replace
from typing import Unpack

import pandas as pd

from cbjax.capital.doubts import FAILED_BACKTEST
from cbjax.claims.by_risk import is_by_risk
from cbjax.claims.source import Fittable, Source, as_source
from cbjax.errors import DataError, Finding, as_finding, quietly, warn
from cbjax.fits.fit import Fit, Selection
from cbjax.fits.request import FitOptions, Request, for_risks
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Key
from cbjax.inference.uncertainty import ParameterDraws
from cbjax.runtime.compiling import in_background, in_float64, is_small
from cbjax.runtime.progress import progress_bar, timed
from cbjax.selection.candidates import (
    NO_WEIGHT,
    Candidates,
    Change,
    empty_memories,
    spliced_where_possible,
)
from cbjax.selection.trials import Options, Trial, by_pairs, judge, request_of, trial_of
from cbjax.selection.yearly import YearlyCheck, higher_tails
from cbjax.validation.backtest import FEW_WINDOWS
from cbjax.validation.windows import (
    TOO_LITTLE_HISTORY,
    USUAL_WINDOW,
    Windows,
    usual_window,
    windows_of,
)

NOT_TESTED = "not tested"  # The kind of a finding
_REFITS = 3
_MOST_WINDOWS = 90
_RUNNERS_UP = 2
_HIGHER_TAILS = ("higher tails", "still higher tails")  # The further rungs of `TAIL_POWERS`
_WORTH_MOVING = 0.9  # They must bring the yearly figure down by this factor.


def _fitted(source: Source, options: Options) -> Estimate:
    return request_of(source, options).fitted(progress=False)


def _with_implied(source: Source, options: Options) -> Options:
    """The options, and those that they make no sense without."""
    implied: Options = {}
    if options.get("tail_prior") and type(source) is Source:  # A ledger has Pareto tails anyway.
        implied["severity"] = spliced_where_possible(source.table) or "spliced"
    if (tail_from := options.get("tail_from")) is not None:
        is_some = is_by_risk(tail_from)
        implied["severity"] = dict.fromkeys(tail_from.keys(), "spliced") if is_some else "spliced"
    if options.get("df") is not None:
        implied["copula"] = "student_t"
    if options.get("common_memory"):
        implied["persistence"] = True
    return implied | options


def _rehearse(source: Source, options: Options) -> None:
    ParameterDraws.of(_fitted(source, by_pairs(options)), progress=False)
    _fitted(source, options)


@contextlib.contextmanager
def _rehearsing(source: Source, given: Options) -> Iterator[None]:
    """Fit the likely choice on a thread meanwhile, so that its code is compiled when it is wanted.

    That pays only with a plain table of few risks, whose fit takes far less time than compiling it.
    """
    table = source.table
    is_quick = table.shape[1] <= 3 and is_small(table.to_numpy()) and given.keys() == {"key"}
    is_quick &= type(source) is Source
    likely = _with_implied(source, given | {"tail_prior": True})
    started = [in_background(_rehearse, source, likely)] if is_quick else []
    yield
    wait(started)  # Its findings and errors come again in any trial that they concern.


class _Search:
    """The candidates so far.

    Attributes:
        kept: the trials of the models that were kept, from the first to the best.
        rows: each candidate's row of `fit.selection`, by its label.
        yearly: the best model's yearly figure beside the observed years, once that is known.
    """

    def __init__(self, source: Source, given: Options, windows: Windows) -> None:
        self.source = source
        self.given = given
        self.windows = windows
        first = trial_of(source, given, windows)
        plainest = "the paper's model" if type(source) is Source else "the plain model"
        label = plainest if given.keys() == {"key"} else "the model as given"
        self.kept = [first]
        self.trials = {label: first}
        self.rows = {label: first.row(first, True, "The starting point.")}
        self.yearly: YearlyCheck | None = None

    @property
    def best(self) -> Trial:
        return self.kept[-1]

    def quick_fit(self, options: Options) -> Estimate:
        return _fitted(self.source, by_pairs(options))

    def _refuse(self, change: Change, reason: str) -> bool:
        self.rows[change.label] = {"kept": False, "passes": False, "reason": reason}
        return False

    def consider(self, change: Change) -> bool:
        """Try a change to the best model so far, and say whether it is kept."""
        if change.refusal:
            return self._refuse(change, change.refusal)
        try:
            trial = trial_of(self.source, self.best.options | change.options, self.windows)
        except DataError as error:
            return self._refuse(change, f"It could not be fitted. {error}")
        is_kept, reason = judge(change, trial, self.kept)
        self.trials[change.label] = trial
        self.rows[change.label] = trial.row(self.kept[0], is_kept, reason)
        self.kept += [trial] * is_kept
        return is_kept

    def try_candidates(self, progress: bool | None) -> None:
        candidates = Candidates(self.quick_fit, self.given, self.best.test)
        with progress_bar(progress, desc="Choosing a model", unit=" candidates") as bar:
            for change in candidates:
                bar.set_postfix_str(change.label)
                if self.consider(change):
                    candidates.keep(change, self.best.test)
                bar.update()

    def drop_empty_memories(self, fitted: Estimate) -> bool:
        """Later changes may have left a memory that was kept with no weight."""
        empty = [name for name in empty_memories(fitted) if name not in self.given]
        if not empty or self.given.get("common_memory"):
            return False
        options = dict.fromkeys(empty, False)
        label = f"without {empty[0].replace('_', ' ')}"
        trial = trial_of(self.source, self.best.options | options, self.windows)
        is_kept, reason = judge(Change(label, options, "Its weights are 0"), trial, self.kept)
        self.trials[label] = trial
        self.rows[label] = trial.row(self.kept[0], is_kept, NO_WEIGHT if is_kept else reason)
        self.kept += [trial] * is_kept
        return is_kept

    def hold_against_the_years(self, fitted: Estimate) -> None:
        """A VaR far above every observed year most often has a tail that starts too low."""
        self.yearly = YearlyCheck.of(fitted)
        for rung, label in enumerate(_HIGHER_TAILS, start=1):
            if self.yearly is None or not self.yearly.is_suspect:
                return
            if not (options := higher_tails(fitted, self.given, rung)):
                return
            change = Change(label, options, f"The model had {self.yearly.in_words}")
            try:
                higher = self.quick_fit(self.best.options | options)
                yearly = YearlyCheck.of(higher, self.yearly.process)
            except DataError as error:
                self._refuse(change, f"It could not be fitted. {error}")
                continue
            if yearly is None or yearly.var > _WORTH_MOVING * self.yearly.var:
                self._refuse(change, f"{change.motive}, and this does not bring it down.")
            elif self.consider(change):
                self.yearly = yearly

    def table(self) -> pd.DataFrame:
        """`fit.selection`."""
        table = pd.DataFrame.from_dict(self.rows, orient="index").rename_axis("candidate")
        table = table.loc[list(self.rows)]
        is_chosen = [self.trials.get(label) is self.best for label in table.index]
        table.insert(table.shape[1] - 1, "chosen", is_chosen)
        if self.yearly is not None:
            table.loc[table["chosen"], "reason"] += f" It has {self.yearly.in_words}."
        if not self.best.test.passed:
            table.loc[table["chosen"], "reason"] += f" {self.warnings()[0]}"
        return table

    def runners_up(self) -> dict[str, Estimate]:
        """The next best candidates that can be fitted to all the rows."""
        others = [label for label, trial in self.trials.items() if trial is not self.best]
        found: dict[str, Estimate] = {}
        for label in sorted(others, key=lambda label: self.rows[label]["score"]):
            if len(found) < _RUNNERS_UP:
                with contextlib.suppress(DataError):
                    found[label] = self.quick_fit(self.trials[label].options)
        return found

    def warnings(self) -> list[Finding]:
        findings = [as_finding(text) for text in self.best.test.findings]
        of_years = [] if self.yearly is None else self.yearly.warnings()
        if self.best.test.passed:
            return [finding for finding in findings if finding.kind == FEW_WINDOWS] + of_years
        some_pass = any(trial.test.passed for trial in self.trials.values())
        which = "The chosen model does not pass" if some_pass else "No candidate passes"
        message = f"{which} a backtest within these rows. {findings[0]}"
        return [Finding(FAILED_BACKTEST, message), *of_years]


def _searched(source: Source, given: Options, windows: Windows, progress: bool | None) -> _Search:
    with _rehearsing(source, given):
        search = _Search(source, given, windows)
        search.try_candidates(progress)
    fitted = search.quick_fit(search.best.options)
    if search.drop_empty_memories(fitted):
        fitted = search.quick_fit(search.best.options)
    search.hold_against_the_years(fitted)
    return search


@in_float64
@timed("Choosing a model")
def select(
    claims: Fittable,
    window: int = USUAL_WINDOW,
    *,
    key: Key = 0,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> Fit:
    """Choose the terms, drift, persistence, severity and copula from the data, and fit them.

    It starts from the paper's model, and tries one change at a time. Each is judged by its
    forecasts in the second half of the claims. A change that cures a misfit in the data is kept
    unless it forecasts clearly worse. Any other must forecast clearly better. Levels may drift,
    tails have `tail_prior`, and the yearly VaR is held against the observed years. With too
    little history to test anything, it gives the plain model and a warning.

    Args:
        claims: a `Ledger`; or a table of periods by risks, with the oldest row first.
        window: the number of rows in each total that is forecast. By default 30, or a fiftieth
            of the rows if that is fewer.
        key: a whole number or a JAX key, which seeds the forecasts.
        progress: whether to show a progress bar. By default, only in a terminal or notebook.
        **options: any options of `cb.fit`, which are then kept as given.

    Returns:
        A `Fit` of the chosen model to all the claims. Its `selection` lists each candidate, and
        why it was kept or not. Its `risk` and `price` include the estimation error by default.

    Examples:
        >>> import cbjax as cb
        >>> fit = cb.select(cb.datasets.danish_fire())
        >>> fit.options["severity"]
        'spliced'
    """
    whole = as_source(claims, options.get("limits"), options.get("floors"))
    given: Options = _with_implied(whole, dict(options)) | {"key": key}
    source = Request.of(whole, given).source
    min_claims = given.pop("min_claims", None)
    given = for_risks(given, whole.table.columns, source.table.columns)
    if window is USUAL_WINDOW:
        window = usual_window(len(source.table))
    try:
        windows = windows_of(source, window, None, _REFITS, _MOST_WINDOWS)
        with quietly():
            search = _searched(source, given, windows, progress)
            selection = Selection(search.table(), search.runners_up(), tuple(options))
        given, warnings = search.best.options, search.warnings()
    except DataError as error:
        if error.finding.kind != TOO_LITTLE_HISTORY:
            raise
        reason = f"No model could be tested, so this is the plain one. {error.finding.message}"
        row = {"passes": False, "kept": True, "chosen": True, "reason": reason}
        table = pd.DataFrame([row], pd.Index(["the plain model"], name="candidate"))
        selection = Selection(table, {}, tuple(options))
        warnings = [Finding(NOT_TESTED, reason)]

    chosen = _fitted(source, given)
    for finding in warnings:
        warn(finding)
    chosen = replace(
        chosen,
        solution=chosen.solution._replace(notes=(*chosen.solution.notes, *warnings)),
        specification=replace(chosen.specification, min_claims=min_claims),
    )
    return Fit(chosen, selection, given.get("optimizer"))
