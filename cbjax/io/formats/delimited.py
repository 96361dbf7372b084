"""CSV and its relatives: the encoding, the separator and the header, then pandas."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.io.formats.headers import SAMPLE_ROWS, find_header, with_names
from cbjax.io.numbers import could_be_thousands

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and content.isascii():
        return content
    try:
        return content.decode(encoding or "utf-8").removeprefix("\ufeff").encode()
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise DataError(
                f"The file is not {encoding} text ({error}). Give its encoding= (--encoding)."
            ) from None
    # Western text has accents here and there. Whole words of them are another script, and a
    # well-formed UTF-8 letter means a UTF-8 file with some damage.
    if doubt := re.search(rb"[\xa1-\xff]{4}|[\xc3-\xc5][\x80-\x9f\xa1-\xbf]|\xe2\x82\xac", content):
        line = content.count(b"\n", 0, doubt.start()) + 1
        raise DataError(
            f"The file is not valid UTF-8, and row {line} does not look like Windows-1252. Give "
            "its encoding= (--encoding), such as cp1251 or gbk, or save it again as UTF-8."
        )
    notes.append(
        "Not UTF-8, so read as Windows-1252. If names look wrong, give encoding= (--encoding)."
    )
    return _as_utf8(content, "cp1252", notes)


def _rows(text: str, separator: str, count: int = SAMPLE_ROWS) -> list[tuple[int, list[str]]]:
    """The first rows, each with the number of its last line."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, row) for row, _ in zip(reader, range(count), strict=False)]


def _separator(text: str) -> str:
    declared = re.match(r'"?sep=(.)', text)
    if declared:
        return declared[1]

    def agreement(separator: str) -> float:
        rows = [row for _, row in _rows(text, separator) if any(row)]
        if not rows:
            return 0.0
        width, count = Counter(map(len, rows)).most_common(1)[0]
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


def read_delimited(
    content: bytes,
    sep: str | None,
    encoding: str | None,
    skip_rows: int | None,
    is_text: Callable[[str], bool],
    notes: list[str],
) -> pd.DataFrame:
    """The table, indexed by line number. Columns that are plainly numbers are already numeric,
    unless `is_text` holds for their name."""
    content = _as_utf8(content, encoding, notes).rstrip(b"\x1a")
    if b"\0" in content:
        raise DataError("The file is not text, Excel, Parquet or R data. Save it as one of these.")
    if re.match(
        rb"(?i)\s*(<(!doctype|html|table|head|meta|body|div|\?xml)\b|mime-version)", content[:1000]
    ):
        raise DataError(
            "The file is HTML or XML, as web systems export it, whatever its name says. Open it in "
            "Excel, and save it as .xlsx or CSV."
        )
    if b"\n" not in content[: 2**20]:
        content = content.replace(b"\r", b"\n")
    text = content[: 2**21].decode(errors="ignore")
    if sep is not None and len(sep := sep.replace("\\t", "\t")) != 1:
        raise DataError(f"sep must be one character, such as ';', not {sep!r}.")
    try:
        sep = sep or _separator(text)
        longer = _rows(text, sep, 15_000)
    except csv.Error as error:
        raise DataError(
            f"The file is not valid CSV ({error}). Check for an unclosed quote."
        ) from None
    sample = longer[:SAMPLE_ROWS]
    rows = [[] if row and row[0].startswith(("sep=", "# ")) else row for _, row in sample]
    top = find_header(rows) if skip_rows is None else skip_rows
    if top >= len(rows) - 1:
        raise DataError("The file has no rows below its header. Check the export, and skip_rows.")
    header = rows[top]
    width = max(map(len, rows[top:]))
    if all(len(row) == len(header) + 1 and row[-1] for row in rows[top + 1 :] if row):
        header = ["", *header]  # R leaves the column of row names out of the header.

    repeating = _repeating_text([row for _, row in longer[top + 1 : -1]])

    def parse(as_text: list[int]) -> pd.DataFrame:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                return pd.read_csv(
                    io.BytesIO(content),
                    sep=sep,
                    header=None,
                    names=range(width),
                    skiprows=top + 1,
                    dtype=dict.fromkeys(as_text, str) | dict.fromkeys(repeating, "category"),
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
        except pd.errors.ParserError as error:
            cause = str(error).rpartition("C error: ")[2].strip()
            raise DataError(
                f"The file is not valid CSV: {cause}. Mend that line, or give sep= (--sep)."
            ) from None

    # Dates, labels and codes such as 007 are text, and so are numbers whose point may be a
    # thousands separator.
    coded = [
        k
        for k in range(width)
        if is_text("".join(header[k : k + 1]))
        or any(re.fullmatch(r"0\d+", "".join(row[k : k + 1])) for row in rows[top + 1 :])
    ]
    body = parse(coded)
    floats = [k for k in range(width) if body[k].dtype.kind == "f"]
    doubtful = [k for k in floats if could_be_thousands(body[k].to_numpy())]
    mixed = [
        k
        for k in range(width)
        if body[k].dtype == object and pd.api.types.infer_dtype(body[k]).startswith("mixed")
    ]
    if doubtful or mixed:
        body = parse(coded + floats + mixed)
    for k in repeating:  # A large file's come in the order of its chunks.
        body[k] = body[k].cat.reorder_categories(body[k].cat.categories.sort_values())
    body.index = pd.Index(np.arange(len(body)) + sample[top][0] + 1)
    table = with_names(body, header)
    table.attrs["separator"] = sep
    return table
