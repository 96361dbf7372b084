"""Copulas, evaluated on log tail probabilities: one file a family."""

from cbjax.copulas.base import Cells, Copula
from cbjax.copulas.clayton import ClaytonCopula
from cbjax.copulas.frank import FrankCopula
from cbjax.copulas.gaussian import GaussianCopula
from cbjax.copulas.gumbel import GumbelCopula
from cbjax.copulas.independence import IndependenceCopula
from cbjax.copulas.student_t import StudentTCopula
from cbjax.copulas.survival_clayton import SurvivalClaytonCopula

__all__ = [
    "Cells",
    "ClaytonCopula",
    "Copula",
    "FrankCopula",
    "GaussianCopula",
    "GumbelCopula",
    "IndependenceCopula",
    "StudentTCopula",
    "SurvivalClaytonCopula",
]
