"""Rows that hold no claim, such as totals and footnotes, and rows that cannot be read."""

import re
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.io.aggregates import DERIVED, TOTAL
from cbjax.io.entries import Entries
from cbjax.io.formats.headers import fold, tidy

_FOOT_ROWS = 10
_LEAST_SUMMED = 5


def _is_summary(cell: str) -> bool:
    return bool(TOTAL.fullmatch(cell) or DERIVED.fullmatch(cell)) or fold(cell) in (
        "all",
        "overall",
    )


def without_clutter(
    table: pd.DataFrame,
    date: str | None,
    days: np.ndarray | None,
    notes: list[str],
    filled_elsewhere: Collection[Hashable] = (),
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Only rows without a readable date are in doubt, so a dated claim is never dropped.

    Rows that are `filled_elsewhere`, in columns that were set aside, are not blank.
    """
    blank = np.zeros(len(table), bool)
    doubted = np.arange(len(table)) if days is None else np.flatnonzero(np.isnat(days))
    blank[doubted] = table.iloc[doubted].isna().all(axis=1)
    doubted = doubted[~blank[doubted]]
    worded = any(dtype.kind not in "iuf" for dtype in table.dtypes)
    keep = ~blank | (table.index.isin(filled_elsewhere) & (days is None))
    header = [fold(name) for name in table.columns]
    named = []
    # Past a few thousand doubtful rows the dates are simply unreadable, which is reported next.
    checked = doubted[-5000:] if worded else doubted[:0]
    for position, row in zip(checked, table.iloc[checked].to_numpy(), strict=True):
        cells = [tidy(cell) for cell in row]
        filled = [cell for cell in cells if cell]
        labelled_total = any(map(_is_summary, filled[:1] if date is None else filled))
        when = "" if date is None else cells[list(table.columns).index(date)]
        has_bad_date = when[:1].isdigit() and not _is_summary(when)
        at_foot = position >= len(table) - _FOOT_ROWS
        footnote = at_foot and len(filled) == 1 < len(cells) and re.search(r"[^\W\d]{4}", filled[0])
        is_ruling = len(filled) == 1 and re.fullmatch(r"([`=_*~-])\1{2,}", filled[0])
        if not filled or (is_ruling and date is not None) or list(map(fold, cells)) == header:
            keep[position] = False
        elif footnote or (
            labelled_total
            and not has_bad_date
            and (at_foot or date is not None or DERIVED.fullmatch(filled[0]))
        ):
            keep[position] = False
            named.append(str(table.index[position]))
    if named:
        notes.append(
            "Left out the totals, averages or notes in row "
            f"{', '.join(named[:8])}{' and more' * (len(named) > 8)}."
        )
    if not keep.any():
        raise DataError("There are no rows of claims. Check the export.")
    return (table, days) if keep.all() else (table[keep], None if days is None else days[keep])


def without_merged_repeats(
    entries: Entries, merged: np.ndarray, labels: pd.Series | None
) -> tuple[np.ndarray, np.ndarray]:
    """The amounts with each merged cell counted once, and which rows then hold anything.

    `merged` marks the amounts that continue the cell above, and `labels` names the rows' risks.
    """
    continues = merged.any(1)
    same = entries.days.view(np.int64) == np.roll(entries.days.view(np.int64), 1)
    if labels is not None:
        folded = labels.astype(object).map(fold).to_numpy()
        same &= (folded == np.roll(folded, 1)) | (folded == "")
    if (continues & ~same).any():
        raise DataError(
            f"Row {entries.row_numbers[np.argmax(continues & ~same)]} shares a merged amount with "
            "the row above, but has another date or risk. Unmerge the cells, and give each row "
            "its own amount."
        )
    blank = np.isnan(entries.amounts)
    adds_nothing = continues & (merged | blank).all(1)
    return np.where(merged, 0.0, entries.amounts), ~adds_nothing


def without_sum_row(entries: Entries, dated: bool, notes: list[str]) -> np.ndarray:
    """Which rows to keep, if the last is an unlabelled sum of those above it.

    A row with a date may be a claim, so it must be the exact sum of too many for chance.
    """
    keep = np.ones(len(entries.amounts), bool)
    if len(keep) <= 3:
        return keep
    last = entries.amounts[-1]
    filled = ~np.isnan(last)
    above = np.nan_to_num(entries.amounts[:-1, filled], posinf=np.inf)
    tolerance = 1e-3
    if dated and not np.isnat(entries.days[-1]):
        if np.count_nonzero(above) < _LEAST_SUMMED:
            return keep
        tolerance = 1e-6
    if np.nansum(last) and np.allclose(last[filled], above.sum(0), rtol=tolerance):
        keep[-1] = False
        notes.append(f"Left out row {entries.row_numbers[-1]}: it is the sum of the rows above.")
    return keep


@dataclass
class BadRows:
    """Refuses rows that cannot be read or, if it may `drop` them, keeps account of them."""

    table: pd.DataFrame
    drop: bool
    dropped: list[dict[Hashable, object]] = field(default_factory=list)
    amount: float = 0.0  # The sum of the dropped amounts that could be read
    unreadable: int = 0  # The number of those that could not

    def without(
        self,
        entries: Entries,
        bad: np.ndarray,
        reason: str,
        message: Callable[[Hashable], str],
        suggest_drop: bool = True,
    ) -> Entries:
        """`message` says what is wrong with a row, given its number."""
        if not bad.any():
            return entries
        if not self.drop or bad.all():
            count = f"{bad.sum():,} such rows" if bad.sum() > 1 else "it"
            remedy = (
                f" To leave {count} out, give bad_rows='drop' (--bad-rows)."
                if suggest_drop and not bad.all()
                else ""
            )
            raise DataError(message(entries.row_numbers[bad.argmax()]) + remedy)
        for number, cells in self.table.loc[entries.row_numbers[bad]].to_dict("index").items():
            plain = {
                k: v if isinstance(v, int | float) and np.isfinite(v) else tidy(v)
                for k, v in cells.items()
            }
            self.dropped.append(
                plain
                | {"row": number if isinstance(number, int) else str(number), "reason": reason}
            )
        self.amount += float(np.sum(entries.amounts[bad], where=np.isfinite(entries.amounts[bad])))
        self.unreadable += int(np.isinf(entries.amounts[bad]).sum())
        return entries.where(~bad)

    def notes(self) -> list[str]:
        if not self.dropped:
            return []
        counts = pd.Series([row["reason"] for row in self.dropped]).value_counts()
        reasons = ", ".join(f"{count:,} with {reason}" for reason, count in counts.items())
        total = f"amounts add up to {self.amount:,.10g}"
        if self.unreadable:
            total = f"total is unknown, since {self.unreadable:,} amounts cannot be read"
            total += f" (the others add up to {self.amount:,.10g})" if self.amount else ""
        return [
            f"Dropped {len(self.dropped):,} bad rows ({reasons}), whose {total}. They are in "
            "attrs['dropped']."
        ]
