"""Standard errors and confidence intervals, with one interface for both ways of getting them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cbjax.claims.observations import Observations
from cbjax.errors import DataError, check_choice, check_level, listing, warn
from cbjax.fitting.estimate import parameter_index, shown, shown_slopes
from cbjax.hints import Adjustment
from cbjax.laws.severities.pareto_tail import PRIOR_SHAPES
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import spans, to_vector
from cbjax.numerics.pytree import Array
from cbjax.numerics.ranges import Range


def on_ranges(
    model: ClaimsModel,
    function: Callable[..., Array],
    values: np.ndarray,
    tail_prior: bool = False,
) -> np.ndarray:
    """Apply function(range, values) to each block of parameters, along the last axis.

    Under a `tail_prior`, a shape's range is that of the prior.
    """
    pieces = []
    for block, span in spans(model):
        kind = PRIOR_SHAPES if tail_prior and block.is_tail_shape else block.range
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            pieces.append(function(kind, values[..., span]))
    return np.concatenate(pieces, axis=-1)


def link(kind: Range, values: np.ndarray) -> Array:
    """The values on the scale on which their intervals are symmetric."""
    return kind.link(values, np)


def unlink(kind: Range, linked: np.ndarray) -> Array:
    """The inverse of `link`, kept within the range."""
    return kind.unlink(kind.clip(linked), np)


def link_slope(kind: Range, values: np.ndarray) -> Array:
    """The derivative of the value in its link."""
    linked = kind.link(values, np)
    step = 1e-6 * np.maximum(np.abs(linked), 1e-3)
    return (kind.unlink(linked + step, np) - kind.unlink(linked - step, np)) / (2 * step)


class Errors:
    """The uncertainty of a fit's parameters.

    Attributes:
        estimates: what the intervals are centred on. For a shrunk fit these are the unshrunk
            estimates, which differ from `fit.params`.
        centre: which estimates those are, in words.
        std_errors: each parameter's standard error.
    """

    def __init__(
        self,
        model: ClaimsModel,
        centre: str,
        std_errors: np.ndarray,
        unbounded: np.ndarray,
        tail_prior: bool = False,
    ) -> None:
        self._model = model
        self._on_ranges = partial(on_ranges, model, tail_prior=tail_prior)
        self._unbounded = unbounded
        self.centre = centre
        self._values = to_vector(model)
        self._errors = std_errors
        self.estimates = pd.Series(
            shown(model, self._values), parameter_index(model), name="estimate"
        )
        self.std_errors = pd.Series(
            std_errors * shown_slopes(model), self.estimates.index, name="std_error"
        )

    def _select(self, params: str | Sequence[str] | None) -> np.ndarray:
        index = self.estimates.index
        if params is None:
            return np.arange(len(index))
        groups = index.str.replace(r"(?s)\[.*", "", regex=True)
        chosen: list[int] = []
        for name in [params] if isinstance(params, str) else params:
            found = (
                index.get_indexer_for([name]) if name in index else np.flatnonzero(groups == name)
            )
            if not len(found):
                raise DataError(
                    f"There is no parameter {name!r}. Use a group, from "
                    f"{listing(groups.unique())}, or a label such as {index[-1]!r}."
                )
            chosen += list(found)
        if not chosen:
            raise DataError("params is empty. Name a group or labels, or leave it out for all.")
        return np.array(list(dict.fromkeys(chosen)))

    def _limits(self, tail: float) -> np.ndarray:
        """Lower and upper limits, shape (2, parameters), that each leave out `tail`."""
        slopes = self._on_ranges(link_slope, self._values)
        spread = np.outer([1, -1], self._errors / np.where(slopes > 0, slopes, 1.0))
        linked = self._on_ranges(link, self._values) + special.ndtri(tail) * spread
        return shown(self._model, self._on_ranges(unlink, linked))

    def conf_int(
        self,
        level: float = 0.95,
        params: str | Sequence[str] | None = None,
        adjust: Adjustment = None,
    ) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Args:
            level: the confidence level.
            params: a group such as "rho", a label such as "mu[Building]", or a list of either. By
                default, all the parameters.
            adjust: makes the intervals hold jointly. "bonferroni" shares the error rate among
                them, and "ellipse" projects the joint confidence ellipsoid on each axis.

        Returns:
            One row for each parameter, with the columns `estimate`, `lower` and `upper`.
        """
        miss = 1 - check_level("level", level)
        rows = self._select(params)
        check_choice("adjust", adjust, (None, "bonferroni", "ellipse"))
        tail = miss / 2 / (len(rows) if adjust == "bonferroni" else 1)
        if adjust == "ellipse":
            tail = max(special.ndtr(-np.sqrt(special.chdtri(len(rows), miss))), 1e-300)
        values = self.estimates.to_numpy()
        lower, upper = np.where(self._errors > 0, self._limits(tail), values)
        table = {
            "estimate": values,
            "lower": np.where(self._unbounded, -1.0, lower),
            "upper": upper,
        }
        return pd.DataFrame(table, self.estimates.index).iloc[rows]

    def __repr__(self) -> str:
        table = self.conf_int()
        table.insert(1, "std_error", self.std_errors)
        title = f"{type(self).__name__} 95% intervals, centred on the {self.centre}"
        return f"{title}\n{table.to_string(max_rows=30, float_format='{:.4g}'.format)}"


