"""An outside year-loss table, such as a catastrophe model's, as a set of scenarios."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.capital.sets import KeptSet
from cbjax.errors import DataError, Finding, as_finding, check_count, listing, warn
from cbjax.hints import FilePath
from cbjax.read.cells.numbers import decimal_mark, is_numeric, read_amounts
from cbjax.read.cells.text import find, fold, risk_labels
from cbjax.read.formats.headers import RawTable
from cbjax.read.formats.sources import from_memory, read_table
from cbjax.read.options import FileOptions
from cbjax.read.proposing.date_styles import days_of
from cbjax.scenarios.block import Block, Losses
from cbjax.scenarios.book import Book
from cbjax.scenarios.runs import check_totals
from cbjax.scenarios.sampling import Sampling
from cbjax.years.parquet import holds_scenarios

_OF_CELLS = ("decimal", "dayfirst", "date_format")
_OF_FILES = ("sep", "encoding", "sheet", "skip_rows")
_USUAL_NAMES = {"scenario": ("year", "scenario"), "amount": ("loss", "amount")}
_LIKE_A_WEIGHT = "weight|prob"
_ROUNDED = 1e-3  # How far from 1 rounded probabilities may add up to
_DAYS_IN_A_YEAR = 366
_MOST_UNSEEN = 20  # Years that should have had a row, beyond the last that has one


class Columns(NamedTuple):
    """The column that has each role."""

    scenario: str | None
    amount: str | None
    risk: str | None
    date: str | None
    weight: str | None

    def found_in(self, cells: pd.DataFrame) -> "Columns":
        """The columns by their exact names, with the usual ones where none is named."""
        names: dict[str, str | None] = {}
        for role, name in self._asdict().items():
            if isinstance(name, list | tuple):
                raise DataError(f"{role} takes one column. Combine {listing(name)} into one first.")
            names[role] = None if name is None else find(cells, str(name), role)
        for role, usual in _USUAL_NAMES.items():
            candidates = [name for name in cells.columns if fold(name) in usual]
            if names[role] is None and len(candidates) != 1:
                raise DataError(
                    f"Say which of {listing(cells.columns, 30)} is the {role}, with {role}=."
                )
            names[role] = names[role] or candidates[0]
        used = [name for name in names.values() if name is not None]
        if len(set(used)) < len(used):
            raise DataError(
                f"One of {listing(used)} is named for two roles. Give each its own column."
            )
        return Columns(**names)


class _Table(NamedTuple):
    """The cells of a year-loss table, and how to read them."""

    raw: RawTable
    options: FileOptions
    notes: list[str]

    def refuse(self, name: str, is_bad: Any, problem: str) -> None:
        if np.any(is_bad):
            line = self.raw.cells.index[np.argmax(is_bad)]
            cell = self.raw.cells[name].iloc[np.argmax(is_bad)]
            holds = "is blank" if pd.isna(cell) else f"holds {str(cell)!r}"
            raise DataError(f"Column {name!r} {holds} in row {line}. {problem}")

    def numbers(self, name: str) -> np.ndarray:
        """Floats, with NaN for blanks and infinity for what cannot be read."""
        cells = self.raw.cells[[name]]
        mark = self.options.decimal or decimal_mark(cells, self.raw.dialect.get("sep"))
        return read_amounts(cells, mark, self.notes)[:, 0]

    def amounts(self, name: str, what: str) -> np.ndarray:
        values = self.numbers(name)
        is_good = np.isfinite(values) & (values >= 0)
        self.refuse(
            name, ~is_good, f"Each row needs {what} of 0 or more. Correct it, or remove the row."
        )
        return values

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the distinct labels, and those labels."""
        codes, labels = risk_labels(self.raw.cells[name])
        is_total = np.array([fold(x).endswith(("total", "totals")) for x in labels] + [True])
        self.refuse(
            name, is_total[codes], "Each row must be one loss. Correct it, or remove the row."
        )
        return codes, labels


