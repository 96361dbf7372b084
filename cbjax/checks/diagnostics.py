"""Does the model fit? Observed against expected, ending with findings in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from cbjax.capital.simulation import stream
from cbjax.checks import active_sets
from cbjax.checks.stationarity import Check, smallest, time_checks, two_sided
from cbjax.errors import check_count
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins import families_of, fit_margins
from cbjax.estimation.scoring import quiet_period
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import pad_rows, program
from cbjax.runtime.display import Section, Summarised, Summary

# A check with a p-value below ALARM is a finding; below CLEAR, the fit's summary mentions it.
ALARM, CLEAR = 1e-3, 1e-5
_LARGE_CLAIM = 0.9


@dataclass(frozen=True, repr=False)
class Diagnostics(Summarised):
    """`checks` has a p-value for each check, and `findings` says what the small ones mean.

    `active_sets` lists every set for up to five risks, and counts of active risks above that.
    `pairs` has co-events, and joint exceedances of both risks' 90th percentile claims.
    """

    active_sets: pd.DataFrame
    pairs: pd.DataFrame
    severities: pd.DataFrame
    checks: pd.Series
    findings: list[str]

    @property
    def p_value(self) -> float:
        """The p-value of the active-set counts."""
        return float(self.checks["active sets"])

    def summary(self) -> Summary:
        sections: list[Section] = [
            (
                "Periods by active set" + " (the first 16)" * (len(self.active_sets) > 32),
                self.active_sets.head(16 if len(self.active_sets) > 32 else 32),
            ),
            ("Checks", self.checks.to_frame()),
        ]
        findings = self.findings or ["No check finds a misfit."]
        return Summary.of(
            "Diagnostics", [*sections, ("\n".join(f"- {text}" for text in findings), None)]
        )


@program()
def log_survivals(model: Any, claims: Array) -> Array:
    return model.severity.by_risk(lambda one, row: one.log_survival(one.filled(row)), claims)


def _anderson_darling(model: Any, claims: np.ndarray) -> np.ndarray:
    statistics = []
    for log_tail, row in zip(np.asarray(log_survivals(model, claims)), claims, strict=True):
        upper = -np.sort(-log_tail[row > 0]).clip(1e-300, 700)
        terms = np.log(-np.expm1(upper)) + upper[::-1]
        count = len(upper)
        statistics.append(
            -count - (2 * np.arange(count) + 1) @ terms / count if count > 2 else np.nan
        )
    return np.array(statistics)


def _joint_counts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows by number of active risks; co-events; and joint exceedances, a pair at a time."""
    active = values > 0
    ordered = np.sort(np.where(active, -values, 0.0), axis=0)
    cut = -ordered[((1 - _LARGE_CLAIM) * active.sum(0)).astype(int), np.arange(values.shape[1])]
    pairs = np.triu_indices(values.shape[1], 1)
    both, large = (
        (x.T @ x)[pairs] for x in (active.astype(np.float32), (values > cut).astype(np.float32))
    )
    return (
        np.bincount(active.sum(1)[~np.isnan(values).all(1)], minlength=values.shape[1] + 1),
        both,
        large,
    )


def _simulated_tables(
    estimate: Estimate, values: np.ndarray, count: int, key: Array
) -> Iterator[np.ndarray]:
    spare = np.zeros((0, values.shape[1]))
    for chunk in stream(estimate.model, count * len(values), key):
        spare = np.concatenate([spare, chunk])
        while len(spare) >= len(values):
            yield np.where(np.isnan(values), np.nan, spare[: len(values)])
            spare = spare[len(values) :]


def _severity_table(estimate: Estimate, claims: np.ndarray, refitted: np.ndarray) -> pd.DataFrame:
    """With fitted parameters the Anderson-Darling statistic is close to lognormal."""
    families = families_of(estimate.model)
    statistic = _anderson_darling(estimate.bare_model.replace(copula=None), claims)
    table = pd.DataFrame(
        {"family": [f.name for f in families], "anderson_darling": statistic, "p_value": 1.0}
    )
    for family in {family for family in families if family.parametric}:
        members = np.array([each is family for each in families])
        logs = np.log(refitted[:, members])
        table.loc[members, "p_value"] = special.ndtr(
            (np.nanmean(logs) - np.log(statistic[members])) / np.nanstd(logs)
        )
    return table.set_axis(list(estimate.model.names))


def _pair_checks(pairs: pd.DataFrame, large: np.ndarray) -> Iterator[Check]:
    observed, expected = pairs["co_events"].to_numpy(), pairs["expected_co_events"].to_numpy()
    # The added fifth of an event allows for the simulation's own error in a rare pair.
    too_many = np.where(
        observed > 0, special.pdtrc(np.maximum(observed - 1, 0), expected + 0.2), 1.0
    )
    p_values = np.minimum(2 * np.minimum(too_many, special.pdtr(observed, expected)), 1.0)
    worst = int(np.argmin(p_values))
    first, second = pairs.index[worst]
    yield Check(
        "pairs",
        smallest(p_values),
        f"{first!r} and {second!r} have claims together in {observed[worst]:,} periods; the model "
        f"expects {expected[worst]:,.0f}. Try another copula, or less shrinkage.",
    )
    seen, roots = pairs["joint_large"].sum(), np.sqrt(large.sum(1) + 0.5)
    z = (np.sqrt(seen + 0.5) - roots.mean()) / max(roots.std(ddof=1), 0.5)
    advice = (
        "understates joint extremes, and so capital. Try student_t, gumbel or survival_clayton."
    )
    yield Check(
        "joint tails",
        float(two_sided(z)),
        f"Two risks both have one of their largest tenth of claims {seen:,} times, against "
        f"{large.sum(1).mean():,.0f} expected. The copula "
        f"{advice if z > 0 else 'overstates joint extremes.'}",
    )


