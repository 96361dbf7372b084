"""What must hold for every model, whichever options meet: `python bench/laws.py [number ...]`.

It runs every law on every combination of the covering set, or on those with these numbers. The
tests run a sample of the same.
"""

import contextlib
import io
import json
import multiprocessing
import sys
import tempfile
import time
import traceback
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from combinations import LIMIT, RISKS, covering_set
from numpy.testing import assert_allclose, assert_raises_regex
from storm_ledgers import by_brute_force

import cbjax as cb
from cbjax.cli import run
from cbjax.fits.result import estimate_of
from cbjax.fitting.estimate import shown_slopes
from cbjax.model.parameters import from_vector, to_vector
from cbjax.model.planting import can_plant
from cbjax.numerics.pytree import to_numpy
from cbjax.runtime.compiling import in_float64

TABLES, SIGMAS = 40, 4.5


def assert_close(first, second, error, what):
    assert abs(first - second) <= SIGMAS * error, f"{what}: {first} against {second} +- {error}"


def error_of(values):
    return np.std(values, ddof=1) / len(values) ** 0.5


def simulated_tables(case, count=TABLES, **options):
    """Tables (count, rows, risks) of the fitted rows."""
    return np.array(
        [case.fit.simulate(case.past, key, history=False, **options) for key in range(count)]
    )


def in_the_long_run(fit):
    """The fit whose predictions go with `history=False`: without any drift."""
    return cb.Fit(replace(estimate_of(fit), drift=None))


def the_means_agree(case):
    if case.has("drift") and not case.has("persistence"):
        risk = case.fit.risk(case.ahead, 20_000)
        # Predictions are at the mean level, and a table's chance of a claim is concave in it.
        error = risk.mean_error + 0.002 * risk.mean
        assert_close(risk.mean, case.fit.predict(case.ahead).mean.sum().sum(), error, "with drift")
    predicted = in_the_long_run(case.fit).predict(case.ahead).mean.sum().sum()
    risk = case.fit.risk(case.ahead, 20_000, history=False)
    assert_close(risk.mean, predicted, risk.mean_error, "risk and predict")

    tables, prediction = simulated_tables(case), in_the_long_run(case.fit).predict(case.past)
    totals, counts = tables.sum((1, 2)), (tables > 0).sum((1, 2))
    assert_close(totals.mean(), prediction.mean.sum().sum(), error_of(totals), "totals")
    assert_close(counts.mean(), prediction.probability.sum().sum(), error_of(counts), "counts")

    # A fit's totals are closer to its own data's than one table of the true model would be. That
    # must hold among the rows with high floors and with low ones, and likewise for each covariate.
    if case.is_ledger and case.has("limits"):
        claims = case.fit.simulate_claims(case.past, TABLES, small=True, history=False)
        claims["amount"] = claims["amount"].mask(
            claims["large"], claims["amount"].clip(upper=LIMIT)
        )
        tables = np.zeros_like(tables)
        cells = (
            claims["scenario"],
            case.past.index.get_indexer(claims["date"]),
            claims["risk"].cat.codes,
        )
        np.add.at(tables, cells, claims["amount"])
    elif case.has("limits"):
        tables = tables.clip(max=LIMIT)
    as_seen = np.where(case.claims.notna(), tables, 0)
    # A ledger's floors are its claims' own, and so are not known for a row.
    for name, column in case.past.drop(columns=["floor"] * case.is_ledger).items():
        for half in (column > column.median(), column <= column.median()):
            totals = as_seen[:, half].sum((1, 2))
            assert_close(totals.mean(), case.claims[half].sum().sum(), totals.std(), name)


def the_fitted_claims_as_history_change_nothing(case):
    for exposure in (None, 2.0):
        default = case.fit.risk(case.ahead, 2000, exposure=exposure)
        stated = case.fit.risk(case.ahead, 2000, exposure=exposure, history=case.source)
        assert_allclose(stated.totals, default.totals, rtol=1e-9)


