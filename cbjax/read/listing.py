"""From what was read to the single claims that a fit takes, with their own limits and floors."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.bounds import check_amounts, refuse_first, within_bounds
from cbjax.claims.by_risk import by_risk
from cbjax.claims.inputs import without_rows
from cbjax.claims.ledger.reporting import Reporting
from cbjax.claims.ledger.source import ClaimList
from cbjax.claims.singles import SingleClaims
from cbjax.claims.tables import EVENTS, as_table
from cbjax.errors import DataError, warn
from cbjax.read.account import money
from cbjax.read.applying.reports import batch_days
from cbjax.read.cells.numbers import with_numbers
from cbjax.read.cells.text import find, squeeze
from cbjax.read.steps import Reading


class Places(NamedTuple):
    """Where each claim of a reading is."""

    entries: np.ndarray  # Its position among the entries
    risks: np.ndarray  # Its column of the totals
    amounts: np.ndarray

    @classmethod
    def of(cls, reading: Reading) -> "Places":
        """The places of a reading's claims, in order of date."""
        entries = reading.entries
        if entries.risks is None and len(entries.names) > 1:  # A 0 there is no claim.
            rows, risks = np.nonzero(entries.amounts != 0)
            amounts = entries.amounts[rows, risks]
        else:
            rows = np.arange(len(entries.days))
            risks = 0 * rows if entries.risks is None else entries.risks
            amounts = entries.amounts[:, 0]
        order = np.argsort(entries.days[rows], kind="stable")
        return cls(rows[order], risks[order], amounts[order])

    def where(self, kept: np.ndarray) -> "Places":
        return self if kept.all() else Places(*(each[kept] for each in self))


def column_of(option: str, name: str, reading: Reading) -> pd.Series:
    """The column of the source that an option names, with a cell for each entry."""
    is_aside = squeeze(name) in map(squeeze, reading.beside.columns)
    table = reading.beside if is_aside else reading.account.cells
    return table[find(table, name, option)].loc[reading.entries.row_numbers]


def _column(option: str, name: str, reading: Reading) -> np.ndarray:
    """Such a column, as numbers."""
    cells = column_of(option, name, reading)
    found = cells.name
    column = with_numbers(cells.to_frame(), reading.account.options.decimal)[found]
    if column.notna().any() and column.dtype.kind not in "iuf":
        raise DataError(f"The column {found!r} must hold numbers, to serve as {option}.")
    return column.astype("Float64").to_numpy(float, na_value=np.nan)


def _for_each_claim(
    option: str, value: object, nothing: float, reading: Reading, places: Places
) -> np.ndarray | None:
    """Each claim's limit or floor, with `nothing` where it has none."""
    if value is None:
        return None
    if EVENTS in reading.totals.attrs:
        raise DataError(
            f"{option} are each claim's own, and an event adds up many claims. Leave them out, and "
            "for a floor on the events set large_from at it."
        )
    names: Sequence[Hashable] = list(reading.totals.columns)
    plain = without_rows(value, names)
    if plain is None:
        raise DataError(
            f"For a ledger, {option} are each claim's own. Give a number, the name of a column of "
            "the ledger, or a mapping of those by risk."
        )
    stated = by_risk(option, plain, names, np.nan)
    values = np.array([np.nan if isinstance(one, str) else one for one in stated])[places.risks]
    for name in {one for one in stated if isinstance(one, str)}:
        reads_it = np.array([one == name for one in stated])[places.risks]
        values[reads_it] = _column(option, name, reading)[places.entries[reads_it]]
    return np.where(np.isnan(values), nothing, values)


def _checked(claims: SingleClaims, labels: pd.Index) -> SingleClaims:
    """The claims within their bounds. `labels` are their rows in the source."""

    def place(position: int) -> str:
        return f"in row {labels[position]}"

    message = (
        "The amount {} is {}, and a model of single claims cannot tell whose recovery that is. "
        "Read the ledger with claim= to net it, or with negatives='ignore'."
    )
    refuse_first(claims.amounts < 0, place, message, claims.amounts)
    check_amounts({"limits": claims.limits, "floors": claims.floors}, place)
    return claims._replace(
        amounts=within_bounds(claims.amounts, claims.limits, claims.floors, place)
    )


def claim_list(reading: Reading, places: Places, limits: object, floors: object) -> ClaimList:
    """The claims that can be fitted. `limits` and `floors` are the options of `cb.fit`."""
    table = as_table(reading.totals)
    is_claim = np.nan_to_num(places.amounts) != 0
    places = places.where(is_claim)
    rows = reading.rows[places.entries]
    is_observed = ~np.isnan(table.to_numpy()[rows, places.risks])
    if not is_observed.all():
        warn(
            f"{(~is_observed).sum():,} claims, with an amount of "
            f"{money(places.amounts[~is_observed].sum())}, are left out, since their risk is not "
            "fully observed in their period. If blanks are no claims, read with blanks='zero'."
        )
    places = places.where(is_observed)
    caps = _for_each_claim("limits", limits, np.inf, reading, places)
    lows = _for_each_claim("floors", floors, 0.0, reading, places)
    claims = SingleClaims(rows[is_observed], places.risks, places.amounts, caps, lows)
    claims = claims._replace(places=np.flatnonzero(is_claim)[is_observed])
    if reading.factors is not None:
        factors = reading.factors[places.entries, places.risks % reading.factors.shape[1]]
        caps, moved = (None if each is None else each * factors for each in (caps, lows))
        claims = claims._replace(limits=caps, floors=moved, next_floors=lows)
    entries = reading.entries
    claims = _checked(claims, entries.row_numbers[places.entries])
    if entries.reported is None or reading.span.as_at is None:
        return ClaimList(table, claims)
    dates = (entries.days[places.entries], entries.reported[places.entries], reading.span.as_at)
    reporting = Reporting.of(table, claims, *dates, batch_days(entries.days, entries.reported))
    return ClaimList(table, claims._replace(reported=reporting.reported), reporting)
