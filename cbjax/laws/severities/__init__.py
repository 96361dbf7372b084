"""Laws of a positive claim."""

from cbjax.laws.severities.base import Sample, Severity
from cbjax.laws.severities.empirical import Empirical
from cbjax.laws.severities.families import (
    Burr,
    Gamma,
    GeneralizedPareto,
    LogLogistic,
    LogNormal,
    Weibull,
)
from cbjax.laws.severities.mixed import Mixed
from cbjax.laws.severities.pareto_tail import ParetoTail
from cbjax.laws.severities.spliced import Spliced

# The laws that have a generalised Pareto shape, and its name in each.
SHAPE_NAMES: dict[type[Severity], str] = {
    Spliced: "tail_shape",
    ParetoTail: "tail_shape",
    GeneralizedPareto: "shape",
}

__all__ = [
    "SHAPE_NAMES",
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
