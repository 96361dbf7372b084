"""The commands that start from a saved fit: simulate, risk and price."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import cbjax as cb
from cbjax.claims.inputs import Inputs
from cbjax.cli.flags import READING
from cbjax.cli.inputs import read_for, read_rows
from cbjax.cli.output import (
    check_outputs,
    check_simulation_path,
    print_json,
    show,
    write_claims,
    write_year_losses,
)
from cbjax.errors import DataError, check_count, quietly, warn
from cbjax.fits.result import estimate_of, parameter_draws
from cbjax.hints import Rows
from cbjax.runtime.display import Summary, noted
from cbjax.runtime.progress import progress_bar
from cbjax.scenarios.future import Horizon
from cbjax.scenarios.year_losses import year_losses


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


def _simulate_claims(loaded: cb.Fit, rows: Rows | None, arguments: Namespace) -> None:
    count = check_count("--scenarios", arguments.scenarios)
    options = _options(loaded, arguments)
    horizon = Horizon(rows, options["exposure"], options["floors"], options["history"], "--periods")
    draws = partial(parameter_draws, loaded, arguments.uncertainty)
    losses = year_losses(
        estimate_of(loaded), horizon, count, arguments.seed, arguments.dtype, arguments.small, draws
    )

    def with_progress() -> Iterator[pd.DataFrame]:
        with progress_bar(None, total=count, unit=" scenarios", unit_scale=True) as bar:
            for stop, table in losses.tables(count):
                yield table
                bar.update(stop - bar.n)

    write_year_losses(arguments.out, with_progress())


def _programme(settings: list[dict[str, Any]]) -> list[list[cb.Layer]]:
    """The layers of repeated flags, by their stages."""
    stages: dict[int, list[cb.Layer]] = {}
    for each in settings:
        terms = {name: value for name, value in each.items() if name != "stage"}
        stages.setdefault(each.get("stage", 1), []).append(cb.Layer(**terms))
    return [stages[stage] for stage in sorted(stages)]


def _with_claims(loaded: cb.Fit, arguments: Namespace) -> cb.Fit:
    """The fit with the claims of --claims, which are read for the columns that it named."""
    if arguments.file is None:
        if stated := [
            name for name in (*READING, "inflation") if getattr(arguments, name) is not None
        ]:
            raise DataError(f"--{stated[0].replace('_', '-')} applies with --claims. Add that.")
        return loaded
    with quietly():
        options = loaded.options
    job = read_for(arguments, options, per_claim=loaded.large_from is not None)
    inputs = {name: job.options.get(name) for name in Inputs._fields}
    attached = cb.load(arguments.fit, job.source, **inputs)
    assert isinstance(attached, cb.Fit)
    return attached


def simulate(arguments: Namespace) -> None:
    """`cbjax simulate`."""
    check_outputs([arguments.fit, *(arguments.file or ())], (arguments.out, None))
    check_simulation_path(arguments.out)
    loaded = _with_claims(_load(arguments.fit), arguments)
    rows = _rows(loaded, arguments.rows, arguments.periods)
    if arguments.scenarios is not None:
        _simulate_claims(loaded, rows, arguments)
        return
    if arguments.small or arguments.uncertainty:
        flag = "--small" if arguments.small else "--uncertainty"
        raise DataError(f"{flag} applies to a year-loss table. Add --scenarios.")
    if rows is None:
        raise DataError("Say what to simulate, with --periods, --rows or --scenarios.")
    chunks = loaded.stream(rows, arguments.seed, **_options(loaded, arguments))

    def with_progress() -> Iterator[pd.DataFrame]:
        with progress_bar(None, total=arguments.periods, unit=" periods", unit_scale=True) as bar:
            for chunk in chunks:
                yield chunk
                bar.update(len(chunk))

    write_claims(arguments.out, with_progress())


def price(arguments: Namespace) -> None:
    """`cbjax price`."""
    loaded = _with_claims(_load(arguments.fit), arguments)
    layers = _programme(arguments.layer)
    rows = _rows(loaded, arguments.rows, arguments.horizon)
    options = _options(loaded, arguments, "deductible", "limit", "uncertainty")
    table = loaded.price(layers, rows, arguments.scenarios, arguments.seed, **options)
    if arguments.json:
        print_json({"layers": table, **table.attrs})
        return
    caption = f"Over {table.attrs['span']}, from {arguments.scenarios:,} scenarios"
    show(Summary.of("Layers", [(caption, table), *noted(table.attrs["notes"])]))


def risk(arguments: Namespace) -> None:
    """`cbjax risk`."""
    loaded = _with_claims(_load(arguments.fit), arguments)
    layers = _programme(arguments.net_of or [])
    rows = _rows(loaded, arguments.rows, arguments.horizon)
    terms = ("deductible", "limit", "total_deductible", "total_limit")
    options = _options(loaded, arguments, *terms, "uncertainty")
    result = loaded.risk(
        rows, arguments.scenarios, arguments.levels, arguments.seed, net_of=layers, **options
    )
    periods = arguments.return_periods
    exceedance = None if periods is None else result.exceedance(periods)
    if not arguments.json:
        show(result.summary())
        if exceedance is not None:
            print()
            show(Summary.of("Exceedance", [("Losses by return period, in horizons", exceedance)]))
        return
    by_scenario = ("totals", "observed", "gross", "recoveries", "largest", "var_by_parameters")
    left_out = (*by_scenario, "_design")
    figures = {name: value for name, value in vars(result).items() if name not in left_out}
    figures["exceedance"] = exceedance
    figures["conf_int"] = None if result.drivers is None else result.conf_int()
    print_json({"params": loaded.params, **figures})
