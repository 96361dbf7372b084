"""CSV and its relatives: the encoding, the separator and the header, then pandas."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.cells.numbers import could_be_thousands
from cbjax.read.formats.headers import SAMPLE_ROWS, RawTable, find_header, with_names
from cbjax.read.formats.quotes import check_quotes

# Left to choose among all code pages, the library misreads Western text.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def _decoded(content: bytes, encoding: str | None) -> charset_normalizer.CharsetMatch:
    """The text in the user's encoding, or in the usual one that fits."""
    found = charset_normalizer.from_bytes(
        content,
        cp_isolation=[encoding.lower().removesuffix("-sig")] if encoding else _ENCODINGS,
        threshold=np.inf,  # A table is no prose, and must not be judged as such.
        preemptive_behaviour=False,
    )
    texts = [each for each in found if "\0" not in str(each)]
    if not texts:
        raise DataError(
            f"The file is not {encoding or 'UTF-8, UTF-16 or Windows-1252'} text, and not Excel, "
            "Parquet or R data. Give its encoding=, or save it as UTF-8 without any NUL bytes."
        )
    return min(texts, key=lambda each: each.encoding != "utf_8")


def _rows(text: str, separator: str, count: int = SAMPLE_ROWS) -> list[tuple[int, list[str]]]:
    """The first rows, each with the number of its last line."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, row) for row, _ in zip(reader, range(count), strict=False)]


def _separator(text: str) -> str:
    declared = re.match(r'"?sep=(.)', text)
    if declared:
        return declared[1]

    def agreement(separator: str) -> float:
        """The share of rows that split into the commonest number of fields."""
        rows = [row for _, row in _rows(text, separator) if any(row)]
        if not rows:
            return 0.0
        [(width, count)] = Counter(map(len, rows)).most_common(1)
        # A lone column of decimal commas splits evenly too, but its header does not.
        named = any(len(row) > 1 and re.search(r"[^\W\d]", "".join(row)) for row in rows)
        return round(count / len(rows), 1) * (width > 1) * (named or len(rows[0]) > 1)

    return max("\t;|,", key=agreement) if any(map(agreement, "\t;|,")) else "\x1f"


def _repeating_text(rows: list[list[str]]) -> list[int]:
    """Columns of dates or labels that recur. A large file reads faster with these coded."""
    distinct = [set(column) - {""} for column in zip(*filter(None, rows), strict=False)]
    return [
        k
        for k, cells in enumerate(distinct)
        if 0 < 3 * len(cells) < len(rows)
        and all(re.search(r"^\W*[^\W\d]|\d[-/]\d", cell) for cell in cells)
    ]


def _text_bytes(text: str) -> bytes:
    """The file in UTF-8, with line ends that pandas knows."""
    if re.match(r"(?i)\s*(<(!doctype|html|table|head|meta|body|div|\?xml)\b|mime-version)", text):
        raise DataError(
            "The file is HTML or XML, as web systems export it, whatever its name says. Open it in "
            "Excel, and save it as .xlsx or CSV."
        )
    content = text.removeprefix("\ufeff").encode().rstrip(b"\x1a")
    return content if b"\n" in content[: 2**20] else content.replace(b"\r", b"\n")


class _Layout(NamedTuple):
    """What the first rows show of a file. Columns are given by position."""

    separator: str
    header: list[str]
    rows_above_body: int
    first_line: int  # The line number of the body's first row
    width: int
    repeating: list[int]  # Columns of dates or labels that recur
    zero_padded: list[int]  # Columns of codes such as 007


def _layout(text: str, sep: str | None, skip_rows: int | None) -> _Layout:
    if sep is not None and len(sep := sep.replace("\\t", "\t")) != 1:
        raise DataError(f"sep must be one character, such as ';', not {sep!r}.")
    try:
        sep = sep or _separator(text)
        numbered = _rows(text, sep, 15_000)
    except csv.Error as error:
        raise DataError(
            f"The file is not valid CSV ({error}). Check for an unclosed quote."
        ) from None
    sample = [row for _, row in numbered[:SAMPLE_ROWS]]
    rows = [[] if row and row[0].startswith(("sep=", "# ")) else row for row in sample]
    top = find_header(rows) if skip_rows is None else skip_rows
    if top >= len(rows) - 1:
        raise DataError("The file has no rows below its header. Check the export, and skip_rows.")
    header = rows[top]
    body = rows[top + 1 :]
    if all(len(row) == len(header) + 1 and row[-1] for row in body if row):
        header = ["", *header]  # R leaves the column of row names out of the header.
    header_line, _ = numbered[top]
    padded = {k for row in body for k, cell in enumerate(row) if re.fullmatch(r"0\d+", cell)}
    return _Layout(
        separator=sep,
        header=header,
        rows_above_body=top + 1,
        first_line=header_line + 1,
        width=max(map(len, rows[top:])),
        repeating=_repeating_text([row for _, row in numbered[top + 1 : -1]]),
        zero_padded=sorted(padded),
    )


def _parse(content: bytes, layout: _Layout, as_text: list[int]) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                io.BytesIO(content),
                sep=layout.separator,
                header=None,
                names=range(layout.width),
                skiprows=layout.rows_above_body,
                dtype=dict.fromkeys(as_text, str) | dict.fromkeys(layout.repeating, "category"),
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        check_quotes(content.decode(), layout.separator, layout.first_line)
        cause = str(error).rpartition("C error: ")[2].strip()
        raise DataError(
            f"The file is not valid CSV: {cause}. Mend that line, or give sep=."
        ) from None


def read_delimited(
    content: bytes,
    sep: str | None,
    encoding: str | None,
    skip_rows: int | None,
    is_text: Callable[[str], bool],
    notes: list[str],
) -> RawTable:
    """The table, indexed by line number.

    Columns that are plainly numbers are already numeric, unless `is_text` holds for their name.
    """
    decoded = _decoded(content, encoding)
    if encoding is None and decoded.encoding == "cp1252":
        example = re.findall(r"\w*[^\x00-\x7f]+\w*", str(decoded)[: 2**21])[:1]
        notes.append(
            f"Not UTF-8, so read as Windows-1252, as in {listing(example) or 'its accents'}. If "
            "that looks wrong, give encoding=, such as 'cp1251'."
        )
    content = _text_bytes(str(decoded))
    layout = _layout(content[: 2**21].decode(errors="ignore"), sep, skip_rows)
    as_text = [k for k, name in enumerate(layout.header[: layout.width]) if is_text(name)]
    as_text += layout.zero_padded
    body = _parse(content, layout, as_text)

    # Numbers whose point may be a thousands separator are read again as text, and so are columns
    # that pandas read as numbers in some chunks and as text in others.
    floats = [k for k in body if body[k].dtype.kind == "f"]
    objects = [k for k in body if body[k].dtype == object]
    mixed = [k for k in objects if pd.api.types.infer_dtype(body[k]).startswith("mixed")]
    if mixed or any(could_be_thousands(body[k].to_numpy()) for k in floats):
        body = _parse(content, layout, as_text + floats + mixed)
    for k in layout.repeating:  # A large file's categories come in the order of its chunks.
        body[k] = body[k].cat.reorder_categories(body[k].cat.categories.sort_values())
    body.index = pd.Index(np.arange(len(body)) + layout.first_line)
    if content.count(b"\n") > layout.first_line - 1 + len(body) - (not content.endswith(b"\n")):
        check_quotes(content.decode(), layout.separator, layout.first_line)
    dialect = {
        "sep": layout.separator,
        "encoding": encoding or decoded.encoding,
        "skip_rows": layout.rows_above_body - 1,
    }
    return RawTable(with_names(body, layout.header), dialect)
