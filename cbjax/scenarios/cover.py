"""What the policies pay: deductibles and limits, on each amount and on the total."""

from typing import NamedTuple

import numpy as np

from cbjax.claims.by_risk import amounts_by_risk, checked_amount
from cbjax.hints import Amounts
from cbjax.numerics.pytree import Array
from cbjax.scenarios.block import Block
from cbjax.scenarios.book import Book


class Cover(NamedTuple):
    """min(max(amount - deductible, 0), limit) is paid on each amount, and then on the total.

    An amount is a claim for a ledger, and otherwise a risk's part of a period or of an event. It is
    first brought to the prices of the horizon.
    """

    deductible: Array  # (d,)
    limit: Array  # (d,)
    # The same for an amount that is known only by period. A total of small claims is paid in full
    # or not at all.
    cell_deductible: Array
    cell_limit: Array
    total_deductible: Array
    total_limit: Array
    prices: Array  # (d,): 1 plus any assumed inflation

    def payments(self, claims: Array) -> Array:
        """What is paid on the amounts (d, rows) that are not listed claim by claim."""
        claims = claims * self.prices[:, None]
        return (claims - self.cell_deductible[:, None]).clip(0, self.cell_limit[:, None])

    def payments_of(self, risks: Array, claims: Array) -> Array:
        """What is paid on a vector of claims, each of the risk beside it."""
        return (claims * self.prices[risks] - self.deductible[risks]).clip(0, self.limit[risks])

    def on_total(self, total: Array) -> np.ndarray:
        """What is paid on a total over the horizon."""
        return (total - self.total_deductible).clip(0, self.total_limit)  # type: ignore[return-value]

    @property
    def is_gross(self) -> bool:
        """Whether each risk pays its claims as they are."""
        has_terms = self.deductible.any() or np.isfinite(self.limit).any()
        return not has_terms and bool((self.prices == 1).all())

    @property
    def pays_the_least(self) -> np.ndarray:
        """Which risks pay their smallest amounts in full. The others pay nothing on them."""
        return np.asarray((self.deductible == 0) & (self.limit > 0))

    @property
    def least_cut(self) -> np.ndarray:
        """For each risk, the amount up to which all are paid alike: in full, or not at all."""
        first = np.where(self.deductible > 0, self.deductible, self.limit)
        return np.where(self.limit > 0, first, np.inf)

    def on_block(self, block: Block) -> Block:
        """What is paid on scenarios in which every amount that the terms would cut is listed."""
        if self.is_gross:
            return block
        losses = block.losses
        in_full = self.pays_the_least * np.asarray(self.prices)
        paid = self.payments_of(losses.risk, losses.amount)
        paid = np.where(losses.is_lump, losses.amount * in_full[losses.risk], paid)
        return block._replace(rest=block.rest * in_full, losses=losses._replace(amount=paid))

    def on_book(self, book: Book) -> Book:
        """The book of what is paid."""
        is_bounded = np.isfinite(self.limit) | np.isfinite(self.total_limit)
        return book.with_columns(
            small_up_to=book["small_up_to"] * self.pays_the_least,
            tail_index=np.where(is_bounded, np.inf, book["tail_index"]),
            fitted_tail_index=np.where(is_bounded, np.inf, book["fitted_tail_index"]),
            is_limited=book["is_limited"] | np.isfinite(self.limit),
        )


def checked_cover(
    book: Book,
    deductible: Amounts | None = None,
    limit: Amounts | None = None,
    total_deductible: float | None = None,
    total_limit: float | None = None,
    inflation: np.ndarray | float = 0.0,
) -> Cover:
    """The cover that the arguments of `Fit.risk` ask for. The book is in the horizon's prices."""

    def on_total(option: str, value: float | None, default: float) -> np.ndarray:
        return np.asarray(default if value is None else checked_amount(option, value))

    what = "The deductible or limit"
    deductibles = np.array(amounts_by_risk("deductible", deductible, book.names, 0.0))
    limits = np.array(amounts_by_risk("limit", limit, book.names, np.inf))
    has_small = book["small_up_to"] > 0
    paid = book.among_small_claims(what, deductibles, limits, book["small_up_to"] * (limits > 0))
    cover = Cover(
        deductible=deductibles,
        limit=limits,
        cell_deductible=np.where(has_small, 0.0, deductibles),
        cell_limit=np.where(has_small, np.where(paid, np.inf, 0.0), limits),
        total_deductible=on_total("total_deductible", total_deductible, 0.0),
        total_limit=on_total("total_limit", total_limit, np.inf),
        prices=np.ones(len(limits)) + inflation,
    )
    book.check_listed(what, book.needing(cover.least_cut))
    return cover
