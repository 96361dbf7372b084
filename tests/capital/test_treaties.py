"""A ledger's simulated claims, and treaties on them against plain NumPy and published values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ledgers import THRESHOLD, as_ledger, simulated_frame
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_frequencies, ledger_fit, pair_ledger, trio_fit, with_model

import cbjax as cb
from cbjax.fits.result import estimate_of

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
DAYS, SCENARIOS = 60, 3000
PROGRAMME = [
    [cb.Layer(0, np.inf, share=0.2, risks=["B"])],
    [
        cb.Layer(15, 10, reinstatement_rate=[1.0, 0.5], aggregate_deductible=4, share=0.6),
        cb.Layer(25, 40),
    ],
    [cb.Layer(30, 15, reinstatements=1, per="period")],
    [cb.Layer(0, np.inf, share=0.3)],
    [cb.Layer(150, 100, per="horizon", risks=["A"])],
]


@pytest.fixture(scope="module")
def claims():
    return ledger_fit().simulate_claims(DAYS, SCENARIOS, key=1, small=True)


def in_turn(losses, deductible, cap):
    """What a layer with aggregate terms pays on each loss."""
    return np.diff((np.cumsum(losses) - deductible).clip(0, cap), prepend=0.0)


def by_hand(claims):
    """The gross total, each treaty's recoveries, and the largest net claim."""
    is_a, gross = (claims["risk"] == "A").to_numpy(), claims["amount"].to_numpy()
    large = claims["large"].to_numpy()
    first = 0.2 * gross * ~is_a
    left = gross - first
    lower = 0.6 * in_turn((left - 15).clip(0, 10) * large, 4, 30)
    upper = (left - 25).clip(0, 40) * large
    left = left - lower - upper
    days = np.unique(claims["date"], return_inverse=True)[1]
    by_day, of_a = np.bincount(days, left), np.bincount(days, left * is_a)
    catastrophe = in_turn((by_day - 30).clip(0, 15), 0, 30)
    quota = 0.3 * (by_day - catastrophe)
    stop_loss = np.clip(0.7 * of_a @ (1 - catastrophe / by_day) - 150, 0, 100)
    recovered = [each.sum() for each in (first, lower, upper, catastrophe, quota, stop_loss)]
    return [gross.sum(), *recovered, 0.7 * (left * large).max()]


