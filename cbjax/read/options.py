"""What a user may say about how to read a table. This is the one list of those options."""

from __future__ import annotations

import datetime
import inspect
import os
import zoneinfo
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any, Concatenate, Literal, ParamSpec, TypeAlias, TypeVar

import numpy as np

from cbjax.claims.calendar.periods import Period, period_named
from cbjax.errors import DataError, check_choice, check_count
from cbjax.read.cells.text import fold, squeeze

Bound: TypeAlias = str | int | datetime.date | np.datetime64 | None
Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def as_list(given: Any) -> list[Any]:
    """One value, or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to read a table's rows. What is None is decided from the table.

    Attributes:
        date: The column of dates, or a list of their parts such as ["year", "month", "day"]. With
            False, or if there are no dates, each row stays a row, as policy-years should.
        risk: In a table with one row per claim, the column that names the claim's risk. With
            False, no column does.
        amount: In a table with one row per claim, the column of amounts. A list of columns,
            such as ["Paid", "Reserve"], is added.
        claim: The column of claim numbers. A claim's rows are then netted, at its first date.
        valued: With `claim`, the column of valuation dates, or of ages such as 12 and 24. The rows
            are then snapshots, and each claim's latest counts.
        reported: The column of the dates on which the claims were reported, or settled. A fit to
            the `Ledger` then allows for the claims that are not yet in.
        as_at: With `reported`, the last day whose reports are in. By default, that of the last.
        where: The rows to read, as a value or a list of values by column, such as
            {"Status": ["Open", "Closed"]}.
        columns: The risks to keep, in order: columns of amounts, or labels in the `risk` column.
        freq: The period to sum by: "D", "W" (from Monday), "M", "Q" or "Y". Add where it ends for
            another calendar, as in "W-FRI", "Q-FEB" or "Y-JUN". By default it is the period that
            the dates keep to.
        start: The first day covered, such as "1980-01-01", or a year or month that starts on it.
        end: The last day covered, or a year or month that ends on it.
        absent: Whether a period without a row had no claim ("zero") or was not observed
            ("missing").
        blanks: Whether a blank amount is no claim ("zero") or unknown ("missing").
        negatives: Whether negative amounts and credits are an "error", are set against the period's
            claims ("net"), or are left out ("ignore").
        min_claims: Leave out the risks that have a claim in fewer periods than this.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is 1 February.
        date_format: How dates are written: a `strftime` format, or for day numbers "excel",
            "excel1904", "sas" or "r".
        timezone: Where days are counted for times that carry a zone, such as "Europe/Oslo". By
            default each day is taken as written.
        bad_rows: Whether a row with an unreadable date, risk or amount is an "error", or is left
            out ("drop") and listed in the result's `attrs["dropped"]`.
    """

    date: str | Sequence[str] | Literal[False] | None = None
    risk: str | Literal[False] | None = None
    amount: str | Sequence[str] | None = None
    claim: str | None = None
    valued: str | None = None
    reported: str | None = None
    as_at: Bound = None
    where: Mapping[str, object] | None = None
    columns: Iterable[str] | None = None
    freq: str | None = None
    start: Bound = None
    end: Bound = None
    absent: Literal["zero", "missing"] | None = None
    blanks: Literal["zero", "missing"] | None = None
    negatives: Literal["error", "net", "ignore"] = "error"
    min_claims: int | None = None
    decimal: Literal[".", ","] | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None
    bad_rows: Literal["error", "drop"] = "error"

    def __post_init__(self) -> None:
        if self.freq is not None:
            period_named(self.freq)
        for option, what in {"columns": "risk", "amount": "column"}.items():
            if getattr(self, option) is not None:
                names = as_list(getattr(self, option))
                if not names or len(set(map(fold, names))) < len(names):
                    raise DataError(f"{option} must name each {what} once, or be left out.")
                object.__setattr__(self, option, names)
        for option in ("risk", "claim", "valued", "reported"):
            if isinstance(getattr(self, option), list | tuple):
                raise DataError(f"{option} names one column. Join several into one first.")
        for option in ("valued", "reported"):
            if isinstance(self.date, str) and squeeze(self.date) == squeeze(getattr(self, option)):
                raise DataError(f"date and {option} name one column. Give the loss date as date=.")
        for option in ("min_claims", "skip_rows"):
            if (count := getattr(self, option, None)) is not None:
                object.__setattr__(self, option, check_count(option, count, 0))
        if self.valued is not None and self.claim is None:
            raise DataError("valued needs claim=, to tell whose snapshots the rows are.")
        if self.as_at is not None and self.reported is None:
            raise DataError("as_at needs reported=. To cut the claims off, use end=.")
        if self.where is not None and not isinstance(self.where, Mapping):
            raise DataError("where must map columns to values, as in {'Status': ['Open', 'Shut']}.")
        check_choice("bad_rows", self.bad_rows, ("error", "drop"))
        check_choice("absent", self.absent, (None, "zero", "missing"))
        check_choice("blanks", self.blanks, (None, "zero", "missing"))
        check_choice("negatives", self.negatives, ("error", "net", "ignore"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise DataError(
                f"timezone={self.timezone!r} is unknown. Use a name such as 'Europe/Copenhagen'."
            )

    @property
    def period(self) -> Period | None:
        """The period that `freq` asks for."""
        return None if self.freq is None else period_named(self.freq)

    def stated(self) -> dict[str, Any]:
        """The options that are not left at their defaults."""
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {each.name: value for each, value in values if value != each.default}

    def filters_by(self, column: object) -> bool:
        """Whether `where` names this column."""
        return squeeze(column) in map(squeeze, self.where or ())


@dataclass(frozen=True, kw_only=True)
class FileOptions(Options):
    """How to find the table in a file, too.

    Attributes:
        sep: The character between the fields of a text file.
        encoding: The encoding of a text file, such as "cp1251".
        sheet: The sheet of a workbook, or the object in an R data file. A list is read as one.
        skip_rows: The number of rows above the header.
    """

    sep: str | None = None
    encoding: str | None = None
    sheet: str | Sequence[str] | None = None
    skip_rows: int | None = None


Keywords = ParamSpec("Keywords")
First = TypeVar("First")
Second = TypeVar("Second")
Result = TypeVar("Result")


def _spelled_out(door: Callable[..., Any], kind: Any) -> Any:
    """The door with each option as a keyword of its own, in place of its last argument."""
    signature = inspect.signature(door)
    own = list(signature.parameters.values())[:-1]

    @wraps(door)
    def call(*args: Any, **keywords: Any) -> Any:
        named = {each.name: keywords.pop(each.name) for each in own if each.name in keywords}
        return door(*args, **named, options=kind(**keywords))

    keywords = inspect.signature(kind).parameters.values()
    call.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in [*own, *keywords]}
    call.__doc__ = documented(door.__doc__, kind)
    return call


def documented(docstring: str | None, kind: type) -> str:
    """The docstring with the description of each option in place of that of `options`."""
    lists = [inspect.cleandoc(each.__doc__ or "") for each in kind.__mro__[-2::-1]]
    described = "\n".join(each.partition("Attributes:\n")[2] for each in lists)
    return inspect.cleandoc(docstring or "").replace("    options: Each is a keyword.", described)


def function_of(
    kind: Callable[Keywords, Options],
) -> Callable[[Callable[[First, Any], Result]], Callable[Concatenate[First, Keywords], Result]]:
    """Decorate a function of a source and `options`, so that users give those by keyword."""
    return lambda door: _spelled_out(door, kind)


def constructor_of(
    kind: Callable[Keywords, Options],
) -> Callable[
    [Callable[[First, Second, Any], None]], Callable[Concatenate[First, Second, Keywords], None]
]:
    """Decorate an `__init__` as `function_of` does a function."""
    return lambda door: _spelled_out(door, kind)
