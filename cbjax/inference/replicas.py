"""Other values of a fit's parameters as models, which simulations can then draw from."""

import numpy as np

from cbjax.claims.observations import Observations
from cbjax.errors import DataError
from cbjax.fitting.estimate import Estimate
from cbjax.inference.intervals import Bootstrap, draws_of
from cbjax.laws.copulas import EventCopula
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import from_vector, to_vector
from cbjax.model.persistence import Persistence
from cbjax.numerics.correlation import floor_eigenvalues
from cbjax.numerics.pytree import to_numpy

_MOST_WEIGHT = 0.99


def mean_size_terms(data: Observations) -> np.ndarray | None:
    """Over the fitted rows, as the first stage takes them."""
    _, conditions = data.arrays()
    return None if conditions.size is None else np.asarray(conditions.size).mean(1)


def _with_some_noise(persistence: Persistence) -> Persistence:
    weight = persistence.weight / max(persistence.weight.sum() / _MOST_WEIGHT, 1.0)
    common = None if persistence.common is None else _with_some_noise(persistence.common)
    return Persistence(weight, persistence.decay, common)


def model_near(
    estimate: Estimate, vector: np.ndarray, size_terms: np.ndarray | None
) -> ClaimsModel:
    """The model with these parameters, which may each be in range and yet not be so together."""
    fitted = estimate.bare_model
    model = to_numpy(from_vector(fitted, vector))
    copula = model.copula
    if estimate.specification.elliptical:
        copula = copula.replace(corr=floor_eigenvalues(copula.corr, 1e-6))
    if isinstance(copula, EventCopula) and model.effects is None:
        copula = copula.replace(event=np.maximum(copula.event, model.frequency.max()))
    model = model.replace(copula=copula)
    if model.persistence is not None:
        model = model.replace(persistence=_with_some_noise(model.persistence))
    if size_terms is None or fitted.effects is None or model.effects is None:
        return model
    factors = model.effects.anchor_factors(fitted.effects, size_terms)
    return model.replace(severity=model.severity.rescaled_anchors(factors))


def replica_models(
    bootstrap: Bootstrap, estimate: Estimate, most: int
) -> tuple[list[ClaimsModel], Observations]:
    """Up to `most` replicas as they scatter around the fit, and the fitted claims."""
    draws = draws_of(bootstrap) if isinstance(bootstrap, Bootstrap) else None
    if draws is None or not np.array_equal(to_vector(draws.fitted), to_vector(estimate.model)):
        raise DataError("bootstrap must be True, or a result of this fit's own fit.bootstrap().")
    size_terms = mean_size_terms(draws.data)
    vectors = draws.values.to_numpy()[:most]
    return [model_near(estimate, vector, size_terms) for vector in vectors], draws.data