def a_row_changes_no_other(case):
    changed, others = case.ahead.copy(), np.arange(len(case.ahead)) != 3
    changed.iloc[3] = {"x": 2.0, "cover": 30.0, "floor": 1.0}
    for key in range(5):
        before, after = (
            case.fit.simulate(rows, key, exposure="cover")[others] for rows in (case.ahead, changed)
        )
        assert_allclose(after, before, rtol=1e-9)


def totals_follow_exposure_and_floors(case):
    rising = [{"exposure": exposure} for exposure in (0.0, 0.5, 1.0, 3.0, 50.0)]
    if case.is_ledger:
        one, three = (case.fit.predict(case.ahead, exposure=x).mean for x in (1.0, 3.0))
        assert_allclose(three, 3 * one, rtol=1e-9)
    by_floor = [{"floors": floor} for floor in (6.0, 2.0, 0.5, 0.1, 0.0)]
    for settings in (rising, by_floor) if case.has("floors") and not case.is_ledger else (rising,):
        means = [case.fit.predict(case.ahead, **each).mean.to_numpy() for each in settings]
        assert (np.diff(means, axis=0) >= -1e-6 * means[-1]).all(), settings
        assert means[0].sum() < 0.8 * means[-1].sum(), settings
        risks = [case.fit.risk(case.ahead, 2000, **each) for each in settings]
        # Where a level falls, a claim is held at its floor, and so a higher floor adds a little.
        held = 1e-3 * risks[-1].mean * (case.has("drift") and settings is by_floor)
        assert (np.diff([risk.mean for risk in risks]) >= -1e-6 - held).all(), settings


@in_float64
def with_parameters(fit, vector):
    """The fit with other parameters, and with the latent state and levels held as they are."""
    estimate = estimate_of(fit)
    recorded = estimate.recorded._replace(state=estimate.state, levels=estimate.levels)
    model = to_numpy(from_vector(estimate.model, vector))
    return cb.Fit(replace(estimate, model=model, recorded=recorded))


def sensitivities_agree_with_finite_differences(case):
    settings = {"horizon": case.ahead, "scenarios": 40_000, "limit": 12.0}
    settings["deductible"] = 0.0 if case.levels["source"] == "ledger" else 0.3
    table = case.fit.sensitivities(level=0.9, **settings).mul(shown_slopes(case.fit.model), axis=0)
    vector = to_vector(case.fit.model)
    for place, (label, (derivative, error)) in enumerate(table.iterrows()):
        value = vector[place]
        at_an_end = (
            value == 0 or (label == "event" and value > 0.95) or (label == "df" and value > 50)
        )
        if at_an_end or "[B" in label:
            continue
        step = 0.03 * (min(value, 1 - value) if 0 < value < 1 else max(abs(value), 1))
        if label.startswith("rho"):  # The matrix must stay positive definite.
            step = min(step, np.linalg.eigvalsh(case.fit.correlation)[0] / 4)
        shortfalls = []
        for sign in (1, -1):
            moved = with_parameters(case.fit, vector + sign * step * (table.index == label))
            risk = moved.risk(levels=0.9, **settings)
            shortfalls.append(risk.var[0.9] + (risk.totals - risk.var[0.9]).clip(0) / 0.1)
        slopes = (shortfalls[0] - shortfalls[1]) / (2 * step)
        # The smallest claims are differentiated along a chord, which is good to a few percent.
        error = np.hypot(error, error_of(slopes)) + 0.01 * abs(derivative)
        assert_close(derivative, slopes.mean(), error, label)


def uncertainty_surrounds_the_fitted_figures(case):
    settings = {"horizon": case.ahead, "scenarios": 20_000, "limit": 12.0}
    # Every set starts from the fitted latent state, which widens the limits of so short a horizon.
    settings["history"] = not case.has("persistence")
    plain = case.fit.risk(levels=0.9, **settings)
    risk = case.fit.risk(levels=0.9, uncertainty=True, **settings)
    lower, upper = risk.conf_int(0.9).loc[0.9]
    assert 0.7 * plain.var[0.9] < lower < plain.var[0.9] < upper < 1.4 * plain.var[0.9]
    assert_allclose(risk.mean, plain.mean, rtol=0.05)


