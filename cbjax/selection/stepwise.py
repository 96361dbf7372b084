"""`select`: choose a model a step at a time, by how it would have forecast the rows given."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.checks.backtest import Backtest, judged
from cbjax.checks.forecasts import Windows, forecast
from cbjax.checks.windows import windows_of, with_history
from cbjax.data.tables import as_table
from cbjax.errors import DataError, check_count, quietly, warn
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.stages import estimate
from cbjax.fits.fit import Fit, Selection
from cbjax.fits.fitting import Request, for_risks
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.progress import progress_bar
from cbjax.selection.candidates import Candidates, Change

_REFITS = 3
_SCENARIOS = 2000
_MOST_WINDOWS = 90
_RUNNERS_UP = 2
_LEAST_CLAIMS = 10  # Before the first window, for a risk to count in the trials
# With no sign in the data that calls for it, a change must gain this many standard errors.
_CLEAR_GAIN = 5.0
# Whatever calls for it, it may not raise the score by more than this factor.
_MOST_LOSS = 1.1


class Trial(NamedTuple):
    options: dict[str, Any]
    losses: np.ndarray  # (windows, 2): the pinball loss of the total, and summed over the risks
    test: Backtest


def _quick(options: dict[str, Any]) -> dict[str, Any]:
    """Pairwise estimates forecast as well as the full likelihood's, and come far sooner."""
    plain = options.get("copula", "gaussian") in ("gaussian", "student_t")
    stated = options.keys() & {"method", "integration"}
    return options | {"method": "pairwise"} if plain and not stated else options


def _trial(table: pd.DataFrame, options: dict[str, Any], windows: Windows, key: Array) -> Trial:
    kept = with_history(table, windows, _LEAST_CLAIMS)
    request = Request.of(table[kept], _quick(for_risks(options, table.columns, kept)))
    # Every candidate meets the same random numbers, so that their differences are their own.
    found = forecast(
        request.table, request.specification, request.inputs, windows, _SCENARIOS, key, int
    )[0]
    losses = found.pinball().mean(2)
    both = np.column_stack([losses[:, 0], np.nansum(losses[:, 1:], axis=1)])
    return Trial(options, both, judged(found, table[kept], windows.length, options, ()))


def _scores(trial: Trial, first: Trial) -> np.ndarray:
    """Each window's, over the first candidate's mean: half the total's, half the risks'."""
    return (trial.losses / np.maximum(first.losses.mean(0), 1e-300)).mean(1)


def _gain(scores: np.ndarray, best: np.ndarray) -> float:
    """In standard errors. A model's luck lasts from one window to the next, which widens them."""
    gains = best - scores
    centred = gains - gains.mean()
    variance = centred @ centred + max(centred[1:] @ centred[:-1], 0.0) * 2
    # Differences under a hundredth of the score are the simulation's own.
    return float(gains.mean() / np.hypot(variance**0.5 / len(gains), 0.01 * best.mean() + 1e-300))


def _judge(change: Change, gain: float, ratio: float) -> tuple[bool, str]:
    how = (
        f"its forecasts are {abs(1 - ratio):.1%} {'better' if ratio < 1 else 'worse'} "
        f"({abs(gain):.1f} standard errors)"
    )
    if change.sign and gain > change.needed and ratio < _MOST_LOSS:
        return True, f"The data show {change.sign}, and {how}."
    if gain > _CLEAR_GAIN:
        return True, f"Clearly better: {how}."
    if change.sign:
        return False, f"The data show {change.sign}, but {how}" + (
            ", which is too little." if ratio < 1 else "."
        )
    return False, f"Nothing in the data calls for it, and {how}. The simpler model stays."


def _row(trial: Trial, score: float, kept: bool, reason: str) -> dict[str, Any]:
    test = trial.test
    return {
        "score": score,
        "outside": test.outside,
        "above": test.above,
        "passes": test.passed,
        "kept": kept,
        "reason": reason,
    }


