"""One self-contained HTML page for a model validator."""

import base64
import io
import os
import platform
from collections.abc import Callable, Sequence
from datetime import date
from importlib import metadata, resources
from typing import Any

import jax
import numpy as np
import pandas as pd

from cbjax import __version__
from cbjax.capital.risk import Risk
from cbjax.checks.backtest import Backtest
from cbjax.checks.diagnostics import SEE_DIAGNOSIS
from cbjax.checks.windows import usual_window
from cbjax.data.observations import covariate_frame
from cbjax.errors import DataError, check_count, quietly
from cbjax.fits.fit import Fit
from cbjax.fits.result import estimate_of
from cbjax.inference.intervals import Bootstrap, Errors
from cbjax.runtime.display import html_table, number, percent
from cbjax.runtime.files import Output, check_writable, replacing
from cbjax.selection.backtesting import backtest as run_backtest

REPORT = Output(
    "an HTML report of cbjax", lambda ends: b"<title>Comb-Bernoulli model report" in ends
)
_REPLICAS = 200
_PLAIN_WORDS = {
    SEE_DIAGNOSIS: "The diagnostics below say more.",
    "all are in fit.params": "all are listed below",
    "; fit.pairwise flags them": "",
    " Use godambe(lags='auto'), or persistence=True.": "",
}


def versions() -> dict[str, str]:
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


def _data_table(claims: pd.DataFrame) -> pd.DataFrame:
    positive = claims.where(claims > 0)
    counts = {"observed periods": claims.count(), "with a claim": positive.count()}
    return pd.DataFrame(
        counts | {name: positive.agg(name) for name in ("min", "median", "mean", "max")}
    )


def default_errors(fit: Fit, seed: int) -> Errors:
    """Godambe's where they apply, else a bootstrap's."""
    try:
        return fit.godambe()
    except DataError:
        return fit.bootstrap(_REPLICAS, seed)


def default_risk(
    fit: Fit, horizon: int, seed: int, errors: Sequence[Errors], dtype: str = "float64"
) -> Risk:
    """Of the next `horizon` periods at the last exposure; or of the fitted rows, if records."""
    estimate = estimate_of(fit)
    data = estimate.observations("A report")
    remark = None
    rows: Any = horizon
    exposure = None
    replicas = next((each for each in errors if isinstance(each, Bootstrap)), None)
    inputs = data.inputs
    if (
        inputs.covariates is not None
        and estimate.designs
        and any(d.columns for d in estimate.designs)
    ):
        rows = covariate_frame(inputs.covariates, data.claims.index)
        exposure = inputs.exposure
        remark = "The total is that of the fitted rows, with their own covariates and exposure."
    elif data.conditions.log_exposure is not None:
        exposure = dict(
            zip(data.claims.columns, np.exp(data.conditions.log_exposure[:, -1]), strict=True)
        )
        remark = "Every period has the exposure of the last fitted row."
    count = horizon if isinstance(rows, int) else len(rows)
    found = fit.risk(
        rows,
        int(np.clip(4e9 / (count * fit.model.dim), 4000, 100_000)),
        key=seed,
        dtype=dtype,
        exposure=exposure,
        history=isinstance(rows, int),
        bootstrap=replicas if fit.selection is not None else None,
    )
    found.notes.extend(filter(None, [remark]))
    return found


def _own_backtest(fit: Fit, seed: int) -> Backtest | str:
    """Of the fit's own options, or the reason why there is none."""
    estimate = estimate_of(fit)
    claims = estimate.observations("A report").claims
    if estimate.of_records:
        return "The rows are records without dates, so there is no backtest."
    options: dict[str, Any] = fit.options | {"key": seed}
    try:
        return run_backtest(claims, usual_window(len(claims)), **options)
    except DataError as error:
        return f"No backtest could be run. {error}"


