"""The command line's grammar. Nothing here imports JAX or pandas."""

import argparse
import sys
from typing import Any, NoReturn

from cbjax import __version__
from cbjax.cli.flags import COPULAS, MARGINS, MODEL, READING, SEVERITIES
from cbjax.cli.values import (
    amounts,
    amounts_or_columns,
    assumption,
    condition,
    inflation,
    lags,
    layer,
    loading,
    names,
    numbers,
    programme,
)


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
        "--events", type=float, metavar="HOURS", help="add up the claims of each such window"
    )
    group.add_argument(
        "--event", metavar="COLUMN", help="add up the claims of each event that this column names"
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


def _add_assume(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--assume",
        type=assumption,
        action="append",
        metavar="NAME=X",
        help="override a parameter, as in 'tail_shape[Fire]=0.75'; or set next year's growth=1.2 "
        "or inflation=5%%, for all risks or as in 'growth[Fire]=1.2'. Repeat it for more",
    )


def _add_loading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--loading",
        type=loading,
        action="append",
        metavar="NAME=X,...",
        help="prices the layers: mean and std, or hazard, or wang; and expenses",
    )


def _add_net_of(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--net-of", type=layer, action="append", metavar="LAYER", help="as for cbjax price --layer"
    )


def _add_importance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--importance", action="store_true", help="draw more of the bad years, and weight them"
    )


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cluster", metavar="COLUMN", help="rows that share this label may be correlated")
    add("--lags", type=lags, metavar="N", help="so may rows up to N periods apart; N may be auto")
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
    add("--unit", metavar="TEXT", help="that of the report's amounts, such as 'EUR 000'")
    _add_net_of(parser)
    _add_loading(parser)
    _add_importance(parser)
    _add_assume(parser)
    _add_model(parser)


def _add_uncertainty(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--uncertainty",
        action=argparse.BooleanOptionalAction,
        help="include the error of estimation; by default, only for a model from --auto",
    )


def _add_rows(parser: argparse.ArgumentParser, others: str = "") -> None:
    add = parser.add_argument
    add("fit", help=f"a fit saved with --save{others}")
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
    _add_importance(parser)
    _add_assume(parser)
    _add_uncertainty(parser)
    _add_reading(parser, optional=True)


def _add_horizon(parser: argparse.ArgumentParser) -> None:
    _add_rows(parser, ", or a Parquet file from cbjax simulate --scenarios")
    add = parser.add_argument
    add("--horizon", type=int, help="the number of periods; by default a year")
    add("--scenarios", type=int, help="by default 100,000")
    _add_loading(parser)
    add("--out", metavar="OUT.xlsx", help="also write the figures to an Excel workbook")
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
    parser.add_argument("--hours", type=float, help="makes the OEP's occurrence an event so long")
    parser.add_argument("--levels", type=numbers, default=[0.99, 0.995], metavar="L,L")
    for term in ("deductible", "limit"):
        parser.add_argument(
            f"--total-{term}", type=float, metavar="X", help="on the total over the horizon"
        )
    _add_net_of(parser)


def _add_programmes(parser: argparse.ArgumentParser) -> None:
    _add_horizon(parser)
    add = parser.add_argument
    add(
        "--programme",
        type=programme,
        action="append",
        required=True,
        metavar="NAME=LAYER",
        help="a layer as for cbjax price. Repeat a name for more layers; none= has no layer",
    )
    add("--level", type=float, default=0.995, help="of the VaR")
    add("--cost-of-capital", type=float, default=0.06, metavar="RATE", help="by default 0.06")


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
        help="write a year-loss table of so many horizons",
    )
    simulate.add_argument(
        "--small",
        action="store_true",
        help="add each period's totals of small claims to that table",
    )
    simulate.add_argument(
        "--above", type=float, metavar="X", help="list only what layers from here up can need"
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
            ",rate=1+0.5 ,deductible=10 ,risks=A+B ,per=claim ,share=0.6 ,premium=9 ,hours=72 "
            ",stage=2. A layer applies to what those of lower stages leave"
        ),
    )
    _add_programmes(command("programmes", "compare programmes of reinsurance", "seed", "json"))
    compare = command("compare", "rank copulas and severities on a file of claims", "json")
    compare.add_argument(
        "--copulas", type=names, default=names(COPULAS), metavar="A,B", help=COPULAS
    )
    compare.add_argument("--severities", type=names, metavar="A,B", help=SEVERITIES)
    compare.add_argument("--criterion", choices=["aic", "bic", "held_out"], default="aic")
    _add_options(compare, MARGINS)
    _add_reading(compare)
    command("info", "show versions and devices", "json")
    return parser
