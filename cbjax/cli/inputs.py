"""What the command line reads: claims with the columns that go with them, and rows to forecast."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from cbjax.cli.arguments import MODEL, READING
from cbjax.errors import DataError
from cbjax.io.dates import parse_dates
from cbjax.io.formats.sources import read_table
from cbjax.io.numbers import with_numbers
from cbjax.io.reading import read_file
from cbjax.io.roles import date_columns

_AMOUNTS = ("exposure", "limits", "floors")


class Job(NamedTuple):
    claims: pd.DataFrame
    options: dict[str, Any]  # Of `cb.fit`
    cluster: pd.Series | None


def _columns_in(value: Any) -> list[str]:
    return [
        one
        for one in (value.values() if isinstance(value, dict) else [value])
        if isinstance(one, str)
    ]


def _by_period(column: pd.Series, claims: pd.DataFrame, adds_up: bool = False) -> pd.Series:
    """A column's one value in each period. An exposure is one a day, and adds up over the days."""
    groups = column.groupby(level=["period", "day"] if adds_up else "period", sort=False)
    if not column.index.is_unique or column.index.get_level_values("period").has_duplicates:
        varying = groups.nunique() > 1
        if varying.any():
            raise DataError(
                f"The column {column.name!r} has several values in the period {varying.idxmax()}. "
                "Give it one a period or, if the rows are records such as policies, add "
                "--no-date."
            )
    values = groups.first()
    return (values.groupby(level="period").sum(min_count=1) if adds_up else values).reindex(
        claims.index
    )


def _amount(option: str, value: Any, beside: pd.DataFrame, claims: pd.DataFrame) -> Any:
    """In a ledger, each risk may have its own value of a column."""
    if not _columns_in(value):
        return value

    def of_risk(risk: str, one: Any) -> Any:
        if not isinstance(one, str):
            return one
        column = beside[one]
        risks = beside.index.get_level_values("risk")
        if (risks != "").any() and (column.groupby(level=["period", "day"]).nunique() > 1).any():
            column = column[risks == risk]
        return _by_period(column, claims, option == "exposure")

    by_risk = value if isinstance(value, dict) else dict.fromkeys(claims.columns, value)
    return {risk: of_risk(risk, one) for risk, one in by_risk.items()}


def read_job(arguments: Namespace) -> Job:
    reading = {name: value for name in READING if (value := getattr(arguments, name)) is not None}
    options = {
        name: value for name in MODEL if (value := getattr(arguments, name, None)) is not None
    }
    formulas = " ".join(options.get(name, "") for name in ("occurrence", "size"))
    words = {
        quoted or word for quoted, word in re.findall(r"`([^`]*)`|([\w.]++)(?!\s*\()", formulas)
    }
    cluster = getattr(arguments, "cluster", None)
    needed = {
        *_columns_in(cluster),
        *(name for o in _AMOUNTS for name in _columns_in(options.get(o))),
    }
    claims, beside = read_file(arguments.file, words | needed, **reading)
    if absent := sorted(needed - set(beside.columns)):
        raise DataError(
            f"{arguments.file} has no column {absent[0]!r}. Write its name as the file does."
        )
    if covariates := [name for name in beside if name in words]:
        options["covariates"] = pd.DataFrame(
            {name: _by_period(beside[name], claims) for name in covariates}
        )
    options |= {o: _amount(o, options[o], beside, claims) for o in _AMOUNTS if o in options}
    return Job(claims, options, _by_period(beside[cluster], claims) if cluster else None)


def read_rows(path: str, dated: bool) -> pd.DataFrame:
    """A table of covariates. It is indexed by its dates, if it has them and the fit had."""
    table = read_table(Path(path).expanduser(), None, None, None, None, []).dropna(how="all")
    date = date_columns(table, None, []).get("date") if dated else None
    rows = with_numbers(table.drop(columns=[date] if date else []), None)
    return (
        rows.set_axis(pd.DatetimeIndex(parse_dates(table[date], None, None, None, []).days))
        if date
        else rows
    )
