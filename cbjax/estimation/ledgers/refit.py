"""The steps of a ledger's first stage as traceable code, and the refit that runs them all."""

import jax
import numpy as np

from cbjax.claims.tables import LEAST_CLAIMS
from cbjax.estimation.margins.refit import threshold_factors
from cbjax.laws.severities import Mixed, Sample, Severity
from cbjax.laws.severities.mixed import in_column_order, joined, of_columns
from cbjax.laws.severities.pareto_tail import ParetoTail, TailPrior
from cbjax.margins.claims import LedgerClaims
from cbjax.margins.effects import Conditions, Effects
from cbjax.margins.estimation.priors import CoefficientPrior, MarginPriors
from cbjax.margins.estimation.regression import Regression
from cbjax.margins.estimation.severity import Families, families_of, fit_severities, fit_size
from cbjax.margins.large.regression import fit_counts
from cbjax.margins.large.shock import shock_moments
from cbjax.margins.totals.small_regression import fit_small_totals
from cbjax.model.collective import Collective
from cbjax.numerics.pytree import Array, is_traced, namespace
from cbjax.runtime.compiling import program


class Steps:
    """The regressions of one ledger's claims, each under any prior."""

    def __init__(self, model: Collective, claims: LedgerClaims, conditions: Conditions) -> None:
        self.claims = claims
        self.conditions = conditions._replace(steps=None)
        self.large = tuple(range(model.parts.large))
        self.small = model.parts.small
        self.panels = [*claims.groups, *([self.small] if self.small else [])]
        self._by_part = model.by_part(self.conditions)

    def _conditions(self, parts: tuple[int, ...]) -> Conditions:
        return self._by_part._replace(log_exposure=of_columns(self._by_part.log_exposure, parts))

    def counts(self, prior: CoefficientPrior) -> tuple[Regression, Array]:
        """The large parts' occurrence terms, and their dispersions."""
        return fit_counts(self.claims, self._conditions(self.large)._replace(size=None), prior)

    def large_sizes(
        self, families: Families, tail: TailPrior, prior: CoefficientPrior
    ) -> Regression:
        """The large parts' size terms."""
        found = []
        for group, listed in zip(self.claims.groups, self.claims.lists, strict=True):
            own = tuple(families[part] for part in group)
            own_prior, own_tail = of_columns((prior, tail), group)
            design = self.conditions.size
            found.append(fit_size(own, listed.sample, design, own_prior, listed.rows, own_tail))
        return self._or_nothing(in_column_order(found, self.claims.groups), self.large)

    def small_totals(self, families: Families, prior: CoefficientPrior) -> Regression:
        """The small parts' occurrence and size terms, side by side."""
        own = families[len(self.large) :]
        found = fit_small_totals(own, self.claims.totals, self._conditions(self.small), prior)
        return self._or_nothing(found, self.small)

    def _or_nothing(self, found: Regression, parts: tuple[int, ...]) -> Regression:
        """With no effect of the terms, where the amounts are too few to show any."""
        xp = namespace(found)
        too_few = self.amounts()[np.array(parts)] < LEAST_CLAIMS
        return found._replace(
            intercept=xp.where(too_few, xp.nan_to_num(found.intercept), found.intercept),
            values=xp.where(too_few[:, None], 0.0, found.values),
            converged=xp.where(too_few, True, found.converged),
        )

    def amounts(self) -> Array:
        """How many exact amounts each part has."""
        exact = [listed.sample.exact.sum(1) for listed in self.claims.lists]
        exact += [(self.claims.totals > 0).sum(1)] if self.small else []
        return in_column_order(exact, self.panels)

    def samples(self, model: Collective) -> list[Sample]:
        """Each panel's amounts, with the model's scales divided out."""
        return _samples(model.margins_alone().replace(severity=None), self.claims, self.conditions)

    def severities(
        self, families: Families, samples: list[Sample], tail: TailPrior
    ) -> tuple[Severity, Array]:
        """Every part's severity, and whether it converged."""
        found = [
            fit_severities(tuple(families[part] for part in parts), sample, of_columns(tail, parts))
            for parts, sample in zip(self.panels, samples, strict=True)
        ]
        laws, converged = zip(*(found if is_traced(found) else jax.device_get(found)), strict=True)
        return joined(laws, self.panels), in_column_order(converged, self.panels)


