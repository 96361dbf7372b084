"""Whether the copula gives claims together as often as the data do."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cbjax.errors import Finding
from cbjax.validation.check import Check, smallest, two_sided

_LARGE_CLAIM = 0.9


class JointCounts(NamedTuple):
    """Counts of a table's rows. For several tables, each array has a first axis for them."""

    by_size: np.ndarray  # (d + 1,): by the number of risks with a claim
    co_events: np.ndarray  # (pairs,): both risks have a claim
    joint_large: np.ndarray  # (pairs,): both have one of their largest tenth of claims

    @classmethod
    def of(cls, claims: np.ndarray) -> "JointCounts":
        """Count the rows of claims (rows, d)."""
        dim = claims.shape[1]
        active = claims > 0
        descending = -np.sort(np.where(active, -claims, 0.0), axis=0)
        cut = descending[((1 - _LARGE_CLAIM) * active.sum(0)).astype(int), np.arange(dim)]

        def together(mask: np.ndarray) -> np.ndarray:
            numbers = mask.astype(np.float32)
            return (numbers.T @ numbers)[np.triu_indices(dim, 1)]

        by_size = np.bincount(active.sum(1)[~np.isnan(claims).all(1)], minlength=dim + 1)
        return cls(by_size, together(active), together(claims > cut))


def pair_table(seen: JointCounts, simulated: JointCounts, names: pd.Index) -> pd.DataFrame:
    """One row for each pair, with its observed and expected counts."""
    first, second = np.triu_indices(len(names), 1)
    columns = {
        "co_events": seen.co_events.astype(int),
        "expected_co_events": simulated.co_events.mean(0, dtype=float),
        "joint_large": seen.joint_large.astype(int),
        "expected_joint_large": simulated.joint_large.mean(0, dtype=float),
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_arrays([names[first], names[second]]))


def pair_checks(pairs: pd.DataFrame, simulated: JointCounts) -> Iterator[Check]:
    """Each pair's co-events against a Poisson law, and all joint extremes against simulation."""
    if not len(pairs):
        return
    observed = pairs["co_events"].to_numpy()
    expected = pairs["expected_co_events"].to_numpy()
    # The added fifth of an event allows for the simulation's own error in a rare pair.
    at_least = special.pdtrc(np.maximum(observed - 1, 0), expected + 0.2)
    too_many = np.where(observed > 0, at_least, 1.0)
    p_values = np.minimum(2 * np.minimum(too_many, special.pdtr(observed, expected)), 1.0)
    worst = int(np.argmin(p_values))
    first, second = pairs.index[worst]
    message = (
        f"{first!r} and {second!r} have claims together in {observed[worst]:,} periods; the model "
        f"expects {expected[worst]:,.0f}."
    )
    yield Check(
        smallest(p_values), Finding("pairs", message, "Try another copula, or less shrinkage.")
    )

    # The root of a count has about a constant variance.
    seen = pairs["joint_large"].sum()
    totals = simulated.joint_large.sum(1)
    roots = np.sqrt(totals + 0.5)
    z = (np.sqrt(seen + 0.5) - roots.mean()) / max(roots.std(ddof=1), 0.5)
    fault = "understates joint extremes, and so capital" if z > 0 else "overstates joint extremes"
    message = (
        f"Two risks both have one of their largest tenth of claims {seen:,} times, against "
        f"{totals.mean():,.0f} expected. The copula {fault}."
    )
    remedy = "Try student_t, gumbel or survival_clayton." if z > 0 else ""
    yield Check(float(two_sided(z)), Finding("joint tails", message, remedy))


def set_check(table: pd.DataFrame, p_value: float) -> Check:
    """The check of a table of observed and expected rows, by active set or by its size."""
    worst = table.iloc[int((table["observed"] - table["expected"]).abs().argmax())]
    if worst.name == table.index[0]:
        label = "no claim"
    elif isinstance(worst.name, str):
        label = f"claims in just {worst.name!r}"
    else:
        label = f"{worst.name} active risks"
    finding = Finding(
        "active sets",
        f"The copula misfits which risks have claims together: {worst['observed']:,.0f} periods "
        f"have {label}, against {worst['expected']:,.0f} expected.",
        "Try another copula=, such as 'event_gaussian'; cb.compare ranks them.",
    )
    return Check(p_value, finding)
