"""A third kind of margin, which cbjax does not have. It needs no other change to be fitted."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import cbjax as cb
from cbjax.claims.source import Source
from cbjax.margins.base import Margin
from cbjax.margins.estimation.regression import Regression
from cbjax.margins.parts import Parts
from cbjax.model.collective import Collective
from cbjax.numerics.optimize import maximise
from cbjax.runtime.compiling import program


def log_none(log_rate, frailty):
    return -jnp.log1p(frailty * jnp.exp(log_rate)) / frailty


def log_occurrence(log_rate, frailty, claims):
    none = log_none(log_rate, frailty)
    return jnp.where(claims > 0, jnp.log(-jnp.expm1(none)), jnp.where(claims == 0, none, 0.0))


@program()
def fit_chances(claims, offsets, prior):
    def one_risk(claims, offset):
        found = maximise(
            lambda x: log_occurrence(x[0] + offset, jnp.exp(x[1]), claims).mean(), jnp.zeros(2)
        )
        return found.point[0], jnp.exp(found.point[1]), found.converged

    intercept, frailty, converged = jax.vmap(one_risk)(claims, offsets)
    return Regression(intercept, prior.mean, prior.mean, converged, {"frailty": frailty})


class Frail(Margin):
    """A gamma factor on the rate makes the chance of a claim grow slowly with the exposure."""

    fields = ("frailty",)
    ranges = {"frailty": cb.Above()}  # noqa: RUF012

    def log_frequency(self, conditions):
        return jnp.log(-jnp.expm1(log_none(self.log_rate(conditions), self.frailty[:, None])))

    def log_likelihoods(self, claims, conditions, held=None):
        (panel,) = self.panels(claims, conditions)
        chances = log_occurrence(self.log_rate(conditions), self.frailty[:, None], claims.values)
        return chances + self.log_densities(panel)

    def fitted(self, steps):
        fit = partial(fit_chances, steps.claims.values, steps.offsets)
        return steps.with_severity(steps.regressed(self, ("occurrence",), fit))


class FrailClaims(Source):
    def blank_model(self, encoder, data):
        risks = range(len(encoder.names))
        return Collective.unchecked(
            effects=encoder.blank_effects(risks),
            frailty=np.ones(len(risks)),
            severity=None,
            copula=cb.IndependenceCopula(),
            parts=Parts.of({Frail: risks}),
            names=encoder.names,
        )
