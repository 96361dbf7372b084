"""The one route from a fit to the rows ahead: their laws, and the state that they start from.

Predictions, simulations, capital figures, prices, sensitivities, backtests and the report all
start from a `Future`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.calendar.rows import BusinessDays
from cbjax.claims.inputs import Inputs, covariate_frame, is_by_longer_periods, without_rows
from cbjax.claims.observations import Observations
from cbjax.claims.tables import MOST_CELLS
from cbjax.dependence.problem import cells_of
from cbjax.errors import DataError, Finding, check_count, check_work, listing, quietly, warn
from cbjax.fitting.estimate import Estimate
from cbjax.fitting.notes import out_of_proportion
from cbjax.hints import CellValues, Precision, Rows
from cbjax.laws.levels import LevelLaw
from cbjax.margins.effects import Conditions
from cbjax.model.base import ClaimsModel
from cbjax.model.general import for_windows
from cbjax.model.process import Process, make_process
from cbjax.model.series import latent_series
from cbjax.scenarios.history import History, Past, history_of
from cbjax.time.falls import LATE_REPORTING

GROUND_UP = "ground-up"  # The kind of a finding
_MOST_OUT_OF_PROPORTION = 0.1
_MOST_AS_A_FACTOR = 10  # Beyond this, an exposure is more likely a premium than a growth.
_MOST_DATES = 10**7
# Floors that change in more than this share of the rows have no current level to go on from.
_ERRATIC = 0.1


class Horizon(NamedTuple):
    """The arguments that say what to forecast, as the user gave them.

    `rows` of None is a year, and `option` is the name of that argument, for messages.
    """

    rows: Rows | None
    exposure: CellValues | None = None
    floors: CellValues | None = None
    history: Past = None
    option: str = "horizon"


@dataclass(frozen=True)
class Future:
    """Some rows ahead.

    Attributes:
        estimate: the fit that forecasts them.
        index: their labels.
        conditions: their terms, exposure and floors.
        history: what they follow on from.
        notes: what was assumed of them.
        prepared: their process under each set of parameters, if those were built with other rows.
        levels: how any drifting levels scatter around those in the `conditions`.
    """

    estimate: Estimate
    index: pd.Index
    conditions: Conditions
    history: History
    notes: tuple[Finding, ...] = ()
    prepared: tuple[Process, ...] = ()
    levels: LevelLaw | None = None

    def __len__(self) -> int:
        return len(self.index)

    @property
    def length(self) -> float:
        """The number of rows or, in continuous time, their duration."""
        return len(self)

    @property
    def span(self) -> str:
        """The length of the rows in words, such as "365 days"."""
        return self.estimate.calendar.describe(len(self))

    @property
    def years(self) -> float:
        """The length of the rows in years, or NaN if they are no even periods with dates."""
        calendar = self.estimate.calendar
        return len(self) / calendar.year if calendar.dated and calendar.even else np.nan

    @property
    def covered(self) -> np.ndarray:
        """Which risks have exposure in some row, shape (d,)."""
        has_exposure = self.conditions.covered(len(self.estimate.names)).any(1)
        return np.asarray(has_exposure & (self.estimate.growth > 0))

    @property
    def has_fitted_floors(self) -> bool:
        """Whether these rows record the same sizes of claim as every fitted row did."""
        return self.conditions.base_floor is None and not self.estimate.encoder.floors.vary

    @property
    def is_like_the_past(self) -> bool:
        """Whether any stretch of as many fitted rows may be held against these."""
        same_cover = self.conditions.log_exposure is None and self.has_fitted_floors
        same_cover &= self.conditions.log_growth is None
        return same_cover and self.estimate.encoder.rows_are_comparable

    @property
    def may_leave_the_past(self) -> bool:
        """Whether these claims may rightly differ from the fitted ones, in level or in size."""
        follows_history = self.history.state is not None or self.levels is not None
        is_a_plan = self.estimate.assumed is not None
        return follows_history or is_a_plan or self.estimate.encoder.has_limits

    @cached_property
    def expected_weights(self) -> np.ndarray:
        """Each risk's `typical_totals`, summed over the rows."""
        model = self.estimate.model.ahead(self.conditions)
        return model.typical_totals(self.conditions).mean(1) * len(self)

    def process(self, dtype: Precision = np.float64, tabulate: bool = True) -> Process:
        """What draws these rows' claims, under the fitted parameters."""
        model = self.estimate.bare_model.ahead(self.conditions)
        return make_process(
            model, self.conditions, self.history.state, tabulate, dtype, self.levels
        )

    def process_under(
        self, model: ClaimsModel, fitted: Observations | None, dtype: Precision
    ) -> Process:
        """The process under other parameters, which read their state from any `fitted` claims."""
        state = self.history.state
        if fitted is not None:
            state = self.history.state_under(self.estimate, model, fitted)
        model = model.ahead(self.conditions)
        return make_process(model, self.conditions, state, True, dtype, self.levels)

    def dates(self, rows: slice = slice(None)) -> pd.Index:
        """The dates of some rows, if the fit has any, even where a count stands for them."""
        calendar = self.estimate.calendar
        if isinstance(self.index, pd.RangeIndex) and calendar.dated and calendar.even:
            return calendar.following(self.history.end, np.arange(*rows.indices(len(self))))
        return self.index[rows]

    @property
    def uneven_dates(self) -> pd.DatetimeIndex | None:
        """The rows' dates, unless they follow each other at equal times."""
        calendar = self.estimate.calendar
        is_count = isinstance(self.index, pd.RangeIndex)
        if is_count and not (isinstance(calendar, BusinessDays) and len(self) <= _MOST_DATES):
            return None
        return calendar.dates(self.dates())

    @cached_property
    def draws(self) -> float:
        """The cells and the single claims in one scenario, on average."""
        model = self.estimate.model
        listed = [m.laws(self.conditions).counts for m in model.margins if m.lists_claims]
        return len(self) * (model.dim + sum(counts.mean(1).sum() for counts in listed))

    def check_work(self, scenarios: int = 1) -> None:
        """Refuse to draw so many scenarios of these rows, if that would never end."""
        remedy = "Use a shorter horizon, less exposure or fewer scenarios."
        check_work(scenarios * self.draws, remedy)

    def assumptions(self) -> Iterator[Finding]:
        """What a reader of a figure for these rows should know of them."""
        yield from self.notes
        if self.estimate.assumed is not None:
            yield _assumed(self.estimate)
        is_scaled = self.conditions.log_exposure is not None or (self.estimate.growth != 1).any()
        if self.estimate.encoder.event_hours and is_scaled:
            message = (
                "Exposure and growth multiply the number of events, and not their sizes. Two "
                "that then fall on one day count as one."
            )
            yield Finding(
                "exposure of events",
                message,
                "For a larger book in the same places, use inflation.",
            )
        if self.levels is not None:
            message = "The forecast follows the latest drifting levels, and not the past's average."
            yield Finding("drift", message)
        if self.estimate.encoder.has_limits:
            message = "Claims are ground-up, before the policy limits of the data."
            yield Finding(GROUND_UP, message, "Cap them with limit=.")

    def rows_over(self, observed: int) -> float:
        """These rows as a multiple of so many fitted ones; NaN if the two are not alike."""
        return len(self) / observed if observed and self.is_like_the_past else np.nan

    @property
    def exposure(self) -> np.ndarray:
        """Each risk's, summed over the rows."""
        shape = (len(self.estimate.names), len(self))
        return np.broadcast_to(self.conditions.exposure, shape).sum(1) * self.estimate.growth


