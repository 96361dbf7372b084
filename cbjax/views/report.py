"""One self-contained HTML page for a model validator."""

from __future__ import annotations

import base64
import contextlib
import io
import platform
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from datetime import date
from functools import partial
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from cbjax import __version__
from cbjax.assuming.table import REJECTED
from cbjax.capital.doubts import (
    FAR_ABOVE_THE_WORST,
    INFINITE_MOMENT,
    NEAR_THE_WORST,
    OUT_OF_LINE,
    RESTS_ON_THE_PRIOR,
)
from cbjax.capital.risk import Risk, as_precise, question_of, sampling_of
from cbjax.capital.storms import STORMS
from cbjax.claims.origin import Origin
from cbjax.errors import DataError, as_finding, check_count, check_kind, quietly
from cbjax.fits.fit import Fit, options_given
from cbjax.fits.result import estimate_of
from cbjax.fits.summary import in_words
from cbjax.fitting.estimate import Estimate
from cbjax.hints import FilePath
from cbjax.inference.intervals import Errors
from cbjax.margins.estimation.shapes import PRIOR_CONFLICT
from cbjax.runtime.devices import meanwhile
from cbjax.runtime.display import column_format, html_table, percent, with_error
from cbjax.runtime.files import Output, check_writable, head_of, replacing
from cbjax.runtime.progress import timed
from cbjax.scenarios.future import default_horizon
from cbjax.selection.backtesting import backtest as run_backtest
from cbjax.time.falls import LATE_REPORTING
from cbjax.treaties.loading import Loading
from cbjax.treaties.placing import Treaties
from cbjax.validation.backtest import Backtest
from cbjax.validation.diagnostics import Diagnostics
from cbjax.validation.windows import usual_window
from cbjax.views import evidence

_REPLICAS = 200
_CELLS_A_CLAIM = 10
# Findings of these kinds stand beside the headline figure.
_HEADLINE_KINDS = (
    OUT_OF_LINE,
    NEAR_THE_WORST,
    FAR_ABOVE_THE_WORST,
    RESTS_ON_THE_PRIOR,
    PRIOR_CONFLICT,
    INFINITE_MOMENT,
    "exposure out of proportion",
    LATE_REPORTING,
    REJECTED,
    STORMS,
)
_MOST_DRIVERS = 3
_LEAST_SCENARIOS = 4000


class Checks(NamedTuple):
    """The parts of a report that run on threads of their own."""

    diagnosis: Future[Diagnostics]
    backtest: Future[Backtest | str]


class Labels(NamedTuple):
    """What a page says in its user's own words."""

    unit: str | None
    notes: Sequence[str]
    command: str | None = None


def _is_report(path: Path) -> bool:
    head = head_of(path)
    return head.startswith(b"<!doctype html>") and b"<title>Comb-Bernoulli model report" in head


REPORT = Output("an HTML report of cbjax", _is_report)


def versions() -> dict[str, str]:
    """The versions of cbjax, Python and the main dependencies, and the devices that JAX sees."""
    packages = {
        name: metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy", "pandas")
    }
    devices = ", ".join(f"{device.device_kind} {device.id}" for device in jax.devices())
    return {
        "cbjax": __version__,
        "python": platform.python_version(),
        **packages,
        "devices": devices,
    }


def _picture(
    draw: Callable[[Any], object], width: float, height: float, whole_figure: bool = False
) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    buffer = io.BytesIO()
    draw(figure if whole_figure else figure.subplots())
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def default_errors(fit: Fit, seed: int) -> Errors:
    """Godambe's where they apply, else a bootstrap's."""
    try:
        return fit.godambe()
    except DataError:
        return fit.bootstrap(_REPLICAS, seed)


def _work(estimate: Estimate) -> float:
    """What a simulated row costs, in cells. A large claim takes as long as several."""
    data = estimate.observations("A report")
    large = sum(np.nansum(own.values) for own in data.by_margin if own.lists)
    return estimate.model.dim + _CELLS_A_CLAIM * large / len(data.claims)


def default_risk(fit: Fit, count: int | None, seed: int, **options: Any) -> Risk:
    """The figure that a report leads with, and its range: by default, of the next year."""
    estimate = estimate_of(fit)
    horizon, remarks = default_horizon(estimate, count)
    rows = (
        len(horizon.rows)
        if isinstance(horizon.rows, pd.DataFrame)
        else count or estimate.calendar.year
    )
    found = fit.risk(
        horizon.rows,
        int(np.clip(4e9 / (rows * _work(estimate)), _LEAST_SCENARIOS, 100_000)),
        key=seed,
        exposure=horizon.exposure,
        history=horizon.history,
        uncertainty=True,
        **options,
    )
    found.notes.extend(remarks)
    return found


