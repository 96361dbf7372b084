"""`Loading`: from the distribution of what a layer pays to its premium."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import special

from cbjax.errors import DataError, check_kind
from cbjax.scenarios.sampling import Sampling
from cbjax.treaties.layers import Layer, is_amount, recoveries, reinstatement_premiums


@dataclass(frozen=True, kw_only=True)
class Loading:
    """What a reinsurer charges for a layer, beyond its expected loss.

    Give `mean` and `std`, or `hazard`, or `wang`. They set the layer's cost. Its premium is the
    up-front amount whose expected total with reinstatement premiums, less expenses, is that cost.

    Args:
        mean: the cost has this multiple of the expected loss added.
        std: it has this multiple of the standard deviation added.
        expenses: the share of all premiums that goes on expenses and brokerage, below 1.
        hazard: the cost is the mean under the survival function S^(1 / hazard), the proportional
            hazards transform. It is 1 or more.
        wang: the cost is the mean under Wang's transform, Φ(Φ⁻¹(S) + wang).

    Examples:
        >>> import cbjax as cb
        >>> loading = cb.Loading(std=0.1, expenses=0.1)
        >>> prices = fit.price(cb.Layer(20, 30), scenarios=20_000, loading=loading)
        >>> bool((prices["premium"] > prices["expected_loss"]).all())
        True
    """

    mean: float = 0.0
    std: float = 0.0
    expenses: float = 0.0
    hazard: float = 1.0
    wang: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not is_amount(value) or not field.default <= value < math.inf:
                raise DataError(
                    f"A loading's {field.name} must be a finite number of {field.default:g} or "
                    f"more, not {value!r}."
                )
        if self.expenses >= 1:
            raise DataError(
                "A loading's expenses are a share of the premium, below 1, as in 0.1; not "
                f"{self.expenses!r}."
            )
        if sum(map(bool, (self.mean or self.std, self.hazard - 1, self.wang))) > 1:
            raise DataError(
                "A loading has one principle. Give mean and std, or hazard, or wang, each with any "
                "expenses."
            )

    def __str__(self) -> str:
        given = (field.name for field in fields(self) if getattr(self, field.name) != field.default)
        return ", ".join(f"{name} {getattr(self, name):g}" for name in given) or "nothing"


def checked_loading(loading: Loading | None) -> Loading | None:
    """The argument `loading`."""
    if loading is not None:
        check_kind("loading", loading, Loading, "a cb.Loading, such as cb.Loading(std=0.1)")
    return loading


class Estimated(NamedTuple):
    """A figure from scenarios. To first order, its error is that of the mean of `influence`."""

    value: float
    influence: np.ndarray


def _distorted_mean(loading: Loading, paid: np.ndarray, sampling: Sampling) -> Estimated:
    """The integral of the transformed survival function."""
    places = np.flatnonzero(paid > 0)
    places = places[np.argsort(-paid[places])]
    steps = -np.diff(paid[places], append=0.0)
    survival = np.cumsum(sampling.weights[places]).clip(1e-300, 1 - 1e-16)
    if loading.wang:
        score = special.ndtri(survival)
        transformed = special.ndtr(score + loading.wang)
        slope = np.exp(-loading.wang * (score + loading.wang / 2))
    else:
        transformed = survival ** (1 / loading.hazard)
        slope = transformed / (loading.hazard * survival)
    influence = np.zeros(len(paid))
    influence[places] = np.cumsum((steps * slope)[::-1])[::-1]
    return Estimated(steps @ transformed, influence)


def _cost(loading: Loading, paid: np.ndarray, sampling: Sampling, tail_index: float) -> Estimated:
    if tail_index <= (2 if loading.std else loading.hazard):
        return Estimated(math.inf, paid)
    if loading.wang or loading.hazard > 1:
        return _distorted_mean(loading, paid, sampling)
    mean, std = sampling.mean(paid), sampling.std(paid)
    influence = (1 + loading.mean) * paid + loading.std * (paid - mean) ** 2 / (2 * std or 1.0)
    return Estimated((1 + loading.mean) * mean + loading.std * std, influence)


def technical_premium(
    layer: Layer, losses: np.ndarray, sampling: Sampling, tail_index: float, loading: Loading
) -> Estimated:
    """A layer's up-front premium, with the influence on the mean of all its premiums.

    `losses` are the whole layer's, and `tail_index` is that of what it pays.
    """
    cost, influence = _cost(loading, recoveries(layer, losses), sampling, tail_index)
    times_paid = 1 + sampling.mean(reinstatement_premiums(layer, losses))
    return Estimated(cost / (1 - loading.expenses) / times_paid, influence / (1 - loading.expenses))
