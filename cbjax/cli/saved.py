"""The saved fit that a command starts from, and the flags that say what it is to forecast."""

from argparse import Namespace
from typing import Any

import cbjax as cb
from cbjax.claims.inputs import Inputs
from cbjax.cli.flags import READING
from cbjax.cli.inputs import read_for, read_rows
from cbjax.cli.terms import with_assumptions
from cbjax.errors import DataError, quietly, warn
from cbjax.fits.result import estimate_of
from cbjax.hints import Rows


def _with_claims(loaded: cb.Fit, arguments: Namespace) -> cb.Fit:
    """The fit with the claims of --claims, which are read for the columns that it named."""
    if arguments.file is None:
        if stated := [
            name
            for name in (*READING, "inflation", "events", "event")
            if getattr(arguments, name) is not None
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


def saved_fit(arguments: Namespace) -> cb.Fit:
    """The fit that the command names, with any claims."""
    loaded = cb.load(arguments.fit)
    if isinstance(loaded, cb.Scenarios):
        raise DataError(f"{arguments.fit} holds scenarios already. Give a saved fit.")
    if not isinstance(loaded, cb.Fit):
        raise DataError(
            f"{arguments.fit} is a continuous-time fit. Open it in Python, with cb.load."
        )
    for note in loaded.notes:
        warn(note)
    return with_assumptions(_with_claims(loaded, arguments), arguments)


def rows_ahead(loaded: cb.Fit, path: str | None, count: int | None) -> Rows | None:
    """The rows of --rows, or else a number of them."""
    if path is None:
        return count
    if count is not None:
        raise DataError("--rows says how many periods there are. Leave the number out.")
    return read_rows(path, estimate_of(loaded).calendar.dated)


def row_options(loaded: cb.Fit, arguments: Namespace) -> dict[str, Any]:
    """The arguments that go with the rows. A flag names risks by text, which they need not be."""
    risks = {str(name): name for name in estimate_of(loaded).names}
    options = {"dtype": arguments.dtype, "history": not arguments.long_run}
    for name in ("exposure", "floors"):
        value = getattr(arguments, name)
        if isinstance(value, dict):
            value = {risks.get(risk, risk): one for risk, one in value.items()}
        options[name] = value
    return options
