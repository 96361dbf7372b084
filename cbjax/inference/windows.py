"""Rows that are not independent: clusters, and neighbours in time."""

from typing import Any

import numpy as np
import pandas as pd

from cbjax.data.observations import Observations, covariate_frame, on_index
from cbjax.data.timeline import dates_of
from cbjax.errors import DataError, check_count, warn
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins.influence import Windows

_FEW_CLUSTERS = 30


def cluster_windows(cluster: Any, data: Observations) -> Windows:
    """A window for each cluster. `cluster` has a label for each row, or names a covariate."""
    index = data.claims.index
    if isinstance(cluster, str):
        covariates = covariate_frame(data.inputs.covariates, index)
        if cluster not in covariates:
            raise DataError(f"cluster names the column {cluster!r}, which the covariates lack.")
        cluster = covariates[cluster]
    if isinstance(cluster, pd.Series):
        cluster = on_index("cluster", cluster, index)
    if np.shape(cluster) != (len(index),):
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
    sizes = np.bincount(codes)
    return Windows(
        np.argsort(codes, kind="stable"),
        sizes.cumsum() - sizes,
        sizes.cumsum(),
        np.ones(len(sizes)),
    )


def _times(estimate: Estimate, data: Observations) -> np.ndarray:
    dates = dates_of(data.claims.index)
    if estimate.timeline is None or dates is None:
        return np.arange(len(data.claims))
    positions = estimate.timeline.positions(dates)
    return np.round(positions - positions.min()).astype(int)


def _bartlett(times: np.ndarray, lags: int) -> Windows:
    """Newey and West's weights, 1 - lag / (lags + 1), as every stretch of lags + 1 periods."""
    order = np.argsort(times, kind="stable")
    # The rows in a stretch change only when one enters or leaves.
    changes = np.unique(np.concatenate([times - lags, times + 1]))
    starts, stops = (np.searchsorted(times[order], changes[:-1] + reach) for reach in (0, lags + 1))
    return Windows(order, starts, stops, np.diff(changes) / (lags + 1))


def _with_memory(times: np.ndarray, persistence: Any) -> Windows:
    """Bartlett's weights over about one lifetime of the memory, which keeps the errors steady.

    Such a window sees only part of the serial correlation, and fitting absorbs some more. The
    fitted decays say what part, and the variance in excess of the plain one is scaled up by that.
    """
    count = len(times)
    lags = np.arange(1, times.max() + 1)
    correlations = persistence.autocorrelation(lags) * (1 - lags / (times.max() + 1))
    whole = 2 * correlations.sum()
    if whole < 1e-9:
        return Windows()
    reach = int(np.clip(2 * correlations @ lags / correlations.sum(), 2, max(count // 20, 2)))
    seen = 2 * correlations @ (1 - lags / (reach + 1)).clip(0) - reach * whole / count
    factor = float(np.clip(whole / max(seen, 1e-9), 1, 20))
    near = _bartlett(times, reach)
    single = np.arange(count)
    # Even without memory, fitting takes the share reach / count from a window's variance.
    plain = np.full(count, 1 - factor * (1 - reach / count))
    return Windows(
        near.order,
        np.append(near.starts, single),
        np.append(near.stops, single + 1),
        np.append(factor * near.weights, plain),
    )


def choose_windows(estimate: Estimate, cluster: Any, lags: Any) -> Windows:
    data = estimate.observations("Godambe's sandwich")
    if cluster is not None and lags is not None:
        raise DataError("Give cluster or lags, not both. Clusters may be stretches of time.")
    if cluster is not None:
        return cluster_windows(cluster, data)
    if lags is None and estimate.model.persistence is None:
        return Windows()
    times = _times(estimate, data)
    if lags is None:
        return _with_memory(times, estimate.model.persistence)
    if isinstance(lags, str) and lags == "auto":
        lags = int(np.sqrt(times.max() + 1))
    if (lags := check_count("lags", lags, 0)) > times.max() / 2:
        raise DataError(f"lags must be under half the {times.max() + 1:,} periods, not {lags:,}.")
    return _bartlett(times, lags) if lags else Windows()
