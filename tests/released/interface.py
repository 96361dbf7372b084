"""What a release promises. Run against that release, this file writes its fixtures."""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import sys
import warnings
from pathlib import Path

from support import trio_claims

import cbjax as cb
from cbjax.cli import run
from cbjax.cli.arguments import build_parser

MODULES = ["cbjax", "cbjax.levy", "cbjax.baselines", "cbjax.datasets", "cbjax.plots"]
# The methods that docs/api.md and docs/extending.md list. Others are internal.
MODEL_METHODS = {
    *("replace", "log_prob", "sample", "cdf", "survival", "active_set_prob", "log_likelihood"),
    *("total_intensity", "active_set_intensity", "log_density", "log_survival", "log_partial"),
    *("inverse_survival", "tail_index", "initial"),
}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, repr(each.default)] for each in parameters]


def signatures():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value) if inspect.isfunction(value) else []
            if not inspect.isclass(value) or issubclass(value, Exception):
                continue
            is_model = hasattr(value, "replace") or issubclass(value, cb.Range)
            if is_model and inspect.isfunction(value.__init__):
                found[path] = arguments(value.__init__)
            for member in [*dir(value), *getattr(value, "__dataclass_fields__", ())]:
                if not member.startswith("_") and (member in MODEL_METHODS or not is_model):
                    method = getattr(value, member, None)
                    found[f"{path}.{member}"] = arguments(method) if callable(method) else []
    return found


def flags():
    actions = build_parser()._actions
    (commands,) = (each for each in actions if isinstance(each, argparse._SubParsersAction))
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.choices.items()
    }


def keys(document, prefix=""):
    found = []
    for key, value in document.items():
        found.append(prefix + key)
        if isinstance(value, dict):
            found += keys(value, f"{prefix}{key}/")
    return found


def json_keys(folder):
    claims, saved = str(folder / "claims.parquet"), str(folder / "fit.json")
    trio_claims().to_parquet(claims)
    found = {}
    for command in (
        ["fit", claims, "--bootstrap", "50", "--save", saved],
        ["risk", saved, "--scenarios", "2000"],
        ["compare", claims, "--copulas", "gaussian,independence"],
        ["info"],
    ):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            run([*command, "--json"])
        found[command[0]] = keys(json.loads(out.getvalue()))
    return found


def seeded():
    """Labelled results of calls with a key."""
    fit, pairs = cb.fit(trio_claims()), cb.fit(trio_claims(), method="pairwise")
    results = {
        "params": fit.params,
        "godambe": fit.godambe().std_errors,
        "bootstrap": fit.bootstrap(6, key=3).replicas.iloc[-1],
        "pairwise godambe": pairs.godambe().std_errors,
        "stochastic": cb.fit(trio_claims(), integration="stochastic", key=2).params,
        "simulate": fit.simulate(100, key=5).sum(),
        "given": fit.simulate(100, key=5, given={"A": 2.0, "B": 0.0}).sum(),
        "risk": fit.risk(365, 2000, key=1).es,
        "sensitivities": fit.sensitivities(5, 2000, key=1)["derivative"],
        "diagnose": fit.diagnose(key=1).checks,
    }
    return {name: {str(k): v for k, v in each.items()} for name, each in results.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scratch, fixtures = map(Path, sys.argv[1:])
    record = {
        "signatures": signatures(),
        "flags": flags(),
        "json": json_keys(scratch),
        "seeded": seeded(),
    }
    (fixtures / "interface-c47f921.json").write_text(json.dumps(record) + "\n")
    cb.fit(trio_claims()).bootstrap(3, key=3, checkpoint=fixtures / "checkpoint-c47f921.bin")
    cb.fit(trio_claims()).save(fixtures / "gaussian-c47f921.json")
