"""How the value of a flag is read."""

import argparse
import csv
import re
from typing import Any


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
        "hours": ("hours", float),
        "premium": ("premium", float),
        "deductible": ("aggregate_deductible", float),
        "risks": ("risks", lambda value: value.split("+")),
    }
    for key, _, value in (part.partition("=") for part in rest):
        if key not in readers:
            raise ValueError(key)
        settings[readers[key][0]] = readers[key][1](value)
    return settings


def programme(text: str) -> tuple[str, list[dict[str, Any]]]:
    """NAME=LAYER; or NAME= for no layer."""
    found = re.fullmatch(r"(?is)(.+?)=\s*((?:inf|[\d.][\d._e+-]*)\s*xs.*|)", text)
    if found is None:
        raise argparse.ArgumentTypeError(f"write NAME=LAYER, as in low=80xs20, not {text!r}")
    return found[1], [layer(found[2])] if found[2] else []


def loading(text: str) -> dict[str, float]:
    """NAME=VALUE,NAME=VALUE, with the names that `cb.Loading` takes."""
    terms = amounts(text)
    if not isinstance(terms, dict) or terms.keys() - {"mean", "std", "expenses", "hazard", "wang"}:
        raise argparse.ArgumentTypeError(
            f"give mean, std, hazard, wang or expenses, as in std=0.1,expenses=0.1; not {text!r}"
        )
    return terms


def assumption(text: str) -> tuple[str, float]:
    """NAME=VALUE, where the value may be a percentage."""
    name, _, value = text.rpartition("=")
    if not name.strip() or not re.fullmatch(r"\s*[-+]?[\d.]+(%|e[-+]?\d+)?\s*", value):
        raise argparse.ArgumentTypeError(
            f"write one NAME=NUMBER, as in 'tail_shape[Fire]=0.75' or growth=1.2; not {text!r}"
        )
    if re.match(r"\s*growth\b", name) and "%" in value:
        raise argparse.ArgumentTypeError("growth is a factor, so for 10% more write growth=1.1")
    return name.strip(), float(value.replace("%", "e-2"))


def condition(text: str) -> tuple[str, str]:
    """COLUMN=VALUE."""
    column, value = text.split("=", 1)
    return column, value


def shrinkage(text: str) -> str | float:
    return text if text == "auto" else float(text)


def lags(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None
