"""The public names. Also public are those of `baselines`, `datasets`, `levy` and `plots`."""

from cbjax import baselines, datasets, levy
from cbjax.analysis.diagnostics import Diagnostics
from cbjax.analysis.risk import Risk
from cbjax.analysis.simulation import stream
from cbjax.comparison import compare
from cbjax.copulas import (
    ClaytonCopula,
    Copula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    IndependenceCopula,
    StudentTCopula,
    SurvivalClaytonCopula,
)
from cbjax.data.reading import aggregate_claims, read_claims
from cbjax.errors import CbjaxWarning, DataError
from cbjax.fitting import Fit, fit, load
from cbjax.inference.intervals import Bootstrap, Godambe
from cbjax.model import CombBernoulli
from cbjax.numerics.ranges import Above, Between, Range
from cbjax.reporting import report
from cbjax.severities import (
    Burr,
    Empirical,
    Gamma,
    GeneralizedPareto,
    LogLogistic,
    LogNormal,
    Severity,
    Weibull,
)

__all__ = [
    "Above",
    "Between",
    "Bootstrap",
    "Burr",
    "CbjaxWarning",
    "ClaytonCopula",
    "CombBernoulli",
    "Copula",
    "DataError",
    "Diagnostics",
    "Empirical",
    "Fit",
    "FrankCopula",
    "Gamma",
    "GaussianCopula",
    "GeneralizedPareto",
    "Godambe",
    "GumbelCopula",
    "IndependenceCopula",
    "LogLogistic",
    "LogNormal",
    "Range",
    "Risk",
    "Severity",
    "StudentTCopula",
    "SurvivalClaytonCopula",
    "Weibull",
    "aggregate_claims",
    "baselines",
    "compare",
    "datasets",
    "fit",
    "levy",
    "load",
    "read_claims",
    "report",
    "stream",
]