def _fitted(table: pd.DataFrame, options: dict[str, Any]) -> Estimate:
    request = Request.of(table, options)
    return estimate(CombBernoulli, table, request.specification, request.inputs, False)


def _implied(options: dict[str, Any]) -> dict[str, Any]:
    """The options, and those that they make no sense without."""
    implied: dict[str, Any] = {}
    if (tail_from := options.get("tail_from")) is not None:
        implied["severity"] = (
            dict.fromkeys(tail_from.keys(), "spliced") if hasattr(tail_from, "keys") else "spliced"
        )
    if options.get("df") is not None:
        implied["copula"] = "student_t"
    if options.get("common_memory"):
        implied["persistence"] = True
    return implied | options


@in_float64
def select(
    claims: Any, window: int = 30, *, key: Any = 0, progress: bool | None = None, **options: Any
) -> Fit:
    """Choose the calendar terms, persistence, severity and copula from the data, and fit them.

    It starts from the paper's model. Each change is judged by its forecasts of totals over
    `window` rows, in the second half of the claims. One that cures a misfit which the data show is
    kept unless it forecasts clearly worse; any other must forecast clearly better.
    `fit.selection` has the account. `options` are those of `cb.fit`, and are kept as given.
    """
    options = _implied(options) | {"key": key}
    table = Request.of(claims, options).table
    min_claims = options.pop("min_claims", None)
    options = for_risks(options, as_table(claims).columns, table.columns)
    start = max(len(table) // 2, len(table) - _MOST_WINDOWS * check_count("window", window))
    windows = windows_of(table, window, start, _REFITS)

    with quietly(), progress_bar(progress, desc="Choosing a model", unit=" candidates") as bar:
        first = best = _trial(table, options, windows, as_key(key))
        candidates = Candidates(lambda some: _fitted(table, _quick(some)), options, first.test)
        start_label = "the paper's model" if options.keys() == {"key"} else "the model as given"
        trials = {start_label: first}
        rows = {start_label: _row(first, 1.0, True, "The starting point.")}
        for change in candidates:
            bar.set_postfix_str(change.label)
            try:
                trial = _trial(table, best.options | change.options, windows, as_key(key))
            except DataError as error:
                rows[change.label] = {
                    "kept": False,
                    "passes": False,
                    "reason": f"It could not be fitted. {error}",
                }
                continue
            scores = _scores(trial, first)
            so_far = _scores(best, first)
            kept, reason = _judge(
                change, _gain(scores, so_far), scores.mean() / max(so_far.mean(), 1e-300)
            )
            trials[change.label] = trial
            rows[change.label] = _row(trial, scores.mean(), kept, reason)
            if kept:
                best = trial
                candidates.keep(change, trial.test)
            bar.update()
        others = sorted(
            (label for label in trials if trials[label] is not best), key=lambda k: rows[k]["score"]
        )
        runners_up = {
            label: _fitted(table, _quick(trials[label].options)) for label in others[:_RUNNERS_UP]
        }

    chosen = _fitted(table, best.options)
    selection = pd.DataFrame.from_dict(rows, orient="index")
    selection.insert(
        selection.shape[1] - 1, "chosen", [trials.get(label) is best for label in rows]
    )
    notes = (
        list(best.test.findings[-1:])
        if best.test.passed and "too few" in " ".join(best.test.findings[-1:])
        else []
    )
    if not best.test.passed:
        which = (
            "The chosen model does not pass" if selection["passes"].any() else "No candidate passes"
        )
        notes.append(f"{which} a backtest within these rows. {best.test.findings[0]}")
        selection.loc[selection["chosen"], "reason"] += f" {notes[-1]}"
    for note in notes:
        warn(note)
    chosen = replace(
        chosen,
        solution=chosen.solution._replace(notes=(*chosen.solution.notes, *notes)),
        specification=replace(chosen.specification, min_claims=min_claims),
    )
    return Fit(
        chosen, Selection(selection.rename_axis("candidate"), runners_up), options.get("optimizer")
    )
