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
import pandas as pd

from cbjax import __version__
from cbjax.capital.risk import Risk
from cbjax.errors import check_count
from cbjax.fits.fit import Fit
from cbjax.inference.intervals import Errors
from cbjax.runtime.display import html_table
from cbjax.runtime.files import check_writable, replacing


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

    figure, buffer = Figure(figsize=(width, height), layout="constrained"), io.BytesIO()
    draw(figure if whole_figure else figure.subplots())
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _data_table(claims: pd.DataFrame) -> pd.DataFrame:
    positive = claims.where(claims > 0)
    counts = {"observed periods": claims.count(), "with a claim": positive.count()}
    return pd.DataFrame(
        counts | {name: positive.agg(name) for name in ("min", "median", "mean", "max")}
    )


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    errors: Sequence[Errors] = (),
    risk: Risk | None = None,
    seed: int = 0,
    notes: Sequence[str] = (),
) -> None:
    """Write the data, estimates, diagnostics, capital and plots as one page.

    Without `errors` it shows Godambe's or the bootstrap's, and without `risk` the total of 365
    periods. `notes` are remarks on the data, such as `claims.attrs["notes"]`.
    """
    import jinja2

    from cbjax.views import plots

    check_writable(path)
    claims, seed = fit._estimate.table("A report"), check_count("seed", seed, 0)
    errors = list(errors) or [fit._default_errors(seed)]
    risk, diagnostics = risk or fit.risk(key=seed), fit.diagnose(key=seed)
    dim = claims.shape[1]
    pictures = {
        "claims": _picture(lambda ax: plots.claims(claims, ax), 9, 3.6 if dim <= 6 else 8),
        "correlation": _picture(
            lambda ax: plots.correlation(fit, ax), *((5.5, 4) if dim <= 12 else (9.5, 8.5))
        ),
        "intervals": _picture(
            lambda ax: plots.intervals(errors[-1], ax=ax), 8, 2 if dim <= 3 else 5
        ),
        "sets": _picture(lambda ax: plots.active_sets(diagnostics, ax), 8, 3.8),
        "qq": _picture(
            lambda figure: plots.qq(fit, figure=figure), 9, 3 * min(-(-dim // 4), 3), True
        ),
        "tail": _picture(lambda ax: plots.tail(risk, ax), 7, 3.8),
    }
    limits = {
        type(each).__name__: each.conf_int().assign(std_error=each.std_errors) for each in errors
    }
    source = (
        resources.files("cbjax.views").joinpath("report.html.jinja").read_text(encoding="utf-8")
    )
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(source)
        .render(
            table=html_table,
            span=" to ".join(claims.index[[0, -1]].astype(str)),
            data=_data_table(claims),
            notes=notes,
            summary=fit.summary(*errors),
            estimates=pd.concat(limits, axis=1),
            diagnostics=diagnostics,
            risk=risk,
            pictures=pictures,
            seed=seed,
            today=date.today(),
            versions=versions(),
        )
    )
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8")