def _table(table: pd.DataFrame | FilePath, reading: dict[str, Any]) -> _Table:
    is_file = isinstance(table, str | os.PathLike)
    known = _OF_CELLS + _OF_FILES * is_file
    if unknown := sorted(reading.keys() - set(known)):
        kind = "a file" if is_file else "a DataFrame"
        raise DataError(f"{unknown[0]} is no option for {kind}. The options are {listing(known)}.")
    options = FileOptions(**reading)
    notes: list[str] = []
    if isinstance(table, pd.DataFrame):
        raw = RawTable(from_memory(table))
    elif not is_file:
        raise DataError(
            f"A year-loss table is a DataFrame or a path, not a {type(table).__name__}."
        )
    elif holds_scenarios(path := Path(table).expanduser()):
        raise DataError(
            f"{table} holds saved scenarios, and more than its rows. Open it with cb.load."
        )
    else:
        raw = read_table(path, options, reading.get("sheet"), notes)
    return _Table(raw._replace(cells=raw.cells.dropna(how="all")), options, notes)


def _scenarios(table: _Table, name: str, count: int | None) -> tuple[np.ndarray, int]:
    """Each row's scenario, from 0, and how many there are.

    Years that are numbered from 1, or from 0, keep their places. Others come first, in order.
    """
    cells = table.raw.cells[name]
    if not (len(cells) and is_numeric(cells)):
        places, labels = table.labels(name)
        listed, span, numbers = len(labels), np.inf, None
    else:
        numbers = table.numbers(name)
        is_whole = np.isfinite(numbers) & (np.round(numbers) == numbers)
        table.refuse(
            name, ~is_whole, "Each row needs the number of its year. Correct it, or remove the row."
        )
        distinct, places = np.unique(numbers, return_inverse=True)
        listed, span = len(distinct), distinct[-1] - distinct[0] + 1
    if count is None and span > listed:
        raise DataError(
            f"The table has rows for {listed:,} years, and a year without a loss may have none. "
            "Say how many years it stands for, with count=."
        )
    if count is None:
        table.notes.append(
            f"The table is taken to stand for its {listed:,} years. If later ones had no loss, "
            "give count=."
        )
    count = check_count("count", listed if count is None else count, 2)
    if listed > count or count < span < np.inf:
        years = f"rows for {listed:,} years" if listed > count else f"years that span {span:,.0f}"
        raise DataError(
            f"The table has {years}, but count={count}. Give the number of years that it stands "
            "for, or number them from 1."
        )
    if numbers is not None and numbers.min() >= 0 and numbers.max() <= count:
        places = numbers.astype(int) - min(int(numbers.min()), 1)
    if span < count / 2 and listed * (count - span) / span > _MOST_UNSEEN:
        message = (
            f"The rows lie within {span:,.0f} years, and none is in the rest of the {count:,}."
        )
        warn(Finding("count", message, "Check count=."))
    return places, count


def _weights(table: _Table, name: str, scenarios: np.ndarray, count: int) -> np.ndarray:
    """Every scenario's. Those without a row share what the others leave of 1."""
    by_row = table.amounts(name, "a weight")
    weights = np.full(count, np.nan)
    weights[scenarios[::-1]] = by_row[::-1]
    differs = ~np.isclose(weights[scenarios], by_row, rtol=1e-6, atol=0)
    table.refuse(name, differs, "An earlier row gives its year another weight. Give each year one.")
    total, empty = np.nansum(weights), np.isnan(weights).sum()
    if not total > 0:
        raise DataError(f"Every weight in {name!r} is 0. Name the column of the years' weights.")
    if empty and total > 1 + _ROUNDED:
        raise DataError(
            f"The years' weights add up to {total:,.6g}, so they are no probabilities, and "
            f"{empty:,} years have no row to give theirs. Give every year a row, with a loss of 0 "
            "if it has none."
        )
    if empty and total > 1 - 1e-9:
        message = (
            f"The weights add up to 1, which leaves none for the {empty:,} years without a row."
        )
        warn(Finding("weights", message, "If those can happen, give each a row with a loss of 0."))
    if empty and np.ptp(by_row) == 0 and not 0.5 < count * by_row[0] < 2:
        message = (
            f"Every year with a row has the weight {by_row[0]:g}, so the {empty:,} others take "
            f"{1 - total:.1%} of the probability."
        )
        warn(Finding("weights", message, "If all years are equally likely, leave out weight=."))
    if not empty and total < 1 - _ROUNDED:
        message = f"The weights add up to {total:.4g}, and are scaled up to 1."
        warn(Finding("weights", message, "If the rest is for years without a loss, raise count."))
    return np.nan_to_num(weights, nan=max(1 - total, 0) / max(empty, 1))


