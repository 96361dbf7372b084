"""The first stage as traceable code, for tables like the one that a model was fitted to."""

from typing import TypeVar

import jax.numpy as jnp

from cbjax.laws.severities import Sample
from cbjax.margins.effects import Conditions
from cbjax.margins.estimation.priors import MarginPriors
from cbjax.margins.estimation.severity import families_of, fit_severities, fit_size
from cbjax.margins.totals.frequency import counted_frequency, occurrence_fit
from cbjax.model.base import ClaimsModel
from cbjax.numerics.pytree import Array, namespace

Model = TypeVar("Model", bound=ClaimsModel)


def threshold_factors(fitted: ClaimsModel, moved: ClaimsModel, conditions: Conditions) -> Array:
    """What keeps a threshold at the same amount in the mean row, as the size coefficients move."""
    if conditions.size is None or fitted.effects is None or moved.effects is None:
        return jnp.ones_like(fitted.frequency)
    change = fitted.effects.size.values - moved.effects.size.values
    return jnp.exp(change @ conditions.size.mean(1))


def refit_margins(
    model: Model,
    priors: MarginPriors,
    claims: Array,
    conditions: Conditions,
    duration: Array | None,
) -> tuple[Model, Array]:
    """The margins of `model` for other claims (d, rows), and whether they all converged.

    Outside a trace, it runs the programs that the fit itself compiled.
    """
    families = families_of(model)
    sample = Sample(claims, conditions.censored(claims), conditions.floor)
    refitted = model
    xp = namespace(claims)  # On the host, even a small operation of JAX's would be compiled.
    converged: Array = xp.array(True)
    tail = priors.tail
    if conditions.size is not None:
        assert model.effects is not None
        size = fit_size(families, sample, conditions.size, priors.size)
        effects = model.effects.replace(size=model.effects.size.replace(values=size.values))
        refitted = model.replace(effects=effects)
        converged &= xp.asarray(size.converged).all()
        sample = sample.deflated(refitted.log_scale(conditions))
        if tail is not None:
            factors = threshold_factors(model, refitted, conditions)
            tail = tail._replace(threshold=tail.threshold * factors)

    severity, settled = fit_severities(families, sample, tail)
    refitted = refitted.replace(severity=severity)
    converged &= xp.asarray(settled).all()

    if refitted.effects is None:
        counts, time = counted_frequency(claims, duration)
        # A compiler may divide by multiplying, which would leave n / n short of 1.
        frequency = xp.where(counts == time, 1.0, counts / time)
        return refitted.replace(**{model.frequency_name: frequency}), converged
    assert priors.occurrence is not None
    occurrence = occurrence_fit(refitted, claims, conditions)(priors.occurrence)
    effects = refitted.effects.replace(
        intercept=occurrence.intercept,
        occurrence=refitted.effects.occurrence.replace(values=occurrence.values),
    )
    return refitted.with_effects(effects, xp), converged & xp.asarray(occurrence.converged).all()