def kept_scenarios_answer_as_the_fit_does(case):
    programme = [[cb.Layer(6, 10, 1), cb.Layer(16, 30, share=0.5)], cb.Layer(20, 9, per="horizon")]
    question = {"levels": 0.9, "net_of": programme, "loading": cb.Loading(std=0.2), "limit": 40.0}
    expected = case.fit.risk(case.ahead, 2000, **question)
    with tempfile.TemporaryDirectory() as folder:
        case.fit.scenarios(2000, horizon=case.ahead, above=6).save(Path(folder) / "years.parquet")
        found = cb.load(Path(folder) / "years.parquet").risk(**question)
    for name in ("totals", "largest", "allocation", "premiums"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9, err_msg=name)


def weights_change_no_figure(case):
    settings = {"horizon": case.ahead, "scenarios": 20_000, "levels": 0.99, "limit": 200.0}
    if not can_plant(case.fit.model.copula):
        with assert_raises_regex(cb.DataError, "Student-t and independence"):
            case.fit.risk(importance=True, **settings)
        return
    plain, weighted = (case.fit.risk(importance=each, **settings) for each in (False, True))
    for name in ("mean", "var", "es"):
        figures = [np.sum(getattr(each, name)) for each in (plain, weighted)]
        errors = [np.sum(getattr(each, f"{name}_error")) for each in (plain, weighted)]
        assert_close(*figures, np.hypot(*errors), name)


def assumptions_act_alike_everywhere(case):
    label = case.fit.params.index[-1]
    plan = case.fit.assume({label: case.fit.params[label]}, inflation=0.25)
    expected = case.fit.risk(case.ahead, 2000, limit=32.0).totals
    assert_allclose(plan.risk(case.ahead, 2000, limit=40.0).totals, 1.25 * expected, rtol=1e-6)
    plan = plan.assume(growth={"A": 1.5})
    with tempfile.TemporaryDirectory() as folder:
        plan.save(Path(folder) / "plan.json")
        plan = cb.load(Path(folder) / "plan.json")
    plain, grown = (x.scenarios(20_000, horizon=case.ahead).totals for x in (case.fit, plan))
    for risk, factor in {"A": 1.5 * 1.25, "B": 1.25}.items():
        gaps = grown[risk] - factor * plain[risk]
        # A persistent forecast starts from a state, under which a larger p adds a little less.
        allowed = 0.02 * case.has("persistence") * grown[risk].mean()
        assert_close(gaps.mean(), 0, error_of(gaps) + allowed + 1e-6, f"the growth of {risk}")
    steps = cb.explain(case.fit, plan, 0.9, 20_000, horizon=case.ahead)["change"]
    assert steps.idxmax() == ("all risks", "assumptions")
    assert abs(steps.drop(steps.idxmax())).sum() < 1e-6 * steps.max()


def an_hours_clause_pays_on_the_windows_of_the_scenarios(case):
    layer = cb.Layer(8, 20, 2, hours=72)
    if case.levels["calendar"] in ("months", "undated"):
        with assert_raises_regex(cb.DataError, "needs each loss's day"):
            case.fit.price(layer, case.ahead, 2000)
        return
    risk = case.fit.risk(case.ahead, 2000, 0.9, net_of=layer)
    listed = case.fit.scenarios(2000, horizon=case.ahead).claims
    if case.is_ledger:
        listed = case.fit.simulate_claims(case.ahead, 2000, small=True)
    for scenario, own in listed[listed["scenario"] < 50].groupby("scenario"):
        sums = by_brute_force(own.groupby("date")["amount"].sum())
        expected = min((sums - 8).clip(0, 20).sum(), 60)
        assert_allclose(risk.recoveries.iloc[scenario, 0], expected, atol=1e-9)


