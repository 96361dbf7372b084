"""Laws of a positive claim."""

from cbjax.model.severities.base import Severity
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

__all__ = [
    "Burr",
    "Empirical",
    "Gamma",
    "GeneralizedPareto",
    "LogLogistic",
    "LogNormal",
    "Mixed",
    "Severity",
    "Weibull",
]
