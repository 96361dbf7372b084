"""Excess-of-loss reinsurance on each period's sum of claims."""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from cbjax.errors import DataError, check_count, listing
from cbjax.numerics.pytree import Array


@dataclass(frozen=True)
class Layer:
    """A layer of excess-of-loss reinsurance, on each period's sum of claims.

    Args:
        attachment: the amount of a period's sum above which the layer pays.
        limit: the most that it pays in a period. It may be infinite.
        reinstatements: with n of them, it pays at most n + 1 limits over the horizon. By default
            the cover is restored without end.
        reinstatement_rate: the cost of restoring a whole limit, as a multiple of the premium. By
            default 1 if there is a number of reinstatements, and otherwise 0.
        risks: the risks that it covers. By default, all of them.
        aggregate_deductible: how much of the layer's losses over the horizon is retained first.

    Examples:
        >>> import cbjax as cb
        >>> print(cb.Layer(attachment=20, limit=30, reinstatements=2))
        30 xs 20
    """

    attachment: float
    limit: float
    reinstatements: int | None = None
    reinstatement_rate: float | None = None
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


def most_restored(layer: Layer) -> float:
    """The most cover that its reinstatements can restore."""
    return math.inf if layer.reinstatements is None else _limits(layer, layer.reinstatements)


def most_paid(layer: Layer) -> float:
    """The most that it can pay over the horizon."""
    return math.inf if layer.reinstatements is None else _limits(layer, layer.reinstatements + 1)


def recoveries(layer: Layer, losses: np.ndarray) -> np.ndarray:
    """What it pays, given its periods' losses summed over the horizon."""
    return (losses - layer.aggregate_deductible).clip(0, most_paid(layer))


class Tower(NamedTuple):
    """Several layers as arrays, so that one pass over the scenarios serves them all."""

    attachments: Array
    limits: Array
    members: Array  # (layers, d)

    @property
    def ceded_without_limit(self) -> np.ndarray:
        """Which risks some layer covers however large their claims, shape (d,)."""
        return np.asarray(self.members[np.isinf(self.limits)].sum(0) > 0)

    def per_period(self, claims: Array) -> Array:
        """Each layer's loss (layers, rows), for claims (d, rows) from NumPy or JAX."""
        return (self.members @ claims - self.attachments[:, None]).clip(0, self.limits[:, None])


def checked_layers(
    option: str, layers: Sequence[Layer] | Layer, names: pd.Index
) -> tuple[list[Layer], Tower]:
    """The layers that the argument `option` gave, as a list and as arrays."""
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
    attachments = np.array([layer.attachment for layer in layers], float)
    limits = np.array([layer.limit for layer in layers], float)
    return list(layers), Tower(attachments, limits, members)


def check_apart(layers: Sequence[Layer], tower: Tower) -> None:
    """No loss may be recovered twice."""
    for (first, mine), (second, theirs) in itertools.combinations(
        zip(layers, tower.members, strict=True), 2
    ):
        low, high = sorted((first, second), key=lambda layer: layer.attachment)
        top = low.attachment + low.limit
        stacked = (mine == theirs).all() and top <= high.attachment * (1 + 1e-12)
        if mine @ theirs and not stacked:
            raise DataError(
                f"The layers {first} and {second} overlap, so a loss could be recovered twice. "
                "Layers in net_of must cover different risks, or lie one above the other."
            )
