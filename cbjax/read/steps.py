"""The steps of reading, from files or a DataFrame to claims and their totals.

`formats` gives a raw table for each file or sheet, `proposing` a schema for it, and `applying`
turns the two into claims, with an account of every row and amount.
"""

import hashlib
import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.origin import ORIGIN, Origin, plain_lines
from cbjax.claims.tables import SUMMED, with_enough_claims
from cbjax.errors import warn
from cbjax.read.account import IN_THE_FILE, Account, Line, Remark, money, speaking_of
from cbjax.read.applying.filters import wanted_rows
from cbjax.read.applying.parts import joined, stacked
from cbjax.read.applying.periods import Span, into_periods
from cbjax.read.applying.rows import read_rows
from cbjax.read.applying.settling import settle
from cbjax.read.cells.numbers import read_amounts, with_numbers
from cbjax.read.cells.text import fold
from cbjax.read.doubts.overlaps import check_no_triangle, overlap_notes
from cbjax.read.doubts.units import check_one_unit
from cbjax.read.entries import Entries
from cbjax.read.formats.headers import RawTable
from cbjax.read.formats.sources import from_memory, parts_of, read_table
from cbjax.read.options import FileOptions, Options, Paths
from cbjax.read.proposing.layout import propose_layout, upright
from cbjax.read.proposing.periods import propose_periods
from cbjax.read.schema import Layout, Periods, Schema


class Reading(NamedTuple):
    """What was read.

    Attributes:
        schema: What was assumed.
        account: The claims, and how they came from the cells.
        periods: How their dates map to the totals, if they have dates.
        span: The days that they cover.
        totals: The table of periods by risks.
        beside: The columns that were set aside, by row number, as numbers where they hold those.
        factors: What inflation has multiplied each of the entries' amounts by, if it has.
    """

    schema: Schema
    account: Account
    periods: Periods | None
    span: Span
    totals: pd.DataFrame
    beside: pd.DataFrame
    factors: np.ndarray | None = None

    @property
    def entries(self) -> Entries:
        return self.account.entries

    @property
    def rows(self) -> np.ndarray:
        """Each entry's position among the rows of the totals."""
        if self.periods is None:
            return np.arange(len(self.totals))
        return np.searchsorted(self.totals.index, self.entries.days, side="right") - 1


def read_frame(frame: pd.DataFrame, options: Options) -> Reading:
    """A table in memory."""
    reading = _read("cb.Ledger(frame", {"": RawTable(from_memory(frame))}, (), options, [])
    return _with_origin(reading, [])


def read_files(path: Paths, options: FileOptions, beside: Collection[str] = ()) -> Reading:
    """Files and their sheets. Columns whose names are in `beside` are set aside."""
    notes: list[str] = []
    tables = {}
    for part in parts_of(path, options.sheet):
        with speaking_of(part.label, notes):
            tables[part.label] = read_table(part.path, options, part.sheet, notes)
    named = list(map(os.fspath, path)) if isinstance(path, list | tuple) else os.fspath(path)  # type: ignore[arg-type]
    reading = _read(f"cb.read_ledger({named!r}", tables, beside, options, notes)
    return _with_origin(reading, [part.path for part in parts_of(path, options.sheet)])


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_origin(reading: Reading, paths: list[Path]) -> Reading:
    """Note in the totals what they were read from. A folder stands for its files."""
    files = [file for path in paths for file in sorted([path, *path.rglob("*")]) if file.is_file()]
    are_apart = len({file.name for file in files}) == len(set(files))
    digests = {
        file.name if are_apart else str(file): _sha256(file) for file in dict.fromkeys(files)
    }
    lines = plain_lines(reading.account.lines)
    reading.totals.attrs[ORIGIN] = Origin(digests, reading.schema.call, lines)._asdict()
    return reading


def _labelled(rows: pd.Index, label: str) -> pd.Index:
    """Row numbers that say which file or sheet they count in, where there are several."""
    return rows.astype(str) + f" of {label}" if label else rows


def _unwanted(cells: pd.DataFrame, layout: Layout) -> list[Line]:
    """The lines for the rows that `where` leaves out, which need not even be readable."""
    amounts = cells[[name for name in cells if fold(name) in map(fold, layout.amounts)]]
    values = read_amounts(amounts, layout.decimal, [])
    total = float(np.sum(values, where=np.isfinite(values)))
    return [Line(IN_THE_FILE, len(cells), total), Line("Left out by where=", -len(cells), -total)]


