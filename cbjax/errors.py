"""Findings, and the one error and the one warning that carry them."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from types import FrameType
from typing import Self

MOST_WORK = 10**12  # Hours of simulation on a CPU
# Python's own filters are shared by every thread, so one quiet call would silence the others.
_IS_QUIET = ContextVar("is quiet", default=False)


class Finding(str):
    """Something that a user should know of a result.

    Attributes:
        kind: a short name for what was found, by which code can tell findings apart.
        message: what was found, in words that need no knowledge of cbjax.
        remedy: what to do about it, or "". It names options as Python does, as in `drift=True`.
    """

    kind: str
    message: str
    remedy: str

    def __new__(cls, kind: str, message: str, remedy: str = "") -> Self:
        finding = super().__new__(cls, f"{message} {remedy}".rstrip())
        finding.kind = kind
        finding.message = message
        finding.remedy = remedy
        return finding

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return Finding, (self.kind, self.message, self.remedy)


def as_finding(text: str) -> Finding:
    """Plain text is a remark, which has no remedy of its own."""
    return text if isinstance(text, Finding) else Finding("remark", text)


class _CarriesFinding(Exception):
    @property
    def finding(self) -> Finding:
        """The text, as a record with its kind, message and remedy."""
        given = self.args[0] if self.args else ""
        return as_finding(given if isinstance(given, str) else str(given))


class DataError(_CarriesFinding, ValueError):
    """Bad input. The message names the cause and the remedy."""


class CbjaxWarning(_CarriesFinding, UserWarning):
    """A reason to doubt a result, or an assumption that was made about the data."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside cbjax."""
    if _IS_QUIET.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("cbjax", "contextlib")):
        frame = frame.f_back
        level += 1
    warnings.warn(CbjaxWarning(message), stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of work whose findings are reported in some other way."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quoted items for a message, cut short after `most`."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value of the argument `name` that is not one of the choices."""
    options = list(choices)
    if not any(type(value) is type(option) and value == option for option in options):
        raise DataError(f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, options))}.")


def check_count(name: str, value: object, least: int = 1) -> int:
    """The argument `name` as a whole number, which must be at least `least`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_level(name: str, value: float) -> float:
    """The argument `name` as a probability, which may be neither 0 nor 1."""
    if isinstance(value, str | list | tuple | dict | None) or not 0 < value < 1:
        raise DataError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def check_work(draws: float, remedy: str) -> None:
    """Refuse a call that would draw or read more values than `MOST_WORK`."""
    if not draws <= MOST_WORK:
        raise DataError(
            f"This call would work through about {min(draws, 1e300):.0e} values, and the limit is "
            f"{MOST_WORK:.0e}. {remedy}"
        )


def check_kind(name: str, value: object, kind: type, wanted: str) -> None:
    """Refuse an argument that is not of this class. `wanted` says where one comes from."""
    if not isinstance(value, kind):
        raise DataError(f"{name} must be {wanted}, not a {type(value).__name__}.")


def row_label(label: object) -> str:
    """A row's label as a message shows it. A date has no time of day."""
    return str(label).removesuffix(" 00:00:00")
