"""Rows that are not independent: clusters, and neighbours in time."""

import numpy as np
import pandas as pd

from cbjax.claims.inputs import covariate_frame, on_index
from cbjax.claims.observations import Observations
from cbjax.dependence.row_groups import RowGroups
from cbjax.errors import DataError, check_count, warn
from cbjax.fitting.estimate import Estimate
from cbjax.hints import Clusters
from cbjax.model.base import ClaimsModel

_FEW_CLUSTERS = 30


def cluster_numbers(cluster: Clusters, data: Observations) -> np.ndarray:
    """Each row's cluster, from 0. `cluster` has a label for each row, or names a covariate."""
    index = data.claims.index
    if isinstance(cluster, str):
        covariates = covariate_frame(data.inputs.covariates, index)
        if cluster not in covariates:
            raise DataError(f"cluster names the column {cluster!r}, which the covariates lack.")
        cluster = covariates[cluster]
    if isinstance(cluster, pd.Series):
        cluster = on_index("cluster", cluster, index)
    if np.asarray(cluster, object).shape != (len(index),):
        raise DataError(f"cluster must have one label for each of the {len(index):,} rows.")
    codes, labels = pd.factorize(pd.Series(cluster))
    if (codes < 0).any():
        raise DataError(
            f"cluster is missing in row {index[codes.argmin()]}. Give every row a label."
        )
    if len(labels) < 2:
        raise DataError("cluster has a single label. Errors need many clusters.")
    if len(labels) < _FEW_CLUSTERS:
        warn(f"With only {len(labels)} clusters, the errors are noisy and tend to be too small.")
    return codes


def cluster_groups(codes: np.ndarray) -> RowGroups:
    """A group for each cluster, from the `cluster_numbers`."""
    sizes = np.bincount(codes)
    return RowGroups(
        np.argsort(codes, kind="stable"),
        sizes.cumsum() - sizes,
        sizes.cumsum(),
        np.ones(len(sizes)),
    )


def _bartlett(times: np.ndarray, lags: int) -> RowGroups:
    """Newey and West's weights, 1 - lag / (lags + 1), as every stretch of lags + 1 periods."""
    order = np.argsort(times, kind="stable")
    # The rows in a stretch change only when one enters or leaves.
    changes = np.unique(np.concatenate([times - lags, times + 1]))
    starts, stops = (np.searchsorted(times[order], changes[:-1] + reach) for reach in (0, lags + 1))
    return RowGroups(order, starts, stops, np.diff(changes) / (lags + 1))


def _for_persistence(times: np.ndarray, model: ClaimsModel) -> RowGroups:
    """Bartlett's weights over about one lifetime of any persistence, which keeps errors steady.

    Such a window sees only part of the serial correlation, and fitting absorbs some more. The
    fitted decays say what part, and the variance in excess of the plain one is scaled up by that.
    """
    count = len(times)
    lags = np.arange(1, times.max() + 1)
    correlations = model.autocorrelation(lags) * (1 - lags / (times.max() + 1))
    whole_excess = 2 * correlations.sum()
    if whole_excess < 1e-9:
        return RowGroups()
    mean_lag = correlations @ lags / correlations.sum()
    reach = int(np.clip(2 * mean_lag, 2, max(count // 20, 2)))
    bartlett_weights = (1 - lags / (reach + 1)).clip(0)
    excess_seen = 2 * correlations @ bartlett_weights - reach * whole_excess / count
    factor = float(np.clip(whole_excess / max(excess_seen, 1e-9), 1, 20))
    near = _bartlett(times, reach)
    singles = np.arange(count)
    # Even for independent rows, fitting takes the share reach / count from a window's variance.
    single_weights = np.full(count, 1 - factor * (1 - reach / count))
    return RowGroups(
        near.order,
        np.append(near.starts, singles),
        np.append(near.stops, singles + 1),
        np.append(factor * near.weights, single_weights),
    )


def choose_groups(
    estimate: Estimate, cluster: Clusters | None, lags: int | str | None
) -> RowGroups:
    """The groups of rows that the arguments of `Fit.godambe` ask for."""
    data = estimate.observations("Godambe's sandwich")
    if cluster is not None and lags is not None:
        raise DataError("Give cluster or lags, not both. Clusters may be stretches of time.")
    if cluster is not None:
        return cluster_groups(cluster_numbers(cluster, data))
    times = estimate.calendar.times(data.claims.index)
    if lags is None:
        return _for_persistence(times, estimate.model)
    if isinstance(lags, str) and lags == "auto":
        lags = int(np.sqrt(times.max() + 1))
    if (lags := check_count("lags", lags, 0)) > times.max() / 2:
        raise DataError(f"lags must be under half the {times.max() + 1:,} periods, not {lags:,}.")
    return _bartlett(times, lags) if lags else RowGroups()
