"""A bootstrap's replicas as models, which simulations can then draw from."""

import numpy as np

from cbjax.data.observations import Observations
from cbjax.errors import DataError
from cbjax.estimation.estimate import Estimate
from cbjax.estimation.margins.refit import threshold_factors
from cbjax.inference.intervals import Bootstrap, draws_of
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import from_vector, to_vector
from cbjax.numerics.correlation import floor_eigenvalues
from cbjax.numerics.pytree import to_numpy


def replica_models(
    bootstrap: Bootstrap, estimate: Estimate, most: int
) -> tuple[list[ClaimsModel], Observations]:
    """Up to `most` replicas as they scatter around the fit, and the fitted claims."""
    fitted = estimate.bare_model
    draws = draws_of(bootstrap) if isinstance(bootstrap, Bootstrap) else None
    if draws is None or not np.array_equal(to_vector(draws.fitted), to_vector(fitted)):
        raise DataError("bootstrap must be True, or a result of this fit's own fit.bootstrap().")
    _, conditions = draws.data.totals()
    models = []
    for vector in draws.values.to_numpy()[:most]:
        model = to_numpy(from_vector(fitted, vector))
        if estimate.specification.elliptical:  # Raw pairs need not form a valid matrix.
            corr = floor_eigenvalues(model.copula.corr, 1e-6)
            model = model.replace(copula=model.copula.replace(corr=corr))
        factors = np.asarray(threshold_factors(fitted, model, conditions))
        models.append(model.replace(severity=model.severity.rescaled_anchors(factors)))
    return models, draws.data
