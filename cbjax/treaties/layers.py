"""`Layer`: a treaty's terms, and what they make of its losses over a horizon."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from cbjax.claims.calendar.hours import checked_hours, events_in_words
from cbjax.errors import DataError, check_choice, check_count

Per = Literal["claim", "period", "horizon"]
Basis = Literal[Per, "event"]
BASES: tuple[Basis, ...] = ("claim", "period", "event", "horizon")  # From the finest


def is_amount(value: object) -> bool:
    """Whether it is a number of 0 or more."""
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) >= 0


@dataclass(frozen=True)
class Layer:
    """A treaty: a share of what lies between an attachment and that plus a limit.

    A quota share is `Layer(0, float("inf"), share=0.3)`, and a stop loss has `per="horizon"`.

    Args:
        attachment: the amount above which the layer pays.
        limit: the most that it pays on one amount, before its share. It may be infinite.
        reinstatements: with n of them, it pays at most n + 1 limits over the horizon. By default
            the cover is restored without end.
        reinstatement_rate: the cost of restoring a whole limit, as a multiple of the premium; or a
            list, with one for each reinstatement. By default 1 if there is a number of
            reinstatements, and otherwise 0.
        risks: the risks that it covers. By default, all of them.
        aggregate_deductible: how much of the layer's losses over the horizon is retained first.
        per: the amounts that it applies to: each "claim", each "period"'s sum over its risks, or
            their total over the "horizon". By default it is each claim for a fit to a ledger, each
            period for a table, and each event's sum for a fit to events or from `cb.levy`.
        share: the part of the layer that is ceded, above 0 and up to 1. The other terms are those
            of the whole layer.
        premium: a quoted up-front premium, for the share that is ceded. A net total then includes
            it, with the reinstatement premiums that follow from it.
        hours: an hours clause, such as 72. The layer then applies to each event's sum over its
            risks, and the events are chosen as by `Ledger.events`.

    Examples:
        >>> import cbjax as cb
        >>> print(cb.Layer(attachment=20, limit=30, reinstatements=2))
        30 xs 20
        >>> print(cb.Layer(20, 30, reinstatement_rate=[1.0, 0.5], per="claim", share=0.6))
        60% of 30 xs 20 per claim
    """

    attachment: float
    limit: float
    reinstatements: int | None = None
    reinstatement_rate: float | Sequence[float] | None = None
    risks: Sequence[Hashable] | None = None
    _: KW_ONLY
    aggregate_deductible: float = 0.0
    per: Per | None = None
    share: float = 1.0
    premium: float | None = None
    hours: float | None = None

    def __post_init__(self) -> None:
        if self.reinstatements is not None:
            check_count("reinstatements", self.reinstatements, 0)
        amounts = [(name, getattr(self, name)) for name in ("attachment", "aggregate_deductible")]
        amounts += [("premium", self.premium)] * (self.premium is not None)
        for name, value in [*amounts, *(("reinstatement_rate", x) for x in self._settled_rates())]:
            if not is_amount(value) or math.isinf(value):
                raise DataError(
                    f"A layer's {name} must be a number that is finite, and 0 or more, not "
                    f"{value!r}."
                )
        if not is_amount(self.limit) or self.limit == 0:
            raise DataError(
                f"A layer's limit must be a number that is above 0, not {self.limit!r}."
            )
        if not is_amount(self.share) or not 0 < self.share <= 1:
            raise DataError(
                f"A layer's share must be above 0 and at most 1, as in 0.6, not {self.share!r}."
            )
        check_choice("per", self.per, (None, *get_args(Per)))
        if self.hours is not None and checked_hours(self.hours) and self.per is not None:
            raise DataError("A layer with hours applies to each event's sum. Leave out per.")
        is_restored = self.reinstatements != 0 and (self.reinstatements or self.reinstatement_rate)
        if self.per == "horizon" and is_restored:
            raise DataError(
                "A layer per horizon pays once, so its cover is never reinstated. Leave out "
                "reinstatements and their rate."
            )
        if self.risks is not None:
            risks = (self.risks,) if isinstance(self.risks, str | int) else tuple(self.risks)
            object.__setattr__(self, "risks", risks)

    def _settled_rates(self) -> Sequence[Any]:
        """Fill in the rate or the number of reinstatements, where the other implies it."""
        rate: object = self.reinstatement_rate
        if not isinstance(rate, list | tuple | np.ndarray | pd.Series):
            rate = float(self.reinstatements is not None) if rate is None else rate
            object.__setattr__(self, "reinstatement_rate", rate)
            return [rate]
        rates = tuple(rate)
        if self.reinstatements not in (None, len(rates)):
            raise DataError(
                f"reinstatement_rate lists {len(rates)} rates, but there are {self.reinstatements} "
                "reinstatements. Give one for each, or one number for all."
            )
        object.__setattr__(self, "reinstatements", len(rates))
        object.__setattr__(self, "reinstatement_rate", rates)
        return rates

    def __str__(self) -> str:
        share = "" if self.share == 1 else f"{100 * self.share:.6g}% of "
        text = f"{share}{self.limit:,.10g} xs {self.attachment:,.10g}"
        if share and is_proportional(self):
            text = f"{100 * self.share:.6g}% quota share"
        per = "" if self.per is None else f" per {self.per}"
        per += "" if self.hours is None else f" per {events_in_words(self.hours)}"
        risks = "" if self.risks is None else " on " + "+".join(map(str, self.risks))
        return text + per + risks


def most_paid(layer: Layer) -> float:
    """The most that the whole layer can pay over the horizon."""
    return math.inf if layer.reinstatements is None else (layer.reinstatements + 1) * layer.limit


def has_aggregate_terms(layer: Layer) -> bool:
    """Whether the layer has an aggregate deductible or an aggregate limit."""
    return layer.aggregate_deductible > 0 or math.isfinite(most_paid(layer))


def is_proportional(layer: Layer) -> bool:
    """Whether it takes the same share of every amount, and so of any sum of them."""
    return layer.attachment == 0 and math.isinf(layer.limit) and not has_aggregate_terms(layer)


def recoveries(layer: Layer, losses: np.ndarray) -> np.ndarray:
    """What it pays, given the whole layer's losses summed over the horizon."""
    return layer.share * (losses - layer.aggregate_deductible).clip(0, most_paid(layer))


