"""The flags that stand for options of the reader and of `cb.fit`, under the same names."""

import argparse
from typing import Any

from cbjax.cli.values import amounts, amounts_or_columns, by_risk, shrinkage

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
COPULAS = "gaussian, student_t, clayton, survival_clayton, gumbel, frank, independence"
SEVERITIES = "lognormal, gamma, weibull, gpd, loglogistic, burr, spliced, empirical, auto"
_EACH = "a number, a column of the file, or RISK=either,..."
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
    "copula": {"help": f"{COPULAS}; or an event form, as event_gaussian. By default gaussian"},
    "severity": {"type": by_risk, "help": f"{SEVERITIES}; or RISK=NAME,... By default lognormal"},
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
