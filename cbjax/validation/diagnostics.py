"""Does the model fit? Observed against expected, ending with findings in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from cbjax.capital.storms import storms
from cbjax.errors import Finding, check_count
from cbjax.fitting.estimate import Estimate
from cbjax.fitting.first_stage import refit_margins
from cbjax.fitting.scoring import quiet_period
from cbjax.hints import Key
from cbjax.inference.sources import replicas_of
from cbjax.margins.claims import MarginClaims, ModelClaims
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key, folded
from cbjax.runtime.devices import meanwhile
from cbjax.runtime.display import Section, Summarised, Summary, bulleted
from cbjax.scenarios.simulation import stream
from cbjax.validation import active_sets
from cbjax.validation.check import ALARM, CLEAR, Check
from cbjax.validation.clustering import clustering, count_variances
from cbjax.validation.joint import JointCounts, pair_checks, pair_table, set_check
from cbjax.validation.residuals import residuals_of, totals_of
from cbjax.validation.severities import anderson_darling, severity_check, severity_table
from cbjax.validation.stationarity import error_inflation, time_checks

_OF_A_DRIFT = ("trend", "serial correlation")
_PURPOSE = "A diagnosis"
_LEAST_TABLES = 40
_MOST_CELLS_SIMULATED = 2e7
_SEVERITY_STATISTICS = 300  # For each family
_LEAST_COMPLETE_ROWS = 30


@dataclass(frozen=True, repr=False)
class Diagnostics(Summarised):
    """How a fit compares with its data. `Fit.diagnose` makes one, and it prints as a table.

    Attributes:
        active_sets: the observed and expected number of periods in which each set of risks has a
            claim. Above five risks, it goes by the number of risks with a claim.
        pairs: for each pair, the periods in which both have a claim, and in which both have one
            of their largest tenth of claims.
        severities: each risk's Anderson-Darling statistic and its p-value.
        checks: a p-value for each check.
        findings: what the p-values below 0.001 mean, and what to do about them.
        clustering: for a ledger, the observed and expected variance of a period's number of large
            claims, with the range that nine simulated ledgers in ten fall in.
    """

    active_sets: pd.DataFrame
    pairs: pd.DataFrame
    severities: pd.DataFrame
    checks: pd.Series
    findings: list[str]
    clustering: pd.DataFrame | None = None

    @property
    def p_value(self) -> float:
        """The p-value of the active-set counts."""
        return float(self.checks["active sets"])

    def summary(self) -> Summary:
        """The active sets, the p-values and the findings on one screen.

        Returns:
            Text for a terminal, which shows as HTML in a notebook.
        """
        sections: list[Section] = [("Periods by active set", self.active_sets)]
        if len(self.active_sets) > 32:
            sections = [("Periods by active set (the first 16)", self.active_sets.head(16))]
        if self.clustering is not None:
            sections.append(("A period's number of large claims", self.clustering))
        sections.append(("Checks", self.checks.map("{:.3g}".format).to_frame()))
        sections.append(bulleted(self.findings or ["No check finds a misfit."]))
        return Summary.of("Diagnostics", sections)


def _is_plain(estimate: Estimate) -> bool:
    """Whether each cell is one amount, and the rows are independent and all have one law."""
    is_alike = estimate.observations(_PURPOSE).conditions.are_neutral
    return is_alike and estimate.serial.independent and estimate.model.effects is None


def _plain_tables(estimate: Estimate, count: int, key: Array) -> Iterator[np.ndarray]:
    values = estimate.observations(_PURPOSE).values.T
    assert isinstance(estimate.model, CombBernoulli)
    spare = np.zeros((0, values.shape[1]))
    for chunk in stream(estimate.model, count * len(values), key):
        spare = np.concatenate([spare, chunk])
        while len(spare) >= len(values):
            yield np.where(np.isnan(values), np.nan, spare[: len(values)]).T
            spare = spare[len(values) :]


def _simulated_claims(estimate: Estimate, count: int, key: Array) -> Iterator[ModelClaims]:
    """Claims like the data's `arrays`."""
    width = estimate.observations(_PURPOSE).width
    found = replicas_of(estimate, count, key)
    if _is_plain(estimate):
        found = ((MarginClaims(table),) for table in _plain_tables(estimate, count, key))
    return (tuple(own.padded(width) for own in claims) for claims in found)


