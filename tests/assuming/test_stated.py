"""Models that are stated without claims, against published values and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_book import true_fit, true_price
from scipy import stats

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")


def lomax(count, shape, scale, above=0.0):
    line = cb.Line(count, severity=cb.GeneralizedPareto(1 / shape, scale / shape), above=above)
    return cb.assume({"A": line})


def assert_priced(table, column, expected):
    errors = table["mc_error"] * table[column] / table["expected_loss"]
    assert (abs(table[column] - expected) < 4 * errors).all(), table
    assert (errors < 0.02 * table[column]).all()


def test_sundts_premiums():
    terms = [(0, 0), (1, 0), (1, 1), (2, 1)]
    layers = [cb.Layer(100, 100, *x, aggregate_deductible=d) for d in (0, 100) for x in terms]
    premiums = [27.8476, 31.9361, 24.9798, 24.5061, 4.0884, 4.4848, 4.3086, 4.3194]
    assert_priced(lomax(0.5, 1.2, 100, 100).price(layers, scenarios=400_000), "premium", premiums)
    layer = cb.Layer(0, 100, 2, aggregate_deductible=100)
    assert_priced(lomax(0.5, 1.2, 100).price(layer, scenarios=400_000), "premium", 4.31935)


def test_matas_layers_and_loadings():
    years = lomax(10, 3, 10).scenarios(200_000)
    terms = [(10, 10), (20, 10), (10, 20)]
    table = years.price([cb.Layer(*each, count, 0) for count in (1, None) for each in terms])
    assert_priced(table, "expected_loss", [6.6151, 2.4121, 9.2214, 6.9444, 2.4306, 9.375])
    assert_allclose(table["std"].iloc[0], 6.5891, rtol=0.006)
    for name, value, cost in (
        ("hazard", 1.2, 7.7426),
        ("hazard", 2, 10.925),
        ("wang", 0.3, 8.5326),
    ):
        loading = cb.Loading(**{name: value})
        assert_priced(years.price(cb.Layer(10, 10, 1, 0), loading=loading), "premium", cost)


def test_shevchenkos_quantile():
    model = cb.assume({"A": cb.Line(100, severity=cb.LogNormal(0, 2))}, freq="M")
    risk = model.risk(levels=0.999, scenarios=50_000, importance=True)
    assert abs(risk.var[0.999] - 5853.1) < 4 * risk.var_error[0.999] < 300


@pytest.mark.parametrize(("risks", "var", "working"), [(1, 1455.75, 34.623), (6, 5261.1, 137.209)])
def test_the_reference_book(risks, var, working):
    years = true_fit(risks).scenarios(60_000, importance=True)
    risk = years.risk(0.995)
    assert abs(risk.var[0.995] - var) < 4 * risk.var_error[0.995] < 0.03 * var
    table = years.price([cb.Layer(50, 50, 2), cb.Layer(1500, 1500)])
    assert_priced(table, "expected_loss", [working, true_price(1500, 1500, risks)])


@pytest.mark.parametrize("freq", ["D", "W", "M", "Q", "Y"])
def test_a_years_count_has_its_mean_and_variance_at_any_period(freq):
    one = cb.LogNormal(0.0, 1e-6)
    totals = cb.assume({"A": cb.Line(10, 25, one)}, freq=freq).risk(scenarios=20_000).totals
    law = stats.nbinom(100 / 15, 0.4)
    gaps = np.bincount(totals.round().astype(int)).cumsum()[:25] / 20_000 - law.cdf(range(25))
    assert abs(gaps).max() < 1.8 / 20_000**0.5


def test_every_severity_may_be_stated_and_saved(tmp_path):
    laws = {
        "gamma": (cb.Gamma(2.0, 3.0), stats.gamma(2, scale=3)),
        "weibull": (cb.Weibull(0.8, 2.0), stats.weibull_min(0.8, scale=2)),
        "loglogistic": (cb.LogLogistic(4.0, 2.0), stats.fisk(4, scale=2)),
        "lognormal": (cb.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    }
    lines = {name: cb.Line(12, severity=law, above=5) for name, (law, _) in laws.items()}
    model = cb.assume(lines, {("gamma", "weibull"): 0.4}, "M")
    claims = model.simulate_claims(scenarios=500)
    for name, (_, law) in laws.items():
        excesses = claims["amount"][claims["risk"] == name] - 5
        assert stats.kstest(excesses, law.cdf).pvalue > 1e-3
    model.save(tmp_path / "fit.json")
    loaded = cb.load(tmp_path / "fit.json")
    assert loaded.simulate_claims(scenarios=500).equals(claims)
    assert loaded.summary() == model.summary()


def test_the_yearly_correlation_is_shown_and_is_far_below_the_daily():
    line = cb.Line(20, severity=cb.LogNormal(0, 1))
    model = cb.assume({"A": line, "B": line}, 0.6)
    shown = model.assumptions.loc["rho[A,B]", "between_years"]
    found = model.scenarios(20_000, key=5).totals.corr("spearman").iloc[0, 1]
    assert abs(shown - found) < 0.035
    assert 0.1 < shown < 0.4
    assert "within 1 day" in model.summary()
    assert "join" in model.summary()


def test_a_layers_derivatives_match_the_closed_form():
    def price(rate, shape, scale):
        tails = (1 + shape * np.array([40, 90]) / scale) ** (1 - 1 / shape)
        return 365 * rate * scale / (1 - shape) * (tails[0] - tails[1])

    at = np.array([20 / 365, 0.5, 7])
    exact = [(price(*at + h) - price(*at - h)) / (2 * h.sum()) for h in 1e-6 * np.eye(3)]
    table = true_fit(1).sensitivities(scenarios=20_000, of=cb.Layer(50, 50))
    table = table.loc[["rate[R00]", "shape[R00]", "scale[R00]"]]
    assert (abs(table["derivative"] - exact) < 4 * table["mc_error"]).all()
    assert (table["mc_error"] < 0.1 * table["derivative"]).all()


def test_claims_that_come_in_floods_have_finite_derivatives():
    model = true_fit(1).assume({"dispersion[R00]": 5000.0})
    assert np.isfinite(model.sensitivities(scenarios=20_000, of=cb.Layer(50, 50))).all(axis=None)


@pytest.mark.parametrize("of", ["es", "var"])
def test_a_rates_derivative_counts_the_jump_to_a_high_threshold(of):
    """A total is nearly 200 times a Poisson count, which is 20 a year."""
    model = cb.assume({"A": cb.Line(20, severity=cb.Gamma(1.0, 20.0), above=200)}, freq="M")
    amounts = np.arange(4000.0, 12_000, 2)

    def exact(mean):
        counts = np.arange(1, 60)[:, None]
        survival = stats.poisson.pmf(counts, mean) * stats.gamma.sf(
            amounts - 200 * counts, counts, 0, 20
        )
        survival = survival.sum(0)
        var = np.interp(-0.05, -survival, amounts)
        return (
            var if of == "var" else var + 2 * (survival.clip(max=0.05) / 0.05)[amounts > var].sum()
        )

    slope, error = model.sensitivities(level=0.95, of=of).loc["rate[A]"]
    assert abs(slope - 12 * (exact(21) - exact(19)) / 2) < 4 * error < 0.1 * slope


@pytest.mark.parametrize(
    "call",
    [
        *(cb.Fit.godambe, cb.Fit.bootstrap, cb.Fit.diagnose, cb.Fit.influence, cb.plots.qq),
        lambda fit: fit.risk(uncertainty=True),
        lambda fit: fit.log_likelihood,
        lambda fit: fit.options,
        lambda fit: cb.report(fit, "unwritten.html"),
    ],
)
def test_what_needs_claims_is_refused(call):
    with pytest.raises(cb.DataError, match="stated without any"):
        call(true_fit(1))


LINE = cb.Line(1, severity=cb.LogNormal(0, 1))
TRIO = dict.fromkeys("ABC", LINE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.Line(0, severity=LINE.severity), "count must be a finite number above 0"),
        (lambda: cb.Line(5, 4, LINE.severity), "at least its mean"),
        (lambda: cb.Line(5), "a law such as"),
        (lambda: cb.Line(5, LINE.severity), "second argument is its variance"),
        (lambda: cb.assume({"A": cb.Line(5, severity=cb.LogNormal(5e4, 2e4))}), "log of a claim"),
        (lambda: cb.assume({}), "must map each name"),
        (lambda: cb.assume({"A": 3}), "a cb.Line"),
        (lambda: cb.assume(TRIO, 1.0), "between -1 and 1"),
        (lambda: cb.assume(TRIO, -0.7), r"nearest valid values are rho\[A,B\] = -0.49"),
        (lambda: cb.assume(TRIO, {("A", "Z"): 0.1}), "Z"),
        (lambda: cb.assume(TRIO, {("A", "B"): 0.1, ("B", "A"): 0.2}), "same in both orders"),
        (lambda: cb.assume(TRIO, pd.DataFrame(np.nan, ["A"], ["B"])), "no blanks"),
        (lambda: cb.assume({"A": LINE}, 0.3), "two lines or more"),
        (lambda: cb.assume(TRIO, freq="H"), "freq"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cb.DataError, match=message):
        call()
