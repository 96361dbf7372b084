"""Tables as an Excel workbook, in which numbers are numbers and all text stays text."""

import math
import zipfile
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.hints import FilePath
from cbjax.runtime.files import Output, check_writable, replacing

_CREATOR = "cbjax"
_WIDEST = 60  # Characters


def _is_unchanged_workbook(path: Path) -> bool:
    """A spreadsheet program that saves the file adds who did so."""
    try:
        with zipfile.ZipFile(path) as archive:
            properties = archive.read("docProps/core.xml")
    except (zipfile.BadZipFile, KeyError):
        return False
    return f">{_CREATOR}<".encode() in properties and b"lastModifiedBy" not in properties


_WORKBOOK = Output("a workbook as cbjax wrote it", _is_unchanged_workbook)


def check_workbook_path(path: FilePath) -> None:
    """Refuse another format, and a file that is not an earlier workbook."""
    if check_writable(path, _WORKBOOK).suffix.lower() != ".xlsx":
        raise DataError(f"The name of a workbook must end in .xlsx, and {str(path)!r} does not.")


def _put(cell: Any, value: object) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Real) and math.isfinite(value):
        cell.value = value
        if isinstance(value, float):
            cell.number_format = "#,##0.00" if abs(value) >= 1 or not value else "0.0000"
    elif not (pd.api.types.is_scalar(value) and pd.isna(value)):
        cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
        cell.data_type = "s"  # Or a name that starts with = would be run as a formula.
        cell.quotePrefix = True


def write_workbook(
    path: FilePath, sheets: Mapping[str, pd.DataFrame], notes: Iterable[str]
) -> None:
    """Write each table on a sheet of its own, and the notes on a last one."""
    from openpyxl import Workbook
    from openpyxl.styles import Font

    check_workbook_path(path)
    book = Workbook()
    book.remove(book.active)
    book.properties.creator = _CREATOR
    for name, table in {
        **sheets,
        "Notes": pd.DataFrame(index=pd.Index(notes, name="note")),
    }.items():
        sheet = book.create_sheet(name)
        rows = [(table.index.name, *table.columns), *table.itertuples()]
        for row, values in enumerate(rows, 1):
            for column, value in enumerate(values, 1):
                _put(sheet.cell(row, column), value)
        for heading, *cells in sheet.columns:
            heading.font = Font(bold=True)
            texts = (cell.value for cell in (heading, *cells) if cell.data_type == "s")
            width = min(max(14, *map(len, texts), 0) + 2, _WIDEST)
            sheet.column_dimensions[heading.column_letter].width = width
        sheet.freeze_panes = "B2"
    with replacing(path, _WORKBOOK) as partial:
        book.save(partial)
