"""Observed against expected counts of active sets, with a p-value that allows for the fit."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from cbjax.fitting.estimate import Estimate
from cbjax.inference import bootstrap
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import folded
from cbjax.runtime.compiling import program
from cbjax.runtime.devices import batched, map_indices, meanwhile

MOST_LISTED = 5
_LEAST_EXPECTED = 5  # In each cell of a chi-square test
_LEAST_SHOWN = 0.05  # Larger sets are left out of a table, unless one was observed.


def all_sets(dim: int) -> np.ndarray:
    """Every active set as a row of booleans, the smaller sets first."""
    subsets = [c for size in range(dim + 1) for c in itertools.combinations(range(dim), size)]
    return np.array([[risk in subset for risk in range(dim)] for subset in subsets])


def set_label(names: Sequence[Hashable], mask: np.ndarray) -> str:
    """An active set in words, such as "Building+Contents"."""
    return "+".join(str(name) for name, active in zip(names, mask, strict=True) if active) or "none"


def count_sets(claims: Array, xp: ModuleType = np) -> Array:
    """How many complete rows of claims (d, rows) have each of `all_sets`."""
    powers = 2 ** np.arange(len(claims))
    complete = (claims >= 0).all(0)
    as_binary = ((claims > 0) * powers[:, None]).sum(0)
    row_codes = xp.where(complete, as_binary, -1)
    set_codes = all_sets(len(claims)) @ powers
    return (row_codes[None] == set_codes[:, None]).sum(1)


@batched
def _replica_counts(plan: None, shared: bootstrap.Shared, index: Array) -> Array:
    (claims,), _ = shared.source(folded(shared.key, index))
    return count_sets(claims.values, jnp)


def _pooling(expected: Array) -> np.ndarray:
    """A matrix (cells, groups) that merges neighbours until each is expected often enough."""
    from_here_on = np.cumsum(expected[::-1])[::-1]
    groups = [0]
    in_group = 0.0
    for count, later in zip(expected[:-1], from_here_on[1:], strict=True):
        in_group += count
        if min(in_group, later) >= _LEAST_EXPECTED:
            groups.append(groups[-1] + 1)
            in_group = 0.0
        else:
            groups.append(groups[-1])
    return np.eye(groups[-1] + 1)[groups]


def _weighted_chi_square_tail(weights: np.ndarray, statistic: float) -> float:
    """P(sum of weight * chi-square(1) > statistic), by Pearson's match of three moments."""
    first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
    if second <= 1e-12:
        return 1.0
    df = second**3 / third**2
    matched = (statistic - first) * np.sqrt(df / second) + df
    return float(special.chdtrc(df, max(matched, 0.0)))


