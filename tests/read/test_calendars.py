"""Which periods a file covers, and which of them had no claim."""

import numpy as np
import pandas as pd
import pytest

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")


def long(dates, paid=10.5):
    return pd.DataFrame({"date": dates, "line": "Hail", "paid": paid})


def read_long(frame, **options):
    return cb.aggregate_claims(frame, risk="line", amount="paid", **options)


def notes(claims):
    return " ".join(claims.attrs["notes"])


def some_days(share, start="2015", end="2019-12-31"):
    days = pd.date_range(start, end)
    return days[np.random.default_rng(0).random(len(days)) < share]


@pytest.mark.parametrize("shape", ["long", "wide"])
@pytest.mark.parametrize(("share", "nil", "numbered"), [(0.05, 0.3, False), (0.6, 0.7, True)])
def test_nil_claims_leave_a_ledger_a_ledger(shape, share, nil, numbered):
    rng = np.random.default_rng(1)
    days = some_days(share)
    frame = long(days, rng.lognormal(size=len(days)) * (rng.random(len(days)) > nil))
    if numbered:
        frame["Claim no"] = [f"K{k}" for k in range(len(days))]
    claims = (
        read_long(frame) if shape == "long" else cb.aggregate_claims(frame.drop(columns="line"))
    )
    expected = frame.set_index("date")["paid"].asfreq("D", fill_value=0.0)
    assert claims.iloc[:, 0].to_dict() == expected.to_dict()


def test_zeros_on_half_the_days_are_asked_about():
    days = some_days(0.6)
    frame = long(days, np.arange(len(days)) % 3 * 1.5)
    with pytest.raises(cb.DataError, match=r"absent='zero'.*absent='missing'"):
        read_long(frame)
    assert len(read_long(frame, absent="missing")) == len(days)


@pytest.mark.parametrize("rule", ["2D", "3D", "10D", "2W", "4W", "2MS", "4ME", "6ME", "2YS", "BME"])
def test_any_regular_spacing_is_the_period(rule):
    dates = pd.date_range("2001-06-01", periods=8, freq=rule)
    frame = long(dates, np.arange(8) + 0.5)
    assert list(read_long(frame)["Hail"]) == list(frame["paid"])
    assert list(cb.aggregate_claims(frame.drop(columns="line"))["paid"]) == list(frame["paid"])


def test_half_years_by_label_and_half_months():
    frame = pd.DataFrame({"when": ["2020H1", "2020H2", "2021H1", "2021H2"], "Hail": [1.5, 2, 3, 4]})
    assert list(cb.aggregate_claims(frame).index.month) == [1, 7, 1, 7]
    assert list(cb.aggregate_claims(frame, freq="Y")["Hail"]) == [3.5, 7]
    twice_monthly = long(pd.date_range("2020", periods=12, freq="SMS"))
    with pytest.raises(cb.DataError, match="freq='M'"):
        read_long(twice_monthly)
    assert list(read_long(twice_monthly, freq="M")["Hail"]) == [21] * 6


@pytest.mark.parametrize("freq", ["Y-JUN", "Y-MAR", "Y-DEC", "Q-JAN", "Q-NOV", "W-FRI", "W-SUN"])
def test_anchored_periods_agree_with_pandas(freq):
    frame = long(some_days(0.7))
    expected = frame.groupby(frame["date"].dt.to_period(freq).dt.start_time)["paid"].sum()
    assert read_long(frame, freq=freq)["Hail"].to_dict() == expected.to_dict()


def test_quarters_are_not_split_between_years():
    frame = pd.DataFrame({"Hail": 1.5}, pd.date_range("2020-07", periods=8, freq="QE"))
    assert list(cb.aggregate_claims(frame, freq="Y-JUN")["Hail"]) == [6, 6]
    with pytest.raises(cb.DataError, match="straddle"):
        cb.aggregate_claims(frame, freq="Y-MAY")


@pytest.mark.parametrize("dates", [some_days(0.3), pd.date_range("2015", "2020", freq="ME")])
def test_part_years_are_named_with_bounds_that_leave_them_out(dates):
    assert "Part" not in notes(read_long(long(dates), freq="Y"))
    frame = long(dates[(dates > "2015-10-10") & (dates < "2019-03-10")])
    said = notes(read_long(frame, freq="Y"))
    assert "2015-01-01 to 2015-12-31" in said
    assert "2019-01-01 to 2019-12-31" in said
    assert "start='2016-01-01' and end='2018-12-31'" in said
    whole = read_long(frame, freq="Y", start="2016-01-01", end="2018-12-31")
    assert list(whole.index.year) == [2016, 2017, 2018]
    assert "Part" not in notes(whole)


@pytest.mark.parametrize("share", [0.1, 0.8])
@pytest.mark.parametrize("freq", [None, "M"])
def test_a_missing_year_is_told_from_an_off_season(share, freq):
    days = some_days(share)
    said = notes(read_long(long(days[days.year != 2017]), freq=freq))
    assert "no row between 2016-12" in said
    assert "absent='missing'" not in said
    assert "gap" not in notes(read_long(long(days), freq=freq))
    summers = long(days[days.month.isin([5, 6, 7, 8])])
    assert "gap" not in notes(read_long(summers, freq=freq))
    assert "Part" not in notes(read_long(summers, freq="Y"))