class Godambe(Errors):
    """Sandwich errors, from `Fit.godambe`.

    Intervals are symmetric on a scale that keeps each parameter within its range.

    Attributes:
        estimates: what the intervals are centred on: for a shrunk fit, the unshrunk estimates.
        centre: which estimates those are, in words.
        std_errors: each parameter's standard error.
    """

    def __init__(
        self,
        model: ClaimsModel,
        centre: str,
        std_errors: np.ndarray,
        unbounded: np.ndarray,
        covariance: np.ndarray | None = None,
        tail_prior: bool = False,
    ) -> None:
        super().__init__(model, centre, std_errors, unbounded, tail_prior)
        self._covariance = covariance

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of all parameters, for a full-likelihood fit."""
        if self._covariance is None:
            raise DataError(
                "Pairwise errors come without covariances. Use fit.bootstrap().replicas.cov()."
            )
        index = self.estimates.index
        slopes = shown_slopes(self._model)
        return pd.DataFrame(self._covariance * np.outer(slopes, slopes), index, index)


class Draws(NamedTuple):
    """The replicas as they were refitted."""

    fitted: ClaimsModel  # The model that drew them
    data: Observations  # The claims that it was fitted to
    values: pd.DataFrame  # One row for each replica that succeeded, as the model holds them
    resampled: bool  # Whether they came from the data, and not from the model


def _recentred(draws: Draws, centred_on: ClaimsModel) -> np.ndarray:
    """Replicas from the model scatter around it. Those from the data are centred already."""
    model = draws.fitted
    values = draws.values.to_numpy()
    shift = on_ranges(model, link, to_vector(centred_on)) - on_ranges(model, link, to_vector(model))
    if draws.resampled or not shift.any():
        return values
    moved = on_ranges(model, unlink, on_ranges(model, link, values) + shift)
    return np.where(shift == 0, values, moved)


def _spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, which is exactly 0 for a constant one."""
    return (values - values[:1]).std(0, ddof=1)


class Bootstrap(Errors):
    """Bootstrap errors with percentile intervals, from `Fit.bootstrap`.

    Attributes:
        estimates: what the intervals are centred on: for a shrunk fit, the unshrunk estimates.
        centre: which estimates those are, in words.
        std_errors: each parameter's standard error.
        replicas: the parameters of each replica that succeeded, indexed by its number.
        failures: the count of the other replicas, by cause.
        failed: their total.
    """

    def __init__(
        self,
        draws: Draws,
        centred_on: ClaimsModel,
        centre: str,
        failures: dict[str, int],
        unbounded: np.ndarray,
    ) -> None:
        self._draws = draws
        values = _recentred(draws, centred_on)
        super().__init__(centred_on, centre, _spread(values), unbounded)
        values = shown(draws.fitted, values)
        self.std_errors[:] = _spread(values)
        self.replicas = pd.DataFrame(values, draws.values.index, self.estimates.index)
        self.failures = failures
        self.failed = sum(failures.values())

    def _limits(self, tail: float) -> np.ndarray:
        if tail * len(self.replicas) < 1:
            warn(
                f"{len(self.replicas)} replicas cannot resolve a tail of {tail:.2g}, so these are "
                "normal intervals with the bootstrap's standard errors. Use more replicas for "
                "percentiles."
            )
            return super()._limits(tail)
        return np.quantile(self.replicas.to_numpy(), [tail, 1 - tail], axis=0, method="weibull")


def draws_of(bootstrap: Bootstrap) -> Draws:
    """The refits behind a bootstrap. They are no attribute, since they are no public interface."""
    return bootstrap._draws
