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

from cbjax.errors import DataError
from cbjax.runtime.files import Output, replacing


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("index"))
    if isinstance(value, dict | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    # JSON has no infinity, and null would read as "not computed".
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(_plain(document), indent=1, allow_nan=False))


def _csv_header(names: Sequence[str]) -> bytes:
    # A leading apostrophe keeps a spreadsheet from running a name as a formula.
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(
        re.sub(r"^(?=\s*[=+\-@]|[\t\r])", "'", name) for name in names
    )
    # Excel reads UTF-8 only after a byte-order mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def simulated_claims(path: str, names: Sequence[str]) -> Output:
    """An earlier simulation of the same risks. Real claims have dates, or round amounts."""

    def recognises(ends: bytes) -> bool:
        if ends.startswith(b"PAR1"):
            from pyarrow import parquet

            try:
                return (
                    parquet.read_schema(Path(path).expanduser()).names == list(names)
                    and b"pandas" not in ends
                )
            except (OSError, ValueError):
                return False
        # Simulated amounts have all their digits.
        return (
            ends.startswith(_csv_header(names))
            and len(re.findall(rb"[\d.]{8}", ends))
            >= len(re.findall(rb"[1-9][\d.]*", ends[len(_csv_header(names)) :])) / 2
        )

    if Path(path).suffix.lower() not in (".csv", ".parquet"):
        raise DataError(f"--out must end in .csv or .parquet, not {path!r}.")
    return Output("a simulation of these risks", recognises)


def write_claims(path: str, names: Sequence[str], chunks: Iterable[np.ndarray], dtype: str) -> None:
    import pyarrow
    import pyarrow.csv
    import pyarrow.parquet

    schema = pyarrow.schema([(name, dtype) for name in names])
    with replacing(path, simulated_claims(path, names)) as partial, partial.open("wb") as file:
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
