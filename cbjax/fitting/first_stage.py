"""The first stage on the user's own data, with the choices that refits then keep."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from cbjax.claims.encoding import RowEncoder
from cbjax.claims.formulas import Design
from cbjax.claims.observations import Observations
from cbjax.errors import DataError, Finding, listing
from cbjax.laws.copulas import IndependenceCopula
from cbjax.laws.severities import LogNormal, Sample, Severity, Spliced
from cbjax.laws.severities.base import FAMILIES
from cbjax.laws.severities.pareto_tail import TailPrior
from cbjax.margins.effects import Coefficients, Effects
from cbjax.margins.estimation import tails
from cbjax.margins.estimation.priors import CoefficientPrior, MarginPriors
from cbjax.margins.estimation.regression import Regression, stabilised
from cbjax.margins.estimation.severity import Families, bic, fit_severities, fit_size
from cbjax.margins.estimation.shapes import Tails, fit_tails
from cbjax.margins.totals.frequency import counted_frequency, occurrence_fit
from cbjax.model.base import ClaimsModel
from cbjax.numerics.pytree import Array
from cbjax.specification.record import Specification

AUTOMATIC = ("lognormal", "gamma", "weibull", "gpd", "loglogistic", "burr")
_MOST_LOG_SCALE = 300


class FarOriginError(DataError):
    """The size terms put the severity's scale beyond what floats can hold."""


class Margins(NamedTuple):
    """What the first stage gives. Its `model` is of independent risks."""

    model: ClaimsModel
    converged: bool
    priors: MarginPriors
    prior_share: np.ndarray  # Of what is known of each column's tail shape
    notes: list[Finding]


class _Stage:
    """The steps of the first stage, which gather notes and convergence flags as they go."""

    def __init__(
        self, specification: Specification, data: Observations, encoder: RowEncoder
    ) -> None:
        self.specification = specification
        self.encoder = encoder
        self.names = np.array(encoder.names, object)
        self.claims, self.conditions = data.arrays()
        censored = self.conditions.censored(self.claims)
        self.sample = Sample(self.claims, censored, self.conditions.floor)
        self.notes: list[Finding] = []
        self.converged = np.ones(len(self.names), bool)
        self.prior_share = np.zeros(len(self.names))

    def _coefficients(self, design: Design) -> Coefficients:
        zeros = np.zeros((len(self.names), len(design.columns)))
        return Coefficients(zeros, design.columns, design.unused)

    def regress(
        self, part: str, fit: Callable[[CoefficientPrior], Regression]
    ) -> tuple[Regression, Coefficients, CoefficientPrior]:
        """The regression of one `part`, "occurrence" or "size", with the priors that it needs."""
        design: Design = getattr(self.encoder.designs, part)
        matrix = getattr(self.conditions, part)
        blank = self._coefficients(design)
        found = stabilised(
            fit,
            design=np.zeros((0, 1)) if matrix is None else matrix,
            used=blank.used,
            pooled=np.isin(design.owners, self.specification.pool),
            too_few_claims=(self.claims > 0).sum(1) < 2 * blank.used.sum(1) + 2,
        )
        places = np.argwhere(found.unidentified)
        if labels := [
            f"{part}[{self.names[risk]},{design.columns[term]}]" for risk, term in places
        ]:
            self.notes.append(unidentified(labels))
        self.converged &= found.regression.converged
        return found.regression, blank.replace(values=found.regression.values), found.prior

    def size(self, families: Families) -> tuple[Coefficients, CoefficientPrior | None]:
        """The coefficients of the size terms, of which there may be none."""
        if self.conditions.size is None:
            return self._coefficients(self.encoder.designs.size), None
        fit = partial(fit_size, families, self.sample, self.conditions.size)
        _, coefficients, prior = self.regress("size", fit)
        return coefficients, prior

    def deflated(self, sample: Sample, size: Coefficients) -> Sample:
        """`Sample.deflated`, on the host."""
        log_scale = size(self.conditions.size)
        if log_scale is None:
            return sample
        check_representable(log_scale)
        factor = np.exp(-log_scale)
        floor = None if sample.floor is None else sample.floor * factor
        return Sample(sample.claims * factor, sample.censored, floor)

    def families(self) -> Families:
        """Where the user left it to the data, the family with the least BIC."""
        choices = self.specification.severity
        if "auto" not in choices:
            return tuple(FAMILIES[choice] for choice in choices)
        notes = list(self.notes)
        size, _ = self.size((LogNormal,) * len(choices))
        self.notes = notes  # The chosen families' own regression will say the same.
        sample = self.deflated(without_ties(self.sample, range(len(choices))), size)
        return tuple(
            best if choice == "auto" else FAMILIES[choice]
            for choice, best in zip(choices, best_families(sample), strict=True)
        )

    def severities(self, families: Families, sample: Sample) -> tuple[Severity, TailPrior | None]:
        """The severities, with the thresholds and priors of any tails."""
        _check_ranks_apply(families, sample, self.names)
        spliced = np.array([family is Spliced for family in families])
        if not spliced.any() and not self.specification.tail_prior:
            severity, converged = jax.device_get(fit_severities(families, sample, None))
            self.converged &= converged
            return severity, None
        given = self.specification.tail_from
        thresholds, counts = tails.spliced_thresholds(sample, spliced, given, list(self.names))
        is_stated = tails.are_stated(given, len(families))
        found = fit_tails(
            lambda prior: jax.device_get(fit_severities(families, sample, prior)),
            Tails(families, thresholds, is_stated, counts, self.specification.tail_prior),
            self.names,
            kinds=[tuple(range(len(families)))],
        )
        self.notes += found.notes
        self.converged &= found.converged
        self.prior_share = found.prior_share
        return found.severity, found.prior

    def occurrence(
        self, model: ClaimsModel, size: Coefficients
    ) -> tuple[ClaimsModel, CoefficientPrior]:
        """The model with its regression of the claim rate, given its severities and size terms."""
        blank = self._coefficients(self.encoder.designs.occurrence)
        effects = Effects(np.zeros(len(self.names)), blank, size)
        fit = occurrence_fit(model.replace(effects=effects), self.claims, self.conditions)
        regression, coefficients, prior = self.regress("occurrence", fit)
        return model.with_effects(Effects(regression.intercept, coefficients, size), np), prior


