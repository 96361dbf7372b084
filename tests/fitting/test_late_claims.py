"""Ledgers whose latest claims are not in yet, and ledgers in the money of their last date."""

import warnings

import numpy as np
import pandas as pd
import pytest
from ledgers import AIRPORT_DATES, THRESHOLD, as_ledger, known_on, simulated_frame, with_delays
from numpy.testing import assert_allclose
from support import dated, ledger_fit, persistent_claims

import cbjax as cb
from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.ledger.delays import Delays
from cbjax.claims.observations import Observations
from cbjax.claims.source import Source, as_source
from cbjax.fits.request import Request
from cbjax.margins.effects import Conditions
from cbjax.time.falls import fall_notes
from cbjax.time.unreported import Unreported, delay_notes

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")


def observed(ledger, **options):
    """The claims as a fit sees them, without the fit."""
    source, specification, inputs, _ = Request.of(ledger, options)
    calendar = calendar_of(source.table.index)
    encoder, _ = source.encoder(specification, inputs, calendar)
    return encoder.observe(source, inputs)


def test_the_reference_counts(real_data):
    real_data("tsa_claims_reported.csv")
    right = zip([1297, 1104, 1006, 637, 544], [2072, 1683, 1503, 929, 792], strict=True)
    for day, (so_far, in_the_end) in zip(AIRPORT_DATES, right, strict=True):
        data = observed(known_on(day, risk="site")[0])
        counts = Unreported(data).by_period()[-90:].sum()
        assert counts["reported"].sum() == so_far
        assert_allclose(counts["expected"].sum(), in_the_end, rtol=0.1)
        assert not list(delay_notes(data))


def test_settlements_that_do_not_show_their_end_are_flagged(real_data):
    real_data("ausinjury_settled.csv")
    ledger, _ = known_on("1996-12-31", "ausinjury_settled.csv", "accident", "settled")
    assert "That assumes" in " ".join(ledger.totals().attrs["notes"])
    (note,) = delay_notes(observed(ledger))
    assert "too long" in note


def test_a_known_delay_and_rate_are_recovered(tmp_path):
    known, to_come = with_delays(simulated_frame(0), small=40, large=200)
    fit = cb.fit(as_ledger(known, reported="known"), large_from=THRESHOLD)
    # The fit to all the claims has the same noise, so only that of the missing ones is left.
    labels = ["rate[A]", "rate[B]", "p[A (small)]", "p[B (small)]"]
    assert_allclose(fit.params[labels], ledger_fit().params[labels], rtol=0.05)
    assert (known["amount"] > THRESHOLD).sum() < 0.92 * 2000 * ledger_fit().params[:2].sum()

    delays = observed(as_ledger(known, reported="known"), large_from=THRESHOLD).delays
    for shares, mean in zip(delays.distributions(), (200, 200, 40, 40), strict=True):
        days = np.array([15, 63, 255])
        assert_allclose(shares[days], 1 - (mean / (1 + mean)) ** (days + 1), atol=0.06)
    table, came = fit.unreported, to_come.groupby("risk")["amount"]
    assert came.size().between(table["count_lower"], table["count_upper"]).all()
    assert came.sum().between(table["amount_lower"], table["amount_upper"]).all()
    assert (table["count_upper"] < 2.5 * table["count_lower"]).all()
    assert cb.plots.reporting(fit).get_ylabel().startswith("Claims in")
    fit.save(tmp_path / "fit.json")
    assert cb.load(tmp_path / "fit.json").unreported.equals(table)
    assert "leave out the uncertainty of the delays" in " ".join(fit.summary().split())


def pooled_delays(days, delays, first_report=0):
    frame = pd.DataFrame({"day": days, "known": days + delays, "risk": "A", "amount": 1.0})
    frame = frame[frame["known"].between(first_report, 1999)]
    dates = {
        name: np.datetime64("2010-01-01") + frame[name].to_numpy() for name in ("day", "known")
    }
    return Delays.pooled(as_source(as_ledger(frame.assign(**dates), reported="known")).reporting)


