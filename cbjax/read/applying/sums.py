"""Rows and columns that sum others. A label may point to them, but arithmetic decides."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.account import Account, in_words, money
from cbjax.read.cells.text import fold, matches
from cbjax.read.entries import Entries
from cbjax.read.proposing.names import PERHAPS_SUMMARY, SUMMARY
from cbjax.read.schema import Layout

_ROUNDING = 1e-3  # Of a sum that a label announces. Any other must be exact.
_EXACT = 1e-7
_LEAST_TERMS = 5  # Without a label, it takes sums of so many rows in all to rule out chance.
_WRITE_OFF = r"(?is).*total[- ]?(?:loss|theft|disab).*"


def _agree(stated: np.ndarray, sums: np.ndarray | float, slack: float) -> np.ndarray:
    return np.abs(stated - sums) <= slack * np.abs(stated)


def _terms_above(
    details: np.ndarray, places: np.ndarray, stated: np.ndarray, groups: np.ndarray, slack: float
) -> np.ndarray:
    """For each of the `places`, how many rows just above it add up to what it states, or 0.

    Those rows start after an earlier place, or where the group of the row above starts.
    """
    sums = np.append(0.0, np.cumsum(details))
    counts = np.append(0, np.cumsum(details != 0))
    changes = np.append(True, groups[1:] != groups[:-1])
    group_starts = np.maximum.accumulate(np.where(changes, np.arange(len(groups)), 0))
    breaks = np.append(0, places + 1)
    by_sum = breaks[np.argsort(sums[breaks], kind="stable")]
    nearest = np.searchsorted(sums[by_sum], sums[places] - stated).clip(1, len(breaks) - 1)
    starts = [breaks[:-1], by_sum[nearest - 1], by_sum[nearest], group_starts[(places - 1).clip(0)]]
    fits = _agree(stated, sums[places] - sums[starts], slack)
    return (fits * (counts[places] - counts[starts])).max(0).clip(0)


class _Rows:
    """The arithmetic of a table's rows. `is_detail` marks those that a sum may be made of."""

    def __init__(self, entries: Entries, is_detail: np.ndarray, groups: np.ndarray) -> None:
        self.amounts = np.where(np.isfinite(entries.amounts), entries.amounts, np.nan)
        self.days = entries.days.view(np.int64)
        self.is_dated = ~np.isnat(entries.days)
        self.is_detail = is_detail
        self.groups = groups

    def split(self, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the marked rows state, and the details, in the columns that the marked rows fill."""
        amounts = self.amounts[:, ~np.isnan(self.amounts[marked]).all(0)]
        details = np.where((self.is_detail & ~marked)[:, None], amounts, np.nan)
        return np.nansum(amounts[marked], axis=1), details

    def terms(self, marked: np.ndarray, slack: float) -> np.ndarray:
        """For each marked row, the number of rows above or below whose sum it is, or 0."""
        stated, details = self.split(marked)
        flat = np.nansum(details, axis=1)
        above = _terms_above(flat, np.flatnonzero(marked), stated, self.groups, slack)
        upturned = flat[::-1], np.flatnonzero(marked[::-1]), stated[::-1], self.groups[::-1]
        below = _terms_above(*upturned, slack)[::-1]
        return np.maximum(above, below)

    def labelled_sums(self, marked: np.ndarray) -> np.ndarray:
        """The marked rows that sum or average others, provided that most of them do."""
        stated, details = self.split(marked)
        table = pd.DataFrame(details).dropna(how="all")
        rows = table.sum(axis=1)
        by_day = rows.groupby(self.days[rows.index]).agg(["sum", "mean"]).reindex(self.days[marked])
        of_its_day = pd.Series(stated).groupby(self.days[marked]).transform("sum").to_numpy()
        proven = (self.terms(marked, _ROUNDING) > 0) | _agree(stated.sum(), rows.sum(), _EXACT)
        proven |= _agree(of_its_day, by_day["sum"].to_numpy(), _ROUNDING)
        needed = 0.5
        rows = rows[rows != 0]
        is_varied = 2 * len(np.union1d(rows, stated)) > len(rows) + 1
        if is_varied or not self.is_dated[marked].any():
            proven |= _agree(of_its_day, by_day["mean"].to_numpy(), _ROUNDING)
            proven |= _agree(stated, table.mean().sum(), _ROUNDING)
            proven |= _agree(stated, table.median().sum(), _ROUNDING)
        else:  # Round amounts agree by chance, so nearly all must, and be as large as sums are.
            needed = 0.95 if stated.sum() > 1.3 * rows.mean() * np.count_nonzero(stated) else 1.0
        found = np.zeros(len(marked), bool)
        if proven[stated != 0].sum() > needed * np.count_nonzero(stated):
            found[marked] = proven | (stated == 0)
        return found

    def plain_sums(self, marked: np.ndarray, slack: float, share: float) -> np.ndarray:
        """The unlabelled rows, if this share of them are sums, and of enough rows in all."""
        if not 0 < marked.sum() <= len(marked) / 2:
            return marked & False
        terms = self.terms(marked, slack)
        return marked & (terms[terms > 1].sum() >= _LEAST_TERMS) & ((terms > 0).mean() >= share)


def _proofs(rows: _Rows, labels: pd.DataFrame, layout: Layout) -> Iterator[tuple[np.ndarray, str]]:
    """Each set of rows that is shown to sum others, with the words for it."""
    has_own_day = (rows.days != np.roll(rows.days, 1)) & (rows.days != np.roll(rows.days, -1))
    has_own_day &= rows.is_dated
    for name, column in labels.items():
        marked = matches(column, PERHAPS_SUMMARY)
        marked[marked] = ~matches(column[marked], _WRITE_OFF)
        # "Total" may stand beside "All risks", so the plainest labels are also tried on their own.
        for some in filter(np.any, (marked, marked & ~rows.is_detail)):
            yield rows.labelled_sums(some), f"totals or averages, labelled in {name!r}"
        is_blank = column.isna().to_numpy()
        # A last instalment may be the sum of the others, but it has a date and a number.
        if name in (layout.risk, layout.numbers) or not (is_blank & has_own_day).any():
            yield rows.plain_sums(is_blank, _EXACT, 1), f"sums of other rows, with no {name!r}"
    if not rows.is_dated.all():
        found = ~rows.is_dated
        found[found] = rows.terms(~rows.is_dated, _ROUNDING) > 1
        yield found, "sums of other rows, with no date"
    if layout.numbers not in labels:  # Otherwise such a row is a claim, or its number is blank.
        yield _grand_total(rows), "the sum of the other rows"


def _grand_total(rows: _Rows) -> np.ndarray:
    """The first or the last row, if it is the exact sum of all the others."""
    amounts = np.nansum(rows.amounts, axis=1) * rows.is_detail
    is_total = _agree(amounts, amounts.sum() - amounts, _EXACT) & (amounts != 0)
    is_total[1:-1] = False
    return is_total & (np.count_nonzero(np.nan_to_num(rows.amounts[rows.is_detail])) > _LEAST_TERMS)


def _closing_sums(rows: _Rows, groups: np.ndarray) -> np.ndarray:
    """The last rows of the runs of these groups, if most are the sums of the rows just above."""
    ends = np.append(groups[1:] != groups[:-1], True)
    ends[ends] = np.diff(np.flatnonzero(ends), prepend=-1) > 2
    return rows.plain_sums(ends, _ROUNDING, 0.75)


def leave_out_sum_rows(account: Account, columns: list[str], layout: Layout) -> None:
    """Leave out the rows that sum others, and ask about those that only seem to.

    The cells of the `columns` may mark such a row.
    """
    entries, labels = account.entries, account.rows(columns)
    named = pd.DataFrame({name: matches(labels[name], SUMMARY) for name in labels}, labels.index)
    is_named = named.any(axis=1).to_numpy()
    claims = pd.factorize(account.column(layout.numbers) if layout.numbers else entries.days)[0]
    rows = _Rows(entries, ~is_named & ~np.isnat(entries.days), claims)
    runs = [claims, entries.days.astype("M8[M]").view(np.int64)]
    runs += [pd.factorize(account.column(layout.risk))[0]] if layout.risk else []
    kept = np.ones(len(labels), bool)
    for found, reason in _proofs(rows, labels, layout):
        account.leave_out(found[kept], reason)
        kept &= ~found
        rows.is_detail &= kept
    if not rows.is_detail.any():
        return
    others = money(np.nansum(rows.amounts[rows.is_detail]))
    undated = is_named & ~rows.is_dated
    account.leave_out(
        undated[kept], f"no date, and called a total, though the rest sum to {others}"
    )
    if layout.numbers in labels:  # A row with a claim number of its own is a claim.
        is_own = ~pd.Index(claims).duplicated(keep=False) & (claims >= 0)
        is_named = is_named & (~is_own | named[layout.numbers].to_numpy())
    closing = np.any([_grand_total(rows), *(_closing_sums(rows, each) for each in runs)], axis=0)
    doubts = {
        "are labelled as totals, but do not sum the rows that are read": is_named,
        "look like subtotals, since each is the sum of the rows beside it": closing & ~is_named,
    }
    for doubt, marked in doubts.items():
        if (marked := marked & kept & ~undated).any():
            account.notes.append(
                f"Kept {in_words(entries.where(marked))}. They {doubt}. Remove any that repeat "
                "other rows, or choose with where= or columns=."
            )


def _sums_others(values: np.ndarray, place: int, is_named: bool, is_detail: np.ndarray) -> bool:
    """Whether a column is the sum of the details. A name lets it be their mean, or a subtotal."""
    column = values[:, place]
    details = values * (is_detail & (np.arange(len(is_detail)) != place))
    sums = details.sum(1, keepdims=True)
    if is_named:
        left, right = details[:, :place][:, ::-1], details[:, place + 1 :]
        mean = sums / max(is_detail.sum() - is_detail[place], 1)
        sums = np.hstack([sums, mean, left.cumsum(1)[:, 1:], right.cumsum(1)[:, 1:]])
    # A telling name earns more slack, and may be wrong in more rows.
    share, needed = (0.05, 0.8) if is_named else (0.005, 0.99)
    slack = _ROUNDING * np.abs(column) + share * np.median(np.abs(column[column != 0]))
    counted = (sums != 0) | (column != 0)[:, None]
    fits = counted & (np.abs(sums - column[:, None]) <= slack[:, None])
    return bool((fits.sum(0) > needed * counted.sum(0)).any())


def leave_out_sum_columns(account: Account) -> None:
    """Leave out the columns that sum others, and ask about those that are only called so."""
    entries = account.entries
    names = pd.Series(entries.names)
    values = np.nan_to_num(entries.amounts[:: max(len(entries.days) // 5_000, 1)])
    is_named = matches(names, PERHAPS_SUMMARY)
    is_plain = matches(names, SUMMARY)
    kept = np.ones(len(names), bool)
    half = np.abs(values.sum(0) / (values.sum() or 1.0) - 0.5) < 0.01  # As the sum of the others is
    for place in np.flatnonzero(values.any(0) & (is_named | half & (len(names) > 2)))[::-1]:
        is_detail = kept & ~is_plain
        if is_detail.sum() > is_detail[place]:
            kept[place] = not _sums_others(values, place, is_named[place], is_detail)
    if not kept.all():
        rest = entries.of_risks(np.flatnonzero(kept).tolist())
        account.notes.append(
            f"Left out {listing(names[~kept])}, with an amount of "
            f"{money(entries.total - rest.total)}: the sum or average of other columns."
        )
        account.change("Left out: columns that sum others", rest)
    if kept.sum() > 1 and len(doubted := names[kept & is_plain]):
        doubt = f"{listing(doubted)} is not the sum of other columns"
        if any(re.fullmatch("(grand )?total|sum", fold(name)) for name in doubted):
            raise DataError(f"{doubt}. Name the risks with columns=.")
        account.notes.append(f"{doubt}, so it counts as a risk. Name the risks with columns=.")
