"""`cbjax simulate`: periods, or a year-loss table, written to a file as they are drawn."""

import math
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

import cbjax as cb
from cbjax.capital.sets import DrawnSet
from cbjax.claims.by_risk import checked_amount
from cbjax.cli.output import (
    check_outputs,
    check_simulation_path,
    is_csv,
    write_claims,
    write_year_losses,
)
from cbjax.cli.saved import row_options, rows_ahead, saved_fit
from cbjax.errors import DataError, check_count, warn
from cbjax.fits.result import estimate_of, run_of
from cbjax.hints import Rows
from cbjax.runtime.compiling import in_float64
from cbjax.runtime.progress import progress_bar
from cbjax.scenarios.block import Kept
from cbjax.scenarios.budget import affordable
from cbjax.scenarios.future import Horizon, future_of
from cbjax.scenarios.runs import Simulation
from cbjax.scenarios.year_losses import checked_small

_MOST_IN_A_FILE = 50_000_000  # Amounts, of which a loaded file holds 21 bytes each


@in_float64
def _year_losses(loaded: cb.Fit, rows: Rows | None, arguments: Namespace) -> None:
    count = check_count("--scenarios", arguments.scenarios)
    options = row_options(loaded, arguments)
    horizon = Horizon(rows, options["exposure"], options["floors"], options["history"], "--periods")
    run = run_of(
        loaded, count, arguments.seed, arguments.uncertainty, arguments.dtype, arguments.importance
    )
    simulation = Simulation.of(future_of(estimate_of(loaded), horizon), run)
    above = checked_amount("--above", arguments.above or 0.0)
    if above and is_csv(arguments.out) and not arguments.small:
        warn(f"The file lacks the losses up to {above:g}. To keep their totals, write .parquet.")
    if checked_small(simulation, arguments.small):
        kept = Kept(above, 0.0)
    elif not simulation.outline.is_claim.all():
        kept = Kept(above, above)
    elif is_csv(arguments.out):
        kept = Kept(above)
    else:  # A Parquet file also holds what layers per period need.
        kept = affordable(simulation, arguments.above, count, math.inf, _MOST_IN_A_FILE)
        kept = kept._replace(claims=above)
    write_year_losses(arguments.out, DrawnSet(simulation).streamed(kept), arguments.small)


def simulate(arguments: Namespace) -> None:
    """`cbjax simulate`."""
    check_outputs([arguments.fit, *(arguments.file or ())], (arguments.out, None))
    check_simulation_path(arguments.out)
    loaded = saved_fit(arguments)
    rows = rows_ahead(loaded, arguments.rows, arguments.periods)
    if arguments.scenarios is not None:
        _year_losses(loaded, rows, arguments)
        return
    for name in ("small", "uncertainty", "importance", "above"):
        if getattr(arguments, name):
            raise DataError(f"--{name} applies to a year-loss table. Add --scenarios.")
    if rows is None:
        raise DataError("Say what to simulate, with --periods, --rows or --scenarios.")
    chunks = loaded.stream(rows, arguments.seed, **row_options(loaded, arguments))

    def with_progress() -> Iterator[pd.DataFrame]:
        with progress_bar(None, total=arguments.periods, unit=" periods", unit_scale=True) as bar:
            for chunk in chunks:
                yield chunk
                bar.update(len(chunk))

    write_claims(arguments.out, with_progress())
