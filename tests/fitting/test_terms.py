import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from portfolios import TERMS, with_terms
from scipy import optimize, special, stats
from support import NAMES, TRIO, assert_near

import cbjax as cb
from cbjax.fits.saving.document import write_document

OPTIONS = {"occurrence": "x + trend + season(1)", "size": "x"}
CLAIMS, COVARIATES = with_terms(np.random.default_rng(0), 4018, **TRIO)
CLAIMS.columns = NAMES
ROWS = COVARIATES.assign(
    zone=np.resize(["north", "south", "east"], 4018), age=np.resize(np.arange(20.0, 70), 4018)
)


@cache
def fitted():
    return cb.fit(CLAIMS, covariates=COVARIATES, **OPTIONS)


def test_policy_panel_reference_values(real_data):
    panel = pd.read_csv(real_data("fremotor_policy_panel.csv"))
    formulas = {"occurrence": "DrivAge + log(BonusMalus) + VehGas", "size": "VehAge"}
    fit = cb.fit(panel[["TPL", "Windscreen"]], covariates=panel, **formulas)
    assert_allclose(np.log(-np.log1p(-fit.params[:2])), [-5.567826, -0.911775], atol=1e-5)
    rates = fit.params.filter(like="occurrence")
    assert_allclose(
        rates, [0.005233, 0.65782, -0.12014, -0.005985, -0.383485, -0.389842], atol=2e-6
    )
    assert_allclose(fit.params[2:6], [6.677219, 5.535742, 1.281337, 0.643669], atol=2e-6)
    assert_allclose(fit.params[-3:], [-0.016752, -0.011799, 0.043496], atol=2e-6)
    assert_allclose(fit.log_likelihood, -67294.5898, atol=1e-3)
    errors = fit.godambe(cluster=panel["policy"]).std_errors[rates.index]
    assert_allclose(errors, [0.001868, 0.101742, 0.040166, 0.002249, 0.120311, 0.044598], rtol=2e-3)


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
def test_formulas_and_exposure_against_statsmodels():
    cover = pd.Series(np.resize([1.0, 0.5, 0.25, 2.0], 4018), CLAIMS.index)
    formulas = {"occurrence": "zone * x + bs(age, df=4) + weekday", "size": "zone:x + log(age)"}
    fit = cb.fit(CLAIMS[["A"]], covariates=ROWS, exposure=cover, **formulas)
    table = ROWS.assign(y=CLAIMS["A"], had=1.0 * (CLAIMS["A"] > 0), weekday=ROWS.index.day_name())
    link = sm.families.Binomial(sm.families.links.CLogLog())
    counts = smf.glm(f"had ~ {formulas['occurrence']}", table, family=link, offset=np.log(cover))
    sizes = smf.ols("np.log(y) ~ zone:x + np.log(age)", table[table["y"] > 0]).fit()
    chances, predicted = counts.fit(tol=1e-12).fittedvalues, fit.predict(ROWS, exposure=cover)
    assert_allclose(predicted.probability["A"], chances, atol=1e-6)
    means = chances * np.exp(sizes.predict(table) + np.mean(sizes.resid**2) / 2)
    assert_allclose(predicted.mean["A"], means, rtol=1e-5)


def test_a_steep_trend_in_calendar_years_is_measured_from_the_first(tmp_path):
    years = pd.DataFrame({"year": np.resize([2003, 2004, 2005], 4018)}, CLAIMS.index)
    growing = CLAIMS[["A"]].mul(np.exp(0.5 * (years["year"] - 2003)), axis=0)
    with pytest.warns(cb.CbjaxWarning, match="those at year = 2003"):
        cb.fit(growing, size="year", covariates=years).save(tmp_path / "fit.json")
    loaded, had = cb.load(tmp_path / "fit.json"), growing["A"] > 0
    line = stats.linregress(years["year"][had] - 2003, np.log(growing["A"][had]))
    assert_allclose(loaded.params[["mu[A]", "size[A,year]"]], [line.intercept, line.slope])
    p, mu, sigma, slope = loaded.params
    means = p * np.exp(mu + slope * np.arange(3) + sigma**2 / 2)
    assert_allclose(loaded.predict(years[:3]).mean["A"], means, rtol=1e-5)


def test_intervals_and_diagnostics_with_terms():
    fit, errors = fitted(), fitted().godambe()
    truth = {
        "occurrence[A,x]": TERMS["x"],
        "occurrence[B,trend]": TERMS["trend"],
        "occurrence[C,season(1)[sin1]]": TERMS["sine"],
        "size[B,x]": TERMS["size"],
        "rho[A,B]": 0.6,
        "p[C]": 0.15,
    }
    assert_near(fit, truth, errors)
    assert "Occurrence terms" in fit.summary(errors)
    assert fit.diagnose(replicas=100).findings == []
    assert any("season(2)" in text for text in cb.fit(CLAIMS).diagnose().findings)
    assert len(cb.plots.effects(fit)) == 4


