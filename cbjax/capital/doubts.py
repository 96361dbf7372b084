"""The kinds of reason to doubt a capital figure, and those that need no observed claims."""

from collections.abc import Iterator

import numpy as np

from cbjax.assuming.table import rejections
from cbjax.capital.storms import STORMS
from cbjax.errors import Finding, listing
from cbjax.fitting.estimate import Estimate
from cbjax.margins.estimation.shapes import PRIOR_CONFLICT
from cbjax.scenarios.book import Book
from cbjax.time.falls import PART_OF_THE_TIME

OUT_OF_LINE = "out of line"
NEAR_THE_WORST = "near the worst"
FAR_ABOVE_THE_WORST = "far above the worst"
RESTS_ON_THE_PRIOR = "rests on the prior"
FAILED_BACKTEST = "failed backtest"
INFINITE_MOMENT = "infinite moment"


def warnings_of_the_fit(estimate: Estimate) -> list[Finding]:
    """The fit's notes that a reader of its figures should know of."""
    kinds = (PRIOR_CONFLICT, FAILED_BACKTEST, PART_OF_THE_TIME, FAR_ABOVE_THE_WORST, STORMS)
    return [
        *(note for note in estimate.solution.notes if note.kind in kinds),
        *rejections(estimate),
    ]


def moment_warnings(book: Book, net_index: np.ndarray) -> Iterator[Finding]:
    """Where the net total lacks a mean or a variance. `net_index` is each risk's tail index."""
    fitted_index = book["fitted_tail_index"]
    if (no_mean := net_index <= 1).any():
        may_take_prior = book["may_take_prior"][no_mean].all()
        other = "use tail_prior=True" if may_take_prior else "change the severity"
        some = "" if (fitted_index[no_mean] <= 1).all() else " under some plausible parameters"
        yield Finding(
            INFINITE_MOMENT,
            f"The severity of {listing(book.names[no_mean])} has no finite mean{some}, so the mean "
            "and shortfall are infinite, and the capital and diversification are undefined. VaR "
            "still holds.",
            f"Set a limit with limit=, or {other}.",
        )
    elif (no_variance := (net_index <= 2) & (fitted_index <= 2)).any():
        yield Finding(
            INFINITE_MOMENT,
            f"The severity of {listing(book.names[no_variance])} has infinite variance, so the "
            "mean and shortfall converge slowly, tend to be low, and have unreliable Monte Carlo "
            "errors. That does not affect the VaR, or a layer with a limit.",
            "Set a limit with limit=.",
        )
