"""What a forecast's rows are: how many, which dates, at what exposure and above what floors."""

import numpy as np
import pandas as pd
import pytest
from ledgers import THRESHOLD, as_ledger, simulated_frame
from numpy.testing import assert_allclose
from support import dated, ledger_fit, trio_claims, trio_fit

import cbjax as cb
from cbjax.claims.calendar.periodicity import calendar_of
from cbjax.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")


@pytest.mark.parametrize(
    ("labels", "year"),
    [
        (range(1981, 2021), 1),
        (np.arange(1981.0, 2021), 1),
        (map(str, range(1981, 2021)), 1),
        (pd.period_range("2001-01", periods=40, freq="M").strftime("%Y%m").astype(int), 12),
        (range(1900, 2900), 365),
        (range(40), 365),
    ],
)
def test_numbers_that_spell_dates_set_the_length_of_a_year(labels, year):
    assert calendar_of(pd.Index(list(labels))).year == year


def test_a_year_that_is_longer_than_an_undated_table_gets_a_warning():
    assert "no dates" in calendar_of(pd.RangeIndex(40)).gaps(40)
    assert calendar_of(pd.RangeIndex(400)).gaps(400) is None


def test_simulated_rows_have_their_dates(tmp_path):
    fit = cb.fit(dated(trio_claims()))
    following = pd.date_range("2011-01-01", periods=3)
    assert list(fit.simulate(3).index) == list(next(fit.stream(3)).index) == list(following)
    saved, rows, out = (str(tmp_path / name) for name in ("fit.json", "rows.csv", "out.csv"))
    fit.save(saved)
    pd.DataFrame({"date": following.shift(10)}).to_csv(rows, index=False)
    for flags, dates in (["--periods", "3"], following), (["--rows", rows], following.shift(10)):
        assert run(["simulate", saved, *flags, "--out", out]) == 0
        assert list(pd.read_csv(out)["date"]) == list(dates.strftime("%F"))


@pytest.mark.parametrize("fitted", [trio_fit, ledger_fit])
def test_a_history_that_the_model_cannot_follow_gets_a_warning(fitted):
    history = pd.DataFrame(1.0, pd.date_range("2016", periods=9), [*"ABC"])
    with pytest.warns(cb.CbjaxWarning, match="takes only the dates of history"):
        fitted().simulate(3, history=history)


def test_a_risk_that_is_not_named_keeps_its_exposure():
    usual, grown = (ledger_fit().predict(1, exposure=x).mean.iloc[0] for x in (1, {"A": 1.2}))
    assert_allclose(grown / usual, [1.2, 1])
    fit = cb.fit(trio_claims(), exposure={"A": 50.0, "B": 3.0})
    chances = fit.predict(1, exposure={"A": 100.0}).probability.iloc[0]
    seen = (trio_claims() > 0).mean()
    assert_allclose(chances, 1 - (1 - seen) ** np.array([2, 1, 1]), rtol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.risk(10**20),
        lambda fit: fit.price(cb.Layer(20, 5), 10**9),
        lambda fit: fit.risk(exposure=1e8),
        lambda fit: fit.sensitivities(10**10),
        lambda fit: fit.simulate(365, exposure=1e14),
        lambda fit: next(fit.stream(10**13)),
        lambda fit: fit.simulate_claims(scenarios=10**10),
        lambda fit: fit.bootstrap(10**10),
    ],
)
def test_absurd_work_is_refused_at_once(call):
    with pytest.raises(cb.DataError, match=r"the limit is 1e\+12"):
        call(ledger_fit())


def test_an_indexed_floor_is_todays_in_a_forecast(tmp_path):
    """Claims are Pareto(2) from 0.5 in today's money, and were recorded above 1 in their day's."""
    rng = np.random.default_rng(0)
    days = np.repeat(np.arange(2000), rng.poisson(12, 2000))
    frame = pd.DataFrame({"day": np.datetime64("2010-01-01") + days.astype("m8[D]"), "risk": "A"})
    frame["amount"] = 0.5 * rng.random(len(days)) ** -0.5 / 1.25 ** ((1999 - days) / 365.25)
    ledger = as_ledger(frame[frame["amount"] > 1]).indexed(0.25)
    with pytest.warns(cb.CbjaxWarning, match="Indexing has raised the past floors of 'A'"):
        cb.fit(ledger, floors=1, large_from=1).save(tmp_path / "fit.json")
    fit = cb.load(tmp_path / "fit.json")
    layer = 30 * 12 * 0.5**2 * (1 / 1.5 - 1 / 3)
    # The 2,300 recorded claims give these figures a standard error of 3%.
    assert_allclose(fit.price(cb.Layer(1.5, 1.5), 30, 2000)["expected_loss"], layer, rtol=0.08)
    assert_allclose(fit.predict(1).mean, 12 * 0.5**2 * 2, rtol=0.08)
    assert_allclose(fit.risk(30, 2000).mean, 30 * fit.predict(1).mean, rtol=0.02)


@pytest.mark.parametrize(
    ("kept", "words"), [(slice(1500, None), "before 2014-02"), (slice(900), "after 2012-06")]
)
def test_a_risk_that_starts_late_or_stops_gets_a_warning(kept, words):
    frame, days = simulated_frame(0), pd.date_range("2010", periods=2000)
    ledger = as_ledger(frame[(frame["risk"] == "A") | frame["day"].isin(days[kept])])
    fit = cb.fit(ledger, large_from=THRESHOLD)
    with pytest.warns(cb.CbjaxWarning, match=f"'B' has no claim {words}.*exposure="):
        fit.price(cb.Layer(10, 15), 30, 2000)
    covered = {"B": pd.Series(1.0 * days.isin(days[kept]), days)}
    mended = cb.fit(ledger, large_from=THRESHOLD, exposure=covered)
    assert not [note for note in [*mended.notes, *ledger_fit().notes] if "no claim" in note]
    assert_allclose(
        mended.params["rate[B]"], fit.params["rate[B]"] / covered["B"].mean(), rtol=1e-4
    )
