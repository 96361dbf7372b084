"""Laws of a positive claim."""

from cbjax.model.severities.base import Sample, Severity
from cbjax.model.severities.empirical import Empirical
from cbjax.model.severities.families import (
    Burr,
    Gamma,
    GeneralizedPareto,
    LogLogistic,
    LogNormal,
    Weibull,
)
from cbjax.model.severities.mixed import Mixed
from cbjax.model.severities.spliced import Spliced

__all__ = [
    "Burr",
    "Empirical",
    "Gamma",
    "GeneralizedPareto",
    "LogLogistic",
    "LogNormal",
    "Mixed",
    "Sample",
    "Severity",
    "Spliced",
    "Weibull",
]
