"""The `cbjax` command. Results go to standard output; progress and notices to standard error."""

import os
import shlex
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cbjax.cli.arguments import build_parser
from cbjax.cli.cache import heals, use_compilation_cache
from cbjax.cli.wording import with_flags
from cbjax.errors import CbjaxWarning, DataError


def _notice(message: Warning | str, *_: Any, **__: Any) -> None:
    if isinstance(message, CbjaxWarning):
        message = with_flags(message.finding)
    if not heals(str(message)):
        print(f"note: {message}", file=sys.stderr)


def run(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    arguments.as_typed = shlex.join(["cbjax", *(sys.argv[1:] if argv is None else argv)])
    with warnings.catch_warnings():
        warnings.simplefilter("always", CbjaxWarning)
        warnings.filterwarnings("always", "Error reading persistent compilation cache")
        warnings.showwarning = _notice
        try:
            from cbjax.cli import commands, demo, forecasts, simulation

            modules = {"demo": demo, "simulate": simulation}
            modules |= dict.fromkeys(("risk", "price", "programmes"), forecasts)
            module = modules.get(arguments.command, commands)
            return getattr(module, arguments.command)(arguments) or 0
        except DataError as error:
            print(f"cbjax: error: {with_flags(error.finding)}", file=sys.stderr)
        except MemoryError:
            print(
                "cbjax: error: Out of memory. Use fewer risks, periods or scenarios.",
                file=sys.stderr,
            )
    return 2


def main() -> None:
    """Run the command that the process was given, and exit."""
    # A polite kill should clean up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        use_compilation_cache()
        status = run()
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("cbjax: interrupted", file=sys.stderr, flush=True)
        os._exit(130)  # Without waiting for compiled code that is still running.
    except BrokenPipeError:
        os._exit(141)
    except OSError as error:
        print(f"cbjax: error: Cannot read or write: {error.strerror}.", file=sys.stderr, flush=True)
        os._exit(2)  # Without another try at flushing a full standard output.
    sys.exit(status)
