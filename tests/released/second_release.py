"""What commit 0a8ad93 added to the promises. Run against that commit, this writes its fixtures."""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from released import interface
from support import dated, persistent_claims, trio_claims

import cbjax as cb

COMMIT = "0a8ad93"
LAYERS = [cb.Layer(5.0, 10.0, reinstatements=1), cb.Layer(15.0, 20.0)]


def rated():
    """Claims with a covariate, an exposure by row, a floor and a limit."""
    claims, rng = dated(trio_claims()), np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.normal(size=4018), "cover": rng.uniform(0.5, 1, 4018)})
    claims = claims.where(claims >= 0.1, 0.0).clip(upper=15.0)
    return claims, {"covariates": dated(rows), "exposure": "cover", "floors": 0.1, "limits": 15.0}


def cases():
    """By name: the claims, the inputs that go with them, and the other options."""
    memory = {"persistence": True, "common_memory": True, "severity": "spliced"}
    events = trio_claims().mul(np.random.default_rng(2).random(4018) < 0.6, axis=0)
    return {
        "terms": (*rated(), {"occurrence": "x + season(1)", "size": "x", "method": "pairwise"}),
        "memory": (dated(persistent_claims()), {}, memory | {"method": "pairwise"}),
        "events": (events, {}, {"copula": "event_clayton"}),
    }


@cache
def fitted(name):
    claims, inputs, options = cases()[name]
    return cb.fit(claims, **inputs, **options)


def forecasts(fit, name):
    """Seeded results that need no claims, so that a saved fit must give them too."""
    rows = rated()[1]["covariates"][-30:] if name == "terms" else 30
    risk = fit.risk(rows, 2000, key=1, limit=12.0, net_of=LAYERS[0])
    return {
        "params": fit.params,
        "predict": fit.predict(rows).mean.sum(),
        "simulate": fit.simulate(rows, key=2).sum(),
        "risk": risk.es,
        "price": fit.price(LAYERS, rows, 2000, key=1)["expected_loss"],
    }


def seeded(name):
    claims, inputs, options = cases()[name]
    fit = fitted(name)
    results = forecasts(fit, name) | {"godambe": fit.godambe().std_errors}
    if name == "terms":
        results["log_prob"] = fit.log_prob(claims[:5])
    if name == "memory":
        results["history"] = fit.risk(30, 2000, history=claims[:3000]).es
        results["backtest"] = cb.backtest(claims, 300, **inputs, **options).windows["mean"]
    if name == "events":
        results["bootstrap"] = fit.bootstrap(3, key=3).replicas.iloc[-1]
    return labelled(results)


def labelled(results):
    return {call: {str(k): v for k, v in each.items()} for call, each in results.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scratch, fixtures = map(Path, sys.argv[1:])
    record = {
        "signatures": interface.signatures(),
        "flags": interface.flags(),
        "json": interface.json_keys(scratch),
        "seeded": {name: seeded(name) for name in cases()},
    }
    (fixtures / f"interface-{COMMIT}.json").write_text(json.dumps(record) + "\n")
    for name in cases():
        fitted(name).save(fixtures / f"{name}-{COMMIT}.json")
    fitted("memory").bootstrap(2, key=3, checkpoint=fixtures / f"checkpoint-{COMMIT}.bin")
    varying = dated(trio_claims())
    floors = pd.Series(np.where(np.arange(4018) < 2000, 0.1, 0.5), varying.index)
    varying = varying.where(varying.ge(floors, axis=0), 0.0)
    cb.fit(varying, floors=floors).save(fixtures / f"floors-{COMMIT}.json")
