"""Standard errors and confidence intervals, with one interface for both ways of getting them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cbjax.errors import DataError, check_choice, check_level, listing, warn
from cbjax.estimation.estimate import parameter_index, shown, shown_slopes
from cbjax.model.parameters import spans, to_vector
from cbjax.numerics.pytree import Array
from cbjax.numerics.ranges import Range


def on_ranges(model: Any, function: Callable[..., Array], *arrays: np.ndarray) -> np.ndarray:
    """Apply function(range, ...) to each block of parameters, along the arrays' last axis."""
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        pieces = [function(b.range, *(a[..., span] for a in arrays)) for b, span in spans(model)]
    return np.concatenate(pieces, axis=-1)


def link(kind: Range, values: np.ndarray) -> Array:
    return kind.link(values, np)


def unlink(kind: Range, linked: np.ndarray) -> Array:
    return kind.unlink(kind.clip(linked), np)


def link_slope(kind: Range, values: np.ndarray) -> Array:
    """The derivative of the value in its link."""
    linked = kind.link(values, np)
    step = 1e-6 * np.maximum(np.abs(linked), 1e-3)
    return (kind.unlink(linked + step, np) - kind.unlink(linked - step, np)) / (2 * step)


class Errors:
    """The uncertainty of a fit's parameters.

    `estimates` are what the intervals are centred on, and `centre` says in words which they are:
    for a shrunk fit they are the unshrunk ones, and differ from `fit.params`.
    """

    def __init__(
        self, model: Any, centre: str, std_errors: np.ndarray, unbounded: np.ndarray
    ) -> None:
        self._model = model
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
        slopes = on_ranges(self._model, link_slope, self._values)
        spread = np.outer([1, -1], self._errors / np.where(slopes > 0, slopes, 1.0))
        linked = on_ranges(self._model, link, self._values) + special.ndtri(tail) * spread
        return shown(self._model, on_ranges(self._model, unlink, linked))

    def conf_int(
        self,
        level: float = 0.95,
        params: str | Sequence[str] | None = None,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Columns estimate, lower and upper, for a group such as "rho", some labels, or all.

        With `adjust`, the intervals hold jointly: "bonferroni" shares the error rate among them,
        and "ellipse" projects the joint confidence ellipsoid on each axis.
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
    """Sandwich errors. Intervals are symmetric on a scale that keeps each within its range."""

    def __init__(
        self,
        model: Any,
        centre: str,
        std_errors: np.ndarray,
        unbounded: np.ndarray,
        covariance: np.ndarray | None = None,
    ) -> None:
        super().__init__(model, centre, std_errors, unbounded)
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


class Bootstrap(Errors):
    """Bootstrap errors, with percentile intervals.

    `replicas` has a row for each replica that succeeded, indexed by its number. `failures` counts
    the others by cause, and `failed` is their total.
    """

    def __init__(
        self,
        fitted: Any,
        centred_on: Any,
        centre: str,
        drawn: pd.DataFrame,
        failures: dict[str, int],
        unbounded: np.ndarray,
        resampled: bool = False,
    ) -> None:
        """`drawn` scatter around `fitted`, the model that drew them, and move to `centred_on`.

        If they were `resampled` from the data, they are there already.
        """
        self._fitted = to_vector(fitted)
        self._drawn = drawn.to_numpy()
        values = self._drawn
        shift = on_ranges(fitted, link, to_vector(centred_on)) - on_ranges(
            fitted, link, self._fitted
        )
        if shift.any() and not resampled:
            moved = on_ranges(fitted, unlink, on_ranges(fitted, link, values) + shift)
            values = np.where(shift == 0, values, moved)
        super().__init__(centred_on, centre, (values - values[:1]).std(0, ddof=1), unbounded)
        values = shown(fitted, values)
        self.std_errors[:] = (values - values[:1]).std(0, ddof=1)
        self.replicas = pd.DataFrame(values, drawn.index, self.estimates.index)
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


def drawn_parameters(bootstrap: Bootstrap, model: Any) -> np.ndarray:
    """The replicas as they scatter around `model`, which must be the one that drew them."""
    if not isinstance(bootstrap, Bootstrap) or not np.array_equal(
        bootstrap._fitted, to_vector(model)
    ):
        raise DataError("bootstrap must be True, or a result of this fit's own fit.bootstrap().")
    return bootstrap._drawn
