"""Would the model have held? Forecasts against what happened, with tests and a verdict."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.errors import Finding, listing
from cbjax.runtime.display import Section, Summarised, Summary, bulleted, noted, number
from cbjax.validation.forecasts import LEVELS, Forecasts, pinball

LOWER, UPPER, VAR = (int(np.flatnonzero(level == LEVELS)[0]) for level in (0.05, 0.95, 0.99))
# A test of the total with a p-value below this is a finding.
SIGNIFICANCE = 0.01
# Fewer windows cannot tell a 90% band from a 70% one, or a 99% point from a 95% one.
_ENOUGH_FOR_BAND = 30
_ENOUGH_FOR_VAR = 150
_NULL_DRAWS = 10_000
FEW_WINDOWS = "few windows"  # The kind of a finding


def _log_likelihood(hits: np.ndarray, trials: Any, rate: Any = None) -> np.ndarray:
    rate = hits / np.maximum(trials, 1) if rate is None else rate
    return special.xlogy(hits, rate) + special.xlogy(trials - hits, 1 - rate)


def kupiec(hits: np.ndarray, rate: float) -> float:
    """Whether there are as many hits as the rate says, by the likelihood ratio's exact law.

    Counts that tie with the observed one count half, which centres the test on its stated size.
    """
    trials = len(hits)
    counts = np.arange(len(hits) + 1)
    ratios = _log_likelihood(counts, trials) - _log_likelihood(counts, trials, rate)
    chances = np.diff(special.bdtr(counts, trials, rate), prepend=0.0)
    seen = int(hits.sum())
    return float(max(chances[ratios > ratios[seen]].sum() + chances[seen] / 2, 0.0))


def _clustering(hits: np.ndarray) -> np.ndarray:
    """The log likelihood ratio of a Markov chain to independent hits, along the last axis.

    It is negative where hits follow each other less often than by chance.
    """
    before = hits[..., :-1]
    after = hits[..., 1:]
    trials = hits.shape[-1] - 1
    repeats = (before & after).sum(-1)
    later = after.sum(-1)
    earlier = before.sum(-1)
    chain = _log_likelihood(repeats, earlier) + _log_likelihood(later - repeats, trials - earlier)
    sign = np.sign(repeats * trials - earlier * later)
    return sign * (chain - _log_likelihood(later, trials)).round(9)


@cache
def _clustering_by_chance(trials: int, count: int) -> np.ndarray:
    hits = np.tile(np.arange(trials) < count, (min(_NULL_DRAWS, 10**6 // trials + 1000), 1))
    return _clustering(np.random.default_rng(0).permuted(hits, axis=1))


def christoffersen(hits: np.ndarray) -> float:
    """Whether hits come in runs, against the same number of them in random order."""
    if len(hits) < 2:
        return 1.0
    by_chance = _clustering_by_chance(len(hits), int(hits.sum()))
    seen = _clustering(hits)
    return float(
        ((by_chance > seen).sum() + (by_chance == seen).sum() / 2 + 0.5) / (len(by_chance) + 1)
    )


def _figures(seen: np.ndarray, quantiles: np.ndarray) -> dict[str, float]:
    return {
        "outside": np.mean((seen < quantiles[:, LOWER]) | (seen > quantiles[:, UPPER])),
        "above": np.mean(seen > quantiles[:, VAR]),
        "score": pinball(seen, quantiles)[:, [LOWER, UPPER, VAR]].mean(),
    }


def tests_of(forecasts: Forecasts, column: int) -> dict[str, float]:
    """A row of `Backtest.tests`, for the total (column 0) or for a risk."""
    known = ~np.isnan(forecasts.observed[:, column])
    seen, pit, quantiles = (
        part[known, column] for part in (forecasts.observed, forecasts.pit, forecasts.quantiles)
    )
    if not known.any():
        return {"windows": 0}
    # The tests read the transforms, so that they keep their size where a total is often 0.
    missed = (pit < 0.05) | (pit > 0.95)
    return {
        "windows": len(seen),
        **_figures(seen, quantiles),
        "kupiec": kupiec(missed, 0.1),
        "kupiec_var": kupiec(pit > 0.99, 0.01),
        "christoffersen": christoffersen(missed),
    }


def failures(total: pd.Series, pit: np.ndarray) -> Iterator[str]:
    """What the tests of the total reject, in plain words."""
    count = len(pit)
    low = int((pit < 0.05).sum())
    high = int((pit > 0.95).sum())
    if total["kupiec"] < SIGNIFICANCE and low + high > 0.1 * count:
        fault = "too high" if low > 3 * high else "too low" if high > 3 * low else "too narrow"
        yield (
            f"The forecasts are {fault}: {low + high} of {count} totals fell outside the 90% band "
            f"({low} below, {high} above), against {0.1 * count:.1f} expected."
        )
    elif total["kupiec"] < SIGNIFICANCE:
        yield (
            f"The forecasts are too wide: only {low + high} of {count} totals fell outside the "
            "90% band."
        )
    if total["kupiec_var"] < SIGNIFICANCE and (pit > 0.99).mean() > 0.01:
        yield (
            f"The 99% point is too low: {(pit > 0.99).sum()} of {count} totals were above it, "
            f"against {0.01 * count:.1f} expected."
        )
    if total["christoffersen"] < SIGNIFICANCE:
        yield "The misses come in runs, so the forecasts do not follow the level of the claims."


@dataclass(frozen=True, repr=False)
class Backtest(Summarised):
    """Forecasts of each window's total, made from earlier rows alone. `cb.backtest` makes one.

    Attributes:
        window: the number of rows in each total.
        windows: one row per window, with what was `observed`; the forecast's `mean`, `median`,
            `lower` and `upper` (5% and 95%) and `var` (99%); and `pit`, the forecast probability
            of a smaller total.
        tests: one row for the total and one for each risk. It has the shares `outside` the band
            and `above` var, the mean pinball loss at those three points as `score`, and the
            p-values of Kupiec's test of each share and of Christoffersen's test for runs.
        pits: each risk's own `pit` in each window.
        passed: whether no test of the total rejects at 1%.
        verdict: the outcome, and whether the model beat historical simulation.
        findings: what the tests reject, in plain words.
        options: those of the model that was tested.
        notes: what else a reader should know, such as the fits' warnings.
        span: a window's length in words, such as "30 days".
        benchmarks: `outside`, `above` and `score` for the "model", and for historical simulation
            from all the earlier rows ("history") and from the last three years ("recent history").
        chosen: with `auto`, the model that `cb.select` chose from the rows before the first
            window, in words.
    """

    window: int
    windows: pd.DataFrame
    tests: pd.DataFrame
    pits: pd.DataFrame
    passed: bool
    verdict: str
    findings: list[str]
    options: dict[str, Any]
    notes: list[str]
    span: str = "each window"
    benchmarks: pd.DataFrame = field(default_factory=pd.DataFrame)
    chosen: str | None = None

    @property
    def outside(self) -> float:
        """The share of the totals outside the 90% band, which should be about 0.1."""
        return float(self.tests["outside"].iloc[0])

    @property
    def above(self) -> float:
        """The share of the totals above the 99% point, which should be about 0.01."""
        return float(self.tests["above"].iloc[0])

    @property
    def score(self) -> float:
        """The totals' mean pinball loss at 5%, 95% and 99%. Lower is better."""
        return float(self.tests["score"].iloc[0])

    @property
    def what_was_tested(self) -> str:
        """In a sentence: one model, or with `auto` a way of choosing one."""
        if self.chosen is None:
            return "This tests one model, which was fitted again as the history grew."
        return (
            "This tests a way of choosing a model, and not any one model. From the rows before the "
            f"first window, it chose {self.chosen}."
        )

    def summary(self) -> Summary:
        """The verdict and the tests on one screen.

        Returns:
            Text for a terminal, which shows as HTML in a notebook.
        """
        table = self.tests
        caption = "The total and each risk, with the tests' p-values"
        if len(table) > 13:
            table = pd.concat([table[:1], table[1:].nsmallest(12, "kupiec")])
            caption = "The total and the 12 worst risks, with the tests' p-values"
        sections: list[Section] = [
            (f"{self.verdict} Mean pinball loss {number(self.score)}.", None),
            (
                "The model, and historical simulation from all rows and from three years",
                self.benchmarks,
            ),
            (caption, table.round(dict.fromkeys(table.columns[-3:], 4))),
        ]
        if self.chosen is not None:
            sections.insert(1, (self.what_was_tested, None))
        if self.findings:
            sections.append(bulleted(self.findings))
        return Summary.of(f"Backtest of totals over {self.span}", sections + noted(self.notes))


