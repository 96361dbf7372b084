"""The first stage: each margin's fit to the user's claims, with the choices that refits keep."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from cbjax.claims.encoding import RowEncoder
from cbjax.claims.observations import Observations
from cbjax.errors import DataError, Finding, listing
from cbjax.laws.severities import LogNormal, Sample, Spliced
from cbjax.laws.severities.base import FAMILIES
from cbjax.laws.severities.mixed import Families, of_columns
from cbjax.laws.severities.pareto_tail import ParetoTail
from cbjax.margins.base import Margin
from cbjax.margins.claims import MarginClaims, ModelClaims
from cbjax.margins.effects import PREDICTORS, Conditions
from cbjax.margins.estimation import tails
from cbjax.margins.estimation.priors import CoefficientPrior, MarginPriors
from cbjax.margins.estimation.regression import Regression, stabilised
from cbjax.margins.estimation.severity import bic
from cbjax.margins.estimation.shapes import Tails, fit_tails
from cbjax.margins.estimation.steps import Fit, Kind, Steps
from cbjax.model.base import ClaimsModel
from cbjax.numerics.pytree import Array, namespace
from cbjax.specification.record import UNSTATED, Specification

AUTOMATIC = ("lognormal", "gamma", "weibull", "gpd", "loglogistic", "burr")
_MOST_LOG_SCALE = 300  # Its square must still be a float.


class FarOriginError(DataError):
    """The size terms put the severity's scale beyond what floats can hold."""


class Margins(NamedTuple):
    """What the first stage gives. Its `model` is of independent risks."""

    model: ClaimsModel
    converged: bool
    priors: MarginPriors
    prior_share: np.ndarray  # Of what is known of each column's tail shape
    notes: list[Finding]


class _Choices(NamedTuple):
    """What the user asked of one margin. Each list has an entry for each of its columns."""

    names: np.ndarray
    severity: list[str]
    tail_from: list[float | None]
    has_large_from: list[bool]
    tail_prior: bool
    pooled: dict[str, np.ndarray]  # For each predictor, which of its terms
    duration: Array | None

    @classmethod
    def of(
        cls, margin: Margin, model: ClaimsModel, asked: Specification, encoder: RowEncoder
    ) -> "_Choices":
        def of_owners(values: Sequence[float | None]) -> list[float | None]:
            return [values[risk] if values else None for risk in margin.owners]

        designs = encoder.designs._asdict()
        return cls(
            names=np.array(model.names, object)[list(margin.columns)],
            severity=[asked.severity[risk] for risk in margin.owners],
            tail_from=of_owners(asked.tail_from),
            has_large_from=[each is not None for each in of_owners(asked.large_from)],
            tail_prior=asked.tail_prior,
            pooled={name: np.isin(design.owners, asked.pool) for name, design in designs.items()},
            duration=encoder.calendar.duration_array,
        )


