"""The periods of the totals, and whether one without a row had no claim or was not observed.

A ledger has a row for each claim, so a period without a row had none. A panel has a row for each
period that was observed, so a period without a row is unknown. Rows of zeros alone do not make a
panel, since a ledger has them too, for claims that were closed without payment.
"""

import numpy as np
import pandas as pd

from cbjax.claims.calendar.periods import (
    CALENDAR,
    DAY,
    Period,
    are_business_days,
    distinct_days,
    spacing_of,
)
from cbjax.errors import DataError
from cbjax.read.account import Remark
from cbjax.read.entries import Entries
from cbjax.read.options import Options
from cbjax.read.proposing.names import names_claim_numbers
from cbjax.read.schema import Layout, Periods

# The share of rows that directly follow the one before: at least this in a panel,
_UNBROKEN = 0.85
# and at most this in a ledger whose dates never repeat.
_SCATTERED = 0.35


def _check_not_policies(entries: Entries, distinct: np.ndarray, spacing: Period) -> None:
    """Policy-years summed into periods would make every claim probability wrong."""
    if entries.risks is not None or len(distinct) > 0.98 * len(entries.days):
        return
    usual_nil_share = 0.5 if spacing == DAY else 0.2
    too_many_nil = entries.without_claim.sum() > max(usual_nil_share * len(entries.days), 1)
    if spacing.code == "Y" or too_many_nil:
        summing = f"freq={spacing.code!r}" if spacing.code else "absent='zero'"
        raise DataError(
            f"{len(entries.days):,} rows share {len(distinct):,} {spacing.name}, and look like "
            "records such as policy-years. If they are, give date=False to keep a row "
            f"a record. If they are claims, give {summing} to sum them by period."
        )


def _steps(entries: Entries, distinct: np.ndarray, spacing: Period) -> np.ndarray:
    """The number of periods from each of a risk's dates to its next."""
    days = distinct if entries.risks is None else entries.days
    if spacing == DAY and are_business_days(distinct):
        numbers = np.busday_count(distinct[0], days)
    else:
        numbers = spacing.number(days)
    if entries.risks is None:
        return np.diff(numbers)
    order = np.lexsort((numbers, entries.risks))
    same_risk = np.diff(entries.risks[order]) == 0
    return np.diff(numbers[order])[same_risk]


def _zeros_are_observations(steps: np.ndarray, nil_share: float, spacing: Period) -> bool:
    """Whether rows of zeros mark quiet periods of a panel, and not nil claims of a ledger."""
    if not len(steps):
        return False
    unbroken = np.mean(steps == 1)
    mostly_nil = nil_share > 0.5
    has_one_break = (steps > 1).sum() == 1 and len(steps) > 2
    if unbroken >= _UNBROKEN or has_one_break or (unbroken >= 0.5 and mostly_nil):
        return True
    if unbroken <= _SCATTERED and not mostly_nil:
        return False
    raise DataError(
        f"Some rows hold only zeros, and some {spacing.name} have no row. If the file lists "
        "claims, some of them closed at 0, give absent='zero'. If it lists the "
        f"{spacing.name} that were observed, give absent='missing'."
    )


def _is_long_panel(entries: Entries, distinct: np.ndarray, spacing: Period) -> bool:
    assert entries.risks is not None
    cells = len(distinct) * len(entries.names)
    nil_share = float(np.mean(entries.amounts == 0))
    if len(entries.days) > cells or nil_share < 0.2:
        return False
    cell = entries.days.astype(np.int64) * len(entries.names) + entries.risks
    if pd.Index(cell).has_duplicates:
        return False
    filled_share = len(entries.days) / cells
    if len(entries.names) > 1 and filled_share >= 0.9:
        return True
    steps = _steps(entries, distinct, spacing)
    if filled_share < 0.7:
        # Most dates lack some risks. In a panel, that is because risks join or leave.
        return len(steps) >= 5 and bool(np.mean(steps == 1) >= _UNBROKEN)
    return _zeros_are_observations(steps, nil_share, spacing)


