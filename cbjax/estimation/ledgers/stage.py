"""The first stage on the user's own ledger, with the choices that refits then keep."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from cbjax.claims.encoding import RowEncoder
from cbjax.claims.ledger.encoder import LedgerObservations
from cbjax.claims.observations import Observations
from cbjax.errors import DataError, Finding, listing
from cbjax.estimation.ledgers.refit import Steps, side_by_side, with_regressions
from cbjax.fitting import first_stage as stage
from cbjax.laws.copulas import IndependenceCopula
from cbjax.laws.severities import LogNormal, Sample, Severity, Spliced
from cbjax.laws.severities.base import FAMILIES
from cbjax.laws.severities.mixed import in_column_order
from cbjax.laws.severities.pareto_tail import ParetoTail, TailPrior
from cbjax.margins.effects import Coefficients, Conditions, Effects
from cbjax.margins.estimation import tails
from cbjax.margins.estimation.priors import CoefficientPrior, MarginPriors
from cbjax.margins.estimation.regression import Regression, stabilised
from cbjax.margins.estimation.severity import Families, families_of
from cbjax.margins.estimation.shapes import FittedTails, Tails, fit_tails
from cbjax.margins.large.shock import shock_moments
from cbjax.model.base import ClaimsModel
from cbjax.model.collective import Collective
from cbjax.model.parameters import PARTS
from cbjax.specification.record import UNSTATED, Specification

# Its fitted mean is that of the totals, and a sum of bounded claims has no heavy tail.
_USUAL_FOR_TOTALS = "gamma"


def _usual_row(data: Observations, encoder: RowEncoder) -> Conditions:
    """The mean occurrence terms, and the usual exposure."""
    design = data.conditions.occurrence
    has_exposure = data.conditions.log_exposure is not None or not encoder.is_complete
    return Conditions(
        occurrence=None if design is None else design.mean(1, keepdims=True),
        log_exposure=np.log(encoder.exposure.usual)[:, None] if has_exposure else None,
    )


def _unfitted(data: LedgerObservations, encoder: RowEncoder) -> Collective:
    """The model with all that is settled before anything is estimated."""
    parts = data.split.parts
    blanks = (Coefficients.zeros(d.columns, d.unused, parts.owners) for d in encoder.designs)
    return Collective.unchecked(
        effects=Effects(np.zeros(len(parts.owners)), *blanks),
        dispersion=np.zeros(parts.large),
        threshold=data.split.thresholds[parts.of_large],
        severity=None,
        usual=_usual_row(data, encoder),
        own_floors=data.marks("floors"),
        next_floors=data.marks("next_floors"),
        shock=None,
        copula=IndependenceCopula(),
        parts=parts,
        names=None,
    )


class _Stage:
    """The steps of the first stage, which gather notes as they go."""

    def __init__(
        self, specification: Specification, data: LedgerObservations, encoder: RowEncoder
    ) -> None:
        self.specification = specification
        self.encoder = encoder
        self.model = _unfitted(data, encoder)
        self.names = np.array(self.model.parts.names(encoder.names), object)
        self.steps = Steps(self.model, *data.arrays())
        self.notes: list[Finding] = []

    def choices(self) -> list[str]:
        """The name of each part's law, or "auto"."""
        found = []
        for part, risk in enumerate(self.model.parts.owners):
            choice = self.specification.severity[risk]
            if part in self.steps.small:
                found.append(_USUAL_FOR_TOTALS if choice == UNSTATED else choice)
            elif self.model.threshold[part]:
                found.append(ParetoTail.name)
            elif choice == "empirical":
                raise DataError(
                    f"The empirical severity of {self.names[part]!r} rests on ranks, and a "
                    "period's largest claim needs a law beyond them. Use severity='spliced'."
                )
            else:
                found.append(LogNormal.name if choice == UNSTATED else choice)
        return found

    def note_unused_severities(self) -> None:
        parts = self.model.parts
        unused = [
            self.encoder.names[risk]
            for risk, threshold in zip(parts.of_large, self.model.threshold, strict=True)
            if threshold
            and risk not in parts.of_small
            and self.specification.severity[risk] not in (UNSTATED, "gpd", "auto")
        ]
        if unused:
            message = (
                f"Every claim of {listing(unused)} is large, and so has a generalised Pareto "
                "excess. The severity that was asked for applies to none of them."
            )
            remedies = ("Set large_from=0 to use it.", "Set --large-from 0 to use it.")
            self.notes.append(Finding("unused severity", message, *remedies))

    def _regress(
        self,
        parts: tuple[int, ...],
        kinds: tuple[str, ...],
        fit: Callable[[CoefficientPrior], Regression],
    ) -> tuple[Regression, CoefficientPrior, list[str]]:
        """That of some parts on these `kinds` of term, its prior, and what it cannot identify."""
        designs = [getattr(self.encoder.designs, kind) for kind in kinds]
        matrices = [getattr(self.steps.conditions, kind) for kind in kinds]
        matrices = [matrix for matrix in matrices if matrix is not None]
        used = np.hstack([getattr(self.model.effects, kind).used for kind in kinds])[list(parts)]
        found = stabilised(
            fit,
            design=np.vstack(matrices) if matrices else np.zeros((0, 1)),
            used=used,
            pooled=np.isin([o for d in designs for o in d.owners], self.specification.pool),
            too_few_claims=self.steps.amounts()[list(parts)] < 2 * used.sum(1) + 2,
        )
        terms = [(k, column) for k, d in zip(kinds, designs, strict=True) for column in d.columns]
        labels = [
            f"{terms[term][0]}[{self.names[parts[place]]},{terms[term][1]}]"
            for place, term in np.argwhere(found.unidentified)
        ]
        return found.regression, found.prior, labels

    def regressions(
        self, families: Families, tail: TailPrior
    ) -> tuple[Collective, np.ndarray, MarginPriors, list[str]]:
        """The model with its effects, what converged, the priors, and what is not identified."""
        steps = self.steps
        model = self.model
        counts = sizes = small = None
        priors = []
        unidentified = []
        if steps.large:
            counts, of_rate, labels = self._regress(
                steps.large, ("occurrence",), lambda prior: steps.counts(prior)[0]
            )
            model = model.replace(dispersion=np.asarray(steps.counts(of_rate)[1]))
            unidentified += labels
            of_size = CoefficientPrior(*(each[:, :0] for each in of_rate))
            if steps.conditions.size is not None:
                fit = partial(steps.large_sizes, families, tail)
                sizes, of_size, labels = self._regress(steps.large, ("size",), fit)
                unidentified += labels
            priors.append(side_by_side(of_rate, of_size))
        if steps.small:
            fit = partial(steps.small_totals, families)
            small, prior, labels = self._regress(steps.small, PARTS, fit)
            unidentified += labels
            priors.append(prior)
        model, converged = with_regressions(model, counts, sizes, small)
        stacked = [np.vstack(each) for each in zip(*priors, strict=True)]
        count = len(model.effects.occurrence.terms)
        occurrence = CoefficientPrior(*(each[:, :count] for each in stacked))
        size = CoefficientPrior(*(each[:, count:] for each in stacked))
        return model, np.asarray(converged), MarginPriors(occurrence, size), unidentified

    def families(self, choices: list[str], tail: TailPrior) -> Families:
        """Where the user left it to the data, the family with the least BIC."""
        known = FAMILIES | {ParetoTail.name: ParetoTail, "auto": LogNormal}
        families = tuple(known[choice] for choice in choices)
        if "auto" not in choices:
            return families
        model, *_ = self.regressions(families, tail)
        best = dict[int, type[Severity]]()
        for parts, sample in zip(self.steps.panels, self.samples(model), strict=True):
            if any(choices[part] == "auto" for part in parts):
                smooth = stage.without_ties(sample, range(len(parts)))
                best |= zip(parts, stage.best_families(smooth), strict=True)
        return tuple(
            best[k] if choice == "auto" else families[k] for k, choice in enumerate(choices)
        )

    def samples(self, model: Collective) -> list[Sample]:
        if (terms := model.effects.size(self.steps.conditions.size)) is not None:
            stage.check_representable(terms)
        return jax.device_get(self.steps.samples(model))

    def _are_stated(self, thresholds: tuple[float | None, ...]) -> np.ndarray:
        return tails.are_stated(thresholds, self.model.parts.risks)[self.model.owners]

    def pareto_tails(self, choices: list[str]) -> Tails:
        """The large claims' tails, which are known before the other laws are chosen."""
        return Tails(
            families=[ParetoTail if name == ParetoTail.name else LogNormal for name in choices],
            thresholds=np.ones(len(choices)),
            is_stated=self._are_stated(self.specification.large_from),
            counts=self.steps.amounts(),
            tail_prior=self.specification.tail_prior,
        )

    def severities(self, model: Collective, families: Families, pareto: Tails) -> FittedTails:
        """The severities, under the priors of their tails."""
        is_spliced = np.array([family is Spliced for family in families])
        given = self.specification.tail_from
        samples = []
        found = []
        for parts, sample in zip(self.steps.panels, self.samples(model), strict=True):
            own = tuple(families[part] for part in parts)
            samples.append(stage.without_ties(sample, stage.flexible(own)))
            stated = [given[self.model.parts.owners[part]] for part in parts] if given else ()
            names = list(self.names[list(parts)])
            found.append(
                tails.spliced_thresholds(samples[-1], is_spliced[list(parts)], stated, names)
            )
        thresholds, counts = in_column_order(found, self.steps.panels)
        is_stated = np.where(is_spliced, self._are_stated(given), pareto.is_stated)
        return fit_tails(
            partial(self.steps.severities, families, samples),
            Tails(families, thresholds, is_stated, counts, pareto.tail_prior),
            self.names,
            # The tail of a period's total says nothing of that of a single claim.
            kinds=[parts for parts in (self.steps.large, self.steps.small) if parts],
        )