def _assumed(estimate: Estimate) -> Finding:
    values = dict(estimate.assumed.values if estimate.assumed else {})
    for option, neutral in (("growth", 1), ("inflation", 0)):
        by_risk = dict(zip(estimate.names, getattr(estimate, option), strict=True))
        if len(set(by_risk.values())) == 1 and neutral not in by_risk.values():
            values[option] = getattr(estimate, option)[0]
        else:
            values |= {f"{option}[{name}]": x for name, x in by_risk.items() if x != neutral}
    stated = [f"{label} = {value:g}" for label, value in values.items()]
    more = f", and {len(stated) - 12} more" * (len(stated) > 12)
    return Finding("assumed", f"The forecast assumes {', '.join(stated[:12]) or 'nothing'}{more}.")


def _rows(estimate: Estimate, horizon: Horizon, history: History) -> pd.DataFrame:
    """The rows of a horizon, with any covariates."""
    rows = estimate.calendar.year if horizon.rows is None else horizon.rows
    if isinstance(rows, pd.Index) and estimate.calendar.dates(rows) is None:
        rows = rows if isinstance(rows, pd.DatetimeIndex | pd.PeriodIndex) else rows.to_numpy()
    if isinstance(rows, pd.DataFrame | pd.Index):
        if not len(rows):
            raise DataError(f"{horizon.option} has no rows. Give at least one.")
        return rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(index=rows)
    if np.ndim(rows):
        raise DataError(
            f"{horizon.option} must be a count, a DatetimeIndex or a DataFrame of covariates."
        )
    count = check_count(horizon.option, rows)
    check_work(count * estimate.model.dim, f"Give fewer rows as {horizon.option}.")
    if estimate.encoder.dates_matter and count * estimate.model.dim > MOST_CELLS:
        raise DataError(
            f"{count:,} rows that each have their own law are too many to hold at once. Use fewer, "
            "or fit.stream."
        )
    if is_by_longer_periods(horizon.exposure):
        return pd.DataFrame(index=estimate.calendar.following(history.end, np.arange(count)))
    return pd.DataFrame(index=estimate.encoder.label_future(history.end, range(count)))


