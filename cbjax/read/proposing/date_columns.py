"""Which column holds the dates, or which columns hold their parts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.cells.dates import LOOKS_LIKE_DATE
from cbjax.read.cells.numbers import is_numeric
from cbjax.read.cells.text import find, fold, sample, squeeze, tidy
from cbjax.read.proposing import names

_RUN_TOGETHER = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\.0)?"
_PARTS_OF_A_YEAR = {"month", "quarter", "week"}


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    some = sample(column).iloc[:200]
    if some.empty:
        return False
    written = some if column.dtype.kind not in "iuf" else ()
    if 2 * sum(bool(LOOKS_LIKE_DATE.fullmatch(tidy(cell))) for cell in written) >= len(some):
        return True
    if some.astype(str).str.fullmatch(_RUN_TOGETHER).all() and some.nunique() > 2:
        return True
    # Anything else is a date only under a telling name.
    name = fold(column.name)
    if not names.suggests_dates(column.name):
        return False
    numbers = pd.to_numeric(some.astype(str).str.replace(",", "."), errors="coerce")
    if numbers.isna().all():
        return name == "date" or ("date" in name and not is_numeric(column))
    return name == "date" or _could_be_dates(numbers.to_numpy(float, na_value=np.nan))


def _could_be_years(column: pd.Series) -> bool:
    """Amounts under a name such as "Paid this year" could not."""
    numbers = pd.to_numeric(sample(column).astype(str), errors="coerce").dropna()
    in_range = numbers.between(0, 99) | numbers.between(1500, 2200)
    return numbers.empty or (in_range & (numbers % 1 == 0)).mean() > 0.5


def _split_dates(table: pd.DataFrame) -> list[dict[str, str]]:
    """Groups of columns, such as loss_year and loss_month, by the part that each holds."""
    groups: dict[str, dict[str, str]] = {}
    for name in table:
        if found := names.date_part(name):
            prefix, part = found
            groups.setdefault(prefix, {})[part] = str(name)
    return [
        group
        for group in groups.values()
        if "year" in group
        and group.keys() & _PARTS_OF_A_YEAR
        and _could_be_years(table[group["year"]])
    ]


def _chosen_parts(parts: dict[str, str]) -> dict[str, str]:
    finest = (
        ("month", "day")
        if {"month", "day"} <= parts.keys()
        else next((p,) for p in ("week", "month", "quarter") if p in parts)
    )
    return {part: parts[part] for part in ("year", *finest)}


def _named_date_columns(table: pd.DataFrame, date: object) -> dict[str, str]:
    if isinstance(date, str) and "," in date and squeeze(date) not in map(squeeze, table.columns):
        date = date.split(",")
    given = date if isinstance(date, list | tuple) else [date]
    columns = [find(table, name, "date") for name in given]
    if not 1 <= len(columns) <= 3:
        raise DataError("date must name one column, or those of the year, month and day.")
    if len(columns) == 1:
        return {"date": columns[0]}
    told = {found[1]: name for name in columns if (found := names.date_part(name))}
    if len(told) == len(columns) and "year" in told and told.keys() & _PARTS_OF_A_YEAR:
        return _chosen_parts(told)
    return dict(zip(("year", "month", "day"), columns, strict=False))


def date_columns(
    table: pd.DataFrame, date: str | Sequence[str] | bool | None, notes: list[str]
) -> dict[str, str]:
    """The column of dates under the key "date", or those of their parts, or none."""
    if date is False:
        return {}
    if date is not None:
        return _named_date_columns(table, date)
    groups = _split_dates(table)
    parts = {name for group in groups for name in group.values()}
    found = [str(name) for name in table if name not in parts and holds_dates(table[name])]
    unnumbered = [name for name in found if not names.names_identifiers(name)] or found
    called_date = [name for name in unnumbered if fold(name) == "date"]
    written = [name for name in unnumbered if not is_numeric(table[name])]
    whole = called_date or written or ([] if groups else unnumbered)
    if len(whole or groups) > 1:
        rivals = whole or [",".join(_chosen_parts(group).values()) for group in groups]
        raise DataError(
            f"The columns {listing(rivals)} all hold dates. Choose one with date=. If the rows "
            "are snapshots of each claim, give claim= and valued= too."
        )
    if whole and (rivals := [name for name in found if name != whole[0]]):
        notes.append(f"The date is {whole[0]!r}, not {listing(rivals)}. Choose with date=.")
    if whole or not groups:
        return {"date": whole[0]} if whole else {}
    chosen = _chosen_parts(groups[0])
    if (
        "day" in chosen
        and pd.to_numeric(sample(table[chosen["day"]]), errors="coerce").isna().all()
    ):
        del chosen["day"]  # Days of the week
    notes.append(f"Dates are put together from {listing(chosen.values())}.")
    return chosen


def _could_be_dates(numbers: np.ndarray) -> bool:
    """Whether most are years, Excel's day numbers, or digits run together as in 20240131."""
    whole = numbers % 1 == 0
    years = (numbers >= 1500) & (numbers < 2200)
    excel_days = (numbers >= 10_000) & (numbers < 80_000)
    run_together = whole & (numbers >= 10_000)
    return bool(max(years.mean(), excel_days.mean(), run_together.mean()) > 0.8)
