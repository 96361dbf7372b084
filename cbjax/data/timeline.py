"""The calendar that a table's rows keep: how long a period is, and which dates come next."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_DAY = 86_400


def dates_of(index: pd.Index) -> pd.DatetimeIndex | None:
    """The rows' dates as they read on the clock, or None if the index holds none."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype == object and pd.api.types.infer_dtype(index) in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans:
        return None
    return index.tz_localize(None).as_unit("s")


def _months(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.to_numpy().astype("datetime64[M]").astype(np.int64)


@dataclass(frozen=True)
class Timeline:
    """A period is `step` seconds, months or weekdays. The rows run from `first` to `last`."""

    unit: str
    step: int
    first: str
    last: str

    @classmethod
    def of(cls, index: pd.Index) -> "Timeline | None":
        dates = dates_of(index)
        if dates is None:
            return None
        seconds = dates.to_numpy()
        if not (np.diff(seconds.view(np.int64)) > 0).all():
            seconds = np.unique(seconds)
        gaps = np.diff(seconds).astype(np.int64)
        unit = "seconds"
        step = int(np.gcd.reduce(gaps)) or _DAY
        if len(gaps) and gaps.min() >= 28 * _DAY:
            if dates.day.nunique() == 1 or dates.is_month_end.all():
                unit = "months"
                step = int(np.gcd.reduce(np.diff(np.unique(_months(dates)))))
        elif (
            step == _DAY
            and len(gaps) > 20
            and gaps.max() > _DAY
            and np.is_busday(seconds.astype("datetime64[D]")).all()
        ):
            unit = "weekdays"
            step = 1
        return cls(unit, step, str(seconds[0]), str(seconds[-1]))

    @property
    def days(self) -> float:
        """The mean length of a period."""
        return self.step * {"seconds": 1 / _DAY, "months": 365.25 / 12, "weekdays": 1.4}[self.unit]

    def positions(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """How many periods each date lies after the last row."""
        last = np.datetime64(self.last, "s")
        if self.unit == "months":
            elapsed = _months(dates) - last.astype("datetime64[M]").astype(np.int64)
        elif self.unit == "weekdays":
            elapsed = np.busday_count(last.astype("M8[D]"), dates.to_numpy().astype("M8[D]"))
        else:
            elapsed = (dates.to_numpy() - last).astype(np.int64)
        return elapsed / self.step

    def dates(self, positions: np.ndarray) -> pd.DatetimeIndex:
        last = np.datetime64(self.last, "s")
        elapsed = positions.astype(np.int64) * self.step
        if self.unit == "months":
            months = last.astype("M8[M]") + elapsed
            ends = (months + 1).astype("M8[D]") - 1
            day = 31 if pd.Timestamp(last).is_month_end else pd.Timestamp(last).day
            found = np.minimum(months.astype("M8[D]") + day - 1, ends)
        elif self.unit == "weekdays":
            found = np.busday_offset(last.astype("M8[D]"), elapsed)
        else:
            found = last + elapsed
        return pd.DatetimeIndex(found.astype("M8[s]"), name="date")
