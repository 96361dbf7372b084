"""Events from a ledger and from an outside table, against a clause worked out the slow way."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ledgers import real
from numpy.testing import assert_allclose
from storm_ledgers import by_brute_force, storm_frame, storm_ledger

import cbjax as cb
from cbjax.numerics.windows import windows_of

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
NAMES = {"date": "date", "risk": "risk", "amount": "amount", "freq": "D"}


def ledger_of(rows, **options):
    frame = pd.DataFrame(rows, columns=["date", "risk", "amount", "storm"])
    frame["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame["date"], "D")
    return cb.Ledger(frame, **NAMES | {"end": "2024-01-31"} | options)


def rows_of(ledger):
    return [(x.date.day - 1, x.risk, x.amount) for x in ledger.claims.itertuples()]


@given(
    st.lists(st.sampled_from([0, 0, 0.1, 0.2, 0.3, 1, 2]), max_size=60).filter(any),
    st.integers(1, 7),
    st.sampled_from([0, 0.45, 2.05]),
)
def test_windows_are_those_of_brute_force(amounts, days, least):
    daily = pd.Series(amounts, pd.date_range("2020", periods=len(amounts)), float)
    times = np.flatnonzero(daily)
    positive = daily.to_numpy()[times]
    found = np.bincount(windows_of(times, positive, days, least), positive)
    expected = by_brute_force(daily, days)
    assert_allclose(found[found > least], expected[expected > least])


def test_the_floods_events(real_data):
    real_data("nfip_claims.csv")
    sums = real("Floods").events(hours=72).claims.groupby("date")["amount"].sum()
    assert len(sums) == 88
    assert_allclose(sums.nlargest(3), [5_273_934, 2_083_071, 836_079], atol=0.5)
    assert_allclose((sums - 5e5).clip(0, 2e6).sum() / 43, 98_173, atol=0.5)


@pytest.mark.parametrize("hours", [24, 72, 168])
def test_a_ledgers_events_keep_its_amounts_and_its_calendar(hours):
    ledger = storm_ledger(0, 5)
    events = ledger.events(hours)
    expected = by_brute_force(ledger.totals().sum(axis=1), hours // 24)
    found = events.claims.groupby("date")["amount"].sum()
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected)
    assert not events.claims.duplicated(["date", "risk"]).any()
    assert events.totals().index.equals(ledger.totals().index)
    assert_allclose(events.totals().sum(), ledger.totals().sum())
    lines = events.reconciliation
    assert_allclose(lines.iloc[:-1].sum(), [len(events.claims), expected.sum()])


NAMED = [(0, "A", 1.0, "Ana"), (2, "A", 5.0, "Ana"), (4, "B", 2.0, "ana "), (3, "A", 4.0, "Bo")]


def test_named_events_are_split_only_by_hours():
    ledger = ledger_of(NAMED)
    assert rows_of(ledger.events(event="storm")) == [(2, "A", 6), (2, "B", 2), (3, "A", 4)]
    expected = [(0, "A", 1), (2, "A", 5), (2, "B", 2), (3, "A", 4)]
    assert rows_of(ledger.events(72, "storm")) == expected


def test_events_that_share_a_day_stay_apart_and_unnamed_claims_are_kept():
    ledger = ledger_of([*NAMED, (2, "B", 1.5, None), (1, "B", 1.0, None)])
    with pytest.warns(cb.CbjaxWarning) as caught:
        assert (1, "B", 2.5) in rows_of(ledger.events(event="storm"))
    assert ["name no event" in str(x.message) for x in caught] == [True, False]


def test_a_name_that_spans_months_is_questioned():
    ledger = ledger_of([*NAMED, (9, "A", 1.0, "0"), (300, "B", 1.0, "0")], end="2024")
    with pytest.warns(cb.CbjaxWarning, match="'0' lasts 291 days"):
        ledger.events(event="storm")


def test_indexing_carries_over_in_either_order():
    ledger = storm_ledger(0, 5)
    first, second = ledger.indexed(0.05).events().totals(), ledger.events().indexed(0.05).totals()
    assert first.attrs["event_hours"] == second.attrs["event_hours"] == 72
    assert_allclose(first.sum(), ledger.indexed(0.05).totals().sum())
    assert_allclose(second.sum(), first.sum(), rtol=1e-3)


def test_an_event_with_an_unknown_part_is_missing():
    rows = [(0, "A", 9.0, 0), (1, "B", 2.0, 0), (1, "B", np.nan, 0), (9, "B", 1.0, 0)]
    totals = ledger_of(rows, blanks="missing").events().totals()
    assert totals["B"].isna().tolist()[:3] == [True, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ledger_of(NAMED).events(36), "multiple of 24 hours"),
        (lambda: ledger_of(NAMED).events(0), "hours must be"),
        (lambda: ledger_of(NAMED, freq="W").events(72), "freq='D'"),
        (lambda: ledger_of(NAMED, freq="M", end="2024-12-31").events(), "only by month"),
        (lambda: ledger_of(NAMED).events().events(), "events already"),
        (lambda: ledger_of(NAMED).events(event="peril"), "peril"),
        (lambda: ledger_of([(0, "A", 1, f"S{k}") for k in range(9)]).events(72, "storm"), "where="),
        (lambda: cb.fit(storm_ledger(0, 5).events(), limits=500), "an event adds up"),
        (lambda: cb.Layer(1, 2, per="claim", hours=72), "Leave out per"),
        (lambda: cb.Layer(1, 2, hours="72"), "hours must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cb.DataError, match=message):
        call()


def test_report_dates_are_refused():
    claims = storm_ledger(0, 5).claims.assign(known=lambda x: x["date"] + pd.Timedelta(days=9))
    with pytest.raises(cb.DataError, match="without reported="):
        cb.Ledger(claims, reported="known", **NAMES).events()


def outside(years=60, **options):
    frame = storm_frame(1, years)
    frame = frame.assign(Year=frame["day"] // 365, day=frame["day"] % 365 + 1)
    return frame, cb.Scenarios(frame, years, risk="risk", **{"date": "day"} | options)


def events_in(frame, amounts, days=3):
    dates = pd.to_datetime(frame["day"], unit="D")
    by_year = amounts.groupby([frame["Year"], dates]).sum().groupby("Year")
    return [by_brute_force(own.droplevel(0), days) for _, own in by_year]


@pytest.mark.parametrize("hours", [24, 72, 168])
def test_a_programme_on_an_outside_table(hours, tmp_path):
    frame, years = outside()
    layer = cb.Layer(15, 30, 1, share=0.8, premium=6, aggregate_deductible=2, hours=hours)
    programme = [[cb.Layer(4, np.inf)], [layer], [cb.Layer(0, np.inf, share=0.25)]]
    events = events_in(frame, frame["amount"].clip(upper=4), hours // 24)
    used = np.array([((x - 15).clip(0, 30).sum() - 2).clip(0, 60) for x in events])
    years.save(tmp_path / "years.parquet")
    for each in (years, cb.load(tmp_path / "years.parquet")):
        risk = each.risk(0.5, net_of=programme)
        assert_allclose(risk.recoveries.iloc[:, 1], 0.8 * used, atol=1e-9)
        kept = 0.75 * ([x.sum() for x in events] - 0.8 * used)
        assert_allclose(risk.totals, kept + 6 * (1 + used.clip(max=30) / 30))


def test_the_curve_by_event_is_net_and_says_what_it_is_of():
    frame, years = outside()
    events = events_in(frame, frame["amount"])
    for layers, net in (
        ([], lambda x: x),
        ([cb.Layer(20, 30, hours=72)], lambda x: x - (x - 20).clip(0, 30)),
    ):
        risk = years.risk(0.5, net_of=layers)
        table = risk.exceedance([2, 5], hours=72)
        largest = [net(x).max() for x in events]
        assert_allclose(
            table["occurrence"], np.quantile(largest, [0.5, 0.8], method="inverted_cdf")
        )
    assert "largest event of 72 hours" in str(table)
    assert "largest claim" in str(risk.exceedance(2))


def test_joined_sets_keep_their_own_dates():
    frame, years = outside()
    other = cb.Scenarios(frame.assign(day=366 - frame["day"]), 60, date="day", name="Other")
    layer = cb.Layer(15, 30, risks=["Other"], hours=72)
    both = years.join(other)
    assert_allclose(both.price(layer)["expected_loss"], other.price(layer)["expected_loss"])
    curves = [x.risk(0.5).exceedance(5, hours=72)["occurrence"].item() for x in (years, both)]
    assert curves[0] < curves[1] < 2 * curves[0]
    with pytest.raises(cb.DataError, match="not their dates"):
        both.price(cb.Layer(15, 30, hours=72))
    with pytest.raises(cb.DataError, match="date="):
        outside(date=None)[1].price(cb.Layer(15, 30, hours=72))
    with pytest.raises(cb.DataError, match="overlap"):
        years.risk(0.5, net_of=[cb.Layer(15, 5, hours=72), cb.Layer(30, 9, hours=168)])