def _pictures(fit: Fit, errors: Errors, risk: Risk, diagnostics: Any, test: Any) -> dict[str, str]:
    from cbjax.views import margin_plots, plots

    estimate = estimate_of(fit)
    claims = estimate.observations("A report").claims
    dim = fit.model.dim
    pictures = {
        "claims": _picture(lambda ax: plots.claims(claims, ax), 9, 3.6 if dim <= 6 else 8),
        "correlation": _picture(
            lambda ax: plots.correlation(fit, ax), *((5.5, 4) if dim <= 12 else (9.5, 8.5))
        ),
        "intervals": _picture(lambda ax: plots.intervals(errors, ax=ax), 8, 2 if dim <= 3 else 5),
        "sets": _picture(lambda ax: plots.active_sets(diagnostics, ax), 8, 3.8),
        "qq": _picture(
            lambda figure: margin_plots.qq(fit, figure=figure), 9, 3 * min(-(-dim // 4), 3), True
        ),
        "tail": _picture(lambda ax: plots.tail(risk, ax), 7, 3.8),
    }
    if isinstance(test, Backtest):
        pictures["fan"] = _picture(lambda ax: plots.fan(test, ax), 9, 3.8)
    if terms := sum(len(set(design.owners)) for design in estimate.designs or ()):
        height = 3 * -(-terms // 4) + 0.4
        pictures["effects"] = _picture(
            lambda f: margin_plots.effects(fit, figure=f), min(3 * terms + 2, 9), height, True
        )
    return pictures


def _for_a_validator(text: str) -> str:
    """The reader of a page has the diagnostics below, and no Python."""
    for old, new in _PLAIN_WORDS.items():
        text = text.replace(old, new)
    return text


def _without_remedy(finding: str) -> str:
    """A finding's last sentence may name an option, which is for the modeller."""
    head, _, last = finding.rpartition(". ")
    return (
        f"{head}." if head and last.startswith(("Try ", "Fit it with", "Give it with")) else finding
    )


def _headline(risk: Risk) -> dict[str, Any]:
    level = risk.var.index.max()
    var = risk.var[level]
    error = risk.var_error[level]
    others = [] if risk.alternatives is None else list(risk.alternatives[f"VaR {percent(level)}"])
    return {
        "level": percent(level),
        "odds": f"{1 / (1 - level):,.0f}",
        "var": var,
        "es": risk.es[level],
        "simulation": (var - 1.96 * error, var + 1.96 * error),
        "models": (min(var, *others), max(var, *others)) if others else None,
        "band": np.quantile(risk.totals, [0.05, 0.95]),
    }


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    errors: Sequence[Errors] = (),
    risk: Risk | None = None,
    seed: int = 0,
    notes: Sequence[str] = (),
    backtest: Backtest | None = None,
) -> None:
    """Write one page: the capital figure and the backtest's verdict, the model, and its misfits.

    Without `errors` it shows Godambe's or the bootstrap's. Without `risk` it shows the total of
    365 periods, or of the fitted rows if they have covariates. Without `backtest` it runs one of
    the fit's own options. `notes` are remarks on the data, such as `claims.attrs["notes"]`.
    """
    import jinja2

    check_writable(path, REPORT)
    estimate = estimate_of(fit)
    claims = estimate.observations("A report").claims
    seed = check_count("seed", seed, 0)
    errors = list(errors) or [default_errors(fit, seed)]
    risk = risk or default_risk(fit, 365, seed, errors)
    with quietly():
        diagnostics = fit.diagnose(key=seed)
        test = backtest or _own_backtest(fit, seed)
    limits = {
        type(each).__name__: each.conf_int().assign(std_error=each.std_errors) for each in errors
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {
        "number": number,
        "plain": _for_a_validator,
        "without_remedy": _without_remedy,
    }
    source = (
        resources.files("cbjax.views").joinpath("report.html.jinja").read_text(encoding="utf-8")
    )
    page = environment.from_string(source).render(
        table=html_table,
        span=" to ".join(claims.index[[0, -1]].astype(str)),
        data=_data_table(claims),
        notes=notes,
        summary=fit.summary(*errors),
        selection=fit.selection,
        chosen_on_all=backtest is None and fit.selection is not None,
        estimates=pd.concat(limits, axis=1),
        diagnostics=diagnostics,
        risk=risk,
        headline=_headline(risk),
        test=test,
        pictures=_pictures(fit, errors[-1], risk, diagnostics, test),
        seed=seed,
        today=date.today(),
        versions=versions(),
    )
    with replacing(path, REPORT) as partial:
        partial.write_text(page, encoding="utf-8")