def _dates(table: _Table, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each loss's place among the distinct days, and those days."""
    cells = table.raw.cells[name]
    days = table.numbers(name) if is_numeric(cells) else None
    if days is None or table.options.date_format or np.nanmin(days) > _DAYS_IN_A_YEAR + 1:
        days = days_of(cells, table.options)
    elif np.nanmax(days) > _DAYS_IN_A_YEAR + 1:
        table.refuse(name, days > _DAYS_IN_A_YEAR + 1, "A year has no such day. Correct it.")
    elif np.nanmax(days) <= 1 and (days % 1).any():
        raise DataError(f"Column {name!r} holds fractions of a year. Turn them into days from 1.")
    else:
        days = np.where(days < 0, np.nan, days)
    table.refuse(name, pd.isna(days), "Each row needs a date, or a day of the year. Correct it.")
    distinct, rows = np.unique(
        days if days.dtype.kind == "M" else days.astype(int), return_inverse=True
    )
    return rows, pd.Index(distinct)


def _check_no_total(totals: np.ndarray, names: list[str]) -> None:
    """Refuse a risk that is the sum of the others in every year, whatever its name."""
    is_half = np.isclose(2 * totals, totals.sum(1, keepdims=True), rtol=1e-4).all(0)
    if is_half.sum() == 1 and np.count_nonzero(totals.sum(1)) > 2:
        raise DataError(
            f"In every year, the losses of {names[is_half.argmax()]!r} are the sum of the other "
            "risks', and would count twice. Remove its rows."
        )


def read_year_losses(
    source: pd.DataFrame | FilePath,
    count: int | None,
    columns: Columns,
    name: str | None,
    reading: dict[str, Any],
) -> KeptSet:
    """The constructor of `Scenarios`."""
    table = _table(source, reading)
    cells = table.raw.cells
    scenario, amount, risk, date, weight = columns = columns.found_in(cells)
    assert scenario is not None and amount is not None
    if name is not None and risk is not None:
        raise DataError("name is for a table of one risk, and risk= names several. Give one.")
    if not len(cells):
        raise DataError("The table has no rows. Check the export.")
    scenarios, count = _scenarios(table, scenario, count)
    amounts = table.amounts(amount, "a loss")
    check_totals(count, 1)
    weights = np.ones(count) if weight is None else _weights(table, weight, scenarios, count)

    # A row that only gives a year's weight needs no risk or date.
    is_loss = amounts > 0
    table = table._replace(raw=table.raw._replace(cells=cells[is_loss]))
    risks, names = np.zeros(1, int), [amount if name is None else name]
    rows, dates = np.zeros(1, int), pd.Index(np.array(["NaT"], "M8[s]"))
    if risk is not None and is_loss.any():
        risks, names = table.labels(risk)
    if date is not None and is_loss.any():
        rows, dates = _dates(table, date)
    check_totals(count, len(names))
    losses = Losses.of(scenarios[is_loss], rows, risks, amounts[is_loss])
    losses = losses.take(np.lexsort((losses.row, losses.scenario)))

    unused = cells.columns.difference(list(filter(None, columns)))
    if weight is None and len(like := unused[unused.str.contains(_LIKE_A_WEIGHT, case=False)]):
        message = f"The years count as equally likely, though the table has a column {like[0]!r}."
        warn(Finding("weights", message, f"If it holds their weights, give weight={like[0]!r}."))
    blocks = [Block.listing(losses, weights, len(names))]
    _check_no_total(blocks[0].totals, names)
    book = Book.of(pd.Index(names), has_periods=date is not None, row_hours=24.0)
    if date is not None:
        book = book.dated(dates if dates.dtype.kind == "M" else pd.to_datetime(dates, unit="D"))
    book = replace(book, notes=tuple(map(as_finding, table.notes)))
    return KeptSet(book, blocks, Sampling.independent(weights), dates)
