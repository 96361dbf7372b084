"""What the command line writes: JSON, and simulated claims."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbjax.cli.receipts import SIMULATION, keep_receipt
from cbjax.errors import DataError, Finding
from cbjax.runtime.display import Summary
from cbjax.runtime.files import Output, check_writable, replacing


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("index"))
    if isinstance(value, dict | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Finding):
        return value.for_command_line
    if isinstance(value, np.generic):
        value = value.item()
    # JSON has no infinity, and null would read as "not computed".
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def print_json(document: dict[str, Any]) -> None:
    """Print one JSON object, with tables as nested objects."""
    print(json.dumps(_plain(document), indent=1, allow_nan=False))


def _csv_header(names: Sequence[str]) -> bytes:
    # A leading apostrophe keeps a spreadsheet from running a name as a formula.
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(
        re.sub(r"^(?=\s*[=+\-@]|[\t\r])", "'", name) for name in names
    )
    # Excel reads UTF-8 only after a byte-order mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def show(summary: Summary) -> None:
    """Print a summary, with its remedies in terms of flags."""
    print(summary.for_command_line())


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


def write_claims(path: str, names: Sequence[str], chunks: Iterable[np.ndarray], dtype: str) -> None:
    """Stream simulated rows to a file, which takes its name only once it is complete."""
    import pyarrow
    import pyarrow.csv
    import pyarrow.parquet

    schema = pyarrow.schema([(name, dtype) for name in names])
    with replacing(path, SIMULATION) as partial, partial.open("wb") as file:
        if Path(path).suffix.lower() == ".csv":
            file.write(_csv_header(names))
            writer = pyarrow.csv.CSVWriter(
                file, schema, write_options=pyarrow.csv.WriteOptions(include_header=False)
            )
        else:
            writer = pyarrow.parquet.ParquetWriter(file, schema)
        with writer:
            for chunk in chunks:
                writer.write_table(pyarrow.table(list(chunk.T), schema=schema))
    keep_receipt(Path(path))
