"""The commands that start from a saved fit: simulate, risk and price."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import cbjax as cb
from cbjax.cli.inputs import read_rows
from cbjax.cli.output import check_outputs, check_simulation_path, print_json, show, write_claims
from cbjax.errors import DataError, warn
from cbjax.fits.result import estimate_of
from cbjax.hints import Rows
from cbjax.runtime.display import Summary, noted
from cbjax.runtime.progress import progress_bar


def _load(path: str) -> cb.Fit:
    loaded = cb.load(path)
    if not isinstance(loaded, cb.Fit):
        raise DataError(f"{path} is a continuous-time fit. Open it in Python, with cb.load.")
    for note in loaded.notes:
        warn(note)
    return loaded


def _rows(loaded: cb.Fit, path: str | None, count: int | None) -> Rows | None:
    if path is None:
        return count
    if count is not None:
        raise DataError("--rows says how many periods there are. Leave the number out.")
    return read_rows(path, estimate_of(loaded).calendar.dated)


def _options(loaded: cb.Fit, arguments: Namespace, *amounts: str) -> dict[str, Any]:
    """The arguments that go with the rows. A flag names risks by text, which they need not be."""
    risks = {str(name): name for name in estimate_of(loaded).names}
    options = {"dtype": arguments.dtype, "history": not arguments.long_run}
    for name in ("exposure", "floors", *amounts):
        value = getattr(arguments, name)
        if isinstance(value, dict):
            value = {risks.get(risk, risk): one for risk, one in value.items()}
        options[name] = value
    return options


def simulate(arguments: Namespace) -> None:
    """`cbjax simulate`."""
    check_outputs([arguments.fit], (arguments.out, None))
    check_simulation_path(arguments.out)
    loaded = _load(arguments.fit)
    rows = _rows(loaded, arguments.rows, arguments.periods)
    if rows is None:
        raise DataError("Say what to simulate, with --periods or --rows.")
    chunks = loaded.stream(rows, arguments.seed, **_options(loaded, arguments))

    def with_progress() -> Iterator[np.ndarray]:
        with progress_bar(None, total=arguments.periods, unit=" periods", unit_scale=True) as bar:
            for chunk in chunks:
                yield chunk.to_numpy()
                bar.update(len(chunk))

    names = [str(name) for name in estimate_of(loaded).names]
    write_claims(arguments.out, names, with_progress(), arguments.dtype)


def price(arguments: Namespace) -> None:
    """`cbjax price`."""
    loaded = _load(arguments.fit)
    layers = [cb.Layer(**settings) for settings in arguments.layer]
    rows = _rows(loaded, arguments.rows, arguments.horizon)
    options = _options(loaded, arguments, "deductible", "limit")
    table = loaded.price(layers, rows, arguments.scenarios, arguments.seed, **options)
    if arguments.json:
        print_json({"layers": table, **table.attrs})
        return
    caption = f"Over {table.attrs['span']}, from {arguments.scenarios:,} scenarios"
    show(Summary.of("Layers", [(caption, table), *noted(table.attrs["notes"])]))


def risk(arguments: Namespace) -> None:
    """`cbjax risk`."""
    loaded = _load(arguments.fit)
    layers = [cb.Layer(**settings) for settings in arguments.net_of or ()]
    rows = _rows(loaded, arguments.rows, arguments.horizon)
    options = _options(loaded, arguments, "deductible", "limit", "total_deductible", "total_limit")
    result = loaded.risk(
        rows, arguments.scenarios, arguments.levels, arguments.seed, net_of=layers, **options
    )
    if not arguments.json:
        show(result.summary())
        return
    figures = {
        name: value for name, value in vars(result).items() if name not in ("totals", "observed")
    }
    print_json({"params": loaded.params, **figures})