def test_delays_follow_recent_practice_and_a_file_that_begins_late():
    rng = np.random.default_rng(0)
    days = rng.integers(0, 2000, 40_000)
    quicker = pooled_delays(days, rng.geometric(np.where(days < 1300, 1 / 60, 1 / 20)))
    assert quicker.half_life == 0.5
    assert_allclose(quicker.distributions()[0, 20], 1 - (19 / 20) ** 20, atol=0.05)

    begins_late = pooled_delays(days, rng.geometric(1 / 300, len(days)), first_report=1200)
    assert begins_late.half_life == np.inf
    ages = 1999 - np.array([500, 1100, 1500, 1900])
    right = (299 / 300) ** (ages - 800).clip(0) - (299 / 300) ** ages
    assert_allclose(begins_late.shares()[0][0, 1999 - ages], right, atol=0.02)


def test_a_backtest_sees_only_what_was_known():
    known, _ = with_delays(simulated_frame(0))
    source = as_source(as_ledger(known, reported="known"))
    then = known[known["known"] < "2012-09-27"]  # Before row 1,000
    right = as_ledger(then, 1000, reported="known").totals()
    assert_allclose(source.known_before(1000).table, right)

    def forecasts(frame):
        options = {"large_from": THRESHOLD, "refits": 1, "persistence": True, "start": 1000}
        return cb.backtest(as_ledger(frame, reported="known"), 60, **options).windows

    # Claims that are reported later change what was observed, and no forecast before them.
    is_later = known["known"] >= "2013-01-25"
    first = forecasts(known)
    second = forecasts(known.assign(amount=known["amount"] * np.where(is_later, 3, 1)))
    assert_allclose(second["mean"][:3], first["mean"][:3], rtol=1e-9)
    assert (second["observed"][1:] > first["observed"][1:]).all()
    assert 1780 < 1000 + 60 * len(first) < 1950  # The last windows are not complete.


def falls(table):
    data = Observations(Source(table), table, None, table.to_numpy().T, Conditions())
    return bool(list(fall_notes(data, calendar_of(table.index))))


def test_a_fall_at_the_end_is_flagged_and_drift_is_not(real_data):
    drifting = [falls(dated(persistent_claims(seed, 1500))) for seed in range(200)]
    assert np.mean(drifting) <= 0.05
    real_data("tsa_claims_reported.csv")
    ledger, claims = known_on("2007-06-30", risk="site")
    complete = cb.Ledger(claims, date="incident", risk="site", amount="paid", end="2007-06-30")
    assert not falls(complete.totals())  # Its level has more than halved in three years.
    with pytest.warns(cb.CbjaxWarning, match="Late reporting .* reported=.* end="):
        fit = cb.fit(ledger.totals())
    with pytest.warns(cb.CbjaxWarning, match="Late reporting"):
        fit.risk(30, 2000)


CLAIMS = pd.DataFrame(
    {
        "day": ["2020-01-01", "2020-07-01", "2021-01-01", "2022-01-01"],
        "known": ["2020-01-05", "2020-09-01", "2021-01-02", "2022-01-01"],
        "risk": ["A", "B", "A", "B"],
        "amount": [100.0, 50.0, 200.0, 80.0],
        "cap": [100.0, 90.0, 500.0, None],
    }
)
ROLES = {"date": "day", "risk": "risk", "amount": "amount", "freq": "D"}


@pytest.mark.parametrize(
    ("known", "options", "message"),
    [
        (None, {}, "Row 1 .* report date is missing"),
        ("2020-06-30", {}, "Row 1 .* before its claim on 2020-07-01"),
        ("2022-02-01", {"as_at": "2022-01"}, "Row 1 .* after as_at, 2022-01-31"),
    ],
)
def test_a_bad_report_date_gives_its_row(known, options, message):
    frame = CLAIMS.assign(known=CLAIMS["known"].mask(CLAIMS.index == 1, known))
    with pytest.raises(cb.DataError, match=message):
        cb.Ledger(frame, reported="known", **ROLES, **options)
    ledger = cb.Ledger(frame, reported="known", bad_rows="drop", **ROLES, **options)
    assert list(ledger.claims.index) == [0, 2, 3]