def _is_wide_panel(entries: Entries, distinct: np.ndarray, spacing: Period) -> bool:
    nil_share = float(entries.without_claim.mean())
    steps = _steps(entries, distinct, spacing)
    if len(distinct) < len(entries.days):
        few_repeat = len(distinct) > 0.98 * len(entries.days)
        if nil_share > 0.05 and few_repeat and np.mean(steps == 1) > _SCATTERED:
            repeated = pd.Index(entries.days).duplicated().argmax()
            raise DataError(
                f"The file seems to have a row a period, but row {entries.row_numbers[repeated]} "
                f"repeats {entries.days[repeated]}. Remove it if it is a copy. To sum such rows, "
                "say whether periods without a row are absent='zero' or 'missing'."
            )
        return False
    gaps = np.diff(distinct).astype(int) - 1
    long_runs = not gaps.any() or (gaps[gaps > 0].mean() >= 7 and np.mean(gaps > 0) < 1 / 7)
    if long_runs or spacing != DAY:
        return True
    return nil_share > 0 and _zeros_are_observations(steps, nil_share, spacing)


def _is_panel(
    entries: Entries, layout: Layout, distinct: np.ndarray, spacing: Period, options: Options
) -> bool:
    """Whether the file has a row for each period that was observed. It asks if it cannot tell."""
    if options.absent is not None:
        return options.absent == "missing"
    if layout.keys or names_claim_numbers(layout.numbers):  # Then even a row of 0 is a claim.
        return False
    if options.freq is None:
        _check_not_policies(entries, distinct, spacing)
    return (_is_wide_panel if entries.risks is None else _is_long_panel)(entries, distinct, spacing)


def _check_not_parts_of_months(distinct: np.ndarray) -> None:
    """Half-months and thirds of months differ in length, so they make no table of periods."""
    dates = pd.DatetimeIndex(distinct)
    days_of_month = np.unique(np.where(dates.is_month_end, 31, dates.day))
    if 2 <= len(days_of_month) <= 3 <= len(dates) / len(days_of_month):
        months = np.ptp(CALENDAR["M"].units(distinct)) + 1
        if np.diff(days_of_month).min() >= 9 and len(dates) > months:
            raise DataError(
                f"The dates fall on {len(days_of_month)} days of each month, so they seem to stand "
                "for parts of months, which differ in length. Sum them with freq='M'."
            )


def _check_nested(spacing: Period, period: Period, notes: list[str]) -> None:
    """A row that straddles two periods cannot be shared between them."""
    whole_number_fit = spacing.unit == period.unit and period.length % spacing.length == 0
    if spacing.unit == "D":
        if not whole_number_fit and period.mean_days < 20 * spacing.mean_days:
            notes.append(
                f"The dates stand for {spacing.name}, so some {period.name} hold one more of them "
                "than others do."
            )
    elif not whole_number_fit or (period.offset - spacing.offset) % spacing.length:
        raise DataError(
            f"The dates stand for {spacing.name}, which straddle the {period.name} that freq asks "
            "for. Leave out freq=, or give one that ends where they do."
        )


def propose_periods(
    entries: Entries, layout: Layout, options: Options, notes: list[str]
) -> Periods:
    """The periods that the user asked for, and otherwise those that the dates keep to."""
    unit = layout.unit
    distinct = distinct_days(entries.days)
    spacing = spacing_of(distinct) if unit is None else unit.starting_at(distinct[0])
    if spacing == DAY and options.freq is None:
        _check_not_parts_of_months(distinct)
    is_panel = _is_panel(entries, layout, distinct, spacing, options)
    # A plain date may stand anywhere in its period, but a label says where that starts.
    is_loose = spacing.code is not None and (unit is None or spacing.unit == "D")
    own = CALENDAR[spacing.code or ""] if is_loose and unit is None else spacing
    asked = options.period
    if asked is not None and asked.mean_days >= spacing.mean_days:
        if spacing != DAY and not (is_loose and asked in CALENDAR.values()):
            _check_nested(spacing, asked, notes)
        return Periods(spacing, asked, is_panel, asked if asked.name == own.name else own)
    if spacing == DAY or (unit is None and (asked == DAY or (is_panel and asked is None))):
        # The rows keep the dates that they were given.
        return Periods(spacing, DAY, is_panel, own if is_panel else DAY)
    note = f"The dates stand for {spacing.name}, so those are the periods."
    notes.append(Remark(note) if asked is None else note)
    return Periods(spacing, own, is_panel, own)
