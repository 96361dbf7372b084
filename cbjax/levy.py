"""The continuous-time limit: a compound Poisson process whose risks a Lévy copula joins."""

from cbjax.fits.levy_fit import LevyFit, fit
from cbjax.laws.copulas.levy import ClaytonLevyCopula, StudentTLevyCopula
from cbjax.model.compound_poisson import CompoundPoisson

__all__ = ["ClaytonLevyCopula", "CompoundPoisson", "LevyFit", "StudentTLevyCopula", "fit"]
