"""The commands that start from a file of claims, and `info`."""

from argparse import Namespace
from concurrent.futures import Future
from typing import Any

import pandas as pd

import cbjax as cb
from cbjax.cli.inputs import Job, read_job
from cbjax.cli.output import check_outputs, print_json, show
from cbjax.cli.terms import loading_of, programme_of, with_assumptions
from cbjax.dependence.protocol import NO_SANDWICH
from cbjax.errors import DataError, check_count, check_level, warn
from cbjax.fits.fit import with_columns_named
from cbjax.fits.result import estimate_of, findings_of
from cbjax.fits.saving.document import SAVED_FIT
from cbjax.hints import Adjustment
from cbjax.inference.intervals import Errors
from cbjax.model.parameters import spans
from cbjax.runtime.compiling import in_background
from cbjax.runtime.display import Summary
from cbjax.specification.checking import USUAL_SEVERITY
from cbjax.validation.windows import usual_window
from cbjax.views.report import (
    REPORT,
    Checks,
    Labels,
    default_errors,
    default_risk,
    start_backtest,
    start_diagnosis,
    versions,
    write_report,
)


def _fit_document(
    result: cb.Fit, errors: list[Errors], level: float, adjust: Adjustment
) -> dict[str, Any]:
    document = {
        name: getattr(result, name) for name in ("params", "converged", "method", "severities")
    }
    document |= {
        "copula": result.model.copula.name,
        "periods": estimate_of(result).rows,
        "notes": findings_of(result),
        "selection": result.selection,
        "assumptions": result.assumptions,
    }
    if result.large_from is not None:
        document |= {"large_from": result.large_from, "unreported": result.unreported}
    for name in ("log_likelihood", "aic", "bic"):
        document[name] = getattr(result, name) if estimate_of(result).likelihood_is_cheap else None
    labels = result.params.index
    of_copula = [
        span for block, span in spans(result.model) if block.columns is None and not block.terms
    ]
    joint = [label for span in of_copula for label in labels[span]]
    for each in errors:
        limits = each.conf_int(level)
        if adjust and joint:
            limits.loc[joint] = each.conf_int(level, joint, adjust)
        entry = {"centre": each.centre, "std_errors": each.std_errors, "intervals": limits}
        if isinstance(each, cb.Bootstrap):
            entry["failures"] = each.failures
        document[type(each).__name__.lower()] = entry
    return document


def _intervals(result: cb.Fit, arguments: Namespace, cluster: pd.Series | None) -> list[Errors]:
    def godambe() -> list[Errors]:
        result.summary()  # It keeps what it computes, for printing later.
        try:
            return [result.godambe(cluster=cluster, lags=arguments.lags)]
        except DataError as error:
            if error.finding.kind != NO_SANDWICH:
                raise
            warn(error.finding)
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
        job.source,
        _window(arguments, job),
        auto=arguments.auto,
        uncertainty=getattr(arguments, "uncertainty", None),
        key=arguments.seed,
        **job.options,
    )


def _report(
    result: cb.Fit,
    errors: list[Errors],
    diagnosis: Future[cb.Diagnostics],
    arguments: Namespace,
    job: Job,
    question: dict[str, Any],
) -> None:
    errors = errors or [default_errors(result, arguments.seed)]
    capital = default_risk(
        result, arguments.horizon, arguments.seed, dtype=arguments.dtype, **question
    )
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
    labels = Labels(arguments.unit, job.claims.attrs["notes"], arguments.as_typed)
    checks = Checks(diagnosis, start_backtest(result, arguments.seed, test))
    write_report(result, arguments.report, errors, capital, checks, arguments.seed, labels)
    if not arguments.json:
        print()
        show(capital.summary())
        if test is not None:
            print(f"\n{test.verdict}")


def fit(arguments: Namespace) -> int:
    """`cbjax fit`. The status is 1 if the fit did not converge."""
    check_outputs(
        arguments.file,
        (arguments.save, SAVED_FIT),
        (arguments.report, REPORT),
        (arguments.checkpoint, None),
    )
    check_level("--level", arguments.level)
    if arguments.horizon is not None:
        check_count("--horizon", arguments.horizon)
    if arguments.bootstrap or arguments.checkpoint:
        check_count("--bootstrap", arguments.bootstrap, 2)
    if arguments.window is not None and not (arguments.auto or arguments.report):
        raise DataError("--window applies with --auto or --report. Leave it out.")
    for name in ("unit", "net_of", "loading", "importance"):
        if getattr(arguments, name) and not arguments.report:
            raise DataError(f"--{name.replace('_', '-')} applies to the report. Add --report.")
    question = {"net_of": programme_of(arguments.net_of or []), "loading": loading_of(arguments)}
    question["importance"] = arguments.importance
    job = read_job(arguments)
    if arguments.auto:
        result = cb.select(job.source, _window(arguments, job), key=arguments.seed, **job.options)
    else:
        result = cb.fit(job.source, key=arguments.seed, **job.options)
    result = with_assumptions(result, arguments)
    if arguments.save:
        with_columns_named(result, job.named).save(arguments.save)
    diagnosis = start_diagnosis(result, arguments.seed) if arguments.report else None
    errors = _intervals(result, arguments, job.cluster)
    if arguments.json:
        print_json(_fit_document(result, errors, arguments.level, arguments.adjust))
    else:
        show(result.summary(*errors, level=arguments.level, adjust=arguments.adjust))
    if diagnosis is not None:
        _report(result, errors, diagnosis, arguments, job, question)
    return 0 if result.converged else 1


def backtest(arguments: Namespace) -> None:
    """`cbjax backtest`."""
    test = _backtest(arguments, read_job(arguments))
    if not arguments.json:
        show(test.summary())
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
        "benchmarks",
        "chosen",
    )
    windows = test.windows.rename_axis("start").reset_index().astype({"start": str})
    print_json(
        {name: getattr(test, name) for name in names} | {"windows": windows.to_dict("records")}
    )


def compare(arguments: Namespace) -> None:
    """`cbjax compare`."""
    job = read_job(arguments)
    severities = arguments.severities or USUAL_SEVERITY
    ranking = cb.compare(
        job.source, arguments.copulas, severities, arguments.criterion, **job.options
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
    """`cbjax info`."""
    if arguments.json:
        print_json(versions())
    else:
        print("\n".join(f"{name:8}{value}" for name, value in versions().items()))
