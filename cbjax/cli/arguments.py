"""The command line's grammar. Nothing here imports JAX or pandas."""

import argparse
import csv
import re
import sys
from typing import Any, NoReturn

from cbjax import __version__

# Options of `read_claims`, under the same names.
READING: dict[str, dict[str, Any]] = {
    "date": {"metavar": "COLUMN", "help": "the column of dates, or YEAR,MONTH,DAY"},
    "columns": {"metavar": "A,B", "help": "the risks to keep"},
    "risk": {"metavar": "COLUMN", "help": "the column of risks, in a file with a row a claim"},
    "amount": {"metavar": "COLUMN", "help": "the column of amounts, in such a file; A,B adds two"},
    "claim": {"metavar": "COLUMN", "help": "the claim numbers: a claim's rows are netted"},
    "valued": {
        "metavar": "COLUMN",
        "help": "valuation dates or ages: the latest row counts",
    },
    "reported": {
        "metavar": "COLUMN",
        "help": "the report dates: allows for claims not yet in, and implies --per-claim",
    },
    "as_at": {"metavar": "DATE", "help": "the last day whose reports are in; by default the last"},
    "where": {
        "metavar": "COLUMN=VALUE",
        "action": "append",
        "help": "read only these rows; repeat it for more values or columns",
    },
    "freq": {"help": "sum by D, W, M, Q or Y, or as in Y-JUN; by default, as the dates run"},
    "start": {"metavar": "DATE", "help": "the first day covered"},
    "end": {"metavar": "DATE", "help": "the last day covered"},
    "absent": {"choices": ["zero", "missing"], "help": "what a period without a row is"},
    "blanks": {"choices": ["zero", "missing"], "help": "what a blank amount is"},
    "negatives": {"choices": ["error", "net", "ignore"], "help": "what to do with recoveries"},
    "bad_rows": {"choices": ["error", "drop"], "help": "what to do with rows that cannot be read"},
    "min_claims": {"type": int, "metavar": "N", "help": "leave out risks with fewer claims"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, . or ,"},
    "dayfirst": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether 01/02/2024 is 1 February",
    },
    "date_format": {
        "metavar": "FORMAT",
        "help": "such as %%d/%%m/%%Y, excel, excel1904, sas or r",
    },
    "timezone": {"metavar": "ZONE", "help": "where days are counted, for times with a zone"},
    "sep": {"help": "the field separator"},
    "encoding": {"help": "the text encoding"},
    "sheet": {"help": "the Excel sheet or R object"},
    "skip_rows": {"type": int, "metavar": "N", "help": "the number of rows above the header"},
}
_COPULAS = "gaussian, student_t, clayton, survival_clayton, gumbel, frank, independence"
_SEVERITIES = "lognormal, gamma, weibull, gpd, loglogistic, burr, spliced, empirical, auto"


def with_flags(message: str) -> str:
    """Put the flag after each option of the reader that a message names, as in "date= (--date)"."""
    for name in READING:
        if match := re.search(rf"\b{name}=(False|True|'[^']*')?", message):
            flag = ("--no-" if match[1] == "False" else "--") + name.replace("_", "-")
            if flag not in message:
                message = f"{message[: match.end()]} ({flag}){message[match.end() :]}"
    return message


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cbjax: error: {message}. See {self.prog} --help.\n")


