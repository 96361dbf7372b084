"""The public names. Also public are those of `baselines`, `datasets`, `levy` and `plots`."""

from cbjax import baselines, datasets, levy
from cbjax.assuming.stated import Line
from cbjax.capital.risk import Risk
from cbjax.errors import CbjaxWarning, DataError
from cbjax.fits.assuming import assume, explain
from cbjax.fits.fit import Fit
from cbjax.fits.fitting import fit, load
from cbjax.inference.intervals import Bootstrap, Godambe
from cbjax.laws.copulas import (
    ClaytonCopula,
    Copula,
    EventCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    IndependenceCopula,
    StudentTCopula,
    SurvivalClaytonCopula,
)
from cbjax.laws.severities import (
    Burr,
    Empirical,
    Gamma,
    GeneralizedPareto,
    LogLogistic,
    LogNormal,
    Severity,
    Spliced,
    Weibull,
)
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.numerics.ranges import Above, Between, Range
from cbjax.read.ledger import Ledger, read_ledger
from cbjax.read.reading import aggregate_claims, read_claims
from cbjax.scenarios.simulation import stream
from cbjax.selection.backtesting import backtest
from cbjax.selection.comparison import compare
from cbjax.selection.stepwise import select
from cbjax.treaties.layers import Layer
from cbjax.treaties.loading import Loading
from cbjax.validation.backtest import Backtest
from cbjax.validation.diagnostics import Diagnostics
from cbjax.views.report import report
from cbjax.years.scenarios import Scenarios

__all__ = [
    "Above",
    "Backtest",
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
    "EventCopula",
    "Fit",
    "FrankCopula",
    "Gamma",
    "GaussianCopula",
    "GeneralizedPareto",
    "Godambe",
    "GumbelCopula",
    "IndependenceCopula",
    "Layer",
    "Ledger",
    "Line",
    "Loading",
    "LogLogistic",
    "LogNormal",
    "Range",
    "Risk",
    "Scenarios",
    "Severity",
    "Spliced",
    "StudentTCopula",
    "SurvivalClaytonCopula",
    "Weibull",
    "aggregate_claims",
    "assume",
    "backtest",
    "baselines",
    "compare",
    "datasets",
    "explain",
    "fit",
    "levy",
    "load",
    "read_claims",
    "read_ledger",
    "report",
    "select",
    "stream",
]
