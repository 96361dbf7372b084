"""The steps of reading, from files or a DataFrame to claims and their totals.

`formats` gives a raw table for each file or sheet, and `records` finds the rows that hold claims.
`parts` joins those, `settling` turns them into claims, and `periods` sums them.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.data.tables import SUMMED, with_enough_claims
from cbjax.errors import check_count, warn
from cbjax.io import aggregates
from cbjax.io.choices import Choices, Paths, Sheets
from cbjax.io.entries import Entries
from cbjax.io.filters import filtered
from cbjax.io.formats.sources import from_memory, read_table
from cbjax.io.numbers import with_numbers
from cbjax.io.parts import joined, parts_of, row_labels, speaking_of, stacked
from cbjax.io.periods import Sums, into_periods
from cbjax.io.records import Records, records_of
from cbjax.io.settling import settled


class Reading(NamedTuple):
    """What was read.

    Attributes:
        records: the claims.
        totals: the table of periods by risks.
        beside: any columns that were set aside, with one row for each of the records' entries. The
            index gives its period, its day and, in a file with one row per claim, its risk.
        periods: for each entry, the label of its row of the totals.
        decimal: the decimal mark, if the user gave it.
        factors: what inflation has multiplied each of the entries' amounts by, if it has.
    """

    records: Records
    totals: pd.DataFrame
    beside: pd.DataFrame
    periods: np.ndarray
    decimal: str | None
    factors: np.ndarray | None = None


def read_frame(frame: pd.DataFrame, choices: Choices) -> Reading:
    """A table in memory."""
    return _read({"": from_memory(frame)}, (), choices, [])


def read_files(
    path: Paths,
    beside: Collection[str] = (),
    *,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: Sheets = None,
    skip_rows: int | None = None,
    **options: Any,
) -> Reading:
    """The options are those of `read_claims`. Columns whose names are in `beside` are set aside."""
    choices = Choices(**options)
    skip_rows = None if skip_rows is None else check_count("skip_rows", skip_rows, 0)
    notes: list[str] = []
    tables = {}
    for part in parts_of(path, sheet):
        with speaking_of(part.label, notes):
            tables[part.label] = read_table(
                part.path, sep, encoding, part.sheet, skip_rows, notes, choices.is_text
            )
    return _read(tables, beside, choices, notes)


def _read(
    tables: dict[str, pd.DataFrame], beside: Collection[str], choices: Choices, notes: list[str]
) -> Reading:
    """From raw tables, by their labels."""
    tables = filtered(tables, choices, notes)
    parts = []
    asides = {}
    for label, table in tables.items():
        named = [name for name in table.columns if name in beside]
        filled = table[named].dropna(how="all").index if named else ()
        asides[label] = table[named]
        with speaking_of(label, notes):
            parts.append(records_of(table.drop(columns=named), choices, notes, filled))
    records = settled(joined(parts, list(tables), notes), choices, notes)
    sums = _totals(records, choices, notes)
    aside = pd.DataFrame()
    if any(columns.shape[1] for columns in asides.values()):
        aside = _beside(asides, records.entries, sums.labels, choices)
    return Reading(records, sums.table, aside, sums.labels, choices.decimal)


def _beside(
    asides: dict[str, pd.DataFrame], entries: Entries, periods: np.ndarray, choices: Choices
) -> pd.DataFrame:
    used = [
        with_numbers(rows[row_labels(rows.index, label).isin(entries.row_numbers)], choices.decimal)
        for label, rows in asides.items()
    ]
    columns = used[0] if "" in asides else stacked(used, list(asides))
    risks = "" if entries.risks is None else np.array(entries.names)[entries.risks]
    keys = pd.DataFrame({"period": periods, "day": entries.days, "risk": risks})
    return columns.loc[entries.row_numbers].set_axis(pd.MultiIndex.from_frame(keys))


def _netted(claims: pd.DataFrame, entries: Entries, notes: list[str]) -> pd.DataFrame:
    # What is left of a claim that was recovered in full is rounding, not a tiny claim.
    rounding = 1e-13 * np.nanmax(np.abs(entries.amounts))
    if below := int((claims < -rounding).sum().sum()):
        notes.append(f"{below:,} cells net to less than zero, and count as no claim.")
    return claims.mask(claims <= rounding, 0.0)


def _totals(records: Records, choices: Choices, notes: list[str]) -> Sums:
    """The records summed by period and risk. This also issues all the `notes` as warnings."""
    entries = records.entries
    if records.dated:
        claims, labels = into_periods(records, choices, notes)
    else:
        if choices.date is not False:
            notes.append("There are no dates, so each row is taken as one period.")
        claims = pd.DataFrame(entries.amounts, columns=entries.names)
        labels = np.arange(len(claims))
    summed = claims.to_numpy()
    if entries.risks is not None and choices.columns is None:
        risks = aggregates.true_risks(claims.to_numpy(), entries.names, True, notes)
        claims = claims.iloc[:, risks]
    if choices.negatives == "net":
        claims = _netted(claims, entries, notes)
    notes += records.bad_rows.notes()
    for note in notes:
        warn(note)
    if choices.min_claims is not None:
        claims = with_enough_claims(claims, check_count("min_claims", choices.min_claims, 0))
    claims.attrs = {"notes": notes}
    if np.count_nonzero(entries.amounts > 0) > np.count_nonzero(summed > 0):
        claims.attrs[SUMMED] = True
    if records.bad_rows.drop:
        claims.attrs["dropped"] = records.bad_rows.dropped
    return Sums(claims, labels)