def test_indexing_moves_claims_with_their_limits():
    ledger = cb.Ledger(CLAIMS, **ROLES)
    factors = 1.1 ** (np.array([731, 549, 365, 0]) / 365.25)
    by_rate = ledger.indexed(0.1)
    assert_allclose(by_rate.claims["amount"], CLAIMS["amount"] * factors)
    assert_allclose(by_rate.totals().sum(), by_rate.claims.groupby("risk")["amount"].sum())
    claims = as_source(by_rate, limits="cap", floors=10.0).claims
    assert list(claims.censored) == [True, False, False, False]
    assert_allclose(claims.floors, 10 * factors)

    prices = pd.Series([100, 125, 150], [2020, 2021, 2022])
    assert_allclose(ledger.indexed({"A": prices, "B": 0}).claims["amount"], [150, 50, 240, 80])
    with pytest.raises(cb.DataError, match="2020-01-01, the date of the claim in row 0"):
        ledger.indexed(prices[1:])
    with pytest.raises(cb.DataError, match=r"such as 0\.04"):
        ledger.indexed(4)
    with pytest.raises(cb.DataError, match="look like rates"):
        ledger.indexed(prices / 5000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ledger.totals().sum().sum() == 430


def slow_claims(as_at):
    """Six years of claims with a mean delay of 200 days: those in by a day, and how many not."""
    rng = np.random.default_rng(5)
    days = np.datetime64("2015-01-01") + rng.integers(0, 2192, 30_000)
    known = days + rng.geometric(1 / 200, len(days))
    frame = pd.DataFrame({"day": days, "known": known, "amount": rng.lognormal(0, 1, len(days))})
    frame = frame[frame["day"] <= as_at]
    return frame[frame["known"] <= as_at], (frame["known"] > as_at).sum()


def test_dates_that_stand_for_periods():
    frame, to_come = slow_claims("2020-06-30")
    roles = {"date": "day", "amount": "amount", "reported": "known", "as_at": "2020-06-30"}
    by_year = frame.assign(day=frame["day"].dt.year)
    counts = Unreported(observed(cb.Ledger(by_year, **roles))).by_period().sum()
    assert_allclose(counts["expected"] - counts["reported"], to_come, rtol=0.1)
    with pytest.raises(cb.DataError, match="as_at='2019-12-31'"):
        cb.Ledger(by_year.assign(known=frame["known"].dt.year), **roles)
    with pytest.raises(cb.DataError, match="stands for a whole month"):
        cb.Ledger(frame.assign(known=frame["known"].dt.strftime("%Y-%m")), **roles)
    assert falls(cb.Ledger(frame, date="day", amount="amount", freq="M").totals())


def test_a_book_in_run_off_ends_with_its_claims():
    frame, _ = slow_claims("2020-12-31")
    roles = {"date": "day", "amount": "amount", "reported": "known", "freq": "M"}
    assert cb.Ledger(frame[frame["day"] < "2020"], **roles).totals().index[-1].year == 2019
    with pytest.warns(cb.CbjaxWarning, match="Nothing is reported from 2021-01-01"):
        cb.Ledger(frame, as_at="2021-06-30", **roles)


@pytest.mark.parametrize(
    ("batches", "as_at"),
    [("ME", "2013-06-30"), ("QE", "2013-07-01"), ("MS", "2013-07-01"), ("W-FRI", "2013-07-02")],
)
def test_reports_in_batches_give_the_count_that_daily_ones_do(batches, as_at):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2010", "2013-12-31").repeat(rng.poisson(20, 1461))
    notified = dates + pd.to_timedelta(rng.exponential(45, len(dates)).astype(int), "D")
    schedule = pd.date_range("2010", "2016", freq=batches)
    frame = pd.DataFrame({"date": dates, "amount": rng.lognormal(size=len(dates))})
    frame["reported"] = schedule[schedule.searchsorted(notified)]
    known = frame[frame["reported"] <= as_at]
    ledger = cb.Ledger(known, date="date", amount="amount", reported="reported", as_at=as_at)
    counts = Unreported(observed(ledger)).by_period().sum()
    # On average 20 claims a day have each waited 44.5 days. The estimate's own error is 4%.
    assert_allclose(counts["expected"].sum() - counts["reported"].sum(), 20 * 44.5, rtol=0.1)
