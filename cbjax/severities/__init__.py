"""Laws of a positive claim."""

from cbjax.severities.base import Severity
from cbjax.severities.empirical import Empirical
from cbjax.severities.families import (
    Burr,
    Gamma,
    GeneralizedPareto,
    LogLogistic,
    LogNormal,
    Weibull,
)
from cbjax.severities.mixed import Mixed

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
