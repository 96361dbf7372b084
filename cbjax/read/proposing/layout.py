"""The proposal of a table's layout, from what the user said and what the table shows."""

import numpy as np
import pandas as pd

from cbjax.claims.calendar.periods import DAY
from cbjax.errors import DataError, listing
from cbjax.read.cells.dates import dates_in
from cbjax.read.cells.numbers import decimal_mark
from cbjax.read.cells.text import find, fold, matches, sample
from cbjax.read.formats.headers import RawTable, has_dates_across, with_names
from cbjax.read.options import Options
from cbjax.read.proposing import names
from cbjax.read.proposing.date_columns import date_columns
from cbjax.read.proposing.date_styles import date_style
from cbjax.read.proposing.roles import assign_roles
from cbjax.read.proposing.signs import holds_signs
from cbjax.read.schema import Layout

_BARE_NAMES = ("claim", "ref", "reference", "id")


def upright(table: pd.DataFrame, options: Options, notes: list[str]) -> pd.DataFrame:
    """A table with its dates across the top, turned so that they run down a column."""
    if options.date is False or options.amount or not has_dates_across(list(table.columns)):
        return table
    if date_columns(table.iloc[:, :1], None, []):
        return table
    rows = table.dropna(how="all")
    turned = rows.iloc[:, 1:].T.reset_index()
    turned.index = pd.RangeIndex(2, len(turned) + 2)
    notes.append("The dates run across the top, so the table is turned: its columns count as rows.")
    return with_names(
        turned, [options.date if isinstance(options.date, str) else "date", *rows.iloc[:, 0]]
    )


def _numbers_claims(column: pd.Series) -> bool:
    """Whether a column tells claims apart. "Claim number" may also be the number of claims."""
    if not names.names_claim_numbers(column.name) and fold(column.name) not in _BARE_NAMES:
        return False
    numbers = pd.to_numeric(sample(column), errors="coerce")
    recur = len(numbers) >= 20 and (numbers.value_counts() > 0.1 * len(numbers)).any()
    return not (numbers.lt(1000).all() and (recur or numbers.min() == 0))


def _body(table: pd.DataFrame, days: np.ndarray | None) -> np.ndarray:
    """The rows to judge the columns by: those that look like claims, and not totals or notes."""
    if days is not None and not np.isnat(days).all():
        return ~np.isnat(days)
    first = table.iloc[:, 0]
    is_remark = (table.notna().sum(axis=1) < min(table.shape[1], 2)).to_numpy()
    body = ~is_remark & ~matches(first, names.SUMMARY) & ~first.isin([first.name]).to_numpy()
    return body if body.any() else ~body


def propose_layout(raw: RawTable, options: Options, notes: list[str]) -> Layout:
    """The layout that the names and values suggest. It asks where they allow two."""
    table = raw.cells
    named = {"claim": options.claim, "valued": options.valued, "reported": options.reported}
    keys = {key: find(table, name, key) for key, name in named.items() if name is not None}
    dates = date_columns(table.drop(columns=keys.values()), options.date, notes)
    if dates and "date" not in dates and (options.date_format or options.timezone):
        raise DataError("date_format and timezone apply to one column of dates. Leave them out.")
    # Without the claims' own dates, report dates are refused below.
    read = ("date", "valued", "reported") if dates else ("valued",)
    dated = [name for key, name in (dates | keys).items() if key in read]
    styles = {name: date_style(table[name], options, notes) for name in dated}
    days, unit = dates_in(table, dates, styles, options.timezone, []) if dates else (None, None)

    body = _body(table, days)
    rest = table.drop(columns=[*dates.values(), *keys.values()])
    roles = assign_roles(rest[body], None if days is None else days[body], options, notes)
    needs_dates = roles.risk or options.start or options.end or options.reported
    if days is None and (needs_dates or options.period not in (None, DAY)):
        cause = "date=False" if options.date is False else f"none are in {listing(table.columns)}"
        raise DataError(
            f"Summing claims into periods needs dates, but {cause}. Name their column with date=, "
            "or give a column a risk with columns=."
        )
    others = [str(name) for name in rest if name not in (roles.risk, *roles.amounts)]
    return Layout(
        dates=dates,
        risk=roles.risk,
        amounts=roles.amounts,
        are_added=roles.are_added,
        keys=keys,
        numbers=keys.get("claim") or next((x for x in others if _numbers_claims(rest[x])), None),
        signs=next((name for name in others if holds_signs(rest[name][body])), None),
        others=others,
        styles=styles,
        unit=unit,
        decimal=options.decimal or decimal_mark(rest[roles.amounts][body], raw.dialect.get("sep")),
        dialect=raw.dialect,
    )
