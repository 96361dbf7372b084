"""From what was read to the single claims that a fit takes, with their own limits and floors."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.inputs import as_mapping, without_rows
from cbjax.claims.ledger.batches import within_batches
from cbjax.claims.ledger.reporting import Clock, Reporting
from cbjax.claims.ledger.source import ClaimList
from cbjax.claims.singles import SingleClaims
from cbjax.claims.tables import as_table
from cbjax.errors import DataError, listing, warn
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
        """In order of date."""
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


def _column(option: str, name: str, reading: Reading) -> np.ndarray:
    """A column of the source, with a number for each entry."""
    is_aside = squeeze(name) in map(squeeze, reading.beside.columns)
    table = reading.beside if is_aside else reading.account.cells
    found = find(table, name, option)
    rows = table.loc[reading.entries.row_numbers, [found]]
    column = with_numbers(rows, reading.account.options.decimal)[found]
    if column.notna().any() and column.dtype.kind not in "iuf":
        raise DataError(f"The column {found!r} must hold numbers, to serve as {option}.")
    return column.astype("Float64").to_numpy(float, na_value=np.nan)


def _for_each_claim(
    option: str, value: object, nothing: float, reading: Reading, places: Places
) -> np.ndarray | None:
    """Each claim's limit or floor, with `nothing` where it has none."""
    if value is None:
        return None
    names: Sequence[Hashable] = list(reading.totals.columns)
    plain = without_rows(value, names)
    if plain is None:
        raise DataError(
            f"For a ledger, {option} are each claim's own. Give a number, the name of a column of "
            "the ledger, or a mapping of those by risk."
        )
    by_risk = as_mapping(plain, pd.Index([]), names)
    by_risk = dict.fromkeys(map(str, names), plain) if by_risk is None else by_risk
    if unknown := [name for name in by_risk if name not in map(str, names)]:
        raise DataError(f"{option} names {listing(unknown)}, but the risks are {listing(names)}.")
    stated = [by_risk.get(str(name), np.nan) for name in names]
    values = np.array([np.nan if isinstance(one, str) else one for one in stated])[places.risks]
    for name in {one for one in stated if isinstance(one, str)}:
        reads_it = np.array([one == name for one in stated])[places.risks]
        values[reads_it] = _column(option, name, reading)[places.entries[reads_it]]
    return np.where(np.isnan(values), nothing, values)


def _checked(claims: SingleClaims, labels: pd.Index) -> SingleClaims:
    """`labels` are the claims' rows in the source."""

    def refuse(bad: np.ndarray, message: str, *arrays: np.ndarray) -> None:
        if bad.any():
            more = f" (and {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
            values = (f"{array[bad.argmax()]:.10g}" for array in arrays)
            raise DataError(message.format(f"in row {labels[bad.argmax()]}{more}", *values))

    amounts = claims.amounts
    refuse(
        amounts < 0,
        "The amount {} is {}, and a model of single claims cannot tell whose recovery that is. "
        "Read the ledger with claim= to net it, or with negatives='ignore'.",
        amounts,
    )
    if (limits := claims.limits) is not None:
        message = "The limit {} is {}. Limits must be positive; leave a blank for no limit."
        refuse(limits <= 0, message, limits)
        amounts = np.where(np.isclose(amounts, limits, rtol=1e-9, atol=0), limits, amounts)
        message = "The claim {} is {}, above its limit of {}. Correct it, or limits=."
        refuse(amounts > limits, message, amounts, limits)
    if (floors := claims.floors) is not None:
        message = "The floor {} is {}. Floors must be finite and not negative; 0 is no floor."
        refuse((floors < 0) | (floors == np.inf), message, floors)
        message = "The claim {} is {}, under its floor of {}. Leave it out, or lower floors=."
        refuse(amounts < floors, message, amounts, floors)
    if limits is not None and floors is not None:
        message = "The floor {} is {}, which is not below its limit, {}. Correct one of them."
        refuse(floors >= limits, message, floors, limits)
    return claims._replace(amounts=amounts)


def claim_list(reading: Reading, places: Places, limits: object, floors: object) -> ClaimList:
    """The claims that can be fitted. `limits` and `floors` are the options of `cb.fit`."""
    table = as_table(reading.totals)
    places = places.where(np.nan_to_num(places.amounts) != 0)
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
    if reading.factors is not None:
        factors = reading.factors[places.entries, places.risks % reading.factors.shape[1]]
        caps, moved = (None if each is None else each * factors for each in (caps, lows))
        claims = claims._replace(limits=caps, floors=moved, next_floors=lows)
    entries = reading.entries
    claims = _checked(claims, entries.row_numbers[places.entries])
    if entries.reported is None or reading.span.as_at is None:
        return ClaimList(table, claims)
    days = entries.days[places.entries]
    clock = Clock(days, entries.reported[places.entries])
    moments, spans = clock.moments(table.index, days, claims.rows)
    as_at = int(clock.ticks(reading.span.as_at))
    reported = clock.ticks(entries.reported[places.entries])
    if length := batch_days(entries.days, entries.reported):
        reported = within_batches(
            clock.ticks(days), reported, as_at, length * clock.per_year / 365.25
        )
    reporting = Reporting(
        occurred=clock.ticks(days),
        reported=reported,
        risks=pd.Categorical.from_codes(claims.risks, table.columns),
        amounts=claims.amounts,
        as_at=as_at,
        per_year=clock.per_year,
        moments=moments,
        spans=spans,
    )
    return ClaimList(table, claims._replace(reported=reporting.reported), reporting)
