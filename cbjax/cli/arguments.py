"""The command line's grammar. Nothing here imports JAX or pandas."""

import argparse
import csv
from typing import Any, NoReturn

from cbjax import __version__

# Options of `read_claims`, under the same names.
READING: dict[str, dict[str, Any]] = {
    "date": {"metavar": "COLUMN", "help": "the column of dates"},
    "columns": {"metavar": "A,B", "help": "the risks to keep"},
    "risk": {"metavar": "COLUMN", "help": "the column of risks, in a file with a row a claim"},
    "amount": {"metavar": "COLUMN", "help": "the column of amounts, in such a file"},
    "freq": {"help": "sum by D (the default), W, M or Y"},
    "start": {"metavar": "DATE", "help": "the first day covered"},
    "end": {"metavar": "DATE", "help": "the last day covered"},
    "absent": {"choices": ["zero", "missing"], "help": "what a period without a row is"},
    "blanks": {"choices": ["zero", "missing"], "help": "what a blank amount is"},
    "negatives": {"choices": ["error", "net", "ignore"], "help": "what to do with recoveries"},
    "min_claims": {"type": int, "metavar": "N", "help": "leave out risks with fewer claims"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, . or ,"},
    "dayfirst": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether 01/02/2024 is 1 February",
    },
    "date_format": {"metavar": "FORMAT", "help": "such as %%d/%%m/%%Y, or excel1904"},
    "timezone": {"metavar": "ZONE", "help": "where days are counted, for times with a zone"},
    "sep": {"help": "the field separator"},
    "encoding": {"help": "the text encoding"},
    "sheet": {"help": "the Excel sheet or R object"},
    "skip_rows": {"type": int, "metavar": "N", "help": "the number of rows above the header"},
}
_COPULAS = "gaussian, student_t, clayton, survival_clayton, gumbel, frank, independence"
_SEVERITIES = "lognormal, gamma, weibull, gpd, loglogistic, burr, empirical, auto"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cbjax: error: {message}. See {self.prog} --help.\n")


def names(text: str) -> list[str]:
    """A comma-separated list, in which a name with a comma is quoted."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def numbers(text: str) -> list[float]:
    return [float(part) for part in names(text)]


def by_risk(text: str) -> str | dict[str, str]:
    """One value, or RISK=VALUE,RISK=VALUE."""
    return (
        {k.strip(): v.strip() for k, _, v in (part.rpartition("=") for part in names(text))}
        if "=" in text
        else text
    )


def amounts(text: str) -> float | dict[str, float]:
    values = by_risk(text)
    return (
        float(values)
        if isinstance(values, str)
        else {risk: float(value) for risk, value in values.items()}
    )


def shrinkage(text: str) -> str | float:
    return text if text == "auto" else float(text)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="claims: CSV, TSV, Excel, Parquet, .rda or .rds")
    group = parser.add_argument_group(
        "reading the file (what is left out is decided from the file)"
    )
    for name, settings in READING.items():
        extra: dict[str, Any] = {"type": names} if name == "columns" else {}
        group.add_argument("--" + name.replace("_", "-"), **settings, **extra)


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--copula", default="gaussian", help=_COPULAS)
    add("--severity", type=by_risk, default="lognormal", help=f"{_SEVERITIES}; or RISK=NAME,...")
    add("--method", default="auto", choices=["auto", "full", "pairwise"])
    add("--factors", type=int, metavar="K", help="fit a K-factor correlation matrix")
    add("--shrinkage", type=shrinkage, default="auto", help="auto, or from 0 (none) to 1")
    add("--df", type=float, help="fix the Student-t degrees of freedom")
    add("--bootstrap", type=int, metavar="B", help="add intervals from B replicas")
    add("--checkpoint", metavar="FILE", help="keep finished replicas here, and resume from it")
    add("--level", type=float, default=0.95, help="of the intervals")
    add(
        "--adjust",
        choices=["bonferroni", "ellipse"],
        help="make the dependence intervals hold jointly",
    )
    add("--save", metavar="FIT.json")
    add("--report", metavar="OUT.html", help="write a page with diagnostics, capital and plots")
    add("--horizon", type=int, default=365, help="periods in the report's capital figure")
    _add_reading(parser)


def _add_risk(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a fit saved with --save")
    add("--horizon", type=int, default=365, help="the number of periods")
    add("--scenarios", type=int, default=100_000)
    add("--levels", type=numbers, default=[0.99, 0.995], metavar="L,L")
    for term in ("deductible", "limit"):
        add(f"--{term}", type=amounts, metavar="X", help="for each risk and period; or RISK=X,...")
        add(f"--total-{term}", type=float, metavar="X", help="on the total over the horizon")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="cbjax", description="Fit, check and simulate sparse insurance claims.")
    parser.add_argument("--version", action="version", version=f"cbjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, *common: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if "seed" in common:
            sub.add_argument("--seed", type=int, default=0)
            sub.add_argument(
                "--dtype", choices=["float64", "float32"], default="float64", help="of simulation"
            )
        if "json" in common:
            sub.add_argument("--json", action="store_true", help="print one JSON object")
        return sub

    command("demo", "fit the Danish fire claims, or a simulated twin; uses no network")
    _add_fit(command("fit", "fit a file of claims", "seed", "json"))
    simulate = command("simulate", "simulate periods from a saved fit", "seed")
    simulate.add_argument("fit", help="a fit saved with --save")
    simulate.add_argument("--periods", type=int, required=True)
    simulate.add_argument("--out", required=True, metavar="FILE", help="ending in .csv or .parquet")
    _add_risk(command("risk", "VaR and expected shortfall from a saved fit", "seed", "json"))
    compare = command("compare", "rank copulas and severities on a file of claims", "json")
    compare.add_argument(
        "--copulas", type=names, default=names(_COPULAS), metavar="A,B", help=_COPULAS
    )
    compare.add_argument(
        "--severities", type=names, default=["lognormal"], metavar="A,B", help=_SEVERITIES
    )
    compare.add_argument("--criterion", choices=["aic", "bic", "held_out"], default="aic")
    _add_reading(compare)
    command("info", "show versions and devices", "json")
    return parser