def _set_check(table: pd.DataFrame, p_value: float) -> Check:
    gaps = (table["observed"] - table["expected"]).abs()
    worst = table.loc[gaps.idxmax()]
    if worst.name in ("none", 0):
        label = "no claim"
    elif isinstance(worst.name, str):
        label = f"claims in just {worst.name!r}"
    else:
        label = f"{worst.name} active risks"
    return Check(
        "active sets",
        p_value,
        f"The copula misfits which risks have claims together: {worst['observed']:,.0f} periods "
        f"have {label}, against {worst['expected']:,.0f} expected. Try other copulas with "
        "cb.compare.",
    )


def diagnose(estimate: Estimate, replicas: int, key: Any) -> Diagnostics:
    claims, model = estimate.table("A diagnosis"), estimate.model
    replicas = check_count("replicas", replicas, 50)
    table_key, replica_key = jax.random.split(as_key(key))
    values, names, families = claims.to_numpy(), pd.Index(list(model.names)), families_of(model)
    counts, refitted = [], list[np.ndarray]()
    for table in _simulated_tables(
        estimate, values, int(np.clip(2e7 / values.size, 40, replicas)), table_key
    ):
        counts.append(_joint_counts(table))
        if len(refitted) * min(map(families.count, set(families))) < 300:
            padded = pad_rows(table)
            refitted.append(
                _anderson_darling(fit_margins(type(model), families, padded, None)[0], padded)
            )
    sizes, both, large = (np.array(part) for part in zip(*counts, strict=True))
    seen_sizes, seen_both, seen_large = _joint_counts(values)

    if model.dim <= active_sets.MOST_LISTED and claims.notna().all(axis=1).sum() >= 30:
        sets, p_value = active_sets.by_set(estimate, replicas, replica_key)
    else:
        has_parameters = bool(estimate.options.search(model.dim).ranges)
        sets, p_value = active_sets.by_size(seen_sizes, sizes, 1 + has_parameters)
    i, j = np.triu_indices(model.dim, 1)
    columns = {
        "co_events": seen_both.astype(int),
        "expected_co_events": both.mean(0, dtype=float),
        "joint_large": seen_large.astype(int),
        "expected_joint_large": large.mean(0, dtype=float),
    }
    pairs = pd.DataFrame(columns, pd.MultiIndex.from_arrays([names[i], names[j]]))
    severities = _severity_table(estimate, pad_rows(values), np.array(refitted))
    poor = severities.index[severities["p_value"] * model.dim < ALARM]
    severity_check = Check(
        "severities",
        smallest(severities["p_value"].to_numpy()),
        "The severity does not fit the amounts of "
        f"{', '.join(map(repr, poor[:5]))}{f' and {len(poor) - 5} more' * (len(poor) > 5)}. Try "
        "severity='auto' or 'empirical', and see the Q-Q plots.",
    )
    checks = [
        _set_check(sets, p_value),
        *(_pair_checks(pairs, large) if len(pairs) else ()),
        severity_check,
        *time_checks(claims),
    ]
    p_values = pd.Series({check.name: check.p_value for check in checks}, name="p_value")
    return Diagnostics(
        sets,
        pairs,
        severities,
        p_values,
        [check.finding for check in checks if check.p_value < ALARM],
    )


def clear_misfits(estimate: Estimate) -> list[str]:
    """What the checks that need no simulation find beyond doubt, for the fit's summary."""
    if estimate.claims is None:
        return []
    values = estimate.claims.to_numpy()
    complete, quiet = int((values >= 0).all(1).sum()), int((values == 0).all(1).sum())
    found = []
    if complete and (estimate.model.p < 1).all():
        chance = np.exp(quiet_period(estimate.bare_model, shifts=2)[0])
        tail = min(
            special.bdtr(quiet, complete, chance),
            special.bdtrc(quiet - 1, complete, chance) if quiet else 1.0,
        )
        if 2 * tail < CLEAR and abs(quiet / (complete * chance + 1e-9) - 1) > 0.03:
            expected = f"{complete * chance:,.0f}" if complete * chance >= 1 else "under 1"
            found.append(f"{quiet:,} periods have no claim, where it expects {expected}")
    if flagged := [check.name for check in time_checks(estimate.claims) if check.p_value < CLEAR]:
        found.append(f"the claims show what it ignores ({', '.join(flagged)})")
    return (
        [f"The model is a clear misfit: {'; '.join(found)}. See fit.diagnose()."] if found else []
    )
