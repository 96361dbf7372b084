"""What the command line reads: claims with the columns that go with them, and rows to forecast."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.calendar.rows import Dated
from cbjax.claims.formulas import variables
from cbjax.claims.inputs import AMOUNTS, columns_named
from cbjax.claims.source import Fittable
from cbjax.cli.flags import MODEL, READING
from cbjax.errors import DataError, warn
from cbjax.read.cells.numbers import with_numbers
from cbjax.read.cells.text import squeeze
from cbjax.read.formats.sources import read_table
from cbjax.read.inflation import indexed
from cbjax.read.ledger import ledger_of
from cbjax.read.options import FileOptions
from cbjax.read.proposing.date_columns import date_columns
from cbjax.read.proposing.date_styles import days_of
from cbjax.read.steps import Reading, read_files


class Job(NamedTuple):
    """A file's claims, ready to be fitted.

    Attributes:
        claims: one row per period and one column per risk.
        source: what is fitted: those totals, or the ledger.
        options: those of `cb.fit`, with the values of any columns that the flags named.
        cluster: a label for each row, if one was asked for.
        named: the exposure, limits and floors as the flags named them, where a column of that
            name in other rows would mean the same.
    """

    claims: pd.DataFrame
    source: Fittable
    options: dict[str, Any]
    cluster: pd.Series | None
    named: dict[str, Any]


def _one_value(column: pd.Series, levels: str | list[str]) -> pd.Series:
    """A column's one value in each period, or on each day."""
    groups = column.groupby(level=levels, sort=False)
    varying = groups.nunique() > 1
    if varying.any():
        raise DataError(
            f"The column {column.name!r} has several values in the period {varying.idxmax()}. "
            "Give it one a period or, if the rows are records such as policies, add --no-date."
        )
    return groups.first()


def _by_period(column: pd.Series, claims: pd.DataFrame) -> pd.Series:
    return _one_value(column, "period").reindex(claims.index)


def _steps_covered(days: pd.Index, claims: pd.DataFrame) -> pd.DatetimeIndex | None:
    """Every day of the periods; or every week or month, if the file's dates keep to those.

    It is None if each period is one such step.
    """
    periods = calendar_of(claims.index)
    if not isinstance(periods, Dated) or periods.days <= 1:
        return None
    steps = calendar_of(days.unique().sort_values())
    end = periods.following(0, np.arange(1))[0]
    if not isinstance(steps, Dated) or not steps.even or steps.days < 1:
        return pd.date_range(claims.index[0], end, inclusive="left")
    if steps.days > 0.9 * periods.days:
        return None
    reach = int((end - claims.index[0]).days / steps.days) + 2
    grid = steps.following(0, np.arange(-reach, reach))
    return pd.DatetimeIndex(grid[(grid >= claims.index[0]) & (grid < end)])


def _exposure(column: pd.Series, claims: pd.DataFrame, steps: pd.DatetimeIndex | None) -> pd.Series:
    """Exposure is that of a day, and adds up over every day of a period.

    A ledger states it only on the days with a claim. It holds from each of those until the next,
    or it would measure the claims.
    """
    if steps is None:
        stated = _by_period(column, claims)
        has_no_row = ~claims.index.isin(column.index.get_level_values("period"))
        return stated.mask(has_no_row, stated.ffill().bfill())
    stated = _one_value(column, "day").dropna().sort_index()
    by_step = stated.reindex(steps, method="ffill").fillna(
        stated.iloc[0] if len(stated) else np.nan
    )
    periods = claims.index[claims.index.searchsorted(steps, side="right") - 1]
    return by_step.groupby(periods).sum(min_count=1).reindex(claims.index)


def _amount(
    option: str,
    value: Any,
    beside: pd.DataFrame,
    claims: pd.DataFrame,
    steps: pd.DatetimeIndex | None,
) -> dict[str, Any]:
    """An exposure, limit or floor by risk. In a ledger, each risk may have its own values."""
    risks = beside.index.get_level_values("risk")

    def of_risk(risk: str, one: Any) -> Any:
        if not isinstance(one, str):
            return one
        column = beside[one]
        if (risks != "").any() and not _is_shared(column):
            column = column[risks == risk]
        return (
            _exposure(column, claims, steps) if option == "exposure" else _by_period(column, claims)
        )

    by_risk = value if isinstance(value, dict) else dict.fromkeys(claims.columns, value)
    return {risk: of_risk(risk, one) for risk, one in by_risk.items()}


