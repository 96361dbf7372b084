"""The speed of fits to ledgers, and of their prices: `python bench/ledger_speed.py`.

Each size of ledger is fitted in a process of its own, for its own memory and first call.
"""

import logging
import multiprocessing
import resource
import warnings

import numpy as np
import pandas as pd
from ledgers import as_ledger, real, wide_frame
from timing import best, once, timed

import cbjax as cb

SCENARIOS = 20_000


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def fitting(claims, as_table=False):
    warnings.simplefilter("ignore", cb.CbjaxWarning)
    ledger = as_ledger(wide_frame(claims), 4018)
    source, read = ledger.totals() if as_table else ledger, megabytes()
    first = once(lambda: cb.fit(source))
    warm = best(lambda: cb.fit(source))
    return {"first call": first, "warm": warm, "MB after reading": read, "MB": megabytes()}


def by_gemact(fit, layer):
    """Its Monte Carlo route, with the same law for a year's large claims."""
    from gemact import lossmodel

    rate, dispersion, shape, scale = (
        fit.params.filter(regex=f"^{name}").iloc[0]
        for name in ("rate", "dispersion", "tail_shape", "tail_scale")
    )
    counts = {"n": round(365 / dispersion), "p": 1 / (1 + dispersion * rate)}
    sizes = {"loc": fit.large_from.iloc[0], "c": shape, "scale": scale}
    terms = lossmodel.Layer(deductible=layer.attachment, cover=layer.limit)
    return lossmodel.LossModel(
        frequency=lossmodel.Frequency("nbinom", counts),
        severity=lossmodel.Severity("genpareto", sizes),
        policystructure=lossmodel.PolicyStructure(terms),
        aggr_loss_dist_method="mc",
        n_sim=SCENARIOS,
        random_state=1,
    ).mean()


def pricing():
    layer = cb.Layer(10_000, 40_000)
    one, six = (cb.fit(real("Motor", risk=r), large_from=5000) for r in (False, "Guarantee"))
    theirs = best(lambda: by_gemact(one, layer), 5)
    rows = {"GEMAct": {"warm": theirs, "ratio": 1.0, "price": by_gemact(one, layer)}}
    for name, fit in (("the same model", one), ("six risks, with their copula", six)):
        warm, compiling = timed(lambda fit=fit: fit.price(layer, scenarios=SCENARIOS), 5)
        price = fit.price(layer, scenarios=SCENARIOS)["expected_loss"].iloc[0]
        rows[name] = {"warm": warm, "ratio": theirs / warm, "price": price, "compile": compiling}
    return pd.DataFrame(rows).T


def padding():
    """A flood's busiest day does not set the cost: as many claims, spread evenly, take as long."""
    floods = real("Floods")
    days = floods.totals().index
    spread = floods.claims.assign(date=np.random.default_rng(0).choice(days, len(floods.claims)))
    rows = {}
    for name, ledger in (("floods", floods), ("spread evenly", cb.Ledger(spread))):
        fit = cb.fit(ledger, large_from=0)
        rows[name] = {
            "fit": best(lambda ledger=ledger: cb.fit(ledger, large_from=0)),
            "risk": timed(lambda fit=fit: fit.risk(scenarios=SCENARIOS))[0],
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.CbjaxWarning)
    logging.disable(logging.INFO)
    jobs = {"its table": (10**6, True), "a million claims": (10**6,), "ten million": (10**7,)}
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        fits = pd.DataFrame(pool.starmap(fitting, jobs.values(), 1), list(jobs))
    fits["warm, in tables"] = fits["warm"] / fits["warm"].iloc[0]
    for table in (fits, pricing(), padding()):
        print(table.to_string(float_format="{:.4g}".format), end="\n\n", flush=True)