def given_agrees_with_filtered_draws(case):
    """Both give the number of rows in which A has a claim and B has none."""
    if case.is_ledger:
        with assert_raises_regex(cb.DataError, "any number of claims"):
            case.fit.simulate(case.past, given={"B": 0.0}, history=False)
        return
    exposure = 3.0  # This takes some claim probabilities above that of an event.
    tables = simulated_tables(case, exposure=exposure)
    filtered = ((tables[..., 0] > 0) & (tables[..., 1] == 0)).sum(1)
    prediction = in_the_long_run(case.fit).predict(case.past, exposure=exposure)
    none_of_b = 1 - prediction.probability["B"].to_numpy()
    stressed = simulated_tables(case, 4, exposure=exposure, given={"B": 0.0})
    by_row = (stressed[..., 0] > 0) * none_of_b
    error = np.hypot(len(none_of_b) * error_of(by_row.ravel()), error_of(filtered))
    assert_close(by_row.sum(1).mean(), filtered.mean(), error, "A without B")


def assert_same_model(case, fit, other, ahead, unit=1.0):
    ours, theirs = fit.predict(case.ahead), other.predict(ahead)
    assert_allclose(theirs.probability[RISKS], ours.probability, rtol=1e-3)
    assert_allclose(theirs.mean[RISKS] / unit, ours.mean, rtol=1e-3)
    parts = case.fit.correlation.index
    assert_allclose(other.correlation.loc[parts, parts], fit.correlation, atol=1e-3)
    first, second = fit.risk(case.ahead, 20_000), other.risk(ahead, 20_000)
    assert_close(second.mean / unit, first.mean, 2**0.5 * first.mean_error, "the mean")
    assert second.span == first.span


def results_follow_units_and_order(case):
    unit, options, fit = 1000.0, case.options, case.fit
    if "sparse inverse" in estimate_of(fit).solution.shrinkage:  # That target tries some orders.
        options["shrinkage"] = 0
        fit = cb.fit(case.source, **options)
    covariates = case.covariates.assign(floor=unit * case.covariates["floor"])
    options |= {name: unit * value for name, value in options.items() if isinstance(value, float)}
    if "covariates" in options:
        options["covariates"] = covariates[: len(case.claims)]
    frame = case.frame.assign(**unit * case.frame[[*RISKS, "floor"]])
    other = cb.fit(case.source_from(frame, RISKS[::-1]), **options)
    assert_same_model(case, fit, other, covariates[len(case.claims) :], unit)


def results_follow_how_a_ledger_is_written(case):
    """Each claim in two payments, among rows of another kind, in any order."""
    if not case.is_ledger or case.levels["calendar"] == "undated":
        return
    claims = case.frame.assign(number=np.arange(len(case.frame)), kind="paid")
    parts = [claims.assign(**share * claims[RISKS]) for share in (0.25, 0.75)]
    frame = pd.concat([*parts, claims.assign(kind="reserved")]).sample(frac=1, random_state=0)
    ledger = case.source_from(frame, claim="number", where={"kind": "paid"})
    assert_allclose(cb.fit(ledger, **case.options).params, case.fit.params, rtol=1e-4, atol=1e-6)


