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


def lags(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None
