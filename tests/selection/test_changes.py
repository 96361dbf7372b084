"""`select` picks each of its changes when the data have it."""

import numpy as np
import pandas as pd
import pytest
from portfolios import algorithm_1, claims_from
from scipy import signal, special

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
DATES = pd.date_range("2010", periods=3000)
TRUTH = {"p": np.array([0.4, 0.3]), "mu": 0.0, "sigma": 0.7, "corr": np.array([[1, 0.4], [0.4, 1]])}
SHAPES = {
    "weekday": np.where(DATES.day_of_week < 5, 0.3, -0.7),
    "season(2)": 0.6 * np.cos(2 * np.pi * DATES.day_of_year.to_numpy() / 365.25),
    "trend": np.linspace(-0.8, 0.8, len(DATES)),
}
# An option that is given is kept, which spares the trials of the others.
PLAIN = {
    "occurrence": "",
    "size": "",
    "persistence": False,
    "drift": False,
    "severity": "lognormal",
    "copula": "gaussian",
}


def drawn(**changes):
    return algorithm_1(np.random.default_rng(0), len(DATES), **TRUTH | changes)


def chosen(claims, option, **options):
    given = {name: value for name, value in PLAIN.items() if name != option} | options
    return cb.select(pd.DataFrame(claims, DATES), **given).options.get(option)


@pytest.mark.parametrize("term", SHAPES)
def test_a_term_of_the_claim_rate(term):
    p = 1 - (1 - TRUTH["p"]) ** np.exp(SHAPES[term][:, None])
    assert chosen(drawn(p=p), "occurrence") == term


@pytest.mark.parametrize("term", SHAPES)
def test_a_term_of_the_claim_size(term):
    assert chosen(drawn(mu=SHAPES[term][:, None]), "size") == term


def test_a_season_in_a_ledgers_sizes_must_forecast_better():
    """One that only the small claims show would be fitted to the few large ones too."""
    rng = np.random.default_rng(0)
    days = rng.integers(len(DATES), size=6000)
    amounts = rng.gamma(4, np.exp(SHAPES["season(2)"][days]))
    amounts[:30] = 100 + 1e4 * rng.pareto(2.0, 30)
    ledger = cb.Ledger(pd.DataFrame({"date": DATES[days], "amount": amounts}))
    given = {name: value for name, value in PLAIN.items() if name != "size"}
    fit = cb.select(ledger, **given | {"severity": "gamma"}, large_from=100)
    assert fit.selection.loc["size: season(2)", "reason"].startswith("The data show a season")
    assert "size" not in fit.options


def test_a_spliced_tail():
    claims = drawn()
    assert chosen(np.where(claims > 2, claims**2 / 2, claims), "severity") == "spliced"


def test_joint_extremes():
    assert chosen(drawn(df=2.0, corr=np.eye(2)), "copula") == "student_t"


def test_common_events():
    # The risks claim together but their sizes offset, which no one Gaussian copula can forecast.
    rng = np.random.default_rng(1)
    shares = rng.dirichlet(np.ones(6), len(DATES))
    claims = shares * (shares > 0.02)
    happens = rng.random((len(DATES), 1)) < 0.7
    assert chosen(claims * happens, "copula").startswith("event_")


def test_persistence_in_common():
    rng = np.random.default_rng(0)
    level = signal.lfilter(
        [(1 - 0.98**2) ** 0.5], [1, -0.98], rng.normal(size=(len(DATES), 1)), axis=0
    )
    latent = 0.3**0.5 * level + 0.7**0.5 * rng.normal(size=(len(DATES), 2))
    claims = claims_from(special.ndtr(latent), TRUTH["p"], 0.0, 0.7)
    assert chosen(claims, "common_memory", persistence=True)