def test_pairs_against_a_row_by_row_fit_and_their_bootstrap():
    fit = cb.fit(CLAIMS, method="pairwise", covariates=COVARIATES, **OPTIONS)
    p, own = fit.predict(COVARIATES).probability, fit.params
    z = {}
    for name in "AB":
        centre = own[f"mu[{name}]"] + own[f"size[{name},x]"] * COVARIATES["x"]
        tail = stats.lognorm.sf(CLAIMS[name], own[f"sigma[{name}]"], scale=np.exp(centre))
        z[name] = -special.ndtri(p[name].to_numpy() * tail)
    (x, y), (on_x, on_y) = z.values(), (CLAIMS[["A", "B"]] > 0).to_numpy().T

    def loss(rho):
        law, rest = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]), (1 - rho**2) ** 0.5
        both, neither = on_x & on_y, ~on_x & ~on_y
        total = law.logpdf(np.c_[x, y][both]).sum() + law.logcdf(np.c_[x, y][neither]).sum()
        total += special.log_ndtr((y - rho * x) / rest)[on_x & ~on_y].sum()
        return -total - special.log_ndtr((x - rho * y) / rest)[on_y & ~on_x].sum()

    best = optimize.minimize_scalar(loss, bounds=(0.5, 0.7), options={"xatol": 1e-5}).x
    assert_allclose(own["rho[A,B]"], best, atol=1e-4)
    errors = fit.godambe().std_errors
    assert_allclose(fit.bootstrap(200).std_errors, errors, rtol=0.2)
    # Every row twice, in its own cluster, holds no more than every row once.
    doubled = {"covariates": pd.concat([COVARIATES[:2009]] * 2), **OPTIONS}
    twice = cb.fit(pd.concat([CLAIMS[:2009]] * 2), method="pairwise", **doubled)
    cluster = np.tile(np.arange(2009), 2)
    clustered = twice.godambe(cluster=cluster).std_errors
    assert_allclose(clustered, 2**0.5 * twice.godambe().std_errors, rtol=1e-6)
    assert_allclose(twice.bootstrap(200, cluster=cluster).std_errors, clustered, rtol=0.2)


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
def test_new_rows_after_saving(tmp_path):
    fitted().save(tmp_path / "fit.json")
    loaded = cb.load(tmp_path / "fit.json")
    winter = pd.DataFrame({"x": np.linspace(-1, 2, 90)}, pd.date_range("2011-12", periods=90))
    cover = {"A": 1.0, "B": 2.0, "C": 0.0}
    expected = loaded.predict(winter, exposure=cover)
    assert expected.mean.equals(fitted().predict(winter, exposure=cover).mean)
    risk = loaded.risk(winter, 20_000, exposure=cover)
    assert_allclose(risk.standalone["mean"], expected.mean.sum(), rtol=0.01)
    assert loaded.simulate(winter, exposure=cover)["C"].eq(0).all()
    slopes = loaded.sensitivities(winter, 20_000, level=1e-4)["derivative"]
    means = loaded.predict(winter).mean["A"]
    assert_allclose(slopes[["mu[A]", "size[A,x]"]], [means.sum(), means @ winter["x"]], rtol=0.01)
    assert_allclose(loaded.log_prob(CLAIMS, covariates=COVARIATES).sum(), fitted().log_likelihood)
    with pytest.warns(cb.CbjaxWarning, match="extrapolation"):
        loaded.predict(winter.assign(x=30.0))


def test_no_cover_is_the_same_as_not_observed():
    cover = pd.Series(np.resize([1.0, 1.0, 0.0], 4018), CLAIMS.index)
    covered = cb.fit(CLAIMS["A"] * cover, exposure=cover)
    assert_allclose(covered.params, cb.fit(CLAIMS["A"].where(cover > 0)).params, rtol=1e-6)


def test_a_level_without_a_claim_and_pooling():
    rows = COVARIATES.assign(rare=(CLAIMS["C"] == 0) & (np.arange(4018) < 100))
    options = {"copula": "independence", "occurrence": "x + rare", "covariates": rows}
    with pytest.warns(cb.CbjaxWarning, match=r"do not identify 'occurrence\[C,rare"):
        plain, pooled = cb.fit(CLAIMS, **options), cb.fit(CLAIMS, pool="x", **options)
    assert -4 < plain.params["occurrence[C,rare[T.True]]"] < -1
    assert pooled.params.filter(like=",x]").std() < 0.7 * plain.params.filter(like=",x]").std()


def test_no_formula_runs_code(tmp_path):
    attack = f"open({str(tmp_path / 'proof')!r}, 'w')"
    for formula in (attack, f"log({attack})", f"{{{attack}}}", f"I(x + {attack})", "x.__class__()"):
        with pytest.raises(cb.DataError, match="formula"):
            cb.fit(CLAIMS, occurrence=formula, covariates=COVARIATES)
    fitted().save(path := tmp_path / "fit.json")
    document = json.loads(path.read_text())
    document["model"]["size"]["design"]["formulas"] = [attack] * 3
    write_document(document, path)
    with pytest.raises(cb.DataError, match="formula"):
        cb.load(path).predict(COVARIATES)
    assert not (tmp_path / "proof").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ROWS[1:]}, "no row 2000-01-01"),
        ({"covariates": ROWS.mask(ROWS == 21)}, "'age' is missing in row 2000-01-02"),
        ({"occurrence": "age + I(2 * age)"}, "collinear with 'age'"),
        ({"occurrence": "height"}, "covariate 'height'"),
        ({"exposure": -1.0}, "exposure of 'A' in row 2000-01-01"),
        ({"exposure": 0.0}, "claim of .* but it has no exposure"),
        ({"occurrence": None}, "no formula uses them"),
    ],
)
def test_bad_input_names_the_column_and_the_row(options, message):
    with pytest.raises(cb.DataError, match=message):
        cb.fit(CLAIMS, **{"occurrence": "age", "covariates": ROWS} | options)


def test_date_terms_need_dates_and_levels_must_have_been_seen():
    with pytest.raises(cb.DataError, match="needs dates"):
        cb.fit(CLAIMS.to_numpy(), occurrence="trend")
    fit = cb.fit(CLAIMS, "independence", occurrence="zone", covariates=ROWS)
    with pytest.raises(cb.DataError, match="'zone' has the category 'west' in row 2000-01-01"):
        fit.predict(ROWS.assign(zone="west"))
