"""The year-loss table: the listed amounts of each scenario, one by one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, Finding, check_choice
from cbjax.scenarios.block import Block, Kept, Losses
from cbjax.scenarios.book import Book
from cbjax.scenarios.budget import MOST_AMOUNTS
from cbjax.scenarios.runs import Simulation


class YearLosses(NamedTuple):
    """How blocks of scenarios become rows of a table.

    Attributes:
        book: of the scenarios.
        dates: the labels of the horizon's rows, or None to show their numbers.
        weights: every scenario's probability, if they differ.
        with_small: whether lumps of small claims have rows too.
    """

    book: Book
    dates: pd.Index | None
    weights: np.ndarray | None = None
    with_small: bool = False

    def are_shown(self, losses: Losses) -> np.ndarray:
        """Which losses have a row. A claim that is listed only for its period's sake has none."""
        least = np.where(self.book.is_claim, self.book.above, 0.0)
        return (~losses.is_lump & (losses.amount > least[losses.risk])) | self.with_small

    def table(self, block: Block) -> pd.DataFrame:
        losses = block.losses.take(np.flatnonzero(self.are_shown(block.losses)))
        scenarios = block.numbers[losses.scenario]
        columns = {
            "scenario": scenarios,
            "date": losses.row if self.dates is None else self.dates.take(losses.row),
            "risk": pd.Categorical.from_codes(losses.risk, self.book.names),
            "amount": losses.amount,
        }
        if self.with_small:
            columns["large"] = ~losses.is_lump
        if self.weights is not None:
            columns["weight"] = self.weights[scenarios]
        return pd.DataFrame(columns, copy=False)


def row_labels(simulation: Simulation) -> pd.Index | None:
    """The `dates` of a simulation's table. Events have none."""
    is_continuous = (simulation.outline["unit"] == "event").all()
    return None if is_continuous else simulation.future.dates().to_flat_index()


def checked_small(simulation: Simulation, small: bool) -> bool:
    """The argument `small`."""
    check_choice("small", small, (False, True))
    if small and not simulation.outline.is_claim.all():
        message = "This fit knows only each period's totals, so it has no small claims to add."
        raise DataError(Finding("per claim", message, "Fit a cb.Ledger."))
    return small


def simulated_claims(simulation: Simulation, small: bool) -> pd.DataFrame:
    """`Fit.simulate_claims`."""
    book = simulation.outline
    if not book.is_claim.all():
        message = "This fit knows only each period's totals, so it has no claims to list."
        raise DataError(Finding("per claim", message, "Fit a cb.Ledger."))
    losses = YearLosses(book, row_labels(simulation), with_small=checked_small(simulation, small))
    claims, periods = simulation.processes.first.listed_in(len(simulation.future))
    if (rows := simulation.count * (claims + small * periods * len(book.names))) > MOST_AMOUNTS:
        raise DataError(
            f"About {rows:,.0f} claims are too many to hold at once. Use fewer scenarios, or "
            "write them to a file with cbjax simulate."
        )
    blocks = simulation.in_order(Kept(0.0, 0.0 if small else np.inf))
    table = pd.concat(map(losses.table, blocks), ignore_index=True)
    return table.astype({"amount": simulation.run.dtype})
