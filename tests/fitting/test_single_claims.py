"""The margins of a ledger, against SciPy, statsmodels and a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from ledgers import THRESHOLD, as_ledger, simulated_frame, true_values, wide_frame
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import assert_near, ledger_fit, pair_ledger

import cbjax as cb
from cbjax.claims.ledger.source import ClaimList
from cbjax.claims.ledger.split import split_notes, split_of
from cbjax.claims.singles import SingleClaims

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
DAYS = pd.date_range("2010", periods=2000)
EXACTLY = {"method": "Nelder-Mead", "tol": 1e-9}
# The file and how it is read; the threshold and the layer; and then the right values.
REFERENCE = {
    "Danish": (
        ("danish_fire.csv", "Date", "Total", "1980", "1990"),
        (10, cb.Layer(20, 30)),
        (109, 0.0271279, 1.07, 0.49699, 6.9754, -503.648, 44.60, 40.66, 1.18),
    ),
    "motor": (
        ("fremotor_claims_long.csv", "OccurDate", "Payment", "2003", "2004-12-30"),
        (5000, cb.Layer(10_000, 40_000)),
        (355, 0.486301, 0.031, 0.63147, 2645.0, -668.263, 503_230, 443_530, 4.43),
    ),
    "tornado": (
        ("tornado_losses_long.csv", "date", "loss", "2007", "2022"),
        (1e6, cb.Layer(10e6, 40e6)),
        (816, 0.13963, 18.38, 1.34123, 2_312_740, -1976.635, 266.8e6, 272.8e6, 0.84),
    ),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_the_reference_values(real_data, name):
    (file, date, amount, start, end), (threshold, layer), right = REFERENCE[name]
    count, rate, dispersion, shape, scale, of_counts, cost, observed, on_sums = right
    frame = pd.read_csv(real_data(file)).dropna(subset=amount)
    options = {"date": date, "amount": amount, "start": start, "end": end}
    large = cb.Ledger(frame[frame[amount] > threshold], **options)
    fit = cb.fit(large, large_from=threshold)
    assert len(large.claims) == count
    groups = fit.params.index.str.split("[").str[0]
    assert list(groups) == ["rate", "dispersion", "tail_shape", "tail_scale"]
    assert_allclose(fit.params.iloc[[0, 2, 3]], [rate, shape, scale], rtol=1e-4)
    assert_allclose(fit.params.iloc[1], dispersion, atol=0.005)
    of_sizes = stats.genpareto.logpdf(large.claims["amount"], shape, threshold, scale).sum()
    assert_allclose(fit.log_likelihood - of_sizes, of_counts, atol=1e-3)

    price = fit.price(layer).iloc[0] * 365.25 / 365
    assert abs(price["expected_loss"] - cost) < 4 * price["mc_error"] < 0.015 * cost
    assert_allclose(price["burning_cost"], observed, rtol=2e-4)
    sums = cb.Ledger(frame, **options).totals()[amount]
    by_day = (sums - layer.attachment).clip(0, layer.limit).mean() * 365.25
    assert_allclose(by_day / price["burning_cost"], on_sums, atol=0.005)


def test_a_known_model_is_recovered_and_both_intervals_agree():
    fit = ledger_fit()
    errors = fit.godambe()
    assert_near(fit, true_values(), errors)
    assert "shock" not in fit.params
    ratios = fit.bootstrap(300).std_errors / errors.std_errors
    assert ratios.between(0.7, 1.3).all(), ratios
    assert fit.large_from.to_dict() == {"A": THRESHOLD, "B": THRESHOLD}
    assert cb.fit(pair_ledger(), **fit.options).params.equals(fit.params)


def test_terms_and_exposure_against_statsmodels_and_scipy():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.normal(size=2000), "cover": rng.uniform(1, 6, 2000)}, DAYS)
    relativity = (rows["cover"] * np.exp(0.3 * rows["x"])).to_numpy()
    frame = simulated_frame(1, exposure=relativity, log_size=0.2 * rows["x"].to_numpy())
    options = {"occurrence": "x", "size": "x", "exposure": "cover", "covariates": rows}
    fit = cb.fit(as_ledger(frame.query("risk == 'A'")), large_from=THRESHOLD, **options)

    large = frame.query("risk == 'A' and amount > @THRESHOLD")
    counts = large.groupby("day").size().reindex(DAYS, fill_value=0)
    theirs = sm.NegativeBinomial(counts, sm.add_constant(rows["x"]), exposure=rows["cover"])
    theirs = theirs.fit(disp=0, gtol=1e-9, cov_type="HC0")
    labels = ["rate[A]", "occurrence[A,x]", "dispersion[A]"]
    assert_allclose(fit.params[labels], [np.exp(theirs.params.iloc[0]), *theirs.params[1:]], 1e-5)
    errors = fit.godambe()
    assert_allclose(errors.std_errors[labels[1:]], theirs.bse[1:], rtol=0.1)

    def loss(point):
        scales = np.exp(point[1] + point[2] * rows["x"][large["day"]])
        return -stats.genpareto.logpdf(large["amount"], point[0], THRESHOLD, scales).sum()

    shape, log_scale, slope = optimize.minimize(loss, [0.3, 1.5, 0.1], **EXACTLY).x
    labels = ["tail_shape[A]", "tail_scale[A]", "size[A,x]"]
    assert_allclose(fit.params[labels], [shape, np.exp(log_scale), slope], rtol=1e-4)
    small = {"p[A (small)]": -np.expm1(-0.8), "occurrence[A (small),x]": 0.3}
    assert_near(fit, small | {"size[A (small),x]": 0.2, "shape[A (small)]": 2.0}, errors)
    one, seven = (fit.predict(rows[:5], exposure=each).mean for each in (1.0, 7.0))
    assert_allclose(seven, 7 * one, rtol=1e-12)


def test_each_claim_has_its_own_limit_and_floor():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"day": rng.choice(DAYS, 6000), "risk": "A"}).assign(
        amount=rng.lognormal(1, 1, 6000),
        floor=rng.choice([0.0, 1.0, 4.0], 6000),
        cap=rng.choice([8.0, 30.0, np.nan], 6000),
    )
    frame = frame.query("amount >= floor").assign(amount=lambda x: np.fmin(x["amount"], x["cap"]))
    fit = cb.fit(as_ledger(frame), large_from=0, limits="cap", floors="floor")

    def loss(point):
        law = stats.lognorm(point[1], scale=np.exp(point[0]))
        amounts = frame["amount"]
        seen = np.where(amounts == frame["cap"], law.logsf(amounts), law.logpdf(amounts))
        return -(seen - law.logsf(frame["floor"])).sum()

    right = optimize.minimize(loss, [1.0, 1.0], **EXACTLY).x
    assert_allclose(fit.params[["mu[A]", "sigma[A]"]], right, rtol=1e-6)
    # Forecasts keep the mix of floors, and are before the limits.
    law = stats.lognorm(right[1], scale=np.exp(right[0]))
    floors = frame["floor"].value_counts()
    mean = sum(law.expect(lb=floor, conditional=True) * n for floor, n in floors.items()) / 2000
    assert_allclose(fit.predict(1).mean.iloc[0, 0], mean, rtol=3e-3)
    price = fit.price(cb.Layer(0, np.inf), 30, 20_000).iloc[0]
    assert abs(price["expected_loss"] - 30 * mean) < 4 * price["mc_error"] + 0.09 * mean


def listed(*by_risk, limits=None):
    amounts = np.concatenate(by_risk).astype(float)
    risks = np.repeat(np.arange(len(by_risk)), list(map(len, by_risk)))
    table = pd.DataFrame(0.0, range(len(amounts)), list("ABCD")[: len(by_risk)])
    return ClaimList(table, SingleClaims(np.arange(len(amounts)), risks, amounts, limits))


def test_the_usual_threshold():
    levels = (np.arange(1000) + 0.5) / 1000
    light, heavy = -np.log(levels), levels**-1.3
    claims = listed(light, heavy, light[::50])
    thresholds = split_of(claims, [None] * 3).thresholds
    assert [(light > thresholds[0]).sum(), (heavy > thresholds[1]).sum()] == [100, 32]
    assert thresholds[2] == 0

    # Half the policies stop at 1, which hides half of the claims above any higher threshold.
    limits = np.resize([1.0, np.inf], 1000)
    capped = listed(np.minimum(light, limits), limits=limits)
    assert 0.99 < split_of(capped, [None]).thresholds[0] < 1
    (note,) = split_notes(capped, split_of(capped, [2.0]))
    assert "hides up to 50%" in note


def test_a_risk_may_lack_either_part():
    claims = listed([1, 2, 3, 4], [11, 12, 15], [1, 2, 3, 50], [0.1, 20, 30, 40])
    split = split_of(claims, [10.0] * 4)
    assert split.parts.names(tuple("ABCD")) == ("B", "C", "D", "A", "C (small)")
    assert list(split.small_up_to) == [10, 0, 10, 0]
    assert [note.kind for note in split_notes(claims, split)] == ["no large claims", "left out"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"large_from": -1}, "large_from must be an amount"),
        ({}, {"large_from": {"C": 1.0}}, "names 'C'"),
        ({}, {"limits": "cap"}, "limits names 'cap', but the columns are"),
        ({}, {"limits": pd.Series(9.0, DAYS)}, "each claim's own"),
        ({"cap": 12.0}, {"limits": "cap"}, r"in row \d+ .* above its limit of 12"),
        ({"cap": "high"}, {"limits": "cap"}, "must hold numbers"),
        ({}, {"floors": 0.5}, "under its floor of 0.5"),
        ({"amount": lambda x: x["amount"] - 0.1}, {}, "whose recovery"),
    ],
)
def test_bad_input(change, options, message):
    ledger = as_ledger(simulated_frame(0).assign(**change), negatives="net")
    with pytest.raises(cb.DataError, match=message):
        cb.fit(ledger, **options)


def test_a_table_has_no_large_claims_and_a_ledgers_fit_takes_no_table():
    with pytest.raises(cb.DataError, match=r"Fit a cb\.Ledger"):
        cb.fit(pair_ledger().totals(), large_from=5)
    with pytest.raises(cb.DataError, match=r"needs a cb\.Ledger"):
        ledger_fit().log_prob(pair_ledger().totals())
    with pytest.raises(cb.DataError, match="of a ledger's claims"):
        ledger_fit().model.sample(0, 5)


def test_a_saved_fit_knows_its_own_claims_from_others_with_the_same_totals(tmp_path):
    ledger_fit().save(tmp_path / "fit.json")
    frame = simulated_frame(0)
    assert cb.load(tmp_path / "fit.json", as_ledger(frame[::-1])).params.equals(ledger_fit().params)
    halves = pd.concat([frame[1:], *[frame[:1].assign(amount=frame["amount"][0] / 2)] * 2])
    with pytest.raises(cb.DataError, match="not the single claims"):
        cb.load(tmp_path / "fit.json", as_ledger(halves))


def test_a_cluster_bootstrap_keeps_its_busiest_replicas():
    rng = np.random.default_rng(0)
    blocks = np.arange(2000) // 250
    counts = rng.poisson(np.where(blocks == 5, 1.6, 0.1))
    days = pd.date_range("2010", periods=2000)
    frame = pd.DataFrame({"day": days.repeat(counts), "risk": "A"})
    fit = cb.fit(as_ledger(frame.assign(amount=rng.lognormal(size=len(frame)))), large_from=0)
    found = fit.bootstrap(60, cluster=pd.Series(blocks, days))
    assert not found.failures
    assert found.replicas["rate[A]"].max() * 2000 > 1024


def test_limits_on_a_ledger_count_as_its_user_does():
    frame = simulated_frame(0)
    frame["day"] = frame["day"].mask(frame["risk"] == "B", frame["day"].iloc[0])
    with pytest.raises(cb.DataError, match="'B': they fall in one period"):
        cb.fit(as_ledger(frame))
    with pytest.raises(
        cb.DataError, match="half as many with both large and small claims, not 300"
    ):
        cb.fit(as_ledger(wide_frame(300_000, 300, 2000)), "student_t")
