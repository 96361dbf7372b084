"""Amounts as people write them. The decimal mark is settled once for the file, or asked for."""

from numbers import Number
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.tables import as_numbers
from cbjax.errors import DataError
from cbjax.read.cells.text import BLANKS, BROKEN_CELL

_CODES = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DEM DKK EGP EUR FRF GBP HKD HRK HUF IDR ILS INR "
    "ISK JPY KES KRW KWD MAD MXN MYR NGN NOK NZD PEN PHP PKR PLN QAR RMB RON RSD RUB SAR SEK SGD "
    "THB TRY TWD UAH USD VND ZAR"
).replace(" ", "|")
CURRENCY = rf"(?:US|[RACS])?\$|[€£¥₹₩₽₺₪₫₦]|\b(?:[Dd]?[Kk]r|Fr|zł|Kč)\b\.?|\b(?:{_CODES})\b"
MULTIPLIERS = {
    **dict.fromkeys(("k", "tsd", "thousand", "thousands"), 1e3),
    **dict.fromkeys(("mio", "mn", "mln", "million", "millions"), 1e6),
    **dict.fromkeys(("bn", "mrd", "billion", "billions"), 1e9),
}
# These mean different things in different trades and languages, so they need company.
_LETTERS = {"m": 1e6, "mm": 1e6, "b": 1e9}
_GAPS = "[\\s\u00a0\u202f\u2009'\u2019]+"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # As typed in East Asia


def _pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ]\d{{2,3}})*[{thousands} ]\d{{3}}"
    return rf"-?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def could_be_thousands(values: np.ndarray) -> bool:
    """Whether numbers that were read with a decimal point could all have been like 1.234."""
    if (np.abs(values[:1000]) >= 1000).any():
        return False
    values = np.abs(values[np.isfinite(values)])
    fractions = values[values % 1 != 0]
    return bool(
        (values < 1000).all()
        and (fractions > 1).all()
        and np.allclose(fractions, fractions.round(3), 0, 1e-9)
    )


class _Spellings(NamedTuple):
    codes: np.ndarray  # For each row; -1 where it is blank or a number already
    text: pd.Series  # The distinct spellings, without signs of currency
    known: np.ndarray
    suffixes: pd.Series  # Each spelling's multiplier, such as "k", or ""


def _replaced(text: pd.Series, *rules: tuple[str, str]) -> pd.Series:
    for pattern, replacement in rules:
        text = text.str.replace(pattern, replacement, regex=True)
    return text


def _without_currency(text: pd.Series) -> pd.Series:
    text = _replaced(
        text,
        ("[\u2212\u2013—]", "-"),
        (r'^="(.*)"$', r"\1"),  # How exports keep Excel from reformatting a cell
        (rf"^({_CODES})(\d)", r"\1 \2"),
        (rf"(\d)({_CODES})$", r"\1 \2"),
    )
    return text.mask(text.str.contains(r"[\d-]"), _replaced(text, (CURRENCY, ""))).str.strip()


def _with_plain_signs(text: pd.Series) -> pd.Series:
    return _replaced(
        text,
        (r"^-+$", "0"),  # An accountant's nil
        (r"([.,])-+$", r"\1"),  # 12,- has no cents.
        (r"^\( ?(.*?) ?\)$", r"-\1"),
        (r"^(.*\d) ?-$", r"-\1"),
        (r"^\+ ?", ""),
        (r"^- ", "-"),
    )


def _spellings(column: pd.Series) -> _Spellings:
    known = np.full(len(column), np.nan)
    if column.dtype == object:
        numeric = column.map(
            lambda cell: isinstance(cell, Number) and not isinstance(cell, bool)
        ).to_numpy(bool)
        known[numeric] = column[numeric].astype(float)
        column = column.mask(numeric)
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct).astype(str).str.replace(_GAPS, " ", regex=True).str.strip()
    if text.str.contains("[\uff01-\uff5e]").any():
        text = text.str.translate(_FULL_WIDTH)
    text = text.mask(text.str.lower().isin(BLANKS), "")
    suffixes = pd.Series("", text.index, dtype=object)
    dressed = ~text.str.fullmatch(r"[\d.,]*")
    if dressed.any():
        bare = _without_currency(text[dressed])
        multiplier = rf"(?i)(\d) ?({'|'.join(MULTIPLIERS | _LETTERS)})\.?( ?\)?)$"
        suffixes[dressed] = bare.str.extract(multiplier)[1].fillna("").astype(str).str.lower()
        text[dressed] = _with_plain_signs(_replaced(bare, (multiplier, r"\1\3")))
    return _Spellings(codes, text, known, suffixes)


def _multipliers(suffixes: set[str], notes: list[str]) -> dict[str, float]:
    """What each suffix multiplies by. A letter that its company does not explain gets NaN.

    Beside K, or beside billions, M is a million. Alone or beside MM, it may be a thousand.
    """
    has_thousands = any(MULTIPLIERS.get(suffix) == 1e3 for suffix in suffixes)
    has_billions = bool(suffixes & {"b", "bn"})
    explained = {
        "m": (has_thousands or has_billions) and "mm" not in suffixes,
        "mm": has_thousands,
        "b": has_thousands or "m" in suffixes,
    }
    letters = {letter: size if explained[letter] else np.nan for letter, size in _LETTERS.items()}
    if used := [letter for letter in _LETTERS if letter in suffixes and explained[letter]]:
        meanings = " and ".join(f"{each.upper()} as {_LETTERS[each]:,.0f}" for each in used)
        notes.append(f"Going by the other amounts' suffixes, read {meanings}.")
    return {"": 1.0} | MULTIPLIERS | letters


