"""The one error and the one warning that cbjax raises."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from types import FrameType


class DataError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class CbjaxWarning(UserWarning):
    """A doubt about a result, or an assumption made about the data."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside cbjax."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("cbjax", "contextlib")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, CbjaxWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """For work whose doubts are reported in some other way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CbjaxWarning)
        yield


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quoted items for a message, cut short after `most`."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    options = list(choices)
    if not any(type(value) is type(option) and value == option for option in options):
        raise DataError(f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, options))}.")


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_level(name: str, value: float) -> float:
    if isinstance(value, str) or value is None or not 0 < value < 1:
        raise DataError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)
