"""Whatever the ledger, a call gives a result or a `DataError`; and more cover never costs more."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from support import ledger_fit, trio_fit

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")


def sparse_ledger(seed):
    """A handful to a hundred claims, which may be tied, bunched in time or reported late."""
    rng = np.random.default_rng(seed)
    count = rng.choice([4, 12, 35, 50, 80, 120])
    days = (1900 * rng.random(count) ** rng.choice([0.3, 1, 3])).astype(int)
    amounts = rng.lognormal(8, 1.2, count)
    frame = pd.DataFrame(
        {
            "day": pd.Timestamp("2010") + pd.to_timedelta(days, "D"),
            "risk": rng.choice(["A", "B"], count, p=[[1, 0], [0.9, 0.1], [0.5, 0.5]][seed % 3]),
            "amount": amounts.round(-3) if seed % 4 == 3 else amounts,
        }
    )
    options = {"date": "day", "risk": "risk", "amount": "amount", "start": "2010", "freq": "D"}
    if seed % 5 == 4:
        known = frame["day"] + pd.to_timedelta(rng.geometric(0.01, count), "D")
        return cb.Ledger(frame.assign(known=known), **options, reported="known")
    return cb.Ledger(frame, **options, end="2015-06-23", absent="zero")


def outcomes(call, seeds):
    results = []
    for seed in seeds:
        with contextlib.suppress(cb.DataError):
            results.append(call(sparse_ledger(seed)))
    return results


def test_small_ledgers_are_fitted_or_refused():
    fits = outcomes(cb.fit, range(12))
    assert len(fits) >= 6
    assert all(np.isfinite(fit.params).all() for fit in fits)


def test_small_ledgers_are_backtested_or_refused():
    tests = outcomes(lambda ledger: cb.backtest(ledger, 180, method="pairwise"), range(6))
    assert len(tests) >= 2
    assert all(test.windows["pit"].between(0, 1).all() for test in tests)


def test_small_ledgers_get_a_model_or_are_refused():
    fits = outcomes(lambda ledger: cb.select(ledger, 180), (0, 3, 4))
    assert fits
    assert all(fit.selection["chosen"].sum() == 1 for fit in fits)


@pytest.mark.parametrize("options", [{"method": "pairwise"}, {"factors": 1, "copula": "student_t"}])
def test_an_early_refit_may_have_one_part(options):
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2010") + pd.to_timedelta(rng.choice(2000, 50, replace=False), "D")
    frame = pd.DataFrame({"day": days, "amount": rng.lognormal(8, 1.2, 50)})
    ledger = cb.Ledger(frame, date="day", amount="amount", start="2010", end="2015-06-23")
    assert len(cb.backtest(ledger, 180, refits=1, **options).windows) == 6


@pytest.mark.parametrize("fitted", [trio_fit, ledger_fit])
def test_more_cover_never_raises_a_net_figure(fitted):
    rng = np.random.default_rng(0)
    earlier = fitted().risk(30, 2000)
    for share in np.sort(rng.uniform(0.1, 1, 3)):
        programme = [
            [cb.Layer(12, 10 * share, reinstatements=1), cb.Layer(25, 50, share=share)],
            [cb.Layer(60, 40, per="horizon", share=share)],
        ]
        net = fitted().risk(30, 2000, net_of=programme)
        assert (net.totals <= earlier.totals + 1e-9).all()
        assert net.mean < earlier.mean
        assert (net.var <= earlier.var).all()
        assert (net.es < earlier.es).all()
        earlier = net


def test_limits_fall_with_the_cover_and_rise_with_the_level():
    options = {"levels": [0.995, 0.9, 0.99], "uncertainty": True}
    covers = [None, *(cb.Layer(0, np.inf, share=share) for share in (0.1, 0.5))]
    limits = [ledger_fit().risk(30, 2000, net_of=x, **options).conf_int() for x in covers]
    assert (np.diff(limits, axis=0) < 0).all()
    assert (np.diff(limits[0].sort_index(), axis=0) > 0).all()