class _FirstSteps(Steps):
    """The steps of a fit to the user's own claims, which choose priors and gather notes."""

    is_first = True

    def __init__(
        self,
        margin: Margin,
        claims: MarginClaims,
        conditions: Conditions,
        families: Families,
        choices: _Choices,
    ) -> None:
        super().__init__(margin, claims, conditions, families, MarginPriors(), choices.duration)
        self.choices = choices
        self.unidentified: list[str] = []
        self.notes: list[Finding] = []
        self.prior_share = np.zeros(margin.dim)
        self.has_tails = False
        # Two parameters cannot put a spike on a rounded amount, nor can a spliced law.
        self.spread_ties([family.smooth and len(family.ranges) > 2 for family in families])
        self.priors = MarginPriors(
            tail=self._tails(np.ones(margin.dim), self.exact_amounts).first_prior()
        )
        for name in PREDICTORS if margin.effects else ():
            used = getattr(margin.effects, name).used
            self._keep(name, CoefficientPrior(np.zeros(used.shape), np.zeros(used.shape), used))

    def _keep(self, predictor: str, prior: CoefficientPrior) -> None:
        self.priors = self.priors._replace(**{predictor: prior})  # type: ignore[arg-type]

    def spread_ties(self, chosen: Sequence[bool]) -> None:
        """Spread out the rounded amounts of the `chosen` columns."""
        self.samples = [
            panel._replace(sample=tails.without_ties(panel.sample, np.take(chosen, panel.columns)))
            for panel in self.samples
        ]

    def _tails(self, thresholds: Array, counts: Array) -> Tails:
        choices = self.choices
        is_spliced = [family is Spliced for family in self.families]
        has_tail_from = [threshold is not None for threshold in choices.tail_from]
        is_stated = np.where(is_spliced, has_tail_from, choices.has_large_from)
        return Tails(self.families, np.asarray(thresholds), is_stated, counts, choices.tail_prior)

    def _regression(self, predictors: tuple[str, ...], fit: Fit) -> Regression:
        used = np.asarray(self.priors.of_terms(predictors).used)
        claims = self.by_column([(panel.sample.claims > 0).sum(1) for panel in self.samples])
        found = stabilised(
            fit,
            design=np.vstack([self.design(name) for name in predictors]),
            used=used,
            pooled=np.concatenate([self.choices.pooled[name] for name in predictors]),
            too_few_claims=claims < 2 * used.sum(1) + 2,
        )
        start = 0
        for name in predictors:
            terms = getattr(self.start.effects, name).terms
            own = slice(start, start := start + len(terms))
            self._keep(name, CoefficientPrior(*(each[:, own] for each in found.prior)))
            for column, term in np.argwhere(found.unidentified[:, own]):
                self.unidentified.append(f"{name}[{self.choices.names[column]},{terms[term]}]")
        return found.regression

    def with_severity(self, margin: Kind) -> Kind:
        terms = margin.effects and margin.effects.size(self.conditions.size)
        if terms is not None and not np.abs(terms).max() < _MOST_LOG_SCALE:
            raise FarOriginError(
                "With every size term at 0, claims would be too large or small to represent. "
                "Centre large covariates, as in I(Year - 2000)."
            )
        samples = self.deflated(margin)
        found = []
        for panel, sample in zip(self.samples, samples, strict=True):
            families = [self.families[column] for column in panel.columns]
            tail_from = [self.choices.tail_from[column] for column in panel.columns]
            names = list(self.choices.names[list(panel.columns)])
            _check_ranks_apply(margin, sample, families, names)
            is_spliced = np.array([family is Spliced for family in families])
            found.append(tails.spliced_thresholds(sample, is_spliced, tail_from, names))
        wanted = self._tails(*self.by_column(found))  # type: ignore[arg-type]
        fitted = fit_tails(partial(self.severities, samples), wanted, self.choices.names)
        self.has_tails = bool(wanted.take_a_prior.any())
        self.priors = self.priors._replace(tail=fitted.prior)
        self.prior_share = fitted.prior_share
        self.notes += fitted.notes
        self.converged &= fitted.converged
        return margin.replace(severity=fitted.severity)


def _check_ranks_apply(
    margin: Margin, sample: Sample, families: Sequence[Any], names: Sequence[Any]
) -> None:
    for column in np.flatnonzero([not family.parametric for family in families]).tolist():
        floors = [0.0] if sample.floor is None else sample.floor[column]
        is_censored = sample.censored is not None and sample.censored[column].any()
        cause = (
            "say nothing beyond a limit, or across floors that vary (as they do under size terms)"
        )
        if margin.lists_claims:
            cause = "give no law for a period's largest claim"
        if is_censored or np.ptp(floors) or margin.lists_claims:
            raise DataError(
                f"The empirical severity of {names[column]!r} rests on ranks, which {cause}. Use "
                "severity='spliced'."
            )