@program(brief=True)
def _samples(model: Collective, claims: LedgerClaims, conditions: Conditions) -> list[Sample]:
    return [panel.sample for panel in model.panels(claims, conditions)]


def side_by_side(occurrence: CoefficientPrior, size: CoefficientPrior) -> CoefficientPrior:
    """One prior for both sets of terms."""
    xp = namespace((occurrence, size))
    return CoefficientPrior(*(xp.hstack(pair) for pair in zip(occurrence, size, strict=True)))


def with_regressions(
    model: Collective, counts: Regression | None, sizes: Regression | None, small: Regression | None
) -> tuple[Collective, Array]:
    """The model with these coefficients, and which parts' converged. None is no regression."""
    xp = namespace((counts, sizes, small))
    effects = model.effects
    found = [] if small is None else [small]
    if counts is not None:
        sizes = sizes or counts._replace(values=counts.values[:, :0])
        values = xp.hstack([counts.values, sizes.values])
        both = xp.logical_and(counts.converged, sizes.converged)
        found.insert(0, Regression(counts.intercept, values, values, both))
    intercept, values, _, converged = (xp.concatenate(each) for each in zip(*found, strict=True))
    of_rate, of_size = xp.split(values, [len(effects.occurrence.terms)], axis=1)
    occurrence = effects.occurrence.replace(values=of_rate)
    effects = Effects(intercept, occurrence, effects.size.replace(values=of_size))
    return model.with_effects(effects), converged


def _kept_where(too_few: Array, fitted: Severity, refitted: Severity) -> Severity:
    """The fitted laws, for the parts that have too few amounts for their own."""
    xp = namespace(refitted)
    dim = len(too_few)
    laws = []
    their_parts = []
    for (parts, old), (_, new) in zip(fitted.groups(dim), refitted.groups(dim), strict=True):
        kept = {
            name: xp.where(too_few[parts], getattr(old, name), getattr(new, name))
            for name in old.ranges
        }
        laws.append(new.replace(**kept))
        their_parts.append(tuple(parts.tolist()))
    return Mixed.of(laws, their_parts)


def refit_margins(
    model: Collective,
    priors: MarginPriors,
    claims: LedgerClaims,
    conditions: Conditions,
    duration: None,
) -> tuple[Collective, Array]:
    """The margins of `model` for other claims, and whether they all converged."""
    assert priors.occurrence is not None and priors.size is not None and priors.tail is not None
    xp = namespace(claims)
    steps = Steps(model, claims, conditions)
    families = families_of(model)
    refitted = model
    counts = sizes = small = None
    if steps.large:
        counts, dispersion = steps.counts(of_columns(priors.occurrence, steps.large))
        refitted = model.replace(dispersion=dispersion)
    if steps.large and conditions.size is not None:
        sizes = steps.large_sizes(families, priors.tail, priors.size)
    if steps.small:
        prior = of_columns(side_by_side(priors.occurrence, priors.size), steps.small)
        small = steps.small_totals(families, prior)
    refitted, converged = with_regressions(refitted, counts, sizes, small)

    tail = priors.tail
    if conditions.size is not None:
        factors = threshold_factors(model, refitted, conditions)
        tail = tail._replace(threshold=tail.threshold * factors)
    severity, settled = steps.severities(families, steps.samples(refitted), tail)
    least = np.array([1 if family is ParetoTail else LEAST_CLAIMS for family in families])
    too_few = steps.amounts() < least
    refitted = refitted.replace(severity=_kept_where(too_few, model.severity, severity))
    if model.shock is not None:
        moments = shock_moments(refitted.margins_alone(), claims, steps.conditions)
        refitted = refitted.replace(shock=moments.estimate)
    return refitted, (converged & xp.logical_or(settled, too_few)).all()
