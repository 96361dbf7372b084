"""Several files or sheets that together are one ledger."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.account import Account
from cbjax.read.cells.text import fold, risk_labels
from cbjax.read.entries import Entries
from cbjax.read.schema import Layout


def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables one under the other. Columns whose names differ only in case or spacing are one."""
    if len(tables) == 1:
        return tables[0]
    spellings: dict[str, str] = {}
    renamed = (x.rename(columns=lambda k: spellings.setdefault(fold(k), k)) for x in tables)
    return pd.concat([table.astype(object) for table in renamed]).infer_objects()


def _in_words(layout: Layout) -> str:
    """What must be alike in all the parts."""
    when = layout.unit.name if layout.unit else "dates" if layout.dates else "rows"
    by_risk = "" if layout.risk is None else " and risks"
    return f"{listing(sorted(map(fold, layout.amounts)), len(layout.amounts))} by {when}{by_risk}"


def _with_common_risks(parts: list[Entries]) -> list[Entries]:
    first = parts[0]
    if first.risks is None:
        ranks = np.argsort(np.argsort(list(map(fold, first.names))))
        alike = (x.of_risks(np.argsort(list(map(fold, x.names)))[ranks].tolist()) for x in parts)
        return [each._replace(names=first.names) for each in alike]
    places, names = risk_labels(pd.Series([name for each in parts for name in each.names]))
    starts = np.cumsum([0, *(len(each.names) for each in parts)])
    pairs = zip(parts, starts, strict=False)
    return [each._replace(risks=places[start + each.risks], names=names) for each, start in pairs]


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


def joined(parts: Sequence[Account], layouts: dict[str, Layout]) -> Account:
    """The rows of all the parts, each of which was read by its own conventions."""
    if len(parts) == 1:
        return parts[0]
    labels = list(layouts)
    shapes = list(map(_in_words, layouts.values()))
    for label, shape in zip(labels, shapes, strict=True):
        if shape != shapes[0]:
            raise DataError(
                f"{label} is not laid out as {labels[0]} is: it has {shape}, and not {shapes[0]}. "
                "Lay them out alike, or read them one at a time."
            )
    alike = _with_common_risks([part.entries for part in parts])
    _note_shared_rows(alike, labels, parts[0].notes)
    return replace(
        parts[0],
        cells=stacked([part.cells for part in parts]),
        entries=Entries.joined(alike),
        lines=[line for part in parts for line in part.lines],
        dropped=[row for part in parts for row in part.dropped],
    )