def _read(
    door: str,
    tables: dict[str, RawTable],
    beside: Collection[str],
    options: Options,
    notes: list[str],
) -> Reading:
    """Read raw tables, which come by their labels. `door` starts the call that would repeat it."""
    masks = wanted_rows({label: raw.cells for label, raw in tables.items()}, options, notes)
    layouts, parts, asides = {}, [], []
    for (label, raw), wanted in zip(tables.items(), masks, strict=True):
        if options.where and not wanted.any():
            continue
        with speaking_of(label, notes):
            cells = raw.cells if wanted.all() else raw.cells[wanted]
            check_no_triangle(cells, options)
            cells = upright(cells, options, notes)
            cells = cells.set_axis(_labelled(cells.index, label))
            aside = cells[[name for name in cells if name in beside]]
            merged = {name: _labelled(rows, label) for name, rows in raw.merged.items()}
            raw = RawTable(cells.drop(columns=aside.columns), raw.dialect, merged)
            layouts[label] = propose_layout(raw, options, notes)
            filled = aside.dropna(how="all").index
            parts.append(read_rows(raw, layouts[label], options, notes, filled))
            aside = aside.loc[parts[-1].entries.row_numbers]
            asides.append(with_numbers(aside, options.decimal, raw.dialect.get("sep")))
    account = joined(parts, layouts)
    layout = next(iter(layouts.values()))
    for (label, raw), wanted in zip(tables.items(), masks, strict=True):
        if not wanted.all():
            account.lines[:0] = _unwanted(raw.cells[~wanted], layouts.get(label, layout))

    roles = [*layout.dates.values(), *layout.keys.values(), *layout.amounts, layout.risk]
    layout = replace(layout, others=[str(name) for name in account.cells if name not in roles])
    check_one_unit(account.rows(layout.amounts), account.rows(layout.others))
    notes += overlap_notes(account, layout) if layout.dates else []
    span = settle(account, layout)
    periods = propose_periods(account.entries, layout, options, notes) if layout.dates else None
    schema = Schema(door, options, layouts, periods, account.entries.names)
    return Reading(schema, account, periods, span, _totals(account, periods, span), stacked(asides))


def _totals(account: Account, periods: Periods | None, span: Span) -> pd.DataFrame:
    """The claims summed by period and risk. This also gives the warnings."""
    entries, options, notes = account.entries, account.options, account.notes
    if periods is not None:
        totals = into_periods(entries, periods, span, options, notes)
    else:
        totals = pd.DataFrame(entries.amounts, columns=entries.names)
        if options.date is not False:
            notes.append("There are no dates, so each row is taken as one period.")
    sums = totals.to_numpy()
    is_summed = np.count_nonzero(entries.amounts > 0) > np.count_nonzero(sums > 0)
    # What is left of a claim that was recovered in full is rounding, not a tiny claim.
    rounding = 1e-13 * np.nanmax(np.abs(entries.amounts), initial=0)
    if (
        np.isnan(sums).any()
        and (hidden := entries.total - np.nansum(sums)) > 1e-9 * entries.total > 0
    ):
        notes.append(
            f"The missing periods hide {money(hidden)} of the known {money(entries.total)}, or "
            f"{hidden / entries.total:.1%}. The totals, and any fit, are without it."
        )
    if options.negatives == "net":
        if (below := sums < -rounding).any():
            notes.append(
                f"{below.sum():,} cells net to less than zero, by {money(-sums[below].sum())} in "
                "all, and count as no claim."
            )
        totals = totals.mask(totals <= rounding, 0.0)
    account.note_dropped()
    for note in notes:
        if not isinstance(note, Remark):
            warn(note)
    if options.min_claims is not None:
        totals = with_enough_claims(totals, options.min_claims)
        kept = entries.of_risks(list(map(entries.names.index, totals.columns)))
        account.change("Left out: risks with under min_claims claims", kept)
    totals.attrs = {"notes": list(map(str, notes))} | ({SUMMED: True} if is_summed else {})
    if options.bad_rows == "drop":
        totals.attrs["dropped"] = account.dropped
    return totals
