"""The public names. Also public are those of `baselines`, `datasets`, `levy` and `plots`."""

from cbjax import baselines, datasets, levy
from cbjax.capital.risk import Risk
from cbjax.capital.simulation import stream
from cbjax.checks.diagnostics import Diagnostics
from cbjax.data.reading import aggregate_claims, read_claims
from cbjax.errors import CbjaxWarning, DataError
from cbjax.fits.comparison import compare
from cbjax.fits.fit import Fit, fit, load
from cbjax.inference.intervals import Bootstrap, Godambe
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.copulas import (
    ClaytonCopula,
    Copula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    IndependenceCopula,
    StudentTCopula,
    SurvivalClaytonCopula,
)
from cbjax.model.severities import (
    Burr,
    Empirical,
    Gamma,
    GeneralizedPareto,
    LogLogistic,
    LogNormal,
    Severity,
    Weibull,
)
from cbjax.numerics.ranges import Above, Between, Range
from cbjax.views.report import report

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