def _own_backtest(fit: Fit, seed: int) -> Backtest | str:
    """The backtest of the fit's options, or of how they were chosen; or why there is none."""
    estimate = estimate_of(fit)
    data = estimate.observations("A report")
    if estimate.encoder.of_records:
        return "The rows are records without dates, so there is no backtest."
    window = usual_window(len(data.claims))
    if (given := options_given(fit)) is not None:
        with contextlib.suppress(DataError):  # Half the rows may be too few to choose from.
            return run_backtest(data.source, window, auto=True, key=seed, **given)
    options: dict[str, Any] = fit.options | {"key": seed}
    try:
        return run_backtest(data.source, window, **options)
    except DataError as error:
        return f"No backtest could be run. {error}"


def _grid(panels: int) -> tuple[float, float]:
    """The width and height of a picture with so many panels."""
    return min(3 * panels + 2, 9), 3 * min(-(-panels // 4), 3)


def _pictures(fit: Fit, errors: Errors, risk: Risk, checks: Checks) -> dict[str, str]:
    """Those of the checks come last, since they may still be running."""
    from cbjax.views import capital_plots, margin_plots, plots

    estimate = estimate_of(fit)
    claims = estimate.observations("A report").claims
    dim = fit.model.dim
    fitted = Fit(estimate.as_fitted)
    pictures = {
        "claims": _picture(
            lambda ax: plots.claims(claims, ax), 9, 3.6 if claims.shape[1] <= 6 else 8
        ),
        "correlation": _picture(lambda ax: plots.correlation(fit, ax), *plots.heat_map_size(dim)),
        "intervals": _picture(lambda ax: plots.intervals(errors, ax=ax), 8, 2 if dim <= 3 else 5),
        "qq": _picture(lambda figure: margin_plots.qq(fitted, figure=figure), *_grid(dim), True),
        "excess": _picture(
            lambda figure: margin_plots.mean_excess(fitted, figure=figure),
            *_grid(claims.shape[1]),
            True,
        ),
        "tail": _picture(lambda ax: capital_plots.tail(risk, ax), 7, 3.8),
        "exceedance": _picture(lambda ax: capital_plots.exceedance(risk, ax), 7, 3.8),
    }
    if fit.unreported is not None:
        pictures["reporting"] = _picture(lambda ax: plots.reporting(fit, ax=ax), 9, 3.6)
    if terms := sum(len(set(design.owners)) for design in estimate.encoder.designs):
        height = 3 * -(-terms // 4) + 0.4
        pictures["effects"] = _picture(
            lambda f: margin_plots.effects(fit, figure=f), min(3 * terms + 2, 9), height, True
        )
    pictures["sets"] = _picture(partial(plots.active_sets, checks.diagnosis.result()), 8, 3.8)
    if isinstance(test := checks.backtest.result(), Backtest):
        pictures["fan"] = _picture(partial(plots.fan, test), 9, 3.8)
    return pictures


def _message(text: str) -> str:
    """The reader of a page has no Python, so a finding goes without a remedy, but for storms'."""
    return text if as_finding(text).kind == STORMS else as_finding(text).message


def _headline(risk: Risk) -> dict[str, Any]:
    level = risk.var.index.max()
    var = risk.var[level]
    error = risk.var_error[level]
    changes = [] if risk.alternatives is None else risk.alternatives["change in the last, %"]
    others = [var * (1 + change / 100) for change in changes]

    def written(*figures: float) -> list[str]:
        return [with_error(figure, error)[0] for figure in figures]

    band = as_precise(risk, sampling_of(risk).quantiles(risk.totals, [0.05, 0.95]))
    return {
        "level": percent(level),
        "odds": f"{1 / (1 - level):,.0f}",
        "var": with_error(var, error),
        "capital": written(risk.capital[level])[0] if np.isfinite(risk.mean) else None,
        "es": with_error(risk.es[level], risk.es_error[level])[0],
        "mean": with_error(risk.mean, risk.mean_error)[0],
        "limits": None if risk.drivers is None else written(*risk.conf_int(0.9).loc[level]),
        "drivers": {} if risk.drivers is None else risk.drivers.head(_MOST_DRIVERS).to_dict(),
        "models": written(min(var, *others), max(var, *others)) if others else None,
        "warnings": [note for note in risk.notes if as_finding(note).kind in _HEADLINE_KINDS],
        "band": list(map(column_format(band), band)),
        "is_weighted": sampling_of(risk).is_weighted,
    }


def _evidence(fit: Fit, risk: Risk, seed: int) -> dict[str, Any]:
    """What the figure rests on. Comparisons on common random numbers need fewer scenarios."""
    data = estimate_of(fit).observations("A report")
    level = risk.var.index.max()
    scenarios = max(len(risk.totals) // 4, _LEAST_SCENARIOS, round(20 / (1 - level)))
    settings = question_of(risk) | {"scenarios": scenarios, "key": seed}
    origin = Origin.of(data.source.table)
    return {
        "files": {} if origin is None else origin.files,
        "reconciliation": evidence.reconciliation(data),
        "data": evidence.data_table(data),
        "is_ledger": data.source.ledger is not None,
        "treaties": evidence.treaty_table(question_of(risk).get("net_of", [])),
        "influence": evidence.most_influential(fit, level, settings),
        "thresholds": evidence.at_other_thresholds(fit, level, settings),
        "calls": evidence.python_calls(fit),
    }


@timed("Report")
def report(
    fit: Fit,
    path: FilePath,
    *,
    errors: Sequence[Errors] = (),
    risk: Risk | None = None,
    seed: int = 0,
    notes: Sequence[str] = (),
    backtest: Backtest | None = None,
    unit: str | None = None,
    net_of: Treaties | None = None,
    loading: Loading | None = None,
) -> None:
    """Write one HTML page for a validator: the capital figure, its evidence and its misfits.

    The page needs no other file. It is written whole or not at all.

    Args:
        fit: a fit that has its claims.
        path: the file to write. One that is there already must be such a report.
        errors: results of `godambe` or `bootstrap` to show. By default Godambe's, or the
            bootstrap's where there is no sandwich.
        risk: the capital figure to show. By default the total of the next year, or that of the
            fitted rows if they have covariates, with the estimation error.
        seed: seeds whatever the report simulates.
        notes: remarks on the data, such as `claims.attrs["notes"]`.
        backtest: the backtest to show. By default, one of the fit's own options; or for a fit from
            `cb.select`, one in which it chooses again from the first half of the rows.
        unit: that of the amounts, such as "EUR 000".
        net_of: the treaties that the default figure is net of, as for `Fit.risk`.
        loading: prices those that have no quoted premium.
    """
    check_writable(path, REPORT)
    seed = check_count("seed", seed, 0)
    if risk is not None and not estimate_of(fit).names.isin(risk.standalone.index).all():
        raise DataError("risk is a figure for other risks than this fit's. Give one from this fit.")
    if risk is not None and (net_of is not None or loading is not None):
        raise DataError("risk has its own treaties. Give net_of and loading to fit.risk instead.")
    check_kind("unit", "" if unit is None else unit, str, "text, such as 'EUR 000'")
    checks = Checks(start_diagnosis(fit, seed), start_backtest(fit, seed, backtest))
    errors = list(errors) or [default_errors(fit, seed)]
    risk = risk or default_risk(fit, None, seed, net_of=net_of, loading=loading)
    write_report(fit, path, errors, risk, checks, seed, Labels(unit, notes))


def start_diagnosis(fit: Fit, seed: int) -> Future[Diagnostics]:
    """Start the diagnostics on a thread. They mostly compile, so they run beside other work."""
    estimate_of(fit).observations("A report")
    with quietly():
        return meanwhile(partial(fit.diagnose, key=seed))


def start_backtest(fit: Fit, seed: int, given: Backtest | None) -> Future[Backtest | str]:
    """Start the fit's own backtest on a thread, unless one is given."""
    with quietly():
        return meanwhile(lambda: given or _own_backtest(fit, seed))


@timed("Report")
def write_report(
    fit: Fit,
    path: FilePath,
    errors: Sequence[Errors],
    risk: Risk,
    checks: Checks,
    seed: int,
    labels: Labels,
) -> None:
    """`report`, from its parts."""
    import jinja2

    estimate = estimate_of(fit)
    claims = estimate.observations("A report").claims
    grounds = meanwhile(_evidence, fit, risk, seed)  # It mostly compiles, which leaves a core idle.
    pictures = _pictures(fit, errors[-1], risk, checks)
    limits = {
        type(each).__name__: each.conf_int().assign(std_error=each.std_errors) for each in errors
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"message": _message}
    source = (
        resources.files("cbjax.views").joinpath("report.html.jinja").read_text(encoding="utf-8")
    )
    page = environment.from_string(source).render(
        table=html_table,
        span=" to ".join(claims.index[[0, -1]].to_flat_index().astype(str)),
        **labels._asdict(),
        **grounds.result(),
        assumptions=fit.assumptions,
        summary=fit.summary(*errors),
        selection=fit.selection,
        model=in_words(estimate),
        estimates=pd.concat(limits, axis=1),
        diagnostics=checks.diagnosis.result(),
        risk=risk,
        headline=_headline(risk),
        test=checks.backtest.result(),
        pictures=pictures,
        seed=seed,
        today=date.today(),
        versions=versions(),
    )
    with replacing(path, REPORT) as unfinished:
        unfinished.write_text(page, encoding="utf-8")