@dataclass
class _Simulated:
    """Statistics of tables that were drawn from the fit. Each list has an entry for each table."""

    joint: list[JointCounts] = field(default_factory=list)
    set_counts: list[Array] = field(default_factory=list)
    anderson_darling: list[np.ndarray] = field(default_factory=list)
    time_checks: list[list[Check]] = field(default_factory=list)
    count_variances: list[np.ndarray | None] = field(default_factory=list)

    @classmethod
    def of(cls, estimate: Estimate, replicas: int, key: Array, count_sets: bool) -> "_Simulated":
        data = estimate.observations(_PURPOSE)
        _, conditions = data.arrays()
        margins = estimate.model.margins_alone()
        priors = estimate.margin_priors(_PURPOSE)
        families = margins.families
        refits = _SEVERITY_STATISTICS / min(map(families.count, set(families)))
        count = int(np.clip(_MOST_CELLS_SIMULATED / data.values.size, _LEAST_TABLES, replicas))
        found = cls()
        for number, claims in enumerate(_simulated_claims(estimate, count, key)):
            totals = totals_of(margins, claims)[:, : len(data.claims)]
            found.joint.append(JointCounts.of(totals.T))
            if count_sets:
                found.set_counts.append(active_sets.count_sets(totals))
            found.count_variances.append(count_variances(claims))
            if number < refits:
                refitted, _ = refit_margins(
                    margins, priors, claims, conditions, None, amounts_only=True
                )
                found.anderson_darling.append(anderson_darling(refitted, claims, conditions))
            if number < _LEAST_TABLES and not estimate.serial.independent:
                found.time_checks.append(list(time_checks(residuals_of(estimate, claims))))
        return found


def _calibrated(checks: list[Check], simulated: list[list[Check]]) -> list[Check]:
    """The p-values assume independent periods. Judge each by those of the model's own tables."""
    if not simulated:
        return checks

    def sizes(some: list[Check]) -> np.ndarray:
        return np.sqrt(-2 * np.log(np.maximum([check.p_value for check in some], 1e-300)))

    usual = np.array([sizes(some) for some in simulated])
    z = (sizes(checks) - usual.mean(0)) / np.maximum(1.2 * usual.std(0, ddof=1), 0.7)
    return [
        check._replace(p_value=max(check.p_value, float(special.ndtr(-score))))
        for check, score in zip(checks, z, strict=True)
    ]


def _beside_memory(check: Check, estimate: Estimate) -> Check:
    """The check, with a finding that advises nothing which the fit has already."""
    found = check.finding
    if estimate.drift is not None and check.name in _OF_A_DRIFT:
        seen = found.message.split(". ")[0].rstrip(".")
        message = f"{seen}. This check does not allow for the drift, which may well explain it."
        return check._replace(finding=Finding(found.kind, message))
    if check.name == "serial correlation":
        return check._replace(finding=Finding(found.kind, found.message, "Add drift=True."))
    return check


