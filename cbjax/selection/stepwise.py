"""`select`: choose a model a step at a time, by how it would have forecast the rows given."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import wait
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from cbjax.checks.backtest import FEW_WINDOWS, Backtest, judged
from cbjax.checks.forecasts import forecast
from cbjax.checks.windows import Windows, windows_of, with_history
from cbjax.data.claim_list import Source, part_of, table_of
from cbjax.errors import DataError, Finding, as_finding, quietly, warn
from cbjax.estimation.estimate import Estimate
from cbjax.fits.fit import Fit, Selection
from cbjax.fits.request import FitOptions, Request, for_risks
from cbjax.hints import Key
from cbjax.io.ledger import Fittable, as_source
from cbjax.model.copulas.event import PREFIX
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_background, in_float64, is_small
from cbjax.runtime.progress import progress_bar
from cbjax.selection.candidates import Candidates, Change

Options = dict[str, Any]
_ELLIPTICAL = ("gaussian", "student_t")
_REFITS = 3
_SCENARIOS = 2000
_MOST_WINDOWS = 90
_RUNNERS_UP = 2
_LEAST_CLAIMS = 10  # Before the first window, for a risk to count in the trials
# Without a diagnostic that supports it, a change must gain this many standard errors.
_CLEAR_GAIN = 5.0
# Whatever supports it, it may not raise the score by more than this factor.
_MOST_LOSS = 1.1


class Trial(NamedTuple):
    """A candidate's backtest."""

    options: Options
    losses: np.ndarray  # (windows, 2): the pinball loss of the total, and summed over the risks
    test: Backtest

    def scores(self, first: "Trial") -> np.ndarray:
        """Each window's loss over the `first` one's mean: half the total's, half the risks'."""
        return (self.losses / np.maximum(first.losses.mean(0), 1e-300)).mean(1)

    def row(self, first: "Trial", kept: bool, reason: str) -> dict[str, Any]:
        """Its row of `fit.selection`."""
        return {
            "score": 1.0 if self is first else self.scores(first).mean(),
            "outside": self.test.outside,
            "above": self.test.above,
            "passes": self.test.passed,
            "kept": kept,
            "reason": reason,
        }


def _by_pairs(options: Options) -> Options:
    """Pairwise estimates forecast as well as the full likelihood's, and come far sooner."""
    has_pairs = str(options.get("copula", "gaussian")).removeprefix(PREFIX) in _ELLIPTICAL
    is_stated = options.keys() & {"method", "integration"}
    return options | {"method": "pairwise"} if has_pairs and not is_stated else options


def _trial(source: Source, options: Options, windows: Windows) -> Trial:
    table = table_of(source)
    kept = with_history(source, windows, _LEAST_CLAIMS)
    own = _by_pairs(for_risks(options, table.columns, kept))
    request = Request.of(part_of(source, risks=kept), own)
    # Every candidate meets the same random numbers, so that their differences are their own.
    key = as_key(options["key"])
    found, _ = forecast(
        request.source, request.specification, request.inputs, windows, _SCENARIOS, key
    )
    of_total, of_risks = np.hsplit(found.pinball().mean(2), [1])
    losses = np.column_stack([of_total, np.nansum(of_risks, axis=1)])
    return Trial(options, losses, judged(found, request.table, windows.length, options, (), {}))


def _standard_errors_gained(scores: np.ndarray, best: np.ndarray) -> float:
    """The mean gain over its error, which allows for correlation between neighbouring windows."""
    gains = best - scores
    centred = gains - gains.mean()
    variance = centred @ centred + 2 * max(centred[1:] @ centred[:-1], 0.0)
    # Differences under a hundredth of the score are the simulation's own.
    error = np.hypot(variance**0.5 / len(gains), 0.01 * best.mean() + 1e-300)
    return float(gains.mean() / error)


def _judge(change: Change, scores: np.ndarray, best: np.ndarray) -> tuple[bool, str]:
    """Whether to keep a change with these scores, against the `best` so far; and why."""
    gain = _standard_errors_gained(scores, best)
    ratio = scores.mean() / max(best.mean(), 1e-300)
    how = (
        f"its forecasts are {abs(1 - ratio):.1%} {'better' if ratio < 1 else 'worse'} "
        f"({abs(gain):.1f} standard errors)"
    )
    if change.sign and gain > change.needed and ratio < _MOST_LOSS:
        return True, f"The data show {change.sign}, and {how}."
    if gain > _CLEAR_GAIN:
        return True, f"Clearly better: {how}."
    if change.sign:
        ending = ", which is too little." if ratio < 1 else "."
        return False, f"The data show {change.sign}, but {how}{ending}"
    return False, f"Nothing in the data calls for it, and {how}. The simpler model stays."


def _fitted(source: Source, options: Options) -> Estimate:
    return Request.of(source, options).fitted(progress=False)


def _with_implied(options: Options) -> Options:
    """The options, and those that they make no sense without."""
    implied: Options = {}
    if (tail_from := options.get("tail_from")) is not None:
        by_risk = hasattr(tail_from, "keys")
        implied["severity"] = dict.fromkeys(tail_from.keys(), "spliced") if by_risk else "spliced"
    if options.get("df") is not None:
        implied["copula"] = "student_t"
    if options.get("common_memory"):
        implied["persistence"] = True
    return implied | options


