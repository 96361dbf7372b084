"""The one parser of an option that has one value for all the risks, or a mapping by risk."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from cbjax.errors import DataError, listing


def is_by_risk(value: object, names: Iterable[Hashable] | None = None) -> bool:
    """Whether a value is a mapping by risk.

    With the risks' `names`, a Series that has other labels is one value, such as one by date.
    """
    if isinstance(value, pd.Series) and names is not None:
        return bool(value.index.isin(list(names)).all())
    return isinstance(value, Mapping | pd.Series)


def by_risk(
    option: str, value: Any, names: Iterable[Hashable], default: Any = None
) -> tuple[Any, ...]:
    """Each risk's value. A risk that a mapping leaves out, or gives None, has the `default`.

    Names are compared as text. Anything with items is a mapping, and anything else is for all.
    """
    risks = list(map(str, names))
    given = dict.fromkeys(risks, value)
    if hasattr(value, "items"):
        given = {str(name): one for name, one in value.items()}
        if len(given) < len({(str(name), repr(one)) for name, one in value.items()}):
            raise DataError(f"{option} has two values for one risk. Name each risk once.")
    positions_of(option, given or risks, risks)
    return tuple(default if given.get(name) is None else given[name] for name in risks)


def checked_amount(option: str, value: Any, remedy: str = "") -> float:
    """The value of an option as an amount, which may be 0 or infinite."""
    with suppress(TypeError, ValueError):
        if not isinstance(value, bool) and float(value) >= 0:
            return float(value)
    raise DataError(f"{option} must be an amount of 0 or more{remedy}, not {value!r}.")


def amounts_by_risk(
    option: str, value: Any, names: Collection[Hashable], default: float | None = None
) -> tuple[Any, ...]:
    """Each risk's amount. Without a `default`, each is finite or None."""

    def checked(name: Hashable, one: Any) -> float:
        if is_by_risk(value):
            return checked_amount(f"{option} for {name!r}", one)
        return checked_amount(option, one, ", or a mapping by risk")

    values = zip(names, by_risk(option, value, names, default), strict=True)
    amounts = tuple(None if one is None else checked(name, one) for name, one in values)
    if default is None and float("inf") in amounts:
        raise DataError(f"{option} must be an amount that is finite. Leave it out for the default.")
    return amounts


def positions_of(option: str, risks: Iterable[Hashable], names: Iterable[Hashable]) -> list[int]:
    """Where some risks, or one, stand among the `names`."""
    known = list(map(str, names))
    wanted = list(map(str, [risks] if isinstance(risks, str | int) else risks))
    if not wanted or not set(wanted) <= set(known):
        unknown = listing(name for name in wanted if name not in known) or "no risk"
        raise DataError(f"{option} names {unknown}, but the risks are {listing(known)}.")
    return [known.index(name) for name in wanted]