def diagnose(estimate: Estimate, replicas: int, key: Key, refit_sets: bool = True) -> Diagnostics:
    """`refit_sets` sharpens the test of the active sets by a bootstrap, where that is cheap."""
    data = estimate.observations(_PURPOSE)
    replicas = check_count("replicas", replicas, 50)
    table_key, replica_key = (folded(as_key(key), number) for number in range(2))
    complete_rows = (data.values >= 0).all(0).sum()
    lists_sets = (
        len(estimate.names) <= active_sets.MOST_LISTED and complete_rows >= _LEAST_COMPLETE_ROWS
    )
    by_replicas = None
    if lists_sets and refit_sets and _is_plain(estimate):
        by_replicas = meanwhile(active_sets.by_set, estimate, replicas, replica_key)
    simulated = _Simulated.of(estimate, replicas, table_key, lists_sets and by_replicas is None)
    expected = JointCounts(*map(np.array, zip(*simulated.joint, strict=True)))
    fitted_moments = 2 if estimate.search.ranges else 1

    def joint_checks(counts: JointCounts) -> list[Check]:
        by_size = active_sets.by_size(counts.by_size, expected.by_size, fitted_moments)
        pairs = pair_table(counts, expected, estimate.names)
        return [set_check(*by_size), *pair_checks(pairs, expected)]

    seen = JointCounts.of(data.values.T)
    calibrating = simulated.joint[: len(simulated.time_checks)]
    of_sets, *of_pairs = _calibrated(joint_checks(seen), list(map(joint_checks, calibrating)))
    in_time = _calibrated(list(time_checks(residuals_of(estimate))), simulated.time_checks)
    sets, _ = active_sets.by_size(seen.by_size, expected.by_size, fitted_moments)
    if lists_sets:
        if by_replicas is None:
            sets, p_value = active_sets.by_simulated_sets(estimate, np.array(simulated.set_counts))
        else:
            sets, p_value = by_replicas.result()
        of_sets = set_check(sets, p_value)

    families = estimate.model.families
    statistic = anderson_darling(estimate.model, *data.arrays())
    refitted = np.array(simulated.anderson_darling)
    severities = severity_table(families, estimate.parts, statistic, refitted)
    checks = [of_sets, *of_pairs, severity_check(severities, families), *in_time]
    clusters = None
    if (variances := count_variances(data.by_margin)) is not None:
        clusters, check = clustering(variances, np.array(simulated.count_variances))
        checks.append(check)
    if estimate.follows_history:
        checks = [_beside_memory(check, estimate) for check in checks]
    return Diagnostics(
        active_sets=sets,
        pairs=pair_table(seen, expected, estimate.names),
        severities=severities,
        checks=pd.Series({check.name: check.p_value for check in checks}, name="p_value"),
        findings=[*(x.finding for x in checks if x.p_value < ALARM), *storms(estimate)],
        clustering=clusters,
    )


def _quiet_misfit(estimate: Estimate, values: np.ndarray) -> Iterator[str]:
    complete = int((values >= 0).all(0).sum())
    quiet = int((values == 0).all(0).sum())
    if not complete or not estimate.encoder.rows_are_alike:
        return
    p = np.asarray(estimate.model.frequency)
    if (p == 1).any():
        return
    log_chance, _ = quiet_period(estimate.model.copula, np.log(p), shifts=2)
    chance = np.exp(log_chance)
    too_many = special.bdtrc(quiet - 1, complete, chance) if quiet else 1.0
    tail = min(special.bdtr(quiet, complete, chance), too_many)
    if 2 * tail < CLEAR and abs(quiet / (complete * chance + 1e-9) - 1) > 0.03:
        expected = f"{complete * chance:,.0f}" if complete * chance >= 1 else "under 1"
        yield f"{quiet:,} periods have no claim, where it expects {expected}"


def clear_misfits(estimate: Estimate) -> Iterator[Finding]:
    """What the checks that need no simulation find beyond doubt, for the fit's summary.

    They assume independent periods, so a persistent fit has to do without them, as do records.
    """
    if estimate.data is None or not estimate.serial.independent or estimate.encoder.of_records:
        return
    residuals = residuals_of(estimate)
    found = list(_quiet_misfit(estimate, estimate.data.values))
    flagged = [check.name for check in time_checks(residuals) if check.p_value < CLEAR]
    if estimate.drift is not None:
        flagged = [name for name in flagged if name not in _OF_A_DRIFT]
    if flagged:
        found.append(f"the claims show what it ignores ({', '.join(flagged)})")
    if found:
        message = f"The model is a clear misfit: {'; '.join(found)}."
        yield Finding("misfit", message, "See fit.diagnose().")
    if "serial correlation" in flagged and (factor := error_inflation(residuals)) > 1.1:
        yield Finding(
            "serial correlation",
            "Serial correlation makes the plain standard errors too small, by a factor of about "
            f"{factor:.1f} for the number of claims.",
            "Use godambe(lags='auto'), or persistence=True.",
        )
