"""`Book`: what treaties and capital figures know of the risks in some scenarios."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cbjax.claims.calendar.hours import (
    HOUR,
    check_resolved,
    events_in_words,
    hours_a_row,
    seconds_of,
)
from cbjax.claims.encoding import RowEncoder
from cbjax.errors import DataError, Finding, listing
from cbjax.scenarios.block import Kept


@dataclass(frozen=True)
class Book:
    """The risks of a set of scenarios. It holds no model, so an outside table has one too.

    Attributes:
        names: the risks.
        columns: for each of the names that `of` describes, a value for each risk.
        period: a row of the horizon in words, such as "day".
        span: the horizon in words, such as "365 days".
        length: the number of its rows or, in continuous time, its duration.
        years: its length in years, or NaN if the rows have no dates.
        warnings: reasons to doubt any figure from these scenarios.
        notes: what was assumed of them.
        times: each row's start in seconds, unless they follow each other without a gap.
    """

    names: pd.Index
    columns: dict[str, np.ndarray]
    period: str = "day"
    span: str = "a year"
    length: float = 1
    years: float = 1.0
    warnings: tuple[Finding, ...] = ()
    notes: tuple[Finding, ...] = ()
    times: list[int] | None = None

    @classmethod
    def of(cls, names: pd.Index, **columns: object) -> "Book":
        """A book in which any column that is left out has its neutral value."""
        neutral = {
            "unit": "claim",  # What one amount is of: a "claim", a "period" or an "event"
            "has_periods": True,  # Whether the amounts have dates, or rows of any kind
            "row_hours": 0.0,  # The length of a row, or 0 if they have no one length
            "event_hours": 0.0,  # That of the events, if each row's sum is one
            "is_summed": False,  # Whether its periods are known to add up several claims
            "small_up_to": 0.0,  # The amount up to which claims are known by their sums alone
            "tail_index": np.inf,  # The order from which moments are infinite, under any parameters
            "fitted_tail_index": np.inf,  # The same under the fitted ones
            "may_take_prior": False,  # Whether `tail_prior` would apply to it
            "is_limited": False,  # Whether each amount has a policy limit
            "kept_claims": 0.0,  # With the next, the `Kept` of the scenarios
            "kept_periods": 0.0,
            "source": 0,  # Which of any joined sets it came from
        }
        return cls(names, {}).with_columns(**neutral | columns)

    @classmethod
    def fitted(cls, encoder: RowEncoder) -> "Book":
        """The book of a fit, as far as its rows decide it."""
        book = cls.of(
            pd.Index(list(encoder.names)),
            unit=encoder.unit,
            row_hours=hours_a_row(encoder.calendar),
            event_hours=encoder.event_hours,
            is_summed=encoder.summed and encoder.unit == "period" and not encoder.event_hours,
            small_up_to=encoder.small_up_to,
        )
        period = encoder.calendar.describe(1).removeprefix("1 ")
        is_of_events = encoder.unit == "event" or encoder.event_hours
        return replace(book, period="event" if is_of_events else period)

    def dated(self, dates: pd.Index | None) -> "Book":
        """The book of rows with these labels, which give their times if they are dates."""
        if not isinstance(dates, pd.DatetimeIndex) or not self["row_hours"].any():
            return replace(self, times=None)
        return replace(self, times=seconds_of(dates).tolist())

    def times_of(self, rows: np.ndarray) -> np.ndarray:
        """When these rows start, in seconds."""
        if self.times is None:
            return rows * np.int64(self["row_hours"].max() * HOUR)
        return np.array(self.times, np.int64)[rows]

    @property
    def sources(self) -> list[np.ndarray]:
        """A mask of the risks of each set that was joined."""
        return [self["source"] == source for source in np.unique(self["source"])]

    def window(self, what: str, hours: float, members: np.ndarray) -> int:
        """The seconds of an event in these risks of one set, which is 1 if each row is an event."""
        risk = members.argmax()
        if (own := self["event_hours"][risk]) and own != hours:
            raise DataError(
                f"{what} needs events of {hours:g} hours, and the fit has each "
                f"{events_in_words(own)}. Leave out hours, or fit ledger.events(hours={hours:g})."
            )
        if self["unit"][risk] == "event":
            raise DataError(
                f"{what} needs dates, which a fit in continuous time lacks. Leave out hours, to "
                "take each of its events."
            )
        if not self["has_periods"][risk]:
            raise DataError(f"{what} needs dates, and this table has none. Name them with date=.")
        check_resolved(what, 0 if own else hours, self["row_hours"][risk], self.period)
        return 1 if own or hours == self["row_hours"][risk] else round(hours * HOUR)

    def whole_periods(self, members: np.ndarray | bool = True) -> Kept:
        """What lists every amount of these risks, by its period."""
        nothing = np.full(len(self.names), np.inf)
        return Kept(nothing, np.where(members, 0.0, nothing))

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def with_columns(self, **columns: object) -> "Book":
        full = {name: np.full(len(self.names), value) for name, value in columns.items()}
        return replace(self, columns=self.columns | full)

    @property
    def is_claim(self) -> np.ndarray:
        """Which risks' amounts are single claims."""
        return self["unit"] == "claim"

    @property
    def kept(self) -> Kept:
        return Kept(self["kept_claims"], self["kept_periods"])

    def keeping(self, kept: Kept) -> "Book":
        """The book of the same scenarios, with only these losses listed."""
        claims, periods = map(np.maximum, self.kept, kept)
        return self.with_columns(kept_claims=claims, kept_periods=periods)

    @property
    def above(self) -> np.ndarray:
        """For each risk, the amount above which its claims, or else its periods, are listed."""
        return np.where(self.is_claim, *self.kept)

    def needing(self, amounts: np.ndarray) -> Kept:
        """What lists each risk's claims, or else its periods, above its amount."""
        claims = np.where(self.is_claim, amounts, np.inf)
        return Kept(claims, np.where(self.is_claim, np.inf, amounts))

    def check_listed(self, what: str, needed: Kept) -> None:
        """Refuse terms that need losses which were not kept."""
        kinds = ("claims", f"{self.period}s")
        for kind, least, listed in zip(kinds, needed, self.kept, strict=True):
            if (least < listed).any():
                risk = np.argmax(least < listed)
                message = (
                    f"{what} needs the {kind} above {least[risk]:,.10g}, but these scenarios keep "
                    f"only those above {listed[risk]:,.10g}, and the others as totals."
                )
                remedy = f"Draw them with above={least[risk]:.10g}, and if need be fewer of them."
                raise DataError(Finding("not kept", message, remedy))

    def among_small_claims(
        self, what: str, attachment: np.ndarray, limit: np.ndarray, small_up_to: np.ndarray
    ) -> np.ndarray:
        """The risks whose small claims lie wholly within these terms. Any partly so are refused."""
        top = small_up_to * (1 - 1e-12)
        is_within = (attachment == 0) & (limit >= top)
        cuts_them = ~is_within & (attachment < top)
        if cuts_them.any():
            gross = self["small_up_to"]
            risk = int(np.argmax(np.where(cuts_them, gross, -1.0)))
            # Earlier treaties may have left a share of each claim. The remedy is in gross terms.
            lowest = (attachment[risk] or limit[risk]) * gross[risk] / small_up_to[risk]
            message = (
                f"{what} falls among the small claims of {listing(self.names[cuts_them])}, which "
                f"are modelled only as a period's total. For {self.names.tolist()[risk]!r} they "
                f"reach {gross[risk]:,.6g}."
            )
            remedy = f"Fit with large_from={lowest:.10g} or less."
            raise DataError(Finding("among small claims", message, remedy))
        return is_within & (small_up_to > 0)
