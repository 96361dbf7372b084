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
from cbjax.checks.residuals import log_levels, residuals_of
from cbjax.checks.stationarity import Check, error_inflation, smallest, time_checks, two_sided
from cbjax.errors import check_count, listing
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins.stage import Families, families_of, refit_margins
from cbjax.estimation.scoring import quiet_period
from cbjax.inference.tables import table_source
from cbjax.model.severities import Spliced
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_background, padded, program
from cbjax.runtime.display import Section, Summarised, Summary

# A check with a p-value below ALARM is a finding; below CLEAR, the fit's summary mentions it.
ALARM = 1e-3
CLEAR = 1e-5
SEE_DIAGNOSIS = "See fit.diagnose()."
_LARGE_CLAIM = 0.9
_CALIBRATING_TABLES = 40
_PURPOSE = "A diagnosis"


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
        sections: list[Section] = [("Periods by active set", self.active_sets)]
        if len(self.active_sets) > 32:
            sections = [("Periods by active set (the first 16)", self.active_sets.head(16))]
        sections.append(("Checks", self.checks.map("{:.3g}".format).to_frame()))
        findings = self.findings or ["No check finds a misfit."]
        return Summary.of(
            "Diagnostics", [*sections, ("\n".join(f"- {text}" for text in findings), None)]
        )


def _anderson_darling(levels: np.ndarray, claims: np.ndarray) -> np.ndarray:
    statistics = []
    for log_tail, row in zip(levels, claims, strict=True):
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


@program()
def _draw(source: Any, key: Array, index: Array) -> Array:
    return source(jax.random.fold_in(key, index))[0]


def _is_plain(estimate: Estimate) -> bool:
    conditions = estimate.observations(_PURPOSE).conditions
    return estimate.designs is None and all(part is None for part in conditions)


def _simulated_tables(estimate: Estimate, count: int, key: Array) -> Iterator[np.ndarray]:
    """Tables (rows, d) like the data's, under the same conditions."""
    values = estimate.observations(_PURPOSE).values.T
    if not _is_plain(estimate):
        source = table_source(estimate, np.dtype(float))
        yield from (
            np.asarray(_draw(source, key, index)).T[: len(values)] for index in range(count)
        )
        return
    spare = np.zeros((0, values.shape[1]))
    for chunk in stream(estimate.model, count * len(values), key):
        spare = np.concatenate([spare, chunk])
        while len(spare) >= len(values):
            yield np.where(np.isnan(values), np.nan, spare[: len(values)])
            spare = spare[len(values) :]


def _severity_table(
    estimate: Estimate, statistic: np.ndarray, refitted: np.ndarray
) -> pd.DataFrame:
    """With fitted parameters the Anderson-Darling statistic is close to lognormal."""
    families = families_of(estimate.model)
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
    observed = pairs["co_events"].to_numpy()
    expected = pairs["expected_co_events"].to_numpy()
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
    seen = pairs["joint_large"].sum()
    roots = np.sqrt(large.sum(1) + 0.5)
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
        f"have {label}, against {worst['expected']:,.0f} expected. Try another copula=, such as "
        "'event_gaussian'; cb.compare ranks them.",
    )


def _severity_check(severities: pd.DataFrame, families: Families) -> Check:
    poor = severities["p_value"].to_numpy() * len(severities) < ALARM
    spliced = all(families[risk] is Spliced for risk in np.flatnonzero(poor))
    cure = "floors= if small claims go unrecorded" if spliced else "severity='spliced' or 'auto'"
    return Check(
        "severities",
        smallest(severities["p_value"].to_numpy()),
        f"The severity does not fit the amounts of {listing(severities.index[poor], 5)}. "
        f"Try {cure}, and see the Q-Q plots.",
    )


def _with_memory(checks: list[Check], simulated: list[list[Check]]) -> list[Check]:
    """The p-values assume independent periods. Judge each by the model's own tables."""

    def sizes(some: list[Check]) -> np.ndarray:
        return np.sqrt(-2 * np.log(np.maximum([check.p_value for check in some], 1e-300)))

    usual = np.array([sizes(some) for some in simulated])
    z = (sizes(checks) - usual.mean(0)) / np.maximum(1.2 * usual.std(0, ddof=1), 0.7)
    return [
        c._replace(p_value=max(c.p_value, float(special.ndtr(-x))))
        for c, x in zip(checks, z, strict=True)
    ]