def _tabled(
    estimate: Estimate, observed: Array, expected: Array
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of counts by set, and the matrix that pools its rarest sets."""
    labels = [set_label(list(estimate.names), mask) for mask in all_sets(len(estimate.names))]
    table = pd.DataFrame(
        {"observed": observed, "expected": expected}, pd.Index(labels, name="active")
    )
    order = np.argsort(expected)
    return table, _pooling(expected[order])[np.argsort(order)]


def by_simulated_sets(estimate: Estimate, simulated: np.ndarray) -> tuple[pd.DataFrame, float]:
    """Pearson's statistic against its law in simulated tables, where refits would be too dear.

    It does not allow for the fit, so its p-value errs on the large side.
    """
    observed = count_sets(estimate.observations("A diagnosis").values)
    table, pooling = _tabled(estimate, observed, simulated.mean(0))
    scaled = simulated @ pooling / np.sqrt(simulated.mean(0) @ pooling)
    weights = np.linalg.eigvalsh(np.atleast_2d(np.cov(scaled.T)))
    return table, _weighted_chi_square_tail(weights.clip(0), _pearson(table, pooling))


_chances = program()(CombBernoulli.active_set_prob)


def _unexplained_covariance(design: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The covariance of the counts (replicas, groups) that their regression on `design` leaves."""
    coefficients, _, rank, _ = np.linalg.lstsq(design, counts)
    residuals = counts - design @ coefficients
    return residuals.T @ residuals / (len(design) - rank)


def by_set(estimate: Estimate, replicas: int, key: Array) -> tuple[pd.DataFrame, float]:
    """Pearson's statistic, against its law when the parameters are fitted to the same data.

    Fitting absorbs the part of the counts' scatter that the estimates explain. What is left, by
    regression over bootstrap replicas, gives the weights of the statistic's chi-square terms.
    """
    observed = count_sets(estimate.observations("A diagnosis").values)
    plan = bootstrap.prepare(estimate, estimate.unshrunk("A diagnosis"), key, np.dtype(float))

    def for_each_replica(function: Callable[..., Array], settings: object) -> np.ndarray:
        chunks = map_indices(
            function, settings, plan.shared, range(replicas), plan.batching(replicas)
        )
        return np.concatenate(list(chunks))

    # The refits take longest to compile, so the rest is done meanwhile.
    refits = meanwhile(for_each_replica, bootstrap.replica, plan.refitter)
    counts = for_each_replica(_replica_counts, None)
    dim = estimate.model.dim
    chances = np.asarray(_chances(estimate.bare_model, all_sets(dim), brief=dim <= 3))
    table, pooling = _tabled(estimate, observed, observed.sum() * chances)
    expected = table["expected"].to_numpy()
    fits, statuses = bootstrap.split_status(refits.result())
    good = statuses == bootstrap.SUCCESS
    # Ranks keep a wild replica, such as one with df at its bound, from steering the regression.
    levels = pd.DataFrame(fits[good]).rank().to_numpy() / (good.sum() + 1)
    design = np.column_stack([np.ones(good.sum()), special.ndtri(levels)])
    statistic = _pearson(table, pooling)
    if good.sum() < 2 * design.shape[1]:  # Too few to regress, so the fit is not allowed for.
        df = max(pooling.shape[1] - 1, 1)
        return table, float(special.chdtrc(df, statistic))
    scaled = counts[good] @ pooling / np.sqrt(expected @ pooling)
    weights = np.linalg.eigvalsh(_unexplained_covariance(design, scaled))
    return table, _weighted_chi_square_tail(weights.clip(0), statistic)


def _pearson(table: pd.DataFrame, pooling: np.ndarray) -> float:
    observed, expected = table.to_numpy().T @ pooling
    return float(np.sum((observed - expected) ** 2 / expected))


def by_size(
    observed: np.ndarray, simulated: np.ndarray, fitted_moments: int
) -> tuple[pd.DataFrame, float]:
    """Counts of rows by their number of active risks, given those of simulated tables.

    The fit matches the first moments of that number, so the test sets them aside and looks at
    the shape that remains (Dzhaparidze and Nikulin).
    """
    expected = simulated.mean(0)
    size = np.arange(len(observed))
    largest_shown = np.flatnonzero((observed > 0) | (expected >= _LEAST_SHOWN)).max()
    table = pd.DataFrame({"observed": observed, "expected": expected}).rename_axis("active risks")
    table = table[size <= largest_shown]

    pooling = _pooling(expected)
    spread = np.sqrt(expected @ pooling)
    residual = (observed - expected) @ pooling / spread
    # The directions (moments, groups) in which the total and each fitted moment move the residuals
    powers = (size / len(size)) ** np.arange(fitted_moments + 1)[:, None]
    directions = (expected * powers) @ pooling / spread
    coefficients, *_ = np.linalg.lstsq(directions.T, residual)
    residual -= directions.T @ coefficients
    df = len(residual) - len(directions)
    if df <= 0:
        return table, 1.0
    # The expected counts are themselves a mean of simulations.
    statistic = residual @ residual / (1 + 1 / len(simulated))
    return table, float(special.chdtrc(df, statistic))