class _Last(argparse.Action):
    """Stores a value, and says so if it replaces another, since --where would have added it."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) is not None:
            advice = "For several, write --amount A,B or --sheets A,B."
            print(f"note: Only the last {flag} counts. {advice}", file=sys.stderr)
        setattr(namespace, self.dest, values)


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


def inflation(text: str) -> float | dict[str, float]:
    """Rates, each as 0.04 or 4%."""
    return amounts(text.replace("%", "e-2"))


def amounts_or_columns(text: str) -> Any:
    def one(value: str) -> float | str:
        try:
            return float(value)
        except ValueError:
            return value

    values = by_risk(text)
    return one(values) if isinstance(values, str) else {risk: one(v) for risk, v in values.items()}


def rates(text: str) -> float | list[float]:
    """One rate, or RATE+RATE with one for each reinstatement."""
    return [float(part) for part in text.split("+")] if "+" in text else float(text)


def layer(text: str) -> dict[str, Any]:
    """LIMITxsATTACHMENT, and then any settings, each as ,NAME=VALUE."""
    first, *rest = names(text) or [""]
    limit, attachment = re.split(r"(?i)\s*xs\s*", first)
    settings: dict[str, Any] = {"attachment": float(attachment), "limit": float(limit)}
    readers: dict[str, tuple[str, Any]] = {
        "reinstatements": ("reinstatements", int),
        "rate": ("reinstatement_rate", rates),
        "per": ("per", str),
        "share": ("share", float),
        "stage": ("stage", int),
        "deductible": ("aggregate_deductible", float),
        "risks": ("risks", lambda value: value.split("+")),
    }
    for key, _, value in (part.partition("=") for part in rest):
        if key not in readers:
            raise ValueError(key)
        settings[readers[key][0]] = readers[key][1](value)
    return settings


def condition(text: str) -> tuple[str, str]:
    """COLUMN=VALUE."""
    column, value = text.split("=", 1)
    return column, value


def shrinkage(text: str) -> str | float:
    return text if text == "auto" else float(text)


def _add_reading(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    formats = "CSV, TSV, Excel, Parquet, .rda or .rds; several are read as one"
    if optional:
        purpose = "the fitted claims again, for burning costs, observed years and --uncertainty"
        parser.add_argument("--claims", dest="file", nargs="+", help=f"{purpose}: {formats}")
    else:
        parser.add_argument("file", nargs="+", help=f"claims: {formats}")
    group = parser.add_argument_group(
        "reading the file (what is left out is decided from the file)"
    )
    types = {"columns": names, "where": condition}
    for name, settings in READING.items():
        extra: dict[str, Any] = {"type": types[name]} if name in types else {}
        if name in ("amount", "sheet"):
            extra["action"] = _Last
        group.add_argument("--" + name.replace("_", "-"), **settings, **extra)
    group.add_argument(
        "--inflation",
        type=inflation,
        metavar="RATE",
        help="a yearly rate, such as 0.04, that brings claims to the last date; or RISK=RATE,...",
    )
    group.add_argument(
        "--sheets", dest="sheet", type=names, metavar="A,B", help="several sheets, read as one"
    )
    group.add_argument(
        "--no-date",
        dest="date",
        action="store_const",
        const=False,
        help="rows are records, such as policy-years",
    )
    group.add_argument(
        "--no-risk",
        dest="risk",
        action="store_const",
        const=False,
        help="no column names the risks",
    )


_EACH = "a number, a column of the file, or RISK=either,..."
# Options of `cb.fit`, under the same names: those of the margins, and then the others.
MARGINS: dict[str, dict[str, Any]] = {
    "large_from": {
        "type": amounts,
        "metavar": "X",
        "help": "with --per-claim, where large claims begin; or RISK=X,...",
    },
    "tail_from": {
        "type": amounts,
        "metavar": "X",
        "help": "where a spliced tail begins; or RISK=X,...",
    },
    "tail_prior": {
        "action": argparse.BooleanOptionalAction,
        "help": "put a prior on the tails' shapes, which keeps the mean finite; --auto does",
    },
    "limits": {"type": amounts_or_columns, "metavar": "X", "help": f"policy limits: {_EACH}"},
    "floors": {"type": amounts_or_columns, "metavar": "X", "help": f"reporting floors: {_EACH}"},
    "occurrence": {
        "metavar": "FORMULA",
        "help": "terms of the claim rate, such as 'trend + season(2) + age'",
    },
    "size": {"metavar": "FORMULA", "help": "terms of the claim size"},
    "exposure": {"type": amounts_or_columns, "metavar": "COLUMN", "help": _EACH},
    "pool": {
        "metavar": "FORMULA",
        "help": "terms whose coefficients lean toward their mean over the risks",
    },
}
_SWITCH = {"action": "store_true", "default": None}
MODEL: dict[str, dict[str, Any]] = {
    "copula": {"help": f"{_COPULAS}; or an event form, as event_gaussian. By default gaussian"},
    "severity": {"type": by_risk, "help": f"{_SEVERITIES}; or RISK=NAME,... By default lognormal"},
    **MARGINS,
    "persistence": {**_SWITCH, "help": "give the latent scores a fast and a slow memory"},
    "common_memory": {**_SWITCH, "help": "with --persistence, give their sum a memory of its own"},
    "drift": {
        "action": argparse.BooleanOptionalAction,
        "help": "follow the drifting levels of frequency and size; --auto does",
    },
    "method": {"choices": ["auto", "full", "pairwise"]},
    "factors": {"type": int, "metavar": "K", "help": "fit a K-factor correlation matrix"},
    "shrinkage": {"type": shrinkage, "help": "auto, or from 0 (none) to 1"},
    "df": {"type": float, "help": "fix the Student-t degrees of freedom"},
}


def _add_options(parser: argparse.ArgumentParser, options: dict[str, dict[str, Any]]) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--per-claim", action="store_true", help="model each large claim, and not period totals"
    )
    for name, settings in options.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--auto", action="store_true", help="choose what is not given from the data"
    )
    parser.add_argument(
        "--window", type=int, metavar="N", help="the rows in a forecast; by default up to 30"
    )
    _add_options(parser, MODEL)
    _add_reading(parser)


def _lags(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cluster", metavar="COLUMN", help="rows that share this label may be correlated")
    add("--lags", type=_lags, metavar="N", help="so may rows up to N periods apart; N may be auto")
    add("--bootstrap", type=int, metavar="B", help="add intervals from B replicas")
    add("--checkpoint", metavar="FILE", help="keep finished replicas here, and resume from it")
    add("--level", type=float, default=0.95, help="of the intervals")
    add(
        "--adjust",
        choices=["bonferroni", "ellipse"],
        help="make the dependence intervals hold jointly",
    )
    add("--save", metavar="FIT.json")
    add(
        "--report",
        metavar="OUT.html",
        help="write a page with the capital figure, a backtest and diagnostics",
    )
    add("--horizon", type=int, help="periods in the report's capital figure; by default a year")
    _add_model(parser)


def _add_uncertainty(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--uncertainty",
        action=argparse.BooleanOptionalAction,
        help="include the error of estimation; by default, only for a model from --auto",
    )


def _add_rows(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a fit saved with --save")
    add("--rows", metavar="FILE", help="a table of covariates, in place of a number of periods")
    add(
        "--exposure",
        type=amounts_or_columns,
        metavar="X",
        help="a number, a column of --rows, or RISK=either,...",
    )
    add(
        "--floors",
        type=amounts_or_columns,
        metavar="X",
        help="in place of those of the last fitted row",
    )
    add("--long-run", action="store_true", help="do not follow on from the fitted claims")
    _add_uncertainty(parser)
    _add_reading(parser, optional=True)


def _add_horizon(parser: argparse.ArgumentParser) -> None:
    _add_rows(parser)
    add = parser.add_argument
    add("--horizon", type=int, help="the number of periods; by default a year")
    add("--scenarios", type=int, default=100_000)
    for term in ("deductible", "limit"):
        add(
            f"--{term}",
            type=amounts,
            metavar="X",
            help="for each risk and period, or claim; or RISK=X,...",
        )


def _add_risk(parser: argparse.ArgumentParser) -> None:
    _add_horizon(parser)
    parser.add_argument(
        "--return-periods", type=numbers, metavar="T,T", help="add AEP and OEP losses at these"
    )
    parser.add_argument("--levels", type=numbers, default=[0.99, 0.995], metavar="L,L")
    for term in ("deductible", "limit"):
        parser.add_argument(
            f"--total-{term}", type=float, metavar="X", help="on the total over the horizon"
        )
    parser.add_argument(
        "--net-of", type=layer, action="append", metavar="LAYER", help="as for cbjax price --layer"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="cbjax", description="Fit, check and simulate sparse insurance claims.")
    parser.add_argument("--version", action="version", version=f"cbjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, *common: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if "seed" in common or "key" in common:
            sub.add_argument("--seed", type=int, default=0)
        if "seed" in common:
            sub.add_argument(
                "--dtype", choices=["float64", "float32"], default="float64", help="of simulation"
            )
        if "json" in common:
            sub.add_argument("--json", action="store_true", help="print one JSON object")
        return sub

    demo = command("demo", "go from a simulated ledger to a capital figure; uses no network")
    demo.add_argument(
        "--report", metavar="OUT.html", default="cbjax-demo.html", help="where the report goes"
    )
    _add_fit(command("fit", "fit a file of claims", "seed", "json"))
    simulate = command("simulate", "simulate periods, or claims, from a saved fit", "seed")
    _add_rows(simulate)
    simulate.add_argument("--periods", type=int)
    simulate.add_argument(
        "--scenarios",
        type=int,
        help="write a year-loss table: the large claims of so many horizons",
    )
    simulate.add_argument(
        "--small",
        action="store_true",
        help="add each period's totals of small claims to that table",
    )
    simulate.add_argument("--out", required=True, metavar="FILE", help="ending in .csv or .parquet")
    _add_risk(command("risk", "VaR and expected shortfall from a saved fit", "seed", "json"))
    backtest = command("backtest", "test a model's forecasts on a file of claims", "key", "json")
    _add_uncertainty(backtest)
    _add_model(backtest)
    price = command("price", "price layers of reinsurance from a saved fit", "seed", "json")
    _add_horizon(price)
    price.add_argument(
        "--layer",
        type=layer,
        action="append",
        required=True,
        help=(
            "LIMITxsATTACHMENT, such as 30xs20 or infxs0, then any of ,reinstatements=2 ,rate=1 or "
            ",rate=1+0.5 ,deductible=10 ,risks=A+B ,per=claim ,share=0.6 ,stage=2. A layer applies "
            "to what those of lower stages leave"
        ),
    )
    compare = command("compare", "rank copulas and severities on a file of claims", "json")
    compare.add_argument(
        "--copulas", type=names, default=names(_COPULAS), metavar="A,B", help=_COPULAS
    )
    compare.add_argument("--severities", type=names, metavar="A,B", help=_SEVERITIES)
    compare.add_argument("--criterion", choices=["aic", "bic", "held_out"], default="aic")
    _add_options(compare, MARGINS)
    _add_reading(compare)
    command("info", "show versions and devices", "json")
    return parser
