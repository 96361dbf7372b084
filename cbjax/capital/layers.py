"""Excess-of-loss reinsurance on each period's sum of claims."""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, check_count, listing
from cbjax.numerics.pytree import Array


@dataclass(frozen=True)
class Layer:
    """`limit` in excess of `attachment`, on each period's sum over `risks` (by default all).

    Over the horizon the first `aggregate_deductible` of those losses is retained. With n
    `reinstatements` the layer then pays at most n + 1 limits, and restoring a whole limit costs
    `reinstatement_rate` times the premium. By default cover is restored without end, and free.
    """

    attachment: float
    limit: float
    reinstatements: int | None = None
    reinstatement_rate: float | None = None  # 1 if there is a number of reinstatements, else 0
    risks: Sequence[Hashable] | None = None
    _: KW_ONLY
    aggregate_deductible: float = 0.0

    def __post_init__(self) -> None:
        if self.reinstatement_rate is None:
            object.__setattr__(self, "reinstatement_rate", float(self.reinstatements is not None))
        for name in ("attachment", "limit", "reinstatement_rate", "aggregate_deductible"):
            value = getattr(self, name)
            valid = isinstance(value, Real) and not isinstance(value, bool) and float(value) >= 0
            if not valid or (value == 0 if name == "limit" else math.isinf(value)):
                least = "above 0" if name == "limit" else "finite, and 0 or more"
                raise DataError(
                    f"A layer's {name} must be a number that is {least}, not {value!r}."
                )
        if self.reinstatements is not None:
            check_count("reinstatements", self.reinstatements, 0)
        if self.risks is not None:
            risks = (self.risks,) if isinstance(self.risks, str | int) else tuple(self.risks)
            object.__setattr__(self, "risks", risks)

    def __str__(self) -> str:
        risks = "" if self.risks is None else " on " + "+".join(map(str, self.risks))
        return f"{self.limit:,.10g} xs {self.attachment:,.10g}{risks}"


def _limits(layer: Layer, count: float) -> float:
    return count * layer.limit if count else 0.0


def most_paid(layer: Layer) -> float:
    return math.inf if layer.reinstatements is None else _limits(layer, layer.reinstatements + 1)


def recoveries(layer: Layer, losses: np.ndarray) -> np.ndarray:
    """What it pays, given its periods' losses summed over the horizon."""
    return (losses - layer.aggregate_deductible).clip(0, most_paid(layer))


class Tower(NamedTuple):
    """Several layers as arrays, so that one pass over the scenarios serves them all."""

    attachments: Array
    limits: Array
    members: Array  # (layers, d)

    def per_period(self, claims: Array) -> Array:
        """Each layer's loss (layers, rows), for claims (d, rows) from NumPy or JAX."""
        return (self.members @ claims - self.attachments[:, None]).clip(0, self.limits[:, None])


def checked_layers(
    option: str, layers: Any, names: Sequence[Hashable]
) -> tuple[list[Layer], Tower]:
    layers = [layers] if isinstance(layers, Layer) else layers
    if not isinstance(layers, list | tuple) or not all(isinstance(x, Layer) for x in layers):
        raise DataError(f"{option} must be a list of layers, as in [cb.Layer(20, 30)].")
    known = [str(name) for name in names]
    members = np.ones((len(layers), len(names)))
    for row, layer in zip(members, layers, strict=True):
        if layer.risks is not None:
            risks = [str(risk) for risk in layer.risks]
            if not risks or not set(risks) <= set(known):
                raise DataError(
                    f"A layer covers {listing(risks) or 'no risk'}, but the risks are "
                    f"{listing(names)}."
                )
            row[:] = np.isin(known, risks)
    attachments, limits = (
        np.array([getattr(x, name) for x in layers], float) for name in ("attachment", "limit")
    )
    return list(layers), Tower(attachments, limits, members)


def check_apart(layers: Sequence[Layer], tower: Tower) -> None:
    """No loss may be recovered twice."""
    for (first, mine), (second, theirs) in itertools.combinations(
        zip(layers, tower.members, strict=True), 2
    ):
        low, high = sorted((first, second), key=lambda layer: layer.attachment)
        stacked = (mine == theirs).all() and low.attachment + low.limit <= high.attachment * (
            1 + 1e-12
        )
        if mine @ theirs and not stacked:
            raise DataError(
                f"The layers {first} and {second} overlap, so a loss could be recovered twice. "
                "Layers in net_of must cover different risks, or lie one above the other."
            )


def prices(layers: Sequence[Layer], losses: np.ndarray, errors: Any) -> pd.DataFrame:
    """A row a layer, from its `losses` (scenarios, layers). `errors` gives a mean's error."""
    rows = []
    for layer, column in zip(layers, losses.T, strict=True):
        paid = recoveries(layer, column)
        restorable = (
            math.inf if layer.reinstatements is None else _limits(layer, layer.reinstatements)
        )
        restored = np.minimum(paid, restorable).mean() / layer.limit
        exhausted = column - layer.aggregate_deductible >= most_paid(layer) * (1 - 1e-6)
        rows.append(
            {
                "expected_loss": paid.mean(),
                "mc_error": errors(paid),
                "std": paid.std(ddof=1),
                "p_attach": np.mean(paid > 0),
                "p_exhaust": exhausted.mean(),
                "premium": paid.mean() / (1 + (layer.reinstatement_rate or 0.0) * restored),
            }
        )
    labels = pd.Series([str(layer) for layer in layers])
    repeats = labels.groupby(labels).cumcount()
    labels = labels.where(repeats == 0, labels + " (" + (repeats + 1).astype(str) + ")")
    return pd.DataFrame(rows, pd.Index(labels, name="layer"))
