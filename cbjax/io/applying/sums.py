"""Rows and columns that sum others. A label may point to them, but arithmetic decides."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io.account import Account, in_words, money
from cbjax.io.cells.text import fold, matches
from cbjax.io.entries import Entries
from cbjax.io.proposing.names import PERHAPS_SUMMARY, SUMMARY

_ROUNDING = 1e-3  # Of a sum that a label announces. Any other must be exact.
_EXACT = 1e-7
# Without a label, it takes so many sums in a pattern, or so many terms in one, to rule out chance.
_LEAST_SUMS = 3
_LEAST_TERMS = 5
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
        table = pd.DataFrame(details)
        on_its_day = table.groupby(self.days).agg(["sum", "mean"]).reindex(self.days[marked])
        stated_that_day = pd.Series(stated).groupby(self.days[marked]).transform("sum").to_numpy()
        proofs = [self.terms(marked, _ROUNDING) > 0]
        proofs += [_agree(stated, each.sum(), _ROUNDING) for each in (table.mean(), table.median())]
        for kind in ("sum", "mean") if details.size else ():
            sums = on_its_day.xs(kind, axis=1, level=1).sum(axis=1).to_numpy()
            proofs.append(_agree(stated_that_day, sums, _ROUNDING))
        proven = np.any(proofs, axis=0) | _agree(stated.sum(), np.nansum(details), _EXACT)
        found = np.zeros(len(marked), bool)
        if 2 * proven[stated != 0].sum() > np.count_nonzero(stated):
            found[marked] = proven | (stated == 0)
        return found

    def are_plain_sums(self, marked: np.ndarray, least: int, share: float) -> bool:
        """Whether that share of some unlabelled rows are exact sums, and `least` of several."""
        if not least <= marked.sum() <= len(marked) / 2:
            return False
        terms = self.terms(marked, _EXACT)
        return bool((terms > 1).sum() >= least and (terms > 0).mean() >= share)


def _proofs(
    rows: _Rows, labels: pd.DataFrame, is_undated: np.ndarray
) -> Iterator[tuple[np.ndarray, str]]:
    """Each set of rows that is shown to sum others, with the words for it."""
    for name, column in labels.items():
        marked = matches(column, PERHAPS_SUMMARY)
        if marked.any():
            marked[marked] = ~matches(column[marked], _WRITE_OFF)
        # "Total" may stand beside "All risks", so the plainest labels are also tried on their own.
        for some in (marked, marked & ~rows.is_detail) if marked.any() else ():
            if some.any():
                yield rows.labelled_sums(some), f"totals or averages, labelled in {name!r}"
        if rows.are_plain_sums(is_blank := column.isna().to_numpy(), _LEAST_SUMS, 1.0):
            yield is_blank, f"sums of the rows beside them, with no {name!r}"
    if is_undated.any():
        found = is_undated.copy()
        found[is_undated] = rows.terms(is_undated, _ROUNDING) > 1
        yield found, "sums of the rows beside them, with no date"
    is_last = np.arange(len(labels)) == len(labels) - 1
    stated, details = rows.split(is_last)
    if np.count_nonzero(np.nan_to_num(details)) >= _LEAST_TERMS and stated.any():
        yield is_last & _agree(stated, np.nansum(details), _EXACT), "the sum of the rows above"


def _closing_sums(rows: _Rows) -> np.ndarray:
    """The last rows of the groups, if most are the sums of their groups' other rows."""
    ends = np.append(rows.groups[1:] != rows.groups[:-1], True)
    ends[ends] = np.diff(np.flatnonzero(ends), prepend=-1) > 2
    return ends & rows.are_plain_sums(ends, 2, 0.75)


def leave_out_sum_rows(account: Account, columns: list[str], numbers: str | None) -> None:
    """Leave out the rows that sum others, and ask about those that only seem to.

    The cells of the `columns` may mark such a row. `numbers` is any column of claim numbers.
    """
    entries, labels = account.entries, account.rows(columns)
    is_undated = np.isnat(entries.days)
    is_named = np.zeros(len(labels), bool)
    for name in labels:
        is_named |= matches(labels[name], SUMMARY)
    groups = pd.factorize(account.column(numbers) if numbers else entries.days)[0]
    rows = _Rows(entries, ~is_named & ~is_undated, groups)
    kept = np.ones(len(labels), bool)
    for found, reason in _proofs(rows, labels, is_undated):
        account.leave_out(found[kept], reason)
        kept &= ~found
        rows.is_detail &= kept
    reason = "no date, and labelled as a total, though the other rows add up to "
    reason += money(np.nansum(rows.amounts[rows.is_detail]))
    if rows.is_detail.any():
        account.leave_out((is_named & is_undated)[kept], reason)
        kept &= ~(is_named & is_undated)
    closing = _closing_sums(rows) & kept
    doubts = {
        "are labelled as totals, but do not sum others": is_named & kept & rows.is_detail.any(),
        "look like subtotals, since each is the sum of the rows just above": closing,
    }
    for doubt, marked in doubts.items():
        if marked.any():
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