def _is_shared(column: pd.Series) -> bool:
    """Whether a ledger's risks all have the same value on a day, as far as their rows show."""
    if (column.groupby(level=["period", "day"]).nunique() > 1).any():
        return False
    return bool((column.groupby(level="risk").nunique() > 1).any())


def _by_column(conditions: list[tuple[str, str]]) -> dict[str, list[str]]:
    """The values of repeated --where flags."""
    values: dict[str, list[str]] = {}
    for column, value in conditions:
        column = next((known for known in values if squeeze(known) == squeeze(column)), column)
        values.setdefault(column, []).append(value)
    return values


def _beside(reading: Reading) -> pd.DataFrame:
    """The columns that were set aside, indexed by each claim's period, day and risk."""
    entries = reading.entries
    if reading.beside.empty:
        return reading.beside
    risks = "" if entries.risks is None else np.array(entries.names)[entries.risks]
    keys = {"period": reading.totals.index[reading.rows], "day": entries.days, "risk": risks}
    return reading.beside.loc[entries.row_numbers].set_axis(
        pd.MultiIndex.from_frame(pd.DataFrame(keys))
    )


def read_job(arguments: Namespace) -> Job:
    """Read the file for the model that the flags ask for."""
    options = {
        name: value for name in MODEL if (value := getattr(arguments, name, None)) is not None
    }
    implied = (arguments.reported, arguments.events, arguments.event)
    return read_for(arguments, options, arguments.per_claim or implied != (None, None, None))


def read_for(arguments: Namespace, options: dict[str, Any], per_claim: bool) -> Job:
    """Read the file, with the columns that the formulas and the other options name."""
    reading = {name: value for name in READING if (value := getattr(arguments, name)) is not None}
    if "where" in reading:
        reading["where"] = _by_column(reading["where"])
    formulas = [options.get(part, "") for part in ("occurrence", "size")]
    texts = [x for each in formulas for x in (each.values() if isinstance(each, dict) else [each])]
    in_formulas = {name for text in texts for name in variables(text)}
    named = {option: options[option] for option in AMOUNTS if columns_named(options.get(option))}
    cluster = getattr(arguments, "cluster", None)
    needed = {
        name
        for value in [cluster, arguments.event, *named.values()]
        for name in columns_named(value)
    }
    found = read_files(arguments.file, FileOptions(**reading), in_formulas | needed)
    if arguments.inflation is not None:
        if not per_claim and options.keys() & {"limits", "floors"}:
            raise DataError(
                "With --inflation, limits and floors move with each claim. Add --per-claim."
            )
        found = indexed(found, arguments.inflation)
    claims = found.totals
    beside = _beside(found)
    if per_claim:  # The ledger reads each claim's own limit and floor.
        named = {option: value for option, value in named.items() if option == "exposure"}
    if absent := sorted(needed - set(beside.columns)):
        raise DataError(
            f"{arguments.file[0]} has no column {absent[0]!r}. Write its name as the file does."
        )

    steps = None
    if "exposure" in named and isinstance(claims.index, pd.DatetimeIndex):
        steps = _steps_covered(beside.index.get_level_values("day"), claims)
    if steps is not None:
        warn("The exposure is taken to be that of each date in the file, and is summed by period.")
    covariates = {name: _by_period(beside[name], claims) for name in beside if name in in_formulas}
    if covariates:
        options["covariates"] = pd.DataFrame(covariates)
    for option, value in list(named.items()):
        is_summed = option == "exposure" and steps is not None
        if is_summed or not set(columns_named(value)) <= covariates.keys():
            options[option] = _amount(option, value, beside, claims, steps)
        if is_summed:
            del named[option]
    clusters = _by_period(beside[cluster], claims) if cluster else None
    ledger = ledger_of(found)
    if (arguments.events, arguments.event) != (None, None):
        ledger = ledger.events(arguments.events, arguments.event)
        claims = ledger.totals()
    return Job(claims, ledger if per_claim else claims, options, clusters, named)


def read_rows(path: str, dated: bool) -> pd.DataFrame:
    """A table of covariates. It is indexed by its dates, if it has them and the fit had."""
    raw = read_table(Path(path).expanduser(), FileOptions(), None, [])
    table = raw.cells.dropna(how="all")
    date = date_columns(table, None, []).get("date") if dated else None
    rows = with_numbers(table.drop(columns=[date] if date else []), None, raw.dialect.get("sep"))
    if not date:
        return rows.reset_index(drop=True)
    return rows.set_axis(pd.DatetimeIndex(days_of(table[date], FileOptions())))