def _exposure_warnings(estimate: Estimate, conditions: Conditions) -> Iterator[Finding]:
    """Where a change from the usual exposure does not change the mean total in proportion."""
    is_a_factor = conditions.log_exposure is not None and "exposure" not in estimate.encoder.given
    if is_a_factor and (factor := float(np.mean(conditions.exposure))) > _MOST_AS_A_FACTOR:
        message = (
            f"The fit had no exposure, so this one is a factor of {factor:,.4g} on its claims."
        )
        yield Finding(
            "exposure as a factor", message, "If it is a premium, fit with exposure= too."
        )
    if conditions.log_exposure is None or estimate.encoder.size_follows_exposure:
        return
    log_usual = np.log(estimate.encoder.exposure.usual)[:, None]
    usual = conditions._replace(log_exposure=log_usual + np.zeros(conditions.log_exposure.shape))
    in_proportion = estimate.model.typical_totals(usual) * np.exp(
        conditions.log_exposure - log_usual
    )
    in_proportion = in_proportion.sum(1)
    stated = estimate.model.typical_totals(conditions).sum(1)
    ratios = np.divide(stated, in_proportion, np.ones_like(stated), where=in_proportion > 0)
    gaps = np.abs(ratios - 1)
    if gaps.max() > _MOST_OUT_OF_PROPORTION:
        risks = listing(estimate.names[gaps > _MOST_OUT_OF_PROPORTION], 5)
        yield out_of_proportion(
            f"The mean total of {risks} is not in proportion to this exposure: at worst it is "
            f"{ratios[gaps.argmax()]:.0%} of what it would be in proportion."
        )


def _future(
    estimate: Estimate, horizon: Horizon, rows: pd.DataFrame, history: History, in_order: bool
) -> Future:
    encoder = estimate.encoder
    stated = Inputs(rows, horizon.exposure, None, horizon.floors)
    own, notes, warnings = encoder.future_defaults(rows, stated, estimate.data)
    mismatch = estimate.calendar.mismatch(rows.index)
    if mismatch is not None and (in_order or mismatch.kind != "spaced rows"):
        raise DataError(mismatch)
    if mismatch is not None:  # Predictions for scattered single periods are fair to ask for.
        warnings.append(mismatch)
    present = estimate.rows if estimate.data is None else len(estimate.data.claims)
    if horizon.rows is None and (gaps := estimate.calendar.gaps(present)):
        warnings.append(gaps)
    conditions = encoder.conditions(rows.index, stated, own)
    if in_order and not isinstance(rows.index, pd.RangeIndex):
        after = None if history.state is None else history.end
        steps = estimate.serial.steps(estimate.calendar, rows.index, after)
        conditions = conditions._replace(steps=steps)
    warnings += encoder.extrapolated_floors(conditions)
    if horizon.history is None or isinstance(horizon.history, bool):
        warnings += [note for note in estimate.solution.notes if note.kind == LATE_REPORTING]
    warnings += _exposure_warnings(estimate, conditions)
    for finding in warnings:
        warn(finding)
    if (estimate.growth != 1).any():
        with np.errstate(divide="ignore"):
            conditions = conditions._replace(log_growth=np.log(estimate.growth)[:, None])
    levels = history.levels_over(estimate.calendar, rows.index)
    if levels is not None:
        conditions = conditions.at_levels(levels.log_mean())
        levels = levels.relative()
    return Future(estimate, rows.index, conditions, history, (*warnings, *notes), levels=levels)


def future_of(estimate: Estimate, horizon: Horizon, in_order: bool = True) -> Future:
    """The rows that a user asked for. Unless they go `in_order`, each stands on its own."""
    history = history_of(estimate.as_fitted, horizon.history, horizon.exposure)
    return _future(estimate, horizon, _rows(estimate, horizon, history), history, in_order)


