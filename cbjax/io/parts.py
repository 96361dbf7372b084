"""Several files or sheets that together are one ledger."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io.aggregates import check_one_unit
from cbjax.io.choices import Paths, Sheets
from cbjax.io.columns import risk_labels
from cbjax.io.entries import Entries
from cbjax.io.formats.headers import fold
from cbjax.io.numbers import check_one_currency
from cbjax.io.records import Records
from cbjax.io.rows import BadRows


class Part(NamedTuple):
    """One table of one file. Its `label` tells it from the other parts, if there are any."""

    path: Path
    sheet: str | None
    label: str


def parts_of(path: Paths, sheet: Sheets) -> list[Part]:
    """Every sheet that is asked for, of every file."""
    given = list(path) if isinstance(path, list | tuple) else [path]
    if not given or not all(isinstance(each, str | os.PathLike) for each in given):
        raise DataError(
            "Claims are read from a path, or a list of paths. For a table in memory, use cb.Ledger "
            "or cb.aggregate_claims."
        )
    paths = [Path(each).expanduser() for each in given]  # type: ignore[arg-type]
    asked = sheet if isinstance(sheet, list | tuple) else [sheet]
    sheets = [None if each is None else str(each) for each in asked]
    if not sheets or len({*sheets}) < len(sheets) or len({*map(Path.resolve, paths)}) < len(paths):
        raise DataError("Name each file and each sheet once, or its claims would count twice.")
    names = [path.name for path in paths]
    names = names if len(set(names)) == len(names) else list(map(str, paths))
    return [
        Part(
            path, each, ", ".join([name] * (len(paths) > 1) + [f"sheet {each}"] * (len(sheets) > 1))
        )
        for path, name in zip(paths, names, strict=True)
        for each in sheets
    ]


@contextmanager
def speaking_of(label: str, notes: list[str]) -> Iterator[None]:
    """Errors and new notes say which part they are about."""
    known = len(notes)
    try:
        yield
    except DataError as error:
        if not label:
            raise
        raise DataError(f"In {label}: {error}") from None
    if label:
        notes[known:] = [f"In {label}: {note}" for note in notes[known:]]


def row_labels(rows: pd.Index, label: str) -> pd.Index:
    """Row numbers that say which part they count in."""
    return rows.astype(str) + f" of {label}" if label else rows


def stacked(tables: Sequence[pd.DataFrame], labels: Sequence[str]) -> pd.DataFrame:
    """Tables one under the other. Columns whose names differ only in case or spacing are one."""
    spellings: dict[str, str] = {}
    relabelled = [
        table.set_axis(row_labels(table.index, label))
        .rename(columns=lambda name: spellings.setdefault(fold(name), name))
        .astype(object)
        for table, label in zip(tables, labels, strict=True)
    ]
    return pd.concat(relabelled).infer_objects()


def _in_common(parts: Sequence[Records], labels: Sequence[str]) -> list[Entries]:
    """The parts' entries, with one list of risks and rows that name their part."""
    entries = [part.entries for part in parts]
    first = entries[0]
    for each, part, label in zip(entries, parts, labels, strict=True):
        is_alike = (each.risks is None) == (first.risks is None) and part.unit == parts[0].unit
        if each.risks is None:
            is_alike &= set(map(fold, each.names)) == set(map(fold, first.names))
        else:
            is_alike &= list(map(fold, part.columns)) == list(map(fold, parts[0].columns))
        if not is_alike or part.dated != parts[0].dated:
            raise DataError(
                f"{label} is not laid out as {labels[0]} is: it has {listing(part.columns)} by "
                f"{_rows_in_words(part)}, and not {listing(parts[0].columns)} by "
                f"{_rows_in_words(parts[0])}. Lay them out alike, or read them one at a time."
            )
    if first.risks is None:
        return [_columns_in_order(each, first.names) for each in entries]
    places, names = risk_labels(pd.Series([name for each in entries for name in each.names]))
    starts = np.cumsum([0, *(len(each.names) for each in entries)])
    return [
        each._replace(risks=places[start + each.risks], names=names)
        for each, start in zip(entries, starts, strict=False)
    ]


def _rows_in_words(part: Records) -> str:
    when = {None: "date", "W": "week", "M": "month", "Q": "quarter"}.get(part.unit, "period")
    return (when if part.dated else "row") + ("" if part.entries.risks is None else " and risk")


def _columns_in_order(entries: Entries, names: list[str]) -> Entries:
    own = list(map(fold, entries.names))
    order = [own.index(fold(name)) for name in names]
    return entries._replace(amounts=entries.amounts[:, order], names=names)


def _note_shared_rows(entries: Sequence[Entries], labels: Sequence[str], notes: list[str]) -> None:
    """Where extracts overlap, most of their rows on the days that they share are the same."""
    earlier_rows = np.zeros(0, np.uint64)
    earlier_days = entries[0].days[:0]
    for part, label in zip(entries, labels, strict=True):
        part = part.where(~part.without_claim)
        cells = pd.DataFrame(part.amounts).assign(
            day=part.days, risk=part.risks, claim=part.claim_numbers, valued=part.valued
        )
        rows = pd.util.hash_pandas_object(cells, index=False).to_numpy()
        shared = np.isin(rows, earlier_rows)
        if 2 * shared.sum() > np.isin(part.days, earlier_days).sum():
            notes.append(
                f"{shared.sum():,} of the rows in {label}, from row {part.row_numbers[shared][0]} "
                "on, are in an earlier file or sheet too. Remove any copies where they overlap."
            )
        earlier_rows = np.append(earlier_rows, rows)
        earlier_days = np.union1d(earlier_days, part.days)


def joined(parts: Sequence[Records], labels: Sequence[str], notes: list[str]) -> Records:
    """The records of all the parts, each of which was read by its own conventions."""
    if not labels[0]:
        return parts[0]
    alike = _in_common(parts, labels)
    check_one_currency(part.bad_rows.table[name] for part in parts for name in part.columns)
    _note_shared_rows(alike, labels, notes)
    entries = [
        each._replace(row_numbers=row_labels(each.row_numbers, label))
        for each, label in zip(alike, labels, strict=True)
    ]
    bad = BadRows(stacked([part.bad_rows.table for part in parts], labels), parts[0].bad_rows.drop)
    for part, label in zip(parts, labels, strict=True):
        bad.dropped += [row | {"row": f"{row['row']} of {label}"} for row in part.bad_rows.dropped]
        bad.amount += part.bad_rows.amount
        bad.unreadable += part.bad_rows.unreadable
    others = stacked([part.others for part in parts], labels)
    check_one_unit(others, parts[0].columns)
    return parts[0]._replace(entries=Entries.joined(entries), others=others, bad_rows=bad)
