"""From a file in any supported format to a raw table, indexed by row number."""

import io
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cbjax.errors import DataError, listing
from cbjax.io.formats.delimited import read_delimited
from cbjax.io.formats.headers import with_names
from cbjax.io.formats.unpacking import check_bytes, unpack
from cbjax.io.formats.workbooks import Sheet, as_raw_table, read_sheets

_NO_ZONE = (
    "R stored some times without their time zone, so they count as UTC. To count days as R showed "
    "them, give that machine's timezone= (--timezone)."
)


def from_memory(frame: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame as a raw table. An index of dates, or a named one, becomes a column."""
    index = frame.index
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if (dated or any(index.names)) and not set(index.names) & set(frame.columns):
        frame = frame.rename_axis([name or "" for name in index.names]).reset_index()
    return with_names(
        frame if frame.index.is_unique else frame.reset_index(drop=True), list(frame.columns)
    )


def _choose(
    tables: dict[str, pd.DataFrame], sheet: str | None, hidden: Collection[str] = ()
) -> str:
    if sheet is not None:
        if sheet not in tables:
            raise DataError(
                f"There is no sheet {sheet!r}. Choose from {listing(tables)}, "
                "or give a list (--sheets)."
            )
        return sheet
    filled = {name: table for name, table in tables.items() if table.notna().any(axis=None)}
    wide = {name: table for name, table in filled.items() if min(table.shape) > 1} or filled
    if not wide:
        raise DataError("The file holds no table. Check the export.")
    if len(wide) > 1:
        unseen = [name for name in wide if name in hidden]
        remark = f" (hidden: {listing(unseen)})" if unseen else ""
        raise DataError(
            f"The file holds the tables {listing(wide)}{remark}. Choose one, or a list of them, "
            "with sheet= (--sheet, --sheets)."
        )
    return next(iter(wide))


def _sheet(content: bytes, asked: str | None, notes: list[str]) -> Sheet:
    sheets = read_sheets(content)
    hidden = [name for name, sheet in sheets.items() if sheet.is_hidden]
    chosen = _choose({name: sheet.cells for name, sheet in sheets.items()}, asked, hidden)
    if asked is None and chosen in hidden:
        notes.append(f"Read the hidden sheet {chosen!r}, since no other holds a table.")
    return sheets[chosen]


def _parquet(content: bytes, path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    layout = parquet.read_metadata(io.BytesIO(content))
    check_bytes(8 * layout.num_rows * layout.num_columns, path)
    return pd.read_parquet(io.BytesIO(content))


def _r_data(content: bytes, sheet: str | None, notes: list[str]) -> pd.DataFrame:
    import rdata

    def instants(values: ArrayLike, seconds_each: int) -> pd.DatetimeIndex:
        """R's dates may be infinite, which is no date."""
        seconds: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan) * seconds_each
        known = np.abs(seconds) < 1e13
        whole = np.floor(np.where(known, seconds, 0)).astype(np.int64).astype("datetime64[s]")
        return pd.DatetimeIndex(np.where(known, whole, np.datetime64("NaT", "s")))

    def times(values: ArrayLike, attributes: Mapping[str, Sequence[str]]) -> pd.DatetimeIndex:
        zone = str(next(iter(attributes.get("tzone", [""]))) or "")
        if not zone and _NO_ZONE not in notes:
            notes.append(_NO_ZONE)
        return instants(values, 1).tz_localize("UTC").tz_convert(zone or "UTC")

    def whole_numbers(values: ArrayLike, _: object) -> pd.arrays.IntegerArray:
        """The package bit64 keeps them in the bits of doubles."""
        bits = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
        return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **dict.fromkeys(("Date", "IDate"), lambda values, _: instants(values, 86_400)),
        "POSIXct": times,
        "integer64": whole_numbers,
    }
    parsed = rdata.parser.parse_data(
        content, extension=".rda" if content.startswith(b"RD") else ".rds"
    )
    found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {"data": found}
    tables = {str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}
    return tables[_choose(tables, sheet)]


def read_table(
    path: Path,
    sep: str | None,
    encoding: str | None,
    sheet: str | None,
    skip_rows: int | None,
    notes: list[str],
    is_text: Callable[[str], bool] = lambda _: False,
) -> pd.DataFrame:
    """A file's table with its columns named, indexed by row number.

    `is_text` tells the columns of dates and labels by their names. The table's `attrs` may hold a
    text file's "separator", and a workbook's "merged" cells.
    """
    content = unpack(path)
    is_r = (
        content.startswith((b"RDX2", b"RDX3", b"RDA2", b"RDA3", b"X\n\0\0"))
        or path.suffix.lower() == ".rds"
    )
    if not is_r and not content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        return read_delimited(content, sep, encoding, skip_rows, is_text, notes)
    try:
        with warnings.catch_warnings():
            # These libraries remark on styles and R classes that have no bearing on the numbers.
            warnings.simplefilter("ignore", UserWarning)
            if not is_r and not content.startswith(b"PAR1"):
                return as_raw_table(_sheet(content, sheet, notes), skip_rows, is_text, notes)
            table = from_memory(_r_data(content, sheet, notes) if is_r else _parquet(content, path))
    except DataError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise DataError(
            f"Cannot read {path.name} ({error}). Export it again, or save it as CSV."
        ) from None
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))