def future_in_stretches(estimate: Estimate, horizon: Horizon, length: int) -> Iterator[Future]:
    """`future_of`, `length` rows at a time if a count of rows would otherwise fill the memory."""
    count = horizon.rows
    amounts = [each for each in (horizon.exposure, horizon.floors) if each is not None]
    has_rows = any(without_rows(each, estimate.encoder.names) is None for each in amounts)
    is_long = isinstance(count, int | np.integer | float) and count > length
    if has_rows or not is_long or not estimate.encoder.dates_matter:
        yield future_of(estimate, horizon)
        return
    count = check_count(horizon.option, count)
    check_work(count * estimate.model.dim, f"Give fewer rows as {horizon.option}.")
    history = history_of(estimate.as_fitted, horizon.history, horizon.exposure)

    def stretch(start: int, stop: int) -> Future:
        index = estimate.encoder.label_future(history.end, range(start, stop))
        before = history._replace(end=history.end + start)
        return _future(estimate, horizon, pd.DataFrame(index=index), before, in_order=True)

    stretch(count - 1, count)  # The farthest row gives any warnings, and gives them once.
    for start in range(0, count, length):
        with quietly():
            future = stretch(start, min(start + length, count))
        yield future


def future_by_windows(
    estimate: Estimate,
    later: Observations,
    length: int,
    known_before: Callable[[int], Observations],
    models: Sequence[ClaimsModel],
    is_a_candidate: bool,
) -> Iterator[tuple[Future, np.ndarray]]:
    """Each window of `later` as it looked beforehand, with the claims (d, length) that then came.

    A window's inputs, and which of its cells will be observed, count as known. Where claims are
    reported late, `known_before` gives all that was known before one of the rows of `later`.
    Each window has a process for each of the `models`. A candidate's have a general form.
    """
    later = replace(later, conditions=later.conditions._replace(log_reported=None))
    later = estimate.serial.with_steps(later, estimate.calendar, 0.0)
    conditions = later.arrays()[1].covering(later.observed())
    model = estimate.bare_model
    cells = cells_of(model, *later.arrays(), in_sample=False)
    evidence = None if estimate.drift is None else estimate.drift.evidence(model, later)
    history = History.fitted(estimate)
    levels = history.levels_over(estimate.calendar, later.claims.index)
    all_rows = Future(estimate, later.claims.index, conditions, history, levels=levels)
    wholes: list[Any] = [all_rows.process_under(each, None, np.float64) for each in models]
    count = len(later.claims)
    wholes = [for_windows(whole, count, length, is_a_candidate) for whole in wholes]
    for start in range(0, len(later.claims) - length + 1, length):
        if start and not estimate.encoder.is_complete and estimate.follows_history:
            history = History().then(estimate, known_before(start))
        rows = start + np.arange(length)
        window = conditions.take(rows)
        seen = later.take(rows)
        levels = history.levels_over(estimate.calendar, seen.claims.index)
        processes = []
        for each, whole in zip(models, wholes, strict=True):
            series = latent_series(each, window.steps, history.state)
            processes.append(whole.for_rows(rows, series, levels))
        future = Future(estimate, seen.claims.index, window, history, prepared=tuple(processes))
        yield future, seen.values
        history = history.then(estimate, seen, cells.take(rows), evidence and evidence.take(rows))


def default_horizon(estimate: Estimate, count: int | None) -> tuple[Horizon, list[Finding]]:
    """What a report forecasts, and what its reader should know of that.

    It is the next `count` periods at the latest exposure; or the fitted rows, if no count of
    periods can stand for them.
    """
    data = estimate.observations("A report")
    encoder = estimate.encoder
    floor = data.conditions.floor
    erratic = encoder.floors.vary and floor is not None and np.diff(floor).any(0).mean() > _ERRATIC
    if encoder.reads_covariates or encoder.of_records or erratic:
        rows = covariate_frame(data.inputs.covariates, data.claims.index)
        remark = "The total is that of the fitted rows, with their own covariates and exposure."
        return Horizon(rows, data.inputs.exposure, history=False), [Finding("horizon", remark)]
    if data.conditions.log_exposure is None or encoder.exposure.last is None:
        return Horizon(count), []
    remark = "Every period has the exposure of the last fitted row."
    return Horizon(count, encoder.by_risk(encoder.exposure.last)), [Finding("horizon", remark)]