def is_numeric(column: pd.Series) -> bool:
    """Whether most of what is filled in is numbers, so that the rest are slips and not labels."""
    column = as_numbers(column)
    if column.dtype.kind in "iufbM":
        return column.dtype.kind in "iuf"
    column = column.dropna()
    spellings = _spellings(column.iloc[:: max(len(column) // 2000, 1)])
    text = spellings.text
    # A number with a word after it is an amount, if one that cannot be read.
    forms = (*_PATTERNS.values(), BROKEN_CELL, r"[\d.,]+ ?(?:[MmB]{1,2}|[A-Z]{3,4}|[CcDd][Rr]|%)")
    readable = text.str.fullmatch("|".join(f"(?:{form})" for form in forms)).to_numpy(bool)
    rows = spellings.codes[spellings.codes >= 0]
    words = (~readable & (text != "").to_numpy(bool))[rows].sum()
    numbers = readable[rows].sum() + np.isfinite(spellings.known).sum()
    return bool(words <= 4 * numbers)


def _first(name: str, column: pd.Series, spellings: _Spellings, which: pd.Series) -> str:
    row = int(np.argmax(np.isin(spellings.codes, np.flatnonzero(which))))
    return f"{str(column.iloc[row])!r} in column {name!r}, row {column.index[row]}"


def _written(table: pd.DataFrame) -> dict[str, _Spellings]:
    """The spellings of the columns that are not stored as numbers."""
    columns = {str(name): as_numbers(column) for name, column in table.items()}
    return {name: _spellings(x) for name, x in columns.items() if x.dtype.kind not in "iuf"}


def decimal_mark(table: pd.DataFrame, separator: object = None) -> str:
    """The decimal mark that the amounts prove. It asks if they can be read with either."""
    proof: dict[str, str] = {}
    doubt = ""
    dots_only = True
    bare_integers = False
    for name, spellings in _written(table).items():
        text = spellings.text
        fits = {mark: text.str.fullmatch(pattern) for mark, pattern in _PATTERNS.items()}
        for mark, other in (".,", ",."):
            if (only := fits[mark] & ~fits[other]).any() and mark not in proof:
                proof[mark] = _first(name, table[name], spellings, only)
        if (either := fits["."] & fits[","] & text.str.contains("[.,]")).any():
            doubt = doubt or _first(name, table[name], spellings, either)
            dots_only &= not text[either].str.contains(",").any()
        bare_integers |= bool(text.str.fullmatch(r"[1-9]\d{0,2}").any())
    if len(proof) == 2:
        raise DataError(
            f"The amounts mix decimal points ({proof['.']}) and decimal commas ({proof[',']}). "
            "Write them all one way."
        )
    # Where commas separate the fields, a point is decimal, unless whole numbers go without one.
    if doubt and not proof and not (dots_only and separator == "," and not bare_integers):
        raise DataError(
            f"The amount {doubt} could have a decimal mark or a thousands separator. "
            "Say which is the decimal mark with decimal='.' or decimal=','."
        )
    return next(iter(proof), ".")


def _as_floats(spellings: _Spellings, decimal: str, multipliers: dict[str, float]) -> np.ndarray:
    text = spellings.text
    factors = spellings.suffixes.map(multipliers).astype(float)
    readable = text.str.fullmatch(_PATTERNS[decimal]) & factors.notna()
    digits = text.where(readable, "inf").mask(text == "", "nan")
    grouping = "," if decimal == "." else "."
    digits = _replaced(digits, (f"[ {grouping}]", ""), (",", "."))
    numbers = np.append(digits.astype(float) * factors.fillna(1.0), np.nan)
    return np.where(spellings.codes < 0, spellings.known, numbers[spellings.codes])


def read_amounts(table: pd.DataFrame, decimal: str, notes: list[str]) -> np.ndarray:
    """Floats, with NaN for blanks and infinity for what cannot be read."""
    written = _written(table)
    suffixes = set[str]().union(*(each.suffixes.unique() for each in written.values()))
    multipliers = _multipliers(suffixes, notes)
    values = np.empty(table.shape, order="F")
    for position, name in enumerate(table):
        if name in written:
            values[:, position] = _as_floats(written[name], decimal, multipliers)
        else:
            values[:, position] = as_numbers(table[name]).to_numpy(float, na_value=np.nan)
    return values


def with_numbers(table: pd.DataFrame, decimal: str | None, sep: object = None) -> pd.DataFrame:
    """The table with its columns of numbers as floats, and the others as they are."""
    result = table.copy()
    for name in [name for name in table if is_numeric(table[name])]:
        mark = decimal or decimal_mark(table[[name]], sep)
        numbers = read_amounts(table[[name]], mark, [])[:, 0]
        if np.isinf(numbers).any():
            line = table.index[np.isinf(numbers).argmax()]
            raise DataError(
                f"Column {name!r} holds {table.at[line, name]!r} in row {line}, which is not a "
                "number. Correct it."
            )
        result[name] = numbers
    return result
