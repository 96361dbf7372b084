"""Excel sheets as cells. pandas' reader would turn errors and uncomputed formulas into blanks."""

import io
import re
import zipfile
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from cbjax.errors import listing
from cbjax.read.cells.text import fold, tidy
from cbjax.read.formats.headers import SAMPLE_ROWS, RawTable, find_header, with_names

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


class Merge(NamedTuple):
    """A block of merged cells. `bottom` and `right` are one past its last row and column."""

    top: int
    bottom: int
    left: int
    right: int


class Sheet(NamedTuple):
    """A sheet's cells and how they are shown. Rows and columns are counted from 0."""

    name: str
    cells: pd.DataFrame
    merges: list[Merge]
    hidden_rows: list[int]
    hidden_columns: list[int]
    is_hidden: bool


def _broken(text: str, row: int, column: int, remark: str = "") -> str:
    from openpyxl.utils import get_column_letter

    return f"{text} (cell {get_column_letter(column + 1)}{row + 1}{remark})"


def _frame(rows: list[list[object]]) -> pd.DataFrame:
    width = max(map(len, rows), default=0)
    filled = [
        [None if cell == "" else cell for cell in row] + [None] * (width - len(row)) for row in rows
    ]
    return pd.DataFrame(filled, dtype=object)


def _xlsx_cells(stored: "Worksheet", written: "Worksheet | None") -> pd.DataFrame:
    """The `stored` values, with errors marked, and formulas of `written` that have no value."""
    cells = [list(row) for row in stored.iter_rows(min_row=1, min_col=1)]
    rows: list[list[object]] = [
        [
            _broken(str(cell.value), r, c) if cell.data_type == "e" else cell.value
            for c, cell in enumerate(row)
        ]
        for r, row in enumerate(cells)
    ]
    for row in written.iter_rows() if written else ():
        for formula in (cell for cell in row if cell.data_type == "f"):
            r = formula.row - 1
            c = formula.column - 1
            if rows[r][c] is None and cells[r][c].data_type == "n":
                rows[r][c] = _broken(str(formula.value), r, c, ", a formula with no stored value")
    return _frame(rows)


def _xlsx(content: bytes) -> dict[str, Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        xml = b"".join(archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    # Merged and hidden cells need the slower reader, and formulas a second reading.
    quick = not re.search(rb"mergeCell |hidden=.(1|true)", xml)
    stored = openpyxl.load_workbook(io.BytesIO(content), read_only=quick, data_only=True)
    written = None
    if re.search(rb"<(\w+:)?f[ >]", xml):
        written = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    found = {}
    for sheet in stored.worksheets:
        merges = []
        hidden_rows = []
        hidden_columns: list[int] = []
        if quick:
            sheet.reset_dimensions()
        else:
            for block in sheet.merged_cells.ranges:
                top = block.min_row - 1
                merges.append(Merge(top, block.max_row, block.min_col - 1, block.max_col))
            hidden_rows = [row - 1 for row, shown in sheet.row_dimensions.items() if shown.hidden]
            for group in sheet.column_dimensions.values():
                if group.hidden:
                    hidden_columns += range(group.min - 1, group.max)
        cells = _xlsx_cells(sheet, written[sheet.title] if written else None)
        is_hidden = sheet.sheet_state != "visible"
        found[sheet.title] = Sheet(
            sheet.title, cells, merges, hidden_rows, hidden_columns, is_hidden
        )
    return found


def _xls(content: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def value(cell: xlrd.sheet.Cell, row: int, column: int) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _broken(xlrd.error_text_from_code[cell.value], row, column)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    found = {}
    for sheet in book.sheets():
        rows = [
            [value(cell, r, c) for c, cell in enumerate(row)]
            for r, row in enumerate(sheet.get_rows())
        ]
        found[sheet.name] = Sheet(
            name=sheet.name,
            cells=_frame(rows),
            merges=[Merge(*block) for block in sheet.merged_cells],
            hidden_rows=[row for row, shown in sheet.rowinfo_map.items() if shown.hidden],
            hidden_columns=[place for place, shown in sheet.colinfo_map.items() if shown.hidden],
            is_hidden=bool(sheet.visibility),
        )
    return found


def read_sheets(content: bytes) -> dict[str, Sheet]:
    return _xlsx(content) if content.startswith(b"PK") else _xls(content)


def _fill_down(cells: pd.DataFrame, merge: Merge) -> None:
    cells.iloc[merge.top : merge.bottom, merge.left] = cells.iat[merge.top, merge.left]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) or bool(re.fullmatch(r"[\d., ]+", str(value)))


def _header(cells: pd.DataFrame, top: int, merges: list[Merge]) -> list[str]:
    """Names that repeat, as Motor does under both Paid and Reserved, take the heading above."""
    header = [tidy(name) for name in cells.iloc[top]]
    named = [fold(name) for name in header if name]
    if len(set(named)) < len(named):
        for merge in merges:
            if merge.bottom == top and merge.right - merge.left > 1:
                heading = tidy(cells.iat[merge.top, merge.left])
                below = slice(merge.left, merge.right)
                header[below] = [f"{heading} {name}" for name in header[below]]
    return header


def _note_hidden(sheet: Sheet, top: int, header: list[str], notes: list[str]) -> None:
    body = sheet.cells.iloc[top + 1 :]
    filled = body.notna()
    rows = body.index[body.index.isin(sheet.hidden_rows) & filled.any(axis=1)] + 1
    if len(rows):
        notes.append(
            f"{len(rows):,} hidden or filtered-out rows are counted (row "
            f"{', '.join(map(str, rows[:8]))}{' and more' * (len(rows) > 8)}). Delete them from "
            "the sheet if they are not claims."
        )
    columns = body.columns[body.columns.isin(sheet.hidden_columns) & filled.any()]
    if len(columns):
        notes.append(
            f"The hidden columns {listing(header[place] for place in columns)} are read like the "
            "others. Delete them from the sheet if they should not be."
        )


def as_raw_table(
    sheet: Sheet, skip_rows: int | None, is_text: Callable[[str], bool], notes: list[str]
) -> RawTable:
    """The sheet's table, in which a date or label that is merged down holds for all its rows."""
    cells = sheet.cells
    merges = [each for each in sheet.merges if each.top < len(cells) and each.left < cells.shape[1]]
    for merge in merges:
        if not _is_number(cells.iat[merge.top, merge.left]):
            _fill_down(cells, merge)
    top = skip_rows
    if top is None:
        top = find_header(cells.head(SAMPLE_ROWS).to_numpy().tolist())
    header = _header(cells, top, merges)
    continued: dict[str, list[int]] = {}
    for merge in merges:
        name = header[merge.left]
        if is_text(name):
            _fill_down(cells, merge)
        if merge.top > top and merge.bottom - merge.top > 1:
            continued.setdefault(name, []).extend(range(merge.top + 2, merge.bottom + 1))
    _note_hidden(sheet, top, header, notes)
    body = cells.iloc[top + 1 :].infer_objects()
    table = with_names(body.set_axis(body.index + 1), header)
    merged = {name: pd.Index(rows) for name, rows in continued.items()}
    return RawTable(table, {"sheet": sheet.name, "skip_rows": top}, merged)