def results_follow_how_dates_are_stored(case):
    if case.is_ledger:  # The reader gives its dates one form.
        return
    ways = [
        lambda dates: dates.strftime("%Y-%m-%d"),
        lambda dates: pd.Index(dates.date, dtype="date32[pyarrow]"),
        lambda dates: dates.tz_localize("America/New_York").tz_convert("UTC"),
        lambda dates: dates.tz_localize("Asia/Tokyo").tz_convert("UTC"),
    ]
    if case.levels["calendar"] == "undated":
        ways = [lambda numbers: pd.MultiIndex.from_arrays([numbers // 7, numbers % 7])]
    expected = case.fit.risk(case.ahead, 2000)
    for stored in ways:
        claims, past, ahead = (
            x.set_axis(stored(x.index)) for x in (case.claims, case.past, case.ahead)
        )
        options = case.options | ({"covariates": past} if "covariates" in case.options else {})
        other = cb.fit(claims, **options)
        assert_allclose(other.params, case.fit.params, rtol=1e-9)
        found = other.risk(ahead, 2000)
        assert_allclose(found.totals, expected.totals, rtol=1e-9)
        assert found.span == expected.span


def command(*arguments):
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = run([*map(str, arguments), "--json"])
    assert status == 0, err.getvalue()
    return json.loads(out.getvalue())


def every_door_gives_the_same(case):
    expected = case.fit.risk(case.ahead, 2000)
    assert cb.fit(case.source, **case.fit.options).params.equals(case.fit.params)
    with tempfile.TemporaryDirectory() as folder:
        saved, claims, rows = (
            Path(folder) / name for name in ("fit.json", "claims.csv", "rows.csv")
        )
        case.fit.save(saved)
        loaded = cb.load(saved)
        assert loaded.params.equals(case.fit.params)
        assert_allclose(loaded.risk(case.ahead, 2000).totals, expected.totals, rtol=1e-12)
        if case.is_ledger:
            with_claims = cb.load(saved, case.source, covariates=case.options.get("covariates"))
        else:
            with_claims = cb.load(saved, case.frame)
        assert_allclose(with_claims.log_prob(case.source), case.fit.log_prob(case.source))

        dated = case.levels["calendar"] != "undated"
        case.frame.rename_axis("date").to_csv(claims, index=dated)
        case.ahead.rename_axis("date").to_csv(rows, index=dated)
        flags = ["--columns", "A,B", "--blanks", "missing", *([] if dated else ["--no-date"])]
        if case.is_ledger:
            flags += ["--per-claim", *(["--absent", "missing", "--date", "date"] if dated else [])]
            flags += ["--reported", "known"] if case.has("reports") else []
        for name, value in case.flags.items():
            flags += ["--" + name.replace("_", "-"), *([] if value is True else [value])]
        params = command("fit", claims, "--save", saved, *flags)["params"]
        assert_allclose(list(params.values()), case.fit.params, rtol=1e-5, atol=1e-8)
        risk = command("risk", saved, "--rows", rows, "--scenarios", 2000)
        assert_allclose(risk["mean"], expected.mean, rtol=1e-4)


LAWS = [
    the_means_agree,
    the_fitted_claims_as_history_change_nothing,
    a_row_changes_no_other,
    totals_follow_exposure_and_floors,
    sensitivities_agree_with_finite_differences,
    uncertainty_surrounds_the_fitted_figures,
    kept_scenarios_answer_as_the_fit_does,
    weights_change_no_figure,
    assumptions_act_alike_everywhere,
    an_hours_clause_pays_on_the_windows_of_the_scenarios,
    given_agrees_with_filtered_draws,
    results_follow_units_and_order,
    results_follow_how_dates_are_stored,
    results_follow_how_a_ledger_is_written,
    every_door_gives_the_same,
]


def broken_laws(case):
    warnings.simplefilter("ignore", cb.CbjaxWarning)
    broken, start = [], time.perf_counter()
    for law in LAWS:
        try:
            law(case)
        except Exception:
            broken.append(f"{law.__name__}\n{traceback.format_exc(limit=-2)}")
    outcome = f"{'BROKEN' if broken else 'all hold'} ({time.perf_counter() - start:.0f} s)"
    print(f"{case.number}. {case}: {outcome}", *broken, sep="\n", flush=True)
    return len(broken)


if __name__ == "__main__":
    cases = [
        case for case in covering_set() if str(case.number) in sys.argv[1:] or not sys.argv[1:]
    ]
    # A process for each case keeps the compiled code from piling up.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        count = sum(pool.imap_unordered(broken_laws, cases))
    print(f"{len(LAWS)} laws on {len(cases)} combinations: {count} broken.")
    sys.exit(bool(count))
