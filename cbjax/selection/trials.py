"""A candidate's backtest, and whether it earns its place."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cbjax.claims.source import Source
from cbjax.fits.request import Request, for_risks
from cbjax.laws.copulas.event import PREFIX
from cbjax.numerics.random import as_key
from cbjax.selection.candidates import Change, Hurdle
from cbjax.specification.checking import tail_prior_obstacle
from cbjax.validation.backtest import Backtest, judged
from cbjax.validation.forecasts import forecast
from cbjax.validation.windows import Windows, with_history

Options = dict[str, Any]
_ELLIPTICAL = ("gaussian", "student_t")
_SCENARIOS = 2000
_LEAST_CLAIMS = 10  # Before the first window, for a risk to count in the trials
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
        """The trial's row of `fit.selection`."""
        return {
            "score": 1.0 if self is first else self.scores(first).mean(),
            "outside": self.test.outside,
            "above": self.test.above,
            "passes": self.test.passed,
            "kept": kept,
            "reason": reason,
        }


def by_pairs(options: Options) -> Options:
    """Pairwise estimates forecast as well as the full likelihood's, and come far sooner."""
    has_pairs = str(options.get("copula", "gaussian")).removeprefix(PREFIX) in _ELLIPTICAL
    is_stated = options.keys() & {"method", "integration"}
    return options | {"method": "pairwise"} if has_pairs and not is_stated else options


def request_of(source: Source, options: Options) -> Request:
    """The request, with the tail prior wherever it applies, unless the options say otherwise."""
    request = Request.of(source, options)
    specification = request.specification
    obstacle = tail_prior_obstacle(specification.severity, specification.large_from)
    if obstacle or "tail_prior" in options:
        return request
    return Request.of(source, options | {"tail_prior": True})


def trial_of(source: Source, options: Options, windows: Windows) -> Trial:
    """Forecast the windows under these options."""
    table = source.table
    kept = with_history(source, windows, _LEAST_CLAIMS)
    own = by_pairs(for_risks(options, table.columns, kept))
    request = request_of(source.part(risks=kept), own)
    # Every candidate meets the same random numbers, so that their differences are their own.
    key = as_key(options["key"])
    found, _ = forecast(
        request.source,
        request.specification,
        request.inputs,
        windows,
        _SCENARIOS,
        key,
        is_a_candidate=True,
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


def judge(change: Change, trial: Trial, kept: Sequence[Trial]) -> tuple[bool, str]:
    """Whether to keep a change, and why. `kept` has the simpler models, from the first on."""
    scores = trial.scores(kept[0])
    best = kept[-1].scores(kept[0])
    gain = _standard_errors_gained(scores, best)
    ratio = scores.mean() / max(best.mean(), 1e-300)
    how = (
        f"its forecasts are {abs(1 - ratio):.1%} {'better' if ratio < 1 else 'worse'} "
        f"({abs(gain):.1f} standard errors)"
    )
    passing = [simpler.scores(kept[0]).mean() for simpler in kept if simpler.test.passed]
    if not trial.test.passed and scores.mean() > min(passing, default=np.inf):
        return False, "It scores worse than a simpler model that passes its backtest, and fails."
    if gain > (change.needed if change.motive else Hurdle.UNCALLED_FOR) and ratio < _MOST_LOSS:
        return True, f"{change.motive}, and {how}." if change.motive else f"Clearly better: {how}."
    if change.motive:
        ending = ", which is too little." if ratio < 1 else "."
        return False, f"{change.motive}, but {how}{ending}"
    return False, f"Nothing in the data calls for it, and {how}. The simpler model stays."
