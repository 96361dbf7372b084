"""The speed of scenarios and of questions on them: `python bench/renewal.py [part ...]`.

The book is that of reference_book.py. The baseline is a user's NumPy script, which draws the same
years with no dates and no dependence. Each part runs in a process of its own.

- `questions` times one programme of `compare` against that script, and counts what a new retention
  compiles.
- `errors` gives the time to a given error, which is the time of a run times its variance. The
  variance is that of the figure across keys, and the stated errors are set beside it.
- `sizes` takes ten times the scenarios and the programmes, and `wide` takes a hundred risks.
"""

import multiprocessing
import resource
import sys
import time
import warnings

import jax
import numpy as np
import pandas as pd
from reference_book import COUNT, by_numpy, true_fit
from timing import best, once, timed

import cbjax as cb

YEARS = 50_000
KEYS = {"NumPy": 300, "PAL": 30, "plain": 30, "importance": 50}
LOADING = cb.Loading(mean=0.2)
HIGH = cb.Layer(1500, 1500)  # One year in a hundred reaches it.


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def numpy_var(seed=0):
    return np.quantile(np.bincount(*by_numpy(YEARS, seed=seed), YEARS), 0.995)


def numpy_price(seed=0):
    _, amounts = by_numpy(YEARS, seed=seed)
    return (amounts - HIGH.attachment).clip(0, HIGH.limit).sum() / YEARS


def pal_claims(seed=0):
    from pal import config, distributions
    from pal.frequency_severity import FrequencySeverityModel

    config.n_sims, config.rng = YEARS, np.random.default_rng(seed)
    counts, sizes = distributions.NegBinomial(6 * COUNT, 0.5), distributions.GPD(0.5, 7, 10)
    return FrequencySeverityModel(counts, sizes).generate()


def pal_var(seed=0):
    return np.quantile(pal_claims(seed).aggregate().values, 0.995)


def pal_recoveries(claims, layer):
    from pal.contracts import XoL

    most = None if layer.reinstatements is None else (layer.reinstatements + 1) * layer.limit
    treaty = XoL("", layer.limit, layer.attachment, premium=1.0, aggregate_limit=most)
    return treaty.apply(claims).recoveries.aggregate().values


def pal_price(seed=0):
    return pal_recoveries(pal_claims(seed), HIGH).mean()


def questions():
    fit = true_fit()
    script = best(lambda: np.bincount(*by_numpy(YEARS), YEARS), 9)
    warm, compiling = timed(lambda: fit.scenarios(YEARS))
    years = fit.scenarios(YEARS)
    tower = [cb.Layer(50, 50, 2), cb.Layer(100, 200, 1), cb.Layer(300, 1000, 1)]
    programmes = {
        "one layer": tower[:1],
        "a tower of three": tower,
        "the tower, then a quota share": [tower, cb.Layer(0, np.inf, share=0.3)],
        "a layer on each risk": [
            cb.Layer(50 + 10 * k, 500, 2, risks=[name]) for k, name in enumerate(years.totals)
        ],
        "a layer that two claims in five reach": [cb.Layer(18, 82, 2)],
    }
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(lambda *event, **_: compiled.append(event))
    rows = {"the NumPy script": (script, np.nan), "fit.scenarios": (warm, compiling)}
    for name, layers in programmes.items():
        ten = dict.fromkeys(range(10), layers)
        warm, first = timed(lambda ten=ten: years.compare(ten, loading=LOADING), 5)
        rows[name] = warm / 10, first
    claims = pal_claims()
    rows["PAL, one layer's recoveries"] = best(lambda: pal_recoveries(claims, tower[0])), np.nan
    table = pd.DataFrame(rows, ["seconds", "first call, more"]).T
    print(table.assign(ratio=table["seconds"] / script).round(4))
    print(
        f"Tracings and compilations by the questions: {len(compiled)}. Peak: {megabytes():.0f} MB"
    )


def errors():
    fit = true_fit()

    def var(importance):
        def figure(key=0):
            risk = fit.risk(scenarios=YEARS, levels=0.995, key=key, importance=importance)
            return risk.var.iloc[0], risk.var_error.iloc[0]

        return figure

    def price(importance):
        def figure(key=0):
            row = fit.price(HIGH, scenarios=YEARS, key=key, importance=importance).iloc[0]
            return row["expected_loss"], row["mc_error"]

        return figure

    for name, theirs, pal, ours in (
        ("The 99.5% VaR", numpy_var, pal_var, var),
        (str(HIGH), numpy_price, pal_price, price),
    ):
        ways = {"NumPy": theirs, "PAL": pal, "plain": ours(False), "importance": ours(True)}
        rows = {}
        for way, figure in ways.items():
            warm, compiling = timed(figure, 5)
            found = pd.DataFrame(map(figure, range(KEYS[way]))).reindex(columns=[0, 1])
            stated = (found[1] ** 2).mean() ** 0.5
            rows[way] = found[0].mean(), found[0].std(), stated, warm, compiling
        table = pd.DataFrame(rows, ["mean", "spread", "stated", "seconds", "compile"]).T
        cost = table["seconds"] * table["spread"] ** 2
        print(name, table.assign(time_to_an_error=cost / cost["NumPy"]).round(3), sep="\n")


def sizes():
    fit = true_fit()
    fit.scenarios(10_000)
    before = megabytes()
    for count in (10_000, 100_000, 1_000_000):
        drawing = best(lambda count=count: fit.scenarios(count), 1)
        years = fit.scenarios(count)
        row = [f"{count:,} years in {drawing:.2f} s, above {years.above.max():g}"]
        for number in (10, 100):
            offers = {x: cb.Layer(x, 500, 2) for x in np.linspace(50, 200, number)}
            seconds = best(lambda: years.compare(offers, loading=LOADING), 2)  # noqa: B023
            row.append(f"{number} programmes in {seconds:.3f} s")
        print(*row, f"{megabytes() - before:.0f} MB more", sep="; ")
        years = None


def wide():
    fit = true_fit(100)
    start = time.perf_counter()
    years = fit.scenarios(100_000)
    drawing = time.perf_counter() - start
    layer = cb.Layer(years.above.max(), 500, 2)
    asking = once(lambda: years.risk(net_of=layer, loading=LOADING))
    offers = {k: cb.Layer(k * layer.attachment, 500, 2) for k in range(1, 11)}
    years.compare(offers, loading=LOADING)
    print(f"100,000 years of 100 risks in {drawing:.0f} s, above {layer.attachment:g}.", end=" ")
    print(f"A net figure in {asking:.1f} s. Peak: {megabytes():.0f} MB")


PARTS = {part.__name__: part for part in (questions, errors, sizes, wide)}


def run(name):
    warnings.simplefilter("ignore", cb.CbjaxWarning)
    pd.set_option("display.width", 120, "display.max_columns", 10)
    PARTS[name]()
    sys.stdout.flush()


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.map(run, sys.argv[1:] or PARTS, chunksize=1)