def reinstatement_premiums(layer: Layer, losses: np.ndarray) -> np.ndarray:
    """What restoring its cover costs, as a multiple of the premium."""
    if math.isinf(layer.limit):
        return np.zeros_like(losses)
    used = (losses - layer.aggregate_deductible).clip(0) / layer.limit
    rate = layer.reinstatement_rate or 0.0
    if isinstance(rate, Sequence):
        return np.interp(used, np.arange(len(rate) + 1), np.cumsum([0.0, *rate]))
    return rate * used.clip(max=math.inf if layer.reinstatements is None else layer.reinstatements)


def _further_terms(layer: Layer) -> str:
    """The terms that a layer's name leaves out, each after a comma."""
    terms = []
    count, rates = layer.reinstatements, np.atleast_1d(layer.reinstatement_rate or 0.0)
    if count is not None or rates.any():
        paid = " at " + "+".join(f"{rate:.0%}" for rate in rates) if count != 0 else ""
        number = "unlimited" if count is None else count
        terms.append(f"{number} reinstatement{'s' * (count != 1)}{paid}")
    if layer.aggregate_deductible:
        terms.append(f"aggregate deductible {layer.aggregate_deductible:,.10g}")
    if layer.premium is not None:
        terms.append(f"premium {layer.premium:,.10g}")
    return "".join(f", {term}" for term in terms)


def labels_of(layers: Sequence[Layer]) -> pd.Index:
    """The layers' names. Layers of one name add their further terms, and equal ones a number."""
    names = Counter(map(str, set(layers)))
    seen = Counter[str]()
    labels = []
    for layer in layers:
        label = f"{layer}{_further_terms(layer) if names[str(layer)] > 1 else ''}"
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return pd.Index(labels, name="layer")
