"""The treaties, loadings and assumptions that repeated flags add up to."""

from argparse import Namespace
from typing import Any

import cbjax as cb
from cbjax.errors import DataError


def programme_of(settings: list[dict[str, Any]]) -> list[list[cb.Layer]]:
    """The layers of repeated flags, by their stages."""
    stages: dict[int, list[cb.Layer]] = {}
    for each in settings:
        terms = {name: value for name, value in each.items() if name != "stage"}
        stages.setdefault(each.get("stage", 1), []).append(cb.Layer(**terms))
    return [stages[stage] for stage in sorted(stages)]


def loading_of(arguments: Namespace) -> cb.Loading | None:
    """What --loading asks for."""
    terms = [term for each in arguments.loading or () for term in each.items()]
    if len(dict(terms)) < len(terms):
        raise DataError("--loading has two values for one term. Give each once.")
    return cb.Loading(**dict(terms)) if terms else None


def with_assumptions(fit: cb.Fit, arguments: Namespace) -> cb.Fit:
    """The fit under --assume."""
    params = dict(arguments.assume or ())
    if len(params) < len(arguments.assume or ()):
        raise DataError("--assume has two values for one name. Give each once.")
    return fit.assume(params) if params else fit
