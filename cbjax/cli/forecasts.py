"""The commands that question a saved fit, or saved scenarios: risk, price and programmes."""

from argparse import Namespace
from typing import Any

import pandas as pd

import cbjax as cb
from cbjax.capital.risk import longest_return_period, sheets_of
from cbjax.cli.flags import READING
from cbjax.cli.output import check_outputs, is_csv, print_json, show
from cbjax.cli.saved import row_options, rows_ahead, saved_fit
from cbjax.cli.terms import loading_of, programme_of
from cbjax.cli.wording import with_flags
from cbjax.errors import DataError
from cbjax.runtime.display import Summary, noted, number
from cbjax.runtime.workbook import check_workbook_path, write_workbook
from cbjax.treaties.layers import is_proportional
from cbjax.years.parquet import is_parquet

_USUAL_SCENARIOS = 100_000
# The flags that say how to simulate, each with its value when it is left out
_OF_THE_RUN = {"seed": 0, "dtype": "float64", "long_run": False, "importance": False}
_OF_THE_RUN |= dict.fromkeys(("scenarios", "horizon", "rows", "exposure", "floors", "uncertainty"))
_OF_THE_RUN |= dict.fromkeys(("file", "inflation", "events", "event", "assume", *READING))


def _opened(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    """The fit or the scenarios, and the arguments that say how to simulate."""
    check_outputs([arguments.fit, *(arguments.file or ())], (arguments.out, None))
    if arguments.out is not None:
        check_workbook_path(arguments.out)
    if is_csv(arguments.fit):
        raise DataError(
            f"{arguments.fit} is no saved fit, and a CSV file does not hold whole scenarios. Write "
            "them to .parquet, or in Python read the table with cb.Scenarios and save that."
        )
    if is_parquet(arguments.fit):
        for name, unset in _OF_THE_RUN.items():
            if getattr(arguments, name) != unset:
                flag = "--claims" if name == "file" else "--" + name.replace("_", "-")
                raise DataError(
                    f"{flag} applies to a fit, and {arguments.fit} holds scenarios that are drawn "
                    "already. Leave it out, or give the fit."
                )
        return cb.load(arguments.fit), {}
    loaded = saved_fit(arguments)
    return loaded, row_options(loaded, arguments) | {
        "horizon": rows_ahead(loaded, arguments.rows, arguments.horizon),
        "scenarios": _USUAL_SCENARIOS if arguments.scenarios is None else arguments.scenarios,
        "key": arguments.seed,
        "uncertainty": arguments.uncertainty,
        "importance": arguments.importance,
    }


def _terms(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("deductible", "limit", *names)}


def _report(
    arguments: Namespace, name: str, table: pd.DataFrame, source: Any, *findings: str
) -> None:
    """Show a table of layers or of programmes, and write its workbook."""
    is_weighted = arguments.importance or (
        isinstance(source, cb.Scenarios) and source.weights.nunique() > 1
    )
    count = (
        len(source) if isinstance(source, cb.Scenarios) else arguments.scenarios or _USUAL_SCENARIOS
    )
    caption = f"Over {table.attrs['span']}, from {count:,} {'weighted ' * is_weighted}scenarios"
    notes = table.attrs["notes"]
    if arguments.out is not None:
        write_workbook(arguments.out, {name: table}, [caption, *findings, *map(with_flags, notes)])
    if arguments.json:
        print_json({name.lower(): table, **table.attrs})
    else:
        show(Summary.of(name, [(caption, table), *((x, None) for x in findings), *noted(notes)]))


def price(arguments: Namespace) -> None:
    """`cbjax price`."""
    layers, loading = programme_of(arguments.layer), loading_of(arguments)
    source, run = _opened(arguments)
    table = source.price(layers, loading=loading, **_terms(arguments), **run)
    _report(arguments, "Layers", table, source)


def programmes(arguments: Namespace) -> None:
    """`cbjax programmes`."""
    settings: dict[str, list[dict[str, Any]]] = {}
    for name, layers in arguments.programme:
        settings.setdefault(name, []).extend(layers)
    offers = {name: programme_of(layers) for name, layers in settings.items()}
    loading = loading_of(arguments)
    years, run = _opened(arguments)
    terms = _terms(arguments)
    if run:
        layers = [layer for offer in offers.values() for stage in offer for layer in stage]
        needed = [x.attachment for x in layers if x.per != "horizon" and not is_proportional(x)]
        needed += [0.0] * any(layer.hours for layer in layers)
        years = years.scenarios(above=min(needed, default=float("inf")), **terms, **run)
        terms = {}
    measures = {"level": arguments.level, "cost_of_capital": arguments.cost_of_capital}
    table = years.compare(offers, loading=loading, **measures, **terms)
    cheapest = table["cost"].dropna().nsmallest(1).items()
    findings = (f"The lowest cost is that of {name!r}: {number(cost)}." for name, cost in cheapest)
    _report(arguments, "Programmes", table, years, *findings)


def risk(arguments: Namespace) -> None:
    """`cbjax risk`."""
    layers, loading = programme_of(arguments.net_of or []), loading_of(arguments)
    source, run = _opened(arguments)
    terms = _terms(arguments, "total_deductible", "total_limit", "levels")
    result = source.risk(net_of=layers, loading=loading, **terms, **run)
    periods = arguments.return_periods
    if periods is None and arguments.hours is not None:
        periods = [x for x in (2, 5, 10, 25, 50, 100, 200) if x <= longest_return_period(result)]
    exceedance = None if periods is None else result.exceedance(periods, arguments.hours)
    words = result.occurrence if exceedance is None else exceedance.attrs["occurrence"]
    if arguments.out is not None:
        notes = [result.summary().heading, *map(with_flags, result.notes)]
        write_workbook(arguments.out, sheets_of(result, exceedance), notes)
    if not arguments.json:
        show(result.summary())
        if exceedance is not None:
            print()
            caption = f"By return period, in horizons. An occurrence is one {words}."
            show(Summary.of("Exceedance", [(caption, exceedance)]))
        return
    by_scenario = ("totals", "weights", "observed", "gross", "recoveries", "premiums", "largest")
    left_out = (*by_scenario, "var_by_parameters", "_spread", "_occurrences", "_question")
    figures = {name: value for name, value in vars(result).items() if name not in left_out}
    figures["capital"] = result.capital
    figures["exceedance"] = exceedance
    figures["occurrence"] = words
    figures["conf_int"] = None if result.drivers is None else result.conf_int()
    print_json({"params": source.params if run else None, **figures})