def fit_margins(
    kind: type[ClaimsModel], specification: Specification, data: Observations, encoder: RowEncoder
) -> stage.Margins:
    """The regressions, then the severities of what they leave, and then any shared shock."""
    assert isinstance(data, LedgerObservations)
    steps = _Stage(specification, data, encoder)
    choices = steps.choices()
    steps.note_unused_severities()
    pareto = steps.pareto_tails(choices)
    families = steps.families(choices, pareto.first_prior())
    model, converged, priors, unidentified = steps.regressions(families, pareto.first_prior())
    found = steps.severities(model, families, pareto)
    converged = converged & found.converged
    model = model.replace(severity=found.severity)
    if model.parts.large > 1:
        moments = jax.device_get(shock_moments(model.margins_alone(), *data.arrays()))
        if moments.is_clear:
            model = model.replace(shock=np.asarray(moments.estimate))

    notes = [stage.unidentified(unidentified)] if unidentified else []
    notes += steps.notes + found.notes + stage.convergence_notes(steps.names, converged)
    priors = priors._replace(tail=found.prior)
    return stage.Margins(model, bool(converged.all()), priors, found.prior_share, notes)


def severity_names(model: Collective) -> tuple[str, ...]:
    """For each risk, the family that the option `severity` stands for."""
    names = ("gpd" if family is ParetoTail else family.name for family in families_of(model))
    by_risk = dict(zip(model.parts.owners, names, strict=True))  # Small parts come last.
    return tuple(by_risk[risk] for risk in range(model.parts.risks))
