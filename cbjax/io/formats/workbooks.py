"""Excel sheets as cells. pandas' reader would turn errors and uncomputed formulas into blanks."""

import io
import re
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from cbjax.io.formats.headers import SAMPLE_ROWS, find_header, fold, tidy, with_names


class Sheet(NamedTuple):
    cells: pd.DataFrame
    merged: list[tuple[int, int, int, int]]  # Rows and columns: first, and one past the last


def _broken(text: str, row: int, column: int, remark: str = "") -> str:
    from openpyxl.utils import get_column_letter

    return f"{text} (cell {get_column_letter(column + 1)}{row + 1}{remark})"


def _frame(rows: list[list[Any]]) -> pd.DataFrame:
    width = max(map(len, rows), default=0)
    filled = [
        [None if cell == "" else cell for cell in row] + [None] * (width - len(row)) for row in rows
    ]
    return pd.DataFrame(filled, dtype=object)


def _xlsx(content: bytes) -> dict[str, Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = b"".join(
            archive.read(name) for name in archive.namelist() if "worksheets/" in name
        )
    # Merged cells need the slower reader, and formulas a second reading.
    quick = b"mergeCell " not in sheets
    stored = openpyxl.load_workbook(io.BytesIO(content), read_only=quick, data_only=True)
    written = None
    if re.search(rb"<(\w+:)?f[ >]", sheets):
        written = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    found = {}
    for sheet in stored.worksheets:
        if quick:
            sheet.reset_dimensions()
        cells = [list(row) for row in sheet.iter_rows(min_row=1, min_col=1)]
        rows = [
            [
                _broken(cell.value, r, c) if cell.data_type == "e" else cell.value
                for c, cell in enumerate(row)
            ]
            for r, row in enumerate(cells)
        ]
        for row in written[sheet.title].iter_rows() if written else ():
            for formula in (cell for cell in row if cell.data_type == "f"):
                r = formula.row - 1
                c = formula.column - 1
                if rows[r][c] is None and cells[r][c].data_type == "n":
                    rows[r][c] = _broken(formula.value, r, c, ", a formula with no stored value")
        spans = [] if quick else sheet.merged_cells.ranges
        merged = [
            (span.min_row - 1, span.max_row, span.min_col - 1, span.max_col) for span in spans
        ]
        found[sheet.title] = Sheet(_frame(rows), merged)
    return found


def _xls(content: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any, row: int, column: int) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _broken(xlrd.error_text_from_code[cell.value], row, column)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return {
        sheet.name: Sheet(
            _frame(
                [
                    [value(cell, r, c) for c, cell in enumerate(row)]
                    for r, row in enumerate(sheet.get_rows())
                ]
            ),
            sheet.merged_cells,
        )
        for sheet in book.sheets()
    }


def read_sheets(content: bytes) -> dict[str, Sheet]:
    return _xlsx(content) if content.startswith(b"PK") else _xls(content)


def as_raw_table(
    sheet: Sheet, skip_rows: int | None, is_text: Callable[[str], bool]
) -> pd.DataFrame:
    """A date or label that is merged down holds for each of its rows. An amount counts once."""
    cells = sheet.cells

    def fill_down(holds: Callable[[Any, int], bool]) -> None:
        for top, bottom, left, _ in sheet.merged:
            if top < len(cells) and holds(cells.iat[top, left], left):
                cells.iloc[top:bottom, left] = cells.iat[top, left]

    fill_down(
        lambda value, _: (
            not isinstance(value, int | float) and not re.fullmatch(r"[\d., ]+", str(value))
        )
    )
    top = (
        find_header(cells.head(SAMPLE_ROWS).to_numpy().tolist()) if skip_rows is None else skip_rows
    )
    header = [tidy(name) for name in cells.iloc[top]]
    fill_down(lambda _, column: is_text(header[column]))
    named = [fold(name) for name in header if name]
    if len(set(named)) < len(named):  # Such as Motor and Home under each of Paid and Reserved
        for first, last, left, right in sheet.merged:
            if last == top and right - left > 1:
                header[left:right] = [
                    f"{tidy(cells.iat[first, left])} {name}" for name in header[left:right]
                ]
    body = cells.iloc[top + 1 :].infer_objects()
    return with_names(body.set_axis(body.index + 1), header)