def _findings(tests: pd.DataFrame, count: int) -> Iterator[str]:
    risks = tests[1:]
    poor = risks.index[risks[["kupiec", "kupiec_var"]].min(axis=1) * len(risks) < SIGNIFICANCE]
    if len(risks) > 1 and len(poor):
        yield f"On their own, the forecasts of {listing(poor, 6)} fail Kupiec's test."
    if count < _ENOUGH_FOR_BAND:
        yield Finding(
            FEW_WINDOWS,
            f"There are too few windows to tell: {count} would expose only a gross misfit.",
            "Use a shorter window, or more history.",
        )


def _against_history(scores: pd.Series) -> str:
    """The verdict's sentence on the benchmarks."""
    model, history, recent = scores
    best = min(history, recent)
    which = "all the earlier rows" if history <= recent else "the last three years"
    if model < best:
        return (
            f" Its loss is {1 - model / best:.1%} below that of historical simulation from {which}."
        )
    excess = f": its loss is {model / best - 1:.1%} higher" if best > 0 else ""
    return f" It does no better than historical simulation from {which}{excess}."


def judged(
    forecasts: Forecasts,
    table: pd.DataFrame,
    window: int,
    options: dict[str, Any],
    notes: Sequence[str],
    rivals: Mapping[str, np.ndarray],
) -> Backtest:
    """The forecasts of windows of `table`, with their tests and a verdict.

    `rivals` has historical simulation's quantiles of the total, or is empty.
    """
    labels = table.index[forecasts.firsts]
    count = len(forecasts.firsts)
    quantiles = forecasts.quantiles[:, 0]
    columns = {
        "observed": forecasts.observed[:, 0],
        "mean": forecasts.mean[:, 0],
        "lower": quantiles[:, LOWER],
        "upper": quantiles[:, UPPER],
        "var": quantiles[:, VAR],
        "pit": forecasts.pit[:, 0],
        "median": quantiles[:, LEVELS == 0.5][:, 0],
    }
    names = ["total" if "total" not in table.columns else "all risks", *table.columns]
    tests = pd.DataFrame([tests_of(forecasts, column) for column in range(len(names))], names)
    total = tests.iloc[0]
    rejected = list(failures(total, forecasts.pit[:, 0]))
    outcome = "passed" if count >= _ENOUGH_FOR_BAND else "is not rejected by"
    outcome = "failed" if rejected else outcome
    verdict = (
        f"The model {outcome} its backtest: over {count} windows, {total['outside']:.0%} of totals "
        f"fell outside the 90% band and {total['above']:.1%} above the 99% point."
    )
    forecasters = {"model": quantiles, **rivals}
    rows = {name: _figures(columns["observed"], each) for name, each in forecasters.items()}
    benchmarks = pd.DataFrame.from_dict(rows, orient="index")
    if rivals:
        verdict += _against_history(benchmarks["score"])
    notes = list(notes)
    if _ENOUGH_FOR_BAND <= count < _ENOUGH_FOR_VAR:
        notes.append(
            f"{count} windows are too few to tell whether the 99% point, or any higher, is right."
        )
    pits = pd.DataFrame(forecasts.pit[:, 1:], labels, table.columns)
    findings = [*rejected, *_findings(tests, count)]
    return Backtest(
        window,
        pd.DataFrame(columns, labels),
        tests,
        pits,
        not rejected,
        verdict,
        findings,
        options,
        notes,
        calendar_of(table.index).describe(window),
        benchmarks,
    )
