"""One function a command."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cbjax as cb
from cbjax.cli.arguments import READING
from cbjax.cli.output import print_json, write_claims
from cbjax.errors import DataError, check_count, check_level, warn
from cbjax.inference.intervals import Errors
from cbjax.runtime.display import Summary
from cbjax.runtime.files import check_writable
from cbjax.runtime.progress import progress_bar
from cbjax.views.report import versions


def _check_outputs(source: str, *outputs: str | None) -> None:
    """Fail before the work and not after it, and never write over the input."""
    paths = [Path(source).resolve(), *(check_writable(path) for path in outputs if path)]
    if len(set(paths)) < len(paths):
        raise DataError(
            "An output has the same path as the input, or as another output. Rename it."
        )


def _read(arguments: Namespace) -> pd.DataFrame:
    options = {name: value for name in READING if (value := getattr(arguments, name)) is not None}
    return cb.read_claims(arguments.file, **options)


def _load(path: str) -> cb.Fit:
    loaded = cb.load(path)
    if not isinstance(loaded, cb.Fit):
        raise DataError(f"{path} is a continuous-time fit. Open it in Python, with cb.load.")
    for note in loaded.notes:
        warn(note)
    return loaded


def _fit_document(
    result: cb.Fit, errors: list[Errors], level: float, adjust: str | None
) -> dict[str, Any]:
    document = {
        name: getattr(result, name) for name in ("params", "converged", "method", "severities")
    }
    document |= {
        "copula": result.model.copula.name,
        "periods": result._estimate.rows,
        "notes": result._doubts(),
    }
    for name in ("log_likelihood", "aic", "bic"):
        document[name] = getattr(result, name) if result._estimate.likelihood_is_cheap else None
    joint = [label for label in result.params.index if label.startswith("rho[") or "[" not in label]
    for each in errors:
        limits = each.conf_int(level)
        if adjust and joint:
            limits.loc[joint] = each.conf_int(level, joint, adjust)
        entry = {"centre": each.centre, "std_errors": each.std_errors, "intervals": limits}
        document[type(each).__name__.lower()] = entry | (
            {"failures": each.failures} if isinstance(each, cb.Bootstrap) else {}
        )
    return document


def _intervals(result: cb.Fit, arguments: Namespace) -> list[Errors]:
    def godambe() -> list[Errors]:
        result.summary()  # It keeps what it computes, for printing later.
        try:
            return [result.godambe()]
        except DataError as error:
            warn(str(error).replace("fit.bootstrap()", "--bootstrap"))
            return []

    if not arguments.bootstrap:
        return godambe()
    # On a first run both spend their time compiling, which leaves a core idle.
    pool = ThreadPoolExecutor(1)
    sandwich = pool.submit(godambe)
    pool.shutdown(wait=False)
    replicas = result.bootstrap(
        arguments.bootstrap, arguments.seed, dtype=arguments.dtype, checkpoint=arguments.checkpoint
    )
    return [*sandwich.result(), replicas]


def fit(arguments: Namespace) -> int:
    _check_outputs(arguments.file, arguments.save, arguments.report, arguments.checkpoint)
    check_level("--level", arguments.level)
    check_count("--horizon", arguments.horizon)
    if arguments.bootstrap or arguments.checkpoint:
        check_count("--bootstrap", arguments.bootstrap, 2)
    claims = _read(arguments)
    choices = {
        name: getattr(arguments, name)
        for name in ("copula", "severity", "method", "factors", "shrinkage", "df")
    }
    result = cb.fit(claims, **choices, key=arguments.seed)
    if arguments.save:
        result.save(arguments.save)
    errors = _intervals(result, arguments)
    if arguments.json:
        print_json(_fit_document(result, errors, arguments.level, arguments.adjust))
    else:
        print(result.summary(*errors, level=arguments.level, adjust=arguments.adjust))
    if arguments.report:
        capital = result.risk(arguments.horizon, key=arguments.seed, dtype=arguments.dtype)
        cb.report(
            result,
            arguments.report,
            errors=errors,
            risk=capital,
            seed=arguments.seed,
            notes=claims.attrs["notes"],
        )
    return 0 if result.converged else 1


def demo(_: Namespace) -> None:
    try:
        claims = cb.datasets.danish_fire(download=False)
        print("Data: the Danish fire claims, 1980 to 1990, from Copenhagen Reinsurance.\n")
    except DataError:
        print(
            "Data: simulated from the paper's published parameters, as the Danish file is not on "
            "this machine.\n"
        )
        corr = [[1, 0.761, 0.667], [0.761, 1, 0.789], [0.667, 0.789, 1]]
        severity = cb.LogNormal([0.55, -0.21, -1.19], [0.81, 1.30, 1.43])
        model = cb.CombBernoulli([0.38, 0.34, 0.14], severity, cb.GaussianCopula(corr))
        claims = pd.DataFrame(
            next(cb.stream(model, 4018)), columns=["Building", "Contents", "Profits"]
        )
    result = cb.fit(claims)
    print(result.summary(result.godambe()), result.risk(scenarios=20_000), sep="\n\n")


def simulate(arguments: Namespace) -> None:
    _check_outputs(arguments.fit, arguments.out)
    model = _load(arguments.fit).model
    stream = cb.stream(model, arguments.periods, arguments.seed, arguments.dtype)

    def with_progress() -> Iterator[np.ndarray]:
        with progress_bar(None, total=arguments.periods, unit=" periods", unit_scale=True) as bar:
            for chunk in stream:
                yield chunk
                bar.update(len(chunk))

    write_claims(
        arguments.out, [str(name) for name in model.names], with_progress(), arguments.dtype
    )


def risk(arguments: Namespace) -> None:
    loaded = _load(arguments.fit)
    terms = {
        name: getattr(arguments, name)
        for name in ("deductible", "limit", "total_deductible", "total_limit")
    }
    risks = {str(name): name for name in loaded.model.names}
    for name, value in terms.items():
        if isinstance(value, dict):
            terms[name] = {risks.get(key, key): amount for key, amount in value.items()}
    result = loaded.risk(
        arguments.horizon,
        arguments.scenarios,
        arguments.levels,
        arguments.seed,
        dtype=arguments.dtype,
        **terms,
    )
    if arguments.json:
        figures = {
            name: value
            for name, value in vars(result).items()
            if name not in ("totals", "observed")
        }
        print_json({"params": loaded.params, **figures})
    else:
        print(result)


def compare(arguments: Namespace) -> None:
    ranking = cb.compare(
        _read(arguments), arguments.copulas, arguments.severities, arguments.criterion
    )
    if arguments.json:
        print_json({"criterion": arguments.criterion, "ranking": ranking})
        return
    table = ranking.drop(columns=["copula", "severity", "notes"])
    notes = [(f"{label}: {note}", None) for label, note in ranking["notes"].items() if note]
    print(
        Summary.of("Model comparison", [(f"By {arguments.criterion}, best first", table), *notes])
    )


def info(arguments: Namespace) -> None:
    if arguments.json:
        print_json(versions())
    else:
        print("\n".join(f"{name:8}{value}" for name, value in versions().items()))
