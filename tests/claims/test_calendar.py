import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import pair_claims

import cbjax as cb
from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.claims.calendar.rows import calendar_from_json

YEARS = {
    "D": "365 days",
    "B": "261 business days",
    "h": "8,760 hours",
    "W-FRI": "52 weeks",
    "3D": "122 periods of 3 days",
    "28D": "13 periods of 4 weeks",
    "MS": "12 months",
    "ME": "12 months",
    "BME": "12 months",
    "BMS": "12 months",
    "BQE": "4 quarters",
    "6MS": "2 half-years",
    "YE-JUN": "1 year",
}
STORED = {
    "as it is": lambda dates: dates,
    "as text": lambda dates: dates.astype(str),
    "day first": lambda dates: dates.strftime("%d/%m/%Y"),
    "by Arrow": lambda dates: pd.Index(dates, dtype="timestamp[s][pyarrow]"),
    "as objects": lambda dates: pd.Index(dates.date),
    "as categories": pd.CategoricalIndex,
    "in a level": lambda dates: pd.MultiIndex.from_arrays([["x"] * len(dates), dates]),
    "in its zone": lambda dates: dates.tz_localize("Europe/Copenhagen"),
    "in UTC": lambda dates: dates.tz_localize("Europe/Copenhagen").tz_convert("UTC"),
    "from London": lambda dates: dates.tz_localize("Europe/London").tz_convert(None),
    "from Auckland": lambda dates: dates.tz_localize("Pacific/Auckland").tz_convert("UTC"),
}


@pytest.mark.parametrize("freq", YEARS)
def test_a_calendar_knows_its_year_and_its_next_rows(freq):
    dates = pd.date_range("2001-01-01", periods=130, freq=freq)
    calendar = calendar_of(dates[:100].delete([7, 40, 41]))
    assert calendar.describe(calendar.year) == YEARS[freq]
    assert list(calendar.following(0, np.arange(30))) == list(dates[100:])
    assert_allclose(calendar.positions(dates[100:]), np.arange(1, 31))
    assert calendar_from_json(calendar.to_json()) == calendar


@pytest.mark.parametrize("freq", ["D", "B", "ME"])
@pytest.mark.parametrize("way", STORED)
def test_it_is_the_same_however_the_dates_are_stored(freq, way):
    dates = pd.date_range("2001-01-01", periods=300, freq=freq)
    calendar = calendar_of(STORED[way](dates))
    assert calendar.describe(calendar.year) == YEARS[freq]
    assert list(calendar.dates(STORED[way](dates))) == list(dates)


def test_uneven_rows_still_make_a_year():
    assert calendar_of(pd.date_range("2001", periods=100, freq="SMS")).year == 24
    assert calendar_of(pd.date_range("2001", "2004-12-31").repeat(2)).describe(730) == "730 rows"
    assert calendar_of(pd.date_range("2001", "2004-12-31").repeat(2)).year == 730
    assert not calendar_of(pd.Index(["1", "2", "3"])).dated
    with pytest.warns(cb.CbjaxWarning, match="day or the month first"):
        assert not calendar_of(pd.Index(["01/02/2020", "01/03/2020"])).dated


def test_the_default_horizon_is_a_year_in_the_rows_own_words():
    fit = cb.fit(pair_claims(index=pd.date_range("1950", periods=600, freq="BME")))
    risk = fit.risk(scenarios=2000)
    assert (risk.horizon, risk.span) == (12, "12 months")
    assert "over 12 months" in risk.summary()
    assert abs(risk.mean - fit.predict(12).mean.sum().sum()) < 4 * risk.mean_error
    assert fit.price(cb.Layer(1, 2), scenarios=2000).attrs["span"] == "12 months"


@pytest.mark.parametrize(
    ("fitted", "rows"),
    [
        ("D", pd.period_range("2020-01", periods=12, freq="M")),
        ("D", pd.period_range("2020", periods=1, freq="Y")),
        ("D", pd.date_range("2020", periods=12, freq="MS")),
        ("D", pd.DataFrame(index=pd.date_range("2020", periods=52, freq="W"))),
        ("D", pd.date_range("2020", periods=48, freq="h")),
        ("B", pd.date_range("2030", periods=30)),
        ("MS", pd.date_range("2150", periods=365)),
        ("MS", pd.date_range("2150", periods=4, freq="QS")),
    ],
)
def test_rows_of_another_length_are_refused(fitted, rows):
    fit = cb.fit(pair_claims(index=pd.date_range("2015", periods=1500, freq=fitted)))
    for call in (fit.risk, fit.simulate, fit.sensitivities):
        with pytest.raises(cb.DataError, match="a year is"):
            call(rows)


def test_observed_totals_go_by_position_whatever_the_labels():
    claims = pair_claims()
    totals = claims.sum(axis=1).to_numpy().reshape(-1, 30).sum(1)
    pairs = pd.MultiIndex.from_product([range(300), range(5)])
    for index in (np.repeat([2015, 2016, 2017], 500), pairs):
        observed = cb.fit(claims.set_axis(index)).risk(30, 2000).observed
        assert observed.index.is_unique
        assert_allclose(observed, totals)


@pytest.mark.parametrize("way", STORED)
def test_a_backtest_never_trains_on_the_future(way):
    claims = pair_claims()[::-1]
    with pytest.raises(cb.DataError, match="oldest first"):
        cb.backtest(claims.set_axis(STORED[way](claims.index)))


def test_nor_on_years_that_count_down():
    with pytest.raises(cb.DataError, match="oldest first"):
        cb.backtest(pair_claims(index=pd.Index(range(2020, 1720, -1))), window=2)


@pytest.mark.parametrize(
    ("weekmask", "year"), [("Sun Mon Tue Wed Thu", 261), ("Mon Tue Wed Thu Fri Sat", 313)]
)
def test_any_working_week_is_a_calendar(weekmask, year):
    dates = pd.bdate_range("2010", periods=410, freq="C", weekmask=weekmask)
    calendar = calendar_of(dates[:400])
    assert calendar.year == year
    assert list(calendar.following(0, np.arange(10))) == list(dates[400:])
    assert calendar_from_json(calendar.to_json()) == calendar


def test_a_year_of_a_table_with_gaps_comes_with_a_warning():
    claims = pair_claims()
    fit = cb.fit(claims[claims.index.month <= 6])
    with pytest.warns(cb.CbjaxWarning, match="365 days, but the table has only about 1[89]. rows"):
        fit.risk(scenarios=2000)


@pytest.mark.parametrize(("fitted", "asked"), [("QE", "QS"), ("QS", "QE"), ("ME", "MS")])
def test_a_period_is_the_same_whichever_end_labels_it(fitted, asked):
    dates = pd.date_range("1960", periods=404, freq=fitted)
    others = pd.date_range("1960", periods=404, freq=asked)[400:]
    p = 0.5 + 0.3 * np.cos(dates.day_of_year.to_numpy()[:400, None] / 58.13) * np.ones((1, 2))
    fit = cb.fit(pair_claims(400, dates[:400], p), occurrence="season(1)", method="pairwise")
    expected = fit.predict(4).probability
    assert np.diff(expected["A"]).all()
    for rows in (others, others.to_period(fitted[0])):
        assert_allclose(fit.predict(rows).probability, expected)
    assert_allclose(calendar_of(dates[:400]).positions(others), [1, 2, 3, 4])
