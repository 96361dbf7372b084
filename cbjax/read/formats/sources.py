"""From a file in any supported format to a raw table, indexed by row number."""

import io
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cbjax.errors import DataError, listing
from cbjax.read.formats.delimited import read_delimited
from cbjax.read.formats.headers import RawTable, with_names
from cbjax.read.formats.unpacking import check_bytes, unpack
from cbjax.read.formats.workbooks import Sheet, as_raw_table, read_sheets
from cbjax.read.options import FileOptions, Paths
from cbjax.read.proposing import names

_R_MARKS = (b"RDX2", b"RDX3", b"RDA2", b"RDA3", b"X\n\0\0")
_NO_ZONE = (
    "R stored some times without their time zone, so they count as UTC. To count days as R showed "
    "them, give that machine's timezone=."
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
                "or give sheet= a list."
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
            "with sheet=."
        )
    return next(iter(wide))


def _sheet(content: bytes, asked: str | None, notes: list[str]) -> Sheet:
    sheets = read_sheets(content)
    hidden = [name for name, sheet in sheets.items() if sheet.is_hidden]
    chosen = _choose({name: sheet.cells for name, sheet in sheets.items()}, asked, hidden)
    if asked is None and chosen in hidden:
        notes.append(f"Read the hidden sheet {chosen!r}, since no other holds a table.")
    return sheets[chosen]


def _parquet(source: io.BytesIO | Path, path: Path) -> pd.DataFrame:
    """A file, or a folder of files whose subfolders may name the values of further columns."""
    import pyarrow
    from pyarrow import dataset, parquet

    found = parquet.ParquetDataset(source)
    schemas = [each.physical_schema for each in found.fragments]
    check_bytes(8 * len(found.schema) * sum(each.count_rows() for each in found.fragments), path)
    if len({frozenset(each.names) for each in schemas}) > 1:
        raise DataError(f"The files in {path.name} differ in their columns. Give them as a list.")
    # As text, so that the class 01 stays 01.
    keys = pyarrow.schema((x, "string") for x in found.schema.names if x not in schemas[0].names)
    schema = pyarrow.unify_schemas([*schemas, keys], promote_options="permissive")
    return pd.read_parquet(
        source, schema=schema, partitioning=dataset.partitioning(keys, flavor="hive")
    )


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


def read_table(path: Path, options: FileOptions, sheet: str | None, notes: list[str]) -> RawTable:
    """The table of one file, or of one of its sheets."""
    is_text = partial(names.may_be_text, options=options)
    content = b"PAR1" if path.is_dir() else unpack(path)
    is_r = content.startswith(_R_MARKS) or path.suffix.lower() == ".rds"
    is_workbook = content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    if not (is_r or is_workbook or content.startswith(b"PAR1")):
        sep, encoding = options.sep, options.encoding
        return read_delimited(content, sep, encoding, options.skip_rows, is_text, notes)
    try:
        with warnings.catch_warnings():
            # These libraries remark on styles and R classes that have no bearing on the numbers.
            warnings.simplefilter("ignore", UserWarning)
            if is_workbook:
                chosen = _sheet(content, sheet, notes)
                return as_raw_table(chosen, options.skip_rows, is_text, notes)
            source = path if path.is_dir() else io.BytesIO(content)
            frame = _r_data(content, sheet, notes) if is_r else _parquet(source, path)
    except DataError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        remedy = "A folder must hold Parquet files." if path.is_dir() else "Export it again."
        raise DataError(f"Cannot read {path.name} ({error}). {remedy}") from None
    return RawTable(from_memory(frame).set_axis(pd.RangeIndex(1, len(frame) + 1)))


class Part(NamedTuple):
    """One table of one file. Its `label` tells it from the other parts, if there are any."""

    path: Path
    sheet: str | None
    label: str


def parts_of(path: Paths, sheet: str | Sequence[str] | None) -> list[Part]:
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