def diagnose(estimate: Estimate, replicas: int, key: Any, refit_sets: bool = True) -> Diagnostics:
    """`refit_sets` sharpens the test of the active sets by a bootstrap, where that is cheap."""
    data = estimate.observations(_PURPOSE)
    model = estimate.model
    replicas = check_count("replicas", replicas, 50)
    table_key, replica_key = jax.random.split(as_key(key))
    values = data.values.T
    names = pd.Index(list(model.names))
    families = families_of(model)
    listed = model.dim <= active_sets.MOST_LISTED and (values >= 0).all(1).sum() >= 30
    claims, conditions = data.arrays()
    margins = estimate.bare_model.replace(copula=None)
    advice = estimate.margin_advice(_PURPOSE)
    remembers = model.persistence is not None

    by_replicas = None
    if listed and refit_sets and _is_plain(estimate):
        by_replicas = in_background(active_sets.by_set, estimate, replicas, replica_key)

    counts = []
    set_counts = []
    refitted = list[np.ndarray]()
    calibrating = list[list[Check]]()
    for table in _simulated_tables(
        estimate, int(np.clip(2e7 / values.size, 40, replicas)), table_key
    ):
        counts.append(_joint_counts(table))
        if listed and by_replicas is None:
            set_counts.append(active_sets.count_sets(table.T))
        if len(refitted) * min(map(families.count, set(families))) < 300:
            drawn = padded(table.T, data.width, np.nan)
            again = refit_margins(margins, advice, drawn, conditions, None)[0]
            refitted.append(_anderson_darling(log_levels(again, drawn, conditions), drawn))
        if remembers and len(calibrating) < _CALIBRATING_TABLES:
            calibrating.append(list(time_checks(residuals_of(estimate, table.T))))
    sizes, both, large = (np.array(part) for part in zip(*counts, strict=True))
    moments = 1 + bool(estimate.specification.search(model.dim).ranges)
    i, j = np.triu_indices(model.dim, 1)

    def joint_checks(
        seen: tuple[np.ndarray, ...],
    ) -> tuple[pd.DataFrame, pd.DataFrame, list[Check]]:
        columns = {
            "co_events": seen[1].astype(int),
            "expected_co_events": both.mean(0, dtype=float),
            "joint_large": seen[2].astype(int),
            "expected_joint_large": large.mean(0, dtype=float),
        }
        pairs = pd.DataFrame(columns, pd.MultiIndex.from_arrays([names[i], names[j]]))
        sets, p_value = active_sets.by_size(seen[0], sizes, moments)
        return (
            sets,
            pairs,
            [_set_check(sets, p_value), *(_pair_checks(pairs, large) if len(pairs) else ())],
        )

    sets, pairs, joint = joint_checks(_joint_counts(values))
    in_time = list(time_checks(residuals_of(estimate)))
    if remembers:
        joint = _with_memory(
            joint, [joint_checks(seen)[2] for seen in counts[:_CALIBRATING_TABLES]]
        )
        in_time = _with_memory(in_time, calibrating)
    if listed:
        if by_replicas is None:
            sets, p_value = active_sets.by_simulated_sets(estimate, np.array(set_counts))
        else:
            sets, p_value = by_replicas.result()
        joint[0] = _set_check(sets, p_value)
    statistic = _anderson_darling(log_levels(margins, claims, conditions), claims)
    severities = _severity_table(estimate, statistic, np.array(refitted))
    checks = [*joint, _severity_check(severities, families), *in_time]
    p_values = pd.Series({check.name: check.p_value for check in checks}, name="p_value")
    findings = [check.finding for check in checks if check.p_value < ALARM]
    return Diagnostics(sets, pairs, severities, p_values, findings)


def _quiet_misfit(estimate: Estimate, values: np.ndarray) -> Iterator[str]:
    complete = int((values >= 0).all(0).sum())
    quiet = int((values == 0).all(0).sum())
    if not complete or estimate.designs is not None or (estimate.model.p == 1).any():
        return
    chance = np.exp(quiet_period(estimate.model.copula, np.log(estimate.model.p), shifts=2)[0])
    too_many = special.bdtrc(quiet - 1, complete, chance) if quiet else 1.0
    tail = min(special.bdtr(quiet, complete, chance), too_many)
    if 2 * tail < CLEAR and abs(quiet / (complete * chance + 1e-9) - 1) > 0.03:
        expected = f"{complete * chance:,.0f}" if complete * chance >= 1 else "under 1"
        yield f"{quiet:,} periods have no claim, where it expects {expected}"


def clear_misfits(estimate: Estimate) -> list[str]:
    """What the checks that need no simulation find beyond doubt, for the fit's summary.

    They assume independent periods, so a persistent fit has to do without them, as do records.
    """
    if estimate.data is None or estimate.model.persistence is not None or estimate.of_records:
        return []
    residuals = residuals_of(estimate)
    found = list(_quiet_misfit(estimate, estimate.data.values))
    if flagged := [check.name for check in time_checks(residuals) if check.p_value < CLEAR]:
        found.append(f"the claims show what it ignores ({', '.join(flagged)})")
    notes = [f"The model is a clear misfit: {'; '.join(found)}. {SEE_DIAGNOSIS}"] if found else []
    if "serial correlation" in flagged and (factor := error_inflation(residuals)) > 1.1:
        notes.append(
            f"Serial correlation makes the plain standard errors too small, by a factor of about "
            f"{factor:.1f} for the number of claims. Use godambe(lags='auto'), or persistence=True."
        )
    return notes