@contextlib.contextmanager
def _rehearsing(source: Source, options: Options) -> Iterator[None]:
    """Fit these options on a thread meanwhile, so that their code is compiled when it is wanted.

    That pays only with a few risks, whose fit takes far less time than compiling it.
    """
    table = table_of(source)
    is_quick = table.shape[1] <= 3 and is_small(table.to_numpy()) and "optimizer" not in options
    started = [in_background(_fitted, source, options)] if is_quick else []
    yield
    wait(started)  # Its findings and errors come again in any trial that they concern.


class _Search(NamedTuple):
    table: pd.DataFrame  # One row for each candidate
    trials: dict[str, Trial]
    best: Trial


def _search(source: Source, options: Options, windows: Windows, progress: bool | None) -> _Search:
    first = best = _trial(source, options, windows)
    candidates = Candidates(lambda some: _fitted(source, _by_pairs(some)), options, first.test)
    plainest = "the paper's model" if isinstance(source, pd.DataFrame) else "the plain model"
    start_label = plainest if options.keys() == {"key"} else "the model as given"
    trials = {start_label: first}
    rows = {start_label: first.row(first, True, "The starting point.")}
    with (
        _rehearsing(source, options | candidates.likely_margins()),
        progress_bar(progress, desc="Choosing a model", unit=" candidates") as bar,
    ):
        for change in candidates:
            bar.set_postfix_str(change.label)
            try:
                trial = _trial(source, best.options | change.options, windows)
            except DataError as error:
                reason = f"It could not be fitted. {error}"
                rows[change.label] = {"kept": False, "passes": False, "reason": reason}
                continue
            kept, reason = _judge(change, trial.scores(first), best.scores(first))
            trials[change.label] = trial
            rows[change.label] = trial.row(first, kept, reason)
            if kept:
                best = trial
                candidates.keep(change, trial.test)
            bar.update()
    account = pd.DataFrame.from_dict(rows, orient="index").rename_axis("candidate")
    account.insert(account.shape[1] - 1, "chosen", [trials.get(label) is best for label in rows])
    return _Search(account, trials, best)


def _runners_up(source: Source, search: _Search) -> dict[str, Estimate]:
    """The next best candidates that can be fitted to all the rows."""
    scores = search.table["score"][~search.table["chosen"]].dropna()
    found: dict[str, Estimate] = {}
    for label in scores.sort_values(kind="stable").index:
        if len(found) < _RUNNERS_UP:
            with contextlib.suppress(DataError):
                found[label] = _fitted(source, _by_pairs(search.trials[label].options))
    return found


def _warnings(search: _Search) -> list[Finding]:
    findings = [as_finding(text) for text in search.best.test.findings]
    if search.best.test.passed:
        return [finding for finding in findings if finding.kind == FEW_WINDOWS]
    some_pass = search.table["passes"].any()
    which = "The chosen model does not pass" if some_pass else "No candidate passes"
    return [Finding("failed backtest", f"{which} a backtest within these rows. {findings[0]}")]


@in_float64
def select(
    claims: Fittable,
    window: int = 30,
    *,
    key: Key = 0,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> Fit:
    """Choose the calendar terms, persistence, severity and copula from the data, and fit them.

    It starts from the paper's model, and tries one change at a time. Each is judged by its
    forecasts in the second half of the claims. A change that cures a misfit in the data is kept
    unless it forecasts clearly worse. Any other must forecast clearly better.

    Args:
        claims: a `Ledger`; or a table of periods by risks, with the oldest row first.
        window: the number of rows in each total that is forecast.
        key: a whole number or a JAX key, which seeds the forecasts.
        progress: whether to show a progress bar. By default, only in a terminal or notebook.
        **options: any options of `cb.fit`, which are then kept as given.

    Returns:
        A `Fit` of the chosen model to all the claims. Its `selection` lists each candidate, and
        why it was kept or not.

    Examples:
        >>> import cbjax as cb
        >>> fit = cb.select(cb.datasets.danish_fire())
        >>> fit.options["severity"]
        'spliced'
    """
    given: Options = _with_implied(dict(options)) | {"key": key}
    whole = as_source(claims, given.get("limits"), given.get("floors"))
    source = Request.of(whole, given).source
    table = table_of(source)
    min_claims = given.pop("min_claims", None)
    given = for_risks(given, table_of(whole).columns, table.columns)
    windows = windows_of(source, window, None, _REFITS, _MOST_WINDOWS)
    with quietly():
        search = _search(source, given, windows, progress)
        runners_up = _runners_up(source, search)

    chosen = _fitted(source, search.best.options)
    warnings = _warnings(search)
    for finding in warnings:
        warn(finding)
    if not search.best.test.passed:
        search.table.loc[search.table["chosen"], "reason"] += f" {warnings[0]}"
    chosen = replace(
        chosen,
        solution=chosen.solution._replace(notes=(*chosen.solution.notes, *warnings)),
        specification=replace(chosen.specification, min_claims=min_claims),
    )
    return Fit(chosen, Selection(search.table, runners_up), given.get("optimizer"))