def fit_margins(
    kind: type[ClaimsModel], specification: Specification, data: Observations, encoder: RowEncoder
) -> Margins:
    """The size terms, then the severities, then the chance of a claim.

    That chance comes last, since the severities say how many claims each row's floor hides.
    """
    stage = _Stage(specification, data, encoder)
    families = stage.families()
    stage.sample = without_ties(stage.sample, flexible(families))
    size, size_prior = stage.size(families)
    severity, tail = stage.severities(families, stage.deflated(stage.sample, size))

    counts, time = counted_frequency(stage.claims, encoder.calendar.duration_array)
    fields = {kind.frequency_name: counts / time, "severity": severity}
    model = kind.unchecked(**fields, copula=IndependenceCopula(), names=None)
    occurrence_prior = None
    if data.conditions.move_frequencies:
        model, occurrence_prior = stage.occurrence(model, size)
    if data.conditions.floor is not None:
        model = model.replace(floor=encoder.floors.of_model)

    stage.notes += convergence_notes(stage.names, stage.converged)
    priors = MarginPriors(occurrence_prior, size_prior, tail)
    return Margins(model, bool(stage.converged.all()), priors, stage.prior_share, stage.notes)


def check_representable(log_scale: Array) -> None:
    """Refuse size terms that put the severity's scale beyond what floats can hold."""
    if not np.abs(log_scale).max() < _MOST_LOG_SCALE:
        raise FarOriginError(
            "With every size term at 0, claims would be too large or small to represent. "
            "Centre large covariates, as in I(Year - 2000)."
        )


def best_families(sample: Sample) -> Families:
    """Each risk's family with the least BIC."""
    best = np.argmin([bic(FAMILIES[name], sample) for name in AUTOMATIC], axis=0)
    return tuple(FAMILIES[AUTOMATIC[place]] for place in best)


def flexible(families: Families) -> list[int]:
    """The risks whose laws could put a spike on a rounded amount.

    Two parameters cannot, and a spliced law's threshold lies between amounts.
    """
    return [risk for risk, f in enumerate(families) if f.smooth and len(f.ranges) > 2]


def without_ties(sample: Sample, risks: Sequence[int]) -> Sample:
    """The sample, with the rounded amounts of these risks spread out."""
    if not risks:
        return sample
    claims = np.array(sample.claims)
    for risk in risks:
        floor = 0.0 if sample.floor is None else float(sample.floor[risk].min())
        claims[risk] = tails.with_ties_spread(claims[risk], sample.exact[risk], floor)
    if sample.floor is not None:
        claims = np.where(claims > 0, np.maximum(claims, sample.floor), claims)
    return sample._replace(claims=claims)


def _check_ranks_apply(families: Families, sample: Sample, names: np.ndarray) -> None:
    for risk in np.flatnonzero([not family.parametric for family in families]).tolist():
        floors = [0.0] if sample.floor is None else sample.floor[risk]
        if (sample.censored is not None and sample.censored[risk].any()) or np.ptp(floors):
            raise DataError(
                f"The empirical severity of {names[risk]!r} rests on ranks, which say nothing "
                "beyond a limit, or across floors that vary (as they do under size terms). Use "
                "severity='spliced'."
            )


def unidentified(labels: list[str]) -> Finding:
    """The note on coefficients that a prior holds."""
    return Finding(
        "unidentified",
        f"The data do not identify {listing(labels, 6)}: a level has no claim, a term separates "
        "the claims from the zeros, or the claims are too few. A weak prior holds each finite.",
        "Merge rare levels, or borrow from the other risks with pool=.",
        "Merge rare levels, or borrow from the other risks with --pool.",
    )


def convergence_notes(names: np.ndarray, converged: np.ndarray) -> list[Finding]:
    """The note on any margins that did not converge."""
    message = f"The margin of {listing(names[~converged])} did not converge."
    remedy = "Try another severity, or fewer terms."
    return [] if converged.all() else [Finding("no convergence", message, remedy)]