def test_a_programme_against_numpy_on_the_simulated_claims(claims):
    right = np.array([by_hand(own) for _, own in claims.groupby("scenario")])
    risk = ledger_fit().risk(DAYS, SCENARIOS, key=1, net_of=PROGRAMME)
    assert (right[:, 1:7] > 0).mean(0).min() > 0.1  # Every treaty has work to do.
    assert_allclose(risk.gross, right[:, 0], rtol=1e-10)
    assert_allclose(risk.recoveries, right[:, 1:7], atol=1e-8)
    assert_allclose(risk.totals, right[:, 0] - right[:, 1:7].sum(1), rtol=1e-10)
    assert_allclose(risk.programme["mean"][:-1], right[:, :7].mean(0))
    assert_allclose(risk.allocation.sum(), risk.es)
    wanted = np.quantile([risk.totals, right[:, 7]], [0.9, 0.99], axis=1, method="inverted_cdf")
    assert_allclose(risk.exceedance([10, 100]), wanted)

    # The ledger's own claims go through the same terms.
    seen = pair_ledger().claims.assign(large=True)
    stretches = seen.groupby((seen["date"] - pd.Timestamp("2010")).dt.days // DAYS)
    observed = np.array([by_hand(own) for _, own in stretches])[: 2000 // DAYS]
    assert_allclose(risk.observed, observed[:, 0] - observed[:, 1:7].sum(1))


def test_prices_draw_only_the_claims_that_matter_and_lose_none(claims):
    prices = ledger_fit().price(PROGRAMME[1], DAYS, SCENARIOS, key=1)
    large = claims[claims["large"]]

    def losses(frame, by, attachment, limit):
        return (frame["amount"] - attachment).clip(0, limit).groupby(by).sum().to_numpy()

    lower = (losses(large, large["scenario"], 15, 10) - 4).clip(0, 30)
    upper = losses(large, large["scenario"], 25, 40)
    assert_allclose(prices["expected_loss"] * SCENARIOS, [0.6 * lower.sum(), upper.sum()])
    income = 1 + (lower.clip(0, 10) + 0.5 * (lower - 10).clip(0, 10)).sum() / 10 / SCENARIOS
    assert_allclose(prices["premium"] * [income, 1], prices["expected_loss"])

    seen = pair_ledger().claims
    stretches = (seen["date"] - pd.Timestamp("2010")).dt.days // DAYS
    whole = (losses(seen, stretches, 15, 10)[: 2000 // DAYS] - 4).clip(0, 30)
    by_rate = losses(seen, stretches, 25, 40).sum() * DAYS / 2000
    assert_allclose(prices["burning_cost"], [0.6 * whole.mean(), by_rate])
    assert "Every layer applies to each claim." in prices.attrs["notes"]


def test_simulated_claims_have_the_fitted_counts_and_sizes(claims):
    params = ledger_fit().params
    for risk, own in claims[claims["large"]].groupby("risk"):
        rate, dispersion, shape, scale = (
            params[f"{name}[{risk}]"] for name in ("rate", "dispersion", "tail_shape", "tail_scale")
        )
        counts = np.bincount(own.groupby(["scenario", "date"]).size(), minlength=6)[1:6]
        chances = stats.nbinom.pmf(range(1, 6), 1 / dispersion, 1 / (1 + dispersion * rate))
        assert_frequencies(counts / (DAYS * SCENARIOS), chances, DAYS * SCENARIOS)
        assert stats.kstest(own["amount"], stats.genpareto(shape, THRESHOLD, scale).cdf)[1] > 1e-3
    assert claims["date"].min() == pd.Timestamp("2010") + pd.Timedelta(days=2000)


def test_a_shared_shock_is_found_and_keeps_the_means():
    """The days' counts of two risks share one gamma factor, which largest claims cannot show."""
    rng = np.random.default_rng(4)
    counts = rng.poisson(0.3 * rng.gamma(0.05, 20, 2000), (2, 2000))
    risks, days = (np.repeat(each, counts[counts > 0]) for each in np.nonzero(counts))
    frame = pd.DataFrame(
        {"day": np.datetime64("2010-01-01") + days, "risk": np.array([*"AB"])[risks]}
    )
    frame["amount"] = THRESHOLD + rng.exponential(5, len(frame))
    fit = cb.fit(as_ledger(frame), large_from=THRESHOLD)
    assert fit.params["shock"] > 0.5
    table = fit.diagnose(replicas=50).clustering
    assert table["observed"].between(table["5%"], table["95%"]).all()

    def daily_counts(fit):
        claims = fit.simulate_claims(DAYS, SCENARIOS)
        return claims.groupby(["scenario", "date", "risk"]).size().unstack(fill_value=0).to_numpy()

    shared, apart = daily_counts(fit), daily_counts(with_model(fit, shock=np.asarray(0.0)))
    error = np.linalg.norm(shared.sum(1))
    assert abs(shared.sum() - counts.sum() * DAYS * SCENARIOS / 2000) < 4 * error
    products = np.array([each.prod(1).sum() for each in (shared, apart)]) / (DAYS * SCENARIOS)
    assert products[0] - products[1] > 4 * np.linalg.norm(shared.prod(1)) / (DAYS * SCENARIOS)


def collective(rate, severity):
    """A fit whose one period has a Poisson number of claims."""
    frame = simulated_frame(0).query("risk == 'A'")
    fit = cb.fit(as_ledger(frame), large_from=0)
    effects = fit.model.effects.replace(intercept=np.log([rate]))
    return with_model(fit, effects=effects, dispersion=np.zeros(1), severity=severity.for_risks(1))


@pytest.mark.usefixtures("fast_batches")
def test_published_values_of_the_collective_model():
    # Mata (2000), table 2
    terms = [(10, 10), (20, 10), (10, 20)]
    layers = [cb.Layer(*each, count, 0.0) for count in (1, None) for each in terms]
    prices = collective(10, cb.GeneralizedPareto(1 / 3, 10 / 3)).price(layers, 1, 2_000_000)
    right = [6.6151, 2.4121, 9.2214, 6.9444, 2.4306, 9.375]
    assert ((prices["expected_loss"] - right).abs() < 4 * prices["mc_error"]).all()
    assert (prices["mc_error"] < 0.002 * prices["expected_loss"]).all()
    # GEMAct's example
    layer = cb.Layer(0, 100, reinstatements=2, aggregate_deductible=100)
    price = collective(0.5, cb.GeneralizedPareto(1 / 1.2, 100 / 1.2)).price(layer, 1, 2_000_000)
    assert abs(price["premium"] - 4.31935).item() < 4 * price["mc_error"].item() < 0.06
    # Shevchenko (2010), table 7
    risk = collective(100, cb.LogNormal(0, 2)).risk(1, 300_000, 0.999)
    assert abs(risk.var[0.999] - 5853.1) < 3 * risk.var_error[0.999] < 500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"net_of": cb.Layer(5, 100)}, "among the small claims .* large_from=5 or less"),
        ({"net_of": cb.Layer(0, 8)}, "large_from=8 or less"),
        ({"net_of": [[cb.Layer(0, np.inf, share=0.5)], [cb.Layer(4, 9)]]}, "large_from=8 or"),
        ({"deductible": {"B": 2.0}}, "small claims of 'B'"),
        ({"net_of": cb.Layer(0, 50, reinstatements=1)}, "whose order is not modelled"),
        ({"net_of": [[cb.Layer(50, 50, per="period")], [cb.Layer(20, 5)]]}, "Reverse their order"),
        ({"net_of": [cb.Layer(50, 50, per="horizon"), cb.Layer(20, 5)]}, "list of lists"),
        ({"net_of": [cb.Layer(20, 9, share=0.6), cb.Layer(25, 9, share=0.6)]}, "twice"),
        ({"net_of": [[cb.Layer(20, 9)], "layer"]}, "must be a list of layers"),
        ({"floors": 1.0}, "keep their own floors"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(cb.DataError, match=message):
        ledger_fit().risk(DAYS, SCENARIOS, **options)


def test_a_table_says_that_its_layers_cover_sums():
    with pytest.raises(cb.DataError, match=r"knows only their sums\. Fit a cb\.Ledger"):
        trio_fit().price(cb.Layer(5, 10, per="claim"))
    with pytest.raises(cb.DataError, match="no claims to list"):
        trio_fit().simulate_claims()
    totals = pair_ledger().totals()
    with pytest.warns(cb.CbjaxWarning, match="summed from a ledger"):
        price = cb.fit(totals).price(cb.Layer(20, 30), 30, 2000)
    assert_allclose(price["burning_cost"], 30 * (totals.sum(axis=1) - 20).clip(0, 30).mean())
    assert "'30 xs 20' applies to each day's sum over its risks." in price.attrs["notes"]


def test_the_event_model_prices_each_events_sum():
    model = cb.levy.CompoundPoisson([0.5, 0.3], cb.LogNormal(0, 1), cb.levy.ClaytonLevyCopula(1.5))
    _, events = model.sample(0, 3000)
    fit = cb.levy.fit(events, 3000)
    sums = fit.simulate(300_000, key=1).sum(axis=1)
    windows = sums.index // 30
    paid = (sums - 4).clip(0, 6).groupby(windows).sum().clip(upper=12)
    risk = fit.risk(30, 20_000, 0.95, net_of=cb.Layer(4, 6, reinstatements=1))
    for ours, theirs in (
        (risk.gross, sums.groupby(windows).sum()),
        (risk.recoveries.iloc[:, 0], paid),
    ):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3
    price = fit.price(cb.Layer(4, 6), 30, 20_000).iloc[0]
    assert_allclose(price["burning_cost"], (events.sum(1) - 4).clip(0, 6).sum() / 100, rtol=1e-6)
    assert_allclose(price["expected_loss"], (sums - 4).clip(0, 6).sum() / 10_000, rtol=0.04)


def test_a_price_far_from_the_burning_cost_is_flagged():
    with pytest.warns(cb.CbjaxWarning, match="far from what the fitted claims cost"):
        estimate = estimate_of(ledger_fit())
        rarer = estimate.model.effects.replace(intercept=estimate.model.effects.intercept - 0.7)
        fit = cb.Fit(replace(estimate, model=estimate.model.replace(effects=rarer)))
        fit.price(PROGRAMME[1], DAYS, SCENARIOS)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_ledger_without_large_claims_recovers_nothing_per_claim():
    frame = simulated_frame(0).replace({"risk": {"A": 10, "B": 20}})
    fit = cb.fit(as_ledger(frame), large_from=1e6)
    assert "No claim of '10', '20' is above its threshold" in fit.notes[0]
    price = fit.price(cb.Layer(1e6, 50), DAYS, SCENARIOS, limit={10: 2e6})
    assert price["expected_loss"].item() == 0


def test_recoveries_are_not_diversification():
    half = [cb.Layer(0, float("inf"), share=0.5, per="period")]
    gross, net = (trio_fit().risk(30, 20_000, net_of=each) for each in (None, half))
    assert_allclose(net.diversification, gross.diversification)
    assert_allclose(net.es, gross.es / 2)
