"""What the command line writes: JSON, and simulated claims."""

import csv
import io
import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
import pyarrow.parquet

from cbjax.capital.sets import KeptSet
from cbjax.cli.receipts import SIMULATION, keep_receipt
from cbjax.cli.wording import with_flags
from cbjax.errors import DataError, Finding
from cbjax.runtime.display import Summary
from cbjax.runtime.files import Output, check_writable, replacing
from cbjax.years.parquet import arrow_tables, write_scenarios
from cbjax.years.scenarios import losses_of


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("index"))
    if isinstance(value, dict | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Finding):
        return with_flags(value)
    if value is pd.NA:
        return None
    if isinstance(value, np.generic):
        value = value.item()
    # JSON has no infinity, and null would read as "not computed".
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def print_json(document: dict[str, Any]) -> None:
    """Print one JSON object, with tables as nested objects."""
    print(json.dumps(_plain(document), indent=1, allow_nan=False))


def _as_text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return re.sub(r"^(?=\s*[=+\-@]|[\t\r])", "'", name)


def _csv_header(names: Sequence[str], is_ascii: bool) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_as_text, names))
    # Excel reads UTF-8 only after a byte-order mark.
    return text.getvalue().encode(
        "ascii" if is_ascii and text.getvalue().isascii() else "utf-8-sig"
    )


def show(summary: Summary) -> None:
    """Print a summary, with its remedies in terms of flags."""
    sections = [(with_flags(text), table) for text, table in summary.sections]
    print(Summary.of(summary.heading, sections))


def check_outputs(sources: Sequence[str], *outputs: tuple[str | None, Output | None]) -> None:
    """Fail before the work and not after it, and never write over the input."""
    paths = [check_writable(path) for path, _ in outputs if path]
    inputs = {Path(source).expanduser().resolve() for source in sources}
    if len({*inputs, *paths}) < len(inputs) + len(paths):
        raise DataError(
            "An output has the same path as the input, or as another output. Rename it."
        )
    for path, kind in outputs:
        if path:
            check_writable(path, kind)


def check_simulation_path(path: str) -> None:
    """Refuse an unknown format, and a file that is not an earlier simulation."""
    if Path(path).suffix.lower() not in (".csv", ".parquet"):
        raise DataError(f"--out must end in .csv or .parquet, not {path!r}.")
    check_writable(path, SIMULATION)


def is_csv(path: str) -> bool:
    return Path(path).suffix.lower() == ".csv"


def _write(path: str, tables: Iterator[pyarrow.Table], is_ascii: bool = True) -> None:
    """Stream tables to a file, which takes its name only once it is complete."""
    first = next(tables)
    with replacing(path, SIMULATION) as partial, partial.open("wb") as file:
        if is_csv(path):
            file.write(_csv_header(first.schema.names, is_ascii))
            options = pyarrow.csv.WriteOptions(include_header=False)
            writer = pyarrow.csv.CSVWriter(file, first.schema, write_options=options)
        else:
            writer = pyarrow.parquet.ParquetWriter(file, first.schema)
        with writer:
            for table in itertools.chain([first], tables):
                writer.write_table(table)
    keep_receipt(Path(path))


def write_claims(path: str, chunks: Iterator[pd.DataFrame]) -> None:
    """Write simulated periods, after a column of their dates if they have any."""

    def converted(chunk: pd.DataFrame) -> pyarrow.Table:
        table = pyarrow.table(list(chunk.to_numpy().T), list(map(str, chunk.columns)))
        if not isinstance(chunk.index, pd.DatetimeIndex):
            return table
        dates = chunk.index.to_numpy().astype("M8[D]" if are_days else "M8[s]")
        name = "period" if "date" in table.schema.names else "date"
        return table.add_column(0, name, pyarrow.array(dates))

    first = next(chunks)
    are_days = isinstance(first.index, pd.DatetimeIndex) and first.index.is_normalized
    _write(path, map(converted, itertools.chain([first], chunks)))


def write_year_losses(path: str, kept: KeptSet, with_small: bool) -> None:
    """Write a year-loss table, as saved scenarios or as its rows alone."""
    losses = losses_of(kept, with_small)
    if not is_csv(path):
        write_scenarios(path, kept, losses, SIMULATION)
        return
    names = [_as_text(str(name)) for name in kept.book.names]
    tables = (table for _, table in arrow_tables(losses, kept.blocks, names))
    _write(path, tables, "".join(names).isascii())
