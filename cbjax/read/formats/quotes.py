"""Quotes that run on over line ends, and swallow the rows below."""

import csv
import io
import re

from cbjax.errors import DataError

_FIGURES = re.compile(r"\W*\d[-\d\s.,/:'T]*\W*")


def _figures(line: str, separator: str) -> list[bool]:
    """Which fields of a line are dates or numbers, if quotes are ignored."""
    return [bool(_FIGURES.fullmatch(field)) for field in line.split(separator)]


def _holds_rows(lines: list[str], separator: str, width: int) -> bool:
    """Whether a record's first line is a whole row, and a later one has figures where it does."""
    first, *later = (_figures(line, separator) for line in lines)
    places = [place for place, is_figure in enumerate(first[:width]) if is_figure]
    alike = (sum(each[place] for place in places) for each in later if len(each) >= width)
    return len(first) >= width and 2 * max(alike, default=0) > len(places)


def check_quotes(text: str, separator: str, first_line: int) -> None:
    """Refuse a field of several lines, unless it is properly quoted and holds no rows."""
    lines = io.StringIO(text, newline=None).readlines()[first_line - 1 :]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for record in reader:
            own = lines[start : reader.line_num]
            if len(own) > 1 or (reader.line_num == len(lines) and "\n" in "".join(record)):
                list(csv.reader(own, reader.dialect, strict=True))
                if _holds_rows(own, separator, len(record)):
                    raise csv.Error
            start = reader.line_num
    except csv.Error:
        raise DataError(
            f"A quote in row {first_line + start} is not closed, and runs on to row "
            f"{first_line + reader.line_num - 1}, so rows would be lost. Close or remove it. "
            'Inside quotes, an inch mark is written twice, as in "12"" pipe".'
        ) from None
