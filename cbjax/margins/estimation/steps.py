"""The steps that `Margin.fitted` is made of, as traceable code."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from cbjax.laws.severities import Mixed, Sample, Severity
from cbjax.laws.severities.mixed import Families, in_column_order, joined, of_columns
from cbjax.laws.severities.pareto_tail import ParetoTail, TailPrior
from cbjax.margins.base import LEAST_CLAIMS, Margin
from cbjax.margins.claims import MarginClaims, Panel
from cbjax.margins.effects import Conditions
from cbjax.margins.estimation.priors import CoefficientPrior, MarginPriors
from cbjax.margins.estimation.regression import Regression
from cbjax.margins.estimation.severity import fit_severities, fit_size
from cbjax.numerics.pytree import Array, namespace, on_host

Kind = TypeVar("Kind", bound=Margin)
Fit = Callable[[CoefficientPrior], Regression]


class Steps:
    """Refits one margin to some claims, with every choice of the first fit held fixed.

    The first fit runs the same steps, through a subclass that makes those choices. Outside a trace,
    a refit runs the programs that the first fit compiled.

    Attributes:
        families: each column's severity.
        priors: of the margin's own columns.
        duration: in continuous time, the length of time observed.
        converged: which columns have converged in every step so far.
    """

    is_first = False

    def __init__(
        self,
        margin: Margin,
        claims: MarginClaims,
        conditions: Conditions,
        families: Families,
        priors: MarginPriors,
        duration: Array | None,
    ) -> None:
        self.start = margin
        self.claims = claims
        self.conditions = conditions._replace(steps=None)
        self.families = families
        self.priors = priors
        self.duration = duration
        self.xp = namespace(claims)  # On the host, even a small operation of JAX's is compiled.
        self.samples = margin.samples(claims, conditions)
        self.converged = self.xp.ones(margin.dim, bool)

    def by_column(self, values: Sequence[Array]) -> Array:
        """Join values that were found for each of the `samples`."""
        return in_column_order(values, [panel.columns for panel in self.samples])

    @property
    def exact_amounts(self) -> Array:
        """How many amounts each column has that are not at a limit."""
        return self.by_column([panel.sample.exact.sum(1) for panel in self.samples])

    def design(self, predictor: str) -> Array:
        """The terms (terms, rows) of "occurrence" or of "size". There may be none."""
        values = self.claims.values
        design = getattr(self.conditions, predictor)
        return self.xp.zeros((0, values.shape[1]), values.dtype) if design is None else design

    @property
    def offsets(self) -> Array:
        """Each cell's log exposure, which is 0 by default."""
        offsets = self.start.log_exposure(self.conditions)
        values = self.claims.values
        return self.xp.zeros((len(values), 1), values.dtype) if offsets is None else offsets

    def regressed(self, margin: Kind, predictors: tuple[str, ...], fit: Fit) -> Kind:
        """The margin, with the coefficients of these predictors as `fit` finds them."""
        guarded = partial(self._unless_too_few, fit) if "size" in predictors else fit
        found = self._regression(predictors, lambda prior: on_host(guarded(prior)))
        self.converged &= found.converged
        effects = margin.effects
        assert effects is not None
        intercept, of_rate, of_size = effects.intercept, effects.occurrence.values, found.values
        if "occurrence" in predictors:
            intercept = found.intercept
            of_rate, of_size = self.xp.split(found.values, [of_rate.shape[1]], axis=1)
        of_size = of_size if "size" in predictors else effects.size.values
        effects = effects.with_values(intercept, of_rate, of_size)
        return margin.replace(effects=effects, **found.others)

    def _regression(self, predictors: tuple[str, ...], fit: Fit) -> Regression:
        return fit(self.priors.of_terms(predictors))

    def _unless_too_few(self, fit: Fit, prior: CoefficientPrior) -> Regression:
        """The terms have no effect where the amounts are too few to show any."""
        found = fit(prior)
        too_few = self.exact_amounts < LEAST_CLAIMS
        return found._replace(
            intercept=self.xp.where(too_few, self.xp.nan_to_num(found.intercept), found.intercept),
            values=self.xp.where(too_few[:, None], 0.0, found.values),
            converged=self.xp.where(too_few, True, found.converged),
        )

    def with_size_terms(self, margin: Kind) -> Kind:
        """The margin, with the regression of its amounts on any size terms."""

        def of_panel(panel: Panel, prior: CoefficientPrior) -> Regression:
            families = tuple(self.families[column] for column in panel.columns)
            tail = self.priors.tail if ParetoTail in families else None
            prior, tail = of_columns((prior, tail), panel.columns)
            return fit_size(families, panel.sample, self.conditions.size, prior, panel.rows, tail)

        def fit(prior: CoefficientPrior) -> Regression:
            found = [of_panel(panel, prior) for panel in self.samples]
            return in_column_order(found, [panel.columns for panel in self.samples])

        return margin if self.conditions.size is None else self.regressed(margin, ("size",), fit)

    @np.errstate(all="ignore")
    def deflated(self, margin: Margin) -> list[Sample]:
        """The amounts of each of the `samples`, with the margin's scales divided out."""
        return [panel.sample for panel in margin.deflated(self.samples, self.conditions)]

    def severities(self, samples: list[Sample], tail: TailPrior | None) -> tuple[Severity, Array]:
        """Every column's severity under this prior, and which of them converged."""
        columns = [panel.columns for panel in self.samples]
        found = [
            fit_severities(tuple(self.families[k] for k in own), sample, of_columns(tail, own))
            for own, sample in zip(columns, samples, strict=True)
        ]
        laws, converged = zip(*found, strict=True)
        return joined(laws, columns), self.by_column(converged)

    def with_severity(self, margin: Kind) -> Kind:
        """The margin, with the severities of what its scales leave.

        A column that has too few amounts keeps the severity that it had.
        """
        tail = self.priors.tail
        design, fitted = self.conditions.size, self.start.effects
        if tail is not None and design is not None and margin.effects and fitted:
            factors = margin.effects.anchor_factors(fitted, design.mean(1))
            tail = tail._replace(threshold=tail.threshold * factors)
        severity, converged = self.severities(self.deflated(margin), tail)
        least = np.array([1 if family is ParetoTail else LEAST_CLAIMS for family in self.families])
        too_few = self.exact_amounts < least
        self.converged &= converged | too_few
        return margin.replace(severity=_kept_where(too_few, margin.severity, severity))


def _kept_where(too_few: Array, fitted: Severity, refitted: Severity) -> Severity:
    """The fitted laws, for the columns that have too few amounts for their own."""
    xp = namespace(refitted)
    dim = len(too_few)
    laws = []
    their_columns = []
    for (columns, old), (_, new) in zip(fitted.groups(dim), refitted.groups(dim), strict=True):
        kept = {
            name: xp.where(too_few[columns], getattr(old, name), getattr(new, name))
            for name in old.ranges
        }
        laws.append(new.replace(**kept))
        their_columns.append(tuple(columns.tolist()))
    return Mixed.of(laws, their_columns)
