"""Observed against expected counts of active sets, with a p-value that allows for the fit."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from cbjax.estimation.estimate import Estimate
from cbjax.inference import bootstrap
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program
from cbjax.runtime.devices import map_indices

MOST_LISTED = 5
_LEAST_EXPECTED = 5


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
    codes = xp.where((claims >= 0).all(0), ((claims > 0) * powers[:, None]).sum(0), -1)
    return (codes[None] == (all_sets(len(claims)) @ powers)[:, None]).sum(1)


def _replica_counts(plan: None, shared: bootstrap.Shared, index: Array) -> Array:
    claims, _ = shared.source(jax.random.fold_in(shared.key, index))
    return count_sets(claims, jnp)


def _pooling(expected: Array) -> np.ndarray:
    """A matrix that merges neighbouring cells until each is expected often enough."""
    groups = [0]
    mass = 0.0
    for count, later in zip(expected[:-1], np.cumsum(expected[::-1])[::-1][1:], strict=True):
        mass += count
        full = min(mass, later) >= _LEAST_EXPECTED
        groups.append(groups[-1] + full)
        mass *= not full
    return np.eye(groups[-1] + 1)[groups]


def _weighted_chi_square_tail(weights: np.ndarray, statistic: float) -> float:
    """By matching three moments to a shifted chi-square (Pearson)."""
    first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
    if second <= 1e-12:
        return 1.0
    df = second**3 / third**2
    return float(special.chdtrc(df, max((statistic - first) * np.sqrt(df / second) + df, 0.0)))


def _tabled(
    estimate: Estimate, observed: Array, expected: Array
) -> tuple[pd.DataFrame, np.ndarray]:
    labels = [set_label(list(estimate.names), mask) for mask in all_sets(estimate.model.dim)]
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


def by_set(estimate: Estimate, replicas: int, key: Array) -> tuple[pd.DataFrame, float]:
    """Pearson's statistic, against its law when the parameters are fitted to the same data.

    Fitting absorbs the part of the counts' scatter that the estimates explain. What is left, by
    regression over bootstrap replicas, gives the weights of the statistic's chi-square terms.
    """
    observed = count_sets(estimate.observations("A diagnosis").values)
    plan = bootstrap.prepare(estimate, estimate.unshrunk("A diagnosis"), key, np.dtype(float))

    def for_each_replica(function: Callable[..., Array], settings: object) -> np.ndarray:
        chunks = map_indices(function, settings, plan.shared, range(replicas), plan.batch)
        return np.concatenate(list(chunks))

    fits, statuses = bootstrap.split_status(for_each_replica(bootstrap.replica, plan.refitter))
    counts = for_each_replica(_replica_counts, None)
    dim = estimate.model.dim
    chances = np.asarray(_chances(estimate.bare_model, all_sets(dim), brief=dim <= 3))
    table, pooling = _tabled(estimate, observed, observed.sum() * chances)
    expected = table["expected"].to_numpy()
    good = statuses == bootstrap.SUCCESS
    # Ranks keep a wild replica, such as one with df at its bound, from steering the regression.
    scores = special.ndtri(pd.DataFrame(fits[good]).rank().to_numpy() / (good.sum() + 1))
    design = np.column_stack([np.ones(good.sum()), scores])
    if good.sum() < 2 * design.shape[1]:
        return table, float(special.chdtrc(max(pooling.shape[1] - 1, 1), _pearson(table, pooling)))
    scaled = counts[good] @ pooling / np.sqrt(expected @ pooling)
    coefficients, _, rank, _ = np.linalg.lstsq(design, scaled)
    residuals = scaled - design @ coefficients
    weights = np.linalg.eigvalsh(residuals.T @ residuals / (len(design) - rank))
    return table, _weighted_chi_square_tail(weights.clip(0), _pearson(table, pooling))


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
    shown = size <= np.flatnonzero((observed > 0) | (expected >= 0.05)).max()
    table = pd.DataFrame({"observed": observed, "expected": expected}).rename_axis("active risks")[
        shown
    ]
    pooling = _pooling(expected)
    root = np.sqrt(expected @ pooling)
    moments = (
        (expected * (size / len(size)) ** np.arange(fitted_moments + 1)[:, None]) @ pooling / root
    )
    residual = (observed - expected) @ pooling / root
    residual -= moments.T @ np.linalg.lstsq(moments.T, residual)[0]
    df = len(root) - len(moments)
    statistic = residual @ residual / (1 + 1 / len(simulated))
    return table, float(special.chdtrc(df, statistic)) if df > 0 else 1.0
