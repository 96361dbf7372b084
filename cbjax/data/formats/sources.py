"""From a file in any supported format to a raw table, indexed by row number."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbjax.data.formats.delimited import read_delimited
from cbjax.data.formats.headers import SAMPLE_ROWS, find_header, with_names
from cbjax.data.formats.unpacking import check_bytes, unpack
from cbjax.errors import DataError, listing


def from_memory(frame: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame as a raw table. An index of dates, or a named one, becomes a column."""
    index = frame.index
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if (dated or any(index.names)) and not set(index.names) & set(frame.columns):
        frame = frame.rename_axis([name or "" for name in index.names]).reset_index()
    return with_names(
        frame if frame.index.is_unique else frame.reset_index(drop=True), list(frame.columns)
    )


def _choose(tables: dict[Any, pd.DataFrame], sheet: str | None) -> pd.DataFrame:
    if sheet is not None:
        if sheet not in tables:
            raise DataError(f"There is no sheet {sheet!r}. Choose from {listing(tables)}.")
        return tables[sheet]
    filled = {name: table for name, table in tables.items() if table.notna().any(axis=None)}
    wide = {name: table for name, table in filled.items() if min(table.shape) > 1} or filled
    if not wide:
        raise DataError("The file holds no table. Check the export.")
    if len(wide) > 1:
        raise DataError(
            f"The file holds the tables {listing(wide)}. Choose one with sheet= (--sheet)."
        )
    return next(iter(wide.values()))


def _workbook(content: bytes, sheet: str | None, skip_rows: int | None) -> pd.DataFrame:
    sheets = pd.read_excel(
        io.BytesIO(content),
        sheet_name=None,
        header=None,
        dtype=object,
        keep_default_na=False,
        na_values=[""],
    )
    cells = _choose(sheets, sheet)
    top = (
        find_header(cells.head(SAMPLE_ROWS).to_numpy().tolist()) if skip_rows is None else skip_rows
    )
    cells.index += 1
    return with_names(cells.iloc[top + 1 :].infer_objects(), list(cells.iloc[top]))


def _parquet(content: bytes, path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    layout = parquet.read_metadata(io.BytesIO(content))
    check_bytes(8 * layout.num_rows * layout.num_columns, path)
    return pd.read_parquet(io.BytesIO(content))


def _r_data(content: bytes, sheet: str | None) -> pd.DataFrame:
    import rdata

    def days(values: Any, _: Any) -> Any:
        return pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit="D")

    def seconds(values: Any, attributes: Any) -> Any:
        times = pd.to_datetime(np.asarray(values, float), unit="s", utc=True)
        return times.tz_convert(str(next(iter(attributes.get("tzone", [""])))) or "UTC")

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": days,
        "IDate": days,
        "POSIXct": seconds,
    }
    parsed = rdata.parser.parse_data(
        content, extension=".rda" if content.startswith(b"RD") else ".rds"
    )
    found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {"data": found}
    return _choose({str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}, sheet)


def read_table(
    path: Path,
    sep: str | None,
    encoding: str | None,
    sheet: str | None,
    skip_rows: int | None,
    notes: list[str],
) -> pd.DataFrame:
    content = unpack(path)
    is_r = (
        content.startswith((b"RDX2", b"RDX3", b"RDA2", b"RDA3", b"X\n\0\0"))
        or path.suffix.lower() == ".rds"
    )
    if not is_r and not content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        return read_delimited(content, sep, encoding, skip_rows, notes)
    try:
        with warnings.catch_warnings():
            # These libraries remark on styles and R classes that have no bearing on the numbers.
            warnings.simplefilter("ignore", UserWarning)
            if not is_r and not content.startswith(b"PAR1"):
                return _workbook(content, sheet, skip_rows)
            table = from_memory(_r_data(content, sheet) if is_r else _parquet(content, path))
    except DataError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise DataError(
            f"Cannot read {path.name} ({error}). Export it again, or save it as CSV."
        ) from None
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))
