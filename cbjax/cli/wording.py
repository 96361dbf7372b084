"""Turns the options and calls that a message names into flags and commands."""

import re
import shlex

from cbjax.cli.flags import MODEL, READING

_OPTIONS = [*READING, *MODEL, "cluster", "lags", "criterion", "copulas", "severities", "inflation"]
_OPTIONS += ["deductible", "limit", "uncertainty", "window", "dtype", "levels", "net_of"]
_OPTIONS += ["total_deductible", "total_limit", "above", "importance", "loading", "cost_of_capital"]
_CALLS = {
    "Fit ledger.events(hours=72) instead": "Fit with --events 72 instead, as ledger.events does",
    "fit ledger.events(hours=": "fit with --events, as in ledger.events(hours=",
    "leave out event=": "leave out --event",
    "Fit a cb.Ledger that has reported=": "Give the report dates with --reported",
    "Fit a cb.Ledger": "Fit with --per-claim",
    "Fit the cb.Ledger": "Fit with --per-claim",
    "Give them again, as in cb.load(path, claims)": "Give them with --claims",
    "Give them to cb.load": "Give them with --claims",
    "See fit.diagnose()": "--report has the diagnostics",
    "fit.pairwise flags them": "In Python, fit.pairwise flags them",
    "or use growth=": "or --assume growth",
    "Use one in fit.params": "Use one that --json lists",
    "fit.params": "--json",
    "fit.unreported": "--json",
    "fit.bootstrap()": "--bootstrap",
    "To read it as a year-loss table, use cb.Scenarios": "In Python, cb.Scenarios reads any table",
    "Use importance=False": "Leave out --importance",
    "Draw them with": "Draw them with cbjax simulate",
    "fit.save": "cbjax fit --save",
    "as the rows to forecast or as covariates": "as the claims' file or a forecast's --rows",
    "Fit shorter periods": "Fit with a shorter --freq",
    "the layer per='period'": "the layer ,per=period",
    "cb.plots.qq": "the Q-Q plots of --report",
    "cb.select": "--auto",
    "cb.compare": "cbjax compare",
    "cb.backtest": "cbjax backtest",
    "cb.fit": "cbjax fit",
}
_QUOTES = ("'", '"')
_QUOTED = r"""(?<![\w=])(?:'[^'\n]*'|"[^"\n]*")"""  # A user's own text stays as it is.
_VALUE = r"""(?:'[^']*'|"[^"]*"|True|False|\.\.\.|-?\d+(?:[\d.e+-]*\d)?)"""
_OPTION = rf"(?P<name>{'|'.join(_OPTIONS)})=(?P<value>{_VALUE}(?:(?:, | or ){_VALUE})*)?"
_WORDS = "|".join(name for name in _OPTIONS if "_" in name)  # No sentence has these as plain words.
_PATTERN = re.compile(
    rf"{_QUOTED}|{'|'.join(map(re.escape, _CALLS))}"
    rf"|(?P<call>(?:fit\.)?(?:godambe|risk)\()?(?<![\w,-])(?:{_OPTION}|(?P<word>{_WORDS})\b)"
    r"(?(call)\))"
)


def _flag(name: str, value: str) -> str:
    flag = ("--no-" if value == "False" else "--") + name.replace("_", "-")
    if value in ("True", "False", "..."):
        return flag
    return f"{flag} {shlex.quote(value[1:-1] if value[0] in _QUOTES else value)}"


def _reworded(match: re.Match[str]) -> str:
    name = match["name"] or match["word"]
    if name is None:
        return _CALLS.get(match[0], match[0])
    return re.sub(_VALUE, lambda value: _flag(name, value[0]), match["value"] or "...")


def with_flags(message: str) -> str:
    """The message in the command line's terms: absent='zero' becomes --absent zero."""
    return _PATTERN.sub(_reworded, message)