def _fitted(
    margin: Margin, claims: MarginClaims, conditions: Conditions, choices: _Choices
) -> tuple[Margin, _FirstSteps]:
    """Where the user left the severity to the data, it is the family with the least BIC."""
    names = [name or margin.usual_severity for name in choices.severity]
    # The excess over a threshold is generalised Pareto, whatever was asked for.
    names = [ParetoTail.name if x else name for name, x in zip(names, margin.origin, strict=True)]
    known = FAMILIES | {ParetoTail.name: ParetoTail, "auto": LogNormal}
    steps = _FirstSteps(margin, claims, conditions, tuple(map(known.__getitem__, names)), choices)
    fitted = margin.fitted(steps)
    if "auto" not in names:
        return fitted, steps
    steps.spread_ties([True] * margin.dim)
    criteria = [[bic(FAMILIES[name], x) for name in AUTOMATIC] for x in steps.deflated(fitted)]
    best = np.take(AUTOMATIC, steps.by_column([np.argmin(each, axis=0) for each in criteria]))
    chosen = [
        str(x) if name == "auto" else name for x, name in zip(best, choices.severity, strict=True)
    ]
    return _fitted(margin, claims, conditions, choices._replace(severity=chosen))


def _notes(
    model: ClaimsModel, asked: Specification, steps: Sequence[_FirstSteps]
) -> Iterator[Finding]:
    if labels := [label for each in steps for label in each.unidentified]:
        yield Finding(
            "unidentified",
            f"The data do not identify {listing(labels, 6)}: a category has no claim, a term "
            "separates the claims from the zeros, or the claims are too few. A weak prior holds "
            "each finite.",
            "Merge rare categories, or borrow from the other risks with pool=.",
        )
    names = np.array(model.names, object)
    overruled = [
        names[np.argmax(model.parts.owners == risk)]
        for risk, (wanted, given) in enumerate(
            zip(asked.severity, model.severity_names, strict=True)
        )
        if wanted not in (UNSTATED, "auto", given)
    ]
    if overruled:
        message = (
            f"Every claim of {listing(overruled)} is large, and so has a generalised Pareto "
            "excess. The severity that was asked for applies to none of them."
        )
        yield Finding("unused severity", message, "Set large_from=0 to use it.")
    if asked.tail_prior and not any(each.has_tails for each in steps):
        message = "No risk has claims enough for a Pareto tail, so the tail prior applies to none."
        yield Finding("unused prior", message)
    yield from (note for each in steps for note in each.notes)
    if len(failed := names[~np.concatenate([each.converged for each in steps])]):
        message = f"The margin of {listing(failed)} did not converge."
        yield Finding("no convergence", message, "Try another severity, or fewer terms.")


def fit_margins(
    model: ClaimsModel, asked: Specification, data: Observations, encoder: RowEncoder
) -> Margins:
    """Fit every margin of a model. Its parameters so far play no part."""
    claims, conditions = data.arrays()
    found = [
        _fitted(margin, own, conditions, _Choices.of(margin, model, asked, encoder))
        for margin, own in zip(model.margins, claims, strict=True)
    ]
    margins, steps = zip(*found, strict=True)
    model = model.with_margins(margins)
    priors = jax.tree.map(lambda *x: np.concatenate(x), *(each.priors for each in steps))
    return Margins(
        model=model,
        converged=all(each.converged.all() for each in steps),
        priors=priors if any(each.has_tails for each in steps) else priors._replace(tail=None),
        prior_share=np.concatenate([each.prior_share for each in steps]),
        notes=list(_notes(model, asked, steps)),
    )


def refit_margins(
    model: ClaimsModel,
    priors: MarginPriors,
    claims: ModelClaims,
    conditions: Conditions,
    duration: Array | None,
    amounts_only: bool = False,
) -> tuple[ClaimsModel, Array]:
    """The model's margins for other claims, and whether they all converged. It is traceable."""
    margins = []
    converged = []
    for margin, own in zip(model.margins, claims, strict=True):
        own_priors = of_columns(priors, margin.columns)
        steps = Steps(margin, own, conditions, margin.families, own_priors, duration)
        margins.append(margin.with_amounts_fitted(steps) if amounts_only else margin.fitted(steps))
        converged.append(steps.converged)
    return model.with_margins(margins), namespace(claims).concatenate(converged).all()
