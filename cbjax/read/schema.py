"""The schema: all that is assumed about a file, apart from the work of reading it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import pandas as pd

from cbjax.claims.calendar.periods import Period
from cbjax.read.cells.dates import DateStyle
from cbjax.read.options import Options

_DAYFIRST = {"%d %m": True, "%m %d": False}


@dataclass(frozen=True)
class Layout:
    """What the columns of one file or sheet hold, and how they are written.

    Attributes:
        dates: The column of dates under the key "date", or those of their parts, or none.
        risk: The column that names each row's risk, if there is one.
        amounts: The columns of amounts.
        are_added: Whether those are parts of one cost, as paid and reserved are, and not risks.
        keys: The columns that the options `claim`, `valued` and `reported` name.
        numbers: The column of claim numbers, whether or not the user named it.
        signs: The column that marks debits and credits, if there is one.
        others: The remaining columns.
        styles: How the dates are written, by column.
        unit: The period that each date names, as 2020Q1 does.
        decimal: The decimal mark.
        dialect: What was found of `sep`, `encoding`, `sheet` and `skip_rows`.
    """

    dates: dict[str, str]
    risk: str | None
    amounts: list[str]
    are_added: bool
    keys: dict[str, str]
    numbers: str | None
    signs: str | None
    others: list[str]
    styles: dict[str, DateStyle]
    unit: Period | None
    decimal: str
    dialect: Mapping[str, object]

    def options(self) -> dict[str, object]:
        """The options that would say all this."""
        dates = list(self.dates.values())
        stated = {"date": _one_or_all(dates) if dates else False, **self.dialect}
        if self.risk is not None or self.are_added:
            stated |= {"risk": self.risk or False, "amount": _one_or_all(self.amounts)}
        styles = set(self.styles.values())
        for kind, form in styles:
            if kind == "text" and form[:5] in _DAYFIRST:
                stated["dayfirst"] = _DAYFIRST[form[:5]]
            if kind in ("format", "day numbers") and len(styles) == 1:
                stated["date_format"] = form
        return stated | {"decimal": self.decimal}

    def columns(self) -> pd.DataFrame:
        roles = dict.fromkeys(self.others, "not used")
        roles |= {name: part for part, name in (self.dates | self.keys).items()}
        roles |= {self.risk: "risk"} if self.risk is not None else {}
        roles |= dict.fromkeys(self.amounts, "amount")
        roles |= {self.signs: "debit or credit"} if self.signs else {}
        read_as = {name: " ".join(style).strip() for name, style in self.styles.items()}
        read_as |= dict.fromkeys(self.amounts, f"numbers with the decimal mark {self.decimal!r}")
        table = pd.DataFrame({"role": roles, "read as": read_as}, list(roles)).fillna("")
        return table.sort_values("role", key=lambda role: role == "not used", kind="stable")


def _one_or_all(names: list[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else names


def _literal(value: Any) -> Any:
    """An option's value in Python's own types, which need no import to be typed again."""
    if isinstance(value, Mapping):
        return {name: _literal(each) for name, each in value.items()}
    if pd.api.types.is_list_like(value):
        return list(map(_literal, value))
    value = value.item() if pd.api.types.is_number(value) and hasattr(value, "item") else value
    return value if isinstance(value, int | float) else str(value)


class Periods(NamedTuple):
    """How a file's dates map to the rows of its totals.

    Attributes:
        spacing: The period that the dates keep to.
        period: The period of the totals.
        is_panel: Whether a period without a row was not observed, and so is not zero.
        dated_by: The period in which a claim occurred, as far as its date tells.
    """

    spacing: Period
    period: Period
    is_panel: bool
    dated_by: Period


@dataclass(frozen=True, repr=False)
class Schema:
    """How a ledger was read. Print it to see each column's role, and the call that repeats it."""

    _door: str
    _given: Options
    _layouts: dict[str, Layout]
    _periods: Periods | None
    _risks: list[str]

    @property
    def columns(self) -> pd.DataFrame:
        """Each column's `role`, and what it was `read as`. Several files add a level."""
        tables = {label: layout.columns() for label, layout in self._layouts.items()}
        if "" in tables:
            return tables[""].rename_axis("column")
        return pd.concat(tables, names=["file", "column"])

    @property
    def options(self) -> dict[str, Any]:
        """The options that repeat this reading, without any on which several files differ."""
        first, *rest = (layout.options() for layout in self._layouts.values())
        found = {k: v for k, v in first.items() if all(each.get(k) == v for each in rest)}
        roles = found.keys() & {"date", "risk", "amount"}
        if all(each.risk is None and not each.are_added for each in self._layouts.values()):
            found |= {"risk": False} if self._given.amount else {"columns": self._risks}
        if self._periods is not None:
            found["freq"] = self._periods.period.freq
            found["absent"] = "missing" if self._periods.is_panel else "zero"
        stated = {each.name: found.get(each.name) for each in fields(self._given)}
        stated |= {name: value for name, value in self._given.stated().items() if name not in roles}
        return {name: value for name, value in stated.items() if value is not None}

    @property
    def call(self) -> str:
        """The call that repeats this reading, as Python's text."""
        options = ", ".join(f"{name}={_literal(value)!r}" for name, value in self.options.items())
        return f"{self._door}, {options})"

    def __repr__(self) -> str:
        periods = "There are no dates, so each row is a period."
        if self._periods is not None:
            quiet = "not observed" if self._periods.is_panel else "free of claims"
            periods = f"The periods are {self._periods.period.name}. Any without a row is {quiet}."
        return f"{self.columns.to_string()}\n\n{periods}\nTo repeat this reading: {self.call}"
