"""One function a command."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cbjax as cb
from cbjax.checks.windows import usual_window
from cbjax.cli.inputs import Job, read_job, read_rows
from cbjax.cli.output import print_json, simulated_claims, write_claims
from cbjax.errors import DataError, check_count, check_level, warn
from cbjax.fits.result import doubts_of, estimate_of
from cbjax.fits.saving import SAVED_FIT
from cbjax.inference.intervals import Errors
from cbjax.runtime.compiling import in_background
from cbjax.runtime.display import Summary
from cbjax.runtime.files import Output, check_writable
from cbjax.runtime.progress import progress_bar
from cbjax.views.report import REPORT, default_errors, default_risk, versions


def _check_outputs(source: str, *outputs: tuple[str | None, Output | None]) -> None:
    """Fail before the work and not after it, and never write over the input."""
    paths = [
        Path(source).expanduser().resolve(),
        *(check_writable(path) for path, _ in outputs if path),
    ]
    if len(set(paths)) < len(paths):
        raise DataError(
            "An output has the same path as the input, or as another output. Rename it."
        )
    for path, kind in outputs:
        if path:
            check_writable(path, kind)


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
        "periods": estimate_of(result).rows,
        "notes": doubts_of(result),
        "selection": result.selection,
    }
    for name in ("log_likelihood", "aic", "bic"):
        document[name] = getattr(result, name) if estimate_of(result).likelihood_is_cheap else None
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


def _intervals(result: cb.Fit, arguments: Namespace, cluster: Any) -> list[Errors]:
    def godambe() -> list[Errors]:
        result.summary()  # It keeps what it computes, for printing later.
        try:
            return [result.godambe(cluster=cluster, lags=arguments.lags)]
        except DataError as error:
            if "fit.bootstrap()" not in str(error):
                raise
            warn(str(error).replace("fit.bootstrap()", "--bootstrap"))
            return []

    if not arguments.bootstrap:
        return godambe()
    sandwich = in_background(godambe)
    replicas = result.bootstrap(
        arguments.bootstrap,
        arguments.seed,
        dtype=arguments.dtype,
        checkpoint=arguments.checkpoint,
        cluster=cluster,
    )
    return [*sandwich.result(), replicas]


def _window(arguments: Namespace, job: Job) -> int:
    return usual_window(len(job.claims)) if arguments.window is None else arguments.window


def _backtest(arguments: Namespace, job: Job) -> cb.Backtest:
    return cb.backtest(
        job.claims, _window(arguments, job), auto=arguments.auto, key=arguments.seed, **job.options
    )


def _report(result: cb.Fit, errors: list[Errors], arguments: Namespace, job: Job) -> None:
    errors = errors or [default_errors(result, arguments.seed)]
    capital = default_risk(result, arguments.horizon, arguments.seed, errors, arguments.dtype)
    # With --auto, the choice is made again without sight of the windows that test it.
    test = None
    if arguments.auto or arguments.window:
        try:
            test = _backtest(arguments, job)
        except DataError as error:
            warn(
                "The report's backtest is of the chosen model, since the choice could not be "
                f"repeated. {error}"
            )
    notes = job.claims.attrs["notes"]
    cb.report(
        result,
        arguments.report,
        errors=errors,
        risk=capital,
        seed=arguments.seed,
        notes=notes,
        backtest=test,
    )
    if not arguments.json:
        print("", capital, *([] if test is None else ["", test.verdict]), sep="\n")


def fit(arguments: Namespace) -> int:
    _check_outputs(
        arguments.file,
        (arguments.save, SAVED_FIT),
        (arguments.report, REPORT),
        (arguments.checkpoint, None),
    )
    check_level("--level", arguments.level)
    check_count("--horizon", arguments.horizon)
    if arguments.bootstrap or arguments.checkpoint:
        check_count("--bootstrap", arguments.bootstrap, 2)
    if arguments.window is not None and not (arguments.auto or arguments.report):
        raise DataError("--window applies with --auto or --report. Leave it out.")
    job = read_job(arguments)
    if arguments.auto:
        result = cb.select(job.claims, _window(arguments, job), key=arguments.seed, **job.options)
    else:
        result = cb.fit(job.claims, key=arguments.seed, **job.options)
    if arguments.save:
        result.save(arguments.save)
    errors = _intervals(result, arguments, job.cluster)
    if arguments.json:
        print_json(_fit_document(result, errors, arguments.level, arguments.adjust))
    else:
        print(result.summary(*errors, level=arguments.level, adjust=arguments.adjust))
    if arguments.report:
        _report(result, errors, arguments, job)
    return 0 if result.converged else 1


def backtest(arguments: Namespace) -> None:
    test = _backtest(arguments, read_job(arguments))
    if not arguments.json:
        print(test)
        return
    names = (
        "window",
        "outside",
        "above",
        "score",
        "passed",
        "verdict",
        "findings",
        "notes",
        "options",
        "tests",
    )
    windows = test.windows.rename_axis("start").reset_index().astype({"start": str})
    print_json(
        {name: getattr(test, name) for name in names} | {"windows": windows.to_dict("records")}
    )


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


def _ahead(
    loaded: cb.Fit, arguments: Namespace, count: int | None, *amounts: str
) -> tuple[Any, dict[str, Any]]:
    """The rows to simulate, and the arguments that go with them."""
    if arguments.rows and count is not None:
        raise DataError("--rows says how many periods there are. Leave the number out.")
    risks = {str(name): name for name in loaded.model.names}
    options = {"dtype": arguments.dtype, "history": not arguments.long_run}
    for name in ("exposure", "floors", *amounts):
        value = getattr(arguments, name)
        options[name] = (
            {risks.get(k, k): one for k, one in value.items()} if isinstance(value, dict) else value
        )
    if arguments.rows:
        return read_rows(arguments.rows, estimate_of(loaded).timeline is not None), options
    return 365 if count is None else count, options


def simulate(arguments: Namespace) -> None:
    _check_outputs(arguments.fit, (arguments.out, None))
    if arguments.periods is None and not arguments.rows:
        raise DataError("Say what to simulate, with --periods or --rows.")
    loaded = _load(arguments.fit)
    names = [str(name) for name in loaded.model.names]
    check_writable(arguments.out, simulated_claims(arguments.out, names))
    rows, options = _ahead(loaded, arguments, arguments.periods)

    def with_progress() -> Iterator[np.ndarray]:
        with progress_bar(None, total=arguments.periods, unit=" periods", unit_scale=True) as bar:
            for chunk in loaded.stream(rows, arguments.seed, **options):
                yield chunk.to_numpy()
                bar.update(len(chunk))

    write_claims(arguments.out, names, with_progress(), arguments.dtype)


def price(arguments: Namespace) -> None:
    loaded = _load(arguments.fit)
    layers = [cb.Layer(**settings) for settings in arguments.layer]
    rows, options = _ahead(loaded, arguments, arguments.horizon, "deductible", "limit")
    table = loaded.price(layers, rows, arguments.scenarios, arguments.seed, **options)
    if arguments.json:
        print_json({"layers": table})
    else:
        caption = (
            f"Over {rows if isinstance(rows, int) else len(rows):,} periods, from "
            f"{arguments.scenarios:,} scenarios"
        )
        print(Summary.of("Layers", [(caption, table)]))


def risk(arguments: Namespace) -> None:
    loaded = _load(arguments.fit)
    layers = [cb.Layer(**settings) for settings in arguments.net_of or ()]
    rows, options = _ahead(
        loaded,
        arguments,
        arguments.horizon,
        "deductible",
        "limit",
        "total_deductible",
        "total_limit",
    )
    result = loaded.risk(
        rows, arguments.scenarios, arguments.levels, arguments.seed, net_of=layers, **options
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
    job = read_job(arguments)
    ranking = cb.compare(
        job.claims, arguments.copulas, arguments.severities, arguments.criterion, **job.options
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
