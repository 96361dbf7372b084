"""From a fit and what the user assumes to the estimate that forecasts follow."""

import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cbjax.claims.by_risk import by_risk
from cbjax.errors import DataError, listing, warn
from cbjax.fitting.estimate import Assumed, Estimate
from cbjax.laws.copulas import EventCopula
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import from_vector, spans, to_vector
from cbjax.numerics.correlation import nearest_valid
from cbjax.numerics.pytree import to_numpy
from cbjax.numerics.ranges import PROBABILITY, Closed, FromZero, LogMean, LogRate, Range

_LEAST_EIGENVALUE = 1e-8
_MOST_SUGGESTED = 12
_LEAST_USUAL_GROWTH = 0.25


def checked_number(name: str, value: Any, lower: float = -math.inf, closed: bool = False) -> float:
    """A finite number above a bound, or if that is `closed`, at it."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if is_number and (value > lower or (closed and value == lower)):
        return float(value)
    bound = f" of {lower:g} or more" if closed else f" above {lower:g}" * math.isfinite(lower)
    raise DataError(f"{name} must be a finite number{bound}, not {value!r}.")


def _as_held(label: str, kind: Range, given: Any) -> float:
    """A value as the model holds it, from the one that users see, which must be in its range."""
    value = checked_number(label, given)
    shown = {LogRate: (0, 1), LogMean: (0, math.inf), FromZero: (0, math.inf)}
    own = getattr(kind, "lower", -math.inf), getattr(kind, "upper", math.inf)
    lower, upper = shown.get(type(kind), own)
    ends = (lower, upper) if isinstance(kind, Closed | FromZero) else ()
    is_certain = label.startswith("p[") and kind == PROBABILITY and value == 1
    if not (lower < value < upper or value in ends or is_certain):
        between = f"{'from' if ends else 'above'} {lower:g}"
        between += f" {'to' if ends else 'and below'} {upper:g}" * math.isfinite(upper)
        raise DataError(f"{label} must be {between}, not {value:g}. Give a value in that range.")
    if isinstance(kind, LogRate):
        return math.log(-math.log1p(-value))
    return math.log(value) if isinstance(kind, LogMean) else value


def _label(name: object, labels: pd.Index) -> str:
    """The label of `fit.params` that a name means. A pair of risks may come in either order."""

    def tidy(text: str) -> str:
        return text.replace(", ", ",")

    known = {tidy(label): label for label in labels}
    text = tidy(str(name))
    spellings = [text]
    if text.startswith("rho[") and text.endswith("]"):
        pair = text[4:-1]
        spellings += [f"rho[{pair[k + 1 :]},{pair[:k]}]" for k, x in enumerate(pair) if x == ","]
    for spelling in spellings:
        if spelling in known:
            return known[spelling]
    near = difflib.get_close_matches(text, labels, _MOST_SUGGESTED, 0.5) or labels
    raise DataError(
        f"There is no parameter {str(name)!r}. Use one in fit.params, such as {listing(near)}."
    )


def check_matrix(corr: np.ndarray, valid: np.ndarray, labels: Mapping[int, str]) -> None:
    """Refuse correlations that make no valid matrix, and give the nearest that do.

    `labels` names the pairs that may move, by their places. The others are as in the `valid` one.
    """
    if np.linalg.eigvalsh(corr)[0] >= min(_LEAST_EIGENVALUE, np.linalg.eigvalsh(valid)[0] / 2):
        return
    pairs = np.triu_indices(len(corr), 1)
    is_free = np.zeros(corr.shape, bool)
    is_free[pairs] = np.isin(np.arange(len(pairs[0])), list(labels))
    nearest = nearest_valid(corr, valid, is_free | is_free.T)[pairs]
    values = [f"{label} = {nearest[place]:.4f}" for place, label in labels.items()]
    rest = f", and {len(values) - 30} more" * (len(values) > 30)
    raise DataError(
        "No risks can have all these correlations together: they make no valid matrix. With any "
        f"others as they are, the nearest valid values are {', '.join(values[:30])}{rest}."
    )


def _check_together(model: ClaimsModel, base: Estimate, places: np.ndarray) -> None:
    """Refuse values that are each in range, and are not so together."""
    for block, span in spans(model):
        own = places[(span.start <= places) & (places < span.stop)]
        if block.group == "rho" and len(own):
            labels = {place - span.start: base.params.index[place] for place in own}
            check_matrix(np.asarray(model.copula.corr), np.asarray(base.model.copula.corr), labels)
        if block.group.endswith("weight") and len(own) and block.values.sum() >= 1:
            raise DataError(f"The two {block.group}s must add up to less than 1. Lower one.")
    copula = model.copula
    is_plain = isinstance(copula, EventCopula) and model.effects is None
    if is_plain and copula.event < model.frequency.max() * (1 - 1e-9):
        raise DataError(
            f"A claim needs an event, so event must be at least the largest p, which is "
            f"{model.frequency.max():.4g}. Assume that too, or use growth=."
        )


def _by_risk(
    option: str, value: Any, params: dict[Any, Any], before: np.ndarray, names: pd.Index
) -> np.ndarray:
    """Each risk's growth or inflation. One that is left out keeps what it had `before`.

    It takes labels such as "growth" and "growth[Fire]" out of the `params`. The finer one counts.
    """
    found = filter(None, (re.fullmatch(rf"{option}\[(.*)\]", str(name)) for name in list(params)))
    labelled = {label[1]: params.pop(label[0]) for label in found}
    stated = [each for each in (params.pop(option, None), labelled or None) if each is not None]
    if stated and value is not None:
        raise DataError(f"{option} is given both in params and as an argument. Give it once.")
    lower, closed = (0, True) if option == "growth" else (-1, False)
    values = np.array(before)
    for each in stated or [value]:
        for risk, given in enumerate(by_risk(option, each, names)):
            values[risk] = (
                values[risk] if given is None else checked_number(option, given, lower, closed)
            )
    return values


def warn_of_slips(before: Estimate, after: Estimate) -> None:
    """Growth is a factor and inflation a rate, and each is easily given as the other."""
    growth = after.growth[(after.growth != before.growth) & (after.growth > 0)]
    if len(growth) and (least := growth.min()) < _LEAST_USUAL_GROWTH:
        warn(
            f"A growth of {least:g} leaves {least:.0%} of the claims. To add that share, give "
            f"{1 + least:g}."
        )
    inflation = after.inflation[after.inflation != before.inflation]
    if len(inflation) and (most := inflation.max()) >= 1:
        warn(f"An inflation of {most:g} raises every amount by {most:,.0%}. For 5%, give 0.05.")


def assumed(
    estimate: Estimate, params: Mapping[str, float] | pd.Series | None, growth: Any, inflation: Any
) -> Estimate:
    """`Fit.assume`. The new assumptions are added to any that the estimate has, or replace them."""
    if not isinstance(params, Mapping | pd.Series | None):
        raise DataError("params must map names in fit.params to values, as in {'mu[Fire]': 1.2}.")
    base, labels = estimate.as_fitted, estimate.params.index
    params = {} if params is None else dict(params.items())
    factors = (
        _by_risk("growth", growth, params, estimate.growth, base.names),
        _by_risk("inflation", inflation, params, estimate.inflation, base.names),
    )
    given = [(_label(name, labels), value) for name, value in params.items()]
    if len(dict(given)) < len(given):
        raise DataError("params has two values for one parameter. Name each once.")
    values = ({} if estimate.assumed is None else estimate.assumed.values) | dict(given)

    vector = to_vector(base.model)
    kinds = [block.range for block, _ in spans(base.model) for _ in block.values]
    places = labels.get_indexer(list(values))
    for place, (label, value) in zip(places, values.items(), strict=True):
        vector[place] = _as_held(label, kinds[place], value)
    model = to_numpy(from_vector(base.model, vector)) if values else base.model
    _check_together(model, base, places)
    record = Assumed(
        base,
        {label: float(value) for label, value in values.items()},
        *factors,
        {} if estimate.assumed is None else estimate.assumed.limits,
    )
    if base.encoder.unit == "event" and not record.growth.all():
        raise DataError("In continuous time, every risk needs a growth above 0. Use a limit of 0.")
    solution = base.solution._replace(copula=model.copula)
    recorded = base.recorded
    prior_share = np.array(base.prior_share)
    if values:  # The fit's own log-likelihood no longer holds, and nor does a prior on a shape.
        solution = solution._replace(log_likelihood=None)
        recorded = recorded._replace(likelihood=None)
        for block, span in spans(model) if len(prior_share) else ():
            if block.is_tail_shape and block.columns is not None:
                prior_share[block.columns[np.isin(range(span.start, span.stop), places)]] = 0.0
    changes = {"model": model, "solution": solution, "recorded": recorded, "assumed": record}
    return replace(base, prior_share=tuple(prior_share.tolist()), **changes)  # type: ignore[arg-type]
