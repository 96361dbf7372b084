"""What commit 3e4fb0d added to the promises. Run against that commit, this writes its fixtures."""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from ledgers import THRESHOLD, as_ledger, simulated_frame, with_delays
from released import interface
from released.second_release import labelled
from support import dated, trio_claims

import cbjax as cb

COMMIT = "3e4fb0d"
LAYERS = [cb.Layer(10.0, 15.0, reinstatements=1), cb.Layer(25.0, 50.0)]


def bounded_ledger():
    """Claims that each have a limit and a floor of their own."""
    frame, rng = simulated_frame(1), np.random.default_rng(1)
    frame["limit"] = rng.choice([30.0, 60.0], len(frame))
    frame["floor"] = np.where(frame["amount"] > THRESHOLD, rng.choice([0.0, 12.0], len(frame)), 0)
    frame = frame[frame["amount"] >= frame["floor"]]
    return as_ledger(frame.assign(amount=frame["amount"].clip(upper=frame["limit"])))


@cache
def cases():
    """By name: the claims, the inputs that go with them, and the other options."""
    known = with_delays(simulated_frame(2))[0]
    late = as_ledger(known, reported="known", as_at="2015-06-23").indexed(0.03)
    large = {"large_from": THRESHOLD}
    moving = {"tail_prior": True, "drift": True}
    return {
        "drift": (dated(trio_claims()), {}, moving | {"severity": "spliced", "method": "pairwise"}),
        "ledger": (as_ledger(simulated_frame(0)), {}, large),
        "bounds": (bounded_ledger(), {"limits": "limit", "floors": "floor"}, large),
        "late": (late, {}, large | moving | {"occurrence": "season(1)"}),
    }


@cache
def fitted(name):
    claims, inputs, options = cases()[name]
    return cb.fit(claims, **inputs, **options)


def forecasts(fit, name):
    """Seeded results that need no claims, so that a saved fit must give them too."""
    results = {
        "params": fit.params,
        "predict": fit.predict(30).mean.sum(),
        "simulate": fit.simulate(30, key=2).sum(),
        "risk": fit.risk(30, 2000, key=1).es,
        "net": fit.risk(30, 2000, key=1, net_of=LAYERS).es,
        "price": fit.price(LAYERS, 30, 2000, key=1)["premium"].reset_index(drop=True),
    }
    if name != "drift":
        claims = fit.simulate_claims(30, key=2)
        results["claims"] = claims.groupby("risk", observed=False)["amount"].sum()
    return results


def seeded(name):
    fit = fitted(name)
    results = forecasts(fit, name) | {"godambe": fit.godambe().std_errors}
    if name == "ledger":
        results["uncertainty"] = fit.risk(30, 2000, key=1, uncertainty=True).var
        results["bootstrap"] = fit.bootstrap(3, key=3).replicas.iloc[-1]
    if name == "late":
        results["unreported"] = fit.unreported["count"]
    return labelled(results)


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
    fitted("ledger").bootstrap(2, key=3, checkpoint=fixtures / f"checkpoint-{COMMIT}.bin")
