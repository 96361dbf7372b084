"""The continuous-time limit: a compound Poisson process whose risks a Lévy copula joins."""

from cbjax.levy.copulas import ClaytonLevyCopula, StudentTLevyCopula
from cbjax.levy.fitting import LevyFit, fit
from cbjax.levy.process import CompoundPoisson

__all__ = ["ClaytonLevyCopula", "CompoundPoisson", "LevyFit", "StudentTLevyCopula", "fit"]
